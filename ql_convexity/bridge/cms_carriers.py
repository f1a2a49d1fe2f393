"""Carriers for CMS coupons: `LinearTsrPricer` on a normal volatility.

It returns the forward plus an at-the-money call less a put. Each of the two is an option price
plus a multiple, the slope, of an integral of option prices up to a bound. Quotes are sized as
deviations: a volatility times the root of the time to the fixing.

With a deviation s and a slope b, a bound below the forward switches off the call, and leaves an
adjustment of b s^2 / 2 - s / sqrt(2 pi). That dips to -1 / (4 pi b) and then rises without limit.
With a cap or a floor, bounds of 10,000 put QuantLib's first node 21.7 from the forward. A private
smile then sets the adjustment beyond 16, and the option within 13.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import QuantLib as ql

from .. import wheel
from ..dates import date, today
from ..pricers.batch import Rates
from ..wheel import FAR_RATE
from .carrier import AIM, TOLERANCE, Carrier, collar_vols, is_collar, plateau_vols, plateaus, reach
from .live import LiveRates

_ATM_PRICE = 1 / math.sqrt(2 * math.pi)
# These mean reversions are tried in turn, until the annuity mapping has a slope of useful size and
# sign.
_REVERSIONS = (0.0, -1.0, 1.0)
_USEFUL_SLOPE = 0.02
# The slope is measured at this deviation, between bounds ten of them from the forward.
_TRIAL_DEVIATION = 0.01
# The deviation is about _ATM_PRICE / curvature. Twelve of those, and 30% for the forward to move,
# hold the integral and are narrow enough for QuantLib's fixed rule.
_BOUND_DEVIATIONS = 12.0
_FORWARD_ROOM = 0.3
_MAX_CORRECTIONS = 20
_LEAST_CURVATURE = 1e-6


class _TsrCarrier(Carrier):
    def __init__(
        self, rates: LiveRates, position: int, coupon: ql.FloatingRateCoupon, solved: int
    ) -> None:
        # The probe shares the coupon's index, and with it the swap that the index has just built.
        fixing = coupon.fixingDate()
        index = ql.as_swap_index(coupon.index())
        probe = ql.CmsCoupon(coupon.date(), 1.0, fixing, fixing + 7, 0, index)
        super().__init__(rates, position, probe, solved)
        self._index = index
        self._zero_vol = ql.CmsCoupon(coupon.date(), 1.0, fixing, fixing + 7, 0, index)
        self._zero_vol_pricer = wheel.zero_vol_cms_pricer()

    def _begin(self) -> None:
        """Make sure that the index's last swap is on today's market."""
        super()._begin()
        now = today()
        if self._terms.fixing == now:
            wheel.forget_last_swap(self._index, now)  # QuantLib forecasts from that swap alone.
        elif self._terms.fixing > now and not self._is_solved:
            self._zero_vol.setPricer(self._zero_vol_pricer)
            if abs(self._zero_vol.rate() - self._rates[self._position].index_forward) > TOLERANCE:
                wheel.forget_last_swap(self._index, self._terms.fixing)

    def _calculation_hook(self, live: bool) -> ql.YieldTermStructureHandle | None:
        """The pricer reads its own discount curve once and first, and it cancels in the rate."""

        def ring(_: int) -> float:
            self._begin()
            return 0.0

        return self._ticker.curve(self.payment - 1, ring) if live else None


class _Bounds(NamedTuple):
    """The pricer's calls are zero above `high` and its puts below `low`, so these may cross."""

    low: float
    high: float
    # Bounds at zero deviations switch off the integral.
    deviations: float | None = None


class CmsCarrier(_TsrCarrier):
    """One volatility reaches rates on both sides of the forward.

    A bound on the far side switches off the call, or for a negative slope the put. For a deviation
    s that leaves sign * (|slope| s^2 / 2 - s / sqrt(2 pi)), which is solved on its rising branch.
    A coupon with no slope keeps only the linear term, and with it one side of the forward.
    """

    def __init__(self, rates: LiveRates, position: int, coupon: ql.FloatingRateCoupon) -> None:
        super().__init__(rates, position, coupon, 1)
        self._reversion = 0.0
        slope = 1.0
        self._forward = 0.0
        if self._terms.fixing > today():
            slope = self._measure(rates[position])
        self._sign = math.copysign(1.0, slope)
        self._curvature = abs(slope) / 2
        self._bounds = self._choose_bounds()

    def _measure(self, target: Rates[float]) -> float:
        self._forward = target.index_forward
        vol = _TRIAL_DEVIATION / math.sqrt((self._terms.fixing - today()) / 365)
        self._probe.setPricer(wheel.zero_vol_cms_pricer())
        origin = self._probe.rate()
        width = 10 * _TRIAL_DEVIATION
        for self._reversion in _REVERSIONS:
            self._probe.setPricer(
                wheel.flat_tsr(vol, self._reversion, origin - width, origin + width)
            )
            slope = (self._probe.rate() - origin) / _TRIAL_DEVIATION**2
            if abs(slope) > _USEFUL_SLOPE:
                return slope
        return math.copysign(0.0, origin - target.index_rate)

    def _choose_bounds(self) -> _Bounds:
        far = -self._sign * FAR_RATE
        if not self._curvature:
            low, high = sorted((far, 0.9 * far))
            return _Bounds(low, high, deviations=0.0)
        width = _FORWARD_ROOM + _BOUND_DEVIATIONS * _ATM_PRICE / self._curvature
        edge = self._forward - self._sign * width
        return _Bounds(edge, far) if self._sign > 0 else _Bounds(far, edge)

    def _build(self, solved: Sequence[ql.QuoteHandle], live: bool) -> ql.LinearTsrPricer:
        return wheel.flat_tsr(
            solved[0], self._reversion, *self._bounds, self._calculation_hook(live)
        )

    def _response(self, deviation: float) -> float:
        self._set([deviation / self._root_time])
        return self._probe.rate()

    def _solve(self, target: Rates[float]) -> None:
        if not self._curvature:
            reach(self._response, target.index_rate, step=1e-4)
            return
        wanted = self._sign * (target.index_rate - target.index_forward)
        curvature = self._curvature
        for _ in range(_MAX_CORRECTIONS):
            root = math.sqrt(max(_ATM_PRICE**2 + 4 * curvature * wanted, 0.0))
            deviation = (_ATM_PRICE + root) / (2 * curvature)
            miss = self._sign * (self._response(deviation) - target.index_rate)
            if abs(miss) < AIM:
                self._curvature = curvature
                return
            measured = (wanted + miss + _ATM_PRICE * deviation) / deviation**2
            curvature = max(measured, _LEAST_CURVATURE)


# The private smile of a capped coupon, by distance from its centre. Strikes, which are within
# 1200% of each other, lie inside _CORE. QuantLib's Gauss-Kronrod rule on [0, _BOUND] has its first
# node at 0.217% of the range, 21.7, so every node lies beyond _WING.
_CORE = 13.0
_WING = 16.0
_BOUND = 1e4
# The size of the integral, _BOUND squared. See `_wing_slope`.
_INTEGRAL_SCALE = _BOUND**2


class _Choice(NamedTuple):
    """The mean reversion sets the slope's sign, and with the wing (-1 or 1) the adjustment's."""

    reversion: float
    side: int


class _Outcome(NamedTuple):
    reaches_adjustment: bool
    reaches_rate: bool


def _wing_slope(solved_quote: float) -> float:
    """The wing's deviation over its distance. Prices there go as exp(-1 / (2 slope^2)).

    So this makes the adjustment nearly linear in the solved_quote.
    """
    return 1 / math.sqrt(2 * math.log1p(_INTEGRAL_SCALE / solved_quote)) if solved_quote else 0.0


class CappedCmsCarrier(_TsrCarrier):
    """A private smile keeps the adjustment and the option apart.

    The bounds are so wide that QuantLib's integration nodes all fall in the far wings. A wing's
    volatility therefore sets the adjustment, and the volatility near the strikes sets the option.
    One strike takes a flat volatility around a smile that is centred on the forward. A collar
    takes one volatility at each strike, so its smile is centred on a strike: the one nearer to the
    forward, because QuantLib switches from puts to calls there and the two must be equal.

    The solved quotes are the mean reversion, the centre, and the volatility at each knot.
    """

    def __init__(self, rates: LiveRates, position: int, coupon: ql.FloatingRateCoupon) -> None:
        strikes = rates.terms[position].strikes
        self._collar = is_collar(strikes)
        width = strikes.cap - strikes.floor
        at_strikes = plateaus([-width, 0.0, width]) if self._collar else []
        self._knots = [-_BOUND, -_WING, -_CORE, *at_strikes, _CORE, _WING, _BOUND]
        super().__init__(rates, position, coupon, 2 + len(self._knots))
        self._tenor = coupon.index().tenor()
        self._wing = 0.0
        # The candidate that works is moved to the front, to be tried first next time.
        self._choices = [_Choice(a, side) for a in (-1.0, 0.0, 1.0) for side in (-1, 1)]

    def _build(self, solved: Sequence[ql.QuoteHandle], live: bool) -> ql.LinearTsrPricer:
        reversion, centre, *vols = solved
        # A swap of one period on a simple rate, so that the smile's forward is the quote.
        curve = ql.FlatForward(date(self._terms.fixing), centre, ql.Actual365Fixed(), ql.Simple)
        index = ql.SwapIndex(
            "ql_convexity", self._tenor, 0, ql.Currency(), ql.NullCalendar(), self._tenor,
            ql.Unadjusted, ql.Actual365Fixed(), wheel.private_index(curve, self._tenor),
        )  # fmt: skip
        axis = [ql.Period(1, ql.Years), ql.Period(2, ql.Years)]
        # A cube asks for a shift, which a constant normal volatility refuses and a matrix gives.
        zeros = ql.SwaptionVolatilityMatrix(
            ql.NullCalendar(), ql.Unadjusted, axis, axis, ql.Matrix(2, 2, 0.0), ql.Actual365Fixed(),
            True, ql.Normal,
        )  # fmt: skip
        zeros.enableExtrapolation()
        flat = ql.SwaptionVolatilityStructureHandle(zeros)
        cube = ql.InterpolatedSwaptionVolatilityCube(
            flat, axis, axis, self._knots, [vols] * len(axis) ** 2, index, index, False
        )
        cube.enableExtrapolation()
        return wheel.linear_tsr(
            cube, reversion, -_BOUND, _BOUND, discount=self._calculation_hook(live)
        )

    def _move(self, choice: _Choice, centre: float, wing: float, option: float) -> None:
        core = [option, option]
        if self._collar:
            vols = collar_vols(option)
            # The knots have room for a strike on either side of the centre. One side is unused.
            vols.insert(0 if centre == self.strikes.floor else 2, 0.0)
            core = [0.0, *plateau_vols(vols, 0.0), 0.0]
        # The volatility grows in proportion to the distance, so that option prices are linear and
        # integrate exactly.
        slope = _wing_slope(wing)
        far = [slope * _WING, slope * _BOUND]
        none = [0.0, 0.0]
        deviations = far[::-1] + core + none if choice.side < 0 else none + core + far
        if choice.reversion != self._values[0]:
            # The pricer does not observe its mean reversion, so a quote that it does observe is
            # changed too.
            self._set([choice.reversion, self._values[1] + 1e-3, *self._values[2:]])
        self._set([choice.reversion, centre, *(each / self._root_time for each in deviations)])

    def _index_rate(self, choice: _Choice, centre: float, wing: float) -> float:
        self._move(choice, centre, wing, 0.0)
        self._wing = wing
        return self._uncapped.rate()

    def _clipped_rate(self, choice: _Choice, centre: float, option: float) -> float:
        self._move(choice, centre, self._wing, option)
        return self._probe.rate()

    def _attempt(self, target: Rates[float], choice: _Choice) -> _Outcome:
        """Solve the wing for the adjustment, and then the core for the option."""
        forward = self._index_rate(choice, centre=0.0, wing=0.0)
        centre = min(self.strikes, key=lambda k: abs(k - forward)) if self._collar else forward
        return _Outcome(
            reach(partial(self._index_rate, choice, centre), target.index_rate, step=1.0),
            reach(
                partial(self._clipped_rate, choice, centre),
                target.index_clipped,
                step=_TRIAL_DEVIATION,
                signed=self._collar,
            ),
        )

    def _solve(self, target: Rates[float]) -> None:
        rate_only = []
        for choice in self._choices:
            outcome = self._attempt(target, choice)
            if outcome.reaches_rate and outcome.reaches_adjustment:
                self._choices.sort(key=lambda other: other != choice)
                return
            if outcome.reaches_rate:
                rate_only.append(choice)
        if rate_only:
            self._attempt(target, rate_only[0])
