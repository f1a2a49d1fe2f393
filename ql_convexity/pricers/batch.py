"""Price many coupons together, sharing the work between those that have the same rate."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from itertools import compress
from typing import NamedTuple

import numpy as np
import QuantLib as ql

from ..adapters import guard
from ..adapters.reading import Reading
from ..adapters.targets import check_size
from ..dates import last_paid
from ..errors import ConvexityError, is_quiet, naming
from ..market.forwards.term_rates import Observed
from ..methods.numerics.rates import Array, take
from ..methods.numerics.rules import Expectations, Rule
from ..products.terms import Terms
from .daily import days_of
from .engine import Engine
from .groups import Placed
from .simple import PricedGroup, SimpleBatch
from .units import check_units, may_have_slip

# An old batch is used while this share of its coupons is still wanted.
_LEAST_SHARE_WANTED = 0.8


class Rates[Value](NamedTuple):
    """A coupon's rate without and with volatility, and then the same for its bare index.

    `index_clipped` is the expected index between the strikes, before gearing and spread.
    """

    forward: Value
    rate: Value
    stderr: Value
    index_forward: Value
    index_rate: Value
    index_clipped: Value


def _gearings(terms: Sequence[Terms]) -> tuple[Array, Array]:
    return np.array([t.gearing for t in terms]), np.array([t.spread for t in terms])


class Batch:
    """The terms are read once. Each pricing follows the market, relinked handles included."""

    def __init__(
        self,
        readings: Sequence[Reading],
        on_check: Callable[[int, Reading], None] | None = None,
        trades: Sequence[str] = (),
    ) -> None:
        """`on_check` gets the position and the new reading of each coupon that the guard sees.

        `trades` may name the trade of each coupon, for errors.
        """
        self._trades = trades
        self._readings = list(readings)
        self._on_check = on_check
        self._arrange()

    def _keep(self, position: int, reading: Reading) -> None:
        self._readings[position] = reading
        if self._on_check is not None:
            self._on_check(position, reading)

    def _arrange(self) -> None:
        self._terms = terms = [each.terms for each in self._readings]
        # These coupons have not passed the guard, so their terms may still change.
        self._unchecked = [i for i, each in enumerate(self._readings) if each.coupon is not None]
        parts = [part for each in terms for part in each.simple_parts]
        check_size(len(parts))
        # Coupon i has the parts from `_starts[i]` up to `_starts[i + 1]`.
        self._starts = np.cumsum([0, *(len(each.simple_parts) for each in terms)])
        self._gearing, self._spread = _gearings(terms)
        self._part_gearing, self._part_spread = _gearings(parts)
        self._naked = np.array([each.naked for each in terms], dtype=bool)
        self._with_rules = [i for i, each in enumerate(terms) if each.rule]
        days = [each for i in self._with_rules for each in days_of(terms[i], self._starts[i])]
        self.parts = SimpleBatch(parts, days)
        self._suspects = [i for i, each in enumerate(terms) if may_have_slip(each)]
        self._overnight = np.array([each.period is not None for each in terms], dtype=bool)

    def discount_curves(self) -> list[tuple[ql.YieldTermStructureHandle, Array]]:
        """Each group's discount curve, or else forecast curve, with its coupons' positions."""
        result = []
        for _, positions, _ in self.parts.groups():
            firsts = positions[np.isin(positions, self._starts)]
            if len(firsts):
                terms = self.parts.terms[firsts[0]]
                curve = terms.period.curve if terms.period else terms.indexes[0].handles[-1]
                result.append((curve, np.searchsorted(self._starts, firsts)))
        return result

    def observe(self, engine: Engine) -> list[tuple[Placed, Observed]]:
        """Read the forwards, and run the guard on the coupons that have not passed it."""
        if self._has_new_terms():
            self._arrange()
        observations = self.parts.observe(engine)
        if self._unchecked:
            self._guard(observations)
            if self._has_new_terms():
                return self.observe(engine)
            self._unchecked = [i for i in self._unchecked if self._readings[i].coupon is not None]
        return observations

    def _has_new_terms(self) -> bool:
        return any(self._readings[i].terms is not self._terms[i] for i in self._unchecked)

    def _guard(self, observations: Sequence[tuple[Placed, Observed]]) -> None:
        """Each coupon is compared with the forward of its first part."""
        coupons = [
            i
            for i in self._unchecked
            if self._readings[i].coupon is not None and not guard.is_checked_whole(self._terms[i])
        ]
        is_wanted = np.zeros(len(self.parts.terms), dtype=bool)
        is_wanted[self._starts[coupons]] = True
        owners = self.owners
        for placed, observed in observations:
            if (some := is_wanted[placed.positions]).any():
                positions = owners[placed.positions[some]].tolist()
                members = [self._readings[i] for i in positions]
                checked = guard.checked(members, observed.forward[placed.rows[some]])
                for position, reading in zip(positions, checked):
                    self._keep(position, reading)

    def _check_units(self, engine: Engine, observations: Sequence[tuple[Placed, Observed]]) -> None:
        forwards = np.empty(len(self.parts.terms))
        for placed, observed in observations:
            # A spread is near zero in any market, so its level is that of its rates.
            forwards[placed.positions] = np.abs(observed.by_part).max(axis=1)[placed.rows]
        engine.check_units(float(forwards.max()))
        for i in self._suspects:
            check_units(self._terms[i], float(forwards[self._starts[i]]), self)

    def _priced(self, engine: Engine) -> list[PricedGroup]:
        observations = self.observe(engine)
        if observations and not is_quiet():
            self._check_units(engine, observations)
        return self.parts.priced(engine, observations)

    def _rates(self, engine: Engine) -> Rates[Array]:
        return self.combined(self.parts.values(self._priced(engine)))

    def rates(self, engine: Engine) -> Rates[Array]:
        """The coupons' rates. On failure, the error names the first that cannot be priced."""
        return self._naming_the_culprit(lambda batch: batch._rates(engine))

    def priced(self, engine: Engine) -> list[PricedGroup]:
        """The prices behind the values of the coupons' parts."""
        return self._naming_the_culprit(lambda batch: batch._priced(engine))

    def rates_of(self, priced: Sequence[PricedGroup]) -> Array:
        return self.combined(self.parts.values(priced)).rate

    def checked_terms(self, engine: Engine) -> list[Terms]:
        """The terms that a pricing would use, once the guard has seen them on the market."""
        self._naming_the_culprit(lambda batch: batch.observe(engine))
        return self._terms

    def _naming_the_culprit[Result](self, work: Callable[[Batch], Result]) -> Result:
        """After a failure, halve the batch until one coupon fails alone."""
        try:
            return work(self)
        except ConvexityError, RuntimeError:
            if not self._terms:
                raise
            subject = ": ".join([*self._trades[:1], str(self._terms[0])])
            if (count := len(self._terms)) > 1:
                subject = f"{count} coupons"
                for half in (slice(count // 2), slice(count // 2, None)):
                    Batch(self._readings[half], None, self._trades[half])._naming_the_culprit(work)
            with naming(subject):
                raise

    @property
    def owners(self) -> Array:
        """The coupon of each part."""
        return np.repeat(np.arange(len(self._terms)), np.diff(self._starts))

    def slopes(self, parts: Expectations) -> tuple[Array, Array]:
        """The derivative of its coupon's rate by each part's `value`, and by its `mean`."""
        by_value, by_mean = np.zeros((2, len(parts.value)))
        by_value[self._starts[:-1]] = 1.0
        for i in self._with_rules:
            rule, seen = self._seen(i, parts)
            own = self._parts_of(i)
            by_value[own], by_mean[own] = rule.slopes(seen)
            by_value[own] *= self._part_gearing[own]
        by_mean[self._starts[:-1]] -= self._naked
        gearing = self._gearing[self.owners]
        return gearing * by_value, gearing * by_mean

    def _coupon_rates(self, payoff: Array, fixing: Array) -> Array:
        return self._gearing * (payoff - self._naked * fixing) + self._spread

    def combined(self, parts: Expectations) -> Rates[Array]:
        """The coupons' rates, from the values of their parts."""
        first: Expectations = take(parts, self._starts[:-1])
        for i in self._with_rules:
            first.value[i], first.intrinsic[i], first.stderr[i] = self._by_rule(i, parts)
        rate = self._coupon_rates(first.value, first.mean)
        zero_vol_rate = self._coupon_rates(first.intrinsic, first.forward)
        for i in np.flatnonzero(self._overnight & ~first.open).tolist():
            if (rounding := self._readings[i].rounding) is not None:
                rate[i] = zero_vol_rate[i] = rounding(rate[i])
        stderr = np.abs(self._gearing) * first.stderr
        return Rates(zero_vol_rate, rate, stderr, first.forward, first.mean, first.value)

    def _parts_of(self, position: int) -> slice:
        return slice(*self._starts[position : position + 2])

    def _seen(self, position: int, parts: Expectations) -> tuple[Rule, Expectations]:
        """A coupon's rule, and its parts with their own gearings and spreads."""
        rule = self._terms[position].rule
        assert rule is not None
        own = self._parts_of(position)
        gearing, spread = self._part_gearing[own], self._part_spread[own]
        seen = take(parts, own)
        return rule, seen._replace(
            value=gearing * seen.value + spread,
            intrinsic=gearing * seen.intrinsic + spread,
            stderr=np.abs(gearing) * seen.stderr,
        )

    def _by_rule(self, position: int, parts: Expectations) -> tuple[float, float, float]:
        """The rate with and without volatility, and its error if the parts' all go one way."""
        rule, seen = self._seen(position, parts)
        rate = rule.expected(seen)
        zero_vol_rate = rule.expected(seen._replace(value=seen.intrinsic, mean=seen.forward))
        reading = self._readings[position]
        if reading.coupon is not None and guard.is_checked_whole(reading.terms):
            guard.check_whole(reading, zero_vol_rate)
            self._keep(position, reading._replace(coupon=None))
        errors = seen.stderr
        moved = rule.expected(seen._replace(value=seen.value + errors)) if errors.any() else rate
        return rate, zero_vol_rate, abs(moved - rate)


def checked_unpaid(readings: Sequence[Reading], engine: Engine) -> list[Reading]:
    """Coupons that have been paid are not checked, since their fixings may be missing."""
    payments = np.array([each.terms.payment for each in readings])
    return Subsets(readings).checked(payments > last_paid(), engine)


class Subsets:
    """Batches of some of the coupons, kept while the same ones are asked for.

    The guard sees each coupon once, whichever batches it is in.
    """

    def __init__(self, readings: Iterable[Reading], trades: Sequence[str] = ()) -> None:
        self._trades = trades
        self._readings = list(readings)
        self._unseen = np.array([each.coupon is not None for each in self._readings], dtype=bool)
        self._batches: dict[bytes, Batch] = {}

    def _new_batch(self, positions: list[int]) -> Batch:
        # The batch must not refer to this object, or a leg would outlive its last user.
        readings, unseen = self._readings, self._unseen

        def keep(position: int, reading: Reading) -> None:
            readings[positions[position]] = reading
            unseen[positions[position]] = False

        trades = [self._trades[i] for i in positions] if self._trades else ()
        return Batch([readings[i] for i in positions], keep, trades)

    def __call__(self, wanted: Array) -> Batch:
        key = wanted.tobytes()
        batch = self._batches.pop(key, None) or self._new_batch(np.flatnonzero(wanted).tolist())
        # Two are kept, because a book's rates and its present value can want different coupons.
        self._batches = {**dict(list(self._batches.items())[-1:]), key: batch}
        return batch

    def checked(self, wanted: Array, engine: Engine) -> list[Reading]:
        """All the readings, once the guard has seen those of a mask on the market."""
        if (wanted & self._unseen).any():
            self(wanted).checked_terms(engine)
        return list(self._readings)

    def checked_terms(self, wanted: Array, engine: Engine) -> list[Terms]:
        """The terms of those in the mask alone."""
        return [each.terms for each in compress(self.checked(wanted, engine), wanted)]

    def rates(self, wanted: Array, engine: Engine) -> Rates[Array]:
        """A batch goes on serving while a few of its coupons are paid, since a new one is slow."""
        for key, batch in () if wanted.tobytes() in self._batches else self._batches.items():
            held = np.frombuffer(key, dtype=bool)
            if not (wanted > held).any() and wanted.sum() > _LEAST_SHARE_WANTED * held.sum():
                # The coupons that are no longer wanted may lack fixings. A new batch then serves.
                with suppress(ConvexityError, RuntimeError):
                    return take(batch._rates(engine), wanted[held])
        return self(wanted).rates(engine)
