"""Run the induction on ever finer lattices, until the value settles."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...errors import ConvexityError
from ..numerics.adjoint import plain
from ..numerics.rates import Array, Basket
from .contract import Contract, Fixing
from .induction import value_of_rights
from .lattice import JumpingRate, Lattices
from .probabilities import ExerciseRecord
from .timetable import timetable

_LEAST_NODES = 500


class Exercises(NamedTuple):
    value: float
    # The risk-neutral probability that each right is the one used, if that was asked for. Then
    # comes that of each period that remembers reaching a target.
    probabilities: Array


def _fixings(contract: Contract) -> Sequence[Fixing]:
    return contract.remembered.fixings if contract.remembered else ()


def _jumping_rate(contract: Contract) -> JumpingRate | None:
    """The index of the first coupon that jumps as a whole. A range accrual's days do not."""
    coupons = (each for each in contract.coupons if len(each.observations) <= 2)
    observations = [each for coupon in coupons for each in coupon.observations]
    observations += [each.observation for each in _fixings(contract)]
    for observation in observations:
        basket = observation.rate
        if isinstance(basket, Basket) and observation.payoff and observation.payoff.largest_jump():
            tenors = basket.maturities()[0, : basket.width] - basket.expiry[0]
            amounts = plain(basket.coefficients())[0, : len(basket.parts)].sum(axis=0)
            return JumpingRate(tenors, amounts)
    return None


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
    events = timetable(contract)
    jumping = _jumping_rate(contract)
    probabilities = np.zeros(0)
    values: list[float] = []
    result = 0.0
    weight_left = 1.0
    for lattice in lattices(np.array(list(events)), jumping):
        # Probabilities need few digits, so they come from the second lattice.
        is_recorded = with_probabilities and len(values) == 1
        ends = len(contract.decisions) + len(_fixings(contract))
        record = ExerciseRecord(ends) if is_recorded else None
        with np.errstate(all="ignore"):
            values.append(float(value_of_rights(contract, events, lattice, record)))
        if not math.isfinite(values[-1]):
            raise ConvexityError("the value overflows; check the volatility and the mean reversion")
        if record is not None:
            probabilities = record.probabilities(lattice)
        finer = _weight_of_finer(_error(values, jumping is not None), contract.tolerance)
        result += weight_left * (1 - finer) * values[-1]
        weight_left *= finer
        if not weight_left:
            break
    if weight_left and finer == 1:
        raise ConvexityError(
            f"the finest grid does not settle the value of its rights to "
            f"{contract.tolerance:,.4g}; give a digital's barrier a width, or use fewer dates or a "
            "lower volatility"
        )
    return Exercises(result + weight_left * values[-1], probabilities)


def on_first_lattice(contract: Contract, lattices: Lattices) -> Array:
    """The value on one lattice, which may be traced. With one variable a finer one is as quick."""
    events = timetable(contract)
    for lattice in lattices(np.array(list(events)), _jumping_rate(contract)):
        if lattice.slices[min(events)].weights().size >= _LEAST_NODES:
            break
    with np.errstate(all="ignore"):
        return value_of_rights(contract, events, lattice)
