"""The law of the Cheyette state (x, y), from the forward equation.

x lives on a sinh grid and moves by Crank-Nicolson steps. y has no diffusion and prices are
smooth in it, so a few Chebyshev nodes carry it: after each step the mass is shared among them by
polynomial interpolation. The weights can be negative, but they integrate smooth functions well.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgtsv

from .cheyette import MAX_YEARS, CheyetteDynamics, explosion
from .rates import Array
from .steps import decayed_time

_X_NODES = 181
_Y_NODES = 10
_FIRST_STEP, _STEP_GROWTH, _LARGEST_STEP = 1e-4, 1.5, 0.2
# In units of the volatility at the money: where the x grid starts to widen, and where it ends.
_X_CORE, _X_REACH = 0.15, 150.0
_LARGEST_X, _LARGEST_Y = 3.0, 1.0
# Both sets of weights must sum to one. Losing more than this through the edge is an explosion.
_MAX_LEAK = np.array([1e-3, 1e-2])

_UNIT_NODES = -np.cos(np.linspace(0.0, np.pi, _Y_NODES))
_FROM_CHEBYSHEV = np.linalg.inv(np.polynomial.chebyshev.chebvander(_UNIT_NODES, _Y_NODES - 1)).T


class State(NamedTuple):
    """Weights of shape (2, y, x): risk-neutral, then discounted by the short rate's surprise."""

    y: Array  # a column
    weights: Array
    # Half a step of y is left for the next step to take with its own first half.
    pending_y: Array


class StateDensity:
    """Solves on a fixed time grid as far as asked, and branches off it to reach an expiry."""

    def __init__(self, dynamics: CheyetteDynamics) -> None:
        # A copy without the cache that holds this object, to avoid a reference cycle.
        self._dynamics = CheyetteDynamics(dynamics.reversion, dynamics.eta, dynamics.breaks)
        self._times = dynamics.time_grid(_FIRST_STEP, _STEP_GROWTH, _LARGEST_STEP)
        sample = self._times[self._times < MAX_YEARS / 2]
        scale = max(dynamics.eta(sample, 0 * sample, 0 * sample).max(), 1e-5)
        reach = np.arcsinh(min(_X_REACH, _LARGEST_X / scale) / _X_CORE)
        edges = _X_CORE * scale * np.sinh(np.linspace(-reach, reach, _X_NODES + 2))
        self.x, self._below, self._above = edges[1:-1], np.diff(edges)[:-1], np.diff(edges)[1:]
        weights = np.zeros((2, _Y_NODES, _X_NODES))
        weights[:, 0, _X_NODES // 2] = 1.0
        self._states = [State(np.zeros((_Y_NODES, 1)), weights, np.zeros(weights.shape[1:]))]
        self._mean_vols: list[float] = []

    @classmethod
    def of(cls, dynamics: CheyetteDynamics) -> StateDensity:
        if "density" not in dynamics.cache:
            dynamics.cache["density"] = cls(dynamics)
        return dynamics.cache["density"]

    def _solve_to(self, time: float) -> int:
        """Extend the solution to the last grid time not after `time`, and return its index."""
        index = int(np.searchsorted(self._times, time, side="right")) - 1
        while len(self._states) <= index:
            start, end = self._times[len(self._states) - 1 : len(self._states) + 1]
            state, mean_vol = self._step(self._states[-1], start, end)
            self._states.append(state)
            self._mean_vols.append(mean_vol)
        return index

    def at(self, time: float) -> tuple[Array, Array]:
        """The column of y nodes and the weights of `State`."""
        index = self._solve_to(time)
        state, _ = self._step(self._states[index], self._times[index], time)
        return _share(state.weights, state.pending_y)

    def mean_vol(self, time: Array) -> Array:
        """The mean of eta under the forward measure of each time."""
        count = self._solve_to(time.max() + 2 * _LARGEST_STEP)
        return np.take(self._mean_vols, np.searchsorted(self._times[1:count], time, side="right"))

    def _step(self, state: State, start: float, end: float) -> tuple[State, float]:
        x, span, middle = self.x, end - start, (start + end) / 2
        a = float(self._dynamics.reversion(np.array(middle)))
        decay, accrual = np.exp(-a * span), decayed_time(2 * a, np.array(span / 2))

        before = self._dynamics.local_vol(middle, x, state.pending_y)
        y, weights = _share(state.weights, decay * state.pending_y + accrual * before**2)
        vol = self._dynamics.local_vol(middle, x, y)
        discount = np.exp(-x * span / 2)
        weights[1] *= discount
        mean_vol = (weights[1] * vol).sum()
        weights = self._diffuse(weights, y - a * x, vol**2, span)
        mean_vol = (mean_vol + (weights[1] * vol).sum()) / 2
        weights[1] *= discount
        if not np.all(np.abs(weights.sum(axis=(1, 2)) - 1) < _MAX_LEAK):
            raise explosion(end)
        return State(y, weights, decay * y + accrual * vol**2), mean_vol

    def _diffuse(self, weights: Array, drift: Array, variance: Array, span: float) -> Array:
        """One Crank-Nicolson step of a chain that matches the drift and variance of x."""
        below, above = self._below, self._above
        up = (variance + drift * below) * (span / 2 / (above * (below + above)))
        down = (variance - drift * above) * (span / 2 / (below * (below + above)))
        diagonal = 1 + up + down
        # What leaves through an edge is lost, which also keeps the y nodes apart in one system.
        up[:, -1] = down[:, 0] = 0.0
        columns = weights.reshape(2, -1).T
        solved = dgtsv(-up.ravel()[:-1], diagonal.ravel(), -down.ravel()[1:], columns)[3]
        return (2 * solved - columns).T.reshape(weights.shape)


def _share(weights: Array, y: Array) -> tuple[Array, Array]:
    """Move mass that sits at `y`, of shape (y, x), to fresh nodes that span it."""
    root = np.sqrt(np.minimum(y, _LARGEST_Y))
    centre, radius = (root.max() + root.min()) / 2, (root.max() - root.min()) / 2
    radius = max(radius, 1e-3 * centre, 1e-100)
    basis = np.polynomial.chebyshev.chebvander((root - centre) / radius, _Y_NODES - 1)
    moments = np.einsum("myx,yxk->mkx", weights, basis)
    return ((centre + radius * _UNIT_NODES) ** 2)[:, None], _FROM_CHEBYSHEV @ moments
