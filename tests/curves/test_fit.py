"""`fit_curve` on quotes from known curves, and on real ones."""

import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given, settings, strategies as st

import ql_convexity as qlc
from ql_convexity.adapters import rate_helpers
from ql_convexity.curves import live
from ql_convexity.products.codes import PRODUCTS

from strips import (
    MODEL,
    MONTHS,
    MOVES_BP,
    QUARTERS,
    STEPS,
    Desk,
    euribor_helper,
    fair_euribor_swap,
    fair_ois,
    fair_price,
    forwards_bp,
    known_curve,
    ois_helper,
    rows,
    simple_rate,
    store_fixings,
    today,
    usd_2024,
)
from support import (
    ACT365,
    AVERAGED,
    TARGET,
    TODAY,
    cheyette,
    close,
    examples,
    flat,
    g2,
    needs_new_wheel,
    refuses,
    set_date,
    sloped,
    warns,
)

# This is 0.01 bp, as a rate and as a price.
RATE, PRICE = 1e-6, 1e-4


def handle(fit):
    return ql.YieldTermStructureHandle(fit.curve)


@pytest.fixture
def no_fallback(monkeypatch):
    """A helper that we misread would be priced by QuantLib, on a curve from this function."""
    monkeypatch.setattr(live, "_daily_curve", None)


def test_the_real_step_curve(no_fallback):
    """The reference is a plain least-squares fit, whose steps move by 1 bp with its penalty."""
    prices, helpers, steps = usd_2024()
    fit = qlc.fit_curve(prices, MODEL, helpers, steps=steps)
    reference = [5.315, 5.300, 5.169, 5.061, 4.896, 4.778, 4.635]
    assert 100 * fit.steps["rate"][1:8] == close(reference, 0.01)
    assert np.abs(fit.errors[:23]).max() < 0.21 and np.abs(fit.errors[23:25]).max() < 0.8
    assert fit.errors[25:] == close(0, 1e-6)
    # The quotes leave the later steps open, and those shrink evenly.
    assert (np.diff(fit.steps["change_bp"][7:]) > 0).all()
    forwards = forwards_bp(fit.curve, 1400)
    moves = np.flatnonzero(np.abs(np.diff(forwards)) > 1e-6) + 1
    offsets = [day - today() for day in steps]
    assert moves[moves <= offsets[-1]].tolist() == offsets
    assert forwards[offsets] == close(1e4 * fit.steps["rate"][1:], 1e-6)
    assert np.abs(np.diff(forwards[offsets[-1] :])).max() < 0.2
    assert 340 < forwards[offsets[-1] :].min() < forwards[offsets[-1] :].max() < 385


def test_the_real_volatility():
    """That day's swaptions give 114 to 126 bp, and plain least squares about 125."""
    prices, helpers, steps = usd_2024()
    fit = qlc.fit_curve(prices, MODEL, helpers, steps=steps, imply_volatility=True)
    assert fit.model.sigma == pytest.approx(0.0125, rel=fit.volatility_error / 2)
    assert 0.05 < fit.volatility_error < 0.12 and fit.model.a == 0.03


def test_the_errors_are_those_of_quantlibs_own_instruments():
    desk = Desk()
    desk.mark(tick=0.005, noise_bp=0.2)
    fit = desk.fit()
    prices = [100 * (x.value() - fair_price(code, handle(fit))) for code, x in desk.prices.items()]
    rates = [1e4 * (fair_ois(tenor, handle(fit)) - x.value()) for tenor, x in desk.rates.items()]
    # We adjust the quoted rate and the reference adjusts the fitted one, which moves an error by
    # under a ten-thousandth of itself.
    assert fit.errors == close(prices + rates, 1e-4)
    assert np.abs(fit.errors).max() > 0.1 and list(fit.table["error_bp"]) == list(fit.errors)
    assert [-1e4 * each.quoteError() for each in desk.helpers] == close(rates, 1e-7)
    count = len(desk.prices)
    adjustments = qlc.report(desk.prices, MODEL)["adjustment_bp"]
    assert fit.table["adjustment_bp"] == close([*adjustments, 0, 0, 0, 0, 0], 1e-9)
    assert list(fit.table["instrument"][count - 1 : count + 1]) == ["SR3Z27", "1Y OIS"]
    assert fit.model is MODEL and fit.volatility_error is None and "SR3Z27" in repr(fit)


def test_known_steps_come_back():
    fit = Desk().fit()
    # Act/365 forwards are 1.4% more than Act/360 ones. The one-month contracts end in August.
    assert fit.steps["change_bp"][1:6] == close(np.array(MOVES_BP[:5]) * 360 / 365, 0.02)
    assert forwards_bp(fit.curve) == close(forwards_bp(known_curve()), 2.0)


@settings(max_examples=examples(20))
@given(st.lists(st.sampled_from([-50, -25, 0, 25]), min_size=5, max_size=5), st.integers(0, 99))
def test_rounded_and_noisy_prices(moves, seed):
    ql.IndexManager.instance().clearHistories()
    desk = Desk(curve=known_curve([*moves, 0, 0, 0]))
    desk.mark(tick=0.005, noise_bp=0.15, seed=seed)
    fit = desk.fit()
    # A quote is off by 0.2 bp, and a step is the difference of a few of those over part of a month.
    assert forwards_bp(fit.curve, 240) == close(forwards_bp(desk.truth, 240), 3.0)
    assert np.abs(fit.errors).max() < 0.8


# The noise can rightly draw a warning, in the month between the last future and the first swap.
@pytest.mark.filterwarnings("ignore:the forward from 2026-12-16")
@pytest.mark.parametrize("steps", [(), STEPS])
@settings(max_examples=examples(12))
@given(st.integers(0, 999))
def test_where_nothing_overlaps_every_quote_is_met(steps, seed):
    desk = Desk(QUARTERS[:8], ["2Y", "3Y", "5Y", "10Y", "11Y", "30Y"][bool(seed % 2) :])
    desk.mark(noise_bp=0.5, seed=seed)
    random = np.random.default_rng(seed)
    for quote in desk.prices.values():
        quote.setValue(quote.value() + random.uniform(-0.05, 0.05))
    desk.helpers = desk.helpers[desk.rates.keys() >= {"2Y"} and bool(steps) :]
    curve = handle(desk.fit(steps=steps))
    for code, quote in desk.prices.items():
        assert fair_price(code, curve) == close(quote.value(), PRICE)
    for tenor, quote in list(desk.rates.items())[-len(desk.helpers) :]:
        assert fair_ois(tenor, curve) == close(quote.value(), RATE)


@pytest.mark.parametrize("product", PRODUCTS, ids=lambda product: product.exchange[0])
@pytest.mark.parametrize("with_today", [False, True])
def test_every_product(product, with_today):
    set_date(ql.Date(11, 2, 2025))
    truth, root = known_curve(), product.exchange[0]
    is_monthly = qlc.future(f"{root}H25").end - qlc.future(f"{root}H25").start < 45
    codes = [f"{root}{month}25" for month in ("GHJKMNQ" if is_monthly else "HMUZ")]
    if isinstance(first := qlc.future(codes[0]), qlc.OvernightFuture):
        store_fixings(first.index, truth, with_today)
        codes += [] if is_monthly else [f"{root}Z24"]
    prices = {code: fair_price(code, truth) for code in codes}
    curve = handle(qlc.fit_curve(prices, MODEL))
    assert {code: fair_price(code, curve) for code in codes} == close(prices, PRICE / 100)


def test_a_meeting_since_the_last_fixing():
    """Today's rate is 25 bp under the last fixing, and the curve takes it from the quotes."""
    set_date(STEPS[1])
    fit = Desk().fit()
    last_fixing = ql.Sofr().fixing(today() - 1)
    assert 1e4 * (fit.steps["rate"][0] - last_fixing) == close(-25 * 360 / 365, 0.05)
    assert str(fit.steps["date"][0]) == "2025-03-20" and len(fit.steps) == 7


def test_steps_beyond_the_quotes_are_not_reported():
    fit = Desk(MONTHS[:4], []).fit()
    assert [str(day) for day in fit.steps["date"]] == ["2025-01-15", "2025-01-30", "2025-03-20"]


@needs_new_wheel
def test_a_real_euribor_strip_on_another_discount_curve(no_fallback):
    folder = "eur-2024-06-03"
    prices = {code: float(price) for code, price in rows(folder, "futures.csv")}
    set_date(ql.Date(3, 6, 2024))
    level = ql.SimpleQuote(0.025)
    rates = {tenor: float(rate) / 100 for tenor, rate in rows(folder, "swaps_3m.csv")}
    helpers = [euribor_helper(tenor, rate, flat(level)) for tenor, rate in rates.items()]
    deposit = ql.DepositRateHelper(0.03782, ql.Euribor3M())
    fit = qlc.fit_curve(prices, qlc.HullWhite(0.03, 0.009), [deposit, *helpers])
    for discount_rate in (0.025, 0.04):
        level.setValue(discount_rate)
        fitted = {tenor: fair_euribor_swap(tenor, handle(fit), flat(level)) for tenor in rates}
        assert fitted == close(rates, 1e-11)
    assert np.abs(fit.errors).max() < 0.25
    forwards = forwards_bp(fit.curve, 1100)
    assert np.abs(np.diff(forwards)).max() < 1 and 245 < forwards.min() < forwards.max() < 390


@pytest.mark.parametrize("has_fixed", [False, True])
@pytest.mark.parametrize("at_par", [True, False])
def test_deposits_fras_and_swaps(has_fixed, at_par):
    truth, discount, index = sloped(), sloped(0.02, 0.02), ql.Euribor3M()
    if has_fixed:
        index.addFixing(TODAY, 0.0225)
    if not at_par:
        ql.IborCoupon.createIndexedCoupons()
    helpers = [
        ql.DepositRateHelper(0.0221, ql.Period("1W"), 2, TARGET, ql.Following, False, ACT365),
        ql.FraRateHelper(0.0255, 14, index),
        *(euribor_helper(t, fair_euribor_swap(t, truth, discount), discount) for t in ("2Y", "9Y")),
    ]
    prices = {code: fair_price(code, truth) for code in ("IH25", "IM25", "IU25")}
    # A vector hides the Python class of its helpers.
    curve = handle(qlc.fit_curve(prices, MODEL, ql.RateHelperVector(helpers)))
    deposit, fra = ((each.earliestDate(), each.latestRelevantDate()) for each in helpers[:2])
    assert simple_rate(curve, *deposit, ACT365) == close(0.0221, 1e-11)
    assert simple_rate(curve, *fra) == close(0.0255, 1e-11)
    for tenor in ("2Y", "9Y"):
        expected = fair_euribor_swap(tenor, truth, discount)
        assert fair_euribor_swap(tenor, curve, discount) == close(expected, 1e-11)


@pytest.mark.parametrize(
    "terms",
    [
        {"averagingMethod": AVERAGED},
        {"lookbackDays": 5},
        {"lookbackDays": 2, "lockoutDays": 2, "applyObservationShift": True},
        {"overnightSpread": 0.002},
    ],
    ids=str,
)
def test_terms_that_only_quantlib_prices(terms):
    desk = Desk(QUARTERS[:3], [])
    rates = {tenor: fair_ois(tenor, desk.truth, **terms) for tenor in ("18M", "3Y")}
    desk.helpers = [ois_helper(tenor, rate, **terms) for tenor, rate in rates.items()]
    curve = handle(desk.fit(steps=()))
    assert {tenor: fair_ois(tenor, curve, **terms) for tenor in rates} == close(rates, 1e-11)


def test_a_misread_swap_is_still_met(monkeypatch):
    """The check on a made-up curve must notice a reading that is wrong."""
    read = rate_helpers._read_legs
    wrong = lambda swap: read(swap)._replace(fixed_accruals=1.001 * read(swap).fixed_accruals)  # noqa: E731
    monkeypatch.setattr(rate_helpers, "_read_legs", wrong)
    desk = Desk(QUARTERS[:3], ["3Y"])
    assert fair_ois("3Y", handle(desk.fit())) == close(desk.rates["3Y"].value(), RATE)


def test_swaps_between_meetings():
    """They are on fixed dates, so the first runs and then expires as the date moves on."""
    desk = Desk(QUARTERS[1:4], [])
    periods = [(STEPS[0], STEPS[1]), (STEPS[1], STEPS[2])]
    rates = [simple_rate(desk.truth, *each) for each in periods]
    desk.helpers = [
        ql.OISRateHelper.forDates(*each, ql.makeQuoteHandle(rate), ql.Sofr())
        for each, rate in zip(periods, rates)
    ]
    fit = desk.fit()
    for day, left_out in ((ql.Date(12, 2, 2025), False), (ql.Date(25, 3, 2025), True)):
        set_date(day)
        store_fixings(ql.Sofr(), desk.truth)
        desk.mark()
        assert forwards_bp(fit.curve, 80) == close(forwards_bp(desk.truth, 80), 0.1)
        assert fit.table["left_out"][-2] == left_out


@pytest.mark.parametrize(
    "make",
    [
        lambda scale: qlc.HullWhite(0.03, 0.011 * scale),
        lambda scale: qlc.HullWhite(0.1, qlc.Piecewise([1.0], [0.009 * scale, 0.013 * scale])),
        lambda scale: qlc.G2(0.5, 0.012 * scale, 0.03, 0.013 * scale, -0.7),
        lambda scale: qlc.AminJarrow(0.01 * scale, 0.001 * scale),
    ],
)
@pytest.mark.parametrize("start", [0.1, 3.0])
def test_a_known_volatility_comes_back(make, start):
    desk = Desk()
    desk.mark(model=make(1.0))
    fit = desk.fit(make(start), imply_volatility=True)
    found, expected = (qlc.report(desk.prices, x)["adjustment_bp"] for x in (fit.model, make(1.0)))
    # The fit smooths the known curve's monthly stairs, which moves a swap by about 0.01 bp of 1.5.
    assert found == pytest.approx(expected, rel=0.01)
    assert fit.table["adjustment_bp"][: len(found)] == close(found, 1e-6)


def test_a_cheyette_model_and_a_pricer_can_be_scaled():
    desk = Desk(QUARTERS, ["2Y", "3Y"])
    gaussian = desk.fit(imply_volatility=True).model.sigma
    # With no skew the model is Hull-White, and its grid is good to a few tenths of a percent.
    assert desk.fit(cheyette(0), imply_volatility=True).model.sigma == close(gaussian, 3e-5)
    assert desk.fit(qlc.ModelPricer(g2(), "chaos"), imply_volatility=True).model.rho == -0.7


def test_the_standard_error_covers_the_noise():
    desk, misses = Desk(), []
    fit = desk.fit(imply_volatility=True)
    for seed in range(20):
        desk.mark(tick=0.005, noise_bp=0.2, seed=seed)
        misses.append((fit.model.sigma / MODEL.sigma - 1) / fit.volatility_error)
    # It allows for 0.5 bp on a swap, so with 0.2 bp the misses are about 0.4 of it.
    assert 0.15 < np.std(misses) < 1 and np.abs(misses).max() < 2


@pytest.mark.parametrize(
    ("tenors", "model", "shift", "message"),
    [
        ([], MODEL, 0, "cannot tell the volatility"),
        (["5Y", "10Y"], MODEL, 0, "cannot tell the volatility"),
        (["1Y"], MODEL, 0, "cannot tell the volatility"),
        (["2Y", "3Y"], qlc.HoLee(0.0), 0, "start from a volatility such as 0.01"),
        (["3Y"], MODEL, 5e-4, "futures rates lie below the swaps' forwards"),
    ],
)
def test_a_volatility_that_the_quotes_cannot_tell(tenors, model, shift, message):
    desk = Desk(QUARTERS, tenors)
    for quote in desk.rates.values():
        quote.setValue(quote.value() + shift)
    with refuses(f"imply_volatility: .*{message}"):
        desk.fit(model, imply_volatility=True)


def test_negative_and_very_high_rates():
    for level in (-0.008, 0.4):
        truth = sloped(level)
        prices = {code: fair_price(code, truth) for code in QUARTERS[1:]}
        fit = qlc.fit_curve(prices, MODEL, [ois_helper("10Y", fair_ois("10Y", truth))])
        assert fair_ois("10Y", handle(fit)) == close(fair_ois("10Y", truth), 1e-10)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (lambda: {"prices": {"SR3H25": 96, "ZQH25": 96}}, "on different indexes"),
        (lambda: {"prices": {"SR3Z24": 96}}, "SR3Z24: missing SOFR.* fixing for 2024-12-18"),
        (lambda: {"prices": {"SR3H25": 4.5}}, "SR3H25: the price 4.5 is outside"),
        (lambda: {"prices": {"SR3H25": ql.SimpleQuote()}}, "SR3H25: the quote for price has no"),
        (lambda: {"other_helpers": [ois_helper("2Y", 4.1)]}, "2Y OIS to 2027-01-19: .* is 0.045"),
        (lambda: {"other_helpers": [ois_helper("2Y", ql.SimpleQuote())]}, "2Y OIS.* has no value"),
        (lambda: {"other_helpers": [euribor_helper("2Y", 0.02, flat(0.0))]}, "each currency"),
        (lambda: {"other_helpers": qlc.futures_helpers({"SR3M25": 96}, MODEL)}, "goes in prices"),
        (lambda: {"other_helpers": [0.04]}, "must be a rate helper"),
        (lambda: {"other_helpers": iter(int, 1)}, "over 500 other_helpers"),
        (lambda: {"other_helpers": [ois_helper("1Y", 0.04)] * 500}, "501 quotes"),
        (lambda: {"other_helpers": [ois_helper("110Y", 0.04)]}, "over 100 years"),
        (lambda: {"steps": ["20 March"]}, "each of steps must be a ql.Date"),
        (lambda: {"steps": STEPS[0]}, "steps must be a list"),
        (lambda: {"tolerance_bp": 0}, "must be positive"),
        (lambda: {"imply_volatility": "yes"}, "True or False"),
        (
            lambda: {"other_helpers": [ois_helper("10Y", 0.04), ois_helper("30Y", 0.4)]},
            "no curve meets the quotes; check the 30Y OIS",
        ),
    ],
)
def test_bad_input(terms, message):
    with refuses(message):
        qlc.fit_curve(**{"prices": {"SR3H25": 96.0}, "model": MODEL, **terms()})


def test_swaps_on_another_index_of_the_currency():
    helper = ql.OISRateHelper(2, ql.Period("2Y"), ql.makeQuoteHandle(0.024), ql.Estr())
    with warns("the futures are on Euribor3M.*, and a helper is on ESTR.*no room for a basis"):
        qlc.fit_curve({"IH25": 97.5}, MODEL, [helper])


def test_the_plot():
    pytest.importorskip("matplotlib")
    desk = Desk()
    desk.prices["SR3K25"].setValue(95.0)
    with warns("SR3K25"):
        fit = desk.fit()
    forwards, before, after, left_out = (x.get_ydata() for x in qlc.plots.forward_curve(fit).lines)
    assert 100 * forwards[:1000] == close(forwards_bp(fit.curve), 1e-6)
    table = qlc.report(desk.prices, MODEL)
    assert before == close(100 * table["futures_rate"], 1e-12)
    assert after == close(100 * table["forward"], 1e-12)
    assert left_out == close([5.0], 1e-12)
    assert len(qlc.plots.forward_curve(fit, years=1).lines[0].get_ydata()) == 365
    with refuses("years is 0"):
        qlc.plots.forward_curve(fit, years=0)
    with refuses("the result of fit_curve"):
        qlc.plots.forward_curve(fit.curve)


def test_instantaneous_forwards():
    """Short-rate models read those, between the days too."""
    curve = Desk().fit().curve
    for time in (0.0, 0.3001, 2.5):
        instant = curve.forwardRate(time, time, ql.Continuous).rate()
        day = today() + int(365 * time)
        assert instant == close(curve.forwardRate(day, day + 1, ACT365, ql.Continuous).rate(), 1e-5)
    assert (curve.dayCounter(), curve.discount(today())) == (ACT365, 1.0)
