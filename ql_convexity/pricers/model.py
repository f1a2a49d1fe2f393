"""Prices from a term structure model."""

from collections.abc import Callable, Sequence
from copy import copy
from typing import Any

import numpy as np

from .. import inputs
from ..errors import naming
from ..methods.numerics.rates import Estimate
from ..methods.simulation.sampling import MAX_PATHS, MIN_PATHS, Sampling
from ..models.base import LiveModel, Model
from ..products import futures_terms as contracts
from ..products.codes import Contract, as_contract
from ..progress import reporter
from ..unions import ModelMethod, Scalar
from .base import Parameters, Pricer
from .engine import finite
from .model_engine import ModelEngine
from .results import AdjustedRate

DEFAULT_PATHS = 2**16
MAX_STEPS_PER_YEAR = 500


# Pickles of 0.1.0 name this.
_show_progress = reporter(True, "paths")


class ModelPricer(Pricer):
    """Prices under a model. It takes no curve: each forward comes from its index's own curves.

    Args:
        model: A model such as `HullWhite`. A QuantLib model goes through `from_quantlib`.
        method: "exact" or "chaos" for Gaussian models, "pde" for `Cheyette`, "malliavin" for
            `Cheyette`, `HullWhite` and `HoLee`, or "monte_carlo" for all. The default is "exact" or
            "pde".
        paths: A simulation runs at least this many paths.
        seed: The seed of the random numbers. The same seed gives the same result.
        steps_per_year: The time steps of a simulation that needs them, as that of `Cheyette` does.
            The default keeps their bias under the standard error.
        progress: True for a bar from tqdm, or a function of the paths done and the paths in all.

    >>> import QuantLib as ql
    >>> from ql_convexity import HullWhite, ModelPricer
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
        methods = list(LiveModel(model).methods)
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

    def _engine(self) -> ModelEngine:
        return ModelEngine(self._model, self._method, self._sampling)

    def _parameters(self) -> Parameters:
        return LiveModel(self._model).ranged_parameters

    def _replaced(self, **changes: Any) -> ModelPricer:
        return with_model(self, LiveModel(self._model).replaced(**changes))

    def future(self, contract: Contract) -> AdjustedRate:
        """The futures rate that the curve of the contract's index implies.

        Args:
            contract: A futures contract whose index has a curve.

        Returns:
            An `AdjustedRate`, whose `rate` is the futures rate.

        >>> from ql_convexity import HullWhite, ModelPricer, future, sample
        >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
        >>> round(pricer.future(future("ER3Z27", market.overnight)).rate, 5)
        0.02468
        """
        return futures_rate_of(self, as_contract(contract))

    def implied_forward(self, contract: Contract, price: Scalar) -> AdjustedRate:
        """The forward that a futures price implies. It needs no curve and no past fixing.

        Args:
            contract: A futures contract, or a code such as "SR3Z26".
            price: 100 less the rate in percent, as a number or a live quote.

        Returns:
            An `AdjustedRate`. For a running contract, its `forward` is that of the whole period,
            with the part that has fixed.

        >>> from ql_convexity import HullWhite, ModelPricer, sample
        >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
        >>> round(pricer.implied_forward("SR3Z35", 96.495).forward, 5)
        0.03055
        """
        return forward_of(self, as_contract(contract), price)

    def __repr__(self) -> str:
        return f"ModelPricer({self._model!r}, {self._method!r})"


def futures_growths(pricer: ModelPricer, futures: Sequence[contracts.FutureTerms]) -> Estimate:
    """Each contract's growth, as `contracts.unit_accruals` defines it."""
    engine = pricer._engine()
    with np.errstate(all="ignore"):
        estimate = engine.expected(contracts.unit_accruals(futures, engine.market.clock), None)
        return Estimate(finite(contracts.growths(futures, estimate.value)), estimate.stderr)


def futures_rate_of(pricer: ModelPricer, contract: contracts.FutureTerms) -> AdjustedRate:
    with naming(contract):
        contract.check_not_expired()
        growth = futures_growths(pricer, [contract])
        forward = contract.forward()
    LiveModel(pricer.model).check_volatility(forward)
    scale = contracts.sensitivity(contract, forward)
    adjustment = scale * float(growth.value[0])
    return AdjustedRate(forward, adjustment, pricer.method, _stderr(growth, scale))


def forward_of(pricer: ModelPricer, contract: contracts.FutureTerms, price: Scalar) -> AdjustedRate:
    with naming(contract):
        rate = contracts.futures_rate(price)
        contract.check_not_expired()
        growth = futures_growths(pricer, [contract])
    LiveModel(pricer.model).check_volatility(rate)
    adjustment = contracts.adjustment_from_rate(contract, rate, float(growth.value[0]))
    stderr = _stderr(growth, contracts.sensitivity(contract, rate))
    return AdjustedRate(rate - adjustment, adjustment, pricer.method, stderr)


def _stderr(growth: Estimate, scale: float) -> float | None:
    return None if growth.stderr is None else scale * float(growth.stderr[0])


def with_model(pricer: ModelPricer, model: Model) -> ModelPricer:
    """The same method and settings, on another model of the same kind."""
    other = copy(pricer)
    other._model = model
    return other


def model_engine(model: Model) -> ModelEngine:
    """An engine for the model, with its default method."""
    return ModelPricer(model)._engine()


def as_model_pricer(model: Model | ModelPricer) -> ModelPricer:
    return model if isinstance(model, ModelPricer) else ModelPricer(model)
