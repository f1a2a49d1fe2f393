"""Price terms that each have one rate and one payoff, a group at a time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..dates import iso
from ..errors import ConvexityError, warn
from ..market.forwards.term_rates import Observed, TermObservation
from ..methods.numerics.payoffs import Clip
from ..methods.numerics.rates import NOISE, Array, Estimate
from ..methods.numerics.rules import Expectations
from ..products.terms import Terms
from .daily import Days, Runs, priced_from_anchors, runs_of
from .engine import Engine
from .groups import Grouping, Placed
from .jobs import Job, jobs_of


class PricedGroup(NamedTuple):
    placed: Placed
    observed: Observed
    # The jobs as the terms define them, with a row for each day of a range accrual.
    jobs: list[Job]
    # The jobs as they were priced, each with the values of its rows.
    prices: list[tuple[Job, Estimate]]


def _tidied(value: Array, mean: Array, floor: Array, cap: Array) -> Array:
    """Far from the money, numerical noise can give an option a negative time value. Remove it."""
    intrinsic = np.clip(mean, floor, cap)
    possible = np.clip(
        value, np.where(np.isinf(cap), intrinsic, floor), np.where(np.isinf(floor), intrinsic, cap)
    )
    return np.where(np.abs(possible - value) < NOISE, possible, value)


def _means(engine: Engine, observed: Observed) -> Estimate:
    """The expected rates.

    QuantLib gives an off-tenor par coupon no adjustment, and asks no volatility for it. So where
    its adjustment cannot be had, it too keeps its forward, with a warning.
    """
    try:
        return engine.value(observed)
    except ConvexityError, RuntimeError:
        observation = observed.observation
        if engine.fx or not isinstance(observation, TermObservation):
            raise
        optional = np.flatnonzero(observed.open)[observation.off_tenor]
        if not len(optional):
            raise
    values = observed.forward.copy()
    errors = np.zeros(len(values))
    rest = np.setdiff1d(np.arange(len(values)), optional)
    values[rest], errors[rest] = engine.value(observed, rest)
    failures = []
    for row, fixing in zip(optional[:, None], observation.fixings[observation.off_tenor]):
        try:
            values[row], errors[row] = engine.value(observed, row)
        except (ConvexityError, RuntimeError) as error:
            failures.append(f"the first, fixing on {iso(fixing)}: {error}")
    if failures:
        warn(
            f"{len(failures)} par coupon(s) on {observation.group.conventions.name}, whose period "
            f"is not the index's, have no timing adjustment; {failures[0]}"
        )
    return Estimate(values, errors)


def price_own(engine: Engine, own: Observed, job: Job) -> Estimate:
    """The values of a job, given its own rows."""
    return _means(engine, own) if job.payoff is None else engine.value(own, None, job.payoff)


def price(engine: Engine, observed: Observed, job: Job) -> Estimate:
    return price_own(engine, job.own(observed), job)


def _prices(
    engine: Engine, observed: Observed, job: Job, runs: Runs | None
) -> list[tuple[Job, Estimate]]:
    """Runs of days are priced from their anchors where they can be, and all else row by row."""
    anchored = None if runs is None else priced_from_anchors(engine, observed, job, runs)
    if anchored is None:
        return [(job, price(engine, observed, job))]
    rest = job.only(~np.isin(job.positions, anchored[0].positions))
    return [anchored, (rest, price(engine, observed, rest))] if len(rest.rows) else [anchored]


class SimpleBatch:
    def __init__(self, terms: Sequence[Terms], days: Sequence[Days]) -> None:
        self.terms = terms
        self.groups = Grouping(terms)
        self._days = days
        self._planned: list[Placed] = []
        self._plans: list[list[tuple[Job, Runs | None]]] = []

    def observe(self, engine: Engine) -> list[tuple[Placed, Observed]]:
        """Read the forwards."""
        return [(placed, placed.group.observe(engine.market)) for placed in self.groups()]

    def _plans_of(self, groups: list[Placed]) -> list[list[tuple[Job, Runs | None]]]:
        if list(map(id, groups)) != list(map(id, self._planned)):
            self._plans = [
                [(job, runs_of(job, self.terms, self._days)) for job in jobs_of(self.terms, placed)]
                for placed in groups
            ]
            self._planned = groups
        return self._plans

    def priced(
        self, engine: Engine, observations: Sequence[tuple[Placed, Observed]]
    ) -> list[PricedGroup]:
        result = []
        plans = self._plans_of([placed for placed, _ in observations])
        for (placed, observed), plan in zip(observations, plans):
            prices = [each for job, runs in plan for each in _prices(engine, observed, job, runs)]
            result.append(PricedGroup(placed, observed, [job for job, _ in plan], prices))
        return result

    def values(self, groups: Sequence[PricedGroup]) -> Expectations:
        value, intrinsic, mean, forward, stderr = np.zeros((5, len(self.terms)))
        is_open = np.zeros(len(self.terms), dtype=bool)
        for (_, positions, rows), observed, jobs, prices in groups:
            mean[positions] = forward[positions] = observed.forward[rows]
            is_open[positions] = observed.open[rows]
            # A term with strikes is in two jobs, and the second gives its payoff.
            for job in jobs:
                intrinsic[job.positions] = job.by_term(job.at_forwards(observed))
            for job, estimate in prices:
                some = job.positions
                value[some] = job.by_term(estimate.value)
                stderr[some] = job.by_term(estimate.errors)
                if job.payoff is None:
                    mean[some] = value[some]
                elif isinstance(job.payoff, Clip):
                    entries = job.entries[:, 0]
                    strikes = job.payoff.floor[entries], job.payoff.cap[entries]
                    value[some] = _tidied(value[some], mean[some], *strikes)
        return Expectations(value, intrinsic, mean, forward, is_open, stderr)
