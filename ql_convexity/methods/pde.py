"""Expectations in the Cheyette model from one forward solve, which serves every coupon."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from . import growth
from .black import Marginal
from .cheyette import CheyetteDynamics, StateRates, check_horizon
from .density import StateDensity
from .payoffs import Payoff, expected
from .rates import Accruals, Array, Basket, Estimate, take

# A node stands for its cell. Blurring it by this share of the cell removes the steps from options.
_CELL_BLUR = 0.35


def _by_time(density: StateDensity, times: Array) -> Iterator[tuple[int, Array, Array]]:
    """Each row with the y nodes and weights at its time, solving once for each distinct time."""
    check_horizon(times)
    for time in np.unique(times):
        y, weights = density.at(time)
        for row in np.flatnonzero(times == time).tolist():
            yield row, y, weights


def _average(
    payoff: Payoff, forward: Array, values: Array, measure: Array, control: float
) -> float:
    """The mean of one row's payoffs, less the grid's own error in the mean of its rate."""
    slope = 1.0 if payoff is None else payoff.slope(forward)[0]
    level = (forward if payoff is None else payoff(forward))[0]
    return level + (((values - level) * measure).sum() - slope * control) / measure.sum()


def term_rates(dynamics: CheyetteDynamics, basket: Basket, payoff: Payoff) -> Estimate:
    density, rates = StateDensity.of(dynamics), StateRates(dynamics, basket)
    result = np.empty(len(basket.expiry))
    for row, y, (_, discounted) in _by_time(density, basket.expiry):
        rows = slice(row, row + 1)
        excess, payment, swap = rates.evaluate(row, density.x, y)
        forward, own = basket.forward[rows], take(payoff, rows)
        values = forward + excess
        if own is not None:
            blur = _CELL_BLUR * np.abs(np.gradient(excess, axis=1))
            values = own.expected(Marginal(values[None], blur[None]))
        result[row] = _average(
            own, forward, values, discounted * payment, np.vdot(discounted, swap)
        )
    return Estimate(result)


def accruals(dynamics: CheyetteDynamics, periods: Accruals, payoff: Payoff) -> Estimate:
    """The state at the start of each period is exact. Within the period, x and y stay in eta."""
    density, unit_vol = StateDensity.of(dynamics), dynamics.gaussian(np.ones_like)
    x, result = density.x, np.empty(len(periods.expiry))
    for row, y, (neutral, discounted) in _by_time(density, periods.start):
        period = take(periods, slice(row, row + 1))
        g = dynamics.reversion.duration(period.start, np.append(period.times, period.payment))
        logs = g[:, None, None] * x + (g * g / 2)[:, None, None] * y
        mean, variance = np.tensordot(period.weights[0], logs[:-1], 1), np.zeros_like(neutral)
        within = growth.integrands(unit_vol, period, period.start)
        for time, drift, spread in zip(within.time[0], within.mean[0], within.variance[0]):
            if spread > 0:
                local = dynamics.local_vol(time, x, y) ** 2
                mean, variance = mean + drift * local, variance + spread * local
        own = take(payoff, slice(row, row + 1))
        values = expected(own, growth.GrowthRate(period, mean[None], variance[None]))
        swap = -period.scale * np.tensordot(period.weights[0], np.exp(-logs[:-1]), 1)
        measure = discounted * np.exp(-logs[-1]) if period.payment[0] else neutral
        result[row] = _average(own, period.forward, values, measure, np.vdot(discounted, swap))
    return Estimate(result)
