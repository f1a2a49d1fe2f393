"""The derivatives of a replicated price by the quotes of its smile."""

from __future__ import annotations

import numpy as np

from ..numerics.payoffs import Payoff, call_spread, expected
from ..numerics.rates import Array
from .mappings import Mapping
from .quotes import Smile
from .replication import Options, Replication
from .wings import OptionPrices

# This 0.003 bp is far above a price's rounding, and small enough for a one-sided difference.
VOL_STEP = 3e-7


class _Bumped:
    """A replication with each quote raised alone, to first order and on the same strikes.

    Results have shape (quotes, n). The options' prices must be the smile's own, with no cutoff.
    """

    def __init__(self, base: Replication, smile: Smile) -> None:
        self._base = base
        self._smile = smile
        self._norm = base.norm
        if base.norm_options.sizes.any():
            self._norm = base.norm + self._change(base.norm_options)
        adjustment = (base.mean - base.forward) * base.norm + self._change(base.mean_options)
        self.mean = base.forward + adjustment / self._norm

    def _change(self, options: Options) -> Array:
        """The change in the options' value, from their vegas."""
        smile = self._smile
        assert smile.by_quotes is not None
        flat = smile.at(options.strikes)
        by_vol = options.sizes * flat.vega(options.strikes) * (flat.deviation > 0)
        return smile.by_quotes(by_vol, options.strikes) * (VOL_STEP * np.sqrt(smile.time))

    def call(self, strike: Array) -> Array:
        # A `Clip` puts the mean in the place of an absent strike, and ignores that price.
        strike = np.atleast_2d(strike)[0]
        base = self._base
        options = base.out_of_the_money(strike)
        value = (base.worth(options) * base.norm + self._change(options)) / self._norm
        return np.where(strike >= base.forward, value, value + self.mean - strike)

    def above(self, strike: Array) -> Array:
        return call_spread(self, strike)


def with_vegas(
    smile: Smile, mapping: Mapping, wings: OptionPrices, payoff: Payoff
) -> tuple[Array, Array]:
    """The expected payoff, and its derivatives by the smile's quotes, of shape (quotes, n)."""
    assert smile.by_quotes is not None
    base = Replication(smile, mapping, wings)
    value = expected(payoff, base)
    changes = expected(payoff, _Bumped(base, smile)) - value
    # The strikes and bounds follow the at-the-money volatility, which fixed strikes leave out.
    # A parallel move measures that part, and it goes to the at-the-money quote.
    parallel = Replication(smile.raised(lambda _: VOL_STEP), mapping, wings)
    left_out = expected(payoff, parallel) - value - changes.sum(axis=0)
    at_the_money = smile.by_quotes(np.ones((len(value), 1)), smile.forward[:, None])
    return value, (changes + at_the_money * left_out) / VOL_STEP
