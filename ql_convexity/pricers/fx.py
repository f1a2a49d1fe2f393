"""The exchange rate of a quanto."""

import numpy as np
import QuantLib as ql

from .. import inputs, slips
from ..clock import Clock
from ..errors import ConvexityError
from ..market.vols.structures import fx_volatility
from ..methods.numerics.rates import Array
from ..models.parameters import CORRELATION, freeze
from ..unions import FxVol, Scalar

MAX_FX_VOL = 2.0


def _checked(vols: Array) -> Array:
    if (bad := ~((vols >= 0) & (vols <= MAX_FX_VOL))).any():
        raise ConvexityError(f"fx_vol is {vols[bad][0]:g}, outside [0, {MAX_FX_VOL:g}]; 10% is 0.1")
    slips.check_fx_volatility(float(vols.max()))
    return vols


class Fx:
    """A quanto's inputs, frozen for one pricing."""

    def __init__(
        self, vol: FxVol, strike: Scalar | None, correlation: Scalar, clock: Clock
    ) -> None:
        live = ql.Quote | ql.QuoteHandle | ql.BlackVolTermStructureHandle
        self.observables = [each for each in (vol, strike, correlation) if isinstance(each, live)]
        self._correlation = freeze("correlation", correlation, CORRELATION, clock).values[0]
        self._strike = None if strike is None else inputs.current("fx_strike", strike)
        if not isinstance(vol, ql.BlackVolTermStructureHandle):
            vol = _checked(np.array([inputs.current("fx_vol", vol)]))
        self._vol = vol

    def covariance(self, fixings: Array) -> Array:
        """The rate's correlation with the FX forward, times the volatility of that."""
        vols = self._vol
        if not isinstance(vols, np.ndarray):
            vols = _checked(fx_volatility(vols, fixings, self._strike))
        return np.broadcast_to(self._correlation * vols, fixings.shape)
