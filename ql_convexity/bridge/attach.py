"""Price the user's own coupons in place."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import QuantLib as ql

from .. import wheel
from ..adapters.coupons import CouponReader, Description
from ..adapters.overnight_coupons import plain_overnight
from ..adapters.reading import Reading
from ..adapters.targets import floating_coupons
from ..dates import last_paid, today
from ..errors import ConvexityError, check_limit, naming, warn
from ..methods.numerics.payoffs import Strikes
from ..pricers.base import Pricer, checked_pricer, engine_of
from ..pricers.batch import Batch, checked_unpaid
from ..products.structured import StructuredLeg
from ..products.terms import Terms
from ..unions import Trade
from ..wheel.coupons import hides_its_pricer, shown_pricer
from ..wheel.selfcheck import SelfCheck
from ..wheel.strikes import carrier_of
from .bonds import follow_coupons
from .carrier import USE_ADJUSTED_LEG, Carrier
from .cms_carriers import CappedCmsCarrier, CmsCarrier
from .ibor_carriers import IborCarrier
from .live import LiveRates, live_rates
from .overnight_carriers import CappedOvernightCarrier
from .selfcheck import try_route

MAX_COUPONS = 100_000
# Once it has its carrier, the user's coupon must return our rate to within this.
_AGREEMENT = 1e-9
# A collar narrower than this is a fixed rate.
_NO_WIDTH = 2e-10
# This stands in for strikes that are not yet read, to find out whether the pricer can price
# options.
_ANY_FLOOR = Strikes(floor=0.0)


def set_coupon_pricer(target: Trade, pricer: Pricer | ql.FloatingRateCouponPricer) -> None:
    """Make a coupon, leg, `ql.Swap` or `ql.Bond` return the pricer's rates from now on.

    QuantLib's own `rate()`, `amount()`, `convexityAdjustment()` and `NPV()` then follow quotes,
    handles, fixings and the evaluation date with no further call. Fixed coupons and redemptions are
    left alone.

    Args:
        target: The coupon, leg, swap or bond. Pass a bond itself and not its cash flows, so that it
            follows them.
        pricer: One of our pricers, or a native QuantLib one. In a swap, a native pricer goes to the
            coupons of its own kind.

    Raises:
        ConvexityError: A coupon cannot be priced in place. No coupon has then changed.

    >>> from ql_convexity import HullWhite, ModelPricer, sample, set_coupon_pricer
    >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
    >>> leg = market.cms_leg("10Y", 10)
    >>> set_coupon_pricer(leg, pricer)
    >>> round(leg[-1].amount())
    7947
    """
    if isinstance(target, StructuredLeg):
        raise ConvexityError(
            f"{target} has no QuantLib coupons to price in place; {USE_ADJUSTED_LEG}"
        )
    if isinstance(target, ql.CallableBond):
        warn("a callable bond has only fixed coupons, so a pricer does nothing; price it in a Book")
    coupons = floating_coupons(target)
    check_limit(len(coupons), MAX_COUPONS, "coupons to price in place", "use Book")
    with wheel.notifying():
        if isinstance(pricer, ql.FloatingRateCouponPricer):
            _set_native(coupons, pricer, partly=isinstance(target, ql.Swap))
        else:
            with _advising_for(target):
                _attach(coupons, checked_pricer(pricer))
        if isinstance(target, ql.Bond):
            follow_coupons(target, coupons)


@contextmanager
def _advising_for(target: Trade) -> Iterator[None]:
    try:
        yield
    except ConvexityError as error:
        if not isinstance(target, ql.Instrument) or USE_ADJUSTED_LEG not in str(error):
            raise
        advice = "use adjusted(instrument, pricer), or adjusted_leg for one leg"
        raise ConvexityError(str(error).replace(USE_ADJUSTED_LEG, advice)) from error


class _Change(NamedTuple):
    coupon: ql.FloatingRateCoupon
    pricer: ql.FloatingRateCouponPricer
    # Raises unless the coupon returns what it should.
    verify: Callable[[], None] = lambda: None
    # For the coupon inside a capped overnight one.
    inner_pricer: ql.FloatingRateCouponPricer | None = None


def _commit(changes: Sequence[_Change]) -> None:
    """All or nothing. Coupons whose pricers cannot be given back wait until the others are done."""
    restorable = [not (hides_its_pricer(c.coupon) or plain_overnight(c.coupon)) for c in changes]
    before = [(c.coupon, shown_pricer(c.coupon)) for c, can in zip(changes, restorable) if can]
    try:
        for turn in (True, False):
            some = [change for change, can in zip(changes, restorable) if can == turn]
            for change in some:
                with naming(Description(change.coupon)):
                    ql.setCouponPricer([change.coupon], change.pricer)
                    if (inner := plain_overnight(change.coupon)) and change.inner_pricer:
                        inner.setPricer(change.inner_pricer)
            for change in some:
                change.verify()
    except BaseException:
        for coupon, pricer in before:
            coupon.setPricer(pricer)
        raise


def _suits(coupon: ql.FloatingRateCoupon, pricer: ql.FloatingRateCouponPricer) -> bool:
    index = coupon.index()
    for_overnight = "Overnight" in type(pricer).__name__
    if ql.as_swap_index(index) is not None:
        return isinstance(pricer, ql.CmsCouponPricer)
    if ql.as_iborindex(index) is None:
        return isinstance(pricer, ql.CmsSpreadCouponPricer) and index.familyName() != "BMA"
    if plain_overnight(coupon) is not None:
        return for_overnight
    return not (for_overnight or isinstance(pricer, ql.CmsCouponPricer | ql.CmsSpreadCouponPricer))


def _set_native(
    coupons: Sequence[ql.FloatingRateCoupon], pricer: ql.FloatingRateCouponPricer, partly: bool
) -> None:
    suited = [_suits(coupon, pricer) for coupon in coupons]
    if not all(suited) and not (partly and any(suited)):
        coupon = coupons[suited.index(False)]
        raise ConvexityError(f"{Description(coupon)}: a {type(pricer).__name__} cannot price it")
    _commit([_Change(coupon, pricer) for coupon, suits in zip(coupons, suited) if suits])


def _attach(coupons: Sequence[ql.FloatingRateCoupon], pricer: Pricer) -> None:
    _check_carriers()
    quanto = engine_of(pricer).fx is not None
    readings = [Reading(terms) for terms in _read(coupons, pricer, quanto)]
    carried = {i: each for i, each in enumerate(readings) if _needs_carrier(each.terms, quanto)}
    now = today()
    # The live rates price the other coupons. Pricing these too finds their faults before any
    # change.
    _price([r for i, r in enumerate(readings) if r.terms.fixing <= now or i not in carried], pricer)
    live = dict(zip(carried, live_rates(list(carried.values()), pricer, open_only=True)))
    terms = [each.terms for each in readings]
    changes = [
        _carried(coupon, *live[i]) if i in live else _Change(coupon, _zero_vol_pricer(terms[i]))
        for i, coupon in enumerate(coupons)
        if i in live or not (terms[i].period or terms[i].rule)
    ]
    _commit(changes)
    # Clear every cached rate, as a native pricer would. Otherwise a change made with notifications
    # off would leave it stale.
    for rates in {rates for rates, _ in live.values()}:
        rates.expire()


def _read(coupons: Sequence[ql.FloatingRateCoupon], pricer: Pricer, quanto: bool) -> list[Terms]:
    """The coupons' checked terms."""
    reader = CouponReader(replacing_pricers=True)
    readings = [reader.outline(coupon) for coupon in coupons]
    for each in readings:
        _check_supported(each.terms, quanto)
    unread = [each for each in readings if each.has_unread_strikes]
    at_risk = [r for r in unread if hides_its_pricer(r.coupon) and carrier_of(r.coupon) is None]
    if at_risk and quanto:
        raise ConvexityError(
            f"{at_risk[0].terms}: reading its cap and floor costs it its pricer, and a "
            "quanto may then prove out of reach; call setPricer(None) on the coupon first"
        )
    # Look for bad input before probing, which names no cause and may cost a coupon its pricer.
    without_probing = [
        Reading(each.terms._replace(strikes=_ANY_FLOOR)) if each.has_unread_strikes else each
        for each in readings
    ]
    if at_risk:
        _price(without_probing, pricer)
    checked = checked_unpaid(without_probing, engine_of(pricer))
    revealed = iter(checked_unpaid([_revealed(reader, x) for x in unread], engine_of(pricer)))
    return [
        (next(revealed) if x.has_unread_strikes else own).terms for x, own in zip(readings, checked)
    ]


def _revealed(reader: CouponReader, reading: Reading) -> Reading:
    with naming(reading.terms):
        return reader.revealed(reading)


def _price(readings: Sequence[Reading], pricer: Pricer) -> None:
    """Coupons that have been paid are left out, since their fixings may be missing."""
    paid = last_paid()
    Batch([each for each in readings if each.terms.payment > paid]).rates(engine_of(pricer))


def _check_supported(terms: Terms, quanto: bool) -> None:
    if len(terms.indexes) == 2:
        raise ConvexityError(
            f"{terms}: a CMS spread coupon cannot be priced in place; {USE_ADJUSTED_LEG}"
        )
    period = terms.period
    has_fixed = terms.fixing < today()
    if terms.naked or (period and terms.rule):
        kind = "an overnight coupon with daily strikes or a naked option"
    elif terms.rule:
        if has_fixed or (not quanto and all(part.natural for part in terms.parts)):
            return
        kind = "a multiple-resets or stub coupon that needs an adjustment"
    elif period is None or (has_fixed and not terms.has_strikes):
        return
    elif period.spread:
        kind = "an overnight coupon whose spread compounds"
    elif terms.has_strikes or (not quanto and period.is_natural(terms.payment)):
        return
    else:
        kind = "an overnight coupon that needs an adjustment"
    raise ConvexityError(
        f"{terms}: {kind} cannot be priced in place, because no QuantLib pricer for it can be set "
        f"to our rate; {USE_ADJUSTED_LEG}"
    )


def _needs_carrier(terms: Terms, quanto: bool) -> bool:
    if terms.period or terms.rule:
        return terms.has_strikes
    if terms.has_strikes:
        return terms.strikes.cap - terms.strikes.floor > _NO_WIDTH
    return quanto or not terms.natural


def _carried(coupon: ql.FloatingRateCoupon, rates: LiveRates, position: int) -> _Change:
    terms = rates.terms[position]
    kind: Callable[[LiveRates, int, ql.FloatingRateCoupon], Carrier] = CmsCarrier
    if terms.period is not None:
        kind = CappedOvernightCarrier
    elif terms.is_ibor:
        kind = IborCarrier
    elif terms.has_strikes:
        kind = CappedCmsCarrier
    with naming(terms):
        carrier = kind(rates, position, coupon)
        native = carrier.live()
    inner = carrier.notifying_pricer() if isinstance(carrier, CappedOvernightCarrier) else None
    if terms.fixing <= today():
        return _Change(coupon, native, inner_pricer=inner)
    carrier.update()
    expected = rates[position].rate

    def verify() -> None:
        with naming(terms):
            if not abs(coupon.rate() - expected) < _AGREEMENT:
                raise ConvexityError(
                    f"it returns {coupon.rate():.10g} in place of {expected:.10g}; "
                    f"{USE_ADJUSTED_LEG}"
                )

    return _Change(coupon, native, verify, inner)


def _zero_vol_pricer(terms: Terms) -> ql.FloatingRateCouponPricer:
    """A native pricer for a coupon that needs no adjustment."""
    return wheel.flat_ibor_pricer(terms.indexed) if terms.is_ibor else wheel.zero_vol_cms_pricer()


def _in_place(coupons: list[ql.CashFlow], pricer: Pricer) -> list[ql.CashFlow]:
    set_coupon_pricer(coupons, pricer)
    return coupons


_check_carriers = SelfCheck(lambda: try_route(_in_place))
