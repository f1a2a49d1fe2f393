"""Every market method and mapping on one CMS leg, then in arrears: chapter 4 of Zeng's guide.

Usage: python examples/compare_methods.py [MARKET_FOLDER]
"""

import sys

import QuantLib as ql

import ql_convexity as qlc

from market import ILLUSTRATIVE, Market

MAPPINGS = ("linear_tsr", "linear", "standard", "exact_yield", "parallel", "non_parallel")


def pricers(**vols):
    yield "hull", "", qlc.MarketPricer(**vols, method="hull")
    for method in ("atm", "replication"):
        for mapping in MAPPINGS:
            settings = {"mapping": mapping, "mean_reversion": 0.02, "cutoff": (-0.03, 0.08)}
            yield method, mapping, qlc.MarketPricer(**vols, method=method, **settings)


def show(title, market, leg, **vols):
    last = ql.as_floating_rate_coupon(leg[-1])
    option = last.index(), last.fixingDate(), last.date(), 0.04, "cap"
    print(
        f"\n{title}\nmethod       mapping       last coupon (bp)  its 4% cap (bp)  leg's convexity"
    )
    for method, mapping, pricer in pricers(**vols):
        table, cap = qlc.report(leg, pricer, market.discount), 1e4 * pricer.option(*option)
        print(
            f"{method:<12} {mapping:<13} {table['adjustment_bp'][-1]:16.2f} {cap:16.2f} "
            f"{table['convexity_pv'].sum():16,.0f}"
        )


def main(folder=ILLUSTRATIVE):
    market = Market(folder)
    show(
        "Ten years of CMS10Y on 1,000,000",
        market,
        market.cms_leg("10Y", 10, "1Y"),
        swaption_vols=market.cube,
    )
    if market.ibor:
        leg = ql.IborLeg([1e6], market.schedule(10, "6M"), market.ibor, isInArrears=True)
        caplets = ql.ConstantOptionletVolatility(
            0, market.calendar, ql.Following, 0.008, ql.Actual365Fixed(), ql.Normal
        )
        show(
            "Euribor 6M in arrears, at an illustrative flat 80 bp",
            market,
            leg,
            optionlet_vols=caplets,
        )


if __name__ == "__main__":
    main(*sys.argv[1:2])
