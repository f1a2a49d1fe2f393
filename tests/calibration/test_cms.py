import pickle

import numpy as np
import pytest
import QuantLib as ql
from cubes import SNAPSHOTS, Cube, snapshot

import ql_convexity as qlc

from support import (
    BP,
    close,
    cms_leg,
    euribor_swap,
    flat,
    ibor_leg,
    refuses,
    schedule,
    swaption_vols,
    warns,
)

TRUE_TAILS = {"2Y": 4.0, "10Y": 2.0}


def quoted(cube, half_spread=0.1 * BP, funding=0.0):
    """The spreads that `TRUE_TAILS` give."""
    pricer, result = qlc.MarketPricer(cube.fit(TRUE_TAILS), mean_reversion=0.02), []
    for tenor in TRUE_TAILS:
        for years in (10, 20):
            legs = (
                cms_leg(euribor_swap(tenor), schedule(years)),
                ibor_leg(dates=schedule(years, "6M")),
            )
            cms, ibor = qlc.Book(legs).npv(pricer, flat(0.03))
            mid = (cms - ibor) / ql.CashFlows.bps(legs[1], flat(0.03), False) * BP + funding * years
            result.append((*legs, (mid - half_spread, mid + half_spread)))
    return result


@pytest.mark.filterwarnings("error::ql_convexity.ConvexityWarning")
def test_known_tails_come_back_and_the_swaptions_stay():
    cube = Cube()
    smiles = cube.fit()
    pricer, quotes = qlc.MarketPricer(smiles, mean_reversion=0.02), quoted(cube, 0.01 * BP)
    before, errors = qlc.Book([quotes[3][0]]).rates(pricer), smiles.errors
    fit = qlc.fit_cms(pricer, quotes, flat(0.03))
    # The pull towards the start is a twentieth of a half spread.
    assert fit.tails == pytest.approx(TRUE_TAILS, rel=1e-3) and fit.errors == close(0, 1e-3)
    assert fit.table["inside"].all() and (smiles.errors == errors).all()
    assert (qlc.Book([quotes[3][0]]).rates(pricer) == before).all()
    fitted = qlc.Book([quotes[3][0]]).rates(fit.pricer)
    cube.atm[2][1].setValue(0.009)
    assert qlc.Book([quotes[3][0]]).rates(fit.pricer)[10] > fitted[10] + BP


@pytest.mark.filterwarnings("ignore:the quotes do not determine")
def test_free_funding_absorbs_a_level_for_each_maturity():
    cube = Cube()
    pricer, quotes = qlc.MarketPricer(cube.fit(), mean_reversion=0.02), quoted(cube, funding=-BP)
    assert qlc.fit_cms(pricer, quotes, flat(0.03), free_funding=True).table["inside"].all()
    with warns("outside their bid and ask"), warns("end of its range"):
        qlc.fit_cms(pricer, quotes, flat(0.03))


def test_wide_quotes_do_not_determine_a_tail():
    cube = Cube()
    with warns("do not determine the tail of 2Y"):
        qlc.fit_cms(qlc.MarketPricer(cube.fit()), quoted(cube, 30 * BP), flat(0.03))


@pytest.mark.parametrize(
    ("spread", "message"),
    [
        ((0.003, 0.002), "quote 1, CMS2Y to 2045.*bid 0.003 is above"),
        (np.nan, "quote 1, CMS2Y"),
        ((25.0, 30.0), "1 bp is 0.0001"),
        ((0.1, 0.1, 0.1), "a bid and an ask"),
    ],
)
def test_a_bad_quote_is_named(spread, message):
    cube = Cube()
    quotes = quoted(cube)
    quotes[1] = (*quotes[1][:2], spread)
    with refuses(message):
        qlc.fit_cms(qlc.MarketPricer(cube.fit()), quotes, flat(0.03))


def test_what_cannot_be_fitted():
    pricer, quote = qlc.MarketPricer(Cube().fit()), (cms_leg(), ibor_leg(), 0.001)
    for arguments, message in [
        ((qlc.MarketPricer(swaption_vols()), [quote]), "fit_smiles"),
        ((pricer, [(ibor_leg(), ibor_leg(), 0.0)]), "no quote has a CMS coupon"),
        ((pricer, [quote] * 1001), "the limit is 1,000"),
        ((pricer, []), "a list of"),
    ]:
        with refuses(message):
            qlc.fit_cms(*arguments, flat(0.03))


@pytest.mark.filterwarnings("error::ql_convexity.ConvexityWarning")
@pytest.mark.parametrize("name", SNAPSHOTS)
def test_any_spread_down_to_the_at_the_money_formulas_is_reached(name):
    market = snapshot(name)
    funding = ql.OvernightLeg([1e6], market.schedule(20, "1Y"), market.overnight)
    legs, smiles = (market.cms_leg("10Y", 20, "1Y"), funding), qlc.fit_smiles(market.cube)
    pricer = qlc.MarketPricer(smiles, mean_reversion=0.02)
    formula = qlc.MarketPricer(market.cube, mean_reversion=0.02, method="atm")
    default, lowest = (qlc.par_spread(*legs, each, market.discount) for each in (pricer, formula))
    nearest_given_up = []
    for spread in (default - 4 * BP, lowest):
        fit = qlc.fit_cms(pricer, [(*legs, spread)], market.discount)
        assert fit.errors == close(0, 0.01)  # The pull towards the start.
        table = fit.smiles.table
        offsets = table["offset_bp"][table["reason"] == "given up to reach the CMS quotes"]
        assert f"{len(offsets)} swaption quotes were given up" in repr(fit)
        nearest_given_up.append(np.abs(offsets).min())
        near = np.abs(market.cube.strikeSpreads()) <= 50 * BP
        assert fit.smiles.errors[..., near] == close(smiles.errors[..., near], 1e-9)
        # The tails alone give the same surface again, even from a pickle.
        again = qlc.fit_smiles(market.cube, pickle.loads(pickle.dumps(fit.tails)))
        rebuilt = qlc.MarketPricer(again, mean_reversion=0.02)
        assert qlc.par_spread(*legs, rebuilt, market.discount) == close(spread, 0.01 * BP)
    assert nearest_given_up[0] >= 300 > nearest_given_up[1]


def test_vega_follows_a_surface_that_gave_up_quotes():
    cube, legs = Cube(), (cms_leg(dates=schedule(15)), ibor_leg(dates=schedule(15, "6M")))
    pricer = qlc.MarketPricer(cube.fit())
    quote = *legs, qlc.par_spread(*legs, pricer, flat(0.03)) - 4 * BP
    fit = qlc.fit_cms(pricer, [quote], flat(0.03))
    assert len(fit.smiles.table)
    book, given = qlc.Book([legs[0]]), (fit.pricer, flat(0.03))
    table = book.vega(*given)
    bumped = book.quote_sensitivities(*given, cube.spreads[2][1], 1e-7)[:, 0]
    rows = (table["kind"] == "spread") & (table["expiry"] == "10Y") & (table["tenor"] == "10Y")
    assert table["vega"][rows] == close(bumped, 1e-3 * np.abs(bumped).max())
