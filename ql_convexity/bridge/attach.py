"""Price the user's own coupons in place."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import QuantLib as ql

from .. import wheel
from ..adapters.coupons import CouponReader, Terms
from ..adapters.schedules import is_overnight
from ..adapters.targets import floating_coupons
from ..dates import last_paid, today
from ..errors import ConvexityError, naming
from ..pricers.base import Pricer, checked_pricer
from ..pricers.batch import Batch
from ..wheel import hidden
from .carrier import USE_ADJUSTED_LEG, Carrier
from .cms_carriers import CappedCmsCarrier, CmsCarrier
from .ibor_carriers import CappedIborCarrier, IborCarrier, flat_black_pricer
from .live import LiveRates, Ticker

MAX_COUPONS = 100_000
# What the user's coupon must agree to, once it has its carrier.
_AGREEMENT = 1e-9
# A collar narrower than this is a fixed rate.
_NO_WIDTH = 2e-10


def set_coupon_pricer(target: Any, pricer: Any) -> None:
    """Make a coupon, leg, `ql.Swap` or `ql.Bond` return the pricer's rates from now on.

    QuantLib's own `rate()`, `amount()`, `convexityAdjustment()` and `NPV()` then follow quotes,
    handles, fixings and the evaluation date with no further call. Fixed coupons and redemptions
    are left alone. If it raises, no coupon has changed.

    A native QuantLib pricer is accepted too. In a swap it goes to the coupons of its own kind.
    """
    coupons = floating_coupons(target)
    if len(coupons) > MAX_COUPONS:
        raise ConvexityError(
            f"there are over {MAX_COUPONS:,} coupons, the limit in place; use Book"
        )
    if isinstance(pricer, ql.FloatingRateCouponPricer):
        _set_native(coupons, pricer, partly=isinstance(target, ql.Swap))
    else:
        _attach(coupons, checked_pricer(pricer))


def _suits(coupon: Any, pricer: Any) -> bool:
    index = coupon.index()
    if ql.as_swap_index(index) is not None:
        return isinstance(pricer, ql.CmsCouponPricer)
    if ql.as_iborindex(index) is None:
        return isinstance(pricer, ql.CmsSpreadCouponPricer)
    if is_overnight(index) and not isinstance(coupon, ql.IborCoupon):
        return "Overnight" in type(pricer).__name__
    return not isinstance(pricer, ql.CmsCouponPricer | ql.CmsSpreadCouponPricer) and (
        "Overnight" not in type(pricer).__name__
    )


def _set_native(coupons: Sequence[Any], pricer: Any, partly: bool) -> None:
    suited = [_suits(coupon, pricer) for coupon in coupons]
    if not all(suited) and not (partly and any(suited)):
        coupon = coupons[suited.index(False)]
        raise ConvexityError(
            f"coupon on {coupon.index().name()}, paid on {coupon.date().ISO()}: "
            f"a {type(pricer).__name__} cannot price it"
        )
    _commit([(coupon, pricer) for coupon, suits in zip(coupons, suited) if suits], lambda: None)


def _commit(changes: Sequence[tuple[Any, Any]], verify: Callable[[], None]) -> None:
    before = [coupon.pricer() for coupon, _ in changes] if hidden.CAN_RESTORE_PRICER else []
    try:
        for coupon, pricer in changes:
            with naming(f"coupon paid on {coupon.date().ISO()}"):
                ql.setCouponPricer([coupon], pricer)
        verify()
    except BaseException:
        for (coupon, _), pricer in zip(changes, before):
            coupon.setPricer(pricer)
        raise


def _attach(coupons: Sequence[Any], pricer: Pricer) -> None:
    reader, now = CouponReader(replacing_pricers=True), today()
    outlines = [reader.outline(coupon) for coupon in coupons]
    terms = [each for each, _ in outlines]
    for each in terms:
        _check_supported(each, pricer)
    if not hidden.CAN_RESTORE_PRICER and any(hides for _, hides in outlines):
        # Here a probe costs the coupon its pricer, so look for bad input first.
        _validate(terms, pricer)
    for coupon, (each, hides) in zip(coupons, outlines):
        if hides:
            reader.reveal(each, coupon)

    carried = [i for i, each in enumerate(terms) if _needs_carrier(each, pricer)]
    covered = {i for i in carried if terms[i].fixing > now}
    _validate([each for i, each in enumerate(terms) if i not in covered], pricer)
    rates = LiveRates([terms[i] for i in carried], pricer, open_only=True)
    natives, expected = {}, {}
    for position, i in enumerate(carried):
        with naming(terms[i]):
            carrier = _carrier_class(terms[i])(rates, position, coupons[i])
            natives[i] = carrier.live()
        if i in covered:
            carrier.update()
            expected[i] = rates[position].rate

    def verify() -> None:
        for i, rate in expected.items():
            with naming(terms[i]):
                if not abs(coupons[i].rate() - rate) < _AGREEMENT:
                    raise ConvexityError(
                        f"it returns {coupons[i].rate():.10g} in place of {rate:.10g}; "
                        f"{USE_ADJUSTED_LEG}"
                    )

    changes = [(c, natives.get(i) or _passive_pricer(terms[i])) for i, c in enumerate(coupons)]
    _commit([change for change in changes if change[1] is not None], verify)


def _validate(terms: Sequence[Terms], pricer: Pricer) -> None:
    """Price the coupons that are still to be paid, for the errors. Older fixings may be missing."""
    paid = last_paid()
    Batch([replace(each, settled=None) for each in terms if each.payment > paid]).rates(
        pricer._engine
    )


def _check_supported(terms: Terms, pricer: Pricer) -> None:
    if len(terms.indexes) == 2:
        raise ConvexityError(
            f"{terms}: a CMS spread coupon cannot be priced in place; {USE_ADJUSTED_LEG}"
        )
    period = terms.period
    if period is None or (terms.fixing < today() and not terms.has_strikes):
        return
    if terms.has_strikes or pricer._changes_currency or not period.is_natural(terms.payment):
        raise ConvexityError(
            f"{terms}: an overnight coupon that needs an adjustment or has a cap or floor cannot "
            "be priced in place, because QuantLib's overnight pricers take no live quote; "
            f"{USE_ADJUSTED_LEG}"
        )


def _needs_carrier(terms: Terms, pricer: Pricer) -> bool:
    if terms.period is not None or _has_stale_strikes(terms):
        return False
    if terms.has_strikes:
        return terms.strikes[1] - terms.strikes[0] > _NO_WIDTH
    return pricer._changes_currency or not terms.natural


def _has_stale_strikes(terms: Terms) -> bool:
    return terms.settled is not None or (terms.has_strikes and terms.fixing <= today())


def _carrier_class(terms: Terms) -> Callable[[LiveRates, int, Any], Carrier]:
    if terms.indexes[0].conventions.tenor is None:
        return CappedIborCarrier if terms.has_strikes else IborCarrier
    return CappedCmsCarrier if terms.has_strikes else CmsCarrier


def _passive_pricer(terms: Terms) -> Any:
    """For a coupon whose rate QuantLib gets right by itself, or None if it has such a pricer."""
    if terms.period is not None:
        return None
    vol = ql.makeQuoteHandle(0.0)
    if _has_stale_strikes(terms):
        message = (
            f"{terms}: it had fixed when it was given its pricer; call set_coupon_pricer again"
        )

        def refuse() -> float:
            raise ConvexityError(message)

        # A volatility is only read if the evaluation date goes back before the fixing.
        vol = Ticker([]).quote(refuse)
    if terms.indexes[0].conventions.tenor is None:
        return flat_black_pricer(vol, ql.makeQuoteHandle(0.0), terms.indexed)
    return wheel.flat_tsr(vol, 0.0, -1e3, 1e3, 0.0)
