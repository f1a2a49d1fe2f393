"""The distribution of the Cheyette state (x, y), from the forward equation.

x moves by Crank-Nicolson steps. After each step the mass is shared among the nodes of y. The
weights can be negative, but they integrate smooth functions well.

The equation is the Fokker-Planck equation of Cheyette's (1992) state.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from ..numerics.rates import Array
from ..numerics.steps import decayed_time
from ..simulation.process import time_grid
from .dynamics import CheyetteDynamics, Explosion
from .mesh import XNodes, YNodes, nearest_within, within_reach


class Resolution(NamedTuple):
    x_nodes: int
    y_nodes: int
    largest_step: float
    # A fine solution is too large to keep whole.
    steps_between_kept: int


RESOLUTIONS = (
    Resolution(361, 10, 0.2, 1),
    Resolution(901, 16, 0.1, 5),
    Resolution(1801, 24, 0.05, 20),
)

_FIRST_STEP = 1e-4
_STEP_GROWTH = 1.5
# Both sets of weights must sum to one. Losing more than this through the edge is an explosion.
_MAX_LEAK = np.array([1e-3, 1e-2])


class State(NamedTuple):
    """Weights of shape (2, y, x): risk-neutral, then discounted by the short rate's surprise."""

    weights: Array
    # This is y after half a step. The next step spreads it over the y nodes together with its own
    # first half.
    y: Array


class StateDensity:
    """Solves on a fixed time grid as far as asked, and branches off it to reach an expiry."""

    def __init__(self, dynamics: CheyetteDynamics, resolution: Resolution) -> None:
        # A copy without the cache that holds this object, to avoid a reference cycle.
        self._dynamics = CheyetteDynamics(dynamics.reversion, dynamics.eta, dynamics.breaks)
        x_nodes, y_nodes, self._largest_step, self._stride = resolution
        self._times = time_grid(dynamics.breaks, _FIRST_STEP, _STEP_GROWTH, self._largest_step)
        self._grid = XNodes(dynamics, self._times, x_nodes)
        self.x = self._grid.x
        weights = np.zeros((2, y_nodes, x_nodes))
        weights[:, 0, x_nodes // 2] = 1.0
        self._latest = 0, State(weights, np.zeros((y_nodes, x_nodes)))
        self._kept = [self._latest[1]]
        self._mean_vols: list[float] = []

    @classmethod
    def of(cls, dynamics: CheyetteDynamics, resolution: Resolution) -> StateDensity:
        if resolution not in dynamics.cache:
            dynamics.cache[resolution] = cls(dynamics, resolution)
        return dynamics.cache[resolution]

    def _solve_to(self, time: float) -> tuple[int, State]:
        """The index of the last grid time not after `time`, and the state then."""
        wanted = int(np.searchsorted(self._times, time, side="right")) - 1
        kept = min(wanted // self._stride, len(self._kept) - 1)
        if not kept * self._stride <= self._latest[0] <= wanted:
            self._latest = kept * self._stride, self._kept[kept]
        while (index := self._latest[0]) < wanted:
            state, mean_vol = self._step(self._latest[1], *self._times[index : index + 2])
            self._latest = index + 1, state
            self._mean_vols[index : index + 1] = [mean_vol]
            if index + 1 == len(self._kept) * self._stride:
                self._kept.append(state)
        return self._latest

    def at(self, time: float) -> tuple[Array, Array, Array]:
        """The row of x that is within reach, the column of y, and the weights on them."""
        index, state = self._solve_to(time)
        state, _ = self._step(state, self._times[index], time)
        reached = within_reach(state.weights)
        y, weights = _share(state.weights[..., reached], state.y[:, reached])
        return self.x[reached], y, weights

    def mean_vol(self, time: Array) -> Array:
        """The mean of eta under the forward measure of each time."""
        count, _ = self._solve_to(time.max() + 2 * self._largest_step)
        return np.take(self._mean_vols, np.searchsorted(self._times[1:count], time, side="right"))

    def _step(self, state: State, start: float, end: float) -> tuple[State, float]:
        span = end - start
        middle = (start + end) / 2
        a = float(self._dynamics.reversion(np.array(middle)))
        decay = np.exp(-a * span)
        accrual = decayed_time(2 * a, np.array(span / 2))
        # Where x is out of reach, eta and y are taken from the last x within reach. Their true
        # values there could be so large as to stretch the y grid.
        nearest = nearest_within(within_reach(state.weights), len(self.x))
        x = self.x[nearest]
        y = state.y[:, nearest]

        y = decay * y + accrual * self._dynamics.local_vol(middle, x, y) ** 2
        y, weights = _share(state.weights, y)
        vol = self._dynamics.local_vol(middle, x, y)
        discount = np.exp(-self.x * span / 2)
        weights[1] *= discount
        mean_vol = (weights[1] * vol).sum()
        weights = self._diffuse(weights, y - a * self.x, vol**2, span)
        mean_vol = (mean_vol + (weights[1] * vol).sum()) / 2
        weights[1] *= discount
        if not np.all(np.abs(weights.sum(axis=(1, 2)) - 1) < _MAX_LEAK):
            raise Explosion(end)
        return State(weights, decay * y + accrual * vol**2), mean_vol

    def _diffuse(self, weights: Array, drift: Array, variance: Array, span: float) -> Array:
        """One Crank-Nicolson step of a chain that matches the drift and variance of x."""
        diagonals = self._grid.implicit_step(drift, variance, span / 2)
        columns = weights.reshape(2, -1).T
        solved = scipy.linalg.lapack.dgtsv(*diagonals, columns)[3]
        return (2 * solved - columns).T.reshape(weights.shape)


def _share(weights: Array, y: Array) -> tuple[Array, Array]:
    """Move mass that sits at `y`, of shape (y, x), to fresh nodes that span it."""
    nodes = YNodes(y)
    return nodes.y, nodes.gather(weights)
