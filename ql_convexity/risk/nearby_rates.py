"""The rates of some coupons on markets near today's, without pricing them again."""

from collections.abc import Callable
from functools import partial

from ..market.forwards.term_rates import Observed
from ..methods.numerics.rates import Array, Estimate, take
from ..pricers.batch import Batch
from ..pricers.engine import Engine, Observation
from ..pricers.jobs import Job
from ..pricers.simple import PricedGroup, price
from ..wheel.counter import NotificationCounter
from .derivatives import derivatives, inputs_of

# Prices are differentiated this far from today's inputs. A formula has two branches where the
# forward is exactly the strike, and their derivatives must not be mixed.
_OFF_THE_STRIKE = 1e-12

# A job's values on a market near today's.
_Repricer = Callable[[Engine, Observed], Estimate]


def with_curve_inputs(observation: Observation, change: Callable[[Array], Array]) -> Observation:
    return observation.with_parts(lambda part: part.with_curve_inputs(change))


class _Tangent:
    """A job's values, to first order in its forwards and bonds."""

    def __init__(self, engine: Engine, observed: Observed, job: Job, base: Estimate) -> None:
        self._job = job
        self._open = observed.open[job.rows]
        self._base = base.value[self._open]
        observation = self._observation(engine, observed)
        self._inputs = inputs_of(observation, with_curve_inputs)
        nearby = with_curve_inputs(observation, lambda values: values + _OFF_THE_STRIKE)
        payoff = take(job.payoff, self._open)
        self._derivatives = derivatives(engine, nearby, payoff, with_curve_inputs)

    def _observation(self, engine: Engine, observed: Observed) -> Observation:
        return self._job.own(observed).observation.with_parts(engine.with_curves_read)

    def __call__(self, engine: Engine, observed: Observed) -> Estimate:
        now = inputs_of(self._observation(engine, observed), with_curve_inputs)
        change = sum(
            (slopes * (after - before)).reshape(len(slopes), -1).sum(axis=1)
            for slopes, after, before in zip(self._derivatives, now, self._inputs)
        )
        values = self._job.at_forwards(observed).copy()
        values[self._open] = self._base + change
        return Estimate(values)


def _repricers(engine: Engine, group: PricedGroup, pricer_moves: bool) -> list[_Repricer]:
    """A job is repriced in full if it has no derivative, or if the quotes move its pricer too."""
    return [
        partial(price, job=job)
        if pricer_moves or not job.has_derivative(engine, group.observed)
        else _Tangent(engine, group.observed, job, base)
        for job, base in group.prices
    ]


class NearbyRates:
    """The rates of a batch's coupons, on markets near today's."""

    def __init__(self, batch: Batch, priced: list[PricedGroup], engine: Engine) -> None:
        self._batch = batch
        self._priced = priced
        self._engine = engine
        self.groups = [each.placed.group for each in priced]
        self.base = batch.rates_of(priced)
        self._counters = [NotificationCounter(engine.observables([x.observed])) for x in priced]
        self._repricers: list[list[_Repricer]] = []

    def prepare(self) -> None:
        """Call it once all the quotes have moved, which shows whose volatilities follow them."""
        self._repricers = [
            _repricers(self._engine, group, pricer_moves=counter.version > 0)
            for group, counter in zip(self._priced, self._counters)
        ]

    def __call__(self, bumped: Engine) -> Array:
        nearby = []
        for group, own in zip(self._priced, self._repricers):
            observed = group.placed.group.observe(bumped.market)
            prices = [(job, f(bumped, observed)) for (job, _), f in zip(group.prices, own)]
            nearby.append(group._replace(observed=observed, prices=prices))
        return self._batch.rates_of(nearby)
