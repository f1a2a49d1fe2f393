"""Time a Gaussian fit to listed options, beside QuantLib's implied volatilities of the same ones.

Usage: python benchmarks/listed.py [SETTLEMENT_FILE]

The peer only inverts each out-of-the-money premium as a European option, and fits nothing. Without
a file, it takes the sample market's illustrative options.
"""

import sys
from pathlib import Path

import QuantLib as ql

sys.path.insert(0, str(Path(__file__).parent.parent / "examples"))

from curve_from_options import read
from timing import header, medians, row

import ql_convexity as qlc


def main(path=None):
    prices, options = read(path)
    sigma = qlc.Piecewise(options.expiries[:-1], [0.01] * len(options.expiries))
    today = ql.Settings.instance().evaluationDate.to_date()

    def fit():
        qlc.calibrate_futures_options(qlc.HullWhite(0.03, sigma), options, prices)

    def implied():
        for each in options:
            kind = ql.Option.Call if each["kind"] == "call" else ql.Option.Put
            price, time = prices[each["contract"]], (each["expiry"] - today).days / 365
            if kind * (each["strike"] - price) > 0:
                ql.bachelierBlackFormulaImpliedVol(
                    kind, each["strike"], price, time, each["premium"]
                )

    fitting, inverting, reading = medians(lambda: None, [fit, implied, lambda: read(path)], 5)
    header(f"{len(options) + len(options.left_out):,} listed options")
    row(
        f"Hull-White with {len(sigma.values)} volatilities, against implied volatilities alone",
        fitting,
        inverting,
    )
    row("reading the futures and the options, against that fit", reading, fitting)


if __name__ == "__main__":
    main(*sys.argv[1:2])
