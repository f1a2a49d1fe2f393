"""Price many coupons together, sharing the work between those that have the same rate."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple, TypeVar

import numpy as np
import QuantLib as ql

from .. import internal
from ..adapters import guard
from ..adapters.targets import check_size
from ..adapters.terms import Terms
from ..errors import ConvexityError, naming
from ..internal import Prices
from ..methods.numerics.rates import Array, take
from ..methods.numerics.rules import Parts, Rule, slopes
from .engine import Engine
from .simple import SimpleBatch, Values

Result = TypeVar("Result")

_MOST = 0.8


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
        parts = [part for each in terms for part in each.simple_parts]
        check_size(len(parts))
        self.parts = SimpleBatch(parts)
        # Coupon i has the parts from `_starts[i]` up to `_starts[i + 1]`.
        self._starts = np.cumsum([0, *(len(each.simple_parts) for each in terms)])
        self._gearing, self._spread = _gearings(terms)
        self._part_gearing, self._part_spread = _gearings(parts)
        self._naked = np.array([each.naked for each in terms], dtype=bool)
        self._with_rules = [i for i, each in enumerate(terms) if each.rule]
        self._overnight = np.array([each.period is not None for each in terms], dtype=bool)

    def discount_curves(self) -> list[tuple[ql.YieldTermStructureHandle, Array]]:
        """Each group's discount curve, or else forecast curve, with its coupons' positions."""
        result = []
        for _, positions, _ in self.parts.groups():
            firsts = positions[np.isin(positions, self._starts)]
            if len(firsts):
                terms = self.parts.terms[firsts[0]]
                curve = terms.period.curve if terms.period else terms.indexes[0].handles[-1]
                result.append((curve, np.searchsorted(self._starts, firsts)))
        return result

    def rates(self, pricer: Prices[Engine]) -> Rates:
        """On failure, the error names the first coupon that cannot be priced."""
        return self._naming_the_culprit(
            lambda batch: batch.combined(batch.parts.values(internal.engine(pricer)))
        )

    def values(self, engine: Engine) -> Values:
        """Those of the parts, before they are `combined`."""
        return self._naming_the_culprit(lambda batch: batch.parts.values(engine))

    def check(self, pricer: Prices[Engine]) -> None:
        """Read the forwards and run the guard, without pricing."""
        self._naming_the_culprit(lambda batch: batch.parts.observe(internal.engine(pricer)))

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

    @property
    def owners(self) -> Array:
        """The coupon of each part."""
        return np.repeat(np.arange(len(self.terms)), np.diff(self._starts))

    def slopes(self, parts: Values) -> tuple[Array, Array]:
        """The derivative of its coupon's rate by each part's `value`, and by its `mean`."""
        by_value, by_mean = np.zeros((2, len(parts.value)))
        by_value[self._starts[:-1]] = 1.0
        for i in self._with_rules:
            rule, seen = self._seen(i, parts)
            own = slice(*self._starts[i : i + 2])
            by_value[own], by_mean[own] = slopes(rule, seen)
            by_value[own] *= self._part_gearing[own]
        by_mean[self._starts[:-1]] -= self._naked
        gearing = self._gearing[self.owners]
        return gearing * by_value, gearing * by_mean

    def combined(self, parts: Values) -> Rates:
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

    def _seen(self, position: int, parts: Values) -> tuple[Rule, Parts]:
        rule, own = self.terms[position].rule, slice(*self._starts[position : position + 2])
        assert rule is not None
        value, plain, mean, forward, is_open, _ = (each[own] for each in parts)
        gearing, spread = self._part_gearing[own], self._part_spread[own]
        return rule, Parts(
            gearing * value + spread, gearing * plain + spread, mean, forward, is_open
        )

    def _by_rule(self, position: int, parts: Values) -> tuple[float, float, float]:
        """The rate with and without volatility, and its error if the parts' all go one way."""
        terms, own = self.terms[position], slice(*self._starts[position : position + 2])
        (rule, seen), errors = (
            self._seen(position, parts),
            np.abs(self._part_gearing[own]) * parts.stderr[own],
        )
        rate, still = rule.rate(seen), rule.rate(seen._replace(value=seen.plain, mean=seen.forward))
        if terms.source is not None:
            guard.check_whole(terms, still)
        moved = rule.rate(seen._replace(value=seen.value + errors)) if errors.any() else rate
        return rate, still, abs(moved - rate)


class Subsets:
    """Batches of some of the coupons, kept while the same ones are asked for."""

    def __init__(self, terms: Sequence[Terms]) -> None:
        self.terms = terms
        self._batches: dict[bytes, Batch] = {}

    def __call__(self, wanted: Array) -> Batch:
        key = wanted.tobytes()
        batch = self._batches.pop(key, None) or Batch(
            [self.terms[i] for i in np.flatnonzero(wanted).tolist()]
        )
        # Two, because a book's rates and its present value can want different coupons.
        self._batches = {**dict(list(self._batches.items())[-1:]), key: batch}
        return batch

    def rates(self, wanted: Array, pricer: Prices[Engine]) -> Rates:
        """A batch goes on serving while a few of its coupons are paid, since a new one is slow."""
        for key, batch in () if wanted.tobytes() in self._batches else self._batches.items():
            held = np.frombuffer(key, dtype=bool)
            if not (wanted > held).any() and wanted.sum() > _MOST * held.sum():
                # Those that are not wanted may have no fixings.
                with suppress(ConvexityError, RuntimeError):
                    rates = batch.combined(batch.parts.values(internal.engine(pricer)))
                    return take(rates, wanted[held])
        return self(wanted).rates(pricer)
