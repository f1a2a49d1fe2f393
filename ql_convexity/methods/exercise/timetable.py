"""The times at which backward induction must stop, and what happens at each."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ...errors import check_limit
from ..simulation.process import check_horizon
from .contract import Contract, Coupon

MAX_TIMES = 5000


class Events(NamedTuple):
    """Rights and periods are given by their numbers, with the last first."""

    # Each coupon that observes a rate, with the number of that observation.
    observations: list[tuple[Coupon, int]]
    # These rights are valued now, which is on their decision or on a fixing just before it.
    valued: list[int]
    # These are decided now, and valued on an earlier fixing.
    decided_late: list[int]
    # The periods of a coupon that remembers, which fix now.
    fixings: list[int]


def check_times(count: int) -> None:
    check_limit(count, MAX_TIMES, "dates of fixings and decisions")


def timetable(contract: Contract) -> dict[float, Events]:
    """The events, in order of time."""
    events: dict[float, Events] = defaultdict(lambda: Events([], [], [], []))
    remembered = contract.remembered
    for number, fixing in reversed(list(enumerate(remembered.fixings if remembered else ()))):
        events[fixing.observation.time].fixings.append(number)
    for coupon in (*contract.coupons, *(remembered.after_target if remembered else ())):
        for number, observation in enumerate(coupon.observations):
            events[observation.time].observations.append((coupon, number))
    for number, decision in reversed(list(enumerate(contract.decisions))):
        events[decision.first_fixing].valued.append(number)
        if decision.first_fixing < decision.time:
            events[decision.time].decided_late.append(number)
    check_horizon(np.array(list(events)))
    check_times(len(events))
    return dict(sorted(events.items()))
