"""Read a whole batch of smiles from an interpolated swaption cube at once.

Asking a cube for one smile makes QuantLib build a swap, which costs more than all of our pricing.
Its quotes and its interpolation are simple, so read those instead, and check one smile against it.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import chain
from typing import NamedTuple

import numpy as np
import QuantLib as ql

from ... import inputs, wheel
from ...dates import date, distinct, years
from ...errors import ConvexityError
from ...methods.numerics.adjoint import plain
from ...methods.numerics.interpolation import linear_shares
from ...methods.numerics.rates import Array
from ...methods.smile.quotes import Smile
from ...unions import SwaptionVols
from ...wheel.identity import same_structure
from ..forwards.indexes import read_index
from ..forwards.schedules import SwapConventions
from ..forwards.term_rates import TermDates, TermGroup, TermObservation
from ..snapshot import Snapshot
from .atm_grid import AtmGrid, NotAMatrix
from .structures import checked, quoted_dates, swaption_smile

_CHECKED_OFFSETS = np.array([[-0.3, -0.0137, 0.0, 0.0071, 0.3]])
_LAYOUTS_KEPT = 64
_value = wheel.unwrapped(ql.QuoteHandle, "value")
_volatility = wheel.unwrapped(ql.SwaptionVolatilityStructure, "volatility")


class CubeReader:
    def __init__(self, cube: ql.InterpolatedSwaptionVolatilityCube) -> None:
        self._cube = cube
        self._handles = ql.SwaptionVolatilityCube.volSpreads(cube)
        # Shape (expiries * tenors, offsets).
        quotes = map(wheel.bare, chain.from_iterable(self._handles))
        self._quotes = np.fromiter(quotes, object).reshape(len(self._handles), -1)
        self._expiries = len(cube.optionTenors())
        self._groups: dict[tuple[str, bytes], tuple[Array, TermGroup]] = {}
        self._indexes: dict[str, ql.SwapIndex] = {}
        self._verified = False
        self.swap_index = cube.swapIndexBase()
        self.offsets = np.array(cube.strikeSpreads())

    @classmethod
    def of(cls, vols: object) -> CubeReader | None:
        """A handle does not show what it holds, and old wheels do not show a cube's quotes."""
        readable = isinstance(vols, ql.InterpolatedSwaptionVolatilityCube)
        return cls(vols) if readable and wheel.SHOWS_CUBE_QUOTES else None

    def _index(self, tenor: ql.Period) -> ql.SwapIndex:
        if (name := str(tenor)) not in self._indexes:
            short = self._cube.shortSwapIndexBase()
            base = self._cube.swapIndexBase() if short.tenor() < tenor else short
            self._indexes[name] = base.clone(tenor)
        return self._indexes[name]

    def _has_the_index_of(self, group: TermGroup) -> bool:
        """Whether the group's forwards are the cube's own."""
        index = group.conventions.index
        own = self._index(group.conventions.tenor)
        if index is None or SwapConventions.key(index) != SwapConventions.key(own):
            return False
        curves = own.forwardingTermStructure(), wheel.own_discount_curve(own)
        handles = [each for each in curves if each is not None]
        return len(handles) == len(group.handles) and all(
            curve and same_structure(curve, other) for curve, other in zip(handles, group.handles)
        )

    def _centres(self, market: Snapshot, tenor: ql.Period, fixings: Array) -> Array:
        """The cube's own forwards, from which its strikes are measured."""
        name = str(tenor)
        days, positions = distinct(fixings)
        for (own, _), (laid_out, group) in self._groups.items():
            # An earlier layout is reused, since on a later date a book has mostly the same fixings.
            near = own == name and len(days) <= len(laid_out) <= 2 * len(days)
            if near and (rows := np.isin(laid_out, days, kind="table")).sum() == len(days):
                return group.read(market, rows).forward[positions]
        if len(self._groups) >= _LAYOUTS_KEPT:
            del self._groups[next(iter(self._groups))]
        group = TermGroup(read_index(self._index(tenor)), TermDates.of_swaps(days))
        self._groups[name, days.tobytes()] = days, group
        return group.read(market, days > 0).forward[positions]

    def other_centres(self, market: Snapshot, rates: TermObservation) -> Array | None:
        """The cube's own forwards, or None if they are those of the rates themselves."""
        if rates.smile_centre is not None or self._has_the_index_of(rates.group):
            return rates.smile_centre
        return self._centres(market, rates.group.conventions.tenor, rates.fixings)

    @property
    def is_normal(self) -> bool:
        return self._cube.volatilityType() == ql.Normal

    def quote_handles(self) -> list[ql.Observable]:
        """What the cube's volatilities come from. The cube itself also observes its curves."""
        return [self.base_handle, *chain.from_iterable(self._handles)]

    def spreads(self, nodes: Array | None = None) -> Array:
        """The quotes, of shape (expiries, tenors, offsets), which are zero outside a mask."""
        cube = self._cube
        count = len(self.offsets)
        rows = np.arange(len(self._quotes)) if nodes is None else np.flatnonzero(nodes)
        table = np.zeros(self._quotes.shape)
        quotes = self._quotes[rows].ravel().tolist()
        try:
            values = np.fromiter(map(_value, quotes), float, len(quotes))
        except RuntimeError:
            handles = (handle for row in rows for handle in self._handles[row])
            values = np.array([q.value() if q and q.isValid() else np.nan for q in handles])
        table[rows] = values.reshape(-1, count)
        spreads = table.reshape(self._expiries, -1, count)
        if not np.isfinite(values).all():
            i, j, k = np.argwhere(~np.isfinite(spreads))[0].tolist()
            raise ConvexityError(
                f"the {cube.optionTenors()[i]} into {cube.swapTenors()[j]} smile: its quote at "
                f"{1e4 * cube.strikeSpreads()[k]:+g} bp is {spreads[i, j, k]}, or has no value"
            )
        return spreads

    def _spreads_at(self, tenor: ql.Period, times: Array, spreads: Array | None = None) -> Array:
        """Bilinear, as the cube is, from shape (expiries, tenors, count) to (times, count).

        Without `spreads`, it reads the cube's own at the nodes that it needs.
        """
        by_expiry, by_tenor = self.shares(tenor, times)
        if spreads is None:
            spreads = self.spreads(np.outer(by_expiry.any(axis=0), by_tenor))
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

    @property
    def base_handle(self) -> ql.SwaptionVolatilityStructureHandle:
        """The at-the-money structure that the cube's spreads are over."""
        return self._cube.atmVol()

    def _base(self, tenor: ql.Period, fixings: Array, strikes: Array) -> tuple[Array, Array | None]:
        """The volatility and the shift of the structure that the cube's spreads are over."""
        cube = self._cube
        cube.shift(date(int(fixings[0])), tenor)  # For the cube's own check of the tenor's range.
        atm = self.base_handle.currentLink()
        days = wheel.bare_dates(fixings)
        raw = wheel.bare(atm)
        period = wheel.bare(tenor)
        vols = np.array(
            [_volatility(raw, day, period, k) for day, k in zip(days, plain(strikes).tolist())]
        )
        if self.is_normal:
            return vols, None
        return vols, np.array(
            [ql.SwaptionVolatilityStructure.shift(raw, day, period) for day in days]
        )

    def _at(self, spreads: Array, offsets: Array) -> Array:
        return spreads @ linear_shares(self.offsets, offsets).T

    def at_offsets(
        self,
        market: Snapshot,
        tenors: Sequence[ql.Period],
        fixings: Array,
        times: Array,
        offsets: Array,
    ) -> tuple[Array, Array, Array | None]:
        """Volatilities of shape (fixings, tenors, offsets), and the forwards and shifts of each.

        Normal volatilities do not depend on the forwards, which are then not read.
        """
        spreads = self._at(self.spreads(), offsets)
        normal = self.is_normal
        vols = []
        centres = []
        shifts = []
        for tenor in tenors:
            centres.append(0.0 * times if normal else self._centres(market, tenor, fixings))
            base, shift = self._base(tenor, fixings, centres[-1])
            vols.append(base[:, None] + self._spreads_at(tenor, times, spreads))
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
        vols = base[:, None] + self._at(self._spreads_at(tenor, times), np.zeros(1))
        return checked(Smile(forward, times, shift, lambda strikes: vols + 0 * strikes))

    def smiles(self, market: Snapshot, rates: TermObservation) -> Callable[[slice], Smile] | None:
        """Smiles by rows, or None if they would differ from the cube's own.

        The rates' bump is added to the quotes of each offset.
        """
        cube = self._cube
        tenor = rates.group.conventions.tenor
        fixings = rates.fixings
        forward = rates.forward
        dates, times = quoted_dates("swaption_vols", cube, fixings)
        if (dates != fixings).any():
            return None
        centres = self.other_centres(market, rates)
        centres = forward if centres is None else centres
        base, shift = self._base(tenor, fixings, centres)
        knots = self._spreads_at(tenor, times) + base[:, None]
        if rates.smile_bump is not None:
            knots = knots + rates.smile_bump.sizes
        offsets = self.offsets
        slopes = np.diff(knots) / np.diff(offsets)

        def smile(rows: slice) -> Smile:
            def quote(strikes: Array) -> Array:
                away = strikes - centres[rows, None]
                left = offsets[1:-1].searchsorted(plain(away))
                cells = left + slopes.shape[1] * np.arange(len(left))[:, None]
                into = away - offsets[left]
                return knots[rows, :-1].take(cells) + into * slopes[rows].take(cells)

            return Smile(forward[rows], times[rows], None if shift is None else shift[rows], quote)

        if not self._verified:
            self.spreads()  # The cube's own smile needs every quote, and would not name a bad one.
            handle = ql.SwaptionVolatilityStructureHandle(cube)
            strikes = plain(forward)[0] + _CHECKED_OFFSETS
            own = swaption_smile(handle, tenor, fixings[:1], plain(forward)[:1]).vol(strikes)
            self._verified = np.abs(plain(smile(slice(0, 1)).vol(strikes)) - own).max() < 1e-10
        return (lambda rows: checked(smile(rows))) if self._verified else None


class SwaptionSource(NamedTuple):
    """A QuantLib swaption structure, with whatever the user's own object shows of it."""

    handle: ql.SwaptionVolatilityStructureHandle
    cube: CubeReader | None
    matrix: ql.SwaptionVolatilityMatrix | None

    @classmethod
    def of(cls, name: str, vols: SwaptionVols) -> SwaptionSource:
        handle = inputs.handle(name, vols, "SwaptionVolatilityStructure")
        matrix = vols if isinstance(vols, ql.SwaptionVolatilityMatrix) else None
        return cls(handle, CubeReader.of(vols), matrix)

    @property
    def swap_index(self) -> ql.SwapIndex | None:
        return self.cube and self.cube.swap_index

    def observables(self, with_curves: bool) -> list[ql.Observable]:
        """A cube observes its curves, so without them it is its quotes that count."""
        return [self.handle] if with_curves or self.cube is None else self.cube.quote_handles()

    def atm_grid(self, given: ql.SwaptionVolatilityMatrix | None) -> AtmGrid | None:
        """The nodes of the at-the-money quotes, or None if they cannot be known."""
        if given is not None:
            wanted = "the ql.SwaptionVolatilityMatrix under the pricer's swaption volatilities"
            inputs.instance("atm", given, ql.SwaptionVolatilityMatrix, wanted)
            own = self.handle if self.cube is None else self.cube.base_handle
            if not same_structure(own, ql.SwaptionVolatilityStructureHandle(given)):
                raise ConvexityError(f"atm must be {wanted}; a handle to a cube does not show that")
            return AtmGrid.of_matrix(given)
        if self.matrix is not None:
            return AtmGrid.of_matrix(self.matrix)
        if self.cube is not None:
            with suppress(NotAMatrix):
                return AtmGrid.inferred(self.cube.base_handle.currentLink(), *self.cube.axes)
        return None
