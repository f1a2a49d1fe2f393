"""A Gaussian model's state on a grid, if it has one or two variables.

At each time t the state z is standard normal under the forward measure of t, and a bond is its
forward value times exp(-L . z - |L|^2 / 2). The loadings L come from the bond volatility alone.
Given z at t, the state at a later time u is normal under the forward measure of u:

    mean A (z + L(t, u)),    covariance I - A A',    where L(u, T) A = L(t, T) - L(t, u).

So a step back is exact in time. It is a convolution, by Fourier transform, and a cubic spline.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy.special import ndtr

from ...errors import ConvexityError
from ..exercise.lattice import JumpingRate, LogBonds, Slice
from ..numerics.adjoint import plain, recorded
from ..numerics.integration import time_rule
from ..numerics.rates import Accruals, Array
from . import growth
from .volatility import GaussianVolatility, MarkovVolatility, cholesky

# The bonds of these tenors show how many variables the state has.
_TENORS = np.array([0.25, 1.0, 2.0, 5.0, 10.0, 20.0, 40.0])
# A second variable that moves bonds by less than this share of the first is left out.
_NEGLIGIBLE_SECOND = 1e-7
# A third that moves them by more than this share cannot be.
_NEGLIGIBLE_THIRD = 1e-4

# The rows and columns of each lattice. The columns run along the rate of any digital, which needs
# them to grow fastest. Without one, the first two lattices nearly always settle the value.
ONE_VARIABLE = tuple((1, 128 << k) for k in range(8))
AROUND_A_JUMP = ((48, 64), (64, 108), (90, 200), (120, 400), (160, 800), (200, 1600))
TWO_VARIABLES = ((60, 80), (80, 108), (108, 200), (140, 400), (180, 800), (220, 1600))
# For one and for two variables: the deviations that the first lattice reaches to each side, and
# how many more each later one does. Cells are scarce with two, so those start on a shorter reach.
_REACH = {1: (7.0, 0.25), 2: (5.8, 0.5)}


class _State:
    """The variables at one time. They are the directions in which bonds move most."""

    def __init__(self, volatility: GaussianVolatility, time: float, root: Array | None) -> None:
        """`root` is that of the covariance of a Markov model's factors."""
        self.volatility = volatility
        self.time = time
        self._root = root
        self._directions: Array
        _, self.sizes, self._directions = np.linalg.svd(
            plain(self._exposures(time + _TENORS)), full_matrices=False
        )
        self._known: dict[bytes, Array] = {}

    @cached_property
    def _history(self) -> tuple[Array, Array, Array]:
        """Quadrature nodes up to now, their weights' roots, and the volatility of now's bond."""
        nodes, weights = time_rule(0.0, np.array([self.time]), self.volatility.breaks)
        roots = np.sqrt(weights[0])[:, None]
        return nodes[0], roots, self.volatility.bond_vol(nodes[0], np.array(self.time))

    def _to_history(self, maturities: Array) -> Array:
        """The bonds' exposures to the Brownian motions at each node."""
        nodes, roots, own_vol = self._history
        vols = self.volatility.bond_vol(nodes, np.maximum(maturities, self.time)[:, None]) - own_vol
        return (vols * roots).reshape(len(maturities), own_vol.size)

    def _exposures(self, maturities: Array) -> Array:
        if isinstance(self.volatility, MarkovVolatility) and self._root is not None:
            return self.volatility.durations(np.array(self.time), maturities) @ self._root
        return self._to_history(maturities)

    def choose_axes(self, count: int, jumping: JumpingRate | None) -> None:
        """Keep the leading variables, with the first or the jumping rate's on the last axis."""
        self._directions = self._directions[:count][::-1]
        if count == 2 and jumping is not None:
            exposures = plain(self._exposures(self.time + jumping.tenors))
            angle = np.arctan2(*jumping.amounts @ exposures @ self._directions.T)
            turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
            self._directions = turn @ self._directions

    def loadings(self, maturities: Array) -> Array:
        """Shape (maturities, variables). Each lattice asks for the same ones."""
        if (key := maturities.tobytes()) not in self._known:
            self._known[key] = self._exposures(maturities) @ self._directions.T
        return self._known[key]

    @cached_property
    def from_bonds(self) -> Array:
        """From moves in the bonds of `_TENORS` to moves in the variables."""
        return np.linalg.pinv(plain(self.loadings(self.time + _TENORS)), _NEGLIGIBLE_SECOND / 100)

    @cached_property
    def risk_neutral_mean(self) -> Array:
        _, roots, own_vol = self._history
        return self.from_bonds @ self._to_history(self.time + _TENORS) @ (own_vol * roots).ravel()


class _Transition(NamedTuple):
    """From one state to the next: A, and the loadings of the bond between them."""

    regression: Array
    bond: Array
    states: tuple[_State, _State]

    @classmethod
    def between(cls, earlier: _State, later: _State) -> _Transition:
        loadings = earlier.loadings(later.time + np.append(0.0, _TENORS))
        forward_bonds = loadings[1:] - loadings[0]
        regression = later.from_bonds @ plain(forward_bonds)
        # This adds nothing to the solution, but gives it its derivatives.
        misses = forward_bonds - later.loadings(later.time + _TENORS) @ regression
        return cls(regression + later.from_bonds @ misses, loadings[0], (earlier, later))


class _Grid:
    """Even nodes for each variable. Arrays on it have the shape (rows, columns)."""

    def __init__(self, shape: tuple[int, int], reach: float) -> None:
        self.shape = shape
        counts = [count for count in shape if count > 1]
        self.axes = tuple(range(-len(counts), 0))
        self.cells = [2 * reach / count for count in counts]
        self.nodes = [h * (np.arange(n) - (n - 1) / 2) for h, n in zip(self.cells, counts)]
        self.points = np.array(np.meshgrid(*self.nodes, indexing="ij")).reshape(len(counts), -1)
        # The transform joins opposite edges, so values fade to zero before they get there.
        fades = [
            ndtr((reach - np.abs(z)) / max(h, 0.1) - 2.5) for z, h in zip(self.nodes, self.cells)
        ]
        self.fade = reduce(np.multiply.outer, fades)
        angles = [2 * np.pi * np.fft.fftfreq(count) for count in counts[:-1]]
        angles.append(2 * np.pi * np.fft.rfftfreq(counts[-1]))
        self._frequencies = np.ix_(*(angle / h for angle, h in zip(angles, self.cells)))
        self._to_splines = reduce(np.multiply.outer, [3 / (2 + np.cos(each)) for each in angles])
        self.weights = self.normal_weights(np.zeros(len(counts)))
        # A point reads a block of four coefficients along each axis, counted from its corner.
        block = np.indices([4] * len(counts)).reshape(len(counts), -1)
        self._around = np.ravel_multi_index(tuple(block), counts).astype(np.int32)
        self._splines = [_CUBIC_B_SPLINES[:, each] for each in block]

    def normal_weights(self, mean: Array) -> Array:
        density = np.exp(-((self.points - mean[:, None]) ** 2).sum(axis=0) / 2)
        return (density / density.sum()).reshape(self.shape)

    def expected(self, values: Array, means: Array, covariance: Array) -> Array:
        """Each claim's mean under a normal shock from each node, as a tape step of its own."""
        k = self._frequencies
        pairs = list(np.ndindex(covariance.shape))
        kernel = np.exp(-sum(plain(covariance)[i, j] * k[i] * k[j] for i, j in pairs) / 2)
        kernel = kernel * self._to_splines
        spectrum = kernel * scipy.fft.rfftn(plain(values), axes=self.axes)
        matrix = self.splines_at(plain(means))

        def times(matrix: Any, claims: Array) -> Array:
            return (matrix @ claims.reshape(len(claims), -1).T).T.reshape(claims.shape)

        def on_nodes(spectrum: Array) -> Array:
            return scipy.fft.irfftn(spectrum, axes=self.axes)

        def pull(position: int, weights: Array) -> Array:
            if position == 1:
                slopes = [weights * times(matrix, on_nodes(1j * each * spectrum)) for each in k]
                return np.sum(slopes, axis=1).reshape(len(k), -1)
            landed = times(matrix.T, weights)
            if position == 0:
                return on_nodes(kernel * scipy.fft.rfftn(landed, axes=self.axes))
            bends = [np.vdot(landed, on_nodes(-k[i] * k[j] * spectrum)) / 2 for i, j in pairs]
            return np.reshape(bends, covariance.shape)

        return recorded(times(matrix, on_nodes(spectrum)), [values, means, covariance], pull)

    def splines_at(self, points: Array) -> scipy.sparse.csr_array:
        """The matrix that reads a spline at a point for each node."""
        count = points.shape[1]
        corners = np.zeros(count, dtype=np.int32)
        shares = []
        for nodes, cell, own, splines in zip(self.nodes, self.cells, points, self._splines):
            place = np.clip((own - nodes[0]) / cell, 1, len(nodes) - 2.001)
            below = place.astype(np.int32)
            corners = len(nodes) * corners + (below - 1)
            into = place - below
            square = into * into
            shares.append(np.array([square * into, square, into, np.ones(count)]).T @ splines)
        weights = reduce(np.ndarray.__imul__, shares)
        positions = corners[:, None] + self._around
        starts = np.arange(0, weights.size + 1, weights.shape[1], dtype=np.int32)
        return scipy.sparse.csr_array((weights.ravel(), positions.ravel(), starts), (count, count))


# From the powers of a place within its cell, highest first, to the weights of four coefficients.
_CUBIC_B_SPLINES = np.array([[-1, 3, -3, 1], [3, -6, 3, 0], [-3, 0, 3, 0], [1, 4, 1, 0]]) / 6


class _Slice:
    def __init__(self, state: _State, grid: _Grid) -> None:
        self.time = state.time
        self._state = state
        self._grid = grid
        self.random_axes = grid.axes

    def weights(self, discounted: bool = True) -> Array:
        grid = self._grid
        return grid.weights if discounted else grid.normal_weights(self._state.risk_neutral_mean)

    def log_bonds(self, maturities: Array) -> LogBonds:
        loadings = self._state.loadings(maturities).T[:, :, None]
        logs = [-own * (nodes + own / 2) for own, nodes in zip(loadings, self._grid.nodes)]
        return LogBonds(logs[0] if len(logs) == 2 else np.zeros((len(maturities), 1)), logs[-1])

    def growth_moments(self, period: Accruals) -> tuple[Array, Array]:
        start = min(self.time, period.expiry[0])
        within = growth.integrands(self._state.volatility, period, start)
        return within.mean.sum(), within.variance.sum()


@dataclass
class GaussianLattice:
    fineness: int
    slices: dict[float, Slice]
    # These are by the times at which they start.
    transitions: dict[float, _Transition]
    grid: _Grid

    def roll_back(self, values: Array, time: float, discounted: bool = True) -> Array:
        grid = self.grid
        regression, bond, states = self.transitions[time]
        covariance = np.eye(len(bond)) - regression @ regression.T
        if discounted:
            means = regression @ (grid.points + bond[:, None])
            discount = np.exp(-bond @ grid.points - bond @ bond / 2).reshape(grid.shape)
        else:
            now, later = (x.risk_neutral_mean[:, None] for x in states)
            means = later + regression @ (grid.points - now)
            discount = 1.0
        return discount * grid.expected(values * grid.fade, means, covariance)


def _variable_count(states: Sequence[_State]) -> int:
    first, second, third = np.array([[*each.sizes, 0.0, 0.0][:3] for each in states]).T
    if (third > _NEGLIGIBLE_THIRD * first).any():
        raise ConvexityError(
            "the model's bonds depend on more than two state variables, so it has no grid; use "
            "HullWhite, G2 or Cheyette"
        )
    return 2 if (second > _NEGLIGIBLE_SECOND * first).any() else 1


def lattices(
    volatility: GaussianVolatility, times: Array, jumping: JumpingRate | None
) -> Iterator[GaussianLattice]:
    is_markov = isinstance(volatility, MarkovVolatility)
    roots = cholesky(volatility.covariances(times)) if is_markov else [None] * len(times)  # type: ignore[attr-defined]
    states = [_State(volatility, *each) for each in zip(times.tolist(), roots)]
    count = _variable_count(states)
    for state in states:
        state.choose_axes(count, jumping)
    transitions = {pair[0].time: _Transition.between(*pair) for pair in pairwise(states)}
    reach, further = _REACH[count]
    shapes = ONE_VARIABLE if count == 1 else TWO_VARIABLES if jumping is None else AROUND_A_JUMP
    for fineness, shape in enumerate(shapes):
        grid = _Grid(shape, reach + further * fineness)
        slices: dict[float, Slice] = {each.time: _Slice(each, grid) for each in states}
        yield GaussianLattice(fineness, slices, transitions, grid)
