"""The claims that backward induction holds, and steps back together.

A claim's value has the shape (levels, rows, columns). It has one level, unless it depends on a rate
that fixed earlier or on a number that a coupon remembers.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..numerics.rates import Array
from .lattice import Lattice


@dataclass(eq=False)
class Claim:
    value: Array


class Claims:
    def __init__(self) -> None:
        self._held: list[Claim] = []

    def hold(self, value: Array) -> Claim:
        self._held.append(claim := Claim(value))
        return claim

    def release(self, claim: Claim) -> Array:
        self._held.remove(claim)
        return claim.value

    def roll_back(self, lattice: Lattice, time: float) -> None:
        """From the slice after this time."""
        if self._held:
            rolled = lattice.roll_back(np.concatenate([each.value for each in self._held]), time)
            start = 0
            for claim in self._held:
                claim.value = rolled[start : (start := start + len(claim.value))]

    def fix_levels(self, at_the_fixing: Callable[[Array], Array]) -> None:
        """The number behind the levels is set here. The function takes a stack of claims."""
        if levelled := [each for each in self._held if len(each.value) > 1]:
            values = at_the_fixing(np.stack([each.value for each in levelled]))
            for claim, value in zip(levelled, values):
                claim.value = value
