"""Price terms that each have one rate and one payoff, a group at a time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..dates import iso
from ..errors import ConvexityError, warn
from ..market.forwards.term_rates import Observed, TermObservation
from ..methods.numerics.formulas import Joint
from ..methods.numerics.payoffs import Clip, Option
from ..methods.numerics.rates import NOISE, Array, Estimate, distinct_rows
from ..products.terms import Terms
from .engine import Engine
from .groups import Grouping, Placed


class Values(NamedTuple):
    """A row to each of the terms, before its gearing and spread."""

    # `value` is the expected payoff, and `intrinsic` is the payoff at the forward.
    value: Array
    intrinsic: Array
    # `mean` is the expected rate before any payoff. A `Shape` needs no mean, and gets the forward.
    mean: Array
    forward: Array
    open: Array
    stderr: Array


class _Job(NamedTuple):
    """Some of a group's terms, with one kind of payoff. Equal ones share an entry of `rows`."""

    positions: Array  # (terms,)
    entries: Array  # (terms,)
    rows: Array  # (entries,)
    payoff: Option


def _tidied(value: Array, mean: Array, floor: Array, cap: Array) -> Array:
    """Far from the money, numerical noise can give an option a negative time value. Remove it."""
    intrinsic = np.clip(mean, floor, cap)
    possible = np.clip(
        value, np.where(np.isinf(cap), intrinsic, floor), np.where(np.isinf(floor), intrinsic, cap)
    )
    return np.where(np.abs(possible - value) < NOISE, possible, value)


def _means(engine: Engine, observed: Observed, rows: Array) -> Estimate:
    """The expected rates of some rows. The other rows keep their forwards.

    QuantLib gives an off-tenor par coupon no adjustment, and asks no volatility for it. So where
    its adjustment cannot be had, it too keeps its forward, with a warning.
    """
    values = observed.forward.copy()
    errors = np.zeros(len(values))
    try:
        values[rows], errors[rows] = engine.value(
            observed, None if len(rows) == len(values) else rows
        )
        return Estimate(values, errors)
    except (ConvexityError, RuntimeError):
        observation = observed.observation
        if engine.changes_currency or not isinstance(observation, TermObservation):
            raise
        optional = np.flatnonzero(observed.open)[observation.off_tenor]
        if not len(optional):
            raise
    rest = np.setdiff1d(rows, optional)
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


def _jobs(terms: Sequence[Terms], placed: Placed) -> list[_Job]:
    kinds: dict[tuple[Any, Any], list[tuple[float, ...]]] = defaultdict(list)
    for position, row in zip(placed.positions.tolist(), placed.rows.tolist()):
        each = terms[position]
        if each.shape is not None:
            kinds[each.shape.kind, each.shape.function].append(
                (position, row, *each.shape.barriers)
            )
        elif each.has_strikes:
            kinds[Clip, None].append((position, row, *each.strikes))
    jobs = []
    for (kind, function), members in kinds.items():
        table = np.array(members, dtype=float)
        distinct, entries = distinct_rows(table[:, 1:])
        rows, *numbers = distinct.T
        payoff = kind(*numbers) if function is None else kind.of(function, len(rows))
        jobs.append(_Job(table[:, 0].astype(int), entries, rows.astype(int), payoff))
    return jobs


class SimpleBatch:
    def __init__(self, terms: Sequence[Terms]) -> None:
        self.terms = terms
        self.groups = Grouping(terms)
        self._shaped = np.array([each.shape is not None for each in terms], dtype=bool)
        self._jobs: tuple[list[Placed], list[list[_Job]]] = [], []

    def observe(
        self, engine: Engine, groups: Sequence[Placed] | None = None
    ) -> list[tuple[Placed, Observed]]:
        """Read the forwards. `groups` are those of a pricing since which no handle was relinked."""
        groups = self.groups() if groups is None else groups
        return [(placed, placed.group.observe(engine.market)) for placed in groups]

    def jobs(self, groups: Sequence[Placed]) -> list[list[_Job]]:
        if list(map(id, groups)) != list(map(id, self._jobs[0])):
            self._jobs = list(groups), [_jobs(self.terms, placed) for placed in groups]
        return self._jobs[1]

    def blank(self) -> Values:
        value, intrinsic, mean, forward, stderr = np.zeros((5, len(self.terms)))
        return Values(
            value, intrinsic, mean, forward, np.zeros(len(self.terms), dtype=bool), stderr
        )

    def values(self, engine: Engine, observations: Sequence[tuple[Placed, Observed]]) -> Values:
        result = self.blank()
        for (placed, observed), jobs in zip(observations, self.jobs([p for p, _ in observations])):
            self.fill(result, engine, placed, observed, jobs)
        return result

    def fill(
        self,
        result: Values,
        engine: Engine,
        placed: Placed,
        observed: Observed,
        jobs: Sequence[_Job],
    ) -> None:
        """Price one group into `result`."""
        value, intrinsic, mean, forward, is_open, stderr = result
        _, positions, rows = placed
        forward[positions] = observed.forward[rows]
        is_open[positions] = observed.open[rows]
        intrinsic[positions] = mean[positions] = forward[positions]
        # A range accrual's many days need no mean, even if they share a group with CMS coupons.
        if (needs_mean := ~self._shaped[positions]).any():
            wanted = rows[needs_mean]
            means = _means(engine, observed, np.flatnonzero(np.bincount(wanted)))
            mean[positions[needs_mean]] = means.value[wanted]
            stderr[positions[needs_mean]] = means.errors[wanted]
        value[positions] = mean[positions]
        for some, entries, own_rows, payoff in jobs:
            rates: Any = observed.apart if isinstance(payoff, Joint) else observed.forward
            intrinsic[some] = payoff(rates[own_rows])[entries]
            estimate = engine.value(observed, own_rows, payoff)
            value[some] = estimate.value[entries]
            stderr[some] = estimate.errors[entries]
            if isinstance(payoff, Clip):
                strikes = payoff.floor[entries], payoff.cap[entries]
                value[some] = _tidied(value[some], mean[some], *strikes)
