"""Distributions of rates from market volatilities."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import QuantLib as ql

from .. import inputs
from ..adapters import smiles
from ..adapters.cubes import CubeReader
from ..adapters.market import Market
from ..adapters.overnight import OvernightObservation
from ..adapters.term_rates import SpreadObservation, TermObservation
from ..dates import Clock
from ..errors import ConvexityError
from ..methods.numerics.black import Marginal
from ..methods.numerics.payoffs import Distribution, Payoff, expected
from ..methods.numerics.quanto import Exposure
from ..methods.numerics.rates import Array, Estimate, blocks, take
from ..methods.smile import closed_form, mappings
from ..methods.smile.backward import BackwardRate
from ..methods.smile.quotes import Smile
from ..methods.smile.replication import Replication
from ..methods.smile.spread import Spread
from ..methods.smile.wings import Wings
from ..models.parameters import REVERSION
from ..unions import Scalar
from .doubts import WingDoubts
from .engine import Engine, Observation, SingleObservation

_ROWS_AT_ONCE = 256


@dataclass(frozen=True)
class MarketSettings:
    swaption_vols: ql.SwaptionVolatilityStructureHandle | None
    cube: CubeReader | None
    shortest_tenor: ql.Period
    optionlet_vols: ql.OptionletVolatilityStructureHandle | None
    mapping: str
    mean_reversion: Scalar
    method: str
    wings: Wings
    correlation: Scalar


def _required(name: str, vols: Any) -> Any:
    if vols is None:
        raise ConvexityError(f"it needs {name}; give them to MarketPricer")
    return vols


class MarketEngine(Engine):
    def __init__(self, settings: MarketSettings) -> None:
        # QuantLib's pricers measure durations by the volatility's day counter.
        vols = settings.swaption_vols or settings.optionlet_vols
        super().__init__(
            Market(Clock(vols.dayCounter() if vols else ql.Actual365Fixed())), settings.method
        )
        self._settings = settings
        reversion = inputs.current("mean_reversion", settings.mean_reversion)
        self._reversion = REVERSION.check("mean_reversion", reversion)

    @property
    def uses_mean_reversion(self) -> bool:
        return self.method != "hull" and self._settings.mapping in ("linear_tsr", "non_parallel")

    def _optionlets(self, fixings: Array, forward: Array, timing_only: bool) -> Smile:
        """Swaptions are good enough for a timing adjustment, but not for an option."""
        settings = self._settings
        if settings.optionlet_vols is None and timing_only:
            tenor = settings.shortest_tenor
            return smiles.timing_smile(settings.swaption_vols, tenor, fixings, forward)
        vols = _required("optionlet_vols", settings.optionlet_vols)
        return smiles.optionlet_smile(vols, fixings, forward)

    def smiles(
        self, observation: TermObservation, timing_only: bool = False
    ) -> Iterator[tuple[slice, Smile]]:
        """The rows' smiles, a block at a time."""
        settings, tenor = self._settings, observation.group.conventions.tenor
        fixings, forward = observation.fixings, observation.forward
        from_cube: Callable[[slice], Smile] | None = None
        if tenor is not None and settings.cube is not None:
            from_cube = settings.cube.smiles(self.market, tenor, fixings, forward)
        curved = settings.mapping not in ("linear_tsr", "linear")
        for rows in blocks(len(fixings), _ROWS_AT_ONCE // (8 if curved else 1)):
            if from_cube is not None:
                yield rows, from_cube(rows)
            elif tenor is None:
                yield rows, self._optionlets(fixings[rows], forward[rows], timing_only)
            else:
                vols = _required("swaption_vols", settings.swaption_vols)
                yield rows, smiles.swaption_smile(vols, tenor, fixings[rows], forward[rows])

    def _mapping(self, observation: TermObservation) -> mappings.Mapping:
        name, rates = self._settings.mapping, observation.rates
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
        return mappings.shifted(rates, self._reversion if name == "non_parallel" else 0.0)

    def linear_model(self, observation: TermObservation, smile: Smile) -> closed_form.LinearModel:
        slope, _ = self._mapping(observation).derivatives(observation.forward)
        return closed_form.LinearModel(smile.atm, slope)

    def replication(self, observation: TermObservation, smile: Smile) -> Replication:
        return Replication(smile, self._mapping(observation), self._settings.wings)

    def _distribution(self, observation: TermObservation, smile: Smile) -> Distribution:
        if self.method == "atm":
            return self.linear_model(observation, smile)
        if self.method == "hull":
            return closed_form.hull(observation.rates, smile.atm)
        return self.replication(observation, smile)

    def compute(self, observation: Observation, payoff: Payoff) -> Estimate:
        if isinstance(observation, OvernightObservation):
            return Estimate(expected(payoff, self._backward(observation, payoff is None)))
        if isinstance(observation, SpreadObservation):
            return Estimate(self._spread(observation, payoff))
        values, doubts = np.empty(len(observation.fixings)), WingDoubts(observation)
        for rows, smile in self.smiles(observation, timing_only=payoff is None):
            distribution = self._distribution(take(observation, rows), smile)
            values[rows] = expected(take(payoff, rows), distribution)
            if isinstance(distribution, Replication):
                doubts.add(rows, distribution, payoff, values[rows])
        doubts.report()
        return Estimate(values)

    def _spread(self, observation: SpreadObservation, payoff: Payoff) -> Array:
        means = [self.expect(part, None).value for part in observation.parts]
        if payoff is None:
            return observation.weights[0] * means[0] + observation.weights[1] * means[1]
        if self._settings.correlation is None:
            raise ConvexityError("an option on a spread needs a correlation; pass correlation=")
        (first, one), (second, two) = map(self._paid_marginal, observation.parts, means)
        # The two drivers move together only until the earlier fixing.
        overlap = np.sqrt(np.minimum(one, two) / np.maximum(np.maximum(one, two), 1e-300))
        correlation = inputs.correlation(self._settings.correlation) * overlap
        return payoff.expected(Spread((first, second), observation.weights, correlation))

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
        forward, accrual = observation.open_rates()
        smile = self._optionlets(observation.starts, forward, timing_only)
        return BackwardRate(observation.accruals, smile, accrual)

    def exposure(self, observation: SingleObservation) -> Exposure:
        if isinstance(observation, OvernightObservation):
            return Exposure(self._backward(observation).exposure)
        parts = [smile for _, smile in self.smiles(observation)]
        integral = np.concatenate([smile.atm.deviation * np.sqrt(smile.time) for smile in parts])
        return Exposure(integral, _shifts(parts))


def _shifts(parts: list[Smile]) -> Array | None:
    shifts = [smile.shift for smile in parts if smile.shift is not None]
    return np.concatenate(shifts) if shifts else None
