"""Quotes that call back into Python, and are told when to by QuantLib's own notifications.

Ownership runs one way: instrument, native pricer, quote, callback, and from there our objects.
Nothing of ours holds the user's coupon or a live quote, so dropping the instrument frees it all.
"""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from itertools import pairwise

import numpy as np
import QuantLib as ql

from .. import wheel
from ..adapters.reading import Reading
from ..dates import date, last_paid, today
from ..errors import ConvexityError, naming
from ..methods.numerics.rates import Array
from ..pricers.base import Pricer, engine_of
from ..pricers.batch import Batch, Rates, Subsets
from ..wheel.callbacks import calling_curve, interruptible
from ..wheel.counter import NotificationCounter

log = logging.getLogger("ql_convexity")


# One coupon priced alone and in its batch can differ by this much.
_ROUNDING = 1e-12


_paused: ContextVar[bool] = ContextVar("paused", default=False)
_nudged: ContextVar[bool] = ContextVar("nudged", default=False)
_causes: ContextVar[list[str] | None] = ContextVar("causes", default=None)


def paused() -> AbstractContextManager[object]:
    """In this block every live quote fails at once, and logs nothing."""
    return _paused.set(True)


def nudging() -> AbstractContextManager[object]:
    """In this block quotes move only to measure a derivative, so a fit must not jump.

    A fitted curve then leaves out the quotes that it left out before, and no others.
    """
    return _nudged.set(True)


def is_nudged() -> bool:
    return _nudged.get()


@contextmanager
def collecting_causes() -> Iterator[list[str]]:
    """Keep the causes of failed callbacks in a list, and not in the log."""
    causes: list[str] = []
    with _causes.set(causes):
        yield causes


def reported[Result](function: Callable[..., Result]) -> Callable[..., Result]:
    """QuantLib turns any exception into "failed to call Python function", so log the cause."""

    def callback(*values: float) -> Result:
        if _paused.get():
            raise ConvexityError("live rates are paused")
        try:
            return function(*values)
        except Exception as error:
            if (causes := _causes.get()) is None:
                log.error("a live convexity adjustment failed: %s", error)
            else:
                causes.append(str(error))
            raise

    return callback


class Ticker(NotificationCounter):
    """Passes the notifications of its observables on to the quotes and curves that it makes."""

    def __init__(self, observables: Iterable[ql.Observable]) -> None:
        super().__init__(observables)
        self._handle = ql.QuoteHandle(self.ticks)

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
            reported(lambda _, days, keep=self: zero_rate(start + round(days))),
        )


class LiveRates:
    """The rates of one leg, computed as one batch when first asked for after a change.

    The batch holds the coupons still to be paid, or with `open_only` those still to fix.

    No change is heard while updates are off. So the batch is trusted only while the coupons
    calculate in their order, as they do for an instrument, and any other calculation checks it.
    """

    def __init__(self, readings: Sequence[Reading], pricer: Pricer, open_only: bool) -> None:
        self._pricer = pricer
        self._subsets = Subsets(readings)
        self.terms = terms = [each.terms for each in readings]
        self._last_days = np.array([each.fixing if open_only else each.payment for each in terms])
        self._cutoff: Callable[[], int] = today if open_only else last_paid
        self._open_only = open_only
        observables = engine_of(pricer).observables()
        parts = [part for each in terms for part in each.simple_parts]
        observables += [each.period.index for each in parts if each.period]
        for index in {id(index): index for each in parts for index in each.indexes}.values():
            observables += [index.conventions.index, *index.handles]
        self.ticker = Ticker(observables)
        self._targets = self._batch()
        self.readings = self._subsets.checked(self._last_days > self._cutoff(), engine_of(pricer))
        self.terms = [each.terms for each in self.readings]
        # A coupon that is checked alone is often checked again, and must not displace the leg.
        self._singles = Subsets(self.readings)
        self._version = self.ticker.version
        self._today = today()
        # The position that calculated last, and whether the batch was computed in its run.
        self.calculating: int | None = None
        self._trusted = True

    def _solve(self, batch: Batch, positions: Sequence[int]) -> dict[int, Rates[float]]:
        with naming(self.terms[positions[0]]):
            engine = engine_of(self._pricer)
        rates = batch.rates(engine)
        return dict(zip(positions, map(Rates, *(column.tolist() for column in rates))))

    def _batch(self) -> dict[int, Rates[float]]:
        wanted: Array = self._last_days > self._cutoff()
        if not wanted.any():
            return {}
        return self._solve(self._subsets(wanted), np.flatnonzero(wanted).tolist())

    def _batch_if_possible(self) -> dict[int, Rates[float]]:
        try:
            return self._batch()
        except ConvexityError:
            return {}  # One coupon's trouble must not fail the others.

    def _alone(self, position: int) -> dict[int, Rates[float]]:
        return self._solve(self._singles(np.arange(len(self.readings)) == position), [position])

    def expire(self) -> None:
        """Make every coupon calculate again."""
        with wheel.notifying():
            self.ticker.tick()

    def begin(self, position: int) -> None:
        """Called as a coupon starts to calculate, before it reads any live quote."""
        if today() != self._today and self._version == self.ticker.version:
            self.expire()
        in_order = self.calculating == position - 1 and wheel.updates_enabled()
        self.calculating = position
        if self._version != self.ticker.version or (in_order and self._trusted):
            return
        if self._open_only and self._last_days[position] <= self._today:
            self._trusted = False
            return
        # One coupon is cheaper to check than the whole leg, so the leg is checked only once a
        # second coupon follows in order.
        fresh = self._batch_if_possible() if in_order else {}
        self._trusted = position in fresh
        if not self._trusted:
            fresh = self._alone(position)
        if any(self._has_moved(i, target) for i, target in fresh.items()):
            self.expire()

    def _has_moved(self, position: int, target: Rates[float]) -> bool:
        known = self._targets.get(position, target)
        return any(abs(new - old) > _ROUNDING for new, old in zip(target, known))

    def __getitem__(self, position: int) -> Rates[float]:
        if self._version != self.ticker.version:
            self._targets = self._batch_if_possible()
            # Reading a lazy curve can itself notify, so take the version afterwards.
            self._version = self.ticker.version
            self._today = today()
            self._trusted = True
        if position not in self._targets:
            self._targets |= self._alone(position)
        return self._targets[position]


def live_rates(
    readings: Sequence[Reading], pricer: Pricer, open_only: bool
) -> Iterator[tuple[LiveRates, int]]:
    """For each coupon, its leg's rates and its position there. An earlier payment starts a leg."""
    payments = [each.terms.payment for each in readings]
    starts = [i for i in range(len(payments)) if not i or payments[i] < payments[i - 1]]
    for start, end in pairwise([*starts, len(readings)]):
        rates = LiveRates(readings[start:end], pricer, open_only)
        yield from ((rates, position) for position in range(end - start))
