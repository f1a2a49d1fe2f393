"""A rate's law under its annuity measure: a core between two cuts, and a power tail beyond each.

Here x is the rate less its forward, so every law has mean zero. At a distance d beyond a cut, an
option is worth its price at the cut times

    (1 + w) (1 + d / s) ** -tail - w (1 + 3 d / s) ** -tail.

s and w keep the slope and the density at the cut. So the tail moves neither the mean nor any option
in the core, and its density is positive. Joining a power tail in this way follows Benaim, Dodgson
and Kainth (2008), whose own form has no closed integral and can have arbitrage.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import ndtr

from ..numerics.black import implied_deviation
from ..numerics.rates import Array

# A tail with less probability than this is empty.
_NO_CHANCE = 1e-280
# The second term of a tail dies this much faster than the first. It can then meet a density of up
# to 4/3 of the first term's alone. Beyond the second number, the density steps down at the cut.
_FASTER, _MOST_DENSITY = 3.0, 1.3
_STEPS = np.linspace(0.0, 1.0, 33)[1:]


class Beyond(NamedTuple):
    """What lies beyond x, away from the forward: above an x >= 0, and below any other."""

    chance: Array
    # Of the out-of-the-money option.
    price: Array
    # The integral of that price outwards, which is half the mean square of the option's payoff.
    area: Array


class Core(Protocol):
    """Arguments and results have shape (n, count)."""

    def beyond(self, x: Array, with_area: bool) -> Beyond:
        """Only differences of `area` on one side matter."""

    def variance(self) -> Array:
        """Twice the two areas at the money, of shape (n,)."""

    def density(self, x: Array) -> Array: ...

    def quantile(self, z: Array) -> Array:
        """Near the x with the probability of a standard normal z. It only places nodes."""


class _Tails(NamedTuple):
    """Each of shape (n, 2), for the lower and the upper tail."""

    chance: Array
    price: Array
    core_area: Array
    scale: Array  # s
    weight: Array  # w


@dataclass(frozen=True)
class SmileLaw:
    core: Core
    forward: Array  # (n,)
    time: Array  # (n,)
    # The normal deviation that gives the at-the-money price.
    deviation: Array  # (n,)
    cuts: Array  # (n, 2), one below zero and one above
    tail: Array  # (n,)
    free_of_arbitrage: bool = True

    @cached_property
    def _tails(self) -> _Tails:
        chance, price, area = self.core.beyond(self.cuts, with_area=True)
        alive, tail = (chance > _NO_CHANCE) & (price > 0), self.tail[:, None]
        per_chance = alive / np.where(alive, chance, 1.0)
        length = np.where(alive, price * per_chance, 1e-12)
        # With m = _FASTER - 1, solve (1 - m (m + 2) w) / (1 - m w)^2 = ratio for w.
        ratio = self.core.density(self.cuts) * per_chance * length * tail / (tail + 1)
        ratio, m = np.clip(ratio, 0.0, _MOST_DENSITY), _FASTER - 1
        half = (m + 2) / 2 - ratio
        weight = (1 - ratio) / (half + np.sqrt(half**2 + ratio * (1 - ratio))) / m
        return _Tails(chance, alive * price, area, tail * length * (1 - m * weight), weight)

    def beyond(self, x: Array, with_area: bool = True) -> Beyond:
        side, tail = (x >= 0).astype(int), self.tail[:, None]
        _, price, core_area, scale, weight = (np.take_along_axis(a, side, 1) for a in self._tails)
        inside = np.clip(x, self.cuts[:, :1], self.cuts[:, 1:])
        core, in_core = self.core.beyond(inside, with_area), inside == x
        slow, fast = (1 + speed * np.abs(x - inside) / scale for speed in (1.0, _FASTER))
        first, second = price * (1 + weight) * slow**-tail, price * weight * fast**-tail
        tail_area = scale / (tail - 1) * (first * slow - second * fast / _FASTER)
        return Beyond(
            np.where(in_core, core.chance, tail / scale * (first / slow - _FASTER * second / fast)),
            np.where(in_core, core.price, first - second),
            np.where(in_core, core.area - core_area, 0.0) + tail_area,
        )

    def negative_chances(self, x: Array) -> Array:
        """At steps out to each x, how far the chance beyond is below zero or above a nearer one."""
        chances = self.beyond(x[:, None] * _STEPS, with_area=False).chance
        return np.maximum(chances - np.minimum.accumulate(chances, axis=1), -chances)

    def prices(self, strikes: Array) -> Array:
        """Of out-of-the-money options, at strikes of shape (n,) or (n, count)."""
        x = strikes.reshape(len(strikes), -1) - self.forward[:, None]
        return self.beyond(x, with_area=False).price.reshape(strikes.shape)

    def vols(self, strikes: Array) -> Array:
        """Normal volatilities, at strikes of shape (n, count)."""
        deviations = implied_deviation(
            np.abs(strikes - self.forward[:, None]), self.prices(strikes)
        )
        return deviations / np.sqrt(np.maximum(self.time, 1e-300))[:, None]

    @cached_property
    def variance(self) -> Array:
        tails = self._tails
        beyond_cuts = tails.price * tails.scale * (1 + tails.weight * (1 - 1 / _FASTER))
        areas = beyond_cuts / (self.tail[:, None] - 1) - tails.core_area
        return self.core.variance() + 2 * areas.sum(axis=1)

    def quantile(self, z: Array) -> Array:
        """For z of shape (count,), as `Core.quantile`."""
        rows = np.broadcast_to(z, (len(self.time), len(z)))
        x = np.clip(self.core.quantile(rows), self.cuts[:, :1], self.cuts[:, 1:])
        for side, sign in enumerate((-1, 1)):
            ratio = np.maximum(self._tails.chance[:, side, None] / ndtr(-sign * z), 1.0)
            depth = self._tails.scale[:, side, None] * (ratio ** (1 / (1 + self.tail[:, None])) - 1)
            x = np.where(ratio > 1, self.cuts[:, side, None] + sign * depth, x)
        return x
