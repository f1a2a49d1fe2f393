"""A book's change in value as the date moves and every rate fixes at its forward."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..dates import today
from ..methods.numerics.rates import Array
from ..pricers.base import Pricer, engine_of
from ..pricers.batch import Rates
from ..pricers.exercise.market_data import AsOf
from ..progress import Report, part_of
from .discounting import Discounting
from .exercises import rights_values
from .flows import BookFlows
from .roll import Roll

MAX_DAYS = 3660


class _Start(NamedTuple):
    discounting: Discounting
    rates: Rates[Array]
    values: Array


def thetas(
    flows: BookFlows,
    pricer: Pricer,
    discounting_from: Callable[[int], Discounting],
    days: int,
    report: Report | None,
) -> Array:
    """`discounting_from` values flows as of a date."""
    later = today() + days
    before = discounting_from(today())
    change_by = partial(_change, flows, pricer, discounting_from)
    rates = before.rates(engine := engine_of(pricer))
    rights = rights_values(flows, engine, before.as_of, part_of(report, 0, 2))
    start = _Start(before, rates, before.values(rates.rate) + rights)
    terms = flows.batches.checked_terms(before.coupons_due, engine)
    terms += [
        x for k, own in flows.rights.items() for x in own.planner.fixing_terms(before.as_of(k))
    ]
    roll = Roll(terms, before.curves, engine)
    previous, following = roll.business_days_around(later)
    if following == later or roll.has_curves_on(later, following):
        return change_by(start, roll, later, part_of(report, 1, 2))
    share = (later - previous) / (following - previous)
    first = change_by(start, roll, previous) if previous > today() else 0.0
    return (1 - share) * first + share * change_by(start, roll, following, part_of(report, 1, 2))


def _rolled(before: Discounting, after: Discounting, target: int) -> AsOf:
    return before.as_of(target)._replace(factors=after.as_of(target).factors)


def _change(
    flows: BookFlows,
    pricer: Pricer,
    discounting_from: Callable[[int], Discounting],
    start: _Start,
    roll: Roll,
    later: int,
    report: Report | None = None,
) -> Array:
    coupons = flows.coupons
    before, rates, start_values = start
    due = before.coupons_due

    # A swaption that expires on the way is exercised at its forward.
    expires = coupons.expiry[due] <= later
    exercised = (before.coupon_weights * rates.forward)[expires]
    if expires.any():
        as_of = before.as_of()
        exercised *= np.divide(*as_of.factors(np.array([max(today(), as_of.reference), later])))

    with roll.to(later):
        after = discounting_from(later)
        alive = due & (coupons.expiry > later)
        later_rates = np.zeros(len(due))
        later_rates[alive] = flows.batches.rates(alive, engine := engine_of(pricer)).rate
        end_values = after.values(later_rates[after.coupons_due])
        # A right whose day falls on the way is decided on the new date.
        end_values += rights_values(flows, engine, partial(_rolled, before, after), report)
        paid = alive & ~after.coupons_due
        coupon_cash = (coupons.size * later_rates * before.fx_rates[coupons.currency])[paid]
        others = before.others_due & ~after.others_due
        other_cash = flows.other_amounts(others) * before.fx_rates[flows.others.currency[others]]

    targets = coupons.target[paid], flows.others.target[others], coupons.target[due][expires]
    cash = np.concatenate([coupon_cash, other_cash, exercised])
    return end_values - start_values + np.bincount(np.concatenate(targets), cash, flows.count)
