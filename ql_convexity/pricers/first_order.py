"""Replications on a bumped cube, from derivatives that serve all the bumps of a pricing."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import astuple

import numpy as np

from ..market.forwards.term_rates import TermObservation
from ..methods.numerics.payoffs import Above, Band, Clip, Payoff
from ..methods.numerics.rates import Array, take
from ..methods.smile.mappings import Mapping
from ..methods.smile.replication_vega import with_vegas
from .quoted_smiles import QuotedSmiles

MappingOf = Callable[[TermObservation], Mapping]


def _differentiated(
    smiles: QuotedSmiles, mapping_of: MappingOf, observation: TermObservation, payoff: Payoff
) -> tuple[Array, Array] | None:
    """The values and their vegas, or None if the cube cannot be read in bulk."""
    blocks = []
    for rows, smile in smiles.of_term_rates(observation):
        if smile.by_quotes is None:
            return None
        mapping = mapping_of(take(observation, rows))
        blocks.append(with_vegas(smile, mapping, smiles.settings.wings, take(payoff, rows)))
    values, vegas = map(np.hstack, zip(*blocks))
    return values, vegas


def to_first_order(
    smiles: QuotedSmiles, mapping_of: MappingOf, observation: TermObservation, payoff: Payoff
) -> Array | None:
    """The expected payoff on bumped smiles, or None if it must be priced in full."""
    settings = smiles.settings
    group = observation.group
    if (
        (bump := smiles.bump_of(group)) is None
        or settings.cube is None
        or group.conventions.tenor is None
        or settings.method != "replication"
        # Beyond a cutoff, the prices are not the smile's own.
        or np.isfinite(settings.wings.cutoff).any()
        # The strikes that replicate a formula move with the smile.
        or not isinstance(payoff, Clip | Above | Band | None)
    ):
        return None
    arrays = observation.fixings, observation.payments, *(astuple(payoff) if payoff else ())
    key = id(group), type(payoff).__name__, *(each.tobytes() for each in arrays)
    known = smiles.market.once(
        key, lambda: _differentiated(smiles.unbumped(), mapping_of, observation, payoff)
    )
    if known is None:
        return None
    values, vegas = known
    return values + bump.sizes @ vegas
