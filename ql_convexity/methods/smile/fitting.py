"""Fit a collocation spline to each of many smiles at once.

Strikes and prices are in at-the-money deviations, so the price at the money is always met. The
unknowns are the logs of the slopes. They minimise the squared errors in volatility plus a multiple
of their own squared curvature, as a smoothing spline does, by Levenberg and Marquardt's method.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..numerics.black import density, implied_deviation, price_over_vega
from ..numerics.rates import Array, take
from .collocation import KNOTS, Spline, at_the_money

_ATM_PRICE = float(density(np.zeros(())))
# The weight of the curvature. It leaves errors near 0.03 bp, about the noise in market quotes.
SMOOTHING = 1e-5
# Steps are measured by how they move g' near each knot's own probability: far slopes matter less.
_STEP_SCALE = 1 + KNOTS**2 / 4
# Newton's method squares the error, so after a step this short the slopes are good to 1e-11.
_CONVERGED = 1e-6
# Further out, Newton's Hessian need not be positive, and that of Gauss and Newton serves.
_NEAR, _LONGEST_STEP = 0.1, 1.0
_MAX_STEPS = 200
_START_SMOOTHING = 0.3


def _penalty() -> Array:
    """The integral of the squared second derivative, as a quadratic form."""
    widths = np.diff(KNOTS)
    slopes = np.diff(np.eye(len(KNOTS)), axis=0) / widths[:, None]
    bends = np.diff(slopes, axis=0) / np.sqrt((widths[1:] + widths[:-1]) / 2)[:, None]
    return bends.T @ bends


_PENALTY = _penalty()
_STIFFNESS = SMOOTHING * _PENALTY
_EACH = np.arange(len(KNOTS))


@dataclass(frozen=True)
class Targets:
    """Each of shape (smiles, quotes). A quote with no weight may be any positive price."""

    x: Array
    log_prices: Array
    # From an error in the log price to one in volatility.
    weights: Array

    @classmethod
    def of(cls, x: Array, prices: Array, used: Array) -> Targets:
        x, prices = np.where(used, x, 0.0), np.where(used, prices, _ATM_PRICE)
        deviations = implied_deviation(np.abs(x), prices)
        return cls(x, np.log(prices), used * deviations * price_over_vega(np.abs(x) / deviations))


def normalised(log_slopes: Array) -> Array:
    """Slopes whose at-the-money deviation is one."""
    slopes = np.exp(log_slopes)
    return slopes * (_ATM_PRICE / at_the_money(slopes))


class Expansion(NamedTuple):
    """The cost of some log slopes, with its derivatives by them."""

    cost: Array  # (smiles,)
    gradient: Array  # (smiles, knots)
    hessian: Array  # (smiles, knots, knots)


def expand(log_slopes: Array, targets: Targets, exact: Array) -> Expansion:
    """The Hessian has the terms in the errors themselves only for the smiles that are `exact`."""
    slopes = normalised(log_slopes)
    # The last column is the price at the money, which a common factor of the slopes keeps.
    x = np.column_stack([targets.x, np.zeros(len(slopes))])
    chance, height, by_slope, moves = Spline(slopes).derivatives(x)
    by_log = by_slope * slopes[:, None]
    total = by_log.sum(axis=2)
    prices = np.maximum(total - np.abs(x) * chance, 1e-300)
    by_log /= prices[..., None]
    elasticity, atm = total / prices, by_log[:, -1:]
    kept = by_log - elasticity[..., None] * atm  # Of the log prices, with that factor.

    weights = np.column_stack([targets.weights, np.zeros(len(slopes))])
    misses = weights * (np.log(prices) - np.column_stack([targets.log_prices, 0 * prices[:, 0]]))
    pull, bending = weights * misses, log_slopes @ _STIFFNESS
    cost = ((misses**2).sum(axis=1) + (bending * log_slopes).sum(axis=1)) / 2
    gradient = (pull[:, None] @ kept)[:, 0] + bending

    if not exact.any():
        return Expansion(cost, gradient, _weighted_squares(kept, weights**2) + _STIFFNESS)

    # Each log price has the Hessian diag(by_log) + height * moves^2 / price - by_log^2.
    pull = pull * exact[:, None]
    pull[:, -1] = -(pull * elasticity).sum(axis=1)
    moves *= slopes[:, None]
    moves -= np.abs(x)[..., None] * atm
    hessian = _weighted_squares(kept, weights**2 - pull)
    hessian += _weighted_squares(moves, pull * height / prices)
    # The common factor turns diag(d) into (1 - atm)' diag(d) (1 - atm).
    diagonal = pull[:, None] @ by_log
    other = diagonal.sum(axis=2, keepdims=True) / 2 * atm - diagonal
    hessian += np.hstack([atm, other]).transpose(0, 2, 1) @ np.hstack([other, atm])
    hessian[:, _EACH, _EACH] += diagonal[:, 0]
    return Expansion(cost, gradient, hessian + _STIFFNESS)


def _weighted_squares(vectors: Array, weights: Array) -> Array:
    return (vectors * weights[..., None]).transpose(0, 2, 1) @ vectors


def _start(targets: Targets) -> Array:
    """A smile s(x) puts x near z = the integral of 1 / local volatility, or x / s(x).

    So g' is about the local volatility, the inverse slope of x / s(x). Smooth that on the knots.
    """
    z = targets.x / implied_deviation(np.abs(targets.x), np.exp(targets.log_prices))
    order = np.argsort(targets.x, axis=1, kind="stable")
    x, z = np.take_along_axis(targets.x, order, 1), np.take_along_axis(z, order, 1)
    rise, run = np.diff(x), np.diff(z)
    usable = (rise > 0) & (run > 0)
    log_slopes = np.log(np.where(usable, rise, 1.0) / np.where(usable, run, 1.0))
    middle = np.clip((z[:, 1:] + z[:, :-1]) / 2, KNOTS[0], KNOTS[-1])
    position = np.interp(middle, KNOTS, _EACH)
    hats = np.maximum(1 - np.abs(position[..., None] - _EACH), 0.0)
    system = (
        _weighted_squares(hats, usable) + _START_SMOOTHING * _PENALTY + 1e-4 * np.eye(len(KNOTS))
    )
    sums = hats.transpose(0, 2, 1) @ (usable * log_slopes)[..., None]
    return np.linalg.solve(system, sums)[..., 0]


def fit(targets: Targets) -> Array:
    """The log slopes of each smile, which do not depend on the other smiles."""
    log_slopes = _start(targets)
    active = np.arange(len(log_slopes))
    best = expand(log_slopes, targets, exact=np.zeros(len(active), dtype=bool))
    damping = np.full(len(active), SMOOTHING / 100)
    for _ in range(_MAX_STEPS):
        # A common factor of the slopes changes nothing, so the last term pins it.
        system = best.hessian[active] + SMOOTHING
        system[:, _EACH, _EACH] += damping[active, None]
        step = -np.linalg.solve(system, best.gradient[active, :, None])[..., 0]
        length = np.abs(step / _STEP_SCALE).max(axis=1)
        step *= (_LONGEST_STEP / np.maximum(length, _LONGEST_STEP))[:, None]
        done = length < _CONVERGED
        log_slopes[active[done]] += step[done]
        active, step, length = active[~done], step[~done], length[~done]
        if not len(active):
            break
        trial = expand(log_slopes[active] + step, take(targets, active), exact=length < _NEAR)
        # Near the end the cost changes by less than its rounding.
        better = trial.cost <= best.cost[active] * (1 + 1e-9) + 1e-22
        log_slopes[active[better]] += step[better]
        for kept, new in zip(best, trial):
            kept[active[better]] = new[better]
        damping[active] = np.where(
            better, damping[active] / 10, np.maximum(10 * damping[active], SMOOTHING / 10)
        )
    return log_slopes
