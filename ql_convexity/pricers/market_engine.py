"""Distributions of rates from market volatilities."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import QuantLib as ql

from .. import inputs
from ..adapters import smiles
from ..adapters.cubes import CubeReader, SwaptionSource
from ..adapters.market import Market, Nudge
from ..adapters.overnight import OvernightObservation
from ..adapters.surfaces.base import Laws, Smiles
from ..adapters.term_rates import SpreadObservation, TermObservation
from ..dates import Clock
from ..errors import ConvexityError, is_quiet
from ..methods.numerics.black import Marginal
from ..methods.numerics.formulas import Joint
from ..methods.numerics.interpolation import linear_shares
from ..methods.numerics.payoffs import Distribution, Option, Payoff, expected
from ..methods.numerics.quanto import Exposure
from ..methods.numerics.rates import Array, Estimate, blocks, take
from ..methods.numerics.steps import Steps
from ..methods.smile import closed_form, mappings
from ..methods.smile.backward import BackwardRate
from ..methods.smile.copula import CopulaSpread, Quanto, joint_expectation
from ..methods.smile.paid import CURVED_RANGE, PaidLaw
from ..methods.smile.quotes import Smile
from ..methods.smile.replication import Replication
from ..methods.smile.spread import Spread
from ..methods.smile.wings import LawPrices, Wings
from ..models.parameters import REVERSION, STEPPED_CORRELATION, Parameter, Piecewise, freeze
from .doubts import Remedies, WingDoubts
from .engine import Engine, Observation, SingleObservation
from .first_order import to_first_order

# Rows in one block: of replications, and of a surface's laws, which have narrower arrays.
_ROWS_AT_ONCE, _LAWS_AT_ONCE = 256, 384


Vols = TypeVar("Vols")
# The correlation with the FX forward times its volatility, at each row's fixing.
FxCovariance = Callable[[SingleObservation], Array]


@dataclass(frozen=True)
class MarketSettings:
    swaptions: SwaptionSource | None
    smiles: Smiles | None
    shortest_tenor: ql.Period
    optionlet_vols: ql.OptionletVolatilityStructureHandle | None
    mapping: str
    mean_reversion: Parameter
    method: str
    wings: Wings
    correlation: Parameter | None
    effective_vols: bool

    @property
    def swaption_vols(self) -> ql.SwaptionVolatilityStructureHandle | None:
        return None if self.swaptions is None else self.swaptions.handle

    @property
    def cube(self) -> CubeReader | None:
        return None if self.swaptions is None else self.swaptions.cube


def _required(name: str, vols: Vols | None) -> Vols:
    if vols is None:
        raise ConvexityError(f"it needs {name}; give them to MarketPricer")
    return vols


def _raised(smile: Smile, nudge: Nudge | None) -> Smile:
    if nudge is None:
        return smile
    if len(nudge.sizes) != len(nudge.strikes):
        raise ConvexityError("the cube cannot be read in bulk here; pass a handle to it")
    return smile.raised(lambda strikes: linear_shares(nudge.strikes, strikes) @ nudge.sizes)


class MarketEngine(Engine):
    def __init__(self, settings: MarketSettings) -> None:
        # QuantLib's pricers measure durations by the volatility's day counter.
        vols = settings.swaption_vols or settings.optionlet_vols
        counter = vols.dayCounter() if vols else ql.Actual365Fixed()
        clock = Clock(settings.smiles.day_counter if settings.smiles else counter)
        super().__init__(Market(clock), settings.method)
        self.settings = settings
        self._reversion = freeze("mean_reversion", settings.mean_reversion, REVERSION, clock)

    @property
    def uses_mean_reversion(self) -> bool:
        return self.method != "hull" and self.settings.mapping in ("linear_tsr", "non_parallel")

    @property
    def _is_curved(self) -> bool:
        return self.settings.mapping not in ("linear_tsr", "linear")

    def correlation(self, expiry: Array) -> Array:
        given = self.settings.correlation
        if given is None:
            raise ConvexityError("an option on a spread needs a correlation; pass correlation=")
        if not isinstance(given, Piecewise):
            return np.full(len(expiry), inputs.correlation(given))
        return freeze("correlation", given, STEPPED_CORRELATION, self.market.clock)(expiry)

    def _sizes(self, group: object) -> Array | None:
        nudge = self.market.nudge_of(group)
        return None if nudge is None else nudge.sizes

    def _optionlets(
        self, group: object, fixings: Array, forward: Array, timing_only: bool
    ) -> Smile:
        """Swaptions are good enough for a timing adjustment, but not for an option."""
        settings, nudge = self.settings, self.market.nudge_of(group)
        if settings.optionlet_vols is not None or not timing_only:
            vols = _required("optionlet_vols", settings.optionlet_vols)
            return _raised(smiles.optionlet_smile(vols, fixings, forward), nudge)
        if settings.smiles is None:
            if nudge is not None and settings.cube is not None:
                nudge = Nudge(
                    group, linear_shares(settings.cube.offsets, np.zeros(1)) @ nudge.sizes
                )
            tenor = settings.shortest_tenor
            return _raised(
                smiles.at_the_money(settings.swaption_vols, tenor, fixings, forward), nudge
            )
        later, tenor = np.maximum(fixings, self.market.clock.today + 1), settings.smiles.tenors[0]
        law = settings.smiles.laws(self.market, tenor, later, forward, self._sizes(group))(
            slice(None)
        )
        vol = law.vols(forward[:, None])
        return Smile(forward, law.time, None, lambda strikes: vol + 0 * strikes)

    def _laws(self, observation: TermObservation) -> Laws | None:
        tenor, surface = observation.group.conventions.tenor, self.settings.smiles
        if tenor is None or surface is None:
            return None
        sizes = self._sizes(observation.group)
        return surface.laws(self.market, tenor, observation.fixings, observation.forward, sizes)

    def smiles(
        self, observation: TermObservation, timing_only: bool = False
    ) -> Iterator[tuple[slice, Smile]]:
        """The rows' smiles, a block at a time."""
        settings, tenor = self.settings, observation.group.conventions.tenor
        fixings, forward, laws = observation.fixings, observation.forward, self._laws(observation)
        group, nudge = observation.group, self.market.nudge_of(observation.group)
        from_cube: Callable[[slice], Smile] | None = None
        if tenor is not None and settings.cube is not None:
            from_cube = settings.cube.smiles(self.market, observation, self._sizes(group))
        size = _ROWS_AT_ONCE if laws is None else _LAWS_AT_ONCE
        for rows in blocks(len(fixings), size // (8 if self._is_curved else 1)):
            if laws is not None:
                yield rows, Smile.of(laws(rows))
            elif from_cube is not None:
                yield rows, from_cube(rows)
            elif tenor is None:
                yield rows, self._optionlets(group, fixings[rows], forward[rows], timing_only)
            else:
                vols = _required("swaption_vols", settings.swaption_vols)
                smile = smiles.swaption_smile(vols, tenor, fixings[rows], forward[rows])
                yield rows, _raised(smile, nudge)

    def mapping(self, observation: TermObservation) -> mappings.Mapping:
        name, rates = self.settings.mapping, observation.rates
        if name == "linear_tsr":
            # From the start of an IBOR period, the mapping is exact for a rate paid in arrears.
            is_ibor = observation.group.conventions.tenor is None
            return mappings.linear_tsr(
                rates, self._reversion, rates.fixed.start if is_ibor else rates.expiry
            )
        if name == "linear":
            return mappings.linear(rates, observation.payment_discounts(self.market))
        if name in ("standard", "exact_yield"):
            return mappings.flat_yield(rates, equal_periods=name == "standard")
        parallel = Steps.constant(0.0)
        return mappings.shifted(rates, self._reversion if name == "non_parallel" else parallel)

    def linear_model(self, observation: TermObservation, smile: Smile) -> closed_form.LinearModel:
        slope, _ = self.mapping(observation).derivatives(observation.forward)
        return closed_form.LinearModel(smile.atm, slope)

    def replication(self, observation: TermObservation, smile: Smile) -> Replication:
        mapping = self.mapping(observation)
        if smile.law is None:
            return Replication(smile, mapping, self.settings.wings)
        if self._is_curved:
            mapping = mappings.Continued(mapping, CURVED_RANGE)
        return Replication(smile, mapping, LawPrices(smile.law))

    def _distribution(
        self, observation: TermObservation, smile: Smile, rows: slice, doubts: WingDoubts
    ) -> Distribution:
        if self.method == "hull":
            return closed_form.hull(observation.rates, smile.atm)
        if self.method == "atm":
            linear = self.linear_model(observation, smile)
            doubts.add_closed_form(rows, smile.atm, linear.mean)
            return linear
        if smile.law is None:
            replication = self.replication(observation, smile)
            if not is_quiet():
                doubts.add_replication(rows, replication)
            return replication
        rate = PaidLaw(smile.law, self.mapping(observation))
        if is_quiet():
            return rate
        if smile.law.free_of_arbitrage:
            doubts.add_fitted(rows, rate)
        else:
            doubts.add_formula(rows, self.replication(observation, smile))
        return rate

    def _doubts(self, observation: TermObservation) -> WingDoubts:
        tenor, surface = observation.group.conventions.tenor, self.settings.smiles
        remedies = Remedies(
            is_swap_rate=tenor is not None,
            on_surface=tenor is not None and surface is not None,
            replicates=self.method == "replication",
            linear_mapping=not self._is_curved,
            wings=self.settings.wings,
        )

        def culprits(fixing: int) -> str:
            return _required("a surface", surface).widest_quotes(self.market, tenor, fixing)

        return WingDoubts(observation, remedies, culprits)

    def has_whole_laws(self, observation: Observation) -> bool:
        if isinstance(observation, OvernightObservation):
            return False
        parts = observation.parts if isinstance(observation, SpreadObservation) else [observation]
        on_swaps = all(part.group.conventions.tenor is not None for part in parts)
        return on_swaps and self.settings.smiles is not None and self.method == "replication"

    def _distributions(
        self,
        observation: TermObservation,
        payoff: Payoff,
        fx: FxCovariance | None,
        doubts: WingDoubts,
        joined: bool = False,
    ) -> Iterator[tuple[slice, Any, Array]]:
        """Blocks of rows, with their distribution when paid and their times to expiry."""
        covariance = None if fx is None else fx(observation)
        for rows, smile in self.smiles(observation, timing_only=payoff is None):
            rate: Any = self._distribution(take(observation, rows), smile, rows, doubts)
            if isinstance(rate, PaidLaw) and not (rate.free_of_arbitrage or is_quiet()):
                if joined:
                    doubts.add_whole_law(rows, rate.law)
                else:
                    doubts.add_barriers(rows, rate.law, take(payoff, rows))
            if covariance is not None:
                rate = Quanto(rate, covariance[rows] * np.sqrt(smile.time))
            yield rows, rate, smile.time

    def compute(
        self, observation: Observation, payoff: Payoff, fx: FxCovariance | None = None
    ) -> Estimate:
        if isinstance(observation, OvernightObservation):
            return Estimate(expected(payoff, self._backward(observation, payoff is None)))
        if isinstance(observation, SpreadObservation):
            return Estimate(self._spread(observation, payoff, fx))
        if (nudged := to_first_order(self, observation, payoff)) is not None:
            return Estimate(nudged)
        values, doubts = np.empty(len(observation.fixings)), self._doubts(observation)
        for rows, rate, _ in self._distributions(observation, payoff, fx, doubts):
            values[rows] = expected(take(payoff, rows), rate)
            if self.method == "replication":
                doubts.add_option(rows, rate, take(payoff, rows), values[rows])
        doubts.report()
        return Estimate(values)

    def _overlapping(self, observation: SpreadObservation, first: Array, second: Array) -> Array:
        """The correlation of two drivers, which move together only until the earlier fixing."""
        earlier, later = np.minimum(first, second), np.maximum(first, second)
        together = 1.0 if observation.one_driver else self.correlation(earlier)
        return together * np.sqrt(earlier / np.maximum(later, 1e-300))

    def _spread(
        self, observation: SpreadObservation, payoff: Payoff, fx: FxCovariance | None
    ) -> Array:
        if len(observation.parts) > 2:
            raise ConvexityError(
                "a floating rate on the range of a spread needs three correlations, and a "
                "MarketPricer has one; use a model such as G2"
            )
        if payoff is not None and self.has_whole_laws(observation):
            return self._copula(observation, payoff, fx)
        means = [
            (self.expect(part, None) if fx is None else self.compute(part, None, fx)).value
            for part in observation.parts
        ]
        if payoff is None:
            return observation.weights[0] * means[0] + observation.weights[1] * means[1]
        (first, one), (second, two) = map(self._paid_marginal, observation.parts, means)
        correlation = self._overlapping(observation, one, two)
        if isinstance(payoff, Joint):
            return joint_expectation(payoff, (first, second), correlation)
        return payoff.expected(Spread((first, second), observation.weights, correlation))

    def regression(self, observation: SpreadObservation) -> Array | None:
        if self.has_whole_laws(observation):
            return None
        (index, one), (floating, two) = (
            self._paid_marginal(part, part.forward) for part in observation.parts
        )
        names = {part.group.conventions.name for part in observation.parts}
        correlation = self._overlapping(replace(observation, one_driver=len(names) == 1), one, two)
        return correlation * floating.normal_deviation / np.maximum(index.normal_deviation, 1e-300)

    def _copula(
        self, observation: SpreadObservation, payoff: Option, fx: FxCovariance | None
    ) -> Array:
        values = np.empty(len(observation.fixings))
        doubts = [self._doubts(part) for part in observation.parts]
        both = [
            self._distributions(part, payoff, fx, each, joined=True)
            for part, each in zip(observation.parts, doubts)
        ]
        for (rows, first, one), (_, second, two) in zip(*both):
            own, correlation = take(payoff, rows), self._overlapping(observation, one, two)
            if isinstance(own, Joint):
                values[rows] = joint_expectation(own, (first, second), correlation)
            else:
                weights = take(observation.weights, rows)
                values[rows] = own.expected(CopulaSpread((first, second), weights, correlation))
        for each in doubts:
            each.report()
        return values

    def _paid_marginal(self, observation: TermObservation, mean: Array) -> tuple[Marginal, Array]:
        """The rate's adjusted mean and volatility, and its time to expiry."""
        parts = [
            (self.linear_model(take(observation, rows), smile).adjusted_deviation, smile)
            for rows, smile in self.smiles(observation)
        ]
        deviation = np.concatenate([each for each, _ in parts])
        times = np.concatenate([smile.time for _, smile in parts])
        return Marginal(mean, deviation, _shifts([smile for _, smile in parts])), times

    def _backward(
        self, observation: OvernightObservation, timing_only: bool = False
    ) -> BackwardRate:
        if self.settings.effective_vols:
            dates = self.optionlet_dates(observation)
            smile = self._optionlets(None, dates, observation.forward, timing_only)
            return BackwardRate.on_effective_vols(observation.accruals, smile)
        forward, accrual = observation.open_rates()
        smile = self._optionlets(None, observation.starts, forward, timing_only)
        return BackwardRate.on_decaying_vols(observation.accruals, smile, accrual)

    def optionlet_dates(self, observation: OvernightObservation) -> Array:
        """The dates at which the periods' volatilities are read."""
        if self.settings.effective_vols:
            return np.array([period.fixings[-1] for period in observation.periods])
        return observation.starts

    def exposure(self, observation: SingleObservation) -> Exposure:
        if isinstance(observation, OvernightObservation):
            return Exposure(self._backward(observation).exposure)
        parts = [smile for _, smile in self.smiles(observation)]
        integral = np.concatenate([smile.atm.deviation * np.sqrt(smile.time) for smile in parts])
        return Exposure(integral, _shifts(parts))


def _shifts(parts: list[Smile]) -> Array | None:
    shifts = [smile.shift for smile in parts if smile.shift is not None]
    return np.concatenate(shifts) if shifts else None
