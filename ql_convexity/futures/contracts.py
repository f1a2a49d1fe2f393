"""Futures contracts on IBOR and overnight rates."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from copy import copy

import numpy as np
import QuantLib as ql

from .. import inputs
from ..adapters.market import read_discounts
from ..adapters.overnight import averaging_rule, check_inputs, first_unfixed
from ..adapters.schedules import is_overnight
from ..adapters.term_rates import fixed_today, stored_fixing
from ..dates import Clock, date, iso, today
from ..errors import ConvexityError
from ..methods.numerics.rates import Accruals, Array
from ..unions import Day, Scalar

# Prices are 100 less the rate in percent, so these are rates of 50% and -10%.
LOWEST_PRICE, HIGHEST_PRICE = 50.0, 110.0


def futures_rate(price: Scalar) -> float:
    # A bootstrap calls this for every contract, and nearly always with a float.
    value = price if type(price) is float else inputs.current("price", price)
    if not LOWEST_PRICE <= value <= HIGHEST_PRICE:
        raise ConvexityError(
            f"the price {value:g} is outside [{LOWEST_PRICE:g}, {HIGHEST_PRICE:g}]; a price is "
            "100 less the rate in percent, so a rate of 4.5% is 95.5"
        )
    return 1 - value / 100


class Future(ABC):
    """A contract on the rate from `start` up to, but not including, `end`.

    Contracts are equal if their index name, period and averaging are.
    """

    # Ends the message that the contract has expired.
    _year_advice = ""

    def __init__(self, index: ql.IborIndex, start: int, end: int, compounded: bool) -> None:
        self._index, self._start, self._end, self._compounded = index, start, end, compounded
        self._accrual = index.dayCounter().yearFraction(date(start), date(end))
        self._key = index.name(), start, end, compounded
        self._code: str | None = None

    @property
    def index(self) -> ql.IborIndex:
        return self._index

    @property
    def start(self) -> ql.Date:
        return ql.Date(self._start)

    @property
    def end(self) -> ql.Date:
        return ql.Date(self._end)

    @property
    def code(self) -> str | None:
        """The code it was made from, if any."""
        return self._code

    @property
    @abstractmethod
    def _last_day(self) -> int:
        """The last trading day. On later evaluation dates the contract has expired."""

    @abstractmethod
    def _open_dates(self, now: int) -> tuple[int, int]:
        """The day on which the rate becomes known, and the start of its unknown part."""

    @abstractmethod
    def _forward(self) -> float:
        """The forward on the index's curve, with its fixings."""

    def _check_fixings(self) -> None:  # noqa: B027
        """Raise if a fixing that a rate helper will need is missing."""

    def _unfixed_forward(self, forward: float) -> float:
        """The forward of the part of the period still to fix, given that of the whole."""
        return forward

    def _on(self, curve: ql.YieldTermStructureHandle) -> Future:
        """The same contract with its index on another curve."""
        other = copy(self)
        other._index = self._index.clone(curve)
        return other

    def _check_not_expired(self) -> None:
        if today() > self._last_day:
            raise ConvexityError(
                f"it expired on {iso(self._last_day)}, before the evaluation date {iso(today())}"
                f"{self._year_advice}"
            )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Future) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __str__(self) -> str:
        return self._code or f"{self._key[0]} future from {iso(self._start)} to {iso(self._end)}"

    def __repr__(self) -> str:
        period = f"{self._key[0]}, {iso(self._start)} to {iso(self._end)}"
        return f"<{type(self).__name__} {self._code + ': ' if self._code else ''}{period}>"


class IborFuture(Future):
    """A contract on the IBOR fixing whose period begins on `start`, usually an IMM date.

    >>> IborFuture(ql.Euribor3M(), ql.Date(17, 12, 2025)).fixing_date
    Date(15,12,2025)
    """

    def __init__(self, index: ql.IborIndex, start: Day) -> None:
        inputs.instance("index", index, ql.IborIndex, "an IBOR index")
        if is_overnight(index):
            raise ConvexityError(f"{index.name()} is an overnight index; use OvernightFuture")
        first = inputs.serial("start", start)
        if not index.fixingCalendar().isBusinessDay(date(first)):
            raise ConvexityError(f"the start {iso(first)} is a holiday for {index.name()}")
        super().__init__(index, first, index.maturityDate(date(first)).serialNumber(), True)
        self._fixing = index.fixingDate(date(first)).serialNumber()

    @property
    def fixing_date(self) -> ql.Date:
        return ql.Date(self._fixing)

    @property
    def _last_day(self) -> int:
        return self._fixing

    def _open_dates(self, now: int) -> tuple[int, int]:
        return max(self._fixing, now), max(self._start, now)

    def _forward(self) -> float:
        name = self._index.name()
        if self._fixing == today() and fixed_today(self._index, self._fixing):
            return stored_fixing(self._index, name, self._fixing)
        curve, dates = self._index.forwardingTermStructure(), np.array([self._start, self._end])
        first, last = read_discounts(f"the forecast curve of {name}", curve, dates)
        return float(first / last - 1) / self._accrual


class BillFuture(IborFuture):
    """Its margin follows the price of a bill at the quoted yield, and not the yield itself."""

    def __init__(self, index: ql.IborIndex, start: ql.Date, fixing: ql.Date) -> None:
        super().__init__(index, start)
        self._fixing = fixing.serialNumber()


class OvernightFuture(Future):
    """A contract on an overnight rate, compounded or averaged (`ql.RateAveraging.Simple`).

    >>> OvernightFuture(ql.Sonia(), ql.Date(6, 2, 2025), ql.Date(20, 3, 2025))
    <OvernightFuture SoniaON Actual/365 (Fixed), 2025-02-06 to 2025-03-20>
    """

    def __init__(
        self,
        index: ql.OvernightIndex,
        start: Day,
        end: Day,
        averaging: int = ql.RateAveraging.Compound,
    ) -> None:
        inputs.instance("index", index, ql.OvernightIndex, "an overnight index")
        first, last = inputs.serial("start", start), inputs.serial("end", end)
        if last <= first:
            raise ConvexityError(f"the end {iso(last)} is not after the start {iso(first)}")
        self._averaging = averaging_rule(averaging)
        last_fixing = index.fixingCalendar().adjust(date(last - 1), ql.Preceding)
        self._last_fixing = last_fixing.serialNumber()
        super().__init__(index, first, last, averaging == ql.RateAveraging.Compound)

    @property
    def averaging(self) -> int:
        return self._averaging

    @property
    def _last_day(self) -> int:
        return self._last_fixing

    def _open_dates(self, now: int) -> tuple[int, int]:
        if now + 7 < self._start:
            return self._end, self._start
        end = max(self._end, now)
        return end, min(max(self._start, first_unfixed(self._index, now)), end)

    def _past_fixings(self) -> list[int]:
        calendar, now = self._index.fixingCalendar(), today()
        first = calendar.adjust(date(self._start), ql.Preceding).serialNumber()
        return [
            day for day in range(first, min(now, self._end)) if calendar.isBusinessDay(date(day))
        ]

    def _check_fixings(self) -> None:
        check_inputs(self._index, self._past_fixings(), today(), None)

    def _unfixed_forward(self, forward: float) -> float:
        self._check_fixings()
        index, first = self._index, self._open_dates(today())[1]
        if first in (self._start, self._end):
            return forward
        calendar = index.fixingCalendar()
        days = map(date, range(self._start, first))
        fixings = [calendar.adjust(day, ql.Preceding).serialNumber() for day in days]
        day_length = self._accrual / (self._end - self._start)
        interest = np.array(
            [
                stored_fixing(index, index.name(), day) * count * day_length
                for day, count in Counter(fixings).items()
            ]
        )
        whole = forward * self._accrual
        left = (
            (1 + whole) / np.prod(1 + interest) - 1 if self._compounded else whole - interest.sum()
        )
        return float(left / (day_length * (self._end - first)))

    @property
    def _has_unread_fixing(self) -> bool:
        """QuantLib's compounded future ignores a stored fixing on its first day, and only then."""
        first_day = self._compounded and self._start == today()
        fixes = first_day and self._index.isValidFixingDate(self.start)
        return fixes and fixed_today(self._index, self._start)

    def _after_first_day(self) -> OvernightFuture | None:
        following = self._index.fixingCalendar().advance(self.start, 1, ql.Days)
        return OvernightFuture(self._index, following, self.end) if following < self.end else None

    def _forward(self) -> float:
        check_inputs(self._index, self._past_fixings(), today(), self._end)
        if self._has_unread_fixing:
            fixing = stored_fixing(self._index, self._index.name(), self._start)
            if (rest := self._after_first_day()) is None:
                return fixing
            first_day = 1 + fixing * (self._accrual - rest._accrual)
            return (first_day * (1 + rest._forward() * rest._accrual) - 1) / self._accrual
        contract = ql.OvernightIndexFuture(
            self._index, date(self._start), date(self._end), ql.QuoteHandle(), self._averaging
        )
        return 1 - contract.NPV() / 100


def _bills(contracts: Sequence[Future]) -> Array:
    return np.array([isinstance(each, BillFuture) for each in contracts])


def growths(contracts: Sequence[Future], expected: Array) -> Array:
    """From the expected rates of `unit_accruals`."""
    return np.where(_bills(contracts), -expected / (1 + expected), expected)


def unit_accruals(contracts: Sequence[Future], clock: Clock) -> Accruals:
    """The contracts with a zero forward and a unit accrual, which needs no curve or past fixing.

    The expected rate is then the growth c in: rate = forward + (1 / accrual + forward) c if
    compounded, or forward + c / accrual if averaged. An expired contract has none. A bill's row
    is that of its price, the inverse of its growth, until `growths` turns it back.
    """
    now, count = clock.today, len(contracts)
    times = clock(np.array([(*each._open_dates(now), max(each._end, now)) for each in contracts]))
    compounded = np.array([each._compounded for each in contracts])
    weights, zeros = np.where(_bills(contracts)[:, None], [1.0, -1.0], [-1.0, 1.0]), np.zeros(count)
    return Accruals(times[:, 0], zeros, times[:, 1:], weights, zeros, zeros + 1, compounded)


def sensitivity(contract: Future, forward: float) -> float:
    """The adjustment for a unit of the growth of `unit_accruals`."""
    return 1 / contract._accrual + contract._compounded * forward


def adjustment_from_rate(contract: Future, rate: float, growth: float) -> float:
    return sensitivity(contract, rate) * growth / (1 + contract._compounded * growth)
