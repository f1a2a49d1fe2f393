"""How the smile of one rate depends on the quotes of a volatility structure.

A rate's smile has a few parameters, which are interpolated from the structure's nodes.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql
from scipy.sparse import coo_array

from ... import inputs
from ...dates import iso
from ...errors import ConvexityError
from ...market.vols.atm_grid import AtmGrid
from ...market.vols.cubes import SwaptionSource
from ...market.vols.structures import quoted_dates
from ...methods.numerics.interpolation import linear_shares
from ...methods.numerics.rates import Array
from ...methods.smile.quotes import VOL_STEP
from .buckets import Buckets, Labels


class Sensitivities(NamedTuple):
    """Some rates of one tenor, with their present values' derivatives by smile parameters."""

    tenor: ql.Period
    fixings: Array  # (rates,)
    forward: Array  # (rates,)
    slopes: Array  # (rates, parameters)
    targets: Array  # (rates,)
    book_size: int  # In targets.

    @classmethod
    def joined(cls, parts: Sequence[Sensitivities]) -> Sensitivities:
        tenors, fixings, forward, slopes, targets, sizes = zip(*parts)
        arrays = [np.concatenate(each) for each in (fixings, forward, slopes, targets)]
        return cls._make([tenors[0], *arrays, sizes[0]])

    def at_nodes(self, by_expiry: Array, by_tenor: Array, slopes: Array) -> Array:
        """Sum the slopes by each rate's weights, to (targets, expiries, tenors, parameters)."""
        rates, expiries = np.nonzero(by_expiry)
        count = by_expiry.shape[1]
        places = self.targets[rates].astype(np.int64) * count + expiries, rates
        shares = coo_array(
            (by_expiry[rates, expiries], places), (self.book_size * count, len(slopes))
        )
        return (shares @ slopes).reshape(self.book_size, count, 1, -1) * by_tenor[:, None]


class QuoteGrids(NamedTuple):
    """Where a swaption structure is quoted: spreads on a grid of smiles, over a matrix."""

    expiries: Sequence[Any]
    tenors: Sequence[Any]
    offsets: Array
    # This is None if the matrix is hidden.
    atm: AtmGrid | None

    def buckets(self, by_spread: Array, by_atm: Array) -> Buckets:
        """Both have shape (targets, expiries, tenors, quotes of a node), on their own grids.

        An at-the-money quote moves every strike, and so do a smile's spreads together. A row for
        each smile takes that overlap out, so that the rows add up to one parallel move.
        """
        axes = self.expiries, self.tenors
        if self.atm is None:
            return Buckets.of(by_spread, *axes, "swaption", self.offsets)
        overlap = 0.0 - by_spread.sum(axis=3, keepdims=True)
        return Buckets.joined(
            [
                Buckets.of(by_spread, *axes, "swaption", self.offsets, "spread"),
                Buckets.of(by_atm, self.atm.expiries, self.atm.tenors, "swaption", 0.0, "atm"),
                Buckets.of(overlap, *axes, "swaption", 0.0, "overlap"),
            ]
        )


class VegaChain(ABC):
    """The chain rule from a rate's smile parameters to the quotes of one kind of structure."""

    # The bump of each parameter, for a price that has no derivative.
    steps: Array = np.array([VOL_STEP])
    # These are the `strikes` of each `SmileBump`.
    strikes: Sequence[float] = (0.0,)

    @abstractmethod
    def buckets(self, sensitivities: Sequence[Sensitivities]) -> Buckets: ...


class CubeVega(VegaChain):
    """A parameter for each of a cube's strikes. A matrix is a cube with no spreads."""

    def __init__(self, source: SwaptionSource, atm: AtmGrid | None) -> None:
        self._cube = source.cube
        self._vols = inputs.linked("swaption_vols", source.handle)
        self._atm = atm
        self.steps = np.full(len(source.cube.offsets) if source.cube else 1, VOL_STEP)

    def buckets(self, sensitivities: Sequence[Sensitivities]) -> Buckets:
        cube, atm = self._cube, self._atm
        by_spread: Any = 0.0
        by_atm: Any = 0.0
        for rates in sensitivities:
            times = quoted_dates("swaption_vols", self._vols, rates.fixings)[1]
            if cube is not None:
                by_spread += rates.at_nodes(*cube.shares(rates.tenor, times), rates.slopes)
            if atm is not None:
                level = rates.slopes.sum(axis=1, keepdims=True)
                by_atm += rates.at_nodes(*atm.shares(rates.tenor, times), level)
        if cube is not None:
            return QuoteGrids(*cube.axes, cube.offsets, atm).buckets(by_spread, by_atm)
        assert atm is not None
        return Buckets.of(by_atm, atm.expiries, atm.tenors, "swaption", 0.0, "atm")


class OptionletVega(VegaChain):
    """Each strike is a parameter. QuantLib's adapter is linear in strike and time everywhere."""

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
        self.strikes = nodes.optionletStrikes(0)
        self._times = nodes.optionletFixingTimes()
        self.steps = np.full(len(self.strikes), VOL_STEP)
        self._days = [day.ISO() for day in nodes.optionletFixingDates()]
        for i, time in enumerate(self._times):
            read = [self._vols.volatility(time, strike, True) for strike in self.strikes]
            if not np.allclose(read, nodes.optionletVolatilities(i), rtol=1e-10, atol=0.0):
                raise ConvexityError(f"optionlets must be {wanted}; they differ on {self._days[i]}")

    def buckets(self, sensitivities: Sequence[Sensitivities]) -> Buckets:
        vegas = []
        for each in sensitivities:
            dates = quoted_dates("optionlet_vols", self._vols, each.fixings)[0]
            times = quoted_dates("optionlet_vols", self._vols, dates)[1]
            vegas.append(each.at_nodes(linear_shares(self._times, times), np.ones(1), each.slopes))
        return Buckets.of(np.sum(vegas, axis=0), self._days, [""], "optionlet", self.strikes)


class HiddenVega(VegaChain):
    """For a structure that hides its nodes: a bucket for each fixing date, over all strikes."""

    def __init__(self, quote: str) -> None:
        self._quote = quote

    def buckets(self, sensitivities: Sequence[Sensitivities]) -> Buckets:
        sums: dict[tuple[int, str, int], float] = {}
        for each in sensitivities:
            tenor = str(each.tenor)
            for target, day, slope in zip(
                each.targets.tolist(), each.fixings.tolist(), each.slopes[:, 0]
            ):
                sums[target, tenor, day] = sums.get((target, tenor, day), 0.0) + slope
        targets, tenors, days = zip(*sums)
        labels = Labels.of(self._quote, list(map(iso, days)), tenors, 0.0, "")
        return Buckets(labels, np.array(targets), np.arange(len(sums)), np.array([*sums.values()]))
