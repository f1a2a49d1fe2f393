"""Hull-White expectations from QuantLib's own process, path generator and `discountBond`.

This shares no formula with `methods`, and takes its swaps from QuantLib and not from `adapters`.
With a deterministic basis a bond's move from its forward is the same on any curve, so the model
sits on a zero curve and today's values come from the index's own curves.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql

from ..dates import date, today
from ..market.forwards.indexes import TermIndex, read_index
from ..market.forwards.schedules import is_overnight
from ..methods.numerics.formulas import Joint
from ..methods.numerics.payoffs import Covariance
from ..methods.numerics.rates import Array
from ..products.futures_terms import BillTerms, FutureTerms, IborTerms
from ..products.terms import Terms
from ..wheel import bare

_PAIRS_AT_ONCE = 2000


class Experiment(NamedTuple):
    """The times at which it needs the short rate, and its samples given those, one row a time."""

    times: list[float]
    sample: Callable[[Array], Array]


class _Fixing(NamedTuple):
    """Given the short rate at `time`: the rate, and the value of its at-the-money swap."""

    time: float  # Zero if it has fixed.
    forward: float
    sample: Callable[[Array], tuple[Array, Array]]


def _payoff(terms: Terms, fixings: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
    """What simple terms pay on each path before their gearing, and their bare rate."""
    rates = np.array([rate for rate, _ in fixings])
    period = terms.period
    shape = terms.shape
    if period is None:
        rate = np.array(terms.weights) @ rates
    else:
        growths = period.accruals[:, None] * (rates + period.spread)
        total = np.prod(1 + growths, axis=0) - 1 if period.compounded else growths.sum(axis=0)
        rate = total / period.accrual
    if shape is None:
        return np.clip(rate, *terms.strikes), rate
    if shape.function is None:
        return shape.kind(*np.array(shape.barriers)[:, None])(rate[None])[0], rate
    return shape.function(*rates) if shape.kind is Joint else shape.function(rate), rate


class Simulator:
    def __init__(
        self, a: float, sigma: float, day_counter: ql.DayCounter, paths: int, seed: int
    ) -> None:
        self._curve = ql.YieldTermStructureHandle(ql.FlatForward(date(today()), 0.0, day_counter))
        # QuantLib's model refuses a volatility of exactly zero.
        self._parameters = self._curve, a, max(sigma, 1e-14)
        self._model = ql.HullWhite(*self._parameters)
        self._pairs = -(-paths // 2)
        self._seed = seed

    def _time(self, day: ql.Date) -> float:
        return self._curve.timeFromReference(day)

    def _bonds(self, time: float, maturities: Sequence[float]) -> Callable[[Array], Array]:
        """`discountBond` is exponential in the short rate, so two calls give it at every rate."""
        prices = [
            [self._model.discountBond(time, t, rate) for t in maturities] for rate in (0.0, 0.1)
        ]
        level, moved = np.log(prices)[:, :, None]
        return lambda rates: np.exp(level + (moved - level) * 10 * rates)

    def _short_rates(self, process: ql.StochasticProcess1D, times: list[float]) -> Iterator[Array]:
        """Blocks of shape (times, paths), each half the antithetic of the other."""
        # A seed of zero would tell QuantLib to take one from the clock.
        uniform = ql.UniformRandomSequenceGenerator(
            len(times), ql.UniformRandomGenerator(self._seed + 1)
        )
        normal = ql.GaussianRandomSequenceGenerator(uniform)
        generator = ql.GaussianPathGenerator(process, ql.TimeGrid(times), normal, False)
        steps = range(1, len(times) + 1)

        def read(sample: ql.SamplePath) -> list[float]:
            path = sample.value()
            return list(map(ql.Path.value, repeat(bare(path)), steps))

        twice_mean = np.add(read(generator.next()), read(generator.antithetic()))[:, None]
        for done in range(0, self._pairs, _PAIRS_AT_ONCE):
            block = np.transpose(
                [read(generator.next()) for _ in range(min(_PAIRS_AT_ONCE, self._pairs - done))]
            )
            yield np.hstack([block, twice_mean - block])

    def _run(
        self, process: ql.StochasticProcess1D, experiments: Sequence[Experiment]
    ) -> tuple[Array, Array]:
        """The mean and standard error of each experiment. One with no times is zero."""
        sums, squares = np.zeros((2, len(experiments)))
        times = sorted({time for each in experiments for time in each.times})
        for block in self._short_rates(process, times) if times else ():
            for i, each in enumerate(experiments):
                if each.times:
                    pairs = (
                        each.sample(block[np.searchsorted(times, each.times)])
                        .reshape(2, -1)
                        .mean(axis=0)
                    )
                    sums[i] = sums[i] + pairs.sum()
                    squares[i] = squares[i] + pairs @ pairs
        mean = sums / self._pairs
        return mean, np.sqrt(np.maximum(squares / self._pairs - mean**2, 0.0) / (self._pairs - 1))

    def coupons(self, terms: Sequence[Terms], forwards: Array) -> tuple[Array, Array]:
        """Rates less `forwards`, simulated under the forward measure of the last payment."""
        horizon = self._time(date(max(each.payment for each in terms)))
        process = ql.HullWhiteForwardProcess(*self._parameters)
        process.setForwardMeasureTime(horizon)
        return self._run(process, [self._coupon(*pair, horizon) for pair in zip(terms, forwards)])

    def _coupon(self, terms: Terms, forward: float, horizon: float) -> Experiment:
        if terms.fixing <= today():
            return Experiment([], np.zeros_like)
        # The covariance parts are only our way of pricing the coupon. They are no part of what it
        # pays, so they are not simulated.
        parts = [p for p in terms.simple_parts if not (p.shape and p.shape.kind is Covariance)]
        fixings = [self._fixings(part) for part in parts]
        times = sorted({each.time for own in fixings for each in own if each.time})
        payment = (terms.maturity or terms.ends[0]) if terms.natural else terms.payment
        ends = [self._time(date(payment)), horizon]
        bonds = self._bonds(times[-1], ends)

        def sample(short_rates: Array) -> Array:
            states = {0.0: 0 * short_rates[0], **dict(zip(times, short_rates))}
            seen = [[each.sample(states[each.time]) for each in own] for own in fixings]
            values, rates = np.transpose(list(map(_payoff, parts, seen)), (1, 0, 2))
            value = values[0]
            bare = rates[0]
            control = 0 * rates[0]
            if terms.rule is not None:
                geared = np.array([p.gearing * each + p.spread for p, each in zip(parts, values)])
                value = terms.rule.paid(geared, rates)
            elif len(seen[0]) == 1 and terms.period is None and terms.shape is None:
                # The at-the-money swap has a mean of zero, so as a control variate it removes most
                # of the noise.
                floor, cap = terms.strikes
                control = terms.gearing * (floor < fixings[0][0].forward < cap) * seen[0][0][1]
            paid, numeraire = bonds(short_rates[-1])
            rate = terms.gearing * (value - terms.naked * bare) + terms.spread
            return ((rate - forward) * paid - control) / numeraire

        return Experiment(times, sample)

    def _fixings(self, terms: Terms) -> list[_Fixing]:
        if terms.period is None:
            rows = zip(terms.indexes, terms.fixings, terms.ends)
            return [self._fixing(*row, terms.maturity) for row in rows]
        index = read_index(terms.period.index)
        days = terms.period.fixings.tolist()
        return [self._fixing(index, day, index.conventions.maturity(day), 0) for day in days]

    def _fixing(self, index: TermIndex, day: int, end: int, maturity: int) -> _Fixing:
        native = index.conventions.index
        if day <= today():
            known = native.clone(*index.handles).fixing(date(day))
            return _Fixing(0.0, known, lambda rates: (known + rates, rates))
        expiry = self._time(date(day))
        discount, fixed, floating = _underlying(index, day, end)
        starts, ends = zip(*floating)
        growths = np.array(
            [[index.forecast.discount(s) / index.forecast.discount(e)] for s, e in floating]
        )
        float_values = np.array([discount.discount(each) for each in ends])
        if maturity:
            # A par coupon has its own period's forward, on the bonds of its index's period.
            ends = (date(maturity),)
            rate = (growths[0, 0] - 1) / fixed[0][1]
            accrual = native.dayCounter().yearFraction(starts[0], ends[0])
            growths = np.array([[1 + accrual * rate]])
            fixed = [(ends[0], accrual)]
            discount = self._curve
            float_values = np.ones(1)
        annuity_values = np.array([accrual * discount.discount(each) for each, accrual in fixed])
        annuity = annuity_values.sum()
        forward = float_values @ (growths[:, 0] - 1) / annuity
        dates = starts, ends, [each for each, _ in fixed]
        bonds = [self._bonds(expiry, list(map(self._time, days))) for days in dates]

        def sample(rates: Array) -> tuple[Array, Array]:
            at_starts, at_ends, at_fixed = (bond(rates) for bond in bonds)
            floating_leg = float_values @ (growths * at_starts - at_ends)
            fixed_leg = annuity_values @ at_fixed
            return floating_leg / fixed_leg, (floating_leg - forward * fixed_leg) / annuity

        return _Fixing(expiry, forward, sample)

    def futures(self, contracts: Sequence[FutureTerms]) -> tuple[Array, Array]:
        """Adjustments, simulated under the risk-neutral measure with daily fixings."""
        return self._run(
            ql.HullWhiteProcess(*self._parameters), [self._future(each) for each in contracts]
        )

    def _future(self, contract: FutureTerms) -> Experiment:
        index = contract.index
        start = date(contract.start)
        end = date(contract.end)
        calendar = index.fixingCalendar()
        counter = index.dayCounter()
        if isinstance(contract, IborTerms):
            periods = [(date(contract.fixing), start, end)]
        else:
            days = calendar.businessDayList(calendar.adjust(start, ql.Preceding), end - 1)
            periods = [(day, day, calendar.advance(day, 1, ql.Days)) for day in days]
        forwards = np.array([index.fixing(fixing) for fixing, _, _ in periods])[:, None]
        own = np.array([counter.yearFraction(first, last) for _, first, last in periods])[:, None]
        # At either end of the contract a fixing may count for only some of its days.
        used = np.array([counter.yearFraction(max(f, start), min(t, end)) for _, f, t in periods])[
            :, None
        ]
        to_come = [period for period in periods if period[0].serialNumber() > today()]
        times = [self._time(fixing) for fixing, _, _ in to_come]
        bonds = [
            self._bonds(t, [self._time(p[1]), self._time(p[2])]) for t, p in zip(times, to_come)
        ]

        def settlement(fixings: Array) -> Array:
            total = (
                np.prod(1 + used * fixings, axis=0) - 1
                if contract.compounded
                else (used * fixings).sum(axis=0)
            )
            return total / used.sum()

        def sample(rates: Array) -> Array:
            moves = np.ones((len(periods), rates.shape[1]))
            moves[-len(times) :] = [np.divide(*bond(rate)) for bond, rate in zip(bonds, rates)]
            if isinstance(contract, BillTerms):
                # A bill future gains the fall in the bill's price, which is expressed here as a
                # yield.
                return ((1 + own * forwards) / own * (1 - 1 / moves))[0]
            return settlement(((1 + own * forwards) * moves - 1) / own) - settlement(forwards)

        return Experiment(times, sample)


def _underlying(rate: TermIndex, fixing: int, last: int) -> tuple[Any, list[Any], list[Any]]:
    """The discount curve, and the fixed (date, accrual) and floating (start, end) pairs."""
    index = rate.conventions.index
    start = index.valueDate(date(fixing))
    if rate.conventions.tenor is None:
        end = date(last)
        return rate.forecast, [(end, index.dayCounter().yearFraction(start, end))], [(start, end)]
    ibor = index.iborIndex()
    # Compounded days are simulated as one period. Averaged days are grouped by the month, which is
    # accurate enough.
    monthly = {"floatingLegTenor": ql.Period(1, ql.Months)} if is_overnight(ibor) else {}
    swap = ql.MakeVanillaSwap(
        index.tenor(),
        ibor,
        fixedRate=0.0,
        forwardStart=ql.Period(0, ql.Days),
        effectiveDate=start,
        fixedLegTenor=index.fixedLegTenor(),
        fixedLegCalendar=index.fixingCalendar(),
        fixedLegConvention=index.fixedLegConvention(),
        fixedLegDayCount=index.dayCounter(),
        **monthly,
    )
    fixed = [(each.date(), each.accrualPeriod()) for each in map(ql.as_coupon, swap.fixedLeg())]
    floating = [
        (c.accrualStartDate(), c.accrualEndDate()) for c in map(ql.as_coupon, swap.floatingLeg())
    ]
    return rate.discount or rate.forecast, fixed, floating
