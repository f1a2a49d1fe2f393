"""Fit the tails of a market's smiles to its quoted CMS spreads, and print each quote with the fit.

Usage: python examples/cms_spreads.py MARKET_FOLDER

The folder needs a cms_spreads.csv of maturity, index_tenor, bid_bp and ask_bp. The spreads are
over Euribor 3M. The folder has no such curve, so Euribor 6M stands in, with a free level for each
maturity.
"""

import sys

import QuantLib as ql

import ql_convexity as qlc
from ql_convexity.sample import Market


def quotes(market):
    """Each is a CMS leg, its funding leg, and the bid and ask in decimals."""
    result = []
    for maturity, tenor, bid, ask in market.rows("cms_spreads.csv"):
        years = int(maturity[:-1])
        funding = ql.IborLeg([1e6], market.schedule(years, "6M"), market.ibor)
        result.append((market.cms_leg(tenor, years), funding, (float(bid) / 1e4, float(ask) / 1e4)))
    return result


def main(folder):
    market = Market(folder)
    pricer = qlc.MarketPricer(qlc.fit_smiles(market.cube), mean_reversion=0.02)
    fit = qlc.fit_cms(pricer, quotes(market), market.discount, free_funding=True)
    print(fit.table)
    return fit


if __name__ == "__main__":
    main(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__)
