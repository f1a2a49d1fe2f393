"""Exact expectations in a Gaussian model, by quadrature on the leading factors.

It integrates the law in `factors`, which Benhamou (2000) expands to second order.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..numerics.black import density
from ..numerics.integration import normal_rule, panels
from ..numerics.payoffs import Above, Clip, Payoff, expected
from ..numerics.rates import Accruals, Array, Basket, Estimate, along, blocks, take
from ..numerics.sampling import Sampling
from . import growth
from .factors import FactorRates, factor_rates
from .volatility import GaussianVolatility

# Numbers in one working array: small enough to stay in the processor's cache.
_BLOCK = 60_000
_PANEL_EDGES = np.linspace(-1.0, 1.0, 17)
_PANEL_ORDER = 10
_ROOT_STEPS = 12
# Across a kink, the other factors matter more than their effect on the bonds suggests.
_OPTION_MARGIN = 3.0


def term_rates(
    volatility: GaussianVolatility, basket: Basket, payoff: Payoff, _: Sampling | None = None
) -> Estimate:
    """E[payoff(basket)] under the payment measure."""
    result = np.empty(len(basket.expiry))
    size = _BLOCK // basket.width if payoff is None else 1
    for rows in blocks(len(result), size):
        rates = factor_rates(volatility, take(basket, rows), align=payoff is not None)
        result[rows] = _mean(rates) if payoff is None else _option(rates, take(payoff, rows))
    return Estimate(result)


def accruals(
    volatility: GaussianVolatility, periods: Accruals, payoff: Payoff, _: Sampling | None = None
) -> Estimate:
    """E[payoff(rate)] for overnight and futures periods, in closed form."""
    mean, variance = growth.moments(volatility, periods)[:2]
    return Estimate(expected(payoff, growth.GrowthRate(periods, mean, variance)))


def _mean(rates: FactorRates) -> Array:
    nodes, weights = normal_rule(rates.sizes)
    count, width, _ = rates.loadings.shape
    total = rates.basket.forward.copy()
    for some in blocks(len(weights), 4 * _BLOCK // width):
        for rows in blocks(count, 2 * _BLOCK // (width * len(weights[some]))):
            total[rows] += rates.excess(rows, nodes[:, some]) @ weights[some]
    return total


def _option(rates: FactorRates, payoff: Clip | Above) -> float:
    """One option: panels split at the strikes along the first factor, a smooth rule across it."""
    sizes = rates.sizes
    nodes, weights = normal_rule(np.minimum(_OPTION_MARGIN * sizes[1:], 0.5 + sizes[1:]))
    total = 0.0
    for some in blocks(len(weights), 10_000 // rates.basket.width):
        total += _along_first_factor(rates, payoff, nodes[:, some], 8.5 + sizes[0]) @ weights[some]
    return total


def _along_first_factor(
    rates: FactorRates, payoff: Clip | Above, others: Array, reach: float
) -> Array:
    first = rates.loadings[0, :, :1]
    # The other factors only rescale the terms, so each of their nodes is a one-factor problem.
    coefficients = rates.coefficients * np.exp(-rates.loadings[0, :, 1:] @ others).T[:, None]

    def rate(z: Array) -> Array:
        moves = np.exp(-first * z[:, None])
        return rates.basket.forward + rates.basket.excess(coefficients @ moves)

    grid = np.tile(reach * _PANEL_EDGES, (len(coefficients), 1))
    values = rate(grid)
    strikes = [strike.item() for strike in payoff.kinks if np.isfinite(strike.item())]
    edges = np.hstack([grid, *(_crossings(rate, strike, grid, values) for strike in strikes)])
    z, weights = panels(np.sort(edges), _PANEL_ORDER)
    weights = weights * density(z)
    return (payoff(rate(z)[None])[0] * weights).sum(axis=1) / weights.sum(axis=1)


def _crossings(rate: Callable[[Array], Array], strike: float, grid: Array, values: Array) -> Array:
    """The first and last z at which each row meets the strike. A spread can meet it twice."""
    gaps = values - strike
    changes = (gaps[:, :-1] > 0) != (gaps[:, 1:] > 0)
    last = changes.shape[1] - 1 - changes[:, ::-1].argmax(axis=1)
    left = np.column_stack([changes.argmax(axis=1), last])
    low, high, at_low, at_high = (
        np.take_along_axis(array, left + offset, axis=1)
        for array in (grid, gaps)
        for offset in (0, 1)
    )
    found = along(changes.any(axis=1), low)
    # Regula falsi, halving the stale end so that both ends close in.
    for _ in range(_ROOT_STEPS):
        slope = at_high - at_low
        moving = found & (slope != 0)
        guess = high - moving * at_high * (high - low) / np.where(moving, slope, 1.0)
        gap = rate(guess) - strike
        crossed = (gap > 0) != (at_high > 0)
        low, at_low = np.where(crossed, high, low), np.where(crossed, at_high, at_low / 2)
        high, at_high = guess, gap
    return high
