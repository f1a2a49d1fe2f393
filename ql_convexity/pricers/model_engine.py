"""Expectations from a term structure model."""

from collections.abc import Iterator

import numpy as np
import QuantLib as ql

from ..clock import Clock
from ..errors import ConvexityError, warn
from ..market.forwards.overnight import OvernightObservation
from ..market.forwards.term_rates import TermObservation
from ..market.snapshot import Snapshot
from ..methods.exercise.lattice import JumpingRate, Lattice
from ..methods.gaussian import growth
from ..methods.gaussian.exposure import term_exposure
from ..methods.numerics.payoffs import Clip, Payoff, takes_rates_apart
from ..methods.numerics.quanto import Exposure
from ..methods.numerics.rates import Accruals, Array, Basket, Estimate
from ..methods.numerics.swaptions import Swaption
from ..methods.simulation.sampling import Sampling
from ..models.base import LiveModel, Model
from .engine import Engine, Observation, SingleObservation, finite


class ModelEngine(Engine):
    def __init__(self, model: Model, method: str, sampling: Sampling) -> None:
        super().__init__(Snapshot(Clock(model.day_counter)), method)
        self._model = model
        self._live = live = LiveModel(model)
        self._sampling = sampling
        self._methods = live.methods
        self._method = self._methods[method]
        # This is the same object for as long as no parameter moves.
        self.process = live.process(self.market.clock)
        self._dynamics = self._method.dynamics(self.process)

    def own_observables(self, groups: object) -> list[ql.Observable]:
        return self._live.observables()

    def exercise_model(self) -> Model:
        return self._model

    def check_units(self, forward: float) -> None:
        self._live.check_volatility(forward)

    def lattices(self, times: Array, jumping: JumpingRate | None) -> Iterator[Lattice]:
        return self._method.lattices(self.process, times, jumping)

    def expected(self, rates: Basket | Accruals, payoff: Payoff) -> Estimate:
        if payoff is not None and not self._method.prices_options:
            able = " or ".join(f'"{k}"' for k, each in self._methods.items() if each.prices_options)
            raise ConvexityError(
                f'method "{self.method}" approximates only the expected rate; price caps, floors '
                f"and options with {able}"
            )
        if isinstance(rates, Basket):
            return self._method.solver.term_rates(self._dynamics, rates, payoff, self._sampling)
        return self._method.solver.accruals(self._dynamics, rates, payoff, self._sampling)

    def options(self, rates: Basket | Accruals, strikes: Array, is_call: Array) -> Estimate:
        """Undiscounted calls and puts."""
        kept, stderr = self.expected(rates, Clip.one_sided(strikes, is_call))
        return Estimate(np.where(is_call, 1, -1) * (finite(kept) - strikes), stderr)

    def compute(self, observation: Observation, payoff: Payoff) -> Estimate:
        if isinstance(observation, OvernightObservation):
            return self.expected(observation.accruals, payoff)
        if isinstance(observation, TermObservation):
            is_ibor = observation.group.conventions.tenor is None
            return self.expected(Basket.of(observation.rates, is_ibor), payoff)
        parts = tuple(part.rates for part in observation.parts)
        basket = Basket(parts, observation.weights, apart=takes_rates_apart(payoff))
        result = self.expected(basket, payoff)
        names = {p.group.conventions.name for p in observation.parts}
        is_calendar_spread = len(names) == 1 and not basket.fixes_at_once
        if payoff is not None and self.process.factors == 1 and not is_calendar_spread:
            warn(
                "a one-factor model moves both rates together, so it cannot price a spread "
                "option sensibly; use G2, or MarketPricer with a correlation"
            )
        return result

    def swaption(self, observation: TermObservation, option: Swaption) -> Estimate:
        swap = Basket.of(observation.rates.swap_value(option.strike))
        return self.options(swap, np.zeros(len(option.sign)), option.sign > 0)

    def exposure(self, observation: SingleObservation) -> Exposure:
        volatility = self._method.gaussian(self.process)
        if isinstance(observation, TermObservation):
            return Exposure(term_exposure(volatility, observation.rates))
        periods = observation.accruals
        return Exposure(periods.scale * growth.moments(volatility, periods).exposure)
