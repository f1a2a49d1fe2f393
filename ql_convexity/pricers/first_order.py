"""Replications on a nudged cube, from derivatives that serve all the nudges of a pricing."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..adapters.dials import VOL_STEP
from ..adapters.term_rates import TermObservation
from ..methods.numerics.payoffs import Above, Band, Clip, Payoff
from ..methods.numerics.rates import Array, take
from ..methods.smile.replication import with_vegas

if TYPE_CHECKING:
    from .market_engine import MarketEngine


def _differentiated(
    engine: MarketEngine, observation: TermObservation, payoff: Payoff
) -> tuple[Array, Array] | None:
    """As `with_vegas`, or None if the cube cannot be read in bulk."""
    blocks, wings = [], engine.settings.wings
    with engine.market.nudged(None):
        for rows, smile in engine.smiles(observation):
            if smile.by_quotes is None:
                return None
            mapping = engine.mapping(take(observation, rows))
            blocks.append(with_vegas(smile, mapping, wings, take(payoff, rows), VOL_STEP))
    values, vegas = map(np.hstack, zip(*blocks))
    return values, vegas


def to_first_order(
    engine: MarketEngine, observation: TermObservation, payoff: Payoff
) -> Array | None:
    """The expected payoff under the market's nudge, or None if it must be priced in full."""
    settings, group = engine.settings, observation.group
    if (
        (nudge := engine.market.nudge_of(group)) is None
        or settings.cube is None
        or group.conventions.tenor is None
        or settings.method != "replication"
        # A tail's prices are not the smile's own, and a formula's strikes move with the smile.
        or np.isfinite(settings.wings.cutoff).any()
        or not isinstance(payoff, Clip | Above | Band | None)
    ):
        return None
    terms = observation.fixings, observation.payments, *(vars(payoff).values() if payoff else ())
    key = id(group), type(payoff).__name__, *(each.tobytes() for each in terms)
    known = engine.market.once(key, lambda: _differentiated(engine, observation, payoff))
    if known is None:
        return None
    values, vegas = known
    return values + nudge.sizes @ vegas
