"""What a trade that can end early says, as immutable contract data. Dates are serial numbers."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import groupby, pairwise
from operator import itemgetter
from typing import NamedTuple

import QuantLib as ql

from .. import inputs
from ..dates import date, iso
from ..errors import ConvexityError, check_limit
from ..unions import Days, Leg
from .structured import LegMemory, StructuredCoupon, Underlying, memory_of

MAX_DATES = 600
# A note may have a call and a put on every day of a hundred years.
MAX_DAILY_RIGHTS = 75_000
# A payment lag is at most this many days. A coupon that is paid later than that is deferred.
LONGEST_LAG = 21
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
    payment: int
    # It is zero for a flow that is no coupon.
    nominal: float = 0.0

    @property
    def is_paid_at_its_end(self) -> bool:
        """Whether only a holiday or a payment lag parts its payment from its end."""
        return abs(self.payment - self.end) <= LONGEST_LAG and self.payment > self.start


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
        if flow.start >= self.date:
            return True
        # A payment that has been made by the right's date is never taken back.
        if not self.ends_running_period or flow.payment <= self.date:
            return False
        # A dirty price includes all the interest that is unpaid, even that of a period just ended.
        return flow.end > self.date or not self.pays_accrued

    def excludes(self, other: Right) -> bool:
        """Whether this is a call and `other` a put of its date, whose price is then no higher."""
        same_terms = (self.date, self.pays_accrued) == (other.date, other.pays_accrued)
        return same_terms and (self.kind, other.kind) == ("call", "put")

    def is_open(self, first_decision: int, last_paid: int) -> bool:
        """A choice is past once its price counts as paid, since it would then look free."""
        is_settled = bool(self.amount) and self.payment <= last_paid and self.kind != "autocall"
        return self.decision >= first_decision and not is_settled

    def __str__(self) -> str:
        return f"the {self.kind} on {iso(self.date)}"


class Autocall(NamedTuple):
    rate: Underlying
    # The lower and the upper barrier, by the date of their right.
    barriers: Mapping[int, tuple[float, float]]


class Target(NamedTuple):
    # This is a share of the first nominal.
    total: float
    truncates: bool
    makes_whole: bool
    # What is repaid with each coupon, if that reaches the total.
    redemptions: Sequence[Right]


class Remembers(NamedTuple):
    """The coupons that carry one number from period to period, in order."""

    flows: Sequence[Flow]
    leg: LegMemory | None
    target: Target | None = None
    is_deferred: bool = False

    @property
    def first_state(self) -> float:
        return self.leg.first_state if self.leg else 0.0


class Settlement(NamedTuple):
    """How long a bond takes to change hands."""

    days: int
    calendar: ql.Calendar

    def of_a_trade_on(self, day: int) -> int:
        return self.calendar.advance(date(day), self.days, ql.Days).serialNumber()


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
    settlement: Settlement | None = None
    # A note's own curve, in place of the one that its book is given.
    discount: ql.YieldTermStructureHandle | None = None
    remembers: Remembers | None = None
    # A right that is known to have been used.
    ended: Right | None = None

    @property
    def is_bond(self) -> bool:
        """Whether it repays a principal."""
        return self.name in ("note", "callable bond")

    def open_rights(self, first_decision: int, last_paid: int) -> list[Right]:
        """The rights that may still be used.

        A bond's price is for delivery on its settlement date, so it takes the bond to outlive any
        choice up to that date. QuantLib's engines do the same.
        """
        lag = self.settlement
        delivery = lag.of_a_trade_on(first_decision) if lag and lag.days else 0
        return [
            each
            for each in self.rights
            if each.is_open(first_decision, last_paid)
            and (each.date > delivery or each.kind == "autocall")
        ]


def flows_of(legs: Iterable[tuple[float, Leg]]) -> list[Flow]:
    """A flow that is no coupon belongs to the period with which it is paid, if there is one."""
    coupons = []
    others = []
    for sign, leg in legs:
        for cash_flow in leg:
            inputs.instance("each item of a leg", cash_flow, ql.CashFlow, "a cash flow")
            payment = cash_flow.date().serialNumber()
            if (coupon := ql.as_coupon(cash_flow)) is None:
                others.append((cash_flow, sign, payment))
            else:
                start = coupon.accrualStartDate().serialNumber()
                end = coupon.accrualEndDate().serialNumber()
                coupons.append(Flow(cash_flow, sign, start, end, payment, coupon.nominal()))
    by_end = sorted(coupons, key=lambda each: each.end)
    ends = {each.payment: each.end for each in by_end if each.is_paid_at_its_end}
    flows = sorted(coupons, key=lambda each: each.start)
    for cash_flow, sign, payment in others:
        end = ends.get(payment, payment)
        flows.append(Flow(cash_flow, sign, min(end, payment) - 1, end, payment))
    if not flows:
        raise ConvexityError("it has no cash flows")
    return flows


def remembering(flows: Sequence[Flow], keeps_a_total: bool = False) -> Remembers | None:
    """The coupons of a leg that remembers, or all the coupons if the trade adds them up."""
    legs = {memory_of(each.cash_flow) for each in flows} - {None}
    if len(legs) > 1:
        raise ConvexityError("it has two legs that remember; the limit is one")
    leg = next(iter(legs), None)
    own = [x for x in flows if x.nominal and (keeps_a_total or memory_of(x.cash_flow))]
    if not own:
        return None
    check_limit(len(own), MAX_DATES, "periods to remember")
    if keeps_a_total and leg is not None:
        others = (each.cash_flow for each in own if not memory_of(each.cash_flow))
        if leg.formula is not None or not all(map(is_fixed, others)):
            raise ConvexityError(
                "a trade can remember one number, so a target or deferred coupons cannot go with "
                "previous, nor with a memory leg beside floating coupons"
            )
    for before, period in pairwise(own):
        if period.start < before.end:
            raise ConvexityError(
                f"two coupons accrue on {iso(period.start)}; in a trade that remembers, each "
                "period must follow the one before"
            )
    return Remembers(own, leg)


def is_fixed(cash_flow: ql.CashFlow) -> bool:
    is_structured = isinstance(cash_flow, StructuredCoupon)
    return not is_structured and ql.as_fixed_rate_coupon(cash_flow) is not None


def checked_dates(name: str, given: Days, maturity: int, limit: int = MAX_DATES) -> list[int]:
    """Serial numbers that rise, up to maturity at the latest."""
    if isinstance(given, ql.Schedule):
        given = given.dates()
    days = inputs.items(name, given) if isinstance(given, Iterable) else [given]
    check_limit(len(days), limit, f"values in {name}")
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
    """That of the structured legs, or else of the floating rates that start first.

    Several are joined, so that the order of the legs does not matter. Fixed coupons show no
    calendar, so for those weekends alone serve.
    """
    coupons = ((each.start, ql.as_floating_rate_coupon(each.cash_flow)) for each in flows)
    by_start = groupby(((day, x) for day, x in coupons if x is not None), key=itemgetter(0))
    _, first = next(by_start, (0, ()))
    calendars = structured or [coupon.index().fixingCalendar() for _, coupon in first]
    distinct = {each.name(): each for each in calendars}.values()
    return reduce(ql.JointCalendar, distinct) if distinct else ql.WeekendsOnly()
