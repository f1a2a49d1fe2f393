"""Simulation of any `StateProcess`, step by step, under the risk-neutral measure.

Paths come in antithetic pairs, and the discounted at-the-money swap is a control variate.

Source for both: Glasserman, "Monte Carlo Methods in Financial Engineering" (2003).
"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..numerics.payoffs import Payoff, controlled
from ..numerics.rates import Accruals, Array, Basket, Estimate, take
from .process import StateProcess, check_horizon, time_grid
from .sampling import Sampling, antithetic, from_sums

_PAIRS_AT_ONCE = 4096


class _Sample(NamedTuple):
    """One row's outcome on each path."""

    row: int
    # The rate less its forward.
    excess: Array
    # The discounted payment bond, over its value today.
    weight: Array
    # A discounted swap at the money, whose mean is zero.
    control: Array


# The position of each time that was asked for, with the state then.
_States = Iterator[tuple[int, Any]]


def steps_per_year(sampling: Sampling) -> int:
    """The bias falls with the step and the error with the root of the paths, so tie the two."""
    return sampling.steps_per_year or max(12, round(np.sqrt(sampling.paths) / 10))


def walk(
    process: StateProcess[Any], grid: Array, times: Array, pairs: int, random: np.random.Generator
) -> _States:
    """The states at `times`, in order of time.

    A time inside a step of the grid is reached by a shorter step on the same shocks. The path
    does not go on from there, so no coupon changes the paths of another.
    """
    order = np.argsort(times, kind="stable")
    state = process.start(2 * pairs)
    done = 0
    for start, end in itertools.pairwise(grid):
        shocks = antithetic(process.factors, pairs, random)
        while times[order[done]] < end:
            yield order[done], process.step(state, start, times[order[done]], shocks)
            done += 1
            if done == len(times):
                return
        state = process.step(state, start, end, shocks)


def _average(
    sampling: Sampling,
    process: StateProcess[Any],
    times: Array,
    sample: Callable[[_States], Iterator[_Sample]],
    forward: Array,
    payoff: Payoff,
) -> Estimate:
    check_horizon(times)
    grid = time_grid(process.breaks, 1 / 1000, 1.3, 1 / min(steps_per_year(sampling), 500))
    level, sums, squares = np.zeros((3, len(forward)))
    total = -(-sampling.paths // 2)
    for done in range(0, total, _PAIRS_AT_ONCE):
        pairs = min(_PAIRS_AT_ONCE, total - done)
        states = walk(process, grid, times, pairs, np.random.default_rng([sampling.seed, done]))
        for row, excess, weight, control in sample(states):
            rows = slice(row, row + 1)
            level[rows], values, slope = controlled(take(payoff, rows), forward[rows], excess[None])
            paired = (values[0] * weight - slope * control).reshape(2, -1).mean(axis=0)
            sums[row] += paired.sum()
            squares[row] += paired @ paired
        sampling.report(2 * (done + pairs), 2 * total)
    return from_sums(level, sums, squares, total)


class _Fixing:
    """One rate of a basket, as a function of the state when it fixes."""

    def __init__(self, process: StateProcess[Any], rate: Basket) -> None:
        self._process = process
        self._rate = rate
        self._expiry = rate.expiry
        self._maturities = rate.maturities()
        self._coefficients = rate.coefficients()

    def sample(self, row: int, state: Any) -> _Sample:
        process = self._process
        time = self._expiry[row]
        log_bonds = process.log_bonds(state, time, self._maturities[row])
        sums = self._coefficients[row] @ np.exp(self._rate.by_term(log_bonds[None])[0])
        swap = sums[0]
        if self._rate.has_delays:
            # Only a swap without payment delays is a sum of bonds, with a known mean.
            swap = self._coefficients[row, 0] @ np.exp(log_bonds[: self._rate.width])
        discount = np.exp(process.log_weight(state) + process.log_discount(state, time))
        excess = self._rate.excess(sums[None])[0]
        return _Sample(row, excess, discount * np.exp(log_bonds[-1]), discount * swap)


def term_rates(
    process: StateProcess[Any], basket: Basket, payoff: Payoff, sampling: Sampling
) -> Estimate:
    rates = [_Fixing(process, each) for each in basket.singles()]
    expiries = np.transpose([part.expiry for part in basket.parts])

    def sample(states: _States) -> Iterator[_Sample]:
        # A row waits here until each of its rates has fixed.
        fixed: dict[int, dict[int, _Sample]] = defaultdict(dict)
        for position, state in states:
            row, part = divmod(position, len(rates))
            latest = fixed[row][part] = rates[part].sample(row, state)
            if len(fixed[row]) == len(rates):
                parts = [each for _, each in sorted(fixed.pop(row).items())]
                excess = basket.joined(np.array([[each.excess for each in parts]]))[0]
                control = np.sum([each.control for each in parts], axis=0)
                yield _Sample(row, excess, latest.weight, control)

    return _average(sampling, process, expiries.ravel(), sample, basket.forward, payoff)


def accruals(
    process: StateProcess[Any], periods: Accruals, payoff: Payoff, sampling: Sampling
) -> Estimate:
    maturities = np.column_stack([periods.times, periods.payment])
    seen = np.minimum(maturities, periods.expiry[:, None])
    width = maturities.shape[1]

    def sample(states: _States) -> Iterator[_Sample]:
        # Each period under way has three totals: its log growth, its control and its log payment.
        running: dict[int, Array] = {}
        left = np.full(len(seen), width)
        for position, state in states:
            row, column = divmod(position, width)
            time = seen[row, column]
            log_bond = process.log_bonds(state, time, maturities[row, column, None])[0]
            log_value = process.log_discount(state, time) + log_bond
            growth, swap, log_payment = running.setdefault(row, np.zeros((3, len(log_value))))
            if column < width - 1:
                growth -= periods.weights[row, column] * log_value
                swap -= periods.weights[row, column] * np.exp(log_value)
            elif time > 0:
                log_payment += log_value
            left[row] -= 1
            if not left[row]:
                del running[row]
                period = take(periods, slice(row, row + 1))
                weight = np.exp(process.log_weight(state))
                excess = period.excess(growth[None])[0]
                yield _Sample(
                    row, excess, weight * np.exp(log_payment), weight * period.scale * swap
                )

    return _average(sampling, process, seen.ravel(), sample, periods.forward, payoff)
