"""The calculators that every pricer offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import QuantLib as ql

from .. import inputs
from ..adapters.coupons import CouponReader, floating
from ..adapters.indexes import RateIndex, TermIndex, read_index
from ..adapters.overnight import OvernightPeriod, OvernightRules, averaging_rule
from ..adapters.schedules import is_overnight
from ..adapters.structured_legs import user_function
from ..adapters.terms import Shape, Terms, fixing_terms
from ..dates import date, today
from ..errors import ConvexityError, naming
from ..internal import Range
from ..methods.numerics.formulas import Formula
from ..methods.numerics.payoffs import Strikes
from ..methods.numerics.rates import Array
from ..models.parameters import Held, Parameter
from ..unions import Day, Days, OptionKind
from .batch import Batch
from .engine import Engine
from .questions import KINDS, checked_strike, index_terms, is_many, observe, options, side_by_side
from .results import AdjustedRate, AdjustedRates

AnyPricer = TypeVar("AnyPricer", bound="Pricer")

_MIRRORED = dict(zip(KINDS, ("floor", "cap", "digital_floor", "digital_cap")))


class Pricer(ABC):
    """Dates are `ql.Date`s, and rates are decimals. Each call reads the market as it is then."""

    # These are the contracts of `internal`.

    @abstractmethod
    def _engine(self) -> Engine: ...

    @abstractmethod
    def _observables(self) -> list[ql.Observable]: ...

    @property
    @abstractmethod
    def _ranges(self) -> Mapping[str, Range]: ...

    @property
    @abstractmethod
    def _parameters(self) -> Mapping[str, Held]: ...

    @property
    def _free_parameters(self) -> Mapping[str, Held]:
        return self._parameters

    @abstractmethod
    def _replace(self: AnyPricer, **changes: Any) -> AnyPricer: ...

    def _with_correlation(self, correlation: Parameter) -> Pricer:
        raise ConvexityError("a model has its own correlations; others need a MarketPricer")

    def _replicating(self) -> Pricer:
        """The pricer that `expected_payoff` uses."""
        return self

    def _all_adjusted(self, terms: Sequence[Terms]) -> AdjustedRates:
        rates, engine = Batch(terms).rates(self), self._engine()
        stderr = rates.stderr if engine.simulates else None
        return AdjustedRates(rates.forward, rates.rate - rates.forward, engine.method, stderr)

    def _adjusted(self, terms: Terms) -> AdjustedRate:
        return self._all_adjusted([terms])[0]

    def _fixings(
        self, index: TermIndex, fixing: Days, payment: Days
    ) -> AdjustedRate | AdjustedRates:
        dates = side_by_side(fixing_date=fixing, payment_date=payment)
        rates = self._all_adjusted([index_terms(index, *each) for each in dates])
        return rates if is_many(fixing, payment) else rates[0]

    def ibor(
        self, index: ql.IborIndex, fixing_date: Days, payment_date: Days
    ) -> AdjustedRate | AdjustedRates:
        """The expected fixing of an IBOR index, paid on any date from its fixing on.

        Either date may be a sequence, which is priced as one batch.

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
        """The expected fixing of a swap index, or the rate of a swap from `TwoCurves.swap`.

        Either date may be a sequence, which is priced as one batch.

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

        The lookback, lockout and observation shift are as in `ql.OvernightIndexedCoupon`. `floor`
        and `cap` apply to the whole period's rate.

        Days are business days of the index, and strikes are decimals.

        >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
        >>> start, end = ql.Date(15, 1, 2030), ql.Date(15, 1, 2031)
        >>> round(pricer.overnight(market.overnight, start, end, end, floor=0.02).rate, 5)
        0.0318
        """
        inputs.instance("index", index, ql.IborIndex, "an overnight index")
        first, last = date(inputs.serial("start", start)), date(inputs.serial("end", end))
        rules = OvernightRules(
            averaging_rule(averaging),
            inputs.whole_number("lookback_days", lookback_days, 0, 1000) or index.fixingDays(),
            inputs.whole_number("lockout_days", lockout_days, 0, 1000),
            bool(observation_shift),
        )
        strikes = Strikes(
            -np.inf if floor is None else checked_strike(floor),
            np.inf if cap is None else checked_strike(cap),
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
        return self._adjusted(terms)

    def coupon(self, cash_flow: ql.CashFlow) -> AdjustedRate:
        """The expected rate of a coupon, with its gearing, spread, cap and floor.

        The coupon keeps the pricer it has. `forward` is its rate without volatility, so
        `adjustment` includes the time value of a cap or floor.

        >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
        >>> round(pricer.coupon(market.cms_leg("10Y", 10, caps=[0.04])[-1]).rate, 5)
        0.02516
        """
        coupon = floating(inputs.instance("cash_flow", cash_flow, ql.CashFlow, "a coupon"))
        if coupon is not None:
            return self._adjusted(CouponReader()(coupon))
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

        `kind` is "cap", "floor", "digital_cap" or "digital_floor". A digital pays one.

        `strike` is a decimal, and so is the result, for a unit of notional and accrual. The dates
        and the strike may be sequences, which are priced as one batch and give an array.

        >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
        >>> index, day = market.swap_index("10Y"), ql.Date(15, 1, 2035)
        >>> round(pricer.option(index, day, day, 0.03, "cap"), 5)
        0.01045
        """
        rate = read_index(index)
        given = side_by_side(fixing_date=fixing_date, payment_date=payment_date, strike=strike)
        terms = [index_terms(rate, *dates) for *dates, _ in given]
        with naming(terms[0] if len(terms) == 1 else f"{len(terms)} options on {rate}"):
            strikes = np.array([checked_strike(each[-1]) for each in given])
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

        >>> market = sample.Market()
        >>> pricer = MarketPricer(market.cube, mean_reversion=0.02)
        >>> index, day = market.swap_index("10Y"), ql.Date(15, 1, 2035)
        >>> round(pricer.expected_payoff(index, day, day, lambda rate: abs(rate), kinks=[0.0]), 5)
        0.03255
        """
        terms = index_terms(index, fixing_date, payment_date)
        with naming(terms):
            terms.shape = Shape(Formula, function=user_function(payoff, kinks))
        return float(Batch([terms]).rates(self._replicating()).rate[0])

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
        """As `option`, on the first rate less the second, which fixes on `fixing_date2` if given.

        `correlation` is instantaneous, and takes the place of a `MarketPricer`'s own. On a
        `SmileSurface`, a Gaussian copula joins the two whole distributions. On another volatility
        each rate keeps its adjusted mean, and is normal or lognormal with `adjusted_volatility`.
        Under a quanto, both rates have the same correlation with the FX forward.

        >>> market, pricer = sample.Market(), ModelPricer(G2(0.5, 0.012, 0.03, 0.01, -0.7))
        >>> index, day = market.swap_index("10Y"), ql.Date(15, 1, 2035)
        >>> round(pricer.spread_option(index, market.swap_index("2Y"), day, day, 0.0, "cap"), 5)
        0.00287
        """
        pricer = self if correlation is None else self._with_correlation(correlation)
        first = index_terms(index1, fixing_date, payment_date)
        second = index_terms(
            index2, fixing_date if fixing_date2 is None else fixing_date2, payment_date
        )
        both = first.indexes + second.indexes, first.fixings + second.fixings
        terms = fixing_terms(*both, first.payment, weights=(1.0, -1.0))
        with naming(terms):
            engine, strikes = pricer._engine(), np.array([checked_strike(strike)])
            side = inputs.choice("kind", kind, KINDS)
            # Once one rate has fixed, it only moves the strike of an option on the other.
            if second.fixing <= today():
                terms, strikes = first, strikes + observe([second], engine)[0].forward
            elif first.fixing <= today():
                terms, strikes = second, observe([first], engine)[0].forward - strikes
                side = _MIRRORED[side]
            return float(options([terms], engine, strikes, side)[0])


def checked_pricer(pricer: object) -> Pricer:
    wanted = "a ModelPricer, MarketPricer or QuantoPricer"
    return inputs.instance("pricer", pricer, Pricer, wanted, "a model goes in ModelPricer(model)")
