"""Read curves again after a small move, asking them for few dates.

A bump's effect on a log discount factor is smooth in time, and for most curves a broken line. Moves
of all the quotes at once, read day by day, show the days between which a line will do.
"""

import numpy as np

from ..clock import Clock
from ..market.snapshot import Curve, Snapshot, read_discounts
from ..methods.numerics.rates import Array

# The curve's kinks are found from two different moves of the quotes, because in a single move the
# kinks from two quotes can cancel.
TRIAL_MOVES = 2
# Linear interpolation between the chosen dates must match the curve's move to this share of its
# largest value.
_TOLERANCE = 1e-6
# A bumped curve is interpolated from a few dates only if the book needs more dates than this.
_MANY = 500


def corners(moves: Array) -> Array:
    """Columns between which each row is a line, by Douglas and Peucker's method."""
    every = np.arange(moves.shape[1])
    allowed = _TOLERANCE * np.abs(moves).max()
    chosen = every[[0, -1]]
    while True:
        errors = np.max([np.abs(np.interp(every, chosen, row[chosen]) - row) for row in moves], 0)
        worst = np.repeat(np.maximum.reduceat(errors, chosen), np.diff(chosen, append=len(every)))
        if not len(more := np.flatnonzero((errors == worst) & (errors > allowed))):
            return chosen
        chosen = np.union1d(chosen, more)


class _Sampled:
    """One curve on every day from `first` on, near the discount factors `before`."""

    def __init__(self, curve: Curve, first: int, before: Array) -> None:
        self.curve = curve
        self.first = first
        self._before = before
        self._days = self._every = np.arange(len(before))
        self._trials: list[Array] = []

    def _moves(self) -> Array:
        handle, name = self.curve
        now = read_discounts(name, handle, self.first + self._days)
        return np.log(now / self._before[self._days])

    def note_trial(self) -> None:
        self._trials.append(self._moves())
        if len(self._trials) == TRIAL_MOVES:
            self._days = corners(np.array(self._trials))

    def read(self) -> Array:
        return self._before * np.exp(np.interp(self._every, self._days, self._moves()))


class SampledCurves(Snapshot):
    """A market that keeps every day of the curves for which it was asked many."""

    def __init__(self, clock: Clock) -> None:
        super().__init__(clock)
        self._asked: dict[int, tuple[Curve, list[Array]]] = {}
        self._sampled: list[_Sampled] = []

    def discounts(self, curve: Curve, serials: Array) -> Array:
        self._asked.setdefault(self.number_of(curve), (curve, []))[1].append(serials)
        return super().discounts(curve, serials)

    def complete(self) -> None:
        for curve, lists in self._asked.values():
            asked = np.unique(np.concatenate(lists))
            if len(asked) > _MANY:
                every = np.arange(asked[0], asked[-1] + 1)
                self._sampled.append(_Sampled(curve, asked[0], super().discounts(curve, every)))

    def note_trial(self) -> None:
        """See where the curves bend. Call it `TRIAL_MOVES` times, with all the quotes moved."""
        for sampled in self._sampled:
            sampled.note_trial()

    def carry_to(self, market: Snapshot) -> None:
        """Give a new market the curves as they are now."""
        for sampled in self._sampled:
            market.assume(sampled.curve, sampled.first, sampled.read())
