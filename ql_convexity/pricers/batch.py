"""Price many coupons together, sharing the work between those that have the same rate."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import QuantLib as ql

from .. import internal
from ..adapters import guard
from ..adapters.overnight import OvernightGroup
from ..adapters.term_rates import Observed, TermObservation
from ..adapters.terms import Terms
from ..dates import iso
from ..errors import ConvexityError, naming, warn
from ..internal import Prices
from ..methods.numerics.payoffs import Clip
from ..methods.numerics.rates import Array, Estimate
from .engine import Engine
from .groups import Grouping, Placed

Result = TypeVar("Result")

# 0.001 bp: the most by which quadrature leaves an option outside its possible range.
_NOISE = 1e-7


class Rates(NamedTuple):
    """A row to a coupon: its rate without and with volatility, then the same for its bare index.

    `index_clipped` is the expected index between the strikes, before gearing and spread.
    """

    forward: Array
    rate: Array
    stderr: Array
    index_forward: Array
    index_rate: Array
    index_clipped: Array


def _tidied(value: Array, mean: Array, floor: Array, cap: Array) -> Array:
    """Far from the money, numerical noise can give an option a negative time value. Remove it."""
    intrinsic = np.clip(mean, floor, cap)
    possible = np.clip(
        value, np.where(np.isinf(cap), intrinsic, floor), np.where(np.isinf(floor), intrinsic, cap)
    )
    return np.where(np.abs(possible - value) < _NOISE, possible, value)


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


class Batch:
    """The terms are read once. Each pricing follows the market, relinked handles included."""

    def __init__(self, terms: Sequence[Terms]) -> None:
        self.terms = terms
        self._arrange()

    def _arrange(self) -> None:
        self._groups = Grouping(self.terms)
        self._gearing = np.array([each.gearing for each in self.terms])
        self._spread = np.array([each.spread for each in self.terms])
        self._strikes = np.array([each.strikes for each in self.terms]).reshape(-1, 2)
        # The guard may revise these. Each position has the revision that the arrays are from.
        self._unchecked = {
            i: each.revision for i, each in enumerate(self.terms) if each.source is not None
        }

    def _is_revised(self) -> bool:
        return any(self.terms[i].revision != seen for i, seen in self._unchecked.items())

    def discount_curves(self) -> list[tuple[ql.YieldTermStructureHandle, Array]]:
        """Each group's discount curve, or else forecast curve, with its coupons' positions."""
        result = []
        for group, positions, _ in self._groups():
            if isinstance(group, OvernightGroup):
                # Overnight coupons are grouped by name alone.
                periods = ((self.terms[i].period, i) for i in positions)
                result += [
                    (p.index.forwardingTermStructure(), np.array([i])) for p, i in periods if p
                ]
            else:
                result.append((self.terms[positions[0]].indexes[0].handles[-1], positions))
        return result

    def rates(self, pricer: Prices[Engine]) -> Rates:
        """On failure, the error names the first coupon that cannot be priced."""
        return self._naming_the_culprit(lambda batch: batch._rates(internal.engine(pricer)))

    def check(self, pricer: Prices[Engine]) -> None:
        """Read the forwards and run the guard, without pricing."""
        self._naming_the_culprit(lambda batch: batch._observe(internal.engine(pricer)))

    def _naming_the_culprit(self, work: Callable[[Batch], Result]) -> Result:
        try:
            return work(self)
        except (ConvexityError, RuntimeError):
            if len(self.terms) > 1:
                half = len(self.terms) // 2
                for part in (self.terms[:half], self.terms[half:]):
                    Batch(part)._naming_the_culprit(work)
            with naming(self.terms[0] if len(self.terms) == 1 else f"{len(self.terms)} coupons"):
                raise

    def _observe(self, engine: Engine) -> list[tuple[Placed, Observed]]:
        if self._is_revised():
            self._arrange()
        result = [(placed, placed.group.observe(engine.market)) for placed in self._groups()]
        if self._unchecked:
            unchecked = np.zeros(len(self.terms), dtype=bool)
            unchecked[[i for i in self._unchecked if self.terms[i].source is not None]] = True
            for (_, positions, rows), observed in result:
                if (some := unchecked[positions]).any():
                    members = [self.terms[i] for i in positions[some].tolist()]
                    guard.check(members, observed.forward[rows[some]])
            if self._is_revised():
                return self._observe(engine)
            self._unchecked = {
                i: seen for i, seen in self._unchecked.items() if self.terms[i].source is not None
            }
        return result

    def _rates(self, engine: Engine) -> Rates:
        observations = self._observe(engine)
        forward, mean, value, stderr = np.empty((4, len(self.terms)))
        floor, cap = self._strikes.T
        for (_, positions, rows), observed in observations:
            means = _means(engine, observed)
            forward[positions], stderr[positions] = observed.forward[rows], means.errors[rows]
            mean[positions] = value[positions] = means.value[rows]
            optional = np.isfinite(floor[positions]) | np.isfinite(cap[positions])
            if optional.any():
                some = positions[optional]
                clipped = engine.value(observed, rows[optional], Clip(floor[some], cap[some]))
                value[some] = _tidied(clipped.value, mean[some], floor[some], cap[some])
                stderr[some] = clipped.errors
        plain = self._gearing * np.clip(forward, floor, cap) + self._spread
        rate = self._gearing * value + self._spread
        return Rates(plain, rate, np.abs(self._gearing) * stderr, forward, mean, value)


class Subsets:
    """Batches of some of the coupons, kept while the same ones are asked for."""

    def __init__(self, terms: Sequence[Terms]) -> None:
        self.terms = terms
        self._batches: dict[bytes, Batch] = {}

    def __call__(self, wanted: Array) -> Batch:
        key = np.packbits(wanted).tobytes()
        batch = self._batches.pop(key, None) or Batch(
            [self.terms[i] for i in np.flatnonzero(wanted).tolist()]
        )
        # Two, because a book's rates and its present value can want different coupons.
        self._batches = {**dict(list(self._batches.items())[-1:]), key: batch}
        return batch
