import math

import numpy as np
import pytest
import QuantLib as ql

import ql_convexity as qlc

from support import (
    ACT365,
    BP,
    SIMPLE,
    TARGET,
    TODAY,
    business_day,
    cheyette,
    close,
    euribor_swap,
    flat,
    g2,
    hull_white,
    in_years,
    market_pricer,
    refuses,
    sloped,
    unit_ibor,
    unit_swap,
)

FX_VOL, RHO = 0.15, 0.6


def two_currencies(eta, a, count=100_000, steps=60):
    """A 10-year swap rate in five years, and the weight of a payment then in the other currency.

    Everything is simulated in the rate's own currency, with no quanto drift anywhere. A unit of the
    payment currency is worth one over the FX forward there, which is the weight.
    """
    random, dt = np.random.default_rng(4), 5 / steps
    x, y, log_fx = np.zeros((3, count))
    for step in range(steps):
        z, other = (np.concatenate([d, -d]) for d in random.standard_normal((2, count // 2)))
        vol, g = eta(x), -math.expm1(-a * (5 - (step + 0.5) * dt)) / a
        # The measure of the five-year bond, under which one over the forward is a martingale.
        x, y = (
            x + (y + (vol**2 / 2 - a * y) * dt - a * x - vol**2 * g) * dt + vol * math.sqrt(dt) * z,
            y + (vol**2 - 2 * a * y) * dt,
        )
        log_fx += FX_VOL**2 / 2 * dt + FX_VOL * math.sqrt(dt) * (
            RHO * z + math.sqrt(1 - RHO**2) * other
        )
    g = -np.expm1(-a * np.arange(11.0))[:, None] / a
    bonds = np.exp(-0.03 * np.arange(11.0)[:, None] - g * x - g * g * y / 2)
    return (1 - bonds[-1]) / bonds[1:].sum(axis=0), np.exp(-log_fx)


def estimate(samples):
    pairs = samples.reshape(2, -1).mean(axis=0)
    return pairs.mean(), 4 * pairs.std() / math.sqrt(len(pairs))


@pytest.mark.parametrize(
    ("model", "a", "eta", "share"),
    [
        (lambda: qlc.HullWhite(0.1, 0.01, day_counter=SIMPLE), 0.1, lambda x: 0.01 + 0 * x, 0.015),
        (
            lambda: cheyette(10, day_counter=SIMPLE),
            0.03,
            lambda x: 0.01 * np.clip(1 + 10 * x, 0.2, 3),
            0.03,
        ),
    ],
)
def test_sign_and_size_against_a_two_currency_simulation(model, a, eta, share):
    rate, weight = two_currencies(eta, a)
    arguments, inner = (
        (unit_swap(flat(0.03, SIMPLE), 10), in_years(5), in_years(5)),
        qlc.ModelPricer(model()),
    )
    quanto = qlc.QuantoPricer(inner, FX_VOL, RHO)
    drift, error = estimate((rate - rate.mean()) * (weight - 1))
    assert drift < -20 * BP
    # The drift is first order. `share` is the second: the rate's volatility moves with the rate.
    assert quanto.cms(*arguments).rate - inner.cms(*arguments).rate == close(
        drift, error + share * -drift
    )
    if eta(0.01) == eta(0.0):
        cap, error = estimate(np.maximum(rate - 0.035, 0) * weight)
        assert quanto.option(*arguments, 0.035, "cap") == close(cap, error + share * -drift)


def test_the_market_formulas():
    arguments, time = (unit_swap(sloped(), 10), in_years(4), in_years(5)), 1461 / 365
    normal, shifted = market_pricer(), market_pricer(0.2, ql.ShiftedLognormal, 0.01)
    assert qlc.QuantoPricer(normal, FX_VOL, RHO).cms(*arguments).rate == close(
        normal.cms(*arguments).rate - RHO * FX_VOL * 0.008 * time, 1e-15
    )
    factor = math.exp(-RHO * FX_VOL * 0.2 * time)
    assert qlc.QuantoPricer(shifted, FX_VOL, RHO).cms(*arguments).rate == close(
        (shifted.cms(*arguments).rate + 0.01) * factor - 0.01, 1e-15
    )
    index = unit_ibor(sloped())
    black = ql.blackFormula(
        ql.Option.Call,
        0.04,
        (index.fixing(arguments[1]) + 0.01) * factor - 0.01,
        0.2 * math.sqrt(time),
        1.0,
        0.01,
    )
    assert qlc.QuantoPricer(shifted, FX_VOL, RHO).option(
        index, *arguments[1:], 0.04, "cap"
    ) == close(black, 1e-14)


def test_an_overnight_rate_drifts_until_the_middle_of_its_period():
    index, period = ql.Estr(flat(0.0)), (ql.Date(15, 1, 2030), ql.Date(15, 1, 2031))
    expected = -RHO * FX_VOL * 0.008 * ((period[0] - TODAY) / 365 + 0.5)
    for inner in (
        market_pricer(),
        hull_white(0.0, 0.008 * 365 / 360),
        qlc.ModelPricer(qlc.Cheyette(0.0, qlc.LinearLocalVol(0.008 * 365 / 360, 0)), "malliavin"),
    ):
        assert qlc.QuantoPricer(inner, FX_VOL, RHO).overnight(
            index, *period, period[1]
        ).adjustment == close(expected, 1e-12)


def test_a_spread_option_moves_with_the_difference_of_the_drifts():
    ten, two, dates = euribor_swap(), euribor_swap("2Y"), (business_day(5), in_years(6))
    for inner, extra in ((qlc.ModelPricer(g2()), ()), (market_pricer(), (0.7,))):
        quanto = qlc.QuantoPricer(inner, FX_VOL, RHO)
        first, second = (
            quanto.cms(index, *dates).rate - inner.cms(index, *dates).rate for index in (ten, two)
        )
        assert quanto.spread_option(ten, two, *dates, 0.002, "cap", *extra) == close(
            inner.spread_option(ten, two, *dates, 0.002 - first + second, "cap", *extra), 1e-12
        )
    with refuses("need a MarketPricer"):
        qlc.QuantoPricer(hull_white(), FX_VOL, RHO).spread_option(ten, two, *dates, 0.0, "cap", 0.5)


def test_fx_volatility_as_a_number_a_quote_or_a_structure():
    arguments = euribor_swap(), ql.Date(15, 1, 2030), in_years(6)

    def rate(fx_vol, **options):
        return qlc.QuantoPricer(hull_white(), fx_vol, RHO, **options).cms(*arguments).rate

    dates = [in_years(1), arguments[1]]
    curve = ql.BlackVarianceCurve(TODAY, dates, [0.1, FX_VOL], ACT365)
    for fx_vol in (ql.SimpleQuote(FX_VOL), curve, ql.BlackVolTermStructureHandle(curve)):
        assert rate(fx_vol) == close(rate(FX_VOL), 1e-15)
    surface = ql.BlackVarianceSurface(
        TODAY, TARGET, dates, [1.0, 1.2], ql.Matrix([[0.1, 0.2], [0.1, FX_VOL]]), ACT365
    )
    assert rate(surface, fx_strike=1.2) == close(rate(FX_VOL), 1e-15)
    with refuses("give fx_strike"):
        rate(surface)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda: (hull_white(), 10, RHO), "10% is 0.1"),
        (lambda: (hull_white(), -0.1, RHO), "fx_vol is -0.1"),
        (lambda: (hull_white(), FX_VOL, 1.5), r"\[-1, 1\]"),
        (lambda: (g2(), FX_VOL, RHO), "ModelPricer"),
        (
            lambda: (qlc.QuantoPricer(hull_white(), FX_VOL, RHO), FX_VOL, RHO),
            "already a QuantoPricer",
        ),
    ],
)
def test_bad_input(arguments, message):
    with refuses(message):
        qlc.QuantoPricer(*arguments())
