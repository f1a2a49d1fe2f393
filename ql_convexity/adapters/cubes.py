"""Read a whole batch of smiles from an interpolated swaption cube at once.

Asking a cube for one smile makes QuantLib build a swap, which costs more than all of our pricing.
Its quotes and its interpolation are simple, so read those instead, and check one smile against it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import QuantLib as ql

from .. import wheel
from ..dates import date
from ..errors import ConvexityError
from ..methods.numerics.rates import Array
from ..methods.smile.quotes import Smile
from .indexes import read_index
from .market import Market
from .smiles import checked, quoted_dates, swaption_smile
from .term_rates import TermDates, TermGroup

_CHECKED_OFFSETS = np.array([[-0.3, -0.0137, 0.0, 0.0071, 0.3]])
_LAYOUTS_KEPT = 64
_value = wheel.unwrapped(ql.QuoteHandle, "value")
_volatility = wheel.unwrapped(ql.SwaptionVolatilityStructure, "volatility")


def _brackets(knots: Sequence[float], points: Array) -> tuple[Array, Array]:
    """Each point's left knot and its share of the way to the next, extrapolating at the ends."""
    grid = np.asarray(knots)
    left = np.clip(np.searchsorted(grid, points) - 1, 0, len(grid) - 2)
    return left, (points - grid[left]) / (grid[left + 1] - grid[left])


class CubeReader:
    def __init__(self, cube: ql.InterpolatedSwaptionVolatilityCube) -> None:
        self._cube = cube
        rows = ql.SwaptionVolatilityCube.volSpreads(cube)
        self._handles = [quote for row in rows for quote in row]
        self._quotes = list(map(wheel.bare, self._handles))
        self._groups: dict[tuple[str, bytes], TermGroup] = {}
        self._verified = False

    @classmethod
    def of(cls, vols: object) -> CubeReader | None:
        """A handle does not show what it holds, and old wheels do not show a cube's quotes."""
        readable = isinstance(vols, ql.InterpolatedSwaptionVolatilityCube)
        return cls(vols) if readable and wheel.SHOWS_CUBE_QUOTES else None

    def _centres(self, market: Market, tenor: ql.Period, fixings: Array) -> Array:
        """The cube's own forwards, from which its strikes are measured."""
        key = str(tenor), fixings.tobytes()
        if key not in self._groups:
            if len(self._groups) >= _LAYOUTS_KEPT:
                del self._groups[next(iter(self._groups))]
            short = self._cube.shortSwapIndexBase()
            index = read_index(
                (self._cube.swapIndexBase() if short.tenor() < tenor else short).clone(tenor)
            )
            labels = [(key[0], "forecast"), (key[0], "discount")]
            self._groups[key] = TermGroup(index, labels, TermDates.of_swaps(fixings))
        return self._groups[key].observe(market).forward

    def spreads(self) -> Array:
        """The quotes, of shape (expiries, tenors, offsets)."""
        cube = self._cube
        shape = len(cube.optionTenors()), len(cube.swapTenors()), -1
        try:
            values = np.fromiter(map(_value, self._quotes), float, len(self._quotes))
        except RuntimeError:
            values = np.array([q.value() if q and q.isValid() else np.nan for q in self._handles])
        spreads = values.reshape(shape)
        for i, j, k in np.argwhere(~np.isfinite(spreads)):
            raise ConvexityError(
                f"the {cube.optionTenors()[i]} into {cube.swapTenors()[j]} smile: its quote at "
                f"{1e4 * cube.strikeSpreads()[k]:+g} bp is {spreads[i, j, k]}, or has no value"
            )
        return spreads

    def _spreads_at(self, spreads: Array, tenor: ql.Period, times: Array) -> Array:
        """Bilinear, as the cube is, from shape (expiries, tenors, count) to (times, count)."""
        cube = self._cube
        length = np.array(tenor.length() / (12 if tenor.units() == ql.Months else 1))
        left, share = _brackets(cube.swapLengths(), length)
        spreads = (1 - share) * spreads[:, left] + share * spreads[:, left + 1]
        # This also makes the lazy cube calculate, without which it would stop notifying.
        left, share = _brackets(cube.optionTimes(), times)
        return spreads[left] + share[:, None] * (spreads[left + 1] - spreads[left])

    def _base(self, tenor: ql.Period, fixings: Array, strikes: Array) -> tuple[Array, Array | None]:
        """The volatility and the shift of the structure that the cube's spreads are over."""
        cube = self._cube
        cube.shift(date(int(fixings[0])), tenor)  # For the cube's own check of the tenor's range.
        atm = cube.atmVol().currentLink()
        days, raw, period = wheel.bare_dates(fixings), wheel.bare(atm), wheel.bare(tenor)
        vols = np.array(
            [_volatility(raw, day, period, k) for day, k in zip(days, strikes.tolist())]
        )
        if cube.volatilityType() == ql.Normal:
            return vols, None
        return vols, np.array(
            [ql.SwaptionVolatilityStructure.shift(raw, day, period) for day in days]
        )

    def _at(self, spreads: Array, offsets: Array) -> Array:
        left, share = _brackets(self._cube.strikeSpreads(), offsets)
        return (1 - share) * spreads[..., left] + share * spreads[..., left + 1]

    def at_offsets(
        self,
        market: Market,
        tenors: Sequence[ql.Period],
        fixings: Array,
        times: Array,
        offsets: Array,
    ) -> tuple[Array, Array, Array | None]:
        """Volatilities of shape (fixings, tenors, offsets), and the forwards and shifts of each.

        Normal volatilities do not depend on the forwards, which are then not read.
        """
        spreads = self._at(self.spreads(), offsets)
        normal = self._cube.volatilityType() == ql.Normal
        vols, centres, shifts = [], [], []
        for tenor in tenors:
            centres.append(0.0 * times if normal else self._centres(market, tenor, fixings))
            base, shift = self._base(tenor, fixings, centres[-1])
            vols.append(base[:, None] + self._spreads_at(spreads, tenor, times))
            shifts.append(0.0 * times if shift is None else shift)
        return (
            np.stack(vols, axis=1),
            np.transpose(centres),
            None if normal else np.transpose(shifts),
        )

    def at_the_money(self, tenor: ql.Period, fixings: Array, forward: Array) -> Smile | None:
        """Flat smiles, or None for a date before the cube starts."""
        dates, times = quoted_dates("swaption_vols", self._cube, fixings)
        if (dates != fixings).any():
            return None
        base, shift = self._base(tenor, fixings, forward)
        vols = base[:, None] + self._spreads_at(self._at(self.spreads(), np.zeros(1)), tenor, times)
        return checked(Smile(forward, times, shift, lambda strikes: vols + 0 * strikes))

    def smiles(
        self, market: Market, tenor: ql.Period, fixings: Array, forward: Array
    ) -> Callable[[slice], Smile] | None:
        """Smiles by rows, or None if they would differ from the cube's own."""
        cube = self._cube
        dates, times = quoted_dates("swaption_vols", cube, fixings)
        if (dates != fixings).any():
            return None
        centres, offsets = self._centres(market, tenor, fixings), cube.strikeSpreads()
        base, shift = self._base(tenor, fixings, centres)
        knots = self._spreads_at(self.spreads(), tenor, times) + base[:, None]

        def smile(rows: slice) -> Smile:
            def quote(strikes: Array) -> Array:
                left, share = _brackets(offsets, strikes - centres[rows, None])
                low = np.take_along_axis(knots[rows], left, axis=1)
                return low + share * (np.take_along_axis(knots[rows], left + 1, axis=1) - low)

            return Smile(forward[rows], times[rows], None if shift is None else shift[rows], quote)

        if not self._verified:
            handle, strikes = (
                ql.SwaptionVolatilityStructureHandle(cube),
                forward[0] + _CHECKED_OFFSETS,
            )
            own = swaption_smile(handle, tenor, fixings[:1], forward[:1]).vol(strikes)
            self._verified = np.abs(smile(slice(0, 1)).vol(strikes) - own).max() < 1e-10
        return (lambda rows: checked(smile(rows))) if self._verified else None
