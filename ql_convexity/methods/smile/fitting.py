"""Fit a collocation spline to each of many smiles at once.

Strikes and prices are in at-the-money deviations, so the price at the money is always met. The
unknowns are the logs of the slopes. They minimise the squared errors in volatility plus a multiple
of their own squared curvature, as a smoothing spline does.

The cost is a narrow, curved valley. A step lands on its side, where the errors are large and the
Hessian is not positive. So Newton's Hessian takes the errors that the last step expected, as
sequential quadratic programming takes its multipliers.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..numerics.black import density, implied_deviation, price_over_vega
from ..numerics.interpolation import shares
from ..numerics.rates import Array, take
from .collocation import KNOTS, Spline

_ATM_PRICE = float(density(np.zeros(())))
# The weight of the curvature. It leaves errors near 0.03 bp, about the noise in market quotes.
SMOOTHING = 1e-5
# Steps are measured by how they move g' near each knot's own probability: far slopes matter less.
_STEP_SCALE = 1 + KNOTS**2 / 4
# Newton's method squares the error, so after a step this short the slopes are good to 1e-11.
_CONVERGED = 1e-6
# After a step longer than _NEAR, the Hessian is that of Gauss and Newton, which is positive.
_NEAR, _LONGEST_STEP = 0.8, 1.0
# The first steps may raise the cost by this factor, to get round the valley's bends. A search that
# is still higher after them goes back to its best point.
_BOLD_STEPS, _BOLD_RISE = 8, 30.0
# Levenberg and Marquardt's damping, which starts only when a step fails.
_LEAST_DAMPING, _STIFFENING, _EASING = SMOOTHING / 10, 4.0, 2.0
# It ends after a step this short, so that the last steps are Newton's.
_SETTLED = 1e-4
_MAX_STEPS = 300
_START_SMOOTHING = 0.15
# Holds a skew that no quote fixes.
_RIDGE = 1e-13


def _penalty() -> Array:
    """The integral of the squared second derivative, as a quadratic form."""
    widths = np.diff(KNOTS)
    slopes = np.diff(np.eye(len(KNOTS)), axis=0) / widths[:, None]
    bends = np.diff(slopes, axis=0) / np.sqrt((widths[1:] + widths[:-1]) / 2)[:, None]
    return bends.T @ bends


_PENALTY = _penalty()
_STIFFNESS = SMOOTHING * _PENALTY
_EACH = np.arange(len(KNOTS))


class Targets(NamedTuple):
    """Each of shape (smiles, quotes + 1). The last column is at the money, and has no weight."""

    x: Array
    deviations: Array
    log_prices: Array
    # From an error in the log price to one in volatility.
    weights: Array

    @classmethod
    def of(cls, x: Array, prices: Array, used: Array) -> Targets:
        x, prices, used = (np.pad(each, ((0, 0), (0, 1))) for each in (x, prices, used))
        x, prices = np.where(used, x, 0.0), np.where(used, prices, _ATM_PRICE)
        deviations = implied_deviation(np.abs(x), prices)
        weights = used * deviations * price_over_vega(np.abs(x) / deviations)
        return cls(x, deviations, np.log(prices), weights)


def normalised(log_slopes: Array) -> Spline:
    """The spline whose at-the-money deviation is one."""
    return Spline(np.exp(log_slopes), np.ones(len(log_slopes)))


class Expansion:
    """The cost near some log slopes. Arrays have a row to a smile."""

    def __init__(self, log_slopes: Array, targets: Targets, with_moves: bool) -> None:
        spline, (x, _, log_prices, weights) = normalised(log_slopes), targets
        self._place, self._slopes = spline.place(x), spline.slopes
        self._vectors = self._place.gradients(with_moves)
        self._by_factor = self._price_changes(1.0)
        self._prices = np.maximum(self._by_factor - np.abs(x) * self._place.moments[0], 1e-300)
        self._miss_by_price = weights / self._prices
        self.misses = weights * (np.log(self._prices) - log_prices)
        bending = log_slopes @ _STIFFNESS
        self.cost = ((self.misses**2).sum(axis=1) + (bending * log_slopes).sum(axis=1)) / 2
        self.gradient = self._by_log_slope(self._pulls(self.misses)) + bending
        # The gradient of the price at the money, to which steps are at right angles.
        self.normal = self._vectors[0, :, -1] * self._slopes

    def _price_changes(self, step: Array | float) -> Array:
        return (self._vectors[0] @ (self._slopes * step)[..., None])[..., 0]

    def _by_log_slope(self, by_price: Array) -> Array:
        return (by_price[:, None] @ self._vectors[0])[:, 0] * self._slopes

    def _pulls(self, misses: Array) -> Array:
        """The cost's derivative by each price, and last the multiplier of the one at the money."""
        pulls = self._miss_by_price * misses
        pulls[:, -1] = -(pulls * self._by_factor).sum(axis=1) / _ATM_PRICE
        return pulls

    def hessian(self, misses: Array) -> Array:
        """For steps that keep the price at the money. Without misses it is Gauss and Newton's."""
        pulls = self._pulls(misses)
        squares = self._miss_by_price**2 - pulls / self._prices
        squares[:, -1] = 1.0  # No such step feels this, and it makes the matrix regular.
        result = _weighted_squares(self._vectors[0], squares)
        for moves in self._vectors[1:]:
            result += _weighted_squares(moves, pulls * self._place.density)
        result *= self._slopes[:, None]
        result *= self._slopes[..., None]
        result += _STIFFNESS
        result[:, _EACH, _EACH] += self._by_log_slope(pulls)
        return result

    def step(self, misses: Array, damping: Array) -> Array:
        sides = np.stack([self.gradient, self.normal], axis=2)
        system = self.hessian(misses)
        system[:, _EACH, _EACH] += damping[:, None] + _RIDGE
        solved = np.linalg.solve(system, sides)
        free, across = (self.normal[:, None] @ solved)[:, 0].T
        return solved[..., 1] * (free / across)[:, None] - solved[..., 0]

    def misses_after(self, step: Array) -> Array:
        return self.misses + self._miss_by_price * self._price_changes(step)


def _weighted_squares(vectors: Array, weights: Array) -> Array:
    return (vectors * weights[..., None]).transpose(0, 2, 1) @ vectors


def _start(targets: Targets) -> Array:
    """A smile s(x) puts x near z = x / s(x) + s'(x), and g' near the inverse slope of x / s(x).

    Smooth that on the knots.
    """
    order = np.argsort(targets.x, axis=1, kind="stable")
    x, smile = (np.take_along_axis(each, order, 1) for each in (targets.x, targets.deviations))
    d = x / smile
    rise, run = np.diff(x), np.diff(d)
    usable = (rise > 0) & (run > 0)
    rise, run = np.where(usable, rise, 1.0), np.where(usable, run, 1.0)
    hats = shares(KNOTS, (d[:, 1:] + d[:, :-1]) / 2 + np.diff(smile) / rise)
    system = _weighted_squares(hats, usable)
    system += _START_SMOOTHING * _PENALTY + 1e-4 * np.eye(len(KNOTS))
    sums = hats.transpose(0, 2, 1) @ np.log(rise / run)[..., None]
    # A slope that dies away leaves far quotes with no price, and the fit with no gradient.
    return np.maximum(np.linalg.solve(system, sums)[..., 0], np.log(smile.min(axis=1))[:, None] - 1)


def _length(step: Array) -> Array:
    return np.abs(step / _STEP_SCALE).max(axis=1)


def polished(log_slopes: Array, targets: Targets) -> tuple[Array, Array]:
    """One Newton step, which follows a small move in the targets, and whether it was a last one."""
    near = Expansion(log_slopes, targets, with_moves=True)
    step = near.step(near.misses, np.zeros(len(log_slopes)))
    return log_slopes + step, _length(step) < _CONVERGED


def _no_higher(cost: Array, before: Array) -> Array:
    """Near the end the cost changes by less than its rounding."""
    return cost <= before * (1 + 1e-9) + 1e-18


@dataclass
class _Search:
    """The smiles that are still being fitted, with a row to each."""

    rows: Array
    point: Array  # The log slopes.
    cost: Array
    # The next step to try, and the misses that it should leave.
    step: Array
    expected: Array
    damping: Array
    best_point: Array
    least_cost: Array

    @classmethod
    def starting(cls, targets: Targets) -> _Search:
        point, count = _start(targets), len(targets.x)
        unknown, zeros = np.full(count, np.inf), np.zeros(count)
        return cls(
            np.arange(count), point, unknown, 0 * point, 0 * targets.x, zeros, point, unknown
        )

    def return_to_the_best(self) -> None:
        kept = _no_higher(self.cost, self.least_cost)[:, None]
        self.point = np.where(kept, self.point, self.best_point)
        self.step, self.expected = kept * self.step, kept * self.expected

    def _take_step(self, taken: Array, cost: Array) -> None:
        self.point = self.point + taken[:, None] * self.step
        self.cost = np.where(taken, cost, self.cost)
        self.damping = np.where(taken & self.step.any(axis=1), self.damping / _EASING, self.damping)
        lowest = self.cost < self.least_cost
        self.best_point = np.where(lowest[:, None], self.point, self.best_point)
        self.least_cost = np.minimum(self.cost, self.least_cost)

    def advance(self, targets: Targets, rise: float) -> Array:
        """Take the step unless the cost grows by over `rise`, and find the next. Which are done?"""
        trial = Expansion(self.point + self.step, targets, bool(self.expected.any()))
        self._take_step(taken := _no_higher(trial.cost, rise * self.cost), trial.cost)

        step = trial.step(self.expected, self.damping)
        length = _length(step)
        done = taken & (length < _CONVERGED)
        # After a rise, or a step that points uphill, start again from the last point with damping.
        good = done | taken & ((step * trial.gradient).sum(axis=1) < 0)
        stiffer = np.maximum(_STIFFENING * self.damping, _LEAST_DAMPING)
        self.damping = np.where(good, self.damping * (length >= _SETTLED), stiffer)
        step *= _LONGEST_STEP / np.maximum(length, _LONGEST_STEP)[:, None]
        self.step = np.where(good[:, None], step, 0.0)
        trusted = good & (length < _NEAR)
        self.expected = np.where(trusted[:, None], trial.misses_after(self.step), 0.0)
        return done


def fit(targets: Targets) -> Array:
    """The log slopes of each smile, which do not depend on the other smiles."""
    search = _Search.starting(targets)
    result = np.empty_like(search.point)
    for count in range(_MAX_STEPS):
        if count == _BOLD_STEPS:
            search.return_to_the_best()
        done = search.advance(targets, _BOLD_RISE if count < _BOLD_STEPS else 1.0)
        if done.any():
            result[search.rows[done]] = (search.point + search.step)[done]
            search, targets = take((search, targets), ~done)
        if done.all():
            break
    result[search.rows] = search.point
    return result
