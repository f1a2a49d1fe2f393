"""Model parameters: numbers, live quotes and step functions, with the range each may take."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal, TypeAlias

import numpy as np
import QuantLib as ql

from .. import inputs
from ..clock import Clock
from ..errors import ConvexityError, check_limit
from ..methods.numerics.steps import Steps
from ..unions import Day, Scalar

MAX_PIECES = 500
MAX_VOLATILITY = 0.2


@dataclass(frozen=True)
class Range:
    """The values that a model's parameter may take, and what the parameter does.

    Args:
        low: The lowest value allowed.
        high: The highest value allowed.
        advice: Ends the error for a value outside the range.
        unit: A typical size of the parameter, which scales bumps and calibration steps.
        stepwise: Whether the parameter may be `Piecewise`.
        role: How a calibration treats it. A "volatility" with a piece for each option is fitted
            alone. A "reversion" matters beyond the last expiry, since it shapes long bonds.
            A "smile" parameter is fitted only when some quote is away from the money.
    """

    low: float
    high: float
    advice: str
    unit: float
    stepwise: bool = True
    role: Literal["volatility", "reversion", "smile"] | None = None


def checked(name: str, value: float, allowed: Range) -> float:
    if not allowed.low <= value <= allowed.high:
        raise ConvexityError(
            f"{name} is {value:g}, outside [{allowed.low:g}, {allowed.high:g}]; {allowed.advice}"
        )
    return value


_DECIMAL_VOL = "a volatility is normal, in decimals and not negative: 1% (100 bp) is 0.01"
VOLATILITY = Range(0.0, MAX_VOLATILITY, _DECIMAL_VOL, 0.01, role="volatility")
VOLATILITY_SLOPE = Range(-MAX_VOLATILITY, MAX_VOLATILITY, "it is a decimal a year", 0.001)
REVERSION = Range(-1.0, 20.0, "a mean reversion is a decimal: 3% is 0.03", 0.1, role="reversion")
CONSTANT_REVERSION = replace(REVERSION, stepwise=False)
CORRELATION = Range(-1.0, 1.0, "a correlation must lie in [-1, 1]", 1.0, stepwise=False)
STEPPED_CORRELATION = replace(CORRELATION, stepwise=True)
HUMP = Range(-100.0, 100.0, "it is the volatility's relative slope a year", 0.1, stepwise=False)
SKEW = Range(
    -1000.0, 1000.0, "a skew of 10 adds 10% to the volatility for 100 bp", 10.0, role="smile"
)
CURVATURE = Range(
    -1e6, 1e6, "a curvature of 100 adds 1% to the volatility for 100 bp", 500.0, role="smile"
)
SCALE = Range(0.0, 1000.0, "it multiplies the volatility", 1.0, role="volatility")


def is_a_volatility(allowed: Range) -> bool:
    """Whether the model's bond volatility is in proportion to such parameters, taken together."""
    return allowed.role == "volatility" or allowed is VOLATILITY_SLOPE


class Piecewise:
    """A step function of time: `values[i]` holds from `breaks[i - 1]` up to `breaks[i]`.

    Args:
        breaks: Increasing times, either all in years from the evaluation date or all dates.
        values: One more value than there are breaks. Each is a number or a live quote, in the unit
            of the parameter.

    >>> import QuantLib as ql
    >>> from ql_convexity import HullWhite, ModelPricer, Piecewise, sample
    >>> market, day = sample.Market(), ql.Date(15, 1, 2035)
    >>> pricer = ModelPricer(HullWhite(0.03, Piecewise([1.0, 5.0], [0.012, 0.010, 0.008])))
    >>> round(1e4 * pricer.cms(market.swap_index("10Y"), day, day).adjustment, 1)  # in bp
    26.6
    """

    def __init__(self, breaks: Iterable[float] | Iterable[Day], values: Iterable[Scalar]) -> None:
        breaks = tuple(inputs.items("breaks", breaks, "a list of years or dates"))
        self._values = tuple(inputs.items("values", values))
        if len(self._values) != len(breaks) + 1:
            raise ConvexityError(
                f"Piecewise has {len(breaks)} breaks, so it needs {len(breaks) + 1} values, "
                f"not {len(self._values)}"
            )
        check_limit(len(self._values), MAX_PIECES, "values in the Piecewise")
        self._dated = any(map(inputs.is_date, breaks))
        read = inputs.serial if self._dated else inputs.number
        self._breaks = tuple(read("each Piecewise break", each) for each in breaks)
        if (np.diff([0, *self._breaks]) <= 0).any():
            raise ConvexityError(f"Piecewise breaks must be positive and increasing: {self.breaks}")

    @property
    def breaks(self) -> tuple[float | ql.Date, ...]:
        return tuple(map(ql.Date, self._breaks)) if self._dated else self._breaks

    @property
    def values(self) -> tuple[Scalar, ...]:
        return self._values

    def _times(self, clock: Clock) -> tuple[float, ...]:
        return tuple(clock(np.array(self._breaks)).tolist()) if self._dated else self._breaks

    def __repr__(self) -> str:
        return f"Piecewise({self.breaks!r}, {self._values!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        breaks = [ql.Date(day).to_date() if self._dated else day for day in self._breaks]
        return Piecewise, (breaks, [storable(value) for value in self._values])


# A model's parameter, which may step through time.
Parameter: TypeAlias = Scalar | Piecewise


class Followed(ABC):
    """A parameter that lives in a QuantLib model."""

    def __init__(self, source: ql.CalibratedModel) -> None:
        self.source = source

    @abstractmethod
    def now(self) -> float | Piecewise: ...


Held: TypeAlias = Parameter | Followed


def resolved(parameter: Held) -> Parameter:
    return parameter.now() if isinstance(parameter, Followed) else parameter


def pieces(parameter: Held) -> tuple[Scalar, ...]:
    parameter = resolved(parameter)
    return parameter.values if isinstance(parameter, Piecewise) else (parameter,)


def with_values(parameter: Held, values: Iterable[float]) -> Parameter:
    """A plain parameter of the same shape."""
    parameter = resolved(parameter)
    values = [float(value) for value in values]
    return Piecewise(parameter.breaks, values) if isinstance(parameter, Piecewise) else values[0]


def observables(parameter: Held) -> list[ql.Observable]:
    if isinstance(parameter, Followed):
        return [parameter.source]
    return [piece for piece in pieces(parameter) if inputs.is_quote(piece)]


def freeze(name: str, parameter: Held, allowed: Range, clock: Clock) -> Steps:
    """The parameter's checked values now."""
    parameter = resolved(parameter)
    if isinstance(parameter, Piecewise) and not allowed.stepwise:
        raise ConvexityError(f"{name} cannot be Piecewise in this model")
    values = tuple(checked(name, inputs.current(name, each), allowed) for each in pieces(parameter))
    return Steps(parameter._times(clock) if isinstance(parameter, Piecewise) else (), values)


def storable(value: object) -> object:
    if inputs.is_quote(value) or isinstance(value, Followed):
        raise ConvexityError("live parameters cannot be pickled; give plain numbers")
    return float(value) if isinstance(value, Real) else value
