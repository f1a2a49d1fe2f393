"""A floored steepener note, a CMS spread range accrual note and a daily-floored overnight loan.

Usage: python examples/structured_notes.py [MARKET_FOLDER]

Each is priced on the fitted smiles and in a model, beside a simulation of that model. The models'
parameters, the correlation and the caplet volatility are illustrative.
"""

import sys

import numpy as np
import QuantLib as ql

import ql_convexity as qlc
from ql_convexity.sample import ILLUSTRATIVE, Market

G2 = qlc.G2(0.5, 0.012, 0.03, 0.01, -0.7)
HULL_WHITE = qlc.HullWhite(0.03, 0.01)


def notes(market):
    steepness = ql.SwapSpreadIndex("Steepener", market.swap_index("10Y"), market.swap_index("2Y"))
    start = market.calendar.advance(market.today, 1, ql.Weeks)

    def terms(years, period):
        return 100.0, market.schedule(years, period, start), ql.Actual360()

    loan = ql.OvernightLeg(
        [100.0], terms(2, "3M")[1], market.overnight, floors=[0.03], dailyCapFloor=True
    )
    return {
        "floored steepener": (
            qlc.FormulaLeg(*terms(10, "1Y"), steepness, lambda spread: np.maximum(4 * spread, 0)),
            G2,
        ),
        "spread range accrual": (
            qlc.RangeAccrualLeg(*terms(1, "3M"), steepness, 0.05, lower=0.0),
            G2,
        ),
        "daily-floored loan": (loan, HULL_WHITE),
    }


def price(market, adjusted_leg):
    bond = ql.Bond(0, market.calendar, market.today, adjusted_leg)
    bond.setPricingEngine(ql.DiscountingBondEngine(market.discount))
    return bond.NPV()


def simulated_miss(market, leg, model, coupons):
    """The simulation's price less the model's, and a bound on its standard error."""
    if model is HULL_WHITE:
        # QuantLib's own paths, with every day's fixing.
        table = qlc.cross_check(leg, model, paths=4000)
        misses = table["simulated_bp"] - table["adjustment_bp"]
    else:
        exact = qlc.report(leg, model)
        table = qlc.report(leg, qlc.ModelPricer(model, "monte_carlo", paths=2**12))
        misses = table["adjustment_bp"] - exact["adjustment_bp"]
    value_of_a_bp = [c.accrualPeriod() * market.discount.discount(c.date()) / 100 for c in coupons]
    return misses @ value_of_a_bp, table["stderr_bp"] @ value_of_a_bp


def main(folder=ILLUSTRATIVE):
    market = Market(folder)
    caplets = ql.ConstantOptionletVolatility(
        0, market.calendar, ql.Following, 0.0095, ql.Actual365Fixed(), ql.Normal
    )
    smiles = qlc.MarketPricer(
        qlc.fit_smiles(market.cube), caplets, mean_reversion=0.02, correlation=0.8
    )
    print(f"{'':<22}{'smiles':>10}{'model':>10}{'simulated':>10}{'error':>10}")
    rows = []
    for name, (leg, model) in notes(market).items():
        in_the_model = qlc.adjusted_leg(leg, qlc.ModelPricer(model))
        exact = price(market, in_the_model)
        miss, error = simulated_miss(market, leg, model, map(ql.as_coupon, in_the_model))
        rows.append((price(market, qlc.adjusted_leg(leg, smiles)), exact, exact + miss, error))
        print(f"{name:<22}" + "".join(f"{each:10.4f}" for each in rows[-1]))
    return np.array(rows)


if __name__ == "__main__":
    main(*sys.argv[1:2])
