"""Arrange swaps as arrays once, so that a new curve costs only its discount factors."""

import numpy as np
from scipy.sparse import csr_array

from ...clock import Clock
from ...dates import SERIAL_LIMIT, distinct
from ...errors import check_limit
from ...methods.numerics.adjoint import assigned, linear
from ...methods.numerics.rates import Array, FixedLeg, SwapRates
from ..snapshot import Curve, Snapshot
from .schedules import Legs

MAX_TERMS = 50_000_000


def _columns(rows: Array, count: int) -> Array:
    """For entries sorted by row, each one's position within its row."""
    return np.arange(len(rows)) - np.searchsorted(rows, np.arange(count))[rows]


def _sparse(weights: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> csr_array:
    """Sorted here, since scipy's own conversion takes longer than laying out one swap."""
    order = rows.argsort(kind="stable")
    starts = np.zeros(shape[0] + 1, dtype=np.int32)
    np.bincount(rows, minlength=shape[0]).cumsum(out=starts[1:])
    return csr_array((weights[order], columns[order].astype(np.int32), starts), shape)


def _times(matrix: csr_array, values: Array) -> Array:
    return linear(matrix.__matmul__, lambda by_result: by_result @ matrix, values)


class Layout:
    """Swaps as `SwapRates` takes them, with one term for each distinct date of a swap."""

    def __init__(self, legs: Legs, fixings: Array, payments: Array) -> None:
        fixed = legs.fixed
        floating = legs.floating
        count = len(fixings)
        self._forecast_dates, where = distinct(np.concatenate([floating.start, floating.end]))
        starts, ends = where.reshape(2, -1)
        self._discount_dates, where = distinct(
            np.concatenate([legs.start, fixed.payment, floating.payment])
        )
        self._start = where[:count]
        fixed_paid = where[count : count + len(fixed.row)]
        paid = where[count + len(fixed.row) :]

        # Many swaps share a floating period, so value each distinct one once.
        keys = (starts * SERIAL_LIMIT + ends) * SERIAL_LIMIT + paid
        _, first, period = np.unique(keys, return_index=True, return_inverse=True)
        self._periods = starts[first], ends[first], paid[first]

        # A floating period pays its growth less one. The growth is a term at the period's start,
        # and the one is a term at its payment.
        delayed = floating.end != floating.payment
        growth_term = np.where(delayed, SERIAL_LIMIT + period, floating.start)
        rows = np.concatenate([floating.row, floating.row, fixed.row], dtype=np.int64)
        terms = np.concatenate([growth_term, floating.payment, fixed.payment])
        span = terms.max() + 1
        cells, cell = np.unique(rows * span + terms, return_inverse=True)
        columns = _columns(cells // span, count)[cell]
        self._shape = count, int(columns.max()) + 1
        check_limit(count * self._shape[1], MAX_TERMS, "swap dates on one index", "split the book")
        flat = rows * self._shape[1] + columns
        growths, ones = flat[: 2 * len(paid)].reshape(2, -1)
        fixeds = flat[2 * len(paid) :]
        weights = np.concatenate([floating.weight, -floating.weight])
        places = np.concatenate([growths, ones]), np.concatenate([period, len(first) + paid])
        size = count * self._shape[1], len(first) + len(self._discount_dates)
        self._floating = _sparse(weights, *places, size)
        self._annuity = _sparse(fixed.accrual, fixeds, len(first) + fixed_paid, size)

        self._fixings = fixings
        self._payments = payments
        forecast_days = self._forecast_dates
        discount_days = self._discount_dates

        def table(*entries: tuple[Array, Array]) -> Array:
            # Unused cells take the expiry, where every bond volatility is zero.
            result = np.repeat(fixings, self._shape[1])
            for positions, values in entries:
                result[positions] = values
            return result.reshape(self._shape)

        self._days = table(
            (growths, forecast_days[starts]),
            (ones, discount_days[paid]),
            (fixeds, discount_days[fixed_paid]),
        )
        self._delays = None
        if delayed.any():
            late = growths[delayed]
            self._delays = (
                table((late, discount_days[paid[delayed]])),
                table((late, forecast_days[ends[delayed]])),
            )

        columns = _columns(fixed.row, count)
        self._fixed_accruals = np.zeros((count, columns.max() + 1))
        self._fixed_accruals[fixed.row, columns] = fixed.accrual
        positions = np.zeros(self._fixed_accruals.shape, dtype=np.int64)
        positions[fixed.row, columns] = fixed_paid
        self._fixed_paid = np.maximum.accumulate(positions, axis=1)


class DatedLayout:
    """Some rows of a `Layout`, on one evaluation date."""

    def __init__(self, layout: Layout, rows: Array, clock: Clock) -> None:
        self._layout = layout
        self._shape = (int(rows.sum()), layout._shape[1])
        self._floating = layout._floating
        self._annuity = layout._annuity
        self._start = layout._start[rows]
        self._fixed_paid = layout._fixed_paid[rows]
        self._expiry = clock(layout._fixings[rows])
        self._payment = clock(layout._payments[rows])
        self._times = clock(layout._days[rows])
        self._fixed_accruals = layout._fixed_accruals[rows]
        self._delays = layout._delays and (
            clock(layout._delays[0][rows]),
            clock(layout._delays[1][rows]),
        )
        times = clock(layout._discount_dates)
        self._start_time = times[self._start]
        self._fixed_times = times[self._fixed_paid]
        self._wanted: tuple[Array | slice, ...] = slice(None), slice(None)
        if not rows.all():
            self._keep(np.repeat(rows, self._shape[1]))

    def _keep(self, cells: Array) -> None:
        """The other rows have fixed, and no curve need reach back to their dates."""
        self._floating = self._floating[cells]
        self._annuity = self._annuity[cells]
        used = np.zeros(self._floating.shape[1], dtype=bool)
        used[self._floating.indices] = used[self._annuity.indices] = True
        starts, ends, paid = self._layout._periods
        periods, discounts = np.split(used, [len(starts)])
        discounts[paid[periods]] = discounts[self._start] = True
        forecasts = np.zeros(len(self._layout._forecast_dates), dtype=bool)
        forecasts[starts[periods]] = forecasts[ends[periods]] = True
        self._wanted = forecasts, discounts

    def read(self, market: Snapshot, forecast: Curve, discount: Curve) -> SwapRates:
        dates = self._layout._forecast_dates, self._layout._discount_dates
        bonds, discounts = (
            assigned(np.ones(len(serials)), wanted, market.discounts(curve, serials[wanted]))
            for curve, serials, wanted in zip((forecast, discount), dates, self._wanted)
        )
        starts, ends, paid = self._layout._periods
        values = np.concatenate([bonds[starts] / bonds[ends] * discounts[paid], discounts])
        return SwapRates(
            self._expiry,
            self._payment,
            self._times,
            _times(self._floating, values).reshape(self._shape),
            _times(self._annuity, values).reshape(self._shape),
            self._delays,
            FixedLeg(
                self._start_time,
                discounts[self._start],
                self._fixed_times,
                self._fixed_accruals,
                discounts[self._fixed_paid],
            ),
        )
