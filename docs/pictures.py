"""Redraw the manual's pictures from the illustrative market."""

from pathlib import Path

import QuantLib as ql

import ql_convexity as qlc

DOCS = Path(__file__).parent


def main():
    data = qlc.sample.Market()
    index, expiries = data.swap_index("10Y"), ["2Y", "5Y", "10Y", "20Y"]
    model = qlc.calibrate(qlc.HullWhite(0.03, 0.01), data.atm, index, expiries).model
    skewed, smile = (
        qlc.Cheyette(model.a, qlc.LinearLocalVol(model.sigma, 25)),
        qlc.MarketPricer(data.cube),
    )
    pricers = {
        "Cheyette, skew 25": skewed,
        "the same by simulation": qlc.ModelPricer(skewed, "monte_carlo", paths=2**16),
        "smile replication": smile,
        "at-the-money volatility": qlc.MarketPricer(data.atm),
        "calibrated Hull-White": model,
    }
    tenors = ["1Y", "2Y", "5Y", "10Y", "20Y", "30Y"]
    book = qlc.Book([data.cms_leg("10Y", 20)])
    drawn = {
        "adjustments": (
            "CMS10Y coupons",
            qlc.plots.adjustments(data.cms_leg("10Y", 20, "1Y"), pricers),
        ),
        "heat-map": ("Calibrated Hull-White", qlc.plots.heat_map(model, index, tenors, tenors)),
        "smile": (
            "10Y into 10Y",
            qlc.plots.smile(qlc.fit_smiles(data.cube), index, ql.Date(15, 1, 2035)),
        ),
        "delta": (
            "A 20-year CMS10Y leg",
            qlc.plots.delta_ladder(
                book.delta(smile, data.discount, data.quotes.values()), data.quotes
            ),
        ),
        "vega": ("A 20-year CMS10Y leg", qlc.plots.vega_map(book.vega(smile, data.discount))),
        "replication": (
            "CMS10Y in ten years",
            qlc.plots.replication(smile, index, ql.Date(15, 1, 2035), ql.Date(15, 1, 2036)),
        ),
    }
    for name, (title, ax) in drawn.items():
        ax.set_title(f"{title}, on the illustrative market")
        ax.figure.savefig(DOCS / "images" / f"{name}.png", dpi=90)


if __name__ == "__main__":
    main()
