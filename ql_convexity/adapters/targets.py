"""Find the cash flows of a coupon, leg, swap or bond."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import QuantLib as ql

from .. import inputs
from ..errors import ConvexityError
from .coupons import floating

MAX_CASH_FLOWS = 2_000_000


def check_size(count: int) -> None:
    if count > MAX_CASH_FLOWS:
        raise ConvexityError(f"there are over {MAX_CASH_FLOWS:,} cash flows, the limit; split them")


def legs(target: Any) -> Iterator[tuple[float, Any]]:
    """Each leg of the target, with -1 if it is paid and +1 if it is received."""
    if isinstance(target, ql.CashFlow):
        yield 1.0, [target]
    elif isinstance(target, ql.Swap):
        for number in range(target.numberOfLegs()):
            yield -1.0 if target.payer(number) else 1.0, target.leg(number)
    elif isinstance(target, ql.Bond):
        yield 1.0, target.cashflows()
    else:
        inputs.instance("the target", target, ql.Leg | list | tuple, "a coupon, leg, swap or bond")
        check_size(len(target))
        for cash_flow in target:
            inputs.instance("each item of a leg", cash_flow, ql.CashFlow, "a cash flow")
        yield 1.0, target


def floating_coupons(target: Any) -> list[Any]:
    coupons = (floating(cash_flow) for _, leg in legs(target) for cash_flow in leg)
    return [coupon for coupon in coupons if coupon is not None]
