"""Carriers for IBOR coupons: `BlackIborCouponPricer` on a normal volatility.

Paid on or before the rate's value date, its adjustment is linear in the variance. Otherwise it is
linear in the correlation quote, which may be any number.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import QuantLib as ql

from .. import wheel
from ..dates import date
from .carrier import AIM, Carrier, collar_vols, is_collar, plateau_vols, plateaus, reach
from .live import LiveRates, Target

_BASE_VOL = 0.01
_FAR_STRIKE = 1e3


def black_pricer(vols: Any, correlation: Any, indexed: bool) -> Any:
    timing = ql.BlackIborCouponPricer.BivariateLognormal
    return ql.BlackIborCouponPricer(
        ql.OptionletVolatilityStructureHandle(vols), timing, correlation, indexed
    )


def flat_black_pricer(vol: Any, correlation: Any, indexed: bool) -> Any:
    vols = ql.ConstantOptionletVolatility(
        0, ql.NullCalendar(), ql.Unadjusted, vol, ql.Actual365Fixed(), ql.Normal
    )
    return black_pricer(vols, correlation, indexed)


def _twin(coupon: Any) -> Any:
    start, end = coupon.accrualStartDate(), coupon.accrualEndDate()
    rest = (ql.Date(), coupon.fixingConvention()) if hasattr(coupon, "fixingConvention") else ()
    index = ql.as_iborindex(coupon.index())
    return ql.IborCoupon(
        coupon.date(), 1.0, start, end, coupon.fixingDays(), index, 1.0, 0.0, start, end,
        ql.Actual365Fixed(), coupon.isInArrears(), *rest,
    )  # fmt: skip


class IborCarrier(Carrier):
    """The levers are the correlation and the volatility."""

    def __init__(self, rates: LiveRates, position: int, coupon: Any, levers: int = 2) -> None:
        super().__init__(rates, position, _twin(coupon), levers)
        index = coupon.index()
        value_date = index.fixingCalendar().advance(
            coupon.fixingDate(), index.fixingDays(), ql.Days
        )
        self._by_variance = coupon.date() <= value_date

    def _build(self, levers: Sequence[Any]) -> Any:
        return flat_black_pricer(levers[1], levers[0], self._terms.indexed)

    def _timing_levers(self, timing: float) -> tuple[float, float]:
        """The correlation and the volatility. The adjustment is linear in `timing`."""
        if self._by_variance:
            return 0.0, _BASE_VOL * math.sqrt(max(timing, 0.0))
        return timing, _BASE_VOL

    def _move(self, timing: float) -> None:
        self._set(self._timing_levers(timing))

    def _solve_timing(self, target: Target) -> float:
        def response(timing: float) -> float:
            self._move(timing)
            return self._plain.rate()

        # The second pass measures the slope over the whole distance, which removes rounding.
        origin, timing = response(0.0), 1.0
        for _ in range(2):
            change = response(timing) - origin
            timing *= (target.index_rate - origin) / change if change else 0.0
        self._move(timing)
        return timing

    def _solve(self, target: Target) -> None:
        self._solve_timing(target)


class CappedIborCarrier(IborCarrier):
    """Each strike has a volatility of its own, so the option is solved apart from the timing."""

    def __init__(self, rates: LiveRates, position: int, coupon: Any) -> None:
        strikes = [strike for strike in rates.terms[position].strikes if math.isfinite(strike)]
        self._knots = [-_FAR_STRIKE, *plateaus(strikes), _FAR_STRIKE]
        super().__init__(rates, position, coupon, 1 + len(self._knots))
        self._option = 0.0

    def _build(self, levers: Sequence[Any]) -> Any:
        dates = [date(self._terms.fixing), date(self._terms.fixing + 1)]
        quotes = ql.StrippedOptionlet(
            0, ql.NullCalendar(), ql.Unadjusted, wheel.private_index(), dates, self._knots,
            [levers[1:]] * 2, ql.Actual365Fixed(), ql.Normal,
        )  # fmt: skip
        return black_pricer(ql.StrippedOptionletAdapter(quotes), levers[0], self._terms.indexed)

    def _move(self, timing: float) -> None:
        correlation, vol = self._timing_levers(timing)
        options = collar_vols(self._option) if is_collar(self.strikes) else [self._option]
        self._set([correlation, vol, *plateau_vols(options, vol), vol])

    def _solve(self, target: Target) -> None:
        # One round is enough, unless a strike is the forward and its volatility times
        # the coupon too.
        for _ in range(12):
            timing = self._solve_timing(target)

            def response(option: float, timing: float = timing) -> float:
                self._option = option
                self._move(timing)
                return self._twin.rate()

            reach(response, target.index_clipped, _BASE_VOL, is_collar(self.strikes))
            if self._by_variance or abs(self._plain.rate() - target.index_rate) < 100 * AIM:
                break
