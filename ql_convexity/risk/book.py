"""Many legs and instruments, read once and priced in batches."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np
import QuantLib as ql

from .. import inputs
from ..adapters.targets import Target
from ..bridge.live import nudging
from ..dates import last_paid
from ..errors import ConvexityError
from ..methods.numerics.rates import Array
from ..pricers.base import Pricer, engine_of
from ..pricers.exercise.valuation import Rights
from ..products.notes import Terminable
from ..products.structured import StructuredLeg
from ..products.terms import Terms
from ..progress import Report, reporter, tracked
from ..table import (
    BASIS_POINTS,
    MONEY,
    PERCENT,
    Table,
    days as day_column,
    with_column,
    without_column,
)
from ..unions import Currency, Scalar, YieldCurve
from . import bumps
from .bonds import bond_table, prices_by_target
from .delta import deltas, moved
from .discounting import Discounting, discounts_at
from .exercises import basket_table, exercise_table, for_each_trade, rights_values
from .flows import BookFlows
from .theta import MAX_DAYS, thetas
from .vega.table import HiddenQuotes, vegas

OneTarget: TypeAlias = StructuredLeg | Terminable | ql.Instrument | ql.CashFlow


class Book:
    """Many trades, priced together. Their coupons are not changed.

    The terms are read once. Every call then prices on the market and the evaluation date as they
    are, asking each curve once for each distinct date.

    Args:
        targets: Coupons, legs, structured legs, swaps, bonds, caps, floors, collars, European,
            Bermudan and nonstandard swaptions, callable bonds, `Note`s and `CancellableSwap`s. Each
            is called a target, and they may have 2,000,000 cash flows in all. The keys of a mapping
            name its targets in errors, and in a column `name` of each table that has a `target`.

    >>> from ql_convexity import Book, sample
    >>> len(Book([sample.Market().cms_leg("10Y", 10)]))
    40
    """

    def __init__(self, targets: Iterable[Target] | Mapping[str, Target] | OneTarget) -> None:
        names: list[str] = []
        if isinstance(targets, OneTarget):
            targets = [targets]
        elif isinstance(targets, Mapping):
            names, targets = list(map(str, targets)), targets.values()
        inputs.instance("targets", targets, Iterable, "a list of legs, swaps or bonds")
        self._flows = BookFlows(targets, names)
        self._batches = self._flows.batches
        self._coupons = self._flows.coupons

    def __len__(self) -> int:
        """The number of floating coupons."""
        return int((~self._coupons.of_swaption).sum())

    def _named(self, table: Table) -> Table:
        if not self._flows.names:
            return table
        names = np.array(self._flows.names, dtype=object)[table["target"]]
        return with_column(table, "name", names, "", after="target")

    def _wanted(self, include_paid: bool) -> Array:
        unpaid = self._coupons.payment > (0 if include_paid else last_paid())
        return unpaid & ~self._coupons.of_swaption

    def rates(self, pricer: Pricer, *, include_paid: bool = True) -> Array:
        """The rate of each floating coupon.

        Args:
            pricer: A `ModelPricer`, `MarketPricer` or `QuantoPricer`.
            include_paid: Whether to keep the coupons that have been paid. Those need their fixings.

        Returns:
            Rates in decimals, in the order of the targets and their legs.

        >>> from ql_convexity import Book, HullWhite, ModelPricer, sample
        >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
        >>> book = Book([market.cms_leg("10Y", 10), market.cms_leg("2Y", 5)])
        >>> book.rates(pricer)[-2:].round(5).tolist()
        [0.02804, 0.02818]
        """
        self._flows.require_rates()
        return self._batches.rates(self._wanted(include_paid), engine_of(pricer)).rate

    def npv(
        self,
        pricer: Pricer,
        discount: YieldCurve | Mapping[Currency, YieldCurve],
        *,
        fx: Mapping[Currency, Scalar] | None = None,
        progress: bool | Report = False,
    ) -> Array:
        """The present value of each target, with its fixed flows, as QuantLib's engines give it.

        Args:
            pricer: A `ModelPricer`, `MarketPricer` or `QuantoPricer`.
            discount: The discount curve, or a handle to it.
            fx: For cross-currency swaps, a mapping from each currency or its code to today's value
                of one unit of it. `discount` then maps each currency to its curve.
            progress: True for a bar from tqdm, or a function of the steps done and the steps in
                all. Each target that can end early is a step.

        Returns:
            A value for each target, in the currency of its nominals, or in that of `fx`.

        Raises:
            ConvexityError: A target has terms that are unsupported, as a convertible bond has.

        >>> from ql_convexity import Book, HullWhite, ModelPricer, sample
        >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
        >>> book = Book([market.cms_leg("10Y", 10), market.cms_leg("2Y", 5)])
        >>> book.npv(pricer, market.discount).round().tolist()
        [263988.0, 126132.0]
        """
        discounting = Discounting(self._flows, discount, fx)
        report = reporter(progress, "trades")
        straight = discounting.straight_values(engine := engine_of(pricer))
        return straight + rights_values(self._flows, engine, discounting.as_of, report)

    def exercises(
        self, pricer: Pricer, discount: YieldCurve, *, progress: bool | Report = False
    ) -> Table:
        """When the targets that can end early are likely to do so.

        Args:
            pricer: A `ModelPricer` or a `MarketPricer`.
            discount: The discount curve, or a handle to it.
            progress: True for a bar from tqdm, or a function of the steps done and the steps in
                all.

        Returns:
            A `Table` with a row for each right that is still to be decided: its `target`, `date`,
            kind of `right`, and the risk-neutral `probability` that it is the one used. Each row
            repeats the target's `value`, its `straight_value` without any right, and its
            `expected_life` in years.

        >>> from ql_convexity import Book, HullWhite, ModelPricer, Note, sample
        >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
        >>> leg, dates = market.cms_leg("10Y", 5, "1Y", caps=[0.03]), list(market.schedule(5, "1Y"))
        >>> table = Book([Note(leg, calls=dates[1:-1])]).exercises(pricer, market.discount)
        >>> table["probability"].round(2).tolist()
        [0.42, 0.17, 0.09, 0.06]
        """
        discounting = Discounting(self._flows, discount)
        report = reporter(progress, "trades")
        straight = discounting.straight_values(engine := engine_of(pricer))
        valued = for_each_trade(Rights.exercises, self._flows, engine, discounting.as_of, report)
        return self._named(exercise_table(self._flows, valued, straight))

    def baskets(self, pricer: Pricer, discount: YieldCurve) -> Table:
        """The options to which the model of each target that can end early is fitted.

        With an `exercise_model`, the table shows how that model prices the same options.

        Args:
            pricer: A `MarketPricer`.
            discount: The discount curve, or a handle to it.

        Returns:
            A `Table` with a row for each option: its `target`, `kind` ("swaption" or "spread"),
            `expiry`, `tenor` and `strike`, and its normal volatilities `market_bp` and `model_bp`.

        >>> from ql_convexity import Book, MarketPricer, Note, sample
        >>> market = sample.Market()
        >>> leg, dates = market.cms_leg("10Y", 4, "1Y", caps=[0.03]), list(market.schedule(4, "1Y"))
        >>> pricer = MarketPricer(market.cube, mean_reversion=0.03)
        >>> Book([Note(leg, calls=dates[1:-1])]).baskets(pricer, market.discount)["tenor"].tolist()
        ['3Y', '2Y', '1Y']
        """
        as_of = Discounting(self._flows, discount).as_of
        baskets = for_each_trade(Rights.basket, self._flows, engine_of(pricer), as_of)
        return self._named(basket_table(baskets))

    def bond_measures(
        self,
        pricer: Pricer,
        discount: YieldCurve,
        clean_prices: Sequence[float] | Mapping[str, float] | None = None,
        *,
        progress: bool | Report = False,
    ) -> Table:
        """The clean price and the option-adjusted spread of each bond and note.

        The spread is continuous and Act/365, and moves the discount curve alone. Prices are per 100
        of the nominal that is outstanding, for delivery on the bond's settlement date.

        Args:
            pricer: A `ModelPricer`, `MarketPricer` or `QuantoPricer`.
            discount: The discount curve, or a handle to it.
            clean_prices: A price for each bond and note, in their order or by their names. Without
                them, each spread is zero.
            progress: True for a bar from tqdm, or a function of the steps done and the steps in
                all.

        Returns:
            A `Table` with a row for each bond and note: its `target`, `clean_price`, `accrued`,
            `oas_bp`, and the `spread_duration` and `spread_convexity` of its dirty price.

        Raises:
            ConvexityError: No spread gives one of the prices.

        >>> from ql_convexity import Book, HullWhite, ModelPricer, Note, sample
        >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
        >>> leg, dates = market.cms_leg("10Y", 5, "1Y"), list(market.schedule(5, "1Y"))
        >>> book = Book([Note(leg, calls=dates[1:-1])])
        >>> book.bond_measures(pricer, market.discount, [98.5])["oas_bp"].round().tolist()
        [73.0]
        """
        prices = prices_by_target(self._flows, clean_prices)
        report = reporter(progress, "bonds")
        return self._named(bond_table(self._flows, pricer, discount, prices, report))

    def table(
        self, pricer: Pricer, discount: YieldCurve | None = None, *, include_paid: bool = True
    ) -> Table:
        """A row for each rate of `rates`, with its dates, forward, adjustment and convexity value.

        `convexity_pv` is the present value of the adjustment, and is negative on a paid leg.

        Args:
            pricer: A `ModelPricer`, `MarketPricer` or `QuantoPricer`.
            discount: The discount curve. By default each coupon is discounted on its own index's
                discount or forecast curve.
            include_paid: Whether to keep the coupons that have been paid. Those need their fixings.

        >>> from ql_convexity import Book, HullWhite, ModelPricer, sample
        >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
        >>> book = Book([market.cms_leg("10Y", 10), market.cms_leg("2Y", 5)])
        >>> round(float(book.table(pricer, market.discount)["convexity_pv"].sum()))
        15303
        """
        self._flows.require_rates()
        if discount is not None and self._flows.has_currencies:
            self._flows.require_sums()
        wanted = self._wanted(include_paid)
        rates = self._batches.rates(wanted, engine := engine_of(pricer))
        terms = self._batches.checked_terms(wanted, engine)
        adjustment = rates.rate - rates.forward
        value = adjustment * self._coupons.size[wanted] * self._factors(discount, wanted)
        columns = {
            "target": (self._coupons.target[wanted], "d"),
            "index": (np.array([_index_name(each) for each in terms], dtype=object), ""),
            "fixing": (day_column([each.fixing for each in terms]), ""),
            "payment": (day_column(self._coupons.payment[wanted]), ""),
            "forward": (rates.forward, PERCENT),
            "adjustment_bp": (1e4 * adjustment, BASIS_POINTS),
            **({"stderr_bp": (1e4 * rates.stderr, BASIS_POINTS)} if engine.simulates else {}),
            "rate": (rates.rate, PERCENT),
            "convexity_pv": (value, MONEY),
        }
        curve = ", discounted on each index's own curve" if discount is None else ""
        note = f"Convexity value {value.sum():,.2f}{curve}."
        if self._flows.has_currencies:
            note = "Each convexity value is in its own leg's currency."
        return self._named(Table(columns, note))

    def _factors(self, discount: YieldCurve | None, wanted: Array) -> Array:
        """Discount factors, and zero for a coupon that has been paid."""
        payments = self._coupons.payment[wanted]
        factors = np.zeros(wanted.sum())
        if discount is not None:
            curves = [
                (inputs.handle("discount", discount, "YieldTermStructure"), np.arange(len(factors)))
            ]
        else:
            curves = self._batches(wanted).discount_curves()
        for number, curve in self._flows.own_curves.items():
            curves.append((curve, np.flatnonzero(self._coupons.currency[wanted] == number)))
        for curve, positions in curves:
            unpaid = positions[payments[positions] > last_paid()]
            if len(unpaid):
                reference = (
                    inputs.linked("the discount curve", curve).referenceDate().serialNumber()
                )
                due = unpaid[self._coupons.due(reference)[wanted][unpaid]]
                factors[due] = discounts_at("the discount curve", curve, payments[due])
        return factors

    def model_sensitivities(
        self, pricer: Pricer, discount: YieldCurve, *, progress: bool | Report = False
    ) -> dict[str, Array]:
        """The derivative of `npv` by each of the pricer's parameters, from central differences.

        The pricer is copied, so no quote moves.

        Args:
            pricer: A `ModelPricer`, `MarketPricer` or `QuantoPricer`.
            discount: The discount curve, or a handle to it.
            progress: True for a bar from tqdm, or a function of the steps done and the steps in
                all.

        Returns:
            An array over the targets for each parameter's name. Multiply by 1e-4 for a move of one
            basis point. A `Piecewise` parameter has names such as "sigma[0]", and the correlation
            of a pair of tenors one such as "correlation(10Y, 2Y)". Those of an `exercise_model` are
            named as "exercise_model.sigma" is.

        >>> from ql_convexity import Book, HullWhite, ModelPricer, sample
        >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
        >>> book = Book([market.cms_leg("10Y", 10), market.cms_leg("2Y", 5)])
        >>> (1e-4 * book.model_sensitivities(pricer, market.discount)["sigma"]).round().tolist()
        [281.0, 24.0]
        """
        bumped = list(bumps.bumped(pricer))
        return {
            name: (self.npv(up, discount) - self.npv(down, discount)) / width
            for name, down, up, width in tracked(bumped, reporter(progress, "parameters"))
        }

    def quote_sensitivities(
        self,
        pricer: Pricer,
        discount: YieldCurve,
        quotes: Iterable[ql.SimpleQuote],
        bump: float = 1e-4,
        *,
        progress: bool | Report = False,
    ) -> Array:
        """The derivative of `npv` by each of some quotes, from a full repricing for each.

        Args:
            pricer: A `ModelPricer`, `MarketPricer` or `QuantoPricer`.
            discount: The discount curve, or a handle to it.
            quotes: `ql.SimpleQuote`s. Each gets its value back, even if pricing fails.
            bump: How far each quote moves down and up, in its own unit.
            progress: True for a bar from tqdm, or a function of the steps done and the steps in
                all.

        Returns:
            Derivatives for a whole unit of each quote, of shape (quotes, targets).

        >>> from ql_convexity import Book, HullWhite, ModelPricer, sample
        >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
        >>> book = Book([market.cms_leg("10Y", 10), market.cms_leg("2Y", 5)])
        >>> risk = book.quote_sensitivities(pricer, market.discount, [market.quotes["swap 10Y"]])
        >>> (1e-4 * risk).round().tolist()
        [[121.0, 0.0]]
        """
        quotes = _simple_quotes(quotes)
        if not inputs.number("bump", bump) > 0:
            raise ConvexityError(f"bump is {bump:g}; it must be positive")
        # This brings any fitted curve up to date before the quotes move.
        result = np.empty((len(quotes), len(self.npv(pricer, discount))))
        for quote, row in zip(tracked(quotes, reporter(progress, "quotes")), result):
            with moved([quote], [bump]), nudging():
                up = self.npv(pricer, discount)
            with moved([quote], [-bump]), nudging():
                row[:] = (up - self.npv(pricer, discount)) / (2 * bump)
        return result

    def delta(
        self,
        pricer: Pricer,
        discount: YieldCurve | Mapping[Currency, YieldCurve],
        quotes: Iterable[ql.SimpleQuote],
        *,
        fx: Mapping[Currency, Scalar] | None = None,
        progress: bool | Report = False,
    ) -> Array:
        """As `quote_sensitivities` for the quotes of curves, without a repricing for each.

        Each price is differentiated once, and chained to the quotes. A trade's own model follows
        them, as if it were fitted again. Coupons and rights whose method has no derivative, or
        whose volatilities follow the quotes, are repriced for each quote.

        Args:
            pricer: A `ModelPricer`, `MarketPricer` or `QuantoPricer`.
            discount: The discount curve, or a handle to it.
            quotes: The `ql.SimpleQuote`s of the curves.
            fx: For cross-currency swaps, a mapping from each currency or its code to today's value
                of one unit of it. `discount` then maps each currency to its curve.
            progress: True for a bar from tqdm, or a function of the steps done and the steps in
                all.

        Returns:
            Derivatives for a whole unit of each quote, of shape (quotes, targets).

        >>> from ql_convexity import Book, HullWhite, ModelPricer, sample
        >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
        >>> book = Book([market.cms_leg("10Y", 10), market.cms_leg("2Y", 5)])
        >>> risk = book.delta(pricer, market.discount, market.quotes.values())
        >>> (1e-4 * risk.sum(axis=0)).round().tolist()
        [769.0, 443.0]
        """
        discounting = partial(Discounting, self._flows, discount, fx)
        report = reporter(progress, "steps")
        return deltas(self._flows, pricer, discounting, _simple_quotes(quotes), report)

    def vega(
        self,
        pricer: Pricer,
        discount: YieldCurve | Mapping[Currency, YieldCurve],
        *,
        fx: Mapping[Currency, Scalar] | None = None,
        optionlets: ql.StrippedOptionletBase | None = None,
        atm: ql.SwaptionVolatilityMatrix | None = None,
        total: bool = False,
        progress: bool | Report = False,
    ) -> Table:
        """The derivative of `npv` by each quoted volatility moved alone. No quote moves.

        On a cube, `kind` tells an "atm" quote of its matrix from a "spread" over that. Both move
        the same options, so an "overlap" row for each smile takes the double count out of any sum.

        A structure that hides its nodes has a row for each fixing date, with all its strikes moved
        together. That is so for swaptions behind a handle, and for optionlets without `optionlets`.

        The model of a target that can end early follows the quotes, as if it were fitted again. An
        `exercise_model` stays as it is, which leaves out most of the rights' vega, and warns.

        Args:
            pricer: A `MarketPricer`, or a `QuantoPricer` on one.
            discount: The discount curve, or a handle to it.
            fx: For cross-currency swaps, a mapping from each currency or its code to today's value
                of one unit of it. `discount` then maps each currency to its curve.
            optionlets: The stripper or `ql.StrippedOptionlet` behind the pricer's optionlet
                volatilities. The `offset_bp` of its rows is the strike itself.
            atm: The cube's at-the-money matrix. Its nodes are otherwise found where it bends, so
                give it if it has nodes where it does not.
            total: Whether to sum over the targets, which leaves one row for each quote and no
                `target` column. Only then may there be over 5,000 targets.
            progress: True for a bar from tqdm, or a function of the steps done and the steps in
                all.

        Returns:
            A `Table` of derivatives for a whole unit of each quote. A row has a `target`, and a
            quote's `expiry`, `tenor` and `offset_bp`. `quote` says whether that is a "swaption" or
            an "optionlet" volatility, a SABR parameter or a "tail".

        >>> from ql_convexity import Book, MarketPricer, sample
        >>> market = sample.Market()
        >>> book = Book([market.cms_leg("10Y", 10)])
        >>> table = book.vega(MarketPricer(market.cube), market.discount)
        >>> round(1e-4 * table["vega"].sum())
        312
        """
        discounting = Discounting(self._flows, discount, fx)
        total = inputs.flag("total", total)
        report = reporter(progress, "steps")
        table = vegas(
            self._flows, discounting, pricer, HiddenQuotes(optionlets, atm), total, report
        )
        return without_column(table, "target") if total else self._named(table)

    def theta(
        self,
        pricer: Pricer,
        discount: YieldCurve | Mapping[Currency, YieldCurve],
        days: int = 1,
        *,
        fx: Mapping[Currency, Scalar] | None = None,
        progress: bool | Report = False,
    ) -> Array:
        """Each target's change in value as the date moves on, plus the cash that it pays.

        No quote moves, and the rates on the way fix at today's forwards. The evaluation date and
        the stored fixings are put back, even if pricing fails. If a curve cannot be built on a
        weekend or holiday, the change is interpolated between the business days around it.

        Args:
            pricer: A `ModelPricer`, `MarketPricer` or `QuantoPricer`.
            discount: The discount curve, or a handle to it.
            days: The number of calendar days to move on, from 1 to 3,660.
            fx: For cross-currency swaps, a mapping from each currency or its code to today's value
                of one unit of it. `discount` then maps each currency to its curve.
            progress: True for a bar from tqdm, or a function of the steps done and the steps in
                all.

        Returns:
            A change for each target, in the currency of `npv`. Cash earns no interest once paid.

        >>> from ql_convexity import Book, HullWhite, ModelPricer, sample
        >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
        >>> book = Book([market.cms_leg("10Y", 10)])
        >>> book.theta(pricer, market.discount, days=7).round().tolist()
        [52.0]
        """
        days = inputs.whole_number("days", days, 1, MAX_DAYS)
        discounting_from = partial(Discounting, self._flows, discount, fx)
        report = reporter(progress, "trades")
        return thetas(self._flows, pricer, discounting_from, days, report)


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
