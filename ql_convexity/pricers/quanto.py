"""Rates paid in another currency."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from dataclasses import fields, replace
from typing import Any

import numpy as np
import QuantLib as ql

from .. import inputs
from ..adapters.indexes import RateIndex
from ..adapters.smiles import fx_volatility
from ..adapters.term_rates import SpreadObservation
from ..errors import ConvexityError
from ..internal import Range
from ..methods.numerics.payoffs import Above, Payoff
from ..methods.numerics.quanto import Exposure
from ..methods.numerics.rates import Array, Estimate
from ..models.parameters import Held, Parameter
from ..unions import Day, FxVol, OptionKind, Scalar
from .base import Pricer, checked_pricer
from .engine import Engine, Observation, SingleObservation
from .market import MarketPricer
from .market_engine import MarketEngine

MAX_FX_VOL = 2.0


def _checked_fx_vol(vols: Array) -> Array:
    if (bad := ~((vols >= 0) & (vols <= MAX_FX_VOL))).any():
        raise ConvexityError(f"fx_vol is {vols[bad][0]:g}, outside [0, {MAX_FX_VOL:g}]; 10% is 0.1")
    return vols


class QuantoEngine(Engine):
    """The drift moves a rate to scale * rate + offset, so the inner engine prices moved strikes."""

    changes_currency = True

    def __init__(
        self, inner: Engine, fx_vol: FxVol, fx_strike: Scalar | None, correlation: Scalar
    ) -> None:
        super().__init__(inner.market, inner.method)
        self._inner, self._correlation = inner, inputs.correlation(correlation)
        self._fx_strike = None if fx_strike is None else inputs.current("fx_strike", fx_strike)
        if not isinstance(fx_vol, ql.BlackVolTermStructureHandle):
            fx_vol = _checked_fx_vol(np.array([inputs.current("fx_vol", fx_vol)]))
        self._fx_vol = fx_vol

    def exposure(self, observation: SingleObservation) -> Exposure:
        return self._inner.exposure(observation)

    def _covariance(self, observation: SingleObservation) -> Array:
        vols = self._fx_vol
        if not isinstance(vols, np.ndarray):
            vols = _checked_fx_vol(fx_volatility(vols, observation.fixings, self._fx_strike))
        return np.broadcast_to(self._correlation * vols, observation.fixings.shape)

    def _drift(self, observation: SingleObservation) -> tuple[Array, Array]:
        return self.exposure(observation).drifted(self._covariance(observation))

    def expect(self, observation: Observation, payoff: Payoff) -> Estimate:
        return self.compute(observation, payoff)

    def compute(self, observation: Observation, payoff: Payoff) -> Estimate:
        if isinstance(self._inner, MarketEngine) and self._inner.has_whole_laws(observation):
            return self._inner.compute(observation, payoff, self._covariance)
        if isinstance(observation, SpreadObservation):
            scales, offsets = zip(*map(self._drift, observation.parts))
            weights = np.array(observation.weights)
            offset = (weights * offsets).sum(axis=0)
            observation = replace(observation, weights=tuple(weights * scales))
            scale = np.ones_like(offset)
        else:
            scale, offset = self._drift(observation)
        moved = payoff and type(payoff)(
            *((getattr(payoff, f.name) - offset) / scale for f in fields(payoff))
        )
        value, stderr = self._inner.expect(observation, moved)
        if isinstance(payoff, Above):
            return Estimate(value, stderr)
        return Estimate(scale * value + offset, None if stderr is None else scale * stderr)


class QuantoPricer(Pricer):
    """Another pricer's rates, paid one for one in a different currency.

    `correlation` is that of the rate with the FX forward, quoted in payment currency per unit of
    the rate's currency. The rate drifts by -correlation * fx_vol * its own volatility, so a
    positive correlation lowers it. On a `SmileSurface`, a Gaussian copula joins the rate's whole
    distribution with the FX rate.

    `fx_vol` is a number, a quote or a `ql.BlackVolTermStructure`.
    One with a smile is read at `fx_strike`.

    The volatility is lognormal, in decimals, and `fx_strike` is an exchange rate.

    >>> market = sample.Market()
    >>> pricer = QuantoPricer(MarketPricer(market.cube), fx_vol=0.1, correlation=0.3)
    >>> index, day = market.swap_index("10Y"), ql.Date(15, 1, 2035)
    >>> round(1e4 * pricer.cms(index, day, day).adjustment, 1)
    5.4
    """

    def __init__(
        self, pricer: Pricer, fx_vol: FxVol, correlation: Scalar, *, fx_strike: Scalar | None = None
    ) -> None:
        self._pricer = checked_pricer(pricer)
        if isinstance(pricer, QuantoPricer):
            raise ConvexityError("pricer is already a QuantoPricer; give the pricer inside it")
        if isinstance(fx_vol, ql.BlackVolTermStructure):
            fx_vol = ql.BlackVolTermStructureHandle(fx_vol)
        self._fx = fx_vol, fx_strike, correlation
        self._engine()

    @property
    def pricer(self) -> Pricer:
        return self._pricer

    @property
    def _ranges(self) -> Mapping[str, Range]:
        return self._pricer._ranges

    @property
    def _parameters(self) -> Mapping[str, Held]:
        return self._pricer._free_parameters

    def _replace(self, **changes: Any) -> QuantoPricer:
        other = copy(self)
        other._pricer = self._pricer._replace(**changes)
        return other

    def _engine(self) -> Engine:
        return QuantoEngine(self._pricer._engine(), *self._fx)

    def _observables(self) -> list[ql.Observable]:
        live = ql.Quote | ql.QuoteHandle | ql.BlackVolTermStructureHandle
        return self._pricer._observables() + [each for each in self._fx if isinstance(each, live)]

    def spread_option(
        self,
        index1: RateIndex,
        index2: RateIndex,
        fixing_date: Day,
        payment_date: Day,
        strike: float,
        kind: OptionKind,
        correlation: Parameter | None = None,
        fixing_date2: Day | None = None,
    ) -> float:
        """As the inner pricer's. Both rates have the same correlation with the FX forward.

        >>> market = sample.Market()
        >>> pricer = QuantoPricer(MarketPricer(market.cube), fx_vol=0.1, correlation=0.3)
        >>> index, day = market.swap_index("10Y"), ql.Date(15, 1, 2035)
        >>> two = market.swap_index("2Y")
        >>> round(pricer.spread_option(index, two, day, day, 0.0, "cap", correlation=0.8), 5)
        0.00672
        """
        if not isinstance(self._pricer, MarketPricer) and not (
            correlation is None and fixing_date2 is None
        ):
            raise ConvexityError("correlation and fixing_date2 need a MarketPricer inside")
        pricer = self if correlation is None else self._replace(correlation=correlation)
        dates = fixing_date, fixing_date2
        return pricer._spread_option((index1, index2), dates, payment_date, strike, kind)

    def __repr__(self) -> str:
        return f"QuantoPricer({self._pricer!r})"
