"""Read a trade that can end early: ours, a callable bond or a Bermudan swaption."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import QuantLib as ql

from ..dates import iso
from ..errors import ConvexityError, naming
from ..market.forwards.indexes import IndexReader
from ..products.notes import Redeemable, Terminable, cancellation, early_end_of
from ..products.rights import OURS, EarlyEnd, Flow, checked_dates, flows_of
from ..products.terms import Terms, fixing_terms
from .coupons import CouponReader, floating
from .reading import Reading


def _of_callable_bond(bond: ql.CallableFixedRateBond) -> EarlyEnd:
    with naming("callable bond"):
        note = Redeemable([bond.cashflows()], bond)
        rights = []
        for each in bond.callability():
            kind = "put" if each.type() == ql.Callability.Put else "call"
            (day,) = checked_dates("its callability", [each.date()], note.maturity)
            clean = each.price().type() == ql.BondPrice.Clean
            rights.append(note.right(kind, day, day, each.price().amount(), clean))
        return note.early_end("callable bond", rights)


def _of_bermudan_swaption(swaption: ql.Swaption) -> EarlyEnd:
    """Entering a swap is cancelling the opposite one, which we do not hold."""
    name = "Bermudan swaption"
    with naming(name):
        if swaption.settlementMethod() == ql.Settlement.ParYieldCurve:
            raise ConvexityError("cash settlement at the par yield is unsupported")
        swap = swaption.underlying()
        opposite = [(1.0 if swap.payer(number) else -1.0, swap.leg(number)) for number in (0, 1)]
        # QuantLib's engines read that as the opposite swap, while a trader means a sold option.
        if any(each.nominal < 0 for each in flows_of(opposite)):
            raise ConvexityError(
                "its nominal is negative; give a positive one, and subtract its value if it is sold"
            )
        maturity = swap.maturityDate().serialNumber()
        days = checked_dates("its exercise", swaption.exercise().dates(), maturity)
        return replace(
            cancellation(name, "exercise", opposite, OURS, dict(zip(days, days))), legs=[]
        )


def early_end(target: object) -> EarlyEnd | None:
    """The rights of a target, or None if it is not of a kind that has any."""
    if isinstance(target, Terminable):
        return early_end_of(target)
    if isinstance(target, ql.CallableFixedRateBond):
        return _of_callable_bond(target)
    if isinstance(target, ql.Swaption) and target.exercise().type() == ql.Exercise.Bermudan:
        return _of_bermudan_swaption(target)
    return None


class Period(NamedTuple):
    """A flow that a right may end. It pays `size` times its rate, or else its own amount."""

    flow: Flow
    payment: int
    ex_coupon: int | None
    reading: Reading | None
    size: float

    @property
    def terms(self) -> Terms | None:
        return None if self.reading is None else self.reading.terms

    def share_accrued(self, day: int) -> float:
        coupon = ql.as_coupon(self.flow.cash_flow)
        reference = coupon.referencePeriodStart(), coupon.referencePeriodEnd()
        elapsed = coupon.dayCounter().yearFraction(
            coupon.accrualStartDate(), ql.Date(day), *reference
        )
        return elapsed / coupon.accrualPeriod()


class RightsReading(NamedTuple):
    terms: EarlyEnd
    periods: list[Period]
    # The rate of each autocall, by its date.
    triggers: dict[int, Terms]


def _period(flow: Flow, reader: CouponReader) -> Period:
    coupon = ql.as_coupon(flow.cash_flow)
    payment = flow.cash_flow.date().serialNumber()
    ex_coupon = (coupon is not None and coupon.exCouponDate().serialNumber()) or None
    if (floater := floating(flow.cash_flow)) is None:
        return Period(flow, payment, ex_coupon, None, flow.sign)
    size = flow.sign * flow.nominal * floater.accrualPeriod()
    return Period(flow, payment, ex_coupon, reader(floater), size)


def _triggers(terms: EarlyEnd) -> dict[int, Terms]:
    if terms.autocall is None:
        return {}
    rate = terms.autocall.rate
    indexes = rate.read(IndexReader())
    return {
        right.date: fixing_terms(
            indexes,
            [right.decision] * len(indexes),
            right.payment,
            weights=rate.weights,
            name=f"the autocall of {iso(right.date)}",
        )
        for right in terms.rights
        if right.kind == "autocall"
    }


def _check_one_currency(reading: RightsReading) -> None:
    coupons = [each.reading.terms for each in reading.periods if each.reading]
    parts = [part for each in (*coupons, *reading.triggers.values()) for part in each.simple_parts]
    conventions = {index.conventions for part in parts for index in part.indexes}
    indexes = [each.index for each in conventions] + [p.period.index for p in parts if p.period]
    currencies = [index.currency() for index in indexes if index is not None]
    codes = sorted({currency.code() for currency in currencies if not currency.empty()})
    if len(codes) > 1:
        raise ConvexityError(
            f"its rates are in {' and '.join(codes)}; quantos are unsupported in a trade that can "
            "end early"
        )


def read_rights(terms: EarlyEnd, reader: CouponReader) -> RightsReading:
    with naming(terms.name):
        first = min((right.date for right in terms.rights), default=np.inf)
        periods = [_period(flow, reader) for flow in terms.flows if flow.end >= first]
        reading = RightsReading(terms, periods, _triggers(terms))
        _check_one_currency(reading)
    return reading
