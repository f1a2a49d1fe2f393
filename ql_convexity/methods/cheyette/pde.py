"""Expectations in the Cheyette model from one forward solve, which serves every coupon.

Each result checks itself. The at-the-money swap behind a rate must be worth zero, and what the
grid makes of it is both a control variate and a close estimate of the error that remains. A rate
whose estimate is too large moves on to a finer grid.

The model is Cheyette's (1992). The control variate and the refinement are our own.
"""

from collections.abc import Callable
from dataclasses import fields
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...errors import ConvexityError
from ..exercise.lattice import Slice
from ..exercise.observations import bond_of
from ..exercise.smoothing import cell_average
from ..gaussian import growth
from ..numerics.adjoint import is_traced, plain
from ..numerics.black import Marginal
from ..numerics.payoffs import Distribution, Mixture, Payoff, expected
from ..numerics.rates import Accruals, Array, Basket, Estimate, along, distinct_rows, take
from ..simulation.process import check_horizon
from ..simulation.sampling import Sampling
from .density import RESOLUTIONS, StateDensity
from .dynamics import CheyetteDynamics, Explosion

# Each node stands for a cell of the grid. Smoothing it over this share of the cell keeps option
# prices from moving in steps with the strike.
_CELL_BLUR = 0.35
# The estimated error may be this share of the adjustment plus the rate's variance, or else 0.001
# bp.
_TOLERANCE = 0.002
_NEGLIGIBLE = 1e-7


class _Nodes(NamedTuple):
    """One rate on the grid."""

    rate: Distribution  # given the state, with shape (1, y, x)
    measure: Array  # the weights of the payment's measure
    swap: float  # the grid's value of the at-the-money swap


def _refined[Result](
    dynamics: CheyetteDynamics, attempt: Callable[[StateDensity], Result | None]
) -> Result:
    """The first result that is not None. A coarse grid can see a false explosion."""
    for resolution in RESOLUTIONS:
        try:
            if (result := attempt(StateDensity.of(dynamics, resolution))) is not None:
                return result
        except Explosion:
            if resolution == max(RESOLUTIONS):
                raise
    raise ConvexityError(
        "the rate rests on states so extreme that the finest grid cannot price it; lower the "
        "volatility or the skew, narrow eta's limits, or raise the mean reversion"
    )


def _expect(
    dynamics: CheyetteDynamics,
    times: Array,
    on_grid: Callable[[int, Slice], _Nodes],
    forwards: Array,
    payoff: Payoff,
    firsts: Array | None = None,
) -> Estimate:
    """`firsts` gives each row the first with its rate, so that strikes share their nodes."""

    @lru_cache(maxsize=len(RESOLUTIONS))
    def nodes_of(row: int, density: StateDensity) -> _Nodes:
        return on_grid(row, density.at(times[row]))

    def one(row: int) -> float:
        forward = forwards[row : row + 1]
        own = take(payoff, slice(row, row + 1))

        def attempt(density: StateDensity) -> float | None:
            rate, measure, swap = nodes_of(row if firsts is None else firsts[row], density)
            total = measure.sum()
            excess = rate.mean - along(forward, rate.mean)
            excess = excess.reshape(-1, *measure.shape).sum(axis=0)
            size = abs(np.vdot(excess, measure) - swap) + abs(np.vdot(excess**2, measure))
            if not (abs(swap) <= _TOLERANCE * size + _NEGLIGIBLE and abs(total - 1) < _TOLERANCE):
                return None
            if own and own.takes_rates_apart:
                in_cells = cell_average(lambda rates: own(rates[None])[0], rate.mean[0], (-1,))
                return np.vdot(in_cells, measure / total)
            slope = 1.0 if own is None else own.slope(plain(forward))
            return (expected(own, Mixture(rate, measure / total)) - slope * swap / total)[0]

        return _refined(dynamics, attempt)

    check_horizon(times)
    order = np.argsort(times, kind="stable")
    return Estimate(np.stack([one(row) for row in order.tolist()])[np.argsort(order)])


def term_rates(
    dynamics: CheyetteDynamics, basket: Basket, payoff: Payoff, _: Sampling | None = None
) -> Estimate:
    if not basket.fixes_at_once:
        raise ConvexityError('the grid holds one date at a time; use method="monte_carlo" for two')
    maturities, coefficients = basket.maturities(), basket.coefficients()

    def on_grid(row: int, here: Slice) -> _Nodes:
        logs = here.log_bonds(maturities[row])
        sums = swaps = logs.by_term(basket).sums(coefficients[row])
        if basket.has_delays:
            # Only a swap without payment delays is a sum of bonds, with a known mean.
            swaps = take(logs, slice(basket.width)).sums(coefficients[row])
        excess = basket.excess(sums[None])[0]
        blur = _CELL_BLUR * np.abs(np.gradient(excess, axis=-1))
        rate = Marginal(along(basket.forward[row][None], excess[None]) + excess[None], blur[None])
        swap = np.vdot(here.weights(), swaps[: len(basket.parts)].sum(axis=0))
        return _Nodes(rate, here.weights() * bond_of(maturities[row, -1], here), swap)

    return _expect(dynamics, basket.expiry, on_grid, basket.forward, payoff)


def accruals(
    dynamics: CheyetteDynamics, periods: Accruals, payoff: Payoff, _: Sampling | None = None
) -> Estimate:
    """The state at the start of each period is exact. Within the period, x and y stay in eta."""

    def on_grid(row: int, here: Slice) -> _Nodes:
        period = take(periods, slice(row, row + 1))
        logs = here.log_bonds(period.times[0])
        drift, variance = here.growth_moments(period)
        mean = drift - logs.log_sum(period.weights[0])
        swap = -period.scale * logs.sums(period.weights[0])
        measure = here.weights(discounted=False)
        if payment := period.payment[0]:
            measure = here.weights() * bond_of(payment, here)
        rate = growth.GrowthRate(period, mean[None], variance[None])
        return _Nodes(rate, measure, np.vdot(here.weights(), swap))

    return _expect(dynamics, periods.start, on_grid, periods.forward, payoff, _first_rows(periods))


def _first_rows(periods: Accruals) -> Array | None:
    # Each row's derivatives must come from its own inputs.
    if is_traced(periods.forward):
        return None
    _, kinds = distinct_rows(np.column_stack([getattr(periods, f.name) for f in fields(periods)]))
    return np.unique(kinds, return_index=True)[1][kinds]


def mean_vol(dynamics: CheyetteDynamics, time: Array) -> Array:
    """The mean of eta at each time, under that time's forward measure."""
    check_horizon(time)
    return _refined(dynamics, lambda density: density.mean_vol(time))
