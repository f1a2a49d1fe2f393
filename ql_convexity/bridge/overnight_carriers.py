"""The carrier of a capped or floored overnight coupon: a Black pricer on a private normal smile.

QuantLib gives the period's rate no timing adjustment, so the options' time value carries that too.
"""

import math
from collections.abc import Sequence

import QuantLib as ql

from ..pricers.batch import Rates
from ..wheel import FAR_RATE
from .carrier import Carrier, collar_vols, is_collar, plateau_vols, plateaus, reach
from .ibor_carriers import READS_FOR_A_VOL, private_smile
from .live import LiveRates

_BASE_VOL = 0.01


class CappedOvernightCarrier(Carrier):
    """The solved quotes are the volatility at each knot."""

    def __init__(self, rates: LiveRates, position: int, coupon: ql.FloatingRateCoupon) -> None:
        terms = rates.terms[position]
        assert terms.period is not None
        strikes = [strike for strike in terms.strikes if math.isfinite(strike)]
        self._knots = [-FAR_RATE, *plateaus(strikes), FAR_RATE]
        self._period = terms.period
        self._inner = terms.period.new_coupon()
        super().__init__(rates, position, self._inner, len(self._knots))
        floor, cap = (k if math.isfinite(k) else ql.nullDouble() for k in terms.strikes)
        self._uncapped = self._probe = ql.CappedFlooredOvernightIndexedCoupon(
            self._inner, cap, floor
        )
        self._reads = READS_FOR_A_VOL * len(strikes)

    def _pricer(self, vols: ql.OptionletVolatilityStructureHandle) -> ql.FloatingRateCouponPricer:
        if self._period.compounded:
            return ql.BlackCompoundingOvernightIndexedCouponPricer(vols, True)
        return ql.BlackAveragingOvernightIndexedCouponPricer(vols, True)

    def _prepare_probe(self, solved: Sequence[ql.QuoteHandle]) -> None:
        pricer = self._build(solved, live=False)
        self._inner.setPricer(pricer)
        self._probe.setPricer(pricer)

    def _build(self, solved: Sequence[ql.QuoteHandle], live: bool) -> ql.FloatingRateCouponPricer:
        return self._pricer(private_smile(self._knots, solved, self._count_read if live else None))

    def notifying_pricer(self) -> ql.FloatingRateCouponPricer:
        """A pricer for the coupon inside the cap. It reads no volatility, but it notifies."""
        terms = 0, ql.NullCalendar(), ql.Unadjusted, self._ticker.quote(float), ql.Actual365Fixed()
        vols = ql.ConstantOptionletVolatility(*terms)
        return self._pricer(ql.OptionletVolatilityStructureHandle(vols))

    def _solve(self, target: Rates[float]) -> None:
        collar = is_collar(self.strikes)

        def response(solved_quote: float) -> float:
            options = collar_vols(solved_quote) if collar else [solved_quote]
            self._set([0.0, *plateau_vols(options, 0.0), 0.0])
            return self._probe.rate()

        reach(response, target.index_clipped, _BASE_VOL, signed=collar)
