"""Find the cash flows of a coupon, leg, swap or bond."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TypeAlias

import QuantLib as ql

from .. import inputs, wheel
from ..errors import ConvexityError
from ..products.notes import Terminable, early_end_of
from ..products.structured import StructuredLeg, coupons_of, fixing_count
from ..unions import Leg, Trade
from .coupons import floating

MAX_CASH_FLOWS = 2_000_000

Target: TypeAlias = Trade | StructuredLeg | Terminable


# QuantLib's discounting engines value these as the sum of their flows on one curve.
_SUMS_OF_FLOWS = {
    "Swap", "FixedVsFloatingSwap", "VanillaSwap", "NonstandardSwap", "FloatFloatSwap", "AssetSwap",
    "OvernightIndexedSwap", "MultipleResetsSwap", "ZeroCouponSwap", "BMASwap",
    "EquityTotalReturnSwap", "ZeroCouponInflationSwap", "Bond", "ZeroCouponBond", "FixedRateBond",
    "FloatingRateBond", "CmsRateBond", "AmortizingFixedRateBond", "AmortizingFloatingRateBond",
    "AmortizingCmsRateBond",
}  # fmt: skip


def not_a_sum(target: object) -> str | None:
    """The QuantLib class of an instrument, unless it is known to be worth the sum of its flows."""
    if not isinstance(target, ql.Instrument):
        return None
    name = next(k.__name__ for k in type(target).__mro__ if getattr(ql, k.__name__, None) is k)
    return None if name in _SUMS_OF_FLOWS else name


def check_size(count: int) -> None:
    if count > MAX_CASH_FLOWS:
        raise ConvexityError(
            f"there are over {MAX_CASH_FLOWS:,} cash flows and fixings, the limit; split them"
        )


def legs(target: Target) -> Iterator[tuple[float, Leg]]:
    """Each leg of the target, with -1 if it is paid and +1 if it is received."""
    if isinstance(target, ql.CashFlow):
        yield 1.0, [target]
    elif isinstance(target, StructuredLeg):
        yield 1.0, coupons_of(target)
    elif isinstance(target, ql.Swap):
        for number in range(target.numberOfLegs()):
            yield -1.0 if target.payer(number) else 1.0, target.leg(number)
    elif isinstance(target, ql.Bond):
        yield 1.0, target.cashflows()
    elif isinstance(target, Terminable):
        raise ConvexityError(f"a {type(target).__name__} can end early, so price it in a Book")
    else:
        inputs.instance("the target", target, ql.Leg | list | tuple, "a coupon, leg, swap or bond")
        check_size(len(target))
        for cash_flow in target:
            inputs.instance("each item of a leg", cash_flow, ql.CashFlow, "a cash flow")
        yield 1.0, target


def floating_coupons(target: Target) -> list[ql.FloatingRateCoupon]:
    coupons = (floating(cash_flow) for _, leg in legs(target) for cash_flow in leg)
    return [coupon for coupon in coupons if coupon is not None]


def _extra_fixings(cash_flow: ql.CashFlow) -> int:
    """The fixings of a coupon that are each priced alone."""
    if (resets := wheel.cast("as_multiple_resets_coupon", cash_flow)) is not None:
        return len(resets.dt())
    capped = wheel.cast("as_capped_floored_overnight_indexed_coupon", cash_flow)
    return len(capped.underlying().dt()) if capped is not None and capped.dailyCapFloor() else 0


def counted(targets: Iterable[Target]) -> list[Target]:
    """The targets, refused before any is read if they are too many.

    Only a leg that ends with a coupon of many fixings has those counted here.
    """
    result = []
    count = 0
    for target in targets:
        result.append(target)
        if isinstance(target, StructuredLeg):
            count += fixing_count(target)
        elif isinstance(target, Terminable):
            count += len(early_end_of(target).flows)
        elif isinstance(target, ql.Swaption):
            count += len(target.underlying().fixedLeg())
        else:
            for _, leg in legs(target.floatingLeg() if isinstance(target, ql.CapFloor) else target):
                count += max(len(leg), 1)
                if leg and _extra_fixings(leg[-1]):
                    count += sum(map(_extra_fixings, leg))
        check_size(count)
    return result
