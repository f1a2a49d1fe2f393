"""Fit a model's parameters to swaptions."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import QuantLib as ql
import scipy

from .. import inputs, internal
from ..adapters.indexes import RateIndex, read_index
from ..adapters.smiles import swaption_smile
from ..dates import Clock, date, iso, today
from ..errors import ConvexityError, naming, warn
from ..methods.numerics.payoffs import Clip
from ..methods.numerics.rates import Array, Basket
from ..models import parameters
from ..models.base import Model
from ..pricers.model import ModelPricer
from ..pricers.model_engine import ModelEngine
from ..pricers.questions import index_terms, observe
from ..table import Table, days
from ..unions import Expiry, SwaptionVols

MAX_SWAPTIONS = 2000
_MAX_STEPS = 60
# The error, in bp, given to a trial model that cannot be priced, so that the solver backs away.
_UNPRICEABLE = 1e4


@dataclass(frozen=True)
class Calibration:
    """A new `model` with plain parameters, and its fit.

    `errors` are model less market, in bp of normal volatility, by expiry and then by strike.
    `table` lists them with each swaption, and `poor` says whether any is beyond the tolerance.
    """

    model: Model
    errors: Array
    poor: bool
    table: Table

    def __repr__(self) -> str:
        return f"{self.model!r}\n{self.table!r}"


class _Swaption:
    """One out-of-the-money swaption. The curves are read once, since only the model moves."""

    def __init__(
        self,
        engine: ModelEngine,
        vols: ql.SwaptionVolatilityStructureHandle,
        index: RateIndex,
        expiry: Expiry,
        offset: float,
    ) -> None:
        conventions = read_index(index).conventions
        if conventions.tenor is None:
            raise ConvexityError(f"swap_index must be a swap index, not {conventions.name}")
        self.fixing, self.tenor, self.offset = (
            _fixing(expiry, conventions.index),
            conventions.tenor,
            offset,
        )
        with naming(f"the {self.tenor} swaption expiring on {iso(self.fixing)}"):
            if self.fixing <= today():
                raise ConvexityError("it does not expire after the evaluation date")
            day = date(self.fixing)
            rates = observe([index_terms(index, day, day)], engine)[0].observation.rates
            smile = swaption_smile(vols, self.tenor, np.array([self.fixing]), rates.forward)
            strike = rates.forward + offset
            self._time, self.expiry = float(smile.time[0]), float(rates.expiry[0])
            self.market_vol = self._normal_vol(smile.at(strike).time_value(strike)[0])
            if not self.market_vol > 0:
                raise ConvexityError(
                    f"it has no value at the strike {strike[0]:.6g}, so nothing to fit"
                )
        self._basket = Basket.of(rates.swap_value(strike))

    def _normal_vol(self, price: float) -> float:
        if price < 1e-200:
            return 0.0
        return ql.bachelierBlackFormulaImpliedVol(
            ql.Option.Call, abs(self.offset), 0.0, self._time, price
        )

    def model_vol(self, engine: ModelEngine) -> float:
        zero, far = np.zeros(1), np.full(1, np.inf)
        payoff, sign = (Clip(zero, far), 1) if self.offset >= 0 else (Clip(-far, zero), -1)
        return self._normal_vol(
            inputs.number("a price", sign * engine.basket(self._basket, payoff).value[0])
        )


def _fixing(expiry: Expiry, index: ql.InterestRateIndex | None) -> int:
    calendar, now = ql.NullCalendar() if index is None else index.fixingCalendar(), date(today())
    with naming(f"the expiry {inputs.shown(expiry)}"):
        if isinstance(expiry, Real):
            expiry = ql.Period(round(12 * inputs.number("it", expiry)), ql.Months)
        if isinstance(expiry, str | ql.Period):
            return calendar.advance(
                now, inputs.period("it", expiry), ql.ModifiedFollowing
            ).serialNumber()
        return calendar.adjust(date(inputs.serial("it", expiry))).serialNumber()


class _Unknowns:
    """The parameter values that the solver moves, as one vector."""

    def __init__(self, model: Model, names: Sequence[str], horizon: float) -> None:
        self._model, self._steps = model, internal.values(model, Clock(model.day_counter))
        # No swaption sees a piece that starts after the last expiry. It follows the one before.
        self._counts = {
            name: 1
            + sum(time < horizon - 1e-9 or name in ("a", "b") for time in self._steps[name].breaks)
            for name in names
        }
        ranges = [
            internal.ranges(model)[name]
            for name, count in self._counts.items()
            for _ in range(count)
        ]
        self.low, self.high, self.unit = (
            np.array([getattr(r, end) for r in ranges]) for end in ("low", "high", "unit")
        )
        start = [
            value
            for name, count in self._counts.items()
            for value in self._steps[name].values[:count]
        ]
        self.start = np.clip(start, self.low + 0.05 * self.unit, self.high - 0.01 * self.unit)

    def model(self, vector: Array) -> Model:
        values, left = (
            {name: list(steps.values) for name, steps in self._steps.items()},
            list(vector),
        )
        for name, count in self._counts.items():
            own, left = left[:count], left[count:]
            values[name] = own + own[-1:] * (len(values[name]) - count)
        given = internal.parameters(self._model)
        return internal.replaced(
            self._model,
            **{name: parameters.with_values(given[name], each) for name, each in values.items()},
        )


def _choose(model: Model, fixed: Iterable[str], swaptions: Sequence[_Swaption]) -> _Unknowns:
    fixed = inputs.items("fixed", fixed, "a list of names")
    for name in fixed:
        inputs.choice("each name in fixed", name, internal.parameters(model))
    has_smile = any(each.offset for each in swaptions)
    names = [
        name
        for name in internal.parameters(model, free_only=True)
        if name not in fixed and (has_smile or name != "skew")
    ]
    if not names:
        raise ConvexityError("fixed leaves no parameter to fit")
    horizon = max(each.expiry for each in swaptions)
    # A volatility with a piece for each swaption fits by itself, and leaves the rest undetermined.
    for name in names:
        if internal.ranges(model)[name] in (parameters.VOLATILITY, parameters.SCALE):
            alone = _Unknowns(model, [name], horizon)
            if len(alone.start) >= len(swaptions):
                return alone
    return _Unknowns(model, names, horizon)


def calibrate(
    model: Model,
    swaption_vols: SwaptionVols,
    swap_index: RateIndex | Sequence[RateIndex],
    expiries: Iterable[Expiry],
    fixed: Iterable[str] = (),
    *,
    strike_offsets: Iterable[float] = (0.0,),
    tolerance_bp: float = 3.0,
) -> Calibration:
    """Fit a model to at-the-money swaptions, starting from its values. `model` is not changed.

    `swap_index` is one index, or a list with one for each expiry. An expiry is a `ql.Period`, text
    such as "5Y", a date or a number of years. `fixed` names the parameters to keep. A `Piecewise`
    volatility with a piece for each swaption fits exactly, and the other parameters are then kept.

    `strike_offsets` from the forward add the smile, and with it the skew of a `LinearLocalVol`. An
    error beyond `tolerance_bp` of normal volatility draws a warning that the fit is poor.

    Offsets are decimals.

    >>> market = sample.Market()
    >>> fit = calibrate(HoLee(0.01), market.atm, market.swap_index("10Y"), ["5Y"])
    >>> round(fit.model.sigma, 5)
    0.00728
    """
    engine = internal.engine(ModelPricer(model))
    vols = inputs.handle("swaption_vols", swaption_vols, "SwaptionVolatilityStructure")
    expiries = inputs.items("expiries", expiries)
    indexes = (
        list(swap_index) if isinstance(swap_index, list | tuple) else [swap_index] * len(expiries)
    )
    offsets = [
        inputs.number("each of strike_offsets", offset)
        for offset in inputs.items("strike_offsets", strike_offsets)
    ]
    tolerance = inputs.number("tolerance_bp", tolerance_bp)
    if len(indexes) != len(expiries):
        raise ConvexityError(f"there are {len(indexes)} swap indexes for {len(expiries)} expiries")
    if not 0 < len(expiries) * len(offsets) <= MAX_SWAPTIONS:
        raise ConvexityError(
            f"there are {len(expiries) * len(offsets)} swaptions; it fits 1 to {MAX_SWAPTIONS}"
        )
    swaptions = [
        _Swaption(engine, vols, *pair, offset)
        for pair in zip(indexes, expiries)
        for offset in offsets
    ]
    market = 1e4 * np.array([each.market_vol for each in swaptions])
    unknowns = _choose(model, fixed, swaptions)

    def errors(scaled: Array) -> Array:
        trial = internal.engine(ModelPricer(unknowns.model(scaled * unknowns.unit)))
        with np.errstate(all="ignore"):
            return 1e4 * np.array([each.model_vol(trial) for each in swaptions]) - market

    def residuals(scaled: Array) -> Array:
        try:
            return errors(scaled)
        except ConvexityError:
            return np.full(len(market), _UNPRICEABLE)

    bounds = unknowns.low / unknowns.unit, unknowns.high / unknowns.unit
    start = unknowns.start / unknowns.unit
    best = scipy.optimize.least_squares(
        residuals, start, bounds=bounds, max_nfev=_MAX_STEPS, ftol=1e-7, xtol=1e-10
    ).x
    fitted, misses = unknowns.model(best * unknowns.unit), errors(best)
    table = Table(
        {
            "expiry": (days([each.fixing for each in swaptions]), ""),
            "tenor": ([str(each.tenor) for each in swaptions], ""),
            "offset_bp": ([1e4 * each.offset for each in swaptions], ".0f"),
            "market_bp": (market, ".2f"),
            "model_bp": (market + misses, ".2f"),
            "error_bp": (misses, ".2f"),
        },
        f"Normal volatilities. Root mean square error {np.sqrt(np.mean(misses**2)):.2f} bp.",
    )
    worst = int(np.abs(misses).argmax())
    if poor := bool(abs(misses[worst]) > tolerance):
        warn(
            f"the fit is poor: the {swaptions[worst].tenor} swaption expiring on "
            f"{iso(swaptions[worst].fixing)} "
            f"is off by {misses[worst]:.1f} bp of normal volatility; try a Piecewise "
            "volatility or fewer swaptions"
        )
    return Calibration(fitted, misses, poor, table)
