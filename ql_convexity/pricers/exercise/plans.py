"""What is left of a trade on the evaluation date, given its past."""

from collections.abc import Sequence
from functools import partial
from itertools import compress
from operator import attrgetter

import numpy as np

from ...adapters.reading import Reading
from ...adapters.rights import Period, RightsReading
from ...dates import last_paid, today
from ...errors import ConvexityError, naming
from ...methods.exercise.timetable import check_times
from ...methods.numerics.rates import Array
from ...products.rights import Right
from ...products.terms import Terms
from ..batch import Batch, Subsets
from ..engine import Engine
from .ended_flows import FlowsEnded
from .market_data import AsOf, MarketData
from .memory import Remaining, Replay
from .observations import ObservationReader, sampled
from .thinning import thinned


def _rates_on_grid(ended: FlowsEnded) -> list[Terms]:
    return [terms for each in ended.on_grid for terms in each.rates.observations]


class Plan:
    """What depends on the date and on the trade's past, but not on the market."""

    def __init__(
        self,
        periods: Sequence[Period],
        rights: list[Right],
        triggers: dict[Right, Terms],
        is_over: bool,
        remaining: Remaining | None,
    ) -> None:
        self.periods = periods
        self.rights = rights
        self.triggers = triggers
        self.is_over = is_over
        self.remaining = remaining
        self.payments = np.array([each.payment for each in periods], dtype=np.int64)
        self.ended = FlowsEnded(periods, rights, is_over)
        self.targets = remaining.targets if remaining and not is_over else []
        self.after_target = FlowsEnded(periods, self.targets, is_over)
        self.observations = ObservationReader(
            [*_rates_on_grid(self.ended), *triggers.values(), *_rates_on_grid(self.after_target)]
        )
        remembered = [each.terms for each in remaining.periods if each.terms] if remaining else []
        self.fixings = ObservationReader([each.observations[0] for each in remembered], True)
        self.last_rights = remaining.last_rights(rights) if remaining else []
        if remaining and any(each.running for each in self.ended.by_right):
            raise ConvexityError(
                "a right ends a coupon that fixed long before it, which is unsupported in a trade "
                "that remembers"
            )
        self.floats = np.array([each.reading is not None for each in periods], dtype=bool)
        # After the floating coupons come the days that range accruals have earned by each right,
        # and then the overnight rates that are remembered.
        self.accrued_days = [x for own in self.ended.by_right for x in own.accrued if x.days]
        readings = [each.reading for each in periods if each.reading is not None]
        readings += [Reading(each.days) for each in self.accrued_days if each.days]
        readings += [Reading(each.bare._replace(shape=None)) for each in remembered if each.period]
        self.batch = Batch(readings) if readings else None

    @property
    def rates(self) -> list[Terms]:
        """All that the grid observes."""
        return [*self.observations.terms, *self.fixings.terms]


class Planner:
    """Makes a trade's plan, and keeps it while the date and the past stay the same."""

    def __init__(self, reading: RightsReading) -> None:
        self._reading = reading
        self.terms = reading.terms
        periods = reading.periods
        self._floats = np.array([each.reading is not None for each in periods], dtype=bool)
        self._subsets = Subsets([each.reading for each in periods if each.reading is not None])
        self._past_triggers = {day: ObservationReader([x]) for day, x in reading.triggers.items()}
        self._plans: list[tuple[object, Plan]] = []
        self._counted_on: int | None = None
        self._replay = None
        if (remembers := self.terms.remembers) is not None:
            numbers = {id(each.flow.cash_flow): k for k, each in enumerate(periods)}
            own = [numbers[id(each.cash_flow)] for each in remembers.flows]
            self._replay = Replay(remembers, own, max(self.terms.flows, key=attrgetter("payment")))

    def fixing_terms(self, as_of: AsOf) -> list[Terms]:
        """The rates that a valuation may read."""
        rights = self._open(as_of.first_decision, as_of.reference)
        return self._floating(rights, as_of.reference) + list(self._reading.triggers.values())

    def check_dates(self) -> None:
        """Count the dates that the grid would need. That takes no market, and so is quick."""
        now = today()
        if self._counted_on != now:
            rights = self._open(now, now)
            parts = (p for x in self._floating(rights, now) for p in sampled(x)[0].observations)
            days = {part.first_fixing for part in parts} | {x.decision for x in rights}
            check_times(sum(day > now for day in days))
            self._counted_on = now

    def _open(self, first_decision: int, reference: int) -> list[Right]:
        return thinned(self.terms, self.terms.open_rights(first_decision, last_paid(reference)))

    def _floating(self, rights: Sequence[Right], reference: int) -> list[Terms]:
        due = self._reading.open_periods(rights, reference)
        return [x.terms for x, is_due in zip(self._reading.periods, due) if is_due and x.terms]

    def periods(self, due: Array, engine: Engine) -> list[Period]:
        """The periods of a mask, with the terms that the guard has seen."""
        readings = iter(self._subsets.checked(due[self._floats], engine))
        periods = [x._replace(reading=x.reading and next(readings)) for x in self._reading.periods]
        return list(compress(periods, due))

    def _used_by(self, day: int, data: MarketData) -> Right | None:
        """The right that is known to have ended the trade by a date, if any has."""
        for right in self.terms.rights:
            if right.date > day:
                break
            if right == self.terms.ended:
                return right
            if right.kind == "autocall" and right.decision < data.as_of.first_decision:
                with naming(right):
                    if self._past_triggers[right.date](data, data.engine)[0].rate:
                        return right
        return None

    def _period(self, number: int, data: MarketData) -> Period:
        return self.periods(np.arange(len(self._floats)) == number, data.engine)[0]

    def paid_for(self, start: int, day: int, data: MarketData) -> float | None:
        """What a period that remembers pays at its rate up to a day. Others give None."""
        return self._replay.paid_for(start, day, data, self._period) if self._replay else None

    def plan(self, data: MarketData) -> Plan | None:
        """None if nothing is left that could change the straight flows."""
        as_of = data.as_of
        used_by = partial(self._used_by, data=data)
        remaining, used = None, None
        if self._replay is not None:
            remaining, used = self._replay(data, self._period, used_by)
        used = used or used_by(self.terms.maturity)
        rights = [used] if used else self._open(as_of.first_decision, as_of.reference)
        if not (rights or (remaining and remaining.periods)):
            return None
        past = remaining and (remaining.memory.state, len(remaining.periods))
        key = today(), as_of.reference, last_paid(as_of.reference), rights, bool(used), past
        if plan := next((plan for known, plan in self._plans if known == key), None):
            return plan
        periods = self.periods(self._reading.open_periods(rights, as_of.reference), data.engine)
        autocalls = [each for each in rights if each.kind == "autocall" and not used]
        triggers = {each: self._reading.triggers[each.date] for each in autocalls}
        plan = Plan(periods, rights, triggers, used is not None, remaining)
        # A second plan serves the check of a right whose notice has just passed.
        self._plans = [*self._plans[-1:], (key, plan)]
        return plan
