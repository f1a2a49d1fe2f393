"""Compounded and averaged overnight periods, read from the market."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql

from .. import inputs, wheel
from ..dates import date, iso, map_dates, year_fractions
from ..errors import ConvexityError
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


def first_unfixed(index: Any, today: int) -> int:
    """The first day whose overnight fixing is not yet known."""
    day = date(today + wheel.has_fixing(index, today))
    return index.fixingCalendar().adjust(day).serialNumber()


def check_inputs(index: Any, fixings: Sequence[int], today: int, last: int | None) -> None:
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
    rest: tuple[Any, ...] = ()

    @property
    def arguments(self) -> tuple[Any, ...]:
        return *self[:-1], *self.rest


class OvernightPeriod:
    """One period. A private coupon gives its forward, so that this is QuantLib's on any wheel."""

    def __init__(
        self, index: Any, start: Any, end: Any, day_counter: Any, rules: OvernightRules
    ) -> None:
        self.index = wheel.overnight_index(index, index.forwardingTermStructure())
        self.rules, self.compounded = rules, rules.averaging == ql.RateAveraging.Compound
        # QuantLib averages only plain periods. For the others a compounding twin gives the fixings.
        plain = rules.lookback == index.fixingDays() and not (
            rules.lockout or rules.observation_shift
        )
        self._averages_fixings = not (self.compounded or plain)
        if self._averages_fixings:
            rules = rules._replace(averaging=ql.RateAveraging.Compound)
        terms = end, 1.0, start, end, self.index, 1.0, 0.0, start, end, day_counter, False
        self._twin = twin = ql.OvernightIndexedCoupon(*terms, *rules.arguments)
        self.fixings = np.array([day.serialNumber() for day in twin.fixingDates()])
        self._starts = map_dates(index.valueDate, self.fixings)
        self._ends = map_dates(index.maturityDate, self._starts)
        days = np.array(twin.dt())
        # A lookback applies a fixing for more or fewer days than its own, and a lockout repeats it.
        self._weights = days / year_fractions(index.dayCounter(), self._starts, self._ends)
        own_accrual = self.compounded and wheel.compounds_over_index_accrual()
        self.accrual = days.sum() if own_accrual or self._averages_fixings else twin.accrualPeriod()

    def forward(self, today: int) -> float:
        try:
            twin = self._twin
            value = (
                np.average(twin.indexFixings(), weights=twin.dt())
                if self._averages_fixings
                else twin.rate()
            )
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


class OvernightGroup:
    """Periods on indexes of one name, with their payment dates."""

    def __init__(self, periods: Sequence[OvernightPeriod], payments: Array) -> None:
        self._periods, self._payments = np.array(periods, dtype=object), payments
        self._arranged: tuple[Any, tuple[Array, ...]] | None = None

    def _arrange(self, still_open: Array, first: int) -> tuple[Array, ...]:
        periods = self._periods[still_open]
        edges = [period.edges(first) for period in periods]
        width = max(len(dates) for dates, _ in edges)
        return (
            np.array([np.pad(dates, (0, width - len(dates)), "edge") for dates, _ in edges]),
            np.array([np.pad(weights, (0, width - len(weights))) for _, weights in edges]),
            np.array([period.accrual for period in periods]),
            np.array([period.compounded for period in periods]),
            np.array(
                [p.is_natural(day, first) for p, day in zip(periods, self._payments[still_open])]
            ),
        )

    def observe(self, market: Market) -> Observed:
        clock = market.clock
        forward = np.array([period.forward(clock.today) for period in self._periods])
        first = first_unfixed(self._periods[0].index, clock.today)
        still_open = np.array([period.fixings[-1] >= first for period in self._periods])
        if not still_open.any():
            return Observed(forward, still_open, None)
        if self._arranged is None or self._arranged[0] != first:
            self._arranged = first, self._arrange(still_open, first)
        dates, weights, accrual, compounded, natural = self._arranged[1]
        times, payment = clock(dates), clock(self._payments[still_open])
        accruals = Accruals(
            times[:, -1], payment, times, weights, forward[still_open], accrual, compounded
        )
        periods = self._periods[still_open]
        observation = OvernightObservation(accruals, periods, dates[:, 0], dates[:, -1], natural)
        return Observed(forward, still_open, observation)
