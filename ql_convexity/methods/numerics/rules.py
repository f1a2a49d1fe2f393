"""How a coupon with many fixings makes one rate of the expectations of its parts."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from .payoffs import Strikes
from .rates import Array


class Parts(NamedTuple):
    """Without volatility, `value` is `intrinsic` and `mean` is `forward`. Shapes are (parts,)."""

    # `value` is the part's expected payoff, and `intrinsic` is its payoff at the forward.
    value: Array
    intrinsic: Array
    # `mean` is the part's expected rate before any payoff.
    mean: Array
    forward: Array
    open: Array


class Rule(Protocol):
    def rate(self, parts: Parts) -> float:
        """The coupon's expected rate."""

    def paid(self, values: Array, rates: Array) -> Array:
        """Its rate on each path, from its parts' payoffs and bare rates: (parts, paths)."""


@dataclass(frozen=True)
class Sum:
    weights: Array

    def rate(self, parts: Parts) -> float:
        return float(self.weights @ parts.value)

    def paid(self, values: Array, rates: Array) -> Array:
        return self.weights @ values


@dataclass(frozen=True)
class Compounded:
    """Each rate is paid as its own sub-period ends, since the later ones carry it from there."""

    accruals: Array
    length: float

    def rate(self, parts: Parts) -> float:
        return float(self.paid(parts.value[:, None], parts.mean)[0])

    def paid(self, values: Array, rates: Array) -> Array:
        return (np.prod(1 + self.accruals[:, None] * values, axis=0) - 1) / self.length


@dataclass(frozen=True)
class FloatingShare:
    """A rate times a share of days. The parts are the rate, each day, and each day's covariance."""

    weights: Array

    def rate(self, parts: Parts) -> float:
        days, covariances = parts.value[1:].reshape(2, -1) @ self.weights
        return float(parts.value[0] * days + covariances)

    def paid(self, values: Array, rates: Array) -> Array:
        return values[0] * (self.weights @ values[1 : 1 + len(self.weights)])


@dataclass(frozen=True)
class DailyStrikes:
    """An overnight period whose fixings are each kept between two strikes.

    The parts are the period's intrinsic rate, and then each day's fixing for each strike there is.
    What a strike adds on one day compounds at the later fixings, so that option is paid as its day
    ends. Where it is exercised the earlier fixings were near its strike, at which they compound.
    """

    strikes: Strikes
    accruals: Array
    length: float
    compounded: bool
    # What is added to each fixing before it compounds.
    spread: float

    def _total(self, fixings: Array) -> Array:
        growths = self.accruals[:, None] * (fixings + self.spread)
        total = np.prod(1 + growths, axis=0) - 1 if self.compounded else growths.sum(axis=0)
        return total / self.length

    def paid(self, values: Array, rates: Array) -> Array:
        return self._total(np.clip(rates[1 : 1 + len(self.accruals)], *self.strikes))

    def rate(self, parts: Parts) -> float:
        value, intrinsic, mean, forward, is_open = (
            each[1:].reshape(-1, len(self.accruals)) for each in parts
        )
        weights = self.accruals / self.length
        if self.compounded:
            strikes = np.array([k for k in self.strikes if np.isfinite(k)])[:, None]
            earlier = np.where(is_open, strikes, np.clip(forward, *self.strikes))
            before, after = (
                np.log1p(self.accruals * (r + self.spread)) for r in (earlier, forward)
            )
            logs = (
                before.cumsum(axis=1) - before + after.sum(axis=1)[:, None] - after.cumsum(axis=1)
            )
            weights = weights * np.exp(logs)
        zero_vol_rate = self.paid(intrinsic, parts.forward[:, None])[0]
        time_values = (weights * (value - mean - intrinsic + forward)).sum()
        return float(zero_vol_rate + parts.mean[0] - parts.forward[0] + time_values)


def slopes(rule: Rule, parts: Parts) -> tuple[Array, Array]:
    """The rule's derivatives by each part's value and by its mean.

    A rule is linear in each of them alone, so a unit step is exact.
    """
    if isinstance(rule, Sum):
        return rule.weights, 0 * rule.weights
    rate = rule.rate(parts)
    steps = np.eye(len(parts.value))
    by_value = [rule.rate(parts._replace(value=parts.value + step)) for step in steps]
    by_mean = [rule.rate(parts._replace(mean=parts.mean + step)) for step in steps]
    return np.subtract(by_value, rate), np.subtract(by_mean, rate)
