"""Run the induction on ever finer lattices, until the value settles."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...errors import ConvexityError
from ..numerics.formulas import Formula
from ..numerics.payoffs import Band
from ..numerics.rates import Array, Basket
from .contract import Contract
from .induction import Induction, Timetable
from .lattice import Guide, Lattices

# Where a decision meets a jump, the error that is left is a little more than the last change.
_SAFETY = 0.8


class Exercises(NamedTuple):
    value: float
    # The risk-neutral probability that each right is the one used, if that was asked for.
    probabilities: Array


def _guide(contract: Contract) -> Guide | None:
    """The rate of the first coupon that may jump. A decision on its day then needs fine cells."""
    for fixing in (fixing for coupon in contract.coupons for fixing in coupon.fixings):
        if isinstance(basket := fixing.rate, Basket) and isinstance(fixing.payoff, Band | Formula):
            tenors = basket.maturities()[0, : basket.width] - basket.expiry[0]
            return Guide(tenors, basket.coefficients()[0, : len(basket.parts)].sum(axis=0))
    return None


def _passes(
    contract: Contract, lattices: Lattices, with_probabilities: bool
) -> Iterator[Induction]:
    timetable = Timetable(contract)
    for fineness, lattice in enumerate(lattices(timetable.times, _guide(contract))):
        with np.errstate(all="ignore"):
            induction = Induction(contract, timetable, lattice, fineness, with_probabilities)
        if not np.isfinite(induction.value):
            raise ConvexityError("the value overflows; check the volatility and the mean reversion")
        yield induction


def _weight_of_finer(change: float, tolerance: float) -> float:
    """The weight of the finer lattices, which rises from 0 to 1 as the change nears the tolerance.

    A sudden switch to a finer lattice would put a jump into the price, and spoil the greeks.
    """
    u = min(max(2 * abs(change) / tolerance - 1, 0.0), 1.0)
    return u**3 * (10 - 15 * u + 6 * u * u)


def solve(contract: Contract, lattices: Lattices, with_probabilities: bool = False) -> Exercises:
    """A lattice is accepted if its value is within the tolerance of the one before."""
    allowed = _SAFETY * contract.tolerance
    value = 0.0
    weight_left = 1.0
    before = change = None
    for induction in _passes(contract, lattices, with_probabilities):
        if before is not None:
            change = induction.value - before
            finer = _weight_of_finer(change, allowed)
            value += weight_left * (1 - finer) * induction.value
            weight_left *= finer
            if not weight_left:
                break
        before = induction.value
    else:
        if change is None or abs(change) > allowed:
            raise ConvexityError(
                f"the finest grid does not settle the value of its rights to "
                f"{contract.tolerance:,.4g}; give a digital's barrier a width, or use fewer dates "
                "or a lower volatility"
            )
        value += weight_left * induction.value
    if not with_probabilities:
        return Exercises(value, np.zeros(0))
    return Exercises(value, np.clip(induction.probabilities(), 0.0, 1.0))
