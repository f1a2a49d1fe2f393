import numpy as np
import pytest
import QuantLib as ql

import ql_convexity as qlc

from market import Market
from support import (
    BP,
    close,
    cms_leg,
    flat,
    hull_white,
    market_pricer,
    refuses,
    set_date,
    sloped,
    warns,
)


def prices_from(root, curve, sigma, basis=0.0):
    codes = [f"{root}{month}{year}" for year in range(25, 30) for month in "HU"]
    index = qlc.future(codes[0]).index.clone(curve)
    return {
        code: 100 * (1 - hull_white(0.05, sigma).future(qlc.future(code, index)).rate - basis)
        for code in codes
    }


@pytest.mark.parametrize("root", ["SR3", "SR1", "FEI"])
def test_the_volatility_behind_a_strip_is_recovered(root):
    fit = qlc.implied_volatility(prices_from(root, sloped(), 0.0137), sloped(), 0.05)
    assert (fit.sigma, fit.model.sigma, fit.basis) == close((0.0137, 0.0137, 0), 1e-12)
    assert np.abs(fit.residuals).max() < 1e-8


def test_a_basis_is_fitted_for_ibor_and_a_stray_price_shows_in_the_residuals():
    prices = prices_from("FEI", sloped(), 0.01, basis=0.0015)
    fit = qlc.implied_volatility(prices, sloped(), 0.05)
    # The basis also scales the adjustment by accrual * basis, which is 4e-4 of it.
    assert (fit.sigma, fit.basis) == close((0.01, 0.0015), 4e-6)
    assert "Basis 15.000 bp" in repr(fit)
    prices["FEIH27"] -= 0.05
    assert qlc.implied_volatility(prices, sloped(), 0.05).residuals.argmax() == 4
    assert qlc.implied_volatility(prices, sloped(), 0.05, fit_basis=False).sigma > 0.015


def test_futures_below_the_curve_give_zero_and_a_warning():
    with warns("best volatility is zero"):
        assert (
            qlc.implied_volatility(prices_from("SR3", sloped(), 0.0, -0.0002), sloped(), 0.05).sigma
            == 0
        )


def test_strips_that_cannot_show_a_volatility():
    with refuses("both a volatility and a basis"):
        qlc.implied_volatility({"FEIH27": 97}, sloped(), 0.05)
    set_date(ql.Date(17, 3, 2025))
    with refuses("too near expiry"):
        qlc.implied_volatility({"FEIH25": 97}, sloped(), 0.05, fit_basis=False)


def fair_quotes(market, pricer):
    """Spreads over Euribor from QuantLib's own swap."""
    quotes = []
    for tenor in ("2Y", "10Y", "30Y"):
        legs = (
            market.cms_leg(tenor, 10, "1Y"),
            ql.IborLeg([1e6], market.schedule(10, "6M"), market.ibor),
        )
        swap = ql.Swap(qlc.adjusted_leg(legs[0], pricer), legs[1])
        swap.setPricingEngine(ql.DiscountingSwapEngine(market.discount))
        quotes.append((*legs, -swap.NPV() / swap.legBPS(1) * BP))
    return quotes


@pytest.mark.parametrize("mapping", ["linear_tsr", "non_parallel"])
def test_the_mean_reversion_behind_cms_spreads_is_recovered(mapping):
    market = Market()
    quotes = fair_quotes(market, qlc.MarketPricer(market.atm, mapping=mapping, mean_reversion=0.04))
    start = qlc.MarketPricer(market.atm, mapping=mapping)
    fit = qlc.implied_mean_reversion(start, quotes, market.discount)
    assert (fit.mean_reversion, fit.pricer.mean_reversion, start.mean_reversion) == close(
        (0.04, 0.04, 0), 1e-6
    )
    assert np.abs(fit.errors).max() < 1e-4
    with warns("quote 0 is off"):
        qlc.implied_mean_reversion(start, [(*quotes[0][:2], 0.01), quotes[2]], market.discount)


def test_a_mean_reversion_at_the_end_of_the_range_is_not_passed_off_as_a_fit():
    market = Market()
    quotes = fair_quotes(market, qlc.MarketPricer(market.atm, mean_reversion=-0.35))
    with warns("stopped at -0.3"):
        fit = qlc.implied_mean_reversion(qlc.MarketPricer(market.atm), quotes, market.discount)
    assert np.abs(fit.errors).max() < 5


@pytest.mark.parametrize(
    ("pricer", "quotes", "message"),
    [
        (lambda: market_pricer(mapping="standard"), list, "have a mean reversion"),
        (market_pricer, lambda: [cms_leg()], "must be a list of"),
        (market_pricer, lambda: [(cms_leg(), [], 0.01)], "no coupon left to pay the spread on"),
        (hull_white, list, "a MarketPricer"),
    ],
)
def test_bad_cms_quotes(pricer, quotes, message):
    with refuses(message):
        qlc.implied_mean_reversion(pricer(), quotes(), flat(0.03))
