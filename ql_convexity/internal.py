"""The contracts between packages that users do not see.

Public classes keep these members private. Another package reaches them only through the functions
here, and uses no private member that is not declared here. A test enforces both.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol, TypeVar

import QuantLib as ql

from .dates import Clock
from .errors import ConvexityError
from .methods.numerics.rates import Array
from .methods.numerics.steps import Steps

Made = TypeVar("Made", covariant=True)
Self = TypeVar("Self", bound="Parameterised")


class Range(NamedTuple):
    """The values that a parameter may take."""

    low: float
    high: float
    advice: str
    # A typical size, which scales bumps and calibration steps.
    unit: float
    stepwise: bool = True

    def check(self, name: str, value: float) -> float:
        if not self.low <= value <= self.high:
            raise ConvexityError(
                f"{name} is {value:g}, outside [{self.low:g}, {self.high:g}]; {self.advice}"
            )
        return value


class Live(Protocol):
    def _observables(self) -> list[ql.Observable]:
        """What notifies when its parameters move."""


class Parameterised(Protocol):
    """A model or a pricer. A parameter is a number, a quote or a `Piecewise`."""

    @property
    def _ranges(self) -> Mapping[str, Range]: ...

    @property
    def _parameters(self) -> Mapping[str, Any]: ...

    @property
    def _free_parameters(self) -> Mapping[str, Any]:
        """Those worth fitting or bumping."""

    def _replace(self: Self, **changes: Any) -> Self:
        """A copy with some parameters or settings changed."""


class Prices(Protocol[Made]):
    def _engine(self) -> Made:
        """The pricer with its parameters as they are now, for the length of one pricing."""


class Freezes(Protocol[Made]):
    def _values(self, clock: Clock) -> dict[str, Steps]:
        """The checked value of each of a model's parameters."""

    def _freeze(self, clock: Clock) -> Made:
        """The model as `methods` takes it."""


def observables(live: Live) -> list[ql.Observable]:
    return live._observables()


def ranges(owner: Parameterised) -> Mapping[str, Range]:
    return owner._ranges


def parameters(owner: Parameterised, free_only: bool = False) -> Mapping[str, Any]:
    return owner._free_parameters if free_only else owner._parameters


def replaced(owner: Self, **changes: Any) -> Self:
    return owner._replace(**changes)


def engine(pricer: Prices[Made]) -> Made:
    return pricer._engine()


def values(model: Freezes[object], clock: Clock) -> dict[str, Steps]:
    return model._values(clock)


def frozen(model: Freezes[Made], clock: Clock) -> Made:
    return model._freeze(clock)


class Surface(Protocol[Made]):
    @property
    def _smiles(self) -> Made:
        """The laws behind a `SmileSurface`."""


def smiles(surface: Surface[Made]) -> Made:
    return surface._smiles


class Described(Protocol[Made]):
    def _coupons(self) -> Made:
        """The periods of a structured leg, as coupons that only a `CouponReader` can price."""

    def _observation_count(self) -> int:
        """The fixings that are priced beside its periods."""


def observation_count(leg: Described[object]) -> int:
    return leg._observation_count()


def coupons(leg: Described[Made]) -> Made:
    return leg._coupons()


class FutureTerms(Protocol):
    """What pricers, helpers and reports read of a contract. Days are serial numbers."""

    _start: int
    _end: int
    _last_day: int
    _accrual: float
    _compounded: bool
    _has_unread_fixing: bool

    def _forward(self) -> float: ...
    def _unfixed_forward(self, forward: float) -> float: ...
    def _on(self, curve: ql.YieldTermStructureHandle) -> FutureTerms: ...
    def _after_first_day(self) -> FutureTerms | None: ...
    def _check_fixings(self) -> None: ...
    def _check_not_expired(self) -> None: ...


class TableEdits(Protocol):
    """How reports and the command rearrange a table."""

    _note: str

    def _with(self, name: str, values: Array, spec: str) -> TableEdits: ...
    def _without(self, unwanted: str) -> TableEdits: ...
    def _printed(self, most: int) -> str: ...
