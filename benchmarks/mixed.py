"""Time a desk's mixed book beside release 0.2.0, which is taken from this repository's history.

Usage: python benchmarks/mixed.py [EUR_MARKET_FOLDER]

Each version runs in a process of its own, one after the other. The book has no hedges and one
correlation, since 0.2.0 takes no more. Set-up is left out, and delta and vega are timed once.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "examples"))

import desk_book
from timing import curve_mover, header, medians, peak_megabytes, rounded, row, seconds

import ql_convexity as qlc

ROOT = Path(__file__).parent.parent
RELEASE = "60dd943"
CASES = "a repricing", "delta to every curve quote", "vega to every quote"


def measure(market, copies):
    """The three times, and the peak memory beyond that of the trades themselves."""
    pricer = qlc.MarketPricer(qlc.fit_smiles(market.cube), mean_reversion=0.02, correlation=0.8)
    trades = [each for seed in range(copies) for each in desk_book.trades(market, seed)]
    before = peak_megabytes()
    book = qlc.Book(trades)
    given = pricer, market.discount
    (repricing,) = medians(curve_mover(market), [lambda: book.npv(*given)], 5)
    delta = seconds(lambda: book.delta(*given, market.quotes.values()))
    vega = seconds(lambda: book.vega(*given))
    return repricing, delta, vega, peak_megabytes() - before


def measured(package_folder, market_folder, copies=1):
    command = [sys.executable, __file__, str(market_folder), "--measure", str(copies)]
    environment = {**os.environ, "PYTHONPATH": str(package_folder)}
    return list(map(float, subprocess.check_output(command, env=environment).split()))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("market", nargs="?", default=qlc.sample.ILLUSTRATIVE)
    parser.add_argument("--measure", type=int, help="print the times of this many such books")
    options = parser.parse_args()
    warnings.simplefilter("ignore", qlc.ConvexityWarning)
    market = qlc.sample.Market(options.market)
    if options.measure:
        return print(*measure(market, options.measure))
    if not market.is_eur:
        return print("The mixed book needs a EUR market.")
    archive = subprocess.run(
        ["git", "archive", RELEASE, "ql_convexity"], cwd=ROOT, capture_output=True
    )
    if archive.returncode:
        return print(
            f"The mixed book needs commit {RELEASE}, which this copy of the history lacks."
        )
    with tempfile.TemporaryDirectory() as release:
        subprocess.run(["tar", "-x", "-C", release], input=archive.stdout, check=True)
        ours, theirs = (measured(each, market.folder) for each in (ROOT, release))
    header("On the mixed book", "0.2.0")
    for case, *times in zip(CASES, ours, theirs):
        row(case, *times)
    growths = (large / small for large, small in zip(measured(ROOT, market.folder, 10), ours))
    message = "Ten times the book takes {:.0f}, {:.0f} and {:.0f} times as long, and {:.0f} times"
    print(f"\n{message.format(*growths)} the memory, which is {rounded(ours[-1])} MB for one book.")


if __name__ == "__main__":
    main()
