"""Hull-White expectations from QuantLib's own process, random numbers and `discountBond`.

This shares no formula for an expectation with `methods`, and takes its swaps from QuantLib and not
from `adapters`. It does reuse our reading of each coupon's terms, and our payoffs.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice, pairwise, repeat
from typing import NamedTuple

import numpy as np
import QuantLib as ql

from ..dates import date, today
from ..methods.numerics.rates import Array
from ..products.futures_terms import BillTerms, FutureTerms, IborTerms
from ..products.terms import Terms
from .fixings import Fixings, coupon_rate, paid_parts

_PAIRS_AT_ONCE = 2000
_DRAWS_AT_ONCE = 1000


class Experiment(NamedTuple):
    """The times at which it needs the short rate, and its samples given those, one row a time."""

    times: list[float]
    sample: Callable[[Array], Array]


class _Step(NamedTuple):
    """The short rate after a step is drift + decay * the rate before + deviation * a draw."""

    drift: float
    decay: float
    deviation: float

    @classmethod
    def of(cls, process: ql.StochasticProcess1D, start: float, end: float) -> _Step:
        """`evolve` is linear in the rate and the draw, so three calls give it on every path."""
        span = end - start
        drift = process.evolve(start, 0.0, span, 0.0)
        decay = process.evolve(start, 1.0, span, 0.0) - drift
        return cls(drift, decay, process.evolve(start, 0.0, span, 1.0) - drift)


def _normals(seed: int) -> Iterator[float]:
    """QuantLib's standard normal draws, without end."""
    # A seed of zero would tell QuantLib to take one from the clock.
    uniform = ql.UniformRandomSequenceGenerator(_DRAWS_AT_ONCE, ql.UniformRandomGenerator(seed + 1))
    normal = ql.GaussianRandomSequenceGenerator(uniform)
    return chain.from_iterable(each.nextSequence().value() for each in repeat(normal))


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
        self._fixings = Fixings(self._curve, self._bonds)

    def _time(self, day: ql.Date) -> float:
        return self._curve.timeFromReference(day)

    def _bonds(self, time: float, maturities: Sequence[float]) -> Callable[[Array], Array]:
        """`discountBond` is exponential in the short rate, so two calls give it at every rate."""
        prices = [
            [self._model.discountBond(time, t, rate) for t in maturities] for rate in (0.0, 0.1)
        ]
        level, moved = np.log(prices)[:, :, None]
        slope = 10 * (moved - level)
        return lambda rates: np.exp(level + slope * rates)

    def _short_rates(self, process: ql.StochasticProcess1D, times: list[float]) -> Iterator[Array]:
        """Blocks of shape (times, paths), each half the antithetic of the other."""
        # One path is skipped, so that a seed gives the same paths in every release.
        normals = islice(_normals(self._seed), len(times), None)
        steps = [_Step.of(process, start, end) for start, end in pairwise([0.0, *times])]
        for done in range(0, self._pairs, _PAIRS_AT_ONCE):
            count = min(_PAIRS_AT_ONCE, self._pairs - done)
            draws = np.fromiter(normals, float, count * len(times)).reshape(count, -1).T
            rates = np.empty((len(times), 2 * count))
            rate = process.x0()
            for row, (step, draw) in enumerate(zip(steps, draws)):
                shock = step.deviation * np.concatenate([draw, -draw])
                rate = rates[row] = step.drift + step.decay * rate + shock
            yield rates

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
        fixings = list(map(self._fixings.of, paid_parts(terms)))
        times = sorted({each.time for own in fixings for each in own if each.time})
        payment = (terms.maturity or terms.ends[0]) if terms.natural else terms.payment
        ends = [self._time(date(payment)), horizon]
        bonds = self._bonds(times[-1], ends)

        def sample(short_rates: Array) -> Array:
            states = {0.0: 0 * short_rates[0], **dict(zip(times, short_rates))}
            seen = [[each.sample(states[each.time]) for each in own] for own in fixings]
            control = 0.0
            if len(seen[0]) == 1 and not (terms.rule or terms.period or terms.shape):
                # The at-the-money swap has a mean of zero, so as a control variate it removes most
                # of the noise.
                floor, cap = terms.strikes
                control = terms.gearing * (floor < fixings[0][0].forward < cap) * seen[0][0][1]
            paid, numeraire = bonds(short_rates[-1])
            return ((coupon_rate(terms, seen) - forward) * paid - control) / numeraire

        return Experiment(times, sample)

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
