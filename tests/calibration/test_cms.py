import numpy as np
import pytest
import QuantLib as ql
from cubes import Cube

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
