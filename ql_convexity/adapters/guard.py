"""The guard against misread terms: without volatility, our rate must be the coupon's own.

It runs when a coupon is first priced. docs/coupons.md lists where QuantLib's number is the wrong
one, and what we compare with there.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import QuantLib as ql

from .. import wheel
from ..dates import date, today
from ..errors import ConvexityError
from ..methods.numerics.rates import Array
from ..wheel.coupons import borrowed, hides_its_pricer, refresh
from .coupons import CouponReader, swap_indexes
from .overnight_coupons import plain_overnight, rounding
from .terms import Terms

# Forwards agree to 1e-12 or better. The smallest misreading, one day of a period, is over 1e-8.
_TOLERANCE = 1e-10
# A swap that starts after this day of the month may roll as a month's end does.
_MID_MONTH = 23


def _own_ibor_rate(terms: Terms, coupon: ql.FloatingRateCoupon) -> float | None:
    if not terms.has_strikes and not isinstance(coupon, ql.CappedFlooredCoupon):
        try:
            return coupon.indexFixing()
        except RuntimeError:
            pass  # It has no pricer, so lend it one.
    if hides_its_pricer(coupon):
        return None
    with borrowed(coupon):
        coupon.setPricer(wheel.still_ibor_pricer(terms.indexed))
        return coupon.adjustedFixing()


def _own_overnight_rate(terms: Terms, coupon: ql.FloatingRateCoupon) -> float | None:
    """From the coupon's own dates and index, since its pricer may cache or have a volatility."""
    assert terms.period is not None
    plain = plain_overnight(coupon)
    assert plain is not None
    days = np.array(plain.dt())
    if len(days) != len(terms.period.fixings):
        return None  # Telescopic value dates leave out days, and QuantLib's rate is approximate.
    if not terms.period.compounded:
        return float(days @ plain.indexFixings()) / plain.accrualPeriod()
    return (
        _compounded_from_fixings(terms, coupon) if terms.period.spread else plain.adjustedFixing()
    )


def _compounded_from_fixings(terms: Terms, coupon: ql.FloatingRateCoupon) -> float:
    """Slower than the coupon's `rate()`, but never left over from before updates went off."""
    plain = plain_overnight(coupon)
    assert plain is not None and terms.period is not None
    growth = np.prod(1 + np.multiply(plain.dt(), np.add(plain.indexFixings(), terms.period.spread)))
    return float(growth - 1) / terms.period.accrual


def _own_swap_rate(terms: Terms, indexes: Sequence[ql.SwapIndex]) -> float:
    rates = [wheel.still_swap_rate(index, terms.fixing) for index in indexes]
    return float(np.dot(terms.weights, rates))


def _differs(ours: float, own: float | None) -> bool:
    return own is not None and not abs(ours - own) < _TOLERANCE


def _mismatch(ours: float, own: float) -> ConvexityError:
    return ConvexityError(
        f"without volatility its rate is {own:.10g}, but its terms as read give {ours:.10g}, so it "
        "has a feature that is unsupported"
    )


def _check_swap_rates(members: Sequence[Terms], forwards: Array) -> None:
    """A swap rate costs as much as a native pricing, so one coupon speaks for its index."""
    now = today()
    for terms, forward in zip(members[::-1], forwards[::-1].tolist()):
        index = terms.indexes[0].conventions.index
        if terms.fixing > now and index.valueDate(date(terms.fixing)).dayOfMonth() <= _MID_MONTH:
            indexes = swap_indexes(terms.source)
            if _differs(forward, _own_swap_rate(terms, indexes)):
                for each in indexes:
                    wheel.forget_last_swap(each, terms.fixing)
                if _differs(forward, own := _own_swap_rate(terms, indexes)):
                    raise _mismatch(forward, own)
            return


def _check_one(terms: Terms, forward: float) -> None:
    coupon = terms.source
    if terms.period is None:
        forward = min(max(forward, terms.strikes.floor), terms.strikes.cap)
        own = _own_ibor_rate(terms, coupon)
    else:
        terms.rounded = terms.rounded or rounding(coupon)
        own = _own_overnight_rate(terms, coupon)
        if terms.period.compounded and _differs(forward, own):
            own = _compounded_from_fixings(terms, coupon)
    if own is not None and _differs(forward, own):
        raise _mismatch(forward, own)


def check_whole(terms: Terms, forward: float) -> None:
    """For a multiple-resets or stub coupon, given its `forward` before its gearing."""
    coupon = terms.source
    assert coupon is not None
    if wheel.cast("as_stub_ibor_coupon", coupon) is not None:
        own = coupon.index().fixing(coupon.fixingDate())
    else:
        refresh(coupon)
        own = (coupon.rate() - terms.spread) / terms.gearing
    if _differs(forward, own):
        raise _mismatch(forward, own)
    terms.source = None


def _read_again(terms: Terms) -> bool:
    """Whether the coupon now shows what had to be guessed when it had no curve or no pricer."""
    fresh = CouponReader().outline(terms.source)
    fresh.strikes, fresh.unread = terms.strikes, terms.unread

    def guesses(each: Terms) -> object:
        return each.ends, each.period and each.period.annual

    changed = guesses(fresh) != guesses(terms)
    if changed:
        terms.revise(fresh)
    return changed


def check(members: Sequence[Terms], forwards: Array) -> None:
    """Compare coupons that share an index with their `forwards`, and let go of those that pass.

    Terms that had to be read again get a new `revision`, and must be priced and checked again.
    """
    now, reader = today(), CouponReader()
    for terms in members:
        if terms.unread:
            reader.reveal(terms)
            terms.revision += 1
    if members[0].period is None and not members[0].is_ibor:
        _check_swap_rates(members, forwards)
        passed = list(members)
    else:
        passed = []
        for terms, forward in zip(members, forwards.tolist()):
            try:
                if terms.period is not None or terms.fixing >= now:
                    _check_one(terms, forward)
                passed.append(terms)
            except ConvexityError:
                if not _read_again(terms):
                    raise
    for terms in passed:
        # A stored fixing proves nothing of how the rate is forecast, should the date go back.
        if terms.fixing > now:
            terms.source = None
