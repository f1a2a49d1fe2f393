"""Which smile each rate reads from a `MarketPricer`'s volatilities, as quoted or bumped."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from ..errors import ConvexityError
from ..market.forwards.overnight import OvernightObservation
from ..market.forwards.term_rates import TermObservation
from ..market.snapshot import Market
from ..market.vols import structures
from ..methods.numerics.interpolation import linear_shares
from ..methods.numerics.rates import Array, blocks
from ..methods.smile.quotes import Smile
from .market_settings import MarketSettings

# These many rates are priced at once. A surface's arrays are narrower than a replication's.
_REPLICATED_AT_ONCE = 256
_ON_SURFACE_AT_ONCE = 384
# A curved annuity mapping has an axis for the swap's payments, so its blocks are smaller.
_CURVED_SHRINKAGE = 8

Vols = TypeVar("Vols")


class Bump(NamedTuple):
    """A move in the smile parameters of one group of rates."""

    # A `TermGroup`, or None for overnight periods.
    group: object
    sizes: Array
    # A smile that is read strike by strike moves by `sizes` at these, and linearly between them.
    strikes: Sequence[float] = (0.0,)


def _required(name: str, vols: Vols | None) -> Vols:
    if vols is None:
        raise ConvexityError(f"it needs {name}; give them to MarketPricer")
    return vols


def _raised(smile: Smile, bump: Bump | None) -> Smile:
    if bump is None:
        return smile
    if len(bump.sizes) != len(bump.strikes):
        raise ConvexityError("the cube cannot be read in bulk here; pass a handle to it")
    return smile.raised(lambda strikes: linear_shares(bump.strikes, strikes) @ bump.sizes)


@dataclass(frozen=True)
class QuotedSmiles:
    """The smiles of one pricing."""

    settings: MarketSettings
    market: Market
    bump: Bump | None = None

    def bumped(self, bump: Bump) -> QuotedSmiles:
        return replace(self, bump=bump)

    def unbumped(self) -> QuotedSmiles:
        return replace(self, bump=None)

    def bump_of(self, group: object) -> Bump | None:
        return self.bump if self.bump is not None and self.bump.group is group else None

    def _bump_sizes(self, group: object) -> Array | None:
        bump = self.bump_of(group)
        return None if bump is None else bump.sizes

    def optionlet_dates(self, observation: OvernightObservation) -> Array:
        """The dates at which overnight periods' volatilities are read."""
        if self.settings.effective_vols:
            return np.array([period.fixings[-1] for period in observation.periods])
        return observation.starts

    def of_optionlets(
        self, group: object, fixings: Array, forward: Array, timing_only: bool
    ) -> Smile:
        """Swaptions are good enough for a timing adjustment, but not for an option."""
        settings = self.settings
        if settings.optionlet_vols is None and timing_only:
            return self._of_shortest_swaption(group, fixings, forward)
        vols = _required("optionlet_vols", settings.optionlet_vols)
        return _raised(structures.optionlet_smile(vols, fixings, forward), self.bump_of(group))

    def _of_shortest_swaption(self, group: object, fixings: Array, forward: Array) -> Smile:
        """A flat smile at the at-the-money volatility."""
        settings = self.settings
        if (surface := settings.smiles) is not None:
            later = np.maximum(fixings, self.market.clock.today + 1)
            sizes = self._bump_sizes(group)
            distribution = surface.distributions(
                self.market, surface.tenors[0], later, forward, sizes
            )(slice(None))
            vol = distribution.vols(forward[:, None])
            return Smile(forward, distribution.time, None, lambda strikes: vol + 0 * strikes)
        bump = self.bump_of(group)
        if bump is not None and settings.cube is not None:
            # Of a bump in the cube's strikes, only the part at the money counts.
            bump = Bump(group, linear_shares(settings.cube.offsets, np.zeros(1)) @ bump.sizes)
        tenor = settings.shortest_tenor
        return _raised(
            structures.at_the_money(settings.swaption_vols, tenor, fixings, forward), bump
        )

    def of_term_rates(
        self, observation: TermObservation, timing_only: bool = False
    ) -> Iterator[tuple[slice, Smile]]:
        """The rows' smiles, a block at a time."""
        is_swap_rate = observation.group.conventions.tenor is not None
        on_surface = is_swap_rate and self.settings.smiles is not None
        size = _ON_SURFACE_AT_ONCE if on_surface else _REPLICATED_AT_ONCE
        if self.settings.has_curved_mapping:
            size //= _CURVED_SHRINKAGE
        read = self._reader(observation, timing_only)
        for rows in blocks(len(observation.fixings), size):
            yield rows, read(rows)

    def _reader(self, observation: TermObservation, timing_only: bool) -> Callable[[slice], Smile]:
        settings = self.settings
        group = observation.group
        tenor = group.conventions.tenor
        fixings = observation.fixings
        forward = observation.forward
        if tenor is None:
            return lambda rows: self.of_optionlets(group, fixings[rows], forward[rows], timing_only)
        sizes = self._bump_sizes(group)
        if settings.smiles is not None:
            distributions = settings.smiles.distributions(
                self.market, tenor, fixings, forward, sizes
            )
            return lambda rows: Smile.of(distributions(rows))
        if settings.cube is not None:
            in_bulk = settings.cube.smiles(self.market, observation, sizes)
            if in_bulk is not None:
                return in_bulk
        vols = _required("swaption_vols", settings.swaption_vols)
        return lambda rows: _raised(
            structures.swaption_smile(vols, tenor, fixings[rows], forward[rows]),
            self.bump_of(group),
        )
