"""Legs that QuantLib has no coupon for. They describe a trade, and hold no pricer."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import QuantLib as ql

from .. import inputs, wheel
from ..errors import ConvexityError, check_count, naming
from ..market.forwards.indexes import IndexReader, TermIndex
from ..market.forwards.overnight import OvernightPeriod, OvernightRules, averaging_rule
from ..market.forwards.schedules import is_overnight
from ..methods.numerics.formulas import Function
from .terms import Terms, fixing_terms

MAX_PERIODS = 10_000

# One number, or one for each period. The last serves any later periods, as in QuantLib's legs.
ByPeriod: TypeAlias = float | Sequence[float]


@dataclass(frozen=True, eq=False)
class LegMemory:
    """What a leg remembers: the previous rate if it has a formula, or else its missed amounts."""

    formula: Function | None = None
    first_state: float = 0.0


class StructuredCoupon(ql.FixedRateCoupon):  # type: ignore[misc]
    """A period of a `StructuredLeg`, with a coupon's dates. Users never hold one."""

    def __init__(
        self,
        like: ql.Coupon,
        name: str,
        terms: Callable[[IndexReader], Terms],
        memory: LegMemory | None,
    ) -> None:
        dates = like.accrualStartDate(), like.accrualEndDate()
        reference = like.referencePeriodStart(), like.referencePeriodEnd()
        super().__init__(like.date(), like.nominal(), 0.0, like.dayCounter(), *dates, *reference)
        self._name = f"{name} from {dates[0].ISO()} to {dates[1].ISO()}"
        self._terms = terms
        # If the leg remembers, the terms are those of the coupon as if it did not.
        self.memory = memory

    def read(self, indexes: IndexReader) -> Terms:
        with naming(self._name):
            terms = self._terms(indexes).check()
        return terms._replace(name=self._name)


class Underlying(NamedTuple):
    """The one or two indexes behind an argument, with their weights."""

    indexes: tuple[ql.InterestRateIndex, ...]
    weights: tuple[float, ...]

    @classmethod
    def of(cls, name: str, index: object) -> Underlying:
        wanted = "an IBOR, overnight, swap or swap spread index"
        inputs.instance(name, index, ql.InterestRateIndex, wanted)
        spread = index if isinstance(index, ql.SwapSpreadIndex) else None
        if (spread := spread or wheel.cast("as_swap_spread_index", index)) is not None:
            return cls(
                (spread.swapIndex1(), spread.swapIndex2()), (spread.gearing1(), spread.gearing2())
            )
        IndexReader().fixing(index)
        return cls((index,), (1.0,))

    @property
    def calendar(self) -> ql.Calendar:
        calendars = [index.fixingCalendar() for index in self.indexes]
        return calendars[0] if calendars[0] == calendars[-1] else ql.JointCalendar(*calendars)

    def read(self, reader: IndexReader) -> list[TermIndex]:
        return [reader.fixing(index) for index in self.indexes]


def by_period(
    name: str, value: ByPeriod | None, count: int, absent: float | None = None
) -> list[float]:
    """A value for each period. If `absent` is given, it takes the place of None."""
    given = inputs.items(name, value) if isinstance(value, Iterable) else [value]
    if not 0 < len(given) <= count:
        raise ConvexityError(f"{name} has {len(given)} values for {count} periods")
    values = [
        absent if absent is not None and each in (None, absent) else inputs.number(name, each)
        for each in given
    ]
    return values + values[-1:] * (count - len(values))


class Dates(NamedTuple):
    """The keywords that place a leg's fixings and payments."""

    in_arrears: bool
    fixing_days: int | None
    payment_lag: int
    payment_convention: int
    payment_calendar: ql.Calendar | None


class StructuredLeg(ABC):
    """Give it to `adjusted_leg` for QuantLib coupons, or to `Book` or a report."""

    _kind: str
    # This is the rate that the leg observes.
    _index: Underlying
    _memory: LegMemory | None = None

    def __init__(
        self, nominals: ByPeriod, schedule: ql.Schedule, day_counter: ql.DayCounter, dates: Dates
    ) -> None:
        inputs.instance("schedule", schedule, ql.Schedule, "a ql.Schedule")
        inputs.instance("day_counter", day_counter, ql.DayCounter, "a ql.DayCounter")
        count = len(schedule) - 1
        self._dates = dates
        check_count(count, MAX_PERIODS, "periods in the schedule")
        if dates.fixing_days is not None:
            inputs.whole_number("fixing_days", dates.fixing_days, 0, 1000)
        calendar = dates.payment_calendar or schedule.calendar()
        inputs.instance("payment_calendar", calendar, ql.Calendar, "a ql.Calendar")
        fixed = ql.FixedRateLeg(
            schedule, day_counter, by_period("nominals", nominals, count), [0.0],
            inputs.whole_number("payment_convention", dates.payment_convention, 0, ql.Nearest),
            paymentCalendar=calendar,
            paymentLag=inputs.whole_number("payment_lag", dates.payment_lag, 0, 1000),
        )  # fmt: skip
        self._periods = list(map(ql.as_coupon, fixed))
        for each in self._periods:
            if not each.accrualStartDate() < each.accrualEndDate():
                raise ConvexityError(
                    f"the schedule does not increase at {each.accrualEndDate().ISO()}"
                )

    @abstractmethod
    def _terms(self, number: int, period: ql.Coupon, reader: IndexReader) -> Terms: ...

    def _observation_count(self) -> int:
        return 0

    def __len__(self) -> int:
        return len(self._periods)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {len(self)} periods>"

    def _fixing(self, rate: Underlying, period: ql.Coupon) -> int:
        days = self._dates.fixing_days
        days = max(index.fixingDays() for index in rate.indexes) if days is None else days
        day = period.accrualEndDate() if self._dates.in_arrears else period.accrualStartDate()
        return rate.calendar.advance(day, -days, ql.Days, ql.Preceding).serialNumber()

    def _one_fixing(
        self,
        rate: Underlying,
        period: ql.Coupon,
        reader: IndexReader,
        averaging: int | None,
        **others: Any,
    ) -> Terms:
        payment = period.date().serialNumber()
        if averaging is None:
            fixings = [self._fixing(rate, period)] * len(rate.indexes)
            return fixing_terms(rate.read(reader), fixings, payment, weights=rate.weights, **others)
        index = ql.as_iborindex(rate.indexes[0])
        rules = OvernightRules(averaging, self._dates.fixing_days or index.fixingDays())
        dates = period.accrualStartDate(), period.accrualEndDate(), index.dayCounter()
        return Terms(payment, period=OvernightPeriod(index, *dates, rules), **others)


def coupons_of(leg: StructuredLeg) -> list[StructuredCoupon]:
    """The leg's periods, as coupons that only a `CouponReader` can price."""
    return [
        StructuredCoupon(period, leg._kind, partial(leg._terms, number, period), leg._memory)
        for number, period in enumerate(leg._periods)
    ]


def memory_of(item: object) -> LegMemory | None:
    """That of a leg or of a cash flow."""
    if isinstance(item, StructuredLeg):
        return item._memory
    return item.memory if isinstance(item, StructuredCoupon) else None


def fixing_count(leg: StructuredLeg) -> int:
    """The number of rates that pricing the leg takes."""
    return len(leg) + leg._observation_count()


def fixing_calendar(leg: StructuredLeg) -> ql.Calendar:
    return leg._index.calendar


def checked_averaging(rate: Underlying, averaging: int | None) -> int | None:
    if averaging is None:
        return None
    if (
        len(rate.indexes) > 1
        or ql.as_iborindex(rate.indexes[0]) is None
        or not is_overnight(rate.indexes[0])
    ):
        raise ConvexityError("averaging is for one overnight index")
    return averaging_rule(averaging)


def in_decimals(name: str, lower: float, upper: float) -> tuple[float, float]:
    if any(1 < abs(each) < math.inf for each in (lower, upper)):
        raise ConvexityError(f"{name} is {lower:g} to {upper:g}; 3% is 0.03")
    return lower, upper


def bands(
    periods: Sequence[ql.Coupon], lower: ByPeriod | None, upper: ByPeriod | None, width: float
) -> list[tuple[float, float, float]]:
    """Each period's barriers, and the width of their ramps."""
    if not 0 <= (width := inputs.number("width", width)) <= 0.1:
        raise ConvexityError(f"width is {width:g}, outside [0, 0.1]; 1 bp is 0.0001")
    lows = by_period("lower", lower, len(periods), -math.inf)
    highs = by_period("upper", upper, len(periods), math.inf)
    for period, low, high in zip(periods, lows, highs):
        where = f"the period from {period.accrualStartDate().ISO()}"
        if not low < high:
            raise ConvexityError(f"{where}: its range from {low:g} to {high:g} is empty")
        in_decimals(f"{where}: its range", low, high)
    return [(low, high, width) for low, high in zip(lows, highs)]
