"""A book's change in value as the date moves and every rate fixes at its forward."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..dates import today
from ..methods.numerics.rates import Array
from ..pricers.base import Pricer, engine_of
from ..pricers.exercise.market_data import AsOf
from ..progress import Report, part_of
from .discounting import Discounting
from .exercises import rights_values
from .flows import BookFlows
from .roll import Roll

MAX_DAYS = 3660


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
    rates = before.rates(engine := engine_of(pricer))
    rights = rights_values(flows, engine, before.as_of, part_of(report, 0, 2))
    start = before.values(rates.rate) + rights
    terms = flows.batches.checked_terms(before.coupons_due, engine)
    terms += [
        x for k, own in flows.rights.items() for x in own.planner.fixing_terms(before.as_of(k))
    ]
    roll = Roll(terms, before.curves, engine)

    def change_by(day: int, report: Report | None = None) -> Array:
        exercised = _exercised(flows, before, rates.forward, day)
        with roll.to(day):
            return (
                exercised + _value_on(flows, pricer, before, discounting_from(day), report) - start
            )

    previous, following = roll.business_days_around(later)
    if following == later or roll.has_curves_on(later, following):
        return change_by(later, part_of(report, 1, 2))
    share = (later - previous) / (following - previous)
    first = change_by(previous) if previous > today() else 0.0
    return (1 - share) * first + share * change_by(following, part_of(report, 1, 2))


def _rolled(before: Discounting, after: Discounting, target: int) -> AsOf:
    return before.as_of(target)._replace(factors=after.as_of(target).factors)


def _exercised(flows: BookFlows, before: Discounting, forwards: Array, later: int) -> Array | float:
    """A swaption that expires on the way is exercised at its forward."""
    due = before.coupons_due
    if not (expires := flows.coupons.expiry[due] <= later).any():
        return 0.0
    as_of = before.as_of()
    growth = np.divide(*as_of.factors(np.array([max(today(), as_of.reference), later])))
    values = growth * expires * before.coupon_weights * forwards
    return np.bincount(flows.coupons.target[due], values, flows.count)


def _value_on(
    flows: BookFlows, pricer: Pricer, before: Discounting, after: Discounting, report: Report | None
) -> Array:
    """Each target's value on the new evaluation date, with the cash that it has paid on the way."""
    coupons, others = flows.coupons, flows.others
    alive = before.coupons_due & (coupons.expiry > today())
    rates = np.zeros(len(alive))
    rates[alive] = flows.batches.rates(alive, engine := engine_of(pricer)).rate
    values = after.values(rates[after.coupons_due])
    # A right whose day falls on the way is decided on the new date.
    values += rights_values(flows, engine, partial(_rolled, before, after), report)

    cash = ~after.coupons_due * coupons.size * rates * before.fx_rates[coupons.currency]
    values += np.bincount(coupons.target, cash, flows.count)
    paid = before.others_due & ~after.others_due
    cash = flows.other_amounts(paid) * before.fx_rates[others.currency[paid]]
    return values + np.bincount(others.target[paid], cash, flows.count)
