"""The one-factor Cheyette model with plain parameters.

    dx = (y - a x) dt + eta(t, x, y) dW,    dy = (eta^2 - 2 a y) dt,    x(0) = y(0) = 0.

The short rate is its forward plus x, and P(t, T) is its forward value times
exp(-G(t, T) x - G(t, T)^2 y / 2). The state does not depend on the curve.

Source: Cheyette (1992), in the notation of Garcia-Lorite and Merino (2023), "the paper" below.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ...errors import ConvexityError
from ..gaussian.volatility import FunctionVolatility, MeanRevertingVolatility
from ..numerics.rates import Array, Basket
from ..numerics.steps import Steps, decayed_time

LocalVol = Callable[[Array, Array, Array], Array]

MAX_YEARS = 100.0


@dataclass(frozen=True, eq=False)
class CheyetteDynamics:
    """`eta` takes three arrays of one shape. `breaks` are the times at which anything steps."""

    reversion: Steps
    eta: LocalVol
    breaks: tuple[float, ...]
    # Solutions that depend on nothing but these parameters.
    cache: dict[Any, Any] = field(default_factory=dict)

    has_one_factor: ClassVar[bool] = True

    @classmethod
    def of_hull_white(cls, volatility: MeanRevertingVolatility) -> CheyetteDynamics:
        (reversion,), (sigma,) = volatility.reversions, volatility.sigmas
        return cls(reversion, lambda time, x, y: sigma(time), volatility.breaks)

    def local_vol(self, time: float, x: Array, y: Array) -> Array:
        x, y = np.broadcast_arrays(x, y)
        return self.eta(np.full(x.shape, time), x, y)

    def time_grid(self, first: float, growth: float, step: float) -> Array:
        """Times whose steps grow from `first` to `step` and stop at every break.

        It ignores the coupons, so that a coupon's result does not depend on its batch.
        """
        ramp = np.cumsum(first * growth ** np.arange(np.log(step / first) / np.log(growth)))
        even = np.arange(ramp[-1] + step, MAX_YEARS + 2 * step, step)
        return np.unique(np.concatenate([[0.0], ramp, even, self.breaks]))

    @cached_property
    def _frozen_variance(self) -> tuple[Array, Array]:
        """y along the path on which eta stays at x = y = 0: equation (8) of the paper."""
        times = self.time_grid(0.01, 2.0, 0.25)
        middle, spans = (times[1:] + times[:-1]) / 2, np.diff(times)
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


def check_horizon(times: Array) -> None:
    if times.max() > MAX_YEARS:
        raise ConvexityError(
            f"the fixing is {times.max():.0f} years away; the Cheyette limit is {MAX_YEARS:g}"
        )


class Explosion(ConvexityError):
    """Raised with the time."""

    def __str__(self) -> str:
        return (
            f"eta makes the state explode within {self.args[0]:.3g} years; bound eta for large x "
            "and y, as LinearLocalVol does, or raise the mean reversion"
        )


class StateRates:
    """A basket as a function of the state (x, y) at its expiry."""

    def __init__(self, dynamics: CheyetteDynamics, basket: Basket) -> None:
        self.basket = basket
        self._durations = dynamics.reversion.duration(basket.expiry[:, None], basket.maturities())
        self._slopes = basket.by_term(self._durations)
        self._convexities = basket.by_term(self._durations**2) / 2
        self._coefficients = basket.coefficients()

    def evaluate(self, row: int, x: Array, y: Array) -> tuple[Array, Array, Array]:
        """The row's excess over its forward, its payment bond's move, and a control variate.

        The control is the at-the-money swap, whose discounted mean is zero. The states are
        either two vectors, or a row of x and a column of y.
        """
        parts, durations = len(self.basket.parts), self._durations[row]
        coefficients = self._coefficients[row]
        sums = swaps = _bond_sums(coefficients, self._slopes[row], self._convexities[row], x, y)
        if self.basket.has_delays:
            plain = durations[: self.basket.width]
            swaps = _bond_sums(coefficients, plain, plain**2 / 2, x, y)
        payment = np.exp(-durations[-1] * x - durations[-1] ** 2 / 2 * y)
        return self.basket.excess(sums[None])[0], payment, swaps[:parts].sum(axis=0)


def _bond_sums(coefficients: Array, slopes: Array, convexities: Array, x: Array, y: Array) -> Array:
    if y.ndim == 2:
        # On a grid the bond splits into a function of x times one of y.
        return (coefficients[:, None] * np.exp(-y * convexities)) @ np.exp(-slopes[:, None] * x)
    return coefficients @ np.exp(-np.column_stack([slopes, convexities]) @ np.vstack([x, y]))
