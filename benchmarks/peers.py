"""Measure our differences from QuantLib's CMS pricers, as docs/validation.md shows them.

Usage: python benchmarks/peers.py [MARKET_FOLDER ...]
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import QuantLib as ql

sys.path.insert(0, str(Path(__file__).parent.parent / "examples"))

import ql_convexity as qlc

from market import ILLUSTRATIVE, Market, linear_tsr_pricer

HAGAN = {
    "standard": ql.GFunctionFactory.Standard,
    "exact_yield": ql.GFunctionFactory.ExactYield,
    "parallel": ql.GFunctionFactory.ParallelShifts,
    "non_parallel": ql.GFunctionFactory.NonParallelShifts,
}


def linear_tsr(market):
    ours, worst = qlc.MarketPricer(market.cube, mean_reversion=0.02, bounds=(-0.1, 0.2)), []
    for terms in ({}, {"caps": [0.04]}, {"floors": [0.01]}):
        leg = [
            c for tenor in ("2Y", "10Y", "30Y") for c in market.cms_leg(tenor, 20, "1Y", **terms)
        ]
        rates = qlc.Book([leg]).rates(ours)
        ql.setCouponPricer(leg, linear_tsr_pricer(market.cube, 0.02))
        worst.append(1e4 * np.abs(rates - [ql.as_coupon(c).rate() for c in leg]).max())
    print(f"| {market.folder.name} | " + " | ".join(f"{each:.4f}" for each in worst) + " |")


def hagan():
    """CMS10Y fixing in 9.75 years, on a flat 3% curve and a flat 20% lognormal volatility."""
    market, counter = Market(), ql.Actual365Fixed()
    curve = ql.YieldTermStructureHandle(ql.FlatForward(market.today, 0.03, counter))
    vols = ql.ConstantSwaptionVolatility(market.today, market.calendar, ql.Following, 0.2, counter)
    index = ql.EuriborSwapIsdaFixA(ql.Period("10Y"), curve)
    coupon = ql.as_floating_rate_coupon(ql.CmsLeg([1.0], market.schedule(10), index)[-1])
    print(
        '\n| Mapping | `"atm"` | `AnalyticHaganPricer` | `"replication"` | `NumericHaganPricer` |'
    )
    print("|---|---|---|---|---|")
    for mapping, shape in HAGAN.items():
        values = []
        for method, native in (
            ("atm", ql.AnalyticHaganPricer),
            ("replication", ql.NumericHaganPricer),
        ):
            pricer = qlc.MarketPricer(vols, mapping=mapping, mean_reversion=0.02, method=method)
            coupon.setPricer(
                native(ql.SwaptionVolatilityStructureHandle(vols), shape, ql.makeQuoteHandle(0.02))
            )
            values += [pricer.coupon(coupon).adjustment, coupon.convexityAdjustment()]
        print(f"| `{mapping}` | " + " | ".join(f"{1e4 * each:.2f}" for each in values) + " |")


if __name__ == "__main__":
    warnings.simplefilter("ignore", qlc.ConvexityWarning)
    print("| Market | Plain | Capped at 4% | Floored at 1% |\n|---|---|---|---|")
    for folder in sys.argv[1:] or [ILLUSTRATIVE]:
        linear_tsr(Market(folder))
    hagan()
