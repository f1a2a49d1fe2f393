"""A mixed, seasoned book of 200 illustrative trades, and hedges for it."""

import numpy as np
import QuantLib as ql

import ql_convexity as qlc

NOMINAL = 1e7
CORRELATIONS = {("10Y", "2Y"): 0.8, ("30Y", "10Y"): 0.9}
ACT360 = ql.Actual360()


def store_history(market, indexes, days=400):
    """Give each index a made-up flat history, at today's level."""
    past = market.calendar.businessDayList(market.today - days, market.today - 1)
    for index in indexes:
        index.addFixings(past, [index.fixing(market.today, True)] * len(past), True)


def trades(market, seed=0):
    """CMS swaps, collared CMS bonds, collared steepeners, digitals and daily range accruals."""
    random = np.random.default_rng(seed)
    two, ten, thirty = map(market.swap_index, ("2Y", "10Y", "30Y"))
    store_history(market, [two, ten, thirty, market.ibor])
    spreads = ql.SwapSpreadIndex("10Y-2Y", ten, two), ql.SwapSpreadIndex("30Y-10Y", thirty, ten)

    def schedule(period, years=None):
        start = market.calendar.adjust(market.today - int(random.integers(0, 360)))
        return market.schedule(years or int(random.integers(5, 16)), period, start)

    def cms_swap(n):
        dates = schedule("6M")
        cms = ql.CmsLeg([NOMINAL], dates, (two, ten, thirty)[n % 3], ACT360)
        return ql.Swap(ql.IborLeg([NOMINAL], dates, market.ibor), cms)

    def collared_bond(_):
        collar = [1.0], [0.0], [0.05], [0.01]
        return ql.CmsRateBond(2, NOMINAL, schedule("1Y"), ten, ACT360, ql.Following, 2, *collar)

    def steepener(n):
        collar = {"gearings": [4.0], "floors": [0.0], "caps": [0.06]}
        return ql.CmsSpreadLeg([NOMINAL], schedule("1Y"), spreads[n % 2], ACT360, **collar)

    def digital(_):
        return qlc.DigitalLeg(NOMINAL, schedule("6M"), ACT360, ten, 0.04, upper=0.035)

    def range_accrual(n):
        index, lower, upper = (spreads[n], 0.0, None) if n < 2 else (ten, 0.01, 0.04)
        return qlc.RangeAccrualLeg(NOMINAL, schedule("3M", 10), ACT360, index, 0.05, lower, upper)

    counts = {cms_swap: 92, collared_bond: 50, steepener: 25, digital: 25, range_accrual: 8}
    return [make(n) for make, count in counts.items() for n in range(count)]


def swaption(market, expiry, years, strike, nominal):
    day = market.calendar.advance(market.today, ql.Period(expiry))
    start = market.calendar.advance(day, 2, ql.Days)
    swap = ql.VanillaSwap(
        ql.Swap.Payer, nominal, market.schedule(years, "1Y", start), strike,
        ql.Thirty360(ql.Thirty360.BondBasis), market.schedule(years, "6M", start),
        market.ibor, 0.0, ACT360,
    )  # fmt: skip
    return ql.Swaption(swap, ql.EuropeanExercise(day))


def hedges(market):
    """Sold swaptions, and a cap on the ten-year CMS rate."""
    sold = [
        swaption(market, expiry, years, 0.03, -5 * NOMINAL)
        for expiry in ("2Y", "5Y", "10Y")
        for years in (10, 30)
    ]
    return [*sold, ql.Cap(market.cms_leg("10Y", 10, "1Y", 10 * NOMINAL), [0.05])]
