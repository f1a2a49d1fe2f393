"""Prices from swaption and optionlet volatilities."""

from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self, get_args

import numpy as np

from .. import inputs
from ..errors import ConvexityError, naming
from ..market.forwards.indexes import RateIndex
from ..market.forwards.term_rates import Observed
from ..market.surfaces.base import SmileSurface, smiles_of
from ..market.vols.cubes import SwaptionSource
from ..market.vols.structures import shortest_tenor
from ..methods.numerics.rates import Array
from ..methods.smile.quotes import Smile
from ..methods.smile.wings import Wings
from ..models.base import LiveModel, Model
from ..models.parameters import REVERSION, STEPPED_CORRELATION, Parameter, freeze
from ..products.terms import Terms
from ..unions import (
    AnnuityMapping,
    Cutoff,
    Day,
    MarketMethod,
    OptionletVols,
    SwaptionVols,
)
from . import correlations
from .base import Parameters, Pricer
from .correlations import Correlation
from .engine import finite
from .market_engine import MarketEngine
from .market_settings import MarketSettings
from .questions import index_terms, observe

_OF_THE_MODEL = "exercise_model."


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

    `bounds`, `cutoff` and `tail` apply to replication on a QuantLib structure. A `SmileSurface` has
    its own tails and no bounds.

    Args:
        swaption_vols: The volatilities of swap rates: a QuantLib structure, a handle or a
            `SmileSurface`.
        optionlet_vols: The volatilities of IBOR and overnight rates. Without them, those rates take
            a timing adjustment from the shortest swaption tenor.
        mapping: The annuity mapping: "linear_tsr", "linear", "standard", "exact_yield", "parallel"
            or "non_parallel".
        mean_reversion: A decimal a year, for the mappings "linear_tsr" and "non_parallel". It may
            be a quote, or `Piecewise` in time.
        method: "replication" on the whole smile, "atm" for the closed forms on the at-the-money
            volatility, or "hull".
        bounds: The lowest and highest strikes of the replication, in decimals. The default is seven
            at-the-money deviations from the forward, and "quantlib" gives those of
            `ql.LinearTsrPricer`.
        cutoff: An upper strike or a pair of strikes, in decimals, beyond which the smile is not
            read.
        tail: The power with which option prices decay beyond `cutoff`. This decay has one term, so
            a given power differs from that of a surface, whose tails have two.
        correlation: The correlation of the two rates of a spread: a number, a quote, or `Piecewise`
            in expiry. It may be a mapping from pairs of tenors, in either order, to those.
        effective_vols: By default an overnight period's volatility is read at its start, and dies
            through the period. If this is True, it is read at the last fixing and holds until then.
            That is how QuantLib's optionlet stripper gives it, and how its cap engines take it.
        exercise_model: The model that values calls, puts and other rights. By default each trade
            gets its own, fitted to the swaptions at `mean_reversion`. Under either, each fixing
            keeps the distribution that its smile gives it.

    >>> import QuantLib as ql
    >>> from ql_convexity import MarketPricer, sample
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
        correlation: Correlation | None = None,
        effective_vols: bool = False,
        exercise_model: Model | None = None,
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
        inputs.instance("exercise_model", exercise_model, Model | None, "a model such as qlc.G2")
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
            smiles=smiles_of(surface) if surface else None,
            shortest_tenor=shortest_tenor(swaption_vols),
            optionlet_vols=optionlets,
            mapping=inputs.choice("mapping", mapping, get_args(AnnuityMapping)),
            mean_reversion=mean_reversion,
            method=inputs.choice("method", method, get_args(MarketMethod)),
            wings=Wings(bounds, inputs.cutoff(cutoff), wing_power=float(tail)),
            correlations=correlations.by_name(correlation),
            effective_vols=inputs.flag("effective_vols", effective_vols) and optionlets is not None,
            exercise_model=exercise_model,
            vols_id=id(optionlet_vols if swaption_vols is None else swaption_vols),
        )
        engine = self._engine()
        for name, each in self._settings.correlations.items():
            freeze(name, each, STEPPED_CORRELATION, engine.market.clock)

    @property
    def method(self) -> str:
        return self._settings.method

    @property
    def mean_reversion(self) -> Parameter:
        return self._settings.mean_reversion

    def _engine(self) -> MarketEngine:
        return MarketEngine(self._settings)

    def _reads_smiles(self) -> bool:
        return True

    def _parameters(self) -> Parameters:
        settings = self._settings
        result: Parameters = {"mean_reversion": (settings.mean_reversion, REVERSION)}
        result |= {name: (x, STEPPED_CORRELATION) for name, x in settings.correlations.items()}
        if settings.exercise_model is not None:
            own = LiveModel(settings.exercise_model).ranged_parameters
            result |= {_OF_THE_MODEL + name: each for name, each in own.items()}
        return result

    def _replaced(self, **changes: Any) -> Self:
        settings = self._settings
        names = [name for name in changes if name.startswith(_OF_THE_MODEL)]
        if names and settings.exercise_model is not None:
            own = {name.removeprefix(_OF_THE_MODEL): changes.pop(name) for name in names}
            changes["exercise_model"] = LiveModel(settings.exercise_model).replaced(**own)
        pairs = {name: changes.pop(name, each) for name, each in settings.correlations.items()}
        other = copy(self)
        other._settings = replace(settings, **{"correlations": pairs, **changes})
        return other

    def _open(self, terms: Terms) -> tuple[MarketEngine, Observed, Smile]:
        engine = self._engine()
        observed, _ = observe([terms], engine)
        if not observed.open[0]:
            raise ConvexityError("the rate fixes today or earlier, so it has no distribution")
        return engine, observed, next(engine.smiles.of_term_rates(observed.observation))[1]

    def adjusted_volatility(self, index: RateIndex, fixing_date: Day, payment_date: Day) -> float:
        """The volatility to use in Black's formula with the adjusted rate as the forward.

        It is Zeng's (2.10) for lognormal and shifted volatilities. A normal one is unchanged.

        Args:
            index: An IBOR index, a swap index, or a swap from `TwoCurves.swap`.
            fixing_date: The date on which the rate fixes.
            payment_date: The date of payment, which is not before the fixing.

        Returns:
            A volatility in decimals, of the same type as the structure's.

        >>> import QuantLib as ql
        >>> from ql_convexity import MarketPricer, sample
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
        """How much of the adjustment comes from far strikes.

        Args:
            index: An IBOR index, a swap index, or a swap from `TwoCurves.swap`.
            fixing_date: The date on which the rate fixes.
            payment_date: The date of payment, which is not before the fixing.
            below: The report's `below` is the part from strikes under this one, in decimals.
            above: The report's `above` is the part from strikes over this one, in decimals.

        >>> import QuantLib as ql
        >>> from ql_convexity import MarketPricer, sample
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


def market_engine(pricer: MarketPricer) -> MarketEngine:
    return inputs.instance("pricer", pricer, MarketPricer, "a MarketPricer")._engine()
