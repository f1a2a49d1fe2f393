"""`fit_smiles` and `SabrSmiles`: the volatilities themselves."""

import numpy as np
import pytest
import QuantLib as ql
from cubes import EXPIRIES, OFFSETS, SNAPSHOTS, TENORS, Cube, call_prices, snapshot
from hypothesis import given, strategies as st

import ql_convexity as qlc

from support import (
    ACT365,
    BP,
    TODAY,
    business_day,
    close,
    euribor_swap,
    refuses,
    set_date,
    sloped,
    swaption_vols,
)

needs_cube_quotes = pytest.mark.skipif(
    not hasattr(ql.SwaptionVolatilityCube, "volSpreads"), reason="this wheel hides a cube's nodes"
)
# Either side of the cuts, out to rates of 40%.
WIDE = np.sinh(np.linspace(-6, 6, 401)) / 500


def assert_no_arbitrage(smiles, index, day):
    strikes = index.fixing(day) + WIDE
    slopes = np.diff(call_prices(smiles, index, day, strikes)) / np.diff(strikes)
    # A volatility is inverted to rounding, and strikes are 0.6 bp apart.
    assert slopes[0] >= -1 - 1e-10 and slopes[-1] <= 1e-10 and (np.diff(slopes) >= -1e-10).all()


@needs_cube_quotes
@pytest.mark.parametrize("name", [*SNAPSHOTS, "eur-2014-02-03"])
def test_a_real_cube_is_fitted_without_arbitrage_and_keeps_its_money(name):
    market = snapshot(name)
    smiles, random = qlc.fit_smiles(market.cube), np.random.default_rng(1)
    clean = np.abs(smiles.errors).max(axis=2) < 0.5
    assert np.sqrt(np.mean(smiles.errors[clean] ** 2)) < 0.1
    # Three smiles of 2024 have a wrong at-the-money quote, and four short ones of 2014 are wild.
    assert (~clean).sum() == {"eur-2024-06-03": 3, "eur-2014-02-03": 4}.get(name, 0)
    awkward = [(365, 20), (600, 17), (730, 15), (3, 1), (14000, 40)]
    for days, years in [*awkward, *zip(random.integers(5, 9000, 6), random.integers(1, 31, 6))]:
        day, index = (
            market.calendar.adjust(market.today + int(days)),
            euribor_swap(f"{years}Y", market.forecast, market.discount),
        )
        day = index.fixingCalendar().adjust(day)
        assert_no_arbitrage(smiles, index, day)
        forward, time = index.fixing(day), ACT365.yearFraction(market.today, day)
        own = market.atm.volatility(day, index.tenor(), forward) * np.sqrt(time)
        formula = ql.blackFormula if "2014" in name else ql.bachelierBlackFormula
        expected = formula(ql.Option.Call, forward, forward, own)
        assert call_prices(smiles, index, day, [forward])[0] == close(expected, 1e-13)


@needs_cube_quotes
def test_the_quotes_that_had_to_move_are_listed():
    table = qlc.fit_smiles(snapshot("eur-2024-06-03").cube).table
    assert set(zip(table["expiry"], table["tenor"])) == {
        ("1Y", "20Y"),
        ("2Y", "15Y"),
        ("2Y", "20Y"),
    }
    assert all("butterfly arbitrage" in reason for reason in table["reason"])
    table = qlc.fit_smiles(snapshot("eur-2014-02-03").cube).table
    assert set(table["expiry"]) == {"3M", "1Y"}


@pytest.mark.parametrize(
    "terms",
    [{}, {"vol": 0.25, "kind": ql.ShiftedLognormal, "shift": 0.01, "spread": lambda k: -k}],
)
def test_errors_are_the_surface_less_the_cubes_own_volatility(terms):
    cube = Cube(**terms)
    smiles, day = cube.fit(), cube.vols.optionDateFromTenor(ql.Period("5Y"))
    forward, root = cube.index.fixing(day), np.sqrt(ACT365.yearFraction(TODAY, day))
    section, strikes = cube.vols.smileSection(day, ql.Period("10Y")), forward + np.array(OFFSETS)
    quoted = [
        ql.bachelierBlackFormulaImpliedVol(
            ql.Option.Call, k, forward, root**2, section.optionPrice(k)
        )
        for k in strikes
    ]
    errors = (smiles.volatility(cube.index, day, strikes) - quoted) / BP
    assert errors == close(smiles.errors[1, 1], 1e-7)  # Two inversions of a price.
    assert np.abs(errors).max() < 0.1 and not len(smiles.table["reason"])


@given(st.integers(0, 7).filter(lambda k: k != 3), st.floats(-0.005, 0.01), st.integers(30, 4000))
def test_no_quote_can_put_arbitrage_into_the_surface(k, spike, days):
    cube = Cube()
    cube.spreads[1][1][k].setValue(spike)
    assert_no_arbitrage(cube.fit(), cube.index, cube.index.fixingCalendar().adjust(TODAY + days))


def test_a_surface_follows_quotes_curves_tails_and_the_date():
    level, tail = ql.SimpleQuote(0.03), ql.SimpleQuote(6.0)
    lognormal = {"vol": 0.25, "kind": ql.ShiftedLognormal, "spread": lambda k: -k}
    cube = Cube(euribor_swap(forecast=sloped(level)), **lognormal)
    smiles, where = cube.fit(tail), (cube.index, business_day(7), [0.01, 0.04, 0.2])
    moves = [
        lambda: cube.spreads[1][1][6].setValue(-0.015),
        lambda: cube.atm[2][1].setValue(0.26),
        lambda: level.setValue(0.035),
        lambda: tail.setValue(3.0),
        lambda: set_date(TODAY + 30),
    ]
    for move in moves:
        before = smiles.volatility(*where)
        move()
        assert smiles.volatility(*where) == close(cube.fit(tail.value()).volatility(*where), 1e-13)
        assert np.abs(smiles.volatility(*where) - before).max() > 1e-7


def test_a_handle_gives_what_its_cube_does_and_can_be_relinked():
    cube, other = Cube(), Cube(vol=0.01)
    handle = ql.RelinkableSwaptionVolatilityStructureHandle(cube.vols)
    with refuses("does not show its expiries; give expiries="):
        qlc.fit_smiles(handle)
    smiles = qlc.fit_smiles(handle, expiries=EXPIRIES, tenors=TENORS, strikes=OFFSETS)
    where = cube.index, business_day(7), [0.01, 0.04, 0.2]
    good = cube.spreads[0][0][0].value()
    cube.spreads[0][0][0].setValue(np.nan)
    with refuses("the 1Y into 2Y smile: a quote at or next to it"):
        smiles.volatility(*where)
    cube.spreads[0][0][0].setValue(good)
    assert smiles.volatility(*where) == close(cube.fit().volatility(*where), 1e-11)
    handle.linkTo(other.vols)
    assert smiles.volatility(*where) == close(other.fit().volatility(*where), 1e-11)


def test_a_tail_by_tenor_moves_only_far_strikes_of_that_tenor():
    cube, day = Cube(), business_day(10)
    even, uneven = cube.fit(6.0), cube.fit({"2Y": 6.0, ql.Period("10Y"): 2.0})
    strikes, two = [0.03, 0.05, 0.3], euribor_swap("2Y")
    assert (even.volatility(two, day, strikes) == uneven.volatility(two, day, strikes)).all()
    change = uneven.volatility(cube.index, day, strikes) - even.volatility(cube.index, day, strikes)
    assert change[0] == change[1] == 0 and change[2] > 10 * BP


@pytest.mark.parametrize(
    "value", [*(pytest.param(x, marks=needs_cube_quotes) for x in (np.nan, np.inf)), -0.02, 12.0]
)
def test_a_bad_quote_is_named_and_can_be_put_right(value):
    cube = Cube()
    smiles, quote = cube.fit(), cube.spreads[2][1][5]
    good, errors = quote.value(), smiles.errors
    quote.setValue(value)
    for ask in (cube.fit, lambda: smiles.errors):
        with refuses(r"the 10Y into 10Y smile.*\+100 bp"):
            ask()
    quote.setValue(good)
    assert (smiles.errors == errors).all()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"tail": 1.0}, "must exceed 1"),
        ({"tail": {"10Y": float("nan")}}, r"tail\[10Y\]"),
        ({"tail": {}}, "not empty"),
        ({"strikes": [100]}, "100 bp is 0.01"),
        ({"expiries": ["5Y", "1Y"]}, "increasing"),
        ({"strikes": np.linspace(0, 0.1, 102)}, "strikes; the limit is 101"),
        ({"index": ql.Euribor6M()}, "a swap index"),
        ({"vols": swaption_vols(80.0)}, "1Y into 2Y smile.*decimals"),
        ({"vols": swaption_vols(0.2, ql.ShiftedLognormal)}, "give index="),
        ({"vols": "cube"}, "vols"),
    ],
)
def test_bad_arguments_of_the_fit(keywords, message):
    nodes = {"vols": swaption_vols(), "expiries": EXPIRIES, "tenors": TENORS, "strikes": OFFSETS}
    with refuses(message):
        qlc.fit_smiles(**nodes | keywords)


def test_bad_questions_to_a_surface():
    smiles, index, day = Cube().fit(), euribor_swap(), business_day(5)
    for question, message in [
        ((ql.Euribor6M(sloped()), day, [0.03]), "not a swap rate"),
        ((index, TODAY, [0.03]), "no smile"),
        ((index, ql.Date(25, 12, 2030), [0.03]), "not a fixing day"),
        ((index, day, [np.nan]), "finite"),
        ((index, day, ["3%"]), "must be numbers"),
    ]:
        with refuses(message):
            smiles.volatility(*question)


@given(st.floats(0.1, 1), st.floats(-0.7, 0.7), st.floats(0.05, 0.5), st.sampled_from([0, 0.02]))
def test_sabr_prices_are_those_of_quantlibs_formula(beta, rho, nu, shift):
    index, day, strikes = euribor_swap(), business_day(3), [0.015, 0.03, 0.05, 0.08]
    forward, time = index.fixing(day), ACT365.yearFraction(TODAY, day)
    alpha = 0.008 / (forward + shift) ** beta
    section = ql.SabrSmileSection(time, forward, [alpha, beta, nu, rho], shift)
    smiles = qlc.SabrSmiles(["5Y"], ["10Y"], alpha, beta, rho, nu, shift=shift, cutoff=0.1)
    expected = [section.optionPrice(strike) for strike in strikes]
    assert call_prices(smiles, index, day, strikes) == close(expected, 1e-13)


def test_normal_sabr_is_hagans_formula_at_a_beta_of_zero():
    index, day, strikes = euribor_swap(), business_day(3), np.array([-0.01, 0.02, 0.06])
    forward, time, (alpha, rho, nu) = (
        index.fixing(day),
        ACT365.yearFraction(TODAY, day),
        (0.008, 0.2, 0.3),
    )
    # QuantLib's normal formula needs positive rates, and a shift changes nothing at a beta of zero.
    terms = time, alpha, 0.0, nu, rho, 1.0, ql.Normal
    expected = [ql.shiftedSabrVolatility(strike, forward, *terms) for strike in strikes]
    vols = qlc.SabrSmiles(["5Y"], ["10Y"], alpha, 0, rho, nu).volatility(index, day, strikes)
    # It writes F - K as a series in the log of their ratio, which errs in the fifth digit here.
    assert vols == pytest.approx(expected, rel=1e-4)


def test_sabr_parameters_are_interpolated_and_live():
    index, day, strikes = euribor_swap("6Y"), TODAY + 730, [0.02, 0.05]
    nu = ql.SimpleQuote(0.3)
    alpha = ql.Matrix([[0.006, 0.008], [0.008, 0.010]])
    smiles = qlc.SabrSmiles(["1Y", "3Y"], ["2Y", "10Y"], alpha, 0, 0.1, [[nu, 0.3], [0.3, 0.3]])
    nu.setValue(0.7)
    middle = qlc.SabrSmiles(["1Y"], ["2Y"], 0.008, 0, 0.1, 0.4)
    assert smiles.volatility(index, day, strikes) == close(
        middle.volatility(index, day, strikes), 1e-14
    )


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"rho": [[0.1, 1.5]]}, "the 5Y into 10Y smile: rho"),
        ({"nu": [[0.3]]}, "a row for each"),
        ({"alpha": 0.8}, "1% is 0.01"),
        ({"alpha": float("nan")}, "alpha"),
        ({"cutoff": 0.01}, "outside cutoff"),
    ],
)
def test_bad_sabr_parameters(keywords, message):
    given = {"alpha": 0.008, "beta": 0, "rho": 0.1, "nu": 0.3} | keywords
    with refuses(message):
        qlc.SabrSmiles(["5Y"], ["2Y", "10Y"], **given).volatility(
            euribor_swap(), business_day(5), 0
        )
