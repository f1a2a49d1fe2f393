"""The spread that makes two legs worth the same."""

from __future__ import annotations

from collections.abc import Sequence

from ..adapters.structured import StructuredLeg
from ..adapters.targets import Target
from ..errors import ConvexityError
from ..methods.numerics.rates import Array
from ..pricers.base import Pricer
from ..unions import Leg, YieldCurve
from .book import Book


class ParSpreads:
    """Pairs of legs, read once."""

    def __init__(
        self, legs: Sequence[Target], funding: Sequence[Leg], discount: YieldCurve
    ) -> None:
        self._book, self._discount = Book([*legs, *funding]), discount
        self._annuities = self._book._annuities(discount)[len(legs) :]
        if not self._annuities.all():
            raise ConvexityError("a funding leg has no floating coupon left to pay the spread on")

    def __call__(self, pricer: Pricer) -> Array:
        legs, funding = self._book.npv(pricer, self._discount).reshape(2, -1)
        return (legs - funding) / self._annuities


def par_spread(
    leg: Leg | StructuredLeg, funding_leg: Leg, pricer: Pricer, discount: YieldCurve
) -> float:
    """What must be added to the floating `funding_leg`'s rates for it to be worth `leg`.

    For a CMS swap this is Benhamou's equation (4). It is a decimal, and neither leg changes.

    >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
    >>> euribor = ql.IborLeg([1e6], market.schedule(10, "6M"), market.ibor)
    >>> round(1e4 * par_spread(market.cms_leg("10Y", 10), euribor, pricer, market.discount), 1)
    31.6
    """
    return float(ParSpreads([leg], [funding_leg], discount)(pricer)[0])
