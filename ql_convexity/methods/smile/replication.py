"""Static replication: E_p[f(S)] = E_A[f(S) G(S)] / E_A[G(S)], with G the annuity mapping.

For any h, E_A[h(S)] = h(forward) + the integral of h''(k) times the out-of-the-money price at k.
Dividing by E_A[G] keeps cap-floor parity when G is not linear.

Sources: Hagan, "Convexity conundrums" (2003), and Zeng (2015), equation (2.9).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...errors import ConvexityError
from ..numerics.integration import panels
from ..numerics.payoffs import Payoff, call_spread, expected
from ..numerics.rates import MATERIAL, Array
from .mappings import Mapping
from .quotes import Smile
from .wings import OptionPrices

# Panels on each side of the forward, and Gauss-Legendre nodes in each. Interpolated cubes have a
# kink at each quote, which many short panels handle best: these are within 0.003 bp of QuantLib.
_PANELS, _ORDER = 14, 6
# A truncation looks this many times as far out as the bound, and at least to this distance.
_FURTHER_TIMES, _FURTHER_RATE = 8.0, 2.0
_FURTHER_EDGES, _FURTHER_ORDER = np.array([0.0, 0.2, 1.0]), 5


class _Options(NamedTuple):
    """Out-of-the-money options, each array of shape (n, count)."""

    sizes: Array
    strikes: Array


class Replication:
    """The rate's distribution under the payment measure, from its whole smile."""

    def __init__(self, smile: Smile, mapping: Mapping, wings: OptionPrices) -> None:
        self._smile, self._mapping, self._wings = smile, mapping, wings
        self.forward = smile.forward
        self.low, self.high = wings.limits(smile)
        self._edges = self._graded(_PANELS)
        self.strikes, self._weights = panels(self._edges, _ORDER)
        self._prices = wings.prices(smile, self.strikes)
        self._kernel, self._curvature = self._second_derivative(self.strikes, self.forward)
        self._norm = 1 + (self._weights * self._curvature * self._prices).sum(axis=1)
        self.mean = self.forward + self._total(self._prices)

    def _graded(self, count: int) -> Array:
        """`count` panels a side, even within a deviation of the forward and geometric beyond."""
        forward = self.forward[:, None]
        scale = np.maximum(self._smile.atm.normal_deviation[:, None], 1e-6)
        if self._smile.shift is not None:
            scale = np.minimum(scale, (forward + self._smile.shift[:, None]) / 2)
        low, high = (np.arcsinh((end[:, None] - forward) / scale) for end in (self.low, self.high))
        unit = np.linspace(0.0, 1.0, count + 1)
        return forward + scale * np.sinh(np.hstack([low * unit[:0:-1], high * unit]))

    def _second_derivative(self, nodes: Array, strike: Array) -> tuple[Array, Array]:
        """The second derivatives of (k - strike) G(k) and of G(k)."""
        slope, curvature = self._mapping.derivatives(nodes)
        return 2 * slope + (nodes - strike[:, None]) * curvature, curvature

    def _total(self, prices: Array) -> Array:
        return (self._weights * self._kernel * prices).sum(axis=1) / self._norm

    def _between(self, low: Array, high: Array, strike: Array) -> _Options:
        nodes, weights = panels(np.clip(self._edges, low[:, None], high[:, None]), _ORDER)
        used = np.union1d([0], np.flatnonzero(weights.any(axis=0)))
        nodes, weights = nodes[:, used], weights[:, used]
        return _Options(weights * self._second_derivative(nodes, strike)[0], nodes)

    def _worth(self, options: _Options) -> Array:
        prices = self._wings.prices(self._smile, options.strikes)
        return (options.sizes * prices).sum(axis=1) / self._norm

    def _out_of_the_money(self, strike: Array) -> _Options:
        is_call, inside = strike >= self.forward, np.clip(strike, self.low, self.high)
        low, high = np.where(is_call, inside, self.low), np.where(is_call, self.high, inside)
        sizes, strikes = self._between(low, high, inside)
        at_strike, beyond_strike = self._mapping(inside), np.where(is_call, 1, -1)[:, None] * sizes
        within_bounds = (self.low < strike) & (strike < self.high)
        return _Options(
            np.column_stack([at_strike, beyond_strike]) * within_bounds[:, None],
            np.column_stack([inside, strikes]),
        )

    def call(self, strike: Array) -> Array:
        # Replicate the out-of-the-money side and take the other from parity, which then is exact.
        option = self._worth(self._out_of_the_money(strike))
        return np.where(strike >= self.forward, option, option + self.mean - strike)

    def above(self, strike: Array) -> Array:
        return call_spread(self, strike)

    @property
    def contributions(self) -> Array:
        """The adjustment per unit of strike, at `strikes`."""
        return self._kernel * self._prices / self._norm[:, None]

    def contribution(self, low: float, high: float) -> Array:
        """The part of the adjustment that comes from strikes between `low` and `high`."""
        first, last = (np.clip(end, self.low, self.high) for end in (low, high))
        return self._worth(self._between(first, last, self.forward))

    def truncation(self) -> Array:
        """An estimate of the adjustment beyond the bounds. It is infinite if that diverges."""
        estimate = self._at_the_last_decay()
        try:
            further, growing = self._further_out()
        except (ConvexityError, RuntimeError):
            return estimate  # The structure has no volatility there.
        return np.where(growing, np.inf, np.maximum(estimate, further))

    def _further_out(self) -> tuple[Array, Array]:
        """The adjustment from the smile's own prices beyond the bounds, and whether it still grows.

        The mapping keeps its slope at each bound. The rule is coarse: this is for a warning.
        """
        total, growing = np.zeros_like(self.forward), np.zeros(len(self.forward), dtype=bool)
        for end, bound in ((0, self.low), (-1, self.high)):
            near = bound - self.forward
            growth = np.log(np.maximum(_FURTHER_TIMES, _FURTHER_RATE / np.abs(near)))
            logs, weights = panels(growth[:, None] * _FURTHER_EDGES, _FURTHER_ORDER)
            distances = near[:, None] * np.exp(logs)
            prices = self._wings.prices(self._smile, self.forward[:, None] + distances)
            slope = np.abs(np.broadcast_to(self._kernel, self._prices.shape)[:, end])
            per_log = slope[:, None] * np.abs(distances) * np.maximum(prices, 0.0)
            part = (weights * per_log).sum(axis=1)
            total += part
            growing |= (per_log[:, -1] > per_log[:, -2]) & (part > MATERIAL)
        return total / self._norm, growing

    def _at_the_last_decay(self) -> Array:
        """The adjustment beyond the bounds, if prices kept their last decay."""
        total = np.zeros_like(self.forward)
        for last, inner in ((0, 1), (-1, -2)):
            price, strike = self._prices[:, last], self.strikes[:, last]
            decay = np.log((self._prices[:, inner] + 1e-300) / (price + 1e-300))
            decay = decay / np.abs(strike - self.strikes[:, inner])
            room = np.abs(strike - self.forward)
            if last == 0 and self._smile.shift is not None:
                room = np.minimum(room, strike + self._smile.shift)
            total += np.abs(self.contributions[:, last]) / np.maximum(decay, 1 / room)
        return total

    def arbitrage(self) -> Array:
        """The adjustment due to prices that rise away from the money or lie above a chord."""
        prices, strikes, half, gap = self._prices, self.strikes, _PANELS * _ORDER, _ORDER
        puts = np.minimum.accumulate(prices[:, half - 1 :: -1], axis=1)[:, ::-1]
        excess = prices - np.hstack([puts, np.minimum.accumulate(prices[:, half:], axis=1)])
        calls = prices + np.maximum(self.forward[:, None] - strikes, 0.0)
        left, middle, right = slice(None, -2 * gap), slice(gap, -gap), slice(2 * gap, None)
        share = (strikes[:, middle] - strikes[:, left]) / (strikes[:, right] - strikes[:, left])
        chord = calls[:, left] + share * (calls[:, right] - calls[:, left])
        excess[:, middle] = np.maximum(excess[:, middle], calls[:, middle] - chord)
        return np.abs(self._total(excess))


class Raised(Replication):
    """With each of the smile's quotes raised alone by `step`, to first order, on the same nodes.

    Results have shape (quotes, n). The options' prices must be the smile's own, with no cutoff.
    """

    def __init__(self, base: Replication, step: float) -> None:
        vars(self).update(vars(base))
        self._base, self._step = base, step
        if self._curvature.any():
            self._norm = self._norm + self._change(self._weights * self._curvature, self.strikes)
        change = self._change(self._weights * self._kernel, self.strikes)
        self.mean = self.forward + ((base.mean - self.forward) * base._norm + change) / self._norm

    def _change(self, sizes: Array, strikes: Array) -> Array:
        smile = self._smile
        assert smile.by_quotes is not None
        flat = smile.at(strikes)
        by_vol = sizes * flat.vega(strikes) * (flat.deviation > 0)
        return smile.by_quotes(by_vol, strikes) * (self._step * np.sqrt(smile.time))

    def _worth(self, options: _Options) -> Array:
        return (self._base._worth(options) * self._base._norm + self._change(*options)) / self._norm

    def call(self, strike: Array) -> Array:
        # A `Clip` puts the mean in the place of an absent strike, and ignores that price.
        return super().call(np.atleast_2d(strike)[0])


def with_vegas(
    smile: Smile, mapping: Mapping, wings: OptionPrices, payoff: Payoff, step: float
) -> tuple[Array, Array]:
    """The expected payoff, and its derivatives by the smile's quotes, of shape (quotes, n)."""
    assert smile.by_quotes is not None
    base = Replication(smile, mapping, wings)
    value = expected(payoff, base)
    changes = expected(payoff, Raised(base, step)) - value
    # The nodes and the bounds follow the at-the-money volatility. That is the rest of a level move.
    level = expected(payoff, Replication(smile.raised(lambda _: step), mapping, wings)) - value
    at_the_money = smile.by_quotes(np.ones((len(value), 1)), smile.forward[:, None])
    return value, (changes + at_the_money * (level - changes.sum(axis=0))) / step
