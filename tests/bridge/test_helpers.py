import gc
import weakref

import numpy as np
import pytest
import QuantLib as ql

import ql_convexity as qlc

from market import Market
from support import (
    ACT360,
    ACT365,
    BP,
    SIMPLE,
    TARGET,
    TODAY,
    add_fixings,
    cheyette,
    close,
    flat,
    g2,
    handle,
    hull_white,
    needs_new_wheel,
    refuses,
    set_date,
    shared,
    warns,
)

# 0.001 bp, in price points.
REPRICED = 1e-5
SOFR_STRIP = {
    f"SR3{month}{year}": 95.8 + 0.01 * year - 0.25 for year in (25, 26, 27) for month in "HMUZ"
}


def bootstrapped(helpers, kind=ql.PiecewiseLogLinearDiscount):
    return ql.YieldTermStructureHandle(kind(0, ql.NullCalendar(), helpers, ACT365))


def repriced(code, curve, pricer):
    index = qlc.future(code).index.clone(curve)
    return 100 * (1 - pricer.future(qlc.future(code, index)).rate)


@pytest.mark.parametrize(
    "kind", [ql.PiecewiseLogLinearDiscount, ql.PiecewiseLinearZero, ql.PiecewiseLogCubicDiscount]
)
def test_a_curve_follows_prices_the_model_fixings_and_the_date(kind):
    sigma, price = ql.SimpleQuote(0.01), ql.SimpleQuote(95.7)
    prices, index = {"SR3Z24": 95.9, **SOFR_STRIP, "SR3H26": price}, ql.Sofr()
    add_fixings(index, TODAY - 40, TODAY - 1, 0.041)
    swaps = [ql.OISRateHelper(2, ql.Period(tenor), handle(0.04), index) for tenor in ("5Y", "10Y")]
    curve = bootstrapped(
        qlc.futures_helpers(prices, qlc.HullWhite(0.03, sigma), other_helpers=swaps) + swaps, kind
    )
    gc.collect()
    for change in (
        lambda: sigma.setValue(0.02),
        lambda: price.setValue(95.75),
        lambda: index.addFixing(TODAY, 0.05),
        lambda: set_date(TODAY + 1),
    ):
        before = curve.discount(1.5)
        change()
        assert curve.discount(1.5) != before
        for code, value in {**prices, "SR3H26": price.value()}.items():
            assert repriced(code, curve, hull_white(sigma=sigma)) == close(value, REPRICED)


@pytest.mark.parametrize(
    "model",
    [
        g2,
        cheyette,
        lambda: qlc.AminJarrow(0.008, 0.0002),
        lambda: qlc.ModelPricer(cheyette(), "malliavin"),
    ],
)
def test_every_model_works_with_deposits_and_swaps(model):
    index, model = ql.Euribor3M(), model()
    prices = {f"FEI{month}{year}": 97.3 for year in (25, 26) for month in "HMUZ"}
    swap = ql.SwapRateHelper(
        handle(0.026), ql.Period("5Y"), TARGET, ql.Annual, ql.Unadjusted, SIMPLE, index
    )
    curve = bootstrapped(
        [ql.DepositRateHelper(0.027, index), *qlc.futures_helpers(prices, model), swap]
    )
    pricer = model if isinstance(model, qlc.ModelPricer) else qlc.ModelPricer(model)
    assert [repriced(code, curve, pricer) for code in prices] == close([97.3] * 8, REPRICED)
    assert swap.quoteError() == close(0, 1e-7)


@pytest.fixture
def curve():
    """A QuantLib model on the curve that it builds keeps that curve alive, so unlink it."""
    relinkable = ql.RelinkableYieldTermStructureHandle(flat(0.04).currentLink())
    yield relinkable
    relinkable.linkTo(flat(0.04).currentLink())


def test_no_circular_dependency_when_index_and_model_sit_on_the_curve_being_built(curve):
    native, price = ql.HullWhite(curve, 0.03, 0.01), ql.SimpleQuote(95.7)
    model, index = qlc.from_quantlib(native), ql.Sofr(curve)
    prices = {
        qlc.future(code, index): value for code, value in {**SOFR_STRIP, "SR3H26": price}.items()
    }
    curve.linkTo(bootstrapped(qlc.futures_helpers(prices, model)).currentLink())
    native.setParams(ql.Array([0.05, 0.02]))
    price.setValue(95.6)
    assert repriced("SR3H26", curve, hull_white(0.05, 0.02)) == close(95.6, REPRICED)
    assert repriced("SR3Z27", curve, hull_white(0.05, 0.02)) == close(
        SOFR_STRIP["SR3Z27"], REPRICED
    )


def test_a_curve_built_on_its_own_contracts_index_is_freed():
    curve, model = ql.RelinkableYieldTermStructureHandle(), qlc.HullWhite(0.03, 0.01)
    helper = qlc.futures_helper(qlc.future("SR3H26", ql.Sofr(curve)), 96.0, model)
    curve.linkTo(bootstrapped([helper]).currentLink())
    alive = weakref.ref(model)
    del curve, helper, model
    gc.collect()
    assert alive() is None


def test_a_quote_serves_the_users_own_helper(caplog):
    price, contract = ql.SimpleQuote(97.0), qlc.future("FEIH30")
    quote = qlc.futures_quote(contract, ql.QuoteHandle(price), qlc.HullWhite(0.03, 0.01))
    curve = bootstrapped(
        [ql.FuturesRateHelper(ql.QuoteHandle(price), contract.start, ql.Euribor3M(), quote)]
    )
    assert ql.Euribor3M(curve).fixing(contract.fixing_date) == close(
        hull_white().implied_forward(contract, 97).forward, 1e-10
    )
    price.setValue(3.0)
    with pytest.raises(RuntimeError):
        quote.value()
    assert "FEIH30: the price 3 is outside" in caplog.text


MONTHS = {"SR1J25": 95.7, "SR1K25": 95.8, "SR1M25": 96.2, "SR1N25": 96.25, "SR1Q25": 96.5}


def worst_miss(helpers, curve):
    curve.discount(0.1)
    return max(abs(helper.quoteError()) for helper in helpers)


def test_months_that_end_on_a_holiday_need_the_global_route():
    model = qlc.HullWhite(0.03, 0.01)
    with warns("SR1K25, SR1Q25 end on a holiday.*futures_curve"):
        helpers = qlc.futures_helpers(MONTHS, model)
    with_room = [*helpers, qlc.futures_helper("SR3U25", 96.6, model)]
    assert worst_miss(helpers, bootstrapped(with_room)) > 10 * REPRICED
    curve = ql.YieldTermStructureHandle(qlc.futures_curve(MONTHS, model))
    assert [repriced(code, curve, hull_white()) for code in MONTHS] == close(
        list(MONTHS.values()), REPRICED
    )


def test_every_sofr_contract_of_the_market_reprices():
    market, sigma = Market(shared("usd-2024-03-19")), ql.SimpleQuote(0.01)
    prices, swaps = qlc.read_futures(market.folder / "futures.csv"), market.ois_helpers()[2:]
    curve = ql.YieldTermStructureHandle(
        qlc.futures_curve(prices, qlc.HullWhite(0.03, sigma), swaps)
    )
    for value in (0.01, 0.013):
        sigma.setValue(value)
        assert [repriced(code, curve, hull_white(sigma=value)) for code in prices] == close(
            list(prices.values()), REPRICED
        )
        assert worst_miss(swaps, curve) < 0.001 * BP


def test_every_eurodollar_contract_of_the_market_reprices():
    set_date(ql.Date(20, 12, 2019))
    prices = qlc.read_futures(shared("usd-2019-12-20/futures.csv"))
    curve = bootstrapped(qlc.futures_helpers(prices, qlc.HullWhite(0.03, 0.01)))
    assert np.array([repriced(code, curve, hull_white()) for code in prices]) == close(
        list(prices.values()), REPRICED
    )


def test_contracts_on_two_indexes_draw_a_warning():
    with warns("different indexes"):
        qlc.futures_helpers({"SR3H26": 96, "FEIM26": 97}, g2())


def deposit_to(day):
    return ql.DepositRateHelper(
        0.04, ql.Period(day - TODAY, ql.Days), 0, ql.NullCalendar(), ql.Unadjusted, False, ACT360
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda m: qlc.futures_helpers({"SR3H24": 95, "SR3H25": 95, "SR1Z24": 95}, m),
            "SR3H24, SR1Z24 expired",
        ),
        (lambda m: qlc.futures_quote("SR3H24", 95, m), "SR3H24: it expired on 2024-06-18"),
        (
            lambda m: qlc.futures_helpers({"SR3H25": 95, "SFRH5": 95}, m),
            "SR3H25 and SFRH5 on 2025-06-18",
        ),
        (
            lambda m: qlc.futures_curve({"SR3H25": 95}, m, [deposit_to(ql.Date(18, 6, 2025))]),
            "SR3H25 and a DepositRateHelper",
        ),
        (lambda m: qlc.futures_helper("SR3Z24", 95, m), "SR3Z24: missing SOFR"),
        (lambda m: qlc.futures_helper("SR3Z26", 3.5, m), "SR3Z26: the price 3.5"),
        (lambda m: qlc.futures_helper("SR3Z26", 96, 0.01), "model must be a model"),
        (lambda m: qlc.futures_helper("SR3Z26", 96, m, bootstrap="local"), "iterative, global"),
        (lambda m: qlc.futures_helpers([96], m), "a mapping"),
        (lambda m: qlc.futures_helpers({}, m), "takes 1 to 1,000"),
    ],
)
def test_bad_input(call, message):
    with refuses(message):
        call(g2())


FIRST_DAY = ql.Date(19, 3, 2025)


def test_a_fixing_stored_on_a_contracts_first_day_counts():
    set_date(FIRST_DAY)
    ql.Sofr().addFixing(FIRST_DAY, 0.053)
    curve = qlc.futures_curve({"SR3H25": 95.7, "SR3M25": 95.8}, qlc.HullWhite(0.03, 0.01))
    contract = qlc.future("SR3H25", ql.Sofr(ql.YieldTermStructureHandle(curve)))
    growth = (1 + 0.053 / 360) * curve.discount(FIRST_DAY + 1) / curve.discount(contract.end)
    result = qlc.ModelPricer(qlc.HullWhite(0.03, 0.01)).future(contract)
    assert result.forward == close((growth - 1) * 360 / (contract.end - FIRST_DAY), 1e-14)
    assert result.rate == close(0.043, 1e-9)  # The bootstrap's accuracy.


def test_a_helper_that_cannot_count_that_fixing_says_so(caplog):
    set_date(FIRST_DAY)
    quote = qlc.futures_quote("SR3H25", 95.7, qlc.HullWhite(0.03, 0.01))
    ql.Sofr().addFixing(FIRST_DAY, 0.053)
    with pytest.warns(qlc.ConvexityWarning, match="ignores the fixing stored for 2025-03-19"):
        quote.value()
    helper = qlc.futures_helper("SR3H25", 95.7, qlc.HullWhite(0.03, 0.01))
    set_date(FIRST_DAY - 1)
    with pytest.raises(RuntimeError):
        helper.convexityAdjustment()
    assert "build it again" in caplog.text


@pytest.mark.parametrize(
    ("code", "today", "last"),
    [
        ("SR1K25", "2025-05-31", "2025-05-30"),  # Its month ends on a Saturday.
        ("ZQH4", "2024-03-31", "2024-03-29"),
        ("SR3Z4", "2025-03-19", "2025-03-18"),
        ("ERH5", "2025-03-18", "2025-03-17"),
    ],
)
def test_a_contract_past_its_last_trading_day_is_called_expired(code, today, last):
    set_date(ql.DateParser.parseISO(today))
    model = qlc.HullWhite(0.03, 0.01)
    with refuses(f"{code}: it expired on {last}"):
        qlc.ModelPricer(model).implied_forward(code, 95.7)
    with refuses(f"{code} expired"):
        qlc.futures_helper(code, 95.7, model)


@needs_new_wheel
def test_a_pillar_on_a_meeting_date():
    model, meeting = qlc.HullWhite(0.03, 0.01), ql.Date(18, 9, 2025)
    prices = {"SR3H25": 95.7, "SR3M25": 95.8, "SR3U25": 95.9}
    pillars = {"SR3U25": meeting, "SR3H25": ql.Pillar.MaturityDate}
    with warns("SR3U25: its pillar on 2025-09-18 leaves 1 of its 91 days.*fit_curve with steps"):
        helpers = qlc.futures_helpers(prices, model, pillars=pillars)
    assert [each.pillarDate().ISO() for each in helpers] == [
        "2025-06-18",
        "2025-09-17",
        "2025-09-18",
    ]
    helpers[-1] = qlc.futures_helper("SR3U25", 95.9, model, pillar=ql.Date(6, 11, 2025))
    curve = ql.PiecewiseFlatForward(0, ql.NullCalendar(), helpers, ql.Actual365Fixed())
    curve.discount(0.5)
    assert [each.quoteError() for each in helpers] == close([0] * 3, 1e-8)
    for contract, pillar, message in (
        ("FEIU25", meeting, "only for overnight"),
        ("SR3H25", meeting, "SR3H25: custom pillar date after"),
    ):
        with refuses(message):
            qlc.futures_helper(contract, 96.0, model, pillar=pillar)
