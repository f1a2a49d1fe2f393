"""A rate's distribution under its payment measure, from that under the annuity measure.

E_p[f] = E_A[f G] / E_A[G], as in `replication`. A mapping that is a broken line is a constant, a
slope and an option at each knot. So every expectation is a sum of the distribution's own closed
forms, and no integral has to stop at a bound. G is never negative, so nor is any probability.

Source: Andersen and Piterbarg's terminal swap rate models, as in Zeng (2015), equation (2.9).
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...errors import ConvexityError
from ..numerics.adjoint import plain
from ..numerics.integration import hermite
from ..numerics.rates import LOWEST_RATE, Array, entries
from .distribution import SmileDistribution
from .mappings import Continued, Linear, Mapping
from .tails import Beyond

# Hagan's mappings have a pole at -100%, and their solver needs a finite rate.
CURVED_RANGE = LOWEST_RATE, 100.0
# Knots of a curved mapping on each side. They put its mean within 0.003 bp of the curve's.
_KNOTS = 400
# A flatter linear mapping is taken to have this slope, so that it reaches zero at a finite rate.
_LEAST_SLOPE = 1e-12
# Newton's method stops at this relative step.
_CONVERGED = 1e-13
_MAX_STEPS = 200
_FLAT_SMILE_NODES = 12
# The working arrays for this many prices stay in the processor's cache.
_PRICES_AT_ONCE = 8000


class _BrokenLine(NamedTuple):
    """G of x, the rate less its forward. Piece i ends at knot i, and is levels[i] + slopes[i] x."""

    knots: Array  # (n, knots)
    levels: Array  # (n, knots + 1)
    slopes: Array
    at_knots: Beyond


def _floored_line(distribution: SmileDistribution, slope: Array) -> _BrokenLine:
    """The nearest mapping to a linear one that is never negative and gives the same mean.

    It is a line floored at zero, as in Hansen and Jagannathan (1991). Let y be x times the sign of
    the slope. Then G is (y - k)+ over its mean, and k solves E[(y - k)+ (y - adjustment)] = 0. The
    left side is concave in k, so Newton's method climbs to the root from the line's own zero.
    """
    sign = np.where(slope < 0, -1.0, 1.0)[:, None]
    steepness = np.maximum(np.abs(slope), _LEAST_SLOPE)[:, None]
    variance = distribution.variance[:, None]
    adjustment = steepness * variance
    knot = -1 / steepness
    settled = np.zeros(knot.shape, dtype=bool)
    for count in range(_MAX_STEPS):
        at_knot = distribution.beyond(sign * knot)
        probability, price, area = at_knot
        # These are the expectations of 1, y, (y - k) and y (y - k) where y is above the knot.
        far = knot < 0
        mass = np.where(far, 1 - probability, probability)
        first_moment = price + np.abs(knot) * probability
        call = price + np.maximum(-knot, 0.0)
        weighted_call = np.where(far, variance - 2 * area, 2 * area) + knot * price
        step = (weighted_call - adjustment * call) / (first_moment - adjustment * mass)
        # Newton's steps are all upward here, so a downward one shows that only rounding is left.
        progress = step if count else np.abs(step)
        settled |= ~(progress > _CONVERGED * (np.abs(knot) + distribution.deviation[:, None]))
        if settled.all():
            rising = np.hstack([sign < 0, sign > 0]) / call
            return _BrokenLine(sign * knot, -knot * rising, sign * rising, at_knot)
        knot = np.where(settled, knot, knot + step)
    raise ConvexityError("no positive linear mapping gives its adjustment")


def _sampled_curve(distribution: SmileDistribution, mapping: Mapping) -> _BrokenLine:
    """Knots are even within a deviation of the forward, and geometric beyond."""
    forward = distribution.forward[:, None]
    scale = distribution.deviation[:, None]
    low, high = (np.arcsinh((end - forward) / scale) for end in CURVED_RANGE)
    unit = np.linspace(0.0, 1.0, _KNOTS + 1)
    knots = scale * np.sinh(np.hstack([low * unit[:0:-1], high * unit]))
    values = mapping(forward + knots)
    slopes = np.diff(values) / np.diff(knots)
    # Beyond its range the mapping goes on as a line where it rises, and is flat where it falls.
    slopes = np.hstack([np.minimum(slopes[:, :1], 0.0), slopes, np.maximum(slopes[:, -1:], 0.0)])
    starts = np.append(0, np.arange(knots.shape[1]))
    levels = values[:, starts] - slopes * knots[:, starts]
    return _BrokenLine(knots, levels, slopes, distribution.beyond(knots))


class _Outwards(NamedTuple):
    """For each piece of a broken line, a sum over the knots below it and one over those above."""

    below: Array  # (n, knots + 1)
    above: Array

    @classmethod
    def of(cls, terms: Array) -> _Outwards:
        zeros = np.zeros((len(terms), 1))
        below = np.hstack([zeros, np.cumsum(terms, axis=1)])
        above = np.hstack([np.cumsum(terms[:, ::-1], axis=1)[:, ::-1], zeros])
        return cls(below, above)

    def beyond(self, x: Array, piece: Array) -> Array:
        return np.where(x >= 0, entries(self.above, piece), entries(self.below, piece))


class PaidDistribution:
    """Strikes have shape (n,) or (n, count)."""

    def __init__(self, distribution: SmileDistribution, mapping: Mapping) -> None:
        self.distribution = distribution
        self.forward = distribution.forward
        self.deviation = distribution.deviation
        self.free_of_arbitrage = distribution.free_of_arbitrage
        self._mapping = mapping
        self.strikes_at_once = _PRICES_AT_ONCE // len(self.forward)

    @cached_property
    def _line(self) -> _BrokenLine:
        if isinstance(self._mapping, Linear):
            return _floored_line(self.distribution, self._mapping.slope)
        return _sampled_curve(self.distribution, self._mapping)

    @cached_property
    def _mass(self) -> _Outwards:
        """What the out-of-the-money options at the knots add to E[G]."""
        return _Outwards.of(np.diff(self._line.slopes) * self._line.at_knots.price)

    @cached_property
    def _moment(self) -> _Outwards:
        """What they add to E[G |x|]."""
        knots, _, slopes, at_knots = self._line
        return _Outwards.of(np.diff(slopes) * (2 * at_knots.area + np.abs(knots) * at_knots.price))

    @cached_property
    def _centre(self) -> Array:
        """The piece just below the forward, of shape (n, 1)."""
        return (self._line.knots < 0).sum(axis=1, keepdims=True)

    @cached_property
    def _norm(self) -> Array:
        """E[G], of shape (n, 1)."""
        return entries(self._line.levels + self._mass.below + self._mass.above, self._centre)

    @cached_property
    def mean(self) -> Array:
        if isinstance(self._mapping, Linear):
            return self.forward + self._mapping.slope * self.distribution.variance
        from_knots = entries(self._moment.above - self._moment.below, self._centre)
        from_slope = entries(self._line.slopes, self._centre) * self.distribution.variance[:, None]
        return self.forward + ((from_slope + from_knots) / self._norm)[:, 0]

    @property
    def flat_smile_adjustment(self) -> Array:
        """The adjustment that a flat normal smile at the money would give."""
        if isinstance(self._mapping, Linear):
            return self._mapping.slope * self.deviation**2
        z, weights = hermite(_FLAT_SMILE_NODES)
        x = self.deviation[:, None] * z
        mapped = Continued(self._mapping, CURVED_RANGE)(self.forward[:, None] + x)
        return (mapped * x) @ weights / (mapped @ weights)

    def _out_of_the_money(self, x: Array, digital: bool) -> Array:
        """The option or digital that pays beyond x. It keeps its precision at far strikes."""
        knots = self._line.knots
        if knots.shape[1] == 1:
            piece = (x >= knots).astype(np.int64)
        else:
            piece = np.array(
                [np.searchsorted(k, row, "right") for k, row in zip(plain(knots), plain(x))]
            )
        slope = entries(self._line.slopes, piece)
        weight = entries(self._line.levels, piece) + slope * x
        outward_slope = np.where(x >= 0, slope, -slope)
        mass = self._mass.beyond(x, piece)
        probability, price, area = self.distribution.beyond(x, with_area=not digital)
        if digital:
            return (weight * probability + outward_slope * price + mass) / self._norm
        from_knots = self._moment.beyond(x, piece) - np.abs(x) * mass
        return (weight * price + 2 * outward_slope * area + from_knots) / self._norm

    def _offsets(self, strike: Array) -> Array:
        return strike.reshape(len(strike), -1) - self.forward[:, None]

    def call(self, strike: Array) -> Array:
        x = self._offsets(strike)
        parity = np.where(x >= 0, 0.0, (self.mean - self.forward)[:, None] - x)
        return (self._out_of_the_money(x, digital=False) + parity).reshape(strike.shape)

    def above(self, strike: Array) -> Array:
        x = self._offsets(strike)
        beyond = self._out_of_the_money(x, digital=True)
        return np.where(x >= 0, beyond, 1 - beyond).reshape(strike.shape)

    def landmarks(self, z: Array) -> Array:
        """Increasing rates to end an integral's panels: near the quantiles at z, and the cuts."""
        x = np.sort(np.hstack([self.distribution.quantile(z), self.distribution.cuts]))
        if isinstance(self._mapping, Linear):
            # The rate has no probability where a floored line is zero.
            knot = self._line.knots
            x = np.where(self._mapping.slope[:, None] < 0, np.minimum(x, knot), np.maximum(x, knot))
        return self.forward[:, None] + x
