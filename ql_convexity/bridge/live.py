"""Quotes that call back into Python, and are told when to by QuantLib's own notifications.

Ownership runs one way: instrument, native pricer, quote, callback, and from there our objects.
Nothing of ours holds the user's coupon or a live quote, so dropping the instrument frees it all.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql

from ..adapters.coupons import Terms
from ..dates import last_paid, today
from ..errors import ConvexityError
from ..pricers.base import Pricer
from ..pricers.batch import Batch, Subsets

log = logging.getLogger("ql_convexity")


def reported(function: Callable[..., float]) -> Callable[..., float]:
    """QuantLib turns any exception into "failed to call Python function", so log the cause."""

    def callback(*values: float) -> float:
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
                self.quote.setValue(self.version)
            finally:
                self._busy = False


class Ticker:
    """Counts the notifications of its observables, and passes them on to the quotes it makes."""

    def __init__(self, observables: Iterable[Any]) -> None:
        self.tick = _Tick()
        self._handle = ql.QuoteHandle(self.tick.quote)
        self._observer = ql.Observer(self.tick.bump)
        for observable in observables:
            self._observer.registerWith(observable)

    def quote(self, function: Callable[[], float]) -> Any:
        """A handle to a live quote. It keeps `function` and this ticker alive."""
        return ql.QuoteHandle(
            ql.DerivedQuote(self._handle, reported(lambda _, keep=self: function()))
        )


class Target(NamedTuple):
    """A row of `Rates`, less its forward and standard error."""

    rate: float
    index_forward: float
    index_rate: float
    index_clipped: float


class LiveRates:
    """The rates of some coupons, computed as one batch when first asked for after a change.

    The batch holds the coupons still to be paid, or with `open_only` those still to fix.
    """

    def __init__(self, terms: Sequence[Terms], pricer: Pricer, open_only: bool) -> None:
        self.terms, self._pricer, self._subsets = terms, pricer, Subsets(terms)
        self._last_days = np.array([each.fixing if open_only else each.payment for each in terms])
        self._cutoff: Callable[[], int] = today if open_only else last_paid
        observables = list(pricer._observables())
        for each in terms:
            observables += [each.period.index] if each.period else []
            for index in each.indexes:
                observables += [index.conventions.index, *index.handles]
        self.ticker = Ticker(observables)
        self._version, self._targets = self.ticker.tick.version, self._batch()

    def _solve(self, batch: Batch, positions: Iterable[int]) -> dict[int, Target]:
        _, rate, _, *index = (column.tolist() for column in batch.rates(self._pricer._engine))
        return dict(zip(positions, map(Target, rate, *index)))

    def _batch(self) -> dict[int, Target]:
        wanted = self._last_days > self._cutoff()
        return (
            self._solve(self._subsets(wanted), np.flatnonzero(wanted).tolist())
            if wanted.any()
            else {}
        )

    def __getitem__(self, position: int) -> Target:
        if self._version != self.ticker.tick.version:
            # Reading a lazy curve can itself notify, so take the version afterwards.
            try:
                self._targets = self._batch()
            except ConvexityError:
                self._targets = {}  # One coupon's trouble must not fail the others.
            self._version = self.ticker.tick.version
        if position not in self._targets:
            self._targets |= self._solve(Batch([self.terms[position]]), [position])
        return self._targets[position]
