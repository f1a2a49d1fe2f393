"""What a fixing is worth at each node of a slice."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from ..gaussian.growth import GrowthRate
from ..numerics.formulas import Joint
from ..numerics.payoffs import Band, Payoff
from ..numerics.rates import Accruals, Array, Basket
from .contract import Barrier, Fixing, Payments, Trigger
from .lattice import LogBonds, Slice
from .smoothing import OnTheGrid, cell_average, cell_width, smoothed, step

# What an overnight rate has still to move within its period is one more axis, with these nodes.
_SPACING = 0.4
_SHOCKS = _SPACING * np.arange(-12, 13)
_SHOCK_WEIGHTS = np.exp(-(_SHOCKS**2) / 2) / np.exp(-(_SHOCKS**2) / 2).sum()


def value_of(payments: Payments, here: Slice) -> Array:
    return here.log_bonds(payments.times).sums(payments.amounts)


def bond_of(maturity: float, here: Slice) -> Array:
    return value_of(Payments(np.array([maturity]), np.ones(1)), here)


def _later(times: Array, time: float) -> Array:
    """A rate that is read after its period starts is read for the same tenor from then on."""
    return times + max(time - times.min(), 0.0)


def term_rates(basket: Basket, time: float, here: Slice) -> Array:
    """One row's rate on the grid, with a first axis of rates if the basket keeps them apart."""
    # The last maturity is the payment, which is no part of the rate.
    logs = here.log_bonds(_later(basket.maturities()[0, :-1], time))
    terms = LogBonds(*(basket.by_term(each[None])[0] for each in logs))
    excess = basket.excess(terms.sums(basket.coefficients()))[0]
    return basket.forward[0][..., None, None] + excess


def _of_overnight_period(period: Accruals, payoff: Payoff, time: float, here: Slice) -> Array:
    known = -here.log_bonds(_later(period.times[0], time)).log_sum(period.weights[0])
    drift, variance = here.growth_moments(period)
    mean = known + drift
    if payoff is None:
        return GrowthRate(period, mean[None], (0 * mean + variance)[None]).mean[0]
    growths = mean + _SHOCKS[:, None, None] * np.sqrt(variance)
    rates = period.forward + period.excess(growths[None])[0]
    width = cell_width(rates, (0, *here.random_axes))
    return np.tensordot(_SHOCK_WEIGHTS, smoothed(payoff, rates, width), 1)


def _payoff(fixing: Fixing, here: Slice) -> Array:
    rate = fixing.rate
    payoff = fixing.payoff
    if isinstance(rate, Accruals):
        return _of_overnight_period(rate, payoff, fixing.time, here)
    if not isinstance(rate, Basket):
        return np.array(rate)
    rates = term_rates(rate, fixing.time, here)
    if payoff is None:
        return rates
    if isinstance(payoff, Joint):
        return cell_average(payoff, rates, here.random_axes)
    return smoothed(payoff, rates, cell_width(rates, here.random_axes))


def observed(fixing: Fixing, here: Slice) -> Array:
    value = fixing.gearing * _payoff(fixing, here) + fixing.spread
    return np.expm1(value) if fixing.continuous else value


def is_in_range(fixing: object, lower: float, upper: float) -> bool:
    return bool(Band(*np.array([[lower], [upper], [0.0]]))(np.array([fixing])).item())


class TriggerRange(NamedTuple):
    """An autocall's rate on the grid, and its barriers as the model takes them."""

    rate: OnTheGrid
    lower: float
    upper: float

    @property
    def share(self) -> Array:
        """The share of each node at which the rate is in the range."""
        return self.rate.above(np.array(self.lower)) - self.rate.above(np.array(self.upper))


def trigger_range(trigger: Trigger, time: float, here: Slice) -> TriggerRange:
    lower = trigger.lower
    upper = trigger.upper
    if not isinstance(trigger.rate, Basket):
        strikes = lower.strike if lower else -np.inf, upper.strike if upper else np.inf
        known = OnTheGrid(np.array(trigger.rate), np.zeros(()))
        return TriggerRange(
            known, -np.inf if is_in_range(trigger.rate, *strikes) else np.inf, np.inf
        )
    rates = term_rates(trigger.rate, time, here)
    width = cell_width(rates, here.random_axes)
    measure = here.weights() * bond_of(trigger.payment, here)
    measure /= measure.sum()
    return TriggerRange(
        OnTheGrid(rates, width),
        _adjusted(lower, rates, width, measure) if lower else -np.inf,
        _adjusted(upper, rates, width, measure) if upper else np.inf,
    )


def _adjusted(barrier: Barrier, rates: Array, width: Array, measure: Array) -> float:
    """The strike at which the model gives the barrier the pricer's probability."""

    def miss(strike: float) -> float:
        return float(np.vdot(measure, step(rates - strike, width))) - barrier.probability

    low = rates.min() - 10 * width.max() - 1e-9
    high = rates.max() + 10 * width.max() + 1e-9
    if miss(low) <= 0:
        return low
    return high if miss(high) >= 0 else scipy.optimize.brentq(miss, low, high, xtol=1e-15)
