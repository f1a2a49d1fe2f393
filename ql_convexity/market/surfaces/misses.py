"""Why a fitted surface misses some of its quotes, and which quotes make a smile wide."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np

from ...methods.numerics.black import Marginal
from ...methods.numerics.rates import Array
from ...methods.smile.arbitrage import negative_probabilities
from ...methods.smile.distribution import SmileDistribution
from ...methods.smile.objective import Expansion
from .nodes import NodeFits, StandardQuotes
from .quotes import NodeQuotes

GIVEN_UP_FOR_CMS = "given up to reach the CMS quotes"
# A quote that is off by more than 0.5 bp is listed. Smoothing alone stays under that.
_MISSED = 5e-5
_QUOTES_NAMED = 3


class Comparison:
    """The quotes' and the surface's normal volatilities, each of shape (nodes, offsets)."""

    def __init__(
        self, fits: NodeFits, distribution: SmileDistribution, quotes: NodeQuotes, trimmed: Array
    ) -> None:
        """`distribution` has a row to a node. `trimmed` marks those that `fit_cms` has thinned."""
        self._fits = fits
        self._offsets = quotes.offsets
        self._is_quoted = quotes.is_quoted
        self._trimmed = trimmed
        self._atm_vols = (distribution.deviation / np.sqrt(distribution.time))[:, None]
        self.used = fits.quotes.usable > 0
        self.quoted = fits.quotes.deviations * self._atm_vols
        self.surface = distribution.vols(quotes.offsets * quotes.is_quoted)
        self._cuts = distribution.cuts / distribution.deviation[:, None]

    def misses(self, names: Sequence[tuple[str, str]]) -> list[tuple[Any, ...]]:
        """The rows of `moved_quotes`. `names` has the expiry and the tenor of each node."""
        fits = self._fits
        listed = ~self.used | (np.abs(self.surface - self.quoted) > _MISSED)
        listed[~fits.converged] = True
        listed &= self._is_quoted
        nodes = np.flatnonzero(listed.any(axis=1))
        if not len(nodes):
            return []
        near = Expansion(fits.log_slopes[nodes], fits.quotes.targets(nodes), second_order=False)
        result = []
        for node, errors, tail_excess in zip(nodes.tolist(), near.errors, near.tail_excess):
            reasons = self._reasons(node, errors * self._atm_vols[node], tail_excess > 0)
            listed[node] |= (self._offsets[node] == 0) & (
                np.abs(errors) * self._atm_vols[node] > _MISSED
            )
            columns = self._offsets[node], self.quoted[node], self.surface[node], reasons
            result += [(*names[node], *row) for row in compress(zip(*columns), listed[node])]
        return result

    def _reasons(self, node: int, errors: Array, long_tails: Array) -> list[str]:
        """A reason for each quote. `errors` are the fit's own, before it is scaled to the money."""
        offsets = self._offsets[node]
        used = self.used[node]
        atm = int(np.flatnonzero(offsets == 0)[0])
        fitted_cuts = self._fits.shapes[node, -2:]
        cut_short = np.abs(self._cuts[node]) < np.abs(fitted_cuts) * (1 - 1e-9)
        distances = np.abs(self._fits.quotes.x[node])
        arbitrage = self._arbitrage(node)

        def reason(k: int) -> str:
            side = int(offsets[k] > 0)
            given_up = cut_short[side] and distances[k] > abs(self._cuts[node, side])
            if not used[k]:
                return "left out: the option is worth nothing"
            if not self._fits.converged[node]:
                return "the fit has not converged"
            if given_up and self._trimmed[node]:
                return GIVEN_UP_FOR_CMS
            if given_up:
                return "given up: it would make the adjustment five times that of a flat smile"
            if k == atm:
                level = 1e4 * (self.quoted[node, k] + errors[k])
                return f"{arbitrage}kept, though its neighbours put it at {level:.1f} bp"
            if self._fits.quotes.usable[node, k] < 1:
                return f"{arbitrage}given little weight: the option is worth next to nothing"
            if abs(errors[atm]) > max(abs(errors[k]), _MISSED / 2):
                return f"{arbitrage}scaled with the at-the-money quote, which is out of line"
            if long_tails[side] and k in np.flatnonzero(used)[[0, -1]]:
                return f"{arbitrage}it implies too long a tail"
            return f"{arbitrage}out of line with its neighbours"

        return [reason(k) for k in range(len(offsets))]

    def _arbitrage(self, node: int) -> str:
        """The first arbitrage in a smile's quotes, to go before a reason."""
        quotes = self._fits.quotes
        used = self.used[node]
        x = quotes.x[node, used]
        negative = negative_probabilities(x, _prices(quotes, node)[used])
        if not negative.any():
            return ""
        first = int(negative.argmax())
        kind = "call-spread" if first in (0, len(x) - 1) else "butterfly"
        return f"{kind} arbitrage at {1e4 * self._offsets[node, used][first]:+g} bp; "


def _prices(quotes: StandardQuotes, node: int) -> Array:
    return Marginal(np.zeros(()), quotes.deviations[node]).time_value(quotes.x[node])


def dearest_quotes(quotes: StandardQuotes, node: int, offsets: Array) -> str:
    """The quotes of a node whose options are dearest beside those of a flat normal smile."""
    flat = Marginal(np.zeros(()), np.ones(())).time_value(quotes.x[node])
    excess = quotes.usable[node] * (_prices(quotes, node) - flat)
    dearest = np.sort(np.argsort(-excess)[: np.clip((excess > 0).sum(), 1, _QUOTES_NAMED)])
    strikes = ", ".join(f"{1e4 * offsets[k]:+g}" for k in dearest)
    multiples = ", ".join(f"{quotes.deviations[node, k]:.2f}" for k in dearest)
    return f"{strikes} bp, whose normal volatilities are {multiples} times that at the money"
