"""What a note repays: at maturity, as its nominal changes, and when a right is used."""

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise

import QuantLib as ql

from .. import inputs
from ..dates import date, iso
from ..errors import ConvexityError, check_limit
from ..unions import Leg
from .rights import (
    MAX_DAILY_RIGHTS,
    MAX_DATES,
    OURS,
    THEIRS,
    Autocall,
    EarlyEnd,
    Flow,
    Right,
    Settlement,
    flows_of,
    is_fixed,
)

# A price outside these is a decimal or an amount of money, and not per 100.
_LOWEST_PRICE = 10.0
_HIGHEST_PRICE = 1000.0
# A long zero's price can be lower than that, but not lower than at this yield.
_HIGHEST_YIELD = 0.12


def _periods(flows: Sequence[Flow]) -> list[Flow]:
    """The coupons by start. Legs may run side by side, but then on the same nominal."""
    periods = [each for each in flows if each.nominal]
    # Each period is compared with the one before it that runs longest.
    longest = accumulate(periods, lambda *both: max(both, key=lambda each: each.end))
    for other, period in zip(longest, periods[1:]):
        if period.start < other.end and not math.isclose(period.nominal, other.nominal):
            raise ConvexityError(
                f"two coupons accrue on {iso(period.start)} on different nominals, "
                f"{other.nominal:,.2f} and {period.nominal:,.2f}"
            )
        if period.nominal * other.nominal < 0:
            raise ConvexityError(f"the nominal changes its sign on {iso(period.start)}")
    return periods


def _principal_payments(periods: Sequence[Flow]) -> dict[int, int]:
    """The day on which principal is paid, by the end of each period.

    It goes with the period's last coupon. A coupon that is deferred does not hold it back.
    """
    payments: dict[int, int] = {}
    for each in sorted(periods, key=lambda each: each.payment):
        if each.is_paid_at_its_end:
            payments[each.end] = each.payment
    return {each.end: payments.get(each.end, each.end) for each in periods}


def _redemptions(periods: Sequence[Flow]) -> list[ql.CashFlow]:
    """The holder receives each fall in the nominal, and pays in each rise."""
    nominals = {each.end: each.nominal for each in periods}
    ends = sorted(nominals)
    payments = _principal_payments(periods)
    following = [*(nominals[end] for end in ends[1:]), 0.0]
    return [
        ql.SimpleCashFlow(nominals[end] - after, date(payments[end]))
        for end, after in zip(ends, following)
        if after != nominals[end]
    ]


def _check_own_redemptions(flows: Sequence[Flow], nominal: float) -> None:
    """A fee in a leg would otherwise pass for its redemption, and the nominal would be lost."""
    amounts = [each.cash_flow.amount() for each in flows if ql.as_coupon(each.cash_flow) is None]
    repaid = sum(max(amount / nominal, 0.0) for amount in amounts)
    if 100 * repaid < _LOWEST_PRICE:
        raise ConvexityError(
            f"its flows that are not coupons repay only {repaid:.2%} of the nominal; add the "
            "redemptions to them, or leave those flows out"
        )


class Redeemable:
    """The flows of a note, and what a right on each date would repay."""

    def __init__(self, legs: Sequence[Leg], bond: ql.Bond | None = None) -> None:
        self.legs = [(1.0, leg) for leg in legs]
        flows = flows_of(self.legs)
        self._periods = _periods(flows)
        self._bond = bond
        if bond is None and not self._periods:
            raise ConvexityError("it has no coupon, and so no nominal; give a ql.Bond")
        if all(ql.as_coupon(each.cash_flow) is not None for each in flows):
            self.legs.append((1.0, _redemptions(self._periods)))
            flows = flows_of(self.legs)
        elif bond is None:
            _check_own_redemptions(flows, self._periods[0].nominal)
        self.maturity = max(each.end for each in flows)
        # A right on the last day repays at its own price, in place of the final redemption.
        self.flows = [
            each._replace(start=each.end) if self._is_final_redemption(each) else each
            for each in flows
        ]
        final = sum(each.cash_flow.amount() for each in flows if self._is_final_redemption(each))
        last_nominal = self._outstanding(self.maturity)
        self._final_price = 100 * final / last_nominal if last_nominal else 100.0
        self._is_zero = all(_pays_nothing(each) for each in self._periods)
        # A period closes on its end, or on its payment if a holiday has moved that earlier.
        self._closes = {
            day: (end, payment)
            for end, payment in _principal_payments(self._periods).items()
            for day in range(min(end, payment), end + 1)
        }

    def _is_final_redemption(self, flow: Flow) -> bool:
        return flow.end == self.maturity and ql.as_coupon(flow.cash_flow) is None

    def _outstanding(self, day: int) -> float:
        if not self._periods:
            assert self._bond is not None
            return self._bond.notional(date(min(day, self.maturity - 1)))
        return next((p for p in self._periods if p.end > day), self._periods[-1]).nominal

    def _check_price(self, day: int, price: float) -> None:
        lowest = _LOWEST_PRICE
        if self._is_zero:
            years_left = (self.maturity - day) / 365.25
            lowest = min(lowest, 100 * math.exp(-_HIGHEST_YIELD * years_left))
        highest = _HIGHEST_PRICE * max(self._final_price / 100, 1.0)
        if not lowest <= inputs.number(f"the price for {iso(day)}", price) <= highest:
            raise ConvexityError(
                f"the price for {iso(day)} is {price:g}, outside {lowest:.3g} to "
                f"{highest:.0f}; it is per 100 of nominal, so par is 100"
            )

    def right(self, kind: str, day: int, decision: int, price: float, clean: bool = True) -> Right:
        """A right at the close of a period is paid with that period's coupon."""
        self._check_price(day, price)
        end, payment = self._closes.get(day, (day, day))
        amount = price / 100 * self._outstanding(end)
        # With a negative nominal we are the issuer, so the calls are ours and the puts are not.
        side = OURS if (kind == "put") == (amount >= 0) else THEIRS
        return Right(kind, day, min(decision, payment), side, amount, payment, True, clean)

    def early_end(
        self, name: str, rights: Sequence[Right], autocall: Autocall | None = None
    ) -> EarlyEnd:
        limit = MAX_DAILY_RIGHTS if autocall is None else MAX_DATES
        check_limit(len(rights), limit, "rights")
        rights = sorted(rights, key=lambda each: (each.decision, each.date, each.kind == "put"))
        for first, second in pairwise(rights):
            if first.date > second.date:
                raise ConvexityError(f"{first} is decided before {second}")
            if first.date == second.date and abs(second.amount) > abs(first.amount):
                raise ConvexityError(f"{second} is at a higher price than the {first.kind}")
        nominal = abs(self._outstanding(self.flows[0].start))
        bond = self._bond
        settlement = None if bond is None else Settlement(bond.settlementDays(), bond.calendar())
        return EarlyEnd(
            name, self.legs, self.flows, rights, nominal, self.maturity, autocall, settlement
        )


def _pays_nothing(period: Flow) -> bool:
    return is_fixed(period.cash_flow) and not ql.as_fixed_rate_coupon(period.cash_flow).rate()
