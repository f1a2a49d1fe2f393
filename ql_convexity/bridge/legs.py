"""New legs of native coupons whose rates are live quotes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import QuantLib as ql

from .. import wheel
from ..adapters.coupons import ADJUSTED_INDEX, CouponReader, floating
from ..adapters.overnight import OvernightPeriod
from ..adapters.targets import legs
from ..dates import date
from ..errors import ConvexityError
from ..pricers.base import checked_pricer
from .carrier import Carrier, reach
from .live import LiveRates, Target

# How long after its payment a quote-driven coupon can still give its rate.
_YEARS_READABLE = 30
_LAST_FIXING = ql.Date(1, 1, 2198).serialNumber()


def adjusted_leg(leg: Any, pricer: Any) -> Any:
    """A new `ql.Leg` with the pricer's live rates. It serves every coupon and every pricer.

    The new coupons have the old ones' dates, nominals and day counters, and work in `ql.Swap`,
    `ql.Bond` and `ql.CashFlows`. Fixed coupons and redemptions carry over, and `leg` keeps its
    prices. Gearing, spread, cap and floor are inside a new coupon's `rate()`, so ask the pricer
    about the original for its fixing date and adjustment.
    """
    if isinstance(leg, ql.Swap):
        raise ConvexityError("adjusted_leg takes one leg; pass swap.leg(0) or swap.leg(1)")
    ((_, cash_flows),) = legs(leg)
    result, reader = list(cash_flows), CouponReader()
    coupons = {i: c for i, c in enumerate(map(floating, result)) if c is not None}
    rates = LiveRates(
        [reader(c) for c in coupons.values()], checked_pricer(pricer), open_only=False
    )
    for position, (i, coupon) in enumerate(coupons.items()):
        terms = rates.terms[position]
        if terms.period is not None and not terms.has_strikes:
            result[i] = _OvernightCarrier(rates, position, coupon, terms.period).live()
        else:
            result[i] = _quote_driven(coupon, rates.ticker.quote(lambda k=position: rates[k].rate))  # type: ignore[misc]
    return ql.Leg(result)


def _quote_driven(coupon: Any, rate: Any) -> Any:
    """An IBOR coupon on a private index, whose curve is the quote as a simple rate.

    A past fixing would have to come from QuantLib's global store. Negative fixing days put the
    fixing long after the payment, so the coupon always forecasts and the store is never touched.
    """
    start = coupon.accrualStartDate()
    fixing = min(coupon.date().serialNumber() + 365 * _YEARS_READABLE, _LAST_FIXING)
    curve = ql.FlatForward(date(fixing), rate, ql.Actual365Fixed(), ql.Simple)
    new = ql.IborCoupon(
        coupon.date(),
        coupon.nominal(),
        start,
        coupon.accrualEndDate(),
        start.serialNumber() - fixing,
        wheel.private_index(curve, name=ADJUSTED_INDEX),
        1.0,
        0.0,
        coupon.referencePeriodStart(),
        coupon.referencePeriodEnd(),
        coupon.dayCounter(),
        False,
        coupon.exCouponDate(),
    )
    timing = ql.BlackIborCouponPricer.Black76, ql.makeQuoteHandle(1.0), True
    new.setPricer(ql.BlackIborCouponPricer(ql.OptionletVolatilityStructureHandle(), *timing))
    return new


class _OvernightCarrier(Carrier):
    """An overnight coupon again, so that it accrues on the real fixings.

    The lever is a spread on its forecast curve, which moves only the days still to fix.
    """

    def __init__(
        self, rates: LiveRates, position: int, coupon: Any, period: OvernightPeriod
    ) -> None:
        self._period, self._ex_coupon = period, coupon.exCouponDate()
        self._dates = (
            coupon.date(),
            coupon.nominal(),
            coupon.accrualStartDate(),
            coupon.accrualEndDate(),
        )
        self._accrual = (
            coupon.referencePeriodStart(),
            coupon.referencePeriodEnd(),
            coupon.dayCounter(),
        )
        super().__init__(rates, position, None, 1)

    def _coupon(self, spread: Any, gearing: float, margin: float) -> Any:
        own, rules = self._period.index, self._period.rules
        curve = ql.ZeroSpreadedTermStructure(own.forwardingTermStructure(), spread)
        curve.enableExtrapolation()  # Our own pricing has checked the range of the user's curve.
        marked = ql.JointCalendar(own.fixingCalendar(), ql.NullCalendar())
        index = wheel.overnight_index(own, ql.YieldTermStructureHandle(curve), marked)
        # Only wheels that can give an overnight coupon this date take the argument.
        last = () if self._ex_coupon == ql.Date() else (self._ex_coupon,)
        return ql.OvernightIndexedCoupon(
            *self._dates, index, gearing, margin, *self._accrual, False, *rules.arguments, *last
        )

    def _prepare_twin(self, levers: Sequence[Any]) -> None:
        self._plain = self._twin = self._coupon(levers[0], 1.0, 0.0)

    def _build(self, levers: Sequence[Any]) -> Any:
        return self._coupon(levers[0], self._terms.gearing, self._terms.spread)

    def _solve(self, target: Target) -> None:
        def response(spread: float) -> float:
            self._set([spread])
            return self._twin.rate()

        reach(response, target.index_rate, 1e-3, signed=True)
