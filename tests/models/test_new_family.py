"""New models, defined in this one file from public names alone."""

from typing import ClassVar

import numpy as np
import pytest
import QuantLib as ql

import ql_convexity as qlc
from ql_convexity import extend

from support import (
    BP,
    close,
    cms_leg,
    hull_white,
    overnight_leg,
    rates,
    refuses,
    schedule,
)


class TwoStateProcess(extend.StateProcess):
    """Ho-Lee, but for one volatility in each of two scenarios that are equally likely.

    The state is the volatility, the Brownian motion and its integral. The first step draws the
    scenario from a second factor.
    """

    factors = 2

    def __init__(self, low, high):
        self.low, self.high = low, high

    def start(self, paths):
        return np.zeros((3, paths))

    def step(self, state, start, end, shocks):
        sigma, w, integral = state
        if start == 0:
            sigma = np.where(np.abs(shocks[1]) > 0.6744897501960817, self.high, self.low)
        later = w + np.sqrt(end - start) * shocks[0]
        return sigma, later, integral + (w + later) * (end - start) / 2

    def log_bonds(self, state, time, maturities):
        sigma, w, _ = state
        tau = np.maximum(maturities - time, 0.0)[:, None]
        return -sigma * w * tau - sigma**2 * time * tau * (time + tau) / 2

    def log_discount(self, state, time):
        sigma, _, integral = state
        return -sigma * integral - sigma**2 * time**3 / 6


class UncertainVolatility(extend.SimulatedModel):
    """It is neither Gaussian nor Cheyette. Its prices are the mean of two Ho-Lee prices."""

    ranges: ClassVar = {"low": extend.VOLATILITY, "high": extend.VOLATILITY}

    def process(self, low, high):
        return TwoStateProcess(low(0.0), high(0.0))


class OwnHullWhite(extend.GaussianModel):
    ranges: ClassVar = {"speed": extend.REVERSION, "level": extend.VOLATILITY}

    def bond_volatility(self, t, maturity, speed, level):
        return (-level(t) * np.expm1(-speed(t) * (maturity - t)) / speed(t))[..., None]


def simulated(model):
    return qlc.ModelPricer(model, paths=16_384, steps_per_year=12)


@pytest.mark.parametrize(
    "make",
    [
        lambda: cms_leg(dates=schedule(6, "2Y")),
        lambda: cms_leg(dates=schedule(6, "2Y"), floors=[0.03]),
        lambda: overnight_leg(dates=schedule(6, "2Y"), paymentLag=60),
    ],
)
def test_a_new_family_prices_a_leg(make):
    book, pricer = qlc.Book([make()]), simulated(UncertainVolatility(low=0.004, high=0.014))
    assert pricer.method == "monte_carlo"
    low, high = (book.rates(qlc.ModelPricer(qlc.HoLee(sigma))) for sigma in (0.004, 0.014))
    table = book.table(pricer)
    errors = BP * table["stderr_bp"]
    assert (np.abs(table["rate"] - (low + high) / 2) < 4 * errors + 1e-9).all()
    # The simulation is precise enough to tell the mixture from either of its scenarios.
    assert abs(high - low)[-1] / 2 > 8 * errors[-1]


def test_a_new_family_is_live_in_the_users_own_coupons():
    high, leg = ql.SimpleQuote(0.01), cms_leg(dates=schedule(3, "1Y"))
    qlc.set_coupon_pricer(leg, simulated(UncertainVolatility(low=0.004, high=high)))
    before = rates(leg)
    high.setValue(0.014)
    expected = qlc.Book([leg]).rates(simulated(UncertainVolatility(low=0.004, high=0.014)))
    assert rates(leg) == close(expected, 1e-9)  # A carrier's own tolerance.
    assert expected[-1] > before[-1] + BP


def test_a_new_gaussian_model_is_priced_and_fitted_as_a_built_in_one():
    own = OwnHullWhite(speed=0.03, level=0.01)
    book = qlc.Book([cms_leg(floors=[0.02])])
    # One integrates the variance in closed form, and the other by quadrature.
    assert book.rates(qlc.ModelPricer(own)) == close(book.rates(hull_white()), 1e-12)
    market = qlc.sample.Market()
    quotes = market.atm, market.swap_index("10Y"), ["2Y", "5Y"]
    steps = qlc.Piecewise([2.1], [0.01, 0.01])
    ours = qlc.calibrate(OwnHullWhite(speed=0.03, level=steps), *quotes).model
    built_in = qlc.calibrate(qlc.HullWhite(0.03, steps), *quotes).model
    assert ours.speed == 0.03
    assert ours.level.values == close(built_in.sigma.values, 1e-9)  # The solver's tolerance.


def test_what_a_new_model_gets_wrong_or_cannot_do_is_refused():
    model = UncertainVolatility(low=0.004, high=0.014)
    with refuses("must be one of monte_carlo"):
        qlc.ModelPricer(model, "exact")
    with refuses("a quanto needs the model's bond volatility"):
        qlc.Book([cms_leg()]).rates(qlc.QuantoPricer(simulated(model), 0.1, 0.3))
    with refuses(r"takes the parameters \['high', 'low'\]"):
        UncertainVolatility(sigma=0.01)
    with refuses("jumps at 2 years"):
        UncertainVolatility(low=qlc.Piecewise([2], [0.004, 0.005]), high=0.01)

    class Absolute(UncertainVolatility):
        def process(self, low, high):
            process = super().process(low, high)
            process.log_bonds = lambda state, time, maturities: (
                -0.03 * maturities[:, None] + state[0]
            )
            return process

    with refuses("relative to its forward value"):
        Absolute(low=0.004, high=0.014)
