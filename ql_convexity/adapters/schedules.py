"""The dates and accruals of the swap behind each fixing, as QuantLib builds them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import QuantLib as ql

from .. import wheel
from ..dates import date, iso, map_dates, year_fractions
from ..errors import ConvexityError
from ..methods.numerics.rates import Array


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
    return map_dates(lambda day: calendar.adjust(day, convention), serials)


class IborConventions(Conventions):
    def __init__(self, index: ql.InterestRateIndex) -> None:
        self.index, self.name, self.tenor = index, index.name(), None
        self.calendar, self.lag = index.fixingCalendar(), index.fixingDays()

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
    rows, accruals = np.arange(len(starts)), year_fractions(day_counter, starts, ends)
    if not (accruals > 0).all():
        raise ConvexityError("the index's period has no length in its day count")
    floating = FloatingPeriods(rows, starts, ends, ends, np.ones(len(rows)))
    return Legs(starts, FixedPeriods(rows, ends, accruals), floating)


class SwapConventions(Conventions):
    """The swap of `SwapIndex.fixing`, which is also how an overnight swap index forecasts."""

    def __init__(self, index: ql.InterestRateIndex, single_curve: bool) -> None:
        self.index, self.name, self.tenor = index, index.name(), index.tenor()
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

    def _schedules(self, fixing: int) -> tuple[Array, float | None, Array]:
        """The fixed dates, the accrual of a fixed stub if there is one, and the floating dates."""
        if fixing not in self._built:
            start = self.index.valueDate(date(fixing))
            end = start + self.tenor

            def schedule(tenor: ql.Period, calendar: ql.Calendar, roll: int) -> ql.Schedule:
                backward = ql.DateGeneration.Backward
                return ql.Schedule(start, end, tenor, calendar, roll, roll, backward, False)

            fixed, stub = schedule(*self._fixed_rule), None
            if not fixed.isRegular(1):
                stub = fixed_leg(fixed, self.index.dayCounter())[0].accrualPeriod()
            if self._telescopes:
                _, calendar, roll = self._float_rule
                floating = np.array([calendar.adjust(d, roll).serialNumber() for d in (start, end)])
            else:
                floating = wheel.schedule_serials(schedule(*self._float_rule))
            self._built[fixing] = wheel.schedule_serials(fixed), stub, floating
        return self._built[fixing]

    def legs(self, fixings: Array, ends: Array) -> Legs:
        fixed_dates, stubs, floating_dates = zip(*map(self._schedules, fixings.tolist()))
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
        start = date(int(self._schedules(fixing)[2][0]))
        first = self._float_rule[1].advance(start, -self._ibor.fixingDays(), ql.Days, ql.Preceding)
        return first.serialNumber() < today + wheel.has_fixing(self._ibor, today)

    def _floating(self, schedules: Sequence[Array]) -> FloatingPeriods:
        rows, starts, ends = _periods(schedules)
        if self._telescopes:
            return FloatingPeriods(rows, starts, ends, ends, np.ones(len(rows)))
        ibor, (_, calendar, roll) = self._ibor, self._float_rule
        lag, counter = ibor.fixingDays(), ibor.dayCounter()
        first, last = starts, ends
        if roll == ql.Unadjusted:
            # Only here can a date be a holiday, and differ from its fixing's value date.
            fixings = map_dates(lambda d: calendar.advance(d, -lag, ql.Days, ql.Preceding), starts)
            first = _advanced(calendar, fixings, lag)
            last = np.maximum(_advanced(calendar, _advanced(calendar, ends, -lag), lag), first + 1)
        if not ql.IborCoupon.usingAtParCoupons():
            last = map_dates(ibor.maturityDate, first)
        accruals = year_fractions(counter, starts, ends, regular=True)
        weights = accruals / year_fractions(counter, first, last)
        return FloatingPeriods(rows, first, last, ends, weights)


class GivenSwapConventions(Conventions):
    """One swap with its own schedules, whatever the fixing date."""

    def __init__(
        self,
        fixed: ql.Schedule,
        fixed_day_counter: ql.DayCounter,
        floating: ql.Schedule,
        float_day_counter: ql.DayCounter,
    ) -> None:
        roll = floating.businessDayConvention()
        coupons = fixed_leg(fixed, fixed_day_counter, roll)
        self._start = fixed[0].serialNumber()
        self._fixed = (
            np.array([coupon.date().serialNumber() for coupon in coupons]),
            np.array([coupon.accrualPeriod() for coupon in coupons]),
        )
        _, starts, ends = _periods([wheel.schedule_serials(floating)])
        if not ((ends > starts).all() and (self._fixed[1] > 0).all()):
            raise ConvexityError("the dates of a swap's schedule must increase")
        accruals = year_fractions(float_day_counter, starts, ends, regular=True)
        weights = accruals / year_fractions(float_day_counter, starts, ends)
        self._floating = starts, ends, _adjusted(floating.calendar(), ends, roll), weights
        end = self._fixed[0][-1]
        self.name, self.index = f"the swap from {iso(self._start)} to {iso(end)}", None
        self.tenor = ql.Period(max(round((end - self._start) * 12 / 365.25), 1), ql.Months)

    def legs(self, fixings: Array, ends: Array) -> Legs:
        if fixings.max() > min(self._start, self._floating[0][0]):
            raise ConvexityError("the fixing date is after the swap's start")

        def repeated(columns: tuple[Array, ...]) -> list[Array]:
            rows = np.repeat(np.arange(len(fixings)), len(columns[0]))
            return [rows, *(np.tile(column, len(fixings)) for column in columns)]

        starts = np.full(len(fixings), self._start)
        return Legs(
            starts, FixedPeriods(*repeated(self._fixed)), FloatingPeriods(*repeated(self._floating))
        )


def fixed_leg(
    schedule: ql.Schedule, day_counter: ql.DayCounter, roll: int = ql.Following
) -> list[ql.Coupon]:
    return [ql.as_coupon(c) for c in ql.FixedRateLeg(schedule, day_counter, [1.0], [0.0], roll)]


def is_overnight(index: ql.InterestRateIndex) -> bool:
    tenor = index.tenor()
    return tenor.units() == ql.Days and tenor.length() == 1
