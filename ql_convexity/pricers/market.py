"""Prices from swaption and optionlet volatilities."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, Literal, get_args

import numpy as np
import QuantLib as ql

from .. import inputs, internal
from ..adapters.cubes import SwaptionSource
from ..adapters.indexes import RateIndex
from ..adapters.smiles import shortest_tenor
from ..adapters.surfaces.base import SmileSurface
from ..adapters.term_rates import Observed
from ..adapters.terms import Terms
from ..errors import ConvexityError, naming
from ..internal import Range
from ..methods.numerics.rates import Array
from ..methods.smile.quotes import Smile
from ..methods.smile.wings import Wings
from ..models.parameters import REVERSION, Held, Parameter, observables
from ..unions import (
    AnnuityMapping,
    Cutoff,
    Day,
    MarketMethod,
    OptionletVols,
    SwaptionVols,
)
from .base import Pricer
from .engine import finite
from .market_engine import MarketEngine, MarketSettings
from .questions import index_terms, observe


@dataclass(frozen=True)
class WingReport:
    """Where a replicated adjustment comes from, in decimals.

    `below` and `above` are the parts from beyond the two strikes asked about. `truncation`
    estimates what lies beyond `bounds`, and is infinite if the integral diverges. `arbitrage` is
    the part that rests on arbitrage in the smile.
    `density` is the adjustment per unit of strike at `strikes`.
    """

    forward: float
    adjustment: float
    below: float
    above: float
    bounds: tuple[float, float]
    truncation: float
    arbitrage: float
    strikes: Array = field(repr=False, compare=False)
    density: Array = field(repr=False, compare=False)


class MarketPricer(Pricer):
    """Prices from QuantLib volatility structures or handles: normal, lognormal or shifted.

    Swap rates read `swaption_vols`, which may be a `SmileSurface`. IBOR and overnight rates read
    `optionlet_vols`, and without them take a timing adjustment from the shortest swaption tenor.

    `method` is "replication" on the whole smile, "atm" for the closed forms on the at-the-money
    volatility, or "hull". `mapping` is "linear_tsr", "linear", "standard", "exact_yield",
    "parallel" or "non_parallel". The first and the last use `mean_reversion`, which may be
    `Piecewise` in time. `correlation` serves options on a spread, and may be `Piecewise` in expiry.

    On a QuantLib structure, replication integrates between the strikes `bounds`: by default seven
    at-the-money deviations from the forward, and for "quantlib" those of `ql.LinearTsrPricer`.
    Beyond `cutoff`, an upper strike or a pair, option prices decay with the power `tail`. A surface
    has its own tail and no bounds, and ignores all three, as do "atm" and "hull".

    An overnight period's volatility is read at its start, and dies through the period. With
    `effective_vols` it is read at the last fixing and holds until then. That is how QuantLib's
    optionlet stripper gives it, and how its cap engines take it.

    Strikes are decimals, and `mean_reversion` is a decimal a year.

    >>> market = sample.Market()
    >>> pricer = MarketPricer(market.cube, mean_reversion=0.02)
    >>> index, day = market.swap_index("10Y"), ql.Date(15, 1, 2035)
    >>> round(1e4 * pricer.cms(index, day, day).adjustment, 1)
    27.4
    """

    def __init__(
        self,
        swaption_vols: SwaptionVols | SmileSurface | None = None,
        optionlet_vols: OptionletVols | None = None,
        mapping: AnnuityMapping = "linear_tsr",
        mean_reversion: Parameter = 0.0,
        method: MarketMethod = "replication",
        bounds: tuple[float, float] | Literal["quantlib"] | None = None,
        *,
        cutoff: Cutoff | None = None,
        tail: float = 6.0,
        correlation: Parameter | None = None,
        effective_vols: bool = False,
    ) -> None:
        if swaption_vols is None and optionlet_vols is None:
            raise ConvexityError("MarketPricer needs swaption_vols, optionlet_vols or both")
        surface = swaption_vols if isinstance(swaption_vols, SmileSurface) else None
        swaptions = optionlets = None
        if surface is None and swaption_vols is not None:
            swaptions = SwaptionSource.of("swaption_vols", swaption_vols)
        if optionlet_vols is not None:
            optionlets = inputs.handle(
                "optionlet_vols", optionlet_vols, "OptionletVolatilityStructure"
            )
        inputs.instance("effective_vols", effective_vols, bool | np.bool_, "True or False")
        if not inputs.number("tail", tail) > 1:
            raise ConvexityError(
                f"tail is {tail:g}; it must exceed 1, or the adjustment is infinite"
            )
        if isinstance(bounds, str):
            inputs.choice("bounds, as text,", bounds, ["quantlib"])
        elif bounds is not None:
            bounds = inputs.interval("bounds", bounds)
        self._settings = MarketSettings(
            swaptions=swaptions,
            smiles=internal.smiles(surface) if surface else None,
            shortest_tenor=shortest_tenor(swaption_vols),
            optionlet_vols=optionlets,
            mapping=inputs.choice("mapping", mapping, get_args(AnnuityMapping)),
            mean_reversion=mean_reversion,
            method=inputs.choice("method", method, get_args(MarketMethod)),
            wings=Wings(bounds, inputs.cutoff(cutoff), float(tail)),
            correlation=correlation,
            effective_vols=effective_vols and optionlets is not None,
        )
        engine = self._engine()
        if correlation is not None:
            engine.correlation(np.zeros(1))

    @property
    def method(self) -> str:
        return self._settings.method

    @property
    def mean_reversion(self) -> Parameter:
        return self._settings.mean_reversion

    @property
    def _ranges(self) -> dict[str, Range]:
        return {"mean_reversion": REVERSION}

    @property
    def _parameters(self) -> dict[str, Held]:
        return {"mean_reversion": self._settings.mean_reversion}

    def _replace(self, **changes: Any) -> MarketPricer:
        other = copy(self)
        other._settings = replace(self._settings, **changes)
        return other

    def _engine(self) -> MarketEngine:
        return MarketEngine(self._settings)

    def _observables(self) -> list[ql.Observable]:
        s = self._settings
        result = [vols for vols in (s.swaption_vols, s.optionlet_vols) if vols is not None]
        for parameter in (s.mean_reversion, s.correlation):
            result += [] if parameter is None else observables(parameter)
        return result + (s.smiles.observables() if s.smiles else [])

    def _with_correlation(self, correlation: Parameter) -> MarketPricer:
        return self._replace(correlation=correlation)

    def _replicating(self) -> MarketPricer:
        return self._replace(method="replication")

    def _open(self, terms: Terms) -> tuple[MarketEngine, Observed, Smile]:
        engine = self._engine()
        observed, _ = observe([terms], engine)
        if not observed.open[0]:
            raise ConvexityError("the rate fixes today or earlier, so it has no distribution")
        return engine, observed, next(engine.smiles(observed.observation))[1]

    def adjusted_volatility(self, index: RateIndex, fixing_date: Day, payment_date: Day) -> float:
        """The volatility to use in Black's formula with the adjusted rate as the forward.

        It is Zeng's (2.10) for lognormal and shifted volatilities. A normal one is unchanged.

        >>> market = sample.Market()
        >>> pricer = MarketPricer(market.cube, mean_reversion=0.02)
        >>> index, day = market.swap_index("10Y"), ql.Date(15, 1, 2035)
        >>> round(pricer.adjusted_volatility(index, day, day), 5)
        0.00708
        """
        terms = index_terms(index, fixing_date, payment_date)
        with naming(terms), np.errstate(all="ignore"):
            engine, observed, smile = self._open(terms)
            if not smile.time[0]:
                return float(smile.vol(smile.forward)[0])
            deviation = engine.linear_model(observed.observation, smile).adjusted_deviation
            return float(finite(deviation / np.sqrt(smile.time))[0])

    def wings(
        self,
        index: RateIndex,
        fixing_date: Day,
        payment_date: Day,
        below: float | None = None,
        above: float | None = None,
    ) -> WingReport:
        """How much of the adjustment comes from strikes under `below` and over `above`.

        Both are decimals.

        >>> market = sample.Market()
        >>> pricer = MarketPricer(market.cube, mean_reversion=0.02)
        >>> index, day = market.swap_index("10Y"), ql.Date(15, 1, 2035)
        >>> round(1e4 * pricer.wings(index, day, day, above=0.08).above, 2)
        0.17
        """
        terms = index_terms(index, fixing_date, payment_date)
        with naming(terms), np.errstate(all="ignore"):
            low, high = inputs.interval("(below, above)", (below, above))
            engine, observed, smile = self._open(terms)
            whole = engine.replication(observed.observation, smile)
            finite(whole.mean)
            return WingReport(
                forward=whole.forward.item(),
                adjustment=(whole.mean - whole.forward).item(),
                below=whole.contribution(-np.inf, low).item(),
                above=whole.contribution(high, np.inf).item(),
                bounds=(whole.low.item(), whole.high.item()),
                truncation=whole.truncation().item(),
                arbitrage=finite(whole.arbitrage()).item(),
                strikes=whole.strikes[0],
                density=whole.contributions[0],
            )

    def __repr__(self) -> str:
        return f"MarketPricer(mapping={self._settings.mapping!r}, method={self.method!r})"
