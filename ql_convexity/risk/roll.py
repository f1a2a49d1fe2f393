"""Move the evaluation date on, with each rate on the way fixed at today's forward."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from functools import reduce

import numpy as np
import QuantLib as ql

from .. import wheel
from ..bridge.live import collecting_causes
from ..dates import date, iso, today
from ..errors import ConvexityError, naming
from ..market.forwards.schedules import SwapConventions
from ..market.forwards.term_rates import SAME_FORWARD
from ..methods.numerics.rates import Array
from ..pricers.engine import Engine
from ..products.terms import Terms
from ..wheel.identity import CurveLabels
from ..wheel.state import index_named, on_date

# The fixings of each index, by its name and then by day.
Fixings = dict[str, dict[int, float]]

# This is how both QuantLib and a fitted curve name a fixing that they lack.
_MISSING = re.compile(r"[Mm]issing (?:rate on .*? for index (.+)|(.+?) fixing for )")
# An index's name has its tenor and then its day counter, as "Euribor3M Actual/360" does.
_NAME = re.compile(r".*?(?:([0-9]+[DWMY])|ON|TN|SN) Actual/(360|365).*")
# Over a weekend no sound curve moves a month's growth by this much.
_SAME_CURVE = 1e-3


def _coupon_fixing_days(
    parts: Sequence[Terms], first: int, last: int
) -> Iterator[tuple[ql.Index, int]]:
    """Each index, on its coupon's curves, with each of its fixing days from `first` to `last`."""
    seen = set()
    for part in parts:
        if part.period is not None:
            days = part.period.fixings
            yield from (
                (part.period.index, day) for day in days[(days >= first) & (days <= last)].tolist()
            )
        for rate, day in zip(part.indexes, part.fixings):
            index = rate.conventions.index
            # The days of a range accrual share their index, so each is forecast only once.
            if first <= day <= last and index is not None and (id(rate), day) not in seen:
                seen.add((id(rate), day))
                yield index.clone(*rate.handles), day


def _floating_indexes(parts: Sequence[Terms]) -> list[ql.IborIndex]:
    """One IBOR or overnight index of each name, from the coupons and the swaps behind them."""
    indexes = [part.period.index for part in parts if part.period is not None]
    for rate in {rate.conventions: rate for part in parts for rate in part.indexes}.values():
        if isinstance(rate.conventions, SwapConventions):
            indexes.append(rate.conventions.index.iborIndex().clone(rate.forecast))
        elif rate.conventions.tenor is None:
            indexes.append(rate.conventions.index.clone(rate.forecast))
    return list({index.name(): index for index in indexes}.values())


def _of_coupons(parts: Sequence[Terms], last: int) -> Fixings:
    result: Fixings = defaultdict(dict)
    for index, day in _coupon_fixing_days(parts, today(), last):
        if wheel.has_fixing(index, day):
            continue
        with naming(f"the {index.name()} fixing for {iso(day)}"):
            forward = index.fixing(date(day), True)
            if abs(result[index.name()].setdefault(day, forward) - forward) > SAME_FORWARD:
                raise ConvexityError(
                    "two coupons forecast it on different curves, and QuantLib stores one fixing; "
                    "put them in separate books"
                )
    return result


def _of_index(index: ql.IborIndex, last: int) -> dict[int, float]:
    days = [day for day in range(today(), last + 1) if index.isValidFixingDate(date(day))]
    with naming(f"the {index.name()} fixings up to {iso(last)}"):
        return {day: index.fixing(date(day), True) for day in days}


def _of_curve(name: str, curve: ql.YieldTermStructureHandle, last: int) -> dict[int, float]:
    """No coupon shows this index, so its name gives its tenor and its day counter."""
    if not (match := _NAME.fullmatch(name)):
        raise ConvexityError(f"a curve needs the {name} fixings up to {iso(last)}; add them")
    tenor = ql.Period(match[1] or "1D")
    day_counter = ql.Actual360() if match[2] == "360" else ql.Actual365Fixed()
    result = {}
    for day in range(today(), last + 1):
        start = max(date(day), curve.referenceDate())
        result[day] = curve.forwardRate(start, start + tenor, day_counter, ql.Simple).rate()
    return result


def _not_stored(name: str, fixings: dict[int, float]) -> dict[int, float]:
    stored = wheel.past_fixings(index_named(name), np.array(list(fixings), dtype=np.int64))
    return {day: x for (day, x), old in zip(fixings.items(), stored) if old == ql.nullDouble()}


def _distinct(handles: Sequence[ql.YieldTermStructureHandle]) -> list[ql.YieldTermStructureHandle]:
    """One handle to each curve. An index's name does not tell, as two curves may share it."""
    firsts = np.unique(CurveLabels(handles)())
    return [handles[i] for i in firsts if handles[i]]


def _lacking(
    curves: Sequence[ql.YieldTermStructureHandle],
) -> tuple[str, ql.YieldTermStructureHandle] | None:
    """The first curve that cannot be built for want of a fixing, after that index's name."""
    for curve in curves:
        try:
            with collecting_causes() as causes:
                curve.discount(curve.maxDate())
        except (RuntimeError, ConvexityError) as error:
            if match := _MISSING.search("\n".join([*causes, str(error)])):
                return (match[1] or match[2]).strip(), curve
    return None


class Roll:
    """Moves the date of some coupons, of their curves, and of those that a pricer reads."""

    def __init__(
        self,
        terms: Sequence[Terms],
        discount_curves: Sequence[ql.YieldTermStructureHandle],
        engine: Engine,
    ) -> None:
        self._parts = [part for each in terms for part in each.simple_parts]
        self._indexes = _floating_indexes(self._parts)
        # A forecast curve is built on a discount curve, so those come first.
        own = (handle for part in self._parts for handle in reversed(part.handles))
        self._curves = _distinct([*discount_curves, *own, *reversed(engine.own_curves())])
        # A handle to a cube hides its curves, which then show only in its forwards.
        kind = ql.SwaptionVolatilityStructureHandle
        self._cubes = [each for each in engine.observables() if isinstance(each, kind) and each]

    def to(self, later: int) -> AbstractContextManager[None]:
        """The later date, with the fixings that the coupons and their curves need by then."""
        # On that date itself a rate is still forecast, unless QuantLib is set to demand its fixing.
        last = later if ql.Settings.instance().enforcesTodaysHistoricFixings else later - 1
        fixings = _of_coupons(self._parts, last)
        indexes = {index.name(): index for index in self._indexes}
        supplied = set()
        while True:
            with on_date(later, fixings):
                lacking = _lacking(self._curves)
            if lacking is None or lacking[0] in supplied:
                return on_date(later, fixings)
            name, curve = lacking
            supplied.add(name)
            own = (
                _of_index(indexes[name], last) if name in indexes else _of_curve(name, curve, last)
            )
            fixings[name] = _not_stored(name, own) | fixings[name]

    def business_days_around(self, day: int) -> tuple[int, int]:
        """The day itself twice, if it is a business day. The first is not before today."""
        calendars = [ql.WeekendsOnly(), *(index.fixingCalendar() for index in self._indexes)]
        calendars += [structure.calendar() for structure in (*self._curves, *self._cubes)]
        calendar = reduce(ql.JointCalendar, [each for each in calendars if not each.empty()])
        before, after = (calendar.adjust(date(day), rule) for rule in (ql.Preceding, ql.Following))
        return max(before.serialNumber(), today()), after.serialNumber()

    def has_curves_on(self, holiday: int, business_day: int) -> bool:
        """On a holiday, a spot deposit or FRA has fixed, and no longer depends on its curve.

        QuantLib's bootstrap then fails, or stops at a bound if the fixing equals the quote.
        """
        try:
            with self.to(business_day), collecting_causes():
                expected = self._first_year(business_day)
            with self.to(holiday), collecting_causes():
                return np.allclose(self._first_year(business_day), expected, rtol=_SAME_CURVE)
        except RuntimeError, ConvexityError:
            return False

    def _first_year(self, start: int) -> Array:
        """Each curve's monthly growths after settlement, and one plus two forwards of each cube."""
        days = start + 7 + 30 * np.arange(12)
        factors = [[x.discount(date(day), True) for day in days] for x in self._curves]
        forwards = [
            cube.smileSection(ql.Period("1W"), ql.Period(tenor), True).atmLevel()
            for cube in self._cubes
            for tenor in ("1Y", "5Y")
        ]
        return np.append(np.exp(np.diff(np.log(factors))), 1 + np.array(forwards))
