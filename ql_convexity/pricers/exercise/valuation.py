"""The value of one trade's rights under a pricer."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...adapters.rights import RightsReading
from ...dates import last_paid, today
from ...errors import warn
from ...methods.exercise.contract import Contract, Trigger
from ...methods.exercise.refinement import solve
from ...methods.numerics.rates import Array, Basket
from ...products.rights import Right
from ...products.terms import Terms
from ..backend import Backend
from ..batch import Subsets
from ..model import model_engine
from .autocalls import Autocalls
from .contracts import AsOf, ContractBuilder, Plan

# The grid is refined to this share of the nominal for each year of life, and for a month at least.
TOLERANCE = 1e-5
_SHORTEST_LIFE = 1 / 12


class RightsValue(NamedTuple):
    value: float
    # The rights that may still be used, or the autocall that has been, with their probabilities.
    rights: Sequence[Right]
    probabilities: Array


def _has_spread(rights: Contract) -> bool:
    rates = [fixing.rate for coupon in rights.coupons for fixing in coupon.fixings]
    rates += [right.trigger.rate for right in rights.rights if right.trigger]
    return any(isinstance(rate, Basket) and len(rate.parts) > 1 for rate in rates)


class Rights:
    """The terms are read once. Each valuation follows the market and the date."""

    def __init__(self, reading: RightsReading) -> None:
        self._reading = reading
        self.terms = reading.terms
        periods = reading.periods
        self._floats = np.array([each.reading is not None for each in periods], dtype=bool)
        self._subsets = Subsets([each.reading for each in periods if each.reading is not None])
        self._autocalls = Autocalls(reading)
        self._plan: tuple[object, Plan] | None = None

    def fixing_terms(self, as_of: AsOf) -> list[Terms]:
        """The rates that a valuation may read."""
        rights = self._open(as_of)
        due = self._at_stake(rights[0], as_of) if rights else np.zeros(0)
        readings = [each.reading for each, is_due in zip(self._reading.periods, due) if is_due]
        return [each.terms for each in readings if each] + list(self._reading.triggers.values())

    def _open(self, as_of: AsOf) -> list[Right]:
        paid = last_paid(as_of.reference)
        return [each for each in self.terms.rights if each.is_open(as_of.first_decision, paid)]

    def _at_stake(self, first: Right, as_of: AsOf) -> Array:
        paid = last_paid(as_of.reference)
        return np.array(
            [
                first.ends(each.flow)
                and each.payment > paid
                and (each.ex_coupon or math.inf) > as_of.reference
                for each in self._reading.periods
            ],
            dtype=bool,
        )

    def _rates(self, due: Array, backend: Backend[object]) -> Array:
        """The expected rate of each floating flow that is due, and the amount of any other."""
        rates = np.zeros(len(due))
        if (due & self._floats).any():
            rates[due & self._floats] = self._subsets.rates(due[self._floats], backend).rate
        for i in np.flatnonzero(due & ~self._floats).tolist():
            rates[i] = self._reading.periods[i].flow.cash_flow.amount()
        return rates[due]

    def value(
        self, backend: Backend[object], as_of: AsOf, with_probabilities: bool = False
    ) -> RightsValue:
        """What the rights add to the value of the straight flows."""
        rights = self._open(as_of)
        if not rights and self.terms.autocall is None:
            return RightsValue(0.0, [], np.zeros(0))
        engine = model_engine(backend.exercise_model())
        past = [each for each in self.terms.rights if each.decision < as_of.first_decision]
        if (hit := self._autocalls.first_hit(past, engine)) is not None:
            rights = [hit]
            triggers = {hit: Trigger(0.0, None, None, 0.0)}
        elif rights:
            triggers = self._autocalls.triggers(rights, backend, engine)
        else:
            return RightsValue(0.0, [], np.zeros(0))
        due = self._at_stake(rights[0], as_of)
        # Pricing comes before the plan, because it completes the terms of hidden caps and floors.
        rates = self._rates(due, backend)
        key = today(), due.tobytes(), rights
        if self._plan is None or self._plan[0] != key:
            self._plan = key, Plan(self._reading, due, rights, over=hit is not None)
        life = max((self.terms.maturity - today()) / 365.25, _SHORTEST_LIFE)
        builder = ContractBuilder(self._plan[1], rates, backend, engine, as_of)
        built = builder.build(rights, triggers, TOLERANCE * self.terms.nominal * life)
        if engine.factors == 1 and _has_spread(built):
            warn(
                f"a one-factor model moves both rates of a spread together, so it cannot value the "
                f"rights of this {self.terms.name} sensibly; use G2"
            )
        value, probabilities = solve(built, engine.lattices, with_probabilities)
        return RightsValue(value, rights, probabilities)
