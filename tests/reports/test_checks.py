import numpy as np
import pytest
import QuantLib as ql

import ql_convexity as qlc
from ql_convexity.methods.gaussian import growth, volatility

from support import (
    TODAY,
    add_fixings,
    business_day,
    cms_leg,
    euribor_swap,
    flat,
    g2,
    ibor_leg,
    overnight_leg,
    refuses,
    schedule,
    sloped,
    sofr_swap,
)

MODEL = qlc.HullWhite(0.05, 0.012)


def targets():
    dates, curve = schedule(15, "3Y"), sloped()
    return {
        "cms": cms_leg(euribor_swap("20Y"), dates, gearings=[-2.0]),
        "sofr cms": cms_leg(sofr_swap(), dates, isInArrears=True),
        "arrears": ibor_leg(ql.Euribor1Y(curve), dates, isInArrears=True),
        "collar": cms_leg(dates=dates, caps=[0.05], floors=[0.02]),
        "ibor futures": [qlc.future(code, ql.Euribor3M(curve)) for code in ("FEIH26", "FEIH33")],
        "overnight futures": [qlc.future(code, ql.Sofr(curve)) for code in ("SR3H29", "SR1J27")],
    }


@pytest.mark.parametrize("name", targets())
def test_the_closed_forms_agree_with_quantlibs_simulation(name):
    check = qlc.cross_check(targets()[name], MODEL, paths=10_000)
    assert check.agrees
    # The check has teeth: the largest adjustment is many standard errors from zero.
    assert max(abs(row["adjustment_bp"]) / row["stderr_bp"] for row in check) > 25


@pytest.mark.parametrize("name", ["cms", "sofr cms", "arrears", "collar"])
def test_it_catches_the_papers_misprinted_volatility(name, monkeypatch):
    """The examples of Garcia-Lorite and Merino decay the volatility with calendar time."""
    right = volatility.MeanRevertingVolatility._covariance
    monkeypatch.setattr(
        volatility.MeanRevertingVolatility,
        "_covariance",
        lambda self, i, j, t: right(self, i, j, t) * np.exp(-0.05 * t),
    )
    assert not qlc.cross_check(targets()[name], MODEL, paths=10_000).agrees


@pytest.mark.parametrize("name", ["ibor futures", "overnight futures"])
def test_it_catches_a_wrong_sign_on_the_variance(name, monkeypatch):
    """Their equation (13) has it. An averaged contract has no such term, and stays right."""
    right = growth.moments
    monkeypatch.setattr(
        growth, "moments", lambda *args: right(*args)._replace(variance=-right(*args).variance)
    )
    assert not qlc.cross_check(targets()[name], MODEL, paths=2000).agrees


def test_it_catches_an_approximation_out_of_its_depth():
    leg, model = (
        cms_leg(euribor_swap("30Y"), schedule(1, "1Y", business_day(30))),
        qlc.HullWhite(0.0007, 0.01),
    )
    assert qlc.cross_check(leg, model).agrees
    assert not qlc.cross_check(leg, qlc.ModelPricer(model, "chaos")).agrees


def test_fixed_coupons_have_nothing_to_simulate_and_the_seed_repeats():
    index = euribor_swap()
    add_fixings(index, TODAY - 60, TODAY)
    leg = cms_leg(index, schedule(2, "1Y", TODAY - 30))
    first, again, other = (
        qlc.cross_check(leg, MODEL, paths=200, seed=seed)["simulated_bp"] for seed in (0, 0, 1)
    )
    assert first[0] == 0
    assert first[1] == again[1] != other[1]
    assert qlc.cross_check(leg[0], MODEL).agrees


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qlc.cross_check(overnight_leg(dates=schedule(90)), MODEL), "limit is 20,000"),
        (lambda: qlc.cross_check([], MODEL), "0 floating coupons"),
        (lambda: qlc.cross_check(["SR3Z26"] * 1001, MODEL), "limit is 1,000"),
        (lambda: qlc.cross_check(cms_leg(), MODEL, paths=10**9), "to 2,000,000"),
    ],
)
def test_bad_input(call, message):
    with refuses(message):
        call()


@pytest.mark.parametrize(
    "model",
    [
        g2(),
        qlc.HoLee(0.01),
        qlc.HullWhite(-0.01, qlc.Piecewise([1.0], [0.012, 0.008])),
        qlc.AminJarrow(0.01, -0.0001),
        qlc.Cheyette(0.03, qlc.LinearLocalVol(0.01, 10)),
    ],
    ids=lambda each: type(each).__name__,
)
def test_every_model_has_a_cross_check(model):
    contract = qlc.future("SR3Z27", ql.Sofr(flat(0.03)))
    for target in (cms_leg(dates=schedule(4), caps=[0.05])[-1], contract):
        (row,) = qlc.cross_check(target, model, paths=4000)
        assert row["agrees"] and abs(row["adjustment_bp"]) > 8 * row["stderr_bp"]
