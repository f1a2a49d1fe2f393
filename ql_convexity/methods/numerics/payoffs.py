"""What a coupon does with its rate: keep it between two strikes, or test it against one.

Options follow from parity, and digitals from Breeden and Litzenberger (1978).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from .rates import Array, along


class Strikes(NamedTuple):
    """A coupon's, on its index before gearing and spread. An absent one is infinite."""

    floor: float = -np.inf
    cap: float = np.inf


NO_STRIKES = Strikes()


class Distribution(Protocol):
    """A rate's distribution under the payment measure, one row to a coupon."""

    @property
    def mean(self) -> Array: ...

    def call(self, strike: Array) -> Array:
        """E[max(rate - strike, 0)]."""

    def above(self, strike: Array) -> Array:
        """The probability that the rate ends above the strike."""


@dataclass(frozen=True)
class Clip:
    """min(max(rate, floor), cap), where an infinite strike is an absent one."""

    floor: Array
    cap: Array

    @property
    def kinks(self) -> tuple[Array, ...]:
        return self.floor, self.cap

    def __call__(self, rate: Array) -> Array:
        return np.clip(rate, along(self.floor, rate), along(self.cap, rate))

    def slope(self, rate: Array) -> Array:
        return 1.0 * ((self.floor < rate) & (rate < self.cap))

    def expected(self, distribution: Distribution) -> Array:
        result = mean = distribution.mean
        for strike, is_floor in ((self.floor, True), (self.cap, False)):
            present = along(np.isfinite(strike), mean)
            if present.any():
                level = np.where(present, along(strike, mean), mean)
                call = distribution.call(level)
                result = result + present * (call - (mean - level) if is_floor else -call)
        return result


@dataclass(frozen=True)
class Above:
    """One if the rate ends above the strike, else zero."""

    strike: Array

    @property
    def kinks(self) -> tuple[Array, ...]:
        return (self.strike,)

    def __call__(self, rate: Array) -> Array:
        return 1.0 * (rate > along(self.strike, rate))

    def slope(self, rate: Array) -> Array:
        return np.zeros_like(rate)

    def expected(self, distribution: Distribution) -> Array:
        return distribution.above(along(self.strike, distribution.mean))


# None is the rate itself.
Payoff = Clip | Above | None


def expected(payoff: Payoff, distribution: Distribution) -> Array:
    return distribution.mean if payoff is None else payoff.expected(distribution)


def call_spread(distribution: Distribution, strike: Array) -> Array:
    """`above` as a narrow spread of calls, which takes in the slope of a smile."""
    step = 1e-6
    return (distribution.call(strike - step) - distribution.call(strike + step)) / (2 * step)


def controlled(payoff: Payoff, forward: Array, excess: Array) -> tuple[Array, Array, Array]:
    """Split sampled payoffs for a control variate that mimics the rate's excess over its forward.

    Returns the payoff at the forward, the samples less that, and the control's coefficient.
    """
    if payoff is None:
        return forward, excess, np.ones_like(forward)
    level = payoff(forward)
    samples = payoff(along(forward, excess) + excess) - along(level, excess)
    return level, samples, payoff.slope(forward)
