"""A pricer with its parameters frozen, for the length of one pricing."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..adapters.market import Market
from ..adapters.overnight import OvernightObservation
from ..adapters.term_rates import Observed, SpreadObservation, TermObservation
from ..errors import ConvexityError, quietly
from ..methods.numerics.formulas import Joint
from ..methods.numerics.payoffs import Clip, Covariance, Payoff
from ..methods.numerics.quanto import Exposure
from ..methods.numerics.rates import Array, Estimate, take

SingleObservation = TermObservation | OvernightObservation
Observation = SingleObservation | SpreadObservation


# Its square is the relative error of a covariance, and rounding over it the absolute one.
_COVARIANCE_STEP = 1e-3


def finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise ConvexityError("the result overflows; check the volatility and the mean reversion")
    return values


class Engine(ABC):
    # Whether even a rate paid at its natural time is adjusted.
    changes_currency = False

    def __init__(self, market: Market, method: str) -> None:
        self.market, self.method = market, method

    @property
    def innermost(self) -> Engine:
        return self

    @property
    def simulates(self) -> bool:
        return self.method == "monte_carlo"

    @abstractmethod
    def compute(self, observation: Observation, payoff: Payoff) -> Estimate:
        """E[payoff(rate)] under the measure of each row's payment."""

    @abstractmethod
    def exposure(self, observation: SingleObservation) -> Exposure:
        """What a quanto adjustment needs to know of the rate's volatility."""

    def expect(self, observation: Observation, payoff: Payoff) -> Estimate:
        """As `compute`, but a rate paid at its natural time is exactly its forward."""
        if payoff or isinstance(observation, SpreadObservation) or not observation.natural.any():
            return self.compute(observation, payoff)
        rest = ~observation.natural
        return _filled(
            observation.forward, rest, lambda: self.compute(take(observation, rest), None)
        )

    def value(
        self, observed: Observed, rows: Array | None = None, payoff: Payoff = None
    ) -> Estimate:
        """The expected payoff of some or all rows of a group, whether they have fixed or not."""
        forward, still_open, observation, apart = observed
        if isinstance(payoff, Joint):
            assert apart is not None
            forward = apart
        if rows is not None:
            positions = (np.cumsum(still_open) - 1)[rows[still_open[rows]]]
            forward, still_open = forward[rows], still_open[rows]
            observation = take(observation, positions)
        fixed = forward if payoff is None else payoff(forward)
        expect = self._covariance if isinstance(payoff, Covariance) else self.expect
        with np.errstate(all="ignore"):
            return _filled(fixed, still_open, lambda: expect(observation, take(payoff, still_open)))

    def _covariance(self, observation: Any, band: Any) -> Estimate:
        """Cov(b, a > K) is the derivative by e, at zero, of a call at K on a + e (b - E b)."""
        first, *_, second = observation.parts
        one_driver = first.group.conventions.name == second.group.conventions.name
        mean, (total, errors) = self.expect(second, None).value, np.zeros((2, len(band.lower)))
        for sign, barrier in ((1, band.lower), (-1, band.upper)):
            if not (rows := np.isfinite(barrier)).any():
                continue
            some, ones = take(observation, rows), np.ones(rows.sum())
            for step in (_COVARIANCE_STEP, -_COVARIANCE_STEP):
                strike = barrier[rows] + step * mean[rows]
                tilted = replace(
                    some, weights=(*some.weights[:-1], step * ones), one_driver=one_driver
                )
                # The rates' own prices give any warning.
                with quietly():
                    floored = self.expect(tilted, Clip(strike, np.inf * ones))
                total[rows] += sign * (floored.value - strike) / (2 * step)
            errors[rows] += floored.errors
        return Estimate(total, errors)


def _filled(known: Array, rows: Array, compute: Callable[[], Estimate]) -> Estimate:
    """`known`, with the rows of a mask replaced by what `compute` gives."""
    values, errors = known.copy(), np.zeros(len(known))
    if rows.any():
        estimate = compute()
        values[rows] = finite(estimate.value)
        errors[rows] = finite(estimate.errors)
    return Estimate(values, errors)
