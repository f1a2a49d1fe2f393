"""The calculators that every pricer offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, TypeVar, get_args

import numpy as np
import QuantLib as ql

from .. import inputs, wheel
from ..adapters.coupons import CouponReader, floating
from ..adapters.indexes import RateIndex, TermIndex, read_index
from ..adapters.overnight import OvernightPeriod, OvernightRules, averaging_rule
from ..adapters.schedules import is_overnight
from ..adapters.term_rates import Observed
from ..adapters.terms import Terms
from ..dates import date, iso, today
from ..errors import ConvexityError, naming, warn
from ..internal import Range
from ..methods.numerics.payoffs import Above, Clip, Strikes
from ..models.parameters import Held
from ..unions import Day, OptionKind
from .batch import Batch
from .engine import Engine
from .groups import make_group
from .results import AdjustedRate

AnyPricer = TypeVar("AnyPricer", bound="Pricer")

KINDS = get_args(OptionKind)
_MIRRORED = dict(zip(KINDS, ("floor", "cap", "digital_floor", "digital_cap")))


def index_terms(index: RateIndex, fixing_date: Day, payment_date: Day) -> Terms:
    """One fixing of an IBOR index, a swap index or a swap."""
    rate, fixing = read_index(index), inputs.serial("fixing_date", fixing_date)
    terms = Terms(inputs.serial("payment_date", payment_date), (rate,), (fixing,))
    native = rate.conventions.index
    with naming(terms):
        if native is not None and not native.isValidFixingDate(date(fixing)):
            raise ConvexityError(f"{iso(fixing)} is not a fixing day of the index's calendar")
        if rate.conventions.tenor is None:
            if wheel.compounds_annually(native):
                raise ConvexityError("its fixing is not a simple rate; use overnight()")
            terms.ends = (native.maturityDate(native.valueDate(date(fixing))).serialNumber(),)
            terms.natural = terms.payment == terms.ends[0]
        return terms.check()


def observe(terms: Terms, engine: Engine) -> Observed:
    # Labels that no other curve has, since the engine's market may serve other terms too.
    labels = [object() for index in terms.indexes for _ in index.handles]
    return make_group([terms], labels)[0].observe(engine.market)


def checked_strike(strike: object) -> float:
    value = inputs.number("strike", strike)
    if abs(value) > 1:
        warn(f"a strike of {value:g} is {value:.0%}; rates are decimals, so 3% is 0.03")
    return value


def _option(terms: Terms, engine: Engine, strike: float, kind: str) -> float:
    observed, level, far = observe(terms, engine), np.array([strike]), np.array([np.inf])
    if kind.startswith("digital"):
        chance = float(engine.value(observed, payoff=Above(level)).value[0])
        return chance if kind == "digital_cap" else 1 - chance
    # Both come from the out-of-the-money side, so that parity holds for every method.
    mean = float(engine.value(observed).value[0])
    is_call = strike >= mean
    payoff = Clip(level, far) if is_call else Clip(-far, level)
    time_value = float(engine.value(observed, payoff=payoff).value[0]) - strike
    time_value *= 1 if is_call else -1
    return time_value + max(mean - strike if kind == "cap" else strike - mean, 0.0)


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

    def _adjusted(self, terms: Terms) -> AdjustedRate:
        rates, engine = Batch([terms]).rates(self), self._engine()
        forward, stderr = float(rates.forward[0]), float(rates.stderr[0])
        adjustment = float(rates.rate[0]) - forward
        return AdjustedRate(
            forward, adjustment, engine.method, stderr if engine.simulates else None
        )

    def ibor(self, index: ql.IborIndex, fixing_date: Day, payment_date: Day) -> AdjustedRate:
        """The expected fixing of an IBOR index, paid on any date from its fixing on.

        >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
        >>> day = ql.Date(15, 1, 2035)
        >>> round(1e4 * pricer.ibor(market.ibor, day, day).adjustment, 2)  # in arrears, in bp
        3.72
        """
        terms = index_terms(index, fixing_date, payment_date)
        if terms.indexes[0].conventions.tenor is not None:
            raise ConvexityError(f"{terms.indexes[0]} is not an IBOR index; use cms()")
        return self._adjusted(terms)

    def cms(
        self, swap_index: ql.SwapIndex | TermIndex, fixing_date: Day, payment_date: Day
    ) -> AdjustedRate:
        """The expected fixing of a swap index, or the rate of a swap from `TwoCurves.swap`.

        >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
        >>> index, day = market.swap_index("10Y"), ql.Date(15, 1, 2035)
        >>> round(pricer.cms(index, day, day).rate, 5)
        0.03132
        """
        terms = index_terms(swap_index, fixing_date, payment_date)
        if terms.indexes[0].conventions.tenor is None:
            raise ConvexityError(f"{terms.indexes[0]} is not a swap index; use ibor()")
        return self._adjusted(terms)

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
        self, index: RateIndex, fixing_date: Day, payment_date: Day, strike: float, kind: OptionKind
    ) -> float:
        """The undiscounted expected payoff of an option on an IBOR or swap rate.

        `kind` is "cap", "floor", "digital_cap" or "digital_floor". A digital pays one.

        `strike` is a decimal, and so is the result, for a unit of notional and accrual.

        >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
        >>> index, day = market.swap_index("10Y"), ql.Date(15, 1, 2035)
        >>> round(pricer.option(index, day, day, 0.03, "cap"), 5)
        0.01045
        """
        terms = index_terms(index, fixing_date, payment_date)
        with naming(terms):
            return _option(
                terms, self._engine(), checked_strike(strike), inputs.choice("kind", kind, KINDS)
            )

    def spread_option(
        self,
        index1: RateIndex,
        index2: RateIndex,
        fixing_date: Day,
        payment_date: Day,
        strike: float,
        kind: OptionKind,
    ) -> float:
        """As `option`, on the first rate less the second.

        >>> market, pricer = sample.Market(), ModelPricer(G2(0.5, 0.012, 0.03, 0.01, -0.7))
        >>> index, day = market.swap_index("10Y"), ql.Date(15, 1, 2035)
        >>> round(pricer.spread_option(index, market.swap_index("2Y"), day, day, 0.0, "cap"), 5)
        0.00287
        """
        dates = fixing_date, None
        return self._spread_option((index1, index2), dates, payment_date, strike, kind)

    def _spread_option(
        self,
        indexes: tuple[RateIndex, RateIndex],
        fixing_dates: tuple[Day, Day | None],
        payment_date: Day,
        strike: float,
        kind: str,
    ) -> float:
        """A second fixing date of None is the first."""
        day, other_day = fixing_dates
        first = index_terms(indexes[0], day, payment_date)
        second = index_terms(indexes[1], day if other_day is None else other_day, payment_date)
        both = first.indexes + second.indexes, first.fixings + second.fixings
        terms = Terms(first.payment, *both, weights=(1.0, -1.0), ends=first.ends + second.ends)
        with naming(terms):
            engine, strike = self._engine(), checked_strike(strike)
            inputs.choice("kind", kind, KINDS)
            # Once one rate has fixed, it only moves the strike of an option on the other.
            if second.fixing <= today():
                return _option(first, engine, strike + observe(second, engine).forward[0], kind)
            if first.fixing <= today():
                return _option(
                    second, engine, observe(first, engine).forward[0] - strike, _MIRRORED[kind]
                )
            return _option(terms, engine, strike, kind)


def checked_pricer(pricer: object) -> Pricer:
    wanted = "a ModelPricer, MarketPricer or QuantoPricer"
    return inputs.instance("pricer", pricer, Pricer, wanted, "a model goes in ModelPricer(model)")
