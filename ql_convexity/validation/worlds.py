"""Paths of a model's state, and its bonds, on QuantLib's own process where QuantLib has one.

With a deterministic basis a bond's move from its forward is the same on any curve. So each world
sits on a zero curve, and today's values come from the user's own curves.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import QuantLib as ql

from ..clock import Clock
from ..methods.numerics.rates import Array
from ..methods.numerics.steps import Steps, all_breaks
from ..methods.simulation.process import MAX_YEARS, check_horizon, time_grid
from ..methods.simulation.sampling import antithetic
from ..models.base import LiveModel, Model
from ..models.gaussian import G2, HoLee, HullWhite

# QuantLib's models refuse a volatility of exactly zero, and its G2 divides by the reversion.
_NO_VOLATILITY = 1e-14
_LEAST_REVERSION = 1e-4
_OWN_STEP = 1 / 48


class World(ABC):
    """The second half of the paths is antithetic to the first."""

    def __init__(self, model: Model) -> None:
        self.clock = Clock(model.day_counter)

    def time(self, day: int) -> float:
        return self.clock(np.array([max(day, self.clock.today)])).item()

    @abstractmethod
    def bonds(self, time: float, maturities: Sequence[float]) -> Callable[[Any], Array]:
        """A function from the state at a time to bonds of shape (maturities, paths)."""

    @abstractmethod
    def walk(
        self, times: Sequence[float], pairs: int, random: np.random.Generator
    ) -> Iterator[tuple[Any, Array]]:
        """At each of some rising times, the state and the weight of a payment on each path."""


class _QuantLibWorld(World):
    """Each step is under the forward measure of its end, and is discounted by that bond.

    QuantLib's steps are linear in the state, and its bonds exponential, so a few calls give each
    on every path.
    """

    _factors: int
    _is_margined = False

    @abstractmethod
    def _evolve(self, start: float, end: float) -> Callable[[Array, Array], Sequence[float]]:
        """A function from a state and its shocks to the next state."""

    @abstractmethod
    def _log_bond(self, time: float, maturity: float, state: Array) -> float: ...

    def _linear(self, function: Callable[[Array], Any], size: int) -> tuple[Array, Array]:
        """A linear function's value at zero, as a column, and its matrix."""
        level = np.array(function(np.zeros(size)))[:, None]
        return level, 10 * (np.transpose([function(each) for each in np.eye(size) / 10]) - level)

    def bonds(self, time: float, maturities: Sequence[float]) -> Callable[[Array], Array]:
        level, slopes = self._linear(
            lambda state: [self._log_bond(time, max(t, time), state) for t in maturities],
            self._factors,
        )
        return lambda state: np.exp(slopes @ state + level)

    def walk(
        self, times: Sequence[float], pairs: int, random: np.random.Generator
    ) -> Iterator[tuple[Array, Array]]:
        count = self._factors
        state = np.zeros((count, 2 * pairs))
        weight = np.ones(2 * pairs)
        for start, end in pairwise([0.0, *times]):
            if end > start:
                if not self._is_margined:
                    weight = weight * self.bonds(start, [end])(state)[0]
                evolve = self._evolve(start, end)
                drift, matrix = self._linear(lambda x, f=evolve: f(*np.split(x, 2)), 2 * count)  # type: ignore[misc]
                state = drift + matrix @ np.vstack([state, antithetic(count, pairs, random)])
            yield state, weight


class _G2World(_QuantLibWorld):
    """Hull-White is the case with no second volatility."""

    def __init__(self, model: Model, values: dict[str, Steps], is_margined: bool) -> None:
        super().__init__(model)
        given = {"b": 1.0, "eta": 0.0, "rho": 0.0} | {k: x.values[0] for k, x in values.items()}
        sigma, eta = (max(given[name], _NO_VOLATILITY) for name in ("sigma", "eta"))
        # At a correlation of one, rounding would leave QuantLib the root of a negative number.
        parameters = given["a"], sigma, given["b"], eta, given["rho"] * (1 - 1e-12)
        curve = ql.FlatForward(0, ql.NullCalendar(), 0.0, model.day_counter)
        self._model = ql.G2(ql.YieldTermStructureHandle(curve), *parameters)
        self._process = (ql.G2Process if is_margined else ql.G2ForwardProcess)(*parameters)
        self._factors = 2 if given["eta"] else 1
        self._is_margined = is_margined

    def _both(self, values: Array) -> list[float]:
        return [*values.tolist(), 0.0][:2]

    def _evolve(self, start: float, end: float) -> Callable[[Array, Array], Sequence[float]]:
        if not self._is_margined:
            self._process.setForwardMeasureTime(end)
        return lambda state, shocks: list(
            self._process.evolve(start, self._both(state), end - start, self._both(shocks))
        )[: self._factors]

    def _log_bond(self, time: float, maturity: float, state: Array) -> float:
        return np.log(self._model.discountBond(time, maturity, self._both(state)))


class _GsrWorld(_QuantLibWorld):
    """Hull-White with any steps in its parameters."""

    _factors = 1

    def __init__(self, model: Model, values: dict[str, Steps]) -> None:
        super().__init__(model)
        steps = values["sigma"], values.get("a", Steps.constant(0.0))
        breaks = all_breaks(*steps)
        self._parameters = list(breaks), *(x(np.array([0.0, *breaks])).tolist() for x in steps)
        self._for_bonds = ql.GsrProcess(*self._parameters, 3 * MAX_YEARS)

    def _evolve(self, start: float, end: float) -> Callable[[Array, Array], Sequence[float]]:
        # QuantLib adds the step to its start, which may round to just beyond the end.
        process = ql.GsrProcess(*self._parameters, end + 1e-12)
        return lambda state, shock: [process.evolve(start, state[0], end - start, shock[0])]

    def _log_bond(self, time: float, maturity: float, state: Array) -> float:
        duration = self._for_bonds.G(time, maturity, state[0])
        return -state[0] * duration - self._for_bonds.y(time) * duration**2 / 2


class _OwnWorld(World):
    """The model's own equation of motion, in small steps. No grid or formula of a pricer enters."""

    def __init__(self, model: Model, is_margined: bool) -> None:
        super().__init__(model)
        self._process = LiveModel(model).process()
        self._is_margined = is_margined

    def bonds(self, time: float, maturities: Sequence[float]) -> Callable[[Any], Array]:
        return lambda state: np.exp(self._process.log_bonds(state, time, np.array(maturities)))

    def walk(
        self, times: Sequence[float], pairs: int, random: np.random.Generator
    ) -> Iterator[tuple[Any, Array]]:
        check_horizon(np.array(times))
        process = self._process
        grid = time_grid(process.breaks, _OWN_STEP / 10, 1.5, _OWN_STEP)
        state = process.start(2 * pairs)
        for start, end in pairwise([0.0, *times]):
            for period in pairwise([start, *grid[(start < grid) & (grid < end)], end]):
                state = process.step(state, *period, antithetic(process.factors, pairs, random))
            discount = process.log_discount(state, end) * (not self._is_margined)
            yield state, np.exp(process.log_weight(state) + discount)


def world_of(model: Model, is_margined: bool = False) -> World:
    """A margined contract is not discounted, and needs the risk-neutral measure."""
    values = LiveModel(model).values() if isinstance(model, HullWhite | HoLee | G2) else {}
    reversions = [values[name].values[0] for name in ("a", "b") if name in values]
    is_constant = not any(each.breaks for each in values.values())
    if is_constant and min(reversions, default=0.0) >= _LEAST_REVERSION:
        return _G2World(model, values, is_margined)
    if isinstance(model, HullWhite | HoLee) and not is_margined:
        return _GsrWorld(model, values)
    return _OwnWorld(model, is_margined)
