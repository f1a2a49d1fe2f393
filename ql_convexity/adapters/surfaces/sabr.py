"""A surface from known SABR parameters."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np
import QuantLib as ql

from ... import inputs
from ...dates import Clock, date, today, years
from ...errors import ConvexityError, naming
from ...internal import Range
from ...methods.numerics.interpolation import shares
from ...methods.numerics.rates import Array
from ...methods.smile.laws import SmileLaw
from ...methods.smile.sabr import Sabr
from ...unions import Cutoff, Scalar, Tenor
from ..dials import Buckets, Dials, Turned
from ..market import Market
from ..smiles import MAX_LOGNORMAL_VOL, MAX_NORMAL_VOL
from .base import Laws, Smiles, SmileSurface
from .grid import Tail, Tails, check_size, periods, tenor_shares

# One value, or a row for each expiry with a value for each tenor.
ByNode: TypeAlias = Scalar | Sequence[Sequence[Scalar]] | ql.Matrix

RANGES = {
    "alpha": Range(1e-12, MAX_LOGNORMAL_VOL, "it is a volatility, in decimals", 0.01),
    "beta": Range(0.0, 1.0, "it is the power of the rate in its volatility", 1.0),
    "rho": Range(-0.9999, 0.9999, "it is a correlation", 1.0),
    "nu": Range(0.0, 20.0, "it is a volatility, in decimals", 0.1),
    "shift": Range(0.0, 1.0, "it is a rate, in decimals", 0.01),
}
# Without a cutoff, Hagan's formula is followed to 10,000%.
_NO_CUTOFF = 100.0
# An option worth less than this has no tail to speak of.
_WORTHLESS = 1e-30


def _by_node(name: str, value: ByNode, shape: tuple[int, int]) -> list[list[Scalar]]:
    if isinstance(value, ql.Matrix):
        value = [[value[i][j] for j in range(value.columns())] for i in range(value.rows())]
    if isinstance(value, str) or not isinstance(value, Iterable):
        return [[value] * shape[1] for _ in range(shape[0])]
    rows = [list(row) if isinstance(row, Iterable) else [] for row in value]
    if len(rows) != shape[0] or any(len(row) != shape[1] for row in rows):
        raise ConvexityError(
            f"{name} must be one value, or have a row for each of the {shape[0]} expiries and a "
            f"column for each of the {shape[1]} tenors"
        )
    return rows


class SabrParameters(Smiles):
    def __init__(
        self,
        expiries: list[ql.Period],
        tenors: list[ql.Period],
        given: dict[str, ByNode],
        cutoff: tuple[float, float],
        tail: Tail,
        day_counter: ql.DayCounter,
    ) -> None:
        check_size(expiries, tenors)
        self.expiries, self.tenors, self.tails = expiries, tenors, Tails(tail)
        self._cutoff, self._day_counter = cutoff, day_counter
        shape = len(expiries), len(tenors)
        self._given = {name: _by_node(name, given[name], shape) for name in RANGES}
        self.values()

    @property
    def day_counter(self) -> ql.DayCounter:
        return self._day_counter

    def _inputs(self) -> list[ql.Observable]:
        cells = (cell for rows in self._given.values() for row in rows for cell in row)
        return list({id(cell): cell for cell in cells if inputs.is_quote(cell)}.values())

    def values(self) -> Array:
        """Shape (expiries, tenors, parameters), in the order of `RANGES`."""
        values = np.empty((len(self.expiries), len(self.tenors), len(RANGES)))
        for i, j in np.ndindex(values.shape[:2]):
            try:
                values[i, j] = [
                    RANGES[name].check(name, inputs.current(name, rows[i][j]))
                    for name, rows in self._given.items()
                ]
                alpha, beta, *_ = values[i, j]
                if not beta and alpha > MAX_NORMAL_VOL:
                    raise ConvexityError(f"alpha is {alpha:g}; at a beta of zero 1% is 0.01")
            except ConvexityError:
                with naming(f"the {self.expiries[i]} into {self.tenors[j]} smile"):
                    raise
        return values

    def shares(self, tenor: ql.Period, fixings: Array) -> tuple[Array, Array]:
        clock = Clock(self._day_counter)
        times = clock(np.array([(date(today()) + each).serialNumber() for each in self.expiries]))
        return shares(times, clock(fixings)), tenor_shares(self.tenors, tenor)

    def dials(self, market: Market) -> Dials:
        return _SabrDials(self)

    def laws(
        self,
        market: Market,
        tenor: ql.Period,
        fixings: Array,
        forward: Array,
        nudge: Array | None = None,
    ) -> Laws:
        values, time = market.once(id(self), self.values), Clock(self._day_counter)(fixings)
        by_expiry, by_tenor = self.shares(tenor, fixings)
        by_row = by_expiry @ (by_tenor @ values)
        if nudge is not None:
            by_row[:, : len(nudge)] += nudge
        is_normal, tail = not values[..., 1].any(), self.tails.at(years(tenor))
        return lambda rows: self._law(by_row[rows], is_normal, forward[rows], time[rows], tail)

    def _law(
        self, values: Array, normal: bool, forward: Array, time: Array, tail: float
    ) -> SmileLaw:
        alpha, beta, rho, nu, shift = values.T[..., None]
        level = forward[:, None]
        if not normal and (low := (level + shift)[:, 0] <= 0).any():
            raise ConvexityError(
                f"the forward {forward[low][0]:.6g} is not above minus the shift of SabrSmiles"
            )
        cuts = np.clip(self._cutoff, -_NO_CUTOFF, _NO_CUTOFF) - level
        if (outside := (cuts[:, 0] >= 0) | (cuts[:, 1] <= 0)).any():
            raise ConvexityError(
                f"the forward {forward[outside][0]:.6g} is outside cutoff={self._cutoff}"
            )
        if not normal:
            cuts[:, 0] = np.maximum(cuts[:, 0], -(level + shift)[:, 0])
        core = Sabr(level, time[:, None], alpha, beta, rho, nu, None if normal else shift, cuts)
        chance, price, _ = core.beyond(cuts, with_area=False)
        if (rising := (price > _WORTHLESS) & ~(chance > 0)).any():
            raise ConvexityError(
                f"SABR's option prices have stopped falling at {(level + cuts)[rising][0]:g}, so "
                "no tail can join them; give a cutoff nearer to the forward"
            )
        tails = np.full(len(time), tail)
        return SmileLaw(
            core, forward, time, core.deviation[:, 0], cuts, tails, free_of_arbitrage=False
        )


class _SabrDials(Dials):
    """A normal smile does not depend on beta, whose derivative is then zero."""

    steps = np.array([1e-8, 1e-7, 1e-6, 1e-6])

    def __init__(self, smiles: SabrParameters) -> None:
        self._smiles = smiles

    def buckets(self, turned: Sequence[Turned]) -> Buckets:
        smiles = self._smiles
        vegas = [
            each.at_nodes(*smiles.shares(each.tenor, each.fixings), each.slopes) for each in turned
        ]
        return Buckets.of(
            np.sum(vegas, axis=0), smiles.expiries, smiles.tenors, list(RANGES)[:4], 0.0
        )


class SabrSmiles(SmileSurface):
    """Smiles from Hagan's SABR formula: normal if every beta is zero, and else shifted lognormal.

    `expiries` and `tenors` are periods. Each parameter is a number or quote in decimals, or a
    matrix of those with a row for each expiry. It is linear between the nodes and flat beyond them.
    Past `cutoff`, an upper strike or a pair, prices decay with the power `tail`.
    Time runs by `day_counter`, Actual/365 (Fixed) by default.

    >>> market, day = sample.Market(), ql.Date(15, 1, 2035)
    >>> smiles = SabrSmiles(["10Y"], ["10Y"], alpha=0.007, beta=0, rho=0.1, nu=0.25, cutoff=0.1)
    >>> round(1e4 * MarketPricer(smiles).cms(market.swap_index("10Y"), day, day).adjustment, 1)
    36.4
    """

    def __init__(
        self,
        expiries: Iterable[Tenor],
        tenors: Iterable[Tenor],
        alpha: ByNode,
        beta: ByNode,
        rho: ByNode,
        nu: ByNode,
        *,
        shift: ByNode = 0.0,
        cutoff: Cutoff | None = None,
        tail: Tail = 6.0,
        day_counter: ql.DayCounter | None = None,
    ) -> None:
        counter = ql.Actual365Fixed() if day_counter is None else day_counter
        given = {"alpha": alpha, "beta": beta, "rho": rho, "nu": nu, "shift": shift}
        with naming("SabrSmiles"):
            inputs.instance("day_counter", counter, ql.DayCounter, "a ql.DayCounter")
            axes = periods("expiries", expiries), periods("tenors", tenors)
            super().__init__(SabrParameters(*axes, given, inputs.cutoff(cutoff), tail, counter))
