"""Read a swaption structure's quotes at its nodes, and its at-the-money volatility anywhere."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import QuantLib as ql

from ... import inputs
from ...clock import Clock
from ...dates import date, today
from ...errors import ConvexityError, naming
from ...methods.numerics.black import Marginal
from ...methods.numerics.interpolation import shares
from ...methods.numerics.rates import Array
from ...unions import SwaptionVols, Tenor
from ...wheel.counter import NotificationCounter
from ...wheel.identity import same_structure
from ..snapshot import Snapshot
from ..vols.cubes import CubeReader, SwaptionSource
from ..vols.structures import MAX_LOGNORMAL_VOL, MAX_NORMAL_VOL, at_the_money, quoted_dates
from .grid import check_size, periods, tenor_shares


class NodeQuotes(NamedTuple):
    """The forward and the shift are None for normal volatilities, which need neither."""

    dates: Array  # (expiries,)
    times: Array  # (expiries,)
    vols: Array  # (expiries, tenors, offsets)
    forward: Array | None  # (expiries, tenors)
    shift: Array | None
    # Each node's offsets rise through zero in one column, and some may have no quote.
    offsets: Array  # (nodes, offsets)
    is_quoted: Array  # (nodes, offsets)


def _own(vols: SwaptionVols, name: str, given: object, method: str) -> object:
    if given is not None:
        return given
    if not hasattr(vols, method):
        raise ConvexityError(
            f"{inputs.shown(vols)} does not show its {name}; give expiries=, tenors= and strikes="
        )
    return getattr(vols, method)()


def _offsets(strikes: object) -> Array:
    offsets = [inputs.number("each of strikes", each) for each in inputs.items("strikes", strikes)]
    if max(map(abs, offsets), default=0.0) > 1:
        raise ConvexityError("strikes are offsets from the forward in decimals: 100 bp is 0.01")
    return np.unique([0.0, *offsets])


class Nodes(ABC):
    """Swaption quotes on a grid of smiles, and the at-the-money volatility between them."""

    index: ql.SwapIndex | None
    expiries: list[ql.Period]
    tenors: list[ql.Period]
    # The QuantLib structure that the quotes are from, if any.
    source: SwaptionSource | None = None

    @property
    @abstractmethod
    def day_counter(self) -> ql.DayCounter: ...

    @property
    @abstractmethod
    def is_normal(self) -> bool: ...

    @abstractmethod
    def observables(self, with_curves: bool) -> list[ql.Observable]:
        """The curves always count if the fitted shapes depend on them."""

    @abstractmethod
    def read(self) -> NodeQuotes: ...

    @abstractmethod
    def times(self, fixings: Array) -> Array: ...

    @abstractmethod
    def at_the_money(
        self, tenor: ql.Period, fixings: Array, forward: Array
    ) -> tuple[Array, Marginal]:
        """The time to each fixing, and a flat smile at the volatility there. `read` comes first."""

    def filled(self, shapes: Array) -> Array:
        """The nodes' shapes, in which one with no smile has that of its neighbours."""
        return shapes

    def node(self, expiry: int, tenor: int) -> str:
        return f"the {self.expiries[expiry]} into {self.tenors[tenor]} smile"

    def numbered_node(self, number: int) -> str:
        """Nodes are numbered by expiry and then by tenor."""
        return self.node(*divmod(number, len(self.tenors)))

    def shape_shares(self, times: Array, tenor: ql.Period, time: Array) -> tuple[Array, Array]:
        """The weights of the nodes' shapes. A smile's width in deviations goes with root time."""
        return shares(np.sqrt(times), np.sqrt(time)), tenor_shares(self.tenors, tenor)

    def _check(self, quotes: NodeQuotes) -> None:
        limit = MAX_NORMAL_VOL
        kind = "normal"
        offsets = quotes.offsets.reshape(quotes.vols.shape)
        priced = quotes.is_quoted.reshape(quotes.vols.shape)
        if quotes.forward is not None and quotes.shift is not None:
            limit = MAX_LOGNORMAL_VOL
            kind = "lognormal"
            level = quotes.forward + quotes.shift
            for i, j in np.argwhere(~(level > 0)).tolist():
                raise ConvexityError(
                    f"{self.node(i, j)}: its forward {quotes.forward[i, j]:.6g} is not above minus "
                    "the shift of the lognormal volatility"
                )
            priced = priced & (level[..., None] + offsets > 0)
        for i, j, _ in np.argwhere(priced & np.isnan(quotes.vols)).tolist():
            # QuantLib's interpolation spreads a NaN to the neighbours.
            raise ConvexityError(f"{self.node(i, j)}: a quote at or next to it is not a number")
        for i, j, k in np.argwhere(priced & ~((quotes.vols > 0) & (quotes.vols <= limit))).tolist():
            raise ConvexityError(
                f"{self.node(i, j)}: its {kind} volatility at {1e4 * offsets[i, j, k]:+g} bp is "
                f"{quotes.vols[i, j, k]:g}, outside (0, {limit:g}]; volatilities are decimals"
            )


class Structure(Nodes):
    """An interpolated cube is read in bulk. Any other is asked for a smile at each node."""

    def __init__(
        self,
        vols: SwaptionVols,
        index: ql.SwapIndex | None,
        expiries: Iterable[Tenor] | None,
        tenors: Iterable[Tenor] | None,
        strikes: Iterable[float] | None,
    ) -> None:
        self.source: SwaptionSource = SwaptionSource.of("vols", vols)
        self.handle = self.source.handle
        self.index = index
        if index is not None:
            inputs.instance("index", index, ql.SwapIndex, "a swap index")
        self.expiries = periods("expiries", _own(vols, "expiries", expiries, "optionTenors"))
        self.tenors = periods("tenors", _own(vols, "tenors", tenors, "swapTenors"))
        self.offsets = _offsets(_own(vols, "strikes", strikes, "strikeSpreads"))
        check_size(self.expiries, self.tenors, len(self.offsets))
        self._cube = self.source.cube
        offsets = np.tile(self.offsets, (len(self.expiries) * len(self.tenors), 1))
        self._columns = offsets, np.ones(offsets.shape, dtype=bool)
        self._slow_reading: tuple[ql.SwaptionVolatilityStructure, int, NodeQuotes] | None = None
        self._notifications = NotificationCounter([self.handle])
        self._version_read = self._notifications.version

    @property
    def day_counter(self) -> ql.DayCounter:
        return inputs.linked("vols", self.handle).dayCounter()

    @property
    def is_normal(self) -> bool:
        vols = inputs.linked("vols", self.handle)
        if self._cube is not None:
            return self._cube.is_normal
        return vols.smileSection(self.expiries[0], self.tenors[0]).volatilityType() == ql.Normal

    def observables(self, with_curves: bool) -> list[ql.Observable]:
        """Lognormal quotes are fitted about the nodes' forwards, so they follow the curves."""
        if not with_curves and self.is_normal:
            return self.source.observables(with_curves)
        return [self.handle] if self.index is None else [self.handle, self.index]

    def read(self) -> NodeQuotes:
        vols = inputs.linked("vols", self.handle)
        dates = np.array([vols.optionDateFromTenor(each).serialNumber() for each in self.expiries])
        times = quoted_dates("vols", vols, dates)[1]
        if self._cube is not None:
            quotes = self._from_cube(self._cube, dates, times)
        else:
            quotes = self._from_sections(vols, dates, times)
        self._check(quotes)
        return quotes

    def _from_cube(self, cube: CubeReader, dates: Array, times: Array) -> NodeQuotes:
        market = Snapshot(Clock(self.day_counter))
        vols, forward, shift = cube.at_offsets(market, self.tenors, dates, times, self.offsets)
        return NodeQuotes(
            dates, times, vols, None if shift is None else forward, shift, *self._columns
        )

    def _centre(self, section: ql.SmileSection, day: ql.Date, tenor: ql.Period) -> float:
        if section.atmLevel() != ql.nullDouble():
            return section.atmLevel()
        if self.index is not None:
            return self.index.clone(tenor).fixing(self.index.fixingCalendar().adjust(day))
        if section.volatilityType() != ql.Normal:
            raise ConvexityError("a lognormal volatility needs its forward; give index=")
        return 0.0

    def _from_sections(
        self, vols: ql.SwaptionVolatilityStructure, dates: Array, times: Array
    ) -> NodeQuotes:
        """A cube builds a swap for each smile, so keep what it gave until it notifies."""
        if self._slow_reading is not None and self._version_read == self._notifications.version:
            source, day, quotes = self._slow_reading
            if day == today() and same_structure(self.handle, source):
                return quotes
        shape = len(dates), len(self.tenors)
        values = np.ones((*shape, len(self.offsets)))
        forward = np.empty(shape)
        shift = np.empty(shape)
        for i, j in np.ndindex(shape):
            with naming(self.node(i, j)):
                section = vols.smileSection(date(int(dates[i])), self.tenors[j])
                forward[i, j] = self._centre(section, date(int(dates[i])), self.tenors[j])
                normal = section.volatilityType() == ql.Normal
                shift[i, j] = section.shift()
                for k, strike in enumerate((forward[i, j] + self.offsets).tolist()):
                    if normal or strike + shift[i, j] > 0:
                        values[i, j, k] = section.volatility(strike)
        quotes = NodeQuotes(dates, times, values, forward, shift, *self._columns)
        if normal:
            quotes = quotes._replace(forward=None, shift=None)
        is_cube = section.atmLevel() != ql.nullDouble()
        self._slow_reading = (vols, today(), quotes) if is_cube else None
        self._version_read = self._notifications.version
        return quotes

    def times(self, fixings: Array) -> Array:
        return quoted_dates("vols", inputs.linked("vols", self.handle), fixings)[1]

    def at_the_money(
        self, tenor: ql.Period, fixings: Array, forward: Array
    ) -> tuple[Array, Marginal]:
        smile = self._cube.at_the_money(tenor, fixings, forward) if self._cube else None
        if smile is None:
            smile = at_the_money(self.handle, tenor, fixings, forward)
        return smile.time, smile.atm
