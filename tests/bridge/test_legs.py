import pytest
import QuantLib as ql

import ql_convexity as qlc

from support import (
    AVERAGED,
    TARGET,
    TODAY,
    add_fixings,
    calculated,
    close,
    cms_leg,
    euribor_swap,
    flat,
    floaters,
    g2,
    hull_white,
    ibor_leg,
    in_years,
    needs_new_wheel,
    overnight_leg,
    rates,
    refuses,
    schedule,
    set_date,
    sloped,
    spread_leg,
)

NEW_LEG = 1e-11
SEASONED = ql.Date(18, 11, 2024)
LEGS = {
    "cms": lambda c: cms_leg(euribor_swap("10Y", c), schedule(1, "3M", SEASONED), gearings=[2.0]),
    "ibor": lambda c: ibor_leg(ql.Euribor3M(c), schedule(1, "3M", SEASONED), floors=[0.03]),
    "lagged": lambda c: overnight_leg(
        ql.Estr(c), schedule(1, "3M", SEASONED), paymentLag=5, spreads=[0.01]
    ),
    "averaged": lambda c: overnight_leg(
        ql.Estr(c), schedule(1, "3M", SEASONED), averagingMethod=AVERAGED
    ),
    "lookback": lambda c: overnight_leg(
        ql.Estr(c), schedule(1, "3M", SEASONED), lookbackDays=3, lockoutDays=2, gearings=[-1.0]
    ),
    "shifted": lambda c: overnight_leg(
        ql.Estr(c), schedule(1, "3M", SEASONED), lookbackDays=3, applyObservationShift=True
    ),
    "capped overnight": lambda c: overnight_leg(
        ql.Estr(c), schedule(1, "3M", SEASONED), caps=[0.028], floors=[0.02]
    ),
    "steepener": lambda c: spread_leg(
        euribor_swap("10Y", c),
        dates=schedule(1, "3M", SEASONED),
        floors=[0.0],
        caps=[0.03],
        gearings=[3.0],
    ),
}
NEW_WHEEL_ONLY = ("capped overnight", "steepener")


def fix_up_to(day):
    for index in (euribor_swap("10Y"), euribor_swap("2Y"), ql.Euribor3M(), ql.Estr()):
        add_fixings(index, SEASONED - 20, day, 0.025 + 0.0005 * index.tenor().length())


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[needs_new_wheel] * (n in NEW_WHEEL_ONLY)) for n in LEGS]
)
@pytest.mark.parametrize("quanto", [False, True])
def test_a_new_leg_stays_right_through_moves_fixings_and_payments(name, quanto):
    level, eta, fx_vol = ql.SimpleQuote(0.03), ql.SimpleQuote(0.01), ql.SimpleQuote(0.1)
    pricer = qlc.ModelPricer(qlc.G2(0.5, 0.01, 0.03, eta, -0.6))
    pricer = qlc.QuantoPricer(pricer, fx_vol, 0.5) if quanto else pricer
    fix_up_to(TODAY - 1)
    leg = LEGS[name](sloped(level))
    new = qlc.adjusted_leg(leg, pricer)
    for day, quote in (
        (TODAY, level),
        (TODAY, eta),
        (TODAY + 30, fx_vol),
        (TODAY + 34, level),
        (TODAY + 140, eta),
        (TODAY + 3000, eta),
    ):
        set_date(day)
        quote.setValue(1.2 * quote.value())
        for last in (day - 1, day):
            fix_up_to(min(last, TODAY + 800))
            assert rates(new) == close(calculated(leg, pricer), NEW_LEG)


def test_the_new_coupons_work_in_swaps_bonds_and_cash_flows():
    curve, pricer = sloped(), hull_white()
    fix_up_to(TODAY)
    leg = LEGS["cms"](curve)
    new = qlc.adjusted_leg([*leg, ql.Redemption(1e6, leg[-1].date())], pricer)
    qlc.set_coupon_pricer(leg, pricer)
    swap = ql.Swap(leg, list(new)[:-1])
    swap.setPricingEngine(ql.DiscountingSwapEngine(flat(0.03)))
    assert swap.NPV() == close(0, 1e6 * NEW_LEG)
    assert swap.legBPS(0) == -swap.legBPS(1)
    assert ql.Bond(2, TARGET, SEASONED, list(new)[:-1]).accruedAmount() == close(
        ql.Bond(2, TARGET, SEASONED, leg).accruedAmount(), 1e-9
    )
    assert ql.CashFlows.accruedAmount(new, False) == close(
        ql.CashFlows.accruedAmount(leg, False), 1e-6
    )
    assert new[-1].amount() == 1e6


def test_an_overnight_coupon_accrues_on_its_real_fixings():
    fix_up_to(TODAY - 1)
    leg = LEGS["lagged"](sloped(0.08))
    before = rates(leg)
    new = qlc.adjusted_leg(leg, hull_white())
    assert ql.CashFlows.accruedAmount(new, False) == close(
        ql.CashFlows.accruedAmount(leg, False), 1e-8
    )
    assert rates(leg) == close(before, 0)
    assert (rates(new) < before).all()


def test_ex_coupon_dates_carry_over():
    leg = cms_leg(exCouponPeriod=ql.Period("7D"), exCouponCalendar=TARGET)
    assert [c.exCouponDate() for c in floaters(qlc.adjusted_leg(leg, hull_white()))] == [
        c.exCouponDate() for c in floaters(leg)
    ]


def stored():
    return {
        name
        for name in ql.IndexManager.instance().histories()
        if "ADJUSTED" in name.upper() or "QL_CONV" in name.upper()
    }


def test_nothing_is_left_in_the_global_fixing_store():
    leg = cms_leg(caps=[0.04], dates=schedule(1))
    new = qlc.adjusted_leg(leg, hull_white())
    qlc.set_coupon_pricer(leg, hull_white())
    euribor_swap().addFixing(floaters(leg)[0].fixingDate(), 0.05)
    set_date(in_years(3))
    assert rates(new) == close([0.04], 1e-15)
    assert not stored()


def test_a_missing_fixing_fails_only_its_own_coupon(caplog):
    leg = cms_leg()
    new = floaters(qlc.adjusted_leg(leg, hull_white()))
    set_date(in_years(1))
    assert new[1].rate() == close(hull_white().coupon(leg[1]).rate, NEW_LEG)
    with pytest.raises(RuntimeError):
        new[0].rate()
    assert "missing Euribor" in caplog.text


def test_a_swap_is_not_a_leg():
    with refuses(r"swap.leg\(0\)"):
        qlc.adjusted_leg(ql.Swap(cms_leg(), ibor_leg()), hull_white())


@needs_new_wheel
@pytest.mark.parametrize("weights", [(1.0, -1.0), (0.5, -1.0), (2.0, -0.5)])
@pytest.mark.parametrize(
    "terms",
    [
        {},
        {"caps": [0.01]},
        {"floors": [0.0]},
        {"floors": [0.001], "caps": [0.0123456789123], "gearings": [-4.0]},
    ],
)
def test_the_hidden_strikes_of_a_spread_coupon(weights, terms):
    pricer = qlc.ModelPricer(g2())
    plain = floaters(spread_leg(weights=weights, gearings=terms.get("gearings", [1.0])))
    strikes = [terms.get(side, [ql.nullDouble()])[0] for side in ("caps", "floors")]
    shown = [ql.CappedFlooredCoupon(coupon, *strikes) for coupon in plain]
    assert rates(qlc.adjusted_leg(spread_leg(weights=weights, **terms), pricer)) == close(
        calculated(shown, pricer), 1e-10
    )


@needs_new_wheel
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: ql.Leg([ql.CappedFlooredCoupon(floaters(overnight_leg())[0], 0.03)]),
            "structured",
        ),
        (lambda: spread_leg(weights=(1.0, 1.0), caps=[0.1]), "CappedFlooredCmsSpreadCoupon"),
        (
            lambda: spread_leg(euribor_swap(), euribor_swap(), caps=[0.01]),
            "CappedFlooredCmsSpreadCoupon",
        ),
    ],
)
def test_features_that_we_do_not_model_are_refused(make, message):
    with refuses(message):
        qlc.adjusted_leg(make(), qlc.ModelPricer(g2()))
