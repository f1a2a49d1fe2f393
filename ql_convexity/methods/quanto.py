"""The quanto drift: a rate paid in another currency drifts by -rho * sigma_fx * sigma_rate."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .integration import time_rule
from .rates import Array, Basket, SwapRates, blocks, take
from .volatility import GaussianVolatility


class Exposure(NamedTuple):
    """The rate's volatility integrated up to its fixing: normal if `shift` is None."""

    integral: Array
    shift: Array | None = None

    def drifted(self, covariance: Array) -> tuple[Array, Array]:
        """The scale and offset that turn the rate into the quanto rate, for rho * sigma_fx."""
        if self.shift is None:
            return np.ones_like(self.integral), -covariance * self.integral
        change = np.expm1(-covariance * self.integral)
        return 1 + change, change * self.shift


def term_exposure(volatility: GaussianVolatility, rates: SwapRates) -> Array:
    """The integral of a swap rate's instantaneous normal volatility, on today's curve."""
    result = np.empty(len(rates.expiry))
    for rows in blocks(len(result), 4000 // rates.times.shape[1]):
        basket = Basket.of(take(rates, rows))
        time, weight = time_rule(0.0, basket.expiry, volatility.breaks)
        vols = basket.by_term(volatility.bond_vol(time[:, None], basket.maturities()[..., None]))
        swap = np.einsum("nt,ntqf->nqf", basket.coefficients()[:, 0], vols)
        result[rows] = (weight * np.linalg.norm(swap, axis=2)).sum(axis=1)
    return result
