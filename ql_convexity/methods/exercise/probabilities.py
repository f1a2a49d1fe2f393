"""The risk-neutral probability that each right is the one used."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from ..numerics.adjoint import Traced, gradients
from ..numerics.rates import Array
from .lattice import Lattice
from .transitions import Transition


class ExerciseRecord:
    """The decisions of one induction, in the order in which it met them.

    One claim pays a prize of its own if each right is used, with no discounting. Its derivatives by
    the prizes are the probabilities. The chain rule gives them in one forward pass, which carries
    the probability of being alive at each node.
    """

    def __init__(self, count: int) -> None:
        self._prizes = Traced(np.zeros(count))
        # By time: each change to the claim, with the count of levels that the claim had before it.
        self._changes: dict[float, list[tuple[Callable[[Array], Array], int]]] = defaultdict(list)
        self._levels = 1

    def decide(self, time: float, rights: Sequence[tuple[int, Array]]) -> None:
        """`rights` exclude each other. Each is a number, and its probability at each node."""

        def with_prizes(later: Array) -> Array:
            return later + sum(used * (self._prizes[right] - later) for right, used in rights)

        self._changes[time].append((with_prizes, self._levels))
        self._levels = max(self._levels, *(len(used) for _, used in rights))

    def fix_level(self, time: float, at_the_fixing: Callable[[Array], Array]) -> None:
        if self._levels > 1:
            self._changes[time].append((lambda x: at_the_fixing(x[None])[0], self._levels))
        self._levels = 1

    def remember(self, time: float, transition: Transition, prize: int) -> None:
        """A period that remembers has a prize for reaching its target."""

        def with_prize(later: Array) -> Array:
            on_every_level = later + np.zeros((transition.count_after, 1, 1))
            reached = transition.ending * self._prizes[prize]
            return transition.before(on_every_level[None])[0] + reached

        self._changes[time].append((with_prize, self._levels))
        self._levels = transition.count_before

    def probabilities(self, lattice: Lattice) -> Array:
        last = max(self._changes)
        times = [time for time in lattice.slices if time <= last]
        alive = lattice.slices[times[0]].weights(discounted=False)[None]
        result = np.zeros(self._prizes.shape)
        for before, time in pairwise([times[0], *times]):
            if before < time:
                later = Traced(np.zeros(alive.shape))
                rolled = lattice.roll_back(later, before, discounted=False)  # type: ignore[arg-type]
                (alive,) = gradients(alive * rolled, [later])
            for change, levels in reversed(self._changes[time]):
                later = Traced(np.zeros((levels, *alive.shape[1:])))
                alive, used = gradients(alive * change(later), [later, self._prizes])  # type: ignore[arg-type]
                result += used
        return np.clip(result, 0.0, 1.0)
