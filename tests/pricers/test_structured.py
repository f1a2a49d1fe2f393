"""Formula, digital and range-accrual legs, and the calculators that share their payoffs."""

import math

import numpy as np
import pytest
import QuantLib as ql
from cubes import SNAPSHOTS, Cube, snapshot
from hypothesis import given, strategies as st
from scipy.stats import norm

import ql_convexity as qlc
from ql_convexity.methods.gaussian.lines import Lines
from ql_convexity.methods.smile.paid import PaidDistribution
from ql_convexity.pricers import simple

from support import (
    ACT360,
    ACT365,
    BP,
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
    g2,
    hull_white,
    ibor_leg,
    market_pricer,
    optionlet_vols,
    overnight_leg,
    priced,
    rates,
    refuses,
    schedule,
    set_date,
    shared,
    sloped,
    spread_leg,
    swaption_vols,
    warns,
)

one_factor = pytest.mark.filterwarnings("ignore:a one-factor model")
PRICERS = {
    "hull-white": hull_white,
    "g2": lambda: qlc.ModelPricer(g2()),
    "cheyette": lambda: qlc.ModelPricer(cheyette()),
    "normal": lambda: market_pricer(correlation=0.8),
    "lognormal": lambda: market_pricer(0.2, ql.ShiftedLognormal, 0.01, correlation=0.8),
    "surface": lambda: qlc.MarketPricer(Cube().fit(), optionlet_vols(), correlation=0.8),
    "quanto": lambda: qlc.QuantoPricer(qlc.ModelPricer(g2()), 0.1, 0.3),
    "quanto surface": lambda: qlc.QuantoPricer(PRICERS["surface"](), 0.1, 0.3),
}
every_pricer = pytest.mark.parametrize("name", PRICERS)


def terms(years=3, period="1Y", start=None):
    return 1e6, schedule(years, period, start), ACT360


def steepness():
    return ql.SwapSpreadIndex("Steepener", euribor_swap("10Y"), euribor_swap("2Y"))


def priced_rates(leg, pricer):
    return qlc.Book(leg).rates(pricer)


@one_factor
@every_pricer
def test_a_collar_written_as_a_formula_is_the_collared_coupon(name):
    pricer, strikes = PRICERS[name](), {"floors": [0.002], "caps": [0.04]}
    ibor = ql.Euribor6M(sloped())
    ql.IborCoupon.createIndexedCoupons()
    for index, native in (
        (euribor_swap(), cms_leg(dates=schedule(3), **strikes)),
        (ibor, ibor_leg(ibor, schedule(3), **strikes)),
        (steepness(), spread_leg(**strikes)),
    ):
        leg = qlc.FormulaLeg(*terms(), index, lambda rate: np.clip(rate, 0.002, 0.04))
        # The kinks are found to about 1e-10. A grid's control variate has another coefficient.
        tolerance = (1e-3 if name == "cheyette" else 1e-5) * BP
        assert priced_rates(leg, pricer) == close(calculated(native, pricer), tolerance)


@one_factor
@every_pricer
def test_a_formula_of_two_indexes_gives_the_spreads_own_options(name):
    pricer, indexes = PRICERS[name](), [euribor_swap("10Y"), euribor_swap("2Y")]
    floored = qlc.FormulaLeg(*terms(), indexes, lambda a, b: np.maximum(a - b, 0.002))
    expected = calculated(spread_leg(floors=[0.002]), pricer)
    assert priced_rates(floored, pricer) == close(expected, 0.02 * BP)  # The documented error.
    step = qlc.FormulaLeg(*terms(), indexes, lambda a, b: 1.0 * (a - b >= 0.005))
    expected = priced_rates(qlc.DigitalLeg(*terms(), steepness(), 1.0, 0.005), pricer)
    assert priced_rates(step, pricer) == close(
        expected, 5e-3 if name == "cheyette" else 5e-4
    )  # Likewise.


@pytest.mark.parametrize("name", ["g2", "surface"])
def test_a_formulas_options_are_worth_the_same_together_as_one_by_one(name, monkeypatch):
    def payoff(rate):
        return np.maximum(1 - (1 + rate) ** -10, 0.2) + 0.01 * (rate > 0.04)

    leg, pricer = qlc.FormulaLeg(*terms(), euribor_swap(), payoff), PRICERS[name]()
    together = priced_rates(leg, pricer)
    one_at_once = property(lambda _: 1, lambda *_: None)
    for kind in (Lines, PaidDistribution):
        monkeypatch.setattr(kind, "strikes_at_once", one_at_once, raising=False)
    # Only the order of the sums differs.
    assert together == close(priced_rates(leg, pricer), 1e-14)


def test_a_duration_adjusted_cms_is_its_direct_integral():
    set_date(ql.Date(25, 1, 2021))
    index = euribor_swap("10Y", flat(0.02), flat(0.01))
    dates = ql.Date(23, 1, 2025), ql.Date(27, 1, 2026)
    pricer = market_pricer(0.01, mean_reversion=0.01)
    assert pricer.expected_payoff(index, *dates, lambda s: 1 - (1 + s) ** -10) == close(
        0.1771302315, 1e-9
    )


def test_ores_spread_digital():
    market = qlc.sample.Market(shared("eur-2024-06-03"))
    index = ql.SwapSpreadIndex("Steepener", market.swap_index("10Y"), market.swap_index("2Y"))
    dates = market.schedule(10, start=ql.Date(5, 9, 2024))
    pricer = qlc.MarketPricer(market.cube, mean_reversion=0.02, bounds=(-0.1, 0.2), correlation=0.8)
    with warns("converged|arbitrage"):
        probabilities = priced_rates(qlc.DigitalLeg(1.0, dates, ACT360, index, 1.0, 0.005), pricer)
    assert probabilities[-1] == close(
        0.38623339, 1e-6
    )  # Our two means differ from ORE's by 0.0003 bp.


@given(st.floats(-0.01, 0.06), st.floats(0.0006, 0.03), st.floats(-3, 3))
def test_any_payoff_of_a_normal_rate_is_its_closed_form(jump, gap, size):
    index, day = ql.Euribor6M(sloped()), business_day(4)
    paid, kink = index.maturityDate(index.valueDate(day)), jump + gap
    value = market_pricer().expected_payoff(
        index,
        day,
        paid,
        lambda r: 0.01 * size * (r > jump) + np.maximum(r - kink, 0) + np.exp(9 * r),
    )
    mean, deviation = index.fixing(day), 0.008 * math.sqrt(ACT365.yearFraction(TODAY, day))
    expected = 0.01 * size * norm.sf(jump, mean, deviation) + math.exp(
        9 * mean + 40.5 * deviation**2
    )
    expected += ql.bachelierBlackFormula(ql.Option.Call, kink, mean, deviation)
    assert value == close(expected, 1e-4 * BP)


@pytest.fixture
def every_day(monkeypatch):
    """Price each day of a range accrual, so that identities hold to rounding."""
    monkeypatch.setattr(simple, "priced_from_anchors", lambda *_: None)


@every_pricer
def test_a_range_accrual_is_the_mean_of_its_days_digitals(name, request):
    pricer, index = PRICERS[name](), euribor_swap()
    dates = schedule(1 / 12, "1M", business_day(3))
    leg = qlc.RangeAccrualLeg(1.0, dates, ACT360, index, 0.05, 0.02, 0.04, payment_lag=20)
    days, paid = (
        TARGET.businessDayList(dates[0], dates[1] - 1),
        TARGET.advance(dates[1], 20, ql.Days),
    )
    low, high = (pricer.option(index, days, paid, k, "digital_cap") for k in (0.02, 0.04))
    expected = [0.05 * (low - high).mean()]
    assert priced_rates(leg, pricer) == close(expected, 0.05 * BP)  # The stated error of anchors.
    request.getfixturevalue("every_day")
    assert priced_rates(leg, pricer) == close(expected, 1e-12)
    assert low[3] == close(pricer.option(index, days[3], paid, 0.02, "digital_cap"), 1e-9)


def monthly(kind, index, rate, **keywords):
    return kind(*terms(1 / 6, "1M", business_day(5)), index, rate, **keywords)


SIMULATED = {
    "formula": lambda: qlc.FormulaLeg(*terms(), euribor_swap(), lambda s: np.sin(50 * s) ** 2),
    "two indexes": lambda: qlc.FormulaLeg(
        *terms(), [euribor_swap(), ql.Euribor6M(sloped())], np.maximum, in_arrears=True
    ),
    "compounded": lambda: qlc.FormulaLeg(
        *terms(0.5, "3M", business_day(5)),
        ql.Estr(sloped()),
        np.square,
        averaging=ql.RateAveraging.Compound,
    ),
    "ramp": lambda: qlc.DigitalLeg(
        *terms(), euribor_swap(), [0.03, 0.04], 0.03, 0.045, width=0.005
    ),
    "asset or nothing": lambda: qlc.DigitalLeg(*terms(), euribor_swap(), euribor_swap(), 0.035),
    "overnight range": lambda: monthly(
        qlc.RangeAccrualLeg, ql.Estr(sloped()), 0.05, upper=0.04, calendar_days=True, cutoff_days=5
    ),
    "spread range": lambda: monthly(qlc.RangeAccrualLeg, steepness(), 0.05, lower=0.0),
    "floating range": lambda: monthly(
        qlc.RangeAccrualLeg,
        euribor_swap(),
        ql.Euribor6M(sloped()),
        lower=0.02,
        upper=0.04,
        gearing=2.0,
        spread=0.01,
    ),
    "floating on a spread": lambda: monthly(
        qlc.RangeAccrualLeg, steepness(), ql.Euribor6M(sloped()), lower=0.0
    ),
    "in arrears": lambda: monthly(
        qlc.RangeAccrualLeg, ql.Euribor6M(sloped()), euribor_swap(), upper=0.04, in_arrears=True
    ),
}


@one_factor
@pytest.mark.parametrize("name", SIMULATED)
def test_against_quantlibs_simulation(name):
    check = qlc.cross_check(SIMULATED[name](), qlc.HullWhite(0.03, 0.01), paths=20_000)
    assert check.agrees, check
    # The check could fail: the adjustment stands out from the noise.
    assert (np.abs(check["adjustment_bp"]) > 4 * check["stderr_bp"]).any()


@one_factor
@pytest.mark.parametrize("name", ["formula", "two indexes", "asset or nothing", "ramp"])
@pytest.mark.parametrize("model", [g2, cheyette])
def test_the_simulated_methods_agree(name, model):
    leg = SIMULATED[name]()
    table = qlc.report(leg, qlc.ModelPricer(model(), "monte_carlo", paths=2**15))
    # The grid's own error is up to 0.4% of the time value.
    allowed = 4 * table["stderr_bp"] + 0.004 * np.abs(table["adjustment_bp"])
    assert (
        np.abs(qlc.report(leg, model())["adjustment_bp"] - table["adjustment_bp"]) < allowed
    ).all()


def test_a_floating_digital_on_a_normal_rate_is_its_closed_form():
    index, dates = ql.Euribor6M(sloped()), schedule(0.5, "6M", ql.Date(17, 1, 2030))
    fixing = index.fixingDate(dates[0])
    mean, deviation = index.fixing(fixing), 0.008 * math.sqrt(ACT365.yearFraction(TODAY, fixing))
    d = (mean - 0.03) / deviation
    leg = qlc.DigitalLeg(1.0, dates, ACT360, index, index, 0.03)
    assert priced_rates(leg, market_pricer()) == close(
        [mean * norm.cdf(d) + deviation * norm.pdf(d)], 1e-4 * BP
    )


def test_one_correlation_cannot_join_three_rates():
    with refuses("three correlations"):
        priced_rates(SIMULATED["floating on a spread"](), PRICERS["surface"]())


def test_two_fixing_dates_in_a_model():
    index, early, late = ql.Euribor6M(sloped()), business_day(3), business_day(5)
    option = index, index, late, late, 0.0, "cap"
    exact = hull_white(0.0).spread_option(*option, fixing_date2=early)
    # In Ho-Lee the change of a rate is nearly normal, with the variance of the years between.
    mean = np.subtract(*hull_white(0.0).ibor(index, [late, early], late).rate)
    vol = 0.01 * 360 / 365 * (1 + index.fixing(late) / 2)
    assert exact == pytest.approx(
        ql.bachelierBlackFormula(ql.Option.Call, 0, mean, vol * 2**0.5), rel=0.005
    )
    flat_vol = qlc.Cheyette(0.03, qlc.LinearLocalVol(0.01, 0))
    simulated = qlc.ModelPricer(flat_vol, "monte_carlo", paths=2**17).spread_option(
        *option, fixing_date2=early
    )
    # Four standard errors.
    assert simulated == close(hull_white().spread_option(*option, fixing_date2=early), 0.6 * BP)
    quanto = qlc.QuantoPricer(hull_white(0.0), 0.1, 0.0)
    assert quanto.spread_option(*option, fixing_date2=early) == close(exact, 1e-14)
    with refuses('use method="monte_carlo"'):
        qlc.ModelPricer(flat_vol).spread_option(*option, fixing_date2=early)


@pytest.mark.parametrize("calendar_days", [False, True])
def test_a_seasoned_period_uses_each_days_fixing(calendar_days):
    index, start = ql.Estr(sloped()), ql.Date(14, 12, 2024)  # A Saturday.
    add_fixings(index, start - 5, TODAY - 1)
    dates = ql.Schedule([start, start + 28, start + 56], TARGET, ql.Unadjusted)
    keywords = {"calendar_days": calendar_days, "cutoff_days": 2}
    leg = qlc.RangeAccrualLeg(1.0, dates, ACT360, index, 1.0, 0.0302, 0.0307, **keywords)
    last = TARGET.advance(start + 28, -3, ql.Days)
    days = [start + n for n in range(28) if calendar_days or TARGET.isBusinessDay(start + n)]
    fixings = np.round([index.fixing(min(TARGET.adjust(d, ql.Preceding), last)) for d in days], 6)
    share = np.mean((fixings >= 0.0302) & (fixings < 0.0307))
    assert 0 < share < 1 and priced_rates(leg, hull_white())[0] == close(share, 1e-14)
    index.clearFixings()
    with refuses("range-accrual coupon from 2024-12-14 to 2025-01-11.*missing.*fixing for 2024-12"):
        priced_rates(leg, hull_white())


def test_a_note_is_live_through_its_whole_life():
    level, sigma = ql.SimpleQuote(0.03), ql.SimpleQuote(0.01)
    index, pricer = ql.Euribor6M(sloped(level)), hull_white(sigma=sigma)
    leg = qlc.RangeAccrualLeg(100.0, schedule(0.5, "3M"), ACT360, index, index, upper=0.0305)
    bond = priced(ql.Bond(0, TARGET, TODAY, qlc.adjusted_leg(leg, pricer)), sloped())

    def later():
        add_fixings(index, TODAY, TODAY + 129)
        set_date(TODAY + 130)

    seen = set()
    for move in (lambda: level.setValue(0.032), lambda: sigma.setValue(0.02), later):
        move()
        redemption = 100 * sloped().discount(bond.maturityDate())
        assert bond.NPV() == close(qlc.Book(leg).npv(pricer, sloped())[0] + redemption, 1e-10)
        seen.add(bond.NPV())
    assert len(seen) == 3
    with refuses("use adjusted_leg"):
        qlc.set_coupon_pricer(leg, pricer)
    with pytest.raises(TypeError):
        ql.Swap(leg, leg)


@pytest.mark.parametrize("name", SNAPSHOTS)
def test_structured_legs_on_the_real_snapshots(name, every_day):
    market = snapshot(name)
    pricer = qlc.MarketPricer(qlc.fit_smiles(market.cube), correlation=0.8)
    ten, two = market.swap_index("10Y"), market.swap_index("2Y")
    start = 1e6, market.schedule(2, "1Y"), ACT360
    inside, below, above = (
        qlc.compare(qlc.RangeAccrualLeg(*start, ten, 1.0, *band), [pricer])
        for band in ((0.02, 0.04), (None, 0.02), (0.04, None))
    )
    assert sum(t["forward"] + BP * t[t.columns[-1]] for t in (inside, below, above)) == close(
        1, 1e-12
    )
    best, worst = (
        priced_rates(qlc.FormulaLeg(*start, [ten, two], f), pricer)
        for f in (np.maximum, np.minimum)
    )
    both = sum(priced_rates([market.cms_leg(t, 2, "1Y")], pricer) for t in ("10Y", "2Y"))
    assert best + worst == close(both, 1e-12) and best[1] > worst[1] + 10 * BP


def test_a_payoff_that_outgrows_the_tail_warns():
    with warns("grows too fast"):
        qlc.MarketPricer(Cube().fit(2.0)).expected_payoff(
            euribor_swap(), business_day(10), business_day(10), np.square
        )


@pytest.mark.parametrize(
    ("payoff", "message"),
    [
        (lambda r: np.log(r - 0.03), "is nan at a rate of"),
        (lambda r: r["typo"], "failed"),
        (lambda a, b: a - b, "failed.*argument"),
        (lambda r: np.round(r, 3), "over 200 jumps"),
    ],
)
def test_a_bad_payoff_names_its_period(payoff, message):
    with refuses(f"formula coupon from 2025-04-15 to 2026-04-15.*{message}"):
        qlc.adjusted_leg(qlc.FormulaLeg(*terms(), euribor_swap(), payoff), hull_white())


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"lower": [0.01, 0.05], "upper": 0.04}, "the period from 2026-04-15: .* is empty"),
        ({"lower": 2, "upper": 4}, "3% is 0.03"),
        ({"lower": math.nan}, "lower"),
        ({"rate": [0.01] * 4}, "4 values for 3 periods"),
        ({"cutoff_days": 300}, "no business day to observe"),
        ({"width": -1e-4}, "width"),
        ({"index": "CMS10Y"}, "index must be"),
        ({"rate": steepness()}, "cannot be a spread"),
        ({"schedule": schedule(101, start=TODAY)}, "the limit is 36,525"),
        ({"payment_lag": -1}, "payment_lag"),
    ],
)
def test_bad_terms(keywords, message):
    good = dict(
        zip(("nominals", "schedule", "day_counter"), terms()), index=euribor_swap(), rate=0.05
    )
    with refuses(f"RangeAccrualLeg: .*{message}"):
        qlc.RangeAccrualLeg(**good | keywords)


def test_sequences_are_one_batch_of_the_single_answers():
    pricer, index, days = hull_white(), euribor_swap(), [business_day(n) for n in (9, 0, 2, 9)]
    many = pricer.cms(index, days, days[0])
    assert [each.rate for each in many] == close(
        [pricer.cms(index, d, days[0]).rate for d in days], 1e-13
    )
    strikes = np.array([0.05, 0.03, 0.01, 0.02])
    singles = [pricer.option(index, d, d, k, "floor") for d, k in zip(days, strikes)]
    assert pricer.option(index, days, days, strikes, "floor") == close(singles, 1e-13)
    with refuses("fixing_date has 4, strike has 2"):
        pricer.option(index, days, days[0], [0.01, 0.02], "cap")


def test_a_swap_at_its_par_spread_is_worth_nothing():
    pricer = qlc.MarketPricer(swaption_vols())
    spread = qlc.par_spread(
        cms_leg(), overnight_leg(dates=schedule(5), paymentLag=2), pricer, sloped()
    )
    funding = overnight_leg(dates=schedule(5), paymentLag=2, spreads=[spread])
    swap = priced(qlc.adjusted(ql.Swap(funding, cms_leg()), pricer), sloped())
    assert swap.NPV() == close(0, 1e-7) and len(rates(swap.leg(0))) == 5
