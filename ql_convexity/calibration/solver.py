"""Least squares over a model's parameters, which notices those that the quotes leave open."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import scipy

from .. import inputs, internal
from ..dates import Clock
from ..errors import ConvexityError
from ..methods.numerics.rates import Array
from ..models import parameters
from ..models.base import Model
from ..progress import Report
from .options import Quoted

_MAX_STEPS = 60
# The error, in bp, given to a trial model that cannot be priced, so that the solver backs away.
_UNPRICEABLE = 1e4
# Quotes are good to about this many bp. A parameter is open if so little moves it by its unit.
_NOISE = 0.1
# Then a unit's distance from the start costs as much as an error of this many bp.
_PULL = 0.5


class Unknowns:
    """The parameter values that the solver moves, as one vector."""

    def __init__(self, model: Model, names: Sequence[str], horizon: float) -> None:
        self._model, self._steps = model, internal.values(model, Clock(model.day_counter))
        # No option sees a piece that starts after the last expiry. It follows the one before.
        self._counts = {
            name: 1
            + sum(time < horizon - 1e-9 or name in ("a", "b") for time in self._steps[name].breaks)
            for name in names
        }
        self.names = [
            name if count == 1 else f"{name}[{i}]"
            for name, count in self._counts.items()
            for i in range(count)
        ]
        ranges = [
            internal.ranges(model)[name]
            for name, count in self._counts.items()
            for _ in range(count)
        ]
        self.low, self.high, self.unit = (
            np.array([getattr(r, end) for r in ranges]) for end in ("low", "high", "unit")
        )
        start = [
            value
            for name, count in self._counts.items()
            for value in self._steps[name].values[:count]
        ]
        self.start = np.clip(start, self.low + 0.05 * self.unit, self.high - 0.01 * self.unit)

    def model(self, vector: Array) -> Model:
        values, left = (
            {name: list(steps.values) for name, steps in self._steps.items()},
            list(vector),
        )
        for name, count in self._counts.items():
            own, left = left[:count], left[count:]
            values[name] = own + own[-1:] * (len(values[name]) - count)
        given = internal.parameters(self._model)
        return internal.replaced(
            self._model,
            **{name: parameters.with_values(given[name], each) for name, each in values.items()},
        )


def choose(model: Model, fixed: Iterable[str], options: Sequence[Quoted]) -> Unknowns:
    fixed = inputs.items("fixed", fixed, "a list of names")
    for name in fixed:
        inputs.choice("each name in fixed", name, internal.parameters(model))
    has_smile = any(each.offset for each in options)
    names = [
        name
        for name in internal.parameters(model, free_only=True)
        if name not in fixed and (has_smile or name not in ("skew", "curvature"))
    ]
    if not names:
        raise ConvexityError("fixed leaves no parameter to fit")
    horizon = max(each.horizon for each in options)
    # A volatility with a piece for each option fits by itself, and leaves the rest undetermined.
    for name in names:
        if internal.ranges(model)[name] in (parameters.VOLATILITY, parameters.SCALE):
            alone = Unknowns(model, [name], horizon)
            if len(alone.start) >= len(options):
                return alone
    return Unknowns(model, names, horizon)


def solve(
    unknowns: Unknowns, errors: Callable[[Model], Array], count: int, report: Report | None
) -> tuple[Model, list[str]]:
    """The best model for `count` errors in bp, and the parameters that they do not determine."""
    start, steps = unknowns.start / unknowns.unit, itertools.count(1)
    most = 2 * _MAX_STEPS * (len(start) + 1)

    def residuals(scaled: Array, pull: float) -> Array:
        if report is not None:
            report(min(next(steps), most - 1), most)
        try:
            misses = errors(unknowns.model(scaled * unknowns.unit))
        except ConvexityError:
            misses = np.full(count, _UNPRICEABLE)
        return np.concatenate([misses, pull * (scaled - start)]) if pull else misses

    def best(pull: float) -> Any:
        bounds = unknowns.low / unknowns.unit, unknowns.high / unknowns.unit
        return scipy.optimize.least_squares(
            residuals,
            start,
            bounds=bounds,
            max_nfev=_MAX_STEPS,
            ftol=1e-7,
            xtol=1e-10,
            args=(pull,),
        )

    def left_open(jacobian: Array) -> Array:
        squares = jacobian[:count].T @ jacobian[:count] + (_NOISE / 100) ** 2 * np.eye(len(start))
        return _NOISE * np.sqrt(np.abs(np.diag(np.linalg.inv(squares)))) > 1

    found = best(0.0)
    if (is_open := left_open(found.jac)).any():
        found = best(_PULL)
        is_open |= left_open(found.jac)
    if report is not None:
        report(most, most)
    return unknowns.model(found.x * unknowns.unit), list(
        itertools.compress(unknowns.names, is_open)
    )
