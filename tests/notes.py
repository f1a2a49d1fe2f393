"""Illustrative trades that can end early, on one flat curve."""

import QuantLib as ql

import ql_convexity as qlc

from support import ACT360, TARGET, flat, g2, schedule

THIRTY = ql.Thirty360(ql.Thirty360.BondBasis)
START = ql.Date(17, 1, 2026)
HULL_WHITE = qlc.HullWhite(0.03, 0.009)
G2 = g2()


def tolerance(years):
    """The grid's: 0.1 bp of a million for each year to maturity, for a trade that starts in one."""
    return 10.0 * (years + 1)


def dates(years=4, period="1Y", start=START):
    return schedule(years, period, start)


def inner(years=4, period="1Y", start=START):
    return list(dates(years, period, start))[1:-1]


def mid_periods(years=4):
    return [day + 180 for day in list(dates(years))[:-1]]


def cms(tenor="10Y", curve=None):
    return ql.EuriborSwapIsdaFixA(ql.Period(tenor), curve or flat(0.03))


def steepness(curve=None):
    return ql.SwapSpreadIndex("Steepener", cms("10Y", curve), cms("2Y", curve))


def collared(years=4, curve=None, start=START):
    index = cms(curve=curve)
    return ql.CmsLeg([1e6], dates(years, start=start), index, THIRTY, floors=[0.01], caps=[0.05])


def steepener(years=4):
    terms = {"gearings": [8.0], "spreads": [0.02], "floors": [0.0], "caps": [0.08]}
    return ql.CmsSpreadLeg([1e6], dates(years), steepness(), THIRTY, **terms)


def fixed(years=4, rate=0.035, nominals=(1e6,), start=START):
    return ql.FixedRateLeg(dates(years, start=start), THIRTY, list(nominals), [rate])


def digital(years=4, curve=None, **terms):
    return qlc.DigitalLeg(1e6, dates(years), THIRTY, cms(curve=curve), 0.06, None, 0.035, **terms)


def receiver(years=15, curve=None, start=START):
    index = ql.Euribor6M(curve or flat(0.03))
    legs = dates(years, start=start), 0.03, THIRTY, dates(years, "6M", start), index, 0.0, ACT360
    return ql.VanillaSwap(ql.Swap.Receiver, 1e6, *legs)


def notices(days):
    return [TARGET.advance(day, -2, ql.Days) for day in days]


def bermudan(years=15, curve=None, start=START):
    exercise = ql.BermudanExercise(notices(list(dates(years, start=start))[:-1]))
    return ql.Swaption(receiver(years, curve, start), exercise)


def value(target, model=HULL_WHITE, curve=None):
    pricer = model if isinstance(model, qlc.Pricer) else qlc.ModelPricer(model)
    return qlc.Book([target]).npv(pricer, curve or flat(0.03)).item()
