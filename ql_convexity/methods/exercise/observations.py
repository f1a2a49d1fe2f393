"""What a payment and an observation are worth at each node of a slice."""

from typing import NamedTuple

import numpy as np

from ..gaussian.growth import GrowthRate
from ..numerics.adjoint import plain
from ..numerics.payoffs import Band, Payoff, takes_rates_apart
from ..numerics.rates import Accruals, Array, Basket
from .contract import CouponObservation, Payments
from .lattice import Slice
from .quantile_map import ModelRate
from .smoothing import cell_average, smoothed

# What an overnight rate has still to move within its period is one more axis, with these nodes.
_SPACING = 0.4
_SHOCKS = _SPACING * np.arange(-12, 13)
_SHOCK_WEIGHTS = np.exp(-(_SHOCKS**2) / 2) / np.exp(-(_SHOCKS**2) / 2).sum()


def value_of(payments: Payments, here: Slice) -> Array:
    return here.log_bonds(payments.times).sums(payments.amounts)


def bond_of(maturity: float, here: Slice) -> Array:
    return value_of(Payments(np.array([maturity]), np.ones(1)), here)


def mean_under(bond: Array, values: Array, here: Slice) -> Array:
    """The mean under the forward measure of a bond's maturity."""
    measure = here.weights() * bond
    return (measure * values).sum() / measure.sum()


def _later(times: Array, time: float) -> Array:
    """A rate that is read after its period starts is read for the same tenor from then on."""
    return times + max(time - times.min(), 0.0)


def swap_legs(basket: Basket, here: Slice) -> Array:
    """One row's at-the-money swaps, and then their annuities, over today's annuities."""
    # The last maturity is the payment, which is no part of the rate.
    logs = here.log_bonds(_later(basket.maturities()[0, :-1], here.time))
    return logs.by_term(basket).sums(basket.coefficients()[0])


class GridRates(NamedTuple):
    """An observation's rate in the model. It may have a first axis of shocks, or of two rates."""

    rates: Array
    axes: tuple[int, ...]
    shock_weights: Array | None = None


def _in_the_model(rate: Basket | Accruals, has_payoff: bool, here: Slice) -> GridRates:
    if isinstance(rate, Basket):
        excess = rate.excess(swap_legs(rate, here)[None])[0]
        return GridRates(rate.forward[0][..., None, None] + excess, here.random_axes)
    known = -here.log_bonds(_later(rate.times[0], here.time)).log_sum(rate.weights[0])
    drift, variance = here.growth_moments(rate)
    mean = known + drift
    if not has_payoff:
        expected = GrowthRate(rate, mean[None], (np.zeros(mean.shape) + variance)[None]).mean[0]
        return GridRates(expected, here.random_axes)
    growths = mean + _SHOCKS[:, None, None] * np.sqrt(variance)
    rates = rate.forward + rate.excess(growths[None])[0]
    return GridRates(rates, (0, *here.random_axes), _SHOCK_WEIGHTS[:, None, None])


class Index(NamedTuple):
    """An observation on a slice, with the smile's distribution: its rate and its payoff."""

    rates: Array
    payoff: Payoff
    model: GridRates


def index_of(observation: CouponObservation, here: Slice, model: GridRates | None = None) -> Index:
    """A sharp barrier is moved to where it has its market probability, which is the same map."""
    rate, payoff, smile = observation.rate, observation.payoff, observation.smile
    assert isinstance(rate, Basket | Accruals)
    model = model or _in_the_model(rate, payoff is not None, here)
    if smile is None:
        return Index(model.rates, payoff, model)
    weights = here.weights() * bond_of(smile.payment, here)
    if model.shock_weights is not None:
        weights = weights * model.shock_weights
    if takes_rates_apart(payoff):
        each = zip(model.rates, smile.quantiles)
        rates = [ModelRate.of(own, weights, model.axes).mapped(own, knots) for own, knots in each]
        return Index(np.stack(rates), payoff, model)
    own = ModelRate.of(model.rates, weights, model.axes)
    if len(smile.quantiles):
        return Index(own.mapped(model.rates, smile.quantiles[0]), payoff, model)
    assert isinstance(payoff, Band)
    lower, upper = (
        barrier if np.isinf(barrier) else own.strike_with(probability)
        for barrier, probability in zip(payoff.barriers, smile.probabilities)
    )
    return Index(model.rates, Band(lower.reshape(1), upper.reshape(1), payoff.width), model)


def _with_unmapped_part(values: Array, index: Index, multiple: Array | float) -> Array:
    """The payoff's options are on the mapped rate, and its linear part on the model's own.

    The result is kept within the payoff's range.
    """
    assert index.payoff is not None
    sharp = index.payoff.at(index.rates)
    moved = sharp + multiple * (index.model.rates - index.rates)
    return values + np.clip(moved, plain(sharp).min(), plain(sharp).max()) - sharp


def payoff_values(observation: CouponObservation, index: Index) -> Array:
    """The observation at each node, and each shock if it has any."""
    payoff = index.payoff
    axes = index.model.axes
    if payoff is None:
        values = index.rates
    elif payoff.takes_rates_apart:
        values = cell_average(payoff.at, index.rates, axes)
    else:
        values = smoothed(payoff, index.rates, axes)
        if observation.smile is not None and np.any(plain(observation.smile.unmapped)):
            values = _with_unmapped_part(values, index, observation.smile.unmapped)
    return observation.gearing * values + observation.spread


def observed(observation: CouponObservation, here: Slice) -> tuple[Array, Index | None]:
    """An observation's value at each node, and its index unless that is known."""
    if not isinstance(observation.rate, Basket | Accruals):
        return np.full((1, 1), observation.gearing * observation.rate + observation.spread), None
    index = index_of(observation, here)
    values = payoff_values(observation, index)
    shocks = index.model.shock_weights
    return values if shocks is None else (shocks * values).sum(axis=0), index
