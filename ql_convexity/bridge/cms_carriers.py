"""Carriers for CMS coupons: `LinearTsrPricer` on a normal volatility.

It returns the forward plus an at-the-money call less a put. Each of the two is an option price
plus a multiple, the slope, of an integral of option prices up to a bound.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import QuantLib as ql

from .. import wheel
from ..dates import date, today
from .carrier import AIM, Carrier, collar_vols, is_collar, plateau_vols, plateaus, reach
from .live import LiveRates, Target

_ATM_PRICE = 1 / math.sqrt(2 * math.pi)
# Tried in turn for a slope of useful size or sign.
_REVERSIONS = (0.0, -1.0, 1.0)
_USEFUL_SLOPE = 0.02


def _twin(coupon: Any) -> Any:
    # The twin shares the coupon's index, and with it the swap that the index has just built.
    fixing = coupon.fixingDate()
    return ql.CmsCoupon(coupon.date(), 1.0, fixing, fixing + 7, 0, ql.as_swap_index(coupon.index()))


class CmsCarrier(Carrier):
    """One volatility reaches rates on both sides of the forward.

    A bound on the far side switches off the call, or for a negative slope the put. For a deviation
    s that leaves sign * (|slope| s^2 / 2 - s / sqrt(2 pi)), which is solved on its rising branch.
    A coupon with no slope keeps only the linear term, and with it one side of the forward.
    """

    def __init__(self, rates: LiveRates, position: int, coupon: Any) -> None:
        super().__init__(rates, position, _twin(coupon), 1)
        self._reversion, slope, self._forward = 0.0, 1.0, 0.0
        if self._terms.fixing > today():
            slope = self._measure(rates[position])
        self._sign, self._curvature = math.copysign(1.0, slope), abs(slope) / 2
        self._bounds = self._choose_bounds()

    def _measure(self, target: Target) -> float:
        self._forward, deviation = target.index_forward, 0.01
        vol = deviation / math.sqrt((self._terms.fixing - today()) / 365)
        self._twin.setPricer(wheel.flat_tsr(0.0, 0.0, -1e3, 1e3, 0.0))
        origin = self._twin.rate()
        for self._reversion in _REVERSIONS:
            self._twin.setPricer(wheel.flat_tsr(vol, self._reversion, origin - 0.1, origin + 0.1))
            slope = (self._twin.rate() - origin) / deviation**2
            if abs(slope) > _USEFUL_SLOPE:
                return slope
        return math.copysign(0.0, origin - target.index_rate)

    def _choose_bounds(self) -> tuple[float, float, float | None]:
        if not self._curvature:
            return (-1e3, -9e2, 0.0) if self._sign > 0 else (9e2, 1e3, 0.0)
        # Wide enough to hold the integral, and narrow enough for QuantLib's fixed rule.
        edge = self._forward - self._sign * (0.3 + 12 * _ATM_PRICE / self._curvature)
        return (edge, -1e3, None) if self._sign > 0 else (1e3, edge, None)

    def _build(self, levers: Sequence[Any]) -> Any:
        return wheel.flat_tsr(levers[0], self._reversion, *self._bounds)

    def _response(self, deviation: float) -> float:
        self._set([deviation / self._root_time])
        return self._twin.rate()

    def _solve(self, target: Target) -> None:
        if not self._curvature:
            reach(self._response, target.index_rate, 1e-4)
            return
        wanted, curvature = self._sign * (target.index_rate - target.index_forward), self._curvature
        for _ in range(20):
            root = math.sqrt(max(_ATM_PRICE**2 + 4 * curvature * wanted, 0.0))
            deviation = (_ATM_PRICE + root) / (2 * curvature)
            miss = self._sign * (self._response(deviation) - target.index_rate)
            if abs(miss) < AIM:
                self._curvature = curvature
                return
            curvature = max((wanted + miss + _ATM_PRICE * deviation) / deviation**2, 1e-6)


class CappedCmsCarrier(Carrier):
    """A private smile keeps the adjustment and the option apart.

    The bounds are so wide that QuantLib's integration nodes all fall in the far wings. A wing's
    volatility therefore sets the adjustment, and the volatility near the strikes sets the option.
    One strike takes a flat volatility around a smile that is centred on the forward. A collar
    takes one volatility at each strike, so its smile is centred on a strike: the one nearer to the
    forward, because QuantLib switches from puts to calls there and the two must be equal.
    """

    _BOUND, _WING, _CORE = 1e4, 16.0, 13.0

    def __init__(self, rates: LiveRates, position: int, coupon: Any) -> None:
        strikes = rates.terms[position].strikes
        self._collar = is_collar(strikes)
        outer = [self._CORE, self._WING, self._BOUND]
        width = strikes[1] - strikes[0]
        inner = plateaus([-width, 0.0, width]) if self._collar else []
        self._knots = [-k for k in outer[::-1]] + inner + outer
        super().__init__(rates, position, _twin(coupon), 2 + len(self._knots))
        self._tenor = coupon.index().tenor()
        # Mean reversion and wing. The first that works moves to the front.
        self._choices = list(itertools.product((-1.0, 0.0, 1.0), (-1, 1)))

    def _build(self, levers: Sequence[Any]) -> Any:
        reversion, centre, *vols = levers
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
            flat, axis, axis, self._knots, [vols] * 4, index, index, False
        )
        cube.enableExtrapolation()
        return wheel.linear_tsr(cube, reversion, -self._BOUND, self._BOUND)

    def _move(self, reversion: float, centre: float, side: int, wing: float, option: float) -> None:
        core = [option, option]
        if self._collar:
            vols = collar_vols(option)
            vols.insert(0 if centre == self.strikes[0] else 2, 0.0)
            core = [0.0, *plateau_vols(vols, 0.0), 0.0]
        # In proportion to the distance, so that option prices are linear and integrate exactly.
        far, none = [wing * self._WING, wing * self._BOUND], [0.0, 0.0]
        deviations = far[::-1] + core + none if side < 0 else none + core + far
        if reversion != self._values[0]:
            # The pricer does not observe its mean reversion, so stir a quote that it does.
            self._set([reversion, self._values[1] + 1e-3, *self._values[2:]])
        self._set([reversion, centre, *(each / self._root_time for each in deviations)])

    def _attempt(self, target: Target, reversion: float, side: int) -> tuple[bool, bool]:
        """Whether the adjustment, and whether the rate, can be reached with this choice."""
        self._move(reversion, 0.0, side, 0.0, 0.0)
        forward, wing = self._plain.rate(), 0.0
        centre = min(self.strikes, key=lambda k: abs(k - forward)) if self._collar else forward

        def adjusted(lever: float) -> float:
            nonlocal wing
            # Prices in the wing go as exp(-1 / (2 wing^2)), so this is nearly linear in the lever.
            wing = 1 / math.sqrt(2 * math.log1p(1e8 / lever)) if lever else 0.0
            self._move(reversion, centre, side, wing, 0.0)
            return self._plain.rate()

        def clipped(option: float) -> float:
            self._move(reversion, centre, side, wing, option)
            return self._twin.rate()

        has_adjustment = reach(adjusted, target.index_rate, 1.0)
        return has_adjustment, reach(clipped, target.index_clipped, 0.01, self._collar)

    def _solve(self, target: Target) -> None:
        rate_only = None
        for choice in self._choices:
            has_adjustment, has_rate = self._attempt(target, *choice)
            if has_adjustment and has_rate:
                self._choices.sort(key=lambda other: other != choice)
                return
            rate_only = rate_only or (choice if has_rate else None)
        if rate_only:
            self._attempt(target, *rate_only)
