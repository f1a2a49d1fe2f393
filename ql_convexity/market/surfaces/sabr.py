"""A surface from known SABR parameters."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
import QuantLib as ql

from ... import inputs
from ...clock import Clock
from ...dates import date, today, years
from ...errors import ConvexityError, naming
from ...methods.numerics.interpolation import shares
from ...methods.numerics.rates import Array, take
from ...methods.smile.distribution import SmileDistribution
from ...methods.smile.sabr import Sabr
from ...methods.smile.tails import Tails, trimmed
from ...models.base import stored
from ...models.parameters import Range, checked, storable
from ...unions import Cutoff, Scalar, Tenor
from ..snapshot import Snapshot
from ..vols.structures import MAX_LOGNORMAL_VOL, MAX_NORMAL_VOL
from .base import Distributions, Smiles, SmileSurface
from .grid import Tail, TailSettings, TrimmedTail, check_size, periods, tenor_shares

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
# A node that a rate does not read may have a shift that is too small for it.
_LEAST_LEVEL = 1e-12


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
        self.expiries = expiries
        self.tenors = tenors
        self.tails = TailSettings(tail)
        self._cutoff = cutoff
        self._day_counter = day_counter
        shape = len(expiries), len(tenors)
        self._given = {name: _by_node(name, given[name], shape) for name in RANGES}
        self.values()

    @property
    def day_counter(self) -> ql.DayCounter:
        return self._day_counter

    def _inputs(self, with_curves: bool) -> list[ql.Observable]:
        cells = (cell for rows in self._given.values() for row in rows for cell in row)
        return list({id(cell): cell for cell in cells if inputs.is_quote(cell)}.values())

    def values(self) -> Array:
        """Shape (expiries, tenors, parameters), in the order of `RANGES`."""
        values = np.empty((len(self.expiries), len(self.tenors), len(RANGES)))
        for i, j in np.ndindex(values.shape[:2]):
            try:
                values[i, j] = [
                    checked(name, inputs.current(name, rows[i][j]), RANGES[name])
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

    def distributions(
        self,
        market: Snapshot,
        tenor: ql.Period,
        fixings: Array,
        forward: Array,
        bump: Array | None = None,
    ) -> Distributions:
        values = market.once(id(self), self.values)
        time = Clock(self._day_counter)(fixings)
        by_expiry, by_tenor = self.shares(tenor, fixings)
        by_row = by_expiry @ (by_tenor @ values)
        # Alpha's unit depends on beta and the shift, so it is the normal volatility that is linear.
        some = values[:, by_tenor > 0]
        weights = by_expiry[..., None] * by_tenor[by_tenor > 0]
        levels = shifted_forwards(some, forward)
        is_normal = not values[..., 1].any()
        is_low = ((weights * some[..., 1] > 0) & (levels <= _LEAST_LEVEL)).any(axis=(1, 2))
        if not is_normal and (is_low := is_low | (forward + by_row[:, -1] <= 0)).any():
            raise ConvexityError(
                f"the forward {forward[is_low][0]:.6g} is not above minus the shift of SabrSmiles"
            )
        normal_vol = (weights * some[..., 0] * levels ** some[..., 1]).sum(axis=(1, 2))
        by_row = np.column_stack([normal_vol, by_row[:, 1:]])
        if bump is not None:
            by_row = by_row + np.column_stack([bump, np.zeros(len(bump))])
        power, trim = self.tails.at(np.full(len(time), years(tenor)))
        return lambda rows: self._distribution(
            is_normal, *take((by_row, forward, time, power, trim), rows)
        )

    def _distribution(
        self, normal: bool, values: Array, forward: Array, time: Array, power: Array, trim: Array
    ) -> SmileDistribution:
        normal_vol, beta, rho, nu, shift = values.T[..., None]
        level = forward[:, None]
        alpha = normal_vol if normal else normal_vol / (level + shift) ** beta
        cuts = np.clip(self._cutoff, -_NO_CUTOFF, _NO_CUTOFF) - level
        if (outside := (cuts[:, 0] >= 0) | (cuts[:, 1] <= 0)).any():
            raise ConvexityError(
                f"the forward {forward[outside][0]:.6g} is outside cutoff={self._cutoff}"
            )
        if not normal:
            cuts = np.hstack([np.maximum(cuts[:, :1], -(level + shift)), cuts[:, 1:]])
        cuts, gaussian_share = trimmed(cuts, trim[:, None])
        core = Sabr(level, time[:, None], alpha, beta, rho, nu, None if normal else shift, cuts)
        probability, price, _ = core.beyond(cuts, with_area=False)
        if (rising := (price > _WORTHLESS) & ~(probability > 0)).any():
            raise ConvexityError(
                f"SABR's option prices have stopped falling at {(level + cuts)[rising][0]:g}, so "
                "no tail can join them; give a cutoff nearer to the forward"
            )
        tails = Tails.joined(core, cuts, power[:, None]).with_gaussian_share(gaussian_share)
        return SmileDistribution(
            core, forward, time, core.deviation[:, 0], tails, free_of_arbitrage=False
        )

    def stored_arguments(self) -> dict[str, Any]:
        """The arguments of `SabrSmiles` as plain values, but for the day counter."""
        tails = {tenor: _storable_tail(each) for tenor, each in self.tails.by_tenor.items()}
        return {
            "expiries": list(map(str, self.expiries)),
            "tenors": list(map(str, self.tenors)),
            **{k: [list(map(storable, row)) for row in rows] for k, rows in self._given.items()},
            "cutoff": tuple(each if np.isfinite(each) else None for each in self._cutoff),
            "tail": tails or _storable_tail(self.tails.parameters["tail"]),
        }


def _storable_tail(tail: Scalar) -> object:
    return tail if isinstance(tail, TrimmedTail) else storable(tail)


def shifted_forwards(values: Array, forward: Array) -> Array:
    """Each rate's forward plus each node's shift, of shape (rates, expiries, tenors)."""
    return np.maximum(forward[:, None, None] + values[..., -1], _LEAST_LEVEL)


class SabrSmiles(SmileSurface):
    """Smiles from Hagan's SABR formula: normal if every beta is zero, and else shifted lognormal.

    Each parameter is a number or quote, or a matrix of those with a row for each expiry. It is
    linear between the nodes and flat beyond them. Alpha is the exception: what is linear is alpha
    times the shifted forward to the power beta.

    Args:
        expiries: A list of `ql.Period`s, or of text such as "5Y".
        tenors: The swap tenors, in the same form.
        alpha: The level of the volatility, in decimals. At a beta of zero it is a normal
            volatility.
        beta: The power of the rate in its volatility, from 0 to 1.
        rho: The correlation of the rate with its volatility.
        nu: The lognormal volatility of the volatility, in decimals.
        shift: What is added to the rate, in decimals.
        cutoff: An upper strike or a pair of strikes, in decimals, beyond which a tail replaces the
            formula.
        tail: The power with which option prices decay beyond the cutoff, as in `fit_smiles`.
        day_counter: Turns dates into years. It is Actual/365 (Fixed) by default.

    >>> import QuantLib as ql
    >>> from ql_convexity import MarketPricer, SabrSmiles, sample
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
            self._parameters = SabrParameters(*axes, given, inputs.cutoff(cutoff), tail, counter)
        super().__init__(self._parameters)

    def __reduce__(self) -> tuple[Any, ...]:
        parameters = self._parameters
        return stored(type(self), parameters.day_counter, parameters.stored_arguments())
