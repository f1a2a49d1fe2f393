"""Notes and swaps that can end early. They describe a trade, and hold no pricer."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import TypeAlias

import QuantLib as ql

from .. import inputs
from ..dates import date, iso
from ..errors import ConvexityError, naming
from ..unions import Days, Leg
from .rights import (
    MAX_DATES,
    MAX_NOTICE_DAYS,
    OURS,
    THEIRS,
    Autocall,
    EarlyEnd,
    Flow,
    Right,
    calendar_of,
    checked_dates,
    decision_date,
    flows_of,
)
from .structured import StructuredLeg, Underlying, coupons_of, fixing_calendar

AnyLeg: TypeAlias = Leg | StructuredLeg
Barriers: TypeAlias = tuple[ql.InterestRateIndex, float | None, float | None]

# A price outside these is a decimal or an amount of money, and not per 100.
_LOWEST_PRICE = 10.0
_HIGHEST_PRICE = 1000.0
_PATH_DEPENDENT = {
    "memory": "memory coupons",
    "target": "target redemptions",
    "tarn": "target redemptions",
    "quanto": "quantos",
}


class Terminable:
    """The base of our trades that can end early."""

    _terms: EarlyEnd

    def __repr__(self) -> str:
        terms = self._terms
        return f"<{type(self).__name__} to {iso(terms.maturity)} with {len(terms.rights)} rights>"


def early_end_of(trade: Terminable) -> EarlyEnd:
    return trade._terms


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


def _refuse(keywords: Iterable[str]) -> None:
    for keyword in keywords:
        for word, feature in _PATH_DEPENDENT.items():
            if word in keyword:
                raise ConvexityError(f"{feature} are unsupported in a trade that can end early")
        raise TypeError(f"Note got an unexpected keyword argument {keyword!r}")


def _periods(flows: Sequence[Flow]) -> list[Flow]:
    """The coupons by start. Legs may run side by side, but then on the same nominal."""
    periods = [each for each in flows if each.nominal]
    for before, after in pairwise(periods):
        if after.start < before.end and not math.isclose(after.nominal, before.nominal):
            raise ConvexityError(
                f"two coupons accrue on {iso(after.start)} on different nominals, "
                f"{before.nominal:,.2f} and {after.nominal:,.2f}"
            )
    return periods


def _redemptions(periods: Sequence[Flow]) -> list[ql.CashFlow]:
    """Each fall in the nominal is paid with the coupon of the period before."""
    by_end = sorted(periods, key=lambda each: each.end)
    result = []
    for period, following in zip(by_end, [*by_end[1:], None]):
        repaid = period.nominal - (following.nominal if following else 0.0)
        if repaid * period.nominal < 0:
            raise ConvexityError(
                f"the nominal rises on {iso(period.end)}; give a ql.Bond with its own redemptions"
            )
        if repaid:
            result.append(ql.SimpleCashFlow(repaid, period.cash_flow.date()))
    return result


def _check_own_redemptions(flows: Sequence[Flow], nominal: float) -> None:
    """A fee in a leg would otherwise pass for its redemption, and the nominal would be lost."""
    amounts = [each.cash_flow.amount() for each in flows if ql.as_coupon(each.cash_flow) is None]
    repaid = sum(max(amount / nominal, 0.0) for amount in amounts)
    if 100 * repaid < _LOWEST_PRICE:
        raise ConvexityError(
            f"its flows that are not coupons repay only {repaid:.2%} of the nominal; add the "
            "redemptions to them, or leave those flows out"
        )


class Redeemable:
    """The flows of a note, and what a right on each date would repay."""

    def __init__(self, legs: Sequence[Leg], bond: ql.Bond | None = None) -> None:
        self.legs = [(1.0, leg) for leg in legs]
        flows = flows_of(self.legs)
        self._periods = _periods(flows)
        self._bond = bond
        if bond is None and not self._periods:
            raise ConvexityError("it has no coupon, and so no nominal; give a ql.Bond")
        if all(ql.as_coupon(each.cash_flow) is not None for each in flows):
            self.legs.append((1.0, _redemptions(self._periods)))
            flows = flows_of(self.legs)
        elif bond is None:
            _check_own_redemptions(flows, self._periods[0].nominal)
        self.maturity = max(each.end for each in flows)
        # A right on the last day repays at its own price, in place of the final redemption.
        self.flows = [
            each._replace(start=each.end)
            if each.end == self.maturity and ql.as_coupon(each.cash_flow) is None
            else each
            for each in flows
        ]
        self._payments = {each.end: each.cash_flow.date().serialNumber() for each in self._periods}

    def _outstanding(self, day: int) -> float:
        if not self._periods:
            assert self._bond is not None
            return self._bond.notional(date(min(day, self.maturity - 1)))
        return next((p for p in self._periods if p.end > day), self._periods[-1]).nominal

    def right(self, kind: str, day: int, decision: int, price: float, clean: bool = True) -> Right:
        """A right at the end of a period is paid with that period's coupon."""
        if not _LOWEST_PRICE <= inputs.number(f"the price for {iso(day)}", price) <= _HIGHEST_PRICE:
            raise ConvexityError(
                f"the price for {iso(day)} is {price:g}, outside {_LOWEST_PRICE:g} to "
                f"{_HIGHEST_PRICE:g}; it is per 100 of nominal, so par is 100"
            )
        amount = price / 100 * self._outstanding(day)
        # With a negative nominal we are the issuer, so the calls are ours and the puts are not.
        side = OURS if (kind == "put") == (amount >= 0) else THEIRS
        return Right(kind, day, decision, side, amount, self._payments.get(day, day), True, clean)

    def early_end(
        self, name: str, rights: Sequence[Right], autocall: Autocall | None = None
    ) -> EarlyEnd:
        if len(rights) > MAX_DATES:
            raise ConvexityError(f"it has {len(rights):,} rights; the limit is {MAX_DATES}")
        rights = sorted(rights, key=lambda each: (each.decision, each.date, each.kind == "put"))
        for first, second in pairwise(rights):
            if first.date > second.date:
                raise ConvexityError(f"{first} is decided before {second}")
            if first.date == second.date and abs(second.amount) > abs(first.amount):
                raise ConvexityError(f"{second} is at a higher price than the {first.kind}")
        nominal = abs(self._outstanding(self.flows[0].start))
        return EarlyEnd(name, self.legs, self.flows, rights, nominal, self.maturity, autocall)


def _prices(name: str, price: float | Sequence[float], days: Sequence[int]) -> dict[int, float]:
    prices = inputs.items(name, price) if isinstance(price, Iterable) else [price] * len(days)
    if len(prices) != len(days):
        raise ConvexityError(f"{name} has {len(prices)} values for {len(days)} dates")
    return dict(zip(days, prices))


def _autocall(given: object) -> Autocall:
    if not isinstance(given, tuple | list) or len(given) != 3:
        raise ConvexityError(f"autocall must be (index, lower, upper), not {inputs.shown(given)}")
    index, *barriers = given
    lower, upper = inputs.interval("the autocall's range", barriers)
    if math.isinf(lower) and math.isinf(upper):
        raise ConvexityError("autocall needs a lower barrier, an upper one or both")
    if any(1 < abs(each) < math.inf for each in (lower, upper)):
        raise ConvexityError(f"the autocall's range is {lower:g} to {upper:g}; 3% is 0.03")
    return Autocall(Underlying.of("the autocall's index", index), lower, upper)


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
        coupons: A `ql.Bond`, a leg, a structured leg, or a list of legs. Legs redeem at par as
            their nominal falls, unless they hold redemptions of their own.
        calls: The rising dates on which the issuer may repay. There may be 600 rights in all.
        puts: The rising dates on which the holder may demand repayment.
        price: The clean price, per 100 of the nominal then outstanding. It is one number, or one
            for each date of `calls` and `puts` together, in order.
        notice_days: The business days from a decision to its date.
        autocall: `(index, lower, upper)`, with barriers in decimals of which one may be None. The
            note then repays on a date of `calls` if `lower <= fixing < upper`, and not by choice.
            The index fixes `notice_days` before that date.
        put_price: As `price`, for `puts` alone. `price` is then for `calls` alone.
        calendar: The calendar of the notice. The default is the autocall index's, the bond's, or
            that of the first floating rate. For fixed legs alone it has only weekends.
        **unsupported: Memory coupons, target redemptions and quantos are refused by name.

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
        **unsupported: object,
    ) -> None:
        with naming("Note"):
            _refuse(unsupported)
            legs = _legs_of(coupons)
            bond = coupons if isinstance(coupons, ql.Bond) else None
            note = Redeemable([_cash_flows("each of coupons", leg) for leg in legs], bond)
            notice = inputs.whole_number("notice_days", notice_days, 0, MAX_NOTICE_DAYS)
            call_days = checked_dates("calls", calls, note.maturity)
            put_days = checked_dates("puts", puts, note.maturity)
            if put_price is None:
                call_prices = put_prices = _prices("price", price, sorted({*call_days, *put_days}))
            else:
                call_prices = _prices("price", price, call_days)
                put_prices = _prices("put_price", put_price, put_days)
            trigger = None if autocall is None else _autocall(autocall)
            if trigger is not None and not call_days:
                raise ConvexityError("autocall needs its dates in calls")
            if calendar is None:
                calendar = trigger.rate.calendar if trigger else bond and bond.calendar()
            calendar = _notice_calendar(calendar, legs, note.flows)

            def right(kind: str, day: int, prices: dict[int, float]) -> Right:
                decision = decision_date(day, notice, calendar)
                if trigger is not None and kind == "autocall":
                    decision = decision_date(decision, 0, trigger.rate.calendar)
                return note.right(kind, day, decision, prices[day])

            kind = "call" if trigger is None else "autocall"
            rights = [right(kind, day, call_prices) for day in call_days]
            rights += [right("put", day, put_prices) for day in put_days]
            self._terms = note.early_end("note", rights, trigger)


def cancellation(
    name: str, kind: str, legs: Sequence[tuple[float, Leg]], side: int, dates: dict[int, int]
) -> EarlyEnd:
    """Rights to end some legs at no cost. `dates` has the day of each one's decision."""
    flows = flows_of(legs)
    rights = [Right(kind, day, decision, side, 0.0, day) for day, decision in dates.items()]
    nominal = max(abs(each.nominal) for each in flows)
    if not nominal:
        raise ConvexityError("it has no coupon")
    return EarlyEnd(name, legs, flows, rights, nominal, max(each.end for each in flows))


class CancellableSwap(Terminable):
    """A swap that one side may end at no cost. Give it to a `Book`.

    A right is decided `notice_days` before its date, and ends the periods that start from that
    date on. A period that is running then is paid in full.

    Args:
        swap: A `ql.Swap`, or a pair (paid, received) of legs or structured legs.
        dates: The rising dates on which it may end, of which there may be 600.
        notice_days: The business days from a decision to its date.
        held: Whether the right is ours. If it is False, the other side may end the swap.
        calendar: The calendar of the notice. The default is that of the first floating rate.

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
    ) -> None:
        with naming("CancellableSwap"):
            given = _signed_legs(swap)
            legs = [(sign, _cash_flows("each leg of swap", leg)) for sign, leg in given]
            flows = flows_of(legs)
            notice = inputs.whole_number("notice_days", notice_days, 0, MAX_NOTICE_DAYS)
            side = OURS if inputs.instance("held", held, bool, "True or False") else THEIRS
            calendar = _notice_calendar(calendar, [leg for _, leg in given], flows)
            days = checked_dates("dates", dates, max(each.end for each in flows))
            decisions = {day: decision_date(day, notice, calendar) for day in days}
            self._terms = cancellation("cancellable swap", "cancellation", legs, side, decisions)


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
