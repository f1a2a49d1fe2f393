"""The present values of a book's flows."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import QuantLib as ql

from .. import inputs
from ..dates import distinct, today
from ..errors import ConvexityError
from ..market.snapshot import read_discounts
from ..methods.numerics.rates import Array
from ..pricers.batch import Rates
from ..pricers.engine import Engine
from ..pricers.exercise.market_data import AsOf
from .flows import BookFlows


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
    """The value of a unit of each flow of a book. It is zero for one that is not due.

    Values are as of each curve's reference date, or as of `earliest` if that is later.
    """

    def __init__(
        self, flows: BookFlows, discount: object, fx: object = None, earliest: int = 0
    ) -> None:
        by_currency = isinstance(discount, Mapping) or fx is not None
        flows.require_sums(by_currency)
        flows.check_dates()
        self._flows = flows
        self.curves: list[ql.YieldTermStructureHandle] = []
        # These are by the position of their curve.
        self._as_of: dict[int, AsOf] = {}
        kinds = flows.coupons, flows.others
        self._factors = [np.zeros(len(each.size)) for each in kinds]
        # The value of one unit of each of the book's currencies.
        self.fx_rates = np.ones(len(flows.currencies))
        for number, code in enumerate(flows.currencies):
            members = [each.currency == number for each in kinds]
            given = flows.own_curves.get(number, discount)
            if by_currency:
                if not any(each.any() for each in members) and (code or not flows.rights):
                    continue
                given = _by_code("discount", discount, code)
                self.fx_rates[number] = _fx_rate(fx, code)
            whose = "a note's own" if number in flows.own_curves else f"the {code}".strip()
            name = f"{whose} discount curve"
            curve = inputs.handle("discount", given, "YieldTermStructure")
            structure = inputs.linked(name, curve)
            self.curves.append(curve)
            if not number and flows.coupons.of_swaption.any():
                flows.swaption_curve.linkTo(structure)
            reference = structure.referenceDate().serialNumber()
            unit = self.fx_rates[number]
            if earliest > reference:
                reference = earliest
                unit /= discounts_at(name, curve, np.array([earliest]))[0]
            factors_of = partial(_factors, name, curve, reference, unit)
            self._as_of[number] = AsOf(today(), reference, factors_of, curve)
            for some, own, factors in zip(kinds, members, self._factors):
                due = own & some.due(reference)
                factors[due] = unit * discounts_at(name, curve, some.payment[due])
        self.coupons_due = self._factors[0] > 0
        self.others_due = self._factors[1] > 0

    def as_of(self, target: int | None = None) -> AsOf:
        """That of a target's own curve, or of the book's."""
        return self._as_of[self._flows.curve_of.get(target, 0)]

    @property
    def coupon_weights(self) -> Array:
        """The present value of a unit rate on each coupon that is due."""
        return (self._flows.coupons.size * self._factors[0])[self.coupons_due]

    def rates(self, engine: Engine) -> Rates[Array]:
        """Those of the coupons that are due."""
        return self._flows.batches.rates(self.coupons_due, engine)

    def straight_values(self, engine: Engine) -> Array:
        """Each target's value if none of its rights is used."""
        return self.values(self.rates(engine).rate)

    def flow_values(self, rates: Array) -> tuple[Array, Array, Array]:
        """The target, date and value of each flow that is due, given the coupons' rates."""
        coupons, others = self._flows.coupons, self._flows.others
        floats, due = self.coupons_due, self.others_due
        fixed = self._flows.other_amounts(due) * self._factors[1][due]
        return (
            np.concatenate([coupons.target[floats], others.target[due]]),
            np.concatenate([coupons.payment[floats], others.payment[due]]),
            np.concatenate([self.coupon_weights * rates, fixed]),
        )

    def values(self, rates: Array) -> Array:
        """Each target's value, given the rates of the coupons that are due."""
        targets, _, values = self.flow_values(rates)
        return np.bincount(targets, values, self._flows.count).astype(float)


def _factors(
    name: str, curve: ql.YieldTermStructureHandle, reference: int, unit: float, payments: Array
) -> Array:
    """The value of one unit paid on each date. Cash that has been paid earns no interest."""
    is_ahead = payments >= reference
    result = np.ones(len(payments))
    result[is_ahead] = unit * discounts_at(name, curve, payments[is_ahead])
    return result


def _fx_rate(fx: object, code: str) -> float:
    rate = inputs.current(f"fx[{code}]", _by_code("fx", fx, code))
    if not rate > 0:
        raise ConvexityError(f"fx[{code}] is {rate:g}; it must be positive")
    return rate
