"""A book's derivative by every quoted volatility, by the chain rule."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql
from scipy.sparse import csr_matrix

from ... import inputs
from ...errors import ConvexityError, quietly
from ...market.forwards.overnight import OvernightObservation
from ...market.forwards.term_rates import Observed
from ...market.surfaces.base import Smiles
from ...market.surfaces.fitted import FittedSmiles
from ...market.surfaces.grid import TrimmedTail
from ...market.surfaces.quotes import Structure
from ...market.surfaces.sabr import SabrParameters
from ...market.surfaces.table import TableNodes
from ...methods.numerics.rates import Array, take
from ...methods.smile.quotes import SmileBump
from ...pricers.base import Pricer, backend_of
from ...pricers.batch import Batch
from ...pricers.engine import Engine, Observation
from ...pricers.jobs import Job
from ...pricers.quoted_smiles import QuotedSmiles
from ...pricers.simple import PricedGroup, Values, price_own
from ...progress import Report, tracked
from ...table import Table
from ..derivatives import derivatives
from .buckets import Buckets
from .fitted import FittedVega
from .own_table import TableVega
from .quotes import (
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
            raise ConvexityError(
                "atm is given, but the pricer reads no QuantLib swaption structure"
            )
        atm = None if source is None else source.atm_grid(hidden.atm)
        if isinstance(surface := settings.smiles, FittedSmiles):
            current = surface.current_in(smiles.market)
            if isinstance(nodes := surface.structure, TableNodes):
                self._swaptions = TableVega(nodes, *current)
            elif isinstance(nodes, Structure):
                self._swaptions = FittedVega(nodes, *current, atm)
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


def _with_smile_inputs(observation: Observation, change: Callable[[Array], Array]) -> Observation:
    def changed(part: Any) -> Any:
        bump = part.smile_bump
        return replace(part, smile_bump=replace(bump, sizes=change(bump.sizes)))

    return observation.with_parts(changed)


def _by_bumping(engine: Engine, own: Observed, job: Job, chains: list[VegaChain]) -> list[Array]:
    """For a job with no derivative: one pricing for each parameter of each rate's smile."""

    def priced(bumps: list[Array]) -> Array:
        each = iter(bumps)
        observation = _with_smile_inputs(own.observation, lambda zeros: zeros + next(each))
        return price_own(engine, own._replace(observation=observation), job).value[own.open]

    unbumped = [0 * chain.steps for chain in chains]
    base = priced(unbumped)
    result = []
    for n, chain in enumerate(chains):
        moved = [priced([*unbumped[:n], one, *unbumped[n + 1 :]]) for one in np.diag(chain.steps)]
        result.append((np.transpose(moved) - base[:, None]) / chain.steps)
    return result


def _of_job(
    engine: Engine, sources: _Sources, observed: Observed, job: Job, weights: Weights
) -> Iterator[tuple[VegaChain, Sensitivities]]:
    """`weights` are those of the job's terms."""
    own = job.own(observed)
    parts = own.observation.parts
    chains, tenors, fixings = map(list, zip(*map(sources.of, parts)))
    count = len(own.observation.fixings)
    bumps = (SmileBump(np.zeros((count, len(c.steps))), tuple(c.strikes)) for c in chains)
    observation = own.observation.with_parts(lambda part: replace(part, smile_bump=next(bumps)))
    if job.has_derivative(engine, observed):
        slopes = derivatives(engine, observation, take(job.payoff, own.open), _with_smile_inputs)
    else:
        slopes = _by_bumping(engine, own._replace(observation=observation), job, chains)

    # Each target's present value for a unit of each row that is still to fix.
    sizes = (weights.values[:, None] * job.weights).ravel()
    places = np.repeat(weights.targets, job.entries.shape[1]), job.entries.ravel()
    held = csr_matrix((sizes, places), (weights.book_size, len(job.rows)))[:, own.open].tocoo()
    for part, chain, tenor, days, by_row in zip(parts, chains, tenors, fixings, slopes):
        forward = part.open_rates()[0] if isinstance(part, OvernightObservation) else part.forward
        by_target = held.data[:, None] * by_row[held.col]
        rates = tenor, days[held.col], forward[held.col]
        yield chain, Sensitivities(*rates, by_target, held.row, weights.book_size)


def _by_smile_parameters(
    batch: Batch,
    engine: Engine,
    sources: _Sources,
    groups: list[PricedGroup],
    weights: Weights,
    report: Report | None,
) -> dict[VegaChain, list[Sensitivities]]:
    owners = batch.owners
    slopes = batch.slopes(batch.parts.values(groups))
    by_value, by_mean = (each * weights.values[owners] for each in slopes)
    # A term without strikes has its expected rate as its value.
    by_mean += by_value * [not each.has_strikes for each in batch.parts.terms]
    sensitivities: dict[VegaChain, list[Sensitivities]] = defaultdict(list)
    for group in tracked(groups, report):
        for job, _ in group.prices:
            if group.observed.open[job.rows].any():
                sizes = (by_mean if job.payoff is None else by_value)[job.positions]
                own = Weights(sizes, weights.targets[owners[job.positions]], weights.book_size)
                for chain, rates in _of_job(engine, sources, group.observed, job, own):
                    sensitivities[chain].append(rates)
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
    groups = batch.priced(engine)
    base = batch.parts.values(groups)
    buckets = [Buckets.of(np.zeros((0, 0, 0, 0)), [], [], [], [])]
    with quietly():
        sensitivities = _by_smile_parameters(
            batch, engine, _Sources(smiles, hidden), groups, weights, report
        )
    buckets += [chain.buckets(own) for chain, own in sensitivities.items()]
    if smiles.settings.smiles is not None:
        with quietly():
            buckets += _by_tails(smiles.settings.smiles, pricer, batch, base, weights)
    return Buckets.joined(buckets).table()
