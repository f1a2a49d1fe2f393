"""Quotes that call back into Python, and are told when to by QuantLib's own notifications.

Ownership runs one way: instrument, native pricer, quote, callback, and from there our objects.
Nothing of ours holds the user's coupon or a live quote, so dropping the instrument frees it all.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np
import QuantLib as ql

from .. import internal, wheel
from ..adapters.terms import Terms
from ..dates import date, last_paid, today
from ..errors import ConvexityError
from ..methods.numerics.rates import Array
from ..pricers.base import Pricer
from ..pricers.batch import Batch, Subsets
from ..wheel.callbacks import calling_curve, interruptible, observer

log = logging.getLogger("ql_convexity")

Result = TypeVar("Result")

# The tick is also the rate of the curves that pass on its notifications, so keep it tiny.
_TICK_SIZE = 1e-15
# One coupon priced alone and in its batch can differ by this much.
_ROUNDING = 1e-12


_paused: ContextVar[bool] = ContextVar("paused", default=False)


@contextmanager
def paused() -> Iterator[None]:
    """In this block every live quote fails at once, and logs nothing."""
    token = _paused.set(True)
    try:
        yield
    finally:
        _paused.reset(token)


def reported(function: Callable[..., Result]) -> Callable[..., Result]:
    """QuantLib turns any exception into "failed to call Python function", so log the cause."""

    def callback(*values: float) -> Result:
        if _paused.get():
            raise ConvexityError("live rates are paused")
        try:
            return function(*values)
        except Exception as error:
            log.error("a live convexity adjustment failed: %s", error)
            raise

    return callback


class _Tick:
    """Apart from `Ticker`, because the observer that calls it must not be reachable from it."""

    def __init__(self) -> None:
        self.quote, self.version, self._busy = ql.SimpleQuote(0.0), 0, False

    def bump(self) -> None:
        # A QuantLib model may observe the very curve that its futures quotes build.
        if not self._busy:
            self.version, self._busy = self.version + 1, True
            try:
                self.quote.setValue(self.version * _TICK_SIZE)
            finally:
                self._busy = False


class Ticker:
    """Counts the notifications of its observables, and passes them on to the quotes it makes."""

    def __init__(self, observables: Iterable[ql.Observable]) -> None:
        self.tick = _Tick()
        self._handle = ql.QuoteHandle(self.tick.quote)
        self._observer = observer(self.tick.bump)
        for observable in observables:
            self._observer.registerWith(observable)

    def quote(self, function: Callable[[], float]) -> ql.QuoteHandle:
        """A live quote. It keeps `function` and this ticker alive."""
        return ql.QuoteHandle(
            ql.DerivedQuote(self._handle, interruptible(reported(lambda _, keep=self: function())))
        )

    def curve(self, start: int, zero_rate: Callable[[int], float]) -> ql.YieldTermStructureHandle:
        """A live curve from a date. Each read calls `zero_rate` with the date that is read."""
        base = ql.FlatForward(date(start), self._handle, ql.Actual365Fixed())
        return calling_curve(
            ql.YieldTermStructureHandle(base),
            reported(lambda _, days, keep=self: zero_rate(start + days)),
        )


class Target(NamedTuple):
    """A row of `Rates`, less its forward and standard error."""

    rate: float
    index_forward: float
    index_rate: float
    index_clipped: float


class LiveRates:
    """The rates of one leg, computed as one batch when first asked for after a change.

    The batch holds the coupons still to be paid, or with `open_only` those still to fix.

    No change is heard while updates are off. So the batch is trusted only while the coupons
    calculate in their order, as they do for an instrument, and any other calculation checks it.
    """

    def __init__(self, terms: Sequence[Terms], pricer: Pricer, open_only: bool) -> None:
        self.terms, self._pricer, self._subsets = terms, pricer, Subsets(terms)
        self._last_days = np.array([each.fixing if open_only else each.payment for each in terms])
        self._cutoff: Callable[[], int] = today if open_only else last_paid
        self._open_only = open_only
        observables = list(internal.observables(pricer))
        parts = [part for each in terms for part in each.simple_parts]
        observables += [each.period.index for each in parts if each.period]
        for index in {id(index): index for each in parts for index in each.indexes}.values():
            observables += [index.conventions.index, *index.handles]
        self.ticker = Ticker(observables)
        self._targets = self._batch()
        self._version, self._today = self.ticker.tick.version, today()
        # The position that calculated last, and whether the batch was computed in its run.
        self.calculating: int | None = None
        self._trusted = True

    def _solve(self, batch: Batch, positions: Iterable[int]) -> dict[int, Target]:
        rates = batch.rates(self._pricer)
        columns = rates.rate, rates.index_forward, rates.index_rate, rates.index_clipped
        return dict(zip(positions, map(Target, *(column.tolist() for column in columns))))

    def _batch(self) -> dict[int, Target]:
        wanted: Array = self._last_days > self._cutoff()
        if not wanted.any():
            return {}
        return self._solve(self._subsets(wanted), np.flatnonzero(wanted).tolist())

    def _batch_if_possible(self) -> dict[int, Target]:
        try:
            return self._batch()
        except ConvexityError:
            return {}  # One coupon's trouble must not fail the others.

    def _alone(self, position: int) -> dict[int, Target]:
        return self._solve(Batch([self.terms[position]]), [position])

    def expire(self) -> None:
        """Make every coupon calculate again."""
        with wheel.notifying():
            self.ticker.tick.bump()

    def begin(self, position: int) -> None:
        """Called as a coupon starts to calculate, before it reads any live quote."""
        if today() != self._today and self._version == self.ticker.tick.version:
            self.expire()
        in_order = self.calculating == position - 1 and wheel.updates_enabled()
        self.calculating = position
        if self._version != self.ticker.tick.version or (in_order and self._trusted):
            return
        if self._open_only and self._last_days[position] <= self._today:
            self._trusted = False
            return
        # A lone coupon is cheaper to check, so wait for a second in order before checking all.
        fresh = self._batch_if_possible() if in_order else {}
        self._trusted = position in fresh
        if not self._trusted:
            fresh = self._alone(position)
        if any(self._has_moved(i, target) for i, target in fresh.items()):
            self.expire()

    def _has_moved(self, position: int, target: Target) -> bool:
        known = self._targets.get(position, target)
        return any(abs(new - old) > _ROUNDING for new, old in zip(target, known))

    def __getitem__(self, position: int) -> Target:
        if self._version != self.ticker.tick.version:
            self._targets = self._batch_if_possible()
            # Reading a lazy curve can itself notify, so take the version afterwards.
            self._version, self._today, self._trusted = self.ticker.tick.version, today(), True
        if position not in self._targets:
            self._targets |= self._alone(position)
        return self._targets[position]


def live_rates(
    terms: Sequence[Terms], pricer: Pricer, open_only: bool
) -> Iterator[tuple[LiveRates, int]]:
    """For each coupon, its leg's rates and its position there. An earlier payment starts a leg."""
    starts = [i for i in range(len(terms)) if not i or terms[i].payment < terms[i - 1].payment]
    for start, end in pairwise([*starts, len(terms)]):
        rates = LiveRates(terms[start:end], pricer, open_only)
        yield from ((rates, position) for position in range(end - start))
