"""The change in a trade's rights on markets near today's, as if its model were fitted again."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from copy import copy
from functools import partial

import numpy as np

from ..clock import Clock
from ..errors import naming
from ..market.forwards.term_rates import Observed, TermGroup
from ..market.snapshot import Curve, Snapshot
from ..methods.numerics.adjoint import Traced, gradients
from ..methods.numerics.rates import Array
from ..pricers.engine import Engine
from ..pricers.exercise.market_data import MarketData
from ..pricers.exercise.valuation import Rights
from ..pricers.market_engine import MarketEngine
from ..wheel.counter import NotificationCounter
from .derivatives import inputs_of
from .nearby_rates import NearbyRates, with_curve_inputs
from .traced_rights import ByRates, rights_slopes


def _with_rate_inputs(
    observed: Observed, change: Callable[[Array], Array], engine: Engine
) -> Observed:
    """A rate that fixes today has no observation, but may still follow its curve."""
    observed = observed._replace(forward=change(observed.forward))
    if not observed.open.any():
        return observed
    read = observed.observation.with_parts(engine.with_curves_read)
    return observed._replace(observation=with_curve_inputs(read, change))


def _weighted_inputs(rates: ByRates, engine: Engine, market: Snapshot) -> Array | float:
    """A group's inputs on a market, weighted by the derivatives of the rights."""
    inputs = inputs_of(rates.group.observe(market), partial(_with_rate_inputs, engine=engine))
    return sum(map(np.vdot, rates.slopes, inputs))


class _TracedMarket(Snapshot):
    def __init__(self, clock: Clock) -> None:
        super().__init__(clock)
        self.asked: list[tuple[Curve, Array, Traced]] = []

    def discounts(self, curve: Curve, serials: Array) -> Array:
        self.asked.append((curve, serials, Traced(super().discounts(curve, serials))))
        return self.asked[-1][2]  # type: ignore[return-value]


def _by_discounts(groups: Sequence[ByRates], clock: Clock) -> list[tuple[Curve, Array, Array]]:
    """Each curve behind some groups, with its dates and the derivatives by its discount factors."""
    market = _TracedMarket(clock)
    total: Array | float = 0.0
    for rates in groups:
        engine = copy(rates.engine)
        engine.market = market
        total = total + _weighted_inputs(rates, engine, market)
    by_curve: dict[int, list[tuple[Curve, Array, Array]]] = defaultdict(list)
    found = gradients(total, [factors for _, _, factors in market.asked])
    for (curve, serials, _), slopes in zip(market.asked, found):
        by_curve[market.number_of(curve)].append((curve, serials, slopes))
    result = []
    for own in by_curve.values():
        curves, dates, slopes = zip(*own)
        serials, places = np.unique(np.concatenate(dates), return_inverse=True)
        result.append((curves[0], serials, np.bincount(places, np.concatenate(slopes))))
    return result


class NearbyRights:
    """Most rates are differentiated down to discount factors. The others are read for each move."""

    def __init__(self, rights: Rights, data: MarketData) -> None:
        self._rights = rights
        self._engine = data.engine
        self._slopes = slopes = rights_slopes(rights, data, _with_rate_inputs)
        self.coupons = [NearbyRates(x.batch, x.priced, data.engine) for x in slopes.coupons]
        quoted = [each.observed for each in slopes.rates if each.engine is data.engine]
        self._pricer_moves = NotificationCounter(data.engine.observables(quoted))
        self._has_derivative = not isinstance(data.engine, MarketEngine) or all(
            data.engine.has_derivative(x.observation, None) for x in quoted if x.open.any()
        )
        clock = data.engine.market.clock
        simple: list[ByRates] = []
        self._others: list[ByRates] = []
        for each in slopes.rates:
            group = each.group
            is_simple = isinstance(group, TermGroup) and group.reads_discounts_alone(clock.today)
            (simple if is_simple else self._others).append(each)
        self._discounts = _by_discounts(simple, clock)
        self._base = self._linear_part(data)

    def _linear_part(self, data: MarketData) -> float:
        market = data.engine.market
        total: Array | float = 0.0
        total += sum(np.vdot(each.slopes, data.read(each.read)) for each in self._slopes.readings)
        total += sum(slopes @ market.discounts(x, days) for x, days, slopes in self._discounts)
        for rates in self._others:
            engine = data.engine if rates.engine is self._engine else rates.engine
            total += _weighted_inputs(rates, engine, market)
        return float(total)

    def __call__(self, bumped: MarketData) -> float:
        if self._pricer_moves.version or not self._has_derivative:
            with naming(self._rights.name):
                return float(self._rights.rough_value(bumped)) - self._slopes.rough_value
        change = self._linear_part(bumped) - self._base
        for coupons, nearby in zip(self._slopes.coupons, self.coupons):
            change += coupons.slopes @ (nearby(bumped.engine) - nearby.base)
        return change
