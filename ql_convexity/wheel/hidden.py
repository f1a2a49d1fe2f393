"""Read the caps and floors that the wheel hides, leaving the coupon as it was.

A leg's coupons come back as bare cash flows, and no cast leads to a capped and floored coupon. So
the strikes are inferred from the coupon's rate under a few probing pricers.

Strikes here apply to the index, before gearing and spread. An absent one is infinite.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol
from weakref import WeakSet

import numpy as np
import QuantLib as ql
from scipy.optimize import brentq

from .. import wheel
from ..dates import date, today
from ..errors import ConvexityError

Strikes = tuple[float, float]
NO_STRIKES = -math.inf, math.inf

# A strike further than this from the forward, 600%, reads as absent.
_REACH = 6.0
_SHIFT = 2 * _REACH
_UNREADABLE = (
    "any cap or floor it has cannot be read on this index; pass a list of ql.CmsSpreadCoupon or "
    "ql.CappedFlooredCmsSpreadCoupon objects"
)


class Known(Protocol):
    """A carrier that remembers the strikes of the coupon it prices."""

    strikes: Strikes
    payment: int

    def ping(self) -> None: ...


# Old wheels cannot give a coupon its pricer back, so there a coupon of ours is looked up instead.
CAN_RESTORE_PRICER = hasattr(ql.FloatingRateCoupon, "pricer")
carriers: WeakSet[Known] = WeakSet()


def _stop() -> None:
    raise ConvexityError("stop")


def _refusal(coupon: Any) -> str:
    """Why QuantLib will not give the coupon a null pricer. The message names the coupon's class."""
    try:
        ql.setCouponPricer([coupon], None)
    except RuntimeError as error:
        return str(error).lower()
    return ""


@contextmanager
def _always_notifying() -> Iterator[None]:
    """Objects made in this block notify even before their first calculation."""
    before = ql.LazyObject.forwardsAllNotifications()
    ql.LazyObject.alwaysForwardNotifications()
    try:
        yield
    finally:
        if not before:
            ql.LazyObject.forwardFirstNotificationOnly()


def is_plain(coupon: Any) -> bool:
    """Whether the coupon is an IBOR or CMS coupon with no cap or floor."""
    # QuantLib refuses the null pricer if it sees a plain coupon inside the wrapper. Otherwise it
    # sets the wrapper's pricer first, and the observer stops it there.
    with _always_notifying():
        wrapper, guard = ql.CappedFlooredCoupon(coupon), ql.Observer(_stop)
    guard.registerWith(wrapper)
    return "not compatible" in _refusal(wrapper)


def wraps_ibor_or_cms(coupon: Any) -> bool:
    """For a coupon that is not plain: whether it is a capped or floored IBOR or CMS coupon."""
    pricer = coupon.pricer() if CAN_RESTORE_PRICER else None
    message = _refusal(coupon)
    if not message:
        coupon.setPricer(pricer)
    return "with ibor coupon" in message or "with cms coupon" in message


def _has_pricer(coupon: Any) -> bool:
    try:
        coupon.rate()
    except RuntimeError as error:
        return "pricer not set" not in str(error)
    return True


@contextmanager
def _borrowed(coupon: Any) -> Iterator[None]:
    pricer = coupon.pricer() if CAN_RESTORE_PRICER else None
    try:
        yield
    finally:
        coupon.setPricer(pricer)


def _swaption_pricer(vol: float, deviations: float, low: float, high: float) -> Any:
    return wheel.flat_tsr(vol, 0.0, low, high, deviations)


def _caplet_pricer(vol: float, shift: float | None = None) -> Any:
    kind = (ql.Normal,) if shift is None else (ql.ShiftedLognormal, shift)
    vols = ql.ConstantOptionletVolatility(
        date(today()), ql.NullCalendar(), ql.Unadjusted, vol, ql.Actual365Fixed(), *kind
    )
    # Indexed, because that is how a capped coupon's `indexFixing()` forecasts.
    timing = ql.BlackIborCouponPricer.Black76, ql.makeQuoteHandle(1.0), True
    return ql.BlackIborCouponPricer(ql.OptionletVolatilityStructureHandle(vols), *timing)


def _spread_pricer(vol: float, deviations: float, correlation: float) -> Any:
    inner = _swaption_pricer(vol, deviations, -1e6, 1e6)
    return ql.LognormalCmsSpreadPricer(inner, ql.makeQuoteHandle(correlation))


def _options(coupon: Any, pricer: Any) -> tuple[float, float]:
    """Under `pricer`: the floorlet less the caplet, and the adjusted fixing they are struck on."""
    coupon.setPricer(pricer)
    mean = coupon.indexFixing() + coupon.convexityAdjustment()
    return coupon.adjustedFixing() - mean, mean


def _call(mean: float, strike: float, deviation: float) -> float:
    return ql.bachelierBlackFormula(ql.Option.Call, strike, mean, deviation)


def _solve(function: Callable[[float], float], low: float, high: float) -> float:
    """The root of a decreasing function, or infinity if it lies beyond `high`."""
    if function(high) >= 0:
        return math.inf
    return low if function(low) <= 0 else brentq(function, low, high, xtol=1e-15)


def _cap_given_floor(options: float, mean: float, floor: float, deviation: float) -> float:
    put = _call(-mean, -floor, deviation) if math.isfinite(floor) else 0.0
    return _solve(lambda k: _call(mean, k, deviation) - (put - options), -2 * _REACH, _REACH)


def _ibor_strikes(coupon: Any, root_time: float) -> Strikes:
    try:
        _options(coupon, _caplet_pricer(0.0, -1e6))
        return NO_STRIKES
    except RuntimeError:
        pass  # Black's formula refused the shift, so there is a strike.
    # At a huge lognormal volatility a put is worth strike + shift, and a call forward + shift.
    (options, mean), (wider, wider_mean) = (
        _options(coupon, _caplet_pricer(18 / root_time, shift)) for shift in (_SHIFT, _SHIFT + 1)
    )
    if abs(wider - options - 1) < 1e-6:
        floor = options - _SHIFT
    else:
        floor = options + mean if abs(wider + wider_mean - options - mean) < 1e-6 else -math.inf
    options, mean = _options(coupon, _caplet_pricer(2 / root_time))
    return floor, _cap_given_floor(options, mean, floor, 2.0)


def _cms_strikes(coupon: Any, root_time: float) -> Strikes:
    # From a month's end, the pricer's overnight swap has other dates than the index's.
    forward, strikes = _options(coupon, _swaption_pricer(0.0, 0.0, -_SHIFT, _SHIFT))[1], []
    for sign, bounds in ((-1, (-_SHIFT - 1, -_SHIFT)), (1, (_SHIFT, _SHIFT + 1))):
        # These bounds switch off the other option, and zero deviations switch off the integral.
        # What is left is the intrinsic value plus an unknown multiple of the Bachelier time value.
        intrinsic, low, high = (
            -sign * _options(coupon, _swaption_pricer(deviation / root_time, 0.0, *bounds))[0]
            for deviation in (0.0, 1.5, 6.0)
        )
        if intrinsic > 1e-13:
            distance = -intrinsic
        elif abs(high) < 1e-10:
            distance = math.inf
        else:
            ratio = low / high
            distance = _solve(lambda d, r=ratio: _call(0, d, 1.5) / _call(0, d, 6.0) - r, 0, _REACH)  # type: ignore[misc]
        strikes.append(forward + sign * distance)
    return strikes[0], strikes[1]


def _spread_strikes(coupon: Any, root_time: float) -> Strikes:
    index = ql.as_swap_spread_index(coupon.index())
    if not index.gearing1() > 0 > index.gearing2():
        raise ConvexityError(_UNREADABLE)
    # The two rates' convexities differ, so a large volatility pushes the spread past one strike.
    for vol in (5.0, 20.0, 100.0):
        options, mean = _options(coupon, _spread_pricer(vol / root_time, 6.0, 1.0))
        if abs(mean) > _SHIFT + 9 * vol * abs(index.gearing1() + index.gearing2()):
            break
    else:
        raise ConvexityError(_UNREADABLE)
    # Mirror the problem if need be, so that the strike just passed is a floor.
    sign = -math.copysign(1.0, mean)
    passed = sign * (options + mean) if abs(options) > _REACH else -math.inf
    deviation = 2 * math.hypot(index.gearing1(), index.gearing2())
    options, mean = _options(coupon, _spread_pricer(2 / root_time, 0.0, 0.0))
    other = _cap_given_floor(sign * options, sign * mean, passed, deviation)
    return (passed, other) if sign > 0 else (-other, -passed)


def _remembered(coupon: Any) -> Strikes | None:
    heard: list[bool] = []
    observer = ql.Observer(lambda: heard.append(True))
    observer.registerWith(coupon)
    payment = coupon.date().serialNumber()
    for carrier in [carrier for carrier in carriers if carrier.payment == payment]:
        carrier.ping()
        if heard:
            return carrier.strikes
    return None


def _family(coupon: Any) -> tuple[Callable[[Any, float], Strikes], Callable[[], Any]]:
    """The coupon's way to read strikes, and a pricer for it once it has fixed."""
    index = coupon.index()
    if ql.as_iborindex(index) is not None:
        return _ibor_strikes, ql.BlackIborCouponPricer
    if ql.as_swap_index(index) is not None:
        return _cms_strikes, lambda: _swaption_pricer(0.0, 0.0, -1.0, 1.0)
    return _spread_strikes, lambda: _spread_pricer(0.0, 0.0, 0.0)


def read_strikes(coupon: Any, replacing_pricer: bool = False) -> Strikes:
    """The floor and cap of a coupon that fixes after today."""
    # A wrapper made by hand does not show the pricer that the coupon inside it already had.
    if not (CAN_RESTORE_PRICER and coupon.pricer()) and _has_pricer(coupon):
        known = _remembered(coupon)
        if known is not None:
            return known
        if not replacing_pricer:
            remedy = "give it a native pricer" if CAN_RESTORE_PRICER else "upgrade QuantLib"
            raise ConvexityError(
                f"QuantLib {ql.__version__} cannot show its cap and floor without losing its "
                f"pricer; {remedy}, or call setPricer(None) on the coupon first"
            )
    root_time = math.sqrt((coupon.fixingDate().serialNumber() - today()) / 365)
    with _borrowed(coupon):
        strikes = np.array(_family(coupon)[0](coupon, root_time))
    # Contracts have round strikes. Where one is within the probes' rounding, it is the strike.
    gearing, spread, finite = coupon.gearing(), coupon.spread(), np.isfinite(strikes)
    rounded = (np.round(gearing * strikes[finite] + spread, 8) - spread) / gearing
    strikes[finite] = np.where(abs(rounded - strikes[finite]) < 3e-11, rounded, strikes[finite])
    return float(strikes[0]), float(strikes.max())


def settled_rate(coupon: Any) -> float:
    """The rate of a coupon that fixes today or earlier, when no pricer can show its strikes."""
    if _has_pricer(coupon):
        return coupon.rate()
    with _borrowed(coupon):
        coupon.setPricer(_family(coupon)[1]())
        return coupon.rate()
