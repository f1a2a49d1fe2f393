"""The risk of trades that can end early, and the measures of a bond."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import QuantLib as ql
from made_up import MadeUp, day, years
from snapshots import later, snapshot, steepener

import ql_convexity as qlc
from ql_convexity.pricers.exercise.valuation import Rights
from ql_convexity.risk.vega.quotes import CubeVega

from notes import G2, HULL_WHITE, THIRTY, cms, collared, dates, fixed, inner, receiver, value
from support import (
    ACT360,
    ACT365,
    TARGET,
    TODAY,
    add_fixings,
    cheyette,
    close,
    flat,
    long_check,
    market_pricer,
    needs_new_wheel,
    optionlet_vols,
    priced,
    refuses,
    schedule,
    set_date,
    warns,
)

PRICER = qlc.ModelPricer(HULL_WHITE)


@pytest.fixture
def valuations(monkeypatch):
    """A count of the valuations of rights, which shows any fall back on repricing."""
    calls = []
    for name in ("value", "rough_value"):
        own = getattr(Rights, name)
        monkeypatch.setattr(Rights, name, lambda *x, own=own: calls.append(1) or own(*x))
    return calls


def test_vega_meets_quantlib_and_ore_with_their_models_fitted_again():
    market = MadeUp()
    book = qlc.Book([market.bermudan(each) for each in (-0.02, 0.0, 0.02, 0.03)])
    table = book.vega(market.pricer, market.curve)
    vegas = 1e-4 * table["vega"]
    assert np.bincount(table["target"], vegas) == pytest.approx([2.202, 5.573, 3.976, 3.079], 1e-3)
    own = (table["target"] == 1) & (table["kind"] == "atm")
    by_expiry = [vegas[own & (table["expiry"] == f"{n}Y")].sum() for n in range(1, 10)]
    expected = [0.543, 0.855, 0.860, 0.784, 0.694, 0.601, 0.511, 0.417, 0.307]
    assert by_expiry == pytest.approx(expected, rel=0.01)


def test_a_hedge_is_on_the_same_rows_and_cancels_a_one_date_bermudan():
    market = MadeUp()
    swap = market.swap(0.04, 3)
    exercises = ql.BermudanExercise([day(3)]), ql.EuropeanExercise(day(3))
    book = qlc.Book([ql.Swaption(swap, each) for each in exercises])
    table = book.vega(market.pricer, market.curve)
    bermudan, european = table["vega"].reshape(2, -1)
    assert bermudan == close(european, 1e-4 * european.max())
    total = book.vega(market.pricer, market.curve, total=True)
    assert total["vega"] == close(bermudan + european, 1e-6)


def on_the_snapshot(market):
    annual, quarters, index = later(market, 5), later(market, 2, "3M"), market.swap_index("10Y")
    calls = {"calls": list(annual)[1:-1], "notice_days": 5}
    autocall = {**calls, "notice_days": 2, "autocall": (index, None, [0.024, 0.023, 0.022, 0.02])}
    funding = ql.IborLeg([100.0], later(market, 5, "6M"), market.ibor)
    terms = 100.0, annual, THIRTY, index
    memory = qlc.DigitalLeg(*terms, 0.05, upper=0.03, in_arrears=True, memory=True)
    snowball = qlc.FormulaLeg(*terms, lambda p, r: np.maximum(p + 0.03 - r, 0), previous=0.03)
    ranges = qlc.RangeAccrualLeg(100.0, quarters, THIRTY, index, 0.05, 0.0, 0.032)
    return {
        "fixed": lambda: qlc.Note(ql.FixedRateLeg(annual, THIRTY, [100.0], [0.033]), **calls),
        "swap": lambda: qlc.CancellableSwap(
            (funding, ql.CmsLeg([100.0], annual, index)), calls["calls"]
        ),
        "range": lambda: qlc.Note(ranges, calls=list(quarters)[2:-1], notice_days=5),
        "steepener": lambda: steepener(market, 4),
        "memory": lambda: qlc.Note(memory, deferred=True, **autocall),
        "snowball": lambda: qlc.Note(snowball, **calls),
        "target": lambda: qlc.Note(
            qlc.FormulaLeg(*terms, lambda r: np.maximum(0.09 - 2 * r, 0)), target=9
        ),
    }


@needs_new_wheel
@pytest.mark.parametrize(
    "kind", ["fixed", "swap", "range", "steepener", "memory", "snowball", "target"]
)
@long_check
def test_delta_and_vega_agree_with_repricing_from_one_valuation(kind, valuations):
    market, pricer = snapshot()
    book = qlc.Book([on_the_snapshot(market)[kind]()])
    quotes = [market.quotes[f"{x} {n}Y"] for x in ("OIS", "swap") for n in (2, 4, 5, 12, 15)]
    delta = book.delta(pricer, market.discount, quotes)[:, 0]
    assert len(valuations) == 1
    table = book.vega(pricer, market.discount)
    # The tail takes one more.
    assert len(valuations) == 3
    rows = sorted((x for x in table if x["kind"] == "atm"), key=lambda x: -abs(x["vega"]))[:2]
    largest = np.argsort(-np.abs(delta))[:2]
    bumped = [quotes[k] for k in largest] + [
        market.atm_quotes[x["expiry"], x["tenor"]] for x in rows
    ]
    repriced = book.quote_sensitivities(pricer, market.discount, bumped, 2e-5)[:, 0]
    # The derivatives come from one coarse grid, and are promised to 1% of the largest.
    assert delta[largest] == close(repriced[:2], 0.01 * abs(repriced[0]))
    assert [x["vega"] for x in rows] == close(repriced[2:], 0.01 * abs(repriced[2]))


def test_the_vega_of_a_tail_reaches_the_rights():
    market = qlc.sample.Market()
    tail = ql.SimpleQuote(3.0)
    pricer = qlc.MarketPricer(qlc.fit_smiles(market.cube, tail=tail))
    leg = market.cms_leg("10Y", 12, "1Y")
    book = qlc.Book(
        [leg, qlc.Note(leg, calls=list(market.schedule(12, "1Y"))[6:-1], notice_days=5)]
    )
    table = book.vega(pricer, market.discount)
    repriced = book.quote_sensitivities(pricer, market.discount, [tail], 1e-3)[0]
    assert table["vega"][table["quote"] == "tail"] == close(repriced, 0.01 * abs(repriced[0]))
    assert abs(repriced[1]) < 0.8 * abs(repriced[0])


def overnight_note(curve):
    leg = ql.OvernightLeg([1e6], dates(2, "6M"), ql.Estr(curve), ACT360, spreads=[0.002])
    return qlc.Note(leg, calls=[each + 40 for each in inner(2, "6M")])


def fixing_today(curve):
    days = schedule(3, start=TARGET.advance(TODAY, 2, ql.Days))
    leg = qlc.FormulaLeg(1e6, days, THIRTY, cms(curve=curve), lambda p, r: p + r / 4, previous=0.02)
    return qlc.Note(leg, calls=list(days)[1:-1], notice_days=5)


TRADES = {
    "a call within a period": lambda c: qlc.Note(collared(3, c), calls=[inner(3)[0] + 100]),
    "overnight": overnight_note,
    "a memory that fixes today": fixing_today,
    "two rates": lambda c: qlc.Note(
        qlc.FormulaLeg(1e6, dates(2), THIRTY, [cms(curve=c), cms("2Y", c)], np.maximum),
        calls=inner(2),
    ),
}
PRICERS = {
    "G2": lambda: qlc.ModelPricer(G2),
    "Cheyette": lambda: qlc.ModelPricer(cheyette()),
    "flat volatilities": lambda: market_pricer(correlation=0.8),
}


@pytest.mark.filterwarnings("ignore:.*one-factor model")
@pytest.mark.parametrize("kind", PRICERS)
@pytest.mark.parametrize("trade", TRADES)
def test_delta_under_each_pricer(trade, kind, valuations):
    rate = ql.SimpleQuote(0.03)
    book, pricer = qlc.Book([TRADES[trade](curve := flat(rate))]), PRICERS[kind]()
    delta = book.delta(pricer, curve, [rate])
    assert len(valuations) == 1
    # A floater's delta is near zero, so the tolerance is 1% of a one-year bond's.
    assert delta == close(book.quote_sensitivities(pricer, curve, [rate]), 1e4)


def test_delta_by_a_volatility_quote_reprices():
    market = MadeUp()
    book, quotes = qlc.Book([market.bermudan(0.011)]), [market.vol, market.rate]
    repriced = book.quote_sensitivities(market.pricer, market.curve, quotes, 1e-6)
    assert book.delta(market.pricer, market.curve, quotes) == pytest.approx(repriced, rel=1e-3)


def test_vega_on_hidden_and_on_optionlet_volatilities():
    vols = ql.SimpleQuote(0.009), ql.SimpleQuote(0.011)
    swaptions = ql.ConstantSwaptionVolatility(
        0, TARGET, ql.Following, ql.QuoteHandle(vols[0]), ACT365, ql.Normal
    )
    pricer, curve = qlc.MarketPricer(swaptions, optionlet_vols(vols[1])), flat(0.03)
    leg = ql.IborLeg([1e6], dates(3, "6M"), ql.Euribor6M(curve), spreads=[0.005], caps=[0.04])
    book = qlc.Book([qlc.Note(leg, calls=inner(3), notice_days=5)])
    table = book.vega(pricer, curve)
    found = [table["vega"][table["quote"] == each].sum() for each in ("swaption", "optionlet")]
    repriced = book.quote_sensitivities(pricer, curve, vols, 1e-5)[:, 0]
    assert found == close(repriced, 0.01 * np.abs(repriced).max())


def test_vega_warns_that_a_given_model_does_not_follow_the_quotes():
    market = MadeUp()
    pricer = qlc.MarketPricer(market.cube, exercise_model=market.hull_white())
    with warns("leaves out most of the rights' vega"):
        table = qlc.Book([market.bermudan(0.0)]).vega(pricer, market.curve)
    assert not table["vega"].any()


def test_theta_the_mean_reversion_and_scenarios_fit_the_model_again():
    market = MadeUp()
    book = qlc.Book([market.bermudan(0.0)])

    def npv(reversion=0.03):
        return book.npv(qlc.MarketPricer(market.cube, mean_reversion=reversion), market.curve)

    found = book.model_sensitivities(market.pricer, market.curve)["mean_reversion"]
    assert found == pytest.approx((npv(0.031) - npv(0.029)) / 0.002, rel=1e-3) and found > 0
    with ThreadPoolExecutor(1) as pool:
        parts = book, market.pricer, market.curve, [market.vol]
        base, up = qlc.scenarios(lambda: parts, [0.0, 1e-4], pool)
    assert up - base == pytest.approx(5.573, rel=1e-3)
    theta, before = book.theta(market.pricer, market.curve, 7), npv()
    set_date(TODAY + 7)
    assert theta == close(npv() - before, 1e-8)


def test_each_long_run_shows_its_progress():
    market = MadeUp()
    notes = [qlc.Note(fixed(), calls=inner()), qlc.Note(fixed(), puts=inner())]
    book = qlc.Book([*notes, collared()])
    runs = {
        book.npv: (),
        book.exercises: (),
        book.theta: (),
        book.model_sensitivities: (),
        book.bond_measures: (),
        book.vega: (),
        book.delta: ([market.rate],),
    }
    for run, arguments in runs.items():
        steps = []
        run(market_pricer(), market.curve, *arguments, progress=lambda *x, s=steps: s.append(x))
        assert steps == [(k + 1, len(steps)) for k in range(len(steps))] and steps


@pytest.mark.parametrize("funding", [0, 1])
def test_the_par_spread_makes_a_cancellable_swap_worth_nothing(funding):
    curve, pricer = flat(0.03), market_pricer()

    def legs(spreads=(0.0, 0.0)):
        floating = ql.IborLeg([1e6], dates(5, "6M"), ql.Euribor6M(curve), spreads=[spreads[1]])
        return fixed(5, 0.04 + spreads[0]), floating

    swap = qlc.CancellableSwap(legs(), inner(5), notice_days=2)
    spread = qlc.par_spread(swap, legs()[funding], pricer, curve)
    at_par = qlc.CancellableSwap(legs(spread * np.eye(2)[funding]), inner(5), notice_days=2)
    assert value(at_par, pricer) == close(0.0, 0.01)
    assert abs(spread - qlc.par_spread(legs()[1 - funding], legs()[funding], pricer, curve)) > 1e-3


def test_the_par_spread_of_a_note_is_against_its_whole_value():
    note, floater = qlc.Note(fixed(), calls=inner()), qlc.Note(fixed(rate=0.0))
    funding = [*fixed(rate=0.0), ql.SimpleCashFlow(1e6, dates()[4])]
    spread = qlc.par_spread(note, funding, PRICER, flat(0.03))
    assert value(qlc.Note(fixed(rate=spread))) == close(value(note), 1e-6)
    with refuses("a funding leg cannot end early"):
        qlc.par_spread(note, floater, PRICER, flat(0.03))
    with refuses("funding_leg must be one of the legs"):
        qlc.par_spread(qlc.CancellableSwap(receiver(4), inner()), collared(), PRICER, flat(0.03))


def callable_bond(lag=0):
    start = ql.Date(20, 5, 2023)
    days = schedule(8, "6M", start, roll=ql.Unadjusted)
    price = ql.BondPrice(100.0, ql.BondPrice.Clean)
    calls = [ql.Callability(price, ql.Callability.Call, each) for each in list(days)[6:-1]]
    terms = days, [0.04], THIRTY, ql.Unadjusted, 100.0, start, calls
    return ql.CallableFixedRateBond(lag, 1e6, *terms)


@long_check
def test_bond_measures_against_quantlibs_tree():
    """QuantLib's `OAS` compares today's value with a price for settlement, so that has no lag."""
    curve = flat(0.03)
    engine = ql.TreeCallableFixedRateBondEngine(ql.HullWhite(curve, 0.03, 0.009), 600)
    for bond in map(callable_bond, (2, 0)):
        bond.setPricingEngine(engine)
        book = qlc.Book([collared(), bond])
        (row,) = book.bond_measures(PRICER, curve)
        # The tree's own error is up to 0.005 per 100, which is 0.15 bp of spread.
        assert (row["target"], row["oas_bp"]) == (1, 0.0)
        assert row["clean_price"] == close(bond.cleanPrice(), 0.005)
        assert row["accrued"] == close(bond.accruedAmount(), 1e-12)
    (row,) = book.bond_measures(PRICER, curve, [97.0])
    terms = curve, ACT365, ql.Continuous, ql.NoFrequency
    assert row["clean_price"] == close(97.0, 1e-6)
    assert row["oas_bp"] == close(1e4 * bond.OAS(97.0, *terms), 0.15)
    # The tree's price is too rough for a narrow bump. One of 25 bp itself errs by 0.1%.
    spreads = 1e-4 * row["oas_bp"] + np.array([-0.0025, 0.0, 0.0025])
    down, middle, up = (bond.cleanPriceOAS(x, *terms) + row["accrued"] for x in spreads)
    assert row["spread_duration"] == pytest.approx((down - up) / 0.005 / middle, rel=0.003)
    assert row["spread_convexity"] == pytest.approx(
        (down + up - 2 * middle) / 0.0025**2 / middle, 0.05
    )


@pytest.mark.parametrize("today", [TODAY, ql.Date(14, 5, 2025), ql.Date(16, 5, 2025)])
def test_plain_bonds_have_quantlibs_prices_and_z_spreads(today):
    """The second date is ex-coupon, and the third settles on a payment."""
    set_date(today)
    curve, days = flat(0.03), schedule(5, "6M", ql.Date(20, 5, 2023), roll=ql.Unadjusted)
    euribor, estr = ql.Euribor6M(curve), ql.Estr(curve)
    for index in (euribor, estr):
        add_fixings(index, today - 400, today - 1)
    amortising = ql.FixedRateLeg(days, THIRTY, [100.0, 90.0, 80.0, 70.0, 60.0], [0.04])
    bonds = [
        ql.FixedRateBond(
            2, 1e6, days, [0.04], THIRTY, exCouponPeriod=ql.Period("7D"), exCouponCalendar=TARGET
        ),
        ql.Bond(2, TARGET, days[0], amortising),
        ql.FloatingRateBond(2, 1e6, schedule(5, "6M", days[0]), euribor, ACT360),
        ql.Bond(2, TARGET, days[0], ql.OvernightLeg([1e6], schedule(5, "6M", days[0]), estr)),
    ]
    table = qlc.Book(bonds).bond_measures(qlc.ModelPricer(qlc.HoLee(0.0)), curve, [95.0] * 4)
    for bond, row in zip(bonds, table):
        terms = curve.currentLink(), ACT365, ql.Continuous, ql.NoFrequency
        price = ql.BondPrice(95.0, ql.BondPrice.Clean)
        assert row["accrued"] == close(priced(bond, curve).accruedAmount(), 1e-10)
        assert row["oas_bp"] == close(1e4 * ql.BondFunctions.zSpread(bond, price, *terms), 1e-4)


@needs_new_wheel
@pytest.mark.parametrize("daily", [False, True])
def test_a_capped_overnight_bond_has_accrued_its_fixings_so_far(daily):
    """Rates have been near 5%, and the curve is at 2%."""
    index = ql.Estr(flat(0.02))
    start = ql.Date(15, 10, 2024)
    add_fixings(index, start, TODAY - 1, rate=0.05)

    def accrued(**cap):
        leg = ql.OvernightLeg([100.0], schedule(2, "6M", start), index, dailyCapFloor=daily, **cap)
        return qlc.Book([qlc.Note(leg)]).bond_measures(PRICER, flat(0.02))["accrued"][0]

    days = TODAY - start
    assert accrued(caps=[0.15]) == close(accrued(), 1e-12)
    # Daily compounding adds to the capped rate a share of half the interest, which is under 1%.
    assert accrued(caps=[0.045]) == pytest.approx(4.5 * days / 360, rel=0.01 * daily + 1e-12)


def test_an_overnight_rate_accrues_alike_in_a_formula_and_under_a_far_target():
    index = ql.Estr(flat(0.02))
    start = ql.Date(15, 10, 2024)
    add_fixings(index, start, TODAY - 1, rate=0.05)
    periods = schedule(2, "6M", start)
    leg = ql.OvernightLeg([100.0], periods, index)
    formula = qlc.FormulaLeg(
        100.0, periods, ACT360, index, lambda rate: rate, averaging=ql.RateAveraging.Compound
    )
    book = qlc.Book([qlc.Note(leg), qlc.Note(leg, target=90), qlc.Note(formula)])
    accrued = book.bond_measures(PRICER, flat(0.02))["accrued"]
    assert accrued == close(ql.as_coupon(leg[0]).accruedAmount(TODAY), 1e-12)


def test_a_range_accrual_has_accrued_its_days_so_far():
    index, start = cms(), TODAY - 60
    add_fixings(index, start - 5, TODAY - 31, 0.02)
    add_fixings(index, TODAY - 30, TODAY - 1, 0.05)
    days = schedule(1, "6M", TARGET.adjust(start))
    note = qlc.Note(qlc.RangeAccrualLeg(100.0, days, ACT365, index, 0.05, 0.0, 0.04))
    in_range, every = (TARGET.businessDaysBetween(days[0], x) for x in (TODAY - 30, days[1]))
    expected = 5 * ACT365.yearFraction(days[0], days[1]) * in_range / every
    assert qlc.Book([note]).bond_measures(PRICER, flat(0.03))["accrued"] == close(expected, 1e-12)


def test_a_spread_is_the_same_as_a_curve_of_the_notes_own():
    market = MadeUp()
    issuer = ql.ZeroSpreadedTermStructure(market.curve, ql.makeQuoteHandle(0.007))
    leg = ql.CmsLeg([100.0], years(1, 6), market.cms, ACT365, caps=[0.04], floors=[0.02])
    funded, plain = (qlc.Note(leg, calls=years(2, 5), discount=each) for each in (issuer, None))
    book = qlc.Book({"funded": funded, "plain": plain, "hedge": market.bermudan(0.0)})
    values = book.npv(market.pricer, market.curve)
    assert values[0] == close(qlc.Book([plain]).npv(market.pricer, issuer)[0], 1e-12)
    assert values[1:] == close(market.npv(plain, market.bermudan(0.0)), 1e-12)
    prices = {"plain": values[0], "funded": values[0]}
    table = book.bond_measures(market.pricer, market.curve, prices)
    assert table["oas_bp"] == close([0.0, 70.0], 1e-4)
    alone = qlc.Book([plain])
    for run in ("theta", "delta"):
        more = ([market.rate],) if run == "delta" else ()
        own = getattr(book, run)(market.pricer, market.curve, *more)[..., 0]
        assert own == pytest.approx(getattr(alone, run)(market.pricer, issuer, *more)[..., 0])
    convexity = book.table(market.pricer, market.curve)["convexity_pv"][:5]
    assert convexity == close(alone.table(market.pricer, issuer)["convexity_pv"], 1e-12)


def test_names_are_in_each_table_as_text():
    market = MadeUp()
    leg = ql.CmsLeg([100.0], years(1, 4), market.cms, ACT365)
    book = qlc.Book({"=SUM(1)": leg, "XS1": qlc.Note(leg, calls=years(2, 3))})
    for run in (book.table, book.vega, book.exercises, book.baskets, book.bond_measures):
        table = run(market.pricer, market.curve)
        assert table.columns[:2] == ("target", "name")
        assert table["name"].tolist() == [["=SUM(1)", "XS1"][k] for k in table["target"]]
    assert "\n0,'=SUM(1)," in book.table(market.pricer).to_csv()


def measures(prices, **targets):
    targets = targets or {"A": callable_bond()}
    return qlc.Book(targets).bond_measures(PRICER, flat(0.03), prices)


REFUSED = {
    "target 'A': no spread gives a clean price of 500 per 100": lambda: measures([500.0]),
    "no spread gives a clean price of 0.001": lambda: measures([0.001]),
    "clean_prices has 2 prices for 1 bonds": lambda: measures([99.0, 98.0]),
    "clean_prices has no price for 'A'": lambda: measures({}),
    "names no bond or note with 'B'": lambda: measures({"A": 99.0, "B": 99.0}),
    "the clean price of target 'A'": lambda: measures([np.nan]),
    "the book has no bond or note": lambda: measures(None, leg=collared()),
    "nothing of it is outstanding": lambda: measures(None, old=qlc.Note(fixed(start=TODAY - 3000))),
    "target 'bad': the target must be": lambda: qlc.Book({"good": fixed(), "bad": 3.0}),
    "target 'old': coupon on .*missing": lambda: qlc.Book(
        {"new": collared(), "old": collared(start=TODAY - 100)}
    ).npv(PRICER, flat(0.03)),
    "discount must be a ql.YieldTermStructure": lambda: qlc.Note(fixed(), discount=0.03),
    "a note's own discount curve is an empty handle": lambda: value(
        qlc.Note(fixed(), discount=ql.YieldTermStructureHandle())
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_errors(message):
    with refuses(message):
        REFUSED[message]()


def test_vega_makes_one_table_for_each_tenor_however_many_trades_read_it(monkeypatch):
    """Each such table has a row for every target, so one for each trade would fill the memory."""
    market, counts = MadeUp(), []
    own = CubeVega.buckets
    monkeypatch.setattr(
        CubeVega, "buckets", lambda x, rates: counts.append(len(rates)) or own(x, rates)
    )
    for copies in (1, 3):
        qlc.Book([market.bermudan(0.0)] * copies).vega(market.pricer, market.curve)
    assert counts[0] == counts[1] > 0
