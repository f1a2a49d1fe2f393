"""Infer the hidden strikes of a coupon that fixes later, from its rate under probing pricers.

Under any pricer, a capped coupon's index rate is mean + put(floor) - call(cap). One probe gives
one number for two unknowns, so the first probe of each family makes one option trivial. The other
strike is then a Bachelier price to invert. docs/bridge.md derives the IBOR case.

Sizes here are deviations, a volatility times the root of the time to the fixing.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import QuantLib as ql
from scipy.optimize import brentq

from ..dates import date, today
from ..errors import ConvexityError
from ..methods.numerics.payoffs import Strikes
from .natives import flat_tsr

# A strike further than this from the forward, 600%, reads as absent.
REACH = 6.0
# Beyond every strike within reach, as a lognormal shift or as a bound of integration.
_BEYOND = 2 * REACH
# A lognormal rate this wide has collapsed to minus its shift: N(-18 / 2) is 1e-19.
_COLLAPSING = 18.0
# With this normal deviation, an option three deviations out, at REACH, still has ten good digits.
_WIDE = REACH / 3
# The ratio of the prices at two deviations gives a strike. A factor of four between them makes
# that ratio steep, and four of the smaller reach every strike.
_NARROWER, _WIDER = REACH / 4, REACH
# Tried in turn until the convexity of a spread carries it past one of its strikes.
_PUSHES = (5.0, 20.0, 100.0)
# Six deviations hold a convexity integral. Nine from the mean, an option is worth under 1e-19.
_INTEGRAL_REACH, _WORTHLESS = 6.0, 9.0
_NO_BOUND = 1e6
# Rounding in the probes is under these: in a sum near _BEYOND, an intrinsic and a time value.
_SUM_NOISE, _INTRINSIC_NOISE, _PRICE_NOISE = 1e-6, 1e-13, 1e-10

UNREADABLE = (
    "its cap and floor cannot be read on this index; pass a list of "
    "ql.CappedFlooredCmsSpreadCoupon objects"
)


class _Reading(NamedTuple):
    """Under one pricer: the put less the call, and the adjusted fixing that they are struck on."""

    options: float
    mean: float


def _read(coupon: ql.FloatingRateCoupon, pricer: ql.FloatingRateCouponPricer) -> _Reading:
    coupon.setPricer(pricer)
    mean = coupon.indexFixing() + coupon.convexityAdjustment()
    return _Reading(coupon.adjustedFixing() - mean, mean)


def _root_time(coupon: ql.FloatingRateCoupon) -> float:
    return math.sqrt((coupon.fixingDate().serialNumber() - today()) / 365)


def _caplet_pricer(vol: float, shift: float | None = None) -> ql.BlackIborCouponPricer:
    kind = (ql.Normal,) if shift is None else (ql.ShiftedLognormal, shift)
    vols = ql.ConstantOptionletVolatility(
        date(today()), ql.NullCalendar(), ql.Unadjusted, vol, ql.Actual365Fixed(), *kind
    )
    # Indexed, because that is how a capped coupon's `indexFixing()` forecasts.
    timing = ql.BlackIborCouponPricer.Black76, ql.makeQuoteHandle(1.0), True
    return ql.BlackIborCouponPricer(ql.OptionletVolatilityStructureHandle(vols), *timing)


def spread_pricer(vol: float, reach: float, correlation: float) -> ql.LognormalCmsSpreadPricer:
    """`reach` is that of each rate's convexity integral, in deviations."""
    inner = flat_tsr(vol, 0.0, -_NO_BOUND, _NO_BOUND, reach)
    return ql.LognormalCmsSpreadPricer(inner, ql.makeQuoteHandle(correlation))


def _call(mean: float, strike: float, deviation: float) -> float:
    return ql.bachelierBlackFormula(ql.Option.Call, strike, mean, deviation)


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    """The root of a decreasing function, or infinity if it lies beyond `high`."""
    if function(high) >= 0:
        return math.inf
    return low if function(low) <= 0 else brentq(function, low, high, xtol=1e-15)


def _cap_given_floor(reading: _Reading, floor: float, deviation: float) -> float:
    put = _call(-reading.mean, -floor, deviation) if math.isfinite(floor) else 0.0
    call = put - reading.options
    return _root(lambda cap: _call(reading.mean, cap, deviation) - call, -_BEYOND, REACH)


def ibor_strikes(coupon: ql.FloatingRateCoupon) -> Strikes:
    root_time = _root_time(coupon)
    _read(coupon, _caplet_pricer(0.0))  # So that a faulty curve is not taken for a strike below.
    try:
        _read(coupon, _caplet_pricer(0.0, shift=-_NO_BOUND))
        return Strikes()
    except RuntimeError:
        pass  # Black's formula refused the shift, so there is a strike.
    # On a collapsed rate a put is worth floor + shift, and a call mean + shift. Two shifts that
    # are one apart show which of the two options there are.
    first = _read(coupon, _caplet_pricer(_COLLAPSING / root_time, _BEYOND))
    second = _read(coupon, _caplet_pricer(_COLLAPSING / root_time, _BEYOND + 1))
    if abs(second.options - first.options - 1) < _SUM_NOISE:
        floor = first.options - _BEYOND  # A put alone.
    elif abs(sum(second) - sum(first)) < _SUM_NOISE:
        floor = first.options + first.mean  # Both, so the shift cancels.
    else:
        floor = -math.inf
    wide = _read(coupon, _caplet_pricer(_WIDE / root_time))
    return Strikes(floor, _cap_given_floor(wide, floor, _WIDE))


def _price_ratio_gap(ratio: float, distance: float) -> float:
    return _call(0.0, distance, _NARROWER) / _call(0.0, distance, _WIDER) - ratio


def _cms_distance(coupon: ql.FloatingRateCoupon, side: int) -> float:
    """How far out of the money the floor (side -1) or the cap (side 1) is."""
    # Bounds beyond the far side switch off the other option, and no reach switches off the
    # integral. That leaves the intrinsic value plus an unknown multiple of the time value.
    low, high = sorted((side * _BEYOND, side * (_BEYOND + 1)))
    root_time = _root_time(coupon)
    intrinsic, narrower, wider = (
        -side * _read(coupon, flat_tsr(deviation / root_time, 0.0, low, high, 0.0)).options
        for deviation in (0.0, _NARROWER, _WIDER)
    )
    if intrinsic > _INTRINSIC_NOISE:
        return -intrinsic
    if abs(wider) < _PRICE_NOISE:
        return math.inf
    return _root(partial(_price_ratio_gap, narrower / wider), 0.0, REACH)


def cms_strikes(coupon: ql.FloatingRateCoupon) -> Strikes:
    # From a month's end, the pricer's overnight swap has other dates than the index's.
    forward = _read(coupon, flat_tsr(0.0, 0.0, -_BEYOND, _BEYOND, 0.0)).mean
    return Strikes(forward - _cms_distance(coupon, -1), forward + _cms_distance(coupon, 1))


def spread_strikes(coupon: ql.FloatingRateCoupon) -> Strikes:
    index, root_time = ql.as_swap_spread_index(coupon.index()), _root_time(coupon)
    # Perfectly correlated, the two rates differ in convexity and hardly in noise.
    for push in _PUSHES:
        pushed = _read(coupon, spread_pricer(push / root_time, _INTEGRAL_REACH, 1.0))
        noise = push * abs(index.gearing1() + index.gearing2())
        if abs(pushed.mean) > _BEYOND + _WORTHLESS * noise:
            break
    else:
        raise ConvexityError(UNREADABLE)
    # Mirror the problem if need be, so that the strike just passed is a floor.
    sign = -math.copysign(1.0, pushed.mean)
    passed = sign * sum(pushed) if abs(pushed.options) > REACH else -math.inf
    wide = _read(coupon, spread_pricer(_WIDE / root_time, 0.0, 0.0))
    deviation = _WIDE * math.hypot(index.gearing1(), index.gearing2())
    other = _cap_given_floor(_Reading(sign * wide.options, sign * wide.mean), passed, deviation)
    return Strikes(passed, other) if sign > 0 else Strikes(-other, -passed)
