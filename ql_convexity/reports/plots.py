"""Pictures of adjustments. They need the `plots` extra, and each takes and returns axes."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import QuantLib as ql

from .. import inputs
from ..calibration.cms import CmsFit
from ..calibration.futures_options import (
    USUAL_REVERSION,
    calibrate_futures_options,
    last_expiry,
    stepped_hull_white,
)
from ..dates import date, today
from ..errors import check_count, naming
from ..market.forwards.indexes import RateIndex
from ..market.surfaces.base import SmileSurface, smiles_of
from ..models.base import Model
from ..pricers.base import Pricer
from ..pricers.market import MarketPricer
from ..products.codes import Strip, strip
from ..products.listed_options import FuturesOptions, is_extrapolated
from ..table import days
from ..unions import Day, Tenor
from . import tables
from .axes import finished, given_or_new, literal
from .tables import Pricers, Reportable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_CELLS = 2500


def adjustments(target: Reportable, pricers: Pricers, ax: Axes | None = None) -> Axes:
    """The adjustment against the fixing date, with a line for each pricer and index.

    A simulation gets a band of two standard errors.

    Args:
        target: A coupon, leg, swap, bond or `Book`; or a list of futures contracts; or a mapping
            from contracts to prices.
        pricers: A mapping from names to pricers or models, or a list of them.
        ax: The matplotlib axes to draw on. By default there is a new figure.

    >>> from ql_convexity import HullWhite, ModelPricer, plots, sample
    >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
    >>> ax = plots.adjustments(market.cms_leg("10Y", 10), pricer)
    """
    by_pricer = tables.reports(target, pricers)
    ax = given_or_new(ax)
    for name, table in by_pricer.items():
        is_strip = "contract" in table.columns
        dates = table["start" if is_strip else "fixing"]
        values = table["adjustment_bp"]
        indexes = np.full(len(table), "") if is_strip else table["index"]
        for index in dict.fromkeys(indexes):
            rows = np.flatnonzero(indexes == index)
            rows = rows[np.argsort(dates[rows])]
            label = name if len(rows) == len(table) else f"{name}, {index}"
            simulated = "stderr_bp" in table.columns
            (line,) = ax.plot(
                dates[rows], values[rows], ":" if simulated else "-", label=literal(label)
            )
            if simulated:
                band = values[rows] + 2 * np.outer([-1, 1], table["stderr_bp"][rows])
                ax.fill_between(dates[rows], *band, color=line.get_color(), alpha=0.25, linewidth=0)
    xlabel = "Start of the period" if is_strip else "Fixing date"
    return finished(ax, xlabel, "Convexity adjustment (bp)")


def futures_smile(
    options: FuturesOptions, prices: Strip, a: float = USUAL_REVERSION, ax: Axes | None = None
) -> Axes:
    """Each contract's adjustment from the at-the-money options, and from their whole smiles.

    Each line is of a Hull-White model with a volatility for each expiry. The contracts beyond the
    last option are shaded.

    Args:
        options: The result of `read_futures_options`.
        prices: A mapping from contracts or codes to their prices on the same day.
        a: The mean reversion, a decimal a year, unless mid-curve options fix it.
        ax: The matplotlib axes to draw on. By default there is a new figure.

    >>> from ql_convexity import plots, read_futures_options, sample
    >>> market = sample.Market()
    >>> options = read_futures_options(market.folder / "futures_options.csv")
    >>> ax = plots.futures_smile(options, market.futures_quotes)
    """
    start = stepped_hull_white(options, a)
    smile = calibrate_futures_options(start, options, prices)
    atm = calibrate_futures_options(start, options, prices, match="atm")
    ax = adjustments(prices, {"from the whole smile": smile.model, "from the money": atm.model}, ax)
    starts = days(
        [each.start for each, _ in strip(prices) if is_extrapolated(each, last_expiry(smile))]
    )
    if len(starts):
        ax.axvspan(smile.table["expiry"].max(), starts.max(), color="0.92", label="extrapolated")
        ax.legend(frameon=False)
    return ax


def heat_map(
    pricer: Pricer | Model,
    swap_index: ql.SwapIndex,
    expiries: Iterable[Tenor],
    tenors: Iterable[Tenor],
    ax: Axes | None = None,
) -> Axes:
    """The CMS adjustment, paid at the swap's start, over expiry and tenor.

    Args:
        pricer: A `ModelPricer`, `MarketPricer` or `QuantoPricer`.
        swap_index: Any swap index, for its conventions and curves.
        expiries: A list of `ql.Period`s, or of text such as "5Y".
        tenors: The swap tenors, in the same form.
        ax: The matplotlib axes to draw on. By default there is a new figure.

    >>> from ql_convexity import HullWhite, ModelPricer, plots, sample
    >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
    >>> ax = plots.heat_map(pricer, market.swap_index("10Y"), ["1Y", "10Y"], ["2Y", "30Y"])
    """
    inputs.instance("swap_index", swap_index, ql.SwapIndex, "a swap index")
    pricer = tables.as_pricer(pricer)
    calendar = swap_index.fixingCalendar()
    rows, columns = (
        [
            inputs.period("each expiry and tenor", p)
            for p in inputs.items("expiries and tenors", each)
        ]
        for each in (expiries, tenors)
    )
    check_count(len(rows) * len(columns), MAX_CELLS, "cells in the map")
    with naming("heat_map"):
        fixings = [calendar.advance(date(today()), expiry) for expiry in rows]
        indexes = [swap_index.clone(tenor) for tenor in columns]
    values = 1e4 * np.array(
        [[pricer.cms(i, day, i.valueDate(day)).adjustment for i in indexes] for day in fixings]
    )
    ax = given_or_new(ax)
    image = ax.imshow(values, cmap="viridis", origin="lower", aspect="auto")
    ax.figure.colorbar(image, ax=ax, label="Convexity adjustment (bp)")
    ax.set_xticks(range(len(columns)), map(str, columns))
    ax.set_yticks(range(len(rows)), map(str, rows))
    ax.set(xlabel="Swap tenor", ylabel="Expiry")
    for (row, column), value in np.ndenumerate(values) if values.size <= 150 else ():
        colour = "black" if value > values.min() + 0.6 * np.ptp(values) else "white"
        ax.text(column, row, f"{value:.1f}", ha="center", va="center", color=colour, fontsize=9)
    return ax


def replication(
    pricer: MarketPricer,
    index: RateIndex,
    fixing_date: Day,
    payment_date: Day,
    ax: Axes | None = None,
) -> Axes:
    """What each strike contributes to a `MarketPricer`'s adjustment, which is the shaded area.

    Args:
        pricer: A `MarketPricer`.
        index: An IBOR index, a swap index, or a swap from `TwoCurves.swap`.
        fixing_date: The date on which the rate fixes.
        payment_date: The date of payment, which is not before the fixing.
        ax: The matplotlib axes to draw on. By default there is a new figure.

    >>> import QuantLib as ql
    >>> from ql_convexity import MarketPricer, plots, sample
    >>> market = sample.Market()
    >>> pricer = MarketPricer(market.cube, mean_reversion=0.02)
    >>> index, day = market.swap_index("10Y"), ql.Date(15, 1, 2035)
    >>> ax = plots.replication(pricer, index, day, day)
    """
    inputs.instance("pricer", pricer, MarketPricer, "a MarketPricer")
    wings = pricer.wings(index, fixing_date, payment_date)
    ax = given_or_new(ax)
    strikes = 100 * wings.strikes
    density = 100 * wings.density
    (line,) = ax.plot(strikes, density, label=f"Adjustment {1e4 * wings.adjustment:.1f} bp")
    ax.fill_between(strikes, density, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.axvline(100 * wings.forward, color="grey", linewidth=0.8, linestyle="--")
    return finished(ax, "Strike (%)", "Contribution (bp for 1% of strike)")


def smile(
    smiles: SmileSurface, index: ql.SwapIndex, fixing_date: Day, ax: Axes | None = None
) -> Axes:
    """A surface's normal volatility by strike, over its density. At a node it shows the quotes.

    Args:
        smiles: A `SmileSurface`.
        index: The swap index.
        fixing_date: The date on which the rate fixes.
        ax: The matplotlib axes to draw on. By default there is a new figure.

    >>> import QuantLib as ql
    >>> from ql_convexity import fit_smiles, plots, sample
    >>> market, day = sample.Market(), ql.Date(15, 1, 2035)
    >>> ax = plots.smile(fit_smiles(market.cube), market.swap_index("10Y"), day)
    """
    source = smiles_of(inputs.instance("smiles", smiles, SmileSurface, "a SmileSurface"))
    distribution = source.distribution(index, fixing_date)
    offsets, quoted = source.quotes_near(index.tenor(), inputs.serial("fixing_date", fixing_date))
    reach = max(4 * distribution.deviation[0], 1.25 * np.abs(offsets).max(initial=0.0))
    x = np.linspace(-reach, reach, 1200)[None]
    forward = distribution.forward[0]
    ax = given_or_new(ax)
    with np.errstate(all="ignore"):
        beyond = distribution.beyond(x, with_area=False).probability[0]
        vols = distribution.vols(forward + x)[0]
    strikes = 100 * (forward + x[0])
    density = np.gradient(np.where(x[0] >= 0, 1 - beyond, beyond), strikes)
    (line,) = ax.plot(strikes, 1e4 * vols, label="Surface")
    if len(offsets):
        ax.plot(100 * (forward + offsets), 1e4 * quoted, "o", color="black", ms=3.5, label="Quotes")
    right = ax.twinx()
    shade = right.fill_between(
        strikes, density, color=line.get_color(), alpha=0.15, lw=0, label="Density"
    )
    right.set(ylabel="Probability for 1% of strike", ylim=(min(density.min(), 0.0), None))
    handles = [*ax.get_legend_handles_labels()[0], shade]
    labels = "Strike (%)", "Normal volatility (bp)"
    return finished(ax, *labels, handles=handles, frameon=True, framealpha=0.9)


def cms_fit(fit: CmsFit, ax: Axes | None = None) -> Axes:
    """The model's spreads from `fit_cms`, a line for each swap tenor, in their bid-ask bands.

    Args:
        fit: The result of `fit_cms`.
        ax: The matplotlib axes to draw on. By default there is a new figure.

    >>> import QuantLib as ql
    >>> from ql_convexity import MarketPricer, fit_cms, fit_smiles, plots, sample
    >>> market = sample.Market()
    >>> euribor = ql.IborLeg([1e6], market.schedule(20, "6M"), market.ibor)
    >>> quotes = [(market.cms_leg("10Y", 20, "6M"), euribor, (0.0028, 0.0029))]
    >>> pricer = MarketPricer(fit_smiles(market.cube, strikes=[-0.01, 0.01]))
    >>> ax = plots.cms_fit(fit_cms(pricer, quotes, market.discount))
    """
    table = inputs.instance("fit", fit, CmsFit, "the result of fit_cms").table
    ax = given_or_new(ax)
    tenors = list(dict.fromkeys(table["tenor"]))
    years = (table["maturity"] - days(today())).astype(np.int64) / 365.25
    for number, tenor in enumerate(tenors):
        rows = np.flatnonzero(table["tenor"] == tenor)
        rows = rows[np.argsort(years[rows])]
        # Side by side, since the bands of long tenors overlap.
        x = years[rows] + 0.012 * max(np.ptp(years), 1.0) * (number - (len(tenors) - 1) / 2)
        (line,) = ax.plot(
            x, table["model_bp"][rows], "o-", ms=3.5, lw=1, label=literal(f"CMS {tenor}")
        )
        ax.vlines(
            x, table["bid_bp"][rows], table["ask_bp"][rows], line.get_color(), lw=5, alpha=0.3
        )
    return finished(ax, "Maturity (years)", "Spread over funding (bp)", title="Model, in bid-ask")
