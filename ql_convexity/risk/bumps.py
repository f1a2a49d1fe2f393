"""Copies of a pricer with one parameter moved."""

from __future__ import annotations

from collections.abc import Iterator

from .. import inputs
from ..models import parameters
from ..pricers.base import Pricer
from ..pricers.market import MarketPricer
from ..pricers.model import ModelPricer
from ..pricers.quanto import QuantoPricer

# As a share of each parameter's typical size: 0.1 bp for a volatility.
_BUMP = 1e-3

# A parameter's name, the pricers with it moved down and up, and the distance between the two.
Bumped = tuple[str, Pricer, Pricer, float]


def _ends(value: float, allowed: parameters.Range) -> tuple[float, float]:
    """One-sided at the edge of the range."""
    step = _BUMP * allowed.unit
    return max(value - step, allowed.low), min(value + step, allowed.high)


def _model_bumps(pricer: ModelPricer) -> Iterator[Bumped]:
    model = pricer.model
    for name, parameter in model._free_parameters.items():
        values = [inputs.current(name, piece) for piece in parameters.pieces(parameter)]
        for i, value in enumerate(values):
            ends = _ends(value, model._ranges[name])
            moved = (
                parameters.with_values(parameter, [*values[:i], end, *values[i + 1 :]])
                for end in ends
            )
            down, up = (pricer._with_model(model._replace(**{name: each})) for each in moved)
            yield name if len(values) == 1 else f"{name}[{i}]", down, up, ends[1] - ends[0]


def bumped(pricer: Pricer) -> Iterator[Bumped]:
    if isinstance(pricer, ModelPricer):
        yield from _model_bumps(pricer)
    elif isinstance(pricer, MarketPricer):
        low, high = _ends(
            inputs.current("mean_reversion", pricer.mean_reversion), parameters.REVERSION
        )
        yield (
            "mean_reversion",
            pricer._replace(mean_reversion=low),
            pricer._replace(mean_reversion=high),
            high - low,
        )
    else:
        assert isinstance(pricer, QuantoPricer)
        for name, down, up, width in bumped(pricer.pricer):
            yield name, pricer._around(down), pricer._around(up), width
