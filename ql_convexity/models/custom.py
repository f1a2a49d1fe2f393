"""The base classes of users' own models."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import QuantLib as ql

from .. import inputs
from ..errors import ConvexityError
from ..methods import catalogue
from ..methods.gaussian.volatility import FunctionVolatility
from ..methods.numerics.rates import Array
from ..methods.numerics.steps import Steps, all_breaks
from ..methods.simulation.process import StateProcess
from .base import Model, Process
from .functions import check_zero_at_maturity, checked_bond_vol
from .parameters import Parameter, Range

# A parameter as a function of an array of times in years.
OfTime = Callable[[Array], Array]

_ANY_MATURITIES = np.array([1.0, 5.0, 10.0])


class _CustomModel(Model):
    ranges: ClassVar[dict[str, Range]] = {}

    def __init_subclass__(cls) -> None:
        cls._ranges = cls.ranges

    def __init__(
        self, *, day_counter: ql.DayCounter | None = None, **parameters: Parameter
    ) -> None:
        if parameters.keys() != self.ranges.keys():
            raise ConvexityError(
                f"{type(self).__name__} takes the parameters {sorted(self.ranges)} of its ranges, "
                f"not {sorted(parameters)}"
            )
        super().__init__(day_counter, **parameters)


class GaussianModel(_CustomModel):
    """The base of a new Gaussian model, which lists its `ranges` and defines `bond_volatility`.

    It then has the methods "exact", "chaos" and "monte_carlo".

    Args:
        day_counter: Turns dates into years. It is Actual/365 (Fixed) by default.
        **parameters: A number, quote or `Piecewise` for each name in `ranges`.
    """

    @abstractmethod
    def bond_volatility(self, t: Array, maturity: Array, **parameters: OfTime) -> Array:
        """The lognormal volatility of a zero bond, in decimals. It is zero at maturity.

        Args:
            t: Times in years.
            maturity: The bond's maturities in years, in the shape of `t` and never before it.
            **parameters: Each parameter by name, as a function of time.

        Returns:
            An array with the shape of `t` and a last axis of independent factors.
        """

    def _build(self, values: dict[str, Steps]) -> Process:
        def bond_vol(time: Array, maturity: Array) -> Array:
            return checked_bond_vol(
                lambda t, u: self.bond_volatility(t, u, **values), time, maturity
            )

        check_zero_at_maturity(bond_vol)
        return FunctionVolatility(bond_vol, all_breaks(*values.values()))


class SimulatedModel(_CustomModel):
    """The base of a new family of models, which lists its `ranges` and defines `process`.

    Its method is "monte_carlo", which prices every rate and payoff except under a quanto.

    Args:
        day_counter: Turns dates into years. It is Actual/365 (Fixed) by default.
        **parameters: A number, quote or `Piecewise` for each name in `ranges`.
    """

    _methods = catalogue.FOR_ANY_PROCESS

    @abstractmethod
    def process(self, **parameters: OfTime) -> StateProcess[Any]:
        """The model's process for today's parameters.

        Args:
            **parameters: Each parameter by name, as a function of time. Its `breaks` are the
                times in years at which it jumps, and the process must list them as its own.
        """

    def _build(self, values: dict[str, Steps]) -> Process:
        process = inputs.instance(
            "its process", self.process(**values), StateProcess, "a StateProcess"
        )
        if missing := set(all_breaks(*values.values())) - set(process.breaks):
            raise ConvexityError(
                f"a parameter jumps at {min(missing):g} years, which is not one of "
                "its process's breaks"
            )
        logs = np.asarray(process.log_bonds(process.start(2), 0.0, _ANY_MATURITIES))
        if logs.shape != (len(_ANY_MATURITIES), 2) or not np.allclose(logs, 0.0):
            raise ConvexityError(
                "log_bonds must have shape (maturities, paths) and be zero today, since each bond "
                "is relative to its forward value"
            )
        return process


class GivenProcess(Model):
    """A process that we have fitted ourselves. Users never see one."""

    _ranges: ClassVar = {}

    def __init__(self, process: Process, day_counter: ql.DayCounter) -> None:
        self._process = process
        super().__init__(day_counter)

    def _build(self, values: dict[str, Steps]) -> Process:
        return self._process
