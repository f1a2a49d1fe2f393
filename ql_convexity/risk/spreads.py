"""The spread that makes two legs worth the same."""

from collections.abc import Sequence, Set

import numpy as np
import QuantLib as ql

from .. import inputs
from ..adapters.coupons import floating
from ..adapters.rights import Period, early_end
from ..adapters.targets import Target, legs as legs_of
from ..dates import last_paid
from ..errors import ConvexityError, naming, quietly
from ..methods.numerics.rates import Array
from ..methods.numerics.roots import root_near
from ..pricers.base import Pricer, engine_of
from ..pricers.exercise.market_data import MarketData
from ..products.notes import CancellableSwap, Terminable, early_end_of
from ..products.rights import is_fixed
from ..products.structured import StructuredLeg
from ..unions import Leg, YieldCurve
from .book import Book
from .discounting import Discounting
from .flows import BookFlows

# A cancellable swap's spread is sought in steps from this size, up to this far from the plain one.
_FIRST_TRIAL = 0.005
_REACH = 0.5


def _margined(legs: Sequence[tuple[float, Leg]], discount: YieldCurve) -> tuple[Leg, float]:
    """The coupons that take a spread, and the value of a unit spread on them.

    They are the floating coupons, or the fixed ones if no others are left.
    """
    handle = inputs.handle("discount", discount, "YieldTermStructure")
    day = inputs.linked("the discount curve", handle).referenceDate()
    pays_today = last_paid(day.serialNumber()) < day.serialNumber()
    for is_wanted in (floating, _is_simple):
        chosen = [(sign, list(filter(is_wanted, leg))) for sign, leg in legs]
        with naming("a funding leg"):
            values = [
                sign * ql.CashFlows.bps(x, handle, pays_today, day) for sign, x in chosen if x
            ]
        if annuity := 1e4 * sum(values):
            return [each for _, own in chosen for each in own], annuity
    raise ConvexityError("a funding leg has no coupon left to pay the spread on")


def _is_simple(flow: ql.CashFlow) -> bool:
    if is_fixed(flow) and ql.as_fixed_rate_coupon(flow).interestRate().compounding() != ql.Simple:
        raise ConvexityError("the fixed leg's rates compound; give a leg of simple rates")
    return is_fixed(flow)


class ParSpreads:
    """Pairs of legs, read once."""

    def __init__(
        self, legs: Sequence[Target], funding: Sequence[Leg], discount: YieldCurve
    ) -> None:
        if any(map(early_end, funding)):
            raise ConvexityError(
                "a funding leg cannot end early; give a CancellableSwap as the leg"
            )
        self._book = Book([*legs, *funding])
        self._discount = discount
        self._annuities = np.array([_margined(list(legs_of(x)), discount)[1] for x in funding])

    def __call__(self, pricer: Pricer) -> Array:
        legs, funding = self._book.npv(pricer, self._discount).reshape(2, -1)
        return (legs - funding) / self._annuities


class _WithMargin(MarketData):
    def __init__(self, market: MarketData, coupons: Set[object], margin: float) -> None:
        super().__init__(market.engine, market.as_of)
        self._coupons = coupons
        self._margin = margin

    def margin(self, period: Period) -> float:
        flow = period.flow
        if flow.cash_flow not in self._coupons:
            return 0.0
        if period.reading is not None:
            return self._margin
        return self._margin * flow.nominal * ql.as_coupon(flow.cash_flow).accrualPeriod()


def _outline(leg: Leg) -> list[tuple[object, ...]]:
    """What tells one leg of a swap from another."""
    coupons = [each for each in map(ql.as_coupon, leg) if each is not None]
    floaters = map(ql.as_floating_rate_coupon, coupons)
    return [
        (x.accrualStartDate(), x.date(), x.nominal(), own.index().name() if own else x.amount())
        for x, own in zip(coupons, floaters)
    ]


def _of_cancellable(
    swap: CancellableSwap, funding_leg: Leg, pricer: Pricer, discount: YieldCurve
) -> float:
    """The spread moves the choice to cancel, so each trial values the rights again."""
    ((_, funding),) = legs_of(funding_leg)
    legs = early_end_of(swap).legs
    sign, own = next((x for x in legs if _outline(x[1]) == _outline(funding)), (0.0, ()))
    if not sign:
        raise ConvexityError("funding_leg must be one of the legs of the cancellable swap")
    coupons, annuity = _margined([(sign, own)], discount)
    margined = set(coupons)
    flows = BookFlows([swap])
    discounting = Discounting(flows, discount)
    market = MarketData(engine_of(pricer), discounting.as_of())
    straight = discounting.straight_values(market.engine).item()

    def value(spread: float) -> float:
        rights = flows.rights[0].value(_WithMargin(market, margined, spread))
        return straight + annuity * spread + rights

    with quietly(), naming("the cancellable swap"):
        first = -straight / annuity
        spread = root_near(value, first, _FIRST_TRIAL, (first - _REACH, first + _REACH))
    if spread is None:
        raise ConvexityError("no spread makes the cancellable swap worth nothing")
    # This pricing gives any warning, at the spread that matters.
    value(spread)
    return spread


def par_spread(
    leg: Leg | StructuredLeg | Terminable, funding_leg: Leg, pricer: Pricer, discount: YieldCurve
) -> float:
    """What must be added to the rates of `funding_leg` for it to be worth `leg`.

    For a CMS swap this is Benhamou's equation (4). Neither leg changes.

    Args:
        leg: The leg or `Note` to match, such as a CMS leg. It may also be a `CancellableSwap`, of
            which `funding_leg` is a leg. The spread then makes that swap worth nothing.
        funding_leg: The spread goes on its floating coupons, or on its fixed ones if it has no
            others left. So a fixed leg at a rate of zero gives the par rate.
        pricer: A `ModelPricer`, `MarketPricer` or `QuantoPricer`.
        discount: The discount curve, or a handle to it.

    Returns:
        The spread, in decimals.

    >>> import QuantLib as ql
    >>> from ql_convexity import HullWhite, ModelPricer, par_spread, sample
    >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
    >>> euribor = ql.IborLeg([1e6], market.schedule(10, "6M"), market.ibor)
    >>> round(1e4 * par_spread(market.cms_leg("10Y", 10), euribor, pricer, market.discount), 1)
    31.6
    """
    if isinstance(leg, CancellableSwap):
        return _of_cancellable(leg, funding_leg, pricer, discount)
    return float(ParSpreads([leg], [funding_leg], discount)(pricer)[0])
