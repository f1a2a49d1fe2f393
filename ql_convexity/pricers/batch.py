"""Price many coupons together, sharing the work between those that have the same rate."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..adapters.coupons import CouponReader, Terms
from ..adapters.overnight import OvernightGroup
from ..adapters.term_rates import SpreadGroup, TermGroup
from ..dates import today
from ..errors import ConvexityError, naming
from ..methods.numerics.payoffs import Clip
from ..methods.numerics.rates import Array
from ..wheel import hidden
from ..wheel.identity import CurveLabels
from .engine import Engine

Group = TermGroup | SpreadGroup | OvernightGroup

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


class Placed(NamedTuple):
    """The coupons at `positions` in the batch have the rates at `rows` of `group`."""

    group: Group
    positions: Array
    rows: Array


def make_group(members: Sequence[Terms], labels: Sequence[Hashable]) -> tuple[Group, Array]:
    """One group for coupons on the same indexes and curves, and each coupon's row in it."""
    first = members[0]
    if first.period is not None:
        periods, payments = [m.period for m in members if m.period], [m.payment for m in members]
        return OvernightGroup(periods, np.array(payments)), np.arange(len(members))
    keys = np.array([(m.ends[0] if m.natural else m.payment, *m.fixings, *m.ends) for m in members])
    keys, rows = np.unique(keys, axis=0, return_inverse=True)
    payments, (fixings, ends), remaining = keys.T[0], np.split(keys.T[1:], 2), iter(labels)
    parts = [
        TermGroup(index, [next(remaining) for _ in index.handles], days, lasts, payments)
        for index, days, lasts in zip(first.indexes, fixings, ends)
    ]
    return parts[0] if len(parts) == 1 else SpreadGroup(parts, first.weights), rows.ravel()


def _tidied(value: Array, mean: Array, floor: Array, cap: Array) -> Array:
    """Far from the money, numerical noise can give an option a negative time value. Remove it."""
    intrinsic = np.clip(mean, floor, cap)
    possible = np.clip(
        value, np.where(np.isinf(cap), intrinsic, floor), np.where(np.isinf(floor), intrinsic, cap)
    )
    return np.where(np.abs(possible - value) < _NOISE, possible, value)


class Batch:
    """The terms are read once. Each pricing follows the market, relinked handles included."""

    def __init__(self, terms: Sequence[Terms]) -> None:
        self.terms = terms
        self._labels = CurveLabels([h for t in terms for index in t.indexes for h in index.handles])
        self._placed: tuple[Array, list[Placed]] | None = None
        self._gearing = np.array([each.gearing for each in terms])
        self._spread = np.array([each.spread for each in terms])
        self._strikes = np.array([each.strikes for each in terms]).reshape(-1, 2)
        self._settled = [i for i, each in enumerate(terms) if each.settled is not None]

    def _groups(self) -> list[Placed]:
        labels = self._labels()
        if self._placed is None or self._placed[0] is not labels:
            self._placed = labels, list(self._place(iter(labels.tolist())))
        return self._placed[1]

    def _place(self, labels: Iterator[int]) -> Iterator[Placed]:
        members: dict[tuple[Any, ...], list[int]] = defaultdict(list)
        for position, each in enumerate(self.terms):
            curves = tuple(next(labels) for index in each.indexes for _ in index.handles)
            conventions = tuple(index.conventions for index in each.indexes)
            kind = each.period.index.name() if each.period else conventions
            members[curves, kind, each.weights].append(position)
        for (curves, *_), positions in members.items():
            group, rows = make_group([self.terms[i] for i in positions], curves)
            yield Placed(group, np.array(positions), rows)

    def discount_curves(self) -> list[tuple[Any, Array]]:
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

    def rates(self, make_engine: Callable[[], Engine]) -> Rates:
        """On failure, the error names the first coupon that cannot be priced."""
        try:
            return self._rates(make_engine())
        except (ConvexityError, RuntimeError):
            if len(self.terms) > 1:
                half = len(self.terms) // 2
                for part in (self.terms[:half], self.terms[half:]):
                    Batch(part).rates(make_engine)
            with naming(self.terms[0] if len(self.terms) == 1 else f"{len(self.terms)} coupons"):
                raise

    def _rates(self, engine: Engine) -> Rates:
        settled = self._still_settled()
        forward, mean, value, stderr = np.empty((4, len(self.terms)))
        floor, cap = self._strikes.T
        for group, positions, rows in self._groups():
            observed = group.observe(engine.market)
            estimate: Any = engine.value(observed)
            forward[positions], stderr[positions] = observed.forward[rows], estimate.stderr[rows]
            mean[positions] = value[positions] = estimate.value[rows]
            optional = np.isfinite(floor[positions]) | np.isfinite(cap[positions])
            if optional.any():
                some = positions[optional]
                estimate = engine.value(observed, rows[optional], Clip(floor[some], cap[some]))
                value[some] = _tidied(estimate.value, mean[some], floor[some], cap[some])
                stderr[some] = estimate.stderr
        plain = self._gearing * np.clip(forward, floor, cap) + self._spread
        rate = self._gearing * value + self._spread
        plain[settled] = rate[settled] = [
            hidden.settled_rate(self.terms[i].settled) for i in settled
        ]
        return Rates(plain, rate, np.abs(self._gearing) * stderr, forward, mean, value)

    def _still_settled(self) -> list[int]:
        """If the evaluation date has gone back before a fixing, its strikes can now be read."""
        for position in self._settled:
            terms = self.terms[position]
            if terms.settled is not None and terms.fixing > today():
                CouponReader().reveal(terms, terms.settled)
            self._strikes[position] = terms.strikes
        return [i for i in self._settled if self.terms[i].settled is not None]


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
