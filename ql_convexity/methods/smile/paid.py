"""A rate's distribution under its payment measure, from its law under the annuity measure.

E_p[f] = E_A[f G] / E_A[G], as in `replication`. A mapping that is a broken line is a constant, a
slope and a call at each knot. So every expectation is a sum of the law's own closed forms, and no
integral has to stop at a bound.

Source: Andersen and Piterbarg's terminal swap rate models, as in Zeng (2015), equation (2.9).
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..numerics.rates import Array
from .laws import SmileLaw
from .mappings import Linear, Mapping

# Hagan's mappings have a pole at -100%, and their solver needs a finite rate. Beyond these rates a
# mapping goes on as a line.
CURVED_RANGE = -0.6, 100.0
# Knots of a curved mapping on each side. They put its mean within 0.003 bp of the curve's.
_KNOTS = 400


class _Upper(NamedTuple):
    """Annuity-measure expectations of 1, the call's payoff and its square, above some strikes."""

    chance: Array
    call: Array
    square: Array


def _later(terms: Array) -> Array:
    """For each piece of the broken line, the sum over the knots above it: (n, knots + 1)."""
    return np.pad(np.cumsum(terms[:, ::-1], axis=1)[:, ::-1], ((0, 0), (0, 1)))


class PaidLaw:
    """Strikes have shape (n,) or (n, count)."""

    def __init__(self, law: SmileLaw, mapping: Mapping) -> None:
        self.law, self.forward = law, law.forward
        # On piece i, which ends at knot i, G(x) = levels[i] + slopes[i] x.
        if isinstance(mapping, Linear):
            self._knots = np.zeros((len(law.time), 0))
            self._slopes, self._levels = mapping.slope[:, None], np.ones((len(law.time), 1))
        else:
            scale = law.deviation[:, None]
            low, high = (np.arcsinh((end - self.forward[:, None]) / scale) for end in CURVED_RANGE)
            unit = np.linspace(0.0, 1.0, _KNOTS + 1)
            x = scale * np.sinh(np.hstack([low * unit[:0:-1], high * unit]))
            values = mapping(self.forward[:, None] + x)
            self._knots, self._slopes = x[:, 1:-1], np.diff(values) / np.diff(x)
            self._levels = values[:, :-1] - self._slopes * x[:, :-1]
        self._kinks = np.diff(self._slopes)

    def _upper(self, x: Array, with_square: bool) -> _Upper:
        chance, price, area = self.law.beyond(x, with_square)
        above, square = x >= 0, 2 * area
        if with_square:
            square = np.where(above, square, self.law.variance[:, None] + x * x - square)
        return _Upper(np.where(above, chance, 1 - chance), price + np.maximum(-x, 0.0), square)

    @cached_property
    def _sums(self) -> tuple[Array, Array]:
        """What the knots above each piece add to E[G] and to E[G x]."""
        if not self._knots.size:
            return 0 * self._slopes, 0 * self._slopes
        _, call, square = self._upper(self._knots, with_square=True)
        return _later(self._kinks * call), _later(self._kinks * (square + self._knots * call))

    @cached_property
    def _norm(self) -> Array:
        return self._levels[:, 0] + self._sums[0][:, 0]

    @cached_property
    def mean(self) -> Array:
        moment = self._slopes[:, 0] * self.law.variance + self._sums[1][:, 0]
        return self.forward + moment / self._norm

    def _expect(self, strikes: Array, call: bool) -> Array:
        x = strikes.reshape(len(strikes), -1) - self.forward[:, None]
        piece = np.zeros(x.shape, dtype=int)
        if self._knots.size:
            piece = np.array([np.searchsorted(k, row, "right") for k, row in zip(self._knots, x)])
        level, slope, mass, moment = (
            np.take_along_axis(each, piece, 1) for each in (self._levels, self._slopes, *self._sums)
        )
        upper, weight = self._upper(x, with_square=call), level + slope * x
        if call:
            total = weight * upper.call + slope * upper.square + moment - x * mass
        else:
            total = weight * upper.chance + slope * upper.call + mass
        return (total / self._norm[:, None]).reshape(strikes.shape)

    def call(self, strike: Array) -> Array:
        return self._expect(strike, call=True)

    def above(self, strike: Array) -> Array:
        return self._expect(strike, call=False)

    @property
    def deviation(self) -> Array:
        return self.law.deviation

    @property
    def free_of_arbitrage(self) -> bool:
        return self.law.free_of_arbitrage

    def landmarks(self, z: Array) -> Array:
        """Increasing rates to end an integral's panels: near the quantiles at z, and the cuts."""
        return self.forward[:, None] + np.sort(np.hstack([self.law.quantile(z), self.law.cuts]))
