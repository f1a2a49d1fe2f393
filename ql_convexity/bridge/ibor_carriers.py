"""Carriers for IBOR coupons: `BlackIborCouponPricer` on a private normal smile.

Paid on or before the rate's value date, its adjustment is linear in the variance. Otherwise it is
linear in the correlation quote, which may be any number.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import QuantLib as ql

from .. import wheel
from ..dates import date, today
from ..pricers.batch import Rates
from ..wheel import FAR_RATE
from ..wheel.callbacks import uncached_quote
from .carrier import AIM, Carrier, collar_vols, is_collar, plateau_vols, plateaus, reach
from .live import LiveRates, reported

_BASE_VOL = 0.01
# One round of solving is enough, unless a strike equals the forward. Its volatility then also sets
# the coupon's timing adjustment.
_MAX_ROUNDS = 12
# For one volatility, QuantLib asks a stripped smile for each of its two rows, and for its times.
READS_FOR_A_VOL = 3


def _probe(coupon: ql.FloatingRateCoupon) -> ql.IborCoupon:
    start = coupon.accrualStartDate()
    end = coupon.accrualEndDate()
    index = ql.as_iborindex(coupon.index())
    return ql.IborCoupon(
        coupon.date(), 1.0, start, end, coupon.fixingDays(), index, 1.0, 0.0, start, end,
        ql.Actual365Fixed(), coupon.isInArrears(), *wheel.fixing_convention(coupon),
    )  # fmt: skip


def private_smile(
    knots: Sequence[float], vols: Sequence[ql.QuoteHandle], on_read: Callable[[], None] | None
) -> ql.OptionletVolatilityStructureHandle:
    """A live smile calls `on_read` first, from a quote at an extra knot far from any strike."""
    calculation_hook = uncached_quote(reported(on_read)) if on_read else vols[0]
    # Two equal rows make the smile the same at every date.
    quotes = ql.StrippedOptionlet(
        0, ql.NullCalendar(), ql.Unadjusted, wheel.private_index(),
        [date(today() + 1), date(today() + 2)], [-2 * FAR_RATE, *knots],
        [[calculation_hook, *vols], [vols[0], *vols]], ql.Actual365Fixed(), ql.Normal,
    )  # fmt: skip
    smile = ql.StrippedOptionletAdapter(quotes)
    smile.enableExtrapolation()
    # The live smile is never cached and so passes on no notification. The coupon hears of changes
    # through another quote.
    return ql.OptionletVolatilityStructureHandle(smile, not on_read)


class IborCarrier(Carrier):
    """The solved quotes are the correlation, and the volatility at each knot.

    Each strike has a volatility of its own, so the option is solved apart from the timing.
    """

    def __init__(self, rates: LiveRates, position: int, coupon: ql.FloatingRateCoupon) -> None:
        strikes = [strike for strike in rates.terms[position].strikes if math.isfinite(strike)]
        self._knots = [-FAR_RATE, *plateaus(strikes), FAR_RATE]
        super().__init__(rates, position, _probe(coupon), 1 + len(self._knots))
        index = coupon.index()
        self._option = 0.0
        start = index.fixingCalendar().advance(coupon.fixingDate(), index.fixingDays(), ql.Days)
        # On 30/360 the day after the value date can be no later than it.
        self._by_variance = index.dayCounter().yearFraction(start, coupon.date()) <= 0
        # Each option reads its own volatility. Unless paid as the index matures, the rate reads
        # one for its timing, and so does each option.
        timings = (coupon.date() != index.maturityDate(start)) * (1 + len(strikes))
        self._reads = READS_FOR_A_VOL * (len(strikes) + timings)

    def _build(self, solved: Sequence[ql.QuoteHandle], live: bool) -> ql.BlackIborCouponPricer:
        correlation, *vols = solved
        handle = private_smile(self._knots, vols, self._count_read if live else None)
        timing = ql.BlackIborCouponPricer.BivariateLognormal
        return ql.BlackIborCouponPricer(handle, timing, correlation, self._terms.indexed)

    def _move(self, timing: float) -> None:
        """The adjustment is linear in `timing`."""
        correlation = timing
        vol = _BASE_VOL
        if self._by_variance:
            correlation = 0.0
            vol = _BASE_VOL * math.sqrt(max(timing, 0.0))
        options = [self._option] if self._terms.has_strikes else []
        if is_collar(self.strikes):
            options = collar_vols(self._option)
        self._set([correlation, vol, *plateau_vols(options, vol), vol])

    def _solve_timing(self, target: Rates[float]) -> float:
        def response(timing: float) -> float:
            self._move(timing)
            return self._uncapped.rate()

        # The second pass measures the slope over the whole distance, which removes rounding.
        origin = response(0.0)
        timing = 1.0
        for _ in range(2):
            change = response(timing) - origin
            timing *= (target.index_rate - origin) / change if change else 0.0
        self._move(timing)
        return timing

    def _clipped_rate(self, timing: float, option: float) -> float:
        self._option = option
        self._move(timing)
        return self._probe.rate()

    def _solve(self, target: Rates[float]) -> None:
        for _ in range(_MAX_ROUNDS):
            timing = self._solve_timing(target)
            if not self._terms.has_strikes:
                return
            response = partial(self._clipped_rate, timing)
            reach(response, target.index_clipped, _BASE_VOL, signed=is_collar(self.strikes))
            if self._by_variance or abs(self._uncapped.rate() - target.index_rate) < 100 * AIM:
                return
