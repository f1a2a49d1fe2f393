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

from ..adapters.schedules import is_overnight
from ..adapters.terms import Terms
from ..dates import date, today
from ..futures.contracts import Future, IborFuture
from ..methods.numerics.rates import Array
from ..wheel import bare

_PAIRS_AT_ONCE = 2000


class Experiment(NamedTuple):
    """The times at which it needs the short rate, and its samples given those, one row a time."""

    times: list[float]
    sample: Callable[[Array], Array]


class Simulator:
    def __init__(
        self, a: float, sigma: float, day_counter: ql.DayCounter, paths: int, seed: int
    ) -> None:
        self._curve = ql.YieldTermStructureHandle(ql.FlatForward(date(today()), 0.0, day_counter))
        # QuantLib's model refuses a volatility of exactly zero.
        self._parameters = self._curve, a, max(sigma, 1e-14)
        self._model, self._pairs, self._seed = ql.HullWhite(*self._parameters), -(-paths // 2), seed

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
                    sums[i], squares[i] = sums[i] + pairs.sum(), squares[i] + pairs @ pairs
        mean = sums / self._pairs
        return mean, np.sqrt(np.maximum(squares / self._pairs - mean**2, 0.0) / (self._pairs - 1))

    def coupons(
        self, coupons: Sequence[ql.FloatingRateCoupon], terms: Sequence[Terms]
    ) -> tuple[Array, Array]:
        """Adjustments, simulated under the forward measure of the last payment."""
        horizon = self._time(date(max(each.payment for each in terms)))
        process = ql.HullWhiteForwardProcess(*self._parameters)
        process.setForwardMeasureTime(horizon)
        return self._run(process, [self._coupon(*pair, horizon) for pair in zip(coupons, terms)])

    def _coupon(self, coupon: ql.FloatingRateCoupon, terms: Terms, horizon: float) -> Experiment:
        expiry = self._time(date(terms.fixing)) if terms.fixing > today() else 0.0
        if expiry <= 0:
            return Experiment([], np.zeros_like)
        forecast, discount, fixed, floating = _underlying(coupon, terms)
        starts, ends = zip(*floating)
        growths = np.array([forecast.discount(s) / forecast.discount(e) for s, e in floating])[
            :, None
        ]
        float_values = np.array([discount.discount(end) for end in ends])
        if terms.maturity:
            # A par coupon has its own period's forward, on the bonds of its index's period.
            ends, rate = (date(terms.maturity),), (growths[0, 0] - 1) / fixed[0][1]
            accrual = coupon.index().dayCounter().yearFraction(starts[0], ends[0])
            growths, fixed = np.array([[1 + accrual * rate]]), [(ends[0], accrual)]
            discount = self._curve
            float_values = np.ones(1)
        annuity_values = np.array([accrual * discount.discount(day) for day, accrual in fixed])
        annuity, forward = (
            annuity_values.sum(),
            float_values @ (growths[:, 0] - 1) / annuity_values.sum(),
        )
        payment = date((terms.maturity or terms.ends[0]) if terms.natural else terms.payment)
        bonds = [
            self._bonds(expiry, times)
            for times in (
                *(
                    [self._time(day) for day in days]
                    for days in (starts, ends, [d for d, _ in fixed])
                ),
                [self._time(payment), horizon],
            )
        ]
        floor, cap = terms.strikes

        def sample(rates: Array) -> Array:
            at_starts, at_ends, at_fixed, (paid, numeraire) = (bond(rates[0]) for bond in bonds)
            floating_leg, fixed_leg = (
                float_values @ (growths * at_starts - at_ends),
                annuity_values @ at_fixed,
            )
            payoff = np.clip(floating_leg / fixed_leg, floor, cap) - np.clip(forward, floor, cap)
            # The at-the-money swap is worth nothing, and takes most of the noise with it.
            control = (floor < forward < cap) * (floating_leg - forward * fixed_leg) / annuity
            return terms.gearing * (payoff * paid - control) / numeraire

        return Experiment([expiry], sample)

    def futures(self, contracts: Sequence[Future]) -> tuple[Array, Array]:
        """Adjustments, simulated under the risk-neutral measure with daily fixings."""
        return self._run(
            ql.HullWhiteProcess(*self._parameters), [self._future(each) for each in contracts]
        )

    def _future(self, contract: Future) -> Experiment:
        index, start, end = contract.index, contract.start, contract.end
        calendar, counter = index.fixingCalendar(), index.dayCounter()
        if isinstance(contract, IborFuture):
            periods = [(contract.fixing_date, start, end)]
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
                if contract._compounded
                else (used * fixings).sum(axis=0)
            )
            return total / used.sum()

        def sample(rates: Array) -> Array:
            moves = np.ones((len(periods), rates.shape[1]))
            moves[-len(times) :] = [np.divide(*bond(rate)) for bond, rate in zip(bonds, rates)]
            return settlement(((1 + own * forwards) * moves - 1) / own) - settlement(forwards)

        return Experiment(times, sample)


def _underlying(
    coupon: ql.FloatingRateCoupon, terms: Terms
) -> tuple[Any, Any, list[Any], list[Any]]:
    """The forecast and discount curves, fixed (date, accrual) and floating (start, end) pairs."""
    index = ql.as_swap_index(coupon.index())
    start = coupon.index().valueDate(date(terms.fixing))
    if index is None:
        ibor, end = ql.as_iborindex(coupon.index()), date(terms.ends[0])
        curve = ibor.forwardingTermStructure()
        return curve, curve, [(end, ibor.dayCounter().yearFraction(start, end))], [(start, end)]
    ibor, forecast = index.iborIndex(), index.forwardingTermStructure()
    # Days that compound are one period, and a month of them is near enough where they do not.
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
    return forecast, index.discountingTermStructure() or forecast, fixed, floating
