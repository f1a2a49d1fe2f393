"""Copies of a pricer with one parameter moved."""

from collections.abc import Iterator
from typing import NamedTuple

from .. import inputs
from ..models.parameters import pieces, with_values
from ..pricers.base import Pricer, parameters_of, replaced

# Each parameter is bumped by this share of its typical size, which is 0.1 bp for a volatility.
_BUMP = 1e-3


class Bumped(NamedTuple):
    name: str
    down: Pricer
    up: Pricer
    width: float


def bumped(pricer: Pricer) -> Iterator[Bumped]:
    for name, (parameter, allowed) in parameters_of(pricer).items():
        values = [inputs.current(name, piece) for piece in pieces(parameter)]
        for i, value in enumerate(values):
            # At the edge of the parameter's range, the difference is one-sided.
            step = _BUMP * allowed.unit
            low = max(value - step, allowed.low)
            high = min(value + step, allowed.high)
            moved = [
                with_values(parameter, [*values[:i], end, *values[i + 1 :]]) for end in (low, high)
            ]
            down, up = (replaced(pricer, **{name: each}) for each in moved)
            yield Bumped(name if len(values) == 1 else f"{name}[{i}]", down, up, high - low)
