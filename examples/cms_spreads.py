"""Set model CMS10Y less CMS2Y spreads beside quotes, and fit the mean reversion to the quotes.

Usage: python examples/cms_spreads.py MARKET_FOLDER

The folder needs a cms_spreads.csv of maturity, index_tenor, bid_bp and ask_bp. The spreads are
over Euribor 3M, whose curve drops out of the difference between two indexes at one maturity.
"""

import sys
import warnings

import QuantLib as ql

import ql_convexity as qlc

from market import Market


def quotes(market):
    """For each maturity: the two legs, and the difference of the mid spreads."""
    mid = {
        (m, tenor): (float(bid) + float(ask)) / 2e4
        for m, tenor, bid, ask in market.rows("cms_spreads.csv")
    }
    return {
        maturity: (
            *(market.cms_leg(tenor, int(maturity[:-1])) for tenor in ("10Y", "2Y")),
            mid[maturity, "10Y"] - mid[maturity, "2Y"],
        )
        for maturity in dict.fromkeys(maturity for maturity, _ in mid)
    }


def spread(market, pricer, long, short):
    swap = ql.Swap(qlc.adjusted_leg(short, pricer), qlc.adjusted_leg(long, pricer))
    swap.setPricingEngine(ql.DiscountingSwapEngine(market.discount))
    return -swap.NPV() / swap.legBPS(0)


def main(folder):
    market = Market(folder)
    quoted = quotes(market)
    smile = qlc.MarketPricer(market.cube, mean_reversion=0.02, bounds=(0.0001, 0.2))
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", qlc.ConvexityWarning)
        fit = qlc.implied_mean_reversion(smile, quoted.values(), market.discount)
        pricers = {
            "no convexity": qlc.ModelPricer(qlc.HoLee(0.0)),
            "atm": qlc.MarketPricer(market.cube, mean_reversion=0.02, method="atm"),
            "smile": smile,
            "fitted": fit.pricer,
        }
        print(
            "CMS10Y less CMS2Y in bp\nmaturity   quoted"
            + "".join(f"{name:>14}" for name in pricers)
        )
        for maturity, (long, short, mid) in quoted.items():
            values = "".join(
                f"{spread(market, pricer, long, short):14.1f}" for pricer in pricers.values()
            )
            print(f"{maturity:<8} {1e4 * mid:8.1f}{values}")
    print(f"The fitted mean reversion is {fit.mean_reversion:.4f}; the other columns use 0.02.")
    if doubts:
        print(f"There were {len(doubts)} warnings. The first: {doubts[0].message}")
    return fit


if __name__ == "__main__":
    main(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__)
