"""Sort coupons into groups that share their indexes and curves, and so their arrays."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from ..market.forwards.overnight import OvernightGroup
from ..market.forwards.term_rates import SpreadGroup, TermDates, TermGroup
from ..methods.numerics.rates import Array, distinct_rows
from ..products.terms import Terms
from ..wheel.identity import CurveLabels

Group = TermGroup | SpreadGroup | OvernightGroup


class Placed(NamedTuple):
    """The coupons at `positions` in the batch have the rates at `rows` of `group`.

    Coupons with the same dates share a row, so a rate is priced once however many pay it.
    """

    group: Group
    positions: Array  # (coupons,)
    rows: Array  # (coupons,)


def make_group(members: Sequence[Terms]) -> tuple[Group, Array]:
    """One group for coupons with the same curves and indexes, and the row of each in it."""
    first = members[0]
    if first.period is not None:
        seen: dict[Hashable, int] = {}
        rows = np.array(
            [seen.setdefault((m.period.key, m.payment), len(seen)) for m in members if m.period]
        )
        firsts = [members[i] for i in np.unique(rows, return_index=True)[1].tolist()]
        payments = np.array([m.payment for m in firsts])
        return OvernightGroup([m.period for m in firsts if m.period], payments), rows

    # A coupon that counts as paid when its rate matures is priced as paid on exactly that day, so
    # that it gets no adjustment.
    dates = [
        ((m.maturity or m.ends[0]) if m.natural else m.payment, m.maturity, *m.fixings, *m.ends)
        for m in members
    ]
    distinct, rows = distinct_rows(np.array(dates))
    payment, maturity, *by_index = distinct.T
    fixings = by_index[: len(first.indexes)]
    ends = by_index[len(first.indexes) :]
    parts = [
        TermGroup(index, TermDates(fixing, payment, end, maturity))
        for index, fixing, end in zip(first.indexes, fixings, ends)
    ]
    return parts[0] if len(parts) == 1 else SpreadGroup(parts, first.weights), rows


class Grouping:
    """The groups of some coupons, made again when relinks join or part their curves."""

    def __init__(self, terms: Sequence[Terms]) -> None:
        self._terms = terms
        handles = [each.handles for each in terms]
        self._labels = CurveLabels([handle for own in handles for handle in own])
        # Coupon i has the labels from `_starts[i]` up to `_starts[i + 1]`.
        self._starts = np.cumsum([0, *map(len, handles)])
        self._latest: tuple[Array, list[Placed]] | None = None

    def __call__(self) -> list[Placed]:
        labels = self._labels()
        if self._latest is None or self._latest[0] is not labels:
            self._latest = labels, self._place(labels.tolist())
        return self._latest[1]

    def _place(self, labels: list[int]) -> list[Placed]:
        members: dict[Hashable, list[int]] = defaultdict(list)
        starts = self._starts.tolist()
        for position, each in enumerate(self._terms):
            curves = tuple(labels[starts[position] : starts[position + 1]])
            conventions = tuple(index.conventions for index in each.indexes)
            rate = each.period.index.name() if each.period else conventions
            members[curves, rate, each.weights].append(position)
        placed = []
        for positions in members.values():
            group, rows = make_group([self._terms[i] for i in positions])
            placed.append(Placed(group, np.array(positions), rows))
        return placed
