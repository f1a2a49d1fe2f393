"""Illustrative swaption cubes whose quotes a test can move."""

import numpy as np
import QuantLib as ql

import ql_convexity as qlc
from ql_convexity.sample import Market

from support import ACT365, TARGET, euribor_swap, shared, swaption_vols

EXPIRIES, TENORS = ["1Y", "5Y", "10Y", "20Y"], ["2Y", "10Y", "30Y"]
OFFSETS = [-0.02, -0.01, -0.005, 0.0, 0.005, 0.01, 0.02, 0.04]
SNAPSHOTS = ["eur-2024-06-03", "usd-2024-03-19"]


def snapshot(name):
    return Market(shared(name))


def smile_spread(offset):
    """A hyperbola that is skewed to high strikes, in normal volatility."""
    return 0.04 * offset + 0.1 * (np.hypot(offset, 0.02) - 0.02)


class Cube:
    """`atm[i][j]` and `spreads[i][j][k]` are its quotes, by expiry, tenor and offset."""

    def __init__(self, index=None, vol=0.008, kind=ql.Normal, shift=0.0, spread=smile_spread):
        self.index = index or euribor_swap()
        self.atm = [[ql.SimpleQuote(vol) for _ in TENORS] for _ in EXPIRIES]
        self.spreads = [
            [[ql.SimpleQuote(spread(k)) for k in OFFSETS] for _ in TENORS] for _ in EXPIRIES
        ]
        axes = list(map(ql.Period, EXPIRIES)), list(map(ql.Period, TENORS))
        handles = [list(map(ql.QuoteHandle, row)) for row in self.atm]
        shifts = [[shift] * len(TENORS)] * len(EXPIRIES)
        self.matrix = ql.SwaptionVolatilityMatrix(
            TARGET, ql.Following, *axes, handles, ACT365, True, kind, shifts
        )
        self.matrix.enableExtrapolation()
        self.vols = ql.InterpolatedSwaptionVolatilityCube(
            ql.SwaptionVolatilityStructureHandle(self.matrix),
            *axes,
            OFFSETS,
            [list(map(ql.QuoteHandle, node)) for row in self.spreads for node in row],
            self.index,
            self.index.clone(ql.Period("1Y")),
            False,
        )
        self.vols.enableExtrapolation()

    def fit(self, *tail):
        """With the nodes named, which every wheel takes."""
        return qlc.fit_smiles(self.vols, *tail, expiries=EXPIRIES, tenors=TENORS, strikes=OFFSETS)


def cube_of(expiries, tenors, offsets, vols, index, kind=ql.Normal, shift=0.0):
    """A QuantLib cube from volatilities by expiry, tenor and offset."""
    axes = list(map(ql.Period, expiries)), list(map(ql.Period, tenors))
    atm = vols[:, :, list(offsets).index(0)]
    shifts = ql.Matrix(len(expiries), len(tenors), shift)
    matrix = ql.SwaptionVolatilityMatrix(
        TARGET, ql.Following, *axes, ql.Matrix(atm.tolist()), ACT365, True, kind, shifts
    )
    matrix.enableExtrapolation()
    spreads = (vols - atm[..., None]).reshape(-1, len(offsets)).tolist()
    cube = ql.InterpolatedSwaptionVolatilityCube(
        ql.SwaptionVolatilityStructureHandle(matrix),
        *axes,
        list(offsets),
        [list(map(ql.makeQuoteHandle, node)) for node in spreads],
        index,
        index.clone(ql.Period("1Y")),
        False,
    )
    cube.enableExtrapolation()
    return cube


def quoted_vols(market):
    """A snapshot's expiries, tenors, offsets and volatilities, as `cube_of` takes them."""
    cube = market.cube
    expiries, tenors = list(map(str, cube.optionTenors())), list(map(str, cube.swapTenors()))
    atm = [
        [market.atm.volatility(day, ql.Period(tenor), 0.0) for tenor in tenors]
        for day in map(cube.optionDateFromTenor, cube.optionTenors())
    ]
    spreads = [[q.value() for q in node] for node in ql.SwaptionVolatilityCube.volSpreads(cube)]
    vols = np.array(atm)[..., None] + np.reshape(spreads, (len(expiries), len(tenors), -1))
    return expiries, tenors, list(cube.strikeSpreads()), vols


def flat_surface(vol=0.008):
    """Normal to twelve deviations at ten years, so that the tails hold nothing."""
    strikes = np.linspace(-0.3, 0.3, 13)
    return qlc.fit_smiles(swaption_vols(vol), expiries=["10Y"], tenors=["10Y"], strikes=strikes)


def call_prices(smiles, index, day, strikes):
    """Undiscounted, by QuantLib's formula on the surface's volatilities."""
    forward, time = (
        index.fixing(day),
        ACT365.yearFraction(ql.Settings.instance().evaluationDate, day),
    )
    deviations = smiles.volatility(index, day, strikes) * np.sqrt(time)
    return np.array(
        [
            ql.bachelierBlackFormula(ql.Option.Call, strike, forward, deviation)
            for strike, deviation in zip(strikes, deviations)
        ]
    )
