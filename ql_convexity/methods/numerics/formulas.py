"""Payoffs that are the user's own function of one rate, or of two.

One rate's function is taken as a polynomial on each of some panels, and replicated by the options
of its `Distribution`, as in Carr and Madan (1998). Two rates' is averaged over a lattice.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from typing import Any, ClassVar

import numpy as np
from numpy.polynomial import legendre
from scipy.special import ndtri

from ...errors import ConvexityError, warn
from .adjoint import assigned, is_traced, plain
from .integration import find_breaks, panels
from .payoffs import Band, Distribution, Drifted, Option
from .rates import LOWEST_RATE, MATERIAL, Array, along, blocks

MAX_KINKS = 200
# Kinks are sought between these rates, on a grid of 0.25 bp that `find_breaks` then refines.
_SOUGHT = (-0.25, 0.75)
_SOUGHT_UNIT = 0.005
# Panels end at these numbers of deviations from the mean.
_HALF = np.sinh(np.linspace(0.0, np.arcsinh(300.0), 22))
_EDGES = np.concatenate([-_HALF[:0:-1], _HALF])
_ORDER = 7
_NODES = panels(np.array([-1.0, 1.0]), _ORDER)[0]
# These take the values at a unit panel's nodes to their polynomial's coefficients, to its values
# and slopes at the two ends, and to its slopes and curvatures at the nodes.
_TO_POWERS = np.linalg.inv(np.vander(_NODES)).T
_TO_SERIES = np.linalg.inv(legendre.legvander(_NODES, _ORDER - 1))
_TO_ENDS = legendre.legval([-1.0, 1.0], _TO_SERIES)
_TO_END_SLOPES = legendre.legval([-1.0, 1.0], legendre.legder(_TO_SERIES, scl=2))
_TO_SLOPES = legendre.legval(_NODES, legendre.legder(_TO_SERIES, scl=2))
_TO_BENDS = legendre.legval(_NODES, legendre.legder(_TO_SERIES, 2, scl=2))
# A panel narrower than this has no slope to speak of.
_NARROW = 1e-9
# A term this small beside the payoff's values is rounding, and needs no option.
_ROUNDING = 1e-11
# A function's slopes and jumps are measured this far to each side of a rate.
_BESIDE = 1e-7


class Function:
    """The user's callable, which may take arrays or one number at a time."""

    def __init__(self, function: Callable[..., Any], kinks: tuple[float, ...] = ()) -> None:
        self._function = function
        self._given = kinks

    def unchecked(self, *rates: Array) -> Array:
        flat = [np.ravel(each).astype(float) for each in np.broadcast_arrays(*rates)]
        try:
            with np.errstate(all="ignore"):
                try:
                    values = np.asarray(self._function(*map(np.copy, flat)), dtype=float)
                    if not values.ndim:
                        # The function returned one number. It is either a constant, or a reduction
                        # such as np.max over all the samples at once.
                        raise TypeError
                    values = np.broadcast_to(values, flat[0].shape)
                except TypeError, ValueError:
                    values = np.array(
                        [self._one(each) for each in zip(*map(np.ndarray.tolist, flat))]
                    )
        except Exception as error:
            raise ConvexityError(f"payoff failed: {error!r}") from error
        return values.reshape(np.broadcast_shapes(*(each.shape for each in rates)))

    def on_the_diagonal(self) -> Function:
        """A function of two rates, as one of a single rate."""
        return Function(lambda rate: self._function(rate, rate), self._given)

    def with_first(self, first: float) -> Function:
        """A function of two rates, as one of the second alone."""
        return Function(lambda rate: self._function(first + 0 * rate, rate), self._given)

    def _one(self, rates: tuple[float, ...]) -> float:
        try:
            return float(self._function(*rates))
        except ValueError, ArithmeticError:
            return np.nan  # As numpy has it. Where it matters, `__call__` gives the cause.

    def __call__(self, *rates: Array) -> Array:
        values = self.unchecked(*rates)
        if (bad := ~np.isfinite(values)).any():
            first = [float(np.broadcast_to(each, bad.shape)[bad][0]) for each in rates]
            where = "at a rate of " + " and ".join(f"{each:.6g}" for each in first)
            try:
                with np.errstate(all="ignore"), suppress(TypeError, AttributeError):
                    self._function(*map(np.float64, first))
            except Exception as error:
                raise ConvexityError(f"payoff failed {where}: {error!r}") from error
            raise ConvexityError(f"payoff is {values[bad][0]} {where}")
        return values

    def sloped(self, *rates: Array) -> Array:
        """The function, with a derivative from differences if its rates are traced."""
        at = list(map(plain, rates))
        result = value = self(*at)
        for i, rate in enumerate(rates):
            if is_traced(rate):
                down, up = (
                    self.unchecked(*at[:i], at[i] + x, *at[i + 1 :]) for x in (-_BESIDE, _BESIDE)
                )
                # Beside a jump, the slope is that of the side which does not cross it.
                steps = np.nan_to_num(
                    np.where(abs(up - value) < abs(value - down), up - value, value - down)
                )
                result = result + steps / _BESIDE * (rate - at[i])
        return result

    def kinks(self) -> Array:
        """The kinks that the user gave, and those that show on a fine grid."""
        low, high = _SOUGHT

        def sampled(units: Array) -> Array:
            values = self.unchecked(low + _SOUGHT_UNIT * units)
            return np.where(np.isfinite(values), values, 0.0)

        found = low + _SOUGHT_UNIT * np.array(
            find_breaks(sampled, (high - low) / _SOUGHT_UNIT, keen=True)
        )
        # A jump between two flat stretches shows as two equal peaks, and must count once.
        found = found[np.diff(found, prepend=-np.inf) > 1e-6]
        given = np.array(self._given)
        found = found[~(np.abs(found[:, None] - given) < 1e-6).any(axis=1)]
        if len(found) + len(given) > MAX_KINKS:
            raise ConvexityError(f"payoff has over {MAX_KINKS} jumps and kinks, the limit")
        return np.unique(np.concatenate([given, found]))


@dataclass(frozen=True)
class Formula(Option):
    """function(scale * rate + offset)."""

    function: Function
    scale: Array
    offset: Array

    @classmethod
    def of(cls, function: Function, count: int) -> Formula:
        return cls(function, np.ones(count), np.zeros(count))

    def _argument(self, rate: Array) -> Array:
        return along(self.scale, rate) * rate + along(self.offset, rate)

    def __call__(self, rate: Array) -> Array:
        return self.function(self._argument(rate))

    def slope(self, rate: Array) -> Array:
        sides = self.function.unchecked(plain(self._argument(rate[:, None] + [-0.005, 0.005])))
        return np.nan_to_num(np.diff(sides)[:, 0] / 0.01, posinf=0.0, neginf=0.0)

    def drifted(self, scale: Array, offset: Array) -> Drifted:
        return Drifted(Formula(self.function, self.scale * scale, self._argument(offset)))

    def expected(self, distribution: Distribution) -> Array:
        kinks = (self.function.kinks() - self.offset[:, None]) / self.scale[:, None]
        return _Replicated(self, distribution, kinks).value()

    def at(self, rates: Array) -> Array:
        return self.function.sloped(np.maximum(rates, LOWEST_RATE))

    def blurred(self, nodes: Distribution) -> Array:
        """The function at each node, with a digital and a call in place of each sharp kink."""
        rate = nodes.mean
        values = self.at(rate)
        for kink, jump, bend in _breaks(self.function):
            if plain(rate).min() < kink < plain(rate).max():
                values = values + jump * (nodes.above(kink) - (rate >= kink))
                values = values + bend * (nodes.call(kink) - np.maximum(rate - kink, 0.0))
        return values

    def largest_jump(self) -> tuple[Band, float] | None:
        jumps = [(kink, jump) for kink, jump, _ in _breaks(self.function) if abs(jump) > _BESIDE]
        if not jumps:
            return None
        kink, size = max(jumps, key=lambda each: abs(each[1]))
        return Band.between(kink, np.inf), size


@lru_cache(maxsize=16)
def _breaks(function: Function) -> Array:
    """A row for each kink: its rate, the jump there, and the change of slope."""
    kinks = function.kinks()
    beside = function.unchecked(kinks + _BESIDE * np.array([[-2.0], [-1], [1], [2]]))
    far_left, left, right, far_right = beside
    jumps = (2 * right - far_right) - (2 * left - far_left)
    bends = ((far_right - right) - (left - far_left)) / _BESIDE
    table = np.column_stack([kinks, jumps, bends])
    return table[np.isfinite(table).all(axis=1)]


class _Replicated:
    """E f = f(mean) + the jumps' digitals + the kinks' options + the integral of f'' by options."""

    def __init__(self, formula: Formula, rate: Distribution, kinks: Array) -> None:
        self._formula = formula
        self._rate = rate
        self._kinks = kinks
        self._mean = rate.mean
        self._deviation = np.maximum(np.sqrt(2 * np.pi) * rate.call(self._mean), 1e-7)

    def _option(self, strike: Array) -> Array:
        price = self._rate.call(strike) - np.maximum(along(self._mean, strike) - strike, 0.0)
        return np.where(np.abs(price) < 1e-16 * (1 + np.abs(strike)), 0.0, price)

    def _digital(self, strike: Array) -> Array:
        """Less its payoff just above the mean. A call spread's rounding is 1e-10."""
        probability = self._rate.above(strike) - (strike <= along(self._mean, strike))
        return np.where(np.abs(probability) < 1e-10, 0.0, probability)

    def _portfolio(self, price: Callable[[Array], Array], strikes: Array, sizes: Array) -> Array:
        """Each position's value, of shape (n, count). Only strikes that are held are priced."""
        values = np.zeros(sizes.shape)
        rows = np.arange(len(sizes))[:, None]
        held_first = np.argsort(sizes == 0, axis=1, kind="stable")
        held = held_first[:, : (sizes != 0).sum(axis=1).max()]
        at_once = getattr(self._rate, "strikes_at_once", 1)
        for some in blocks(held.shape[1], at_once):
            places = rows, held[:, some]
            size = sizes[places]
            # A row with fewer positions than the others is asked for its mean instead.
            asked = np.where(size != 0, strikes[places], self._mean[:, None])
            prices = price(asked) if at_once > 1 else price(asked[:, 0])[:, None]
            values = assigned(values, places, size * prices)
        return values

    @cached_property
    def _edges(self) -> Array:
        """Shape (n, panels + 1). Panels that are not needed have no width, and come last."""
        mean = self._mean[:, None]
        deviation = self._deviation[:, None]
        edges = mean + deviation * _EDGES
        # A replication has no option beyond its bounds.
        low = np.maximum(
            getattr(self._rate, "low", LOWEST_RATE), np.maximum(edges[:, 0], LOWEST_RATE)
        )
        high = np.minimum(getattr(self._rate, "high", np.inf), edges[:, -1])[:, None]
        low = np.minimum(low[:, None], mean - deviation)
        # A panel's edge is dropped if a kink lies beside it. The edge at the mean is kept, because
        # option prices have a kink there.
        gaps = np.abs(plain(edges)[..., None] - plain(self._kinks)[:, None]).min(
            axis=2, initial=np.inf
        )
        crowded = gaps < np.where(_EDGES == 0, 1e-4, 0.02) * deviation
        edges = np.hstack([np.where(crowded, high, edges), self._kinks])
        edges = np.sort(np.where((edges > low + _NARROW) & (edges < high), edges, high))
        edges[:, 1:] = np.where(np.diff(edges) < _NARROW, high, edges[:, 1:])
        return np.hstack([low, np.sort(edges), high])

    def _values(self, nodes: Array) -> Array:
        """The payoff by panel and node. It may be undefined where the rate cannot go."""
        values = self._formula.function.unchecked(plain(self._formula._argument(nodes)))
        undefined = ~np.isfinite(values).all(axis=2) & (np.diff(self._edges) > 0)
        starts = self._edges[:, :-1]
        ends = self._edges[:, 1:]
        if undefined.any():
            above = (self._portfolio(self._rate.above, k, 1.0 * undefined) for k in (starts, ends))
            is_reached = np.abs(np.subtract(*above)) > 1e-9
            reached = np.where(is_reached[..., None], nodes, self._mean[:, None, None])
            self._formula.function(plain(self._formula._argument(reached)))
        return np.where(np.isfinite(values).all(axis=2, keepdims=True), values, 0.0)

    def value(self) -> Array:
        edges = self._edges
        mean = self._mean
        widths = np.diff(edges)
        nodes, weights = (each.reshape(*widths.shape, _ORDER) for each in panels(edges, _ORDER))
        values = self._values(nodes)
        noise = _ROUNDING * np.abs(values).max(axis=2)
        inverse = (widths > 0) / np.where(widths > 0, widths, 1.0)
        # The user's function has no derivative, so each panel's polynomial gives it one.
        argument = self._formula._argument(nodes)
        per_argument = plain(inverse / self._formula.scale[:, None])[..., None]
        values = values + values @ _TO_SLOPES * per_argument * (argument - plain(argument))
        ends = values @ _TO_ENDS
        slopes = values @ _TO_END_SLOPES * inverse[..., None]
        bends = values @ _TO_BENDS
        bends = (
            np.where(np.abs(bends) > 100 * noise[..., None], bends, 0.0) * inverse[..., None] ** 2
        )

        inner = edges[:, 1:-1]
        real = widths[:, 1:] > 0
        jumps, kinks = (real * (each[:, 1:, 0] - each[:, :-1, 1]) for each in (ends, slopes))
        both = noise * plain(inverse)
        jumps *= np.abs(jumps) > noise[:, 1:] + noise[:, :-1]
        kinks *= np.abs(kinks) > both[:, 1:] + both[:, :-1]

        # The value at the mean comes from the polynomial that starts at or before it.
        rows = np.arange(len(mean))
        panel = (inner <= mean[:, None]).sum(axis=1)
        unit = 2 * (mean - edges[rows, panel]) * inverse[rows, panel] - 1
        total = 0 * unit
        for coefficient in (values[rows, panel] @ _TO_POWERS).T:
            total = total * unit + coefficient
        total += self._portfolio(self._digital, inner, jumps).sum(axis=1)
        total += self._portfolio(self._option, inner, kinks).sum(axis=1)
        flat = len(mean), -1
        curved = self._portfolio(self._option, nodes.reshape(flat), (weights * bends).reshape(flat))
        self._warn_if_growing_too_fast(nodes.reshape(flat), plain(curved))
        return total + curved.sum(axis=1)

    def _warn_if_growing_too_fast(self, nodes: Array, parts: Array) -> None:
        far = (nodes < 0.8 * LOWEST_RATE) | (nodes > (self._mean + 200 * self._deviation)[:, None])
        worst = np.abs((parts * far).sum(axis=1)).max()
        if worst > MATERIAL:
            warn(
                f"the payoff grows too fast for the rate's tails: {1e4 * worst:.3g} bp come from "
                "the furthest rates; cap the payoff"
            )


@dataclass(frozen=True)
class Joint(Option):
    """function(*(scales * rates + offsets)) of two rates, which lie along the second axis."""

    function: Function
    scales: Array  # (n, 2)
    offsets: Array  # (n, 2)
    takes_rates_apart: ClassVar = True

    @classmethod
    def of(cls, function: Function, count: int) -> Joint:
        return cls(function, np.ones((count, 2)), np.zeros((count, 2)))

    def __call__(self, rate: Array) -> Array:
        moved = along(self.scales, rate) * rate + along(self.offsets, rate)
        return self.function(moved[:, 0], moved[:, 1])

    def at(self, rates: Array) -> Array:
        return self.function.sloped(*np.maximum(rates, LOWEST_RATE))

    def for_one_rate(self) -> Formula:
        """The same payoff, before any drift, where its two rates are the same fixing."""
        return Formula.of(self.function.on_the_diagonal(), len(self.scales))

    def expected(self, distribution: Distribution) -> Array:
        raise ConvexityError("this method has no joint distribution of two rates")

    def drifted(self, scale: Array, offset: Array) -> Drifted:
        return Drifted(
            replace(self, scales=self.scales * scale, offsets=self.scales * offset + self.offsets)
        )


# Fibonacci numbers, which give the best lattices in two dimensions, and the deviations covered.
_POINTS = 46_368
_STRIDE = 28_657
_REACH = 6.5


@cache
def lattice(factors: int) -> tuple[Array, Array]:
    """Nodes (factors, count) and weights for independent normals, for payoffs with kinks.

    The first two factors take a Fibonacci lattice (Sloan and Joe, 1994) in radius and angle, whose
    points lie in no straight rows for a kink to follow. Any others, which are small, take the
    multiples of the roots of primes.
    """
    counts = np.arange(_POINTS)
    radius = _REACH * (counts + 0.5) / _POINTS
    angle = 2 * np.pi * (counts * _STRIDE % _POINTS) / _POINTS
    if factors == 1:
        plane = 2 * radius[None] - _REACH
        sizes = 1.0 + 0 * radius
    else:
        plane = radius * np.array([np.cos(angle), np.sin(angle)])
        sizes = radius
    weights = sizes * np.exp(-(plane**2).sum(axis=0) / 2)
    primes = [p for p in range(2, 1000) if all(p % q for q in range(2, p))][: max(factors - 2, 0)]
    others = ndtri(np.outer(np.sqrt(primes), np.arange(plane.shape[1]) + 0.5) % 1)
    return np.vstack([plane, others]), weights / weights.sum()
