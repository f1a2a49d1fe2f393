"""Par coupons on an index of another tenor, and timing without optionlet volatilities."""

import pytest
import QuantLib as ql

import ql_convexity as qlc

from support import (
    ACT365,
    BP,
    TARGET,
    TODAY,
    business_day,
    calculated,
    close,
    euribor_swap,
    flat,
    floaters,
    handle,
    hull_white,
    ibor_leg,
    market_pricer,
    overnight_leg,
    rates,
    refuses,
    schedule,
    sloped,
    warns,
)


def off_tenor(curve, tenor="1Y", period="3M", **terms):
    return ibor_leg(
        ql.Euribor(ql.Period(tenor), curve), schedule(1, period, ql.Date(17, 1, 2030)), **terms
    )


@pytest.mark.parametrize(
    "pricer", [hull_white, market_pricer, lambda: hull_white(method="malliavin")]
)
@pytest.mark.parametrize(("tenor", "period", "sign"), [("1Y", "3M", 1), ("1M", "1Y", -1)])
def test_a_par_coupon_has_the_timing_adjustment_of_its_index(pricer, tenor, period, sign):
    leg, pricer = off_tenor(flat(0.03), tenor, period), pricer()
    par = rates(leg)
    for coupon, forward in zip(floaters(leg), par):
        ours = pricer.coupon(coupon)
        index = pricer.ibor(ql.as_iborindex(coupon.index()), coupon.fixingDate(), coupon.date())
        assert ours.forward == close(forward, 1e-12)
        assert sign * ours.adjustment > 2 * BP
        # The two forwards are under 5 bp apart, and the adjustment goes with 1 + accrual * forward.
        assert ours.adjustment == pytest.approx(index.adjustment, rel=5e-4)
    qlc.set_coupon_pricer(leg, pricer)
    assert rates(leg) == close(calculated(leg, pricer), 1e-9)


def test_that_adjustment_against_quantlibs_simulation():
    leg = [*off_tenor(sloped()), *off_tenor(sloped(), "3M", "1Y", floors=[0.03])]
    assert qlc.cross_check(leg, qlc.HullWhite(0.03, 0.01)).agrees


def test_it_needs_no_curve_beyond_the_last_payment():
    curve = ql.YieldTermStructureHandle(
        ql.DiscountCurve([TODAY, ql.Date(20, 1, 2031)], [1.0, 0.85], ACT365)
    )
    leg = off_tenor(curve)
    qlc.set_coupon_pricer(leg, hull_white())
    assert floaters(leg)[-1].convexityAdjustment() > 2 * BP


def test_a_volatility_that_cannot_give_it_draws_a_warning_and_no_error():
    leg, pricer = off_tenor(flat(-0.005)), market_pricer(0.2, ql.ShiftedLognormal)
    par = rates(leg)
    with warns("4 par coupon.* have no timing adjustment.*not above minus the shift"):
        assert qlc.Book([leg]).rates(pricer) == close(par, 1e-12)
    with refuses("not above minus the shift"):
        qlc.Book([off_tenor(flat(-0.005), paymentLag=2)]).rates(pricer)


def swaption_matrix():
    axis = [ql.Period("6M"), ql.Period("10Y")]
    vols = ql.Matrix([[0.011, 0.006], [0.011, 0.006]])
    return ql.SwaptionVolatilityMatrix(
        TARGET, ql.Following, axis, axis, vols, ACT365, True, ql.Normal
    )


@pytest.mark.parametrize(
    "make", [lambda: ibor_leg(isInArrears=True), lambda: overnight_leg(paymentLag=20)]
)
def test_the_shortest_swaption_tenor_stands_in_for_optionlets(make):
    expected = calculated(make(), market_pricer(0.011))
    assert calculated(make(), qlc.MarketPricer(swaption_matrix())) == close(expected, 1e-14)
    # A handle hides the tenors, so it is read at one year.
    hidden = qlc.MarketPricer(ql.SwaptionVolatilityStructureHandle(swaption_matrix()))
    expected = calculated(make(), market_pricer(0.011 - 0.005 * 0.5 / 9.5))
    assert calculated(make(), hidden) == close(expected, 1e-14)


def test_an_option_or_a_quanto_drift_still_needs_optionlets():
    pricer = qlc.MarketPricer(swaption_matrix())
    with refuses("needs optionlet_vols"):
        calculated(ibor_leg(floors=[0.0]), pricer)
    with refuses("needs optionlet_vols"):
        calculated(off_tenor(sloped()), qlc.QuantoPricer(pricer, 0.1, 0.3))


def test_a_range_check_does_not_depend_on_earlier_calls():
    axis, quotes = (
        [ql.Period("1Y"), ql.Period("30Y")],
        [[handle(5e-4), handle(0.0), handle(5e-4)]] * 4,
    )
    atm = ql.SwaptionVolatilityMatrix(
        TARGET, ql.Following, axis, axis, ql.Matrix(2, 2, 0.008), ACT365, True, ql.Normal
    )
    indexes = euribor_swap(), euribor_swap("1Y")
    cube = ql.InterpolatedSwaptionVolatilityCube(
        ql.SwaptionVolatilityStructureHandle(atm),
        axis,
        axis,
        [-0.01, 0, 0.01],
        quotes,
        *indexes,
        False,
    )
    pricer, day = qlc.MarketPricer(cube, method="atm"), business_day(5)
    cube.enableExtrapolation()
    pricer.cms(euribor_swap("50Y"), day, day)
    cube.disableExtrapolation()
    with refuses("past max tenor"):
        pricer.cms(euribor_swap("50Y"), day, day)
