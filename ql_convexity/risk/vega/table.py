"""A book's derivative by every quoted volatility, from one pricing for each smile parameter."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql

from ... import inputs
from ...errors import ConvexityError, quietly
from ...market.forwards.overnight import OvernightObservation
from ...market.surfaces.base import Smiles
from ...market.surfaces.fitted import FittedSmiles
from ...market.surfaces.grid import TrimmedTail
from ...market.surfaces.sabr import SabrParameters
from ...methods.numerics.rates import Array, take
from ...pricers.base import Pricer, backend_of
from ...pricers.batch import Batch
from ...pricers.engine import Engine
from ...pricers.quoted_smiles import Bump, QuotedSmiles
from ...pricers.simple import Values
from ...progress import Report, tracked
from ...table import MONEY, Table
from .fitted import FittedVega
from .quotes import (
    Buckets,
    CubeVega,
    HiddenVega,
    MatrixVega,
    OptionletVega,
    Sensitivities,
    VegaChain,
)
from .sabr import SabrVega

MAX_TARGETS = 5_000
# The tail's power is bumped by this share of its distance from one.
_TAIL_STEP = 1e-5


class HiddenQuotes(NamedTuple):
    """The user's own objects behind the pricer's volatilities, which QuantLib does not show."""

    optionlets: ql.StrippedOptionletBase | None
    atm: ql.SwaptionVolatilityMatrix | None


class _Sources:
    """Which volatilities a rate reads."""

    def __init__(self, smiles: QuotedSmiles, hidden: HiddenQuotes) -> None:
        self._smiles = smiles
        self._settings = settings = smiles.settings
        self._optionlets: VegaChain = HiddenVega("optionlet")
        self._swaptions: VegaChain = HiddenVega("swaption")
        if hidden.optionlets is not None:
            self._optionlets = OptionletVega(hidden.optionlets, settings.optionlet_vols)
        source = settings.swaptions if settings.smiles is None else settings.smiles.source
        if source is None and hidden.atm is not None:
            raise ConvexityError("atm is given, but the pricer reads no swaption quotes")
        atm = None if source is None else source.atm_grid(hidden.atm)
        if isinstance(surface := settings.smiles, FittedSmiles):
            self._swaptions = FittedVega(surface.structure, *surface.current_in(smiles.market), atm)
        elif isinstance(surface, SabrParameters):
            self._swaptions = SabrVega(surface)
        elif source is not None and source.cube is not None:
            self._swaptions = CubeVega(source.cube, source.handle, atm)
        elif source is not None and atm is not None:
            self._swaptions = MatrixVega(source.handle, atm)

    def of(self, part: Any) -> tuple[VegaChain, ql.Period, Array]:
        """The chain that serves one rate of an observation, and the tenor and dates it reads."""
        settings = self._settings
        if isinstance(part, OvernightObservation):
            tenor = ql.Period(1, ql.Days)
            fixings = self._smiles.optionlet_dates(part)
        elif (conventions := part.group.conventions).tenor is None:
            tenor = conventions.index.tenor()
            fixings = part.fixings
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


def _by_smile_parameters(
    batch: Batch,
    engine: Engine,
    sources: _Sources,
    base: Values,
    weights: Weights,
    report: Report | None,
) -> dict[VegaChain, list[Sensitivities]]:
    observations = batch.observe(engine)
    parts = batch.parts
    work = list(zip(observations, parts.jobs([placed for placed, _ in observations])))
    moved = parts.blank()
    owners = batch.owners
    by_value, by_mean = (each * weights.values[owners] for each in batch.slopes(base))
    sensitivities: dict[VegaChain, list[Sensitivities]] = defaultdict(list)
    for (placed, observed), jobs in tracked(work, report):
        if not (is_open := observed.open[placed.rows]).any():
            continue
        some = placed.positions[is_open]
        rows = (np.cumsum(observed.open) - 1)[placed.rows[is_open]]
        for part in getattr(observed.observation, "parts", [observed.observation]):
            chain, tenor, fixings = sources.of(part)
            changes = []
            for sizes in np.diag(chain.steps):
                bump = Bump(getattr(part, "group", None), sizes, chain.strikes)
                bumped = engine.with_smiles(engine.smiles.bumped(bump))
                parts.fill(moved, bumped, placed, observed, jobs)
                value = (moved.value - base.value)[some]
                mean = (moved.mean - base.mean)[some]
                changes.append(by_value[some] * value + by_mean[some] * mean)
            slopes = np.transpose(changes) / chain.steps
            targets = weights.targets[owners[some]]
            is_overnight = isinstance(part, OvernightObservation)
            forward = part.open_rates()[0] if is_overnight else part.forward
            sensitivities[chain].append(
                Sensitivities(
                    tenor, fixings[rows], forward[rows], slopes, targets, weights.book_size
                )
            )
    return sensitivities


def _by_tails(
    smiles: Smiles, pricer: Pricer, batch: Batch, base: Values, weights: Weights
) -> Iterator[Buckets]:
    rates = batch.combined(base).rate
    tails = smiles.tails
    for tenor, given in (tails.by_tenor or {"": tails.parameters["tail"]}).items():
        value = inputs.current("tail", given)
        step = _TAIL_STEP * (value - 1) * (-1 if value > 2 else 1)
        # A trimmed tail no longer depends on its power, so it is left unbumped and its vega is
        # zero.
        bumped = given if isinstance(given, TrimmedTail) else value + step
        moved = smiles.with_tail({**tails.by_tenor, tenor: bumped} if tenor else bumped)
        changes = batch.rates(backend_of(backend_of(pricer).replaced(smiles=moved))).rate - rates
        slopes = np.bincount(weights.targets, weights.values * changes / step, weights.book_size)
        yield Buckets.of(slopes.reshape(-1, 1, 1, 1), [""], [tenor], "tail", 0.0)


def vegas(
    batch: Batch, pricer: Pricer, weights: Weights, hidden: HiddenQuotes, report: Report | None
) -> Table:
    engine = backend_of(pricer).engine()
    smiles = engine.smiles
    if weights.book_size > MAX_TARGETS:
        raise ConvexityError(
            f"there are {weights.book_size:,} targets; the limit of vega is {MAX_TARGETS:,}"
            " unless total=True"
        )
    base = batch.values(engine)
    buckets = [Buckets.of(np.zeros((0, 0, 0, 0)), [], [], [], [])]
    with quietly():
        sensitivities = _by_smile_parameters(
            batch, engine, _Sources(smiles, hidden), base, weights, report
        )
    buckets += [chain.buckets(own) for chain, own in sensitivities.items()]
    if smiles.settings.smiles is not None:
        with quietly():
            buckets += _by_tails(smiles.settings.smiles, pricer, batch, base, weights)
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
