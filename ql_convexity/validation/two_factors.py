"""Exact risk-neutral paths of G2, with bonds from QuantLib's own `discountBond`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import QuantLib as ql
import scipy

from ..dates import date, today
from ..methods.numerics.rates import Array

# QuantLib's model refuses a volatility of exactly zero.
_NO_VOLATILITY = 1e-14


class TwoFactors:
    """Hull-White is the case with no second volatility. The model sits on a zero curve."""

    def __init__(
        self,
        day_counter: ql.DayCounter,
        a: float,
        sigma: float,
        b: float = 1.0,
        eta: float = 0.0,
        rho: float = 0.0,
    ) -> None:
        self.curve = ql.YieldTermStructureHandle(ql.FlatForward(date(today()), 0.0, day_counter))
        self.factors = 2 if eta else 1
        vols = np.maximum([sigma, eta], _NO_VOLATILITY).tolist()
        self._model = ql.G2(self.curve, a, vols[0], b, vols[1], rho)
        # The variables are the two factors and the integral of their sum.
        self._drift = np.array([[-a, 0, 0], [0, -b, 0], [1, 1, 0]])
        self._variance = np.zeros((3, 3))
        self._variance[:2, :2] = np.outer(vols, vols) * [[1, rho], [rho, 1]]

    def bonds(self, time: float, maturities: Sequence[float]) -> Callable[[Array], Array]:
        """`discountBond` is exponential in the factors, so three calls give it in every state."""
        states = [0.0, 0.0], [0.1, 0.0], [0.0, 0.1]
        prices = [
            [self._model.discountBond(time, t, state) for state in states] for t in maturities
        ]
        logs = np.log(prices)
        slopes = 10 * (logs[:, 1:] - logs[:, :1])

        def bonds_in(state: Array) -> Array:
            # The array has a column for every path, so it is worth changing in place.
            result = slopes @ state
            result += logs[:, :1]
            return np.exp(result, out=result)

        return bonds_in

    def _transition(self, span: float) -> tuple[Array, Array]:
        """The decay and the covariance over a step, by Van Loan's (1978) matrix exponential."""
        block = np.block([[-self._drift, self._variance], [np.zeros((3, 3)), self._drift.T]])
        exponential = scipy.linalg.expm(span * block)
        decay = exponential[3:, 3:].T
        return decay, decay @ exponential[:3, 3:]

    def paths(self, times: Sequence[float], pairs: int, seed: int) -> Iterator[tuple[Array, Array]]:
        """At each time, the factors and the discount factor. The second half is antithetic."""
        random = np.random.default_rng(seed)
        variables = np.zeros((3, pairs))
        covariance = np.zeros((3, 3))
        for span in np.diff(times, prepend=0.0):
            # The matrix exponential loses digits over a long step.
            for _ in range(count := int(np.ceil(span))):
                decay, shock = self._transition(span / count)
                sizes, axes = np.linalg.eigh(shock)
                draws = np.sqrt(np.maximum(sizes, 0.0))[:, None] * random.normal(size=(3, pairs))
                variables = decay @ variables + axes @ draws
                covariance = decay @ covariance @ decay.T + shock
            both = np.hstack([variables, -variables])
            yield both[:2], np.exp(-both[2] - covariance[2, 2] / 2)
