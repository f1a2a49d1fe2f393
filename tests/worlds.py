"""What scenario workers build. Each worker imports this module, so it is kept light."""

import os
import time

import QuantLib as ql

import ql_convexity as qlc


def world():
    market = qlc.sample.Market()
    book = qlc.Book([market.cms_leg("10Y", 10), market.cms_leg("2Y", 5)])
    return book, qlc.ModelPricer(qlc.HullWhite(0.03, 0.01)), market.discount, market.quotes


def seasoned_world():
    """It relies on the caller's date and fixings."""
    quote = ql.SimpleQuote(0.03)
    forward = ql.FlatForward(0, ql.TARGET(), ql.QuoteHandle(quote), ql.Actual365Fixed())
    curve = ql.YieldTermStructureHandle(forward)
    dates = ql.MakeSchedule(ql.Date(17, 1, 2025), ql.Date(17, 1, 2028), ql.Period("6M"))
    book = qlc.Book([ql.IborLeg([1e6], dates, ql.Euribor6M(curve))])
    return book, qlc.ModelPricer(qlc.HullWhite(0.03, 0.01)), curve, [quote]


def sleeper():
    return lambda seconds: time.sleep(seconds) or os.getpid()
