"""The Cheyette state on a grid, for backward induction.

A forward pass finds where the state can be, and the weights of its nodes. Each step back is the
transpose of a step forward, so a claim has the same value on every slice.

x moves by the two-stage implicit scheme of Alexander (1977). Unlike Crank-Nicolson, it damps the
ripples that each kink and jump would start.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy

from ..exercise.lattice import Guide, LogBonds
from ..numerics.rates import Accruals, Array
from ..numerics.steps import decayed_time
from ..simulation.process import time_grid
from .dynamics import CheyetteDynamics, Explosion
from .mesh import XNodes, YNodes, nearest_within, within_reach


class Resolution(NamedTuple):
    x_nodes: int
    y_nodes: int
    largest_step: float


RESOLUTIONS = (
    Resolution(181, 8, 0.25),
    Resolution(361, 10, 0.125),
    Resolution(721, 14, 0.0625),
    Resolution(1441, 18, 0.04),
    Resolution(2881, 22, 0.025),
)

_FIRST_STEP = 1e-3
_STEP_GROWTH = 1.5
_STAGE = 1 - np.sqrt(0.5)
# Both sets of weights must sum to one. Losing more than this through the edge is an explosion.
_MAX_LEAK = 1e-2


@dataclass(frozen=True)
class _Nodes:
    """Where the state is at one time. An x that is out of reach stands for the nearest within."""

    dynamics: CheyetteDynamics
    grid: XNodes
    time: float
    y: Array  # (y, 1)
    reached: slice

    @property
    def x(self) -> Array:
        return self.grid.x[nearest_within(self.reached, len(self.grid.x))]


class _Step:
    """y moves for half the time, then x for all of it, and then y again."""

    def __init__(self, start: _Nodes, end: float) -> None:
        dynamics = start.dynamics
        span = end - start.time
        middle = start.time + span / 2
        a = float(dynamics.reversion(np.array(middle)))
        decay = np.exp(-a * span)
        accrual = decayed_time(2 * a, np.array(span / 2))
        x = start.x
        self._halfway = YNodes(
            decay * start.y + accrual * dynamics.local_vol(middle, x, start.y) ** 2
        )
        y = self._halfway.y
        variance = dynamics.local_vol(middle, x, y) ** 2
        self.end = YNodes(decay * y + accrual * variance)
        self._half_discount = np.exp(-x * span / 2)
        diagonals = start.grid.implicit_step(y - a * start.grid.x, variance, _STAGE * span)
        self._factors = scipy.linalg.lapack.dgttrf(*diagonals)[:5]

    def _diffused(self, values: Array, transposed: bool) -> Array:
        def solved(columns: Array) -> Array:
            side = "T" if transposed else "N"
            return scipy.linalg.lapack.dgttrs(*self._factors, columns, trans=side)[0]

        columns = values.reshape(len(values), -1).T
        first = solved(columns)
        return solved(columns + (first - columns) * (1 / _STAGE - 1)).T.reshape(values.shape)

    def forward(self, weights: Array) -> Array:
        """Weights of shape (2, y, x): risk-neutral, then discounted."""
        discount = np.stack([np.ones_like(self._half_discount), self._half_discount])[:, None]
        weights = discount * self._halfway.gather(weights)
        return self.end.gather(discount * self._diffused(weights, transposed=False))

    def backward(self, values: Array, discounted: bool) -> Array:
        discount = self._half_discount if discounted else 1.0
        values = discount * self.end.interpolate(values)
        return self._halfway.interpolate(discount * self._diffused(values, transposed=True))


class _Slice:
    random_axes = (-1,)

    def __init__(self, nodes: _Nodes, weights: Array) -> None:
        self._nodes = nodes
        self._weights = weights / weights.sum(axis=(1, 2), keepdims=True)

    def weights(self, discounted: bool = True) -> Array:
        return self._weights[int(discounted)]

    def log_bonds(self, maturities: Array) -> LogBonds:
        nodes = self._nodes
        g = nodes.dynamics.reversion.duration(np.array(nodes.time), maturities)[:, None]
        return LogBonds(-g * g / 2 * nodes.y.T, -g * nodes.x)

    def growth_moments(self, period: Accruals) -> tuple[Array, Array]:
        nodes = self._nodes
        start = np.minimum(nodes.time, period.expiry)
        return nodes.dynamics.growth_moments(period, start, nodes.x, nodes.y)


class CheyetteLattice:
    def __init__(self, dynamics: CheyetteDynamics, times: Array, resolution: Resolution) -> None:
        steps = time_grid(dynamics.breaks, _FIRST_STEP, _STEP_GROWTH, resolution.largest_step)
        grid = XNodes(dynamics, steps, resolution.x_nodes)
        weights = np.zeros((2, resolution.y_nodes, resolution.x_nodes))
        weights[:, 0, resolution.x_nodes // 2] = 1.0
        y = np.zeros((resolution.y_nodes, 1))
        nodes = _Nodes(dynamics, grid, 0.0, y, within_reach(weights))
        self._slices = []
        # The nodes at each step on the way to each slice, with both ends.
        self._ways = []
        for time in times.tolist():
            way = [nodes]
            ends = [*steps[(nodes.time < steps) & (steps < time)].tolist(), time] if time else []
            for end in ends:
                step = _Step(nodes, end)
                weights = step.forward(weights)
                if not np.all(np.abs(weights.sum(axis=(1, 2)) - 1) < _MAX_LEAK):
                    raise Explosion(end)
                nodes = _Nodes(dynamics, grid, end, step.end.y, within_reach(weights))
                way.append(nodes)
            self._ways.append(way)
            self._slices.append(_Slice(nodes, weights))

    def slice(self, number: int) -> _Slice:
        return self._slices[number]

    def roll_back(self, values: Array, number: int, discounted: bool = True) -> Array:
        for start, end in reversed(list(pairwise(self._ways[number + 1]))):
            values = _Step(start, end.time).backward(values, discounted)
        return values


def lattices(
    dynamics: CheyetteDynamics, times: Array, _: Guide | None
) -> Iterator[CheyetteLattice]:
    for resolution in RESOLUTIONS:
        try:
            lattice = CheyetteLattice(dynamics, times, resolution)
        except Explosion:
            # A coarse grid can see a false explosion.
            if resolution is RESOLUTIONS[-1]:
                raise
        else:
            yield lattice
