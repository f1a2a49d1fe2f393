"""The cash flows of a book as arrays, and their present values."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql

from .. import inputs
from ..adapters import targets as reading
from ..adapters.coupons import CouponReader, floating
from ..adapters.reading import Reading
from ..dates import distinct, last_paid
from ..errors import ConvexityError, naming
from ..market.snapshot import read_discounts
from ..methods.numerics.rates import Array

_NEVER = 1 << 30


class _Flow(NamedTuple):
    target: int
    payment: int
    ex_coupon: int
    # A position in the book's currencies, of which the first stands for any that is not named.
    currency: int
    # This signed size multiplies a coupon's rate, or another flow's amount.
    size: float


class Flows:
    """Each field of some `_Flow`s, as an array."""

    def __init__(self, rows: Sequence[_Flow]) -> None:
        table = np.array(rows, dtype=float).reshape(-1, 5)
        self.target, self.payment, self.ex_coupon, self.currency = table[:, :-1].T.astype(int)
        self.size = table[:, -1]

    def due(self, reference: int) -> Array:
        """Which flows QuantLib's discounting engines count, on a curve with this reference date."""
        return (self.payment > last_paid(reference)) & (self.ex_coupon > reference)


@dataclass(frozen=True)
class BookFlows:
    count: int
    readings: list[Reading]
    coupons: Flows
    others: Flows
    # Any other flow's amount may follow the market, so the method that gives it is kept.
    amounts: list[Callable[[], float]]
    currencies: list[str]
    # The class of each target that is not known to be a sum of flows on one curve.
    not_sums: dict[int, str]

    @property
    def has_currencies(self) -> bool:
        return any("CrossCurrency" in name for name in self.not_sums.values())

    def require_sums(self, by_currency: bool = False) -> None:
        for number, name in self.not_sums.items():
            advice = "price it with its own engine after set_coupon_pricer, or pass its legs"
            if name.startswith("ConstNotionalCrossCurrency"):
                if by_currency:
                    continue
                advice = "give npv a discount curve and an fx rate for each currency"
            raise ConvexityError(
                f"target {number} is a {name}, which is not known to be a sum of flows on one "
                f"curve; {advice}"
            )


def _ex_coupon(coupon: ql.Coupon | None) -> int:
    return (coupon is not None and coupon.exCouponDate().serialNumber()) or _NEVER


def read_flows(targets: Iterable[reading.Target]) -> BookFlows:
    reader = CouponReader()
    count = 0
    currencies = {"": 0}
    not_sums = {}
    readings: list[Reading] = []
    coupons: list[_Flow] = []
    others: list[_Flow] = []
    amounts = []
    parts = 0
    for count, target in enumerate(reading.counted(targets), start=1):
        if (name := reading.not_a_sum(target)) is not None:
            not_sums[count - 1] = name
        for number, (sign, leg) in enumerate(reading.legs(target)):
            reading.check_size(parts + len(coupons) + len(others) + len(leg))
            named: Any = getattr(target, "legCurrency", None)
            currency = currencies.setdefault(named(number).code() if named else "", len(currencies))
            before = len(readings)
            for flow in leg:
                if (coupon := floating(flow)) is not None:
                    readings.append(reader.outline(coupon))
                    terms = readings[-1].terms
                    parts += len(terms.parts)
                    size = coupon.nominal() * coupon.accrualPeriod()
                    dates = (terms.payment, _ex_coupon(coupon))
                    if not np.isfinite(size):
                        raise ConvexityError(f"{terms}: its nominal is not finite")
                    coupons.append(_Flow(count - 1, *dates, currency, sign * size))
                else:
                    dates = flow.date().serialNumber(), _ex_coupon(ql.as_coupon(flow))
                    others.append(_Flow(count - 1, *dates, currency, sign))
                    amounts.append(flow.amount)
            # Reading the strikes in a separate loop is a tenth faster, because its code stays in
            # the processor's cache.
            for each in readings[before:]:
                reader.reveal_if_ready(each)
    return BookFlows(
        count, readings, Flows(coupons), Flows(others), amounts, list(currencies), not_sums
    )


def discounts_at(name: str, handle: ql.YieldTermStructureHandle, payments: Array) -> Array:
    if not len(payments):
        return np.zeros(0)
    serials, positions = distinct(payments)
    return read_discounts(name, handle, serials)[positions]


def _by_code(name: str, given: object, code: str) -> Any:
    inputs.instance(name, given, Mapping, "a mapping from currencies")
    assert isinstance(given, Mapping)
    values = {k.code() if isinstance(k, ql.Currency) else k: each for k, each in given.items()}
    if not code:
        raise ConvexityError(
            "only cross-currency swaps name their currencies; put the other targets in a book "
            "of their own"
        )
    if code not in values:
        raise ConvexityError(f"{name} has nothing for {code}")
    return values[code]


class Discounting:
    """Today's value of a unit of each flow of a book. It is zero for one that is not due."""

    def __init__(self, flows: BookFlows, discount: object, fx: object = None) -> None:
        by_currency = isinstance(discount, Mapping) or fx is not None
        flows.require_sums(by_currency)
        self._flows = flows
        self._factors = [np.zeros(len(each.size)) for each in (flows.coupons, flows.others)]
        for number, code in enumerate(flows.currencies):
            members = [each.currency == number for each in (flows.coupons, flows.others)]
            if by_currency and not any(each.any() for each in members):
                continue
            given = discount
            rate = 1.0
            if by_currency:
                given = _by_code("discount", discount, code)
                if not (rate := inputs.current(f"fx[{code}]", _by_code("fx", fx, code))) > 0:
                    raise ConvexityError(f"fx[{code}] is {rate:g}; it must be positive")
            name = f"the {code} discount curve" if code else "the discount curve"
            curve = inputs.handle("discount", given, "YieldTermStructure")
            reference = inputs.linked(name, curve).referenceDate().serialNumber()
            for some, own, factors in zip((flows.coupons, flows.others), members, self._factors):
                due = own & some.due(reference)
                factors[due] = rate * discounts_at(name, curve, some.payment[due])
        self.coupons_due = self._factors[0] > 0

    @property
    def coupon_weights(self) -> Array:
        """The present value of a unit rate on each coupon that is due."""
        return (self._flows.coupons.size * self._factors[0])[self.coupons_due]

    def values(self, rates: Array) -> Array:
        """Of each target, given the rates of the coupons that are due."""
        flows = self._flows
        due = np.flatnonzero(self._factors[1])
        with naming("a cash flow"):
            amounts = np.array([flows.amounts[i]() for i in due.tolist()])
        if not np.isfinite(amounts).all():
            raise ConvexityError("the amount of a fixed cash flow is not finite")
        targets = np.concatenate([flows.coupons.target[self.coupons_due], flows.others.target[due]])
        fixed = flows.others.size[due] * self._factors[1][due] * amounts
        values = np.concatenate([self.coupon_weights * rates, fixed])
        return np.bincount(targets, values, flows.count).astype(float)
