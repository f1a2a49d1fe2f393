"""Without volatility our rate is the coupon's own, or the coupon is refused by name."""

import numpy as np
import pytest
import QuantLib as ql

import ql_convexity as qlc
from ql_convexity.adapters import coupons

from support import (
    ACT360,
    AVERAGED,
    BP,
    TARGET,
    TODAY,
    calculated,
    close,
    cms_leg,
    euribor_swap,
    flat,
    floaters,
    handle,
    hull_white,
    ibor_leg,
    needs_new_wheel,
    optionlet_vols,
    overnight_leg,
    rates,
    refuses,
    schedule,
    sloped,
    spread_leg,
)

STILL = hull_white(sigma=0.0)
# Two ways to the same ratio of discount factors.
SAME = 1e-12


def stub_leg(curve, **terms):
    dates = ql.MakeSchedule(
        ql.Date(17, 10, 2025),
        ql.Date(17, 11, 2027),
        ql.Period("1Y"),
        calendar=TARGET,
        backwards=True,
    )
    return ql.IborLeg([1e6], dates, ql.Euribor1Y(curve), **terms)


def still_native(indexed):
    vols = ql.OptionletVolatilityStructureHandle(optionlet_vols(0.0))
    return ql.BlackIborCouponPricer(vols, ql.BlackIborCouponPricer.Black76, handle(1.0), indexed)


@needs_new_wheel
@pytest.mark.parametrize("indexed", [False, True])
@pytest.mark.parametrize("terms", [{}, {"floors": [0.0]}, {"caps": [0.1], "gearings": [-1.0]}])
def test_the_pricers_choice_of_par_or_indexed_holds_on_every_route(indexed, terms):
    (ql.IborCoupon.createAtParCoupons if indexed else ql.IborCoupon.createIndexedCoupons)()
    leg = stub_leg(sloped(0.03, 0.03), **terms)
    ql.setCouponPricer(leg, still_native(indexed))
    native = rates(leg)
    assert calculated(leg, STILL) == close(native, SAME)
    assert rates(qlc.adjusted_leg(leg, STILL)) == close(native, SAME)
    for _ in range(2):
        qlc.set_coupon_pricer(leg, STILL)
        assert rates(leg) == close(native, 1e-9)


@pytest.mark.parametrize(
    "make",
    [
        lambda c: stub_leg(c, withIndexedCoupons=True),
        lambda c: stub_leg(c, floors=[0.025], caps=[0.03]),
        lambda c: cms_leg(euribor_swap("5Y", c, c), floors=[0.031]),
        lambda c: overnight_leg(
            ql.Cdi(c), schedule(1, "6M", calendar=ql.Brazil()), averagingMethod=AVERAGED
        ),
        lambda c: overnight_leg(
            ql.OvernightIndex("CDI", 0, ql.BRLCurrency(), ql.Brazil(), ql.Business252(), c),
            schedule(1, "6M", calendar=ql.Brazil()),
            averagingMethod=AVERAGED,
        ),
    ],
)
def test_nothing_is_kept_from_before_the_curve_was_linked(make):
    link = ql.RelinkableYieldTermStructureHandle()
    book = qlc.Book([make(link)])
    with refuses("empty handle"):
        book.rates(hull_white())
    link.linkTo(sloped(0.03, 0.03).currentLink())
    assert book.rates(hull_white()) == close(qlc.Book([make(link)]).rates(hull_white()), SAME)


def test_an_average_keeps_its_reference_period():
    dates = ql.MakeSchedule(
        ql.Date(5, 5, 2026), ql.Date(15, 6, 2027), ql.Period("6M"), calendar=TARGET, backwards=True
    )
    counter = ql.ActualActual(ql.ActualActual.ISMA)
    leg = ql.OvernightLeg([1.0], dates, ql.Estr(sloped()), counter, averagingMethod=AVERAGED)
    assert calculated(leg, STILL) == close(rates(leg), SAME)
    assert rates(qlc.adjusted_leg(leg, STILL)) == close(rates(leg), 1e-11)


def test_an_average_of_annual_rates_has_their_convexity():
    """Under Ho-Lee the short rate at t is normal, with variance s^2 t and a known drift."""
    index, sigma = ql.Cdi(flat(0.13)), 0.02
    leg = ql.OvernightLeg(
        [1.0],
        schedule(0.25, "3M", ql.Date(2, 4, 2029), ql.Brazil()),
        index,
        averagingMethod=AVERAGED,
    )
    coupon = ql.as_overnight_indexed_coupon(leg[0])
    assert STILL.coupon(coupon).rate == close(coupon.rate(), SAME)
    clock = index.dayCounter()
    times = np.array([clock.yearFraction(TODAY, day) for day in coupon.valueDates()])
    variance = sigma**2 * times[:-1]
    moved = np.exp(variance / 2 - variance * (times[-1] - times[1:]))
    exact = np.average((1 + np.array(coupon.indexFixings())) * moved - 1, weights=coupon.dt())
    ours = qlc.ModelPricer(qlc.HoLee(sigma, day_counter=clock)).coupon(coupon)
    assert ours.adjustment > 7 * BP
    # We leave out the spread of the days about their mean, and take the continuous limit, which
    # delays each payment by half a day. What remains is of the order of s^2 / 252, or 0.016 bp.
    left_out = sigma**2 * ((times[-1] - times[0]) / 12 + times.mean() / (2 * 252))
    assert ours.rate == close(exact - (1 + exact) * left_out, 0.016 * BP)
    with refuses("not a simple rate"):
        hull_white().ibor(index, coupon.accrualStartDate(), coupon.date())


def test_a_misread_term_is_refused_by_name(monkeypatch):
    original = coupons._with_ibor_period

    def a_day_short(terms, *rest):
        terms = original(terms, *rest)
        return terms._replace(ends=(terms.ends[0] - 1,))

    monkeypatch.setattr(coupons, "_with_ibor_period", a_day_short)
    for terms in ({}, {"floors": [0.0]}):
        for route in (calculated, qlc.adjusted_leg, qlc.set_coupon_pricer):
            with refuses("Euribor6M .* paid on 2025-10-15: without volatility its rate is"):
                route(ibor_leg(**terms), hull_white())


def test_features_that_only_the_guard_sees():
    averaged = ql.OvernightIndexedSwapIndex(
        "Mean", ql.Period("5Y"), 2, ql.USDCurrency(), ql.Sofr(sloped()), False, AVERAGED
    )
    looking_back = overnight_leg(
        ql.Cdi(flat(0.13)), schedule(1, "6M", calendar=ql.Brazil()), lookbackDays=2
    )
    for leg in (cms_leg(averaged), looking_back):
        with refuses("paid on .*: without volatility its rate is"):
            qlc.Book([leg]).rates(hull_white())


@needs_new_wheel
@pytest.mark.parametrize("make", [ibor_leg, cms_leg, spread_leg])
def test_wrappers_that_change_the_amount_are_refused(make):
    plain, capped = floaters(make())[0], floaters(make(floors=[0.01]))[0]
    reset = ql.FxResetCoupon(plain, 1e6, ql.FxReset(plain.fixingDate(), plain.accrualStartDate()))
    for wrapper, kind in (
        (ql.CappedFlooredCoupon(capped, 0.05), "twice-capped"),
        (reset, "FX-reset"),
    ):
        for target in ([wrapper], ql.Leg([wrapper])):
            with refuses(kind):
                qlc.Book([target]).rates(STILL)


def test_quantlibs_telescopic_average_is_the_wrong_one():
    """A flag that is meant for speed moves its rate, and does not move ours."""
    full, short = (
        overnight_leg(averagingMethod=AVERAGED, telescopicValueDates=flag) for flag in (False, True)
    )
    assert np.abs(rates(short) - rates(full)).min() > 0.01 * BP
    assert calculated(short, STILL) == close(rates(full), SAME)


@pytest.mark.skipif(not hasattr(ql, "BMASwap"), reason="this QuantLib wheel has no BMA swap")
def test_a_bma_swap_is_refused_as_such():
    dates, curve = schedule(1, "3M"), sloped()
    swap = ql.BMASwap(
        ql.Swap.Payer,
        1.0,
        dates,
        0.7,
        0.0,
        ql.USDLibor(ql.Period("3M"), curve),
        ACT360,
        dates,
        ql.BMAIndex(curve),
        ACT360,
    )
    with refuses("averaged BMA coupons are unsupported"):
        qlc.set_coupon_pricer(swap, hull_white())


def test_an_object_of_another_swig_module_is_called_that():
    foreign = type("Swap", (), {"__module__": "ORE.ORE", "thisown": True})()
    for call in (qlc.set_coupon_pricer, qlc.adjusted_leg, qlc.report):
        with refuses("a Swap of ORE, whose objects the QuantLib package cannot use"):
            call(foreign, hull_white())
