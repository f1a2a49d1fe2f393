"""The quoted options of a calibration. The curves are read once, since only the model moves."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real

import numpy as np
import QuantLib as ql

from .. import inputs
from ..clock import year_fractions
from ..dates import date, iso, today
from ..errors import ConvexityError, naming
from ..market.forwards.indexes import TermIndex
from ..market.forwards.overnight import OvernightPeriod, OvernightRules
from ..market.forwards.schedules import is_overnight
from ..market.vols.structures import optionlet_smile
from ..methods.numerics.black import implied_deviation
from ..methods.numerics.rates import Accruals, Array, Basket, SwapRates
from ..methods.numerics.stacking import stacked
from ..methods.smile.quotes import Smile
from ..pricers.model_engine import ModelEngine
from ..pricers.questions import index_terms, observe
from ..pricers.quoted_smiles import QuotedSmiles
from ..products.terms import Terms
from ..unions import Expiry

_QUARTER = ql.Period(3, ql.Months)


def _fixing(expiry: Expiry, index: ql.InterestRateIndex | None) -> int:
    calendar = ql.NullCalendar() if index is None else index.fixingCalendar()
    with naming(f"the expiry {inputs.shown(expiry)}"):
        if inputs.is_date(expiry) or not isinstance(expiry, Real | str | ql.Period):
            return calendar.adjust(date(inputs.serial("it", expiry))).serialNumber()
        period = inputs.period_or_years("it", expiry)
        return calendar.advance(date(today()), period, ql.ModifiedFollowing).serialNumber()


class Quoted:
    """One out-of-the-money option, `offset` from its forward."""

    _kind: str
    # This is the last time at which the option's rate is uncertain, in the model's years.
    horizon: float
    # A caplet is on a rate. A swaption is on its swap's value, and is struck at zero.
    underlying: SwapRates | Accruals
    strike = 0.0

    def __init__(self, index: TermIndex, tenor: ql.Period, expiry: Expiry, offset: float) -> None:
        self.fixing = _fixing(expiry, index.conventions.index)
        self.tenor = tenor
        self.offset = offset
        if self.fixing <= today():
            raise ConvexityError(f"{self}: it does not expire after the evaluation date")

    def __str__(self) -> str:
        return f"the {self.tenor} {self._kind} expiring on {iso(self.fixing)}"

    def _quote(self, smile: Smile) -> None:
        strike = smile.forward + self.offset
        self.root_time = float(np.sqrt(smile.time[0]))
        deviation = implied_deviation(np.abs([self.offset]), smile.at(strike).time_value(strike))
        self.market_vol = deviation.item() / self.root_time if self.root_time else 0.0
        if not self.market_vol > 0:
            raise ConvexityError(
                f"it has no value at the strike {strike[0]:.6g}, so nothing to fit"
            )


class QuotedSwaption(Quoted):
    _kind = "swaption"

    def __init__(
        self,
        engine: ModelEngine,
        quotes: QuotedSmiles,
        index: TermIndex,
        expiry: Expiry,
        offset: float,
    ) -> None:
        if index.conventions.tenor is None:
            raise ConvexityError(f"swap_index must be a swap index, not {index}")
        super().__init__(index, index.conventions.tenor, expiry, offset)
        with naming(self):
            day = date(self.fixing)
            observation = observe([index_terms(index, day, day)], engine)[0].observation
            self._quote(next(quotes.of_term_rates(observation))[1])
        rates = observation.rates
        self.underlying = rates.swap_value(rates.forward + offset)
        self.horizon = float(rates.expiry[0])


class Caplet(Quoted):
    """On an IBOR fixing, or on a quarter's compounded rate, paid as it ends."""

    _kind = "caplet"

    def __init__(
        self,
        engine: ModelEngine,
        vols: ql.OptionletVolatilityStructureHandle,
        index: TermIndex,
        expiry: Expiry,
        offset: float,
        effective: bool,
    ) -> None:
        if index.conventions.tenor is not None:
            raise ConvexityError(f"index must be an IBOR or overnight index, not {index}")
        native = index.conventions.index
        super().__init__(
            index, _QUARTER if is_overnight(native) else native.tenor(), expiry, offset
        )
        with naming(self):
            start = date(self.fixing)
            end = index.conventions.maturity(self.fixing)
            terms = index_terms(index, start, date(end))
            if is_overnight(native):
                last = native.fixingCalendar().advance(start, _QUARTER, ql.ModifiedFollowing)
                rules = OvernightRules(ql.RateAveraging.Compound, native.fixingDays())
                terms = Terms(
                    last.serialNumber(),
                    period=OvernightPeriod(native, start, last, native.dayCounter(), rules),
                )
            observed = observe([terms], engine)[0]
            smile = optionlet_smile(
                vols, np.array([terms.fixing if effective else self.fixing]), observed.forward
            )
            if terms.period is not None and not effective:
                # The volatility dies linearly through the period.
                length = year_fractions(
                    vols.dayCounter(), np.array([self.fixing]), np.array([terms.payment])
                )
                smile = replace(smile, time=smile.time + length / 3)
            self._quote(smile)
        observation = observed.observation
        self.underlying = observation.rates if terms.period is None else observation.accruals
        self.strike = observed.forward.item() + offset
        self.horizon = float(engine.market.clock(np.array([terms.fixing]))[0])


class OptionBatch:
    """Options of one kind, which each trial model prices in one call."""

    def __init__(self, options: Sequence[Quoted]) -> None:
        rates = stacked([each.underlying for each in options])
        self._rates = rates if isinstance(rates, Accruals) else Basket.of(rates)
        columns = [(each.strike, each.offset, each.root_time) for each in options]
        self._strikes, self._offsets, self._root_times = np.transpose(columns)

    def model_vols(self, engine: ModelEngine) -> Array:
        prices = engine.options(self._rates, self._strikes, self._offsets >= 0).value
        return implied_deviation(np.abs(self._offsets), prices) / self._root_times
