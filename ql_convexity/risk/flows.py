"""The cash flows of a book as arrays."""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql

from ..adapters import targets
from ..adapters.coupons import CouponReader, floating
from ..adapters.options import read_optionlets, read_swaption
from ..adapters.reading import Reading
from ..adapters.rights import early_end, read_rights
from ..dates import last_paid, today
from ..errors import ConvexityError, naming
from ..methods.numerics.rates import Array
from ..pricers.batch import Subsets
from ..pricers.exercise.valuation import Rights
from ..products.rights import EarlyEnd
from ..unions import Leg

_NEVER = 1 << 30


class _Flow(NamedTuple):
    target: int
    payment: int
    ex_coupon: int
    # The exercise date of the swaption that the flow belongs to, if any.
    expiry: int
    # A position in the book's currencies, of which the first stands for any that is not named. A
    # note with a curve of its own has a position of its own.
    currency: int
    # This signed size multiplies a coupon's rate, or another flow's amount.
    size: float


class Flows:
    """Each field of some `_Flow`s, as an array."""

    def __init__(self, rows: Sequence[_Flow]) -> None:
        table = np.array(rows, dtype=float).reshape(-1, len(_Flow._fields))
        whole_numbers = table[:, :-1].T.astype(np.int64)
        self.target, self.payment, self.ex_coupon, self.expiry, self.currency = whole_numbers
        self.of_swaption = self.expiry < _NEVER
        self.size = table[:, -1]

    def due(self, reference: int) -> Array:
        """Which flows QuantLib's discounting engines count, on a curve with this reference date."""
        unpaid = (self.payment > last_paid(reference)) & (self.ex_coupon > reference)
        return unpaid & (self.expiry > today())


class NotASum(NamedTuple):
    """A target that is not known to be a sum of flows on one curve."""

    name: str
    advice: str


def _ex_coupon(coupon: ql.Coupon | None) -> int:
    return (coupon is not None and coupon.exCouponDate().serialNumber()) or _NEVER


class _Rows:
    """Gathers the flows of one target after another. A book lets go of it, and of its coupons."""

    def __init__(self) -> None:
        self.reader = CouponReader()
        self.readings: list[Reading] = []
        self.coupons: list[_Flow] = []
        self.others: list[_Flow] = []
        # Any other flow's amount may follow the market, so the method that gives it is kept.
        self.amounts: list[Callable[[], float]] = []
        self._parts = 0
        # This is the number of the target being read.
        self.target = 0

    def add_swaption(self, swaption: ql.Swaption, curve: ql.YieldTermStructureHandle) -> None:
        terms, payments, sizes = read_swaption(swaption, self.reader, curve)
        for payment, size in zip(payments.tolist(), sizes.tolist()):
            self.readings.append(Reading(terms))
            self.coupons.append(_Flow(self.target, payment, _NEVER, terms.fixing, 0, size))

    def add_coupon(self, coupon: ql.Coupon, reading: Reading, sign: float, currency: int) -> None:
        size = sign * coupon.nominal() * coupon.accrualPeriod()
        if not math.isfinite(size):
            raise ConvexityError(f"{reading.terms}: its nominal is not finite")
        self.readings.append(reading)
        self._parts += len(reading.terms.parts)
        dates = reading.terms.payment, _ex_coupon(coupon), _NEVER
        self.coupons.append(_Flow(self.target, *dates, currency, size))

    def add_leg(self, sign: float, leg: Leg, currency: int) -> None:
        targets.check_size(self._parts + len(self.coupons) + len(self.others) + len(leg))
        before = len(self.readings)
        for flow in leg:
            if (coupon := floating(flow)) is not None:
                self.add_coupon(coupon, self.reader.outline(coupon), sign, currency)
            else:
                dates = flow.date().serialNumber(), _ex_coupon(ql.as_coupon(flow)), _NEVER
                self.others.append(_Flow(self.target, *dates, currency, sign))
                self.amounts.append(flow.amount)
        # Reading the strikes in a separate loop is a tenth faster, because its code stays in the
        # processor's cache.
        self.readings[before:] = map(self.reader.revealed_if_ready, self.readings[before:])


class BookFlows:
    """The targets are read once. `names` are the user's names for them, if there are any."""

    def __init__(self, given: Iterable[targets.Target], names: Sequence[str] = ()) -> None:
        self.names = names
        self.currencies = [""]
        # The notes' own curves by their positions among the currencies, and each note's position.
        self.own_curves: dict[int, ql.YieldTermStructureHandle] = {}
        self.curve_of: dict[int | None, int] = {}
        # The swaps of swaptions are discounted on this, which each valuation links to its curve.
        self.swaption_curve = ql.RelinkableYieldTermStructureHandle()
        # A target that can end early has its rights. Its flows are those without any exercise.
        self.rights: dict[int, Rights] = {}
        self.bonds: dict[int, ql.Bond | EarlyEnd] = {}
        self.not_sums: dict[int, NotASum] = {}
        rows = _Rows()
        labels = list(map(self.label, range(len(names))))
        for target in targets.counted(given, labels):
            with naming(labels[rows.target]) if labels else nullcontext():
                self._add(target, rows)
            rows.target += 1
        self.count = rows.target
        self.coupons, self.others = Flows(rows.coupons), Flows(rows.others)
        self._amounts = rows.amounts
        trades = [labels[each.target] for each in rows.coupons] if labels else ()
        # These price the floating coupons, of which `coupons` has the dates and sizes.
        self.batches = Subsets(rows.readings, trades)

    def _add(self, target: targets.Target, rows: _Rows) -> None:
        if isinstance(target, ql.Bond):
            self.bonds[rows.target] = target
        if (terms := early_end(target)) is not None:
            self._add_early_end(terms, rows)
        elif isinstance(target, ql.Swaption):
            rows.add_swaption(target, self.swaption_curve)
        elif isinstance(target, ql.CapFloor):
            coupons = targets.floating_coupons(target.floatingLeg())
            for coupon, reading in zip(coupons, read_optionlets(target, coupons, rows.reader)):
                rows.add_coupon(coupon, reading, 1.0, 0)
        else:
            self._add_legs(target, rows)

    def _add_early_end(self, terms: EarlyEnd, rows: _Rows) -> None:
        position = 0
        if terms.discount is not None:
            position = self.curve_of[rows.target] = len(self.currencies)
            self.currencies.append("")
            self.own_curves[position] = terms.discount
        if terms.is_bond:
            self.bonds[rows.target] = terms
        for sign, leg in terms.legs:
            rows.add_leg(sign, leg, position)
        label = self.label(rows.target)
        # A target with a name has it on every error already.
        with nullcontext() if self.names else naming(label):
            reading = read_rights(terms, rows.reader)
        self.rights[rows.target] = Rights(reading, f"{label}, a {terms.name}")

    def _add_legs(self, target: Any, rows: _Rows) -> None:
        if (name := targets.not_a_sum(target)) is not None:
            self.not_sums[rows.target] = NotASum(name, targets.where_to_price(target))
        for number, (sign, leg) in enumerate(targets.legs(target)):
            code = target.legCurrency(number).code() if hasattr(target, "legCurrency") else ""
            if code not in self.currencies:
                self.currencies.append(code)
            rows.add_leg(sign, leg, self.currencies.index(code))

    def label(self, target: int) -> str:
        return f"target {self.names[target]!r}" if self.names else f"target {target}"

    @property
    def has_currencies(self) -> bool:
        return any("CrossCurrency" in each.name for each in self.not_sums.values())

    def other_amounts(self, wanted: Array) -> Array:
        """The signed amounts of some of the flows that are no floating coupons."""
        with naming("a cash flow"):
            amounts = np.array([self._amounts[i]() for i in np.flatnonzero(wanted).tolist()])
        if not np.isfinite(amounts).all():
            raise ConvexityError("the amount of a fixed cash flow is not finite")
        return self.others.size[wanted] * amounts

    def check_dates(self) -> None:
        """Refuse a trade whose grid would have too many dates, before anything is priced."""
        for rights in self.rights.values():
            with naming(rights.name):
                rights.planner.check_dates()

    def require_rates(self) -> None:
        for rights in self.rights.values():
            if rights.terms.remembers and rights.terms.remembers.leg:
                raise ConvexityError(
                    f"{rights.name}: a coupon that remembers has no rate of its own; use npv"
                )

    def require_sums(self, by_currency: bool = False) -> None:
        for number, (name, advice) in self.not_sums.items():
            if name.startswith("ConstNotionalCrossCurrency"):
                if by_currency:
                    continue
                advice = "give npv a discount curve and an fx rate for each currency"
            raise ConvexityError(
                f"{self.label(number)} is a {name}, which is not known to be a sum of flows on "
                f"one curve; {advice}"
            )
