"""Which numerical method serves which model. A new method is one module and one row here."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

from ..methods.cheyette import malliavin, paths, pde
from ..methods.cheyette.dynamics import CheyetteDynamics
from ..methods.gaussian import chaos, exact, sobol
from ..methods.gaussian.volatility import GaussianVolatility
from ..methods.interface import Method
from ..models.base import Model
from ..models.cheyette import Cheyette
from ..models.gaussian import HoLee, HullWhite

Dynamics = TypeVar("Dynamics")


def _same(frozen: Any) -> Any:
    return frozen


def _with_mean_vol(dynamics: CheyetteDynamics) -> GaussianVolatility:
    return dynamics.gaussian(partial(pde.mean_vol, dynamics))


def _with_frozen_vol(dynamics: CheyetteDynamics) -> GaussianVolatility:
    return dynamics.gaussian(dynamics.frozen_vol)


@dataclass(frozen=True)
class MethodRow(Generic[Dynamics]):
    name: str
    serves: Callable[[Model], bool]
    module: Method[Dynamics]
    prices_options: bool = True
    # From the frozen model to what the module takes.
    dynamics: Callable[[Any], Dynamics] = _same
    # From the frozen model to the Gaussian one that gives a rate's volatility to a quanto drift.
    gaussian: Callable[[Any], GaussianVolatility] = _same


def _is_cheyette(model: Model) -> bool:
    return isinstance(model, Cheyette)


def _is_gaussian(model: Model) -> bool:
    return not _is_cheyette(model)


def _is_hull_white(model: Model) -> bool:
    return isinstance(model, HullWhite | HoLee)


# A model's first row is its default, and its most accurate method that does not simulate.
METHODS: tuple[MethodRow[Any], ...] = (
    MethodRow("exact", _is_gaussian, exact),
    MethodRow("chaos", _is_gaussian, chaos, prices_options=False),
    MethodRow(
        "malliavin",
        _is_hull_white,
        malliavin,
        prices_options=False,
        dynamics=CheyetteDynamics.of_hull_white,
    ),
    MethodRow("monte_carlo", _is_gaussian, sobol),
    MethodRow("pde", _is_cheyette, pde, gaussian=_with_mean_vol),
    MethodRow(
        "malliavin", _is_cheyette, malliavin, prices_options=False, gaussian=_with_frozen_vol
    ),
    MethodRow("monte_carlo", _is_cheyette, paths, gaussian=_with_mean_vol),
)


def methods_for(model: Model) -> dict[str, MethodRow[Any]]:
    return {row.name: row for row in METHODS if row.serves(model)}
