"""Interpolation as weights, so that one table serves many values and their derivatives."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial.legendre import legvander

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


def quadrature_weights(points: Array, weights: Array, chosen: Array) -> Array:
    """Weights for a few chosen points, with which a polynomial has its weighted sum at them all.

    The points lie in [-1, 1], along a last axis. This lets a few days stand for a run of them.
    """
    degree = chosen.shape[-1] - 1
    moments = weights[..., None, :] @ legvander(points, degree)
    return (moments @ np.linalg.inv(legvander(chosen, degree)))[..., 0, :]


def spline(knots: Array, values: Array, points: Array) -> Array:
    """The natural cubic spline through some values. It goes on as a line beyond its ends."""
    steps = np.diff(knots)
    count = len(knots)
    to_slopes = np.diff(np.eye(count), axis=0) / steps[:, None]
    bands = (
        np.diag(2 * (steps[:-1] + steps[1:])) + np.diag(steps[1:-1], 1) + np.diag(steps[1:-1], -1)
    )
    to_bends = np.zeros((count, count))
    to_bends[1:-1] = np.linalg.solve(bands, 6 * np.diff(to_slopes, axis=0))
    first_slopes = to_slopes - steps[:, None] * (2 * to_bends[:-1] + to_bends[1:]) / 6
    last_slope = to_slopes[-1] + steps[-1] * to_bends[-2] / 6
    # There is a piece before the first knot, and one from each knot on.
    starts = np.append(0, np.arange(count))
    nothing = np.zeros(count)
    slopes = np.vstack([first_slopes[0], first_slopes, last_slope])
    cubics = np.vstack([nothing, np.diff(to_bends, axis=0) / steps[:, None] / 6, nothing])
    piece = knots.searchsorted(plain(points))
    into = points - knots[starts][piece]
    result = (cubics @ values)[piece]
    for powers in (to_bends[starts] / 2, slopes, np.eye(count)[starts]):
        result = result * into + (powers @ values)[piece]
    return result
