"""Ways to have QuantLib call Python on every read, and not only after a notification.

`ql.DerivedQuote` keeps its value until it is notified, which it is not while updates are off.
"""

from __future__ import annotations

import dis
import sys
from collections.abc import Callable
from functools import cache
from types import CodeType
from typing import TypeVar

import QuantLib as ql

from .updates import notifying

_Curve = ql.YieldTermStructureHandle
_CLOCK_DAYS = 100 * 365
_AFTER_YIELD_FROM = 2

Result = TypeVar("Result")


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


@cache
def _entered_unchecked(code: CodeType) -> CodeType:
    """The same code, but a waiting signal is handled inside its `try` and not before it.

    From 3.11 a function starts with a RESUME that handles signals, unless its argument says that it
    follows a `yield from`. Any Ctrl-C during QuantLib's own work is waiting there.
    """
    if sys.implementation.name != "cpython" or not (3, 11) <= sys.version_info < (3, 15):
        return code
    start = next(each for each in dis.get_instructions(code) if each.opname == "RESUME")
    patched = bytearray(code.co_code)
    patched[start.offset + 1] = _AFTER_YIELD_FROM
    return code.replace(co_code=bytes(patched))


def interruptible(function: Callable[..., Result]) -> Callable[..., Result]:
    """For what QuantLib calls directly: it turns Ctrl-C into a `RuntimeError`, or drops it."""

    def callback(*values: float) -> Result:
        try:
            if type(sys.getprofile()) is not _Interrupter:
                return function(*values)
        except KeyboardInterrupt:
            sys.setprofile(_Interrupter())
            raise
        raise KeyboardInterrupt

    callback.__code__ = _entered_unchecked(callback.__code__)
    return callback


def observer(function: Callable[[], None]) -> ql.Observer:
    """Ctrl-C waits for its notification, whose loss would leave a stale price.

    `function` may be called again for the same one.
    """

    def callback() -> None:
        try:
            function()
        except KeyboardInterrupt:
            function()
            sys.setprofile(_Interrupter())

    callback.__code__ = _entered_unchecked(callback.__code__)
    return ql.Observer(callback)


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
