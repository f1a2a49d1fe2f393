"""The strike of the European swaption that behaves like the flows which a right ends.

The right's gain is regressed on its swap's rate, each for a unit of the swap's annuity. The strike
is where that line is zero. So it allows for any coupon, call price and issuer's spread, and for a
plain swap it is the fixed rate. An autocall is used at its barrier, whatever it gains, so its
strike is where the swap rate is when the autocall's index is at that barrier.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..numerics.adjoint import plain
from ..numerics.payoffs import Band
from ..numerics.rates import Array, Basket, SwapRates
from .contract import Contract, CouponObservation
from .induction import gains_of
from .lattice import Lattices, Slice
from .observations import index_of, swap_legs
from .timetable import timetable

# A gain that hardly follows the swap rate has no such strike. It then tends to the forward, once
# its slope is under this share of that of a swap on the trade's nominal.
_FLAT = 0.001


def _offset(gain: Array, legs: Array, here: Slice, unit_slope: Array | float) -> Array:
    """`gain` is for a unit of the swap's annuity, and `unit_slope` is its slope on a plain swap."""
    value, annuity = legs
    measure = here.weights() * annuity
    measure = measure / measure.sum()
    rate = value / annuity
    mean_gain, mean_rate = (measure * gain).sum(), (measure * rate).sum()
    gain, rate = gain - mean_gain, rate - mean_rate
    variance = (measure * rate * rate).sum() + 1e-30
    slope = (measure * gain * rate).sum() / variance
    # What the line leaves unexplained also draws the strike towards the forward.
    squared_slope = (measure * gain * gain).sum() / variance
    flat = (_FLAT * unit_slope) ** 2
    return mean_rate - mean_gain * slope / (squared_slope + flat)


def _past_the_barrier(trigger: CouponObservation, here: Slice) -> Array:
    """A range with two barriers has no one strike, and gives zero."""
    index = index_of(trigger, here)
    assert isinstance(index.payoff, Band)
    barriers = [each for each in index.payoff.barriers if np.isfinite(plain(each))]
    return (len(barriers) == 1) * (index.rates - barriers[0])


def matching_offsets(
    contract: Contract, lattices: Lattices, swaps: Mapping[int, SwapRates]
) -> Array:
    """Each strike less its forward. `swaps` are by the numbers of their rights."""
    # A coupon that remembers is taken as its plain coupon.
    contract = replace(contract, remembered=None)
    events = timetable(contract)
    lattice = next(lattices(np.array(list(events)), None))
    offsets = {}
    with np.errstate(all="ignore"):
        for k, swap in swaps.items():
            if (trigger := contract.decisions[k].trigger) is not None and trigger.payoff:
                here = lattice.slices[contract.decisions[k].time]
                legs = swap_legs(Basket.of(swap), here)
                offsets[k] = _offset(_past_the_barrier(trigger, here), legs, here, 1.0)
        for k, gain, here in (
            gains_of(contract, events, lattice) if len(offsets) < len(swaps) else ()
        ):
            if k in swaps and k not in offsets:
                legs = swap_legs(Basket.of(swaps[k]), here)
                unit_slope = contract.nominal * swaps[k].annuity_value[0]
                # A gain with levels is read at the middle one.
                offsets[k] = _offset(gain[len(gain) // 2] / legs[1], legs, here, unit_slope)
    return np.stack([offsets[k] for k in swaps])
