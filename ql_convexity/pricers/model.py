"""Prices from a term structure model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from copy import copy
from typing import Any

import QuantLib as ql

from .. import inputs, internal
from ..errors import naming
from ..futures import contracts
from ..futures.codes import Contract, as_contract
from ..internal import Range
from ..methods.numerics.rates import Estimate
from ..methods.numerics.sampling import MAX_PATHS, MIN_PATHS, Sampling
from ..models.base import Model
from ..models.parameters import Held
from ..progress import reporter
from ..unions import ModelMethod, Scalar
from .base import Pricer
from .model_engine import ModelEngine
from .model_methods import methods_for
from .results import AdjustedRate

DEFAULT_PATHS = 2**16
MAX_STEPS_PER_YEAR = 500


# Pickles of 0.1.0 name this.
_show_progress = reporter(True, "paths")


class ModelPricer(Pricer):
    """Prices under a model. It takes no curve: each forward comes from its index's own curves.

    `method` is "exact" or "chaos" for Gaussian models, "pde" for `Cheyette`, "malliavin" for
    `Cheyette`, `HullWhite` and `HoLee`, or "monte_carlo" for all. None picks "exact" or "pde".

    A simulation runs at least `paths` paths from `seed`. For `Cheyette`, `steps_per_year` defaults
    to a number that keeps the time-step bias under the standard error. `progress` is True, for a
    bar from tqdm, or a function of the paths done and the paths in all.

    >>> flat = ql.FlatForward(0, ql.TARGET(), 0.03, ql.Actual365Fixed())
    >>> curve = ql.YieldTermStructureHandle(flat)
    >>> fixing = ql.TARGET().advance(ql.Settings.instance().evaluationDate, 10, ql.Years)
    >>> cms10y = ql.EuriborSwapIsdaFixA(ql.Period("10Y"), curve)
    >>> round(1e4 * ModelPricer(HullWhite(0.03, 0.01)).cms(cms10y, fixing, fixing).adjustment)
    32
    """

    def __init__(
        self,
        model: Model,
        method: ModelMethod | None = None,
        *,
        paths: int = DEFAULT_PATHS,
        seed: int = 0,
        steps_per_year: int | None = None,
        progress: bool | Callable[[int, int], object] = False,
    ) -> None:
        advice = "QuantLib's own models go through from_quantlib(model)"
        self._model = inputs.instance(
            "model", model, Model, "a model such as qlc.HullWhite(a, sigma)", advice
        )
        methods = list(methods_for(model))
        name = f"the method for {type(model).__name__}"
        self._method = methods[0] if method is None else inputs.choice(name, method, methods)
        if steps_per_year is not None:
            inputs.whole_number("steps_per_year", steps_per_year, 1, MAX_STEPS_PER_YEAR)
        self._sampling = Sampling(
            inputs.whole_number("paths", paths, MIN_PATHS, MAX_PATHS),
            inputs.whole_number("seed", seed, 0, 2**64),
            steps_per_year,
            reporter(progress, "paths"),
        )

    @property
    def model(self) -> Model:
        return self._model

    @property
    def method(self) -> str:
        return self._method

    @property
    def _ranges(self) -> Mapping[str, Range]:
        return internal.ranges(self._model)

    @property
    def _parameters(self) -> Mapping[str, Held]:
        return internal.parameters(self._model, free_only=True)

    def _replace(self, **changes: Any) -> ModelPricer:
        other = copy(self)
        other._model = internal.replaced(self._model, **changes)
        return other

    def _engine(self) -> ModelEngine:
        return ModelEngine(self._model, self._method, self._sampling)

    def _observables(self) -> list[ql.Observable]:
        return internal.observables(self._model)

    def _growth(self, contract: contracts.Future) -> Estimate:
        contract._check_not_expired()
        return self._engine().growths([contract])

    def _stderr(self, growth: Estimate, scale: float) -> float | None:
        return None if growth.stderr is None else scale * float(growth.stderr[0])

    def future(self, contract: Contract) -> AdjustedRate:
        """From the curve of the contract's index to the futures rate, which is `rate`.

        >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
        >>> round(pricer.future(future("ER3Z27", market.overnight)).rate, 5)
        0.02468
        """
        contract = as_contract(contract)
        with naming(contract):
            growth = self._growth(contract)
            forward = contract._forward()
        scale = contracts.sensitivity(contract, forward)
        return AdjustedRate(
            forward, scale * float(growth.value[0]), self._method, self._stderr(growth, scale)
        )

    def implied_forward(self, contract: Contract, price: Scalar) -> AdjustedRate:
        """From a price such as 96.495 to the `forward`. It needs no curve and no past fixing.

        For a running contract that is the forward of the whole period, fixed part included.

        >>> pricer = ModelPricer(HullWhite(0.03, 0.01))
        >>> round(pricer.implied_forward(future("SR3Z35"), 96.495).rate, 5)
        0.03505
        """
        contract = as_contract(contract)
        with naming(contract):
            rate = contracts.futures_rate(price)
            growth = self._growth(contract)
        adjustment = contracts.adjustment_from_rate(contract, rate, float(growth.value[0]))
        stderr = self._stderr(growth, contracts.sensitivity(contract, rate))
        return AdjustedRate(rate - adjustment, adjustment, self._method, stderr)

    def __repr__(self) -> str:
        return f"ModelPricer({self._model!r}, {self._method!r})"


def as_model_pricer(model: Model | ModelPricer) -> ModelPricer:
    return model if isinstance(model, ModelPricer) else ModelPricer(model)
