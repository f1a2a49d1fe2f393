"""The one-factor Cheyette model with plain parameters.

    dx = (y - a x) dt + eta(t, x, y) dW,    dy = (eta^2 - 2 a y) dt,    x(0) = y(0) = 0.

The short rate is its forward plus x, and P(t, T) is its forward value times
exp(-G(t, T) x - G(t, T)^2 y / 2). The state does not depend on the curve.

Source: Cheyette (1992), in the notation of Garcia-Lorite and Merino (2023), "the paper" below.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...errors import ConvexityError
from ..exercise.lattice import LogBonds
from ..gaussian import growth
from ..gaussian.volatility import FunctionVolatility, MeanRevertingVolatility
from ..numerics.rates import Accruals, Array
from ..numerics.steps import Steps, decayed_time
from ..simulation.process import StateProcess, time_grid

LocalVol = Callable[[Array, Array, Array], Array]

# A short rate this far from its forward has exploded.
_LARGEST_X = 5.0
_LARGEST_TILT = 12.5


class CheyetteState(NamedTuple):
    """Each field has a value for each path."""

    x: Array
    y: Array
    # The discount factor is its forward value times exp(-integral_of_x).
    integral_of_x: Array
    # This undoes the importance sampling.
    log_weight: Array


@dataclass(frozen=True, eq=False)
class CheyetteDynamics(StateProcess[CheyetteState]):
    """`eta` takes three arrays that broadcast. `breaks` are the times at which anything steps."""

    reversion: Steps
    eta: LocalVol
    breaks: tuple[float, ...] = ()
    # Solutions that depend on nothing but these parameters.
    cache: dict[Any, Any] = field(default_factory=dict)

    @classmethod
    def of_hull_white(cls, volatility: MeanRevertingVolatility) -> CheyetteDynamics:
        (reversion,) = volatility.reversions
        (sigma,) = volatility.sigmas
        return cls(reversion, lambda time, x, y: sigma(time), volatility.breaks)

    def local_vol(self, time: float, x: Array, y: Array) -> Array:
        return np.broadcast_to(self.eta(np.array(time), x, y), np.broadcast(x, y).shape)

    @cached_property
    def _tilt(self) -> float:
        """The importance sampling drifts the paths down by this many years' bond volatility.

        Where volatility rises as rates fall, a few paths with large discount factors carry the
        mean. Sampling more of them cuts the error sixfold at a skew of -25.
        """
        low, high = self.local_vol(1.0, np.array([-0.01, 0.01]), np.zeros(2))
        return float(np.clip(50 * (low - high) / max(low + high, 1e-300), 0.0, _LARGEST_TILT))

    def start(self, paths: int) -> CheyetteState:
        return CheyetteState(*np.zeros((4, paths)))

    def step(self, state: CheyetteState, start: float, end: float, shocks: Array) -> CheyetteState:
        """eta is held over the step, which is otherwise exact, so zero bonds reprice."""
        span = end - start
        middle = (start + end) / 2
        a = float(self.reversion(np.array(middle)))
        vol = self.local_vol(middle, state.x, state.y)
        z = shocks[0]
        log_weight = state.log_weight
        if self._tilt:
            shift = vol * (self._tilt * np.sqrt(span))
            log_weight = log_weight + shift * (z - shift / 2)
            z = z - shift
        decay = np.exp(-a * span)
        g = decayed_time(a, np.array(span))
        accrual = decayed_time(2 * a, np.array(span))
        variance = vol * vol
        x = decay * (state.x + g * state.y) + variance * (g * g / 2) + vol * z * np.sqrt(accrual)
        y = decay * decay * state.y + variance * accrual
        if not np.abs(x).max() < _LARGEST_X:
            raise Explosion(end)
        return CheyetteState(x, y, state.integral_of_x + (state.x + x) * (span / 2), log_weight)

    def log_bonds(self, state: CheyetteState, time: float, maturities: Array) -> Array:
        g = self.reversion.duration(np.array(time), maturities)
        return -np.column_stack([g, g * g / 2]) @ np.vstack([state.x, state.y])

    def log_discount(self, state: CheyetteState, time: float) -> Array:
        return -state.integral_of_x

    def log_weight(self, state: CheyetteState) -> Array:
        return state.log_weight

    @cached_property
    def _frozen_variance(self) -> tuple[Array, Array]:
        """y along the path on which eta stays at x = y = 0: equation (8) of the paper."""
        times = time_grid(self.breaks, 0.01, 2.0, 0.25)
        middle = (times[1:] + times[:-1]) / 2
        spans = np.diff(times)
        variances = self.eta(middle, 0 * middle, 0 * middle) ** 2
        path = [0.0]
        for rate, span, variance in zip(2 * self.reversion(middle), spans, variances):
            path.append(path[-1] * np.exp(-rate * span) + variance * decayed_time(rate, span))
        return times, np.array(path)

    def frozen_vol(self, time: Array, x: float = 0.0) -> Array:
        """eta(t, x, y) with y frozen on its deterministic path."""
        return self.eta(time, np.full(time.shape, x), np.interp(time, *self._frozen_variance))

    def gaussian(self, sigma: Callable[[Array], Array]) -> FunctionVolatility:
        """The Gaussian model with this mean reversion and the short-rate volatility `sigma`."""

        def bond_vol(time: Array, maturity: Array) -> Array:
            return (sigma(time) * self.reversion.duration(time, maturity))[..., None]

        return FunctionVolatility(bond_vol, self.breaks)

    def growth_moments(
        self, period: Accruals, start: Array, x: Array, y: Array
    ) -> tuple[Array, Array]:
        """What the time from `start` on adds to the mean and variance of one period's log growth.

        Within the period, x and y stay as they are in eta.
        """
        mean, variance = np.zeros((2, *np.broadcast_shapes(x.shape, y.shape)))
        within = growth.integrands(self.gaussian(np.ones_like), period, start)
        for time, drift, spread in zip(within.time[0], within.mean[0], within.variance[0]):
            if spread > 0:
                local = self.local_vol(time, x, y) ** 2
                mean += drift * local
                variance += spread * local
        return mean, variance


class Explosion(ConvexityError):
    """Raised with the time."""

    def __str__(self) -> str:
        return (
            f"eta makes the state explode within {self.args[0]:.3g} years; bound eta for large x "
            "and y, as LinearLocalVol does, or raise the mean reversion"
        )


@dataclass(frozen=True)
class CheyetteSlice:
    """The state at one time, with y by row and x by column."""

    time: float
    dynamics: CheyetteDynamics
    # An x that is out of reach stands for the nearest within.
    x: Array
    y: Array  # (y, 1)
    mass: Array
    random_axes = (-1,)

    def weights(self, discounted: bool = True) -> Array:
        return self.mass[int(discounted)]

    def log_bonds(self, maturities: Array) -> LogBonds:
        g = self.dynamics.reversion.duration(np.array(self.time), maturities)[:, None]
        return LogBonds(-g * g / 2 * self.y.T, -g * self.x)

    def growth_moments(self, period: Accruals) -> tuple[Array, Array]:
        start = np.minimum(self.time, period.expiry)
        return self.dynamics.growth_moments(period, start, self.x, self.y)
