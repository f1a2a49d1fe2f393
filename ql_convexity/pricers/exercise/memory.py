"""Turn a trade's coupons into the steps of its memory, and take those of the past."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ...adapters.rights import Period
from ...dates import date, iso, last_paid, today
from ...errors import ConvexityError, naming
from ...methods.numerics.memory import (
    Adding,
    CatchingUp,
    Deferred,
    Memory,
    OnPrevious,
    PlainCoupon,
    Remembering,
    Step,
    UpToTarget,
)
from ...methods.numerics.payoffs import takes_rates_apart
from ...products.rights import Flow, Remembers, Right, is_fixed
from ...products.structured import memory_of
from ..groups import Grouping
from .ended_flows import JUST_BEFORE
from .market_data import MarketData

# This gives one of a trade's periods by its number, with the terms that the guard has seen.
_Checked = Callable[[int, MarketData], Period]


class Remaining(NamedTuple):
    """The periods that are still to be paid, and the memory that takes their steps."""

    periods: Sequence[Period]
    memory: Memory
    # The money that a share of one stands for. It is negative on a leg that we pay.
    nominal: float
    # For each period, the redemption that follows if it reaches the target.
    targets: Sequence[Right]

    def last_rights(self, rights: Sequence[Right]) -> list[int | None]:
        """For each period, the number of the last right that ends it."""
        result: list[int | None] = []
        for period in self.periods:
            ending = [number for number, each in enumerate(rights) if each.ends(period.flow)]
            result.append(ending[-1] if ending else None)
            if ending:
                _check_ends_whole(rights[ending[-1]], period)
            if self.targets and period.terms:
                _check_target_comes_first(rights, period.flow.end, period.terms.fixing)
        return result

    def fixing_dates(self) -> list[Right]:
        """The fixings as if they were rights. A trade with no rights has its model fitted there."""
        days = ((each.terms.fixing, each.flow.start) for each in self.periods if each.terms)
        return [Right("fixing", max(day, start), day, 0, 0.0, day) for day, start in days]


def _check_ends_whole(right: Right, period: Period) -> None:
    if right.date > period.flow.start:
        raise ConvexityError(
            f"{right} falls within a period of a coupon that remembers; move it to the period's "
            f"start, {iso(period.flow.start)}, or to its end, {iso(period.flow.end)}"
        )
    terms = period.terms
    if terms and today() < terms.fixing < right.decision - JUST_BEFORE:
        raise ConvexityError(
            f"{right} is decided over {JUST_BEFORE} days after the fixing on {iso(terms.fixing)} "
            "of a coupon that it ends, which is unsupported in a trade that remembers"
        )


def _check_target_comes_first(rights: Sequence[Right], end: int, fixing: int) -> None:
    for right in rights:
        if right.date > end and today() <= right.decision < fixing:
            raise ConvexityError(
                f"{right} is decided before the fixing on {iso(fixing)}, which may reach the "
                "target on an earlier date; such a long notice is unsupported with a target"
            )


def _plain_coupon(period: Period, nominal: float) -> PlainCoupon:
    if (terms := period.terms) is None:
        if not is_fixed(period.flow.cash_flow):
            raise ConvexityError(
                f"the coupon paid on {iso(period.payment)} is neither fixed nor on an interest "
                "rate, so it cannot count towards a target or be deferred"
            )
        return PlainCoupon(0.0, period.size * period.flow.cash_flow.amount() / nominal)
    if terms.rule is not None or takes_rates_apart(terms.payoff):
        raise ConvexityError(
            f"the {terms} takes several rates; with a target or deferred coupons, each coupon must "
            "be fixed, or take one fixing, one spread or one overnight rate"
        )
    accrual = period.size / nominal
    return PlainCoupon(accrual * terms.gearing, accrual * terms.spread, terms.payoff, terms.naked)


class Replay:
    """The steps of a trade's periods. Each is made when it is first needed."""

    def __init__(self, terms: Remembers, numbers: Sequence[int], last: Flow) -> None:
        """`numbers` are those of the trade's periods that take a step. `last` is its last flow."""
        self._last = Period(last, None, None, 0.0)
        self._terms = terms
        self._numbers = numbers
        first = terms.flows[0]
        self._nominal = first.sign * first.nominal
        self._total_due = 0.0
        self._steps: list[tuple[Period, Remembering]] = []
        self._rates: dict[int, Grouping] = {}

    def _step_of(self, period: Period) -> Remembering:
        plain = _plain_coupon(period, self._nominal)
        leg = memory_of(period.flow.cash_flow)
        # A digital's whole amount is its gearing, and a fixed coupon's is its spread.
        self._total_due += plain.gearing + plain.spread
        step: Remembering = Adding(plain)
        if leg is not None:
            formula = leg.formula
            step = OnPrevious(plain, formula) if formula else CatchingUp(plain, self._total_due)
        if (target := self._terms.target) is not None:
            step = UpToTarget(plain, step, target.total, target.truncates)
        return Deferred(plain, step) if self._terms.is_deferred else step

    def _period(
        self, number: int, data: MarketData, checked: _Checked
    ) -> tuple[Period, Remembering]:
        while len(self._steps) <= number:
            period = checked(self._numbers[len(self._steps)], data)
            self._steps.append((period, self._step_of(period)))
        return self._steps[number]

    def _taken(
        self, number: int, state: float, data: MarketData, checked: _Checked, day: float = np.inf
    ) -> Step:
        """A period's step at its fixing or forward. An overnight rate is taken up to `day`."""
        period, step = self._period(number, data, checked)
        fixing = np.zeros(1)
        if period.terms and period.terms.period and day < period.flow.end:
            fixing += period.terms.period.rate_until(date(day))
        elif period.terms is not None:
            if number not in self._rates:
                self._rates[number] = Grouping([period.terms])
            ((group, _, _),) = self._rates[number]()
            with naming(period.terms):
                fixing = group.observe(data.engine.market).forward
        return step.step(np.array([state]), fixing)

    def paid_for(self, start: int, day: int, data: MarketData, checked: _Checked) -> float | None:
        """What the period from `start` pays at its rate up to `day`. Others give None."""
        state = self._terms.first_state
        for number, flow in enumerate(self._terms.flows):
            if flow.start > start:
                break
            after, paid, _ = self._taken(number, state, data, checked, day)
            if flow.start == start:
                return self._nominal * paid.item()
            state = after.item()
        return None

    def __call__(
        self, data: MarketData, checked: _Checked, used_by: Callable[[int], Right | None]
    ) -> tuple[Remaining, Right | None]:
        """What is left, and the target if a paid coupon reached it.

        `used_by` gives the right that has ended the trade by a date, if one has. No fixing after
        the end is read.
        """
        terms, reference = self._terms, data.as_of.reference
        targets = terms.target.redemptions if terms.target else ()
        paid = last_paid(reference)
        state = terms.first_state
        left: list[int] = []
        for number, flow in enumerate(terms.flows):
            if (used := used_by(flow.end - 1)) is not None and used.ends(flow):
                _check_ends_whole(used, Period(flow, None, None, 0.0))
                break
            if left or self._period(number, data, checked)[0].is_due(reference, paid):
                left.append(number)
                continue
            after, _, ends = self._taken(number, state, data, checked)
            if np.any(ends):
                return Remaining((), Memory((), 0.0), self._nominal, ()), targets[number]
            state = after.item()
        steps = [self._period(number, data, checked) for number in left]
        if not (steps or used_by(self._last.flow.end - 1)) and self._last.payment > paid:
            # What is owed at maturity outlives the last coupon, and needs a step to carry it.
            steps = [(self._last, Adding(PlainCoupon(0.0, 0.0)))]
        memory = Memory([step for _, step in steps], state, is_deferred=terms.is_deferred)
        if terms.target is not None:
            memory = replace(
                memory, target=terms.target.total, makes_whole=terms.target.makes_whole
            )
        # A target is decided by its period's first fixing at the earliest.
        days = accumulate((x.terms.first_fixing if x.terms else 0 for x, _ in steps), max)
        own_targets = [targets[k]._replace(decision=day) for k, day in zip(left, days) if targets]
        return Remaining([each for each, _ in steps], memory, self._nominal, own_targets), None
