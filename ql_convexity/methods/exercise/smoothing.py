"""Kinks and jumps on a grid.

A sum over nodes integrates a smooth function very well, but one with a jump badly, and its error
swings as the jump crosses each node. So every step is spread over about one cell, with a kernel
whose first five moments are zero. That leaves a very small error, and smooth greeks.

Source: Kreiss, Thomee and Widlund, "Smoothing of initial data and rates of convergence for
parabolic difference equations" (1970), with a Gaussian kernel in place of their splines.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import ndtr

from ..numerics.black import density
from ..numerics.formulas import Formula, Function, Joint
from ..numerics.payoffs import Payoff, expected
from ..numerics.rates import LOWEST_RATE, Array

# The kernel's width in cells. With these, the swing from node to node moves a gamma by under 1%.
_CELLS_FOR_A_JUMP = 1.0
_CELLS_FOR_A_KINK = 0.7
# A formula's jump and kink are measured this far to each side of it.
_BESIDE = 1e-7
# A function of two rates is averaged over a Fibonacci lattice of points in each cell.
_IN_A_CELL = (np.outer([1, 13], np.arange(21)) % 21 + 0.5) / 21 - 0.5


def changes_over_a_cell(values: Array, axes: tuple[int, ...]) -> list[Array]:
    return [np.gradient(values, axis=axis) for axis in axes]


def cell_width(values: Array, axes: tuple[int, ...]) -> Array:
    """How far a function moves over one cell, in its steepest direction."""
    return np.sqrt(sum(change**2 for change in changes_over_a_cell(values, axes)))


def _kernel(gap: Array, blur: Array, variance: Array | float) -> tuple[Array, Array, Array]:
    """The whole deviation, the gap in deviations, and the share of the variance that is blur."""
    deviation = np.sqrt(blur * blur + variance) + 1e-150
    return deviation, np.clip(gap / deviation, -10.0, 10.0), (blur / deviation) ** 2


def step(gap: Array, width: Array, variance: Array | float = 0.0) -> Array:
    """The probability that `gap` plus a normal shock is positive. It moves by `width` in a cell."""
    if np.isinf(gap).all():
        # An absent barrier is infinite, and needs no smoothing.
        return 1.0 * (gap > 0)
    _, u, share = _kernel(gap, _CELLS_FOR_A_JUMP * width, variance)
    return ndtr(u) + share * u * (4 + share * (3 - u * u)) / 8 * density(u)


def ramp(gap: Array, width: Array, variance: Array | float = 0.0) -> Array:
    """The mean of max(gap + shock, 0), in the same way."""
    deviation, u, share = _kernel(gap, _CELLS_FOR_A_KINK * width, variance)
    time_value = 1 - share * (4 + share * (1 - u * u)) / 8
    return gap * ndtr(u) + deviation * time_value * density(u)


@dataclass(frozen=True)
class OnTheGrid:
    """A rate at each node, as the `Distribution` that payoffs take."""

    mean: Array
    width: Array

    def above(self, strike: Array) -> Array:
        return step(self.mean - strike, self.width)

    def call(self, strike: Array) -> Array:
        return ramp(self.mean - strike, self.width)


def smoothed(payoff: Payoff, rate: Array, width: Array) -> Array:
    """One row's payoff of one rate."""
    if isinstance(payoff, Formula):
        return _formula(payoff.function, np.maximum(rate, LOWEST_RATE), width)
    return expected(payoff, OnTheGrid(rate, width))


@lru_cache(maxsize=16)
def _breaks(function: Function) -> Array:
    """A row for each kink: its rate, the jump there, and the change of slope."""
    kinks = function.kinks()
    beside = function.unchecked(kinks + _BESIDE * np.array([[-2.0], [-1], [1], [2]]))
    far_left, left, right, far_right = beside
    jumps = (2 * right - far_right) - (2 * left - far_left)
    bends = ((far_right - right) - (left - far_left)) / _BESIDE
    table = np.column_stack([kinks, jumps, bends])
    return table[np.isfinite(table).all(axis=1)]


def largest_jump(function: Function) -> tuple[float, float]:
    """Its rate and its size, which is zero if the function has none."""
    jumps = [(kink, jump) for kink, jump, _ in _breaks(function) if abs(jump) > _BESIDE]
    return max(jumps, key=lambda each: abs(each[1]), default=(0.0, 0.0))


def _formula(function: Function, rate: Array, width: Array) -> Array:
    values = function(rate).copy()
    for kink, jump, bend in _breaks(function):
        if rate.min() < kink < rate.max():
            gap = rate - kink
            values += jump * (step(gap, width) - (gap >= 0))
            values += bend * (ramp(gap, width) - np.maximum(gap, 0.0))
    return values


def cell_average(payoff: Joint, rates: Array, axes: tuple[int, ...]) -> Array:
    """A function of two rates, whose kinks are not known. `rates` is (2, rows, columns)."""
    changes = changes_over_a_cell(rates, axes)
    total = np.zeros(rates.shape[1:])
    for point in _IN_A_CELL.T:
        moved = rates + sum(share * change for share, change in zip(point, changes))
        total += payoff.function(*np.maximum(moved, LOWEST_RATE))
    return total / _IN_A_CELL.shape[1]
