"""Trades on several curves share one reading of the market, in which each curve stays itself."""

import numpy as np
import pytest
import QuantLib as ql
from made_up import MadeUp, years

import ql_convexity as qlc

from notes import HULL_WHITE, collared, inner
from support import ACT365, close, flat


def notes_on(*curves):
    return [qlc.Note(collared(curve=each), calls=inner(), notice_days=2) for each in curves]


@pytest.mark.parametrize("route", ["model", "own model", "given model"])
def test_no_trade_depends_on_the_others_in_its_book(route):
    market = MadeUp()
    pricer = {
        "model": qlc.ModelPricer(HULL_WHITE),
        "own model": qlc.MarketPricer(market.matrix, mean_reversion=0.03),
        "given model": qlc.MarketPricer(market.matrix, exercise_model=market.hull_white()),
    }[route]
    rates = ql.SimpleQuote(0.02), ql.SimpleQuote(0.045)
    notes = notes_on(*map(flat, rates))

    def results(book):
        deltas = 1e-4 * book.delta(pricer, market.curve, [*rates, market.rate])
        return np.vstack([book.npv(pricer, market.curve), deltas])

    alone = np.hstack([results(qlc.Book([each])) for each in notes])
    # Only rounding may differ, which a difference of prices magnifies a hundredfold.
    assert results(qlc.Book(notes)) == close(alone, 1e-6)


def test_each_trial_spread_moves_the_swaptions_of_a_bond():
    """A matrix has no curves of its own, so a fixed bond's swaptions are on its spreaded curve."""
    market = MadeUp()
    pricer = qlc.MarketPricer(market.matrix, mean_reversion=0.03)
    note = qlc.Note(ql.FixedRateLeg(years(0, 10), ACT365, [1e6], [0.07]), calls=list(years(2, 9)))
    price = qlc.Book([note]).npv(pricer, flat(0.07)).item()
    table = qlc.Book([note]).bond_measures(pricer, market.curve, [price / 1e4])
    # The search ends within 1e-5 bp.
    assert table["oas_bp"] == close(400.0, 1e-4)
