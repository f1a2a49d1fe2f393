"""Formula, digital and range-accrual legs."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import QuantLib as ql

from .. import inputs
from ..errors import ConvexityError, check_limit, naming
from ..market.forwards.indexes import IndexReader
from ..methods.numerics.formulas import MAX_KINKS, Formula, Function, Joint
from ..methods.numerics.payoffs import Band, Covariance
from ..methods.numerics.rates import Array
from ..methods.numerics.rules import FloatingShare, RangeAccrual
from .structured import (
    ByPeriod,
    Dates,
    LegMemory,
    StructuredLeg,
    Underlying,
    bands,
    by_period,
    checked_averaging,
)
from .terms import Shape, Terms, combined, fixing_terms

# A century of calendar days.
MAX_OBSERVATIONS = 36_525


def user_function(payoff: Callable[..., object], kinks: Iterable[float]) -> Function:
    inputs.instance("payoff", payoff, Callable, "a function of the rate")
    corners = [inputs.number("each of kinks", kink) for kink in inputs.items("kinks", kinks)]
    check_limit(len(corners), MAX_KINKS, "kinks")
    return Function(payoff, tuple(corners))


class FormulaLeg(StructuredLeg):
    """A leg whose rate in each period is any function of one or two fixings.

    Dates default as in `ql.CmsLeg`.

    Args:
        nominals: One amount, or one for each period. The last serves any later periods.
        schedule: The accrual periods, of which there may be 10,000.
        day_counter: The day counter of the accrual.
        indexes: One index, or a list of two, which fix on a day that is open for both. A
            `ql.SwapSpreadIndex` counts as one rate, and is faster and more precise than its two
            indexes.
        payoff: A function from an array of fixings for each index to the coupon's rates, all in
            decimals.
        kinks: The rates, in decimals, at which the payoff jumps or has a kink. Those between -25%
            and 75% are found without this list if they are 5 bp apart.
        previous: The rate before the first period. If it is given, `payoff` takes the previous
            period's rate and then the fixing of one index, as in a snowball. Price it in a `Book`.
        averaging: A `ql.RateAveraging`, to take an overnight index's rate over the period and not
            one fixing. `fixing_days` is then its lookback.
        in_arrears: Whether a rate fixes before the end of its period, and not before the start.
        fixing_days: The business days from the fixing to that date. The default is the index's own.
        payment_lag: The business days from the end of a period to its payment.
        payment_convention: The business-day convention of the payment, such as `ql.Following`.
        payment_calendar: The calendar of the payment. The default is the schedule's.

    >>> import QuantLib as ql
    >>> from ql_convexity import FormulaLeg, HullWhite, ModelPricer, adjusted_leg, sample
    >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
    >>> terms = 1e6, market.schedule(10, "1Y"), ql.Actual360(), market.swap_index("10Y")
    >>> leg = FormulaLeg(*terms, lambda rate: 1 - (1 + rate) ** -10)
    >>> round(adjusted_leg(leg, pricer)[-1].amount())
    241159
    """

    _kind = "formula coupon"

    def __init__(
        self,
        nominals: ByPeriod,
        schedule: ql.Schedule,
        day_counter: ql.DayCounter,
        indexes: ql.InterestRateIndex | Sequence[ql.InterestRateIndex],
        payoff: Callable[..., Array | float],
        *,
        kinks: Iterable[float] = (),
        previous: float | None = None,
        averaging: int | None = None,
        in_arrears: bool = False,
        fixing_days: int | None = None,
        payment_lag: int = 0,
        payment_convention: int = ql.Following,
        payment_calendar: ql.Calendar | None = None,
    ) -> None:
        dates = Dates(in_arrears, fixing_days, payment_lag, payment_convention, payment_calendar)
        with naming("FormulaLeg"):
            super().__init__(nominals, schedule, day_counter, dates)
            given = indexes if isinstance(indexes, list | tuple) else [indexes]
            rates = [Underlying.of("each of indexes", each) for each in given]
            if not rates or sum(len(rate.indexes) for rate in rates) > 2:
                raise ConvexityError("indexes must be one index, or two that are not spreads")
            self._index = rates[0]
            kind = Formula if len(rates) == 1 else Joint
            if kind is Joint:
                self._index = Underlying(tuple(given), (1.0, 1.0))
            function = user_function(payoff, kinks)
            if previous is not None:
                if kind is Joint:
                    raise ConvexityError(
                        "previous needs one index, which may be a ql.SwapSpreadIndex"
                    )
                if abs(first := inputs.number("previous", previous)) > 1:
                    raise ConvexityError(f"previous is {first:g}; 3% is 0.03")
                self._memory = LegMemory(function, first)
                function = function.with_first(first)
            self._shape = Shape(kind, function=function)
            self._averaging = checked_averaging(self._index, averaging)

    def _terms(self, number: int, period: ql.Coupon, reader: IndexReader) -> Terms:
        return self._one_fixing(self._index, period, reader, self._averaging, shape=self._shape)


class _Conditional(StructuredLeg):
    """A fixed or floating rate, times a share of fixings that are in a range."""

    def _set_up(
        self,
        index: ql.InterestRateIndex,
        rate: ByPeriod | ql.InterestRateIndex,
        gearing: ByPeriod,
        spread: ByPeriod,
        barriers: list[tuple[float, float, float]],
    ) -> None:
        self._index = Underlying.of("index", index)
        self._floating = None
        count = len(self)
        self._bands = barriers
        self._gearings = by_period("gearing", gearing, count)
        self._spreads = by_period("spread", spread, count)
        if isinstance(rate, ql.Index):
            self._floating = Underlying.of("rate", rate)
            if len(self._floating.indexes) > 1:
                raise ConvexityError("a floating rate cannot be a spread")
        else:
            fixed = by_period("rate", rate, count)
            self._rates = (np.multiply(fixed, self._gearings) + self._spreads).tolist()

    def _paying(
        self, number: int, reader: IndexReader, fixings: Sequence[int], weights: Array
    ) -> Terms:
        period = self._periods[number]
        barriers = self._bands[number]
        indexes = self._index.read(reader)
        payment = period.date().serialNumber()
        band = {"weights": self._index.weights, "shape": Shape(Band, barriers)}
        days = [fixing_terms(indexes, [day] * len(indexes), payment, **band) for day in fixings]
        if self._floating is None:
            if len(days) > 1:
                return combined(RangeAccrual(weights), days, payment, gearing=self._rates[number])
            return days[0]._replace(gearing=self._rates[number])
        gearing = self._gearings[number]
        spread = self._spreads[number]
        rate = self._one_fixing(
            self._floating, period, reader, None, gearing=gearing, spread=spread
        )
        both = {
            "weights": (*self._index.weights, 1.0),
            "shape": Shape(Covariance, barriers),
            "gearing": gearing,
        }
        covariances = [
            fixing_terms(
                [*indexes, *rate.indexes], [*[day] * len(indexes), rate.fixing], payment, **both
            )
            for day in fixings
        ]
        return combined(
            FloatingShare(np.append(1.0, weights)), [rate, *days, *covariances], payment
        )


class DigitalLeg(_Conditional):
    """A leg that pays `rate` in each period in which `lower <= fixing < upper`.

    A floating `rate` fixes when `index` does. Dates default as in `ql.CmsLeg`.

    Args:
        nominals: One amount, or one for each period. The last serves any later periods.
        schedule: The accrual periods, of which there may be 10,000.
        day_counter: The day counter of the accrual.
        index: The IBOR, overnight, swap or swap spread index whose fixing is compared with the
            barriers.
        rate: The rate paid, in decimals: one number, or one for each period. It may also be an IBOR
            or swap index.
        lower: The lower barrier in decimals: one number, or one for each period. None is no
            barrier.
        upper: The upper barrier, in the same form.
        memory: Whether a period that pays also pays the amounts missed since the last one that
            paid. It needs a fixed `rate`. Price such a leg in a `Book`.
        width: The width of a call spread that takes the place of each barrier, in decimals. Zero
            gives a sharp barrier.
        gearing: A factor on `rate`: one number, or one for each period.
        spread: A decimal that is added to the geared `rate`: one number, or one for each period.
        in_arrears: Whether a rate fixes before the end of its period, and not before the start.
        fixing_days: The business days from the fixing to that date. The default is the index's own.
        payment_lag: The business days from the end of a period to its payment.
        payment_convention: The business-day convention of the payment, such as `ql.Following`.
        payment_calendar: The calendar of the payment. The default is the schedule's.

    >>> import QuantLib as ql
    >>> from ql_convexity import DigitalLeg, HullWhite, ModelPricer, adjusted_leg, sample
    >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
    >>> terms = 1e6, market.schedule(10, "1Y"), ql.Actual360(), market.swap_index("10Y")
    >>> round(adjusted_leg(DigitalLeg(*terms, 0.05, lower=0.02), pricer)[-1].amount())
    33809
    """

    _kind = "digital coupon"

    def __init__(
        self,
        nominals: ByPeriod,
        schedule: ql.Schedule,
        day_counter: ql.DayCounter,
        index: ql.InterestRateIndex,
        rate: ByPeriod | ql.InterestRateIndex,
        lower: ByPeriod | None = None,
        upper: ByPeriod | None = None,
        *,
        memory: bool = False,
        width: float = 0.0,
        gearing: ByPeriod = 1.0,
        spread: ByPeriod = 0.0,
        in_arrears: bool = False,
        fixing_days: int | None = None,
        payment_lag: int = 0,
        payment_convention: int = ql.Following,
        payment_calendar: ql.Calendar | None = None,
    ) -> None:
        dates = Dates(in_arrears, fixing_days, payment_lag, payment_convention, payment_calendar)
        with naming("DigitalLeg"):
            super().__init__(nominals, schedule, day_counter, dates)
            self._set_up(index, rate, gearing, spread, bands(self._periods, lower, upper, width))
            if inputs.flag("memory", memory):
                if self._floating is not None:
                    raise ConvexityError("memory needs a fixed rate, and not an index")
                self._memory = LegMemory()

    def _terms(self, number: int, period: ql.Coupon, reader: IndexReader) -> Terms:
        return self._paying(number, reader, [self._fixing(self._index, period)], np.ones(1))


class RangeAccrualLeg(_Conditional):
    """Each period pays `rate` times the share of its days on which `lower <= fixing < upper`.

    The days are the index's business days from the start up to, but not including, the end. A leg
    spans at most 36,525 days.

    Args:
        nominals: One amount, or one for each period. The last serves any later periods.
        schedule: The accrual periods, of which there may be 10,000.
        day_counter: The day counter of the accrual.
        index: The IBOR, overnight, swap or swap spread index whose fixing is compared with the
            barriers.
        rate: The rate paid, in decimals: one number, or one for each period. It may also be an IBOR
            or swap index.
        lower: The lower barrier in decimals: one number, or one for each period. None is no
            barrier.
        upper: The upper barrier, in the same form.
        calendar_days: Whether every day counts. A holiday then takes the last fixing before it.
        cutoff_days: This many last business days of a period repeat the fixing before them.
        width: The width of a call spread that takes the place of each barrier, in decimals. Zero
            gives a sharp barrier.
        gearing: A factor on `rate`: one number, or one for each period.
        spread: A decimal that is added to the geared `rate`: one number, or one for each period.
        in_arrears: Whether a floating `rate` fixes before the end of its period, and not before the
            start.
        fixing_days: The business days from the fixing to that date. The default is the index's own.
        payment_lag: The business days from the end of a period to its payment.
        payment_convention: The business-day convention of the payment, such as `ql.Following`.
        payment_calendar: The calendar of the payment. The default is the schedule's.

    >>> import QuantLib as ql
    >>> from ql_convexity import HullWhite, ModelPricer, RangeAccrualLeg, adjusted_leg, sample
    >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
    >>> terms = 1e6, market.schedule(5, "1Y"), ql.Actual360(), market.swap_index("10Y")
    >>> round(adjusted_leg(RangeAccrualLeg(*terms, 0.05, 0.01, 0.04), pricer)[-1].amount())
    29938
    """

    _kind = "range-accrual coupon"

    def __init__(
        self,
        nominals: ByPeriod,
        schedule: ql.Schedule,
        day_counter: ql.DayCounter,
        index: ql.InterestRateIndex,
        rate: ByPeriod | ql.InterestRateIndex,
        lower: ByPeriod | None = None,
        upper: ByPeriod | None = None,
        *,
        calendar_days: bool = False,
        cutoff_days: int = 0,
        width: float = 0.0,
        gearing: ByPeriod = 1.0,
        spread: ByPeriod = 0.0,
        in_arrears: bool = False,
        fixing_days: int | None = None,
        payment_lag: int = 0,
        payment_convention: int = ql.Following,
        payment_calendar: ql.Calendar | None = None,
    ) -> None:
        dates = Dates(in_arrears, fixing_days, payment_lag, payment_convention, payment_calendar)
        with naming("RangeAccrualLeg"):
            super().__init__(nominals, schedule, day_counter, dates)
            check_limit(schedule[len(self)] - schedule[0], MAX_OBSERVATIONS, "days to observe")
            self._set_up(index, rate, gearing, spread, bands(self._periods, lower, upper, width))
            cutoff = inputs.whole_number("cutoff_days", cutoff_days, 0, 1000)
            self._days = [self._observed(each, calendar_days, cutoff) for each in self._periods]

    def _observed(
        self, period: ql.Coupon, calendar_days: bool, cutoff: int
    ) -> tuple[list[int], Array]:
        """The distinct fixing dates, and each one's share."""
        calendar = self._index.calendar
        start = period.accrualStartDate()
        end = period.accrualEndDate()
        first = calendar.adjust(start, ql.Preceding) if calendar_days else start
        days = np.array([d.serialNumber() for d in calendar.businessDayList(first, end) if d < end])
        if len(days) <= cutoff:
            raise ConvexityError(
                f"the period from {start.ISO()} has no business day to observe"
                + " before its cut-off" * bool(cutoff)
            )
        weights = np.ones(len(days))
        if calendar_days:
            weights = np.diff(np.maximum(days, start.serialNumber()), append=end.serialNumber())
        kept = len(days) - cutoff
        weights[kept - 1] = weights[kept - 1 :].sum()
        return days[:kept].tolist(), weights[:kept] / weights[:kept].sum()

    def _observation_count(self) -> int:
        days = sum(len(fixings) for fixings, _ in self._days if len(fixings) > 1)
        return days if self._floating is None else 2 * days

    def _terms(self, number: int, period: ql.Coupon, reader: IndexReader) -> Terms:
        return self._paying(number, reader, *self._days[number])
