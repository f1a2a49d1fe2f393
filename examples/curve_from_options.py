"""From one settlement file to a curve that reprices its futures, with no typed volatility.

Usage: python examples/curve_from_options.py [SETTLEMENT_FILE]

The file is in CME's layout, with futures and their options. Without one, it takes the illustrative
Euribor futures and options of the sample market.
"""

import sys

import QuantLib as ql

import ql_convexity as qlc


def read(path):
    if path is None:
        folder = qlc.sample.Market().folder
        options = qlc.read_futures_options(folder / "futures_options.csv")
        return qlc.read_futures(folder / "futures.csv"), options
    options = qlc.read_futures_options(path)
    ql.Settings.instance().evaluationDate = ql.Date.from_date(options.date)
    return qlc.read_futures(path), options


def main(path=None):
    prices, options = read(path)
    # The mean reversion stays as it is unless there are mid-curve options. Sigma is only a start.
    sigma = qlc.Piecewise(options.expiries[:-1], [0.01] * len(options.expiries))
    start = qlc.HullWhite(0.03, sigma)
    fits = {
        match: qlc.calibrate_futures_options(start, options, prices, match=match)
        for match in ("atm", "variance")
    }
    print(f"{fits['variance'].table}\n")
    print(qlc.compare(prices, {match: fit.model for match, fit in fits.items()}))

    model = fits["variance"].model
    curve = ql.YieldTermStructureHandle(qlc.futures_curve(prices, model))
    contracts = [qlc.future(code, qlc.future(code).index.clone(curve)) for code in prices]
    misses = 100 * (qlc.report(contracts, model)["price"] - list(prices.values()))
    print(f"\nThe curve reprices {len(prices)} futures within {abs(misses).max():.1e} bp.")
    return fits, misses


if __name__ == "__main__":
    main(*sys.argv[1:2])
