"""Ways to have QuantLib call Python on every read, and not only after a notification.

`ql.DerivedQuote` keeps its value until it is notified, which it is not while updates are off.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import cache

import QuantLib as ql

from .updates import notifying

_Curve = ql.YieldTermStructureHandle
_CLOCK_DAYS = 100 * 365


class _Interrupter:
    """A profile function, set as a callback leaves. It raises as the next Python call returns.

    That is the call that entered QuantLib. An exception from a profile function replaces the one
    in flight, and removes that function.
    """

    def __init__(self) -> None:
        self._depth = 1

    def __call__(self, _frame: object, event: str, _value: object) -> None:
        # A bootstrap may catch the failure and call back again.
        self._depth += (event == "call") - (event == "return")
        if self._depth < 0:
            raise KeyboardInterrupt


def interruptible(function: Callable[..., float]) -> Callable[..., float]:
    """For what QuantLib calls directly: it turns Ctrl-C into a `RuntimeError`, or drops it."""

    def callback(*values: float) -> float:
        try:
            if type(sys.getprofile()) is not _Interrupter:
                return function(*values)
        except KeyboardInterrupt:
            sys.setprofile(_Interrupter())
            raise
        raise KeyboardInterrupt

    return callback


@cache
def _clock() -> ql.YieldTermStructureHandle:
    """A curve whose zero rate is the time, in centuries."""
    start = ql.Date.minDate()
    curve = ql.ZeroCurve([start, start + 2 * _CLOCK_DAYS], [0.0, 2.0], ql.Actual365Fixed())
    curve.enableExtrapolation()
    return _Curve(curve)


def calling_curve(
    base: ql.YieldTermStructureHandle, zero_rate: Callable[[float, int], float]
) -> ql.YieldTermStructureHandle:
    """A curve with the dates and notifications of `base`, and a continuous `zero_rate`.

    That gets the zero rate of `base` and 365 times the time, rounded, on each read after the start.
    """

    @interruptible
    def composite(own: float, centuries: float) -> float:
        return zero_rate(own, round(centuries * _CLOCK_DAYS))

    return _Curve(ql.CompositeZeroYieldStructure(base, _clock(), composite))


def restless_quote(function: Callable[[], None]) -> ql.QuoteHandle:
    """A quote that calls `function` on each read, and keeps a lazy reader from resting.

    Its value is QuantLib's null, about 3e38, which is the one value that is never cached. It
    notifies while it is read, so the reader is out of date again as soon as it has calculated.
    """
    poke = ql.SimpleQuote(0.0)

    @interruptible
    def read(count: float) -> float:
        function()
        with notifying():
            poke.setValue(count + 1)
        return ql.nullDouble()

    return ql.QuoteHandle(ql.DerivedQuote(ql.QuoteHandle(poke), read))
