"""The spread that makes two legs worth the same."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import QuantLib as ql

from .. import inputs
from ..adapters.coupons import floating
from ..adapters.targets import Target, legs as legs_of
from ..dates import last_paid
from ..errors import ConvexityError
from ..methods.numerics.rates import Array
from ..pricers.base import Pricer
from ..products.structured import StructuredLeg
from ..unions import Leg, YieldCurve
from .book import Book


def _fixed_annuity(leg: Leg, discount: YieldCurve) -> float:
    """The present value of a unit rate on a leg's fixed coupons."""
    flows = (flow for _, own in legs_of(leg) for flow in own if floating(flow) is None)
    coupons = [coupon for coupon in map(ql.as_fixed_rate_coupon, flows) if coupon is not None]
    if any(coupon.interestRate().compounding() != ql.Simple for coupon in coupons):
        raise ConvexityError("the fixed leg's rates compound; give a leg of simple rates")
    curve = inputs.handle("discount", discount, "YieldTermStructure")
    reference = curve.referenceDate()
    pays_today = last_paid(reference.serialNumber()) < reference.serialNumber()
    return 1e4 * ql.CashFlows.bps(coupons, curve, pays_today, reference) if coupons else 0.0


class ParSpreads:
    """Pairs of legs, read once."""

    def __init__(
        self, legs: Sequence[Target], funding: Sequence[Leg], discount: YieldCurve
    ) -> None:
        self._book = Book([*legs, *funding])
        self._discount = discount
        annuities = self._book._annuities(discount)[len(legs) :]
        self._annuities = np.array(
            [own or _fixed_annuity(leg, discount) for own, leg in zip(annuities, funding)]
        )
        if not self._annuities.all():
            raise ConvexityError("a funding leg has no coupon left to pay the spread on")

    def __call__(self, pricer: Pricer) -> Array:
        legs, funding = self._book.npv(pricer, self._discount).reshape(2, -1)
        return (legs - funding) / self._annuities


def par_spread(
    leg: Leg | StructuredLeg, funding_leg: Leg, pricer: Pricer, discount: YieldCurve
) -> float:
    """What must be added to the rates of `funding_leg` for it to be worth `leg`.

    For a CMS swap this is Benhamou's equation (4). Neither leg changes.

    Args:
        leg: The leg to match, such as a CMS leg.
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
    return float(ParSpreads([leg], [funding_leg], discount)(pricer)[0])
