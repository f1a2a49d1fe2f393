"""Fixings and coupons on simulated paths, from QuantLib's own swaps.

With a deterministic basis a bond's move from its forward is the same on any curve, so the model
sits on a zero curve and today's values come from the index's own curves.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql

from ..dates import date, today
from ..market.forwards.indexes import TermIndex, read_index
from ..market.forwards.schedules import is_overnight
from ..methods.numerics.formulas import Joint
from ..methods.numerics.payoffs import Covariance
from ..methods.numerics.rates import Array
from ..products.terms import Terms

# Given a time and some maturities, this gives their bonds as a function of the state.
Bonds = Callable[[float, Sequence[float]], Callable[[Array], Array]]
# For each part of a coupon and each fixing of it: the rate, and the value of its at-the-money swap.
Seen = Sequence[Sequence[tuple[Array, Array]]]


class Fixing(NamedTuple):
    """Given the state at `time`: the rate, and the value of its at-the-money swap."""

    time: float  # Zero if it has fixed.
    forward: float
    sample: Callable[[Array], Any]


def _payoff(terms: Terms, fixings: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
    """What simple terms pay on each path before their gearing, and their bare rate."""
    rates = np.array([rate for rate, _ in fixings])
    period = terms.period
    shape = terms.shape
    if period is None:
        rate = np.array(terms.weights) @ rates
    else:
        growths = period.accruals[:, None] * (rates + period.spread)
        total = np.prod(1 + growths, axis=0) - 1 if period.compounded else growths.sum(axis=0)
        rate = total / period.accrual
    if shape is None:
        return np.clip(rate, *terms.strikes), rate
    if shape.function is None:
        return shape.kind(*np.array(shape.barriers)[:, None])(rate[None])[0], rate
    return shape.function(*rates) if shape.kind is Joint else shape.function(rate), rate


def paid_parts(terms: Terms) -> list[Terms]:
    """The covariance parts are only our way of pricing a coupon, and no part of what it pays."""
    return [p for p in terms.simple_parts if not (p.shape and p.shape.kind is Covariance)]


def coupon_rate(terms: Terms, seen: Seen) -> Array:
    """The coupon's rate on each path."""
    parts = paid_parts(terms)
    values, rates = np.transpose(list(map(_payoff, parts, seen)), (1, 0, 2))
    value = values[0]
    if terms.rule is not None:
        geared = np.array([p.gearing * each + p.spread for p, each in zip(parts, values)])
        value = terms.rule.paid(geared, rates)
    return terms.gearing * (value - terms.naked * rates[0]) + terms.spread


def barrier_rate(terms: Terms, seen: Seen) -> Array | None:
    """The first rate on each path that the coupon puts through a digital or a formula, if any."""
    shaped = (_payoff(part, own)[1] for part, own in zip(paid_parts(terms), seen) if part.shape)
    return next(shaped, None)


class Fixings:
    def __init__(self, zero_curve: ql.YieldTermStructureHandle, bonds: Bonds) -> None:
        self._curve = zero_curve
        self._bonds = bonds

    def of(self, terms: Terms) -> list[Fixing]:
        if terms.period is None:
            rows = zip(terms.indexes, terms.fixings, terms.ends)
            return [self._fixing(*row, terms.maturity) for row in rows]
        index = read_index(terms.period.index)
        days = terms.period.fixings.tolist()
        return [self._fixing(index, day, index.conventions.maturity(day), 0) for day in days]

    def _fixing(self, index: TermIndex, day: int, end: int, maturity: int) -> Fixing:
        native = index.conventions.index
        if day <= today():
            known = native.clone(*index.handles).fixing(date(day))
            return Fixing(0.0, known, lambda state: np.full((state.shape[-1], 2), [known, 0.0]).T)
        expiry = self._curve.timeFromReference(date(day))
        discount, fixed, floating = _underlying(index, day, end)
        starts, ends = zip(*floating)
        forecast = index.forecast.discount
        growths = np.array([forecast(start) / forecast(end) for start, end in floating])
        float_values = np.array([discount.discount(each) for each in ends])
        if maturity:
            # A par coupon has its own period's forward, on the bonds of its index's period.
            ends = (date(maturity),)
            rate = (growths[0] - 1) / fixed[0][1]
            accrual = native.dayCounter().yearFraction(starts[0], ends[0])
            growths = np.array([1 + accrual * rate])
            fixed = [(ends[0], accrual)]
            discount = self._curve
            float_values = np.ones(1)
        annuity_values = np.array([accrual * discount.discount(each) for each, accrual in fixed])
        annuity = annuity_values.sum()
        forward = float_values @ (growths - 1) / annuity
        dates = *starts, *ends, *(each for each, _ in fixed)
        # The two legs share most of their dates, so each distinct bond is simulated once.
        all_times = list(map(self._curve.timeFromReference, dates))
        times, places = np.unique(all_times, return_inverse=True)
        bonds = self._bonds(expiry, times.tolist())
        floating_places, fixed_places = np.split(places, [2 * len(starts)])
        floating_amounts = np.append(float_values * growths, -float_values)
        in_floating_leg = np.bincount(floating_places, floating_amounts, len(times))
        in_fixed_leg = np.bincount(fixed_places, annuity_values, len(times))

        def sample(state: Array) -> tuple[Array, Array]:
            prices = bonds(state)
            floating_leg = in_floating_leg @ prices
            fixed_leg = in_fixed_leg @ prices
            return floating_leg / fixed_leg, (floating_leg - forward * fixed_leg) / annuity

        return Fixing(expiry, forward, sample)


def _underlying(rate: TermIndex, fixing: int, last: int) -> tuple[Any, list[Any], list[Any]]:
    """The discount curve, and the fixed (date, accrual) and floating (start, end) pairs."""
    index = rate.conventions.index
    start = index.valueDate(date(fixing))
    if rate.conventions.tenor is None:
        end = date(last)
        return rate.forecast, [(end, index.dayCounter().yearFraction(start, end))], [(start, end)]
    ibor = index.iborIndex()
    # Compounded days are simulated as one period. Averaged days are grouped by the month, which is
    # accurate enough.
    monthly = {"floatingLegTenor": ql.Period(1, ql.Months)} if is_overnight(ibor) else {}
    swap = ql.MakeVanillaSwap(
        index.tenor(),
        ibor,
        fixedRate=0.0,
        forwardStart=ql.Period(0, ql.Days),
        effectiveDate=start,
        fixedLegTenor=index.fixedLegTenor(),
        fixedLegCalendar=index.fixingCalendar(),
        fixedLegConvention=index.fixedLegConvention(),
        fixedLegDayCount=index.dayCounter(),
        **monthly,
    )
    fixed = [(each.date(), each.accrualPeriod()) for each in map(ql.as_coupon, swap.fixedLeg())]
    floating = [
        (c.accrualStartDate(), c.accrualEndDate()) for c in map(ql.as_coupon, swap.floatingLeg())
    ]
    return rate.discount or rate.forecast, fixed, floating
