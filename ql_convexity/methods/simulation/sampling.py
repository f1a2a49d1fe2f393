"""What the two simulation methods share: their settings and their standard errors.

Source: Glasserman, "Monte Carlo Methods in Financial Engineering" (2003).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..numerics.rates import Array, Estimate

MIN_PATHS = 64
MAX_PATHS = 2**27


@dataclass(frozen=True)
class Sampling:
    """`progress` is called with the paths done and the paths in all."""

    paths: int
    seed: int
    steps_per_year: int | None = None
    progress: Callable[[int, int], object] | None = None

    def report(self, done: int, total: int) -> None:
        if self.progress is not None:
            self.progress(done, total)


def antithetic(factors: int, pairs: int, random: np.random.Generator) -> Array:
    draws = random.standard_normal((factors, pairs))
    return np.hstack([draws, -draws])


def from_sums(level: Array, sums: Array, squares: Array, count: int) -> Estimate:
    """`level` plus the mean of `count` independent samples, from their sum and sum of squares."""
    mean = sums / count
    return Estimate(level + mean, np.sqrt(np.maximum(squares / count - mean**2, 0) / (count - 1)))
