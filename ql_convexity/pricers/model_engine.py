"""Expectations from a term structure model."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .. import internal
from ..adapters.market import Market
from ..adapters.overnight import OvernightObservation
from ..adapters.term_rates import TermObservation
from ..dates import Clock
from ..errors import ConvexityError, warn
from ..futures import contracts
from ..methods.gaussian import growth
from ..methods.gaussian.exposure import term_exposure
from ..methods.numerics.formulas import Joint
from ..methods.numerics.payoffs import Payoff
from ..methods.numerics.quanto import Exposure
from ..methods.numerics.rates import Accruals, Basket, Estimate
from ..methods.numerics.sampling import Sampling
from ..models.base import Model
from .engine import Engine, Observation, SingleObservation, finite
from .model_methods import methods_for


class ModelEngine(Engine):
    def __init__(self, model: Model, method: str, sampling: Sampling) -> None:
        super().__init__(Market(Clock(model.day_counter)), method)
        self._methods, self._sampling = methods_for(model), sampling
        self._row, self._frozen = self._methods[method], internal.frozen(model, self.market.clock)
        self._dynamics = self._row.dynamics(self._frozen)

    def _check_payoff(self, payoff: Payoff) -> None:
        if payoff is not None and not self._row.prices_options:
            able = " or ".join(f'"{k}"' for k, row in self._methods.items() if row.prices_options)
            raise ConvexityError(
                f'method "{self.method}" approximates only the expected rate; price caps, floors '
                f"and options with {able}"
            )

    def basket(self, basket: Basket, payoff: Payoff) -> Estimate:
        self._check_payoff(payoff)
        return self._row.module.term_rates(self._dynamics, basket, payoff, self._sampling)

    def accruals(self, periods: Accruals, payoff: Payoff) -> Estimate:
        self._check_payoff(payoff)
        return self._row.module.accruals(self._dynamics, periods, payoff, self._sampling)

    def compute(self, observation: Observation, payoff: Payoff) -> Estimate:
        if isinstance(observation, OvernightObservation):
            return self.accruals(observation.accruals, payoff)
        if isinstance(observation, TermObservation):
            is_ibor = observation.group.conventions.tenor is None
            return self.basket(Basket.of(observation.rates, is_ibor), payoff)
        parts = tuple(part.rates for part in observation.parts)
        basket = Basket(parts, observation.weights, apart=isinstance(payoff, Joint))
        result, names = (
            self.basket(basket, payoff),
            {p.group.conventions.name for p in observation.parts},
        )
        is_calendar_spread = len(names) == 1 and not basket.fixes_at_once
        if payoff is not None and self._frozen.has_one_factor and not is_calendar_spread:
            warn(
                "a one-factor model moves both rates together, so it cannot price a spread "
                "option sensibly; use G2, or MarketPricer with a correlation"
            )
        return result

    def exposure(self, observation: SingleObservation) -> Exposure:
        volatility = self._row.gaussian(self._frozen)
        if isinstance(observation, TermObservation):
            return Exposure(term_exposure(volatility, observation.rates))
        periods = observation.accruals
        return Exposure(periods.scale * growth.moments(volatility, periods).exposure)

    def growths(self, futures: Sequence[contracts.Future]) -> Estimate:
        """Each contract's growth, as `contracts.unit_accruals` defines it."""
        with np.errstate(all="ignore"):
            estimate = self.accruals(contracts.unit_accruals(futures, self.market.clock), None)
            return Estimate(finite(contracts.growths(futures, estimate.value)), estimate.stderr)
