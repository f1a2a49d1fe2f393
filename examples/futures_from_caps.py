"""From cap volatilities and a futures file to a curve, under Hull-White and under a smile model.

Usage: python examples/futures_from_caps.py MARKET_FOLDER

The folder needs a futures.csv of SOFR contracts, and a caps_normal_bp.csv of flat volatilities by
maturity and strike in percent. Stripping those needs QuantLib 1.44.
"""

import sys

import QuantLib as ql

import ql_convexity as qlc
from ql_convexity.sample import Market

EXPIRIES, BREAKS = ["9M", "21M", "33M", "57M"], [1, 2, 3]


def optionlets(market):
    (_, *strikes), *rows = market.rows("caps_normal_bp.csv", header=True)
    rows = [row for row in rows if ql.Period(row[0]) <= ql.Period("7Y")]
    flat = ql.CapFloorTermVolSurface(
        0, market.calendar, ql.ModifiedFollowing, [ql.Period(row[0]) for row in rows],
        [float(strike) / 100 for strike in strikes],
        ql.Matrix([[float(vol) / 1e4 for vol in row[1:]] for row in rows]), ql.Actual365Fixed(),
    )  # fmt: skip
    stripper = ql.OptionletStripper1(
        flat, market.overnight, discount=market.discount, type=ql.Normal, dontThrow=True,
        optionletFrequency=ql.Period("3M"),
    )  # fmt: skip
    return ql.StrippedOptionletAdapter(stripper)


def steps(value, count):
    return qlc.Piecewise(BREAKS[: count - 1], [value] * count)


def main(folder, smiles=4):
    """The smile model is fitted to the first `smiles` of the expiries."""
    market = Market(folder)
    quotes = optionlets(market), market.overnight
    # The stripper's volatilities hold until each period's last fixing.
    options = {"fixed": ["a"], "effective_vols": True}
    gaussian = qlc.HullWhite(0.03, steps(0.01, len(EXPIRIES)))
    smile = qlc.Cheyette(0.03, qlc.QuadraticLocalVol(steps(0.01, smiles), steps(0.0, smiles), 100))
    wings = {
        "strike_offsets": [-0.03, -0.01, 0, 0.01, 0.03],
        "tolerance_bp": 10,
        "progress": sys.stderr.isatty(),
    }
    fits = {
        "hull_white": qlc.calibrate_caps(gaussian, *quotes, EXPIRIES, **options),
        "smile": qlc.calibrate_caps(smile, *quotes, EXPIRIES[:smiles], **options, **wings),
    }
    for name, fit in fits.items():
        print(f"{name}\n{fit.table}\n")
    prices = qlc.read_futures(market.folder / "futures.csv", product="SR3")
    prices = {code: price for code, price in prices.items() if code[3] in "HMUZ"}
    print(qlc.compare(prices, {name: fit.model for name, fit in fits.items()}))
    for name, fit in fits.items():
        curve = qlc.futures_curve(prices, fit.model)
        last = curve.maxDate()
        print(f"{name}: the discount factor on {last.ISO()} is {curve.discount(last):.8f}")
    return fits


if __name__ == "__main__":
    main(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__)
