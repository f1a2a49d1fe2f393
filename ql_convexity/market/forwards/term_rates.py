"""IBOR, swap and spread rates on one index and one pair of curves, read from the market."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql

from ... import slips, wheel
from ...clock import Clock
from ...dates import date, distinct, iso, today
from ...errors import ConvexityError, warn_once
from ...methods.numerics.adjoint import assigned
from ...methods.numerics.payoffs import takes_rates_apart
from ...methods.numerics.rates import Array, SwapRates, rows_of_mask, take
from ...methods.smile.quotes import SmileBump
from ..snapshot import Curve, Snapshot
from .indexes import TermIndex
from .layout import DatedLayout, Layout

# No floating rate fixes more than this many days before its swap's rate does.
_FIXING_WINDOW = 14
# Two forwards of one fixing that differ by less than this come from the same curve.
SAME_FORWARD = 1e-10
# At this level of rates, a fixing is suspect above 100%.
_LEVEL_WITHOUT_A_CURVE = 0.3


class Observed(NamedTuple):
    """Each row's fixing or forward. `observation` describes the `open` rows, which fix later."""

    forward: Array
    open: Array
    observation: Any
    # For a spread, this holds each rate's own forward, of shape (n, 2).
    apart: Array | None = None

    @property
    def by_part(self) -> Array:
        """Each rate's own fixing or forward, of shape (n, rates)."""
        return self.forward[:, None] if self.apart is None else self.apart

    def taken_by(self, payoff: object) -> Array:
        """The fixings or forwards, in the form that a payoff takes."""
        return self.by_part if takes_rates_apart(payoff) else self.forward

    def only(self, rows: Array) -> Observed:
        """Some of the rows, by their numbers."""
        if len(rows) == len(self.open) and (rows == np.arange(len(rows))).all():
            return self
        among_open = (np.cumsum(self.open) - 1)[rows[self.open[rows]]]
        observation = take(self.observation, among_open)
        return Observed(self.forward[rows], self.open[rows], observation, take(self.apart, rows))


@dataclass(frozen=True)
class TermObservation:
    group: TermGroup
    rates: SwapRates
    fixings: Array
    payments: Array
    # Paid on the day the rate matures, so that it needs no adjustment.
    natural: Array
    # A par coupon that is paid as its own period ends, on an index of another tenor.
    off_tenor: Array
    smile_bump: SmileBump | None = None
    # An engine reads these two from the curves when it needs them, unless they are given here.
    payment_discount: Array | None = None
    smile_centre: Array | None = None

    @property
    def parts(self) -> tuple[TermObservation]:
        return (self,)

    def with_parts(self, change: Callable[[Any], Any]) -> TermObservation:
        return change(self)

    def with_forward(self, forward: Array) -> TermObservation:
        return replace(self, rates=self.rates.with_forward(forward))

    @property
    def is_swap_rate(self) -> bool:
        return self.group.conventions.tenor is not None

    def with_curve_inputs(self, change: Callable[[Array], Array]) -> TermObservation:
        """A copy in which each array that was read from the curves is changed."""
        return replace(
            self,
            rates=self.rates.with_bonds(change),
            payment_discount=None
            if self.payment_discount is None
            else change(self.payment_discount),
            smile_centre=None if self.smile_centre is None else change(self.smile_centre),
        )

    @property
    def forward(self) -> Array:
        return self.rates.forward

    def payment_discounts(self, market: Snapshot) -> Array:
        if self.payment_discount is not None:
            return self.payment_discount
        serials, positions = distinct(self.payments)
        return market.discounts(self.group.discount, serials)[positions]


@dataclass(frozen=True)
class SpreadObservation:
    parts: tuple[TermObservation, ...]
    weights: tuple[Array, ...]
    # Whether they are two fixings of one index, which then need no correlation.
    one_driver: bool = False

    @property
    def fixings(self) -> Array:
        return self.parts[0].fixings

    def with_parts(self, change: Callable[[Any], Any]) -> SpreadObservation:
        return replace(self, parts=tuple(map(change, self.parts)))

    @property
    def is_one_rate(self) -> Array:
        """The rows whose two parts are the same fixing of the same index."""
        first = self.parts[0]
        last = self.parts[-1]
        alike = len(self.parts) == 2 and first.group.conventions.name == last.group.conventions.name
        on_one_curve = np.abs(first.forward - last.forward) < SAME_FORWARD
        return alike & (first.fixings == last.fixings) & on_one_curve


def stored_fixings(index: ql.InterestRateIndex | None, name: str, serials: Array) -> Array:
    if index is None:
        raise ConvexityError(f"{name} has no past fixings; give a fixing date from today on")
    values = wheel.past_fixings(index, serials)
    for serial in serials[values == ql.nullDouble()]:
        raise ConvexityError(f"missing {name} fixing for {iso(serial)}; add it with addFixing")
    for row in np.flatnonzero(~np.isfinite(values)):
        raise ConvexityError(f"the {name} fixing for {iso(serials[row])} is {values[row]}")
    check_fixing_units(index, serials, values)
    return values


def check_fixing_units(index: ql.InterestRateIndex, serials: Array, values: Array) -> None:
    """Warn of a stored fixing that is far above the index's forecast, or above 100% if none."""
    if not len(values) or np.abs(values).max() <= slips.LEAST_SUSPECT_RATE:
        return
    row = np.abs(values).argmax()
    try:
        next_week = index.fixingCalendar().adjust(date(today() + 7))
        forward = index.fixing(next_week, True)
    except RuntimeError:
        forward = _LEVEL_WITHOUT_A_CURVE
    if slips.is_too_large(values[row], forward):
        fixing = values[row]
        warn_once(
            f"the {index.name()} fixing for {iso(serials[row])} is {fixing:g}, which is "
            f"{fixing:.0%}; fixings are decimals, so {fixing:g}% is {fixing / 100:g}",
            ("a fixing of", index.name()),
        )


def stored_fixing(index: ql.InterestRateIndex | None, name: str, serial: int) -> float:
    return stored_fixings(index, name, np.array([serial])).item()


def fixed_today(index: ql.InterestRateIndex | None, today: int) -> bool:
    """Whether today's fixing is, or by QuantLib's settings must be, in the index's history."""
    enforced = ql.Settings.instance().enforcesTodaysHistoricFixings
    return index is not None and (enforced or wheel.has_fixing(index, today))


@dataclass(frozen=True)
class TermDates:
    """The serial numbers of some rates, one row to a rate. `Terms` explains the last two."""

    fixing: Array
    payment: Array
    end: Array
    maturity: Array

    @property
    def natural_payment(self) -> Array:
        """The day that each IBOR rate matures."""
        return np.where(self.maturity, self.maturity, self.end)

    @classmethod
    def of_swaps(cls, fixings: Array) -> TermDates:
        """Swap rates that are paid as they fix."""
        return cls(fixings, fixings, 0 * fixings, 0 * fixings)


class TermGroup:
    """Rates on one index and one pair of curves."""

    def __init__(self, index: TermIndex, dates: TermDates) -> None:
        self.conventions = index.conventions
        self.handles = index.handles
        self._dates = dates
        name = self.conventions.name
        self.forecast = self.discount = Curve(index.forecast, f"the forecast curve of {name}")
        if index.discount is not None:
            self.discount = Curve(index.discount, f"the discount curve of {name}")
        # The layout is built for the rows that are still to fix. It is reused on a later date,
        # unless more rows are open then.
        self._layout: tuple[bool, Array, Layout] | None = None
        self._dated: tuple[Hashable, DatedLayout] | None = None

    def observe(self, market: Snapshot) -> Observed:
        conventions = self.conventions
        fixings = self._dates.fixing
        today = market.clock.today
        known = fixings < today + fixed_today(conventions.index, today)
        forward = np.empty(len(fixings))
        still_open = fixings > today
        if known.any():
            forward[known] = stored_fixings(self._index, conventions.name, fixings[known])
        if known.all():
            return Observed(forward, still_open, None)
        dates = take(self._dates, rows_of_mask(~known))
        rates = self.read(market, ~known)
        forward = assigned(forward, ~known, rates.forward)
        natural = dates.payment == dates.natural_payment
        off_tenor = (dates.maturity > 0) & (dates.payment == dates.end)
        observation = TermObservation(self, rates, dates.fixing, dates.payment, natural, off_tenor)
        later = still_open[~known]
        return Observed(forward, still_open, take(observation, rows_of_mask(later)))

    def reads_discounts_alone(self, today: int) -> bool:
        """Whether its rates are too far ahead to take any stored fixing."""
        return bool(self._dates.fixing.min() >= today + _FIXING_WINDOW)

    @cached_property
    def _index(self) -> ql.InterestRateIndex | None:
        """The index on this group's curves. The conventions' own may be on another coupon's."""
        index = self.conventions.index
        return None if index is None else index.clone(*self.handles)

    def _laid_out(self, clock: Clock, rows: Array) -> DatedLayout:
        at_par = ql.IborCoupon.usingAtParCoupons()
        key = clock.key, rows.tobytes(), at_par
        if self._dated is None or self._dated[0] != key:
            if self._layout is None or self._layout[0] != at_par or (rows > self._layout[1]).any():
                dates = take(self._dates, rows)
                legs = self.conventions.legs(dates.fixing, dates.end)
                self._layout = at_par, rows, Layout(legs, dates.fixing, dates.payment)
            self._dated = key, DatedLayout(self._layout[2], rows[self._layout[1]], clock)
        return self._dated[1]

    def read(self, market: Snapshot, rows: Array) -> SwapRates:
        """The rows of a mask, which must not have fixed."""
        clock = market.clock
        dates = take(self._dates, rows_of_mask(rows))
        rates = self._laid_out(clock, rows).read(market, self.forecast, self.discount)
        if dates.maturity.any():
            maturity = dates.natural_payment
            accruals = self.conventions.legs(dates.fixing, maturity).fixed.accrual
            rates = rates.maturing(clock(maturity), accruals)
        return self._with_floating_fixings(rates, dates.fixing, clock.today)

    def _with_floating_fixings(self, rates: SwapRates, fixings: Array, today: int) -> SwapRates:
        """Where a swap's first floating rate is stored, QuantLib's forward uses it. So do we."""
        for row in np.flatnonzero(fixings < today + _FIXING_WINDOW).tolist():
            if self.conventions.partly_fixed(int(fixings[row]), today):
                assert self._index is not None
                forward = rates.forward.copy()
                forward[row] = self._index.fixing(date(int(fixings[row])))
                rates = rates.with_forward(forward)
        return rates


class SpreadGroup:
    """Rows of a weighted sum of rates. A row is open while all of them are."""

    def __init__(self, parts: Sequence[TermGroup], weights: Sequence[float]) -> None:
        self._parts = parts
        self._weights = weights

    def observe(self, market: Snapshot) -> Observed:
        parts = [part.observe(market) for part in self._parts]
        apart = np.column_stack([part.forward for part in parts])
        forward = sum(weight * rates for weight, rates in zip(self._weights, apart.T))
        every = np.all([part.open for part in parts], axis=0)
        weights = tuple(np.full(every.sum(), weight) for weight in self._weights)
        observations = tuple(
            take(each.observation, rows_of_mask(every[each.open])) for each in parts
        )
        return Observed(np.asarray(forward), every, SpreadObservation(observations, weights), apart)
