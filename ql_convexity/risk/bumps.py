"""Copies of a pricer with one parameter moved."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from .. import inputs, internal
from ..models.parameters import pieces, with_values
from ..pricers.base import Pricer

# As a share of each parameter's typical size: 0.1 bp for a volatility.
_BUMP = 1e-3


class Bumped(NamedTuple):
    name: str
    down: Pricer
    up: Pricer
    width: float


def bumped(pricer: Pricer) -> Iterator[Bumped]:
    for name, parameter in internal.parameters(pricer, free_only=True).items():
        allowed = internal.ranges(pricer)[name]
        values = [inputs.current(name, piece) for piece in pieces(parameter)]
        for i, value in enumerate(values):
            # One-sided at the edge of the range.
            step = _BUMP * allowed.unit
            low, high = max(value - step, allowed.low), min(value + step, allowed.high)
            moved = [
                with_values(parameter, [*values[:i], end, *values[i + 1 :]]) for end in (low, high)
            ]
            down, up = (internal.replaced(pricer, **{name: each}) for each in moved)
            yield Bumped(name if len(values) == 1 else f"{name}[{i}]", down, up, high - low)
