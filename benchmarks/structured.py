"""Speed cases for structured legs."""

import time
from functools import partial
from itertools import pairwise

import numpy as np
import QuantLib as ql
from timing import HULL_WHITE, curve_mover, medians, native_swap, row

import ql_convexity as qlc

from market import linear_tsr_pricer

BARRIERS = 0.01, 0.04
# The loop is timed on one period in this many, since it takes a minute.
SAMPLED = 10


def range_accrual(market):
    index, dates = market.swap_index("10Y"), market.schedule(10, start=market.today + 9)
    book = qlc.Book(qlc.RangeAccrualLeg(1e6, dates, ql.Actual360(), index, 0.05, *BARRIERS))
    calendar = index.fixingCalendar()
    periods = [(calendar.businessDayList(a, b - 1), b) for a, b in pairwise(dates)]
    pricers = {
        "exact Hull-White": qlc.ModelPricer(HULL_WHITE),
        "the cube": qlc.MarketPricer(market.cube, bounds=(-0.1, 0.2)),
        "a surface": qlc.MarketPricer(qlc.fit_smiles(market.cube)),
    }
    for name, pricer in pricers.items():
        (ours,) = medians(curve_mover(market), [partial(book.rates, pricer)], 5)
        start = time.perf_counter()
        looped = [share(pricer, index, *each) for each in periods[SAMPLED - 1 :: SAMPLED]]
        loop = SAMPLED * (time.perf_counter() - start)
        gap = np.abs(book.rates(pricer)[SAMPLED - 1 :: SAMPLED] - 0.05 * np.array(looped)).max()
        case = f"ten-year daily CMS range accrual, {name}, against a loop over `option`"
        assert gap < 5e-6, "the two must price the same thing"
        row(f"{case} (extrapolated)", ours, loop)


def share(pricer, index, days, payment):
    probabilities = [
        [pricer.option(index, d, payment, k, "digital_cap") for d in days] for k in BARRIERS
    ]
    return np.subtract(*probabilities).mean()


def digital_spreads(market):
    index = ql.SwapSpreadIndex("Steepener", market.swap_index("10Y"), market.swap_index("2Y"))
    starts = [market.calendar.adjust(market.today + 9 + 71 * n) for n in range(25)]
    schedules, counter = [market.schedule(10, start=start) for start in starts], ql.Actual360()
    book = qlc.Book([qlc.DigitalLeg(1e6, each, counter, index, 0.05, 0.0) for each in schedules])
    pricer = qlc.MarketPricer(qlc.fit_smiles(market.cube), correlation=0.8)
    floors = [ql.CmsSpreadLeg([1e6], each, index, counter, floors=[0.0]) for each in schedules]
    native = ql.LognormalCmsSpreadPricer(
        linear_tsr_pricer(market.cube, 0.02), ql.makeQuoteHandle(0.8)
    )
    actions = [lambda: book.npv(pricer, market.discount), native_swap(market, floors, native).NPV]
    times = medians(curve_mover(market), actions, 3)
    row("1,000 digital spread coupons on a surface, against as many floors", *times)
