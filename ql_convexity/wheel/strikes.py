"""Read the cap and floor that the wheel hides, leaving the coupon and the fixings as they were."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import NamedTuple, Protocol
from weakref import WeakSet

import QuantLib as ql

from ..dates import today
from ..errors import ConvexityError
from ..methods.numerics.payoffs import Strikes
from . import probes
from .counter import NotificationCounter
from .coupons import borrowed, hides_its_pricer
from .natives import flat_ibor_pricer, zero_vol_cms_pricer
from .probes import REACH
from .state import history_restored
from .updates import notifying, silent
from .versions import SHOWS_PRICERS

# Contracts have round strikes, so a probed strike is rounded to eight decimals if that is within
# the probe's error.
_DECIMALS = 8
_ROUNDING = 3e-11
# If the probe cannot switch notifications off, a curve may rebuild on its trial fixing. This value
# is mild enough for any bootstrap.
_BOOTSTRAP_REACH = 0.25


class Known(Protocol):
    """A carrier that remembers what was hidden in the coupon that it prices."""

    strikes: Strikes
    indexed: bool
    payment: int

    def ping(self) -> None: ...


# Old wheels cannot give a coupon its pricer back, so there a coupon of ours is looked up instead.
carriers: WeakSet[Known] = WeakSet()


def carrier_of(coupon: ql.FloatingRateCoupon) -> Known | None:
    """The carrier whose notification reaches the coupon. The coupon must have calculated."""
    listener = NotificationCounter([coupon])
    payment = coupon.date().serialNumber()
    with notifying():
        for carrier in [carrier for carrier in carriers if carrier.payment == payment]:
            carrier.ping()
            if listener.version:
                return carrier
    return None


class _Family(NamedTuple):
    """How to read one kind of coupon. `weight` is that of the first of `indexes`."""

    probe: Callable[[ql.FloatingRateCoupon], Strikes]
    zero_vol_pricer: Callable[[], ql.FloatingRateCouponPricer]
    indexes: tuple[ql.InterestRateIndex, ...]
    weight: float = 1.0


def _family(coupon: ql.FloatingRateCoupon, cms_probe: probes.CmsProbe) -> _Family:
    index = coupon.index()
    if (ibor := ql.as_iborindex(index)) is not None:
        return _Family(probes.ibor_strikes, lambda: flat_ibor_pricer(True), (ibor,))
    if (swap := ql.as_swap_index(index)) is not None:
        return _Family(cms_probe, zero_vol_cms_pricer, (swap,))
    spread = ql.as_swap_spread_index(index)
    parts = spread.swapIndex1(), spread.swapIndex2()
    # QuantLib's spread pricer accepts only a positive first gearing and a negative second one.
    if not spread.gearing1() > 0 > spread.gearing2() or parts[0].name() == parts[1].name():
        raise ConvexityError(probes.UNREADABLE)
    return _Family(
        probes.spread_strikes, lambda: probes.spread_pricer(0.0, 0.0, 0.0), parts, spread.gearing1()
    )


@contextmanager
def _fixing_restored(index: ql.InterestRateIndex, day: ql.Date) -> Iterator[None]:
    if index.hasHistoricalFixing(day):
        value = index.pastFixing(day)
        try:
            yield
        finally:
            index.addFixing(day, value, True)
        return
    with history_restored(index.name()):
        yield


def _from_fixings(
    coupon: ql.FloatingRateCoupon, family: _Family, reset: Callable[[], None]
) -> Strikes:
    """No volatility moves a rate that has fixed, but a very low or high fixing shows a strike."""
    day = coupon.fixingDate()
    first, *others = family.indexes
    with ExitStack() as stack:
        for index in family.indexes:
            stack.enter_context(_fixing_restored(index, day))
        for index in others:
            index.addFixing(day, 0.0, True)

        def strike(rate: float) -> float:
            first.addFixing(day, rate / family.weight, True)
            reset()
            kept = coupon.adjustedFixing()
            return math.copysign(math.inf, rate) if math.isclose(kept, rate) else kept

        with suppress(RuntimeError):
            return Strikes(strike(-REACH), strike(REACH))
        return Strikes(strike(-_BOOTSTRAP_REACH), strike(_BOOTSTRAP_REACH))


def _bootstrap_curves(coupon: ql.FloatingRateCoupon, family: _Family) -> None:
    """Read what a pricer will, so that no lazy curve is built on a made-up fixing."""
    for index in family.indexes:
        curves = [index.forwardingTermStructure()]
        if isinstance(index, ql.SwapIndex):
            curves.append(index.discountingTermStructure())
        for curve in curves:
            if curve and coupon.date() > curve.referenceDate():
                curve.discount(coupon.date(), True)


def _with_lent_pricers(coupon: ql.FloatingRateCoupon, family: _Family) -> Strikes:
    with borrowed(coupon):
        if coupon.fixingDate().serialNumber() > today():
            return family.probe(coupon)
        pricer = family.zero_vol_pricer()
        coupon.setPricer(pricer)
        _bootstrap_curves(coupon, family)
        with silent():
            return _from_fixings(coupon, family, lambda: coupon.setPricer(pricer))


def _rounded(strike: float, coupon: ql.FloatingRateCoupon) -> float:
    if math.isinf(strike):
        return strike
    gearing = coupon.gearing()
    spread = coupon.spread()
    rounded = (round(gearing * strike + spread, _DECIMALS) - spread) / gearing
    return rounded if abs(rounded - strike) < _ROUNDING else strike


def read_strikes(
    coupon: ql.FloatingRateCoupon,
    replacing_pricer: bool = False,
    cms_probe: probes.CmsProbe | None = None,
) -> Strikes:
    """The coupon's hidden cap and floor.

    With `replacing_pricer`, a pricer that cannot be given back may be lost.

    A `RuntimeError` means that the coupon's curves cannot be read yet.
    """
    family = _family(coupon, cms_probe or probes.CmsProbe())
    hidden = hides_its_pricer(coupon)
    if hidden and (known := carrier_of(coupon)) is not None:
        return known.strikes
    if not hidden or replacing_pricer:
        strikes = _with_lent_pricers(coupon, family)
    elif coupon.fixingDate().serialNumber() <= today():
        with notifying():
            strikes = _from_fixings(coupon, family, reset=lambda: None)
    else:
        remedy = "give it a native pricer" if SHOWS_PRICERS else "upgrade QuantLib"
        raise ConvexityError(
            f"QuantLib {ql.__version__} cannot show its cap and floor without losing its "
            f"pricer; {remedy}, or call setPricer(None) on the coupon first"
        )
    floor, cap = (_rounded(strike, coupon) for strike in strikes)
    return Strikes(floor, max(floor, cap))


def shown_strikes(coupon: ql.CappedFlooredCoupon) -> Strikes:
    """QuantLib's effective strikes apply to the index, whatever the sign of the gearing."""
    floor = coupon.effectiveFloor()
    cap = coupon.effectiveCap()
    null = ql.nullDouble()
    return Strikes(-math.inf if floor == null else floor, math.inf if cap == null else cap)
