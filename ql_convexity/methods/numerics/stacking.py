"""Rates that were read one at a time, joined into one batch. This is the reverse of `take`."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .rates import Accruals, Array, FixedLeg, SwapRates


def _rows(tables: Sequence[Array], repeat_last: bool) -> Array:
    """A short row is filled with its last entry, or else with zeros."""
    width = max(table.shape[1] for table in tables)
    padded = [
        np.pad(table, ((0, 0), (0, width - table.shape[1])), "edge" if repeat_last else "constant")
        for table in tables
    ]
    return np.vstack(padded)


def _times(tables: Sequence[Array]) -> Array:
    return _rows(tables, repeat_last=True)


def _amounts(tables: Sequence[Array]) -> Array:
    return _rows(tables, repeat_last=False)


def stacked_swaps(swaps: Sequence[SwapRates]) -> SwapRates:
    legs = [swap.fixed for swap in swaps]
    fixed = FixedLeg(
        start=np.concatenate([leg.start for leg in legs]),
        start_discount=np.concatenate([leg.start_discount for leg in legs]),
        times=_times([leg.times for leg in legs]),
        accruals=_amounts([leg.accruals for leg in legs]),
        discounts=_rows([leg.discounts for leg in legs], repeat_last=True),
    )
    delays = None
    if any(swap.delays for swap in swaps):
        # A term that is paid as it matures has no delay.
        paid, matures = zip(*(swap.delays or (swap.times, swap.times) for swap in swaps))
        delays = _times(paid), _times(matures)
    return SwapRates(
        expiry=np.concatenate([swap.expiry for swap in swaps]),
        payment=np.concatenate([swap.payment for swap in swaps]),
        times=_times([swap.times for swap in swaps]),
        floating=_amounts([swap.floating for swap in swaps]),
        annuity=_amounts([swap.annuity for swap in swaps]),
        delays=delays,
        fixed=fixed,
    )


def stacked_accruals(periods: Sequence[Accruals]) -> Accruals:
    return Accruals(
        expiry=np.concatenate([period.expiry for period in periods]),
        payment=np.concatenate([period.payment for period in periods]),
        times=_times([period.times for period in periods]),
        weights=_amounts([period.weights for period in periods]),
        forward=np.concatenate([period.forward for period in periods]),
        accrual=np.concatenate([period.accrual for period in periods]),
        compounded=np.concatenate([period.compounded for period in periods]),
    )
