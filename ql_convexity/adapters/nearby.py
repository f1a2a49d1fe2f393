"""Read curves again after a small move, asking them for few dates.

A bump's effect on a log discount factor is smooth in time, and for most curves a broken line. So it
is sampled, and read day by day only where the samples bend.
"""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from ..dates import Clock
from ..methods.numerics.rates import Array
from .market import Curve, Market, read_discounts

# Days between samples. A bump must last longer than this, as one between two meetings does.
_STRIDE = 8
# A bend is a second difference above this share of the largest move.
_BEND = 1e-5


class Remembering(Market):
    """A market that keeps every day of the curves for which it was asked many."""

    def __init__(self, clock: Clock) -> None:
        super().__init__(clock)
        self._asked: dict[Hashable, tuple[Curve, list[Array]]] = {}
        # By label: the first day, and the discount factor of each day from it on.
        self.days: dict[Hashable, tuple[int, Array]] = {}

    def discounts(self, curve: Curve, serials: Array) -> Array:
        self._asked.setdefault(curve.label, (curve, []))[1].append(serials)
        return super().discounts(curve, serials)

    def complete(self) -> None:
        for label, (curve, lists) in self._asked.items():
            asked = np.unique(np.concatenate(lists))
            if len(asked) * _STRIDE > 2 * (asked[-1] - asked[0]) > 4 * _STRIDE:
                every = np.arange(asked[0], asked[-1] + 1)
                self.days[label] = asked[0], super().discounts(curve, every)


class NearbyMarket(Market):
    """It serves the dates that `base` was asked for."""

    def __init__(self, base: Remembering) -> None:
        super().__init__(base.clock)
        self._base = base

    def _every_day(self, curve: Curve) -> Array:
        first, before = self._base.days[curve.label]

        def moves(days: Array) -> Array:
            return read_discounts(curve.name, curve.handle, first + days) / before[days] - 1

        every = np.arange(len(before))
        days = np.append(every[:-1:_STRIDE], every[-1])
        sampled = moves(days)
        bends = np.abs(np.diff(np.diff(sampled) / np.diff(days))) * _STRIDE
        bent = np.pad(bends > _BEND * np.abs(sampled).max(), 1, constant_values=True)
        result = np.interp(every, days, sampled)
        rough = np.flatnonzero(np.repeat(bent[:-1] | bent[1:], np.diff(days)))
        result[rough] = moves(rough)
        return before * (1 + result)

    def discounts(self, curve: Curve, serials: Array) -> Array:
        if curve.label not in self._base.days:
            return super().discounts(curve, serials)
        first = self._base.days[curve.label][0]
        return self.once(("every day", curve.label), lambda: self._every_day(curve))[
            serials - first
        ]
