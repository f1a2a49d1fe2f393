"""One reading of the market: the clock, and discount factors asked for once per curve and date."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql

from .. import inputs, wheel
from ..clock import Clock
from ..dates import iso
from ..errors import ConvexityError
from ..methods.numerics.rates import Array
from ..wheel.identity import same_structure


class Curve(NamedTuple):
    """A handle, and what to call it in errors."""

    handle: ql.YieldTermStructureHandle
    name: str


def read_discounts(name: str, handle: ql.YieldTermStructureHandle, serials: Array) -> Array:
    """Discount factors at increasing dates, with errors that name the curve."""
    curve = inputs.linked(name, handle)
    try:
        first = curve.referenceDate().serialNumber()
        last = curve.maxDate().serialNumber()
        if serials[0] < first:
            raise ConvexityError(
                f"{name} starts on {iso(first)}, after {iso(serials[0])}, which the rate needs; "
                "check the evaluation date"
            )
        if serials[-1] > last and not curve.allowsExtrapolation():
            raise ConvexityError(
                f"{name} is too short: it ends on {iso(last)} and the rate needs "
                f"{iso(serials[-1])}; extend the curve or call enableExtrapolation() on it"
            )
        values = wheel.discounts(curve, serials)
    except RuntimeError as error:
        raise ConvexityError(f"{name} cannot be read: {error}") from error
    bad = ~(np.isfinite(values) & (values > 0))
    if bad.any():
        raise ConvexityError(
            f"{name} has a discount factor of {values[bad][0]} on {iso(serials[bad][0])}"
        )
    return values


class Snapshot:
    """Lives for one pricing, so nothing in it can go stale."""

    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self._curves: list[ql.YieldTermStructure] = []
        self._tables: dict[int, Array] = {}
        self._read: dict[Hashable, Any] = {}

    def once[Read](self, key: Hashable, read: Callable[[], Read]) -> Read:
        """What `read` gives, which is asked for only once in this pricing."""
        if key not in self._read:
            self._read[key] = read()
        return self._read[key]

    def number_of(self, curve: Curve) -> int:
        """Handles to one curve share a number, whichever coupons or trades they belong to."""
        structure = inputs.linked(curve.name, curve.handle)
        for number, known in enumerate(self._curves):
            if same_structure(known, structure):
                return number
        self._curves.append(structure)
        return len(self._curves) - 1

    def assume(self, curve: Curve, first: int, factors: Array) -> None:
        """Take these for a curve's discount factors, on each day from `first` on."""
        if first >= self.clock.today:
            unknown = np.zeros(first - self.clock.today)
            self._tables[self.number_of(curve)] = np.concatenate([unknown, factors])

    def discounts(self, curve: Curve, serials: Array) -> Array:
        """Discount factors at distinct increasing dates."""
        offsets = serials - self.clock.today
        if offsets[0] < 0:
            return read_discounts(curve.name, curve.handle, serials)
        number = self.number_of(curve)
        table = self._tables.get(number, np.zeros(0))
        if len(table) <= offsets[-1]:
            table = np.concatenate([table, np.zeros(offsets[-1] + 1 - len(table))])
            self._tables[number] = table
        missing = table[offsets] == 0
        if missing.any():
            table[offsets[missing]] = read_discounts(curve.name, curve.handle, serials[missing])
        return table[offsets]
