"""`calibrate_caps`, `QuadraticLocalVol`, and fits that the quotes leave open."""

import pickle

import numpy as np
import pytest
import QuantLib as ql
from cubes import snapshot

import ql_convexity as qlc

from support import (
    ROOT,
    TODAY,
    business_day,
    close,
    euribor_swap,
    flat,
    g2,
    optionlet_vols,
    refuses,
    schedule,
    sloped,
    swaption_vols,
    warns,
)

EXPIRIES = ["1Y", "2Y", "5Y"]
STEPS = qlc.Piecewise([1.3, 2.3], [0.01] * 3)


def test_a_fit_to_ibor_caplets_reprices_quantlibs_caps():
    index, vols = ql.Euribor6M(curve := flat(0.03)), optionlet_vols(0.25, ql.ShiftedLognormal, 0.01)
    model = qlc.calibrate_caps(qlc.HullWhite(0.03, 0.01), vols, index, ["5Y"], ["a"]).model
    start = index.valueDate(business_day(5))
    leg = ql.IborLeg([1e6], schedule(0.5, "6M", start), index, withIndexedCoupons=True)
    cap, values = ql.Cap(leg, [index.fixing(business_day(5))]), []
    for engine in (
        ql.BlackCapFloorEngine(curve, ql.OptionletVolatilityStructureHandle(vols)),
        ql.AnalyticCapFloorEngine(ql.HullWhite(curve, 0.03, model.sigma), curve),
    ):
        cap.setPricingEngine(engine)
        values.append(cap.NPV())
    # QuantLib's model lets the rate move until its value date, two days in 1,826.
    assert values[1] == pytest.approx(values[0], rel=1e-3)


@pytest.mark.parametrize(
    "model", [qlc.HullWhite(0.03, STEPS), qlc.Cheyette(0.03, qlc.LinearLocalVol(STEPS, 10))]
)
def test_a_piecewise_volatility_fits_an_overnight_strip_as_a_market_pricer_reads_it(model):
    index, vols = ql.Estr(sloped()), optionlet_vols(0.009)
    fit = qlc.calibrate_caps(model, vols, index, EXPIRIES)
    assert np.abs(fit.errors).max() < 0.001
    start = business_day(2)
    end = index.fixingCalendar().advance(start, 3, ql.Months, ql.ModifiedFollowing)
    period = index, start, end, end
    strike = qlc.ModelPricer(model).overnight(*period).forward
    ours, market = (
        pricer.overnight(*period, floor=strike).adjustment
        for pricer in (qlc.ModelPricer(fit.model), qlc.MarketPricer(optionlet_vols=vols))
    )
    assert ours == pytest.approx(market, rel=1e-5)  # The fit's own tolerance.


def test_effective_volatilities_hold_until_the_last_fixing():
    quotes = qlc.HoLee(0.01), optionlet_vols(0.009), ql.Estr(sloped()), ["1Y"]
    plain, effective = (
        qlc.calibrate_caps(*quotes, effective_vols=e).model.sigma for e in (False, True)
    )
    assert effective / plain == close(np.sqrt((365 + 89) / (365 + 30)), 1e-5)


def test_bad_caplets():
    for index, expiries, message in (
        (euribor_swap(), EXPIRIES, "IBOR or overnight index"),
        (ql.Euribor6M(sloped()), [TODAY], "6M caplet expiring on 2025-01-15: it does not expire"),
        (ql.Euribor6M(sloped()), [], "0 caplets"),
    ):
        with refuses(message):
            qlc.calibrate_caps(qlc.HoLee(0.01), optionlet_vols(), index, expiries)
    with refuses("optionlet_vols"):
        qlc.calibrate_caps(qlc.HoLee(0.01), swaption_vols(), ql.Euribor6M(sloped()), EXPIRIES)


def test_a_quadratic_volatility_fits_a_real_smile_and_its_cms_adjustment(capsys):
    market, offsets = snapshot("eur-2024-06-03"), [-0.02, -0.01, -0.005, 0, 0.005, 0.01, 0.02]
    index = market.swap_index("10Y")
    eta = qlc.QuadraticLocalVol(*(qlc.Piecewise([5], [each] * 2) for each in (0.008, 0, 100)))
    quotes = market.cube, index, ["5Y", "10Y"], ["a"]
    fit = qlc.calibrate(qlc.Cheyette(0.02, eta), *quotes, strike_offsets=offsets, progress=True)
    assert np.sqrt(np.mean(fit.errors**2)) < 0.2 and "trials" in capsys.readouterr().err
    days = [market.calendar.advance(market.today, years, ql.Years) for years in (5, 10)]
    rates = index, days, [day + 365 for day in days]
    grid = qlc.ModelPricer(fit.model).cms(*rates).adjustment
    replicated = qlc.MarketPricer(qlc.fit_smiles(market.cube), mean_reversion=0.02).cms(*rates)
    assert grid == pytest.approx(replicated.adjustment, rel=0.1)
    simulated = qlc.ModelPricer(fit.model, "monte_carlo", paths=2**17).cms(*rates)
    assert (np.abs(grid - simulated.adjustment) < 4 * simulated.stderr).all()


def test_no_curvature_is_the_linear_model():
    rate = euribor_swap(), business_day(5), business_day(5)
    etas = qlc.QuadraticLocalVol(0.01, 10, 0, upper=3), qlc.LinearLocalVol(0.01, 10)
    first, second = (qlc.ModelPricer(qlc.Cheyette(0.03, eta)).cms(*rate).rate for eta in etas)
    assert first == second
    with refuses("QuadraticLocalVol: curvature"):
        qlc.QuadraticLocalVol(0.01, 10, np.nan)


def test_a_stored_quadratic_model_opens():
    """The fixture is from the first release of the class. Never write it again."""
    model = pickle.loads((ROOT / "tests" / "models" / "quadratic-1.pickle").read_bytes())
    for each in (model, pickle.loads(pickle.dumps(model))):
        assert each.curvature.values == (600.0, 250.0)
        assert each.eta(6.0, [0.01, 1.0], 0.0) == close([0.008 * 1.095, 0.04], 1e-15)


def test_g2_on_one_column_stays_near_its_start_and_says_so():
    market, expiries = snapshot("eur-2024-06-03"), ["1Y", "2Y", "5Y", "10Y", "15Y", "20Y"]
    with warns("do not fix a, sigma"):
        fit = qlc.calibrate(g2(), market.atm, market.swap_index("10Y"), expiries)
    assert fit.model.sigma < 0.02 and "sigma" in fit.undetermined and not fit.poor


def test_two_parameters_on_one_swaption_twice_are_undetermined():
    with warns("do not fix a"):
        fit = qlc.calibrate(
            qlc.HullWhite(0.03, 0.01), swaption_vols(), euribor_swap(), ["5Y", "5Y"]
        )
    assert fit.errors == close(0, 0.01) and fit.model.a == close(0.03, 0.02)
