"""Reproduce the four tables of Benhamou, "Pricing convexity adjustment with Wiener chaos" (2000).

The swap is 10-year annual. The paper gives no curve, so a smooth one is fitted to its seven
forward swap rates. Its printed adjustment is ours times the discount factor to the fixing.
"""

import numpy as np
import QuantLib as ql
from scipy.optimize import least_squares

import ql_convexity as qlc

TODAY, YEARS = ql.Date(2, 9, 1999), ql.SimpleDayCounter()
EXPIRIES = (0, 1, 2, 3, 5, 7, 10)
FORWARDS = (4.163826, 4.385075, 4.600037, 4.80722, 5.13929, 5.366385, 5.586253)


def table_4_bond_vol(t, maturity, sigma=0.009, a=0.01, gamma=0.0011):
    """Mercurio-Moraleda with the plus sign of the paper's f(s, T), which its table 4 used."""
    tau = (maturity - t)[..., None]
    g = -np.expm1(-a * tau) / a
    return sigma * (g + gamma * (g + tau * np.exp(-a * tau)) / a)


# Each model with the printed adjustments in bp. Table 1 prints 5.57 at year 1 beside rates that
# differ by 5.10.
TABLES = {
    "1, Ho-Lee": (qlc.HoLee(0.01, day_counter=YEARS), (0, 5.10, 9.91, 14.39, 22.18, 28.35, 34.95)),
    "2, Amin-Jarrow": (
        qlc.AminJarrow(0.001, 0.001, day_counter=YEARS),
        (0, 1.52, 3.55, 6.09, 12.72, 21.29, 37.30),
    ),
    "3, Hull-White": (
        qlc.HullWhite(0.01, 0.011, day_counter=YEARS),
        (0, 5.64, 10.87, 15.62, 23.61, 29.60, 35.45),
    ),
    "4, Mercurio-Moraleda": (
        qlc.GaussianHJM(table_4_bond_vol, day_counter=YEARS),
        (0, 5.58, 10.73, 15.42, 23.25, 29.10, 34.77),
    ),
}


def year(count):
    return TODAY + ql.Period(count, ql.Years)


def fitted_curve():
    """The annual forward rates that match the seven swap rates and bend the least."""

    def bonds(forwards):
        return np.exp(-np.cumsum([0, *forwards]))

    def residuals(forwards):
        p = bonds(forwards)
        rates = [100 * (p[t] - p[t + 10]) / p[t + 1 : t + 11].sum() for t in EXPIRIES]
        return [*np.subtract(rates, FORWARDS), *(0.1 * np.diff(forwards, 2))]

    discounts = bonds(least_squares(residuals, np.full(20, 0.05), xtol=1e-14).x)
    return ql.DiscountCurve([year(t) for t in range(21)], list(discounts), YEARS)


def tables():
    """For each table, rows of expiry, then printed, chaos, simulated and exact adjustments."""
    ql.Settings.instance().evaluationDate = TODAY
    curves, result = qlc.TwoCurves(fitted_curve()), {}
    for name, (model, printed) in TABLES.items():
        pricers = [
            qlc.ModelPricer(model, method, paths=2**14)
            for method in ("chaos", "monte_carlo", "exact")
        ]
        result[name] = []
        for expiry, value in zip(EXPIRIES, printed):
            swap = curves.swap(ql.Schedule([year(expiry + i) for i in range(11)]), YEARS)
            day = year(expiry)
            scale = 1e4 * curves.discount.discount(day)
            result[name].append(
                (expiry, value, *(scale * p.cms(swap, day, day).adjustment for p in pricers))
            )
    return result


def main():
    for name, rows in tables().items():
        print(f"\nTable {name}: adjustments in bp\nyear  printed    chaos  simulated    exact")
        for row in rows:
            print("{:>4} {:8.2f} {:8.2f} {:10.2f} {:8.2f}".format(*row))


if __name__ == "__main__":
    main()
