"""Price terms that each have one rate and one payoff, a group at a time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..adapters import guard
from ..adapters.term_rates import Observed, TermObservation
from ..adapters.terms import Terms
from ..dates import iso
from ..errors import ConvexityError, warn
from ..methods.numerics.formulas import Joint
from ..methods.numerics.payoffs import Clip, Option
from ..methods.numerics.rates import NOISE, Array, Estimate, distinct_rows
from .engine import Engine
from .groups import Grouping, Placed


class Values(NamedTuple):
    """A row to each of the terms, before its gearing and spread."""

    # The payoff: expected, and at the forward.
    value: Array
    plain: Array
    # The same of the bare rate. Under a `Shape` no mean is needed, and it is the forward.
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


def _means(engine: Engine, observed: Observed) -> Estimate:
    """The expected rates. Where an off-tenor par coupon's is not to be had, warn and keep to par.

    QuantLib gives such a coupon no adjustment and asks nothing of a volatility for it.
    """
    try:
        return engine.value(observed)
    except (ConvexityError, RuntimeError):
        observation = observed.observation
        if engine.changes_currency or not isinstance(observation, TermObservation):
            raise
        optional = np.flatnonzero(observed.open)[observation.off_tenor]
        if not len(optional):
            raise
    values, errors = observed.forward.copy(), np.zeros(len(observed.forward))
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
        self._arrange()

    def _arrange(self) -> None:
        self.groups = Grouping(self.terms)
        self._shaped = np.array([each.shape is not None for each in self.terms], dtype=bool)
        self._jobs: tuple[list[Placed], list[list[_Job]]] = [], []
        # The guard may revise these. Each position has the revision that the arrays are from.
        self._unchecked = {
            i: each.revision for i, each in enumerate(self.terms) if each.source is not None
        }

    def _is_revised(self) -> bool:
        return any(self.terms[i].revision != seen for i, seen in self._unchecked.items())

    def observe(self, engine: Engine) -> list[tuple[Placed, Observed]]:
        """Read the forwards, and run the guard on terms that have not passed it."""
        if self._is_revised():
            self._arrange()
        result = [(placed, placed.group.observe(engine.market)) for placed in self.groups()]
        if self._unchecked:
            unchecked = np.zeros(len(self.terms), dtype=bool)
            unchecked[[i for i in self._unchecked if self.terms[i].source is not None]] = True
            for (_, positions, rows), observed in result:
                if (some := unchecked[positions]).any():
                    members = [self.terms[i] for i in positions[some].tolist()]
                    guard.check(members, observed.forward[rows[some]])
            if self._is_revised():
                return self.observe(engine)
            self._unchecked = {
                i: seen for i, seen in self._unchecked.items() if self.terms[i].source is not None
            }
        return result

    def jobs(self, groups: Sequence[Placed]) -> list[list[_Job]]:
        if list(map(id, groups)) != list(map(id, self._jobs[0])):
            self._jobs = list(groups), [_jobs(self.terms, placed) for placed in groups]
        return self._jobs[1]

    def blank(self) -> Values:
        value, plain, mean, forward, stderr = np.zeros((5, len(self.terms)))
        return Values(value, plain, mean, forward, np.zeros(len(self.terms), dtype=bool), stderr)

    def values(self, engine: Engine, groups: Sequence[Placed] | None = None) -> Values:
        """`groups` are those of a pricing just made, if no handle has been relinked since."""
        if groups is None:
            observations = self.observe(engine)
        else:
            observations = [(placed, placed.group.observe(engine.market)) for placed in groups]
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
        (value, plain, mean, forward, is_open, stderr), (_, positions, rows) = result, placed
        forward[positions], is_open[positions] = observed.forward[rows], observed.open[rows]
        plain[positions] = mean[positions] = forward[positions]
        if not self._shaped[positions].all():
            means = _means(engine, observed)
            mean[positions], stderr[positions] = means.value[rows], means.errors[rows]
        value[positions] = mean[positions]
        for some, entries, own_rows, payoff in jobs:
            rates: Any = observed.apart if isinstance(payoff, Joint) else observed.forward
            plain[some] = payoff(rates[own_rows])[entries]
            estimate = engine.value(observed, own_rows, payoff)
            value[some], stderr[some] = estimate.value[entries], estimate.errors[entries]
            if isinstance(payoff, Clip):
                strikes = payoff.floor[entries], payoff.cap[entries]
                value[some] = _tidied(value[some], mean[some], *strikes)
