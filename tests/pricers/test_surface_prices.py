"""`MarketPricer` on a `SmileSurface`."""

from functools import partial
from itertools import pairwise

import numpy as np
import pytest
import QuantLib as ql
from cubes import OFFSETS, SNAPSHOTS, Cube, call_prices, flat_surface, snapshot
from scipy.integrate import cubature, simpson
from scipy.special import ndtr, ndtri

import ql_convexity as qlc

from market import linear_tsr_pricer
from support import (
    ACT360,
    ACT365,
    BP,
    TARGET,
    TODAY,
    add_fixings,
    business_day,
    calculated,
    close,
    cms_leg,
    euribor_swap,
    handle,
    ibor_leg,
    priced,
    rates,
    refuses,
    schedule,
    set_date,
    sloped,
    spread_leg,
    swaption_vols,
    warns,
    with_shown_strikes,
)

pytestmark = pytest.mark.filterwarnings("error::ql_convexity.ConvexityWarning")
MAPPINGS = ["linear_tsr", "linear", "standard", "exact_yield", "parallel", "non_parallel"]


def ten_years():
    return euribor_swap(), business_day(10), business_day(11)


@pytest.mark.parametrize("terms", [{}, {"caps": [0.04], "floors": [0.02]}])
def test_a_flat_surface_gives_quantlibs_linear_tsr_rates(terms):
    leg = cms_leg(dates=schedule(10), **terms)
    ours = calculated(leg, qlc.MarketPricer(flat_surface(), mean_reversion=0.02))
    ql.setCouponPricer(leg, linear_tsr_pricer(swaption_vols(), 0.02, (-0.3, 0.4)))
    assert ours == close(rates(leg), 1e-4 * BP)  # QuantLib's integral is good to 1e-10.


@pytest.mark.parametrize("mapping", MAPPINGS)
def test_a_flat_surface_gives_what_its_structure_does(mapping):
    ours, released = (
        qlc.MarketPricer(vols, mapping=mapping, mean_reversion=0.02)
        for vols in (flat_surface(), swaption_vols())
    )
    # A curved mapping is a broken line here, which errs by under 0.001 bp.
    assert ours.cms(*ten_years()).rate == close(released.cms(*ten_years()).rate, 1e-3 * BP)
    for kind in ("cap", "floor"):
        option = *ten_years(), 0.04, kind
        assert ours.option(*option) == close(released.option(*option), 1e-3 * BP)
    digital = *ten_years(), 0.04, "digital_cap"
    assert ours.option(*digital) == close(released.option(*digital), 1e-6)


bachelier_calls = np.vectorize(partial(ql.bachelierBlackFormula, ql.Option.Call))


def integral(function, edges, tolerance):
    """An adaptive rule between each pair of edges, for a function of arrays."""
    parts = [
        cubature(lambda x: function(x[:, 0]), [low], [high], atol=tolerance)
        for low, high in pairwise(edges)
    ]
    assert all(part.status == "converged" for part in parts)
    return sum(part.estimate for part in parts)


@pytest.mark.parametrize("tail", [2.0, 6.0])
def test_the_adjustment_is_the_integral_to_infinity_of_the_surfaces_own_prices(tail):
    smiles, (index, day, paid) = Cube().fit(tail), ten_years()
    forward, time = index.fixing(day), ACT365.yearFraction(TODAY, day)

    def price(x):
        deviation = smiles.volatility(index, day, forward + x) * np.sqrt(time)
        return bachelier_calls(abs(x), 0.0, deviation)

    # Each side is taken outwards, because `cubature` mishandles a range from minus infinity.
    puts = integral(lambda x: price(-x), (0.0, -OFFSETS[0], np.inf), 1e-11)
    calls = integral(price, (0.0, OFFSETS[-1], np.inf), 1e-11)
    variance = 2 * (puts + calls)
    normal = qlc.MarketPricer(swaption_vols(), method="atm").cms(index, day, paid).adjustment
    expected = normal * variance / (0.008**2 * time)
    assert qlc.MarketPricer(smiles).cms(index, day, paid).adjustment == close(expected, 1e-4 * BP)


@pytest.mark.parametrize("mapping", ["linear_tsr", "non_parallel"])
def test_closed_forms_agree_with_replication_of_the_payoff(mapping):
    pricer = qlc.MarketPricer(Cube().fit(3.0), mapping=mapping, bounds=(0.0, 0.05))
    cap = pricer.expected_payoff(*ten_years(), lambda r: np.maximum(r - 0.05, 0), kinks=[0.05])
    # The documented error of a curved mapping's broken line.
    assert pricer.option(*ten_years(), 0.05, "cap") == close(cap, 0.003 * BP)
    wings = pricer.wings(*ten_years())
    assert pricer.cms(*ten_years()).adjustment == close(wings.adjustment, 0.003 * BP)
    assert wings.truncation + wings.arbitrage < 0.001 * BP


@pytest.mark.parametrize("name", SNAPSHOTS)
def test_nothing_warns_on_the_real_cubes_and_no_bound_matters(name):
    market = snapshot(name)
    smiles = qlc.fit_smiles(market.cube)
    legs = [market.cms_leg(tenor, 30, "1Y") for tenor in ("1Y", "2Y", "10Y", "30Y")]
    book = qlc.Book(legs + [with_shown_strikes(leg, 0.06, 0.0) for leg in legs])
    wide, narrow = (
        book.rates(qlc.MarketPricer(smiles, mean_reversion=0.02, bounds=bounds))
        for bounds in (None, (0.0, 0.1))
    )
    assert (wide == narrow).all()


def differences(price, quote):
    """First and second derivatives, a row for each bump from 0.01 to 10 bp."""
    base, centre, result = quote.value(), price(), []
    for bump in BP * np.array([0.01, 0.1, 1.0, 10.0]):
        up, down = [(quote.setValue(base + h), price())[1] for h in (bump, -bump)]
        result.append([(up - down) / (2 * bump), (up - 2 * centre + down) / bump**2])
    quote.setValue(base)
    return np.array(result)


@pytest.mark.parametrize("name", SNAPSHOTS)
def test_gamma_and_vega_do_not_depend_on_the_bump(name):
    market, zero, vol = snapshot(name), ql.SimpleQuote(0.0), ql.SimpleQuote(0.0)
    curve = ql.YieldTermStructureHandle(ql.ZeroSpreadedTermStructure(market.forecast, handle(zero)))
    index, real = market.swap_index("10Y").clone(curve), market.cube
    atm = ql.SpreadedSwaptionVolatility(real.atmVol(), handle(vol))
    nodes = real.optionTenors(), real.swapTenors(), real.strikeSpreads()
    spreads = ql.SwaptionVolatilityCube.volSpreads(real)
    cube = ql.InterpolatedSwaptionVolatilityCube(
        ql.SwaptionVolatilityStructureHandle(atm), *nodes, spreads, index, index, False
    )
    pricer = qlc.MarketPricer(qlc.fit_smiles(cube), mean_reversion=0.02)
    rate = index, market.calendar.advance(market.today, 10, ql.Years), market.today + 4000
    for price in (lambda: pricer.cms(*rate).rate, lambda: pricer.option(*rate, 0.03, "cap")):
        gammas, vegas = differences(price, zero)[:, 1], differences(price, vol)[:, 0]
        assert gammas == pytest.approx(gammas[2], rel=0.02)
        assert vegas == pytest.approx(vegas[2], rel=0.02)


def test_the_vega_of_a_wing_quote_does_not_depend_on_the_bump():
    cube = Cube()
    pricer = qlc.MarketPricer(cube.fit())
    # Ten basis points on one quote alone is an arbitrage, so its neighbours bound the bump.
    vegas = differences(lambda: pricer.cms(*ten_years()).rate, cube.spreads[2][1][-1])[:3, 0]
    assert vegas == pytest.approx(vegas[0], rel=0.02)


def test_a_seasoned_bond_follows_the_surface_in_place():
    cube, tail = Cube(), ql.SimpleQuote(6.0)
    add_fixings(cube.index, TODAY - 800, TODAY - 1)
    dates, pricer = schedule(12, start=TODAY - 500), qlc.MarketPricer(cube.fit(tail))
    terms = dates, cube.index, ACT360, ql.Following, 2, [1.0], [0.0], [0.05], [0.01]
    bond = priced(ql.CmsRateBond(2, 100.0, *terms), sloped())
    book = qlc.Book([priced(ql.CmsRateBond(2, 100.0, *terms), sloped())])
    qlc.set_coupon_pricer(bond, pricer)
    values = []
    for quote, value in ((tail, 6.0), (tail, 2.0), (cube.spreads[2][1][-1], 0.005)):
        quote.setValue(value)
        values.append(bond.NPV())
        assert values[-1] == close(book.npv(pricer, sloped())[0], 1e-8)
    assert len(set(values)) == 3


def test_a_funding_leg_takes_its_timing_from_the_surface():
    leg = ibor_leg(isInArrears=True)
    expected = calculated(leg, qlc.MarketPricer(swaption_vols()))
    assert calculated(leg, qlc.MarketPricer(flat_surface())) == close(expected, 1e-6 * BP)


# SABR

STRATA = {"alpha": 0.05 + 0.04 / 9, "beta": 0.5, "rho": -0.25 + 1 / 9, "nu": 0.5 - 0.8 / 9}
BASIS, CUTOFF, TAIL = ql.ActualActual(ql.ActualActual.ISDA), 0.1, 2.5


def strata_market(today, shift):
    """The market of OpenGamma Strata's CMS tests."""
    set_date(today)
    ql.IborCoupon.createIndexedCoupons()
    days = [today + 10 * n for n in range(800)]
    times = [BASIS.yearFraction(today, day) for day in days]
    zeros = np.interp(times, [0, 0.5, 1, 2, 5, 10], [1.5, 1.25, 1.5, 1.75, 1.5, 1.5]) / 100
    curve = ql.YieldTermStructureHandle(ql.ZeroCurve(days, list(zeros), BASIS))
    wings = {"shift": shift, "cutoff": CUTOFF, "tail": TAIL, "day_counter": BASIS}
    smiles = qlc.SabrSmiles(["1Y"], ["5Y"], **STRATA, **wings)
    return ql.EuriborSwapIsdaFixA(ql.Period("5Y"), curve), curve, smiles


@pytest.mark.filterwarnings("ignore:.*the smile has arbitrage")
def test_stratas_cms_cap():
    index, curve, smiles = strata_market(ql.Date(18, 8, 2015), 0.025)
    nominals, dates = [1.0e6, 1.1e6, 0.9e6, 1.2e6, 1.2e6], schedule(5, start=ql.Date(21, 10, 2015))
    legs = [ql.CmsLeg(nominals, dates, index, ACT360, caps=caps) for caps in ([], [0.0125])]
    plain, capped = qlc.Book(legs).npv(qlc.MarketPricer(smiles, mapping="standard"), curve)
    # The two differences of the next test are worth 0.01 bp on this notional, or 6.
    assert plain - capped == close(39_728.513, 8)


def stratas_tail(call, shift):
    """k^-tail exp(a + b / k + c / k^2), through the smile's price and two derivatives."""
    h, cut = 1e-4, CUTOFF + shift
    strikes = cut + h * np.array([-1, 0, 1])
    logs = np.log([call(k - shift) * k**TAIL for k in strikes])
    terms = np.polyfit(1 / strikes, logs, 2)
    return lambda k: (
        call(k) if k < CUTOFF else np.exp(np.polyval(terms, 1 / (k + shift))) / (k + shift) ** TAIL
    )


def standard_moments(call, forward, shift):
    """E[G] and E[G S] over G(forward), for Hagan's standard mapping with a year's delay."""

    def mapping(s):
        return s / (1 + s) / (1 - (1 + s) ** -5)

    def moment(f):
        def term(k, h=1e-4):
            bend = (f(k - h) - 2 * f(k) + f(k + h)) / h**2
            return bend * (call(k) - np.maximum(forward - k, 0))

        edges = 1e-9 - shift, forward, CUTOFF, 1.0, 50.0
        return f(forward) + integral(term, edges, 1e-9)

    return np.array([moment(mapping), moment(lambda s: s * mapping(s))]) / mapping(forward)


@pytest.mark.filterwarnings("ignore:.*the smile has arbitrage")
@pytest.mark.parametrize(("shift", "stratas"), [(0.0, 24.973), (0.025, 56.947)])
def test_the_scaling_and_the_tail_explain_the_gap_to_stratas_adjustment(shift, stratas):
    index, _, smiles = strata_market(ql.Date(18, 8, 2010), shift)
    day, paid = ql.Date(24, 4, 2020), ql.Date(28, 4, 2021)
    forward, time = index.fixing(day), BASIS.yearFraction(ql.Date(18, 8, 2010), day)

    def call(strikes):
        deviations = smiles.volatility(index, day, strikes) * np.sqrt(time)
        return bachelier_calls(strikes, forward, deviations)

    hagan = ql.SabrSmileSection(
        time, forward, [STRATA[k] for k in ("alpha", "beta", "nu", "rho")], shift
    )
    stratas_call = np.vectorize(stratas_tail(hagan.optionPrice, shift))
    weight, moment = standard_moments(stratas_call, forward, shift)
    # Strata divides by G(forward), and prices the shifted rate. Its figure has three decimals.
    assert moment + shift * (weight - 1) - forward == close(stratas * BP, 0.001 * BP)
    weight, moment = standard_moments(call, forward, shift)
    ours = qlc.MarketPricer(smiles, mapping="standard").cms(index, day, paid).rate
    assert ours == close(moment / weight, 0.003 * BP)


def test_sabr_smiles_price_as_quantlibs_sabr_cube_does():
    index, (alpha, beta, nu, rho) = euribor_swap(), (0.04, 0.5, 0.2, -0.2)
    axes = [ql.Period("1Y"), ql.Period("10Y")], [ql.Period("2Y"), ql.Period("30Y")]
    atm = ql.SwaptionVolatilityStructureHandle(
        ql.ConstantSwaptionVolatility(0, TARGET, ql.Following, 0.22, ACT365)
    )
    spreads, known = [[handle(0.0)] * 3] * 4, [list(map(handle, (alpha, beta, nu, rho)))] * 4
    cube = ql.SabrSwaptionVolatilityCube(
        atm, *axes, [-0.01, 0.0, 0.01], spreads, index, index, False, known, [True] * 4, False,
        None, 1.0,
    )  # fmt: skip
    smiles, day = qlc.SabrSmiles(*axes, alpha, beta, rho, nu), cube.optionDateFromTenor(axes[0][1])
    thirty, strikes = euribor_swap("30Y"), [0.01, 0.03, 0.08]
    expected = [cube.smileSection(axes[0][1], axes[1][1]).optionPrice(strike) for strike in strikes]
    assert call_prices(smiles, thirty, day, strikes) == close(expected, 1e-12)
    ours, theirs = (
        qlc.MarketPricer(v, bounds=(0.0, 2.0)).cms(thirty, day, day) for v in (smiles, cube)
    )
    assert ours.rate == close(theirs.rate, 0.01 * BP)  # The cube's integral stops at 200%.


def test_sabr_with_no_cutoff_says_when_its_wings_are_absurd():
    smiles = qlc.SabrSmiles(["10Y"], ["10Y"], 0.2, 1.0, 0.0, 0.4)
    with refuses("give a cutoff"):
        qlc.MarketPricer(smiles).cms(*ten_years())
    smiles = qlc.SabrSmiles(["10Y"], ["10Y"], 0.04, 0.5, 0.0, 0.45)
    with warns("arbitrage|above 200%"):
        qlc.MarketPricer(smiles).cms(*ten_years())


# Copulas


@pytest.mark.parametrize("kind", ["cap", "floor", "digital_cap"])
def test_a_spread_over_a_rate_that_is_all_but_fixed_is_an_option_on_the_other(kind):
    cube, (index, day, paid), two = Cube(), ten_years(), euribor_swap("2Y")
    for row, spreads in zip(cube.atm, cube.spreads):
        row[0].setValue(1e-7)
        for quote in spreads[0]:
            quote.setValue(0.0)
    pricer = qlc.MarketPricer(cube.fit(), mean_reversion=0.02, correlation=0.7)
    expected = pricer.option(index, day, paid, 0.04 + two.fixing(day), kind)
    # The second rate's deviation is 0.003 bp, and a digital's slope is about 5.
    assert pricer.spread_option(index, two, day, paid, 0.04, kind) == close(
        expected, 2e-6 if "digital" in kind else 0.001 * BP
    )


@pytest.mark.parametrize("terms", [{}, {"floors": [0.0]}, {"caps": [0.005]}])
def test_flat_normal_volatilities_give_quantlibs_spread_coupons(terms):
    leg = spread_leg(dates=schedule(10), **terms)
    ours = calculated(leg, qlc.MarketPricer(flat_surface(), mean_reversion=0.02, correlation=0.8))
    native = ql.LognormalCmsSpreadPricer(
        linear_tsr_pricer(swaption_vols(), 0.02, (-0.3, 0.4)), handle(0.8), sloped(0.028), 64
    )
    ql.setCouponPricer(leg, native)
    # QuantLib keeps each variance, where the payment measure lowers it by the adjustment squared.
    # That is 0.7% of the variance at nine years, so 0.35% of a time value of up to 60 bp.
    assert ours == close(rates(leg), 0.2 * BP if terms else 1e-4 * BP)
    assert ours[0] == close(rates(leg)[0], 1e-3 * BP)  # The same at three months.


def test_quantlibs_spread_pricer_misses_its_own_caplet_by_the_variance_that_it_keeps():
    """So no price can equal both more closely than this. A surface's equals the caplet."""
    (ten, day, paid), two = ten_years(), euribor_swap("2Y")
    tenors, counter = [ql.Period(n, ql.Years) for n in (2, 10)], ACT365
    quotes = ql.Matrix([[1e-9, 0.008]] * 2), counter, True, ql.Normal
    vols = ql.SwaptionVolatilityMatrix(TARGET, ql.Following, tenors, tenors, *quotes)
    vols.enableExtrapolation()
    cms = linear_tsr_pricer(vols, 0.02, (-0.3, 0.4))
    start = TARGET.advance(day, 2, ql.Days)
    terms = paid, 1.0, start, paid, 2
    plain = ql.CmsCoupon(*terms, ten)
    plain.setPricer(cms)
    strike = plain.rate()
    caplet = ql.CappedFlooredCmsCoupon(*terms, ten, 1.0, 0.0, strike)
    caplet.setPricer(cms)
    index = ql.SwapSpreadIndex("Steepener", ten, two)
    spread = ql.CappedFlooredCmsSpreadCoupon(*terms, index, 1.0, 0.0, strike - two.fixing(day))
    spread.setPricer(ql.LognormalCmsSpreadPricer(cms, handle(0.0), sloped(0.028), 64))
    native = strike - caplet.rate(), strike - two.fixing(day) - spread.rate()

    pricer = qlc.MarketPricer(qlc.fit_smiles(vols, strikes=[-0.3, 0.3]), mean_reversion=0.02)
    ours = pricer.spread_option(ten, two, day, paid, strike - two.fixing(day), "cap", 0.0)
    assert ours == close(native[0], 0.001 * BP)
    deviation, adjustment = (
        0.008 * counter.yearFraction(TODAY, day) ** 0.5,
        plain.convexityAdjustment(),
    )
    gap = adjustment**2 / (2 * deviation * np.sqrt(2 * np.pi))
    # The next order is smaller by the square of the adjustment over the deviation, about 1%.
    assert native[1] - native[0] == pytest.approx(gap, rel=0.02) and gap > 0.3 * BP


def quantiles(pricer, index, day, paid, z):
    """Rates at normal scores, from the pricer's digitals."""
    strikes = index.fixing(day) + np.sinh(np.linspace(-5, 7.5, 300)) / 150
    with warns("a strike of"):  # The tails reach beyond 100%.
        probabilities = pricer.option(index, day, paid, strikes, "digital_floor")
    return np.interp(
        z, ndtri(np.maximum.accumulate(np.clip(probabilities, 1e-12, 1 - 1e-12))), strikes
    )


def test_copulas_agree_with_a_simulation_of_the_two_distributions():
    (index, day, paid), two, rho = ten_years(), euribor_swap("2Y"), 0.6
    pricer = qlc.MarketPricer(Cube().fit(), mapping="parallel", correlation=rho)
    z, other = np.random.default_rng(1).standard_normal((2, 2**21))
    first = quantiles(pricer, index, day, paid, z)
    second = quantiles(pricer, two, day, paid, rho * z + np.sqrt(1 - rho**2) * other)

    def check(value, sample):
        assert value == close(sample.mean(), 4 * sample.std() / np.sqrt(len(z)))

    spread = index, two, day, paid, 0.02
    check(pricer.spread_option(*spread, "cap"), np.maximum(first - second - 0.02, 0))
    check(pricer.spread_option(*spread, "digital_floor"), 1.0 * (first - second < 0.02))
    # The change of currency weighs each state by the inverse of the FX rate.
    deviation = 0.15 * np.sqrt(ACT365.yearFraction(TODAY, day))
    weights = np.exp(-deviation * (0.4 * z + np.sqrt(0.84) * other) - deviation**2 / 2)
    quanto = qlc.QuantoPricer(pricer, 0.15, 0.4)
    check(quanto.cms(index, day, paid).rate, weights * first)
    check(quanto.option(index, day, paid, 0.07, "cap"), weights * np.maximum(first - 0.07, 0))


def test_correlation_may_step_in_expiry_and_is_implied_back():
    smiles, steps = Cube().fit(), qlc.Piecewise([5], [0.9, 0.5])
    for years, correlation in ((3, 0.9), (8, 0.5)):
        option = (
            euribor_swap(),
            euribor_swap("2Y"),
            business_day(years),
            business_day(9),
            0.0,
            "cap",
        )
        price = qlc.MarketPricer(smiles, correlation=steps).spread_option(*option)
        implied = qlc.implied_correlation(qlc.MarketPricer(smiles), *option, price)
        assert implied == close(correlation, 1e-8)
    with refuses("price"):
        qlc.implied_correlation(qlc.MarketPricer(smiles), *option, 0.5)


@pytest.mark.parametrize("weights", [(2.0, -0.5), (-1.0, 3.0), (1.0, 1.0)])
def test_a_spread_of_any_weights_on_flat_volatilities_is_normal(weights):
    index = ql.SwapSpreadIndex("Mix", euribor_swap(), euribor_swap("2Y"), *weights)
    start, end = business_day(1), business_day(2)
    coupon = ql.CappedFlooredCmsSpreadCoupon(end, 1.0, start, end, 2, index, 1.0, 0.0, 0.06)
    ours, normal = (
        qlc.MarketPricer(vols, correlation=0.8).coupon(coupon).rate
        for vols in (flat_surface(), swaption_vols())
    )
    assert ours == close(normal, 0.05 * BP)  # As above, at one year.


@pytest.mark.parametrize("correlation", [-0.5, 0.8, 0.99])
def test_a_spread_digital_is_the_slope_of_its_call(correlation):
    pricer, (index, day, paid) = (
        qlc.MarketPricer(Cube().fit(), correlation=correlation),
        ten_years(),
    )
    option = partial(pricer.spread_option, index, euribor_swap("2Y"), day, paid)
    slope = (option(0.00499, "cap") - option(0.00501, "cap")) / 2e-5
    # The rule's nodes move with the strike.
    assert option(0.005, "digital_cap") == close(slope, 1e-5)


@pytest.mark.parametrize("correlation", [0.8, 0.99])
def test_spread_digitals_against_a_fine_sum_over_the_second_rate(correlation):
    pricer, (first, *dates) = qlc.MarketPricer(Cube().fit(), correlation=correlation), ten_years()
    second, grid = euribor_swap("2Y"), 0.03 + 0.02 * np.sinh(np.linspace(-7, 7, 4001))
    middles = (grid[1:] + grid[:-1]) / 2

    def above(index, strikes):
        with warns("a strike of"):  # The tails reach beyond 100%.
            return np.clip(pricer.option(index, *dates, strikes, "digital_cap"), 1e-15, 1 - 1e-15)

    probabilities, centre = (
        -np.diff(above(second, grid)),
        correlation * ndtri(above(second, middles)),
    )
    for strike in (-0.005, 0.0, 0.003, 0.01):
        given = ndtr((ndtri(above(first, middles + strike)) - centre) / np.sqrt(1 - correlation**2))
        digital = pricer.spread_option(first, second, *dates, strike, "digital_cap")
        # Each sum is good to a few millionths. Panels across the tails' cuts miss by 1e-3.
        assert digital == close(probabilities @ given, 1e-5)


def test_a_spread_digital_counts_the_mass_at_a_lognormal_bound():
    smiles = qlc.SabrSmiles(["10Y"], ["10Y"], 0.04, 0.5, 0.0, 0.1, shift=0.02, cutoff=0.1)
    pricer, (first, *dates) = qlc.MarketPricer(smiles, correlation=0.9), ten_years()
    assert pricer.option(first, *dates, -0.0195, "digital_floor") > 0.003
    option = partial(pricer.spread_option, first, euribor_swap("2Y"), *dates)
    strikes = np.linspace(-0.008, -0.004, 5)
    # Simpson's rule on 10 bp steps, against a mass that is 30 times the tolerance.
    area = simpson([option(strike, "digital_cap") for strike in strikes], x=strikes)
    assert area == close(option(-0.008, "cap") - option(-0.004, "cap"), 0.004 * 1e-4)


def test_a_negative_probability_warns_where_an_option_depends_on_it():
    terms, (first, *dates) = (["10Y"], ["10Y"], 0.05, 0.5, -0.15, 0.4), ten_years()
    pricer = qlc.MarketPricer(qlc.SabrSmiles(*terms, cutoff=0.1), correlation=0.9)
    spread = first, euribor_swap("2Y"), *dates, 0.004, "cap"
    usual = pricer.option(first, *dates, 0.02, "digital_cap")
    with warns("negative probability"):
        assert pricer.option(first, *dates, 0.0001, "digital_cap") < usual
    with warns("negative probability"):
        pricer.spread_option(*spread)
    remedy = qlc.MarketPricer(qlc.SabrSmiles(*terms, cutoff=(0.015, 0.1)), correlation=0.9)
    assert remedy.option(first, *dates, 0.0001, "digital_cap") > usual
    assert remedy.spread_option(*spread) > 0
