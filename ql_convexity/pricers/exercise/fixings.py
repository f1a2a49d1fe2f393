"""Turn a coupon's terms into the fixings that backward induction takes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from ...market.forwards.overnight import OvernightObservation
from ...market.forwards.term_rates import Observed
from ...methods.exercise import contract
from ...methods.exercise.contract import Fixing, Moves
from ...methods.numerics.formulas import Joint
from ...methods.numerics.payoffs import NO_STRIKES, Clip, Payoff
from ...methods.numerics.rates import Accruals, Array, Basket, take
from ...methods.numerics.rules import Compounded, DailyStrikes, FloatingShare, Sum
from ...products.terms import Terms
from ..engine import Engine
from ..groups import Grouping


class Part(NamedTuple):
    """One rate and its payoff, with its weight in the coupon."""

    terms: Terms
    weight: float = 1.0
    moves: Moves = contract.ADDS
    continuous: bool = False


class Recipe(NamedTuple):
    """A coupon's rate is `scale` times what its parts make, plus a constant."""

    parts: list[Part]
    scale: float


def first_fixing(terms: Terms) -> int:
    return int(terms.period.fixings[0]) if terms.period else min(terms.fixings)


def sample_count(days: int) -> int:
    """How many of a period's daily fixings stand for them all: 4 a quarter, and 7 a year."""
    return round(3 + 4 * days / 365)


def _sampled(days: Sequence[Terms], weights: Array, moves: Moves) -> list[Part]:
    """A few of the days, with weights that interpolate the rest.

    Seen from the start of its period, a day's value is smooth in the root of the time to it.
    """
    serials = np.array([each.fixings[0] for each in days])
    count = sample_count(serials[-1] - serials[0])
    if len(days) <= count:
        return [Part(each, weight, moves) for each, weight in zip(days, weights)]
    roots = np.sqrt((serials - serials[0] + 1) / (serials[-1] - serials[0] + 1))
    # These are the Gauss nodes for days that are spread evenly in time.
    nodes = (scipy.special.roots_jacobi(count, 0, 1)[0] + 1) / 2
    chosen = np.unique(np.abs(roots - nodes[:, None]).argmin(axis=1))
    powers = np.polynomial.chebyshev.chebvander(2 * roots - 1, len(chosen) - 1)
    shares = np.linalg.solve(powers[chosen].T, weights @ powers)
    return [Part(days[i], share, moves) for i, share in zip(chosen.tolist(), shares)]


def _of_rule(terms: Terms) -> Recipe:
    rule = terms.rule
    parts = terms.parts
    if isinstance(rule, Sum):
        # Only a range accrual's days have a shape. Other sums have a few rates, all of which count.
        if parts[0].shape is not None:
            return Recipe(_sampled(parts, rule.weights, contract.ADDS), terms.gearing)
        return Recipe(list(map(Part, parts, rule.weights)), terms.gearing)
    if isinstance(rule, Compounded):
        resets = [Part(*each, contract.COMPOUNDS) for each in zip(parts, rule.accruals)]
        return Recipe(resets, terms.gearing / rule.length)
    if isinstance(rule, FloatingShare):
        days = _sampled(parts[1 : 1 + len(rule.weights)], rule.weights, contract.DAY_OF_A_SHARE)
        return Recipe([Part(parts[0], 1.0, contract.RATE_OF_A_SHARE), *days], terms.gearing)
    assert isinstance(rule, DailyStrikes)
    fixings = [
        day._replace(strikes=rule.strikes, spread=rule.spread)
        for day in parts[1 : 1 + len(rule.accruals)]
    ]
    days = _sampled(
        fixings, rule.accruals, contract.COMPOUNDS if rule.compounded else contract.ADDS
    )
    days = [each._replace(continuous=rule.compounded) for each in days]
    return Recipe(days, terms.gearing / rule.length)


def recipes(terms: Terms) -> list[Recipe]:
    """One recipe, and for an option without its coupon a second, which takes off the bare rate."""
    alone = terms._replace(gearing=1.0, spread=0.0, naked=False)
    result = [_of_rule(terms) if terms.rule else Recipe([Part(alone)], terms.gearing)]
    if terms.naked:
        bare = terms.parts[0] if terms.rule else alone._replace(strikes=NO_STRIKES)
        result.append(Recipe([Part(bare)], -terms.gearing))
    return result


def _payoff(terms: Terms) -> Payoff:
    if (shape := terms.shape) is None:
        return Clip(*np.array(terms.strikes)[:, None]) if terms.has_strikes else None
    if shape.function is None:
        return shape.kind(*np.array(shape.barriers)[:, None])
    return shape.kind.of(shape.function, 1)  # type: ignore[attr-defined]


def _rate(observed: Observed, row: int, apart: bool) -> Basket | Accruals:
    open_row = int(observed.open[:row].sum())
    own = slice(open_row, open_row + 1)
    observation = observed.observation
    if isinstance(observation, OvernightObservation):
        return take(observation.accruals, own)
    rates = tuple(take(part.rates, own) for part in observation.parts)
    weights = take(observation.weights, own) if len(rates) > 1 else (np.ones(1),)
    return Basket(rates, weights, apart=apart)


class FixingReader:
    """Reads the forwards of some parts together."""

    def __init__(self, parts: Sequence[Part]) -> None:
        self._parts = parts
        self._groups = Grouping([part.terms for part in parts])

    def __call__(self, engine: Engine) -> list[Fixing]:
        """A fixing for each part. One that is already known holds its payoff, at time zero."""
        result = {}
        for group, positions, rows in self._groups():
            observed = group.observe(engine.market)
            for position, row in zip(positions.tolist(), rows.tolist()):
                result[position] = _fixing(self._parts[position], observed, row)
        return [result[position] for position in range(len(self._parts))]


def _fixing(part: Part, observed: Observed, row: int) -> Fixing:
    terms = part.terms
    payoff = _payoff(terms)
    apart = isinstance(payoff, Joint)
    rest = part.weight * terms.gearing, part.weight * terms.spread, part.moves, part.continuous
    if not observed.open[row]:
        known = (observed.by_part if apart else observed.forward)[row : row + 1]
        return Fixing(0.0, (known if payoff is None else payoff(known)).item(), None, *rest)
    rate = _rate(observed, row, apart)
    time = rate.start if isinstance(rate, Accruals) else rate.expiry
    return Fixing(max(time.item(), 0.0), rate, payoff, *rest)
