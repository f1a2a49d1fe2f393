"""Read QuantLib's deposit, FRA, OIS and swap helpers as par rates, and check that reading.

A helper hides some of its terms, such as its discount curve, and has others that we do not read,
such as a lookback. So each is priced once on a made-up curve. If our reading misses that price, it
serves only as a guide, and the helper itself prices every curve that is tried.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import QuantLib as ql

from .. import inputs, wheel
from ..dates import date, today
from ..errors import ConvexityError, naming
from ..market.forwards.overnight import first_unfixed
from ..market.forwards.schedules import is_overnight
from ..market.forwards.term_rates import fixed_today, stored_fixings
from ..methods.curve.forwards import DAYS_A_YEAR
from ..methods.curve.par_rates import ParRate, ParRates
from ..methods.numerics.rates import Array
from ..products.futures_terms import FutureTerms
from ..wheel.rate_helpers import engine_discounts, on_curve

_KINDS = {
    "deposit": (ql.DepositRateHelper, ql.as_depositratehelper),
    "FRA": (ql.FraRateHelper, ql.as_fraratehelper),
    "OIS": (ql.OISRateHelper, ql.as_oisratehelper),
    "swap": (ql.SwapRateHelper, ql.as_swapratehelper),
}
# Our reading is exact if it meets QuantLib's rate, and discount factors, to rounding.
_ROUNDING = 1e-12
_HIGHEST_RATE = 1.0
_WEEK = 7


def _identified(helper: ql.RateHelper) -> tuple[str, ql.RateHelper] | None:
    """A helper that comes out of a `ql.RateHelperVector` has lost its Python class."""
    for kind, (own_class, cast) in _KINDS.items():
        if (typed := helper if isinstance(helper, own_class) else cast(helper)) is not None:
            return kind, typed
    return None


def floating_index(helper: ql.RateHelper) -> ql.IborIndex | None:
    """The index of a swap or an OIS, without its curve. Other helpers do not show theirs."""
    kind, typed = _identified(helper) or ("", helper)
    if kind not in ("OIS", "swap"):
        return None
    swap = typed.swap()
    index = swap.overnightIndex() if kind == "OIS" else swap.iborIndex()
    return index.clone(ql.YieldTermStructureHandle())


def index_conflicts(
    contracts: Sequence[FutureTerms], helpers: Iterable[ql.RateHelper]
) -> Iterator[str]:
    """The reasons why these cannot be on one curve."""
    if len(names := sorted({contract.index.name() for contract in contracts})) > 1:
        listed = " and ".join(names)
        yield f"the contracts are on different indexes, {listed}; each needs its own curve"
    own = contracts[0].index
    for name, index in {x.name(): x for x in map(floating_index, helpers) if x is not None}.items():
        # An index of the user's own making may have no currency.
        currencies = index.currency(), own.currency()
        if not any(each.empty() for each in currencies) and currencies[0] != currencies[1]:
            yield (
                f"the futures are on {own.name()}, and a helper is on {name}; each currency needs "
                "its own curve, so give helpers on the futures' own index"
            )


def _tenor(days: int) -> str:
    if days < 26:
        return f"{days}D" if days < _WEEK - 1 else f"{round(days / _WEEK)}W"
    months = round(12 * days / 365.25)
    return f"{months}M" if months % 12 else f"{months // 12}Y"


def label(helper: ql.RateHelper) -> str:
    """Such as "2Y OIS". A helper does not show its tenor, so that comes from its dates."""
    kind = (_identified(helper) or [type(helper).__name__])[0]
    return f"{_tenor(helper.maturityDate() - helper.earliestDate())} {kind}"


def described(helper: ql.RateHelper) -> str:
    return f"the {label(helper)} to {helper.maturityDate().ISO()}"


def made_up_curve(level: float = 0.02) -> ql.YieldTermStructure:
    """Its forward slopes everywhere, so that a rate on it depends on every date and weight."""
    days = [date(today() + round(years * DAYS_A_YEAR)) for years in (0, 2, 70)]
    curve = ql.LinearForwardCurve(days, [level, level + 0.03, level], ql.Actual365Fixed())
    curve.enableExtrapolation()
    return curve


def _rate_on(rate: ParRate, curve: ql.YieldTermStructure) -> float:
    rates = ParRates([rate])
    return rates.with_slopes(np.log(wheel.discounts(curve, today() + rates.days)))[0].item()


class _Legs(NamedTuple):
    """The unpaid coupons of a helper's swap. Days are serial numbers."""

    starts: Array
    ends: Array
    fixings: Array
    payments: Array
    accruals: Array
    fixed_accruals: Array
    fixed_payments: Array


def _read_legs(swap: ql.Swap) -> _Legs:
    now = date(today())
    floating = [ql.as_floating_rate_coupon(x) for x in swap.floatingLeg() if x.date() > now]
    fixed = [ql.as_coupon(x) for x in swap.fixedLeg() if x.date() > now]
    dates = [(x.accrualStartDate(), x.accrualEndDate(), x.fixingDate(), x.date()) for x in floating]
    starts, ends, fixings, payments = np.array([wheel.serials(each) for each in dates]).T
    accruals, fixed_accruals = (
        np.array([each.accrualPeriod() for each in leg]) for leg in (floating, fixed)
    )
    fixed_payments = np.array(wheel.serials([each.date() for each in fixed]))
    return _Legs(starts, ends, fixings, payments, accruals, fixed_accruals, fixed_payments)


class HelperRate(NamedTuple):
    rate: ParRate
    is_exact: bool
    has_own_discounts: bool


class Helper:
    """One of the user's helpers. Between our readings it prices on the curve `afterwards`."""

    def __init__(self, helper: ql.RateHelper, afterwards: ql.YieldTermStructure) -> None:
        inputs.instance("each of other_helpers", helper, ql.RateHelper, "a rate helper")
        if (identified := _identified(helper)) is None:
            raise ConvexityError(
                f"other_helpers takes deposit, FRA, OIS and swap helpers, not "
                f"{inputs.shown(helper)}; a future goes in prices"
            )
        self.native = helper
        self.index = floating_index(helper)
        self._typed = identified[1]
        self._afterwards = afterwards
        self._legs: tuple[int, _Legs] | None = None

    def __str__(self) -> str:
        return described(self.native)

    @property
    def has_expired(self) -> bool:
        """A deposit or FRA on fixed dates says nothing of the curve once it has begun."""
        if self.index is None:
            return self.native.earliestDate().serialNumber() < today()
        return self.native.maturityDate().serialNumber() <= today()

    def quote(self) -> float:
        rate = inputs.current(str(self), self.native.quote())
        if abs(rate) > _HIGHEST_RATE:
            raise ConvexityError(f"{self}: its rate is {rate:g}; a rate of 4.5% is 0.045")
        return rate

    def rate_on(self, curve: ql.YieldTermStructure) -> float:
        """QuantLib's own rate."""
        with naming(self), on_curve(self.native, curve, self._afterwards):
            return self.native.impliedQuote()

    def read(self, made_up: ql.YieldTermStructure) -> HelperRate:
        rate = self._deposit_rate() if self.index is None else self._swap_rate(self.index)
        payments = np.union1d(rate.payments, rate.fixed_payments)
        with naming(self), on_curve(self.native, made_up, self._afterwards):
            expected = self.native.impliedQuote()
            discounts = self._own_discounts(today() + payments, made_up)
        if discounts is not None:
            both_legs = rate.payments, rate.fixed_payments
            rate = rate.discounted(*(discounts[payments.searchsorted(x)] for x in both_legs))
        is_exact = abs(_rate_on(rate, made_up) - expected) < _ROUNDING
        return HelperRate(rate, is_exact, discounts is not None)

    def _own_discounts(self, days: Array, made_up: ql.YieldTermStructure) -> Array | None:
        """The factors of a discount curve that the helper was given, if we can see one."""
        if self.index is None or (own := engine_discounts(self._typed.swap(), days)) is None:
            return None
        return own if np.abs(own - wheel.discounts(made_up, days)).max() > _ROUNDING else None

    def _deposit_rate(self) -> ParRate:
        """Its day count is hidden, so its accrual comes from its rate on a second curve."""
        start, end = wheel.serials([self.native.earliestDate(), self.native.latestRelevantDate()])
        curve = made_up_curve(0.1)
        interest = curve.discount(date(start)) / curve.discount(date(end)) - 1
        return ParRate.simple(start - today(), end - today(), interest / self.rate_on(curve))

    def _swap_rate(self, index: ql.IborIndex) -> ParRate:
        now = today()
        if self._legs is None or self._legs[0] != now:
            self._legs = now, _read_legs(self._typed.swap())
        legs = self._legs[1]
        known = np.zeros(len(legs.starts))
        if is_overnight(index):
            first = first_unfixed(index, now)
            is_open = legs.ends > first
        else:
            first = now
            is_open = legs.fixings >= now + fixed_today(index, now)
            with naming(self):
                fixings = stored_fixings(index, index.name(), legs.fixings[~is_open])
            known[~is_open] = fixings * legs.accruals[~is_open]
        starts, ends = (np.maximum(days, first) - now for days in (legs.starts, legs.ends))
        payments, fixed_payments = legs.payments - now, legs.fixed_payments - now
        return ParRate(
            starts, ends, 1.0 * is_open, known, payments, legs.fixed_accruals, fixed_payments
        )
