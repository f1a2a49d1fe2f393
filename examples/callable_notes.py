"""A 15-year callable steepener and an autocall, each beside a simulation.

Usage: python examples/callable_notes.py [MARKET_FOLDER]

G2 is fitted to the steepener's co-terminal swaptions and to its spread's correlation. The notes'
terms, that correlation, G2's `a` and `rho`, and the issuer's spread are illustrative.
"""

import sys
import warnings

import QuantLib as ql
from scipy.optimize import brentq

import ql_convexity as qlc
from ql_convexity.sample import ILLUSTRATIVE, Market

CORRELATION = 0.9
ISSUER_SPREAD = 0.005
THIRTY_360 = ql.Thirty360(ql.Thirty360.BondBasis)


def steepness(market):
    return ql.SwapSpreadIndex("Steepener", market.swap_index("10Y"), market.swap_index("2Y"))


def notes(market, years):
    """Each pays a fixed coupon for two years, and may end on any anniversary from then on."""
    dates = list(market.schedule(years, "1Y"))
    fixed = ql.FixedRateLeg(ql.Schedule(dates[:3]), THIRTY_360, [100.0], [0.05])
    later = ql.Schedule(dates[2:], market.calendar)
    collar = {"floors": [0.0], "caps": [0.08]}
    steepener = ql.CmsSpreadLeg(
        [100.0], later, steepness(market), THIRTY_360, gearings=[8.0], spreads=[0.02], **collar
    )
    cms10y = market.swap_index("10Y")
    floater = ql.CmsLeg([100.0], later, cms10y, THIRTY_360, spreads=[0.015], **collar)
    terms = {"calls": dates[2:-1], "notice_days": 5}
    return {
        "callable steepener": qlc.Note([fixed, steepener], **terms),
        "autocall": qlc.Note([fixed, floater], autocall=(cms10y, 0.03, None), **terms),
    }


def calibrated_g2(market, smiles, years):
    """The fast factor's volatility sets the spread's, and the slow factor fits the swaptions."""
    expiries = range(2, years)
    co_terminals = [market.swap_index(f"{years - expiry}Y") for expiry in expiries]
    index = steepness(market)
    day = market.calendar.advance(market.today, years // 2, ql.Years)
    rates = index.swapIndex1(), index.swapIndex2()
    at_the_money = rates[0].fixing(day) - rates[1].fixing(day)

    def spread_option(pricer):
        return pricer.spread_option(*rates, day, day, at_the_money, "cap")

    def fitted(sigma):
        start = qlc.G2(0.3, sigma, 0.02, 0.02, -0.85)
        fixed = ["a", "sigma", "rho"]
        # With constant parameters, a wide spread costs about 10 bp on the shortest swaptions.
        return qlc.calibrate(start, market.atm, co_terminals, expiries, fixed, tolerance_bp=15)

    wanted = spread_option(qlc.MarketPricer(smiles, correlation=CORRELATION))
    with warnings.catch_warnings():
        # The search passes through models that fit poorly.
        warnings.simplefilter("ignore", qlc.ConvexityWarning)
        sigma = brentq(
            lambda sigma: spread_option(qlc.ModelPricer(fitted(sigma).model)) - wanted,
            0.005,
            0.05,
            xtol=1e-6,
        )
    return fitted(sigma)


def main(folder=ILLUSTRATIVE, years=15, paths=100_000):
    market = Market(folder)
    smiles = qlc.fit_smiles(market.cube)
    fit = calibrated_g2(market, smiles, years)
    print(f"{fit}\n")
    pricer = qlc.MarketPricer(smiles, correlation=CORRELATION, exercise_model=fit.model)
    issuer = ql.ZeroSpreadedTermStructure(market.discount, ql.makeQuoteHandle(ISSUER_SPREAD))
    print(f"{'':<20}{'with the smiles':^30}{'under G2 alone':^30}")
    heads = "straight", "value", "life", "value", "simulated", "error"
    print(f"{'':<20}" + "".join(f"{each:>10}" for each in heads))
    checks = []
    for name, note in notes(market, years).items():
        ours = next(iter(qlc.Book([note]).exercises(pricer, issuer)))
        checks.append(check := qlc.cross_check(note, fit.model, discount=issuer, paths=paths))
        numbers = [ours[column] for column in ("straight_value", "value", "expected_life")]
        numbers += [check[column].item() for column in ("value", "simulated", "stderr")]
        print(f"{name:<20}" + "".join(f"{each:10.3f}" for each in numbers))
    return checks


if __name__ == "__main__":
    main(*sys.argv[1:2])
