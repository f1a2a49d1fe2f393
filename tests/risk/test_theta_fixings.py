"""Theta on curves that need fixings of their own."""

import pytest
import QuantLib as ql

import ql_convexity as qlc

from support import (
    ACT360,
    ACT365,
    TARGET,
    TODAY,
    close,
    cms_leg,
    euribor_swap,
    flat,
    hull_white,
    schedule,
    set_date,
)

FRIDAY = ql.Date(17, 1, 2025)


def euribor_curve(*first_helpers):
    fixed = TARGET, ql.Annual, ql.Unadjusted, ql.Thirty360(ql.Thirty360.BondBasis)
    swaps = [
        ql.SwapRateHelper(ql.makeQuoteHandle(rate), ql.Period(tenor), *fixed, ql.Euribor6M())
        for tenor, rate in (("2Y", 0.028), ("10Y", 0.03), ("30Y", 0.031))
    ]
    curve = ql.PiecewiseLogLinearDiscount(0, TARGET, [*first_helpers, *swaps], ACT365)
    return ql.YieldTermStructureHandle(curve)


def book_on(curve):
    dates = schedule(5, start=ql.Date(17, 3, 2025))
    return qlc.Book([cms_leg(euribor_swap("10Y", curve, curve), dates)])


@pytest.mark.parametrize("is_stored", [False, True])
def test_a_curve_with_a_spot_fra_has_a_theta_to_each_day_of_a_weekend(is_stored):
    set_date(FRIDAY)
    if is_stored:
        ql.Euribor6M().addFixing(FRIDAY, 0.027)
    curve = euribor_curve(ql.FraRateHelper(ql.makeQuoteHandle(0.027), 0, ql.Euribor6M()))
    book = book_on(curve)
    saturday, sunday, monday = (book.theta(hull_white(), curve, days)[0] for days in (1, 2, 3))
    # The curve starts on Monday on all three days, and a day's decay is a few percent of the carry.
    assert 0.3 < saturday / monday < 1.2 and saturday / monday <= sunday / monday < 1.2
    assert ql.Euribor6M().hasHistoricalFixing(FRIDAY) == is_stored
    assert ql.Settings.instance().evaluationDate == FRIDAY


def swaption_on(curve):
    start = ql.Date(17, 3, 2026)
    swap = ql.MakeVanillaSwap(ql.Period("5Y"), ql.Euribor6M(curve), 0.03, effectiveDate=start)
    return ql.Swaption(swap, ql.EuropeanExercise(start - 4))


def leg_on(curve):
    dates = schedule(5, start=ql.Date(17, 3, 2025))
    return cms_leg(euribor_swap("10Y", curve, flat(0.025)), dates)


@pytest.mark.parametrize("trade_on", [swaption_on, leg_on])
@pytest.mark.parametrize("is_stored", [False, True])
def test_each_forecast_curve_of_a_book_is_rolled_over_a_weekend(trade_on, is_stored):
    """A swaption has no index, and the last two trades have one name for two curves."""
    set_date(FRIDAY)
    if is_stored:
        ql.Euribor6M().addFixing(FRIDAY, 0.027)
    curve = euribor_curve(ql.FraRateHelper(ql.makeQuoteHandle(0.027), 0, ql.Euribor6M()))
    book = qlc.Book([trade_on(curve), trade_on(flat(0.03))])
    saturday, monday = (book.theta(hull_white(), flat(0.025), days)[0] for days in (1, 3))
    # The curve cannot be built on Saturday, so the days share the change up to Monday.
    assert saturday == pytest.approx(monday / 3, rel=1e-6)


@pytest.mark.parametrize(
    "given", [lambda cube: cube, ql.SwaptionVolatilityStructureHandle, qlc.fit_smiles]
)
def test_a_curve_that_only_the_cube_reads_is_rolled_over_a_weekend(given):
    """With Friday's fixing stored, QuantLib builds a wrong curve on Saturday and does not fail."""
    market = qlc.sample.Market()
    set_date(FRIDAY)
    market.ibor.addFixing(FRIDAY, market.quotes["FRA 0M"].value())
    dates = schedule(4, start=ql.Date(17, 3, 2025))
    note = qlc.Note(ql.FixedRateLeg(dates, ACT360, [1e6], [0.027]), calls=list(dates)[1:-1])
    pricer = qlc.MarketPricer(given(market.cube), mean_reversion=0.03)
    saturday, monday = (qlc.Book([note]).theta(pricer, market.discount, days)[0] for days in (1, 3))
    # Each theta bootstraps and calibrates afresh, which is good to 1e-7 of the nominal.
    assert saturday == pytest.approx(monday / 3, abs=0.1)


def test_swap_helpers_get_their_first_fixing():
    set_date(FRIDAY)
    curve = euribor_curve()
    book = book_on(curve)
    theta, before = book.theta(hull_white(), curve)[0], book.npv(hull_white(), curve)[0]
    ql.Euribor6M().addFixing(FRIDAY, ql.Euribor6M(curve).fixing(FRIDAY))
    set_date(FRIDAY + 1)
    assert theta == close(book.npv(hull_white(), curve)[0] - before, 1e-4)  # Two bootstraps.


@pytest.mark.parametrize("build", [qlc.futures_curve, lambda *x: qlc.fit_curve(*x).curve])
def test_a_discount_curve_on_a_running_future_of_an_index_that_no_coupon_has(build):
    index = ql.Estr()
    for day in TARGET.businessDayList(ql.Date(18, 12, 2024), TODAY - 1):
        index.addFixing(day, 0.029)
    curve = ql.YieldTermStructureHandle(build({"ER3Z24": 97.2, "ER3H25": 97.5}, qlc.HoLee(0.01)))
    curve.enableExtrapolation()
    book = qlc.Book(
        [cms_leg(euribor_swap("10Y", flat(0.03), flat(0.03)), schedule(1, start=TODAY + 30))]
    )
    theta, before = book.theta(hull_white(), curve, 2)[0], book.npv(hull_white(), curve)[0]
    assert not index.hasHistoricalFixing(TODAY)
    forwards = [curve.forwardRate(d, d + 1, ACT360, ql.Simple).rate() for d in (TODAY, TODAY + 1)]
    index.addFixings([TODAY, TODAY + 1], forwards)
    set_date(TODAY + 2)
    assert theta == close(book.npv(hull_white(), curve)[0] - before, 1e-4)  # Two bootstraps.
