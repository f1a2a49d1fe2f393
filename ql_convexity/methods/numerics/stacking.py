"""Rates that were read one at a time, joined into one batch. This is the reverse of `take`."""

from collections.abc import Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from .rates import SwapRates

# A short row of these is filled with zeros, and any other with its last entry.
_AMOUNTS = "accruals", "annuity", "floating", "weights"


def stacked(rows: Sequence[Any], name: str = "") -> Any:
    """`rows` are arrays, or tuples or dataclasses of arrays. `name` is that of their field."""
    first = rows[0]
    if isinstance(first, SwapRates) and any(each.delays for each in rows):
        # A term that is paid as it matures has no delay.
        rows = [replace(each, delays=each.delays or (each.times, each.times)) for each in rows]
    if is_dataclass(first):
        names = [each.name for each in fields(first)]
        return type(first)(*(stacked([getattr(row, x) for row in rows], x) for x in names))  # type: ignore[misc]
    if not isinstance(first, np.ndarray):
        return first and tuple(map(stacked, zip(*rows)))
    if first.ndim == 1:
        return np.concatenate(rows)
    width = max(each.shape[1] for each in rows)
    mode: Any = "constant" if name in _AMOUNTS else "edge"
    return np.vstack([np.pad(each, ((0, 0), (0, width - each.shape[1])), mode) for each in rows])
