"""What a trade that can end early says, as immutable contract data. Dates are serial numbers."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import QuantLib as ql

from .. import inputs
from ..dates import date, iso
from ..errors import ConvexityError
from ..unions import Days, Leg
from .structured import Underlying

MAX_DATES = 600
MAX_NOTICE_DAYS = 250
# The side that chooses. An autocall leaves no choice.
OURS = 1
THEIRS = -1


class Flow(NamedTuple):
    """A right ends the flows that start on or after its date."""

    cash_flow: ql.CashFlow
    # This is -1 if we pay it.
    sign: float
    start: int
    end: int
    # It is zero for a flow that is no coupon.
    nominal: float = 0.0


class Right(NamedTuple):
    kind: str
    date: int
    decision: int
    side: int
    # What we receive if it is used, and when, apart from accrued interest.
    amount: float
    payment: int
    # Whether a period that is running on the date ends too, and whether it then pays what accrued.
    ends_running_period: bool = False
    pays_accrued: bool = False

    def ends(self, flow: Flow) -> bool:
        return flow.start >= self.date or (self.ends_running_period and flow.end > self.date)

    def is_open(self, first_decision: int, last_paid: int) -> bool:
        """A choice is past once its price counts as paid, since it would then look free."""
        is_settled = bool(self.amount) and self.payment <= last_paid and self.kind != "autocall"
        return self.decision >= first_decision and not is_settled

    def __str__(self) -> str:
        return f"the {self.kind} on {iso(self.date)}"


class Autocall(NamedTuple):
    rate: Underlying
    lower: float
    upper: float


@dataclass(frozen=True)
class EarlyEnd:
    """A trade's rights in order of date, and the flows that they can end."""

    name: str
    # The legs that we hold if no right is used, each with its sign.
    legs: Sequence[tuple[float, Leg]]
    flows: Sequence[Flow]
    rights: Sequence[Right]
    nominal: float
    maturity: int
    autocall: Autocall | None = None


def flows_of(legs: Iterable[tuple[float, Leg]]) -> list[Flow]:
    """A flow that is no coupon belongs to the period with which it is paid, if there is one."""
    coupons = []
    others = []
    for sign, leg in legs:
        for cash_flow in leg:
            inputs.instance("each item of a leg", cash_flow, ql.CashFlow, "a cash flow")
            if (coupon := ql.as_coupon(cash_flow)) is None:
                others.append((cash_flow, sign))
            else:
                start = coupon.accrualStartDate().serialNumber()
                end = coupon.accrualEndDate().serialNumber()
                coupons.append(Flow(cash_flow, sign, start, end, coupon.nominal()))
    ends = {each.cash_flow.date().serialNumber(): each.end for each in coupons}
    flows = sorted(coupons, key=lambda each: each.start)
    for cash_flow, sign in others:
        payment = cash_flow.date().serialNumber()
        end = ends.get(payment, payment)
        flows.append(Flow(cash_flow, sign, end - 1, end))
    if not flows:
        raise ConvexityError("it has no cash flows")
    return flows


def checked_dates(name: str, given: Days, maturity: int) -> list[int]:
    """Serial numbers that rise, up to maturity at the latest."""
    if isinstance(given, ql.Schedule):
        given = given.dates()
    days = inputs.items(name, given) if isinstance(given, Iterable) else [given]
    if len(days) > MAX_DATES:
        raise ConvexityError(f"{name} has {len(days):,} dates; the limit is {MAX_DATES}")
    serials = [inputs.serial(f"each of {name}", day) for day in days]
    for before, day in zip([0, *serials], serials):
        if day <= before:
            raise ConvexityError(f"{name} is out of order: {iso(day)} follows {iso(before)}")
        if day > maturity:
            raise ConvexityError(f"{name} has {iso(day)}, after the maturity on {iso(maturity)}")
    return serials


def decision_date(day: int, notice_days: int, calendar: ql.Calendar) -> int:
    return calendar.advance(date(day), -notice_days, ql.Days, ql.Preceding).serialNumber()


def calendar_of(flows: Sequence[Flow], structured: Sequence[ql.Calendar]) -> ql.Calendar:
    """That of the first floating rate. Fixed coupons show none, so weekends alone serve."""
    coupons = (ql.as_floating_rate_coupon(each.cash_flow) for each in flows)
    calendars = (coupon.index().fixingCalendar() for coupon in coupons if coupon is not None)
    return structured[0] if structured else next(calendars, ql.WeekendsOnly())
