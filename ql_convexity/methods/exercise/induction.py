"""The value of a trade's rights, by backward induction on one lattice.

The trade is its straight flows plus an option to give up those that a right ends. Only that option
is valued here, so a right that is never used is worth nothing, whatever the grid.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from ..numerics.rates import Array
from .claims import Claims
from .contract import Contract, Coupon
from .coupons import EndedFlows, ObservedCoupon, PartlyObserved
from .decisions import LateDecision, Prospect, RemainingRights
from .digitals import NearDigital
from .lattice import Lattice, Slice
from .memory import RememberingCoupon
from .observations import Index, bond_of, observed, value_of
from .probabilities import ExerciseRecord
from .running import LastDays, RunningRate
from .timetable import Events


def value_of_rights(
    contract: Contract,
    timetable: dict[float, Events],
    lattice: Lattice,
    record: ExerciseRecord | None = None,
) -> Array:
    """One pass from the last time to the first."""
    trade = _Trade(contract, lattice, record)
    for here, events in trade.back_through(timetable):
        trade.decide(events.valued, here)
        for right in events.decided_late:
            trade.prepare(right, here)
    extras = trade.memory.extras(None) if trade.memory else 0.0
    return (here.weights() * (trade.option.value + extras)).sum()


def gains_of(
    contract: Contract, timetable: dict[float, Events], lattice: Lattice
) -> Iterator[tuple[int, Array, Slice]]:
    """The number of each right, and what it gains if there is no other."""
    trade = _Trade(contract, lattice, None)
    for here, events in trade.back_through(timetable):
        for right in events.valued:
            yield right, trade.gain(right, here), here
            trade.drop_digital(right)


class _Trade:
    """What is held between two slices, and what each event does to it."""

    def __init__(self, contract: Contract, lattice: Lattice, record: ExerciseRecord | None) -> None:
        self.claims = Claims()
        self.option = RemainingRights(
            self.claims, lattice.slices[min(lattice.slices)].weights().shape
        )
        self._decisions = contract.decisions
        self._record = record
        self._lattice = lattice
        self._coupons = PartlyObserved(self.claims)
        self._ended = EndedFlows(self.claims)
        self._last_days = LastDays(self.claims, self._coupons)
        self._running = RunningRate(lattice)
        remembered = contract.remembered
        self.memory = remembered and RememberingCoupon(contract, lattice, self.claims, self.option)
        self._after_target = set(remembered.after_target if remembered else ())
        # These are by the number of their right.
        self._digitals: dict[int, NearDigital] = {}
        self._late: dict[int, LateDecision] = {}

    def back_through(self, timetable: dict[float, Events]) -> Iterator[tuple[Slice, Events]]:
        """Step back to each slice in turn, and take in its observations."""
        last = max(timetable)
        for time, events in reversed(timetable.items()):
            if time < last:
                self.claims.roll_back(self._lattice, time)
            here = self._lattice.slices[time]
            indexes: dict[Coupon, dict[int, Index]] = defaultdict(dict)
            for coupon, observation in events.observations:
                self._observe(coupon, observation, indexes[coupon], here)
            for right in self._late.keys() & events.valued:
                self._late[right].fix(bond_of(self._decisions[right].time, here))
            for period in events.fixings:
                assert self.memory is not None
                for right, digital in self.memory.fix(period, here, self._record).items():
                    self._keep_digital(right, digital)
            yield here, events

    def _observe(self, coupon: Coupon, number: int, indexes: dict[int, Index], here: Slice) -> None:
        value, index = observed(coupon.observations[number], here)
        if index is not None:
            indexes[number] = index
        self._last_days.observe(coupon, number, value)
        if (fixed := self._coupons.observe(coupon, number, value, here)) is None:
            return
        if (at_the_fixing := self._running.fix(fixed)) is not None:
            self.claims.fix_levels(at_the_fixing)
            if self._record:
                self._record.fix_level(here.time, at_the_fixing)
        if (surprise := self._last_days.surprise(fixed, here)) is not None:
            self.option.add(-surprise)
        if self.memory and coupon in self._after_target:
            assert coupon.right is not None
            self.memory.after_target.add(coupon.right, _value(fixed, here), is_shared=True)
        elif coupon.right is not None:
            self._ended.add(coupon.right, _value(fixed, here), coupon.ended_by_earlier_rights)
            decided = self._decisions[coupon.right].first_fixing
            if digital := NearDigital.of(fixed, indexes, decided, self.claims, here):
                self._keep_digital(coupon.right, digital)

    def _keep_digital(self, right: int, digital: NearDigital) -> None:
        self.drop_digital(right)
        self._digitals[right] = digital

    def drop_digital(self, right: int) -> None:
        if digital := self._digitals.pop(right, None):
            digital.release()

    def gain(self, right: int, here: Slice) -> Array:
        decision = self._decisions[right]
        floating = self._ended.take(right) + self._running.value(decision.running, here)
        return value_of(decision.known, here)[None] - floating

    def prepare(self, right: int, here: Slice) -> None:
        """On the decision of a right that is valued on an earlier fixing."""
        decision = self._decisions[right]
        gain = self.gain(right, here)
        under_way = self._coupons.ended_by(right, decision.time, here)
        advantage = gain - self.option.value - sum(_value(each, here) for each in under_way)
        if self.memory:
            advantage = advantage - self.memory.extras(right)
        triggered = decision.trigger and observed(decision.trigger, here)[0]
        self._late[right] = LateDecision(self.claims, gain, advantage, triggered)

    def _prospect(self, right: int, here: Slice) -> Prospect:
        decision = self._decisions[right]
        if late := self._late.pop(right, None):
            return late.prospect(self._ended.take(right))
        gain = self.gain(right, here)
        if decision.trigger is None:
            return Prospect(gain)
        triggered, index = observed(decision.trigger, here)
        digital = self._digitals.get(right)
        covariance = -digital.covariance_with(index, triggered, here) if digital and index else 0.0
        return Prospect(gain, 0.0, triggered, covariance)

    def decide(self, rights: list[int], here: Slice) -> None:
        """The rights of one day, with the last first."""
        used: Array = np.zeros(1)
        for right in rights:
            decision = self._decisions[right]
            used_later = used
            prospect = self._prospect(right, here)
            if self.memory:
                prospect = prospect._replace(gain=prospect.gain + self.memory.decide(right, here))
            if decision.trigger is not None:
                used = self.option.trigger(decision, prospect, used_later)
            else:
                digital = self._digitals.get(right)
                outcomes = digital.outcomes(self._lattice.fineness, here) if digital else None
                needed = bool(self._record or rights[1:] or self._last_days or decision.last_days)
                used = self.option.choose(decision, prospect, outcomes, here.random_axes, needed)
            self._last_days.decide(decision.last_days, used, here)
            if right and self._decisions[right - 1].excludes_next:
                # The call of this put's date comes next, and ends the same digital.
                if right in self._digitals:
                    self._digitals[right - 1] = self._digitals.pop(right)
                continue
            self.drop_digital(right)
            if self._record:
                put = [(right + 1, used_later)] if decision.excludes_next else []
                self._record.decide(here.time, [(right, used), *put])


def _value(fixed: ObservedCoupon, here: Slice) -> Array:
    payments = fixed.coupon.payments
    if len(payments.times) == 1:
        return fixed.rate * (payments.amounts * fixed.totals[0])
    return fixed.rate * value_of(payments, here)
