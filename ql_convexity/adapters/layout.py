"""Arrange swaps as arrays once, so that a new curve costs only its discount factors."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_matrix

from ..dates import SERIAL_LIMIT, Clock, distinct
from ..errors import ConvexityError
from ..methods.numerics.rates import Array, FixedLeg, SwapRates
from .market import Curve, Market
from .schedules import Legs

MAX_TERMS = 50_000_000


def _columns(rows: Array, count: int) -> Array:
    """For entries sorted by row, each one's position within its row."""
    return np.arange(len(rows)) - np.searchsorted(rows, np.arange(count))[rows]


class Layout:
    """Swaps as `SwapRates` takes them, with one term for each distinct date of a swap."""

    def __init__(self, legs: Legs, fixings: Array, payments: Array, clock: Clock) -> None:
        fixed, floating, count = legs.fixed, legs.floating, len(fixings)
        self._forecast_dates, where = distinct(np.concatenate([floating.start, floating.end]))
        starts, ends = np.split(where, 2)
        self._discount_dates, where = distinct(
            np.concatenate([legs.start, fixed.payment, floating.payment])
        )
        self._start, fixed_paid, paid = np.split(where, [count, count + len(fixed.row)])

        # Many swaps share a floating period, so value each distinct one once.
        keys = (starts * SERIAL_LIMIT + ends) * SERIAL_LIMIT + paid
        _, first, period = np.unique(keys, return_index=True, return_inverse=True)
        self._periods = starts[first], ends[first], paid[first]

        # A period is its growth, a term at its start, less one, a term at its payment.
        delayed = floating.end != floating.payment
        growth_term = np.where(delayed, SERIAL_LIMIT + period, floating.start)
        rows = np.concatenate([floating.row, floating.row, fixed.row])
        terms = np.concatenate([growth_term, floating.payment, fixed.payment])
        span = terms.max() + 1
        cells, cell = np.unique(rows * span + terms, return_inverse=True)
        columns = _columns(cells // span, count)[cell]
        self._shape = count, int(columns.max()) + 1
        if count * self._shape[1] > MAX_TERMS:
            raise ConvexityError(
                f"the swaps have {count * self._shape[1]:,} dates, and the limit for one index is "
                f"{MAX_TERMS:,}; split the book"
            )
        growths, ones, fixeds = np.split(
            rows * self._shape[1] + columns, [len(paid), 2 * len(paid)]
        )
        weights = np.concatenate([floating.weight, -floating.weight])
        places = np.concatenate([growths, ones]), np.concatenate([period, len(first) + paid])
        size = count * self._shape[1], len(first) + len(self._discount_dates)
        self._floating = csr_matrix((weights, places), size)
        self._annuity = csr_matrix((fixed.accrual, (fixeds, len(first) + fixed_paid)), size)

        self._expiry, self._payment = clock(fixings), clock(payments)
        forecast_times, discount_times = clock(self._forecast_dates), clock(self._discount_dates)
        self._start_time = discount_times[self._start]

        def table(*entries: tuple[Array, Array]) -> Array:
            # Unused cells take the expiry, where every bond volatility is zero.
            result = np.repeat(self._expiry, self._shape[1])
            for positions, values in entries:
                result[positions] = values
            return result.reshape(self._shape)

        self._times = table(
            (growths, forecast_times[starts]),
            (ones, discount_times[paid]),
            (fixeds, discount_times[fixed_paid]),
        )
        self._delays = None
        if delayed.any():
            late = growths[delayed]
            self._delays = (
                table((late, discount_times[paid[delayed]])),
                table((late, forecast_times[ends[delayed]])),
            )

        columns = _columns(fixed.row, count)
        self._fixed_accruals = np.zeros((count, columns.max() + 1))
        self._fixed_accruals[fixed.row, columns] = fixed.accrual
        positions = np.zeros(self._fixed_accruals.shape, dtype=int)
        positions[fixed.row, columns] = fixed_paid
        self._fixed_paid = np.maximum.accumulate(positions, axis=1)
        self._fixed_times = discount_times[self._fixed_paid]

    def read(self, market: Market, forecast: Curve, discount: Curve) -> SwapRates:
        bonds = market.discounts(forecast, self._forecast_dates)
        discounts = market.discounts(discount, self._discount_dates)
        starts, ends, paid = self._periods
        values = np.concatenate([bonds[starts] / bonds[ends] * discounts[paid], discounts])
        return SwapRates(
            self._expiry,
            self._payment,
            self._times,
            (self._floating @ values).reshape(self._shape),
            (self._annuity @ values).reshape(self._shape),
            self._delays,
            FixedLeg(
                self._start_time,
                discounts[self._start],
                self._fixed_times,
                self._fixed_accruals,
                discounts[self._fixed_paid],
            ),
        )
