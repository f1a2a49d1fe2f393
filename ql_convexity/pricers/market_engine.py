"""Distributions of rates from market volatilities."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import QuantLib as ql

from .. import slips
from ..clock import Clock
from ..errors import ConvexityError, is_quiet
from ..market.forwards.indexes import read_index
from ..market.forwards.overnight import OvernightObservation
from ..market.forwards.term_rates import Observed, SpreadObservation, TermObservation
from ..market.snapshot import Snapshot
from ..methods.numerics.black import Marginal
from ..methods.numerics.payoffs import Distribution, Option, Payoff, expected
from ..methods.numerics.quanto import Exposure
from ..methods.numerics.rates import Array, Estimate, take
from ..methods.numerics.steps import Steps
from ..methods.numerics.swaptions import Swaption
from ..methods.smile import closed_form, mappings
from ..methods.smile.backward import BackwardRate
from ..methods.smile.copula import CopulaSpread, Quanto, joint_expectation
from ..methods.smile.paid import CURVED_RANGE, PaidDistribution
from ..methods.smile.quotes import Smile
from ..methods.smile.replication import Replication
from ..methods.smile.spread import Spread
from ..methods.smile.wings import DistributionPrices
from ..models.base import Model
from ..models.parameters import REVERSION, freeze, observables
from .correlations import of_pair
from .engine import DailyProxy, Engine, Observation, SingleObservation
from .fx import Fx
from .market_settings import MarketSettings
from .quoted_smiles import QuotedSmiles
from .wing_warnings import Remedies, WingWarnings


class MarketEngine(Engine):
    def __init__(self, settings: MarketSettings) -> None:
        # QuantLib's pricers measure durations by the volatility's day counter.
        vols = settings.swaption_vols or settings.optionlet_vols
        counter = vols.dayCounter() if vols else ql.Actual365Fixed()
        clock = Clock(settings.smiles.day_counter if settings.smiles else counter)
        super().__init__(Snapshot(clock), settings.method)
        self.settings = settings
        self.smiles = QuotedSmiles(settings, self.market)
        self.mean_reversion = freeze("mean_reversion", settings.mean_reversion, REVERSION, clock)
        slips.check_reversion("mean_reversion", max(self.mean_reversion.values), settings)

    @property
    def uses_mean_reversion(self) -> bool:
        return self.method != "hull" and self.settings.mapping in ("linear_tsr", "non_parallel")

    def own_observables(self, groups: Sequence[Observed] | None) -> list[ql.Observable]:
        settings = self.settings
        held = settings.mean_reversion, *settings.correlations.values()
        result = [quote for each in held for quote in observables(each)]
        parts = [x for each in groups or () if each.open.any() for x in each.observation.parts]
        reads_optionlets = set(map(self.smiles.reads_optionlets, parts))
        if settings.optionlet_vols is not None and (groups is None or True in reads_optionlets):
            result.append(settings.optionlet_vols)
        if settings.swaption_quotes and (groups is None or False in reads_optionlets):
            result += settings.swaption_quotes.observables(with_curves=groups is None)
        return result

    def own_curves(self) -> Sequence[ql.YieldTermStructureHandle]:
        quotes = self.settings.swaption_quotes
        index = quotes and quotes.swap_index
        return read_index(index).handles if index else ()

    def exercise_model(self) -> Model | None:
        settings = self.settings
        if settings.exercise_model is None and settings.swaption_quotes is None:
            raise ConvexityError(
                "a right to end early needs a model, which is fitted to swaptions; give "
                "MarketPricer swaption_vols or an exercise_model"
            )
        return settings.exercise_model

    def _reads_the_cube(self, part: SingleObservation) -> bool:
        return part.is_swap_rate and self.settings.smiles is None and self.settings.cube is not None

    def has_derivative(self, observation: Observation, payoff: Payoff) -> bool:
        """A cube that cannot be read in bulk hides how its smiles follow the curves."""
        cube: Any = self.settings.cube
        return all(
            cube.smiles(self.market, part) is not None
            for part in observation.parts
            if self._reads_the_cube(part)
        )

    def with_curves_read(self, part: SingleObservation) -> SingleObservation:
        settings = self.settings
        if isinstance(part, OvernightObservation):
            return part if settings.effective_vols else replace(part, open_part=part.open_rates())
        if settings.mapping == "linear":
            part = replace(part, payment_discount=part.payment_discounts(self.market))
        if settings.cube is not None and self._reads_the_cube(part):
            part = replace(part, smile_centre=settings.cube.other_centres(self.market, part))
        return part

    def daily_proxy(self, days: Any, firsts: Array) -> DailyProxy | None:
        """A cube's digitals jump at its quoted strikes, and SABR's at its lowest rate."""
        surface = self.settings.smiles
        if not (self.has_whole_distributions(days) and surface and surface.is_smooth):
            return None
        first = take(days, firsts)
        rates, times = zip(*(self._paid_marginal(part, part.forward) for part in first.parts))
        deviation = rates[0].deviation
        if isinstance(first, SpreadObservation):
            correlation = self._overlapping(first, *times)
            deviation = Spread(rates, first.weights, correlation).normal_deviation
        variances = np.column_stack([rate.variance for rate in rates])
        slopes = [self.mapping(part).derivatives(part.forward)[0] for part in days.parts]
        return DailyProxy(deviation, variances, np.column_stack(slopes))

    def mapping(self, observation: TermObservation) -> mappings.Mapping:
        name = self.settings.mapping
        rates = observation.rates
        if name == "linear_tsr":
            # From the start of an IBOR period, the mapping is exact for a rate paid in arrears.
            is_ibor = observation.group.conventions.tenor is None
            return mappings.linear_tsr(
                rates, self.mean_reversion, rates.fixed.start if is_ibor else rates.expiry
            )
        if name == "linear":
            return mappings.linear(rates, observation.payment_discounts(self.market))
        if name in ("standard", "exact_yield"):
            return mappings.flat_yield(rates, equal_periods=name == "standard")
        parallel = Steps.constant(0.0)
        return mappings.shifted(rates, self.mean_reversion if name == "non_parallel" else parallel)

    def linear_model(self, observation: TermObservation, smile: Smile) -> closed_form.LinearModel:
        slope, _ = self.mapping(observation).derivatives(observation.forward)
        return closed_form.LinearModel(smile.atm, slope)

    def replication(self, observation: TermObservation, smile: Smile) -> Replication:
        mapping = self.mapping(observation)
        if smile.distribution is None:
            return Replication(smile, mapping, self.settings.wings)
        if self.settings.has_curved_mapping:
            mapping = mappings.Continued(mapping, CURVED_RANGE)
        return Replication(smile, mapping, DistributionPrices(smile.distribution))

    def _distribution(
        self, observation: TermObservation, smile: Smile, rows: slice, wing_warnings: WingWarnings
    ) -> Distribution:
        if self.method == "hull":
            return closed_form.hull(observation.rates, smile.atm)
        if self.method == "atm":
            linear = self.linear_model(observation, smile)
            if not is_quiet():
                wing_warnings.add_closed_form(rows, smile.atm, linear.mean)
            return linear
        if smile.distribution is None:
            replication = self.replication(observation, smile)
            if not is_quiet():
                wing_warnings.add_replication(rows, replication)
            return replication
        rate = PaidDistribution(smile.distribution, self.mapping(observation))
        if is_quiet():
            return rate
        if smile.distribution.free_of_arbitrage:
            wing_warnings.add_fitted(rows, rate)
        else:
            wing_warnings.add_formula(rows, self.replication(observation, smile))
        return rate

    def _wing_warnings(self, observation: TermObservation) -> WingWarnings:
        tenor = observation.group.conventions.tenor
        surface = self.settings.smiles
        remedies = Remedies(
            is_swap_rate=tenor is not None,
            on_surface=tenor is not None and surface is not None,
            replicates=self.method == "replication",
            linear_mapping=not self.settings.has_curved_mapping,
            wings=self.settings.wings,
        )

        def culprits(fixing: int) -> str:
            assert surface is not None
            return surface.widest_quotes(self.market, tenor, fixing)

        return WingWarnings(observation, remedies, culprits, self.settings)

    def has_whole_distributions(self, observation: Observation) -> bool:
        on_swaps = all(part.is_swap_rate for part in observation.parts)
        return on_swaps and self.settings.smiles is not None and self.method == "replication"

    def as_quanto(self, observation: Observation, payoff: Payoff, fx: Fx) -> Estimate:
        """A copula joins a whole distribution with the FX rate. Any other rate takes a drift."""
        if self.has_whole_distributions(observation):
            return self.compute(observation, payoff, fx)
        return super().as_quanto(observation, payoff, fx)

    def _distributions(
        self,
        observation: TermObservation,
        payoff: Payoff,
        fx: Fx | None,
        wing_warnings: WingWarnings,
        joined: bool = False,
    ) -> Iterator[tuple[slice, Any, Array]]:
        """Blocks of rows, with their distribution when paid and their times to expiry."""
        covariance = None if fx is None else fx.covariance(observation.fixings)
        for rows, smile in self.smiles.of_term_rates(observation, timing_only=payoff is None):
            rate: Any = self._distribution(take(observation, rows), smile, rows, wing_warnings)
            if isinstance(rate, PaidDistribution) and not (rate.free_of_arbitrage or is_quiet()):
                if joined:
                    wing_warnings.add_whole_distribution(rows, rate.distribution)
                else:
                    wing_warnings.add_barriers(rows, rate.distribution, take(payoff, rows))
            if covariance is not None:
                rate = Quanto(rate, covariance[rows] * np.sqrt(smile.time))
            yield rows, rate, smile.time

    def compute(self, observation: Observation, payoff: Payoff, fx: Fx | None = None) -> Estimate:
        if isinstance(observation, OvernightObservation):
            return Estimate(expected(payoff, self._backward(observation, payoff is None)))
        if isinstance(observation, SpreadObservation):
            return Estimate(self._spread(observation, payoff, fx))
        values = []
        wing_warnings = self._wing_warnings(observation)
        for rows, rate, _ in self._distributions(observation, payoff, fx, wing_warnings):
            values.append(expected(take(payoff, rows), rate))
            if self.method == "replication" and not is_quiet():
                wing_warnings.add_option(rows, rate, take(payoff, rows), values[-1])
        wing_warnings.report()
        return Estimate(np.concatenate(values))

    def time_values(self, observation: TermObservation) -> Callable[[Array], Array]:
        """A function from strikes to swaptions' time values, for a unit of annuity.

        The smile is the rate's distribution under the annuity measure, so no mapping enters.
        """
        smiles = list(self.smiles.of_term_rates(observation))

        def of_block(smile: Smile, strikes: Array) -> Array:
            if self.method != "replication":
                return smile.atm.time_value(strikes)
            if smile.distribution is not None:
                return smile.distribution.prices(strikes)
            return self.settings.wings.prices(smile, strikes[:, None])[:, 0]

        return lambda strikes: np.concatenate([of_block(x, strikes[rows]) for rows, x in smiles])

    def swaption(self, observation: TermObservation, option: Swaption) -> Estimate:
        time_values = self.time_values(observation)(option.strike)
        return Estimate(time_values + option.intrinsic(observation.forward))

    def _overlapping(self, observation: SpreadObservation, first: Array, second: Array) -> Array:
        """The correlation of two drivers, which move together only until the earlier fixing."""
        earlier = np.minimum(first, second)
        later = np.maximum(first, second)
        together = np.ones(len(earlier))
        if not observation.one_driver:
            tenors = [part.group.conventions.rate_tenor for part in observation.parts]
            together = of_pair(self.settings.correlations, tenors, earlier, self.market.clock)
        return together * np.sqrt(earlier / np.maximum(later, 1e-300))

    def _spread(self, observation: SpreadObservation, payoff: Payoff, fx: Fx | None) -> Array:
        if len(observation.parts) > 2:
            raise ConvexityError(
                "a floating rate on the range of a spread needs three correlations, and a "
                "MarketPricer joins only two rates; use a model such as G2"
            )
        if payoff is not None and self.has_whole_distributions(observation):
            return self._copula(observation, payoff, fx)
        means = [
            (self.in_own_currency(part, None) if fx is None else self.compute(part, None, fx)).value
            for part in observation.parts
        ]
        if payoff is None:
            return observation.weights[0] * means[0] + observation.weights[1] * means[1]
        (first, one), (second, two) = map(self._paid_marginal, observation.parts, means)
        correlation = self._overlapping(observation, one, two)
        if payoff.takes_rates_apart:
            return joint_expectation(payoff, (first, second), correlation)
        return payoff.expected(Spread((first, second), observation.weights, correlation))

    def regression(self, observation: SpreadObservation) -> Array | None:
        if self.has_whole_distributions(observation):
            return None
        (index, one), (floating, two) = (
            self._paid_marginal(part, part.forward) for part in observation.parts
        )
        names = {part.group.conventions.name for part in observation.parts}
        correlation = self._overlapping(replace(observation, one_driver=len(names) == 1), one, two)
        return correlation * floating.normal_deviation / np.maximum(index.normal_deviation, 1e-300)

    def _copula(self, observation: SpreadObservation, payoff: Option, fx: Fx | None) -> Array:
        values = []
        wing_warnings = [self._wing_warnings(part) for part in observation.parts]
        both = [
            self._distributions(part, payoff, fx, each, joined=True)
            for part, each in zip(observation.parts, wing_warnings)
        ]
        for (rows, first, one), (_, second, two) in zip(*both):
            own = take(payoff, rows)
            correlation = self._overlapping(observation, one, two)
            if own.takes_rates_apart:
                values.append(joint_expectation(own, (first, second), correlation))
            else:
                weights = take(observation.weights, rows)
                values.append(own.expected(CopulaSpread((first, second), weights, correlation)))
        for each in wing_warnings:
            each.report()
        return np.concatenate(values)

    def _paid_marginal(self, observation: TermObservation, mean: Array) -> tuple[Marginal, Array]:
        """The rate's adjusted mean and volatility, and its time to expiry."""
        parts = [
            (self.linear_model(take(observation, rows), smile).adjusted_deviation, smile)
            for rows, smile in self.smiles.of_term_rates(observation)
        ]
        deviation = np.concatenate([each for each, _ in parts])
        times = np.concatenate([smile.time for _, smile in parts])
        return Marginal(mean, deviation, _shifts([smile for _, smile in parts])), times

    def _backward(
        self, observation: OvernightObservation, timing_only: bool = False
    ) -> BackwardRate:
        bump = observation.smile_bump
        if self.settings.effective_vols:
            dates = self.smiles.optionlet_dates(observation)
            smile = self.smiles.of_optionlets(dates, observation.forward, bump, timing_only)
            return BackwardRate.on_effective_vols(observation.accruals, smile)
        forward, accrual = observation.open_rates()
        smile = self.smiles.of_optionlets(observation.starts, forward, bump, timing_only)
        return BackwardRate.on_decaying_vols(observation.accruals, smile, accrual)

    def exposure(self, observation: SingleObservation) -> Exposure:
        if isinstance(observation, OvernightObservation):
            return Exposure(self._backward(observation).exposure)
        parts = [smile for _, smile in self.smiles.of_term_rates(observation)]
        integral = np.concatenate([smile.atm.deviation * np.sqrt(smile.time) for smile in parts])
        return Exposure(integral, _shifts(parts))


def _shifts(parts: list[Smile]) -> Array | None:
    shifts = [smile.shift for smile in parts if smile.shift is not None]
    return np.concatenate(shifts) if shifts else None
