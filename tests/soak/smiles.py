"""Rough swaption cubes, made up from a seed, and what must hold of the CMS prices on them."""

import warnings
from typing import NamedTuple

import numpy as np
import QuantLib as ql
from cubes import cube_of
from scipy.integrate import trapezoid

import ql_convexity as qlc

from support import ACT365, BP, TARGET, TODAY, euribor_swap, flat, set_date

EXPIRIES, TENORS = ["1M", "3M", "1Y", "2Y", "5Y", "10Y", "20Y", "30Y"], ["2Y", "30Y"]
STRIKES_BP = [
    [-100, 0, 100],
    [0, 50, 200],
    [-200, -100, 0, 100, 200],
    [-200, -100, -50, -25, -10, 0, 10, 25, 50, 100, 200],
    [-400, -300, -200, -150, -100, -75, -50, -25, 0, 25, 50, 75, 100, 150, 200, 300, 400],
    [-1000, -500, -300, -200, -100, -50, 0, 50, 100, 200, 300, 500, 1000],
]
SMILES_IN_A_CUBE = 6


class Finding(NamedTuple):
    """What one rate gave. The multiples are of the adjustment on a flat normal smile."""

    multiple: float
    from_quoted_strikes: float
    warnings: list


class RoughCube:
    """SABR-like smiles with noise, wild quotes and misplaced at-the-money quotes."""

    def __init__(self, seed):
        set_date(TODAY)
        random = self.random = np.random.default_rng(seed)
        self.expiries = [EXPIRIES[i] for i in np.sort(random.choice(len(EXPIRIES), 3, False))]
        self.offsets = BP * np.array(STRIKES_BP[random.integers(len(STRIKES_BP))])
        self.rate = ql.SimpleQuote(random.uniform(-0.008, 0.06))
        curve = flat(self.rate)
        self.indexes = [euribor_swap(tenor, curve, curve) for tenor in TENORS]
        self.lognormal = random.random() < 0.4
        # The shifted forward stays positive through any move of `move_the_curve`.
        self.shift = 0.0 if self.rate.value() > 0.012 and random.random() < 0.6 else 0.03
        vols = np.array([[self._smile(expiry) for _ in TENORS] for expiry in self.expiries])
        kind = (ql.ShiftedLognormal, self.shift) if self.lognormal else (ql.Normal, 0.0)
        self.vols = cube_of(self.expiries, TENORS, self.offsets, vols, self.indexes[1], *kind)
        self.smiles = qlc.fit_smiles(
            self.vols, expiries=self.expiries, tenors=TENORS, strikes=self.offsets
        )

    def _smile(self, expiry):
        random, offsets = self.random, self.offsets
        time = ACT365.yearFraction(TODAY, TODAY + ql.Period(expiry))
        atm = random.uniform(0.003, 0.013)
        moneyness = offsets / atm * random.uniform(0.05, 0.9) / time**0.35
        shape = (1 + 2 * random.uniform(-0.6, 0.7) * moneyness + moneyness**2) ** 0.25
        shape *= 1 + random.choice([0.0, 0.003, 0.03]) * random.standard_normal(len(offsets))
        if random.random() < 0.5:
            shape[random.choice([0, -1, random.integers(len(offsets))])] *= random.uniform(0.5, 2.0)
        if random.random() < 0.3:
            shape[offsets == 0] *= random.uniform(0.85, 1.15)
        if not self.lognormal:
            return atm * shape
        level = self.rate.value() + self.shift
        return atm * shape / np.sqrt(level * np.maximum(level + offsets, level / 10))

    def move_the_curve(self):
        self.rate.setValue(self.rate.value() + self.random.uniform(-0.006, 0.006))

    def days(self):
        """Those of the nodes, and one anywhere."""
        nodes = [self.vols.optionDateFromTenor(ql.Period(expiry)) for expiry in self.expiries]
        return [*nodes, TARGET.adjust(TODAY + int(self.random.integers(3, 11000)))]

    def price(self, index, day):
        forward, time = index.fixing(day), ACT365.yearFraction(TODAY, day)
        pricer = qlc.MarketPricer(self.smiles, mean_reversion=0.02)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            adjustment = pricer.cms(index, day, day).adjustment
            strikes = forward + np.array([-0.2, -0.08, -0.03, 0.0, 0.2])
            for kind in ("cap", "floor", "digital_cap", "digital_floor"):
                assert (pricer.option(index, day, day, strikes, kind) >= 0).all(), kind
            quoted = np.linspace(self.offsets[0], self.offsets[-1], 201)
            deviations = self.smiles.volatility(index, day, forward + quoted) * np.sqrt(time)

        section = self.vols.smileSection(day, index.tenor())
        atm_price = section.optionPrice(section.atmLevel())
        normal_vol = atm_price * np.sqrt(2 * np.pi / time)
        normal = ql.ConstantSwaptionVolatility(
            0, TARGET, ql.Following, normal_vol, ACT365, ql.Normal
        )
        flat_pricer = qlc.MarketPricer(normal, mean_reversion=0.02, method="atm")
        prices = [
            ql.bachelierBlackFormula(ql.Option.Call, abs(offset), 0.0, deviation)
            for offset, deviation in zip(quoted, deviations)
        ]
        return Finding(
            adjustment / flat_pricer.cms(index, day, day).adjustment,
            2 * trapezoid(prices, quoted) / (normal_vol**2 * time),
            [str(each.message) for each in caught],
        )


def check_cube(seed):
    """Price a cube before and after a curve move, and return what was found."""
    cube, findings = RoughCube(seed), []
    for _ in range(2):
        for day in cube.days():
            for index in cube.indexes:
                found = cube.price(index, day)
                where = f"seed {seed}, {index.tenor()} on {day.ISO()}: {found}"
                assert found.multiple > 0.5, where
                assert found.multiple < 5 or found.from_quoted_strikes > 5, where
                named = any("check the quotes of the" in each for each in found.warnings)
                assert named == (found.multiple > 3), where
                findings.append(found)
        listed = {(row["expiry"], row["tenor"], row["offset_bp"]) for row in cube.smiles.table}
        for i, j, k in np.argwhere(np.abs(cube.smiles.errors) > 0.5):
            assert (cube.expiries[i], TENORS[j], 1e4 * cube.offsets[k]) in listed, seed
        cube.move_the_curve()
    return findings
