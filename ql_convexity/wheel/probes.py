"""Infer the hidden strikes of a coupon that fixes later, from its rate under probing pricers.

Under any pricer, a capped coupon's index rate is mean + put(floor) - call(cap). One probe gives
one number for two unknowns, so the first probe of each family makes one option trivial. The other
strike is then a Bachelier price to invert.

For an IBOR rate with mean m, a lognormal deviation of 18 with a shift h ends the rate at -h, and
keeps its mean. The options are then worth floor + h for a floor, -(m + h) for a cap, and floor - m
for a collar. Two shifts tell the three apart, and a normal deviation of 2 then gives the cap.

Sizes here are deviations, a volatility times the root of the time to the fixing.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import QuantLib as ql
import scipy

from ..dates import today
from ..errors import ConvexityError
from ..methods.numerics.payoffs import Strikes
from .calls import bare, unwrapped
from .natives import flat_ibor_pricer, flat_tsr

# A strike further than this from the forward, 1,100%, reads as absent. A cap of 10% that was typed
# as 10 is within it, and so can be warned of.
REACH = 11.0
# Beyond every strike within reach, as a lognormal shift or as a bound of integration.
_BEYOND = 12.0
# With this deviation a lognormal rate is almost surely at minus its shift, since N(-18 / 2) is
# 1e-19.
_COLLAPSING = 18.0
# With this normal deviation, an option at a strike of 600% still has ten good digits.
_WIDE = 2.0
# The ratio of the prices at two deviations gives a strike. A factor of four between them makes
# that ratio steep, and four of the smaller reach every strike.
_NARROWER = 1.5
_WIDER = 6.0
# Those deviations are rounded up by at most this factor, so that few pricers serve.
_VOL_STEP = 1.05
# The price ratio changes by about 0.1 for a unit of strike, so this tolerance is 1e-12 in the
# strike.
_SAME_RATIO = 1e-13
# These deviations are tried in turn, until the convexity adjustment carries a spread past one of
# its strikes.
_PUSHES = (5.0, 20.0, 100.0)
# Six deviations hold a convexity integral. Nine from the mean, an option is worth under 1e-19.
_INTEGRAL_REACH = 6.0
_WORTHLESS = 9.0
_NO_BOUND = 1e6
# These bound the probes' rounding errors: in a sum near _BEYOND, in an intrinsic value and in a
# time value.
_SUM_NOISE = 1e-6
_INTRINSIC_NOISE = 1e-13
_PRICE_NOISE = 1e-10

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
    return low if function(low) <= 0 else scipy.optimize.brentq(function, low, high, xtol=1e-15)


def _cap_given_floor(reading: _Reading, floor: float, deviation: float) -> float:
    put = _call(-reading.mean, -floor, deviation) if math.isfinite(floor) else 0.0
    call = put - reading.options
    if call < _INTRINSIC_NOISE:
        return math.inf
    return _root(lambda cap: _call(reading.mean, cap, deviation) - call, -_BEYOND, REACH)


def ibor_strikes(coupon: ql.FloatingRateCoupon) -> Strikes:
    root_time = _root_time(coupon)
    # The pricer is an indexed one, because a capped coupon's `indexFixing()` forecasts in that way.
    pricer = partial(flat_ibor_pricer, True)
    _read(coupon, pricer(0.0))  # So that a faulty curve is not taken for a strike below.
    try:
        _read(coupon, pricer(0.0, shift=-_NO_BOUND))
        return Strikes()
    except RuntimeError:
        pass  # Black's formula refused the shift, so there is a strike.
    # On a collapsed rate a put is worth floor + shift, and a call mean + shift. Two shifts that
    # are one apart show which of the two options there are.
    first = _read(coupon, pricer(_COLLAPSING / root_time, _BEYOND))
    second = _read(coupon, pricer(_COLLAPSING / root_time, _BEYOND + 1))
    if abs(second.options - first.options - 1) < _SUM_NOISE:
        floor = first.options - _BEYOND  # A put alone.
    elif abs(sum(second) - sum(first)) < _SUM_NOISE:
        floor = first.options + first.mean  # Both, so the shift cancels.
    else:
        floor = -math.inf
    wide = _read(coupon, pricer(_WIDE / root_time))
    return Strikes(floor, _cap_given_floor(wide, floor, _WIDE))


_set_pricer, _adjustment, _adjusted_fixing = (
    unwrapped(ql.FloatingRateCoupon, name)
    for name in ("setPricer", "convexityAdjustment", "adjustedFixing")
)


class CmsProbe:
    """Reads CMS coupons' strikes. Coupons with similar expiries share its pricers."""

    def __init__(self) -> None:
        self._pricers: dict[tuple[float, int], Any] = {}
        self._last = Strikes()

    def _pricer(self, vol: float, side: int) -> Any:
        # Integration bounds beyond the other strike remove that option, and a range of zero width
        # removes the integral. What is left is the intrinsic value plus an unknown multiple of the
        # time value.
        if (vol, side) not in self._pricers:
            bounds = sorted((side * _BEYOND, side * (_BEYOND + 1))) if side else (-_BEYOND, _BEYOND)
            self._pricers[vol, side] = bare(flat_tsr(vol, 0.0, bounds[0], bounds[1], 0.0))
        return self._pricers[vol, side]

    def _distance(
        self, side: int, fixing: float, deviation: float, narrower: float, wider: float
    ) -> float:
        """How far out the floor (side -1) or the cap (side 1) is, from its two prices."""
        if abs(wider) < _PRICE_NOISE:
            return math.inf
        small = deviation * _NARROWER / _WIDER
        ratio = narrower / wider

        def miss(gap: float) -> float:
            return _call(0.0, gap, small) / _call(0.0, gap, deviation) - ratio

        # Coupons of one leg usually share a strike, so the last one found is tried first.
        guess = side * (self._last[side > 0] - fixing)
        if 0 < guess < REACH and abs(miss(guess)) < _SAME_RATIO:
            return guess
        return _root(miss, 0.0, REACH)

    def __call__(self, coupon: ql.FloatingRateCoupon) -> Strikes:
        fixing = coupon.indexFixing()
        root_time = _root_time(coupon)
        raw = bare(coupon)
        vol = _VOL_STEP ** math.ceil(math.log(_WIDER / root_time, _VOL_STEP))

        def options(vol: float, side: int) -> float:
            _set_pricer(raw, self._pricer(vol, side))
            return _adjusted_fixing(raw) - (fixing + _adjustment(raw))

        # From a month's end, the pricer's overnight swap has other dates than the index's.
        intrinsic = options(0.0, 0)
        if math.isnan(intrinsic):
            raise ConvexityError("its period has no length in its day count, so it has no rate")
        forward = fixing + _adjustment(raw)

        def strike(side: int) -> float:
            if -side * intrinsic > _INTRINSIC_NOISE:
                return forward + intrinsic
            prices = options(vol * _NARROWER / _WIDER, side), options(vol, side)
            return forward + side * self._distance(side, fixing, vol * root_time, *prices)

        self._last = Strikes(strike(-1), strike(1))
        return self._last


def spread_strikes(coupon: ql.FloatingRateCoupon) -> Strikes:
    index = ql.as_swap_spread_index(coupon.index())
    root_time = _root_time(coupon)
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
    passed = sign * sum(pushed) if abs(pushed.options) > _BEYOND - REACH else -math.inf
    wide = _read(coupon, spread_pricer(_WIDE / root_time, 0.0, 0.0))
    deviation = _WIDE * math.hypot(index.gearing1(), index.gearing2())
    other = _cap_given_floor(_Reading(sign * wide.options, sign * wide.mean), passed, deviation)
    return Strikes(passed, other) if sign > 0 else Strikes(-other, -passed)
