"""A surface that is fitted to a swaption cube or a table of quotes, and follows it."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import QuantLib as ql

from ...dates import years
from ...errors import ConvexityError, naming, warn_once
from ...methods.numerics.rates import Array, take
from ...methods.smile.collocation import Spline, at_earlier_expiry
from ...methods.smile.distribution import SmileDistribution
from ...methods.smile.tails import bounded_tails, trimmed
from ...table import Table
from ...unions import SwaptionVols, Tenor
from ..snapshot import Snapshot
from .base import Distributions, Smiles, SmileSurface, moved_quotes
from .grid import Tail, TailSettings
from .misses import Comparison, dearest_quotes
from .nodes import NodeFits, StandardQuotes
from .quotes import NodeQuotes, Nodes, Structure
from .table import TableNodes
from .table_quotes import SwaptionQuotes

# The least deviation that a rate has, so that a zero volatility needs no special case.
_NO_DEVIATION = 1e-12
_ROOT_TWO_PI = np.sqrt(2 * np.pi)


def _distribution(
    shape: Array, forward: Array, time: Array, deviation: Array, power: Array, trim: Array
) -> SmileDistribution:
    """Each argument has a row to a rate. `shape` is as `nodes.shapes` gives it."""
    core = Spline(shape[:, :-2], deviation)
    tails = bounded_tails(core, shape[:, -2:] * deviation[:, None], deviation)
    if trim.any():
        cuts, gaussian_share = trimmed(tails.cuts, trim[:, None])
        tails = bounded_tails(core, cuts, deviation).with_gaussian_share(gaussian_share)
    return SmileDistribution(core, forward, time, deviation, tails.with_power(power[:, None]))


def _before_first_expiry(shape: Array, time_ratio: Array) -> Array:
    """Where `time_ratio` is below one, the first expiry's smile keeps its shape in basis points."""
    early = (time_ratio > 0) & (time_ratio < 1)
    if not early.any():
        return shape
    ratio = np.sqrt(time_ratio[early])
    result = shape.copy()
    result[early, :-2] = at_earlier_expiry(shape[early, :-2], ratio)
    result[early, -2:] /= ratio[:, None]
    return result


class FittedSmiles(Smiles):
    """Between nodes, the smiles' standardised quantile functions are averaged."""

    has_quotes = True

    def __init__(self, structure: Nodes, tail: Tail) -> None:
        self.structure = structure
        self.tails = TailSettings(tail)
        self.expiries = structure.expiries
        self.tenors = structure.tenors
        self.source = source = structure.source
        self.swap_index = structure.index or (source and source.swap_index)
        self._lengths = np.array([years(tenor) for tenor in self.tenors])
        # This is a list, so that copies with another tail share the latest fit.
        self._latest: list[NodeFits | None] = [None]
        self._current()

    @property
    def day_counter(self) -> ql.DayCounter:
        return self.structure.day_counter

    def _inputs(self, with_curves: bool) -> list[ql.Observable]:
        return self.structure.observables(with_curves)

    @property
    def is_smooth(self) -> bool:
        return self.structure.is_normal

    def _current(self) -> tuple[NodeQuotes, NodeFits]:
        quotes = self.structure.read()
        with np.errstate(all="ignore"):
            fits = NodeFits.of(StandardQuotes.of(quotes), self._latest[0])
        for node in np.flatnonzero(~np.isfinite(fits.shapes).all(axis=1)).tolist():
            raise ConvexityError(f"{self.structure.numbered_node(node)}: no smile fits its quotes")
        self._latest[0] = fits
        return quotes, fits

    def current_in(self, market: Snapshot) -> tuple[NodeQuotes, NodeFits]:
        return market.once(id(self._latest), self._current)

    def distributions(
        self,
        market: Snapshot,
        tenor: ql.Period,
        fixings: Array,
        forward: Array,
        bump: Array | None = None,
    ) -> Distributions:
        """A bump scales each entry of the shape, and its last entry adds to the volatility."""
        quotes, fits = self.current_in(market)
        time, flat = self.structure.at_the_money(tenor, fixings, forward)
        by_expiry, by_tenor = self.structure.shape_shares(quotes.times, tenor, time)
        self._warn_unless_converged(fits, np.outer(by_expiry.any(axis=0), by_tenor).ravel() > 0)
        shapes = self.structure.filled(fits.shapes)
        at_tenor = by_tenor @ shapes.reshape(len(quotes.times), len(self._lengths), -1)
        if bump is not None:
            flat = replace(flat, deviation=flat.deviation + bump[:, -1] * np.sqrt(time))
        deviation = np.maximum(_ROOT_TWO_PI * flat.time_value(forward), _NO_DEVIATION)
        power, trim = self.tails.at(np.full(len(time), years(tenor)))

        def distribution(rows: slice) -> SmileDistribution:
            shape = by_expiry[rows] @ at_tenor
            if bump is not None:
                shape = shape * (1 + bump[rows, :-1])
            shape = _before_first_expiry(shape, time[rows] / quotes.times[0])
            return _distribution(shape, *take((forward, time, deviation, power, trim), rows))

        return distribution

    def _warn_unless_converged(self, fits: NodeFits, wanted: Array) -> None:
        failed = np.flatnonzero(wanted & ~fits.converged)
        if len(failed):
            others = f" and of {len(failed) - 1} more" if len(failed) > 1 else ""
            first = self.structure.numbered_node(int(failed[0]))
            warn_once(
                f"the fit of {first}{others} has not converged; correct the quotes that the "
                "surface's table lists",
                ("not converged", id(self)),
                self,
            )

    def _node_distributions(
        self, quotes: NodeQuotes, fits: NodeFits
    ) -> tuple[SmileDistribution, Array]:
        """The smile of each node about a forward of zero, and its trim."""
        deviation = fits.quotes.atm_deviation
        time = np.repeat(quotes.times, len(self._lengths))
        power, trim = self.tails.at(np.tile(self._lengths, len(quotes.times)))
        return _distribution(fits.shapes, 0 * deviation, time, deviation, power, trim), trim

    def widest_quotes(self, market: Snapshot, tenor: ql.Period, fixing: int) -> str:
        quotes, fits = self.current_in(market)
        time = self.structure.times(np.array([fixing]))
        weights = np.outer(*self.structure.shape_shares(quotes.times, tenor, time)).ravel()
        distribution, _ = self._node_distributions(quotes, fits)
        node = int(
            np.argmax(
                weights * (distribution.variance_from_quotes / distribution.deviation**2 - 0.5)
            )
        )
        dearest = dearest_quotes(fits.quotes, node, quotes.offsets[node])
        return f"the quotes of {self.structure.numbered_node(node)} at {dearest}"

    def _compared(self) -> Comparison:
        quotes, fits = self._current()
        with np.errstate(all="ignore"):
            distribution, trim = self._node_distributions(quotes, fits)
            return Comparison(fits, distribution, quotes, trim > 0)

    def errors(self) -> Array:
        compared = self._compared()
        errors = 1e4 * np.where(compared.used, compared.surface - compared.quoted, 0.0)
        return errors.reshape(len(self.expiries), len(self.tenors), -1)

    def moved(self) -> Table:
        nodes = [(str(expiry), str(tenor)) for expiry in self.expiries for tenor in self.tenors]
        with np.errstate(all="ignore"):
            return moved_quotes(self._compared().misses(nodes))

    def quotes_near(self, tenor: ql.Period, fixing: int) -> tuple[Array, Array]:
        quotes = self._current()[0]
        dates = quotes.dates
        i = np.abs(dates - fixing).argmin()
        j = np.abs(self._lengths - years(tenor)).argmin()
        if abs(dates[i] - fixing) > 7 or self._lengths[j] != years(tenor):
            return super().quotes_near(tenor, fixing)
        compared = self._compared()
        node = i * len(self._lengths) + j
        used = compared.used[node]
        return quotes.offsets[node, used], compared.quoted[node, used]


def fit_smiles(
    vols: SwaptionVols | SwaptionQuotes,
    tail: Tail = 6.0,
    *,
    index: ql.SwapIndex | None = None,
    expiries: Iterable[Tenor] | None = None,
    tenors: Iterable[Tenor] | None = None,
    strikes: Iterable[float] | None = None,
) -> SmileSurface:
    """A live surface, free of arbitrage, through the quotes of a swaption cube or a table.

    It keeps the at-the-money volatility at every date. The fit is robust: it does not follow a
    quote that is out of line, and the result's `table` lists each such quote.

    A handle, a matrix and a constant volatility hide their nodes, so those need `expiries`,
    `tenors` and `strikes`.

    Args:
        vols: A QuantLib swaption volatility structure, a handle to one, or the result of
            `read_swaptions`.
        tail: The power with which option prices decay beyond the quotes: a number or quote above 1,
            or a mapping from tenors to those. A lower power is a heavier tail.
        index: A swap index, which gives the forwards of a lognormal structure that is not a cube.
            For a table it gives the calendar of the expiries too, and absolute strikes need it.
        expiries: A list of `ql.Period`s, or of text such as "5Y".
        tenors: The swap tenors, in the same form.
        strikes: Offsets from the forward, in decimals.

    >>> import QuantLib as ql
    >>> from ql_convexity import MarketPricer, fit_smiles, sample
    >>> market = sample.Market()
    >>> pricer = MarketPricer(fit_smiles(market.cube), mean_reversion=0.02)
    >>> day = ql.Date(15, 1, 2035)
    >>> round(1e4 * pricer.cms(market.swap_index("10Y"), day, day).adjustment, 1)
    27.3
    """
    with naming("fit_smiles"):
        if not isinstance(vols, SwaptionQuotes):
            return SmileSurface(
                FittedSmiles(Structure(vols, index, expiries, tenors, strikes), tail)
            )
        if not expiries is tenors is strikes is None:
            raise ConvexityError("a table has its own expiries, tenors and strikes")
        return SmileSurface(FittedSmiles(TableNodes(vols, index), tail))
