"""Make a bond follow its coupons. QuantLib's floating-rate bonds observe only their index."""

from __future__ import annotations

import weakref
from collections.abc import Sequence
from contextlib import suppress

import QuantLib as ql

from .. import wheel
from ..wheel.callbacks import observer
from .live import paused

# An observer lives as long as the user's Python object for its bond, and does not hold the bond.
_observers: weakref.WeakKeyDictionary[ql.Bond, ql.Observer] = weakref.WeakKeyDictionary()


class _Refresher:
    def __init__(self, bond: ql.Bond) -> None:
        self._bond = weakref.ref(bond)
        self._busy = False

    def __call__(self) -> None:
        # Refreshing the bond makes its other coupons notify too.
        if (bond := self._bond()) is None or self._busy:
            return
        try:
            self._busy = True
            if wheel.HAS_DEEP_UPDATE:
                bond.deepUpdate()
            else:
                # Old wheels have no `deepUpdate`. There, only a failed calculation marks a bond as
                # out of date.
                with paused(), suppress(RuntimeError):
                    bond.recalculate()
        finally:
            self._busy = False


def follow_coupons(bond: ql.Bond, coupons: Sequence[ql.FloatingRateCoupon]) -> None:
    refresh = _Refresher(bond)
    _observers[bond] = follower = observer(refresh)
    for coupon in coupons:
        follower.registerWith(coupon)
    refresh()
