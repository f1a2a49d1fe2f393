"""A pricer with its parameters frozen, for the length of one pricing."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql

from ..errors import ConvexityError
from ..market.forwards.overnight import OvernightObservation
from ..market.forwards.term_rates import Observed, SpreadObservation, TermObservation
from ..market.snapshot import Snapshot
from ..methods.numerics.adjoint import assigned, plain
from ..methods.numerics.payoffs import Covariance, Drifted, Payoff, takes_rates_apart
from ..methods.numerics.quanto import Exposure
from ..methods.numerics.rates import Array, Estimate, rows_of_mask, take
from ..methods.numerics.swaptions import Swaption
from ..models.base import Model
from .covariance import covariance
from .fx import Fx

SingleObservation = TermObservation | OvernightObservation
Observation = SingleObservation | SpreadObservation


class DailyProxy(NamedTuple):
    """Rough, cheap figures for runs of daily fixings."""

    # The deviation of the index, and the variance of each of its rates, as each run starts.
    deviation: Array  # (runs,)
    variances: Array  # (runs, rates)
    # Each rate's convexity adjustment for a unit of its variance, on every day.
    slopes: Array  # (days, rates)


def finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise ConvexityError("the result overflows; check the volatility and the mean reversion")
    return values


class Engine(ABC):
    # A quanto pays in another currency, so even a rate paid at its natural time is adjusted.
    fx: Fx | None = None

    def __init__(self, market: Snapshot, method: str) -> None:
        self.market = market
        self.method = method

    @abstractmethod
    def own_observables(self, groups: Sequence[Observed] | None) -> list[ql.Observable]: ...

    def observables(self, groups: Sequence[Observed] | None = None) -> list[ql.Observable]:
        """What notifies of a move in the pricer's inputs, or in those that some groups read."""
        return self.own_observables(groups) + (self.fx.observables if self.fx else [])

    def own_curves(self) -> Sequence[ql.YieldTermStructureHandle]:
        """The curves of the swaps that the pricer's volatilities are quoted on."""
        return ()

    @abstractmethod
    def exercise_model(self) -> Model | None:
        """The model that values rights to end a trade early, or None if each has its own."""

    def check_units(self, forward: float) -> None:  # noqa: B027
        """Warn of a parameter that looks typed in percent, at this level of rates."""

    def has_derivative(self, observation: Observation, payoff: Payoff) -> bool:
        """Whether `of_open_rows` can be differentiated by its forwards, bonds and smiles."""
        return not self.simulates

    def with_curves_read(self, part: SingleObservation) -> SingleObservation:
        """The observation, holding all that this engine would otherwise ask the curves for."""
        return part

    def daily_proxy(self, days: Observation, firsts: Array) -> DailyProxy | None:
        """None unless a digital on this rate is smooth in the date. `firsts` are rows of `days`."""
        return None

    @property
    def simulates(self) -> bool:
        return self.method == "monte_carlo"

    @abstractmethod
    def compute(self, observation: Observation, payoff: Payoff) -> Estimate:
        """E[payoff(rate)] under the measure of each row's payment, in the rate's own currency."""

    @abstractmethod
    def exposure(self, observation: SingleObservation) -> Exposure:
        """What a quanto adjustment needs to know of the rate's volatility."""

    def expect(self, observation: Observation, payoff: Payoff) -> Estimate:
        """E[payoff(rate)], in the currency of the payment."""
        if self.fx is None:
            return self.in_own_currency(observation, payoff)
        return self.as_quanto(observation, payoff, self.fx)

    def as_quanto(self, observation: Observation, payoff: Payoff, fx: Fx) -> Estimate:
        """The drift moves a rate to scale * rate + offset, so we price moved strikes."""

        def drift(rate: SingleObservation) -> tuple[Array, Array]:
            return self.exposure(rate).drifted(fx.covariance(rate.fixings))

        if not isinstance(observation, SpreadObservation):
            scale, offset = drift(observation)
        else:
            scale, offset = map(np.column_stack, zip(*map(drift, observation.parts)))
            if not takes_rates_apart(payoff):
                weights = np.column_stack(observation.weights)
                observation = replace(observation, weights=tuple((weights * scale).T))
                scale = np.ones(len(scale))
                offset = (weights * offset).sum(axis=1)
        moved = Drifted(None, scale, offset) if payoff is None else payoff.drifted(scale, offset)
        value, stderr = self.in_own_currency(observation, moved.payoff)
        errors = None if stderr is None else plain(moved.scale) * stderr
        return Estimate(moved.scale * value + moved.offset, errors)

    def in_own_currency(self, observation: Observation, payoff: Payoff) -> Estimate:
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
        observed = observed if rows is None else observed.only(rows)
        forward = observed.taken_by(payoff)
        fixed = forward if payoff is None else payoff(forward)
        open_payoff = take(payoff, rows_of_mask(observed.open))
        with np.errstate(all="ignore"):
            return _filled(
                fixed, observed.open, lambda: self.of_open_rows(observed.observation, open_payoff)
            )

    @abstractmethod
    def swaption(self, observation: TermObservation, option: Swaption) -> Estimate:
        """The option's price over today's annuity of its swap."""

    def of_open_rows(self, observation: Any, payoff: Payoff | Swaption) -> Estimate:
        if isinstance(payoff, Swaption):
            if self.fx is not None:
                raise ConvexityError(
                    "a swaption settles in its own currency; use the pricer inside the quanto"
                )
            price = self.swaption(observation, payoff)
            annuity = payoff.cash_annuity(observation.forward)
            return Estimate(annuity * price.value, plain(annuity) * price.errors)
        if isinstance(payoff, Covariance):
            return covariance(self.expect, self.regression, observation, payoff)
        if payoff and payoff.takes_rates_apart and observation.is_one_rate.all():
            return self.expect(observation.parts[0], payoff.for_one_rate())
        return self.expect(observation, payoff)

    def regression(self, observation: SpreadObservation) -> Array | None:
        """How far a second rate moves with the first, or None if covariances do not need that."""
        return None


def _filled(known: Array, rows: Array, compute: Callable[[], Estimate]) -> Estimate:
    """`known`, with the rows of a mask replaced by what `compute` gives."""
    errors = np.zeros(len(known))
    if not rows.any():
        return Estimate(known.copy(), errors)
    estimate = compute()
    values = assigned(known, rows, finite(estimate.value))
    errors[rows] = finite(estimate.errors)
    return Estimate(values, errors)
