"""How the smile of one rate depends on the quotes of a volatility structure.

A rate's smile has a few parameters, its dials, which are interpolated from the structure's nodes.
Rates are priced apart, so one pricing with a dial turned gives every rate's derivative by it.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql
from scipy.sparse import coo_matrix

from .. import inputs
from ..dates import iso, years
from ..errors import ConvexityError
from ..methods.numerics.interpolation import linear_shares
from ..methods.numerics.rates import Array
from .cubes import CubeReader
from .smiles import quoted_dates

# 0.003 bp of volatility: far above a price's rounding, and small enough for a one-sided difference.
VOL_STEP = 3e-7


class Turned(NamedTuple):
    """Some rates of one tenor. Each of `slopes` is the derivative of a present value by a dial."""

    tenor: ql.Period
    fixings: Array  # (rates,)
    forward: Array  # (rates,)
    slopes: Array  # (rates, dials)
    targets: Array  # (rates,)
    book_size: int  # In targets.

    def at_nodes(self, by_expiry: Array, by_tenor: Array, slopes: Array) -> Array:
        """Sums of shape (targets, expiries, tenors, dials), given each rate's interpolation."""
        (rates, expiries), count = np.nonzero(by_expiry), by_expiry.shape[1]
        places = self.targets[rates] * count + expiries, rates
        shares = coo_matrix(
            (by_expiry[rates, expiries], places), (self.book_size * count, len(slopes))
        )
        return (shares @ slopes).reshape(self.book_size, count, 1, -1) * by_tenor[:, None]


class Buckets(NamedTuple):
    """Rows of a table of vegas. Each field is an array of one length."""

    target: Array
    quote: Array
    expiry: Array
    tenor: Array
    offset: Array
    vega: Array

    @classmethod
    def of(
        cls, vegas: Array, expiries: Sequence[Any], tenors: Sequence[Any], quotes: Any, offsets: Any
    ) -> Buckets:
        """From shape (targets, expiries, tenors, quotes of a node)."""
        expiry, tenor = (np.array([*map(str, each)], dtype=object) for each in (expiries, tenors))
        columns = (
            np.arange(len(vegas))[:, None, None, None],
            np.array(quotes, dtype=object),
            expiry[:, None, None],
            tenor[:, None],
            np.array(offsets, dtype=float),
            vegas,
        )
        return cls(*(np.broadcast_to(each, vegas.shape).ravel() for each in columns))


class Dials(ABC):
    # How far to turn each dial.
    steps: Array = np.array([VOL_STEP])
    # As in `Nudge`.
    strikes: Sequence[float] = (0.0,)

    @abstractmethod
    def buckets(self, turned: Sequence[Turned]) -> Buckets: ...


class CubeDials(Dials):
    """A dial for each of the cube's strikes."""

    def __init__(self, cube: CubeReader, vols: ql.SwaptionVolatilityStructureHandle) -> None:
        self._cube, self._vols = cube, inputs.linked("swaption_vols", vols)
        self.steps = np.full(len(cube.offsets), VOL_STEP)

    def buckets(self, turned: Sequence[Turned]) -> Buckets:
        times = (quoted_dates("swaption_vols", self._vols, each.fixings)[1] for each in turned)
        vegas = [
            t.at_nodes(*self._cube.shares(t.tenor, own), t.slopes) for t, own in zip(turned, times)
        ]
        return Buckets.of(np.sum(vegas, axis=0), *self._cube.axes, "swaption", self._cube.offsets)


class MatrixDials(Dials):
    def __init__(self, matrix: ql.SwaptionVolatilityMatrix) -> None:
        self._matrix = matrix
        self._axes = [list(map(str, each)) for each in (matrix.optionTenors(), matrix.swapTenors())]

    def _shares(self, rates: Turned) -> tuple[Array, Array]:
        matrix = self._matrix
        times, lengths = np.array(matrix.optionTimes()), np.array(matrix.swapLengths())
        length = np.array([years(rates.tenor)])
        own = quoted_dates("swaption_vols", matrix, rates.fixings)[1]
        # The matrix hides whether it is flat beyond its nodes, so look beyond each of them.
        beyond = [(times[-1], k, 2 * times[-1], k) for k in lengths]
        beyond += [(t, lengths[-1], t, 2 * lengths[-1]) for t in times]
        if all(
            matrix.volatility(a, b, 0.0, True) == matrix.volatility(c, d, 0.0, True)
            for a, b, c, d in beyond
        ):
            own, length = np.clip(own, *times[[0, -1]]), np.clip(length, *lengths[[0, -1]])
        return linear_shares(times, own), linear_shares(lengths, length)[0]

    def buckets(self, turned: Sequence[Turned]) -> Buckets:
        vegas = [each.at_nodes(*self._shares(each), each.slopes) for each in turned]
        return Buckets.of(np.sum(vegas, axis=0), self._axes[0], self._axes[1], "swaption", 0.0)


class OptionletDials(Dials):
    """A dial for each strike. QuantLib's adapter is linear in strike and time, beyond them too."""

    def __init__(
        self, nodes: ql.StrippedOptionletBase, vols: ql.OptionletVolatilityStructureHandle | None
    ) -> None:
        wanted = (
            "the ql.StrippedOptionlet or ql.OptionletStripper1 behind the pricer's optionlet_vols"
        )
        inputs.instance("optionlets", nodes, ql.StrippedOptionletBase, wanted)
        if vols is None:
            raise ConvexityError("optionlets is given, but the pricer has no optionlet_vols")
        self._vols = inputs.linked("optionlet_vols", vols)
        self.strikes, self._times = nodes.optionletStrikes(0), nodes.optionletFixingTimes()
        self.steps = np.full(len(self.strikes), VOL_STEP)
        self._days = [day.ISO() for day in nodes.optionletFixingDates()]
        for i, time in enumerate(self._times):
            read = [self._vols.volatility(time, strike, True) for strike in self.strikes]
            if not np.allclose(read, nodes.optionletVolatilities(i), rtol=1e-10, atol=0.0):
                raise ConvexityError(f"optionlets must be {wanted}; they differ on {self._days[i]}")

    def buckets(self, turned: Sequence[Turned]) -> Buckets:
        vegas = []
        for each in turned:
            dates = quoted_dates("optionlet_vols", self._vols, each.fixings)[0]
            times = quoted_dates("optionlet_vols", self._vols, dates)[1]
            vegas.append(each.at_nodes(linear_shares(self._times, times), np.ones(1), each.slopes))
        return Buckets.of(np.sum(vegas, axis=0), self._days, [""], "optionlet", self.strikes)


class HiddenDials(Dials):
    """For a structure that hides its nodes: a bucket for each fixing date, over all strikes."""

    def __init__(self, quote: str) -> None:
        self._quote = quote

    def buckets(self, turned: Sequence[Turned]) -> Buckets:
        sums: dict[tuple[int, str, int], float] = {}
        for each in turned:
            tenor = str(each.tenor)
            for target, day, slope in zip(
                each.targets.tolist(), each.fixings.tolist(), each.slopes[:, 0]
            ):
                sums[target, tenor, day] = sums.get((target, tenor, day), 0.0) + slope
        targets, tenors, days = zip(*sums)
        texts = [self._quote] * len(sums), list(map(iso, days)), tenors
        quotes, expiries, names = (np.array(each, dtype=object) for each in texts)
        return Buckets(
            np.array(targets),
            quotes,
            expiries,
            names,
            np.zeros(len(sums)),
            np.array([*sums.values()]),
        )
