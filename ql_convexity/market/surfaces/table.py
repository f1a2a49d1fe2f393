"""Read a table's quotes at its nodes, and its at-the-money volatility anywhere.

The at-the-money volatilities are bilinear on a grid of their own, and flat beyond it, as in a
QuantLib matrix. Given the forwards, every volatility here is a weighted sum of the table's quotes.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import QuantLib as ql
import scipy

from ... import inputs
from ...clock import Clock
from ...dates import date, today, years
from ...errors import ConvexityError, warn
from ...methods.numerics.black import Marginal
from ...methods.numerics.interpolation import shares
from ...methods.numerics.rates import Array
from ...methods.smile.quotes import Smile
from ..forwards.indexes import read_index
from ..forwards.term_rates import TermDates, TermGroup
from ..snapshot import Snapshot
from ..vols.structures import checked
from .grid import check_size, tenor_shares
from .quotes import NodeQuotes, Nodes
from .table_quotes import SwaptionQuotes, contents_of

Node = tuple[str, str]
# A strike this near the forward is the at-the-money quote itself.
_AT_THE_MONEY = 1e-9


class Grid:
    """The expiries and tenors of some nodes, with the rule that fills the holes between them."""

    def __init__(self, nodes: Iterable[Node], time_power: float) -> None:
        """Between expiries, it is linear in this power of the time."""
        given = set(nodes)
        expiries, tenors = (sorted(set(names), key=_years) for names in zip(*given))
        self.expiries = list(map(ql.Period, expiries))
        self.tenors = list(map(ql.Period, tenors))
        self.nodes = [(expiry, tenor) for expiry in expiries for tenor in tenors]
        self.is_given = np.array([node in given for node in self.nodes])
        check_size(self.expiries, self.tenors)
        times, lengths = (np.array([*map(_years, names)]) for names in (expiries, tenors))
        self.fill = self._fill(times**time_power, lengths)

    def _fill(self, times: Array, lengths: Array) -> scipy.sparse.csr_array:
        """The weights of the given nodes in each node.

        A hole is interpolated between expiries, or else between tenors. Failing that, it takes the
        nearest expiry of its tenor.
        """
        given = self.is_given.reshape(len(times), len(lengths))
        numbers = np.arange(given.size).reshape(given.shape)
        weights = scipy.sparse.lil_array((given.size, given.size))
        for i, j in np.ndindex(given.shape):
            between_expiries = given[: i + 1, j].any() and given[i:, j].any()
            if not between_expiries and given[i, :j].any() and given[i, j:].any():
                own = numbers[i, given[i]], shares(lengths[given[i]], lengths[j : j + 1])
            else:
                own = numbers[given[:, j], j], shares(times[given[:, j]], times[i : i + 1])
            weights[[numbers[i, j]], own[0]] = own[1][0]
        return weights.tocsr()


def _years(name: str) -> float:
    return years(ql.Period(name))


class QuoteWeights(NamedTuple):
    """How the volatilities come from the quotes, at the forwards of one moment."""

    # The weights of the quotes in each at-the-money node.
    levels: scipy.sparse.csr_array
    # The weights of the quotes in each column of each smile node.
    vols: scipy.sparse.csr_array
    offsets: Array  # (smile nodes, columns)
    is_quoted: Array


class TableNodes(Nodes):
    def __init__(self, quotes: SwaptionQuotes, index: ql.SwapIndex | None) -> None:
        self.entries, self.is_absolute, self.are_spreads = contents_of(quotes)
        self._is_normal = self.entries[0].shift is None
        if index is not None:
            inputs.instance("index", index, ql.SwapIndex, "a swap index")
        elif self.follows_forwards:
            raise ConvexityError("absolute strikes and lognormal quotes need forwards; give index=")
        self.index = index
        self._calendar = ql.NullCalendar() if index is None else index.fixingCalendar()
        self._atm: dict[Node, int] = {}
        self._wings: dict[Node, list[int]] = defaultdict(list)
        for number, entry in sorted(enumerate(self.entries), key=lambda each: each[1].strike or 0):
            if entry.strike is None:
                self._atm[entry.expiry, entry.tenor] = number
            else:
                self._wings[entry.expiry, entry.tenor].append(number)
        self.levels = Grid(self._atm if self.are_spreads else [*self._atm, *self._wings], 1.0)
        self.smiles = Grid(self._wings or self._atm, 0.5)
        self.expiries = self.smiles.expiries
        self.tenors = self.smiles.tenors
        check_size(self.expiries, self.tenors, max(map(len, self._wings.values()), default=0))
        self._strikes = np.array([entry.strike or 0.0 for entry in self.entries])
        self._latest: tuple[object, QuoteWeights] | None = None
        self._shifts = None
        if not self._is_normal:
            shifts = {(entry.expiry, entry.tenor): entry.shift for entry in self.entries}
            self._shifts = self.levels.fill @ np.array(
                [shifts.get(n, 0.0) for n in self.levels.nodes]
            )

    @property
    def day_counter(self) -> ql.DayCounter:
        return ql.Actual365Fixed()

    @property
    def is_normal(self) -> bool:
        return self._is_normal

    @property
    def follows_forwards(self) -> bool:
        return self.is_absolute or not self._is_normal

    def observables(self, with_curves: bool) -> list[ql.Observable]:
        quotes = [entry.quote for entry in self.entries]
        return [*quotes, self.index] if self.follows_forwards else quotes

    def times(self, fixings: Array) -> Array:
        return Clock(self.day_counter)(fixings)

    def _dates(self, grid: Grid) -> Array:
        roll = ql.ModifiedFollowing
        days = [self._calendar.advance(date(today()), each, roll) for each in grid.expiries]
        return np.array([day.serialNumber() for day in days])

    def level_shares(self, tenor: ql.Period, times: Array) -> tuple[Array, Array]:
        """The weights of the at-the-money expiries at each time, and those of the tenors."""
        by_expiry = shares(self.times(self._dates(self.levels)), times)
        return by_expiry, tenor_shares(self.levels.tenors, tenor)

    def filled(self, shapes: Array) -> Array:
        return self.smiles.fill @ shapes

    def _forwards(self, dates: Array) -> Array:
        """Those of the smiles' nodes."""
        if self.index is None or not self.follows_forwards:
            return np.zeros((len(dates), len(self.tenors)))
        market = Snapshot(Clock(self.day_counter))
        indexes = (read_index(self.index.clone(tenor)) for tenor in self.tenors)
        groups = (TermGroup(each, TermDates.of_swaps(dates)) for each in indexes)
        return np.column_stack([group.read(market, dates > 0).forward for group in groups])

    def _level_weights(self, offsets: dict[Node, Array]) -> scipy.sparse.csr_array:
        """A smile with no at-the-money quote gets one from a cubic spline through the others."""
        weights = scipy.sparse.lil_array((len(self.levels.nodes), len(self.entries)))
        for row, node in enumerate(self.levels.nodes):
            if node in self._atm:
                weights[row, self._atm[node]] = 1.0
            elif self.levels.is_given[row]:
                weights[[row], self._wings[node]] = _at_the_forward(node, offsets[node])
        return self.levels.fill @ weights.tocsr()

    def _between_levels(self, dates: Array) -> scipy.sparse.csr_array:
        """The weights of the at-the-money nodes in each smile's node."""
        by_expiry = self.level_shares(self.tenors[0], self.times(dates))[0]
        by_tenor = np.array([tenor_shares(self.levels.tenors, tenor) for tenor in self.tenors])
        return scipy.sparse.kron(scipy.sparse.coo_array(by_expiry), by_tenor, format="csr")

    def _columns(self, offsets: dict[Node, Array]) -> tuple[Array, dict[Node, Array]]:
        """Each smile's offsets, with zero in one column for all, and the columns of its quotes."""
        nodes = self.smiles.nodes
        shared = np.unique(np.concatenate([[0.0], *offsets.values()]))
        below = max((int((each < 0).sum()) for each in offsets.values()), default=0)
        above = max((int((each >= 0).sum()) for each in offsets.values()), default=0)
        if not self.is_absolute and len(shared) <= 2 * (below + above + 1):
            columns = {node: shared.searchsorted(each) for node, each in offsets.items()}
            return np.tile(shared, (len(nodes), 1)), columns
        # A column that a smile does not fill lies far beyond its quotes.
        table = np.tile(np.arange(-below, above + 1.0), (len(nodes), 1))
        columns = {}
        for row, node in enumerate(nodes):
            if (own := offsets.get(node)) is not None:
                columns[node] = np.arange(len(own)) + below - (own < 0).sum() + (own >= 0)
                table[row, columns[node]] = np.where(own < 0, own, np.maximum(own, 1e-300))
        return table, columns

    def _laid_out(self, dates: Array, forwards: Array) -> QuoteWeights:
        nodes = self.smiles.nodes
        centres = dict(zip(nodes, forwards.ravel() * self.is_absolute))
        offsets = {node: self._strikes[own] - centres[node] for node, own in self._wings.items()}
        levels = self._level_weights(offsets)
        table, columns = self._columns(offsets)
        is_quoted = table == 0
        own = scipy.sparse.lil_array((table.size, len(self.entries)))
        has_own = np.zeros(table.shape, dtype=bool)
        for row, node in enumerate(nodes):
            if node in columns:
                own[row * table.shape[1] + columns[node], self._wings[node]] = 1.0
                has_own[row, columns[node]] = True
                is_quoted[row, columns[node]] = np.abs(offsets[node]) > _AT_THE_MONEY
        takes_level = (self.are_spreads | ~has_own).ravel()
        at_nodes = (self._between_levels(dates) @ levels)[
            np.arange(len(nodes)).repeat(table.shape[1])
        ]
        vols = own.tocsr() + at_nodes.multiply(takes_level[:, None]).tocsr()
        return QuoteWeights(levels, vols, table, is_quoted)

    def layout(self) -> QuoteWeights:
        """That of the latest reading."""
        assert self._latest is not None
        return self._latest[1]

    def _values(self) -> Array:
        values = np.array([e.quote.value() if e.quote.isValid() else np.nan for e in self.entries])
        for number in np.flatnonzero(~np.isfinite(values)).tolist():
            entry = self.entries[number]
            raise ConvexityError(
                f"the {entry.expiry} into {entry.tenor} smile: a quote has no value"
            )
        return values

    def read(self) -> NodeQuotes:
        dates = self._dates(self.smiles)
        forwards = self._forwards(dates)
        key = today(), (forwards * self.is_absolute).tobytes()
        if self._latest is None or self._latest[0] != key:
            self._latest = key, self._laid_out(dates, forwards)
        layout = self.layout()
        values = self._values()
        vols = (layout.vols @ values).reshape(*forwards.shape, -1)
        self._level_vols = layout.levels @ values
        shifts = None
        if self._shifts is not None:
            shifts = (self._between_levels(dates) @ self._shifts).reshape(forwards.shape)
        given = None if shifts is None else forwards
        quotes = NodeQuotes(
            dates, self.times(dates), vols, given, shifts, layout.offsets, layout.is_quoted
        )
        self._check(quotes)
        return quotes

    def at_the_money(
        self, tenor: ql.Period, fixings: Array, forward: Array
    ) -> tuple[Array, Marginal]:
        times = self.times(fixings)
        by_expiry, by_tenor = self.level_shares(tenor, times)

        def interpolated(values: Array) -> Array:
            return by_expiry @ (values.reshape(-1, len(by_tenor)) @ by_tenor)

        vols = interpolated(self._level_vols)[:, None]
        shift = None if self._shifts is None else interpolated(self._shifts)
        return times, checked(Smile(forward, times, shift, lambda strikes: vols + 0 * strikes)).atm


def _at_the_forward(node: Node, offsets: Array) -> Sequence[float] | Array:
    """The weights of a smile's quotes in its at-the-money volatility."""
    if not offsets[0] - _AT_THE_MONEY <= 0 <= offsets[-1] + _AT_THE_MONEY:
        warn(
            f"the {node[0]} into {node[1]} smile has no strike on one side of its forward, so its "
            "nearest quote stands for the at-the-money one"
        )
    if len(offsets) == 1:
        return [1.0]
    spline = scipy.interpolate.CubicSpline(offsets, np.eye(len(offsets)), bc_type="natural")
    return spline(np.clip(0.0, offsets[0], offsets[-1]))
