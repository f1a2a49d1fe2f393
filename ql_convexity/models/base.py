"""What every model shares: named parameters, a day counter, and freezing into plain values."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import Any, ClassVar

import QuantLib as ql

from .. import inputs
from ..dates import Clock
from ..errors import ConvexityError, naming
from ..internal import Range
from ..methods.cheyette.dynamics import CheyetteDynamics
from ..methods.gaussian.volatility import GaussianVolatility
from ..methods.numerics.steps import Steps
from . import parameters
from .parameters import Held

Frozen = GaussianVolatility | CheyetteDynamics

# A pickle holds a day counter by name, because QuantLib's objects do not pickle.
_DAY_COUNTERS = {
    counter.name(): counter
    for counter in (
        ql.Actual360(),
        ql.Actual364(),
        ql.Actual366(),
        ql.Actual36525(),
        ql.SimpleDayCounter(),
        *(ql.Actual365Fixed(getattr(ql.Actual365Fixed, rule)) for rule in ("Standard", "NoLeap")),
        *(ql.ActualActual(getattr(ql.ActualActual, rule)) for rule in ("ISDA", "AFB")),
        *(
            ql.Thirty360(getattr(ql.Thirty360, rule))
            for rule in ("USA", "BondBasis", "European", "Italian", "ISDA", "NASD")
        ),
    )
}


class Model(ABC):
    """A volatility structure with no curve. Its parameters read as attributes."""

    # The range of each numeric parameter.
    _ranges: ClassVar[dict[str, Range]]

    def __init__(self, day_counter: ql.DayCounter | None, **arguments: Any) -> None:
        """`arguments` are those of the subclass's constructor, by name."""
        day_counter = ql.Actual365Fixed() if day_counter is None else day_counter
        inputs.instance("day_counter", day_counter, ql.DayCounter, "a ql.DayCounter")
        self._day_counter, self._arguments = day_counter, arguments
        self._latest: tuple[Hashable, Frozen] | None = None
        self._freeze(Clock(day_counter))

    @abstractmethod
    def _build(self, values: dict[str, Steps]) -> Frozen:
        """The plain model for these checked parameter values."""

    @property
    def day_counter(self) -> ql.DayCounter:
        return self._day_counter

    @property
    def _parameters(self) -> dict[str, Held]:
        return {name: self._arguments[name] for name in self._ranges}

    @property
    def _free_parameters(self) -> dict[str, Held]:
        """Those worth fitting or bumping. A scale says nothing that a sigma does not."""
        given = self._parameters
        return {
            name: each for name, each in given.items() if name != "scale" or "sigma" not in given
        }

    def _replace(self, **changes: Any) -> Model:
        return type(self)(day_counter=self._day_counter, **{**self._arguments, **changes})

    def _observables(self) -> list[ql.Observable]:
        return [each for p in self._parameters.values() for each in parameters.observables(p)]

    def _values(self, clock: Clock) -> dict[str, Steps]:
        return {
            name: parameters.freeze(name, parameter, self._ranges[name], clock)
            for name, parameter in self._parameters.items()
        }

    def _fingerprint(self) -> Hashable:
        """Whatever else, beside the parameters' values, a frozen model depends on."""
        return None

    def _freeze(self, clock: Clock) -> Frozen:
        """The model now. It is kept while nothing moves, with the solutions it has gathered."""
        with naming(type(self).__name__):
            values = self._values(clock)
            key = tuple(values.values()), self._fingerprint()
            if self._latest is None or self._latest[0] != key:
                self._latest = key, self._build(values)
        return self._latest[1]

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_"):
            known = {**self._arguments, **self._parameters}
            if name in known:
                return parameters.resolved(known[name])
        raise AttributeError(f"{type(self).__name__} has no parameter {name!r}")

    def __setattr__(self, name: str, value: object) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"{name} cannot be set; build the model on a ql.SimpleQuote")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={getattr(self, name)!r}" for name in self._arguments)
        return f"{type(self).__name__}({shown})"

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = {name: parameters.storable(value) for name, value in self._arguments.items()}
        return stored(type(self), self._day_counter, arguments)


def stored(kind: type, day_counter: ql.DayCounter, arguments: dict[str, Any]) -> tuple[Any, ...]:
    """A pickle holds only public constructor arguments, so that later releases can open it."""
    counter = day_counter.name()
    if counter not in _DAY_COUNTERS:
        raise ConvexityError(f"a {kind.__name__} on the day counter {counter} cannot be pickled")
    return restore, (kind, counter, arguments)


def restore(model: Callable[..., Any], day_counter: str, arguments: dict[str, Any]) -> Any:
    """Open a pickle. Pickles name this function, so it must stay where it is."""
    return model(day_counter=_DAY_COUNTERS[day_counter], **arguments)
