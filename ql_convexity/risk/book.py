"""Many legs and instruments, read once and priced in batches."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import QuantLib as ql

from .. import inputs, internal
from ..adapters import targets as reading
from ..adapters.coupons import CouponReader, floating
from ..adapters.market import read_discounts
from ..adapters.terms import Terms
from ..dates import distinct, last_paid
from ..errors import ConvexityError, naming
from ..methods.numerics.rates import Array
from ..pricers.base import Pricer, checked_pricer
from ..pricers.batch import Rates, Subsets
from ..table import BASIS_POINTS, MONEY, PERCENT, Table, days
from ..unions import Trade, YieldCurve
from . import bumps

_NEVER = 1 << 30

_Flow = tuple[int, int, int, float]


class _Flows:
    """The target, payment date, ex-coupon date and signed size of each of some cash flows."""

    def __init__(self, rows: Sequence[_Flow]) -> None:
        table = np.array(rows, dtype=float).reshape(-1, 4)
        (self.target, self.payment, self.ex_coupon), self.size = (
            table[:, :3].T.astype(int),
            table[:, 3],
        )

    def due(self, reference: int) -> Array:
        """Which flows QuantLib's discounting engines count, on a curve with this reference date."""
        return (self.payment > last_paid(reference)) & (self.ex_coupon > reference)


def _discounts(name: str, handle: ql.YieldTermStructureHandle, payments: Array) -> Array:
    if not len(payments):
        return np.zeros(0)
    serials, positions = distinct(payments)
    return read_discounts(name, handle, serials)[positions]


class Book:
    """Coupons, legs, swaps and bonds, each called a target. Their coupons are not changed.

    The terms are read once. Every call then prices on the market and the evaluation date as they
    are, asking each curve once for each distinct date. The limit is 2,000,000 cash flows.

    >>> len(Book([sample.Market().cms_leg("10Y", 10)]))
    40
    """

    def __init__(self, targets: Iterable[Trade] | ql.Instrument | ql.CashFlow) -> None:
        if isinstance(targets, ql.Instrument | ql.CashFlow):
            targets = [targets]
        inputs.instance("targets", targets, Iterable, "a list of legs, swaps or bonds")
        reader, self._count = CouponReader(), 0
        terms: list[Terms] = []
        coupons: list[_Flow] = []
        others: list[_Flow] = []
        # The amount of a flow that is no coupon may be live, so keep the flow.
        self._amounts: list[Callable[[], float]] = []
        self._not_sums: dict[int, str] = {}
        for number, target in enumerate(targets):
            self._count += 1
            if (name := reading.not_a_sum(target)) is not None:
                self._not_sums[number] = name
            for sign, leg in reading.legs(target):
                reading.check_size(len(coupons) + len(others) + len(leg))
                for flow in leg:
                    if (coupon := floating(flow)) is not None:
                        terms.append(reader(coupon))
                        size = sign * coupon.nominal() * coupon.accrualPeriod()
                        coupons.append((number, terms[-1].payment, _ex_coupon(coupon), size))
                    else:
                        others.append(
                            (
                                number,
                                flow.date().serialNumber(),
                                _ex_coupon(ql.as_coupon(flow)),
                                sign,
                            )
                        )
                        self._amounts.append(flow.amount)
        self._subsets, self._coupons, self._others = Subsets(terms), _Flows(coupons), _Flows(others)
        if not np.isfinite(self._coupons.size).all():
            raise ConvexityError(
                f"{terms[np.argmin(np.isfinite(self._coupons.size))]}: its nominal is not finite"
            )

    def __len__(self) -> int:
        """The number of floating coupons."""
        return len(self._subsets.terms)

    def _rates(self, pricer: Pricer, wanted: Array) -> Rates:
        return self._subsets(wanted).rates(checked_pricer(pricer))

    def _require_sums(self) -> None:
        for number, name in self._not_sums.items():
            raise ConvexityError(
                f"target {number} is a {name}, which is not known to be a sum of flows on one "
                "curve; price it with its own engine after set_coupon_pricer, or pass its legs"
            )

    def _wanted(self, include_paid: bool) -> Array:
        return self._coupons.payment > (0 if include_paid else last_paid())

    def rates(self, pricer: Pricer, *, include_paid: bool = True) -> Array:
        """The rate of each floating coupon, in the order of the targets and their legs.

        Paid coupons need their fixings, unless `include_paid=False` leaves them out.

        Rates are decimals.

        >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
        >>> book = Book([market.cms_leg("10Y", 10), market.cms_leg("2Y", 5)])
        >>> book.rates(pricer)[-2:].round(5).tolist()
        [0.02804, 0.02818]
        """
        return self._rates(pricer, self._wanted(include_paid)).rate

    def npv(self, pricer: Pricer, discount: YieldCurve) -> Array:
        """The present value of each target, with its fixed flows, as QuantLib's engines give it.

        Cross-currency swaps, and callable and convertible bonds, are refused.

        Values are in the currency of the nominals.

        >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
        >>> book = Book([market.cms_leg("10Y", 10), market.cms_leg("2Y", 5)])
        >>> book.npv(pricer, market.discount).round().tolist()
        [263988.0, 126132.0]
        """
        self._require_sums()
        curve, name = (
            inputs.handle("discount", discount, "YieldTermStructure"),
            "the discount curve",
        )
        reference = inputs.linked(name, curve).referenceDate().serialNumber()
        coupons, others = self._coupons.due(reference), self._others.due(reference)
        with naming("a cash flow"):
            fixed = np.array([self._amounts[i]() for i in np.flatnonzero(others)])
        if not np.isfinite(fixed).all():
            raise ConvexityError("the amount of a fixed cash flow is not finite")
        rates = self._rates(pricer, coupons).rate
        target = np.concatenate([self._coupons.target[coupons], self._others.target[others]])
        payment = np.concatenate([self._coupons.payment[coupons], self._others.payment[others]])
        amount = np.concatenate(
            [self._coupons.size[coupons] * rates, self._others.size[others] * fixed]
        )
        values = amount * _discounts(name, curve, payment)
        return np.bincount(target, values, self._count).astype(float)

    def _annuities(self, discount: YieldCurve) -> Array:
        """What a unit spread on its floating coupons adds to each target's present value."""
        factors = self._factors(discount, self._wanted(True))
        return np.bincount(self._coupons.target, self._coupons.size * factors, self._count)

    def table(
        self, pricer: Pricer, discount: YieldCurve | None = None, *, include_paid: bool = True
    ) -> Table:
        """A row for each rate of `rates`, with its dates, forward, adjustment and convexity value.

        `convexity_pv` is the present value of the adjustment, negative on a paid leg. Without
        `discount`, each coupon is discounted on its own index's discount or forecast curve.

        >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
        >>> book = Book([market.cms_leg("10Y", 10), market.cms_leg("2Y", 5)])
        >>> round(float(book.table(pricer, market.discount)["convexity_pv"].sum()))
        15303
        """
        if discount is not None and self._has_two_currencies:
            self._require_sums()
        wanted = self._wanted(include_paid)
        rates, terms = self._rates(pricer, wanted), self._subsets(wanted).terms
        adjustment = rates.rate - rates.forward
        value = adjustment * self._coupons.size[wanted] * self._factors(discount, wanted)
        columns = {
            "target": (self._coupons.target[wanted], "d"),
            "index": (np.array([_index_name(each) for each in terms], dtype=object), ""),
            "fixing": (days([each.fixing for each in terms]), ""),
            "payment": (days(self._coupons.payment[wanted]), ""),
            "forward": (rates.forward, PERCENT),
            "adjustment_bp": (1e4 * adjustment, BASIS_POINTS),
            **(
                {"stderr_bp": (1e4 * rates.stderr, BASIS_POINTS)}
                if internal.engine(pricer).simulates
                else {}
            ),
            "rate": (rates.rate, PERCENT),
            "convexity_pv": (value, MONEY),
        }
        curve = ", discounted on each index's own curve" if discount is None else ""
        if self._has_two_currencies:
            return Table(columns, "Each convexity value is in its own leg's currency.")
        return Table(columns, f"Convexity value {value.sum():,.2f}{curve}.")

    @property
    def _has_two_currencies(self) -> bool:
        return any("CrossCurrency" in name for name in self._not_sums.values())

    def _factors(self, discount: YieldCurve | None, wanted: Array) -> Array:
        """Discount factors, and zero for a coupon that has been paid."""
        payments, factors = self._coupons.payment[wanted], np.zeros(wanted.sum())
        if discount is not None:
            curves = [
                (inputs.handle("discount", discount, "YieldTermStructure"), np.arange(len(factors)))
            ]
        else:
            curves = self._subsets(wanted).discount_curves()
        for curve, positions in curves:
            unpaid = positions[payments[positions] > last_paid()]
            if len(unpaid):
                reference = (
                    inputs.linked("the discount curve", curve).referenceDate().serialNumber()
                )
                due = unpaid[self._coupons.due(reference)[wanted][unpaid]]
                factors[due] = _discounts("the discount curve", curve, payments[due])
        return factors

    def model_sensitivities(self, pricer: Pricer, discount: YieldCurve) -> dict[str, Array]:
        """The derivative of `npv` by each of the pricer's parameters, from central differences.

        Multiply by 1e-4 for a move of one basis point. A `Piecewise` parameter has keys such as
        "sigma[0]". The pricer is copied, so no quote moves.

        >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
        >>> book = Book([market.cms_leg("10Y", 10), market.cms_leg("2Y", 5)])
        >>> (1e-4 * book.model_sensitivities(pricer, market.discount)["sigma"]).round().tolist()
        [281.0, 24.0]
        """
        return {
            name: (self.npv(up, discount) - self.npv(down, discount)) / width
            for name, down, up, width in bumps.bumped(checked_pricer(pricer))
        }

    def quote_sensitivities(
        self,
        pricer: Pricer,
        discount: YieldCurve,
        quotes: Iterable[ql.SimpleQuote],
        bump: float = 1e-4,
    ) -> Array:
        """The derivative of `npv` by each `ql.SimpleQuote`, with shape (quotes, targets).

        Each quote moves down and up by `bump`, and gets its value back even if pricing fails.

        `bump` is in the quotes' own unit, and a derivative is for a whole unit.

        >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
        >>> book = Book([market.cms_leg("10Y", 10), market.cms_leg("2Y", 5)])
        >>> risk = book.quote_sensitivities(pricer, market.discount, [market.quotes["swap 10Y"]])
        >>> (1e-4 * risk).round().tolist()
        [[121.0, 0.0]]
        """
        quotes = [
            inputs.instance("each of quotes", q, ql.SimpleQuote, "a ql.SimpleQuote")
            for q in inputs.items("quotes", quotes, "a list of ql.SimpleQuote")
        ]
        if not inputs.number("bump", bump) > 0:
            raise ConvexityError(f"bump is {bump:g}; it must be positive")
        result = np.empty((len(quotes), self._count))
        for row, quote in zip(result, quotes):
            value = inputs.current("each of quotes", quote)
            try:
                quote.setValue(value + bump)
                up = self.npv(pricer, discount)
                quote.setValue(value - bump)
                row[:] = (up - self.npv(pricer, discount)) / (2 * bump)
            finally:
                quote.setValue(value)
        return result


def _ex_coupon(coupon: ql.Coupon | None) -> int:
    return (coupon is not None and coupon.exCouponDate().serialNumber()) or _NEVER


def _index_name(terms: Terms) -> str:
    """Index names end in their day counter, which is noise in a table."""
    names = [terms.period.index.name()] if terms.period else map(str, terms.indexes)
    return " and ".join(name.partition(" Actual")[0].partition(" 30")[0] for name in names)
