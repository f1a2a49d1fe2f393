"""What a decision can expect, given what it has seen. Each array has a column for each path.

Source: Longstaff and Schwartz, "Valuing American options by simulation" (2001).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.polynomial.polynomial import polyvander

from ..methods.numerics.rates import Array

_DEGREE = 4
# A second regression looks only at this share of the paths, those nearest to the first's boundary.
_NEAR_THE_BOUNDARY = 0.4
# The count of bins is this power of the count of paths, so that their noise and width both shrink.
_BINS_POWER = 0.4


def fitted(features: Array, target: Array) -> Array:
    """The regression of the target, which is best where it changes sign."""
    first = np.linalg.lstsq(features.T, target, rcond=1e-9)[0] @ features
    near = np.abs(first) <= np.quantile(np.abs(first), _NEAR_THE_BOUNDARY)
    second = np.linalg.lstsq(features.T[near], target[near], rcond=1e-9)[0] @ features
    return np.where(near, second, first)


def features_of(state: Array, rates: Sequence[Array]) -> Array:
    """Polynomials in the factors, and some rates that the decision knows or expects."""
    x, *rest = state / (state.std(axis=1, keepdims=True) + 1e-300)
    if rest:
        first = polyvander(x, _DEGREE).T
        second = polyvander(rest[0], _DEGREE).T
        powers = [first[i] * second[j] for i in range(_DEGREE + 1) for j in range(_DEGREE + 1 - i)]
    else:
        powers = list(polyvander(x, 2 * _DEGREE - 1).T)
    return np.array([*powers, *(100 * rate for rate in rates)])


def expected_coupon(state: Array, index_rate: Array, coupon_rate: Array) -> Array:
    """The mean of a coupon that fixes soon, given the state. It may jump, as no polynomial can.

    The paths are sorted by their forward of the coupon's index, and the coupon is averaged in bins.
    """
    slopes = np.linalg.lstsq(state.T, index_rate - index_rate.mean(), rcond=1e-9)[0]
    forward = slopes @ state
    bins = np.array_split(forward.argsort(), round(len(forward) ** _BINS_POWER))
    centres = [forward[paths].mean() for paths in bins]
    means = [coupon_rate[paths].mean() for paths in bins]
    return np.interp(forward, centres, means)
