"""Reprice a book under a grid of scenarios, across processes.

QuantLib's objects do not pickle and its settings are global, so each worker builds its own market
and book once. Only plain models and numbers cross between processes.
"""

import itertools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import cache

import ql_convexity as qlc

from market import Market

SHIFTS = (-0.01, 0.0, 0.01)
SIGMAS = (0.006, 0.009, 0.012)


@cache
def world():
    market = Market()
    starts = (market.calendar.adjust(market.today + 7 + 11 * i) for i in range(30))
    legs = [
        market.cms_leg(tenor, 10, start=start) for start in starts for tenor in ("2Y", "10Y", "30Y")
    ]
    return market, qlc.Book(legs), {name: quote.value() for name, quote in market.quotes.items()}


def value(scenario):
    shift, model = scenario
    market, book, base = world()
    for name, quote in market.quotes.items():
        quote.setValue(base[name] + shift)
    return book.npv(qlc.ModelPricer(model), market.discount).sum()


def scenarios():
    return list(itertools.product(SHIFTS, [qlc.HullWhite(0.03, sigma) for sigma in SIGMAS]))


def main():
    # A spawned worker inherits none of this process's QuantLib state.
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        values = list(pool.map(value, scenarios()))
    print("The illustrative book of 3,600 CMS coupons\nshift (bp)  sigma (bp)           value")
    for (shift, model), npv in zip(scenarios(), values):
        print(f"{1e4 * shift:10.0f} {1e4 * model.sigma:11.0f} {npv:15,.0f}")
    return values


if __name__ == "__main__":
    main()
