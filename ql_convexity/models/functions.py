"""Call a user's volatility function, and check what it returns."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import ConvexityError
from ..methods.numerics.rates import Array

# Time breaks in a user's function are looked for this many years ahead.
BREAK_HORIZON = 60.0


def called(name: str, function: Callable[..., Any], *arguments: Array) -> Array:
    try:
        with np.errstate(all="ignore"):
            result = np.asarray(function(*arguments))
        return result.astype(float, casting="same_kind", copy=False)
    except Exception as error:
        raise ConvexityError(
            f"{name} failed on arrays of shape {arguments[0].shape} ({error!r}); it must be "
            "vectorised and return real numbers, so use numpy functions such as np.where"
        ) from error


def require(good: Array, values: Array, problem: str, **point: Array) -> None:
    """Raise `problem`, with the first value that is not `good` and the arguments that gave it."""
    if not good.all():
        first = np.unravel_index(np.argmin(good), good.shape)
        where = ", ".join(
            f"{name}={array[first[: array.ndim]]:.4g}" for name, array in point.items()
        )
        raise ConvexityError(problem.format(f"{values[first]:.4g} at {where}"))
