"""Price many coupons together, sharing the work between those that have the same rate."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import QuantLib as ql

from .. import internal
from ..adapters import guard
from ..adapters.overnight import OvernightGroup
from ..adapters.targets import check_size
from ..adapters.terms import Terms
from ..errors import ConvexityError, naming
from ..internal import Prices
from ..methods.numerics.rates import Array
from ..methods.numerics.rules import Parts
from .engine import Engine
from .simple import SimpleBatch, Values

Result = TypeVar("Result")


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


def _gearings(terms: Sequence[Terms]) -> tuple[Array, Array]:
    return np.array([t.gearing for t in terms]), np.array([t.spread for t in terms])


class Batch:
    """The terms are read once. Each pricing follows the market, relinked handles included."""

    def __init__(self, terms: Sequence[Terms]) -> None:
        self.terms = terms
        parts = [part for each in terms for part in each.parts or (each,)]
        check_size(len(parts))
        self._parts = SimpleBatch(parts)
        # Coupon i has the parts from `_starts[i]` up to `_starts[i + 1]`.
        self._starts = np.cumsum([0, *(len(each.parts) or 1 for each in terms)])
        self._gearing, self._spread = _gearings(terms)
        self._part_gearing, self._part_spread = _gearings(parts)
        self._naked = np.array([each.naked for each in terms], dtype=bool)
        self._with_rules = [i for i, each in enumerate(terms) if each.rule]
        self._overnight = np.array([each.period is not None for each in terms], dtype=bool)

    def discount_curves(self) -> list[tuple[ql.YieldTermStructureHandle, Array]]:
        """Each group's discount curve, or else forecast curve, with its coupons' positions."""
        result, parts = [], self._parts.terms
        for group, positions, _ in self._parts.groups():
            firsts = positions[np.isin(positions, self._starts)]
            coupons = np.searchsorted(self._starts, firsts)
            if isinstance(group, OvernightGroup):
                # Overnight coupons are grouped by name alone.
                periods = ((parts[i].period, coupon) for i, coupon in zip(firsts, coupons[:, None]))
                result += [(p.index.forwardingTermStructure(), own) for p, own in periods if p]
            elif len(firsts):
                result.append((parts[firsts[0]].indexes[0].handles[-1], coupons))
        return result

    def rates(self, pricer: Prices[Engine]) -> Rates:
        """On failure, the error names the first coupon that cannot be priced."""
        return self._naming_the_culprit(lambda batch: batch._rates(internal.engine(pricer)))

    def check(self, pricer: Prices[Engine]) -> None:
        """Read the forwards and run the guard, without pricing."""
        self._naming_the_culprit(lambda batch: batch._parts.observe(internal.engine(pricer)))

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

    def _rates(self, engine: Engine) -> Rates:
        parts = self._parts.values(engine)
        value, plain, mean, forward, is_open, stderr = (each[self._starts[:-1]] for each in parts)
        for i in self._with_rules:
            value[i], plain[i], stderr[i] = self._by_rule(i, parts)
        rate, still = (
            self._gearing * (payoff - self._naked * bare) + self._spread
            for payoff, bare in ((value, mean), (plain, forward))
        )
        for i in np.flatnonzero(self._overnight & ~is_open).tolist():
            if (rounded := self.terms[i].rounded) is not None:
                rate[i] = still[i] = rounded(rate[i])
        return Rates(still, rate, np.abs(self._gearing) * stderr, forward, mean, value)

    def _by_rule(self, position: int, parts: Values) -> tuple[float, float, float]:
        """The rate with and without volatility, and its error if the parts' all go one way."""
        terms, own = self.terms[position], slice(*self._starts[position : position + 2])
        value, plain, mean, forward, is_open, stderr = (each[own] for each in parts)
        gearing, spread = self._part_gearing[own], self._part_spread[own]
        seen = Parts(gearing * value + spread, gearing * plain + spread, mean, forward, is_open)
        assert terms.rule is not None
        rate = terms.rule.rate(seen)
        still = terms.rule.rate(seen._replace(value=seen.plain, mean=forward))
        if terms.source is not None:
            guard.check_whole(terms, still)
        if not stderr.any():
            return rate, still, 0.0
        moved = terms.rule.rate(seen._replace(value=seen.value + np.abs(gearing) * stderr))
        return rate, still, abs(moved - rate)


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
