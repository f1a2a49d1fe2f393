"""Private QuantLib objects, which probes and carriers are built from."""

import QuantLib as ql

from ..dates import date, today

# A zero volatility is good at every date, so its structure can start on QuantLib's first.
_FIRST_DAY = ql.Date.minDate()
# A bound or strike that no rate comes near.
FAR_RATE = 1e3


def private_index(
    curve: ql.YieldTermStructure | None = None,
    tenor: ql.Period | None = None,
    name: str = "ql_convexity",
) -> ql.IborIndex:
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


def overnight_index(
    index: ql.IborIndex, curve: ql.YieldTermStructureHandle, calendar: ql.Calendar | None = None
) -> ql.OvernightIndex:
    """`index` on the handle `curve`, as a `ql.OvernightIndex`, which no cast can give back."""
    conventions = (
        index.fixingDays(),
        index.currency(),
        calendar or index.fixingCalendar(),
        index.dayCounter(),
    )
    return ql.OvernightIndex(index.familyName(), *conventions, curve)


def linear_tsr(
    vols: ql.SwaptionVolatilityStructure,
    mean_reversion: ql.QuoteHandle,
    low: float,
    high: float,
    deviations: float | None = None,
    discount: ql.YieldTermStructureHandle | None = None,
) -> ql.LinearTsrPricer:
    """Its calls are zero above `high`, and its puts below `low`. `discount` cancels in a rate."""
    # The `with...` methods return a bare reference, so the settings need a name to stay alive.
    settings = ql.LinearTsrPricerSettings()
    if deviations is None:
        settings.withRateBound(low, high)
    else:
        settings.withBSStdDevs(deviations, low, high)
    curve = ql.YieldTermStructureHandle() if discount is None else discount
    vols_handle = ql.SwaptionVolatilityStructureHandle(vols)
    return ql.LinearTsrPricer(vols_handle, mean_reversion, curve, settings)


def flat_tsr(
    vol: float | ql.QuoteHandle,
    reversion: float,
    low: float,
    high: float,
    deviations: float | None = None,
    discount: ql.YieldTermStructureHandle | None = None,
) -> ql.LinearTsrPricer:
    """`linear_tsr` on one normal volatility."""
    vols = ql.ConstantSwaptionVolatility(
        0, ql.NullCalendar(), ql.Unadjusted, vol, ql.Actual365Fixed(), ql.Normal
    )
    return linear_tsr(vols, ql.makeQuoteHandle(reversion), low, high, deviations, discount)


def flat_ibor_pricer(
    indexed: bool, vol: float = 0.0, shift: float | None = None
) -> ql.BlackIborCouponPricer:
    """Its volatility is normal unless it has a shift. With none, a coupon pays its forward."""
    kind = (ql.Normal,) if shift is None else (ql.ShiftedLognormal, shift)
    start = date(today()) if vol else _FIRST_DAY
    vols = ql.ConstantOptionletVolatility(
        start, ql.NullCalendar(), ql.Unadjusted, vol, ql.Actual365Fixed(), *kind
    )
    timing = ql.BlackIborCouponPricer.Black76, ql.makeQuoteHandle(1.0), indexed
    return ql.BlackIborCouponPricer(ql.OptionletVolatilityStructureHandle(vols), *timing)


def zero_vol_cms_pricer() -> ql.LinearTsrPricer:
    """A CMS pricer with no adjustment. Bounds at zero deviations switch off its integral."""
    return flat_tsr(0.0, 0.0, -FAR_RATE, FAR_RATE, deviations=0.0)


def flat_curve(rate: float) -> ql.FlatForward:
    return ql.FlatForward(date(today()), rate, ql.Actual365Fixed())


def namesake(
    index: ql.InterestRateIndex, calendar: ql.Calendar, curve: ql.YieldTermStructureHandle
) -> ql.IborIndex:
    """An IBOR index with the name, and so the stored fixings, of an IBOR or swap index."""
    return ql.IborIndex(
        index.familyName(), index.tenor(), index.fixingDays(), index.currency(), calendar,
        ql.Unadjusted, False, index.dayCounter(), curve,
    )  # fmt: skip
