"""The value of one trade's rights under a pricer."""

from collections.abc import MutableMapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import QuantLib as ql

from ...adapters.rights import RightsReading
from ...dates import today
from ...errors import ConvexityError, is_quiet, quietly, warn
from ...market.forwards.indexes import TermIndex
from ...methods.exercise.contract import Contract
from ...methods.exercise.lattice import Lattices
from ...methods.exercise.refinement import on_first_lattice, solve
from ...methods.gaussian import lattice
from ...methods.numerics.rates import Array
from ...models.custom import GivenProcess
from ...products.rights import Right
from ...products.terms import Terms
from ..engine import Engine
from ..market_engine import MarketEngine
from ..model import model_engine
from ..model_engine import ModelEngine
from .basket import BasketOption, BasketPlan, CalibrationBasket
from .checks import Checks
from .contracts import ContractBuilder
from .equivalent_swaps import equivalents, market_index
from .market_data import MarketData
from .plans import Plan, Planner

# The grid is refined to this share of the nominal for each year of life, and for a month at least.
TOLERANCE = 1e-5
_SHORTEST_LIFE = 1 / 12


class RightsValue(NamedTuple):
    value: float
    # The ways in which the trade may still end early, or the one in which it has.
    rights: Sequence[Right]
    probabilities: Array
    # What a memory adds to the straight flows, if the trade cannot end early.
    memory_value: float = 0.0


def _spread_of(rates: Sequence[Terms]) -> Sequence[TermIndex]:
    """The two rates of the first spread, if any has two tenors."""
    pairs = (each.indexes for each in rates if len(each.indexes) == 2)
    return next(
        (x for x in pairs if x[0].conventions.rate_tenor != x[1].conventions.rate_tenor), ()
    )


class Rights:
    """The terms are read once. Each valuation follows the market and the date."""

    def __init__(self, reading: RightsReading, name: str = "") -> None:
        self.name = name or f"the {reading.terms.name}"
        self._reading = reading
        self.terms = reading.terms
        self.planner = Planner(reading)
        self._checks = Checks(reading, self.name)
        # A basket's swaps may be on the discount curve, which each valuation links to this.
        self._discount = ql.RelinkableYieldTermStructureHandle()
        self._baskets: MutableMapping[Plan, tuple[object, BasketPlan]] = WeakKeyDictionary()
        # This is what the given model was last checked for.
        self._checked: object = None

    def _new_basket(self, plan: Plan, engine: MarketEngine) -> BasketPlan:
        quotes = engine.settings.swaption_quotes
        index = (quotes and quotes.swap_index) or market_index(plan.rates, self._discount)
        swaps = equivalents(self.terms, plan.periods, plan.rights, index, self._discount)
        if swaps or plan.remaining is None:
            return BasketPlan(swaps, _spread_of(plan.rates), is_on_rights=True)
        dates = plan.remaining.fixing_dates()
        terms = replace(self.terms, rights=dates)
        swaps = equivalents(terms, plan.periods, dates, index, self._discount)
        return BasketPlan(swaps, _spread_of(plan.rates), is_on_rights=False)

    def _basket_of(self, plan: Plan, data: MarketData, engine: MarketEngine) -> BasketPlan:
        self._discount.linkTo(data.as_of.curve.currentLink())
        quotes = engine.settings.swaption_quotes
        if plan not in self._baskets or self._baskets[plan][0] is not quotes:
            self._baskets[plan] = quotes, self._new_basket(plan, engine)
        return self._baskets[plan][1]

    def _contract(self, plan: Plan, data: MarketData, engine: Engine) -> Contract:
        life = max((self.terms.maturity - today()) / 365.25, _SHORTEST_LIFE)
        nominal = self.terms.nominal
        last_payment = max(each.payment for each in self.terms.flows)
        builder = ContractBuilder(plan, data, engine)
        return builder.build(nominal, TOLERANCE * nominal * life, last_payment)

    def _given_model(self, data: MarketData) -> ModelEngine | None:
        if data.engine.fx is not None:
            raise ConvexityError("quantos are unsupported in a trade that can end early")
        model = data.engine.exercise_model()
        return None if model is None else model_engine(model)

    def _with_model(self, plan: Plan, data: MarketData) -> tuple[Contract, Lattices]:
        """The contract, and the lattices of the given model or of one that is fitted to it."""
        if (given := self._given_model(data)) is not None:
            if not is_quiet():
                self._check_model(given, plan, data)
            return self._contract(plan, data, given), given.lattices
        assert isinstance(data.engine, MarketEngine)
        contract = self._contract(plan, data, data.engine)
        basket = CalibrationBasket(self._basket_of(plan, data, data.engine), data, data.engine)
        volatility, options = basket.fit(contract)
        self._checks.own_model(options)
        return contract, partial(lattice.lattices, volatility)

    def value(self, data: MarketData) -> float:
        """What the rights add to the value of the straight flows."""
        return self._solved(data, with_probabilities=False).value

    def exercises(self, data: MarketData) -> RightsValue:
        result = self._solved(data, with_probabilities=True)
        remembers = self.terms.remembers
        plan = self.planner.plan(data)
        if remembers and (remembers.leg or remembers.is_deferred) and plan and not plan.is_over:
            straight = replace(self.terms, rights=[], remembers=remembers._replace(target=None))
            with quietly():
                value = Rights(self._reading._replace(terms=straight)).value(data)
            return result._replace(memory_value=value)
        return result

    def _solved(self, data: MarketData, with_probabilities: bool) -> RightsValue:
        result = RightsValue(0.0, [], np.zeros(0))
        if (plan := self.planner.plan(data)) is not None:
            self._checks.units(data.as_of)
            value, probabilities = solve(*self._with_model(plan, data), with_probabilities)
            # The last period's target repays nothing early.
            ends = [*plan.rights, *(x for x in plan.targets if x.date < self.terms.maturity)]
            order = np.argsort([each.date for each in ends], kind="stable")
            own = probabilities[order] if with_probabilities else probabilities
            result = RightsValue(value, [ends[k] for k in order], own)
        if not (is_quiet() or (plan and plan.is_over)):
            self._check_notice(result.value, data)
        return result

    def _check_notice(self, value: float, data: MarketData) -> None:
        """Warn if a choice has just passed that was too good to miss, had it been today's."""
        if (right := self._checks.just_passed(data.as_of)) is None:
            return
        reopened = data.as_of._replace(first_decision=right.decision)
        with_right: Array | float = value
        # The trade itself may not need all that this right would.
        with quietly(), suppress(ConvexityError):
            with_right = self.rough_value(MarketData(data.engine, reopened))
        self._checks.missed_gain(right, abs(float(with_right) - value))

    def rough_value(self, data: MarketData) -> Array | float:
        """The value on one coarse lattice, which is enough for its derivatives."""
        plan = self.planner.plan(data)
        return 0.0 if plan is None else on_first_lattice(*self._with_model(plan, data))

    def basket(self, data: MarketData) -> list[BasketOption]:
        """The options that behave like the rights, with the exact volatilities of their model."""
        engine = data.engine
        if not isinstance(engine, MarketEngine) or engine.fx is not None:
            raise ConvexityError("a basket needs the quotes of a MarketPricer")
        if (plan := self.planner.plan(data)) is None:
            return []
        basket = CalibrationBasket(self._basket_of(plan, data, engine), data, engine)
        volatility, options = basket.fit(self._contract(plan, data, engine))
        own = GivenProcess(volatility, engine.market.clock.day_counter)
        return basket.priced_by(self._given_model(data) or model_engine(own), options)

    def _check_model(self, model: ModelEngine, plan: Plan, data: MarketData) -> None:
        model.check_units(self._checks.level(data.as_of))
        if model.process.factors == 1 and _spread_of(plan.rates):
            warn(
                f"a one-factor model moves both rates of a spread together, so it cannot value the "
                f"rights of this {self.terms.name} sensibly; use G2"
            )
        elif isinstance(data.engine, MarketEngine):
            # A trade that works with its given model may lack the quotes for a basket.
            options: list[BasketOption] = []
            key = None
            with suppress(ConvexityError, RuntimeError):
                # The check costs as much as a price, so it waits until something has moved far.
                sample = self._basket_of(plan, data, data.engine).sample
                key = plan, model.process, CalibrationBasket(sample, data, data.engine).rough_levels
                options = [] if key == self._checked else self.basket(data)
            self._checks.given_model(options)
            self._checked = key
