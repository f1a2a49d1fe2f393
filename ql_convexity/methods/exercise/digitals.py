"""A digital coupon that fixes within days of the decision that would end it.

Its jump is then narrower than a cell, and the best choice often changes just there. Smoothing the
jump before the decision would leave an error of the first order, and a rough gamma. So the decision
is made for each of a few probabilities that the digital pays, and only the borders between those
are smoothed.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..numerics.black import density
from ..numerics.formulas import Formula
from ..numerics.payoffs import Band
from ..numerics.rates import Array, Basket
from .contract import Coupon
from .fixings import TriggerRange, term_rates
from .lattice import Slice
from .smoothing import cell_width, largest_jump, smoothed, step

# A digital that fixes later than this many years after a decision is smooth enough by then.
NEAR = 31 / 365
# Outcomes that are scaled by less than this change the value only by its square.
_NEGLIGIBLE = 1e-6
# A jump whose deviation is this many cells gives a smooth gamma on the grid alone.
_SMOOTH_CELLS = 6.0
# A range is narrow if it spans fewer deviations than this.
_NARROW = 4.0


class Digital(NamedTuple):
    """It pays if lower <= rate < upper."""

    coupon: Coupon
    band: Band
    # Whether time or a width makes its probability, seen from the decision, other than 0 or 1.
    is_gradual: bool


def digital_of(
    coupon: Coupon, claims: list[Array], time: float, decision: float, here: Slice
) -> tuple[Digital, Array] | None:
    """For a coupon that has just been observed in full: its jump, and the claims that describe it.

    Those pay the jump, one where the digital is in the money, the rate and its square.
    """
    fixings = [each for each in coupon.fixings if isinstance(each.payoff, Band | Formula)]
    if len(fixings) != 1 or time - decision > NEAR or any(f.time != time for f in coupon.fixings):
        return None
    (fixing,) = fixings
    if not isinstance(fixing.rate, Basket):
        return None
    bond = claims[0]
    band = fixing.payoff
    # The first claim after the bond is the floating rate, if the digital pays one.
    jump = fixing.gearing * (claims[1] if len(coupon.fixings) > 1 else bond)
    if isinstance(band, Formula):
        strike, size = largest_jump(band.function)
        if not size:
            return None
        band = Band(*np.array([[strike], [np.inf], [0.0]]))
        jump = size * jump
    assert isinstance(band, Band)
    rate = term_rates(fixing.rate, time, here)
    in_the_money = bond * smoothed(band, rate, cell_width(rate, here.random_axes))
    digital = Digital(coupon, band, bool(time > decision or band.width.item()))
    return digital, np.array([jump, in_the_money, rate * bond, rate * rate * bond])


def outcomes(
    digital: Digital, claims: Array, bond: Array, count: int, here: Slice
) -> Iterator[tuple[Array, Array]]:
    """The share of each node that has each outcome, and what that adds to the coupon's rate."""
    jump, probability, mean, square = claims / bond
    count = count if digital.is_gradual else 1
    # A barrier's ramp is a uniform shock to the rate, beside the normal one of the days to come.
    of_ramp = digital.band.width**2 / 12
    variance = np.maximum(square - mean**2, 0.0) + of_ramp
    # This blend of the two shapes has the kurtosis of their sum.
    uniform_share = (of_ramp / variance) ** 2 if of_ramp else 0.0
    width = cell_width(mean, here.random_axes)
    unresolved = _unresolved(digital.band, variance, width) if digital.is_gradual else 1.0
    size = digital.coupon.scale * jump * unresolved
    if np.max(unresolved) < _NEGLIGIBLE:
        yield np.ones(1), 0 * size
        return
    # This is the share of each node in which the digital is at least so likely to pay.
    at_least = np.ones_like(mean)
    for level, (normal, uniform) in enumerate(zip(_normal_buckets(count), _uniform_buckets(count))):
        centre, spread = (n + uniform_share * (u - n) for n, u in zip(normal, uniform))
        margin = centre * np.sqrt(variance)
        more = step(mean - digital.band.lower - margin, width, spread * variance)
        more -= step(mean - digital.band.upper + margin, width, spread * variance)
        yield at_least - more, size * (level / count - probability)
        at_least = more
    yield at_least, size * (1 - probability)


def _unresolved(band: Band, variance: Array, cell: Array) -> Array:
    """The share of the jump that is left to the outcomes. The grid shows the rest by itself.

    It falls to zero once the jump is spread over several cells. A range that is narrow beside
    that spread never gets likely enough for its outcomes, so it is left to the grid at one cell.
    """
    tiny = 1e-300
    is_narrow = np.exp(-((band.upper - band.lower) ** 2) / (_NARROW**2 * variance + tiny))
    return np.exp(-variance / (cell**2 + tiny) * (1 / _SMOOTH_CELLS**2 + is_narrow))


def _normal_buckets(count: int) -> Array:
    """A row for each of some equally likely ranges: a standard normal's mean and variance in it."""
    edges = ndtri(np.linspace(0.0, 1.0, count + 1)).clip(-40.0, 40.0)
    densities = density(edges)
    means = -count * np.diff(densities)
    return np.column_stack([means, 1 - count * np.diff(edges * densities) - means**2])


def _uniform_buckets(count: int) -> Array:
    """The same for a uniform variable with a mean of zero and a variance of one."""
    means = np.sqrt(12) * ((np.arange(count) + 0.5) / count - 0.5)
    return np.column_stack([means, np.full(count, 1 / count**2)])


def covariance_with(
    trigger: TriggerRange, digital: Digital, claims: Array, bond: Array
) -> Array | float:
    """Within each node, that of the coupon's rate and an autocall on the very same fixing."""
    jump, probability, mean, _ = claims / bond
    if digital.is_gradual or not np.allclose(mean, trigger.rate.mean, rtol=0.0, atol=1e-10):
        return 0.0
    lower = max(trigger.lower, digital.band.lower.item())
    upper = max(min(trigger.upper, digital.band.upper.item()), lower)
    both = TriggerRange(trigger.rate, lower, upper).share
    return digital.coupon.scale * jump * (both - trigger.share * probability)
