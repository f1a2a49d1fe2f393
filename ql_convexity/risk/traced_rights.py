"""The derivatives of a trade's rights by all that their valuation reads from the market.

One valuation runs on traced inputs: through the fit of its model, the smile of each fixing, and the
grid. The chain rule then gives every derivative at once. A choice is optimal, so its boundary needs
no derivative.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..errors import naming, quietly
from ..market.forwards.term_rates import Observed
from ..methods.numerics.adjoint import Traced, gradients, plain
from ..methods.numerics.rates import Array
from ..pricers.batch import Batch
from ..pricers.engine import Engine, finite
from ..pricers.exercise.market_data import AsOf, MarketData
from ..pricers.exercise.valuation import Rights
from ..pricers.groups import Group
from ..pricers.simple import PricedGroup

# This rebuilds a group's rates with a function applied to each of the inputs in question.
WithRateInputs = Callable[[Observed, Callable[[Array], Array], Engine], Observed]


class ByRates(NamedTuple):
    """The derivatives by the inputs of a group's rates."""

    group: Group
    # This is the pricer's engine, or that of its model for rights.
    engine: Engine
    observed: Observed
    slopes: list[Array]


class ByCoupons(NamedTuple):
    """The derivatives by the pricer's rate for each coupon of a batch."""

    batch: Batch
    priced: list[PricedGroup]
    slopes: Array


class ByReading(NamedTuple):
    """The derivatives by other numbers that follow the curves, such as discount factors."""

    read: Callable[[AsOf], Array]
    slopes: Array


class RightsSlopes(NamedTuple):
    # This is the value on the one grid that was differentiated.
    rough_value: float
    rates: list[ByRates]
    coupons: list[ByCoupons]
    readings: list[ByReading]


class _TracedData(MarketData):
    def __init__(self, data: MarketData, with_inputs: WithRateInputs) -> None:
        super().__init__(data.engine, data.as_of)
        self._with_inputs = with_inputs
        self._traced: list[Traced] = []
        # Each array of slopes is filled in once the valuation is done.
        self._slopes: list[Array] = []
        self._result = RightsSlopes(0.0, [], [], [])

    def _trace(self, values: Array) -> tuple[Any, Array]:
        self._traced.append(Traced(values))
        self._slopes.append(np.zeros(np.shape(values)))
        return self._traced[-1], self._slopes[-1]

    def observe(self, group: Group, engine: Engine) -> Observed:
        own = ByRates(group, engine, super().observe(group, engine), [])
        self._result.rates.append(own)

        def trace(values: Array) -> Array:
            traced, slopes = self._trace(values)
            own.slopes.append(slopes)
            return traced

        return self._with_inputs(own.observed, trace, engine)

    def rates(self, batch: Batch) -> Array:
        priced = batch.priced(self.engine)
        traced, slopes = self._trace(batch.rates_of(priced))
        self._result.coupons.append(ByCoupons(batch, priced, slopes))
        return traced

    def read(self, reading: Callable[[AsOf], Array]) -> Array:
        traced, slopes = self._trace(super().read(reading))
        self._result.readings.append(ByReading(reading, slopes))
        return traced

    def slopes_of(self, value: Array | float) -> RightsSlopes:
        for slopes, gradient in zip(self._slopes, gradients(value, self._traced)):
            slopes += finite(gradient)
        return self._result._replace(rough_value=float(plain(value)))


def rights_slopes(rights: Rights, data: MarketData, with_inputs: WithRateInputs) -> RightsSlopes:
    traced = _TracedData(data, with_inputs)
    with naming(rights.name), quietly(), np.errstate(all="ignore"):
        return traced.slopes_of(rights.rough_value(traced))
