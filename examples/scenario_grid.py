"""Reprice a book under a grid of curve shifts and volatilities, across processes."""

import itertools

import QuantLib as ql

import ql_convexity as qlc
from ql_convexity.sample import Market

SHIFTS = (-0.01, 0.0, 0.01)
SIGMA_SHIFTS = (-0.003, 0.0, 0.003)


def build():
    """Each worker calls this once."""
    market, sigma = Market(), ql.SimpleQuote(0.009)
    starts = (market.calendar.adjust(market.today + 7 + 11 * i) for i in range(10))
    legs = [
        market.cms_leg(tenor, 10, start=start) for start in starts for tenor in ("2Y", "10Y", "30Y")
    ]
    pricer = qlc.ModelPricer(qlc.HullWhite(0.03, sigma))
    return qlc.Book(legs), pricer, market.discount, {**market.quotes, "sigma": sigma}


def main():
    grid, names = list(itertools.product(SHIFTS, SIGMA_SHIFTS)), list(Market().quotes)
    shocks = [{**dict.fromkeys(names, shift), "sigma": vol} for shift, vol in grid]
    values = qlc.scenarios(build, shocks).sum(axis=1)
    print("The illustrative book of 1,200 CMS coupons\ncurves (bp)  sigma (bp)           value")
    for (shift, vol), npv in zip(grid, values):
        print(f"{1e4 * shift:+11.0f} {1e4 * vol:+11.0f} {npv:15,.0f}")
    return values


if __name__ == "__main__":
    main()
