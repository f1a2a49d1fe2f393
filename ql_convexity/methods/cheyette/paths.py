"""Simulation of the Cheyette model under the risk-neutral measure.

eta is held over each step and the step is otherwise exact, so zero bonds reprice. Paths come in
antithetic pairs, the discounted at-the-money swap is a control variate, and a negative skew is
importance-sampled.

Source for the three devices: Glasserman, "Monte Carlo Methods in Financial Engineering" (2003).
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..numerics.payoffs import Payoff, controlled
from ..numerics.rates import Accruals, Array, Basket, Estimate, take
from ..numerics.sampling import Sampling, from_sums
from ..numerics.steps import decayed_time
from .dynamics import CheyetteDynamics, Explosion, StateRates, check_horizon

_PAIRS_AT_ONCE = 4096
# A short rate this far from its forward has exploded.
_LARGEST_X = 5.0
_LARGEST_TILT = 12.5


class PathState(NamedTuple):
    x: Array
    y: Array
    integral: Array  # of x, so that the discount factor is its forward times exp(-integral)
    log_weight: Array  # of the path, to undo the tilt


# Yields a row, the rate's excess on each path, the payment's weight and the control variate.
Sampler = Callable[[Iterator[tuple[int, PathState]]], Iterator[tuple[int, Array, Array, Array]]]


def steps_per_year(sampling: Sampling) -> int:
    """The bias falls with the step and the error with the root of the paths, so tie the two."""
    return sampling.steps_per_year or max(12, round(np.sqrt(sampling.paths) / 10))


def _tilt(dynamics: CheyetteDynamics) -> float:
    """How many years' bond volatility to drift the paths down by.

    Where volatility rises as rates fall, a few paths with large discount factors carry the mean.
    Sampling more of them cuts the error sixfold at a skew of -25.
    """
    low, high = dynamics.local_vol(1.0, np.array([-0.01, 0.01]), np.zeros(2))
    return float(np.clip(50 * (low - high) / max(low + high, 1e-300), 0.0, _LARGEST_TILT))


def _advance(
    state: PathState, a: float, span: float, vol: Array, z: Array, tilt: float
) -> PathState:
    decay, g = np.exp(-a * span), decayed_time(a, np.array(span))
    accrual, variance = decayed_time(2 * a, np.array(span)), vol * vol
    log_weight = state.log_weight
    if tilt:
        shift = vol * (tilt * np.sqrt(span))
        z, log_weight = z - shift, log_weight + shift * (z - shift / 2)
    x = decay * (state.x + g * state.y) + variance * (g * g / 2) + vol * z * np.sqrt(accrual)
    y = decay * decay * state.y + variance * accrual
    return PathState(x, y, state.integral + (state.x + x) * (span / 2), log_weight)


def walk(
    dynamics: CheyetteDynamics, grid: Array, times: Array, pairs: int, random: np.random.Generator
) -> Iterator[tuple[int, PathState]]:
    """The position of each of `times` with the state then, in order of time."""
    order, tilt = np.argsort(times, kind="stable"), _tilt(dynamics)
    state, done = PathState(*np.zeros((4, 2 * pairs))), 0
    for start, end in itertools.pairwise(grid):
        middle = (start + end) / 2
        a = float(dynamics.reversion(np.array(middle)))
        vol, z = dynamics.local_vol(middle, state.x, state.y), random.standard_normal(pairs)
        z = np.concatenate([z, -z])
        while times[order[done]] < end:
            yield order[done], _advance(state, a, times[order[done]] - start, vol, z, tilt)
            done += 1
            if done == len(times):
                return
        state = _advance(state, a, end - start, vol, z, tilt)
        if not np.abs(state.x).max() < _LARGEST_X:
            raise Explosion(end)


def _average(
    sampling: Sampling,
    dynamics: CheyetteDynamics,
    times: Array,
    sample: Sampler,
    forward: Array,
    payoff: Payoff,
) -> Estimate:
    check_horizon(times)
    grid = dynamics.time_grid(1 / 1000, 1.3, 1 / min(steps_per_year(sampling), 500))
    level, sums, squares = np.zeros((3, len(forward)))
    total = -(-sampling.paths // 2)
    for done in range(0, total, _PAIRS_AT_ONCE):
        pairs = min(_PAIRS_AT_ONCE, total - done)
        states = walk(dynamics, grid, times, pairs, np.random.default_rng([sampling.seed, done]))
        for row, excess, weight, control in sample(states):
            rows = slice(row, row + 1)
            level[rows], values, slope = controlled(take(payoff, rows), forward[rows], excess[None])
            paired = (values[0] * weight - slope * control).reshape(2, -1).mean(axis=0)
            sums[row] += paired.sum()
            squares[row] += paired @ paired
        sampling.report(2 * (done + pairs), 2 * total)
    return from_sums(level, sums, squares, total)


def term_rates(
    dynamics: CheyetteDynamics, basket: Basket, payoff: Payoff, sampling: Sampling
) -> Estimate:
    singles = [StateRates(dynamics, each) for each in basket.singles()]
    expiries = np.transpose([part.expiry for part in basket.parts])

    def sample(
        states: Iterator[tuple[int, PathState]],
    ) -> Iterator[tuple[int, Array, Array, Array]]:
        # For each row under way: the excess and the discounted swap of each rate that has fixed.
        fixed: dict[int, dict[int, tuple[Array, Array]]] = defaultdict(dict)
        for position, state in states:
            row, part = divmod(position, len(singles))
            excess, payment, swap = singles[part].evaluate(row, state.x, state.y)
            discount = np.exp(state.log_weight - state.integral)
            fixed[row][part] = excess, discount * swap
            if len(fixed[row]) == len(singles):
                excesses, swaps = zip(*(each for _, each in sorted(fixed.pop(row).items())))
                excess = basket.joined(np.array([excesses]))[0]
                yield row, excess, discount * payment, np.sum(swaps, axis=0)

    return _average(sampling, dynamics, expiries.ravel(), sample, basket.forward, payoff)


def accruals(
    dynamics: CheyetteDynamics, periods: Accruals, payoff: Payoff, sampling: Sampling
) -> Estimate:
    maturities = np.column_stack([periods.times, periods.payment])
    seen = np.minimum(maturities, periods.expiry[:, None])
    durations, width = dynamics.reversion.duration(seen, maturities), maturities.shape[1]

    def sample(
        states: Iterator[tuple[int, PathState]],
    ) -> Iterator[tuple[int, Array, Array, Array]]:
        # For each period under way: its log growth, its control and its payment's log bond.
        running: dict[int, Array] = {}
        left = np.full(len(seen), width)
        for position, state in states:
            row, column = divmod(position, width)
            g = durations[row, column]
            log_bond = state.integral + g * state.x + g * g / 2 * state.y
            left[row] -= 1
            if column < width - 1:
                totals = running.setdefault(row, np.zeros((3, len(log_bond))))
                totals[:2] += periods.weights[row, column] * np.array(
                    [log_bond, -np.exp(-log_bond)]
                )
            elif seen[row, column] > 0:
                running.setdefault(row, np.zeros((3, len(log_bond))))[2] = log_bond
            if not left[row]:
                growth, swap, log_payment = running.pop(row)
                period, weight = take(periods, slice(row, row + 1)), np.exp(state.log_weight)
                excess = period.excess(growth[None])[0]
                yield row, excess, weight * np.exp(-log_payment), weight * period.scale * swap

    return _average(sampling, dynamics, seen.ravel(), sample, periods.forward, payoff)
