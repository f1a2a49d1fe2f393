"""Read a whole batch of smiles from an interpolated swaption cube at once.

Asking a cube for one smile makes QuantLib build a swap, which costs more than all of our pricing.
Its quotes and its interpolation are simple, so read those instead, and check one smile against it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import QuantLib as ql

from .. import wheel
from ..dates import date, distinct, years
from ..errors import ConvexityError
from ..methods.numerics.interpolation import linear_shares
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


class CubeReader:
    def __init__(self, cube: ql.InterpolatedSwaptionVolatilityCube) -> None:
        self._cube = cube
        rows = ql.SwaptionVolatilityCube.volSpreads(cube)
        self._handles = [quote for row in rows for quote in row]
        self._quotes = list(map(wheel.bare, self._handles))
        self._groups: dict[tuple[str, bytes], tuple[Array, TermGroup]] = {}
        self._verified, self.offsets = False, np.array(cube.strikeSpreads())

    @classmethod
    def of(cls, vols: object) -> CubeReader | None:
        """A handle does not show what it holds, and old wheels do not show a cube's quotes."""
        readable = isinstance(vols, ql.InterpolatedSwaptionVolatilityCube)
        return cls(vols) if readable and wheel.SHOWS_CUBE_QUOTES else None

    def _centres(self, market: Market, tenor: ql.Period, fixings: Array) -> Array:
        """The cube's own forwards, from which its strikes are measured."""
        name, (days, positions) = str(tenor), distinct(fixings)
        for (own, _), (laid_out, group) in self._groups.items():
            # On a later date a book asks for most of the same fixings.
            near = own == name and len(days) <= len(laid_out) <= 2 * len(days)
            if near and (rows := np.isin(laid_out, days, kind="table")).sum() == len(days):
                return group.read(market, rows).forward[positions]
        if len(self._groups) >= _LAYOUTS_KEPT:
            del self._groups[next(iter(self._groups))]
        short = self._cube.shortSwapIndexBase()
        index = read_index(
            (self._cube.swapIndexBase() if short.tenor() < tenor else short).clone(tenor)
        )
        group = TermGroup(index, [(name, "forecast"), (name, "discount")], TermDates.of_swaps(days))
        self._groups[name, days.tobytes()] = days, group
        return group.read(market, days > 0).forward[positions]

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
        by_expiry, by_tenor = self.shares(tenor, times)
        return by_expiry @ (by_tenor @ spreads)

    def shares(self, tenor: ql.Period, times: Array) -> tuple[Array, Array]:
        """The weights of the cube's expiries at each time, and those of its tenors."""
        length = np.array([years(tenor)])
        # This also makes the lazy cube calculate, without which it would stop notifying.
        by_expiry = linear_shares(self._cube.optionTimes(), times)
        return by_expiry, linear_shares(self._cube.swapLengths(), length)[0]

    @property
    def axes(self) -> tuple[list[str], list[str]]:
        return list(map(str, self._cube.optionTenors())), list(map(str, self._cube.swapTenors()))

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
        return spreads @ linear_shares(self.offsets, offsets).T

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
        self,
        market: Market,
        tenor: ql.Period,
        fixings: Array,
        forward: Array,
        nudge: Array | None = None,
    ) -> Callable[[slice], Smile] | None:
        """Smiles by rows, or None if they would differ from the cube's own.

        `nudge` is added to the quotes of each offset.
        """
        cube = self._cube
        dates, times = quoted_dates("swaption_vols", cube, fixings)
        if (dates != fixings).any():
            return None

        def read() -> tuple[Array, Array, Array | None]:
            centres = self._centres(market, tenor, fixings)
            base, shift = self._base(tenor, fixings, centres)
            spreads = market.once(id(self), self.spreads)
            return centres, self._spreads_at(spreads, tenor, times) + base[:, None], shift

        centres, knots, shift = market.once((id(self), str(tenor), fixings.tobytes()), read)
        knots, offsets = knots if nudge is None else knots + nudge, self.offsets
        widths = np.diff(offsets)
        slopes = np.diff(knots) / widths

        def smile(rows: slice) -> Smile:
            def place(strikes: Array) -> tuple[Array, Array]:
                """Each strike's interval, and how far into it it is."""
                away = strikes - centres[rows, None]
                left = offsets[1:-1].searchsorted(away)
                return left, away - offsets[left]

            def quote(strikes: Array) -> Array:
                left, into = place(strikes)
                cells = left + len(widths) * np.arange(len(left))[:, None]
                return knots[rows, :-1].take(cells) + into * slopes[rows].take(cells)

            def by_quotes(sizes: Array, strikes: Array) -> Array:
                (left, into), count = place(strikes), len(strikes)
                cells, right = (
                    (count * left + np.arange(count)[:, None]).ravel(),
                    sizes * into / widths[left],
                )
                sums = np.bincount(cells, (sizes - right).ravel(), count * len(offsets))
                sums += np.bincount(cells + count, right.ravel(), len(sums))
                return sums.reshape(-1, count)

            own_shift = None if shift is None else shift[rows]
            return Smile(forward[rows], times[rows], own_shift, quote, by_quotes=by_quotes)

        if not self._verified:
            handle, strikes = (
                ql.SwaptionVolatilityStructureHandle(cube),
                forward[0] + _CHECKED_OFFSETS,
            )
            own = swaption_smile(handle, tenor, fixings[:1], forward[:1]).vol(strikes)
            self._verified = np.abs(smile(slice(0, 1)).vol(strikes) - own).max() < 1e-10
        return (lambda rows: checked(smile(rows))) if self._verified else None
