"""A book's derivative by many curve quotes, for the cost of a few pricings.

A coupon depends on the curves almost only through a few drivers, such as its forward and its
annuity's duration, which cost far less than a pricing. So a few pricings, each with all the quotes
moved at random, give every coupon's derivative by its drivers. Each quote then moves only those.
Two more such pricings check the result.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import QuantLib as ql

from .. import inputs
from ..errors import quietly
from ..market.forwards.term_rates import TermObservation
from ..market.snapshot import Market
from ..methods.numerics.rates import Array, SwapRates
from ..pricers.base import Pricer, backend_of
from ..pricers.batch import Batch
from ..pricers.engine import Engine
from ..pricers.groups import Group
from ..pricers.simple import Values
from ..progress import Report, tracked
from .bumped_curves import Remembering

# Quotes are bumped by 0.01 bp of a rate, or as much of a futures price. A bootstrap is a million
# times as accurate as that.
_STEP = 1e-6
_CHECKS = 2
# With three moments of the curve's move, the deltas of 30-year rates under G2 are within 0.03% of
# the largest bucket. With two they are within 0.08%.
_MOMENTS = 3
_REVERSION = 0.03
# The regression has this many more pricings than drivers, which keeps it well conditioned.
_SPARE = 1
# A check bumps all the quotes at once. Its error must be within this share of the largest delta.
_TOLERANCE = 1e-3
# A driver that moves less than this share of the forward's move is taken not to move.
_RIDGE = 1e-5


@contextmanager
def moved(quotes: Sequence[ql.SimpleQuote], sizes: Sequence[float] | Array) -> Iterator[None]:
    """Each quote gets its value back, whatever happens."""
    with ExitStack() as stack:
        for quote, size in zip(quotes, sizes):
            stack.callback(quote.setValue, quote.value())
            quote.setValue(quote.value() + float(size))
        yield


class _Drivers:
    """Reads a group's drivers, of shape (rows, drivers). The first is the forward."""

    def __init__(self, group: Group) -> None:
        self._group = group
        self._powers: dict[int, Array] = {}

    def _of_swaps(self, number: int, rates: SwapRates) -> list[Array]:
        """The forward, and moments in time of the annuity and of the at-the-money swap."""
        if number not in self._powers:
            # A bond's volatility levels off with its maturity, roughly at this rate a year.
            reach = -np.expm1(-_REVERSION * (rates.times - rates.expiry[:, None]))
            unit = reach / reach.max(axis=1, keepdims=True)
            self._powers[number] = unit ** np.arange(1, _MOMENTS + 1)[:, None, None]
        annuity, floating = (
            np.einsum("mnt,nt->mn", self._powers[number], terms) / rates.annuity_value
            for terms in (rates.annuity, rates.floating)
        )
        # Each driver is scaled to move about as much as the forward does.
        length = rates.fixed.times[:, -1] - rates.fixed.start + 1
        last = rates.fixed.discounts[:, -1] / rates.annuity_value
        return [rates.forward, last, *(annuity / length), *(floating - rates.forward * annuity)]

    def __call__(self, market: Market) -> Array:
        observed = self._group.observe(market)
        parts: Any = getattr(observed.observation, "parts", [observed.observation])
        columns = [observed.forward]
        if observed.open.any() and isinstance(parts[0], TermObservation):
            drivers = [
                each for n, part in enumerate(parts) for each in self._of_swaps(n, part.rates)
            ]
            for own in drivers[1:]:
                columns.append(np.zeros(len(observed.open)))
                columns[-1][observed.open] = own
        # A spread that fixes today is not open, and moves with both forwards.
        if observed.apart is not None and not observed.open.all():
            columns.append(np.where(observed.open, 0.0, observed.apart[:, -1]))
        return np.column_stack(columns)


class _Linearised:
    """A batch's parts as linear functions of their drivers, near today's market."""

    def __init__(self, batch: Batch, pricer: Pricer, base: Values) -> None:
        self._parts = batch.parts
        self._pricer = pricer
        engine = backend_of(pricer).engine()
        self._base = base
        self._groups = self._parts.groups()
        self._readers = [_Drivers(placed.group) for placed in self._groups]
        self._market = Remembering(engine.market.clock)
        self._drivers = self._read(self._market)
        self._market.complete()
        self.width = max((each.shape[1] for each in self._drivers), default=0)
        self._trials: list[tuple[list[Array], Array]] = []
        self._slopes: list[Array] = []

    def _read(self, market: Market) -> list[Array]:
        return [read(market) for read in self._readers]

    def changes(self, market: Market | None = None) -> list[Array]:
        """The change in each group's drivers, from the unbumped market to the present one."""
        nearby = self._market.carry_to(market or Market(self._market.clock))
        return list(map(np.subtract, self._read(nearby), self._drivers))

    def priced(self) -> Values:
        return self._values(backend_of(self._pricer).engine())

    def _values(self, engine: Engine) -> Values:
        return self._parts.values(engine, self._parts.observe(engine, self._groups))

    def learn(self) -> None:
        engine = backend_of(self._pricer).engine()
        changes = self.changes(engine.market)
        values = self._values(engine)
        self._trials.append((changes, np.subtract(values[:4], self._base[:4])))

    def solve(self) -> None:
        """Each part's slopes, of shape (parts, drivers, fields of `Values`), by least squares."""
        values = np.transpose([each for _, each in self._trials], (2, 0, 1))
        for number, (_, positions, rows) in enumerate(self._groups):
            moves = np.stack([changes[number] for changes, _ in self._trials], axis=1)
            squares = moves.transpose(0, 2, 1) @ moves
            # The ridge penalty applies to every driver but the forward.
            ridge = np.diag(np.arange(moves.shape[2]) > 0) * _RIDGE**2 * squares[:, :1, :1]
            inverse = np.linalg.solve(
                squares + ridge + 1e-30 * np.eye(moves.shape[2]), moves.transpose(0, 2, 1)
            )
            self._slopes.append(inverse[rows] @ values[positions])

    def predicted(self, changes: Sequence[Array]) -> Values:
        values = np.array(self._base[:4])
        for (_, positions, rows), change, slopes in zip(self._groups, changes, self._slopes):
            values[:, positions] += np.einsum("pd,pdf->fp", change[rows], slopes)
        return Values(*values[:4], *self._base[4:])  # type: ignore[call-arg]


def deltas(
    batch: Batch,
    pricer: Pricer,
    quotes: Sequence[ql.SimpleQuote],
    present: Callable[[Array], Array],
    report: Report | None,
) -> Array:
    """Shape (quotes, targets). `present` gives the targets' values from the coupons' rates."""
    parts = batch.values(backend_of(pricer).engine())
    base = present(batch.combined(parts).rate)
    steps = np.array([_STEP * max(abs(inputs.current("each of quotes", q)), 1.0) for q in quotes])

    def change(values: Values) -> Array:
        return present(batch.combined(values).rate) - base

    with quietly():
        model = _Linearised(batch, pricer, parts)
        changes = _chained(model, quotes, steps, change, report)
        if changes is None:
            changes = _for_each(quotes, steps, lambda: change(model.priced()), report)
    return np.reshape(changes, (len(quotes), len(base))) / steps[:, None]


def _for_each(
    quotes: Sequence[ql.SimpleQuote], steps: Array, read: Callable[[], Array], report: Report | None
) -> list[Array]:
    """What `read` gives with each quote moved alone."""
    results = []
    for quote, step in zip(tracked(quotes, report), steps):
        with moved([quote], [step]):
            results.append(read())
    return results


def _chained(
    model: _Linearised,
    quotes: Sequence[ql.SimpleQuote],
    steps: Array,
    change: Callable[[Values], Array],
    report: Report | None,
) -> list[Array] | None:
    """Each quote's change in value, or None if they must be priced in full."""
    trials = model.width + _SPARE
    if len(quotes) <= trials + _CHECKS:
        return None
    directions = np.random.default_rng(0).uniform(-1, 1, (trials + _CHECKS, len(quotes))) * steps
    for sizes in directions[:trials]:
        with moved(quotes, sizes):
            model.learn()
    model.solve()
    changes = _for_each(quotes, steps, lambda: change(model.predicted(model.changes())), report)
    # A target with no risk still has rounding errors, so the tolerance has a floor.
    allowed = _TOLERANCE * np.abs(changes).max(axis=0) + 1e-9 * np.abs(changes).max()
    for sizes in directions[trials:]:
        with moved(quotes, sizes):
            if (np.abs(change(model.priced()) - (sizes / steps) @ changes) > allowed).any():
                return None
    return changes
