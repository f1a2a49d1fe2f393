"""Read a QuantLib coupon into terms that do not hold on to it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import QuantLib as ql

from .. import wheel
from ..dates import date, iso, today
from ..errors import ConvexityError, naming
from ..wheel import hidden
from .indexes import IndexReader, TermIndex
from .overnight import OvernightPeriod, OvernightRules
from .schedules import is_overnight

# The family name of the index behind the coupons of `adjusted_leg`.
ADJUSTED_INDEX = "AdjustedRate"
# An adjusted overnight coupon keeps its index's name, and is marked by this on its calendar's.
ADJUSTED_CALENDAR = ", Null)"

_UNSUPPORTED = {
    "as_multiple_resets_coupon": "multiple-resets",
    "as_sub_periods_coupon": "sub-periods",
    "as_stub_ibor_coupon": "interpolated stub",
    "as_fx_reset_coupon": "FX-reset",
}


@dataclass(slots=True, eq=False)
class Terms:
    """A coupon that pays gearing * clip(rate, *strikes) + spread.

    The rate is an overnight period's, or the weighted sum of one or two index fixings.
    """

    payment: int
    indexes: tuple[TermIndex, ...] = ()
    fixings: tuple[int, ...] = ()
    weights: tuple[float, ...] = (1.0,)
    period: OvernightPeriod | None = None
    # The last day over which each IBOR rate is forecast; zero for a swap rate.
    ends: tuple[int, ...] = (0,)
    # For an IBOR coupon: whether it is paid as its rate matures, and whether it is not a
    # par coupon.
    natural: bool = False
    indexed: bool = True
    gearing: float = 1.0
    spread: float = 0.0
    strikes: hidden.Strikes = hidden.NO_STRIKES
    # The coupon, kept only while a past fixing hides its strikes.
    settled: Any = None

    @property
    def fixing(self) -> int:
        """The day of the last fixing."""
        return max(self.fixings) if self.period is None else int(self.period.fixings[-1])

    @property
    def has_strikes(self) -> bool:
        return self.strikes != hidden.NO_STRIKES

    def check(self) -> Terms:
        if self.payment < self.fixing:
            raise ConvexityError(
                f"the payment on {iso(self.payment)} is before the fixing on {iso(self.fixing)}"
            )
        return self

    def __str__(self) -> str:
        rate = self.period or " and ".join(
            f"{index} fixing on {iso(day)}" for index, day in zip(self.indexes, self.fixings)
        )
        return f"coupon on {rate}, paid on {iso(self.payment)}"


def floating(cash_flow: Any) -> Any:
    """The cash flow as a floating-rate coupon, or None if it needs no pricer."""
    if isinstance(cash_flow, ql.FloatingRateCoupon):
        return cash_flow
    coupon = ql.as_floating_rate_coupon(cash_flow)
    if coupon is None and ql.as_inflation_coupon(cash_flow) is not None:
        raise ConvexityError(
            f"the inflation coupon paid on {cash_flow.date().ISO()} is unsupported; "
            "pass the other legs one by one"
        )
    return coupon


class _Description:
    def __init__(self, coupon: Any) -> None:
        self._coupon = coupon

    def __str__(self) -> str:
        return f"coupon on {self._coupon.index().name()}, paid on {self._coupon.date().ISO()}"


def _unsupported(kind: str) -> ConvexityError:
    return ConvexityError(
        f"{kind} coupons are unsupported; IBOR, CMS, CMS spread and overnight coupons are supported"
    )


class CouponReader:
    """With `replacing_pricers`, reading may cost a coupon its pricer on an old wheel."""

    def __init__(self, replacing_pricers: bool = False) -> None:
        self._indexes, self._replacing, self._today = IndexReader(), replacing_pricers, today()

    def __call__(self, coupon: Any) -> Terms:
        terms, hides_strikes = self.outline(coupon)
        if hides_strikes:
            self.reveal(terms, coupon)
        return terms

    def outline(self, coupon: Any) -> tuple[Terms, bool]:
        """All that can be read without probing, and whether there may be hidden strikes."""
        with naming(_Description(coupon)):
            terms = Terms(coupon.date().serialNumber())
            terms.gearing, terms.spread = coupon.gearing(), coupon.spread()
            if not math.isfinite(terms.gearing + terms.spread):
                raise ConvexityError(
                    f"its gearing is {terms.gearing} and its spread {terms.spread}"
                )
            hides_strikes = self._read_rate(terms, coupon)
            if hides_strikes and isinstance(coupon, ql.CappedFlooredCoupon):
                terms.strikes, hides_strikes = _shown_strikes(coupon), False
            return terms.check(), hides_strikes

    def reveal(self, terms: Terms, coupon: Any) -> None:
        if terms.fixing <= self._today:
            terms.settled = coupon
            return
        with naming(terms):
            terms.strikes, terms.settled = hidden.read_strikes(coupon, self._replacing), None

    def _read_rate(self, terms: Terms, coupon: Any) -> bool:
        index = coupon.index()
        if (swap := ql.as_swap_index(index)) is not None:
            terms.indexes, terms.fixings = (self._indexes.swap(swap),), (_fixing(coupon),)
            return not _is_plain(coupon)
        if (ibor := ql.as_iborindex(index)) is not None:
            for cast, kind in _UNSUPPORTED.items():
                if wheel.cast(cast, coupon) is not None:
                    raise _unsupported(kind)
            marked = ibor.fixingCalendar().name().endswith(ADJUSTED_CALENDAR)
            if ibor.familyName() == ADJUSTED_INDEX or (marked and is_overnight(ibor)):
                raise ConvexityError("it is already adjusted; pass the original leg")
            if is_overnight(ibor) and _read_overnight(terms, coupon, ibor):
                return False
            plain = _is_plain(coupon)
            terms.indexes, terms.fixings = (self._indexes.ibor(ibor),), (_fixing(coupon),)
            _read_ibor_period(terms, coupon, ibor, plain)
            return not plain
        if (spread := wheel.cast("as_swap_spread_index", index)) is None:
            raise ConvexityError(
                f"its index is unsupported; a CMS spread coupon needs a newer QuantLib than "
                f"{ql.__version__}, which cannot show its two indexes"
            )
        terms.indexes = (
            self._indexes.swap(spread.swapIndex1()),
            self._indexes.swap(spread.swapIndex2()),
        )
        terms.fixings, terms.weights = (
            (_fixing(coupon),) * 2,
            (spread.gearing1(), spread.gearing2()),
        )
        terms.ends = 0, 0
        return not isinstance(coupon, ql.CmsSpreadCoupon)


def _fixing(coupon: Any) -> int:
    return coupon.fixingDate().serialNumber()


def _is_plain(coupon: Any) -> bool:
    if isinstance(coupon, ql.IborCoupon | ql.CmsCoupon) or hidden.is_plain(coupon):
        return True
    if not hidden.wraps_ibor_or_cms(coupon):
        raise _unsupported("range-accrual, digital and other structured")
    return False


def _shown_strikes(coupon: Any) -> hidden.Strikes:
    """QuantLib's effective strikes apply to the index, whatever the sign of the gearing."""
    floor, cap = coupon.effectiveFloor(), coupon.effectiveCap()
    null = ql.nullDouble()
    return (-math.inf if floor == null else floor), (math.inf if cap == null else cap)


def _read_ibor_period(terms: Terms, coupon: Any, index: Any, plain: bool) -> None:
    calendar, lag = index.fixingCalendar(), index.fixingDays()
    start = calendar.advance(date(terms.fixing), lag, ql.Days)
    end = maturity = index.maturityDate(start).serialNumber()
    if not coupon.isInArrears():
        following = calendar.advance(coupon.accrualEndDate(), -coupon.fixingDays(), ql.Days)
        par_end = max(calendar.advance(following, lag, ql.Days), start + 1).serialNumber()
        terms.indexed = not ql.IborCoupon.usingAtParCoupons()
        if plain and par_end != maturity:
            terms.indexed = _forecasts_as_index(
                coupon, index, start, par_end, maturity, terms.indexed
            )
        end = maturity if terms.indexed else par_end
    # A par coupon only borrows its forecast from another period: its rate still matures
    # as the index.
    terms.ends, terms.natural = (end,), terms.payment in (maturity, end)


def _forecasts_as_index(
    coupon: Any, index: Any, start: Any, par_end: int, maturity: int, default: bool
) -> bool:
    """A leg can override the global choice between par and indexed coupons. Its forecast shows."""
    curve, counter = index.forwardingTermStructure(), index.dayCounter()
    try:
        own = coupon.indexFixing()
        par, indexed = (
            abs(curve.forwardRate(start, date(end), counter, ql.Simple).rate() - own) < 1e-13
            for end in (par_end, maturity)
        )
    except RuntimeError:
        return default  # No pricer has made the choice yet, or the rate has fixed.
    return default if par == indexed else indexed


def _read_overnight(terms: Terms, coupon: Any, index: Any) -> bool:
    capped = wheel.cast("as_capped_floored_overnight_indexed_coupon", coupon)
    plain = ql.as_overnight_indexed_coupon(coupon) if capped is None else capped.underlying()
    if plain is None:
        return False
    rest: tuple[Any, ...] = ()
    if hasattr(plain, "rateComputationStartDate"):
        if plain.compoundSpreadDaily() and terms.spread:
            raise _unsupported("daily-compounded spread")
        rest = False, plain.rateComputationStartDate(), plain.rateComputationEndDate()
    if capped is not None:
        if capped.dailyCapFloor() or capped.nakedOption():
            raise _unsupported("daily-capped and naked-option overnight")
        terms.strikes = _overnight_strikes(capped, terms)
    elif _rounds_its_rate(plain):
        raise _unsupported("rounded overnight")
    rules = OvernightRules(
        plain.averagingMethod(),
        plain.fixingDays(),
        plain.lockoutDays(),
        plain.applyObservationShift(),
        rest,
    )
    dates = plain.accrualStartDate(), plain.accrualEndDate()
    terms.period = OvernightPeriod(index, *dates, plain.dayCounter(), rules)
    return True


def _overnight_strikes(coupon: Any, terms: Terms) -> hidden.Strikes:
    null = ql.nullDouble()
    limits = [
        ((absent if strike == null else strike) - terms.spread) / terms.gearing
        for strike, absent in ((coupon.floor(), -math.inf), (coupon.cap(), math.inf))
    ]
    return min(limits), max(limits)


def _rounds_its_rate(coupon: Any) -> bool:
    try:
        exact = coupon.rate() * coupon.accrualPeriod() * coupon.nominal()
        return not math.isclose(coupon.amount(), exact, rel_tol=1e-13)
    except RuntimeError:
        return False  # It cannot be priced at all, which pricing will report with its cause.
