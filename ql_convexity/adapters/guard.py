"""The guard against misread terms: without volatility, our rate must be the coupon's own.

It runs when a coupon is first priced. docs/coupons.md lists where QuantLib's number is the wrong
one, and what we compare with there.
"""

from collections.abc import Sequence

import numpy as np
import QuantLib as ql

from .. import wheel
from ..dates import date, today
from ..errors import ConvexityError
from ..methods.numerics.rates import Array
from ..products.terms import Terms
from ..wheel.coupons import borrowed, hides_its_pricer, refresh
from .coupons import CouponReader, swap_indexes
from .overnight_coupons import plain_overnight, rounding
from .reading import Reading

# Forwards agree to 1e-12 or better. The smallest misreading, one day of a period, is over 1e-8.
_TOLERANCE = 1e-10
# A swap that starts after this day of the month may roll as a month's end does.
_MID_MONTH = 23


def _own_ibor_rate(terms: Terms, coupon: ql.FloatingRateCoupon) -> float | None:
    if (terms.naked or not terms.has_strikes) and not isinstance(coupon, ql.CappedFlooredCoupon):
        try:
            return coupon.indexFixing()
        except RuntimeError:
            pass  # It has no pricer, so lend it one.
    if hides_its_pricer(coupon):
        return None
    with borrowed(coupon):
        coupon.setPricer(wheel.flat_ibor_pricer(terms.indexed))
        return coupon.adjustedFixing()


def _own_overnight_rate(terms: Terms, coupon: ql.FloatingRateCoupon) -> float | None:
    """The rate that the coupon's own dates and index give.

    Its pricer is not asked, since that may cache a rate or have a volatility.
    """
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
    rates = [wheel.zero_vol_swap_rate(index, terms.fixing) for index in indexes]
    return float(np.dot(terms.weights, rates))


def _differs(ours: float, own: float | None) -> bool:
    return own is not None and not abs(ours - own) < _TOLERANCE


def _mismatch(ours: float, own: float) -> ConvexityError:
    return ConvexityError(
        f"without volatility its rate is {own:.10g}, but its terms as read give {ours:.10g}, so it "
        "has a feature that is unsupported"
    )


def _check_swap_rates(members: Sequence[Reading], forwards: Array) -> None:
    """A swap rate costs as much as a native pricing, so only one coupon of an index is checked."""
    now = today()
    for reading, forward in zip(members[::-1], forwards[::-1].tolist()):
        terms = reading.terms
        index = terms.indexes[0].conventions.index
        if terms.fixing > now and index.valueDate(date(terms.fixing)).dayOfMonth() <= _MID_MONTH:
            indexes = swap_indexes(reading.coupon)
            if _differs(forward, _own_swap_rate(terms, indexes)):
                # An index keeps its last swap, which may be from before its curves changed.
                for each in indexes:
                    wheel.forget_last_swap(each, terms.fixing)
                if _differs(forward, own := _own_swap_rate(terms, indexes)):
                    raise _mismatch(forward, own)
            return


def _check_one(reading: Reading, forward: float) -> None:
    terms = reading.terms
    coupon = reading.coupon
    if terms.period is None:
        # The strikes of a cap or floor instrument are not those of its coupons.
        if not terms.naked:
            forward = min(max(forward, terms.strikes.floor), terms.strikes.cap)
        own = _own_ibor_rate(terms, coupon)
    else:
        own = _own_overnight_rate(terms, coupon)
        if terms.period.compounded and _differs(forward, own):
            own = _compounded_from_fixings(terms, coupon)
    if own is not None and _differs(forward, own):
        raise _mismatch(forward, own)


def is_checked_whole(terms: Terms) -> bool:
    """Whether it is a multiple-resets or stub coupon, of which no one part can be compared."""
    return terms.rule is not None and terms.period is None


def check_whole(reading: Reading, forward: float) -> None:
    """Compare a multiple-resets or stub coupon with `forward`, its rate before any gearing."""
    coupon = reading.coupon
    assert coupon is not None
    if wheel.cast("as_stub_ibor_coupon", coupon) is not None:
        own = coupon.index().fixing(coupon.fixingDate())
    else:
        refresh(coupon)
        own = (coupon.rate() - reading.terms.spread) / reading.terms.gearing
    if _differs(forward, own):
        raise _mismatch(forward, own)


def _read_again(reading: Reading) -> Reading | None:
    """A new reading, if the coupon now shows what had to be guessed without a curve or a pricer."""
    old = reading.terms
    fresh = CouponReader().outline(reading.coupon).terms

    def guesses(terms: Terms) -> object:
        return terms.ends, terms.period and terms.period.annual

    if guesses(fresh) == guesses(old):
        return None
    kept = {name: getattr(old, name) for name in ("strikes", "gearing", "spread", "naked")}
    return reading._replace(terms=fresh._replace(**kept))


def _passed(reading: Reading, now: int) -> Reading:
    """A coupon that has fixed is kept, in case the date goes back and its rate is forecast."""
    terms = reading.terms
    rounds = reading.rounding
    if terms.period is not None and not terms.naked:
        rounds = rounds or rounding(reading.coupon)
    return Reading(terms, None if terms.fixing > now else reading.coupon, False, rounds)


def checked(members: Sequence[Reading], forwards: Array) -> list[Reading]:
    """Compare coupons that share an index with their `forwards`, and let go of those that pass.

    A reading that comes back with other terms must be priced and checked again.
    """
    now = today()
    members = list(map(CouponReader().revealed, members))
    first = members[0].terms
    if first.period is None and not first.is_ibor:
        _check_swap_rates(members, forwards)
        return [_passed(each, now) for each in members]
    result = []
    for reading, forward in zip(members, forwards.tolist()):
        try:
            if reading.terms.period is not None or reading.terms.fixing >= now:
                _check_one(reading, forward)
            result.append(_passed(reading, now))
        except ConvexityError:
            if (again := _read_again(reading)) is None:
                raise
            result.append(again)
    return result
