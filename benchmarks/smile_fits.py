"""Compare three ways to represent a smile, on the quotes of real cubes.

Usage: python benchmarks/smile_fits.py MARKET_FOLDER ...

Errors are in bp of normal volatility, over the smiles without arbitrage. A density's peaks are
counted between the outer quotes.
"""

import sys

import numpy as np
import QuantLib as ql
from scipy.linalg import solve_banded
from scipy.optimize import least_squares

import ql_convexity as qlc
from ql_convexity.methods.numerics.black import Marginal, implied_deviation
from ql_convexity.methods.smile.sabr import Sabr


def sabr_errors(offsets, vols, time):
    near = np.abs(offsets) <= 0.02

    def errors(values):
        alpha, rho, nu = values
        smile = Sabr(np.zeros((1, 1)), time, alpha, 0.0, rho, nu, None, None)
        return 1e4 * (smile.marginal(offsets[near]).deviation / np.sqrt(time) - vols[near]).ravel()

    bounds = [0, -0.99, 0], [1, 0.99, 9]
    return least_squares(errors, [vols.min(), 0, 0.3], bounds=bounds, x_scale=[0.01, 1, 1]).fun


def peaks(x, calls):
    density = np.diff(np.diff(calls) / np.diff(x)) / (x[2:] - x[:-2])
    rising = np.diff(density[density > 1e-3 * density.max()]) > 0
    return int((rising[:-1] & ~rising[1:]).sum())


def one_step(offsets, vols, time, x):
    """Andreasen and Huge's one implicit step, with a local volatility linear between strikes."""
    step = np.diff(x)

    def time_values(log_vols):
        weight = time * np.exp(2 * np.interp(x[1:-1], offsets, log_vols)) / (step[1:] + step[:-1])
        down, up = weight / step[:-1], weight / step[1:]
        bands = np.array([np.roll(-up, 1), 1 + down + up, np.roll(-down, -1)])
        return np.pad(solve_banded((1, 1), bands, weight * (x[1:-1] == 0)), 1)

    def errors(log_vols):
        prices = np.interp(offsets, x, time_values(log_vols))
        return 1e4 * (implied_deviation(np.abs(offsets), prices) / np.sqrt(time) - vols)

    fit = least_squares(errors, np.log(vols), max_nfev=40)
    return fit.fun, time_values(fit.x)


def main(folder):
    market = qlc.sample.Market(folder)
    cube, smiles = market.cube, qlc.fit_smiles(market.cube)
    offsets, ours = np.array(cube.strikeSpreads()), smiles.errors
    spreads = np.reshape(
        [[q.value() for q in row] for row in ql.SwaptionVolatilityCube.volSpreads(cube)], ours.shape
    )
    ends = np.concatenate([[3 * offsets[0]], offsets, [3 * offsets[-1]]])
    x = np.interp(np.arange(8 * len(ends) - 7) / 8, np.arange(len(ends)), ends)
    inside = (x >= offsets[0]) & (x <= offsets[-1])
    errors, counts = {"collocation": [], "normal SABR": [], "one step": []}, []
    for i, j in np.argwhere(np.abs(ours).max(axis=2) < 0.5):
        day, tenor = cube.optionDateFromTenor(cube.optionTenors()[i]), cube.swapTenors()[j]
        time, vols = (
            cube.timeFromReference(day),
            market.atm.volatility(day, tenor, 0.0) + spreads[i, j],
        )
        index = ql.EuriborSwapIsdaFixA(ql.Period(str(tenor)), market.forecast)
        day = index.fixingCalendar().adjust(day)
        deviations = smiles.volatility(index, day, index.fixing(day) + x) * np.sqrt(time)
        misses, stepped = one_step(offsets, vols, time, x)
        for each, new in zip(
            errors.values(), (ours[i, j], sabr_errors(offsets, vols, time), misses)
        ):
            each.extend(new)
        both = Marginal(np.zeros(()), deviations).time_value(x), stepped
        counts.append([peaks(x[inside], (each + np.maximum(-x, 0))[inside]) for each in both])
    print(market.folder.name)
    for name, each in errors.items():
        print(f"  {name}: root mean square error {np.sqrt(np.mean(np.square(each))):.3f}")
    print(
        "  mean peaks of a density: collocation {:.1f}, one step {:.1f}".format(*np.mean(counts, 0))
    )


if __name__ == "__main__":
    for each in sys.argv[1:] or sys.exit(__doc__):
        main(each)
