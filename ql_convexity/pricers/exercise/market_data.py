"""All that a valuation of rights reads from the market. Delta and vega trace these readings."""

from collections.abc import Callable
from typing import NamedTuple

import QuantLib as ql

from ...adapters.rights import Period
from ...market.forwards.term_rates import Observed
from ...methods.numerics.rates import Array
from ..batch import Batch
from ..engine import Engine
from ..groups import Group


class AsOf(NamedTuple):
    """Which decisions and payments are still to come, and what a payment is worth."""

    first_decision: int
    # Payments up to this date count as made, as QuantLib's settings have it.
    reference: int
    factors: Callable[[Array], Array]
    curve: ql.YieldTermStructureHandle


class MarketData:
    def __init__(self, engine: Engine, as_of: AsOf) -> None:
        self.engine = engine
        self.as_of = as_of

    def observe(self, group: Group, engine: Engine) -> Observed:
        """`engine` is the pricer's, or that of its model for rights."""
        return group.observe(engine.market)

    def rates(self, batch: Batch) -> Array:
        """The pricer's rate for each coupon."""
        return batch.rates(self.engine).rate

    def margin(self, period: Period) -> float:
        """What a search for a par spread adds to a floating rate, or to a fixed amount."""
        return 0.0

    def read(self, reading: Callable[[AsOf], Array]) -> Array:
        """Any other numbers that follow the curves."""
        return reading(self.as_of)
