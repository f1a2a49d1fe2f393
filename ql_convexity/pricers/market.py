"""Prices from swaption and optionlet volatilities."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, get_args

import numpy as np
import QuantLib as ql

from .. import inputs
from ..adapters.cubes import CubeReader
from ..adapters.indexes import RateIndex
from ..adapters.smiles import shortest_tenor
from ..adapters.term_rates import Observed
from ..adapters.terms import Terms
from ..errors import ConvexityError, naming
from ..internal import Range
from ..methods.numerics.rates import Array
from ..methods.smile.quotes import Smile
from ..methods.smile.wings import Wings
from ..models.parameters import REVERSION, Held
from ..unions import (
    AnnuityMapping,
    Day,
    MarketMethod,
    OptionKind,
    OptionletVols,
    Scalar,
    SwaptionVols,
)
from .base import Pricer, index_terms, observe
from .doubts import WingDoubts
from .engine import finite
from .market_engine import MarketEngine, MarketSettings


@dataclass(frozen=True)
class WingReport:
    """Where a replicated adjustment comes from, in decimals.

    `below` and `above` are the parts from beyond the two strikes asked about. `truncation`
    estimates what lies beyond `bounds`, and `arbitrage` is the part that rests on arbitrage in
    the smile. `density` is the adjustment per unit of strike at `strikes`.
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


def _interval(name: str, value: object) -> tuple[float, float]:
    """A pair of strikes, of which a cutoff may leave either open with None."""
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise ConvexityError(f"{name} must be a pair (lower, upper), not {inputs.shown(value)}")
    low, high = (
        side * math.inf if strike is None and name != "bounds" else inputs.number(name, strike)
        for strike, side in zip(value, (-1, 1))
    )
    if not low < high:
        raise ConvexityError(f"{name} is {tuple(value)}; the lower strike must be below the upper")
    return low, high


def _payoff_values(payoff: Callable[[Any], Any], rates: Array) -> Array:
    try:
        try:
            values = np.broadcast_to(np.asarray(payoff(rates.copy()), dtype=float), rates.shape)
        except (TypeError, ValueError):  # It takes one number at a time.
            values = np.array([float(payoff(rate)) for rate in rates.tolist()])
    except Exception as error:
        raise ConvexityError(f"payoff failed: {error!r}") from error
    if (bad := ~np.isfinite(values)).any():
        raise ConvexityError(f"payoff is {values[bad][0]} at a rate of {rates[bad][0]:.6g}")
    return values


class MarketPricer(Pricer):
    """Prices from QuantLib volatility structures or handles: normal, lognormal or shifted.

    Swap rates read `swaption_vols`. IBOR and overnight rates read `optionlet_vols`.

    `method` is "replication" on the whole smile, "atm" for the closed forms on the at-the-money
    volatility, or "hull". `mapping` is "linear_tsr", "linear", "standard", "exact_yield",
    "parallel" or "non_parallel". The first and the last use `mean_reversion`.

    Replication integrates between the strikes `bounds`, by default seven at-the-money deviations
    from the forward. Beyond `cutoff`, an upper strike or a pair, option prices leave the smile and
    decay with the power `tail`. `correlation` serves options on a spread.

    Strikes are decimals, and `mean_reversion` is a decimal a year.

    >>> market = sample.Market()
    >>> pricer = MarketPricer(market.cube, mean_reversion=0.02)
    >>> index, day = market.swap_index("10Y"), ql.Date(15, 1, 2035)
    >>> round(1e4 * pricer.cms(index, day, day).adjustment, 1)
    27.4
    """

    def __init__(
        self,
        swaption_vols: SwaptionVols | None = None,
        optionlet_vols: OptionletVols | None = None,
        mapping: AnnuityMapping = "linear_tsr",
        mean_reversion: Scalar = 0.0,
        method: MarketMethod = "replication",
        bounds: tuple[float, float] | None = None,
        *,
        cutoff: float | tuple[float | None, float | None] | None = None,
        tail: float = 6.0,
        correlation: Scalar | None = None,
    ) -> None:
        if swaption_vols is None and optionlet_vols is None:
            raise ConvexityError("MarketPricer needs swaption_vols, optionlet_vols or both")
        swaptions, optionlets = (
            None
            if vols is None
            else inputs.handle(f"{kind.lower()}_vols", vols, f"{kind}VolatilityStructure")
            for kind, vols in (("Swaption", swaption_vols), ("Optionlet", optionlet_vols))
        )
        if not inputs.number("tail", tail) > 1:
            raise ConvexityError(
                f"tail is {tail:g}; it must exceed 1, or the adjustment is infinite"
            )
        cutoffs = (None, cutoff) if cutoff is None or isinstance(cutoff, Real) else cutoff
        limits = None if bounds is None else _interval("bounds", bounds)
        if correlation is not None:
            inputs.correlation(correlation)
        self._settings = MarketSettings(
            swaptions,
            CubeReader.of(swaption_vols),
            shortest_tenor(swaption_vols),
            optionlets,
            inputs.choice("mapping", mapping, get_args(AnnuityMapping)),
            mean_reversion,
            inputs.choice("method", method, get_args(MarketMethod)),
            Wings(limits, _interval("cutoff", cutoffs), float(tail)),
            correlation,
        )
        self._engine()

    @property
    def method(self) -> str:
        return self._settings.method

    @property
    def mean_reversion(self) -> Scalar:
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
        handles = [vols for vols in (s.swaption_vols, s.optionlet_vols) if vols is not None]
        return handles + [
            each for each in (s.mean_reversion, s.correlation) if inputs.is_quote(each)
        ]

    def spread_option(
        self,
        index1: RateIndex,
        index2: RateIndex,
        fixing_date: Day,
        payment_date: Day,
        strike: float,
        kind: OptionKind,
        correlation: Scalar | None = None,
        fixing_date2: Day | None = None,
    ) -> float:
        """An option on the first rate less the second, which fixes on `fixing_date2` if given.

        Each rate keeps its adjusted mean, and is normal or lognormal with `adjusted_volatility`.
        `correlation` is instantaneous and defaults to the pricer's. A cap at a zero strike is the
        option to exchange the second rate for the first.

        >>> market = sample.Market()
        >>> pricer = MarketPricer(market.cube, mean_reversion=0.02)
        >>> index, day = market.swap_index("10Y"), ql.Date(15, 1, 2035)
        >>> two = market.swap_index("2Y")
        >>> round(pricer.spread_option(index, two, day, day, 0.0, "cap", correlation=0.8), 5)
        0.0067
        """
        pricer = self if correlation is None else self._replace(correlation=correlation)
        dates = fixing_date, fixing_date2
        return pricer._spread_option((index1, index2), dates, payment_date, strike, kind)

    def _open(self, terms: Terms) -> tuple[MarketEngine, Observed, Smile]:
        engine = self._engine()
        observed = observe(terms, engine)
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

    def expected_payoff(
        self,
        index: RateIndex,
        fixing_date: Day,
        payment_date: Day,
        payoff: Callable[[Array], Array] | Callable[[float], float],
        *,
        kinks: Iterable[float] = (),
    ) -> float:
        """The undiscounted expectation of any function of the rate, always by replication.

        List the rates at which `payoff` jumps or kinks as `kinks`. Without them a kink costs about
        0.0001 bp, and a jump about 0.0001 of its size.

        >>> market = sample.Market()
        >>> pricer = MarketPricer(market.cube, mean_reversion=0.02)
        >>> index, day = market.swap_index("10Y"), ql.Date(15, 1, 2035)
        >>> round(pricer.expected_payoff(index, day, day, lambda rate: abs(rate), kinks=[0.0]), 5)
        0.03255
        """
        terms = index_terms(index, fixing_date, payment_date)
        with naming(terms), np.errstate(all="ignore"):
            inputs.instance("payoff", payoff, Callable, "a function of the rate")
            corners = [
                inputs.number("each of kinks", kink) for kink in inputs.items("kinks", kinks)
            ]
            engine = self._engine()
            observed = observe(terms, engine)
            if not observed.open[0]:
                return float(_payoff_values(payoff, observed.forward)[0])
            _, smile = next(engine.smiles(observed.observation))
            replication = engine.replication(observed.observation, smile)
            doubts = WingDoubts(observed.observation)
            doubts.add(slice(0, 1), replication)
            doubts.report()
            value = replication.expected(lambda rates: _payoff_values(payoff, rates), corners)
            return float(finite(np.array(value)))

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
            low, high = _interval("(below, above)", (below, above))
            engine, observed, smile = self._open(terms)
            whole = engine.replication(observed.observation, smile)
            finite(whole.mean)
            return WingReport(
                forward=whole.forward.item(),
                adjustment=(whole.mean - whole.forward).item(),
                below=whole.contribution(-np.inf, low).item(),
                above=whole.contribution(high, np.inf).item(),
                bounds=(whole.low.item(), whole.high.item()),
                truncation=finite(whole.truncation()).item(),
                arbitrage=finite(whole.arbitrage()).item(),
                strikes=whole.strikes[0],
                density=whole.contributions[0],
            )

    def __repr__(self) -> str:
        return f"MarketPricer(mapping={self._settings.mapping!r}, method={self.method!r})"
