"""Rates paid in another currency."""

from copy import copy
from typing import Any, Self

import QuantLib as ql

from ..errors import ConvexityError
from ..unions import FxVol, Scalar
from .base import Parameters, Pricer, checked_pricer
from .engine import Engine
from .fx import Fx


class QuantoPricer(Pricer):
    """Another pricer's rates, paid one for one in a different currency.

    The rate drifts by -correlation * fx_vol * its own volatility, so a positive correlation lowers
    it. On a `SmileSurface`, a Gaussian copula joins the rate's whole distribution with the FX rate.

    Args:
        pricer: The `ModelPricer` or `MarketPricer` of the rates in their own currency.
        fx_vol: The lognormal FX volatility in decimals: a number, a quote or a
            `ql.BlackVolTermStructure`.
        correlation: The correlation of the rate with the FX forward, which is quoted in payment
            currency per unit of the rate's currency.
        fx_strike: The exchange rate at which to read an FX volatility that has a smile.

    >>> import QuantLib as ql
    >>> from ql_convexity import MarketPricer, QuantoPricer, sample
    >>> market = sample.Market()
    >>> pricer = QuantoPricer(MarketPricer(market.cube), fx_vol=0.1, correlation=0.3)
    >>> index, day = market.swap_index("10Y"), ql.Date(15, 1, 2035)
    >>> round(1e4 * pricer.cms(index, day, day).adjustment, 1)
    5.4
    """

    def __init__(
        self, pricer: Pricer, fx_vol: FxVol, correlation: Scalar, *, fx_strike: Scalar | None = None
    ) -> None:
        self._pricer = checked_pricer(pricer)
        if pricer._engine().fx is not None:
            raise ConvexityError("pricer is already a QuantoPricer; give the pricer inside it")
        if isinstance(fx_vol, ql.BlackVolTermStructure):
            fx_vol = ql.BlackVolTermStructureHandle(fx_vol)
        self._fx = fx_vol, fx_strike, correlation
        self._engine()

    @property
    def pricer(self) -> Pricer:
        return self._pricer

    def _engine(self) -> Engine:
        engine = self._pricer._engine()
        engine.fx = Fx(*self._fx, engine.market.clock)
        return engine

    def _reads_smiles(self) -> bool:
        return self._pricer._reads_smiles()

    def _parameters(self) -> Parameters:
        return self._pricer._parameters()

    def _replaced(self, **changes: Any) -> Self:
        other = copy(self)
        other._pricer = self._pricer._replaced(**changes)
        return other

    def __repr__(self) -> str:
        return f"QuantoPricer({self._pricer!r})"
