"""Reading a coupon does it no damage, and leaves QuantLib as it was."""

import re
from contextlib import nullcontext, suppress

import numpy as np
import pytest
import QuantLib as ql

import ql_convexity as qlc
from ql_convexity.bridge import attach, legs
from ql_convexity.wheel import selfcheck

from support import (
    ACT360,
    ACT365,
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
    handle,
    hull_white,
    ibor_leg,
    ignore_wing_warnings,
    needs_new_wheel,
    needs_switch,
    overnight_leg,
    priced,
    rates,
    refuses,
    schedule,
    set_date,
    sloped,
    spread_leg,
    swaption_vols,
    updates_off,
)


def native_cms():
    return ql.LinearTsrPricer(ql.SwaptionVolatilityStructureHandle(swaption_vols()), handle(0.0))


def with_pricer(leg, pricer):
    ql.setCouponPricer(leg, pricer)
    return floaters(leg)[-1]


def wrapped(inner, times=1):
    outer = inner
    for _ in range(times):
        outer = ql.CappedFlooredCoupon(outer, 0.03)
    return inner, outer


# Each gives a coupon that has a pricer, and what is passed to us.
SUBJECTS = {
    "plain": lambda: (with_pricer(cms_leg(), native_cms()),) * 2,
    "collared": lambda: (with_pricer(cms_leg(caps=[0.04], floors=[0.02]), native_cms()),) * 2,
    "around ibor": lambda: wrapped(floaters(ibor_leg())[-1]),
    "around cms": lambda: wrapped(with_pricer(cms_leg(), native_cms())),
    "around overnight": lambda: wrapped(floaters(overnight_leg())[-1]),
    "twice around cms": lambda: wrapped(with_pricer(cms_leg(), native_cms()), 2),
}
CALLS = {
    "calculator": lambda leg: hull_white().coupon(leg[0]),
    "new leg": lambda leg: qlc.adjusted_leg(leg, hull_white()),
    "no options": lambda leg: qlc.set_coupon_pricer(
        [*leg, *cms_leg(caps=[0.1])], hull_white(method="chaos")
    ),
    "out of reach": lambda leg: qlc.set_coupon_pricer(
        [*leg, *ibor_leg()], qlc.QuantoPricer(hull_white(), 0.2, 0.9)
    ),
    "wrong native": lambda leg: qlc.set_coupon_pricer(
        [*leg, *overnight_leg()], ql.BlackIborCouponPricer()
    ),
}
SWITCHES = {"on": nullcontext, "off": updates_off, "deferred": lambda: updates_off(True)}


@pytest.mark.parametrize(
    "switch", ["on", *(pytest.param(s, marks=needs_switch) for s in ("off", "deferred"))]
)
@ignore_wing_warnings
@pytest.mark.parametrize("container", [list, ql.Leg])
@pytest.mark.parametrize(
    "subject", [pytest.param(s, marks=[needs_new_wheel] * ("twice" in s)) for s in SUBJECTS]
)
def test_no_call_costs_a_coupon_its_pricer(subject, container, switch):
    for name, call in CALLS.items():
        own, passed = SUBJECTS[subject]()
        before = own.rate()
        with SWITCHES[switch](), suppress(qlc.ConvexityError):
            call(container([passed]))
        set_date(TODAY + 1)  # So that it calculates again.
        set_date(TODAY)
        assert own.rate() == close(before, 1e-15), name


@needs_switch
@needs_new_wheel
@pytest.mark.parametrize("deferred", [False, True])
def test_an_instrument_stays_live_after_its_coupons_were_read_with_updates_off(deferred):
    level, heard = ql.SimpleQuote(0.03), []
    leg = cms_leg(euribor_swap("10Y", sloped(level)), caps=[0.04])
    ql.setCouponPricer(leg, native_cms())
    swap, other = priced(leg, flat(0.03)), ql.SimpleQuote(0.0)
    observer = ql.Observer(lambda: heard.append(True))
    observer.registerWith(other)
    before = swap.NPV()
    with updates_off(deferred):
        other.setValue(1.0)
        calculated(leg, hull_white())
        assert not heard
    assert len(heard) == deferred
    level.setValue(0.02)
    assert swap.NPV() < before - 10_000


def history(index):
    series = index.timeSeries()
    # Merely asking for a missing fixing makes QuantLib store a null one.
    return [pair for pair in zip(series.dates(), series.values()) if pair[1] != ql.nullDouble()]


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize(
    "make", [cms_leg, ibor_leg, pytest.param(spread_leg, marks=needs_new_wheel)]
)
def test_strikes_are_read_on_a_reset_day_and_the_fixings_put_back(make, stored):
    terms = {
        "isInArrears": True,
        "gearings": [-2.0],
        "spreads": [0.07],
        "floors": [0.0],
        "caps": [0.065],
    }
    leg, pricer = make(**terms), qlc.ModelPricer(g2(), "chaos")
    day, indexes = (
        floaters(leg)[0].fixingDate(),
        (ql.Euribor6M(), euribor_swap(), euribor_swap("2Y")),
    )
    for index in indexes:
        add_fixings(
            index, day - 20, day - (not stored), 0.05 if index.tenor().length() > 2 else 0.001
        )
    before, fixing = [history(index) for index in indexes], floaters(leg)[0].index().fixing
    set_date(day)
    expected = np.clip(0.07 - 2 * fixing(day), 0.0, 0.065)
    assert pricer.coupon(leg[0]).rate == close(expected, 1e-12)
    assert [history(index) for index in indexes] == before


def test_a_curve_is_not_bootstrapped_on_a_probes_fixing():
    helper = ql.SwapRateHelper(
        0.03, ql.Period("5Y"), TARGET, ql.Annual, ql.Following, ACT360, ql.Euribor6M()
    )
    curve = ql.YieldTermStructureHandle(ql.PiecewiseLogLinearDiscount(0, TARGET, [helper], ACT365))
    leg = ibor_leg(ql.Euribor6M(curve), schedule(2, "6M", TODAY + 2), floors=[0.0])
    qlc.set_coupon_pricer(leg, hull_white())
    assert curve.discount(5.0) == close(np.exp(-0.03 * 5), 0.001)
    assert helper.impliedQuote() == close(0.03, 1e-11)


def test_an_overnight_libor_takes_an_ibor_pricer():
    leg = ibor_leg(ql.USDLiborON(sloped()), schedule(1, "3M"))
    before = rates(leg)
    qlc.set_coupon_pricer(leg, ql.BlackIborCouponPricer())
    assert rates(leg) == close(before, 0)


@pytest.fixture
def newer_wheel(monkeypatch):
    monkeypatch.setattr(ql, "__version__", "2.0")
    for check in (selfcheck.check_reading, attach._check_carriers, legs._check_new_coupons):
        monkeypatch.setattr(check, "failure", None)


@needs_new_wheel
def test_a_newer_wheel_that_behaves_passes_its_self_check(newer_wheel):
    leg = cms_leg()
    new = qlc.adjusted_leg(leg, hull_white())
    qlc.set_coupon_pricer(leg, hull_white())
    assert rates(new) == close(rates(leg), 1e-9)
    assert not [name for name in ql.IndexManager.instance().histories() if "TRIAL" in name.upper()]


@needs_new_wheel
@pytest.mark.parametrize(
    ("target", "value", "message"),
    [
        ("wheel.coupons._NAMES_A_TERM_COUPON", re.compile("reworded"), "telling a plain coupon"),
        ("wheel.probes._COLLAPSING", 1.0, "reading strikes"),
        ("bridge.ibor_carriers._BASE_VOL", 0.0, "no native pricer can return"),
        ("bridge.live.LiveRates.begin", lambda *_: None, "while updates were off"),
    ],
)
@ignore_wing_warnings
def test_a_trick_that_has_stopped_working_fails_every_call(
    newer_wheel, monkeypatch, target, value, message
):
    monkeypatch.setattr(f"ql_convexity.{target}", value)
    for _ in range(2):
        with refuses(f"QuantLib 2.0 is newer .*({message}).*pip install QuantLib==1.44"):
            qlc.set_coupon_pricer(cms_leg(), hull_white())
