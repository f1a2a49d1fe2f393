"""A book's change in value as the date moves and every rate fixes at its forward."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import QuantLib as ql

from .. import wheel
from ..dates import date, iso, today
from ..errors import ConvexityError, naming
from ..market.forwards.schedules import SwapConventions, is_overnight
from ..market.forwards.term_rates import SAME_FORWARD
from ..methods.numerics.rates import Array
from ..pricers.base import Pricer
from ..pricers.batch import Rates
from ..products.terms import Terms
from ..wheel.state import on_date
from .discounting import Discounting
from .exercises import rights_values
from .flows import BookFlows

MAX_DAYS = 3660


def _fixings_needed(
    terms: Sequence[Terms], first: int, last: int
) -> Iterator[tuple[ql.Index, int]]:
    """Each index, on its coupon's curves, with each of its fixing days from `first` to `last`."""
    seen = set()
    for part in (part for each in terms for part in each.simple_parts):
        if part.period is not None:
            days = part.period.fixings
            yield from (
                (part.period.index, day) for day in days[(days >= first) & (days <= last)].tolist()
            )
        for rate, day in zip(part.indexes, part.fixings):
            index = rate.conventions.index
            # The days of a range accrual share their index, so each is forecast only once.
            if first <= day <= last and index is not None and (id(rate), day) not in seen:
                seen.add((id(rate), day))
                yield index.clone(*rate.handles), day


def _overnight_indexes(terms: Sequence[Terms]) -> list[ql.Index]:
    """One of each name, from the coupons and from the swaps behind them."""
    parts = [part for each in terms for part in each.simple_parts]
    indexes = [part.period.index for part in parts if part.period is not None]
    for rate in {rate.conventions: rate for part in parts for rate in part.indexes}.values():
        if isinstance(rate.conventions, SwapConventions):
            floating = rate.conventions.index.iborIndex()
            if is_overnight(floating):
                indexes.append(floating.clone(rate.forecast))
    return list({index.name(): index for index in indexes}.values())


def _forwards(terms: Sequence[Terms], last: int) -> dict[str, dict[int, float]]:
    """The fixings that are missing from today up to `last`, by the name of their index."""
    result: dict[str, dict[int, float]] = defaultdict(dict)
    for index, day in _fixings_needed(terms, today(), last):
        if wheel.has_fixing(index, day):
            continue
        with naming(f"the {index.name()} fixing for {iso(day)}"):
            forward = index.fixing(date(day), True)
            if abs(result[index.name()].setdefault(day, forward) - forward) > SAME_FORWARD:
                raise ConvexityError(
                    "two coupons forecast it on different curves, and QuantLib stores one fixing; "
                    "put them in separate books"
                )
    # No coupon may need these, but a curve that is built on a running futures contract does.
    for index in _overnight_indexes(terms):
        for day in range(today(), last + 1):
            if index.isValidFixingDate(date(day)) and not wheel.has_fixing(index, day):
                with naming(f"the {index.name()} fixing for {iso(day)}"):
                    result[index.name()].setdefault(day, index.fixing(date(day), True))
    return result


def thetas(
    flows: BookFlows,
    pricer: Pricer,
    rates_of: Callable[[Array], Rates],
    discounting_from: Callable[[int], Discounting],
    days: int,
) -> Array:
    """`rates_of` prices the coupons of a mask, and `discounting_from` values flows as of a date."""
    coupons = flows.coupons
    later = today() + days
    before = discounting_from(today())
    due = before.coupons_due
    rates = rates_of(due)
    as_of = before.as_of()
    start_values = before.values(rates.rate) + rights_values(flows, pricer, as_of)

    # A swaption that expires on the way is exercised at its forward.
    expires = coupons.expiry[due] <= later
    exercised = (before.coupon_weights * rates.forward)[expires]
    if expires.any():
        exercised *= np.divide(*before.factors(np.array([max(today(), as_of.reference), later])))

    # On the new date itself a rate is still forecast, unless QuantLib is set to demand its fixing.
    last_fixing = later if ql.Settings.instance().enforcesTodaysHistoricFixings else later - 1
    terms = [flows.readings[i].terms for i in np.flatnonzero(due).tolist()]
    terms += [each for rights in flows.rights.values() for each in rights.fixing_terms(as_of)]
    with on_date(later, _forwards(terms, last_fixing)):
        after = discounting_from(later)
        alive = due & (coupons.expiry > later)
        later_rates = np.zeros(len(due))
        later_rates[alive] = rates_of(alive).rate
        end_values = after.values(later_rates[after.coupons_due])
        # A right whose day falls on the way is decided on the new date.
        end_values += rights_values(flows, pricer, as_of._replace(factors=after.factors))
        paid = alive & ~after.coupons_due
        coupon_cash = (coupons.size * later_rates * before.fx_rates[coupons.currency])[paid]
        others = before.others_due & ~after.others_due
        other_cash = flows.other_amounts(others) * before.fx_rates[flows.others.currency[others]]

    targets = coupons.target[paid], flows.others.target[others], coupons.target[due][expires]
    cash = np.concatenate([coupon_cash, other_cash, exercised])
    return end_values - start_values + np.bincount(np.concatenate(targets), cash, flows.count)
