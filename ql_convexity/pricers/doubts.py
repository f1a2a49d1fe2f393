"""Warnings about the wings of a replication."""

from __future__ import annotations

import numpy as np

from ..adapters.term_rates import TermObservation
from ..dates import iso
from ..errors import warn
from ..methods.numerics.payoffs import Clip, Payoff
from ..methods.numerics.rates import Array, take
from ..methods.smile.replication import Replication

# Trouble matters above both 0.05 bp and 1% of the adjustment.
_MATERIAL, _MATERIAL_SHARE = 5e-6, 0.01


class WingDoubts:
    """Gathers what is doubtful about a group's replications, to warn once of the worst."""

    _MESSAGES = (
        "the replication integral has not converged: about {:.3g} bp lie beyond its bounds; widen "
        "bounds=, or tame the wings with cutoff=",
        "the smile has arbitrage worth {:.3g} bp of the adjustment; repair it or set cutoff=",
        "the option's time value is negative by {:.3g} bp, because the annuity mapping turns "
        'negative in the wings; narrow bounds=, set cutoff= or use mapping="non_parallel"',
    )

    def __init__(self, observation: TermObservation) -> None:
        self._observation = observation
        self._sizes = np.zeros((len(self._MESSAGES), len(observation.fixings)))

    def add(
        self,
        rows: slice,
        replication: Replication,
        payoff: Payoff = None,
        values: Array | None = None,
    ) -> None:
        sizes = self._sizes[:, rows]
        sizes[0], sizes[1] = replication.truncation(), replication.arbitrage()
        if isinstance(payoff, Clip):
            own = take(payoff, rows)
            convexity = np.isfinite(own.floor) * 1.0 - np.isfinite(own.cap)
            sizes[2] = convexity * (own(replication.mean) - values)
        adjustment = np.abs(replication.mean - replication.forward)
        sizes[:2] *= sizes[:2] > _MATERIAL_SHARE * adjustment

    def report(self) -> None:
        for message, sizes in zip(self._MESSAGES, self._sizes):
            count, worst = int((sizes > _MATERIAL).sum()), sizes.argmax()
            if count:
                name, day = (
                    self._observation.group.conventions.name,
                    self._observation.fixings[worst],
                )
                others = f" (the worst of {count} fixings)" if count > 1 else ""
                warn(f"{name} fixing on {iso(day)}{others}: {message.format(1e4 * sizes[worst])}")
