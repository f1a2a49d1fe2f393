"""Nodes by expiry and tenor, and the values that users give on them."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import QuantLib as ql

from ... import inputs
from ...dates import years
from ...errors import ConvexityError, check_limit
from ...methods.numerics.interpolation import shares
from ...methods.numerics.rates import Array
from ...models.parameters import Range, checked
from ...unions import Scalar, Tenor

MAX_NODES = 2500
MAX_STRIKES = 101
TAIL = Range(1.01, 1000.0, "it must exceed 1, or the adjustment is infinite", 1.0, stepwise=False)

# The thinnest power that `fit_cms` tries is 101. Its heaviness is 1 / (101 - 1).
THINNEST = 0.01

# One power for all tenors, or one for each of several.
Tail: TypeAlias = Scalar | Mapping[Tenor, Scalar]


def periods(name: str, values: object) -> list[ql.Period]:
    """Increasing periods, which are copies, since QuantLib lends out its own."""
    given = [inputs.period_or_years(f"each of {name}", each) for each in inputs.items(name, values)]
    if not given or (np.diff([0.0, *map(years, given)]) <= 0).any():
        raise ConvexityError(f"{name} must be positive and increasing, and not empty")
    return [ql.Period(each.length(), each.units()) for each in given]


def check_size(expiries: Sequence[object], tenors: Sequence[object], strikes: int = 0) -> None:
    check_limit(len(expiries) * len(tenors), MAX_NODES, "smiles")
    check_limit(strikes, MAX_STRIKES, "strikes")


def tenor_shares(tenors: Sequence[ql.Period], tenor: ql.Period) -> Array:
    """The weight of each of `tenors` at one tenor."""
    return shares(np.array([years(each) for each in tenors]), np.array([years(tenor)]))[0]


class TrimmedTail(float):
    """The thinnest power, with the trim by which `fit_cms` went thinner still.

    It is a number, so that `CmsFit.tails` can be shown, and given back to `fit_smiles`, as any
    other.
    """

    trim: float

    def __new__(cls, trim: float) -> TrimmedTail:
        tail = super().__new__(cls, 1 + 1 / THINNEST)
        tail.trim = trim
        return tail

    def __reduce__(self) -> tuple[Any, ...]:
        return TrimmedTail, (self.trim,)


def tail_of(heaviness: float) -> float:
    """The tail at a point of the scale that `TailSettings.heaviness` describes."""
    return 1 + 1 / heaviness if heaviness >= THINNEST else TrimmedTail(THINNEST - heaviness)


class TailSettings:
    """The user's `tail`, for any swap tenor."""

    def __init__(self, tail: Tail) -> None:
        self.by_tenor: dict[str, Scalar] = {}
        self._lengths = np.zeros(1)
        self._values = [tail]
        if isinstance(tail, Mapping):
            tenors = {
                inputs.period_or_years("each tenor of tail", key): value
                for key, value in tail.items()
            }
            ordered = sorted(tenors.items(), key=lambda item: years(item[0]))
            checked = periods("the tenors of tail", [tenor for tenor, _ in ordered])
            self._lengths = np.array([years(tenor) for tenor in checked])
            self.by_tenor = {str(tenor): value for tenor, value in ordered}
            self._values = list(self.by_tenor.values())
        self.heaviness(np.zeros(1))

    @property
    def parameters(self) -> dict[str, Scalar]:
        named = {f"tail[{tenor}]": value for tenor, value in self.by_tenor.items()}
        return named or {"tail": self._values[0]}

    def _trims(self) -> Array:
        return np.array(
            [each.trim if isinstance(each, TrimmedTail) else 0 for each in self._values]
        )

    def heaviness(self, lengths: Array) -> Array:
        """1 / (power - 1) less the trim, for tenors in years.

        It is linear between the given tenors, as a tail's part of the adjustment nearly is.
        """
        powers = [
            checked(k, inputs.current(k, value), TAIL) for k, value in self.parameters.items()
        ]
        return np.interp(lengths, self._lengths, 1 / (np.array(powers) - 1) - self._trims())

    def at(self, lengths: Array) -> tuple[Array, Array]:
        """The power and the trim, for tenors in years."""
        heaviness = self.heaviness(lengths)
        next_to_a_trim = np.interp(lengths, self._lengths, self._trims()) > 0
        trim = next_to_a_trim * np.maximum(THINNEST - heaviness, 0.0)
        return 1 + 1 / (heaviness + trim), trim
