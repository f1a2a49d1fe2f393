"""What every model shares: named parameters, a day counter, and freezing into plain values."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import Any, ClassVar

import numpy as np
import QuantLib as ql

from .. import inputs, slips
from ..clock import Clock
from ..errors import ConvexityError, naming
from ..methods import catalogue
from ..methods.catalogue import Method
from ..methods.gaussian.volatility import GaussianVolatility
from ..methods.numerics.steps import Steps
from ..methods.simulation.process import StateProcess
from . import parameters
from .parameters import VOLATILITY, Held, Parameter, Range, is_a_volatility

Process = StateProcess[Any]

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
    """A volatility structure with no curve. Its parameters read as attributes.

    The private members are for subclasses to override. Other code uses a `LiveModel`.
    """

    # The range of each numeric parameter.
    _ranges: ClassVar[dict[str, Range]]
    # The first is the default.
    _methods: ClassVar[tuple[Method, ...]] = catalogue.FOR_GAUSSIAN

    def __init__(self, day_counter: ql.DayCounter | None, **arguments: Any) -> None:
        """`arguments` are those of the subclass's constructor, by name."""
        day_counter = ql.Actual365Fixed() if day_counter is None else day_counter
        inputs.instance("day_counter", day_counter, ql.DayCounter, "a ql.DayCounter")
        self._day_counter = day_counter
        self._arguments = arguments
        self._latest: tuple[Hashable, Process] | None = None
        # Building the process checks the parameters.
        LiveModel(self).process()

    @abstractmethod
    def _build(self, values: dict[str, Steps]) -> Process:
        """The model's process for these checked parameter values."""

    @property
    def day_counter(self) -> ql.DayCounter:
        return self._day_counter

    @property
    def _parameters(self) -> dict[str, Held]:
        return {name: self._arguments[name] for name in self._ranges}

    @property
    def _redundant(self) -> tuple[str, ...]:
        """The parameters that say nothing that another does not, and are not fitted or bumped."""
        return ()

    def _replace(self, **changes: Any) -> Model:
        return type(self)(day_counter=self._day_counter, **{**self._arguments, **changes})

    def _fingerprint(self) -> Hashable:
        """Whatever else, beside the parameters' values, the process depends on."""
        return None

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


class LiveModel:
    """What pricers and calibrations ask of a model. Users never see one."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self.ranges = model._ranges
        self.parameters = model._parameters

    @property
    def free_parameters(self) -> dict[str, Held]:
        """The parameters that are worth fitting or bumping."""
        redundant = self._model._redundant
        return {name: each for name, each in self.parameters.items() if name not in redundant}

    @property
    def ranged_parameters(self) -> dict[str, tuple[Held, Range]]:
        return {name: (each, self.ranges[name]) for name, each in self.free_parameters.items()}

    @property
    def methods(self) -> dict[str, Method]:
        """The model's methods by name, with the default first."""
        return {method.name: method for method in self._model._methods}

    def replaced(self, **changes: Parameter) -> Model:
        """A copy of the model with some parameters changed."""
        return self._model._replace(**changes)

    def scaled(self, factor: float) -> Model:
        """A copy of the model, on plain values, with its volatility multiplied by `factor`."""
        scaled = [name for name in self.free_parameters if is_a_volatility(self.ranges[name])]
        if not scaled:
            raise ConvexityError(f"{type(self._model).__name__} has no volatility to scale")
        values = {name: np.array(steps.values) for name, steps in self.values().items()}
        for name in scaled:
            values[name] *= factor
        return self.replaced(
            **{name: parameters.with_values(self.parameters[name], values[name]) for name in values}
        )

    def observables(self) -> list[ql.Observable]:
        """What notifies when a parameter moves."""
        return [each for p in self.parameters.values() for each in parameters.observables(p)]

    def values(self, clock: Clock | None = None) -> dict[str, Steps]:
        """The checked value of each parameter now."""
        clock = clock or Clock(self._model.day_counter)
        return {
            name: parameters.freeze(name, parameter, self.ranges[name], clock)
            for name, parameter in self.parameters.items()
        }

    def process(self, clock: Clock | None = None) -> Process:
        """The model now. It is kept while nothing moves, with the solutions it has gathered."""
        model = self._model
        with naming(type(model).__name__):
            values = self.values(clock)
            key = tuple(values.values()), model._fingerprint()
            if model._latest is None or model._latest[0] != key:
                model._latest = key, model._build(values)
                self._check_reversion(values)
        return model._latest[1]

    def _check_reversion(self, values: dict[str, Steps]) -> None:
        """One factor of several may revert fast, so only the slowest is suspect."""
        names = [name for name in values if self.ranges[name].role == "reversion"]
        if names:
            value, name = min((max(values[name].values), name) for name in names)
            slips.check_reversion(name, value, self._model)

    def check_volatility(self, forward: float) -> None:
        """Warn of a volatility that is far too large for this level of rates."""
        process = self.process()
        names = [name for name in self.parameters if self.ranges[name] is VOLATILITY]
        values = self.values()
        typed, name = max(((max(values[name].values), name) for name in names), default=(None, ""))
        if typed is not None and not slips.is_too_volatile(typed, forward):
            return
        overall = typed or 0.0
        if isinstance(process, GaussianVolatility):
            # Two large factors may nearly cancel, so the test is on the one-year rate.
            times = np.array([0.0, *process.breaks]) + 1e-9
            overall = float(np.linalg.norm(process.bond_vol(times, times + 1), axis=-1).max())
        # Mean reversion takes a little off that rate's volatility.
        if slips.is_too_volatile(1.25 * overall, forward):
            subject = f"{type(self._model).__name__}'s {name or 'volatility'}"
            slips.warn_of_normal_volatility(subject, typed or overall, self._model)


def stored(kind: type, day_counter: ql.DayCounter, arguments: dict[str, Any]) -> tuple[Any, ...]:
    """A pickle holds only public constructor arguments, so that later releases can open it."""
    counter = day_counter.name()
    if counter not in _DAY_COUNTERS:
        raise ConvexityError(f"a {kind.__name__} on the day counter {counter} cannot be pickled")
    return restore, (kind, counter, arguments)


def restore(model: Callable[..., Any], day_counter: str, arguments: dict[str, Any]) -> Any:
    """Open a pickle. Pickles name this function, so it must stay where it is."""
    return model(day_counter=_DAY_COUNTERS[day_counter], **arguments)
