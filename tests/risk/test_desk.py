"""Theta, correlations by pair of tenors, total vega and progress."""

import numpy as np
import pytest
import QuantLib as ql
from cubes import SNAPSHOTS, Cube, snapshot

import ql_convexity as qlc
from ql_convexity.risk.vega import table as vega_table

from support import (
    ACT360,
    ACT365,
    TODAY,
    add_fixings,
    business_day,
    close,
    cms_leg,
    euribor_swap,
    hull_white,
    ignore_wing_warnings,
    market_pricer,
    refuses,
    schedule,
)

pytestmark = ignore_wing_warnings


def fixed_curve(rate=0.03):
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, ACT365))


def histories():
    names = ql.IndexManager.instance().histories()
    series = {n: ql.EquityIndex(n, ql.NullCalendar(), ql.Currency()).timeSeries() for n in names}
    # QuantLib leaves a null in a history whenever it is asked for a day that is not there.
    return {
        (name, day.serialNumber()): value
        for name, each in series.items()
        for day, value in zip(each.dates(), each.values())
        if value != ql.nullDouble()
    }


def mixed_book(curve):
    ten = ql.EuriborSwapIsdaFixA(ql.Period("10Y"), curve)
    ibor, estr = ql.Euribor6M(curve), ql.Estr(curve)
    for index in (ten, ibor, estr):
        add_fixings(index, TODAY - 200, TODAY - 1)
    dates = schedule(2, "6M", TODAY - 170)
    terms = ACT360, ql.Following, 2, [1.0], [0.0], [], [0.01]
    start = business_day(0.05)
    ois = ql.OvernightIndexedSwap(
        ql.Swap.Payer, 1e6, schedule(5, "1Y", start + 7), 0.02, ACT360, estr
    )
    return qlc.Book(
        [
            ql.IborLeg([1e6], dates, ibor, withIndexedCoupons=True),
            ql.OvernightLeg([1e6], dates, estr, paymentLag=2),
            ql.CmsRateBond(2, 1e6, dates, ten, *terms),
            ql.FixedRateLeg(dates, ACT360, [1e6], [0.04]),
            qlc.RangeAccrualLeg(1e6, dates, ACT360, ten, 0.05, 0.01, 0.05),
            ql.Swaption(ois, ql.EuropeanExercise(start)),
        ]
    )


@pytest.mark.parametrize("days", [1, 4, 45, 400])
def test_without_volatility_or_interest_nothing_changes(days):
    """Forwards come true on a curve with a fixed date, so the cash paid is the value lost."""
    book, discount = mixed_book(fixed_curve()), fixed_curve(0.0)
    pricer = qlc.ModelPricer(qlc.HoLee(0.0))
    before = histories()
    assert np.abs(book.npv(pricer, discount)).min() > 1e4
    assert book.theta(pricer, discount, days) == close(np.zeros(6), 1e-6)  # Rounding, on 1e6.
    assert histories() == before and ql.Settings.instance().evaluationDate == TODAY


def test_a_value_that_pays_nothing_grows_at_the_short_rate():
    curve, pricer = fixed_curve(), qlc.ModelPricer(qlc.HoLee(0.0))
    book = mixed_book(curve)
    growth = np.expm1(0.03 * 3 / 365)
    assert book.theta(pricer, curve, 3) == close(growth * book.npv(pricer, curve), 1e-6)


def test_theta_is_a_move_by_hand_on_bootstrapped_curves():
    market = qlc.sample.Market()
    index, pricer = market.swap_index("10Y"), qlc.MarketPricer(qlc.fit_smiles(market.cube))
    leg = market.cms_leg("10Y", 5, floors=[0.03])
    book, first = qlc.Book([leg]), ql.as_coupon(leg[0])
    theta, start = book.theta(pricer, market.discount, 120), book.npv(pricer, market.discount)
    days = [ql.as_floating_rate_coupon(each).fixingDate() for each in leg[:2]]
    rates = [index.fixing(day, True) for day in days]
    index.addFixings(days, rates)
    ql.Settings.instance().evaluationDate = market.today + 120
    cash = first.nominal() * first.accrualPeriod() * max(rates[0], 0.03)
    assert theta == close(book.npv(pricer, market.discount) + cash - start, 1e-5)


@pytest.mark.parametrize("name", SNAPSHOTS)
def test_theta_on_the_real_markets(name):
    """The dollar curve is built on a running contract, which needs each day's SOFR."""
    market = snapshot(name)
    book = qlc.Book([market.cms_leg("2Y", 3, "1Y", start=market.today + 400)])
    given = qlc.MarketPricer(qlc.fit_smiles(market.cube)), market.discount
    value, theta = book.npv(*given), book.theta(*given, days=7)
    # A week's carry and roll are about a thousandth of the value.
    assert 0 < abs(theta) < 0.003 * value
    assert book.npv(*given) == pytest.approx(value, rel=1e-9)  # The bootstrap's accuracy.


def test_a_failure_leaves_the_date_and_the_fixings():
    book = mixed_book(fixed_curve())
    # This volatility is valid only on today's date.
    today_only = ql.SimpleQuote(0.01)
    observer = ql.Observer(lambda: today_only.setValue(-1.0))
    observer.registerWith(ql.FlatForward(0, ql.TARGET(), 0.0, ACT365))
    curve = ql.YieldTermStructureHandle(ql.FlatForward(0, ql.TARGET(), 0.03, ACT365))
    observer.registerWith(curve)
    before = histories()
    with refuses("sigma is -1"):
        book.theta(hull_white(sigma=today_only), curve, 30)
    assert histories() == before and ql.Settings.instance().evaluationDate == TODAY
    with refuses("days must be a whole number from 1"):
        book.theta(hull_white(), curve, 0)


def test_one_fixing_cannot_have_two_forwards():
    legs = [cms_leg(ql.EuriborSwapIsdaFixA(ql.Period("10Y"), fixed_curve(r))) for r in (0.02, 0.03)]
    with refuses("two coupons forecast it on different curves"):
        qlc.Book(legs).theta(hull_white(), fixed_curve(), 400)


def digital(first, second):
    spread = ql.SwapSpreadIndex("Spread", euribor_swap(first), euribor_swap(second))
    return qlc.DigitalLeg(1e6, schedule(4, "2Y"), ACT360, spread, 0.05, 0.005)


@pytest.mark.parametrize("fitted", [False, True])
def test_each_pair_of_tenors_has_its_own_correlation(fitted):
    vols = Cube().fit() if fitted else Cube().vols
    book, curve = qlc.Book([digital("10Y", "2Y"), digital("10Y", "30Y")]), fixed_curve()
    short = ql.SimpleQuote(0.6)
    pairs = {("2Y", "120M"): short, (ql.Period("30Y"), "10Y"): qlc.Piecewise([1], [0.95, 0.9])}
    pricer = qlc.MarketPricer(vols, correlation=pairs)
    short.setValue(0.7)
    alone = [qlc.MarketPricer(vols, correlation=each) for each in pairs.values()]
    assert book.npv(pricer, curve).tolist() == [book.npv(p, curve)[i] for i, p in enumerate(alone)]

    risk = book.model_sensitivities(pricer, curve)
    names = ["correlation(10Y, 2Y)", "correlation(30Y, 10Y)[0]", "correlation(30Y, 10Y)[1]"]
    assert list(risk) == ["mean_reversion", *names]
    bumped = book.quote_sensitivities(pricer, curve, [short])[0]
    assert risk[names[0]] == pytest.approx(bumped, rel=1e-4) and bumped[0] and not bumped[1]
    assert book.model_sensitivities(alone[0], curve)["correlation"][0] == risk[names[0]][0]


def test_a_pair_is_live_in_a_leg():
    quote = ql.SimpleQuote(0.6)
    leg = qlc.adjusted_leg(digital("10Y", "2Y"), market_pricer(correlation={("10Y", "2Y"): quote}))
    leg[-1].amount()
    quote.setValue(0.9)
    expected = qlc.adjusted_leg(digital("10Y", "2Y"), market_pricer(correlation=0.9))
    assert leg[-1].amount() == pytest.approx(expected[-1].amount(), 1e-12)


@pytest.mark.parametrize(
    ("pairs", "message"),
    [
        ({("10Y", "2Y"): 0.8}, r"correlation\(30Y, 10Y\) is missing; the pricer has corr"),
        ({("10Y", "30Y"): 0.8, ("30Y", "10Y"): 0.8}, "given twice"),
        ({("10Y", "30Y"): 80}, r"correlation\(30Y, 10Y\) is 80"),
        ({"10Y": 0.8}, "must be two tenors"),
        ({("10Y", "long"): 0.8}, "must be a period"),
    ],
)
def test_bad_correlations(pairs, message):
    with refuses(message):
        qlc.Book([digital("30Y", "10Y")]).rates(market_pricer(correlation=pairs))


def test_total_vega_is_the_sum_and_has_no_limit(monkeypatch):
    book = qlc.Book([cms_leg(), cms_leg(euribor_swap("2Y"), floors=[0.03])])
    given, calls = (qlc.MarketPricer(Cube().fit()), fixed_curve()), []
    by_target = book.vega(*given)["vega"].reshape(2, -1)
    monkeypatch.setattr(vega_table, "MAX_TARGETS", 1)
    with refuses("so give total=True"):
        book.vega(*given)
    total = book.vega(*given, total=True, progress=lambda *call: calls.append(call))
    assert total["vega"] == close(by_target.sum(axis=0), 1e-9 * abs(by_target).max())
    assert "target" not in total.columns and calls == [(1, 2), (2, 2)]


@pytest.mark.parametrize("method", ["delta", "quote_sensitivities"])
def test_progress_counts_the_quotes(method):
    market, calls = qlc.sample.Market(), []
    risk = getattr(qlc.Book([market.cms_leg("10Y", 1)]), method)
    risk(hull_white(), market.discount, market.quotes.values(), progress=lambda *c: calls.append(c))
    assert calls == [(n + 1, len(market.quotes)) for n in range(len(market.quotes))]
