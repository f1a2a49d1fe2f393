"""Find the arbitrage in one smile's quotes, and remove it by the least change in volatility.

The least sum of absolute changes moves few quotes. It is a linear programme, as in Cohen, Reisinger
and Wang, "Detecting and repairing arbitrage in traded option prices" (2020).
"""

from __future__ import annotations

import numpy as np

from ...errors import ConvexityError
from ..numerics.rates import Array, distinct_rows

# A repaired option keeps this share of its price, so that it still has a volatility.
_LEAST_SHARE = 1e-3
# A butterfly is negative if it is below this share of the price at its centre.
_ROUNDING = 1e-10


def _conditions(x: Array) -> tuple[Array, Array]:
    """A and b such that A @ prices + b >= 0 for out-of-the-money prices free of arbitrage.

    `x` increases through zero. The rows are the lowest put spread, each butterfly, and the highest
    call spread: the probabilities that the quotes give to each strike.
    """
    slopes = np.diff(np.eye(len(x)), axis=0) / np.diff(x)[:, None]
    return np.diff(slopes, axis=0, prepend=0.0, append=0.0), 1.0 * (x == 0)


def arbitrage(x: Array, prices: Array, used: Array) -> Array:
    """Whether the `used` quotes give each strike a negative probability: (smiles, quotes)."""
    result = np.zeros(x.shape, dtype=bool)
    for pattern in distinct_rows(used)[0]:
        some = np.ix_((used == pattern).all(axis=1), pattern)
        slopes = np.diff(prices[some]) / np.diff(x[some])
        chances = np.diff(slopes, prepend=0.0, append=0.0) + (x[some] == 0)
        result[some] = chances < -_ROUNDING * prices[some]
    return result


def repaired(x: Array, prices: Array, vegas: Array) -> Array:
    """The nearest prices free of arbitrage. The one at the money stays."""
    from scipy.optimize import milp

    matrix, constant = _conditions(x)
    # The unknowns are each quote's rise and then its fall, in volatility.
    effect = matrix * vegas
    size = np.abs(effect).max(axis=1)
    free = np.where(x == 0, 0.0, np.inf)
    most = np.concatenate([free, np.minimum(free, (1 - _LEAST_SHARE) * prices / vegas)])
    rows = np.hstack([effect, -effect]) / size[:, None]
    least = -(matrix @ prices + constant) / size
    # With no integer unknowns this is `linprog`, less a millisecond of checks.
    result = milp(np.ones(2 * len(x)), constraints=(rows, least, np.inf), bounds=(0.0, most))
    if not result.success:
        raise ConvexityError("its quotes are too far from any smile that is free of arbitrage")
    rise, fall = result.x.reshape(2, -1)
    return prices + vegas * (rise - fall)
