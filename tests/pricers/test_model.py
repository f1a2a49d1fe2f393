"""Options and overnight rates under the models, and the calculators' errors."""

import dataclasses
import datetime
import math

import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given, strategies as st

import ql_convexity as qlc

from support import (
    ACT360,
    AVERAGED,
    BP,
    COMPOUNDED,
    SIMPLE,
    TODAY,
    add_fixings,
    business_day,
    cheyette,
    close,
    cms_leg,
    euribor_swap,
    flat,
    floaters,
    g2,
    hull_white,
    ibor_leg,
    in_months,
    in_years,
    market_pricer,
    overnight_leg,
    refuses,
    schedule,
    sloped,
    swaption_vols,
    unit_swap,
    warns,
)


@pytest.mark.parametrize("strike", [0.0, 0.03, 0.06])
@pytest.mark.parametrize(("kind", "instrument"), [("cap", ql.Cap), ("floor", ql.Floor)])
def test_caplets_against_quantlibs_analytic_engine(strike, kind, instrument):
    curve = flat(0.03)
    index = ql.IborIndex(
        "NoLag",
        ql.Period("6M"),
        0,
        ql.EURCurrency(),
        ql.NullCalendar(),
        ql.Unadjusted,
        False,
        ACT360,
        curve,
    )
    leg = ibor_leg(index, schedule(0.5, "6M", in_years(6), ql.NullCalendar()))
    native = instrument(leg, [strike])
    native.setPricingEngine(ql.AnalyticCapFloorEngine(ql.HullWhite(curve, 0.03, 0.01)))
    coupon = floaters(leg)[0]
    value = hull_white().option(index, coupon.fixingDate(), coupon.date(), strike, kind)
    assert value == close(
        native.NPV() / (1e6 * coupon.accrualPeriod() * curve.discount(coupon.date())), 1e-12
    )


def g2_sample(count=400_000):
    """CMS10Y and CMS2Y in five years, with the weights of a payment a year later, from `ql.G2`."""
    parameters, curve = (0.5, 0.012, 0.03, 0.01, -0.7), flat(0.03, SIMPLE)
    native, matrix = (
        ql.G2(curve, *parameters),
        ql.G2Process(*parameters).covariance(0.0, ql.Array(2, 0.0), 5.0),
    )
    covariance = np.array([[matrix[i][j] for j in range(2)] for i in range(2)])
    states = np.random.default_rng(1).multivariate_normal([0, 0], covariance, count // 2).T
    logs = np.log(
        [
            [native.discountBond(5.0, 5.0 + i, ql.Array(s)) for s in ([0, 0], [1, 0], [0, 1])]
            for i in range(11)
        ]
    )
    slopes = logs[:, 1:] - logs[:, :1]
    drift = -0.03 * np.arange(11) - np.einsum("if,fg,ig->i", slopes, covariance, slopes) / 2
    bonds = np.exp(drift[:, None] + slopes @ np.hstack([states, -states]))
    long, short = ((1 - bonds[n]) / bonds[1 : n + 1].sum(axis=0) for n in (10, 2))
    return curve, long, short, bonds[1] / np.exp(-0.03)


PAYOFFS = {
    "cap": lambda x: np.maximum(x, 0),
    "floor": lambda x: np.maximum(-x, 0),
    "digital_cap": lambda x: 1.0 * (x > 0),
    "digital_floor": lambda x: 1.0 * (x <= 0),
}


@pytest.mark.parametrize("kind", PAYOFFS)
def test_cms_options_and_a_steepener_under_g2_against_a_simulation(kind):
    curve, long, short, weights = g2_sample()
    model = qlc.G2(0.5, 0.012, 0.03, 0.01, -0.7, day_counter=SIMPLE)
    ten, two, dates = unit_swap(curve, 10), unit_swap(curve, 2), (in_years(5), in_years(6))
    for pricer in (qlc.ModelPricer(model), qlc.ModelPricer(model, "monte_carlo")):
        for value, excess in (
            (pricer.option(ten, *dates, 0.04, kind), long - 0.04),
            (pricer.spread_option(ten, two, *dates, 0.002, kind), long - short - 0.002),
        ):
            pairs = (weights * PAYOFFS[kind](excess)).reshape(2, -1).mean(axis=0)
            assert value == close(pairs.mean(), 4 * pairs.std() / np.sqrt(len(pairs)))


def test_a_one_factor_spread_option_warns_and_is_still_right_for_its_model():
    curve, z = flat(0.03, SIMPLE), np.linspace(-9, 9, 400_001)
    loadings = 0.01 * np.sqrt(10) * np.arange(31.0)[:, None]
    bonds = np.exp(-0.03 * np.arange(31.0)[:, None] - loadings**2 / 2 - loadings * z)
    long, short = ((1 - bonds[n]) / bonds[1 : n + 1].sum(axis=0) for n in (30, 2))
    weights = np.exp(-z * z / 2)
    pricer, day = qlc.ModelPricer(qlc.HoLee(0.01, day_counter=SIMPLE)), in_years(10)
    with warns("one-factor model"):
        value = pricer.spread_option(
            unit_swap(curve, 30), unit_swap(curve, 2), day, day, 0.01, "cap"
        )
    # The trapezoid's error at the kink is of the order of its step squared.
    assert value == close(np.maximum(long - short - 0.01, 0) @ weights / weights.sum(), 1e-10)
    with warns("one-factor model"):
        qlc.ModelPricer(cheyette()).spread_option(
            euribor_swap(), euribor_swap("2Y"), business_day(1), day, 0.0, "cap"
        )


PRICERS = {
    "g2": lambda: qlc.ModelPricer(g2()),
    "sobol": lambda: hull_white(method="monte_carlo", paths=64),
    "pde": lambda: qlc.ModelPricer(cheyette(20)),
    "replication": lambda: market_pricer(mapping="parallel"),
    "hull": lambda: market_pricer(0.2, ql.ShiftedLognormal, 0.02, method="hull"),
    "quanto": lambda: qlc.QuantoPricer(market_pricer(0.2, ql.ShiftedLognormal, 0.02), 0.1, -0.4),
}


@given(
    name=st.sampled_from(list(PRICERS)),
    strike=st.floats(-0.05, 0.12),
    months=st.integers(0, 60),
    is_cms=st.booleans(),
)
def test_parity(name, strike, months, is_cms):
    pricer, index = PRICERS[name](), euribor_swap() if is_cms else ql.Euribor6M(sloped())
    arguments = index, business_day(months / 12), in_months(months + 3)
    cap, floor, above, below = (pricer.option(*arguments, strike, kind) for kind in PAYOFFS)
    assert cap - floor == close(
        (pricer.cms if is_cms else pricer.ibor)(*arguments).rate - strike, 1e-10
    )
    assert above + below == close(1, 1e-15)


@pytest.mark.parametrize("name", ["g2", "replication", "hull", "quanto"])
def test_a_digital_is_the_slope_of_the_cap(name):
    pricer, arguments = PRICERS[name](), (euribor_swap(), business_day(5), in_years(6))
    low, high = (pricer.option(*arguments, 0.04 + step, "cap") for step in (-1e-5, 1e-5))
    # A central difference over 0.1 bp is good to 1e-7.
    assert pricer.option(*arguments, 0.04, "digital_cap") == close((low - high) / 2e-5, 1e-6)


def daily_simulation(coupon, averaging, a=0.03, sigma=0.01, count=40_000):
    """The coupon's rate from a Hull-White rate for each fixing, with the payment's weights."""
    index = coupon.index()
    random, x, now = np.random.default_rng(5), np.zeros(count), 0.0
    payment, fixings = (coupon.date() - TODAY) / 365, {}

    def g(start, end):
        return -np.expm1(-a * (end - start)) / a

    def y(t):
        return sigma**2 * -np.expm1(-2 * a * t) / (2 * a)

    for day in sorted(set(coupon.fixingDates())):
        if day < TODAY or index.hasHistoricalFixing(day):
            fixings[day] = index.fixing(day)
            continue
        t, end = (day - TODAY) / 365, index.maturityDate(day)
        # Under the payment's measure, x + y G(t, p) decays with no drift.
        z = random.standard_normal(count // 2)
        x, now = np.exp(-a * (t - now)) * x + np.sqrt(y(t - now)) * np.concatenate([z, -z]), t
        duration, accrual = g(t, (end - TODAY) / 365), ACT360.yearFraction(day, end)
        move = np.exp(duration * (x - y(t) * g(t, payment)) + duration**2 * y(t) / 2)
        fixings[day] = ((1 + accrual * index.fixing(day)) * move - 1) / accrual
    interest = (dt * fixings[day] for day, dt in zip(coupon.fixingDates(), coupon.dt()))
    total = (
        math.prod(1 + each for each in interest) - 1 if averaging == COMPOUNDED else sum(interest)
    )
    # Before 1.43 QuantLib spreads compounded interest over the coupon's own period, shifted or not.
    if averaging == COMPOUNDED and ql.__version__ < "1.43":
        return total / coupon.accrualPeriod()
    return total / sum(coupon.dt())


def mean_and_error(samples):
    pairs = samples.reshape(2, -1).mean(axis=0)
    return pairs.mean(), pairs.std() / np.sqrt(len(pairs))


@pytest.mark.parametrize("start", [TODAY - 70, ql.Date(15, 1, 2027)])
@pytest.mark.parametrize(
    "terms",
    [
        {"paymentLag": 250},
        {"averagingMethod": AVERAGED},
        {"lookbackDays": 30},
        {"lockoutDays": 40},
        {"lookbackDays": 30, "applyObservationShift": True, "paymentLag": 2},
    ],
    ids=str,
)
def test_overnight_coupons_against_daily_fixings(start, terms):
    index = ql.Estr(sloped())
    add_fixings(index, TODAY - 150, TODAY - 1)
    dates = schedule(0.5, "6M", start)
    coupon = ql.as_overnight_indexed_coupon(overnight_leg(index, dates, **terms)[0])
    samples = daily_simulation(coupon, coupon.averagingMethod())
    mean, error = mean_and_error(samples)
    # 0.01 bp is what daily fixings may differ by from their continuous limit.
    assert hull_white().coupon(coupon).rate == close(mean, 4 * error + 0.01 * BP)
    if hasattr(ql, "CappedFlooredOvernightIndexedCoupon"):
        collar = overnight_leg(index, dates, caps=[mean + 0.001], floors=[mean - 0.01], **terms)[0]
        mean, error = mean_and_error(np.clip(samples, mean - 0.01, mean + 0.001))
        # A day's lag in the variance moves an option by up to 1% of its time value in a
        # running period.
        assert hull_white().coupon(collar).rate == close(mean, 4 * error + 0.05 * BP)


@pytest.mark.parametrize("averaging", [COMPOUNDED, AVERAGED])
@pytest.mark.parametrize("shift", [False, True])
def test_the_overnight_calculators_keywords_against_daily_fixings(averaging, shift):
    index, period = ql.Estr(sloped()), (business_day(2), business_day(2.5))
    terms = 1.0, 0.0, *period, ACT360, False, COMPOUNDED, 20, 10, shift
    samples = daily_simulation(
        ql.OvernightIndexedCoupon(period[1] + 300, 1.0, *period, index, *terms), averaging
    )
    keywords = {"lookback_days": 20, "lockout_days": 10, "observation_shift": shift}
    for strikes in ({}, {"floor": 0.02, "cap": 0.04}):
        result = hull_white().overnight(
            index, *period, period[1] + 300, averaging, **keywords, **strikes
        )
        mean, error = mean_and_error(
            np.clip(samples, strikes.get("floor", -1), strikes.get("cap", 1))
        )
        assert result.rate == close(mean, 4 * error + 0.01 * BP)


def test_averaged_coupons_against_quantlibs_convexity_formula():
    index, period = ql.Estr(flat(0.03)), (business_day(5), business_day(6))
    coupon = ql.OvernightIndexedCoupon(
        period[1], 1.0, *period, index, 1.0, 0.0, *period, ACT360, False, AVERAGED
    )
    values = []
    for sigma in (0.01, 0.0):
        coupon.setPricer(ql.ArithmeticAveragedOvernightIndexedCouponPricer(0.03, sigma, True))
        values.append(coupon.rate())
    assert hull_white().overnight(index, *period, period[1], AVERAGED).adjustment == close(
        values[0] - values[1], 1e-12
    )


def test_rates_paid_at_their_natural_time_have_no_adjustment():
    index, period = ql.Euribor6M(sloped()), (business_day(5), business_day(6))
    for pricer in (hull_white(method="monte_carlo"), qlc.MarketPricer(swaption_vols())):
        assert (
            pricer.ibor(index, period[0], index.maturityDate(index.valueDate(period[0]))).adjustment
            == 0
        )
        assert pricer.overnight(ql.Estr(sloped()), *period, period[1]).adjustment == 0


def test_todays_fixing_is_used_once_it_is_stored():
    index = euribor_swap()
    assert hull_white().cms(index, TODAY, TODAY + 90).rate == close(index.fixing(TODAY), 1e-14)
    ql.Settings.instance().enforcesTodaysHistoricFixings = True
    with refuses("missing Euribor.* fixing for 2025-01-15"):
        hull_white().cms(index, TODAY, TODAY + 90)
    index.addFixing(TODAY, 0.05)
    assert hull_white().cms(index, datetime.date(2025, 1, 15), TODAY + 90) == qlc.AdjustedRate(
        0.05, 0.0, "exact"
    )
    assert hull_white().option(index, TODAY, TODAY, 0.04, "cap") == close(0.01, 1e-17)
    assert hull_white().option(index, TODAY, TODAY, 0.04, "digital_floor") == 0


def test_the_result_is_frozen_and_readable():
    result = hull_white().coupon(ql.FixedRateLeg(schedule(), ACT360, [1.0], [0.03])[0])
    assert repr(result) == "AdjustedRate(forward=0.03, adjustment=0, rate=0.03, method='exact')"
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.forward = 0.0
    assert (
        repr(qlc.QuantoPricer(hull_white(), 0.1, 0.0))
        == "QuantoPricer(ModelPricer(HullWhite(a=0.03, sigma=0.01), 'exact'))"
    )


DAY = ql.Date(15, 1, 2030)


def test_percentages_typed_as_whole_numbers_draw_a_warning():
    with warns("a strike of 3 is 300%"):
        # The price is E[max(rate, 3)] - 3, so it carries the rounding of a sum near 3.
        assert hull_white().option(euribor_swap(), DAY, DAY, 3, "cap") == close(
            0, 4 * np.spacing(3.0)
        )
    with warns("a is 3.*3% is 0.03"):
        qlc.HullWhite(3, 0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: qlc.ModelPricer(ql.HullWhite(flat(0.03))), "from_quantlib"),
        (
            lambda p: qlc.ModelPricer(g2(), "malliavin"),
            "G2 must be one of exact, chaos, monte_carlo",
        ),
        (
            lambda p: qlc.ModelPricer(cheyette(), "exact"),
            "must be one of pde, malliavin, monte_carlo",
        ),
        (lambda p: hull_white(paths=10**12), "from 64 to 134,217,728"),
        (lambda p: hull_white(seed=-1), "seed"),
        (lambda p: hull_white(steps_per_year=0.5), "steps_per_year"),
        (
            lambda p: p.cms(euribor_swap(), DAY, DAY - 1),
            "payment on 2030-01-14 is before the fixing",
        ),
        (lambda p: p.cms(euribor_swap(), DAY + 4, DAY + 9), "2030-01-19 is not a fixing day"),
        (lambda p: p.cms(euribor_swap(), 5.0, DAY), "fixing_date must be a ql.Date, not 5.0"),
        (lambda p: p.cms(euribor_swap(), ql.Date(), DAY), "null date"),
        (lambda p: p.cms(ql.Euribor6M(), DAY, DAY), r"use ibor\(\)"),
        (lambda p: p.ibor(euribor_swap(), DAY, DAY), r"use cms\(\)"),
        (lambda p: p.cms(flat(0.03), DAY, DAY), "must be an IBOR or a swap index"),
        (lambda p: p.cms(euribor_swap(), ql.Date(15, 1, 2195), ql.Date(15, 1, 2195)), "2195"),
        (lambda p: p.overnight(ql.Euribor6M(), DAY, DAY + 90, DAY + 90), "not an overnight index"),
        (lambda p: p.overnight(ql.Estr(), DAY, DAY, DAY), "end is not after the start"),
        (lambda p: p.overnight(ql.Estr(), DAY, DAY + 90, DAY + 30), "before the fixing"),
        (lambda p: p.overnight(ql.Estr(), DAY, DAY + 90, DAY + 90, "simple"), "RateAveraging"),
        (lambda p: p.option(euribor_swap(), DAY, DAY, 0.03, "call"), "cap, floor, digital_cap"),
        (lambda p: p.option(euribor_swap(), DAY, DAY, float("nan"), "cap"), "strike is nan"),
        (lambda p: p.coupon(ql.Redemption(100.0, DAY)), "not a coupon"),
        (
            lambda p: p.overnight(ql.Estr(), DAY, DAY + 9, DAY + 9, floor=0.1, cap=0),
            "above the cap",
        ),
        (lambda p: p.coupon(cms_leg()), "cash_flow must be a coupon"),
        (lambda p: hull_white(method="chaos").coupon(cms_leg(caps=[0.03])[0]), 'with "exact"'),
        (
            lambda p: qlc.ModelPricer(cheyette(), "malliavin").coupon(ibor_leg(caps=[0.03])[0]),
            'with "pde"',
        ),
        (lambda p: hull_white(-0.9).cms(euribor_swap("30Y"), DAY, DAY), "check the volatility"),
        (lambda p: hull_white(-0.9).implied_forward("SR3H55", 97), "overflows"),
    ],
)
def test_bad_input(call, message):
    with refuses(message):
        call(hull_white())
