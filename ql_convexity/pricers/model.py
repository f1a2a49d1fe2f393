"""Prices from a term structure model."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from copy import copy
from functools import partial
from typing import Any

import numpy as np

from .. import inputs
from ..adapters.market import Market
from ..adapters.overnight import OvernightObservation
from ..adapters.term_rates import SpreadObservation, TermObservation
from ..dates import Clock
from ..errors import ConvexityError, naming, warn
from ..futures import contracts
from ..futures.codes import as_contract
from ..methods.cheyette import malliavin, paths, pde
from ..methods.cheyette.dynamics import CheyetteDynamics
from ..methods.gaussian import chaos, exact, growth, sobol
from ..methods.gaussian.exposure import term_exposure
from ..methods.gaussian.volatility import GaussianVolatility
from ..methods.numerics.payoffs import Payoff
from ..methods.numerics.quanto import Exposure
from ..methods.numerics.rates import Accruals, Basket, Estimate
from ..methods.numerics.sampling import MAX_PATHS, MIN_PATHS, Sampling
from ..models.base import Model
from ..models.cheyette import Cheyette
from ..models.gaussian import HoLee, HullWhite
from .base import Pricer
from .engine import Engine, Observation, SingleObservation, finite
from .results import AdjustedRate

DEFAULT_PATHS = 2**16
MAX_STEPS_PER_YEAR = 500


def supported_methods(model: Model) -> tuple[str, ...]:
    """The most accurate deterministic method comes first."""
    if isinstance(model, Cheyette):
        return "pde", "malliavin", "monte_carlo"
    if isinstance(model, HullWhite | HoLee):
        return "exact", "chaos", "malliavin", "monte_carlo"
    return "exact", "chaos", "monte_carlo"


def _show_progress(done: int, total: int) -> None:
    print(f"\r{done:,} of {total:,} paths", end="\n" * (done == total), file=sys.stderr, flush=True)


class ModelEngine(Engine):
    def __init__(self, model: Model, method: str, sampling: Sampling) -> None:
        super().__init__(Market(Clock(model.day_counter)), method)
        self._sampling = sampling
        self._frozen: Any = model._freeze(self.market.clock)
        self._gaussian = isinstance(self._frozen, GaussianVolatility)

    @property
    def _dynamics(self) -> CheyetteDynamics:
        if not self._gaussian:
            return self._frozen
        (reversion,), (sigma,) = self._frozen.reversions, self._frozen.sigmas
        return CheyetteDynamics(reversion, lambda time, x, y: sigma(time), self._frozen.breaks)

    def _require_no_option(self, payoff: Payoff) -> None:
        if payoff is not None:
            accurate = "exact" if self._gaussian else "pde"
            raise ConvexityError(
                f'method "{self.method}" approximates only the expected rate; price caps, floors '
                f'and options with "{accurate}" or "monte_carlo"'
            )

    def basket(self, basket: Basket, payoff: Payoff) -> Estimate:
        if self.method == "monte_carlo":
            simulate = sobol.term_rates if self._gaussian else paths.term_rates
            return simulate(self._sampling, self._frozen, basket, payoff)
        if self.method in ("exact", "pde"):
            return (exact.term_rates if self._gaussian else pde.term_rates)(
                self._frozen, basket, payoff
            )
        self._require_no_option(payoff)
        if self.method == "chaos":
            return chaos.term_rates(self._frozen, basket)
        return malliavin.term_rates(self._dynamics, basket)

    def accruals(self, periods: Accruals, payoff: Payoff) -> Estimate:
        if self.method == "monte_carlo":
            simulate = sobol.accruals if self._gaussian else paths.accruals
            return simulate(self._sampling, self._frozen, periods, payoff)
        if self.method in ("exact", "pde"):
            return (exact.accruals if self._gaussian else pde.accruals)(
                self._frozen, periods, payoff
            )
        self._require_no_option(payoff)
        if self.method == "chaos":
            return chaos.accruals(self._frozen, periods)
        return malliavin.accruals(self._dynamics, periods)

    def compute(self, observation: Observation, payoff: Payoff) -> Estimate:
        if isinstance(observation, OvernightObservation):
            return self.accruals(observation.accruals, payoff)
        if isinstance(observation, SpreadObservation):
            result = self.basket(
                Basket(tuple(p.rates for p in observation.parts), observation.weights), payoff
            )
            if payoff is not None and self._has_one_factor:
                warn(
                    "a one-factor model moves both rates together, so it cannot price a spread "
                    "option sensibly; use G2, or MarketPricer with a correlation"
                )
            return result
        if self.method == "malliavin" and observation.group.conventions.tenor is None:
            self._require_no_option(payoff)
            return malliavin.ibor(self._dynamics, observation.rates)
        return self.basket(Basket.of(observation.rates), payoff)

    @property
    def _has_one_factor(self) -> bool:
        return not self._gaussian or self._frozen.bond_vol(np.zeros(1), np.ones(1)).shape[-1] == 1

    def exposure(self, observation: SingleObservation) -> Exposure:
        volatility = self._frozen
        if not self._gaussian:
            frozen = self.method == "malliavin"
            volatility = volatility.gaussian(
                volatility.frozen_vol if frozen else partial(pde.mean_vol, volatility)
            )
        if isinstance(observation, TermObservation):
            return Exposure(term_exposure(volatility, observation.rates))
        return Exposure(
            observation.accruals.scale * growth.moments(volatility, observation.accruals)[2]
        )

    def growths(self, futures: Sequence[contracts.Future]) -> Estimate:
        """Each contract's growth, as `contracts.unit_accruals` defines it."""
        with np.errstate(all="ignore"):
            estimate = self.accruals(contracts.unit_accruals(futures, self.market.clock), None)
        finite(estimate.value)
        return estimate


class ModelPricer(Pricer):
    """Prices under a model. It takes no curve: each forward comes from its index's own curves.

    `method` is "exact" or "chaos" for Gaussian models, "pde" for `Cheyette`, "malliavin" for
    `Cheyette`, `HullWhite` and `HoLee`, or "monte_carlo" for all. None picks "exact" or "pde".

    A simulation runs at least `paths` paths from `seed`. For `Cheyette`, `steps_per_year` defaults
    to a number that keeps the time-step bias under the standard error. `progress` is True, to show
    a counter, or a function of the paths done and the paths in all.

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
        method: str | None = None,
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
        methods = supported_methods(model)
        name = f"the method for {type(model).__name__}"
        self._method = methods[0] if method is None else inputs.choice(name, method, methods)
        if steps_per_year is not None:
            inputs.whole_number("steps_per_year", steps_per_year, 1, MAX_STEPS_PER_YEAR)
        inputs.instance("progress", progress, bool | Callable, "True, False or a function")
        self._sampling = Sampling(
            inputs.whole_number("paths", paths, MIN_PATHS, MAX_PATHS),
            inputs.whole_number("seed", seed, 0, 2**64),
            steps_per_year,
            _show_progress if progress is True else progress or None,
        )

    @property
    def model(self) -> Model:
        return self._model

    @property
    def method(self) -> str:
        return self._method

    def _with_model(self, model: Model) -> ModelPricer:
        other = copy(self)
        other._model = model
        return other

    def _engine(self) -> ModelEngine:
        return ModelEngine(self._model, self._method, self._sampling)

    def _observables(self) -> list[Any]:
        return self._model._observables()

    def _growth(self, contract: contracts.Future) -> tuple[float, Any]:
        contract._check_not_expired()
        estimate = self._engine().growths([contract])
        return float(estimate.value[0]), None if estimate.stderr is None else float(
            estimate.stderr[0]
        )

    def future(self, contract: Any) -> AdjustedRate:
        """From the curve of the contract's index to the futures rate, which is `rate`."""
        contract = as_contract(contract)
        with naming(contract):
            change, error = self._growth(contract)
            forward = contract._forward()
        scale = contracts.sensitivity(contract, forward)
        return AdjustedRate(forward, scale * change, self._method, error and scale * error)

    def implied_forward(self, contract: Any, price: Any) -> AdjustedRate:
        """From a price such as 96.495 to the `forward`. It needs no curve and no past fixing.

        For a running contract that is the forward of the whole period, fixed part included.
        """
        contract = as_contract(contract)
        with naming(contract):
            rate = contracts.futures_rate(price)
            change, error = self._growth(contract)
        adjustment = contracts.adjustment_from_rate(contract, rate, change)
        stderr = error and contracts.sensitivity(contract, rate) * error
        return AdjustedRate(rate - adjustment, adjustment, self._method, stderr)

    def __repr__(self) -> str:
        return f"ModelPricer({self._model!r}, {self._method!r})"


def as_model_pricer(model: Any) -> ModelPricer:
    return model if isinstance(model, ModelPricer) else ModelPricer(model)
