"""Time 15-year Bermudans beside QuantLib's engines, at equal accuracy.

Usage: python benchmarks/exercise.py

Each error is against our value on a far finer grid. A peer takes the coarsest of its grids that is
as accurate as we are, or its finest if none is. A second row has its coarsest grid. Times are of a
repricing after the curve moves.
"""

from functools import partial
from unittest import mock

import QuantLib as ql
from timing import G2, header, medians, mover, row

import ql_convexity as qlc
from ql_convexity.pricers.exercise import valuation

TARGET = ql.TARGET()
THIRTY_360 = ql.Thirty360(ql.Thirty360.BondBasis)
ql.Settings.instance().evaluationDate = ql.Date(15, 1, 2025)
RATE = ql.SimpleQuote(0.03)
CURVE = ql.YieldTermStructureHandle(
    ql.FlatForward(0, TARGET, ql.QuoteHandle(RATE), ql.Actual365Fixed())
)


def schedule(period):
    ends = ql.Date(17, 1, 2026), ql.Date(17, 1, 2041)
    return ql.MakeSchedule(
        *ends, ql.Period(period), calendar=TARGET, convention=ql.ModifiedFollowing
    )


def cases():
    """The name, our targets and model, the peer's instrument, and its engine for each grid."""
    annual, half_years, euribor = schedule("1Y"), schedule("6M"), ql.Euribor6M(CURVE)
    starts = list(annual)[:-1]
    exercise = ql.BermudanExercise([TARGET.advance(day, -2, ql.Days) for day in starts])
    floating = half_years, euribor, 0.0, ql.Actual360()
    swap = ql.VanillaSwap(ql.Swap.Receiver, 1e6, annual, 0.03, THIRTY_360, *floating)
    swaption = ql.Swaption(swap, exercise)
    hull_white = ql.HullWhite(CURVE, 0.03, 0.009)
    engines = {n: ql.FdHullWhiteSwaptionEngine(hull_white, n, n) for n in (100, 200, 400, 800)}
    yield (
        "Hull-White, against `FdHullWhiteSwaptionEngine`",
        [swaption],
        qlc.HullWhite(0.03, 0.009),
        swaption,
        engines,
    )

    g2 = ql.G2(CURVE, 0.5, 0.012, 0.03, 0.01, -0.7)
    engines = {n: ql.FdG2SwaptionEngine(g2, 2 * n, n, n) for n in (25, 50, 100)}
    yield "G2, against `FdG2SwaptionEngine`", [swaption], G2, swaption, engines

    index, none = ql.EuriborSwapIsdaFixA(ql.Period("10Y"), CURVE), ql.nullDouble()
    peer = ql.FloatFloatSwap(
        ql.Swap.Receiver, [1e6] * 15, [1e6] * 30, annual, index, THIRTY_360,
        half_years, euribor, ql.Actual360(), False, False,
        [1.0] * 15, [0.0] * 15, [0.05] * 15, [0.01] * 15,
        [1.0] * 30, [0.0] * 30, [none] * 30, [none] * 30,
    )  # fmt: skip
    legs = (
        ql.CmsLeg([1e6], annual, index, THIRTY_360, floors=[0.01], caps=[0.05]),
        swap.floatingLeg(),
    )
    # The right to enter a swap is the right to cancel its opposite, less that opposite.
    targets = [qlc.CancellableSwap(legs, starts, notice_days=2), ql.Swap(*legs[::-1])]
    gsr = ql.Gsr(CURVE, [], [ql.makeQuoteHandle(0.009)], [ql.makeQuoteHandle(0.03)])
    rest = 7.0, True, False, ql.QuoteHandle(), CURVE, True
    engines = {n: ql.Gaussian1dFloatFloatSwaptionEngine(gsr, n, *rest) for n in (32, 64, 128, 256)}
    name = "collared CMS, against `Gaussian1dFloatFloatSwaptionEngine`"
    yield name, targets, qlc.HullWhite(0.03, 0.009), ql.FloatFloatSwaption(peer, exercise), engines


def compare(name, targets, model, instrument, engines):
    book, pricer = qlc.Book(targets), qlc.ModelPricer(model)

    def ours():
        return book.npv(pricer, CURVE).sum()

    with mock.patch.object(valuation, "TOLERANCE", valuation.TOLERANCE / 2000):
        limit = ours()
    error = abs(ours() - limit)
    errors = {}
    for points, engine in engines.items():
        instrument.setPricingEngine(engine)
        errors[points] = abs(instrument.NPV() - limit)
        if errors[points] <= error:
            break
    best, coarsest = max(errors), min(errors)

    def peer(points):
        instrument.setPricingEngine(engines[points])
        return instrument.NPV()

    actions = [ours, partial(peer, best), partial(peer, coarsest)]
    own, *times = medians(mover(RATE, size=1e-7), actions, 5)
    for case, points, time in zip((f"{name} on", "the same, against"), (best, coarsest), times):
        row(f"{case} {points} points (errors of {error:.1f} and {errors[points]:.1f})", own, time)


def main():
    header("A 15-year Bermudan on a million")
    for case in cases():
        compare(*case)


if __name__ == "__main__":
    main()
