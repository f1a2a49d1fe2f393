"""The distribution of the Cheyette state at any time, from one solve of the forward equation."""

import numpy as np

from ..numerics.rates import Array
from ..simulation.process import time_grid
from .dynamics import CheyetteDynamics, CheyetteSlice
from .forward import Mass, Resolution, stepped
from .mesh import XNodes, YNodes, within_reach

# Each has the number of steps between the solutions that are kept, since a fine one is too large to
# keep whole.
RESOLUTIONS = {
    Resolution(361, 10, 0.2): 1,
    Resolution(901, 16, 0.1): 5,
    Resolution(1801, 24, 0.05): 20,
}

_FIRST_STEP = 1e-4
_STEP_GROWTH = 1.5


class StateDensity:
    """Solves on a fixed time grid as far as asked, and branches off it to reach an expiry."""

    def __init__(self, dynamics: CheyetteDynamics, resolution: Resolution) -> None:
        # A copy without the cache that holds this object, to avoid a reference cycle.
        self._dynamics = CheyetteDynamics(dynamics.reversion, dynamics.eta, dynamics.breaks)
        self._largest_step = resolution.largest_step
        self._stride = RESOLUTIONS[resolution]
        self._times = time_grid(dynamics.breaks, _FIRST_STEP, _STEP_GROWTH, self._largest_step)
        self._grid = XNodes(dynamics, self._times, resolution.x_nodes)
        self._latest = 0, Mass.of_today(resolution)
        self._kept = [self._latest[1]]
        self._mean_vols: list[float] = []

    @classmethod
    def of(cls, dynamics: CheyetteDynamics, resolution: Resolution) -> StateDensity:
        if resolution not in dynamics.cache:
            dynamics.cache[resolution] = cls(dynamics, resolution)
        return dynamics.cache[resolution]

    def _solve_to(self, time: float) -> tuple[int, Mass]:
        """The index of the last grid time not after `time`, and the state then."""
        wanted = int(np.searchsorted(self._times, time, side="right")) - 1
        kept = min(wanted // self._stride, len(self._kept) - 1)
        if not kept * self._stride <= self._latest[0] <= wanted:
            self._latest = kept * self._stride, self._kept[kept]
        while (index := self._latest[0]) < wanted:
            state, mean_vol = stepped(
                self._dynamics, self._grid, self._latest[1], *self._times[index : index + 2]
            )
            self._latest = index + 1, state
            self._mean_vols[index : index + 1] = [mean_vol]
            if index + 1 == len(self._kept) * self._stride:
                self._kept.append(state)
        return self._latest

    def at(self, time: float) -> CheyetteSlice:
        """The state on the nodes that are within reach."""
        index, state = self._solve_to(time)
        state, _ = stepped(self._dynamics, self._grid, state, self._times[index], time)
        reached = within_reach(state.weights)
        nodes = YNodes(state.y[:, reached])
        weights = nodes.gather(state.weights[..., reached])
        return CheyetteSlice(time, self._dynamics, self._grid.x[reached], nodes.y, weights)

    def mean_vol(self, time: Array) -> Array:
        """The mean of eta under the forward measure of each time."""
        count, _ = self._solve_to(time.max() + 2 * self._largest_step)
        return np.take(self._mean_vols, np.searchsorted(self._times[1:count], time, side="right"))
