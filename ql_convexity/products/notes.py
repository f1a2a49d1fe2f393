"""Notes and swaps that can end early. They describe a trade, and hold no pricer."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import QuantLib as ql

from .. import inputs
from ..dates import iso
from ..errors import ConvexityError, naming
from ..unions import Day, Days, Leg, YieldCurve
from .redemptions import Redeemable
from .rights import (
    MAX_DAILY_RIGHTS,
    MAX_NOTICE_DAYS,
    OURS,
    THEIRS,
    Autocall,
    EarlyEnd,
    Flow,
    Remembers,
    Right,
    Target,
    calendar_of,
    checked_dates,
    decision_date,
    flows_of,
    remembering,
)
from .structured import (
    StructuredLeg,
    Underlying,
    coupons_of,
    fixing_calendar,
    fixing_count,
    in_decimals,
)

AnyLeg: TypeAlias = Leg | StructuredLeg
Barrier: TypeAlias = float | Sequence[float | None] | None
Barriers: TypeAlias = tuple[ql.InterestRateIndex, Barrier, Barrier]

_ADVICE = {
    "memory": "memory coupons belong to their leg; give memory=True to the DigitalLeg",
    "target": "a target redemption is given as target=",
    "tarn": "a target redemption is given as target=",
    "quanto": "quantos are unsupported in a trade that can end early",
}

# A lower target than this is a decimal, and not per 100.
_LOWEST_TARGET = 1.0


class Terminable:
    """The base of our trades that can end early."""

    _terms: EarlyEnd
    # These are the daily observations of its structured legs.
    _observations: int

    def __repr__(self) -> str:
        terms = self._terms
        return f"<{type(self).__name__} to {iso(terms.maturity)} with {len(terms.rights)} rights>"


def early_end_of(trade: Terminable) -> EarlyEnd:
    return trade._terms


def size_of(trade: Terminable) -> int:
    """The number of its cash flows and observations."""
    return len(trade._terms.flows) + trade._observations


def _cash_flows(name: str, leg: AnyLeg) -> Leg:
    if isinstance(leg, StructuredLeg):
        return coupons_of(leg)
    return tuple(inputs.instance(name, leg, ql.Leg | list | tuple, "a leg"))


def _notice_calendar(
    given: ql.Calendar | None, legs: Iterable[object], flows: Sequence[Flow]
) -> ql.Calendar:
    if given is not None:
        return inputs.instance("calendar", given, ql.Calendar, "a ql.Calendar")
    return calendar_of(flows, [fixing_calendar(x) for x in legs if isinstance(x, StructuredLeg)])


def _observation_count(legs: Iterable[object]) -> int:
    return sum(fixing_count(x) - len(x) for x in legs if isinstance(x, StructuredLeg))


def _refuse(keywords: Iterable[str]) -> None:
    for keyword in keywords:
        for word, advice in _ADVICE.items():
            if word in keyword:
                raise ConvexityError(advice)
        raise TypeError(f"Note got an unexpected keyword argument {keyword!r}")


def _by_date(name: str, given: Any, days: Sequence[int]) -> dict[int, Any]:
    """From one value, or one for each date."""
    values = inputs.items(name, given) if isinstance(given, Iterable) else [given] * len(days)
    if len(values) != len(days):
        raise ConvexityError(f"{name} has {len(values)} values for {len(days)} dates")
    return dict(zip(days, values))


def _range(barriers: Sequence[object]) -> tuple[float, float]:
    lower, upper = inputs.interval("the autocall's range", barriers)
    if math.isinf(lower) and math.isinf(upper):
        raise ConvexityError("autocall needs a lower barrier, an upper one or both")
    return in_decimals("the autocall's range", lower, upper)


def _autocall(given: object, days: Sequence[int], name: str) -> Autocall | None:
    """`name` is that of the argument which gives the dates."""
    if given is None:
        return None
    if not isinstance(given, tuple | list) or len(given) != 3:
        raise ConvexityError(f"autocall must be (index, lower, upper), not {inputs.shown(given)}")
    if not days:
        raise ConvexityError(f"autocall needs its dates in {name}")
    index, *barriers = given
    lower, upper = (_by_date("the autocall's barrier", each, days) for each in barriers)
    ranges = {day: _range((lower[day], upper[day])) for day in days}
    return Autocall(Underlying.of("the autocall's index", index), ranges)


def _decision(day: int, notice: int, calendar: ql.Calendar, autocall: Autocall | None) -> int:
    """An autocall is decided by a fixing, and so on a business day of its index."""
    decision = decision_date(day, notice, calendar)
    return decision if autocall is None else decision_date(decision, 0, autocall.rate.calendar)


def _used(ended: Day | None, rights: Sequence[Right]) -> Right | None:
    if ended is None:
        return None
    day = inputs.serial("ended", ended)
    if not (own := [each for each in rights if each.date == day]):
        raise ConvexityError(f"ended is {iso(day)}, which is not the date of one of its rights")
    if own[0].amount != own[-1].amount:
        raise ConvexityError(
            f"ended is {iso(day)}, which has a call and a put at different prices; leave out the "
            "one that was not used"
        )
    return own[0]


def _remembered(
    note: Redeemable, target: float | None, truncate: bool, make_whole: bool, deferred: bool
) -> Remembers | None:
    if inputs.flag("make_whole", make_whole) and target is None:
        raise ConvexityError("make_whole needs a target")
    keeps_a_total = inputs.flag("deferred", deferred) or target is not None
    if (remembers := remembering(note.flows, keeps_a_total)) is None:
        if keeps_a_total:
            raise ConvexityError("it has no coupon to count towards a target, or to defer")
        return None
    if target is None:
        return remembers._replace(is_deferred=bool(deferred))
    if not (total := inputs.number("target", target)) >= _LOWEST_TARGET:
        raise ConvexityError(f"target is {total:g}; it is per 100 of nominal, so 12% is 12")
    redemptions = [note.right("target", x.end, x.start, 100.0) for x in remembers.flows]
    own = Target(total / 100, inputs.flag("truncate", truncate), bool(make_whole), redemptions)
    return remembers._replace(target=own, is_deferred=bool(deferred))


def _legs_of(coupons: object) -> list[AnyLeg]:
    if isinstance(coupons, ql.Bond):
        if hasattr(coupons, "callability") or "Convertible" in type(coupons).__name__:
            raise ConvexityError("coupons has rights of its own; give a plain bond or its legs")
        return [coupons.cashflows()]
    if isinstance(coupons, StructuredLeg):
        return [coupons]
    wanted = "a ql.Bond, a leg, a structured leg or a list of legs"
    items = list(inputs.instance("coupons", coupons, ql.Leg | list | tuple, wanted))
    return [items] if all(isinstance(each, ql.CashFlow) for each in items) else items


class Note(Terminable):
    """A note that its issuer may call, that its holder may put, or that repays on a fixing.

    Give it to a `Book`, which values it for the holder. A right is decided `notice_days` before its
    date, and ends the periods that start from that date on. A right within a period also pays the
    accrued interest. A choice is taken as not made once its day has passed, or once QuantLib's
    settings count its price as paid.

    Args:
        coupons: A `ql.Bond`, a leg, a structured leg, or a list of legs. Unless legs hold
            redemptions of their own, they repay each fall of their nominal at par, and the holder
            pays in each rise.
        calls: The rising dates on which the issuer may repay. There may be one for every day.
        puts: The rising dates on which the holder may demand repayment.
        price: The clean price, per 100 of the nominal then outstanding. It is one number, or one
            for each date of `calls` and `puts` together, in order.
        notice_days: The business days from a decision to its date.
        autocall: `(index, lower, upper)`, with barriers in decimals of which one may be None. The
            note then repays on a date of `calls` if `lower <= fixing < upper`, and not by choice.
            The index fixes `notice_days` before that date. Either barrier may be a list, with one
            for each date.
        put_price: As `price`, for `puts` alone. `price` is then for `calls` alone.
        calendar: The calendar of the notice. The default is the autocall index's, the bond's, or
            that of the earliest floating rates. For fixed legs alone it has only weekends.
        discount: A curve of the note's own, such as its issuer's, or a handle to it. It takes the
            place of the one that the book is given.
        target: The note repays at par with the coupon that brings their total to this, per 100 of
            the first nominal.
        truncate: Whether that coupon is cut, so that the total is exactly `target`.
        make_whole: Whether the note pays any shortfall from `target`, if it runs to maturity.
        deferred: Whether the coupons are paid, without interest, when the note ends.
        ended: The date of a right that has been used, and may not have been paid yet.
        **unsupported: Quantos are refused by name.

    >>> from ql_convexity import Book, HullWhite, ModelPricer, Note, sample
    >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
    >>> leg, dates = market.cms_leg("10Y", 10, "1Y"), list(market.schedule(10, "1Y"))
    >>> book = Book([Note(leg), Note(leg, calls=dates[1:-1], notice_days=5)])
    >>> book.npv(pricer, market.discount).round(-2).tolist()
    [1036500.0, 1003100.0]
    """

    def __init__(
        self,
        coupons: ql.Bond | AnyLeg | Sequence[AnyLeg],
        *,
        calls: Days = (),
        puts: Days = (),
        price: float | Sequence[float] = 100.0,
        notice_days: int = 0,
        autocall: Barriers | None = None,
        put_price: float | Sequence[float] | None = None,
        calendar: ql.Calendar | None = None,
        discount: YieldCurve | None = None,
        target: float | None = None,
        truncate: bool = True,
        make_whole: bool = False,
        deferred: bool = False,
        ended: Day | None = None,
        **unsupported: object,
    ) -> None:
        with naming("Note"):
            _refuse(unsupported)
            legs = _legs_of(coupons)
            bond = coupons if isinstance(coupons, ql.Bond) else None
            note = Redeemable([_cash_flows("each of coupons", leg) for leg in legs], bond)
            notice = inputs.whole_number("notice_days", notice_days, 0, MAX_NOTICE_DAYS)
            call_days = checked_dates("calls", calls, note.maturity, MAX_DAILY_RIGHTS)
            put_days = checked_dates("puts", puts, note.maturity, MAX_DAILY_RIGHTS)
            if put_price is None:
                call_prices = put_prices = _by_date("price", price, sorted({*call_days, *put_days}))
            else:
                call_prices = _by_date("price", price, call_days)
                put_prices = _by_date("put_price", put_price, put_days)
            trigger = _autocall(autocall, call_days, "calls")
            if calendar is None:
                calendar = trigger.rate.calendar if trigger else bond and bond.calendar()
            calendar = _notice_calendar(calendar, legs, note.flows)

            def right(kind: str, day: int, prices: dict[int, float]) -> Right:
                decision = _decision(day, notice, calendar, None if kind == "put" else trigger)
                return note.right(kind, day, decision, prices[day])

            kind = "call" if trigger is None else "autocall"
            rights = [right(kind, day, call_prices) for day in call_days]
            rights += [right("put", day, put_prices) for day in put_days]
            if discount is not None:
                discount = inputs.handle("discount", discount, "YieldTermStructure")
            self._terms = replace(
                note.early_end("note", rights, trigger),
                discount=discount,
                remembers=_remembered(note, target, truncate, make_whole, deferred),
                ended=_used(ended, rights),
            )
            self._observations = _observation_count(legs)


def cancellation(
    name: str, legs: Sequence[tuple[float, Leg]], flows: Sequence[Flow], rights: Sequence[Right]
) -> EarlyEnd:
    """Rights to end some flows, with no principal to repay."""
    nominal = max(abs(each.nominal) for each in flows)
    if not nominal:
        raise ConvexityError("it has no coupon")
    maturity = max(each.end for each in flows)
    return EarlyEnd(name, legs, flows, rights, nominal, maturity, remembers=remembering(flows))


class CancellableSwap(Terminable):
    """A swap that one side may end, or that ends on a fixing. Give it to a `Book`.

    A right is decided `notice_days` before its date, and ends the periods that start from that
    date on. A period that is running then is paid in full.

    Args:
        swap: A `ql.Swap`, or a pair (paid, received) of legs or structured legs.
        dates: The rising dates on which it may end, of which there may be 600.
        notice_days: The business days from a decision to its date.
        held: Whether the right is ours. If it is False, the other side may end the swap.
        calendar: The calendar of the notice. The default is the autocall index's, or that of the
            earliest floating rates.
        autocall: `(index, lower, upper)`, as for a `Note`. The swap then ends on a fixing, and not
            by choice.
        fee: An amount of money that is paid on the date by the side that ends the swap, or by us on
            an autocall. It is one number, or one for each date.
        ended: The date of a right that has been used, and may not have been paid yet.

    >>> import QuantLib as ql
    >>> from ql_convexity import Book, CancellableSwap, HullWhite, ModelPricer, sample
    >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
    >>> dates = market.schedule(10, "1Y")
    >>> legs = ql.FixedRateLeg(dates, ql.Actual360(), [1e6], [0.03]), market.cms_leg("10Y", 10)
    >>> swap = CancellableSwap(legs, list(dates)[1:-1], notice_days=2)
    >>> Book([ql.Swap(*legs), swap]).npv(pricer, market.discount).round(-2).tolist()
    [-2800.0, 40300.0]
    """

    def __init__(
        self,
        swap: ql.Swap | tuple[AnyLeg, AnyLeg],
        dates: Days,
        *,
        notice_days: int = 0,
        held: bool = True,
        calendar: ql.Calendar | None = None,
        autocall: Barriers | None = None,
        fee: float | Sequence[float] = 0.0,
        ended: Day | None = None,
    ) -> None:
        with naming("CancellableSwap"):
            given = _signed_legs(swap)
            legs = [(sign, _cash_flows("each leg of swap", leg)) for sign, leg in given]
            flows = flows_of(legs)
            notice = inputs.whole_number("notice_days", notice_days, 0, MAX_NOTICE_DAYS)
            side = OURS if inputs.flag("held", held) else THEIRS
            days = checked_dates("dates", dates, max(each.end for each in flows))
            if (trigger := _autocall(autocall, days, "dates")) is not None:
                side, calendar = OURS, calendar or trigger.rate.calendar
            calendar = _notice_calendar(calendar, [leg for _, leg in given], flows)
            kind = "cancellation" if trigger is None else "autocall"
            rights = []
            for day, own in _by_date("fee", fee, days).items():
                amount = -side * inputs.number(f"the fee for {iso(day)}", own)
                decision = _decision(day, notice, calendar, trigger)
                rights.append(Right(kind, day, decision, side, amount, day))
            terms = cancellation("cancellable swap", legs, flows, rights)
            self._terms = replace(terms, autocall=trigger, ended=_used(ended, rights))
            self._observations = _observation_count(leg for _, leg in given)


def _signed_legs(swap: object) -> list[tuple[float, AnyLeg]]:
    if isinstance(swap, ql.Swap):
        if "CrossCurrency" in type(swap).__name__:
            raise ConvexityError(
                "a cross-currency swap is unsupported; both legs need one currency"
            )
        numbers = range(swap.numberOfLegs())
        return [(-1.0 if swap.payer(number) else 1.0, swap.leg(number)) for number in numbers]
    if not isinstance(swap, tuple | list) or len(swap) != 2:
        raise ConvexityError(
            f"swap must be a ql.Swap or a pair (paid, received) of legs, not {inputs.shown(swap)}"
        )
    return list(zip((-1.0, 1.0), swap))
