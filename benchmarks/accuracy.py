"""Measure each approximation's error, as the tables of docs/models.md show it.

Usage: python benchmarks/accuracy.py [gaussian] [cheyette] [daily]

Curves are flat at 3%. Swaps are annual with unit accruals, and rates are paid at their fixing.
The Cheyette part simulates for several minutes.
"""

import sys

import numpy as np
import QuantLib as ql

import ql_convexity as qlc

TODAY, YEARS = ql.Date(15, 1, 2025), ql.SimpleDayCounter()
CURVE = ql.YieldTermStructureHandle(ql.FlatForward(TODAY, 0.03, YEARS))
COMMON = 0, ql.EURCurrency(), ql.NullCalendar()
IBOR = ql.IborIndex("Rate", ql.Period("3M"), *COMMON, ql.Unadjusted, False, YEARS, CURVE)


def day(years):
    return TODAY + ql.Period(years, ql.Years)


def swap_index(years):
    return ql.SwapIndex(
        "Swap", ql.Period(years, ql.Years), *COMMON, ql.Period("1Y"), ql.Unadjusted, YEARS, IBOR
    )


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def header(*cells):
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def gaussian():
    hull_white = qlc.HullWhite(0.03, 0.01, day_counter=YEARS)
    cases = [
        ("Hull-White, chaos", hull_white, "chaos"),
        ("Hull-White, Malliavin", hull_white, "malliavin"),
        ("Ho-Lee, chaos", qlc.HoLee(0.01, day_counter=YEARS), "chaos"),
        ("Ho-Lee, Malliavin", qlc.HoLee(0.01, day_counter=YEARS), "malliavin"),
        ("G2, chaos", qlc.G2(0.5, 0.012, 0.03, 0.01, -0.7, day_counter=YEARS), "chaos"),
        ("Amin-Jarrow, chaos", qlc.AminJarrow(0.008, -0.0001, day_counter=YEARS), "chaos"),
        (
            "Mercurio-Moraleda, chaos",
            qlc.MercurioMoraleda(0.007, 0.15, 0.25, day_counter=YEARS),
            "chaos",
        ),
    ]
    header("Model and method", "Tenor", *(f"{expiry}Y expiry" for expiry in (1, 10, 30)))
    for name, model, method in cases:
        for tenor in (2, 10, 30):
            cells = []
            for expiry in (1, 10, 30):
                arguments = swap_index(tenor), day(expiry), day(expiry)
                exact, approximate = (
                    1e4 * qlc.ModelPricer(model, m).cms(*arguments).adjustment
                    for m in (None, method)
                )
                cells.append(f"{approximate - exact:+.3f} of {exact:.1f}")
            row(name if tenor == 2 else "", f"{tenor}Y", *cells)


def cheyette_adjustments(pricer, expiries):
    """Adjustments and standard errors in bp, by product and expiry."""
    arrears = [
        ql.IborCoupon(
            day(t), 1.0, day(t - 1), day(t), 0, IBOR, 1.0, 0.0, ql.Date(), ql.Date(), YEARS, True
        )
        for t in expiries
    ]
    cms = [
        [ql.CmsCoupon(day(t), 1.0, day(t), day(t + 1), 0, swap_index(n)) for t in expiries]
        for n in (10, 30)
    ]
    futures = [qlc.IborFuture(IBOR, day(t)) for t in expiries]
    tables = [qlc.report(target, pricer) for target in (futures, arrears, *cms)]
    columns = ["adjustment_bp"] + ["stderr_bp"] * (pricer.method == "monte_carlo")
    return [np.array([table[column] for table in tables]) for column in columns]


def cheyette():
    expiries, errors = (1, 5, 10, 20), []
    header("Skew", "Rate", *(f"{expiry}Y" for expiry in expiries))
    for skew in (-25, -10, 10, 25):
        model = qlc.Cheyette(0.03, qlc.LinearLocalVol(0.01, skew), day_counter=YEARS)
        simulation = qlc.ModelPricer(model, "monte_carlo", paths=2**20, steps_per_year=48)
        simulated, stderr = cheyette_adjustments(simulation, expiries)
        (pde,), (malliavin,) = (
            cheyette_adjustments(qlc.ModelPricer(model, m), expiries) for m in ("pde", "malliavin")
        )
        errors.append(stderr / simulated)
        for i, name in enumerate(("3M futures", "3M in arrears", "CMS10Y", "CMS30Y")):
            cells = (
                f"{s:.2f}: {p / s - 1:+.1%}, {m / s - 1:+.0%}"
                for s, p, m in zip(simulated[i], pde[i], malliavin[i])
            )
            row(skew if i == 0 else "", name, *cells)
    print(f"\nStandard errors: {np.min(errors):.2%} to {np.max(errors):.2%} of the adjustment.")


def quadratic():
    """The model that fits the 10-year column of a 2024 EUR cube, at five and ten years."""
    pieces = (0.0088, 0.0079), (7.2, 6.2), (600, 250)
    eta = qlc.QuadraticLocalVol(*(qlc.Piecewise([5], values) for values in pieces))
    model = qlc.Cheyette(0.02, eta, day_counter=YEARS)
    simulation = qlc.ModelPricer(model, "monte_carlo", paths=2**20, steps_per_year=48)
    simulated, stderr = cheyette_adjustments(simulation, (5, 10))
    (grid,) = cheyette_adjustments(qlc.ModelPricer(model), (5, 10))
    header("Rate", "5Y", "10Y")
    for i, name in enumerate(("3M futures", "3M in arrears", "CMS10Y", "CMS30Y")):
        cells = zip(simulated[i], stderr[i], grid[i])
        row(name, *(f"{s:.2f} ± {e / s:.1%}: {g / s - 1:+.1%}" for s, e, g in cells))


def daily():
    """Closed form less simulated daily fixings, in bp, for Hull-White with a 0.03 and sigma 1%."""
    years = (26, 28, 30, 35)
    header("Contract", *(f"March 20{year}" for year in years))
    for root in ("SR3", "SR1"):
        contracts = [qlc.future(f"{root}H{year}", ql.Sofr(CURVE)) for year in years]
        check = qlc.cross_check(contracts, qlc.HullWhite(0.03, 0.01), paths=400_000)
        row(
            root,
            *(
                f"{r['adjustment_bp'] - r['simulated_bp']:+.4f} ± {r['stderr_bp']:.4f}"
                for r in check
            ),
        )


if __name__ == "__main__":
    ql.Settings.instance().evaluationDate = TODAY
    parts = {part.__name__: part for part in (gaussian, cheyette, quadratic, daily)}
    for name in sys.argv[1:] or parts:
        parts[name]()
