"""Time full repricings after a curve move, beside QuantLib's own pricers in the same run.

Usage: python benchmarks/speed.py [MARKET_FOLDER] [--only CASE ...]

Each time is the median of several runs. The curves are bootstrapped before the clock starts, for
both sides, except where the bootstrap is what is measured.
"""

import argparse
import gc
import platform
import subprocess
import sys
import warnings
from pathlib import Path

import QuantLib as ql

sys.path.insert(0, str(Path(__file__).parent.parent / "examples"))

from functools import partial

import desk
from structured import digital_spreads, range_accrual
from timing import (
    G2,
    HULL_WHITE,
    curve_mover,
    duration,
    header,
    medians,
    mover,
    native_swap,
    peak_megabytes,
    rounded,
    row,
    scattered_legs,
    seconds,
)

import ql_convexity as qlc

from market import ILLUSTRATIVE, Market, linear_tsr_pricer


def books(market):
    legs, book = scattered_legs(market, 10_000), []

    def npv(pricer):
        return lambda: book[0].npv(pricer, market.discount)

    exact = npv(qlc.ModelPricer(HULL_WHITE))
    set_up = seconds(lambda: (book.append(qlc.Book(legs)), exact()))
    peer = native_swap(market, legs, linear_tsr_pricer(market.atm, 0.02))
    one, two, native = medians(curve_mover(market), [exact, npv(qlc.ModelPricer(G2)), peer.NPV], 7)
    row("`Book`, repricing 10,000 CMS coupons under Hull-White", one, native)
    row("the same under G2", two, native)
    row("that book's set-up and first pricing, against one repricing", set_up, native)

    peer = native_swap(market, legs, linear_tsr_pricer(market.cube, 0.02))
    smiles = [
        npv(qlc.MarketPricer(vols, mean_reversion=0.02, bounds=(-0.1, 0.2)))
        for vols in (market.cube, ql.SwaptionVolatilityStructureHandle(market.cube))
    ]
    surface = npv(qlc.MarketPricer(qlc.fit_smiles(market.cube), mean_reversion=0.02))
    direct, hidden, fitted, native = medians(curve_mover(market), [*smiles, surface, peer.NPV], 3)
    row("repricing that book on a fitted surface", fitted, native)
    row("repricing it by replication, given the cube", direct, native)
    row("the same, given a handle to the cube", hidden, native)


def sabr_cube(market):
    """Normal SABR through the same quotes, which keeps the at-the-money volatility as we do."""
    cube = market.cube
    spreads = ql.SwaptionVolatilityCube.volSpreads(cube)
    guess = [[ql.makeQuoteHandle(each) for each in (0.008, 0.0, 0.3, 0.0)] for _ in spreads]
    nodes = cube.optionTenors(), cube.swapTenors(), cube.strikeSpreads(), spreads
    indexes = cube.swapIndexBase(), cube.shortSwapIndexBase()
    beta_fixed = [False, True, False, False]
    terms = cube.atmVol(), *nodes, *indexes, False, guess, beta_fixed, True
    return lambda: ql.SabrSwaptionVolatilityCube(*terms).volatility(5.0, 10.0, 0.03, True)


def smile_fit(market):
    if not market.is_eur:
        return print("| `fit_smiles`: skipped, since QuantLib's SABR cube on SOFR takes minutes |")
    times = medians(lambda: None, [lambda: qlc.fit_smiles(market.cube), sabr_cube(market)], 15)
    row("`fit_smiles`, the whole cube", *times)


def single_legs(market):
    pricer, dates = qlc.ModelPricer(HULL_WHITE), market.schedule(10, start=market.today + 9)
    sofr = ql.OvernightIndexedSwapIndex(
        "SOFRSwap", ql.Period("10Y"), 2, ql.USDCurrency(), ql.Sofr(market.discount)
    )
    for name, index in (("Euribor", market.swap_index("10Y")), ("SOFR", sofr)):
        native, in_place, original = (
            ql.CmsLeg([1e6], dates, index, ql.Actual360()) for _ in range(3)
        )
        new = []
        set_ups = (
            seconds(lambda: qlc.set_coupon_pricer(in_place, pricer)),  # noqa: B023
            seconds(lambda: new.append(qlc.adjusted_leg(original, pricer))),  # noqa: B023
        )
        swaps = [native_swap(market, [in_place]), native_swap(market, new)]
        peer = native_swap(market, [native], linear_tsr_pricer(market.atm, 0.02))
        carried, rebuilt, native = medians(curve_mover(market), [s.NPV for s in (*swaps, peer)], 41)
        row(f"`adjusted_leg`, 40 {name} CMS coupons", rebuilt, native)
        row(f"`set_coupon_pricer`, 40 {name} CMS coupons", carried, native)
        row("set-up of that `adjusted_leg`", set_ups[1], native)
        row("set-up of that `set_coupon_pricer`", set_ups[0], native)


def futures_curves(market):
    first = market.today.year() % 100 + 1
    for root in ("SR3", "GE"):
        sigma, price = ql.SimpleQuote(0.01), ql.SimpleQuote(96.0)
        prices = {
            qlc.future(f"{root}{m}{first + y}"): ql.SimpleQuote(96.0)
            for y in range(10)
            for m in "HMUZ"
        }
        prices[next(iter(prices))] = price
        constant = [constant_helper(contract, quote, sigma) for contract, quote in prices.items()]
        curves = [
            ql.PiecewiseLogLinearDiscount(0, ql.NullCalendar(), helpers, ql.Actual365Fixed())
            for helpers in (qlc.futures_helpers(prices, qlc.HullWhite(0.03, sigma)), constant)
        ]
        rebuilds = [lambda curve=curve: curve.discount(1.0) for curve in curves]
        for moved, move in (("a price", mover(price, size=0.01)), ("sigma", mover(sigma))):
            times = medians(move, rebuilds, 201)
            row(f"40 {root} futures, curve rebuilt after {moved} moves", *times)


def constant_helper(contract, price, adjustment):
    """QuantLib's helper on a plain quote, which rebuilds its curve when that quote moves."""
    terms, adjustment = (
        (ql.QuoteHandle(price), contract.start, contract.end),
        ql.QuoteHandle(adjustment),
    )
    if isinstance(contract, qlc.OvernightFuture):
        return ql.OvernightIndexFutureRateHelper(*terms, contract.index, adjustment)
    return ql.FuturesRateHelper(*terms, ql.Actual360(), adjustment, ql.Futures.Custom)


def cheyette(market):
    """Each run has a new model, so that no solution is reused."""
    book = qlc.Book([market.cms_leg("10Y", 20, "6M", start=market.today + 9)])

    def pricer(method, **options):
        return qlc.ModelPricer(qlc.Cheyette(0.03, qlc.LinearLocalVol(0.01, 25)), method, **options)

    # The fewest paths whose 95% intervals are within 1% of each adjustment, or 0.01 bp.
    pilot = book.table(pricer("monte_carlo", paths=2**16))
    allowed = (0.01 * pilot["adjustment_bp"]).clip(min=0.01)
    paths = int(2**16 * (1.96 * pilot["stderr_bp"] / allowed).max() ** 2)
    simulated = seconds(lambda: book.rates(pricer("monte_carlo", paths=paths)))
    runs = [lambda method=method: book.rates(pricer(method)) for method in ("pde", "malliavin")]
    solved, approximated = medians(curve_mover(market), runs, 11)
    row(f"Cheyette, 40 CMS coupons: `pde` against {paths:,} paths", solved, simulated)
    row("the same, `malliavin`", approximated, simulated)


def smile_model(market):
    """The peer is the linear model, on the same swaptions."""
    offsets = [-0.02, -0.01, -0.005, 0, 0.005, 0.01, 0.02]
    quotes = market.cube, market.swap_index("10Y"), ["5Y", "10Y"], ["a"]
    steps = [qlc.Piecewise([5], [value] * 2) for value in (0.008, 0, 100)]
    fits = [
        partial(qlc.calibrate, qlc.Cheyette(0.02, eta), *quotes, strike_offsets=offsets)
        for eta in (qlc.QuadraticLocalVol(*steps), qlc.LinearLocalVol(*steps[:2]))
    ]
    row(
        "a `QuadraticLocalVol` fitted to 14 swaptions, against a linear one",
        *medians(lambda: None, fits, 3),
    )


BOOKS = {
    "CMS": (scattered_legs, (100_000, 1_000_000)),
    "collared CMS": (partial(scattered_legs, **desk.COLLAR), (100_000,)),
    "lagged overnight": (desk.overnight_legs, (100_000,)),
}


def one_size(market, kind, coupons):
    legs, pricer = BOOKS[kind][0](market, coupons), qlc.ModelPricer(HULL_WHITE)
    before = peak_megabytes()
    book, set_up = desk.first_pricing(market, legs, pricer)
    (again,) = medians(curve_mover(market), [lambda: book.npv(pricer, market.discount)], 3)
    memory = peak_megabytes() - before
    print(f"| {coupons:,} {kind} | {duration(set_up)} | {duration(again)} | {rounded(memory)} MB |")


def scaling(market):
    print(
        "\n| Coupons | Set-up | Repricing | Memory beyond QuantLib's |\n|---|---|---|---|",
        flush=True,
    )
    for kind, (_, sizes) in BOOKS.items():
        for coupons in sizes:
            # A process for each, because peak memory never falls.
            options = "--kind", kind, "--size", str(coupons)
            subprocess.run([sys.executable, __file__, market.folder, *options], check=True)


CASES = {
    case.__name__: case
    for case in (
        books,
        smile_fit,
        range_accrual,
        digital_spreads,
        *desk.CASES,
        single_legs,
        futures_curves,
        cheyette,
        smile_model,
        scaling,
    )
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("market", nargs="?", default=ILLUSTRATIVE)
    parser.add_argument("--only", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--size", type=int, help="time one book of this many coupons")
    parser.add_argument("--kind", choices=BOOKS, default="CMS")
    options = parser.parse_args()
    warnings.simplefilter("ignore", qlc.ConvexityWarning)
    market = Market(options.market)
    if options.size:
        return one_size(market, options.kind, options.size)
    python = platform.python_version()
    print(f"On `{market.folder.name}`, with QuantLib {ql.__version__} and Python {python}:")
    header("Case")
    for name in options.only:
        CASES[name](market)
        gc.collect()


if __name__ == "__main__":
    main()
