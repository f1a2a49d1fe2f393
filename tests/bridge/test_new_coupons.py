"""What QuantLib makes of the coupons of `adjusted_leg`, beyond their rates."""

import numpy as np
import pytest
import QuantLib as ql

import ql_convexity as qlc

from support import (
    AVERAGED,
    TARGET,
    TODAY,
    add_fixings,
    close,
    cms_leg,
    euribor_swap,
    flat,
    floaters,
    hull_white,
    ibor_leg,
    market_pricer,
    needs_new_wheel,
    optionlet_vols,
    overnight_leg,
    schedule,
    set_date,
    spread_leg,
)


def option_value(kind, leg, engine):
    option = kind(leg, [0.03])
    option.setPricingEngine(engine)
    return option.NPV()


def engines(curve):
    normal, lognormal = optionlet_vols(0.009), optionlet_vols(0.3, ql.ShiftedLognormal, 0.02)
    return (
        ql.BachelierCapFloorEngine(curve, ql.OptionletVolatilityStructureHandle(normal)),
        ql.BlackCapFloorEngine(curve, ql.OptionletVolatilityStructureHandle(lognormal)),
    )


SEASONED = ql.Date(18, 11, 2024)


@pytest.mark.parametrize("kind", [ql.Cap, ql.Floor])
@pytest.mark.parametrize(
    "make",
    [
        lambda d: ibor_leg(dates=d, isInArrears=True),
        lambda d: ibor_leg(dates=d, gearings=[2.0], spreads=[-0.03], paymentLag=10),
        lambda d: cms_leg(dates=d),
        lambda d: overnight_leg(dates=d),
    ],
)
def test_a_cap_on_a_new_leg_is_the_cap_on_the_leg_in_place(kind, make):
    for index in (ql.Euribor6M(), euribor_swap(), ql.Estr()):
        add_fixings(index, SEASONED - 10, TODAY - 1, 0.035)
    leg, pricer = make(schedule(5, "6M", SEASONED)), market_pricer(0.009)
    new = qlc.adjusted_leg(leg, pricer)
    assert [c.fixingDate() for c in floaters(new)] == [c.fixingDate() for c in floaters(leg)]
    qlc.set_coupon_pricer(leg, pricer)
    for engine in engines(flat(0.03)):
        # The rates agree to 1e-9, on a nominal of 1e6 for five years.
        assert option_value(kind, new, engine) == close(option_value(kind, leg, engine), 0.005)


@needs_new_wheel
@pytest.mark.parametrize("kind", [ql.Cap, ql.Floor])
@pytest.mark.parametrize(
    "make",
    [
        lambda: ibor_leg(floors=[0.0]),
        lambda: ql.CmsLeg([-1e6], schedule(), euribor_swap(), caps=[0.05]),
        spread_leg,
        lambda: overnight_leg(floors=[0.0]),
    ],
)
def test_a_cap_on_a_coupon_that_has_no_true_fixing_date_fails(kind, make):
    new = qlc.adjusted_leg(make(), market_pricer(correlation=0.8))
    for engine in engines(flat(0.03)):
        with pytest.raises(RuntimeError, match="must be positive|must be non-negative"):
            option_value(kind, new, engine)


@needs_new_wheel
@pytest.mark.parametrize(("fixing", "floor"), [(0.045, 0.0), (-0.005, 0.0), (0.02, 0.025)])
@pytest.mark.parametrize("averaged", [False, True])
def test_a_floored_overnight_coupon_accrues_on_its_fixings(fixing, floor, averaged):
    index = ql.Estr(flat(0.03))
    days = TARGET.businessDayList(SEASONED, TODAY)
    index.addFixings(days[:-1], [fixing] * (len(days) - 1))
    interest = fixing * np.diff([day.serialNumber() for day in days]) / 360
    earned = interest.sum() if averaged else np.prod(1 + interest) - 1
    rule = {"averagingMethod": AVERAGED} if averaged else {}
    leg = overnight_leg(index, schedule(1, "6M", SEASONED), floors=[floor], **rule)
    first = floaters(qlc.adjusted_leg(leg, hull_white()))[0]
    expected = 1e6 * max(earned, floor * (TODAY - SEASONED) / 360)
    assert first.accruedAmount(TODAY) == close(expected, 1e-7)
    assert first.accruedAmount(first.date()) == close(first.amount(), 1e-7)


@needs_new_wheel
def test_quantlibs_floored_overnight_coupon_accrues_on_the_forecast():
    """Its own number is the wrong one: a later rate moves interest that is already earned."""
    level = ql.SimpleQuote(0.03)
    index = ql.Estr(flat(level))
    add_fixings(index, SEASONED, TODAY)
    leg = overnight_leg(index, schedule(1, "6M", SEASONED), floors=[0.0])
    vols = ql.OptionletVolatilityStructureHandle(optionlet_vols(0.0))
    ql.setCouponPricer(leg, ql.BlackCompoundingOvernightIndexedCouponPricer(vols))
    both = floaters(leg)[0], floaters(qlc.adjusted_leg(leg, hull_white()))[0]
    before = [coupon.accruedAmount(TODAY) for coupon in both]
    level.setValue(0.04)
    native, ours = np.subtract([coupon.accruedAmount(TODAY) for coupon in both], before)
    assert native > 1000
    assert ours == close(0, 1e-8)


def test_a_fixing_that_is_not_a_number_fails(caplog):
    leg = cms_leg()
    first = floaters(qlc.adjusted_leg(leg, hull_white()))[0]
    euribor_swap().addFixing(first.fixingDate(), float("nan"))
    set_date(first.fixingDate() + 1)
    with pytest.raises(RuntimeError):
        first.rate()
    assert "is nan" in caplog.text
