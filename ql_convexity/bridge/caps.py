"""Caps and floors that are worth a pricer's own options, under QuantLib's cap engines.

An engine has a volatility of its own. But a collar whose two strikes are equal is a forward, under
any volatility. So each optionlet is such a forward, on a coupon that forecasts the strike plus our
option's value, and the engine only discounts it.
"""

from collections.abc import Sequence
from typing import NoReturn

import QuantLib as ql

from .. import wheel
from ..adapters.coupons import CouponReader
from ..adapters.options import read_optionlets
from ..adapters.reading import Reading
from ..adapters.targets import floating_coupons
from ..dates import date, today
from ..errors import ConvexityError
from ..pricers.base import Pricer, engine_of
from ..pricers.batch import checked_unpaid
from .live import live_rates
from .new_coupons import forecasting

# The forward stays this near to the strike, and so positive, as Black's formula needs.
_GEARING = 100.0
_LEAST_STRIKE = 0.02


def _reads_forwards(engine: ql.PricingEngine, strike: float) -> bool:
    """A short-rate engine takes its forwards from its model, and would ignore ours."""
    start = date(today() + 30)
    values = []
    for rate in (0.01, 0.02):
        index = wheel.private_index(ql.FlatForward(start, rate, ql.Actual365Fixed()))
        coupon = ql.IborCoupon(start + 365, 1.0, start, start + 365, 0, index)
        coupon.setPricer(wheel.flat_ibor_pricer(indexed=True))
        probe = ql.Collar([coupon], [strike], [strike])
        probe.setPricingEngine(engine)
        try:
            values.append(probe.NPV())
        except RuntimeError:
            return isinstance(engine, ql.BlackCapFloorEngine | ql.BachelierCapFloorEngine)
    return values[0] != values[1]


class AdjustedCapFloor(ql.Collar):  # type: ignore[misc]
    """It shows the original's terms. What needs one volatility and one forward is refused."""

    def __init__(self, original: ql.CapFloor, leg: Sequence[ql.CashFlow], strike: float) -> None:
        super().__init__(leg, [_GEARING * strike], [_GEARING * strike])
        self._strike = strike
        for name in ("type", "floatingLeg", "capRates", "floorRates"):
            setattr(self, name, getattr(original, name))

    def setPricingEngine(self, engine: ql.PricingEngine) -> None:
        if not _reads_forwards(engine, self._strike):
            raise ConvexityError(
                "an adjusted cap or floor takes its discounting from a ql.BlackCapFloorEngine or a "
                "ql.BachelierCapFloorEngine; this engine would ignore the pricer"
            )
        super().setPricingEngine(engine)

    def _refuse(self, *_: object) -> NoReturn:
        raise ConvexityError(
            "an adjusted cap or floor has its NPV and its optionlets' prices alone"
        )

    impliedVolatility = atmRate = vega = _refuse
    optionletsVega = optionletsDelta = optionletsAtmForward = optionletsStdDev = _refuse


def adjusted_cap(original: ql.CapFloor, pricer: Pricer) -> ql.CapFloor:
    coupons = floating_coupons(original.floatingLeg())
    readings = read_optionlets(original, coupons, CouponReader())
    options = [Reading(each.terms) for each in checked_unpaid(readings, engine_of(pricer))]
    caps = original.capRates()
    floors = original.floorRates()
    # Near the original's strikes, which the engine's volatilities are likely to cover.
    strike = max(*caps, *floors, _LEAST_STRIKE)
    live = list(live_rates(options, pricer, False))
    leg = [
        forecasting(coupon, rates, position, rates.terms[position].payment + 1, _GEARING, strike)
        for coupon, (rates, position) in zip(coupons, live)
    ]
    for rates in {rates for rates, _ in live}:
        rates.ticker.tick()
    return AdjustedCapFloor(original, leg, strike)
