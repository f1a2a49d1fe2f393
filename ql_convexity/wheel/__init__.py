"""Fast calls into the wheel, and what differs between its versions."""

from __future__ import annotations

from functools import cache
from itertools import repeat
from typing import Any

import numpy as np
import QuantLib as ql

from ..dates import SERIAL_LIMIT, date, today
from ..methods.numerics.rates import Array


def bare(proxy: Any) -> Any:
    """The SWIG object inside a proxy. The wheel takes it in the proxy's place, ten times faster."""
    return proxy.this


_bare_dates = np.empty(SERIAL_LIMIT, dtype=object)
_made = np.zeros(SERIAL_LIMIT, dtype=bool)


def bare_dates(serials: Array) -> list[Any]:
    for serial in serials[~_made[serials]].tolist():
        _bare_dates[serial], _made[serial] = bare(date(serial)), True
    return _bare_dates[serials].tolist()


def discounts(curve: Any, serials: Array) -> Array:
    values = map(ql.YieldTermStructure.discount, repeat(bare(curve)), bare_dates(serials))
    return np.fromiter(values, float, len(serials))


def schedule_serials(schedule: Any) -> Array:
    return np.array([ql.Date.serialNumber(bare(day)) for day in schedule.dates()])


def cast(name: str, value: Any) -> Any:
    """`ql.<name>(value)`, or None if this wheel lacks the cast."""
    function = getattr(ql, name, None)
    return function and function(value)


def has_fixing(index: Any, serial: int) -> bool:
    return index.hasHistoricalFixing(date(serial))


def private_index(curve: Any = None, tenor: Any = None, name: str = "ql_convexity") -> Any:
    """An IBOR index with no holidays and no fixing lag, which never gets a stored fixing."""
    return ql.IborIndex(
        name,
        tenor or ql.Period(1, ql.Years),
        0,
        ql.Currency(),
        ql.NullCalendar(),
        ql.Unadjusted,
        False,
        ql.Actual365Fixed(),
        ql.YieldTermStructureHandle() if curve is None else ql.YieldTermStructureHandle(curve),
    )


def overnight_index(index: Any, curve: Any, calendar: Any = None) -> Any:
    """`index` on the handle `curve`, as a `ql.OvernightIndex`, which no cast can give back."""
    conventions = (
        index.fixingDays(),
        index.currency(),
        calendar or index.fixingCalendar(),
        index.dayCounter(),
    )
    return ql.OvernightIndex(index.familyName(), *conventions, curve)


def linear_tsr(
    vols: Any, mean_reversion: Any, low: float, high: float, deviations: float | None = None
) -> Any:
    """A `ql.LinearTsrPricer`. Its calls are zero above `high`, and its puts below `low`."""
    # The `with...` methods return a bare reference, so the settings need a name to stay alive.
    settings = ql.LinearTsrPricerSettings()
    if deviations is None:
        settings.withRateBound(low, high)
    else:
        settings.withBSStdDevs(deviations, low, high)
    vols_handle = ql.SwaptionVolatilityStructureHandle(vols)
    return ql.LinearTsrPricer(vols_handle, mean_reversion, ql.YieldTermStructureHandle(), settings)


def flat_tsr(
    vol: Any, reversion: float, low: float, high: float, deviations: float | None = None
) -> Any:
    """`linear_tsr` on one normal volatility, a number or a quote handle."""
    vols = ql.ConstantSwaptionVolatility(
        0, ql.NullCalendar(), ql.Unadjusted, vol, ql.Actual365Fixed(), ql.Normal
    )
    return linear_tsr(vols, ql.makeQuoteHandle(reversion), low, high, deviations)


def global_curve(helpers: list[Any]) -> Any:
    terms = helpers, ql.Actual365Fixed(), ql.GlobalBootstrap(1e-12)
    if hasattr(ql, "GlobalPiecewiseLogLinearDiscount"):
        return ql.GlobalPiecewiseLogLinearDiscount(0, ql.NullCalendar(), *terms)
    return ql.GlobalLinearSimpleZeroCurve(date(today()), *terms)


def _flat(rate: float) -> Any:
    return ql.FlatForward(date(today()), rate, ql.Actual365Fixed())


def own_discount_curve(swap_index: Any) -> Any:
    """The handle that discounts a swap index's swap, or None if its forecast curve does."""
    handle = swap_index.discountingTermStructure()
    if handle:
        return handle
    # Empty means either. With a forecast curve of ours, only an index that has its own fails.
    short = swap_index.clone(ql.Period(1, ql.Weeks)).clone(ql.YieldTermStructureHandle(_flat(0.0)))
    try:
        short.fixing(short.fixingCalendar().adjust(date(today() + 7)))
    except RuntimeError:
        return handle
    return None


@cache
def compounds_over_index_accrual() -> bool:
    """Whether a compounded coupon divides by its index's accrual. Old wheels take the coupon's."""
    index = overnight_index(private_index(), ql.YieldTermStructureHandle(_flat(0.05)))
    start, end, null = date(today() + 10), date(today() + 20), ql.Date()
    rates = [
        ql.OvernightIndexedCoupon(end, 1.0, start, end, index, 1.0, 0.0, null, null, counter).rate()
        for counter in (ql.Actual360(), ql.Actual365Fixed())
    ]
    index.clearFixings()  # Reading its history has made an empty one.
    return rates[0] == rates[1]


def optionlet_shift(vols: Any, fixing: int) -> float | None:
    """The shift of lognormal optionlet volatilities, or None for normal ones."""
    if hasattr(vols, "volatilityType"):
        return None if vols.volatilityType() == ql.Normal else vols.displacement()
    # Old wheels hide both. An in-arrears adjustment shows them: it has a factor (forward
    # + shift)^2.
    vols_handle, day = ql.OptionletVolatilityStructureHandle(vols), date(fixing)
    extrapolates = vols.allowsExtrapolation()
    vols.enableExtrapolation()
    try:
        coupon = ql.IborCoupon(
            day, 1.0, day - 1, day, 0, private_index(_flat(0.03)), 1.0, 0.0, day - 1, day,
            ql.Actual365Fixed(), True,
        )  # fmt: skip
        coupon.setPricer(ql.BlackIborCouponPricer(vols_handle))
        forward, accrual = coupon.indexFixing(), (day + ql.Period(1, ql.Years) - day) / 365
        normal = vols.blackVariance(day, forward) * accrual / (1 + accrual * forward)
        factor = coupon.convexityAdjustment() / normal if normal > 0 else 1.0
    finally:
        if not extrapolates:
            vols.disableExtrapolation()
    return None if abs(factor - 1) < 1e-6 else round(factor**0.5 - forward, 10)
