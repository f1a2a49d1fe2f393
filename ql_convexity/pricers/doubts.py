"""Warnings about the wings of a smile."""

from __future__ import annotations

from collections import defaultdict
from enum import Enum

import numpy as np
from scipy.special import ndtr

from ..adapters.term_rates import TermObservation
from ..dates import iso
from ..errors import warn
from ..methods.numerics.black import Marginal
from ..methods.numerics.payoffs import Above, Band, Clip, Distribution, Payoff
from ..methods.numerics.rates import MATERIAL, Array
from ..methods.smile.laws import SmileLaw
from ..methods.smile.replication import Replication

# Beside MATERIAL, trouble in the wings must be this share of the adjustment.
_MATERIAL_SHARE = 0.01
# QuantLib's pricers stop at 200%. A twentieth of an adjustment from beyond it is much.
_ABSURD_RATE, _MUCH = 2.0, 0.05
# A negative probability of this size matters to a digital or a copula.
_MATERIAL_CHANCE = 1e-3
# A copula's rates are checked out to these scores, less a little to stay off a lognormal bound.
_FAR, _INSIDE = np.array([-5.0, 5.0]), 0.999


class _Doubt(Enum):
    DIVERGES = (
        "the replication integral has not converged, and diverges on this extrapolated smile, so "
        "its bounds set the price; price on fit_smiles(cube), or set cutoff="
    )
    TRUNCATED = (
        "the replication integral has not converged: about {:.3g} bp lie beyond its bounds; price "
        "on fit_smiles(cube), or set cutoff="
    )
    ABSURD = (
        "{:.3g} bp of the adjustment come from rates above 200%; price on fit_smiles(vols), or set "
        'cutoff= or bounds="quantlib"'
    )
    ARBITRAGE = (
        "the smile has arbitrage worth {:.3g} bp of the adjustment; price on fit_smiles(cube), or "
        "set cutoff="
    )
    NO_LAW = (
        "the smile has arbitrage, with a negative probability of {:.4g} bp that this option "
        "depends on; set a cutoff nearer to the forward on that side, or use fit_smiles"
    )
    NEGATIVE = (
        "the option's time value is negative by {:.3g} bp, because the annuity mapping turns "
        'negative in the wings; use mapping="non_parallel", or thinner wings'
    )


def _share_above(rate: Marginal, strike: float) -> Array:
    """The share of a lognormal rate's variance that options above the strike replicate."""
    assert rate.shift is not None
    level, struck = rate.mean + rate.shift, strike + rate.shift
    d, width = rate.moneyness(np.full_like(level, strike)), rate.deviation
    square = level**2 * np.exp(width**2) * ndtr(d + 2 * width)
    square += struck * (struck * ndtr(d) - 2 * level * ndtr(d + width))
    return square / np.maximum(rate.variance, 1e-300)


class WingDoubts:
    """Gathers what is doubtful about a group's prices, to warn once of the worst of each kind."""

    def __init__(self, observation: TermObservation) -> None:
        self._observation = observation
        self._sizes: dict[_Doubt, Array] = defaultdict(lambda: np.zeros(len(observation.fixings)))

    def _add(
        self, doubt: _Doubt, rows: slice, sizes: Array, adjustment: Array, share: float
    ) -> None:
        self._sizes[doubt][rows] = np.where(sizes > share * np.abs(adjustment), sizes, 0.0)

    def add_replication(self, rows: slice, replication: Replication) -> None:
        adjustment, beyond = replication.mean - replication.forward, replication.truncation()
        diverges = np.isinf(beyond)
        self._sizes[_Doubt.DIVERGES][rows] = diverges * (1 + np.abs(adjustment))
        self._add(
            _Doubt.TRUNCATED, rows, np.where(diverges, 0.0, beyond), adjustment, _MATERIAL_SHARE
        )
        self.add_formula(rows, replication)

    def add_formula(self, rows: slice, replication: Replication) -> None:
        """What is doubtful even where the integral runs to infinity."""
        adjustment = replication.mean - replication.forward
        self._add(_Doubt.ARBITRAGE, rows, replication.arbitrage(), adjustment, _MATERIAL_SHARE)
        if (replication.high > _ABSURD_RATE).any():
            absurd = np.abs(replication.contribution(_ABSURD_RATE, np.inf))
            self._add(_Doubt.ABSURD, rows, absurd, adjustment, _MUCH)

    def add_closed_form(self, rows: slice, rate: Marginal, mean: Array) -> None:
        if rate.shift is not None:
            adjustment = np.abs(mean - rate.mean)
            absurd = adjustment * _share_above(rate, _ABSURD_RATE)
            self._add(_Doubt.ABSURD, rows, absurd, adjustment, _MUCH)

    def add_option(self, rows: slice, rate: Distribution, payoff: Payoff, values: Array) -> None:
        if isinstance(payoff, Clip):
            convexity = np.isfinite(payoff.floor) * 1.0 - np.isfinite(payoff.cap)
            self._sizes[_Doubt.NEGATIVE][rows] = convexity * (payoff(rate.mean) - values)

    def add_barriers(self, rows: slice, law: SmileLaw, payoff: Payoff) -> None:
        barriers = [payoff.strike] if isinstance(payoff, Above) else []
        for barrier in [payoff.lower, payoff.upper] if isinstance(payoff, Band) else barriers:
            x = np.where(np.isfinite(barrier), barrier - law.forward, 0.0)
            self._add_negative(rows, law.negative_chances(x)[:, -1])

    def add_whole_law(self, rows: slice, law: SmileLaw) -> None:
        for x in _INSIDE * law.quantile(_FAR).T:
            self._add_negative(rows, law.negative_chances(x).max(axis=1))

    def _add_negative(self, rows: slice, chances: Array) -> None:
        sizes = self._sizes[_Doubt.NO_LAW]
        sizes[rows] = np.maximum(sizes[rows], chances * (chances > _MATERIAL_CHANCE))

    def report(self) -> None:
        # One warning says that the integral has not converged.
        if (self._sizes[_Doubt.DIVERGES] > MATERIAL).any():
            self._sizes.pop(_Doubt.TRUNCATED, None)
        for doubt, sizes in self._sizes.items():
            count, worst = int((sizes > MATERIAL).sum()), sizes.argmax()
            if count:
                name, day = (
                    self._observation.group.conventions.name,
                    self._observation.fixings[worst],
                )
                others = f" (the worst of {count} fixings)" if count > 1 else ""
                warn(
                    f"{name} fixing on {iso(day)}{others}: {doubt.value.format(1e4 * sizes[worst])}"
                )
