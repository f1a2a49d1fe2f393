"""A curve's live quotes, read as plain par rates. Each part is read again only when it moves."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import QuantLib as ql

from .. import inputs
from ..adapters.rate_helpers import Helper, HelperRate, label
from ..dates import today
from ..errors import ConvexityError, naming
from ..methods.curve.overlaps import Spans
from ..methods.curve.par_rates import ParRate
from ..methods.numerics.rates import Array
from ..models.base import LiveModel
from ..pricers.base import engine_of
from ..pricers.model import ModelPricer, futures_growths
from ..products.futures_terms import FutureTerms, adjustment_from_rate, futures_rate
from ..unions import Scalar
from ..wheel.counter import Kept, NotificationCounter

# An instrument that has expired depends on no curve.
_EXPIRED = ParRate.simple(0, 0, 1.0)


class QuoteValues(NamedTuple):
    """The quotes now: the futures as they were given, and then the helpers."""

    given: Array
    rates: Array
    adjustments: Array
    par_rates: list[ParRate]
    spans: Spans
    is_expired: Array
    # The positions of the helpers whose `par_rates` are only a guide.
    inexact: list[int]
    has_own_discounts: bool


class Quotes:
    def __init__(
        self,
        futures: Sequence[tuple[FutureTerms, Scalar]],
        helpers: Sequence[Helper],
        pricer: ModelPricer,
    ) -> None:
        # An index may be linked to the curve being built, so its curve is removed. It still
        # notifies of fixings and date changes.
        self.contracts = [contract.on(ql.YieldTermStructureHandle()) for contract, _ in futures]
        self.index = self.contracts[0].index
        self.helpers = helpers
        self.pricer = pricer
        self._prices = [price for _, price in futures]
        parameters = engine_of(pricer).observables()
        self._futures_rates = Kept[list[ParRate]](NotificationCounter([self.index]))
        self._growths = Kept[Array](NotificationCounter([self.index, *parameters]))
        self._helper_rates = [Kept[HelperRate](NotificationCounter([x.native])) for x in helpers]
        self.observables = [
            self.index,
            *parameters,
            *filter(inputs.is_quote, self._prices),
            *(each.native for each in helpers),
        ]

    def instrument(self, position: int) -> FutureTerms | Helper:
        count = len(self.contracts)
        return self.contracts[position] if position < count else self.helpers[position - count]

    def labels(self) -> list[str]:
        return [*map(str, self.contracts), *(label(each.native) for each in self.helpers)]

    def periods(self) -> Array:
        """Each instrument's first and last day, as serial numbers."""
        dates = [(each.native.earliestDate(), each.native.maturityDate()) for each in self.helpers]
        of_helpers = [(start.serialNumber(), end.serialNumber()) for start, end in dates]
        return np.array([(each.start, each.end) for each in self.contracts] + of_helpers)

    def growths(self, pricer: ModelPricer) -> Array:
        with naming(f"the strip from {self.contracts[0]}"):
            return futures_growths(pricer, self.contracts).value

    def adjustments(self, rates: Array, growths: Array) -> Array:
        """One for each quote. A helper has none."""
        of_futures = map(adjustment_from_rate, self.contracts, rates.tolist(), growths.tolist())
        return np.array([*of_futures, *[0.0] * len(self.helpers)])

    def _read_futures(self) -> list[ParRate]:
        rates = []
        for contract in self.contracts:
            with naming(contract):
                rates.append(_EXPIRED if contract.last_day < today() else contract.par_rate())
        return rates

    def _current_prices(self) -> list[float]:
        prices = []
        for contract, price in zip(self.contracts, self._prices):
            try:
                prices.append(inputs.current("price", price))
                futures_rate(prices[-1])
            except ConvexityError:
                with naming(contract):
                    raise
        return prices

    def snapshot(self, made_up: ql.YieldTermStructure) -> QuoteValues:
        """`made_up` is the curve on which the helpers are checked."""
        prices = self._current_prices()
        helper_quotes = [each.quote() for each in self.helpers]
        rates = np.array([*map(futures_rate, prices), *helper_quotes])
        LiveModel(self.pricer.model).check_volatility(float(np.abs(rates).max()))
        of_helpers = [
            HelperRate(_EXPIRED, True, False)
            if helper.has_expired
            else kept.get(lambda helper=helper: helper.read(made_up), today())  # type: ignore[misc]
            for helper, kept in zip(self.helpers, self._helper_rates)
        ]
        par_rates = [
            *self._futures_rates.get(self._read_futures, today()),
            *(x.rate for x in of_helpers),
        ]
        count = len(self.contracts)
        starts, ends = np.array([(each.starts[0], each.ends[-1]) for each in par_rates]).T
        first_days, last_days = self.periods().T
        is_open = np.array([each.weights.any() for each in par_rates])
        open_shares = is_open * (ends - starts) / (last_days - first_days)
        return QuoteValues(
            given=np.array([*prices, *helper_quotes]),
            rates=rates,
            adjustments=self.adjustments(
                rates, self._growths.get(lambda: self.growths(self.pricer), today())
            ),
            par_rates=par_rates,
            spans=Spans(starts, ends, open_shares, np.arange(len(rates)) < count),
            is_expired=np.array([each is _EXPIRED for each in par_rates]),
            inexact=[count + i for i, each in enumerate(of_helpers) if not each.is_exact],
            has_own_discounts=any(each.has_own_discounts for each in of_helpers),
        )
