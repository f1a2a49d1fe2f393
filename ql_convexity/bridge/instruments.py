"""New swaps, bonds, caps and floors with live rates."""

from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import QuantLib as ql
import scipy

from .. import inputs, wheel
from ..adapters.coupons import CouponReader
from ..adapters.reading import Reading
from ..adapters.targets import floating_coupons, not_a_sum, where_to_price
from ..dates import date, last_paid
from ..errors import ConvexityError, quietly
from ..methods.numerics.rates import Array
from ..pricers.base import Pricer, checked_pricer, engine_of
from ..pricers.batch import Batch
from ..products.terms import Terms
from .caps import adjusted_cap
from .legs import adjusted_leg

_BASIS_POINT = 1e-4
# A fair spread under a cap or floor is sought this far either side of the present one.
_WIDEST_SPREAD = 0.5
# The adjusted swap passes these inspectors on to the original.
_TERMS = [
    "type",
    "nominal",
    "nominals",
    "baseNominal",
    "fixedNominal",
    "fixedNominals",
    "floatingNominal",
    "floatingNominals",
    "fixedRate",
    "fixedPayment",
    "fixedSchedule",
    "floatingSchedule",
    "fixedDayCount",
    "floatingDayCount",
    "spread",
    "iborIndex",
    "overnightIndex",
    "paymentConvention",
    "paymentLag",
    "paymentCalendar",
    "averagingMethod",
]


class AdjustedSwap(ql.Swap):  # type: ignore[misc]
    """It has those methods of QuantLib's swap classes that the original has."""

    _original: Any = None
    _pricer: Pricer

    def setPricingEngine(self, engine: ql.PricingEngine) -> None:
        super().setPricingEngine(engine)
        self._discounting = engine

    def _fair(self, leg: int, level: float) -> float:
        if not (value := self.legBPS(leg)):
            raise ConvexityError("the leg has no coupon left to pay, so no rate makes it fair")
        return level - self.NPV() / value * _BASIS_POINT

    def _spread(self, leg: int) -> float:
        coupons = floating_coupons(self._original.leg(leg))
        if len(spreads := set(map(_quoted_spread, coupons))) != 1:
            raise ConvexityError("the leg does not have one spread, so it has no fair one")
        first_order = self._fair(leg, 0.0)
        unpaid = [coupon for coupon in coupons if coupon.date().serialNumber() > last_paid()]
        terms = Batch(list(map(CouponReader(), unpaid))).checked_terms(engine_of(self._pricer))
        if not any(each.has_strikes for each in terms):
            return spreads.pop() + first_order
        return spreads.pop() + self._shift_between_strikes(leg, unpaid, terms)

    def _shift_between_strikes(
        self, leg: int, coupons: list[ql.FloatingRateCoupon], terms: list[Terms]
    ) -> float:
        """A cap or floor takes up part of a spread, so the fair one must be solved for."""

        def rates_after(shift: float) -> Array:
            readings = [Reading(each.with_more_spread(shift)) for each in terms]
            return Batch(readings).rates(engine_of(self._pricer)).rate

        value = self.NPV()
        rates = rates_after(0.0)

        def value_after(shift: float) -> float:
            moved = rates_after(shift)
            changes = [
                ql.SimpleCashFlow(coupon.nominal() * coupon.accrualPeriod() * change, coupon.date())
                for coupon, change in zip(coupons, moved - rates)
            ]
            difference = ql.Swap([changes], [self.payer(leg)])
            difference.setPricingEngine(self._discounting)
            return value + difference.NPV()

        with quietly():
            if value_after(-_WIDEST_SPREAD) * value_after(_WIDEST_SPREAD) >= 0:
                raise ConvexityError("no spread makes the swap fair, given the leg's cap and floor")
            return scipy.optimize.brentq(value_after, -_WIDEST_SPREAD, _WIDEST_SPREAD, xtol=1e-14)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        methods: dict[str, Callable[..., Any]] = {
            "fairRate": lambda: self._fair(0, self._original.fixedRate()),
            "fairSpread": lambda: self._spread(1),
            "fairSpread1": lambda: self._spread(0),
            "fairSpread2": lambda: self._spread(1),
            "fairMargin": lambda: self._spread(1),
            "fairFixedPayment": self._fair_payment,
            "fairFixedRate": self._fair_zero_rate,
        }
        for number, side in ((0, "fixed"), (1, "floating"), (1, "overnight")):
            for suffix, method in (("", self.leg), ("NPV", self.legNPV), ("BPS", self.legBPS)):
                methods[f"{side}Leg{suffix}"] = partial(method, number)
        original = self._original
        if not hasattr(original, name) or name not in (*methods, *_TERMS):
            raise AttributeError(f"an adjusted swap has no {name}")
        return methods.get(name) or getattr(original, name)

    def _fair_payment(self) -> float:
        return self.legNPV(1) / self.endDiscounts(0) * (1 if self.payer(0) else -1)

    def _fair_zero_rate(self, day_counter: ql.DayCounter) -> float:
        swap = self._original
        years = day_counter.yearFraction(swap.startDate(), swap.maturityDate())
        return (1 + self._fair_payment() / swap.baseNominal()) ** (1 / years) - 1


def _quoted_spread(coupon: ql.FloatingRateCoupon) -> float:
    """A multiple-resets swap adds its spread to each reset, and not to the coupon."""
    resets = wheel.cast("as_multiple_resets_coupon", coupon)
    return coupon.spread() + (0.0 if resets is None else resets.rateSpread())


def _swap(swap: ql.Swap, pricer: Pricer) -> ql.Swap:
    numbers = range(swap.numberOfLegs())
    legs = [adjusted_leg(swap.leg(number), pricer) for number in numbers]
    terms = legs, [swap.payer(number) for number in numbers]
    if hasattr(swap, "legCurrency"):
        return ql.ConstNotionalCrossCurrencySwap(*terms, list(map(swap.legCurrency, numbers)))
    new = AdjustedSwap(*terms)
    new._original = swap
    new._pricer = pricer
    return new


class AdjustedBond(ql.Bond):  # type: ignore[misc]
    """`ql.Bond` redeems an amortising leg at par, so any premium is a flow of its own."""

    def __init__(self, original: ql.Bond, pricer: Pricer) -> None:
        flows = list(adjusted_leg(original, pricer))
        terms = (original.settlementDays(), original.calendar())
        issue = original.issueDate()
        notionals = original.notionals()
        self.redemptions = original.redemptions
        redemptions = [(each.date(), each.amount()) for each in original.redemptions()]
        if len(notionals) == 2 and redemptions == [(flows[-1].date(), _amount(flows[-1]))]:
            super().__init__(*terms, notionals[0], original.maturityDate(), issue, flows)
        else:
            coupons = [each for each in flows if ql.as_coupon(each) is not None]
            at_par = ql.Bond(*terms, issue, coupons).redemptions()
            extra: dict[int, float] = defaultdict(float)
            for sign, some in ((1, flows), (-1, at_par)):
                for each in some:
                    extra[each.date().serialNumber()] += sign * _amount(each)
            premiums = [
                ql.SimpleCashFlow(value, date(day)) for day, value in extra.items() if value
            ]
            super().__init__(*terms, issue, coupons + premiums)
        if self.notionals() != notionals:
            raise ConvexityError(
                "its notionals do not follow from its coupons; use set_coupon_pricer"
            )


def _amount(flow: ql.CashFlow) -> float:
    """The amount of a redemption, and zero for a coupon."""
    return 0.0 if ql.as_coupon(flow) is not None else flow.amount()


def adjusted(
    instrument: ql.Swap | ql.Bond | ql.CapFloor, pricer: Pricer
) -> ql.Swap | ql.Bond | ql.CapFloor:
    """A new swap, bond, cap or floor with the pricer's live rates. The original keeps its prices.

    It has the original's engine if QuantLib shows that, and takes the same ones. A swap keeps
    `fairRate()`, `fairSpread()` and its legs' values, and a bond its settlement, notionals and
    redemptions. A cap or floor is worth the pricer's options: its Black or Bachelier engine only
    discounts them.

    Args:
        instrument: A QuantLib swap, bond, cap, floor or collar.
        pricer: A `ModelPricer`, `MarketPricer` or `QuantoPricer`.

    Raises:
        ConvexityError: The instrument is more than its cash flows, as a callable bond is.

    >>> import QuantLib as ql
    >>> from ql_convexity import HullWhite, ModelPricer, adjusted, sample
    >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
    >>> terms = 1e6, market.schedule(10, "1Y"), 0.02, ql.Actual360(), market.overnight, 0.0, 2
    >>> swap = adjusted(ql.OvernightIndexedSwap(ql.Swap.Payer, *terms), pricer)
    >>> swap.setPricingEngine(ql.DiscountingSwapEngine(market.discount))
    >>> round(swap.fairRate(), 7)
    0.0248873
    """
    wanted = "a swap, bond, cap or floor"
    advice = "a leg goes to adjusted_leg"
    inputs.instance("instrument", instrument, ql.Swap | ql.Bond | ql.CapFloor, wanted, advice)
    pricer = checked_pricer(pricer)
    name = not_a_sum(instrument)
    if isinstance(instrument, ql.CapFloor):
        new = adjusted_cap(instrument, pricer)
    elif name is not None and not name.startswith("ConstNotionalCrossCurrency"):
        raise ConvexityError(f"a {name} is more than its cash flows; {where_to_price(instrument)}")
    elif isinstance(instrument, ql.Bond):
        new = AdjustedBond(instrument, pricer)
    else:
        new = _swap(instrument, pricer)
    if (engine := wheel.shown_engine(instrument)) is not None:
        with suppress(ConvexityError):  # A cap is then left without an engine.
            new.setPricingEngine(engine)
    return new
