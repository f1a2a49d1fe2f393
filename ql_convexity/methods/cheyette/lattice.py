"""The Cheyette state on a grid, for backward induction.

A forward pass finds where the state can be, and the weights of its nodes. Each step back is the
transpose of a step forward, so a claim has the same value on every slice.
"""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import Any

from ..exercise.lattice import JumpingRate, Slice
from ..numerics.adjoint import linear
from ..numerics.rates import Array
from ..simulation.process import time_grid
from .dynamics import CheyetteDynamics, CheyetteSlice, Explosion
from .forward import ForwardStep, Mass, Resolution
from .mesh import XNodes, nearest_within, within_reach

RESOLUTIONS = (
    Resolution(181, 8, 0.25),
    Resolution(361, 10, 0.125),
    Resolution(721, 14, 0.0625),
    Resolution(1441, 18, 0.04),
    Resolution(2881, 22, 0.025),
)

_FIRST_STEP = 1e-3
_STEP_GROWTH = 1.5
_STEPS_KEPT = 16


class CheyetteLattice:
    def __init__(self, dynamics: CheyetteDynamics, times: Array, fineness: int) -> None:
        self.fineness = fineness
        resolution = RESOLUTIONS[fineness]
        steps = time_grid(dynamics.breaks, _FIRST_STEP, _STEP_GROWTH, resolution.largest_step)
        grid = XNodes(dynamics, steps, resolution.x_nodes)
        self._step = partial(ForwardStep, dynamics, grid, damped=True)
        self.slices: dict[float, Slice] = {}
        # On the way from each slice: where y starts, and each step's reach and period.
        self._ways = {}
        mass = Mass.of_today(resolution)
        for start, end in pairwise([0.0, *times.tolist()]):
            way: list[tuple[slice, tuple[float, float]]] = []
            self._ways[start] = mass.y, way
            inner = steps[(start < steps) & (steps < end)].tolist()
            # The last step takes no time, and only puts the mass on nodes of y.
            for period in pairwise([start, *inner, end, end]):
                way.append((within_reach(mass.weights), period))
                mass, _ = self._step(mass.y, *way[-1]).forward(mass.weights)
            x = grid.x[nearest_within(within_reach(mass.weights), len(grid.x))]
            weights = mass.weights / mass.weights.sum(axis=(1, 2), keepdims=True)
            self.slices[end] = CheyetteSlice(end, dynamics, x, mass.y[:, :1], weights)

    def _steps(self, time: float) -> Iterator[tuple[Array, Any, ForwardStep]]:
        """Each step from this time's slice to the next, after what it is made from."""
        y, way = self._ways[time]
        for arguments in way:
            yield y, arguments, (step := self._step(y, *arguments))
            y = step.y_after

    def roll_back(self, values: Array, time: float, discounted: bool = True) -> Array:
        def backward(values: Array) -> Array:
            # A step is large, so only a few are kept. The others are made again.
            steps = [
                step if i < _STEPS_KEPT else partial(self._step, y, *arguments)
                for i, (y, arguments, step) in enumerate(self._steps(time))
            ]
            for each in reversed(steps):
                values = (each() if callable(each) else each).backward(values, discounted)
            return values

        def forward(weights: Array) -> Array:
            for *_, step in self._steps(time):
                weights = step.transposed(weights, discounted)
            return weights

        return linear(backward, forward, values)


def lattices(
    dynamics: CheyetteDynamics, times: Array, _: JumpingRate | None
) -> Iterator[CheyetteLattice]:
    for fineness in range(len(RESOLUTIONS)):
        try:
            lattice = CheyetteLattice(dynamics, times, fineness)
        except Explosion:
            # A coarse grid can see a false explosion.
            if fineness == len(RESOLUTIONS) - 1:
                raise
        else:
            yield lattice
