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

from ..numerics.formulas import Formula
from ..numerics.payoffs import Band
from ..numerics.rates import Array, Basket
from .contract import Coupon
from .fixings import TriggerRange, term_rates
from .lattice import Slice
from .smoothing import cell_width, largest_jump, smoothed, step

# A digital that fixes later than this many years after a decision is smooth enough by then.
NEAR = 31 / 365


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

    Those pay the jump, the jump where the digital is in the money, the rate and its square.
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
    paid = jump * smoothed(band, rate, cell_width(rate, here.random_axes))
    digital = Digital(coupon, band, bool(time > decision or band.width.item()))
    return digital, np.array([jump, paid, rate * bond, rate * rate * bond])


def outcomes(
    digital: Digital, claims: Array, bond: Array, count: int, here: Slice
) -> Iterator[tuple[Array, Array]]:
    """The share of each node that has each outcome, and what that adds to the coupon's rate."""
    jump, paid, mean, square = claims / bond
    count = count if digital.is_gradual else 1
    variance = np.maximum(square - mean**2, 0.0) + digital.band.width**2 / 12
    width = cell_width(mean, here.random_axes)
    # This is the share of each node in which the digital is at least so likely to pay.
    at_least = np.ones_like(mean)
    for level, (centre, spread) in enumerate(zip(*_buckets(count))):
        margin = centre * np.sqrt(variance)
        more = step(mean - digital.band.lower - margin, width, spread * variance)
        more -= step(mean - digital.band.upper + margin, width, spread * variance)
        yield at_least - more, digital.coupon.scale * (jump * level / count - paid)
        at_least = more
    yield at_least, digital.coupon.scale * (jump - paid)


def _buckets(count: int) -> tuple[Array, Array]:
    """The mean and the variance of a standard normal in each of some equally likely ranges."""
    edges = ndtri(np.linspace(0.0, 1.0, count + 1)).clip(-40.0, 40.0)
    densities = np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi)
    means = -count * np.diff(densities)
    return means, 1 - count * np.diff(edges * densities) - means**2


def covariance_with(
    trigger: TriggerRange, digital: Digital, claims: Array, bond: Array
) -> Array | float:
    """Within each node, that of the coupon's rate and an autocall on the very same fixing."""
    jump, paid, mean, _ = claims / bond
    if digital.is_gradual or not np.allclose(mean, trigger.rate.mean, rtol=0.0, atol=1e-10):
        return 0.0
    lower = max(trigger.lower, digital.band.lower.item())
    upper = max(min(trigger.upper, digital.band.upper.item()), lower)
    both = TriggerRange(trigger.rate, lower, upper).share
    return digital.coupon.scale * (jump * both - trigger.share * paid)
