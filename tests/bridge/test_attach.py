import gc
import logging
import os
import sys
import weakref
from pathlib import Path

import numpy as np
import pytest
import QuantLib as ql

import ql_convexity as qlc
from ql_convexity.bridge import live
from ql_convexity.methods.numerics.payoffs import Strikes
from ql_convexity.wheel import strikes

from support import (
    ACT360,
    ACT365,
    AVERAGED,
    TARGET,
    TODAY,
    add_fixings,
    business_day,
    calculated,
    cheyette,
    close,
    cms_leg,
    euribor_swap,
    flat,
    floaters,
    handle,
    hull_white,
    ibor_leg,
    in_years,
    market_pricer,
    needs_new_wheel,
    optionlet_vols,
    overnight_leg,
    rates,
    refuses,
    schedule,
    set_date,
    sloped,
    sofr_swap,
    spread_leg,
    swaption_vols,
)

IN_PLACE = 1e-10
LEGS = {
    "cms": lambda c: cms_leg(euribor_swap("10Y", c), gearings=[1.5], spreads=[0.002]),
    "cms in arrears": lambda c: cms_leg(
        euribor_swap("30Y", c, c), isInArrears=True, gearings=[-1.0]
    ),
    "cms paid at its swap's end": lambda c: cms_leg(euribor_swap("1Y", c), schedule(4)),
    "cms with no slope": lambda c: cms_leg(
        ql.UsdLiborSwapIsdaFixAm(ql.Period("6M"), c, flat(0.0)), schedule(3, "6M")
    ),
    "cms paid years late": lambda c: ql.CmsZeroLeg(
        [1e6], schedule(15), euribor_swap("10Y", c), ACT360
    ),
    "sofr cms": lambda c: cms_leg(sofr_swap("5Y", c)),
    "sofr cms from month ends": lambda c: cms_leg(
        sofr_swap("2Y", c), schedule(2, "6M", ql.Date(28, 2, 2025))
    ),
    "ibor": lambda c: ibor_leg(ql.Euribor6M(c)),
    "ibor in arrears": lambda c: ibor_leg(
        ql.Euribor6M(c), isInArrears=True, gearings=[2.0], spreads=[-0.01]
    ),
    "ibor paid late": lambda c: ibor_leg(ql.Euribor6M(c), paymentLag=40),
    "ibor paid mid-period": lambda c: ibor_leg(ql.Euribor1Y(c), withIndexedCoupons=True),
}


def make_swap(leg, discount):
    swap = ql.Swap(ql.FixedRateLeg(schedule(), ACT360, [1e6], [0.03]), leg)
    swap.setPricingEngine(ql.DiscountingSwapEngine(discount))
    return swap


@pytest.mark.parametrize("name", LEGS)
@pytest.mark.parametrize("level", [0.03, 0.0, -0.01])
def test_quantlibs_own_methods_give_our_numbers(name, level):
    curve = sloped(level) if level else flat(0.0)
    leg, pricer = LEGS[name](curve), hull_white()
    expected = [pricer.coupon(coupon) for coupon in leg]
    qlc.set_coupon_pricer(leg, pricer)
    for coupon, result in zip(floaters(leg), expected):
        assert coupon.rate() == close(result.rate, IN_PLACE)
        assert coupon.amount() == close(result.rate * 1e6 * coupon.accrualPeriod(), 1e6 * IN_PLACE)
        assert coupon.convexityAdjustment() * coupon.gearing() == close(result.adjustment, IN_PLACE)


@pytest.mark.parametrize(
    "name", ["cms", "sofr cms from month ends", "ibor in arrears", "ibor paid late"]
)
def test_every_kind_of_change_is_followed_after_the_pricer_is_dropped(name):
    level, sigma = ql.SimpleQuote(0.03), ql.SimpleQuote(0.01)
    curve = ql.RelinkableYieldTermStructureHandle(sloped(level).currentLink())
    leg, discount = LEGS[name](curve), flat(0.02)
    swap, first = make_swap(leg, discount), floaters(leg)[0]
    qlc.set_coupon_pricer(swap, hull_white(sigma=sigma))
    gc.collect()
    day = first.fixingDate()
    for change in (
        lambda: level.setValue(0.045),
        lambda: sigma.setValue(0.015),
        lambda: curve.linkTo(sloped(-0.005, 0.02).currentLink()),
        lambda: set_date(day - 1),
        lambda: set_date(day),
        lambda: first.index().addFixing(day, 0.05),
        lambda: set_date(day + 10),
        lambda: sigma.setValue(0.0),
        lambda: set_date(TODAY),
    ):
        before = swap.NPV()
        change()
        expected = calculated(leg, hull_white(sigma=sigma.value()))
        assert rates(leg) == close(expected, IN_PLACE)
        values = [
            c.nominal() * c.accrualPeriod() * discount.discount(c.date())
            for c in floaters(leg)
            if not c.hasOccurred()
        ]
        assert swap.legNPV(1) == close(expected[-len(values) :] @ values, 1e7 * IN_PLACE)
        assert swap.NPV() != before


def test_a_recalibrated_quantlib_model_is_followed():
    curve = flat(0.03)
    native, leg = ql.HullWhite(curve, 0.03, 0.005), cms_leg()
    qlc.set_coupon_pricer(leg, qlc.ModelPricer(qlc.from_quantlib(native)))
    before = rates(leg)
    helper = ql.SwaptionHelper(
        ql.Period("5Y"),
        ql.Period("5Y"),
        handle(0.3),
        ql.Euribor6M(curve),
        ql.Period("1Y"),
        ACT360,
        ACT360,
        curve,
    )
    helper.setPricingEngine(ql.JamshidianSwaptionEngine(native))
    native.calibrate(
        [helper],
        ql.LevenbergMarquardt(),
        ql.EndCriteria(100, 10, 1e-8, 1e-8, 1e-8),
        ql.NoConstraint(),
        [],
        [True, False],
    )
    assert rates(leg) == close(calculated(leg, hull_white(*native.params())), IN_PLACE)
    assert (rates(leg) > before).all()


def test_coupons_that_shared_a_curve_part_when_one_handle_is_relinked():
    level = ql.SimpleQuote(0.03)
    curve = flat(level).currentLink()
    handles = [ql.RelinkableYieldTermStructureHandle(curve) for _ in range(3)]
    leg = [
        coupon
        for each in handles
        for coupon in cms_leg(euribor_swap("5Y", each, each), schedule(2))
    ]
    qlc.set_coupon_pricer(leg, hull_white())
    for change in (
        lambda: level.setValue(0.04),
        lambda: handles[1].linkTo(flat(0.01).currentLink()),
        lambda: (handles[0].linkTo(flat(0.05).currentLink()), level.setValue(0.02)),
        lambda: handles[1].linkTo(curve),
    ):
        change()
        assert rates(leg) == close(calculated(leg, hull_white()), IN_PLACE)
    assert not curve.allowsExtrapolation()


def test_a_seasoned_bond_uses_its_fixings_and_needs_none_for_paid_coupons():
    index, dates = euribor_swap(), schedule(6, start=ql.Date(15, 6, 2022))
    bond = ql.CmsRateBond(2, 100.0, dates, index, ACT360, ql.Following, 2, [1.0], [0.001], [], [])
    bond.setPricingEngine(ql.DiscountingBondEngine(flat(0.03)))
    running = floaters(bond.cashflows())[2]
    with refuses("paid on 2025-06-16: missing Euribor.* fixing for 2024-06-13"):
        qlc.set_coupon_pricer(bond, hull_white())
    index.addFixing(running.fixingDate(), 0.025)
    qlc.set_coupon_pricer(bond, hull_white())
    assert running.rate() == close(0.026, 1e-16)
    assert bond.cashflows()[-1].amount() == 100
    assert bond.NPV() == close(qlc.Book([bond]).npv(hull_white(), flat(0.03))[0], 1e-8)


def test_a_single_coupon_and_a_second_pricer():
    coupon = floaters(cms_leg())[-1]
    for pricer in (
        hull_white(),
        market_pricer(),
        qlc.ModelPricer(cheyette()),
        hull_white(method="monte_carlo", paths=256),
    ):
        qlc.set_coupon_pricer(coupon, pricer)
        assert coupon.rate() == close(pricer.coupon(coupon).rate, IN_PLACE)


def test_market_volatilities_and_local_volatility_parameters_are_live():
    vol, reversion, skew = ql.SimpleQuote(0.008), ql.SimpleQuote(0.0), ql.SimpleQuote(0.0)
    for pricer, moves in (
        (market_pricer(vol, mean_reversion=reversion), [(vol, 0.011), (reversion, 0.05)]),
        (qlc.ModelPricer(cheyette(skew)), [(skew, 20.0)]),
    ):
        leg = [*cms_leg(dates=schedule(3)), *ibor_leg(dates=schedule(1, "6M"), isInArrears=True)]
        qlc.set_coupon_pricer(leg, pricer)
        for quote, value in moves:
            before = rates(leg)
            quote.setValue(value)
            assert rates(leg) == close(calculated(leg, pricer), IN_PLACE)
            assert rates(leg)[2] > before[2]


def test_native_pricers_go_to_the_coupons_of_their_kind():
    cms, ibor, overnight = cms_leg(), ibor_leg(isInArrears=True), overnight_leg()
    tsr = ql.LinearTsrPricer(ql.SwaptionVolatilityStructureHandle(swaption_vols()), handle(0.0))
    black = ql.BlackIborCouponPricer(ql.OptionletVolatilityStructureHandle(optionlet_vols()))
    swap = ql.Swap([cms, ibor, overnight], [True, False, False])
    qlc.set_coupon_pricer(swap, tsr)
    qlc.set_coupon_pricer(swap, black)
    qlc.set_coupon_pricer(overnight, ql.CompoundingOvernightIndexedCouponPricer())
    for leg in (cms, ibor, overnight):
        # QuantLib's fixed integration rule on its default bounds is good to about 1e-7.
        assert rates(leg) == close(calculated(leg, market_pricer()), 1e-6)
    for leg in (ibor, spread_leg()):
        with refuses("a LinearTsrPricer cannot price it"):
            qlc.set_coupon_pricer(leg, tsr)


def test_a_tenor_in_days_does_not_make_an_index_overnight():
    conventions = 2, ql.EURCurrency(), ql.TARGET(), ql.Following, False, ql.Actual360()
    leg = ibor_leg(
        ql.IborIndex("Thirty", ql.Period("30D"), *conventions, sloped()), isInArrears=True
    )
    qlc.set_coupon_pricer(
        leg, ql.BlackIborCouponPricer(ql.OptionletVolatilityStructureHandle(optionlet_vols()))
    )
    # In arrears on a flat normal volatility, the two are one closed form.
    assert rates(leg) == close(calculated(leg, market_pricer(method="atm")), 1e-12)


def short_curve():
    return ql.YieldTermStructureHandle(ql.DiscountCurve([TODAY, in_years(12)], [1.0, 0.7], ACT365))


def range_accrual():
    dates = schedule(1, "6M")
    return ql.RangeAccrualLeg(
        [1e6],
        dates,
        ql.Euribor6M(sloped()),
        ACT360,
        ql.Following,
        [2],
        [1.0],
        [0.0],
        [0.01],
        [0.05],
        ql.Period("1M"),
        ql.Following,
    )


def paid_before_fixing():
    return [ql.CmsCoupon(in_years(1), 1.0, business_day(2), in_years(3), 2, euribor_swap())]


def inflation():
    return ql.yoyInflationLeg(
        schedule(), TARGET, ql.YYEUHICP(), ql.Period("3M"), ql.CPI.Flat, [1e6], ACT360
    )


EMPTY = ql.YieldTermStructureHandle()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: cms_leg(euribor_swap("10Y", EMPTY)),
            "paid on 2026-04-15: the forecast curve of Euribor.* is an empty handle",
        ),
        (
            lambda: cms_leg(euribor_swap("10Y", None, EMPTY)),
            "the discount curve of .* is an empty handle",
        ),
        (lambda: ibor_leg(ql.Euribor6M()), "coupon on Euribor6M.*empty handle"),
        (lambda: overnight_leg(ql.Estr()), "coupon on ESTR.*empty handle"),
        (
            lambda: cms_leg(euribor_swap("10Y", short_curve())),
            "fixing on 2027-04-13.*too short: it ends on 2037-01-15",
        ),
        (
            lambda: ibor_leg(dates=schedule(2, "6M", TODAY - 30)),
            "missing Euribor6M Actual/360 fixing for 2024-12-12",
        ),
        (
            lambda: overnight_leg(dates=schedule(2, "6M", TODAY - 30)),
            "missing ESTR.* fixing for 2024-12-16",
        ),
        (lambda: cms_leg(euribor_swap("10Y", flat(float("nan")))), "discount factor of nan"),
        (
            lambda: cms_leg(euribor_swap("10Y", flat(ql.SimpleQuote()))),
            "forecast curve .* cannot be read",
        ),
        (lambda: cms_leg(gearings=[float("nan")]), "gearing is nan"),
        (paid_before_fixing, "payment on 2026-01-15 is before the fixing"),
        (range_accrual, "range-accrual.* unsupported"),
        (inflation, "inflation coupon .* unsupported"),
        (
            lambda: ql.MultipleResetsLeg(
                schedule(1, "3M"), ql.Euribor3M(sloped()), 2, [1e6], paymentLag=9
            ),
            "multiple-resets",
        ),
        (lambda: overnight_leg(paymentLag=2), "adjusted_leg"),
        (lambda: overnight_leg(averagingMethod=AVERAGED), "adjusted_leg"),
        (lambda: overnight_leg(lockoutDays=2), "adjusted_leg"),
        (spread_leg, "adjusted_leg|newer QuantLib"),
        (lambda: qlc.adjusted_leg(cms_leg(), hull_white()), "already adjusted"),
        (lambda: qlc.adjusted_leg(overnight_leg(), hull_white()), "already adjusted"),
        (lambda: [0.03], "must be a cash flow"),
    ],
)
def test_a_failed_attach_names_the_cause_and_changes_no_coupon(make, message):
    good = [*cms_leg(), *cms_leg(caps=[0.04])]
    qlc.set_coupon_pricer(good, hull_white())
    before = rates(good)
    with refuses(message):
        qlc.set_coupon_pricer([*good, *make()], hull_white(sigma=0.02))
    assert rates(good) == close(before, 0)


def test_wrong_arguments():
    with refuses(r"goes in ModelPricer\(model\)"):
        qlc.set_coupon_pricer(cms_leg(), qlc.HullWhite(0.03, 0.01))
    with refuses("a coupon, leg, swap or bond"):
        qlc.set_coupon_pricer(euribor_swap(), hull_white())
    with refuses("coupons to price in place; the limit is 100,000"):
        qlc.set_coupon_pricer(floaters(cms_leg()) * 20_001, hull_white())


@needs_new_wheel
def test_a_coupon_that_disagrees_with_its_twin_rolls_everything_back(monkeypatch):
    leg = cms_leg(caps=[0.03])
    qlc.set_coupon_pricer(leg, hull_white())
    before = rates(leg)
    monkeypatch.setattr(strikes, "read_strikes", lambda *_: Strikes(-np.inf, 0.031))
    with refuses("in place of"):
        qlc.set_coupon_pricer(leg, hull_white(sigma=0.02))
    assert rates(leg) == close(before, 0)


def test_a_quanto_is_exact_where_a_carrier_reaches_it_and_refused_elsewhere():
    quanto, leg = qlc.QuantoPricer(hull_white(), 0.2, 0.9), cms_leg()
    qlc.set_coupon_pricer(leg, quanto)
    assert rates(leg) == close(calculated(leg, quanto), IN_PLACE)
    assert floaters(leg)[-1].convexityAdjustment() < 0
    for leg in (
        ibor_leg(),
        ibor_leg(isInArrears=True),
        overnight_leg(),
        cms_leg(euribor_swap("30Y"), schedule(20)),
    ):
        with refuses("adjusted_leg"):
            qlc.set_coupon_pricer(leg, quanto)


def test_overnight_coupons_that_need_no_adjustment_are_accepted():
    index = ql.Estr(sloped())
    add_fixings(index, TODAY - 300, TODAY - 1)
    leg = [
        *overnight_leg(index, schedule(2, "6M", TODAY - 30)),
        *overnight_leg(index, schedule(0.5, "6M", TODAY - 200), paymentLag=30),
    ]
    qlc.set_coupon_pricer(ql.Swap(leg, cms_leg()), hull_white())
    assert rates(leg) == close(calculated(leg, hull_white()), 1e-15)


def test_a_later_failure_is_loud_names_its_cause_and_mends(caplog):
    sigma, leg = ql.SimpleQuote(0.01), cms_leg()
    qlc.set_coupon_pricer(leg, hull_white(sigma=sigma))
    before = rates(leg)
    sigma.setValue(1.0)
    with caplog.at_level(logging.ERROR, "ql_convexity"), pytest.raises(RuntimeError):
        rates(leg)
    assert "paid on 2026-04-15: HullWhite: sigma is 1" in caplog.text
    sigma.setValue(0.01)
    assert rates(leg) == close(before, 1e-13)


def test_one_coupons_trouble_spares_the_others():
    curve = ql.RelinkableYieldTermStructureHandle(flat(0.03).currentLink())
    leg = cms_leg(euribor_swap("10Y", curve))
    qlc.set_coupon_pricer(leg, hull_white())
    curve.linkTo(short_curve().currentLink())
    assert floaters(leg)[0].rate() == close(hull_white().coupon(leg[0]).rate, IN_PLACE)


def live_objects():
    return [each for each in gc.get_objects() if isinstance(each, live.LiveRates | live.Ticker)]


def test_dropping_the_instrument_frees_everything():
    curve = sloped()
    gc.collect()
    before, pricer = len(live_objects()), hull_white(sigma=ql.SimpleQuote(0.01))
    legs = [
        cms_leg(euribor_swap("5Y", curve), caps=[0.04]),
        ibor_leg(ql.Euribor6M(curve), isInArrears=True),
    ]
    swap = ql.Swap(*legs)
    qlc.set_coupon_pricer(swap, pricer)
    new = qlc.adjusted_leg([*overnight_leg(paymentLag=2), *cms_leg()], pricer)
    alive = weakref.ref(pricer)
    del pricer
    assert alive() is not None
    del swap, legs, new
    gc.collect()
    assert alive() is None
    assert len(live_objects()) == before


def resident_bytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4096


@pytest.mark.skipif(sys.platform != "linux", reason="reads the resident size from /proc")
def test_attach_and_drop_cycles_leave_memory_flat():
    index, pricer, day = euribor_swap("2Y"), hull_white(sigma=ql.SimpleQuote(0.01)), business_day(1)

    def cycles(count):
        for _ in range(count):
            qlc.set_coupon_pricer(ql.CmsCoupon(day + 90, 1.0, day, day + 90, 2, index), pricer)
        gc.collect()
        return resident_bytes(), len(gc.get_objects())

    count = int(os.environ.get("ATTACH_CYCLES", 400))  # `make soak` asks for 10,000.
    memory, objects = cycles(100)
    later_memory, later_objects = cycles(count)
    # One cycle holds some 30 kB and 100 objects, so a leak would be at least 12 MB.
    assert later_memory - memory < 3e6
    assert later_objects - objects < count / 10
