"""Read a QuantLib coupon into its terms."""

from __future__ import annotations

import math
from contextlib import suppress

import QuantLib as ql

from .. import wheel
from ..dates import date, today
from ..errors import ConvexityError, naming
from ..wheel import strikes
from ..wheel.coupons import Kind, forecasts_as_indexed, hides_its_pricer, kind_of, shown_pricer
from ..wheel.probes import CmsProbe
from ..wheel.selfcheck import check_reading
from .indexes import IndexReader
from .overnight import OvernightDays
from .overnight_coupons import read_overnight
from .resets import DATE_ROLLS, read_resets, read_stub
from .schedules import is_overnight
from .structured import StructuredCoupon
from .terms import Terms

# The index of a coupon from `adjusted_leg` is marked by this on its calendar's name.
ADJUSTED_CALENDAR = ", Null)"


def floating(cash_flow: ql.CashFlow) -> ql.FloatingRateCoupon | None:
    """The cash flow as a floating-rate coupon, or None if it needs no pricer."""
    if isinstance(cash_flow, ql.FloatingRateCoupon | StructuredCoupon):
        return cash_flow
    coupon = ql.as_floating_rate_coupon(cash_flow)
    if coupon is None and wheel.is_null(cash_flow):
        raise ConvexityError(
            "the leg has a null cash flow, on which QuantLib would crash; ql.RangeAccrualLeg makes "
            "those, and its range-accrual coupons are unsupported: use our RangeAccrualLeg"
        )
    if coupon is None and ql.as_inflation_coupon(cash_flow) is not None:
        raise ConvexityError(
            f"the inflation coupon paid on {cash_flow.date().ISO()} is unsupported; "
            "pass the other legs one by one"
        )
    return coupon


class Description:
    """Names a coupon in an error, at no cost unless there is one."""

    def __init__(self, coupon: ql.FloatingRateCoupon) -> None:
        self._coupon = coupon

    def __str__(self) -> str:
        return f"coupon on {self._coupon.index().name()}, paid on {self._coupon.date().ISO()}"


def unsupported(kind: str) -> ConvexityError:
    return ConvexityError(
        f"{kind} coupons are unsupported; IBOR, CMS, CMS spread and overnight coupons are supported"
    )


class CouponReader:
    """With `replacing_pricers`, reading may cost a coupon a pricer that it hides."""

    def __init__(self, replacing_pricers: bool = False) -> None:
        check_reading()
        self._indexes, self._replacing, self._today = IndexReader(), replacing_pricers, today()
        self._days = OvernightDays()
        self._probed_until, self._cms_probe = ql.Date(), CmsProbe()

    def __call__(self, coupon: ql.FloatingRateCoupon) -> Terms:
        terms = self.outline(coupon)
        self.reveal_if_ready(terms)
        return terms

    def reveal_if_ready(self, terms: Terms) -> None:
        """Strikes wait for the first pricing if the rate has fixed or the curves are not ready."""
        if terms.unread and terms.fixing > self._today:
            with naming(terms), suppress(RuntimeError):
                self.reveal(terms)

    def outline(self, coupon: ql.FloatingRateCoupon) -> Terms:
        """All that can be read without lending the coupon a pricer."""
        if isinstance(coupon, StructuredCoupon):
            return coupon.read(self._indexes)
        with naming(Description(coupon)):
            terms = Terms(coupon.date().serialNumber(), source=coupon)
            terms.gearing, terms.spread = coupon.gearing(), coupon.spread()
            if not math.isfinite(terms.gearing + terms.spread):
                raise ConvexityError(
                    f"its gearing is {terms.gearing} and its spread {terms.spread}"
                )
            self._read_rate(terms, coupon)
            return terms.check()

    def reveal(self, terms: Terms) -> None:
        coupon = terms.source
        assert coupon is not None
        # Probing the coupon before it in a leg has already replaced its index's last swap.
        if terms.fixing > self._today and coupon.accrualStartDate() != self._probed_until:
            for index in swap_indexes(coupon):
                wheel.forget_last_swap(index, terms.fixing)
        terms.strikes = strikes.read_strikes(coupon, self._replacing, self._cms_probe)
        if terms.fixing > self._today:
            self._probed_until = coupon.accrualEndDate()
        terms.unread = False

    def _read_rate(self, terms: Terms, coupon: ql.FloatingRateCoupon) -> None:
        if wheel.cast("as_fx_reset_coupon", coupon) is not None:
            raise unsupported("FX-reset")
        index = coupon.index()
        if (swap := ql.as_swap_index(index)) is not None:
            terms.indexes = (self._indexes.swap(swap),)
        elif (ibor := ql.as_iborindex(index)) is not None:
            _check_ibor_class(coupon, ibor)
            if is_overnight(ibor) and read_overnight(
                terms, coupon, ibor, self._indexes, self._days
            ):
                return
            if read_resets(terms, coupon, self._indexes) or read_stub(terms, coupon, self._indexes):
                return
            terms.indexes = (self._indexes.ibor(ibor),)
        else:
            spread = _spread_index(index)
            terms.indexes = tuple(
                map(self._indexes.swap, (spread.swapIndex1(), spread.swapIndex2()))
            )
            terms.weights, terms.ends = (spread.gearing1(), spread.gearing2()), (0, 0)
        terms.fixings = (coupon.fixingDate().serialNumber(),) * len(terms.indexes)

        kind = kind_of(coupon)
        if kind is Kind.OTHER:
            raise unsupported("range-accrual, digital, twice-capped and other structured")
        if isinstance(coupon, ql.CappedFlooredCoupon):
            terms.strikes = strikes.shown_strikes(coupon)
        else:
            terms.unread = kind is Kind.CAPPED
        if terms.is_ibor:
            _read_ibor_period(terms, coupon, ql.as_iborindex(index), kind)


def swap_indexes(coupon: ql.FloatingRateCoupon) -> list[ql.SwapIndex]:
    """The one index of a CMS coupon, the two of a spread, or none."""
    if isinstance(coupon, StructuredCoupon):
        return []
    if (swap := ql.as_swap_index(coupon.index())) is not None:
        return [swap]
    spread = wheel.cast("as_swap_spread_index", coupon.index())
    return [] if spread is None else [spread.swapIndex1(), spread.swapIndex2()]


def _spread_index(index: ql.InterestRateIndex) -> ql.SwapSpreadIndex:
    if (spread := wheel.cast("as_swap_spread_index", index)) is not None:
        return spread
    if index.familyName() == "BMA":
        raise ConvexityError(
            "averaged BMA coupons are unsupported; pass the swap's other leg, as swap.liborLeg()"
        )
    if wheel.SHOWS_SPREAD_INDEXES:
        raise ConvexityError("its index is not an IBOR, overnight, swap or swap spread index")
    raise ConvexityError(
        f"its index is unsupported; a CMS spread coupon needs a newer QuantLib than "
        f"{ql.__version__}, which cannot show its two indexes"
    )


def _check_ibor_class(coupon: ql.FloatingRateCoupon, index: ql.IborIndex) -> None:
    if wheel.cast("as_sub_periods_coupon", coupon) is not None and not wheel.SHOWS_PRICERS:
        raise ConvexityError("multiple-resets coupons are unsupported before QuantLib 1.44")
    if index.fixingCalendar().name().endswith(ADJUSTED_CALENDAR):
        raise ConvexityError("it is already adjusted; pass the original leg")


def _read_ibor_period(
    terms: Terms, coupon: ql.FloatingRateCoupon, index: ql.IborIndex, kind: Kind
) -> None:
    calendar, lag = index.fixingCalendar(), index.fixingDays()
    start = calendar.advance(date(terms.fixing), lag, ql.Days)
    end = maturity = index.maturityDate(start).serialNumber()
    if not coupon.isInArrears():
        following = calendar.advance(coupon.accrualEndDate(), -coupon.fixingDays(), ql.Days)
        par_end = max(calendar.advance(following, lag, ql.Days), start + 1).serialNumber()
        terms.indexed = not ql.IborCoupon.usingAtParCoupons()
        if par_end != maturity:
            shown = _shown_as_indexed(coupon, kind, start, par_end, maturity)
            terms.indexed = terms.indexed if shown is None else shown
        end = maturity if terms.indexed else par_end
    terms.ends = (end,)
    # A par coupon only borrows its forecast from another period: its rate matures as the index.
    if abs(end - maturity) > DATE_ROLLS:
        terms.maturity, terms.natural = maturity, terms.payment == maturity
    else:
        terms.natural = terms.payment in (maturity, end)


def _shown_as_indexed(
    coupon: ql.FloatingRateCoupon, kind: Kind, start: ql.Date, par_end: int, maturity: int
) -> bool | None:
    """A coupon's pricer can override the global choice of par or indexed. None if nothing shows."""
    if (pricer := shown_pricer(coupon)) is not None:
        return forecasts_as_indexed(pricer)
    if kind is Kind.PLAIN:
        return _forecast_as_indexed(coupon, start, par_end, maturity)
    if not hides_its_pricer(coupon):
        return None
    if (carrier := strikes.carrier_of(coupon)) is not None:
        return carrier.indexed
    if abs(par_end - maturity) > DATE_ROLLS and start.serialNumber() > today():
        with suppress(RuntimeError):
            coupon.rate()
            raise ConvexityError(
                "its period is not its index's, and its hidden pricer decides whether it is a par "
                "or an indexed coupon; call setPricer(None) on it to take QuantLib's global choice"
            )
    return None


def _forecast_as_indexed(
    coupon: ql.FloatingRateCoupon, start: ql.Date, par_end: int, maturity: int
) -> bool | None:
    index = ql.as_iborindex(coupon.index())
    curve, counter = index.forwardingTermStructure(), index.dayCounter()
    try:
        own = coupon.indexFixing()
    except RuntimeError:
        return None  # It has no pricer or no curve yet. The guard looks again when it has.

    def forecasts_to(end: int) -> bool:
        try:
            return abs(curve.forwardRate(start, date(end), counter, ql.Simple).rate() - own) < 1e-13
        except RuntimeError:
            return False

    par, indexed = forecasts_to(par_end), forecasts_to(maturity)
    return None if par == indexed else indexed
