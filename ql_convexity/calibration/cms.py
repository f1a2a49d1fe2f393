"""Fit a market pricer to quoted CMS spreads: its tails, or its mean reversion."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import QuantLib as ql
import scipy

from .. import inputs
from ..adapters.coupons import swap_indexes
from ..adapters.targets import floating_coupons, legs as legs_of
from ..dates import years
from ..errors import ConvexityError, check_limit, naming, quietly, warn
from ..market.surfaces.base import Smiles, SmileSurface
from ..market.surfaces.grid import THINNEST, tail_of
from ..market.surfaces.misses import GIVEN_UP_FOR_CMS
from ..methods.numerics.rates import Array
from ..models.parameters import pieces
from ..pricers.base import Pricer, replaced
from ..pricers.market import MarketPricer, market_engine
from ..risk.spreads import ParSpreads
from ..table import Table, days
from ..unions import Leg, Scalar, YieldCurve

# The CMS leg, the funding leg, and the decimal spread over that: one number, or a bid and an ask.
CmsQuote: TypeAlias = tuple[Leg, Leg, Scalar | tuple[Scalar, Scalar]]

MAX_QUOTES = 1000
# A spread beyond 20% was meant in percent or basis points.
_LARGEST_SPREAD = 0.2
# If no quote has a bid and an ask, each is taken to be good to this many bp.
_HALF_SPREAD = 1.0
_REVERSION_RANGE = -0.3, 1.0
# The solver moves each tail's heaviness, 1 / (power - 1), because prices are nearly linear in it.
# This limit is a power of 1.1.
_HEAVIEST = 10.0
# Below the thinnest power, a lower heaviness trims the tail, down to a full trim.
_WHOLLY_TRIMMED = THINNEST - 1
# Moving a heaviness by one from its start costs as much as an error of a twentieth of a half
# spread. So this penalty decides only what the quotes leave open.
_PULL = 0.05
# A tail is undetermined if a change from 2 to infinity, one unit, is within the quotes' spreads.
_LOOSEST = 1.0


class _Quotes:
    """Spreads are in bp."""

    def __init__(self, quotes: Iterable[CmsQuote], discount: YieldCurve) -> None:
        given = inputs.items("quotes", quotes)
        if not given or any(not isinstance(each, tuple | list) or len(each) != 3 for each in given):
            raise ConvexityError("quotes must be a list of (cms_leg, funding_leg, spread)")
        check_limit(len(given), MAX_QUOTES, "quotes")
        self.cms_legs, self.funding_legs, spreads = zip(*given)
        self.bid, self.ask = 1e4 * np.array([self._sides(*each) for each in enumerate(spreads)]).T
        self.mid = (self.bid + self.ask) / 2
        self._spreads = ParSpreads(self.cms_legs, self.funding_legs, discount)

    def name(self, number: int) -> str:
        tenors = swap_tenors(self.cms_legs[number])
        leg = floating_coupons(self.cms_legs[number])
        known = f", CMS{tenors[0]} to {leg[-1].date().ISO()}" if tenors else ""
        return f"quote {number}{known}"

    def _sides(self, number: int, spread: Scalar | tuple[Scalar, Scalar]) -> tuple[float, float]:
        try:
            sides = spread if isinstance(spread, tuple | list) else (spread, spread)
            if len(sides) != 2:
                raise ConvexityError("its spread must be one number, or a bid and an ask")
            bid, ask = (inputs.current("its spread", side) for side in sides)
            if max(abs(bid), abs(ask)) > _LARGEST_SPREAD:
                raise ConvexityError(
                    f"its spread is {bid:g}; spreads are decimals, so 1 bp is 0.0001"
                )
            if bid > ask:
                raise ConvexityError(f"its bid {bid:g} is above its ask {ask:g}")
        except ConvexityError:
            with naming(self.name(number)):
                raise
        return bid, ask

    def errors(self, pricer: Pricer) -> Array:
        return 1e4 * self._spreads(pricer) - self.mid


def _maturity(leg: Leg) -> int:
    return max(flow.date().serialNumber() for _, flows in legs_of(leg) for flow in flows)


def swap_tenors(leg: Leg) -> list[ql.Period]:
    indexes = (index for coupon in floating_coupons(leg) for index in swap_indexes(coupon))
    return [ql.Period(name) for name in dict.fromkeys(str(index.tenor()) for index in indexes)]


@dataclass(frozen=True)
class CmsFit:
    """A new `pricer` on the same live smiles, with the fitted `tails` by tenor.

    `errors` are model less mid spreads in bp, and `table` sets each beside its bid and ask.
    `smiles` is the new pricer's surface, whose own `table` lists any swaption quotes given up.
    """

    pricer: MarketPricer
    tails: dict[str, float]
    errors: Array
    table: Table
    smiles: SmileSurface | None = None

    def __repr__(self) -> str:
        return repr(self.table)


def _funding_levels(maturities: Array, weights: Array) -> Array:
    """The matrix that gives each quote the weighted mean error of its maturity."""
    same = (maturities[:, None] == maturities) * weights**2
    return same / same.sum(axis=1, keepdims=True)


def fit_cms(
    pricer: MarketPricer,
    quotes: Iterable[CmsQuote],
    discount: YieldCurve,
    *,
    free_funding: bool = False,
) -> CmsFit:
    """Fit the tails of a pricer's `SmileSurface` to CMS spreads, one for each quoted swap tenor.

    The mean reversion stays as it is. So does the swaption fit, unless the thinnest tail still
    gives too high a spread. A fitted surface then gives up its furthest quotes, and the result
    lists them.

    Errors are weighed in half spreads. There is a warning for a tail that the quotes do not
    determine, and for a quote that is left outside its bid and ask.

    Args:
        pricer: A `MarketPricer` that replicates on a `SmileSurface`. It is not changed.
        quotes: A list of `(cms_leg, funding_leg, spread)`. The spread is a decimal over the funding
            leg, as a number or as `(bid, ask)`.
        discount: The discount curve, or a handle to it.
        free_funding: Whether to fit one funding level for each maturity too. Use it if you lack the
            funding index's curve.

    >>> import QuantLib as ql
    >>> from ql_convexity import MarketPricer, fit_cms, fit_smiles, sample
    >>> market = sample.Market()
    >>> euribor = ql.IborLeg([1e6], market.schedule(20, "6M"), market.ibor)
    >>> quotes = [(market.cms_leg("10Y", 20, "6M"), euribor, (0.0028, 0.0029))]
    >>> pricer = MarketPricer(fit_smiles(market.cube, strikes=[-0.01, 0.01]))
    >>> round(fit_cms(pricer, quotes, market.discount).tails["10Y"], 2)
    4.55
    """
    smiles = market_engine(pricer).settings.smiles
    if smiles is None or pricer.method != "replication":
        raise ConvexityError(
            "only replication on a SmileSurface has tails; use MarketPricer(fit_smiles(cube))"
        )
    market = _Quotes(quotes, discount)
    legs = *market.cms_legs, *market.funding_legs
    tenors = sorted(
        {str(t): years(t) for leg in legs for t in swap_tenors(leg)}.items(), key=lambda t: t[1]
    )
    if not tenors:
        raise ConvexityError("no quote has a CMS coupon")
    names = [name for name, _ in tenors]
    bounds = _WHOLLY_TRIMMED if smiles.has_quotes else THINNEST, _HEAVIEST
    start = np.clip(smiles.tails.heaviness(np.array([length for _, length in tenors])), *bounds)

    half = (market.ask - market.bid) / 2
    weights = 1 / np.where(
        half > 0, half, np.median(half[half > 0]) if half.any() else _HALF_SPREAD
    )
    maturities = np.array([_maturity(leg) for leg in market.funding_legs])
    levels = _funding_levels(maturities, weights) * bool(free_funding)

    def tails(heaviness: Array) -> dict[str, float]:
        return dict(zip(names, map(tail_of, heaviness.tolist())))

    def with_tails(heaviness: Array) -> Smiles:
        return smiles.with_tail({**smiles.tails.by_tenor, **tails(heaviness)})

    def residuals(heaviness: Array) -> Array:
        errors = market.errors(replaced(pricer, smiles=with_tails(heaviness)))
        return np.concatenate([weights * (errors - levels @ errors), _PULL * (heaviness - start)])

    with quietly():
        best = _least_squares(residuals, start, bounds)
    surface = with_tails(best.x)
    fitted = replaced(pricer, smiles=surface)
    errors = market.errors(fitted)
    funding = levels @ errors
    errors = errors - funding
    _warn_of_tails(names, best.x, best.jac, bounds)
    inside = np.abs(errors) * weights <= 1
    if not inside.all():
        worst = int(np.abs(errors * weights).argmax())
        warn(
            f"{(~inside).sum()} of {len(inside)} quotes are outside their bid and ask; the worst, "
            f"{market.name(worst)}, is off by {errors[worst]:.1f} bp"
        )
    columns = {
        "maturity": (days(maturities), ""),
        "tenor": ([" ".join(map(str, swap_tenors(leg))) for leg in market.cms_legs], ""),
        "bid_bp": (market.bid, ".1f"),
        "ask_bp": (market.ask, ".1f"),
        "model_bp": (market.mid + errors, ".1f"),
        "error_bp": (errors, ".2f"),
        **({"funding_bp": (-funding, ".1f")} if free_funding else {}),
        "inside": (inside, ""),
    }
    shown = ", ".join(f"{name} {tail:.2f}" for name, tail in tails(best.x).items())
    typical = np.sqrt(np.mean((errors * weights) ** 2))
    note = f"Tails: {shown}. Root mean square error {typical:.2f} half spreads."
    if (best.x < THINNEST).any():
        note += _given_up(surface.moved())
    return CmsFit(fitted, tails(best.x), errors, Table(columns, note), SmileSurface(surface))


def _least_squares(
    residuals: Callable[[Array], Array], start: Array, bounds: tuple[float, float]
) -> Any:
    """The unknowns are offset by two, because the solver sizes its steps by their values."""
    found = scipy.optimize.least_squares(
        lambda x: residuals(x - 2), start + 2, bounds=np.add(bounds, 2), diff_step=1e-6, xtol=1e-12
    )
    found.x -= 2
    return found


def _given_up(misses: Table) -> str:
    """A sentence on the swaption quotes that a trim has cost."""
    rows = misses["reason"] == GIVEN_UP_FOR_CMS
    if not rows.any():
        return ""
    offsets = ", ".join(f"{each:+g}" for each in np.unique(misses["offset_bp"][rows].round(6)))
    return (
        f"\nThe thinnest tail was not enough, so {rows.sum()} swaption quotes were given up, at "
        f"{offsets} bp. The result's smiles.table lists them."
    )


def _warn_of_tails(
    names: Sequence[str], heaviness: Array, jacobian: Array, bounds: tuple[float, float]
) -> None:
    looseness = np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian)))
    loose = []
    stuck = []
    for name, best, play in zip(names, heaviness, looseness):
        if play > _LOOSEST and best > THINNEST:
            thinnest = f"{1 + 1 / (best - play):.1f}" if best > play else "any"
            loose.append(f"{name} ({1 + 1 / (best + play):.1f} to {thinnest})")
        elif np.isclose(best, bounds, rtol=1e-3).any():
            stuck.append(name)
    if loose:
        warn(
            f"the quotes do not determine the tail of {', '.join(loose)}: with the other unknowns "
            "refitted, each of those ranges fits within about one half spread"
        )
    if stuck:
        warn(f"the tail of {', '.join(stuck)} stopped at the end of its range")


@dataclass(frozen=True)
class ImpliedMeanReversion:
    """A new `pricer` with the fitted value. `errors` are model less quoted spreads, in bp."""

    mean_reversion: float
    pricer: MarketPricer
    errors: Array


def implied_mean_reversion(
    pricer: MarketPricer,
    quotes: Iterable[CmsQuote],
    discount: YieldCurve,
    *,
    tolerance_bp: float = 5.0,
) -> ImpliedMeanReversion:
    """Fit a `MarketPricer`'s mean reversion to quoted CMS spreads.

    The search is from -0.3 to 1, and a fit at either end draws a warning.

    Args:
        pricer: A `MarketPricer` whose mapping has a mean reversion. It is not changed.
        quotes: A list of `(cms_leg, funding_leg, spread)`, with the decimal spread that makes the
            funding leg worth the CMS leg. The funding leg may be another CMS leg, with the
            difference of two quotes as the spread.
        discount: The discount curve, or a handle to it.
        tolerance_bp: An error beyond this many bp of spread draws a warning that the fit is poor.

    >>> import QuantLib as ql
    >>> from ql_convexity import MarketPricer, implied_mean_reversion, sample
    >>> market = sample.Market()
    >>> euribor = ql.IborLeg([1e6], market.schedule(10, "6M"), market.ibor)
    >>> quotes = [(market.cms_leg("10Y", 10, "6M"), euribor, 0.00264)]
    >>> fit = implied_mean_reversion(MarketPricer(market.atm), quotes, market.discount)
    >>> round(fit.mean_reversion, 3)
    0.016
    """
    if not market_engine(pricer).uses_mean_reversion:
        raise ConvexityError(
            'only the mappings "linear_tsr" and "non_parallel" have a mean reversion, '
            'and "hull" has none'
        )
    market = _Quotes(quotes, discount)

    def errors(reversion: float) -> Array:
        return market.errors(replaced(pricer, mean_reversion=reversion))

    first = inputs.current("mean_reversion", pieces(pricer.mean_reversion)[0])
    with quietly():
        start = np.clip([first], *_REVERSION_RANGE)
        best = float(_least_squares(lambda x: errors(x[0]), start, _REVERSION_RANGE).x[0])
    fitted = replaced(pricer, mean_reversion=best)
    misses = errors(best)
    if np.abs(misses).max() > inputs.number("tolerance_bp", tolerance_bp):
        worst = int(np.abs(misses).argmax())
        warn(
            f"the fit is poor: quote {worst} is off by {misses[worst]:.1f} bp; fit the wings "
            "with fit_cms"
        )
    elif np.isclose(best, _REVERSION_RANGE, rtol=0, atol=1e-4).any():
        warn(f"the fit stopped at {best:.1f}, the end of its range, so the quotes imply no value")
    return ImpliedMeanReversion(best, fitted, misses)
