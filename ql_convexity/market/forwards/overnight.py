"""Compounded and averaged overnight periods, read from the market."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql

from ... import inputs, wheel
from ...clock import year_fractions
from ...dates import date, distinct, iso
from ...errors import ConvexityError, is_quiet
from ...methods.numerics.payoffs import NO_STRIKES, Strikes
from ...methods.numerics.rates import Accruals, Array
from ...methods.smile.quotes import SmileBump
from ..snapshot import Curve, Snapshot, read_discounts
from .schedules import IborConventions
from .term_rates import Observed, check_fixing_units, stored_fixings


def averaging_rule(averaging: object) -> int:
    if isinstance(averaging, bool) or averaging not in (
        ql.RateAveraging.Compound,
        ql.RateAveraging.Simple,
    ):
        raise ConvexityError(
            "averaging must be ql.RateAveraging.Compound or ql.RateAveraging.Simple, "
            f"not {inputs.shown(averaging)}"
        )
    return int(averaging)  # type: ignore[call-overload]


def first_unfixed(index: ql.IborIndex, today: int) -> int:
    """The first day whose overnight fixing is not yet known."""
    day = date(today + wheel.has_fixing(index, today))
    return index.fixingCalendar().adjust(day).serialNumber()


def check_inputs(index: ql.IborIndex, fixings: Sequence[int], today: int, last: int | None) -> None:
    """Name the missing fixing or faulty curve that QuantLib has stumbled on, if there is one."""
    if past := [day for day in fixings if day < today]:
        stored_fixings(index, index.name(), np.array(past))
    if last is not None:
        name = f"the forecast curve of {index.name()}"
        read_discounts(name, index.forwardingTermStructure(), np.array([last]))


class OvernightRules(NamedTuple):
    """The arguments of `ql.OvernightIndexedCoupon` that follow `telescopicValueDates`."""

    averaging: int
    lookback: int
    lockout: int = 0
    observation_shift: bool = False
    # On new wheels: compoundSpread, and the dates over which the rate is computed.
    rest: tuple[object, ...] = ()

    @property
    def arguments(self) -> tuple[object, ...]:
        return *self[:-1], *self.rest


class _Days(NamedTuple):
    """Each day of a period: its fixing date, the dates of its index, and what it accrues."""

    fixings: Array
    starts: Array
    ends: Array
    accruals: Array
    # A lookback applies a fixing for more or fewer days than its own, and a lockout repeats it.
    weights: Array
    # This is the accrual of the whole period, in the coupon's day count.
    length: float


def _index_periods(index: ql.IborIndex, first: int, last: int) -> dict[int, tuple[int, int]]:
    """The value date and maturity of each fixing from `first` to `last`.

    Both are business days of the fixing calendar, so one list of those gives them all.
    """
    end = index.maturityDate(index.valueDate(date(last)))
    days = wheel.serials(index.fixingCalendar().businessDayList(date(first), end))
    return dict(zip(days, pairwise(days[index.fixingDays() :])))


class OvernightDays:
    """Reads each distinct period once, and each distinct day of an index."""

    def __init__(self) -> None:
        self.periods: dict[Hashable, _Days] = {}
        self._days: dict[Hashable, dict[int, tuple[int, int]]] = defaultdict(dict)

    def read(self, index: ql.IborIndex, probe: ql.OvernightIndexedCoupon) -> _Days:
        if not (length := probe.accrualPeriod()) > 0:
            raise ConvexityError("its period has no length in its day count")
        fixings = wheel.serials(probe.fixingDates())
        known = self._days[IborConventions.key(index)]
        if new := set(fixings).difference(known):
            known |= _index_periods(index, min(new), max(new))
        starts, ends = np.array([known[day] for day in fixings]).T
        accruals = np.array(probe.dt())
        weights = accruals / year_fractions(index.dayCounter(), starts, ends)
        return _Days(np.array(fixings), starts, ends, accruals, weights, length)


class OvernightPeriod:
    """One period. A private coupon gives its forward, so that this is QuantLib's on any wheel.

    `spread` is added to each fixing before that compounds. Periods with one `key` differ at most
    in their curves.
    """

    def __init__(
        self,
        index: ql.IborIndex,
        start: ql.Date,
        end: ql.Date,
        day_counter: ql.DayCounter,
        rules: OvernightRules,
        reference: tuple[ql.Date, ql.Date] | None = None,
        spread: float = 0.0,
        days: OvernightDays | None = None,
    ) -> None:
        self.rules = rules
        self.compounded = rules.averaging == ql.RateAveraging.Compound
        # Whether the index is quoted as an annually compounded rate. Compounded over the period,
        # such rates are also a ratio of bonds.
        self.annual = not self.compounded and wheel.compounds_annually(index)
        self.spread = spread
        self.curve = index.forwardingTermStructure()
        self._end = end
        self.index = ql.Cdi(self.curve) if self.annual else wheel.overnight_index(index, self.curve)
        dates = start, end, *(reference or (start, end))
        serials = tuple(wheel.serials(dates))
        self.key = (
            IborConventions.key(index),
            serials,
            day_counter.name(),
            rules,
            spread,
            self.annual,
        )
        # QuantLib averages only plain periods. For the others a compounding copy gives the fixings.
        plain = rules.lookback == index.fixingDays() and not (
            rules.lockout or rules.observation_shift
        )
        self._averages_fixings = not (self.compounded or plain)
        if self._averages_fixings:
            rules = rules._replace(averaging=ql.RateAveraging.Compound)
        terms = end, 1.0, start, end, self.index, 1.0, 0.0, *dates[2:], day_counter, False
        self.new_coupon = partial(ql.OvernightIndexedCoupon, *terms, *rules.arguments)
        days = days or OvernightDays()
        if self.key not in days.periods:
            days.periods[self.key] = days.read(index, self._probe)
        own = days.periods[self.key]
        self.fixings, self._starts, self._ends, self.accruals, self._weights, self._length = own
        own_accrual = self.compounded and wheel.compounds_over_index_accrual()
        self.accrual = (
            self.accruals.sum() if own_accrual or self._averages_fixings else self._length
        )

    @cached_property
    def _probe(self) -> ql.OvernightIndexedCoupon:
        return self.new_coupon()

    def _from_fixings(self, accruals: Array, strikes: Strikes) -> float:
        """The total interest, with each fixing kept between the strikes."""
        growths = accruals * (np.clip(self._probe.indexFixings(), *strikes) + self.spread)
        return float(np.prod(1 + growths) - 1 if self.compounded else growths.sum())

    def rate_until(self, day: ql.Date, daily: Strikes = NO_STRIKES) -> float:
        """The rate over the part of the period up to a day within it."""
        probe = self._probe
        if self.spread or daily != NO_STRIKES:
            edges = np.array([each.serialNumber() for each in probe.interestDates()])
            accruals = self.accruals * np.clip(
                (day.serialNumber() - edges[:-1]) / np.diff(edges), 0, 1
            )
            elapsed = self.accrual * accruals.sum() / self.accruals.sum()
            return self._from_fixings(accruals, daily) / elapsed if elapsed else 0.0
        reference = probe.referencePeriodStart(), probe.referencePeriodEnd()
        elapsed = probe.dayCounter().yearFraction(probe.accrualStartDate(), day, *reference)
        return probe.accruedAmount(day) / elapsed if elapsed else 0.0

    def forward(self, today: int) -> float:
        try:
            if self.spread:
                # QuantLib 1.44 leaves the spread out of the days that it forecasts.
                value = self._from_fixings(self.accruals, NO_STRIKES) / self.accrual
            elif self._averages_fixings:
                value = np.average(self._probe.indexFixings(), weights=self._probe.dt())
            else:
                # Unlike `rate()`, this is not kept from before updates were switched off.
                value = self._probe.accruedAmount(self._end) / self._length
        except RuntimeError:
            last = int(self._ends[-1]) if self.fixings[-1] >= today else None
            check_inputs(self.index, self.fixings.tolist(), today, last)
            raise
        return inputs.number(f"the forward of {self.index.name()}", value)

    def _still_to_accrue(self, accrued: float) -> Array:
        """The share of each fixing's days that comes after a share of the period."""
        after = self.accruals.cumsum() - accrued * self.accruals.sum()
        shares = np.clip(after / self.accruals, 0.0, 1.0)
        # QuantLib's accrued interest on an average counts the whole of a weekend that has begun.
        return shares if self.compounded else 1.0 * np.isclose(shares, 1.0)

    def edges(self, first: int, accrued: float = 0.0) -> tuple[Array, Array]:
        """The dates and weights of `Accruals`, for the fixings from the day `first` on.

        `accrued` is a share of the period, at its start, that is left out.
        """
        left = self.fixings >= first
        starts = self._starts[left]
        ends = self._ends[left]
        weights = self._weights[left]
        if accrued:
            weights = weights * self._still_to_accrue(accrued)[left]
        # One plus an annual rate moves with the exponential of the mean short rate.
        length = self.accrual if self.annual else 1.0
        if left.any() and (starts[1:] == ends[:-1]).all() and np.abs(weights - 1).max() < 1e-13:
            return np.array([starts[0], ends[-1]]), np.array([-1.0, 1.0]) / length
        dates, positions = np.unique([starts, ends], return_inverse=True)
        net = np.bincount(positions.ravel(), np.concatenate([-weights, weights]))
        return dates[np.abs(net) > 1e-12], net[np.abs(net) > 1e-12] / length

    def is_natural(self, payment: int, first: int = 0) -> bool:
        """Whether the period compounds to a plain ratio of bonds that is paid as it ends."""
        dates, weights = self.edges(first)
        plain = len(dates) == 2 and abs(weights[1] - 1) < 1e-12
        return self.compounded and plain and dates[1] == payment

    def __repr__(self) -> str:
        start = self._probe.accrualStartDate()
        end = self._probe.accrualEndDate()
        return f"{self.index.name()} from {start.ISO()} to {iso(end.serialNumber())}"


@dataclass(frozen=True)
class OvernightObservation:
    accruals: Accruals
    periods: Array  # of OvernightPeriod
    # The dates from which and up to which the rate is still unknown.
    starts: Array
    fixings: Array
    natural: Array
    smile_bump: SmileBump | None = None
    # This is the result of `open_rates`, if that has been read already.
    open_part: tuple[Array, Array] | None = None

    @property
    def parts(self) -> tuple[OvernightObservation]:
        return (self,)

    def with_parts(self, change: Callable[[Any], Any]) -> OvernightObservation:
        return change(self)

    @property
    def is_swap_rate(self) -> bool:
        return False

    def with_curve_inputs(self, change: Callable[[Array], Array]) -> OvernightObservation:
        """A copy in which each array that was read from the curves is changed."""
        accruals = replace(self.accruals, forward=change(self.forward))
        open_part = self.open_part and (change(self.open_part[0]), self.open_part[1])
        return replace(self, accruals=accruals, open_part=open_part)

    @property
    def forward(self) -> Array:
        return self.accruals.forward

    def open_rates(self) -> tuple[Array, Array]:
        """The simple forward rate and the accrual of the part of each period still to fix."""
        if self.open_part is not None:
            return self.open_part
        rows = []
        for period, start, end in zip(self.periods, self.starts.tolist(), self.fixings.tolist()):
            curve = period.index.forwardingTermStructure()
            index = period.index
            accrual = index.dayCounter().yearFraction(date(start), date(end))
            growth = curve.discount(date(start)) / curve.discount(date(end))
            rows.append(((growth - 1) / accrual, accrual))
        forward, accruals = np.transpose(rows)
        return forward, accruals


class _OpenPeriods(NamedTuple):
    """The parts still to fix of some periods, as `Accruals` takes them."""

    first_unfixed: int
    dates: Array  # (n, edges)
    weights: Array  # (n, edges)
    accrual: Array
    compounded: Array
    natural: Array


class OvernightGroup:
    """Periods on one index and curve, with their payment dates."""

    def __init__(self, periods: Sequence[OvernightPeriod], payments: Array) -> None:
        self._periods = np.array(periods, dtype=object)
        self._payments = payments
        self._curve = Curve(periods[0].curve, f"the forecast curve of {periods[0].index.name()}")
        self._first_fixings, self._last_fixings = np.array([p.fixings[[0, -1]] for p in periods]).T
        self._accruals = np.array([period.accrual for period in periods])
        edges = [period.edges(0) for period in periods]
        self._spans = np.array([dates[[0, -1]] for dates, _ in edges])
        self._bond_ratios = np.array(
            [
                p.compounded and not p.spread and w.tolist() == [-1, 1]
                for p, (_, w) in zip(periods, edges)
            ]
        )
        self._arranged: _OpenPeriods | None = None
        self._checked_until = 0

    def _arrange(self, still_open: Array, first: int) -> _OpenPeriods:
        periods = self._periods[still_open]
        edges = [period.edges(first) for period in periods]
        width = max(len(dates) for dates, _ in edges)
        dates = np.empty((len(edges), width), dtype=np.int64)
        weights = np.zeros((len(edges), width))
        for row, (days, sizes) in enumerate(edges):
            dates[row] = days[-1]
            dates[row, : len(days)] = days
            weights[row, : len(days)] = sizes
        # An annual rate has its accrual in its weights already.
        accrual = np.array([1.0 if period.annual else period.accrual for period in periods])
        compounded = np.array([period.annual or period.compounded for period in periods])
        natural = [p.is_natural(day, first) for p, day in zip(periods, self._payments[still_open])]
        return _OpenPeriods(first, dates, weights, accrual, compounded, np.array(natural))

    def _forecast(self, market: Snapshot, forward: Array) -> Array:
        """Fill in the rates that are a ratio of two bonds, and return a mask of the others."""
        rows = self._bond_ratios & (self._first_fixings > market.clock.today)
        if rows.any():
            serials, positions = distinct(self._spans[rows].ravel())
            start, end = market.discounts(self._curve, serials)[positions].reshape(-1, 2).T
            forward[rows] = (start / end - 1) / self._accruals[rows]
        return ~rows

    def _check_fixings(self, first: int) -> None:
        """One fixing in percent hides in a long period's rate, so each is read once."""
        begun = self._periods[self._first_fixings < first]
        if len(begun) and first > self._checked_until and not is_quiet():
            days = np.unique(np.concatenate([period.fixings for period in begun]))
            days = days[(self._checked_until <= days) & (days < first)]
            values = wheel.past_fixings(begun[0].index, days)
            is_stored = values != ql.nullDouble()
            check_fixing_units(begun[0].index, days[is_stored], values[is_stored])
            self._checked_until = first

    def observe(self, market: Snapshot) -> Observed:
        clock = market.clock
        first = first_unfixed(self._periods[0].index, clock.today)
        still_open = self._last_fixings >= first
        forward = np.empty(len(self._periods))
        if still_open.any() and (self._arranged is None or self._arranged.first_unfixed != first):
            self._arranged = self._arrange(still_open, first)
        asked = self._forecast(market, forward)
        forward[asked] = [period.forward(clock.today) for period in self._periods[asked]]
        self._check_fixings(first)
        if not still_open.any():
            return Observed(forward, still_open, None)
        assert self._arranged is not None
        _, dates, weights, accrual, compounded, natural = self._arranged
        times = clock(dates)
        payment = clock(self._payments[still_open])
        accruals = Accruals(
            times[:, -1], payment, times, weights, forward[still_open], accrual, compounded
        )
        periods = self._periods[still_open]
        observation = OvernightObservation(accruals, periods, dates[:, 0], dates[:, -1], natural)
        return Observed(forward, still_open, observation)
