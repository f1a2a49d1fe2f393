"""Run the induction on ever finer lattices, until the value settles."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...errors import ConvexityError
from ..numerics.formulas import Formula
from ..numerics.payoffs import Band
from ..numerics.rates import Array, Basket
from .contract import Contract
from .induction import Induction
from .lattice import Guide, Lattices
from .timetable import Timetable


class Exercises(NamedTuple):
    value: float
    # The risk-neutral probability that each right is the one used, if that was asked for.
    probabilities: Array


def _guide(contract: Contract) -> Guide | None:
    """The rate of the first coupon that may jump as a whole. A range accrual's days do not."""
    digitals = (coupon for coupon in contract.coupons if len(coupon.fixings) <= 2)
    for fixing in (fixing for coupon in digitals for fixing in coupon.fixings):
        if isinstance(basket := fixing.rate, Basket) and isinstance(fixing.payoff, Band | Formula):
            tenors = basket.maturities()[0, : basket.width] - basket.expiry[0]
            return Guide(tenors, basket.coefficients()[0, : len(basket.parts)].sum(axis=0))
    return None


def _passes(
    contract: Contract, lattices: Lattices, guide: Guide | None, with_probabilities: bool
) -> Iterator[Induction]:
    timetable = Timetable(contract)
    for fineness, lattice in enumerate(lattices(timetable.times, guide)):
        with np.errstate(all="ignore"):
            induction = Induction(contract, timetable, lattice, fineness, with_probabilities)
        if not np.isfinite(induction.value):
            raise ConvexityError("the value overflows; check the volatility and the mean reversion")
        yield induction


def _error(values: list[float], has_jumps: bool) -> float:
    """An estimate for the last of some values, from ever finer lattices."""
    changes = [math.inf, math.inf, *np.abs(np.diff(values))]
    # Where a decision meets a jump, the error only halves with the cell, and not evenly.
    return math.hypot(changes[-1], changes[-2] / 2) if has_jumps else changes[-1]


def _weight_of_finer(error: float, tolerance: float) -> float:
    """The weight of the finer lattices, which rises from 0 to 1 as the error nears the tolerance.

    A sudden switch to a finer lattice would put a jump into the price, and spoil the greeks.
    """
    u = min(max(2 * error / tolerance - 1, 0.0), 1.0)
    return u**3 * (10 - 15 * u + 6 * u * u)


def solve(contract: Contract, lattices: Lattices, with_probabilities: bool = False) -> Exercises:
    guide = _guide(contract)
    values = []
    result = 0.0
    weight_left = 1.0
    for induction in _passes(contract, lattices, guide, with_probabilities):
        values.append(induction.value)
        finer = _weight_of_finer(_error(values, guide is not None), contract.tolerance)
        result += weight_left * (1 - finer) * induction.value
        weight_left *= finer
        if not weight_left:
            break
    if weight_left and finer == 1:
        raise ConvexityError(
            f"the finest grid does not settle the value of its rights to "
            f"{contract.tolerance:,.4g}; give a digital's barrier a width, or use fewer dates or a "
            "lower volatility"
        )
    result += weight_left * induction.value
    if not with_probabilities:
        return Exercises(result, np.zeros(0))
    return Exercises(result, np.clip(induction.probabilities(), 0.0, 1.0))
