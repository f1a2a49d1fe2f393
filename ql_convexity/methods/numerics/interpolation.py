"""Linear interpolation as weights, so that one table serves many values and their derivatives."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .adjoint import plain
from .rates import Array


def linear_shares(knots: Sequence[float] | Array, points: Array) -> Array:
    """The weight of each knot at each point, on a last axis. The line goes on beyond the ends."""
    grid = np.asarray(knots)
    flat = np.ravel(points)
    if len(grid) == 1:
        return np.ones((*np.shape(points), 1))
    rows = np.arange(len(flat))
    left = grid[1:-1].searchsorted(plain(flat))
    result = np.zeros_like(flat, dtype=float, shape=(len(flat), len(grid)))
    start = grid[left]
    result[rows, left + 1] = share = (flat - start) / (grid[left + 1] - start)
    result[rows, left] = 1 - share
    return result.reshape(*np.shape(points), len(grid))


def shares(knots: Sequence[float] | Array, points: Array) -> Array:
    """As `linear_shares`, but flat beyond the ends."""
    return linear_shares(knots, np.clip(points, knots[0], knots[-1]))
