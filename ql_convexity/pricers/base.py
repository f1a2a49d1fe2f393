"""The calculators that every pricer offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, cast

import numpy as np
import QuantLib as ql

from .. import inputs
from ..adapters.coupons import CouponReader, floating
from ..adapters.reading import Reading
from ..dates import date, today
from ..errors import ConvexityError, naming
from ..market.forwards.indexes import RateIndex, TermIndex, read_index
from ..market.forwards.overnight import OvernightPeriod, OvernightRules, averaging_rule
from ..market.forwards.schedules import is_overnight
from ..methods.numerics.formulas import Formula
from ..methods.numerics.payoffs import Strikes
from ..methods.numerics.rates import Array
from ..models.parameters import Held, Parameter, Range
from ..products.structured_legs import user_function
from ..products.terms import Shape, Terms, fixing_terms
from ..unions import Day, Days, OptionKind
from .batch import Batch
from .correlations import by_name
from .engine import Engine
from .questions import KINDS, index_terms, is_many, observe, options, side_by_side
from .results import AdjustedRate, AdjustedRates

_MIRRORED = dict(zip(KINDS, ("floor", "cap", "digital_floor", "digital_cap")))

# The parameters that are worth bumping, each with its range.
Parameters = dict[str, tuple[Held, Range]]


class Pricer(ABC):
    """The base of `ModelPricer`, `MarketPricer` and `QuantoPricer`, with their calculators.

    Use it in annotations and `isinstance` tests. Dates are `ql.Date`s or `datetime.date`s, and
    rates are decimals. Each call reads the market as it is then.

    >>> import QuantLib as ql
    >>> from ql_convexity import HullWhite, ModelPricer, Pricer, sample
    >>> pricer = ModelPricer(HullWhite(0.03, 0.01))
    >>> def in_arrears_bp(pricer: Pricer, index, day):
    ...     return 1e4 * pricer.ibor(index, day, day).adjustment
    >>> round(in_arrears_bp(pricer, sample.Market().ibor, ql.Date(15, 1, 2035)), 2)
    3.72
    """

    @abstractmethod
    def _engine(self) -> Engine: ...

    @abstractmethod
    def _parameters(self) -> Parameters: ...

    @abstractmethod
    def _replaced(self, **changes: Any) -> Pricer: ...

    def _reads_smiles(self) -> bool:
        return False

    def _all_adjusted(self, readings: Sequence[Reading]) -> AdjustedRates:
        rates = Batch(readings).rates(engine := self._engine())
        stderr = rates.stderr if engine.simulates else None
        return AdjustedRates(rates.forward, rates.rate - rates.forward, engine.method, stderr)

    def _fixings(
        self, index: TermIndex, fixing: Days, payment: Days
    ) -> AdjustedRate | AdjustedRates:
        dates = side_by_side(fixing_date=fixing, payment_date=payment)
        rates = self._all_adjusted([Reading(index_terms(index, *each)) for each in dates])
        return rates if is_many(fixing, payment) else rates[0]

    def ibor(
        self, index: ql.IborIndex, fixing_date: Days, payment_date: Days
    ) -> AdjustedRate | AdjustedRates:
        """The expected fixing of an IBOR index, paid on any date from its fixing on.

        Args:
            index: The IBOR index, with its forecast curve.
            fixing_date: The date on which the rate fixes, or a sequence of dates, which is priced
                as one batch.
            payment_date: The date of payment, or a sequence of them. It is not before the fixing.

        Returns:
            An `AdjustedRate`, or `AdjustedRates` if either date is a sequence.

        Raises:
            ConvexityError: A fixing is missing, a curve or volatility does not reach a date, or the
                payment is before the fixing.

        >>> import QuantLib as ql
        >>> from ql_convexity import HullWhite, ModelPricer, sample
        >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
        >>> day = ql.Date(15, 1, 2035)
        >>> round(1e4 * pricer.ibor(market.ibor, day, day).adjustment, 2)  # in arrears, in bp
        3.72
        """
        rate = read_index(index)
        if rate.conventions.tenor is not None:
            raise ConvexityError(f"{rate} is not an IBOR index; use cms()")
        return self._fixings(rate, fixing_date, payment_date)

    def cms(
        self, swap_index: ql.SwapIndex | TermIndex, fixing_date: Days, payment_date: Days
    ) -> AdjustedRate | AdjustedRates:
        """The expected fixing of a swap rate.

        Args:
            swap_index: A swap index with its curves, or a swap from `TwoCurves.swap`.
            fixing_date: The date on which the rate fixes, or a sequence of dates, which is priced
                as one batch.
            payment_date: The date of payment, or a sequence of them. It is not before the fixing.

        Returns:
            An `AdjustedRate`, or `AdjustedRates` if either date is a sequence.

        Raises:
            ConvexityError: A fixing is missing, a curve or volatility does not reach a date, or the
                payment is before the fixing.

        >>> import QuantLib as ql
        >>> from ql_convexity import HullWhite, ModelPricer, sample
        >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
        >>> index, day = market.swap_index("10Y"), ql.Date(15, 1, 2035)
        >>> round(pricer.cms(index, day, day).rate, 5)
        0.03132
        """
        rate = read_index(swap_index)
        if rate.conventions.tenor is None:
            raise ConvexityError(f"{rate} is not a swap index; use ibor()")
        return self._fixings(rate, fixing_date, payment_date)

    def overnight(
        self,
        index: ql.OvernightIndex,
        start: Day,
        end: Day,
        payment_date: Day,
        averaging: int = ql.RateAveraging.Compound,
        *,
        lookback_days: int = 0,
        lockout_days: int = 0,
        observation_shift: bool = False,
        floor: float | None = None,
        cap: float | None = None,
    ) -> AdjustedRate:
        """The expected compounded or averaged rate of a period, which may have begun.

        The lookback, lockout and observation shift are as in `ql.OvernightIndexedCoupon`.

        Args:
            index: The overnight index, with its curve and any past fixings.
            start: The first day of the period.
            end: The day after the last day of the period.
            payment_date: The date of payment.
            averaging: `ql.RateAveraging.Compound` or `ql.RateAveraging.Simple`.
            lookback_days: Each day takes the fixing of this many business days before.
            lockout_days: This many last business days repeat the fixing before them.
            observation_shift: Whether the days' weights move back with the lookback.
            floor: A floor on the whole period's rate, in decimals.
            cap: A cap on the whole period's rate, in decimals.

        Raises:
            ConvexityError: A fixing is missing, a curve or volatility does not reach a date, or the
                payment is before the fixing.

        >>> import QuantLib as ql
        >>> from ql_convexity import HullWhite, ModelPricer, sample
        >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
        >>> start, end = ql.Date(15, 1, 2030), ql.Date(15, 1, 2031)
        >>> round(pricer.overnight(market.overnight, start, end, end, floor=0.02).rate, 5)
        0.0318
        """
        inputs.instance("index", index, ql.IborIndex, "an overnight index")
        first = date(inputs.serial("start", start))
        last = date(inputs.serial("end", end))
        rules = OvernightRules(
            averaging_rule(averaging),
            inputs.whole_number("lookback_days", lookback_days, 0, 1000) or index.fixingDays(),
            inputs.whole_number("lockout_days", lockout_days, 0, 1000),
            bool(observation_shift),
        )
        strikes = Strikes(
            -np.inf if floor is None else inputs.number("floor", floor),
            np.inf if cap is None else inputs.number("cap", cap),
        )
        with naming(f"{index.name()} from {first.ISO()} to {last.ISO()}"):
            if not is_overnight(index):
                raise ConvexityError("it is not an overnight index; use ibor()")
            if not first < last:
                raise ConvexityError("the end is not after the start")
            if strikes[0] > strikes[1]:
                raise ConvexityError(f"the floor {floor:g} is above the cap {cap:g}")
            period = OvernightPeriod(index, first, last, index.dayCounter(), rules)
            terms = Terms(
                inputs.serial("payment_date", payment_date), period=period, strikes=strikes
            ).check()
        return self._all_adjusted([Reading(terms)])[0]

    def coupon(self, cash_flow: ql.CashFlow) -> AdjustedRate:
        """The expected rate of a coupon, with its gearing, spread, cap and floor.

        The coupon keeps the pricer it has. `forward` is its rate without volatility, so
        `adjustment` includes the time value of a cap or floor.

        Args:
            cash_flow: A fixed, IBOR, CMS, CMS spread or overnight coupon.

        Raises:
            ConvexityError: The coupon is of an unsupported kind, or the market lacks what it needs.

        >>> from ql_convexity import HullWhite, ModelPricer, sample
        >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
        >>> round(pricer.coupon(market.cms_leg("10Y", 10, caps=[0.04])[-1]).rate, 5)
        0.02516
        """
        coupon = floating(inputs.instance("cash_flow", cash_flow, ql.CashFlow, "a coupon"))
        if coupon is not None:
            return self._all_adjusted([CouponReader()(coupon)])[0]
        if (fixed := ql.as_fixed_rate_coupon(cash_flow)) is None:
            raise ConvexityError(f"the cash flow paid on {cash_flow.date().ISO()} is not a coupon")
        return AdjustedRate(fixed.rate(), 0.0, self._engine().method)

    def option(
        self,
        index: RateIndex,
        fixing_date: Days,
        payment_date: Days,
        strike: float | Iterable[float],
        kind: OptionKind,
    ) -> float | Array:
        """The undiscounted expected payoff of an option on an IBOR or swap rate.

        Args:
            index: An IBOR index, a swap index, or a swap from `TwoCurves.swap`.
            fixing_date: The date on which the rate fixes, or a sequence of dates, which is priced
                as one batch.
            payment_date: The date of payment, or a sequence of them. It is not before the fixing.
            strike: A decimal, or a sequence of them.
            kind: "cap", "floor", "digital_cap" or "digital_floor". A digital pays one.

        Returns:
            The payoff in decimals, for a unit of notional and accrual. It is an array if any
            argument is a sequence.

        >>> import QuantLib as ql
        >>> from ql_convexity import HullWhite, ModelPricer, sample
        >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
        >>> index, day = market.swap_index("10Y"), ql.Date(15, 1, 2035)
        >>> round(pricer.option(index, day, day, 0.03, "cap"), 5)
        0.01045
        """
        rate = read_index(index)
        given = side_by_side(fixing_date=fixing_date, payment_date=payment_date, strike=strike)
        terms = [index_terms(rate, *dates) for *dates, _ in given]
        with naming(terms[0] if len(terms) == 1 else f"{len(terms)} options on {rate}"):
            strikes = np.array([inputs.number("strike", each[-1]) for each in given])
            values = options(terms, self._engine(), strikes, inputs.choice("kind", kind, KINDS))
        return values if is_many(fixing_date, payment_date, strike) else float(values[0])

    def expected_payoff(
        self,
        index: RateIndex,
        fixing_date: Day,
        payment_date: Day,
        payoff: Callable[[Array], Array] | Callable[[float], float],
        *,
        kinks: Iterable[float] = (),
    ) -> float:
        """The undiscounted expectation of any function of the rate, as in `FormulaLeg`.

        A `MarketPricer` always replicates it, whatever its method.

        Args:
            index: An IBOR index, a swap index, or a swap from `TwoCurves.swap`.
            fixing_date: The date on which the rate fixes.
            payment_date: The date of payment, which is not before the fixing.
            payoff: A function of an array of rates, in decimals.
            kinks: The rates, in decimals, at which the payoff jumps or has a kink. Those between
                -25% and 75% are found without this list if they are 5 bp apart.

        Returns:
            The expected payoff, in the function's own unit.

        >>> import QuantLib as ql
        >>> from ql_convexity import MarketPricer, sample
        >>> market = sample.Market()
        >>> pricer = MarketPricer(market.cube, mean_reversion=0.02)
        >>> index, day = market.swap_index("10Y"), ql.Date(15, 1, 2035)
        >>> round(pricer.expected_payoff(index, day, day, lambda rate: abs(rate), kinks=[0.0]), 5)
        0.03255
        """
        terms = index_terms(index, fixing_date, payment_date)
        with naming(terms):
            terms = terms._replace(shape=Shape(Formula, function=user_function(payoff, kinks)))
        pricer = self._replaced(method="replication") if reads_smiles(self) else self
        return float(Batch([Reading(terms)]).rates(pricer._engine()).rate[0])

    def spread_option(
        self,
        index1: RateIndex,
        index2: RateIndex,
        fixing_date: Day,
        payment_date: Day,
        strike: float,
        kind: OptionKind,
        correlation: Parameter | None = None,
        fixing_date2: Day | None = None,
    ) -> float:
        """The undiscounted expected payoff of an option on one rate less another.

        On a `SmileSurface`, a Gaussian copula joins the two whole distributions. On another
        volatility each rate keeps its adjusted mean, and is normal or lognormal with
        `adjusted_volatility`. Under a quanto, both rates have the same correlation with the FX
        forward.

        Args:
            index1: The first rate: an IBOR index, a swap index, or a swap from `TwoCurves.swap`.
            index2: The rate that is subtracted from the first.
            fixing_date: The date on which the rate fixes.
            payment_date: The date of payment, which is not before the fixing.
            strike: A decimal: 3% is 0.03.
            kind: "cap", "floor", "digital_cap" or "digital_floor". A digital pays one.
            correlation: The instantaneous correlation of the two rates, in place of a
                `MarketPricer`'s own.
            fixing_date2: The fixing date of the second rate, if it is not `fixing_date`.

        Returns:
            The payoff in decimals, for a unit of notional and accrual.

        >>> import QuantLib as ql
        >>> from ql_convexity import G2, ModelPricer, sample
        >>> market, pricer = sample.Market(), ModelPricer(G2(0.5, 0.012, 0.03, 0.01, -0.7))
        >>> index, day = market.swap_index("10Y"), ql.Date(15, 1, 2035)
        >>> round(pricer.spread_option(index, market.swap_index("2Y"), day, day, 0.0, "cap"), 5)
        0.00287
        """
        pricer = self
        if correlation is not None:
            if not reads_smiles(self):
                raise ConvexityError("a model has its own correlations; others need a MarketPricer")
            pricer = self._replaced(correlations=by_name(correlation))
        first = index_terms(index1, fixing_date, payment_date)
        second = index_terms(
            index2, fixing_date if fixing_date2 is None else fixing_date2, payment_date
        )
        both = first.indexes + second.indexes, first.fixings + second.fixings
        terms = fixing_terms(*both, first.payment, weights=(1.0, -1.0))
        with naming(terms):
            engine = pricer._engine()
            strikes = np.array([inputs.number("strike", strike)])
            side = inputs.choice("kind", kind, KINDS)
            # Once one rate has fixed, it only moves the strike of an option on the other.
            if second.fixing <= today():
                terms = first
                strikes = strikes + observe([second], engine)[0].forward
            elif first.fixing <= today():
                terms = second
                strikes = observe([first], engine)[0].forward - strikes
                side = _MIRRORED[side]
            return float(options([terms], engine, strikes, side)[0])


def engine_of(pricer: Pricer) -> Engine:
    """The pricer with its parameters as they are now, for the length of one pricing."""
    return checked_pricer(pricer)._engine()


def reads_smiles(pricer: Pricer) -> bool:
    return pricer._reads_smiles()


def parameters_of(pricer: Pricer) -> Parameters:
    return checked_pricer(pricer)._parameters()


def replaced[Kind: Pricer](pricer: Kind, **changes: Any) -> Kind:
    """A copy of the pricer with some parameters or settings changed."""
    return cast(Kind, pricer._replaced(**changes))


def checked_pricer(pricer: object) -> Pricer:
    wanted = "a ModelPricer, MarketPricer or QuantoPricer"
    return inputs.instance("pricer", pricer, Pricer, wanted, "a model goes in ModelPricer(model)")
