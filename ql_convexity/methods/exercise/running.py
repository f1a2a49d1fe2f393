"""Coupons that fixed long before a right that falls within their period."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ...errors import ConvexityError
from ..numerics.adjoint import plain
from ..numerics.rates import Array
from .claims import Claim, Claims
from .contract import Coupon, Unearned
from .coupons import ObservedCoupon, PartlyObserved, completed, with_observation
from .lattice import Lattice, Slice
from .levels import Levels
from .observations import bond_of, mean_under, observed, value_of

# A running coupon's rate has this many levels on the coarsest lattice, and twice as many on each
# finer one, up to the second number.
_FIRST_LEVELS = 16
_MOST_LEVELS = 128
# The levels of a running rate span the nodes that have at least this share of the largest weight.
_WITHIN_REACH = 1e-5


class RunningRate:
    """Between its fixing and the right, a coupon's rate is one more axis of the state."""

    def __init__(self, lattice: Lattice) -> None:
        self._lattice = lattice
        self._held: tuple[Coupon, Levels] | None = None

    def _levels_of(self, coupon: Coupon) -> Levels:
        (observation,) = coupon.observations
        then = self._lattice.slices[observation.time]
        totals = coupon.rule.start(bond_of(coupon.payments.times[0], then))
        totals = with_observation(coupon, totals, 0, observed(observation, then)[0])
        weights = np.abs(then.weights())
        reached = plain(completed(coupon, totals, then).rate)[
            weights > _WITHIN_REACH * weights.max()
        ]
        count = min(_FIRST_LEVELS << self._lattice.fineness, _MOST_LEVELS)
        return Levels(np.linspace(reached.min(), reached.max(), count), count, np.inf, np.zeros(0))

    def value(self, unearned: Unearned | None, here: Slice) -> Array | float:
        """What a right takes of the coupon, at each level of its rate."""
        if unearned is None:
            return 0.0
        self._held = self._held or (unearned.coupon, self._levels_of(unearned.coupon))
        coupon, levels = self._held
        if coupon is not unearned.coupon:
            raise ConvexityError(
                "one right ends two coupons that fixed long before it; the limit is one"
            )
        return levels.states[:, None, None] * value_of(unearned.payments, here)

    def fix(self, fixed: ObservedCoupon) -> Callable[[Array], Array] | None:
        """If this is the running coupon, a function that takes the axis off a stack of claims."""
        if self._held is None or fixed.coupon is not self._held[0]:
            return None
        (_, levels), self._held = self._held, None
        return partial(levels.read, at=fixed.rate)


class LastDays:
    """A few days' interest hardly sways a decision, which takes it at the expected rate.

    The rate's surprise on those days is then valued apart, with a second set of totals. They pay
    only where the days are lost, which is where their right is used and no earlier one is.
    """

    def __init__(self, claims: Claims, coupons: PartlyObserved) -> None:
        self._claims = claims
        self._coupons = coupons
        self._totals: dict[Coupon, list[Claim]] = {}

    def __bool__(self) -> bool:
        return bool(self._totals)

    def decide(self, own: Sequence[Unearned], used: Array, here: Slice) -> None:
        for claim in (claim for totals in self._totals.values() for claim in totals):
            claim.value = claim.value * (1 - used)
        for coupon, payments in own:
            totals = self._coupons.totals(coupon, here)
            lost = used * value_of(payments, here) / totals[0]
            self._totals[coupon] = [self._claims.hold(lost * each) for each in totals]

    def observe(self, coupon: Coupon, number: int, value: Array) -> None:
        if claims := self._totals.get(coupon):
            totals = with_observation(coupon, [each.value for each in claims], number, value)
            for claim, total in zip(claims, totals):
                claim.value = total

    def surprise(self, fixed: ObservedCoupon, here: Slice) -> Array | None:
        """The value of the lost days at the coupon's own rate, less that at its expected rate."""
        if not (claims := self._totals.pop(fixed.coupon, None)):
            return None
        lost = list(map(self._claims.release, claims))
        bond = fixed.totals[0]
        mean = mean_under(bond, fixed.totals[-1] / bond, here)
        return fixed.coupon.gearing * (lost[-1] - lost[0] * mean)
