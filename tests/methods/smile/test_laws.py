"""The laws behind a surface, against integrals of their own densities."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.stats import multivariate_normal

from ql_convexity.methods.numerics.black import Marginal, implied_deviation
from ql_convexity.methods.smile import fitting, repair
from ql_convexity.methods.smile.collocation import KNOTS, Spline
from ql_convexity.methods.smile.copula import both_below
from ql_convexity.methods.smile.laws import SmileLaw

from support import close

ONE = np.ones(1)
shapes = st.tuples(st.floats(-0.4, 0.4), st.floats(0, 0.1), st.floats(0, 0.5))


def law(shape, tail, cuts=(-2.0, 2.5)):
    skew, bend, ripple = shape
    slopes = np.exp(skew * KNOTS + bend * KNOTS**2 + ripple * np.sin(KNOTS))
    return SmileLaw(Spline(slopes[None], ONE), 0 * ONE, ONE, ONE, np.array([cuts]), tail * ONE)


def price(rate, x):
    return rate.prices(np.array([x])).item()


@given(shapes, st.floats(1.1, 50))
def test_any_slopes_and_tail_give_a_distribution_with_mean_zero(shape, tail):
    rate, x = law(shape, tail), np.linspace(-12, 12, 2401)
    calls = rate.prices(x[None])[0] + np.maximum(-x, 0)
    # Both to the rounding of prices near one.
    assert (np.diff(calls) <= 1e-14).all() and (np.diff(calls, 2) >= -1e-14).all()
    # The call and the put at the forward are computed apart, and agree only if the mean is zero.
    assert price(rate, -1e-300) == close(price(rate, 0.0), 1e-13)
    assert price(rate, 0.0) == close(1 / np.sqrt(2 * np.pi), 1e-13)


@given(shapes, st.floats(2.5, 50))
def test_the_variance_is_twice_the_area_under_the_prices(shape, tail):
    rate, edges = law(shape, tail), (-np.inf, -2.0, 0.0, 2.5, np.inf)
    area = sum(quad(lambda x: price(rate, x), *ends)[0] for ends in pairwise(edges))
    assert rate.variance[0] == pytest.approx(2 * area, rel=1e-7)  # quad's default accuracy.


@pytest.mark.parametrize("tail", [1.5, 6.0, 30.0])
def test_a_tail_keeps_the_density_at_its_cut_and_decays_with_its_power(tail):
    rate, h = law((0.2, 0.05, 0.0), tail), 1e-4

    def density(x):
        return (price(rate, x - h) - 2 * price(rate, x) + price(rate, x + h)) / h**2

    for cut in (-2.0, 2.5):
        # Each side is carried to the cut along its own slope, which leaves rounding over h squared.
        below, above = (2 * density(cut + step) - density(cut + 2 * step) for step in (-h, h))
        assert below == close(above, 1e-6)
    assert np.log2(price(rate, 1e6) / price(rate, 2e6)) == pytest.approx(tail, rel=1e-3)


def test_the_fit_has_the_derivatives_of_its_cost():
    x = np.array([[-2.0, -1.0, -0.3, 0.0, 0.5, 1.5, 3.0]])
    prices = Marginal(np.zeros(()), 1 + 0.05 * x + 0.03 * x**2).time_value(x)
    targets = fitting.Targets.of(x, prices, np.isfinite(x))
    start, h, unit = 0.1 * np.cos(KNOTS)[None], 5e-5, np.eye(len(KNOTS))
    centre = fitting.Expansion(start, targets, with_moves=True)
    # A common factor takes any step to one that keeps the price at the money.
    keeping = unit - centre.normal / centre.normal.sum()
    hessian = keeping.T @ centre.hessian(centre.misses)[0] @ keeping
    for k, step in enumerate(h * unit):
        up, down = (fitting.Expansion(start + sign * step, targets, False) for sign in (1, -1))
        # Central differences err by h squared times derivatives of order one.
        assert centre.gradient[0, k] == close((up.cost - down.cost)[0] / (2 * h), 1e-9)
        assert hessian[k] == close((up.gradient - down.gradient)[0] / (2 * h), 1e-8)


@given(st.floats(-0.8, 0.8), st.floats(0.0, 0.5), st.floats(0.2, 5.0))
def test_the_fit_of_a_smooth_smile_ends_at_a_minimum(rho, nu, reach):
    x = reach * np.array([[-1.0, -0.5, -0.25, -0.1, 0.0, 0.1, 0.25, 0.5, 1.0]])
    vols = (1 + 2 * rho * nu * x + (nu * x) ** 2) ** 0.25
    prices = Marginal(np.zeros(()), vols).time_value(x)
    targets = fitting.Targets.of(x, prices, np.isfinite(x))
    found = fitting.fit(targets)
    assert fitting.polished(found, targets)[1].all()
    others = found + 1e-3 * np.vstack([np.eye(len(KNOTS)), -np.eye(len(KNOTS))])
    costs = [fitting.Expansion(each[None], targets, False).cost[0] for each in (*found, *others)]
    assert np.argmin(costs) == 0


@given(st.integers(0, 6).filter(lambda k: k != 3), st.floats(0.3, 0.6))
def test_a_repair_moves_a_single_bad_quote_and_no_more_than_back(k, spike):
    x = np.array([-1.5, -1.0, -0.5, 0.0, 0.5, 1.0, 1.5])
    vols = 1 + 2 * spike * (np.arange(7) == k)
    prices, used = Marginal(np.zeros(()), vols).time_value(x), np.ones((1, 7), dtype=bool)
    assert repair.arbitrage(x[None], prices[None], used).any()
    vegas = np.exp(-((x / vols) ** 2) / 2) / np.sqrt(2 * np.pi)
    mended = repair.repaired(x, prices, vegas)
    assert not repair.arbitrage(x[None], mended[None], used).any()
    assert np.abs(implied_deviation(np.abs(x), mended) - vols).sum() < 2 * spike


@given(st.floats(-4, 4), st.floats(-4, 4), st.floats(-0.99, 0.99))
def test_the_bivariate_normal_is_scipys(h, k, rho):
    expected = multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf([h, k])
    assert both_below(h * ONE, k * ONE, rho * ONE)[0] == close(expected, 1e-11)  # The 1e-12 nudge.
