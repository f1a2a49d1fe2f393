"""A book's derivative by every quoted volatility, by the chain rule."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql
from scipy.sparse import coo_array, csr_array

from ... import inputs
from ...errors import ConvexityError, check_limit, quietly, warn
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
from ...pricers.base import Pricer, engine_of, replaced
from ...pricers.batch import Batch
from ...pricers.engine import Engine, Observation
from ...pricers.exercise.market_data import MarketData
from ...pricers.exercise.valuation import Rights
from ...pricers.jobs import Job
from ...pricers.market_engine import MarketEngine
from ...pricers.quoted_smiles import QuotedSmiles
from ...pricers.simple import PricedGroup, price_own
from ...progress import Report, tracked
from ...table import Table
from ..derivatives import derivatives
from ..discounting import Discounting
from ..flows import BookFlows
from ..traced_rights import RightsSlopes, rights_slopes
from .buckets import Buckets
from .fitted import FittedVega
from .own_table import TableVega
from .quotes import CubeVega, HiddenVega, OptionletVega, Sensitivities, VegaChain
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
        elif source is not None and (source.cube or atm):
            self._swaptions = CubeVega(source, atm)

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


def _with_zero_bumps(observation: Observation, sources: _Sources) -> Observation:
    """Each rate gets the parameters of its smile, which its chain turns into quotes."""

    def with_bump(part: Any) -> Any:
        chain = sources.of(part)[0]
        sizes = np.zeros((len(part.fixings), len(chain.steps)))
        return replace(part, smile_bump=SmileBump(sizes, tuple(chain.strikes)))

    return observation.with_parts(with_bump)


def _held(
    sources: _Sources, observation: Observation, slopes: Sequence[Array], held: coo_array
) -> Iterator[tuple[VegaChain, Sensitivities]]:
    """`slopes` are by each rate's smile, and `held` has each target's amount of each row."""
    part: Any
    for part, by_row in zip(observation.parts, slopes):
        chain, tenor, days = sources.of(part)
        forward = part.open_rates()[0] if isinstance(part, OvernightObservation) else part.forward
        by_target = held.data[:, None] * by_row[held.col]
        rates = tenor, days[held.col], forward[held.col]
        yield chain, Sensitivities(*rates, by_target, held.row, held.shape[0])


def _of_job(
    engine: Engine, sources: _Sources, observed: Observed, job: Job, weights: Weights
) -> Iterator[tuple[VegaChain, Sensitivities]]:
    """`weights` are those of the job's terms."""
    own = job.own(observed)
    observation = _with_zero_bumps(own.observation, sources)
    if job.has_derivative(engine, observed):
        slopes = derivatives(engine, observation, take(job.payoff, own.open), _with_smile_inputs)
    else:
        chains = [sources.of(part)[0] for part in observation.parts]
        slopes = _by_bumping(engine, own._replace(observation=observation), job, chains)

    # Each target's present value for a unit of each row that is still to fix.
    sizes = (weights.values[:, None] * job.weights).ravel()
    places = np.repeat(weights.targets, job.entries.shape[1]), job.entries.ravel()
    held = csr_array((sizes, places), (weights.book_size, len(job.rows)))[:, own.open].tocoo()
    return _held(sources, own.observation, slopes, held)


def _of_coupons(
    batch: Batch,
    engine: Engine,
    sources: _Sources,
    groups: list[PricedGroup],
    weights: Weights,
    report: Report | None = None,
) -> Iterator[tuple[VegaChain, Sensitivities]]:
    owners = batch.owners
    slopes = batch.slopes(batch.parts.values(groups))
    by_value, by_mean = (each * weights.values[owners] for each in slopes)
    # A term without strikes has its expected rate as its value.
    by_mean += by_value * [not each.has_strikes for each in batch.parts.terms]
    for group in tracked(groups, report):
        for job, _ in group.prices:
            if group.observed.open[job.rows].any():
                sizes = (by_mean if job.payoff is None else by_value)[job.positions]
                own = Weights(sizes, weights.targets[owners[job.positions]], weights.book_size)
                yield from _of_job(engine, sources, group.observed, job, own)


def _traced_smiles(rights: Rights, data: MarketData, sources: _Sources) -> RightsSlopes:
    def with_smiles(
        observed: Observed, change: Callable[[Array], Array], engine: Engine
    ) -> Observed:
        if engine is not data.engine or not observed.open.any():
            return observed
        bumped = _with_zero_bumps(observed.observation, sources)
        return observed._replace(observation=_with_smile_inputs(bumped, change))

    return rights_slopes(rights, data, with_smiles)


def _of_rights(
    slopes: RightsSlopes, engine: Engine, sources: _Sources, target: int, book_size: int
) -> Iterator[tuple[VegaChain, Sensitivities]]:
    for rates in slopes.rates:
        # A floating rate with no option on it reads no smile.
        if any(each.any() for each in rates.slopes):
            rows = np.arange(rates.observed.open.sum())
            places = np.full(len(rows), target), rows
            held = coo_array((np.ones(len(rows)), places), (book_size, len(rows)))
            yield from _held(sources, rates.observed.observation, rates.slopes, held)
    for batch, priced, sizes in slopes.coupons:
        weights = Weights(sizes, np.full(len(sizes), target), book_size)
        yield from _of_coupons(batch, engine, sources, priced, weights)


def _by_tails(
    smiles: Smiles, pricer: Pricer, changes: Callable[[Engine], Array]
) -> Iterator[Buckets]:
    """`changes` gives each target's change in value under another pricer."""
    tails = smiles.tails
    for tenor, given in (tails.by_tenor or {"": tails.parameters["tail"]}).items():
        value = inputs.current("tail", given)
        step = _TAIL_STEP * (value - 1) * (-1 if value > 2 else 1)
        # A trimmed tail no longer depends on its power, so it is left unbumped and its vega is
        # zero.
        bumped = given if isinstance(given, TrimmedTail) else value + step
        moved = smiles.with_tail({**tails.by_tenor, tenor: bumped} if tenor else bumped)
        slopes = changes(engine_of(replaced(pricer, smiles=moved))) / step
        yield Buckets.of(slopes.reshape(-1, 1, 1, 1), [""], [tenor], "tail", 0.0)


def vegas(
    flows: BookFlows,
    discounting: Discounting,
    pricer: Pricer,
    hidden: HiddenQuotes,
    total: bool,
    report: Report | None,
) -> Table:
    """With `total`, all the targets count as the first."""
    if not isinstance(engine := engine_of(pricer), MarketEngine):
        raise ConvexityError("a model reads no quoted volatility; use model_sensitivities")
    smiles = engine.smiles
    book_size = 1 if total else flows.count
    check_limit(book_size, MAX_TARGETS, "targets for vega", "give total=True")
    row_of = np.zeros(flows.count, dtype=np.int64) if total else np.arange(flows.count)
    batch = flows.batches(due := discounting.coupons_due)
    weights = Weights(discounting.coupon_weights, row_of[flows.coupons.target[due]], book_size)
    trades = list(flows.rights.items())
    groups = batch.priced(engine)
    if trades and smiles.settings.exercise_model is not None:
        warn(
            "vega leaves the exercise_model as it is, and so leaves out most of the rights' vega; "
            "give the pricer no exercise_model, and each trade's own model follows the quotes"
        )
    with quietly():
        sources = _Sources(smiles, hidden)
        of_rates = report and (lambda done, count: report(done, count + len(trades)))
        found = list(_of_coupons(batch, engine, sources, groups, weights, of_rates))
        rough_values = []
        for target, rights in tracked(trades, report, before=len(groups)):
            slopes = _traced_smiles(rights, MarketData(engine, discounting.as_of(target)), sources)
            rough_values.append(slopes.rough_value)
            found += _of_rights(slopes, engine, sources, int(row_of[target]), book_size)
    by_chain: dict[VegaChain, dict[str, list[Sensitivities]]] = defaultdict(dict)
    for chain, rates in found:
        by_chain[chain].setdefault(str(rates.tenor), []).append(rates)
    buckets = [Buckets.of(np.zeros((0, 0, 0, 0)), [], [], [], [])]
    for chain, by_tenor in by_chain.items():
        # A chain makes a table of every target for each item, so each tenor comes only once.
        buckets.append(chain.buckets(list(map(Sensitivities.joined, by_tenor.values()))))

    def changes(moved: Engine) -> Array:
        of_coupons = weights.values * (batch.rates(moved).rate - batch.rates_of(groups))
        result = np.bincount(weights.targets, of_coupons, book_size).astype(float)
        for (target, rights), before in zip(trades, rough_values):
            after = rights.rough_value(MarketData(moved, discounting.as_of(target)))
            result[row_of[target]] += after - before
        return result

    if smiles.settings.smiles is not None:
        with quietly():
            buckets += _by_tails(smiles.settings.smiles, pricer, changes)
    return Buckets.joined(buckets).table()
