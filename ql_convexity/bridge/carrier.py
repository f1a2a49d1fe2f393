"""A carrier is a native pricer whose live quotes are solved to make it return our rate.

They are solved on a private probe coupon, so QuantLib's formula is measured and not
assumed, and every solution is checked before it is used.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import QuantLib as ql
import scipy

from .. import wheel
from ..dates import today
from ..errors import ConvexityError, naming, warn
from ..methods.numerics.payoffs import Strikes
from ..pricers.batch import Rates
from ..wheel.strikes import carriers
from .live import LiveRates, Ticker

# A solver stops once it is within the first of these. A carrier that misses its rate by more than
# the second raises an error.
AIM = 1e-13
TOLERANCE = 5e-11
# Strikes are solved on a kinked smile, which QuantLib integrates less precisely.
_TOLERANCE_WITH_STRIKES = 10 * TOLERANCE
# A `convexityAdjustment()` that is off by more than this, 0.0001 bp, draws a warning.
_VISIBLE_MISS = 1e-8
# A search widens its bracket fourfold this many times, which spans seven orders of magnitude.
_WIDENINGS = 12
# Strikes within this distance share one volatility. It is far above the error with which a hidden
# strike is read.
_PLATEAU = 1e-7

USE_ADJUSTED_LEG = "use adjusted_leg(leg, pricer), which serves every coupon"


def reach(
    response: Callable[[float], float], target: float, step: float, signed: bool = False
) -> bool:
    """Move a quote from zero until its response is the target, and leave it there or at zero."""

    def miss(solved_quote: float) -> float:
        gap = response(solved_quote) - target
        return 0.0 if abs(gap) < AIM else gap

    start = miss(0.0)
    if start == 0:
        return True
    low = 0.0
    for high in (step * 4**power for power in range(_WIDENINGS)):
        for sign in (1, -1) if signed else (1,):
            if miss(sign * high) * start <= 0:
                root = scipy.optimize.brentq(miss, sign * low, sign * high, xtol=1e-18, disp=False)
                return abs(miss(root)) < TOLERANCE
        low = high
    return abs(miss(0.0)) < TOLERANCE


class Carrier(ABC):
    """Holds the probe coupon and the terms, never the user's coupon or the live quotes."""

    def __init__(
        self, rates: LiveRates, position: int, probe: ql.FloatingRateCoupon | None, quote_count: int
    ) -> None:
        self._rates = rates
        self._position = position
        self._terms = rates.terms[position]
        self.strikes = self._terms.strikes
        self.payment = self._terms.payment
        self.indexed = self._terms.indexed
        self._ticker = rates.ticker
        self._uncapped: ql.FloatingRateCoupon = probe
        self._probe: ql.FloatingRateCoupon = probe
        if self._terms.has_strikes:
            floor, cap = (k if math.isfinite(k) else ql.nullDouble() for k in self.strikes)
            self._probe = ql.CappedFlooredCoupon(probe, cap, floor)
            # The carrier has a ticker of its own, by which `carrier_of` can tell which coupon it
            # prices.
            self._ticker = Ticker([rates.ticker.ticks])
            carriers.add(self)
        self._quotes = [ql.SimpleQuote(0.0) for _ in range(quote_count)]
        self._values = [0.0] * quote_count
        self._solved = -1.0
        self._warned = False
        self._root_time = 0.0
        self._probe_day = 0
        self._reads = self._reads_left = 0

    @abstractmethod
    def _build(self, solved: Sequence[ql.QuoteHandle], live: bool) -> Any:
        """The native object on these quotes. A `live` one calls `_begin` before it reads them."""

    @abstractmethod
    def _solve(self, target: Rates[float]) -> None:
        """Set the quotes so that the probe coupon gives the target, as nearly as they can."""

    def _prepare_probe(self, solved: Sequence[ql.QuoteHandle]) -> None:
        self._probe.setPricer(self._build(solved, live=False))

    def live(self) -> Any:
        """The native pricer, or the native coupon, on live quotes."""
        solved = [
            self._ticker.quote(partial(self._solved_quote, k)) for k in range(len(self._quotes))
        ]
        return self._build(solved, live=True)

    def ping(self) -> None:
        self._ticker.tick()

    def _begin(self) -> None:
        self._rates.begin(self._position)

    def _count_read(self) -> None:
        """Count reads of the smile, to tell when the coupon starts a new calculation.

        This serves a pricer that reads no input exactly once. It reads its smile `_reads` times.
        """
        if not self._reads_left or self._rates.calculating != self._position:
            self._reads_left = 0
            self._begin()
            self._reads_left = self._reads
        self._reads_left = max(self._reads_left - 1, 0)

    def _set(self, values: Sequence[float]) -> None:
        for quote, old, new in zip(self._quotes, self._values, values):
            if new != old:
                quote.setValue(new)
        self._values = list(values)

    @property
    def _is_solved(self) -> bool:
        return self._solved == self._rates.ticker.version

    def _solved_quote(self, number: int) -> float:
        if not self._is_solved:
            self.update()
        return self._values[number]

    def update(self) -> None:
        with wheel.notifying():
            target = self._rates[self._position]
            self._root_time = math.sqrt(max(self._terms.fixing - today(), 0) / 365)
            with naming(self._terms):
                # An observer can ask for a rate before the probe coupon has heard of the new date.
                if self._probe_day != today():
                    self._prepare_probe([ql.QuoteHandle(quote) for quote in self._quotes])
                    self._probe_day = today()
                # The probe coupon has not heard of what changed while updates were off.
                self._set([self._values[0] + AIM, *self._values[1:]])
                self._solve(target)
                self._verify(target)
        self._solved = self._rates.ticker.version

    def _verify(self, target: Rates[float]) -> None:
        miss = (self._probe.rate() - target.index_clipped) * max(abs(self._terms.gearing), 1)
        if not abs(miss) < (_TOLERANCE_WITH_STRIKES if self._terms.has_strikes else TOLERANCE):
            raise ConvexityError(
                f"no native pricer can return its rate of {target.rate:.8g}, so it cannot be "
                f"priced in place; {USE_ADJUSTED_LEG}"
            )
        if self._uncapped is not self._probe and not self._warned:
            miss = self._uncapped.rate() - target.index_rate
            if abs(miss) > _VISIBLE_MISS:
                self._warned = True
                warn(
                    f"{self._terms}: rate() is exact, but convexityAdjustment() is off by "
                    f"{1e4 * miss:.2g} bp; take the adjustment from the pricer"
                )


def plateaus(points: Sequence[float]) -> list[float]:
    """Four knots around each point, so that a smile can give it a volatility of its own."""
    half = min([_PLATEAU, *((high - low) / 8 for low, high in itertools.pairwise(points))])
    return [point + half * step for point in points for step in (-2, -1, 1, 2)]


def plateau_vols(vols: Sequence[float], elsewhere: float) -> list[float]:
    return [knot for vol in vols for knot in (elsewhere, vol, vol, elsewhere)]


def collar_vols(solved_quote: float) -> list[float]:
    """A positive solved quote gives the floor its time value, and a negative one the cap."""
    return [max(solved_quote, 0.0), max(-solved_quote, 0.0)]


def is_collar(strikes: Strikes) -> bool:
    return math.isfinite(strikes.cap - strikes.floor)
