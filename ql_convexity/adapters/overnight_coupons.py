"""Read an overnight coupon: its period, its strikes on the period or on each day, its rounding."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import QuantLib as ql

from .. import wheel
from ..methods.numerics.payoffs import NO_STRIKES, Strikes
from ..methods.numerics.rules import DailyStrikes
from ..wheel.coupons import refresh
from ..wheel.strikes import shown_strikes
from .indexes import IndexReader
from .overnight import OvernightDays, OvernightPeriod, OvernightRules
from .terms import Terms, fixing_terms


def _capped(coupon: ql.FloatingRateCoupon) -> ql.FloatingRateCoupon | None:
    return wheel.cast("as_capped_floored_overnight_indexed_coupon", coupon)


def plain_overnight(coupon: ql.FloatingRateCoupon) -> ql.OvernightIndexedCoupon | None:
    """The overnight coupon that this is, or that it caps."""
    capped = _capped(coupon)
    return ql.as_overnight_indexed_coupon(coupon) if capped is None else capped.underlying()


def rounding(coupon: ql.FloatingRateCoupon) -> Callable[[float], float] | None:
    """No method shows the precision, so a rounded rate comes from the coupon's own amount."""
    plain = ql.as_overnight_indexed_coupon(coupon)
    if plain is None or not (size := plain.accrualPeriod() * plain.nominal()):
        return None
    if math.isclose(plain.amount(), plain.rate() * size, rel_tol=1e-13):
        return None

    def rate(unrounded: float) -> float:
        if not math.isclose(plain.rate(), unrounded, abs_tol=1e-13):
            refresh(plain)
        return plain.amount() / size

    return rate


def read_overnight(
    terms: Terms,
    coupon: ql.FloatingRateCoupon,
    index: ql.IborIndex,
    indexes: IndexReader,
    days: OvernightDays,
) -> bool:
    """Complete the terms, if it is such a coupon."""
    if (plain := plain_overnight(coupon)) is None:
        return False
    later, spread = wheel.later_overnight_terms(plain), 0.0
    if later and later[0] and plain.averagingMethod() == ql.RateAveraging.Compound:
        spread, terms.spread = terms.spread, 0.0
    rules = OvernightRules(
        plain.averagingMethod(),
        plain.fixingDays(),
        plain.lockoutDays(),
        plain.applyObservationShift(),
        rest=(False, *later[1:]) if later else (),
    )
    dates = plain.accrualStartDate(), plain.accrualEndDate()
    reference = plain.referencePeriodStart(), plain.referencePeriodEnd()
    terms.period = OvernightPeriod(
        index, *dates, plain.dayCounter(), rules, reference, spread, days
    )
    if (capped := _capped(coupon)) is not None:
        _read_options(terms, capped, terms.period, indexes)
    elif later:
        with suppress(RuntimeError):  # The guard looks again once there is a curve.
            terms.rounded = rounding(coupon)
    return True


def _present(strike: float, absent: float) -> float:
    return absent if strike == ql.nullDouble() else strike


def _read_options(
    terms: Terms, coupon: ql.FloatingRateCoupon, period: OvernightPeriod, indexes: IndexReader
) -> None:
    if coupon.dailyCapFloor():
        strikes = shown_strikes(coupon)
        if strikes != NO_STRIKES:
            _split_into_days(terms, period, strikes, indexes)
    else:
        limits = _present(coupon.floor(), -math.inf), _present(coupon.cap(), math.inf)
        strikes = terms.strikes = terms.index_strikes(*limits)
    if coupon.nakedOption():
        # QuantLib holds a floor or a collar as it is in the coupon, and a cap alone long.
        terms.gearing *= 1.0 if math.isfinite(strikes.floor) else -1.0
        terms.naked, terms.spread = True, 0.0


def _split_into_days(
    terms: Terms, period: OvernightPeriod, strikes: Strikes, indexes: IndexReader
) -> None:
    index, fixings = indexes.fixing(period.index), period.fixings.tolist()
    paid = [terms.payment] * len(fixings)
    if period.compounded:
        ends = np.array([index.conventions.maturity(day) for day in fixings])
        paid = np.maximum(ends + (terms.payment - ends[-1]), fixings).tolist()
    sides = [Strikes(floor=strikes.floor), Strikes(cap=strikes.cap)]
    days = [
        fixing_terms([index], [day], payment, strikes=side)
        for side in sides
        if side != NO_STRIKES
        for day, payment in zip(fixings, paid)
    ]
    terms.parts = (Terms(terms.payment, period=period, source=terms.source), *days)
    terms.rule = DailyStrikes(
        strikes, period.accruals, period.accrual, period.compounded, period.spread
    )
    terms.source = None
