"""What a coupon pays, in terms that do not hold on to it once they have been checked."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import QuantLib as ql

from ..dates import iso
from ..errors import ConvexityError
from ..methods.numerics.formulas import Function
from ..methods.numerics.payoffs import NO_STRIKES, Strikes
from ..methods.numerics.rules import Rule
from .indexes import TermIndex
from .overnight import OvernightPeriod


class Shape(NamedTuple):
    """A payoff other than strikes: a `Band` or `Covariance`, or a `Formula` or `Joint`."""

    kind: type
    barriers: tuple[float, ...] = ()
    function: Function | None = None


@dataclass(slots=True, eq=False)
class Terms:
    """A coupon that pays gearing * clip(rate, *strikes) + spread. Dates are serial numbers.

    The rate is an overnight period's, or the weighted sum of one or two index fixings. A `shape`
    takes the place of the strikes. A `rule` makes the clipped rate from other terms, the `parts`.
    """

    payment: int
    indexes: tuple[TermIndex, ...] = ()
    fixings: tuple[int, ...] = ()
    weights: tuple[float, ...] = (1.0,)
    period: OvernightPeriod | None = None
    # The last day over which each IBOR rate is forecast; zero for a swap rate.
    ends: tuple[int, ...] = (0,)
    # The day that an IBOR rate matures, if a par coupon forecasts it over quite another period.
    maturity: int = 0
    # For an IBOR coupon: whether it is paid as its rate matures, and whether it is not a par one.
    natural: bool = False
    indexed: bool = True
    gearing: float = 1.0
    spread: float = 0.0
    strikes: Strikes = NO_STRIKES
    shape: Shape | None = None
    rule: Rule | None = None
    parts: tuple[Terms, ...] = ()
    # Whether the bare rate is taken off, which leaves the options.
    naked: bool = False
    # For a coupon that rounds its rate: that of its exact rate, once it has fixed.
    rounded: Callable[[float], float] | None = None
    # What errors call it, if not by its fixings.
    name: str = ""
    # Whether the coupon has hidden strikes that are still to be read.
    unread: bool = False
    # The user's coupon, until `guard` has compared it with these terms.
    source: ql.FloatingRateCoupon | None = None
    # Counts the times that the terms were read again, so that batches can follow.
    revision: int = 0

    @property
    def fixing(self) -> int:
        """The day of the last fixing."""
        return max(self.fixings) if self.period is None else int(self.period.fixings[-1])

    @property
    def simple_parts(self) -> tuple[Terms, ...]:
        """What is priced: the parts under a rule, or else these terms themselves."""
        return self.parts or (self,)

    @property
    def handles(self) -> list[ql.YieldTermStructureHandle]:
        if self.period is not None:
            return [self.period.curve]
        return [handle for index in self.indexes for handle in index.handles]

    @property
    def has_strikes(self) -> bool:
        return self.strikes != NO_STRIKES

    @property
    def is_plain(self) -> bool:
        """Whether it pays one rate, with nothing but a gearing, a spread and strikes."""
        adds_daily = self.period is not None and self.period.spread
        return not (self.shape or self.rule or self.naked or self.rounded or adds_daily)

    @property
    def is_ibor(self) -> bool:
        return len(self.indexes) == 1 and self.indexes[0].conventions.tenor is None

    def index_strikes(self, floor: float, cap: float) -> Strikes:
        """Those that keep the coupon's rate between two limits, whatever the gearing's sign."""
        return Strikes(*sorted((k - self.spread) / self.gearing for k in (floor, cap)))

    def with_more_spread(self, shift: float) -> Terms:
        """The coupon's cap and floor stay where they are, so its strikes on the index move."""
        strikes = Strikes(*(strike - shift / self.gearing for strike in self.strikes))
        return replace(self, spread=self.spread + shift, strikes=strikes, source=None)

    def check(self) -> Terms:
        if self.payment < self.fixing:
            raise ConvexityError(
                f"the payment on {iso(self.payment)} is before the fixing on {iso(self.fixing)}"
            )
        return self

    def revise(self, other: Terms) -> None:
        other.revision = self.revision + 1
        for field in fields(self):
            setattr(self, field.name, getattr(other, field.name))

    def __str__(self) -> str:
        if self.name:
            return f"{self.name}, paid on {iso(self.payment)}"
        rate = self.period or " and ".join(
            f"{index} fixing on {iso(day)}" for index, day in zip(self.indexes, self.fixings)
        )
        return f"coupon on {rate}, paid on {iso(self.payment)}"


def fixing_terms(
    indexes: Sequence[TermIndex], fixings: Sequence[int], payment: int, **others: Any
) -> Terms:
    """Rates as their indexes' `fixing` forecasts them, with a fixing date for each index."""
    ends = tuple(index.conventions.maturity(day) for index, day in zip(indexes, fixings))
    natural = ends == (payment,)
    return Terms(payment, tuple(indexes), tuple(fixings), ends=ends, natural=natural, **others)


def combined(rule: Rule, parts: Sequence[Terms], payment: int, **others: Any) -> Terms:
    last = max(part.fixing for part in parts)
    return Terms(payment, parts[-1].indexes, (last,), rule=rule, parts=tuple(parts), **others)
