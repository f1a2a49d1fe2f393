"""Native coupons that forecast our rates on private curves.

A cap engine takes a coupon's fixing date as its option's expiry. A plain coupon therefore keeps
that date, and takes its index's name so as to find the stored fixing afterwards. No fixing is
stored for a capped rate or a spread, so those coupons are synthetic: they fix long after they are
paid and always forecast, and their gearing makes Black's and Bachelier's cap engines fail.
"""

import math
from collections.abc import Callable, Sequence

import QuantLib as ql

from .. import wheel
from ..dates import date, today
from ..errors import ConvexityError, naming
from ..market.forwards.overnight import OvernightPeriod, first_unfixed
from ..pricers.batch import Rates
from ..wheel.callbacks import calling_curve
from .carrier import Carrier, reach
from .live import LiveRates, reported

_SYNTHETIC_INDEX = "AdjustedRate"
# How long after its payment a synthetic coupon can still give its rate.
_DAYS_READABLE = 30 * 365
# The rate is forecast over a month. That keeps rounding under 1e-14, and still allows a rate of
# -1200%.
_SYNTHETIC_DAYS = 30
_LAST_FIXING = ql.Date(1, 1, 2198).serialNumber()


def new_coupon(
    coupon: ql.FloatingRateCoupon, rates: LiveRates, position: int
) -> ql.FloatingRateCoupon:
    reading = rates.readings[position]
    terms = reading.terms
    if terms.period is not None and terms.shape is None:
        if terms.has_strikes or not reading.is_plain:
            return _synthetic_overnight(coupon, rates, position)
        return _OvernightCarrier(rates, position, coupon, terms.period).live()
    if (
        terms.has_strikes
        or reading.has_unread_strikes
        or len(terms.indexes) > 1
        or not reading.is_plain
    ):
        return _synthetic(coupon, rates, position)
    return _fixing_as_before(coupon, rates, position)


def _marked(calendar: ql.Calendar) -> ql.Calendar:
    """The same holidays, under a name by which a reader knows an adjusted coupon."""
    return ql.JointCalendar(calendar, ql.NullCalendar())


def _zero_rate(rate: float, accrual: float, days: int) -> float:
    """The continuous rate over `days` that grows as the simple `rate` over `accrual` does."""
    if not rate * accrual > -1:
        raise ConvexityError(f"no curve can forecast its rate of {rate:.6g}")
    return math.log1p(rate * accrual) * 365 / days


def _ibor_coupon(
    like: ql.FloatingRateCoupon, fixing: int, index: ql.IborIndex, gearing: float, spread: float
) -> ql.IborCoupon:
    """A coupon with the dates of `like`. The index has no holidays, so any fixing can be set."""
    start = like.accrualStartDate()
    return ql.IborCoupon(
        like.date(), like.nominal(), start, like.accrualEndDate(), start.serialNumber() - fixing,
        index, gearing, spread, like.referencePeriodStart(), like.referencePeriodEnd(),
        like.dayCounter(), False, like.exCouponDate(),
    )  # fmt: skip


class _ParForecast:
    """The zero rates on which a par coupon forecasts its adjusted index from `start` to `end`.

    The pricer reads the payment date. Unless the rate has fixed, it then reads `start` and `end`.
    """

    def __init__(self, rates: LiveRates, position: int, coupon: ql.FloatingRateCoupon) -> None:
        index = coupon.index()
        fixing = rates.terms[position].fixing
        self._rates = rates
        self._position = position
        self._after_start = False
        self.origin = fixing - 1
        self._start = fixing + index.fixingDays()
        self._end = self._start + max(coupon.accrualEndDate() - coupon.accrualStartDate(), 1)
        self._accrual = index.dayCounter().yearFraction(date(self._start), date(self._end))

    def __call__(self, day: int) -> float:
        after_start = self._after_start
        self._after_start = day == self._start
        if not after_start and (
            day != self._start or day == self._rates.terms[self._position].payment
        ):
            self._rates.begin(self._position)
        rate = self._rates[self._position].index_rate
        if day != self._end:
            return 0.0
        with naming(self._rates.terms[self._position]):
            return _zero_rate(rate, self._accrual, day - self.origin)


def _fixing_as_before(
    coupon: ql.FloatingRateCoupon, rates: LiveRates, position: int
) -> ql.IborCoupon:
    terms = rates.terms[position]
    forecast = _ParForecast(rates, position, coupon)
    curve = rates.ticker.curve(forecast.origin, forecast)
    index = wheel.namesake(coupon.index(), _marked(ql.NullCalendar()), curve)
    new = _ibor_coupon(coupon, terms.fixing, index, terms.gearing, terms.spread)
    new.setPricer(wheel.flat_ibor_pricer(indexed=False))
    return new


def _synthetic_gearing(coupon: ql.FloatingRateCoupon) -> float:
    """Black's formula refuses a negative discount, which includes the nominal and the gearing."""
    return -math.copysign(1.0, coupon.nominal())


def _late_fixing(coupon: ql.FloatingRateCoupon) -> int:
    return min(coupon.date().serialNumber() + _DAYS_READABLE, _LAST_FIXING)


def _synthetic(coupon: ql.FloatingRateCoupon, rates: LiveRates, position: int) -> ql.IborCoupon:
    return forecasting(coupon, rates, position, _late_fixing(coupon), _synthetic_gearing(coupon))


def forecasting(
    coupon: ql.FloatingRateCoupon,
    rates: LiveRates,
    position: int,
    fixing: int,
    gearing: float,
    level: float = 0.0,
) -> ql.IborCoupon:
    """A coupon whose private index forecasts `level`, plus our rate over `gearing`."""

    # The curve starts at the fixing, so it is read only at the end of the forecast.
    def zero_rate(_: int) -> float:
        rates.begin(position)
        return _zero_rate(
            level + rates[position].rate / gearing, _SYNTHETIC_DAYS / 365, _SYNTHETIC_DAYS
        )

    index = ql.IborIndex(
        _SYNTHETIC_INDEX, ql.Period(_SYNTHETIC_DAYS, ql.Days), 0, ql.Currency(),
        _marked(ql.NullCalendar()), ql.Unadjusted, False, ql.Actual365Fixed(),
        rates.ticker.curve(fixing, zero_rate),
    )  # fmt: skip
    new = _ibor_coupon(coupon, fixing, index, gearing, 0.0)
    new.setPricer(wheel.flat_ibor_pricer(indexed=True))
    return new


def _overnight_coupon(
    like: ql.FloatingRateCoupon,
) -> Callable[..., ql.OvernightIndexedCoupon]:
    """Builds coupons with the dates of `like`, without holding it."""
    dates = like.date(), like.nominal(), like.accrualStartDate(), like.accrualEndDate()
    accrual = like.referencePeriodStart(), like.referencePeriodEnd(), like.dayCounter()
    # Only wheels that can give an overnight coupon this date take the argument.
    ex_coupon = () if like.exCouponDate() == ql.Date() else (like.exCouponDate(),)

    def build(
        index: ql.OvernightIndex, gearing: float, spread: float, rules: tuple[object, ...] = ()
    ) -> ql.OvernightIndexedCoupon:
        rest = (*rules, *ex_coupon) if rules else ()
        return ql.OvernightIndexedCoupon(*dates, index, gearing, spread, *accrual, False, *rest)

    return build


def _synthetic_overnight(
    coupon: ql.FloatingRateCoupon, rates: LiveRates, position: int
) -> ql.OvernightIndexedCoupon:
    """A synthetic overnight coupon, whose curve sets the rate accrued by each day."""
    terms = rates.terms[position]
    gearing = _synthetic_gearing(coupon)
    counter = coupon.dayCounter()
    start = coupon.accrualStartDate().serialNumber()
    end = coupon.accrualEndDate().serialNumber()
    reference = coupon.referencePeriodStart(), coupon.referencePeriodEnd()

    def zero_rate(day: int) -> float:
        if day == end:
            rates.begin(position)
            rate = rates[position].rate
        else:
            with naming(terms):
                rate = terms.rate_until(day)
        accrual = (day - start) / 365
        if not wheel.compounds_over_index_accrual():
            accrual = counter.yearFraction(date(start), date(day), *reference)
        return _zero_rate(rate / gearing, accrual, day - start)

    index = ql.OvernightIndex(
        _SYNTHETIC_INDEX, start - _late_fixing(coupon), ql.Currency(), _marked(ql.NullCalendar()),
        ql.Actual365Fixed(), rates.ticker.curve(start, zero_rate),
    )  # fmt: skip
    return _overnight_coupon(coupon)(index, gearing, 0.0)


class _OvernightCarrier(Carrier):
    """An overnight coupon again, so that it accrues on the real fixings.

    The solved_quote is a spread on its forecast curve, which moves only the days still to fix.
    """

    def __init__(
        self,
        rates: LiveRates,
        position: int,
        coupon: ql.FloatingRateCoupon,
        period: OvernightPeriod,
    ) -> None:
        self._period = period
        self._make = _overnight_coupon(coupon)
        # A lockout reads the curve at most this many days before the last day that it read.
        self._lockout = period.rules.lockout and 2 * period.rules.lockout + 7
        self._first_read = self._last_read = self._unfixed = 0
        super().__init__(rates, position, None, 1)

    def _read(self, own_rate: float, time_in_days: float) -> float:
        """One calculation reads the days in order, so going back marks the start of another."""
        day = round(time_in_days)
        back = self._last_read - day
        self._last_read = day
        again = day <= self._first_read or self._rates.calculating != self._position
        if again or back > self._lockout or (back > 0 and self._unfixed != self._first_unfixed()):
            self._first_read = day
            self._unfixed = self._first_unfixed()
            self._begin()
        return own_rate

    def _first_unfixed(self) -> int:
        return first_unfixed(self._period.index, today())

    def _coupon(
        self,
        base: ql.YieldTermStructureHandle,
        solved_quote: ql.QuoteHandle,
        gearing: float,
        spread: float,
    ) -> ql.OvernightIndexedCoupon:
        own = self._period.index
        curve = ql.ZeroSpreadedTermStructure(base, solved_quote)
        curve.enableExtrapolation()  # Our own pricing has checked the range of the user's curve.
        handle = ql.YieldTermStructureHandle(curve)
        calendar = _marked(own.fixingCalendar())
        index = wheel.overnight_index(own, handle, calendar)
        return self._make(index, gearing, spread, self._period.rules.arguments)

    def _prepare_probe(self, solved: Sequence[ql.QuoteHandle]) -> None:
        base = self._period.index.forwardingTermStructure()
        self._uncapped = self._probe = self._coupon(base, solved[0], 1.0, 0.0)

    def _build(self, solved: Sequence[ql.QuoteHandle], live: bool) -> ql.OvernightIndexedCoupon:
        base = calling_curve(self._period.index.forwardingTermStructure(), reported(self._read))
        return self._coupon(base, solved[0], self._terms.gearing, self._terms.spread)

    def _solve(self, target: Rates[float]) -> None:
        def response(spread: float) -> float:
            self._set([spread])
            return self._probe.rate()

        reach(response, target.index_rate, step=1e-3, signed=True)
