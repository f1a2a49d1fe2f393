"""Compounded and averaged overnight periods, read from the market."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import QuantLib as ql

from .. import inputs, wheel
from ..dates import date, iso, map_dates, year_fractions
from ..errors import ConvexityError
from ..methods.numerics.payoffs import NO_STRIKES, Strikes
from ..methods.numerics.rates import Accruals, Array
from .market import Market, read_discounts
from .term_rates import Observed, stored_fixing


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
    for day in fixings:
        if day < today:
            stored_fixing(index, index.name(), day)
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


class OvernightPeriod:
    """One period. A private coupon gives its forward, so that this is QuantLib's on any wheel."""

    def __init__(
        self,
        index: ql.IborIndex,
        start: ql.Date,
        end: ql.Date,
        day_counter: ql.DayCounter,
        rules: OvernightRules,
        reference: tuple[ql.Date, ql.Date] | None = None,
        spread: float = 0.0,
    ) -> None:
        # It is added to each fixing before that compounds.
        self.spread = spread
        self.rules, self.compounded = rules, rules.averaging == ql.RateAveraging.Compound
        # Whether it averages annual rates. Compounded, those too are a ratio of bonds.
        self.annual = not self.compounded and wheel.compounds_annually(index)
        curve = index.forwardingTermStructure()
        self.index = ql.Cdi(curve) if self.annual else wheel.overnight_index(index, curve)
        # QuantLib averages only plain periods. For the others a compounding twin gives the fixings.
        plain = rules.lookback == index.fixingDays() and not (
            rules.lockout or rules.observation_shift
        )
        self._averages_fixings = not (self.compounded or plain)
        if self._averages_fixings:
            rules = rules._replace(averaging=ql.RateAveraging.Compound)
        terms = end, 1.0, start, end, self.index, 1.0, 0.0, *(reference or (start, end))
        self.new_coupon = partial(
            ql.OvernightIndexedCoupon, *terms, day_counter, False, *rules.arguments
        )
        self._twin = twin = self.new_coupon()
        self._end, self._length = end, twin.accrualPeriod()
        if not self._length > 0:
            raise ConvexityError("its period has no length in its day count")
        self.fixings = np.array([day.serialNumber() for day in twin.fixingDates()])
        self._starts = map_dates(index.valueDate, self.fixings)
        self._ends = map_dates(index.maturityDate, self._starts)
        self.accruals = days = np.array(twin.dt())
        # A lookback applies a fixing for more or fewer days than its own, and a lockout repeats it.
        self._weights = days / year_fractions(index.dayCounter(), self._starts, self._ends)
        own_accrual = self.compounded and wheel.compounds_over_index_accrual()
        self.accrual = days.sum() if own_accrual or self._averages_fixings else self._length

    def _from_fixings(self, accruals: Array, strikes: Strikes) -> float:
        """The total interest, with each fixing kept between the strikes."""
        growths = accruals * (np.clip(self._twin.indexFixings(), *strikes) + self.spread)
        return float(np.prod(1 + growths) - 1 if self.compounded else growths.sum())

    def rate_until(self, day: ql.Date, daily: Strikes = NO_STRIKES) -> float:
        """The rate over the part of the period up to a day within it."""
        twin = self._twin
        if self.spread or daily != NO_STRIKES:
            edges = np.array([each.serialNumber() for each in twin.interestDates()])
            accruals = self.accruals * np.clip(
                (day.serialNumber() - edges[:-1]) / np.diff(edges), 0, 1
            )
            elapsed = self.accrual * accruals.sum() / self.accruals.sum()
            return self._from_fixings(accruals, daily) / elapsed if elapsed else 0.0
        reference = twin.referencePeriodStart(), twin.referencePeriodEnd()
        elapsed = twin.dayCounter().yearFraction(twin.accrualStartDate(), day, *reference)
        return twin.accruedAmount(day) / elapsed if elapsed else 0.0

    def forward(self, today: int) -> float:
        try:
            if self.spread:
                # QuantLib 1.44 leaves the spread out of the days that it forecasts.
                value = self._from_fixings(self.accruals, NO_STRIKES) / self.accrual
            elif self._averages_fixings:
                value = np.average(self._twin.indexFixings(), weights=self._twin.dt())
            else:
                # Unlike `rate()`, this is not kept from before updates were switched off.
                value = self._twin.accruedAmount(self._end) / self._length
        except RuntimeError:
            last = int(self._ends[-1]) if self.fixings[-1] >= today else None
            check_inputs(self.index, self.fixings.tolist(), today, last)
            raise
        return inputs.number(f"the forward of {self.index.name()}", value)

    def edges(self, first: int) -> tuple[Array, Array]:
        """The dates and weights of `Accruals`, for the fixings from the day `first` on."""
        left = self.fixings >= first
        dates, positions = np.unique([self._starts[left], self._ends[left]], return_inverse=True)
        weights = self._weights[left]
        net = np.bincount(positions.ravel(), np.concatenate([-weights, weights]))
        return dates[np.abs(net) > 1e-12], net[np.abs(net) > 1e-12]

    def is_natural(self, payment: int, first: int = 0) -> bool:
        """Whether the period compounds to a plain ratio of bonds that is paid as it ends."""
        dates, weights = self.edges(first)
        plain = len(dates) == 2 and abs(weights[1] - 1) < 1e-12
        return self.compounded and plain and dates[1] == payment

    def __repr__(self) -> str:
        start, end = self._twin.accrualStartDate(), self._twin.accrualEndDate()
        return f"{self.index.name()} from {start.ISO()} to {iso(end.serialNumber())}"


@dataclass(frozen=True)
class OvernightObservation:
    accruals: Accruals
    periods: Array  # of OvernightPeriod
    # The dates from which and up to which the rate is still unknown.
    starts: Array
    fixings: Array
    natural: Array

    @property
    def forward(self) -> Array:
        return self.accruals.forward

    def open_rates(self) -> tuple[Array, Array]:
        """The simple forward rate and the accrual of the part of each period still to fix."""
        rows = []
        for period, start, end in zip(self.periods, self.starts.tolist(), self.fixings.tolist()):
            curve, index = period.index.forwardingTermStructure(), period.index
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
    """Periods on indexes of one name, with their payment dates."""

    def __init__(self, periods: Sequence[OvernightPeriod], payments: Array) -> None:
        self._periods, self._payments = np.array(periods, dtype=object), payments
        self._arranged: _OpenPeriods | None = None

    def _arrange(self, still_open: Array, first: int) -> _OpenPeriods:
        periods = self._periods[still_open]
        edges = [period.edges(first) for period in periods]
        width = max(len(dates) for dates, _ in edges)
        dates = np.array([np.pad(dates, (0, width - len(dates)), "edge") for dates, _ in edges])
        weights = np.array([np.pad(weights, (0, width - len(weights))) for _, weights in edges])
        accrual = np.array([period.accrual for period in periods])
        # One plus an annual rate moves with the exponential of the mean short rate.
        annual = np.array([period.annual for period in periods])
        weights[annual] /= accrual[annual, None]
        accrual[annual] = 1.0
        compounded = annual | np.array([period.compounded for period in periods])
        natural = [p.is_natural(day, first) for p, day in zip(periods, self._payments[still_open])]
        return _OpenPeriods(first, dates, weights, accrual, compounded, np.array(natural))

    def observe(self, market: Market) -> Observed:
        clock = market.clock
        forward = np.array([period.forward(clock.today) for period in self._periods])
        first = first_unfixed(self._periods[0].index, clock.today)
        still_open = np.array([period.fixings[-1] >= first for period in self._periods])
        if not still_open.any():
            return Observed(forward, still_open, None)
        if self._arranged is None or self._arranged.first_unfixed != first:
            self._arranged = self._arrange(still_open, first)
        _, dates, weights, accrual, compounded, natural = self._arranged
        times, payment = clock(dates), clock(self._payments[still_open])
        accruals = Accruals(
            times[:, -1], payment, times, weights, forward[still_open], accrual, compounded
        )
        periods = self._periods[still_open]
        observation = OvernightObservation(accruals, periods, dates[:, 0], dates[:, -1], natural)
        return Observed(forward, still_open, observation)
