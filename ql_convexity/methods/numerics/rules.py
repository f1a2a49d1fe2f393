"""How a coupon makes one rate of several observations.

A rule is written once, as the way in which observations add to some running totals. The first
total is one, and the last is the coupon's rate. Every method reads that same description:

- A simulation adds each path's observations.
- A grid starts from the value of a payment of one, and adds observations as it steps back. That
  works because a rule is linear in its totals, and takes its observations in any order.
- Replication adds their expectations, and a rule that needs more overrides `expected`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .payoffs import Strikes
from .rates import ALL_ROWS, Array, along

Totals = Sequence[Array]


class Expectations(NamedTuple):
    """Of each part of a coupon. Without volatility, `value` is `intrinsic`, `mean` is `forward`."""

    # `value` is the part's expected payoff, and `intrinsic` is its payoff at the forward.
    value: Array
    intrinsic: Array
    # `mean` is the part's expected rate before any payoff. A part that needs none has its forward.
    mean: Array
    forward: Array
    open: Array
    stderr: Array


def _weighted(weights: Array, values: Array) -> Array:
    return along(weights, values) * values


@dataclass(frozen=True)
class Rule:
    """A weighted sum of the observations, unless a subclass says otherwise."""

    weights: Array
    # The observations from this one on are a run of days, or else it is None.
    first_day: ClassVar[int | None] = None
    # Whether each day earns its own interest, whatever the later days bring.
    accrues_daily: ClassVar[bool] = False

    def observed(self, parts: Sequence[Any]) -> Sequence[Any]:
        """The terms of each observation. A coupon's other parts serve only for replication."""
        return parts[: len(self.weights)]

    def start(self, one: Array) -> Totals:
        return one, 0 * one

    def add(self, totals: Totals, numbers: slice, values: Array) -> Totals:
        """The totals after the observations with these numbers, which have a row each."""
        one, rate = totals
        return one, rate + one * _weighted(self.weights[numbers], values).sum(axis=0)

    def paid(self, values: Array) -> Array:
        """The coupon's rate, given all its observations."""
        return self.add(self.start(np.ones(())), ALL_ROWS, values)[-1]

    def expected(self, parts: Expectations) -> float:
        return float(self.paid(parts.value))

    def on_fewer_days(self, weights: Array) -> Rule:
        """The rule for a few days that stand for them all."""
        return replace(self, weights=weights)

    def slopes(self, parts: Expectations) -> tuple[Array, Array]:
        """The derivatives of `expected` by each part's value and by its mean.

        It is linear in each of them alone, so a unit step is exact.
        """
        rate = self.expected(parts)
        steps = np.eye(len(parts.value))
        by_value = [self.expected(parts._replace(value=parts.value + step)) for step in steps]
        by_mean = [self.expected(parts._replace(mean=parts.mean + step)) for step in steps]
        return np.subtract(by_value, rate), np.subtract(by_mean, rate)


ONE_OBSERVATION = Rule(np.ones(1))


@dataclass(frozen=True)
class RangeAccrual(Rule):
    """The share of a period's days on which an index is in a range."""

    first_day: ClassVar = 0
    accrues_daily: ClassVar = True

    def slopes(self, parts: Expectations) -> tuple[Array, Array]:
        return self.weights, 0 * self.weights


@dataclass(frozen=True)
class FloatingShare(Rule):
    """A floating rate, which is observation zero, times a share of days in a range.

    For replication, the coupon has one more part for each day: its covariance with the rate.
    """

    first_day: ClassVar = 1

    def start(self, one: Array) -> Totals:
        return one, 0 * one, 0 * one, 0 * one

    def add(self, totals: Totals, numbers: slice, values: Array) -> Totals:
        one, rate, share, product = totals
        is_rate = np.arange(len(self.weights))[numbers] == 0
        new_rate = _weighted(is_rate, values).sum(axis=0)
        new_share = _weighted(self.weights[numbers] * ~is_rate, values).sum(axis=0)
        rate = rate + new_rate * one
        product = product + new_rate * share + new_share * rate
        return one, rate, share + new_share * one, product

    def expected(self, parts: Expectations) -> float:
        observed, covariances = np.split(parts.value, [len(self.weights)])
        return float(self.paid(observed) + self.weights[1:] @ covariances)


@dataclass(frozen=True)
class Compounded(Rule):
    """Rates that compound over `length`, with their accruals as weights.

    In replication each is paid as its own sub-period ends, since the later ones carry it on.
    """

    length: float

    def _interest(self, accrued: Array) -> Array:
        """What one earns over some sub-periods, which each earn `accrued` alone."""
        return np.expm1(np.log1p(accrued).sum(axis=0))

    def add(self, totals: Totals, numbers: slice, values: Array) -> Totals:
        one, rate = totals
        interest = self._interest(_weighted(self.weights[numbers], values))
        return one, rate + (one / self.length + rate) * interest


@dataclass(frozen=True)
class DailyStrikes(Compounded):
    """An overnight period whose fixings are each kept between two strikes.

    For replication, the parts are the period's intrinsic rate, and then each day's fixing for each
    strike there is. What a strike adds on one day compounds at the later fixings, so that option is
    paid as its day ends. Where it is exercised the earlier fixings were near its strike.
    """

    strikes: Strikes
    compounds: bool
    # What is added to each fixing before it compounds.
    spread: float
    # Whether each observation stands for many days, which compound among themselves.
    is_sampled: bool = field(default=False, kw_only=True)
    first_day: ClassVar = 0

    def observed(self, parts: Sequence[Any]) -> Sequence[Any]:
        days = parts[1 : 1 + len(self.weights)]
        return [day._replace(strikes=self.strikes, spread=self.spread) for day in days]

    def _interest(self, accrued: Array) -> Array:
        return np.expm1(accrued.sum(axis=0)) if self.is_sampled else super()._interest(accrued)

    def add(self, totals: Totals, numbers: slice, values: Array) -> Totals:
        if self.compounds:
            return super().add(totals, numbers, values)
        return Rule.add(self, totals, numbers, values / self.length)

    def on_fewer_days(self, weights: Array) -> Rule:
        return replace(self, weights=weights, is_sampled=True)

    def expected(self, parts: Expectations) -> float:
        value, intrinsic, mean, forward, is_open, _ = (
            each[1:].reshape(-1, len(self.weights)) for each in parts
        )
        kept = np.clip(forward, *self.strikes)
        weights = self.weights / self.length
        if self.compounds:
            strikes = np.array([k for k in self.strikes if np.isfinite(k)])[:, None]
            before = np.log1p(self.weights * (np.where(is_open, strikes, kept) + self.spread))
            after = np.log1p(self.weights * (forward + self.spread))
            log_growth_before = before.cumsum(axis=1) - before
            log_growth_after = after.sum(axis=1)[:, None] - after.cumsum(axis=1)
            weights = weights * np.exp(log_growth_before + log_growth_after)
        adjustment = parts.mean[0] - parts.forward[0]
        time_values = (value - mean) - (intrinsic - forward)
        return float(self.paid(kept[0] + self.spread) + adjustment + (weights * time_values).sum())
