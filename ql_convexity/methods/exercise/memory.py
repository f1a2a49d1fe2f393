"""A coupon that remembers, in backward induction.

The straight flows hold each period's plain coupon. What a period pays beyond that is valued here,
as part of the option. So a memory that is never used adds nothing, whatever the grid.
"""

from dataclasses import replace

import numpy as np

from ..numerics.adjoint import plain
from ..numerics.payoffs import Band
from ..numerics.rates import Accruals, Array, Basket
from .claims import Claim, Claims
from .contract import Contract, CouponObservation, Decision, Fixing, Payments
from .coupons import EndedFlows
from .decisions import RemainingRights
from .digitals import NEAR, NearDigital
from .lattice import Lattice, Slice
from .levels import levels_after
from .observations import GridRates, Index, bond_of, index_of, mean_under, value_of
from .probabilities import ExerciseRecord
from .transitions import Transition

# The count of levels on the coarsest lattice, its growth with each finer one, and its limit.
_FIRST_LEVELS = 16
_MORE_LEVELS = 1.5
_MOST_LEVELS = 128
_DAY = 1 / 365
_SHOCKS = np.array([-1.0, 0.0, 1.0])[:, None, None]


def reading_time(observation: CouponObservation) -> float:
    """When a fixing is read. For an overnight rate that is the middle of its period.

    A period that starts soon has too little variance by then for any to be taken off. It is read
    after a third of its length, where it has exactly that of its average.
    """
    if not isinstance(period := observation.rate, Accruals):
        return observation.time
    start, end = period.times[0, [0, -1]].tolist()
    return start + (end - start) / 3 + min(start, end - start) / 6


def _overnight_nodes(fixing: Fixing, period: Accruals, here: Slice) -> GridRates:
    """An overnight period's rate, read from the short rate within that period.

    In the middle of a period, the short rate moves with all earlier and later rates as the period's
    average does. It only has more variance of its own, which shocks of negative weight take off.
    """
    start, end = period.times[0, [0, -1]]
    short_rate = -here.log_bonds(np.array([here.time + _DAY])).log_sum(np.ones(1)) / _DAY
    delay = here.time - start
    from_now = {name: getattr(period, name) + delay for name in ("times", "expiry", "payment")}
    _, variance = here.growth_moments(replace(period, **from_now))
    growths = (period.weights[0] @ period.times[0]) * short_rate + _SHOCKS * np.sqrt(variance)
    # An average has a third of the variance that the short rate gains over the period.
    outer = (1 - 3 * delay / (end - start)) / 2
    weights = np.array([outer, 1 - 2 * outer, outer])[:, None, None]
    excess = period.excess(growths[None])[0]
    mean = mean_under(bond_of(period.payment[0], here), (weights * excess).sum(axis=0), here)
    return GridRates(fixing.mean + excess - mean, here.random_axes, weights)


def _fixing_at(fixing: Fixing, here: Slice) -> Index:
    """The rate at each node. Under a smile, it passes a barrier with the market's probability."""
    observation = fixing.observation
    rate = observation.rate
    if not isinstance(rate, Basket | Accruals):
        rates = rate + np.zeros(here.weights().shape)
        return Index(rates, None, GridRates(rates, here.random_axes))
    nodes = _overnight_nodes(fixing, rate, here) if isinstance(rate, Accruals) else None
    index = index_of(observation, here, nodes)
    if index.payoff is observation.payoff:
        return index
    # The smile has moved the barriers, and left the rates. We move the rates the other way.
    assert isinstance(index.payoff, Band) and isinstance(observation.payoff, Band)
    pairs = zip(observation.payoff.barriers, index.payoff.barriers)
    if not (finite := [(own, moved) for own, moved in pairs if np.isfinite(own)]):
        return index
    (low, moved_low), (high, moved_high) = finite[0], finite[-1]
    stretch = (high - low + 1e-12) / (np.abs(moved_high - moved_low) + 1e-12)
    return index._replace(rates=low + stretch * (index.rates - moved_low))


class RememberingCoupon:
    """Between two fixings, the option has a value for each level of the remembered number."""

    def __init__(
        self, contract: Contract, lattice: Lattice, claims: Claims, option: RemainingRights
    ) -> None:
        assert contract.remembered is not None
        self._terms = terms = contract.remembered
        self._memory = terms.memory
        self._decisions = contract.decisions
        self._claims = claims
        self._option = option
        own_times = np.array([each.observation.time for each in terms.fixings])
        slices = [lattice.slices[time] for time in own_times]
        self._fixings = list(map(_fixing_at, terms.fixings, slices))
        nodes = [
            (plain(own.rates), np.broadcast_to(plain(here.weights()), own.rates.shape))
            for own, here in zip(self._fixings, slices)
        ]
        count = min(round(_FIRST_LEVELS * _MORE_LEVELS**lattice.fineness), _MOST_LEVELS)
        self._levels = levels_after(terms.memory, own_times, nodes, count)
        self._states = self._states_after(len(nodes) - 1)
        # The floating flows that each period would end, by reaching the target.
        self.after_target = EndedFlows(claims)
        # These are by the number of their right. An extra that no right can end has None.
        self._extras: dict[int | None, Claim] = {}
        self._owed: dict[int | None, Claim] = {}
        self._undecided = len(contract.decisions)
        unit = value_of(terms.at_maturity, lattice.slices[max(lattice.slices)])
        option.add(self._memory.at_maturity(self._states[:, None, None]) * unit)

    def _states_after(self, number: int) -> Array:
        return self._levels[number].states if number >= 0 else np.array([self._memory.state])

    def _take(self, claims: dict[int | None, Claim], right: int | None) -> Array:
        return self._claims.release(claims.pop(right)) if right in claims else np.zeros(())

    def extras(self, right: int | None) -> Array | float:
        """Those for which this is the last right that can end them."""
        return self._extras[right].value if right in self._extras else 0.0

    def _owed_on(self, right: int, here: Slice) -> Array:
        if right in self._owed:
            return self._owed[right].value
        unit = value_of(self._terms.on_rights[right], here)
        return self._memory.owed(self._states[:, None, None]) * unit

    def decide(self, right: int, here: Slice) -> Array:
        """The deferred coupons that a right would pay.

        From here back, the extras that the right would end are part of the option.
        """
        self._option.add(self._take(self._extras, right))
        owed = self._owed_on(right, here)
        self._take(self._owed, right)
        self._undecided = right
        return owed

    def fix(
        self, number: int, here: Slice, record: ExerciseRecord | None
    ) -> dict[int, NearDigital]:
        """Step back over one period's fixing. It may jump, just after the decision of a right."""
        fixing = self._terms.fixings[number]
        # These rights are decided before the fixing, but leave its coupon to be paid.
        leaving = range(0 if fixing.right is None else fixing.right + 1, self._undecided)
        for right in leaving if self._memory.is_deferred else ():
            if right not in self._owed:
                self._owed[right] = self._claims.hold(self._owed_on(right, here))
        states = self._states_after(number - 1)
        period, levels = self._memory.periods[number], self._levels[number]
        transition = Transition(period, states, levels, self._fixings[number], here)
        unit = value_of(fixing.payment, here)
        on_target: Array | float = 0.0
        if fixing.on_target is not None:
            on_target = value_of(fixing.on_target, here) - self.after_target.take(number)
        jump = self._near_jump(number, transition, on_target, unit, here)
        self._claims.fix_levels(transition.before)
        self._option.add(transition.ending * on_target)
        extra = transition.extra * unit + self._take(self._extras, fixing.right)
        self._extras[fixing.right] = self._claims.hold(extra + 0 * states[:, None, None])
        self._states = states
        if record is not None:
            record.remember(here.time, transition, len(self._decisions) + number)
        if jump is None:
            return {}
        right = self._undecided - 1
        return {right: self._digital(number, transition, jump, self._decisions[right], here)}

    def _near_jump(
        self, number: int, step: Transition, on_target: Array | float, unit: Array, here: Slice
    ) -> Array | None:
        """What going on gains at the step's first jump, if a decision comes just before."""
        fixings, right = self._terms.fixings, self._undecided - 1
        if (
            right < 0
            or not len(step.cuts)
            or not isinstance(fixings[number].observation.rate, Basket)
        ):
            return None
        decided = self._decisions[right].first_fixing
        if here.time - decided > NEAR or (
            number and fixings[number - 1].observation.time >= decided
        ):
            return None
        owed = self._owed[right].value if right in self._owed else 0.0
        going_on = self._option.value + self.extras(right) - owed
        return step.first_jump(going_on, on_target, unit * (fixings[number].right == right))

    def _digital(
        self, number: int, step: Transition, jump: Array, decision: Decision, here: Slice
    ) -> NearDigital:
        fixing = self._terms.fixings[number]
        index = self._fixings[number]
        band, rates = Band(step.cuts[0], np.full(1, np.inf), np.zeros(1)), index.rates
        if isinstance(own := index.payoff, Band) and own.is_sharp:
            # Its barriers are on the model's rate, as those of an autocall are.
            band, rates = own, index.model.rates
            jump = jump if plain(own.lower).item() > plain(rates).min() else -jump
        payment = Payments(fixing.payment.times, np.ones(1))
        return NearDigital.held(
            jump, payment, band, rates, decision.first_fixing, self._claims, here
        )
