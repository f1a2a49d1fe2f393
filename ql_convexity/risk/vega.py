"""A book's derivative by every quoted volatility, from one pricing for each dial of a smile."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql

from .. import inputs, internal
from ..adapters.dials import (
    Buckets,
    CubeDials,
    Dials,
    HiddenDials,
    MatrixDials,
    OptionletDials,
    Turned,
)
from ..adapters.market import Nudge
from ..adapters.overnight import OvernightObservation
from ..adapters.surfaces.base import Smiles
from ..adapters.surfaces.grid import TrimmedTail
from ..errors import ConvexityError, quietly
from ..methods.numerics.rates import Array, take
from ..pricers.base import Pricer
from ..pricers.batch import Batch
from ..pricers.engine import Engine
from ..pricers.market_engine import MarketEngine
from ..pricers.simple import Values
from ..table import MONEY, Table

MAX_TARGETS = 5_000
# A share of the tail.
_TAIL_STEP = 1e-5


class HiddenQuotes(NamedTuple):
    """The user's own objects behind the pricer's volatilities, which QuantLib does not show."""

    optionlets: ql.StrippedOptionletBase | None
    atm: ql.SwaptionVolatilityMatrix | None


class _Sources:
    """Which volatilities a rate reads."""

    def __init__(self, engine: MarketEngine, hidden: HiddenQuotes) -> None:
        self._engine = engine
        self._settings = settings = engine.settings
        self._optionlets: Dials = HiddenDials("optionlet")
        self._swaptions: Dials = HiddenDials("swaption")
        if hidden.optionlets is not None:
            self._optionlets = OptionletDials(hidden.optionlets, settings.optionlet_vols)
        source = settings.swaptions if settings.smiles is None else settings.smiles.source
        if source is None and hidden.atm is not None:
            raise ConvexityError("atm is given, but the pricer reads no swaption quotes")
        atm = None if source is None else source.atm_grid(hidden.atm)
        if settings.smiles is not None:
            self._swaptions = settings.smiles.dials(engine.market, atm)
        elif source is not None and source.cube is not None:
            self._swaptions = CubeDials(source.cube, source.handle, atm)
        elif source is not None and atm is not None:
            self._swaptions = MatrixDials(source.handle, atm)

    def of(self, part: Any) -> tuple[Dials, ql.Period, Array]:
        """The dials of one rate of an observation, and the tenor and the dates that it asks for."""
        settings = self._settings
        if isinstance(part, OvernightObservation):
            tenor, fixings = ql.Period(1, ql.Days), self._engine.optionlet_dates(part)
        elif (conventions := part.group.conventions).tenor is None:
            tenor, fixings = conventions.index.tenor(), part.fixings
        else:
            return self._swaptions, conventions.tenor, part.fixings
        if settings.optionlet_vols is not None:
            return self._optionlets, tenor, fixings
        shortest = settings.smiles.tenors[0] if settings.smiles else settings.shortest_tenor
        return self._swaptions, shortest, fixings


class Weights(NamedTuple):
    """The present value of a unit rate on each coupon, and the target that it belongs to."""

    values: Array
    targets: Array
    book_size: int  # In targets.


def _by_dials(
    batch: Batch, engine: Engine, sources: _Sources, base: Values, weights: Weights
) -> dict[Dials, list[Turned]]:
    parts, observations = batch.parts, batch.parts.observe(engine)
    work = zip(observations, parts.jobs([placed for placed, _ in observations]))
    moved, owners = parts.blank(), batch.owners
    by_value, by_mean = (each * weights.values[owners] for each in batch.slopes(base))
    turned: dict[Dials, list[Turned]] = defaultdict(list)
    for (placed, observed), jobs in work:
        if not (is_open := observed.open[placed.rows]).any():
            continue
        some, rows = placed.positions[is_open], (np.cumsum(observed.open) - 1)[placed.rows[is_open]]
        for part in getattr(observed.observation, "parts", [observed.observation]):
            dials, tenor, fixings = sources.of(part)
            changes = []
            for sizes in np.diag(dials.steps):
                with engine.market.nudged(
                    Nudge(getattr(part, "group", None), sizes, dials.strikes)
                ):
                    parts.fill(moved, engine, placed, observed, jobs)
                value, mean = (moved.value - base.value)[some], (moved.mean - base.mean)[some]
                changes.append(by_value[some] * value + by_mean[some] * mean)
            slopes = np.transpose(changes) / dials.steps
            targets = weights.targets[owners[some]]
            is_overnight = isinstance(part, OvernightObservation)
            forward = part.open_rates()[0] if is_overnight else part.forward
            turned[dials].append(
                Turned(tenor, fixings[rows], forward[rows], slopes, targets, weights.book_size)
            )
    return turned


def _by_tails(
    smiles: Smiles, pricer: Pricer, batch: Batch, base: Values, weights: Weights
) -> Iterator[Buckets]:
    rates = batch.combined(base).rate
    tails = smiles.tails
    for tenor, given in (tails.by_tenor or {"": tails.parameters["tail"]}).items():
        value = inputs.current("tail", given)
        step = _TAIL_STEP * (value - 1) * (-1 if value > 2 else 1)
        # A trimmed tail has spent its power, so nothing depends on that.
        bumped = given if isinstance(given, TrimmedTail) else value + step
        moved = smiles.with_tail({**tails.by_tenor, tenor: bumped} if tenor else bumped)
        changes = batch.rates(internal.replaced(pricer, smiles=moved)).rate - rates
        slopes = np.bincount(weights.targets, weights.values * changes / step, weights.book_size)
        yield Buckets.of(slopes.reshape(-1, 1, 1, 1), [""], [tenor], "tail", 0.0)


def vegas(batch: Batch, pricer: Pricer, weights: Weights, hidden: HiddenQuotes) -> Table:
    engine = internal.engine(pricer)
    if not isinstance(inner := engine.innermost, MarketEngine):
        raise ConvexityError("a model reads no quoted volatility; use model_sensitivities")
    if weights.book_size > MAX_TARGETS:
        raise ConvexityError(
            f"there are {weights.book_size:,} targets; the limit of vega is {MAX_TARGETS:,}"
        )
    base, buckets = batch.values(engine), [Buckets.of(np.zeros((0, 0, 0, 0)), [], [], [], [])]
    with quietly():
        turned = _by_dials(batch, engine, _Sources(inner, hidden), base, weights)
    buckets += [dials.buckets(own) for dials, own in turned.items()]
    if inner.settings.smiles is not None:
        with quietly():
            buckets += _by_tails(inner.settings.smiles, pricer, batch, base, weights)
    rows = Buckets.joined(buckets)
    if (np.diff(rows.target) < 0).any():
        rows = take(rows, np.argsort(rows.target, kind="stable"))
    columns = {
        "target": (rows.target, "d"),
        "quote": (rows.quote, ""),
        "expiry": (rows.expiry, ""),
        "tenor": (rows.tenor, ""),
        "offset_bp": (np.round(1e4 * rows.offset, 8), ".1f"),
        "vega": (rows.vega, MONEY),
        "kind": (rows.kind, ""),
    }
    return Table(columns, "Derivatives for a whole unit of each quote.")
