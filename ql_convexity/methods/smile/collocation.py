"""A rate as an increasing function g of one standard normal z: stochastic collocation.

g is a quadratic spline with mean zero, given by its slopes at fixed knots. Any positive slopes give
a law with a continuous density, so it has no arbitrage, and nor has any average of such laws.

Sources: Grzelak and Oosterlee (2016), and for splines Le Floc'h and Oosterlee (2019).
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..numerics.black import density
from ..numerics.rates import Array
from .laws import Beyond

# Close where long expiries have all their quotes, and out to the 1e-13 that short ones reach.
# Half as many again fit market quotes no better.
_HALF = 3.0 * np.sinh(np.linspace(0.0, np.arcsinh(7.5 / 3.0), 14))
KNOTS = np.concatenate([-_HALF[:0:-1], _HALF])
# A normal probability underflows soon after this.
_LAST_Z = 36.0


def _upper_moments(z: Array, count: int) -> list[Array]:
    """The integral of t^k times the normal density from z on, for k below `count`."""
    height = density(z)
    moments = [ndtr(-z), height]
    for k in range(2, count):
        height = height * z
        moments.append(height + (k - 1) * moments[k - 2])
    return moments


class _Basis(NamedTuple):
    """What each knot's slope adds to g. Segment s ends at knot s, and the outer two are lines."""

    values: Array  # (knots, slopes): g at each knot
    powers: Array  # (3, segments, slopes): the coefficients of 1, z and z^2
    # E[g beyond z] is this plus the segment's polynomial integrated from z to infinity.
    offsets: Array  # (segments, slopes)
    at_ends: Array  # (5, segments): `_upper_moments` at each segment's end
    within: Array  # (5, segments): the same over each segment


def _basis() -> _Basis:
    unit, width = np.eye(len(KNOTS)), np.diff(KNOTS)[:, None]
    values = np.vstack([0 * unit[0], np.cumsum(width * (unit[:-1] + unit[1:]) / 2, axis=0)])
    # Far slopes can be vast, so nothing on one side may come from cancelling terms of the other.
    middle = len(KNOTS) // 2
    values -= values[middle]
    left = np.maximum(np.arange(len(KNOTS) + 1) - 1, 0)
    bend = np.vstack([0 * unit[0], np.diff(unit, axis=0) / (2 * width), 0 * unit[0]])
    start, slope = KNOTS[left, None], unit[left]
    powers = np.array(
        [values[left] - slope * start + bend * start**2, slope - 2 * bend * start, bend]
    )

    edges = np.array(_upper_moments(np.concatenate([[-_LAST_Z], KNOTS, [_LAST_Z]]), 5))
    edges[:, -1] = 0.0
    at_ends, within = edges[:, 1:], -np.diff(edges)
    within[:, : middle + 1] = within[:, :middle:-1] * (-1.0) ** np.arange(5)[:, None]
    mean = np.einsum("psk,ps->k", powers, within[:3])
    powers[0] -= mean
    later = _later_sums(np.einsum("psk,ps->ks", powers, within[:3])).T
    offsets = later - np.einsum("psk,ps->sk", powers, at_ends[:3])
    return _Basis(values - mean, powers, offsets, at_ends, within)


def _later_sums(terms: Array) -> Array:
    """For each entry of the last axis, the sum of those after it."""
    result = np.zeros_like(terms)
    result[..., :-1] = np.cumsum(terms[..., :0:-1], axis=-1)[..., ::-1]
    return result


_BASIS = _basis()
# Shape (2 * segments, 4, slopes): offsets and powers, for the upper side and then the mirrored one.
_BY_SEGMENT = np.stack([_BASIS.offsets, *_BASIS.powers], axis=1)
_BY_SEGMENT = np.concatenate([_BY_SEGMENT, _BY_SEGMENT[..., ::-1]])
# E[g^2] as a quadratic form in the slopes.
_SQUARES = sum(
    _BASIS.powers[p].T @ (_BASIS.within[p + q, :, None] * _BASIS.powers[q])
    for p in range(3)
    for q in range(3)
)


class Derivatives(NamedTuple):
    """Of out-of-the-money prices by the slopes. Each Hessian is `density` times `moves` squared."""

    chance: Array  # (n, count)
    density: Array  # (n, count)
    gradient: Array  # (n, count, slopes)
    moves: Array  # (n, count, slopes): of the rate itself, at the strike


class _Place(NamedTuple):
    """Where g reaches some values, each of shape (n, count)."""

    segment: Array
    z: Array
    powers: list[Array]

    @property
    def density(self) -> Array:
        return density(self.z) / (self.powers[1] + 2 * self.powers[2] * self.z)


def _count_below(values: Array, x: Array) -> Array:
    """`np.searchsorted` on the right, for each row of increasing values."""
    if len(values) == 1:
        return np.searchsorted(values[0], x, side="right")
    return (x[:, :, None] >= values[:, None, :]).sum(axis=2, dtype=np.int8).astype(int)


class _UpperSide:
    """Moments above x. Those below are the mirrored spline's, which keeps small ones precise."""

    def __init__(self, slopes: Array) -> None:
        self._slopes = slopes = np.ascontiguousarray(slopes)
        self._values = slopes @ _BASIS.values.T
        self._powers = [slopes @ each.T for each in _BASIS.powers]

    def place(self, x: Array) -> _Place:
        segment = _count_below(self._values, x)
        rows, left = np.arange(len(x))[:, None], np.maximum(segment - 1, 0)
        powers = [each[rows, segment] for each in self._powers]
        rise, slope = x - self._values[rows, left], self._slopes[rows, left]
        step = 2 * rise / (slope + np.sqrt(np.maximum(slope**2 + 4 * powers[2] * rise, 0.0)))
        return _Place(segment, np.clip(KNOTS[left] + step, -_LAST_Z, _LAST_Z), powers)

    def at(self, z: Array) -> Array:
        rows, segment = np.arange(len(z))[:, None], np.searchsorted(KNOTS, z)
        level, slope, bend = (each[rows, segment] for each in self._powers)
        return level + z * (slope + z * bend)

    @cached_property
    def _offsets(self) -> Array:
        return self._slopes @ _BASIS.offsets.T

    @cached_property
    def _later_squares(self) -> Array:
        """E[g^2] over the segments after each."""
        return _later_sums(_square_integral(self._powers, _BASIS.within))

    def beyond(self, x: Array, with_area: bool) -> Beyond:
        segment, z, powers = self.place(x)
        rows, moments = np.arange(len(x))[:, None], _upper_moments(z, 5 if with_area else 3)
        first = self._offsets[rows, segment] + sum(p * m for p, m in zip(powers, moments))
        price = np.maximum(first - x * moments[0], 0.0)
        if not with_area:
            return Beyond(moments[0], price, price)
        own = _square_integral(powers, np.array(moments) - _BASIS.at_ends[:, segment])
        second = own + self._later_squares[rows, segment]
        return Beyond(moments[0], price, (second - x * (first + price)) / 2)


def _square_integral(powers: list[Array], moments: Array) -> Array:
    a, b, c = powers
    cross = a * (b * moments[1] + c * moments[2]) + b * c * moments[3]
    return a * a * moments[0] + b * b * moments[2] + c * c * moments[4] + 2 * cross


def at_the_money(slopes: Array) -> Array:
    """The price of either option at the forward, of shape (n, 1)."""
    return _UpperSide(slopes).beyond(np.zeros((len(slopes), 1)), with_area=False).price


class Spline:
    """The `Core` of g(z), for `slopes` of shape (n, knots).

    Given a normal `deviation`, it is scaled to have that at-the-money price.
    """

    def __init__(self, slopes: Array, deviation: Array | None = None) -> None:
        self._upper, self._lower = _UpperSide(slopes), _UpperSide(slopes[:, ::-1])
        self._slopes, self._scale = slopes, np.ones((len(slopes), 1))
        if deviation is not None:
            price = self._upper.beyond(0 * self._scale, with_area=False).price
            self._scale = deviation[:, None] * density(np.zeros(1)) / price

    def beyond(self, x: Array, with_area: bool) -> Beyond:
        distance, above = np.abs(x) / self._scale, x >= 0
        sides = (side.beyond(distance, with_area) for side in (self._upper, self._lower))
        chance, price, area = (np.where(above, *pair) for pair in zip(*sides))
        return Beyond(chance, price * self._scale, area * self._scale**2)

    def quantile(self, z: Array) -> Array:
        return self._scale * self._upper.at(z)

    def _places(self, x: Array) -> tuple[Array, Array, Array]:
        """The row of `_BY_SEGMENT`, z and the density at each x, on its own side."""
        up, down = (side.place(np.abs(x) / self._scale) for side in (self._upper, self._lower))
        above = x >= 0
        return (
            np.where(above, up.segment, down.segment + len(KNOTS) + 1),
            np.where(above, up.z, down.z),
            np.where(above, up.density, down.density) / self._scale,
        )

    def variance(self) -> Array:
        return (self._scale[:, 0] ** 2) * ((self._slopes @ _SQUARES) * self._slopes).sum(axis=1)

    def density(self, x: Array) -> Array:
        return self._places(x)[2]

    def derivatives(self, x: Array) -> Derivatives:
        """For a spline that was given no deviation."""
        segment, z, height = self._places(x)
        moments, one = _upper_moments(z, 3), np.ones_like(z)
        weights = np.stack([one, *moments, 0 * z, one, z, z * z], axis=-1).reshape(*z.shape, 2, 4)
        both = weights @ _BY_SEGMENT.take(segment, axis=0)
        return Derivatives(moments[0], height, both[:, :, 0], both[:, :, 1])
