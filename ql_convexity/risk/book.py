"""Many legs and instruments, read once and priced in batches."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np
import QuantLib as ql

from .. import inputs, internal
from ..adapters.structured import StructuredLeg
from ..adapters.targets import Target
from ..adapters.terms import Terms
from ..dates import last_paid
from ..errors import ConvexityError
from ..methods.numerics.rates import Array
from ..pricers.base import Pricer, checked_pricer
from ..pricers.batch import Rates, Subsets
from ..table import BASIS_POINTS, MONEY, PERCENT, Table, days
from ..unions import Currency, Scalar, YieldCurve
from . import bumps
from .delta import deltas, moved
from .flows import Discounting, discounts_at, read_flows
from .vega import HiddenQuotes, Weights, vegas


class Book:
    """Coupons, legs, swaps and bonds, each called a target. Their coupons are not changed.

    The terms are read once. Every call then prices on the market and the evaluation date as they
    are, asking each curve once for each distinct date. The limit is 2,000,000 cash flows.

    >>> len(Book([sample.Market().cms_leg("10Y", 10)]))
    40
    """

    def __init__(
        self, targets: Iterable[Target] | StructuredLeg | ql.Instrument | ql.CashFlow
    ) -> None:
        if isinstance(targets, StructuredLeg | ql.Instrument | ql.CashFlow):
            targets = [targets]
        inputs.instance("targets", targets, Iterable, "a list of legs, swaps or bonds")
        self._flows = flows = read_flows(targets)
        self._subsets, self._coupons, self._count = Subsets(flows.terms), flows.coupons, flows.count

    def __len__(self) -> int:
        """The number of floating coupons."""
        return len(self._subsets.terms)

    def _rates(self, pricer: Pricer, wanted: Array) -> Rates:
        return self._subsets.rates(wanted, checked_pricer(pricer))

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

    def npv(
        self,
        pricer: Pricer,
        discount: YieldCurve | Mapping[Currency, YieldCurve],
        *,
        fx: Mapping[Currency, Scalar] | None = None,
    ) -> Array:
        """The present value of each target, with its fixed flows, as QuantLib's engines give it.

        Values are in the currency of the nominals. For cross-currency swaps, `discount` and `fx`
        map each currency, or its code, to its curve and to today's value of one unit of it.
        Callable and convertible bonds are refused.

        >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
        >>> book = Book([market.cms_leg("10Y", 10), market.cms_leg("2Y", 5)])
        >>> book.npv(pricer, market.discount).round().tolist()
        [263988.0, 126132.0]
        """
        discounting = Discounting(self._flows, discount, fx)
        rates = self._rates(pricer, discounting.coupons_due).rate
        return discounting.values(rates)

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
        if discount is not None and self._flows.has_currencies:
            self._flows.require_sums()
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
        if self._flows.has_currencies:
            return Table(columns, "Each convexity value is in its own leg's currency.")
        return Table(columns, f"Convexity value {value.sum():,.2f}{curve}.")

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
                factors[due] = discounts_at("the discount curve", curve, payments[due])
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
        quotes = _simple_quotes(quotes)
        if not inputs.number("bump", bump) > 0:
            raise ConvexityError(f"bump is {bump:g}; it must be positive")
        result = np.empty((len(quotes), self._count))
        for row, quote in zip(result, quotes):
            with moved([quote], [bump]):
                up = self.npv(pricer, discount)
            with moved([quote], [-bump]):
                row[:] = (up - self.npv(pricer, discount)) / (2 * bump)
        return result

    def delta(
        self,
        pricer: Pricer,
        discount: YieldCurve | Mapping[Currency, YieldCurve],
        quotes: Iterable[ql.SimpleQuote],
        *,
        fx: Mapping[Currency, Scalar] | None = None,
    ) -> Array:
        """As `quote_sensitivities` for the quotes of curves, without a repricing for each.

        It checks itself to 0.1% of each target's largest derivative. Where that fails, as it does
        if a quote is a volatility, it reprices for each quote after all.

        >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
        >>> book = Book([market.cms_leg("10Y", 10), market.cms_leg("2Y", 5)])
        >>> risk = book.delta(pricer, market.discount, market.quotes.values())
        >>> (1e-4 * risk.sum(axis=0)).round().tolist()
        [769.0, 443.0]
        """
        batch = self._subsets(Discounting(self._flows, discount, fx).coupons_due)

        def present(rates: Array) -> Array:
            return Discounting(self._flows, discount, fx).values(rates)

        return deltas(batch, checked_pricer(pricer), _simple_quotes(quotes), present)

    def vega(
        self,
        pricer: Pricer,
        discount: YieldCurve | Mapping[Currency, YieldCurve],
        *,
        fx: Mapping[Currency, Scalar] | None = None,
        optionlets: ql.StrippedOptionletBase | None = None,
        atm: ql.SwaptionVolatilityMatrix | None = None,
    ) -> Table:
        """The derivative of `npv` by each quoted volatility moved alone, for a whole unit of it.

        A row has a `target`, and a quote's `expiry`, `tenor` and `offset_bp`. `quote` says whether
        that is a "swaption" or an "optionlet" volatility, a SABR parameter or a "tail". No quote
        moves.

        On a cube, `kind` tells an "atm" quote of its matrix from a "spread" over that. Both move
        the same options, so an "overlap" row for each smile takes the double count out of any sum.
        A cube hides its matrix's nodes, which are found where it bends. Give the matrix as `atm` if
        it has nodes where it does not bend.

        An optionlet structure hides its nodes, so give as `optionlets` the stripper or the
        `ql.StrippedOptionlet` behind it. Their `offset_bp` is the strike itself. Otherwise there is
        a row for each fixing date, with all its strikes moved together, as for swaptions behind a
        handle.

        >>> market = sample.Market()
        >>> book = Book([market.cms_leg("10Y", 10)])
        >>> table = book.vega(MarketPricer(market.cube), market.discount)
        >>> round(1e-4 * table["vega"].sum())
        312
        """
        discounting = Discounting(self._flows, discount, fx)
        due = discounting.coupons_due
        weights = Weights(discounting.coupon_weights, self._coupons.target[due], self._count)
        return vegas(
            self._subsets(due), checked_pricer(pricer), weights, HiddenQuotes(optionlets, atm)
        )


def _simple_quotes(quotes: Iterable[ql.SimpleQuote]) -> list[ql.SimpleQuote]:
    given = inputs.items("quotes", quotes, "a list of ql.SimpleQuote")
    for quote in given:
        inputs.instance("each of quotes", quote, ql.SimpleQuote, "a ql.SimpleQuote")
        inputs.current("each of quotes", quote)
    return given


def _index_name(terms: Terms) -> str:
    """Index names end in their day counter, which is noise in a table."""
    names = [terms.period.index.name()] if terms.period else map(str, terms.indexes)
    return " and ".join(name.partition(" Actual")[0].partition(" 30")[0] for name in names)
