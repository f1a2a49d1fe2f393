"""A surface that is fitted to a swaption cube, and follows it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import QuantLib as ql

from ...dates import years
from ...errors import ConvexityError, naming
from ...methods.numerics.black import Marginal, density, implied_deviation
from ...methods.numerics.interpolation import shares
from ...methods.numerics.rates import Array, take
from ...methods.smile import fitting, repair
from ...methods.smile.collocation import KNOTS, Spline
from ...methods.smile.laws import SmileLaw
from ...table import Table
from ...unions import SwaptionVols, Tenor
from ..dials import VOL_STEP, Buckets, Dials, Turned
from ..market import Market
from .base import Laws, Smiles, SmileSurface, moved_quotes
from .grid import Tail, Tails, tenor_shares
from .quotes import NodeQuotes, Structure

# A quote this many of its own deviations out is worth under 1e-50, and says nothing of the law.
_WORTHLESS = 15.0
# A quote that is off by more than 0.5 bp has been moved. Smoothing alone stays under 0.3 bp.
_MOVED = 5e-5
# On a side with no quote, the tail starts this many at-the-money deviations out.
_LEAST_CUT = 1e-6
# The least deviation that a law has, so that a zero volatility needs no special case.
_NO_DEVIATION = 1e-12
# A shape bends sharply with one quote, and is fitted to 1e-11.
_REFIT_STEP = 1e-9
_ROOT_TWO_PI = np.sqrt(2 * np.pi)


class _Standard(NamedTuple):
    """Quotes in at-the-money deviations, a row to a node. Those not `used` have no usable price."""

    deviation: Array  # (nodes,)
    x: Array  # (nodes, offsets)
    prices: Array
    own_deviations: Array
    used: Array


def standardised(quotes: NodeQuotes, offsets: Array) -> _Standard:
    deviations = (quotes.vols * np.sqrt(quotes.times)[:, None, None]).reshape(-1, len(offsets))
    if quotes.forward is not None and quotes.shift is not None:
        forward, shift = quotes.forward.reshape(-1, 1), quotes.shift.reshape(-1, 1)
        prices = Marginal(forward, deviations, shift).time_value(forward + offsets)
        prices = np.where(forward + shift + offsets > 0, prices, 0.0)
        deviations = implied_deviation(np.abs(offsets) + 0 * prices, prices)
    unit = deviations[:, offsets == 0]
    x, own = offsets / unit, deviations / unit
    prices = Marginal(np.zeros(()), own).time_value(x)
    return _Standard(unit[:, 0], x, prices, own, np.abs(x) < _WORTHLESS * own)


class _Fit(NamedTuple):
    """A row to a node, by expiry and then tenor."""

    standard: _Standard
    # Shape (nodes, knots + 2): the slopes, then the two cuts, all for a unit deviation.
    shapes: Array
    # Shape (nodes, offsets): where the quotes gave a negative probability.
    arbitrage: Array


def _shapes(log_slopes: Array, targets: fitting.Targets) -> Array:
    low, high = targets.x.min(axis=1), targets.x.max(axis=1)
    cuts = np.minimum(low, -_LEAST_CUT), np.maximum(high, _LEAST_CUT)
    return np.column_stack([fitting.normalised(log_slopes).slopes, *cuts])


class FittedSmiles(Smiles):
    """Between nodes, the smiles' standardised quantile functions are averaged."""

    def __init__(self, structure: Structure, tail: Tail) -> None:
        self.structure, self.tails = structure, Tails(tail)
        self.expiries, self.tenors = structure.expiries, structure.tenors
        self._lengths = np.array([years(tenor) for tenor in self.tenors])
        # A list, so that copies with another tail share the latest fit.
        self._latest: list[_Fit] = []
        self._current()

    @property
    def day_counter(self) -> ql.DayCounter:
        return self.structure.day_counter

    def _inputs(self) -> list[ql.Observable]:
        return self.structure.observables()

    def _current(self) -> tuple[NodeQuotes, _Fit]:
        """Only smiles whose quotes have moved are fitted again, each from its own quotes alone."""
        quotes = self.structure.read()
        with np.errstate(all="ignore"):
            standard = standardised(quotes, self.structure.offsets)
            count, width = standard.x.shape
            shapes, arbitrage = np.empty((count, len(KNOTS) + 2)), np.zeros((count, width), bool)
            moved = np.ones(count, dtype=bool)
            for old in self._latest:
                same = (old.standard.x == standard.x) & (old.standard.prices == standard.prices)
                moved = ~same.all(axis=1)
                shapes, arbitrage = old.shapes.copy(), old.arbitrage.copy()
            if moved.any():
                targets, arbitrage[moved] = self.targets(standard, np.flatnonzero(moved))
                shapes[moved] = _shapes(fitting.fit(targets), targets)
        for node in np.flatnonzero(~np.isfinite(shapes).all(axis=1)).tolist():
            raise ConvexityError(f"{self.node(node)}: no smile fits its quotes")
        self._latest[:] = [_Fit(standard, shapes, arbitrage)]
        return quotes, self._latest[0]

    def targets(self, standard: _Standard, nodes: Array) -> tuple[fitting.Targets, Array]:
        """The repaired quotes of some nodes, and where they had arbitrage."""
        _, x, prices, own, used = take(standard, nodes)
        arbitrage = repair.arbitrage(x, prices, used)
        for row in np.flatnonzero(arbitrage.any(axis=1)):
            some = row, used[row]
            with naming(self.node(nodes[row])):
                prices[some] = repair.repaired(x[some], prices[some], density(x[some] / own[some]))
        return fitting.Targets.of(x, prices, used), arbitrage

    def node(self, number: int) -> str:
        return self.structure.node(*divmod(number, len(self._lengths)))

    def _law(
        self, shapes: Array, forward: Array, time: Array, deviation: Array, tail: Array
    ) -> SmileLaw:
        core, cuts = Spline(shapes[:, :-2], deviation), shapes[:, -2:] * deviation[:, None]
        return SmileLaw(core, forward, time, deviation, cuts, tail)

    def shape_shares(self, times: Array, tenor: ql.Period, time: Array) -> tuple[Array, Array]:
        """A smile's width in deviations goes with the root of time."""
        return shares(np.sqrt(times), np.sqrt(time)), tenor_shares(self.tenors, tenor)

    def laws(
        self,
        market: Market,
        tenor: ql.Period,
        fixings: Array,
        forward: Array,
        nudge: Array | None = None,
    ) -> Laws:
        """The dials are a factor on each entry of the shape, then the at-the-money volatility."""
        quotes, fit = market.once(id(self._latest), self._current)
        key = id(self._latest), str(tenor), fixings.tobytes(), forward.tobytes()
        time, flat = market.once(key, partial(self.structure.at_the_money, tenor, fixings, forward))
        by_expiry, by_tenor = self.shape_shares(quotes.times, tenor, time)
        shapes = by_tenor @ fit.shapes.reshape(len(quotes.times), len(self._lengths), -1)
        if nudge is not None:
            shapes = shapes * (1 + nudge[:-1])
            flat = replace(flat, deviation=flat.deviation + nudge[-1] * np.sqrt(time))
        deviation = np.maximum(_ROOT_TWO_PI * flat.time_value(forward), _NO_DEVIATION)
        tail = np.full(len(time), self.tails.at(years(tenor)))
        return lambda rows: self._law(
            by_expiry[rows] @ shapes, *take((forward, time, deviation, tail), rows)
        )

    def dials(self, market: Market) -> Dials:
        return _FittedDials(self, *market.once(id(self._latest), self._current))

    def _compared(self) -> tuple[_Fit, Array, Array]:
        """The fit, and the quotes' and the surface's normal volatilities: (nodes, offsets)."""
        quotes, fit = self._current()
        unit, time = fit.standard.deviation, np.repeat(quotes.times, len(self._lengths))
        tail = np.tile([self.tails.at(length) for length in self._lengths], len(quotes.times))
        with np.errstate(all="ignore"):
            law = self._law(fit.shapes, 0 * unit, time, unit, tail)
            surface = law.vols(np.tile(self.structure.offsets, (len(unit), 1)))
        return fit, fit.standard.own_deviations * (unit / np.sqrt(time))[:, None], surface

    def errors(self) -> Array:
        fit, quoted, surface = self._compared()
        errors = 1e4 * np.where(fit.standard.used, surface - quoted, 0.0)
        return errors.reshape(-1, len(self._lengths), len(self.structure.offsets))

    def moved(self) -> Table:
        fit, quoted, surface = self._compared()
        structure, used, rows = self.structure, fit.standard.used, []
        for node, k in np.argwhere(~used | (np.abs(surface - quoted) > _MOVED)):
            if not used[node, k]:
                reason = "left out: the option is worth nothing"
            elif fit.arbitrage[node].any():
                first = int(fit.arbitrage[node].argmax())
                at_an_end = first in np.flatnonzero(used[node])[[0, -1]]
                kind = "call-spread" if at_an_end else "butterfly"
                reason = f"{kind} arbitrage at {1e4 * structure.offsets[first]:+g} bp"
            else:
                reason = "too rough for a smooth density"
            i, j = divmod(node, len(self._lengths))
            names = str(structure.expiries[i]), str(structure.tenors[j])
            rows.append((*names, structure.offsets[k], quoted[node, k], surface[node, k], reason))
        return moved_quotes(rows)

    def quotes_near(self, tenor: ql.Period, fixing: int) -> tuple[Array, Array]:
        dates = self._current()[0].dates
        i, j = np.abs(dates - fixing).argmin(), np.abs(self._lengths - years(tenor)).argmin()
        if abs(dates[i] - fixing) > 7 or self._lengths[j] != years(tenor):
            return super().quotes_near(tenor, fixing)
        (fit, quoted, _), node = self._compared(), i * len(self._lengths) + j
        used = fit.standard.used[node]
        return self.structure.offsets[used], quoted[node, used]


class _FittedDials(Dials):
    # A smaller step would show the rounding of a copula.
    steps = np.append(np.full(len(KNOTS) + 2, 3e-5), VOL_STEP)

    def __init__(self, smiles: FittedSmiles, quotes: NodeQuotes, fit: _Fit) -> None:
        self._smiles, self._quotes, self._shapes = smiles, quotes, fit.shapes

    def _refitted(self, nodes: Array) -> Array:
        """The derivatives of some nodes' shapes by their quotes: (nodes, shape, offsets)."""
        smiles, quotes, start = self._smiles, self._quotes, np.log(self._shapes[nodes, :-2])
        offsets = smiles.structure.offsets

        def refit(step: Array | float) -> tuple[Array, Array]:
            standard = standardised(quotes._replace(vols=quotes.vols + step), offsets)
            targets = smiles.targets(standard, nodes)[0]
            log_slopes, settled = fitting.polished(start, targets)
            return _shapes(log_slopes, targets), settled

        base, settled = refit(0.0)
        for node in nodes[~settled]:
            raise ConvexityError(
                f"{smiles.node(node)}: its quotes are so rough that the fit has not settled, and "
                "it has no vega; correct those that the surface's table lists"
            )
        moved = np.dstack([refit(step)[0] for step in _REFIT_STEP * np.eye(len(offsets))])
        return (moved - base[..., None]) / _REFIT_STEP

    def buckets(self, turned: Sequence[Turned]) -> Buckets:
        smiles, structure, times = self._smiles, self._smiles.structure, self._quotes.times
        by_node, by_shape, by_level = (
            self._shapes.reshape(len(times), len(smiles.tenors), -1),
            [],
            [],
        )
        for each in turned:
            time = structure.times(each.fixings)
            by_expiry, by_tenor = smiles.shape_shares(times, each.tenor, time)
            slopes = each.slopes[:, :-1] / (by_expiry @ (by_tenor @ by_node))
            by_shape.append(each.at_nodes(by_expiry, by_tenor, slopes))
            by_level.append(
                each.at_nodes(*structure.shares(times, each.tenor, time), each.slopes[:, -1:])
            )
        shapes = np.sum(by_shape, axis=0).reshape(turned[0].book_size, *self._shapes.shape)
        vegas = np.sum(by_level, axis=0).reshape(len(shapes), -1, 1) * (structure.offsets == 0)
        if len(nodes := np.flatnonzero(shapes.any(axis=(0, 2)))):
            with np.errstate(all="ignore"):
                vegas[:, nodes] += np.einsum(
                    "tns,nsq->tnq", shapes[:, nodes], self._refitted(nodes)
                )
        vegas = vegas.reshape(len(vegas), *self._quotes.vols.shape)
        return Buckets.of(vegas, smiles.expiries, smiles.tenors, "swaption", structure.offsets)


def fit_smiles(
    vols: SwaptionVols,
    tail: Tail = 6.0,
    *,
    index: ql.SwapIndex | None = None,
    expiries: Iterable[Tenor] | None = None,
    tenors: Iterable[Tenor] | None = None,
    strikes: Iterable[float] | None = None,
) -> SmileSurface:
    """A live surface, free of arbitrage, through the quotes of a QuantLib swaption cube.

    It keeps the at-the-money volatility at every date. Quotes with arbitrage move as little as they
    can, and the result's `table` lists them. Beyond the quotes, option prices decay with the power
    `tail`: a number or quote above 1, or a mapping from tenors to those. A lower one is heavier.

    A handle, a matrix and a constant volatility hide their nodes. Give those `expiries`, `tenors`
    and `strikes`, which are offsets from the forward in decimals. `index` gives the forwards of a
    lognormal structure that is not a cube.

    >>> market = sample.Market()
    >>> pricer = MarketPricer(fit_smiles(market.cube), mean_reversion=0.02)
    >>> day = ql.Date(15, 1, 2035)
    >>> round(1e4 * pricer.cms(market.swap_index("10Y"), day, day).adjustment, 1)
    27.3
    """
    with naming("fit_smiles"):
        return SmileSurface(FittedSmiles(Structure(vols, index, expiries, tenors, strikes), tail))
