"""Read QuantLib's caps, floors, collars and European swaptions."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import QuantLib as ql

from ..dates import date, years
from ..errors import ConvexityError, naming
from ..market.forwards.indexes import TermIndex
from ..market.forwards.schedules import GivenSwapConventions, payments_and_accruals
from ..methods.numerics.rates import Array
from ..methods.numerics.swaptions import Swaption
from ..products.terms import Shape, Terms
from .coupons import CouponReader
from .reading import Reading
from .targets import floating_coupons


def _as_option(reading: Reading, floor: float, cap: float, is_floor: bool) -> Reading:
    """The options on a coupon's rate, in the place of that rate."""
    terms = reading.terms
    if terms.has_strikes or reading.has_unread_strikes or terms.rule or terms.naked:
        raise ConvexityError(
            "a cap or floor needs coupons with one rate and no strikes of their own"
        )
    if not floor <= cap:
        raise ConvexityError(f"the floor {floor:g} is above the cap {cap:g}")
    gearing = terms.gearing if is_floor else -terms.gearing
    strikes = terms.index_strikes(floor, cap)
    option = terms._replace(strikes=strikes, gearing=gearing, spread=0.0, naked=True)
    return Reading(option, reading.coupon)


def read_optionlets(
    instrument: ql.CapFloor, coupons: Sequence[ql.FloatingRateCoupon], reader: CouponReader
) -> list[Reading]:
    """One for each of the instrument's `coupons`. A collar is long its cap and short its floor."""
    caps = instrument.capRates()
    floors = instrument.floorRates()
    result = []
    for i, reading in enumerate(map(reader, coupons)):
        with naming(reading.terms):
            floor = floors[i] if floors else -math.inf
            cap = caps[i] if caps else math.inf
            result.append(_as_option(reading, floor, cap, is_floor=not caps))
    return result


class SwaptionReading(NamedTuple):
    """The terms' rate is the option's price for a unit of annuity. It is paid on each payment."""

    terms: Terms
    payments: Array
    sizes: Array


def _floating_period(terms: Terms, accrual: float) -> tuple[float, ...]:
    """As a row of `FloatingPeriods`."""
    if terms.period is None:
        index = terms.indexes[0].conventions.index
        start = index.fixingCalendar().advance(date(terms.fixing), index.fixingDays(), ql.Days)
        end = date(terms.ends[0])
    else:
        index = terms.period.index
        start, end = map(date, terms.period.edges(0)[0][[0, -1]].tolist())
    weight = accrual / index.dayCounter().yearFraction(start, end)
    return start.serialNumber(), end.serialNumber(), terms.payment, weight


def swap_of(
    fixed: Sequence[ql.Coupon], floaters: Iterable[tuple[Terms, float]]
) -> GivenSwapConventions:
    """The swap with these coupons. Each floating one comes with what multiplies its rate."""
    *days, weights = np.transpose([_floating_period(*each) for each in floaters])
    periods = *(each.astype(np.int64) for each in days), weights
    start = fixed[0].accrualStartDate().serialNumber()
    return GivenSwapConventions(start, payments_and_accruals(fixed), periods)


def _plain_floater(coupon: ql.FloatingRateCoupon, reader: CouponReader) -> tuple[Terms, float]:
    reading = reader.outline(coupon)
    terms = reading.terms
    if terms.spread or terms.has_strikes or reading.has_unread_strikes or not reading.is_plain:
        raise ConvexityError("its floating leg must pay the index alone, with no spread or option")
    if (period := terms.period) is not None:
        rules = period.rules
        if not period.compounded or rules.lookback != period.index.fixingDays() or rules.lockout:
            raise ConvexityError("its overnight rate must compound, with no lookback or lockout")
    return terms, terms.gearing * coupon.accrualPeriod()


def _frequency(swap: ql.Swap, accruals: Array) -> float:
    """The fixed leg's payments in a year. A schedule of given dates shows only its accruals."""
    schedule = swap.fixedSchedule()
    period = years(schedule.tenor()) if schedule.hasTenor() else accruals.max()
    return max(round(1 / period), 1) if period else 1


def read_swaption(
    swaption: ql.Swaption, reader: CouponReader, discount: ql.YieldTermStructureHandle
) -> SwaptionReading:
    """A swap does not show its discount curve, so that comes from the caller."""
    exercise = swaption.exercise()
    name = f"swaption expiring on {exercise.lastDate().ISO()}"
    with naming(name):
        if exercise.type() != ql.Exercise.European:
            raise ConvexityError("only European and Bermudan swaptions are supported")
        swap = swaption.underlying()
        fixed = list(map(ql.as_fixed_rate_coupon, swap.fixedLeg()))
        floaters = floating_coupons(swap.floatingLeg())
        if len({coupon.nominal() for coupon in [*fixed, *floaters]}) > 1:
            raise ConvexityError("its swap's nominal must be constant")
        conventions = swap_of(fixed, [_plain_floater(each, reader) for each in floaters])
        rate = TermIndex(conventions, swap.iborIndex().forwardingTermStructure(), discount)
        start = fixed[0].accrualStartDate().serialNumber()
        expiry = exercise.lastDate().serialNumber()
        if expiry > start:
            raise ConvexityError("its swap starts before it expires")
    payments, accruals = payments_and_accruals(fixed)
    sign = 1.0 if swap.type() == ql.Swap.Payer else -1.0
    at_par_yield = swaption.settlementMethod() == ql.Settlement.ParYieldCurve
    periods = len(fixed) if at_par_yield else 0
    between = accruals[1:-1].mean() if len(accruals) > 2 else 0.0
    annuity = periods, accruals[0], between, accruals[-1], _frequency(swap, accruals)
    shape = Shape(Swaption, (swap.fixedRate(), sign, *annuity))
    terms = Terms(start, (rate,), (expiry,), shape=shape, name=name)
    nominal = fixed[0].nominal()
    if at_par_yield:
        return SwaptionReading(terms, np.array([start]), np.array([nominal]))
    return SwaptionReading(terms, payments, nominal * accruals)
