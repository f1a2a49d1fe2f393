"""The dates and accruals of the swap behind each fixing, as QuantLib builds them."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql

from ... import wheel
from ...clock import year_fractions
from ...dates import date, distinct, iso, map_dates
from ...errors import ConvexityError
from ...methods.numerics.rates import Array

# A schedule's tenor, calendar and business-day convention.
_Rule = tuple[ql.Period, ql.Calendar, int]
_SHORTEST_MONTH = 28


class FixedPeriods(NamedTuple):
    """Flat arrays over all periods of all swaps. `row` says which swap a period belongs to."""

    row: Array
    payment: Array
    accrual: Array


class FloatingPeriods(NamedTuple):
    """A period pays `weight` times the forecast curve's growth from `start` to `end`, less one."""

    row: Array
    start: Array
    end: Array
    payment: Array
    weight: Array


class Legs(NamedTuple):
    start: Array
    fixed: FixedPeriods
    floating: FloatingPeriods


class Conventions(ABC):
    """What the coupons on one kind of index share. `index` serves for fixings, not for curves."""

    name: str
    # None for a swap that has no index.
    index: ql.InterestRateIndex
    # Selects the swaption volatility. None marks an IBOR rate.
    tenor: ql.Period

    @property
    def rate_tenor(self) -> ql.Period:
        """The tenor of the swap, or of the IBOR index."""
        return self.index.tenor() if self.tenor is None else self.tenor

    @abstractmethod
    def legs(self, fixings: Array, ends: Array) -> Legs:
        """`ends` are the last days that IBOR rates are forecast over; swaps ignore them."""

    def maturity(self, fixing: int) -> int:
        """The day that an IBOR rate matures, and zero for a swap rate."""
        return 0

    def partly_fixed(self, fixing: int, today: int) -> bool:
        """Whether the swap's first floating rate is known, though the swap's own rate is not."""
        return False


def _periods(schedules: Sequence[Array]) -> tuple[Array, Array, Array]:
    rows = np.repeat(np.arange(len(schedules)), [len(dates) - 1 for dates in schedules])
    starts = np.concatenate([dates[:-1] for dates in schedules])
    return rows, starts, np.concatenate([dates[1:] for dates in schedules])


def _advanced(calendar: ql.Calendar, serials: Array, days: int) -> Array:
    return map_dates(lambda day: calendar.advance(day, days, ql.Days), serials)


def _adjusted(calendar: ql.Calendar, serials: Array, convention: int) -> Array:
    days, positions = distinct(serials)
    return wheel.adjusted_days(calendar, days, convention)[positions]


class IborConventions(Conventions):
    def __init__(self, index: ql.InterestRateIndex) -> None:
        self.index = index
        self.name = index.name()
        self.tenor = None
        self.calendar = index.fixingCalendar()
        self.lag = index.fixingDays()

    @staticmethod
    def key(index: ql.InterestRateIndex) -> tuple[Hashable, ...]:
        rolls = index.businessDayConvention(), index.endOfMonth()
        return index.name(), index.fixingCalendar().name(), index.fixingDays(), *rolls

    def legs(self, fixings: Array, ends: Array) -> Legs:
        return _single_periods(self.value_dates(fixings), ends, self.index.dayCounter())

    def value_dates(self, fixings: Array) -> Array:
        return _advanced(self.calendar, fixings, self.lag)


class IborFixingConventions(IborConventions):
    """As `index.fixing` forecasts. Libor's value date skips more holidays than a coupon's."""

    def value_dates(self, fixings: Array) -> Array:
        return map_dates(self.index.valueDate, fixings)

    def maturity(self, fixing: int) -> int:
        return self.index.maturityDate(self.index.valueDate(date(fixing))).serialNumber()


def _single_periods(starts: Array, ends: Array, day_counter: ql.DayCounter) -> Legs:
    rows = np.arange(len(starts))
    accruals = year_fractions(day_counter, starts, ends)
    if not (accruals > 0).all():
        raise ConvexityError("the index's period has no length in its day count")
    floating = FloatingPeriods(rows, starts, ends, ends, np.ones(len(rows)))
    return Legs(starts, FixedPeriods(rows, ends, accruals), floating)


def _schedule(start: ql.Date, end: ql.Date, rule: _Rule) -> ql.Schedule:
    tenor, calendar, roll = rule
    return ql.Schedule(start, end, tenor, calendar, roll, roll, ql.DateGeneration.Backward, False)


def _months(tenor: ql.Period) -> int:
    """Zero for a tenor in days or weeks."""
    return tenor.length() * {ql.Months: 1, ql.Years: 12}.get(tenor.units(), 0)


def _schedules(
    starts: Sequence[ql.Date], tenor: ql.Period, rule: _Rule
) -> list[tuple[Array, ql.Schedule | None]]:
    """The dates of the leg from each start, with its schedule if that begins with a stub.

    Legs that start whole periods apart, on a day that every month has, are parts of one schedule.
    """
    length = _months(tenor)
    period = _months(rule[0])
    in_whole_periods = length > 0 and period > 0 and length % period == 0
    result: list[Any] = [None] * len(starts)
    alike: dict[tuple[int, int], list[tuple[int, int]]] = defaultdict(list)
    for row, start in enumerate(starts):
        if in_whole_periods and (day := start.dayOfMonth()) <= _SHORTEST_MONTH:
            count, phase = divmod(12 * start.year() + start.month(), period)
            alike[day, phase].append((count, row))
        else:
            own = _schedule(start, start + tenor, rule)
            result[row] = wheel.schedule_serials(own), None if own.isRegular(1) else own
    for members in alike.values():
        least, first = min(members)
        _, last = max(members)
        dates = wheel.schedule_serials(_schedule(starts[first], starts[last] + tenor, rule))
        for count, row in members:
            result[row] = dates[count - least :][: length // period + 1], None
    return result


class SwapConventions(Conventions):
    """The swap of `SwapIndex.fixing`, which is also how an overnight swap index forecasts."""

    def __init__(self, index: ql.InterestRateIndex, single_curve: bool) -> None:
        self.index = index
        self.name = index.name()
        self.tenor = index.tenor()
        self._ibor = ibor = index.iborIndex()
        # Daily periods that are forecast and discounted on one curve add up to a single period.
        self._telescopes = single_curve and is_overnight(ibor) and ibor.fixingDays() == 0
        self._fixed_rule = index.fixedLegTenor(), index.fixingCalendar(), index.fixedLegConvention()
        self._float_rule = ibor.tenor(), ibor.fixingCalendar(), ibor.businessDayConvention()
        self._built: dict[int, tuple[Array, float | None, Array]] = {}

    @staticmethod
    def key(index: ql.InterestRateIndex) -> tuple[Hashable, ...]:
        tenor = index.fixedLegTenor()
        fixed = tenor.length(), tenor.units(), index.fixedLegConvention()
        own = index.name(), index.fixingCalendar().name(), index.fixingDays()
        return *own, *fixed, *IborConventions.key(index.iborIndex())

    def _build(self, fixings: Sequence[int]) -> None:
        """Keep each swap's fixed dates, the accrual of any fixed stub, and its floating dates."""
        new = [fixing for fixing in dict.fromkeys(fixings) if fixing not in self._built]
        starts = [self.index.valueDate(date(fixing)) for fixing in new]
        fixed = _schedules(starts, self.tenor, self._fixed_rule)
        if self._telescopes:
            _, calendar, roll = self._float_rule
            floating = [
                np.array(
                    wheel.serials([calendar.adjust(d, roll) for d in (each, each + self.tenor)])
                )
                for each in starts
            ]
        else:
            floating = [dates for dates, _ in _schedules(starts, self.tenor, self._float_rule)]
        for fixing, (dates, uneven), own in zip(new, fixed, floating):
            stub = None
            if uneven is not None:
                stub = fixed_leg(uneven, self.index.dayCounter())[0].accrualPeriod()
            self._built[fixing] = dates, stub, own

    def legs(self, fixings: Array, ends: Array) -> Legs:
        self._build(days := fixings.tolist())
        fixed_dates, stubs, floating_dates = zip(*(self._built[day] for day in days))
        rows, starts, ends = _periods(fixed_dates)
        accruals = year_fractions(self.index.dayCounter(), starts, ends, regular=True)
        firsts = np.searchsorted(rows, np.arange(len(fixings)))
        for first, stub in zip(firsts, stubs):
            if stub is not None:
                accruals[first] = stub
        # Both legs are paid by the floating leg's convention.
        payments = _adjusted(self._fixed_rule[1], ends, self._float_rule[2])
        fixed = FixedPeriods(rows, payments, accruals)
        return Legs(starts[firsts], fixed, self._floating(floating_dates))

    def partly_fixed(self, fixing: int, today: int) -> bool:
        self._build([fixing])
        start = date(int(self._built[fixing][2][0]))
        first = self._float_rule[1].advance(start, -self._ibor.fixingDays(), ql.Days, ql.Preceding)
        return first.serialNumber() < today + wheel.has_fixing(self._ibor, today)

    def _floating(self, schedules: Sequence[Array]) -> FloatingPeriods:
        rows, starts, ends = _periods(schedules)
        if self._telescopes:
            return FloatingPeriods(rows, starts, ends, ends, np.ones(len(rows)))
        ibor = self._ibor
        _, calendar, roll = self._float_rule
        lag = ibor.fixingDays()
        counter = ibor.dayCounter()
        first = starts
        last = ends
        if roll == ql.Unadjusted:
            # Only in this case can a period start on a holiday, and so differ from its fixing's
            # value date.
            fixings = map_dates(lambda d: calendar.advance(d, -lag, ql.Days, ql.Preceding), starts)
            first = _advanced(calendar, fixings, lag)
            last = np.maximum(_advanced(calendar, _advanced(calendar, ends, -lag), lag), first + 1)
        if not ql.IborCoupon.usingAtParCoupons():
            last = map_dates(ibor.maturityDate, first)
        accruals = year_fractions(counter, starts, ends, regular=True)
        spans = year_fractions(counter, first, last)
        for start in first[spans <= 0].tolist():
            raise ConvexityError(
                f"the swap's floating period from {iso(start)} has no length on {counter.name()}"
            )
        weights = accruals / spans
        return FloatingPeriods(rows, first, last, ends, weights)


class GivenSwapConventions(Conventions):
    """One swap with its own periods, whatever the fixing date.

    `fixed` and `floating` have the fields of `FixedPeriods` and `FloatingPeriods`, but for `row`.
    """

    def __init__(self, start: int, fixed: tuple[Array, ...], floating: tuple[Array, ...]) -> None:
        self._start = start
        self._fixed = fixed
        self.floating = floating
        end = fixed[0][-1]
        self.name = f"the swap from {iso(start)} to {iso(end)}"
        self.index = None
        self.tenor = ql.Period(max(round((end - start) * 12 / 365.25), 1), ql.Months)

    @classmethod
    def of_schedules(
        cls,
        fixed: ql.Schedule,
        fixed_day_counter: ql.DayCounter,
        floating: ql.Schedule,
        float_day_counter: ql.DayCounter,
    ) -> GivenSwapConventions:
        roll = floating.businessDayConvention()
        fixed_periods = payments_and_accruals(fixed_leg(fixed, fixed_day_counter, roll))
        _, starts, ends = _periods([wheel.schedule_serials(floating)])
        if not ((ends > starts).all() and (fixed_periods[1] > 0).all()):
            raise ConvexityError("the dates of a swap's schedule must increase")
        accruals = year_fractions(float_day_counter, starts, ends, regular=True)
        weights = accruals / year_fractions(float_day_counter, starts, ends)
        payments = _adjusted(floating.calendar(), ends, roll)
        return cls(fixed[0].serialNumber(), fixed_periods, (starts, ends, payments, weights))

    def legs(self, fixings: Array, ends: Array) -> Legs:
        if fixings.max() > min(self._start, self.floating[0][0]):
            raise ConvexityError("the fixing date is after the swap's start")

        def repeated(columns: tuple[Array, ...]) -> list[Array]:
            rows = np.repeat(np.arange(len(fixings)), len(columns[0]))
            return [rows, *(np.tile(column, len(fixings)) for column in columns)]

        starts = np.full(len(fixings), self._start)
        return Legs(
            starts, FixedPeriods(*repeated(self._fixed)), FloatingPeriods(*repeated(self.floating))
        )


def payments_and_accruals(coupons: Sequence[ql.Coupon]) -> tuple[Array, Array]:
    payments = np.array([coupon.date().serialNumber() for coupon in coupons])
    return payments, np.array([coupon.accrualPeriod() for coupon in coupons])


def fixed_leg(
    schedule: ql.Schedule, day_counter: ql.DayCounter, roll: int = ql.Following
) -> list[ql.Coupon]:
    return [ql.as_coupon(c) for c in ql.FixedRateLeg(schedule, day_counter, [1.0], [0.0], roll)]


def is_overnight(index: ql.InterestRateIndex) -> bool:
    tenor = index.tenor()
    return tenor.units() == ql.Days and tenor.length() == 1
