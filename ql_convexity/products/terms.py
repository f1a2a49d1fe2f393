"""What a coupon pays, as immutable contract data."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql

from ..dates import date, iso
from ..errors import ConvexityError
from ..market.forwards.indexes import TermIndex
from ..market.forwards.overnight import OvernightPeriod
from ..methods.numerics.formulas import Function
from ..methods.numerics.payoffs import NO_STRIKES, Clip, Payoff, Strikes
from ..methods.numerics.rates import Array
from ..methods.numerics.rules import ONE_OBSERVATION, DailyStrikes, Rule


class Shape(NamedTuple):
    """A payoff other than strikes: a `Band`, `Covariance`, `Swaption`, `Formula` or `Joint`."""

    kind: type
    # The fields of a payoff that has no function.
    barriers: tuple[float, ...] = ()
    function: Function | None = None

    def for_rows(self, barriers: Sequence[Array], count: int) -> Any:
        """The payoff of some rows, which may each have their own barriers."""
        return self.kind(*barriers) if self.function is None else self.kind.of(self.function, count)  # type: ignore[attr-defined]


class Terms(NamedTuple):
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
    # Whether an IBOR coupon is paid on the day that its rate matures.
    natural: bool = False
    # Whether an IBOR coupon forecasts over its index's period, and not as a par coupon.
    indexed: bool = True
    gearing: float = 1.0
    spread: float = 0.0
    strikes: Strikes = NO_STRIKES
    shape: Shape | None = None
    rule: Rule | None = None
    parts: tuple[Terms, ...] = ()
    # Whether the bare rate is taken off, which leaves the options.
    naked: bool = False
    # Errors use this name, if there is one, in place of the coupon's fixings.
    name: str = ""

    @property
    def fixing(self) -> int:
        """The day of the last fixing."""
        return max(self.fixings) if self.period is None else int(self.period.fixings[-1])

    @property
    def simple_parts(self) -> tuple[Terms, ...]:
        """What is priced: the parts under a rule, or else these terms themselves."""
        return self.parts or (self,)

    @property
    def observations(self) -> Sequence[Terms]:
        """What the coupon observes. Each has one rate, and one payoff of it."""
        if self.rule is None:
            return (self._replace(gearing=1.0, spread=0.0, naked=False),)
        return self.rule.observed(self.parts)

    @property
    def joining_rule(self) -> Rule:
        """How the observations make the rate that `gearing` multiplies."""
        return self.rule or ONE_OBSERVATION

    @property
    def payoff(self) -> Payoff:
        """That of terms with one rate, as one row."""
        if (shape := self.shape) is not None:
            return shape.for_rows(list(np.array(shape.barriers)[:, None]), 1)
        return Clip(*np.array(self.strikes)[:, None]) if self.has_strikes else None

    @property
    def bare(self) -> Terms:
        """The rate that a naked option takes off."""
        return self.simple_parts[0]._replace(
            gearing=1.0, spread=0.0, naked=False, strikes=NO_STRIKES
        )

    @property
    def first_fixing(self) -> int:
        """The day of the first fixing."""
        if self.period is not None:
            return int(self.period.fixings[0])
        return min(min(part.fixings) for part in self.simple_parts[:2])

    @property
    def accrues_daily(self) -> bool:
        """Whether each day earns its own interest, whatever the later days bring."""
        if self.rule is not None:
            return self.rule.accrues_daily
        return self.period is not None and self.payoff is None

    def rate_until(self, day: int) -> float:
        """An overnight coupon's rate on the fixings before a day, through its payoff."""
        assert self.period is not None
        bare = self.period.rate_until(date(day))
        if isinstance(self.rule, DailyStrikes):
            kept = self.period.rate_until(date(day), self.rule.strikes)
        else:
            kept = (self.payoff or np.asarray)(np.array([bare])).item()
        return self.gearing * (kept - self.naked * bare) + self.spread

    def on_days(self, is_kept: Callable[[int], bool]) -> Terms | None:
        """A range accrual on only some of its days, or None if that leaves none."""
        kept = np.array([is_kept(part.fixing) for part in self.parts])
        rule = self.joining_rule
        parts = tuple(compress(self.parts, kept))
        return (
            self._replace(rule=replace(rule, weights=rule.weights[kept]), parts=parts)
            if parts
            else None
        )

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
        return not (self.shape or self.rule or self.naked or adds_daily)

    @property
    def is_ibor(self) -> bool:
        return len(self.indexes) == 1 and self.indexes[0].conventions.tenor is None

    def index_strikes(self, floor: float, cap: float) -> Strikes:
        """The strikes on the index that keep the coupon's rate between two limits."""
        return Strikes(*sorted((k - self.spread) / self.gearing for k in (floor, cap)))

    def with_more_spread(self, shift: float) -> Terms:
        """The coupon's cap and floor stay where they are, so its strikes on the index move."""
        strikes = Strikes(*(strike - shift / self.gearing for strike in self.strikes))
        return self._replace(spread=self.spread + shift, strikes=strikes)

    def check(self) -> Terms:
        if self.payment < self.fixing:
            raise ConvexityError(
                f"the payment on {iso(self.payment)} is before the fixing on {iso(self.fixing)}"
            )
        return self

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
