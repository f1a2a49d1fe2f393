"""The swap that behaves like the flows which each right ends. This depends on dates alone."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import QuantLib as ql

from ...adapters.options import swap_of
from ...adapters.rights import Period
from ...dates import date, today
from ...market.forwards.indexes import TermIndex, read_index
from ...products.rights import EarlyEnd, Flow, Right
from ...products.terms import Terms, fixing_terms

# Rights are fitted at least a month apart, or a quarter if there are more than this many.
_MANY = 60
_MONTH, _QUARTER = 25, 85
_DAYS_A_MONTH = 365.25 / 12
# A growing nominal lengthens a swap, but not beyond this tenor, in months, where quotes end.
_LONGEST = 360
# A note accretes if it repays this many times its call price at maturity.
_ACCRETES = 1.1


class Equivalent(NamedTuple):
    """A right, by its position, and the rate of its swap."""

    right: int
    rate: Terms


def _spaced(rights: Sequence[Right]) -> set[int]:
    """Some decision dates. They are counted back from the last, so today's date moves none."""
    days = sorted({each.decision for each in rights}, reverse=True)
    kept = days[:1]
    for day in days[1:]:
        if kept[-1] - day >= (_QUARTER if len(days) > _MANY else _MONTH):
            kept.append(day)
    return set(kept)


def _months(terms: EarlyEnd, right: Right) -> tuple[int, bool]:
    """The swap's tenor, and whether the nominal is constant.

    A swap has the value, delta and gamma of the flows if it has their nominal's mean time.
    """
    ended = [each for each in terms.flows if right.ends(each)]
    coupons = [each for each in ended if each.nominal]
    start = max(min((each.start for each in coupons), default=right.date), right.date)
    edges = np.linspace(start, max(terms.maturity, start + 1), 241)
    days = (edges[1:] + edges[:-1]) / 2
    nominals = np.full(len(days), 0.0 if coupons else 1.0)
    for each in coupons:
        own = (each.start <= days) & (days < each.end)
        nominals[own] = np.maximum(nominals[own], abs(each.nominal))
    is_constant = len({abs(each.nominal) for each in coupons}) < 2
    growth = _accretion(ended, right, nominals[-1] / max(nominals[0], 1e-300))
    nominals = nominals * growth ** np.linspace(0.0, 1.0, len(days)) + 1e-300
    months = round(2 * np.average(days - start, weights=nominals) / _DAYS_A_MONTH)
    own_months = round((terms.maturity - start) / _DAYS_A_MONTH)
    return max(min(months, max(own_months, _LONGEST)), 1), is_constant


def _accretion(ended: Sequence[Flow], right: Right, nominal_growth: float) -> float:
    """How much a note's price grows from a right to maturity, beyond its nominal."""
    last = max((each.end for each in ended), default=0)
    final = [x for x in ended if x.end == last and ql.as_coupon(x.cash_flow) is None]
    if right.kind not in ("call", "put", "autocall") or not (right.amount and nominal_growth):
        return 1.0
    growth = sum(each.cash_flow.amount() for each in final) / right.amount / nominal_growth
    return growth if growth > _ACCRETES else 1.0


def _own_swap(
    periods: Sequence[Period], right: Right, discount: ql.YieldTermStructureHandle
) -> TermIndex | None:
    """The flows themselves, if they are a fixed leg against a plain floating one."""
    ended = [each for each in periods if each.flow.nominal and right.ends(each.flow)]
    fixed = [each.flow for each in ended if each.terms is None]
    floating = [(each, each.terms) for each in ended if each.terms is not None]
    is_plain = all(
        (x.is_ibor or x.period) and x.is_plain and not x.has_strikes for _, x in floating
    )
    if not (fixed and floating and is_plain) or fixed[0].sign == floating[0][0].flow.sign:
        return None
    floaters = [(terms, abs(each.size / each.flow.nominal)) for each, terms in floating]
    swap = swap_of([ql.as_coupon(each.cash_flow) for each in fixed], floaters)
    starts, ends, *_ = swap.floating
    spans_the_same = abs(starts[0] - fixed[0].start) + abs(ends[-1] - fixed[-1].end) < 20
    if not spans_the_same or min(starts[0], fixed[0].start) < right.decision:
        return None
    return TermIndex(swap, floating[0][1].handles[0], discount)


def market_index(rates: Sequence[Terms], discount: ql.YieldTermStructureHandle) -> ql.SwapIndex:
    """A swap index of the trade's, or else annual swaps on its forecast or discount curve."""
    for rate in (rate for terms in rates for rate in terms.indexes):
        if rate.conventions.tenor is not None:
            return rate.conventions.index.clone(*rate.handles)
    curve = rates[0].handles[0] if rates else discount
    terms = 0, ql.Currency(), ql.NullCalendar()
    year, counter = ql.Period("1Y"), ql.Thirty360(ql.Thirty360.BondBasis)
    floating = ql.IborIndex("Annual", year, *terms, ql.Unadjusted, False, counter, curve)
    return ql.SwapIndex("Swap", year, *terms, year, ql.Unadjusted, counter, floating)


def equivalents(
    terms: EarlyEnd,
    periods: Sequence[Period],
    rights: Sequence[Right],
    index: ql.SwapIndex,
    discount: ql.YieldTermStructureHandle,
) -> list[Equivalent]:
    """For the first right that is decided after today, and for others at least a month apart."""
    spaced = _spaced(terms.rights)
    result: dict[int, Equivalent] = {}
    for number, right in enumerate(rights):
        is_wanted = right.decision in spaced or not result
        if right.decision <= today() or right.date >= terms.maturity or not is_wanted:
            continue
        months, is_constant = _months(terms, right)
        expiry = right.decision
        if not is_constant or (rate := _own_swap(periods, right, discount)) is None:
            rate = read_index(index.clone(ql.Period(months, ql.Months).normalized()))
            expiry = index.fixingCalendar().adjust(date(expiry)).serialNumber()
        if expiry > max(result, default=0):
            result[expiry] = Equivalent(number, fixing_terms([rate], [expiry], expiry))
    return list(result.values())
