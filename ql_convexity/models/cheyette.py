"""The Cheyette model: one factor, with a volatility that depends on the level of rates."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, ClassVar

import numpy as np
import QuantLib as ql

from .. import inputs
from ..dates import Clock
from ..errors import ConvexityError, naming
from ..methods.cheyette.dynamics import CheyetteDynamics, LocalVol
from ..methods.numerics.integration import find_breaks
from ..methods.numerics.rates import Array
from ..methods.numerics.steps import Steps, all_breaks
from . import parameters as p
from .base import Frozen, Model
from .functions import BREAK_HORIZON, called, require
from .parameters import Held, Parameter

_TIMES = np.array([0.0, 0.3, 1.1, 2.3, 4.1, 7.3, 12.7, 23.0, 41.0])
_SAMPLE = np.meshgrid(_TIMES, [0.0, -0.01, 0.01], [0.0, 0.001], indexing="ij")


class LinearLocalVol:
    """eta = sigma * clip(1 + skew * x, lower, upper), with x the short rate less its forward.

    `sigma` and `skew` are numbers, live quotes or `Piecewise`. A skew of 10 raises the volatility
    by a tenth when rates rise by 100 bp.

    `sigma` is a normal volatility and x a rate, both in decimals. The limits are multiples.

    >>> float(LinearLocalVol(0.01, 10)(t=1.0, x=0.01, y=0.0).round(6))
    0.011
    """

    def __init__(
        self, sigma: Parameter, skew: Parameter, *, lower: float = 0.2, upper: float = 3.0
    ) -> None:
        self._sigma, self._skew = sigma, skew
        with naming("LinearLocalVol"):
            self._limits = inputs.number("lower", lower), inputs.number("upper", upper)
            if not 0 <= lower <= 1 <= upper:
                raise ConvexityError(
                    f"the limits {self._limits} must have 0 <= lower <= 1 <= upper"
                )
            self(0.0, 0.0, 0.0)

    @property
    def sigma(self) -> Parameter:
        return self._sigma

    @property
    def skew(self) -> Parameter:
        return self._skew

    def _function(self, sigma: Steps, skew: Steps) -> LocalVol:
        lower, upper = self._limits
        return lambda time, x, _: sigma(time) * np.clip(1 + skew(time) * x, lower, upper)

    def __call__(self, t: Array | float, x: Array | float, y: Array | float) -> Array:
        clock = Clock(ql.Actual365Fixed())
        sigma = p.freeze("sigma", self._sigma, p.VOLATILITY, clock)
        function = self._function(sigma, p.freeze("skew", self._skew, p.SKEW, clock))
        return function(*np.broadcast_arrays(t, x, y))

    def __repr__(self) -> str:
        lower, upper = self._limits
        return f"LinearLocalVol({self._sigma!r}, {self._skew!r}, lower={lower}, upper={upper})"

    def __reduce__(self) -> tuple[Any, ...]:
        return restore_local_vol, (p.storable(self._sigma), p.storable(self._skew), *self._limits)


def restore_local_vol(
    sigma: Parameter, skew: Parameter, lower: float, upper: float
) -> LinearLocalVol:
    """Open a pickle. Pickles name this function, so it must stay where it is."""
    return LinearLocalVol(sigma, skew, lower=lower, upper=upper)


class Cheyette(Model):
    """dx = (y - a x) dt + scale * eta(t, x, y) dW, and dy = ((scale * eta)^2 - 2 a y) dt.

    The short rate is its forward plus x. `a` may be `Piecewise`. `eta` is a `LinearLocalVol`, or
    a function of three arrays of one shape that is finite and not negative where the state can
    go. A constant `eta` is Hull-White. QuantLib cannot see a function change, so move one with
    the live `scale`.

    Times are in years. `a`, x and the normal volatility `eta` are decimals.

    >>> model = Cheyette(0.03, LinearLocalVol(sigma=0.01, skew=10))
    """

    _ranges: ClassVar = {"a": p.REVERSION, "sigma": p.VOLATILITY, "skew": p.SKEW, "scale": p.SCALE}

    def __init__(
        self,
        a: Parameter,
        eta: LinearLocalVol | LocalVol,
        *,
        scale: Parameter = 1.0,
        day_counter: ql.DayCounter | None = None,
    ) -> None:
        self._eta = inputs.instance("eta", eta, Callable, "a LinearLocalVol or a function")
        super().__init__(day_counter, a=a, eta=eta, scale=scale)
        p.doubt_reversion(a)

    @property
    def _parameters(self) -> dict[str, Held]:
        own = {name: self._arguments[name] for name in ("a", "scale")}
        if isinstance(self._eta, LinearLocalVol):
            own.update(sigma=self._eta.sigma, skew=self._eta.skew)
        return own

    def _replace(self, **changes: Any) -> Model:
        eta = self._eta
        if isinstance(eta, LinearLocalVol):
            values = changes.pop("sigma", eta.sigma), changes.pop("skew", eta.skew)
            eta = restore_local_vol(*values, *eta._limits)
        return super()._replace(eta=eta, **changes)

    def _checked(self, time: Array, x: Array, y: Array) -> Array:
        vols = called("eta", self._eta, time, x, y)
        if vols.shape not in (x.shape, ()):
            raise ConvexityError(
                f"eta returned shape {vols.shape} for arguments of shape {x.shape}; they must match"
            )
        vols = np.broadcast_to(vols, x.shape)
        problem = "eta is {}; it must be finite and not negative, so clip it with np.clip"
        require(np.isfinite(vols) & (vols >= 0), vols, problem, t=time, x=x, y=y)
        return vols

    def _fingerprint(self) -> Hashable:
        # A function that reads outside state must not be served a solution from before it changed.
        return isinstance(self._eta, LinearLocalVol) or self._checked(*_SAMPLE).tobytes()

    def _build(self, values: dict[str, Steps]) -> Frozen:
        breaks, scale, eta = all_breaks(*values.values()), values["scale"], self._checked
        if isinstance(self._eta, LinearLocalVol):
            local_vol = self._eta._function(values["sigma"], values["skew"])
        else:
            local_vol = eta
            breaks += find_breaks(
                lambda t: eta(t, 0 * t, 0 * t) + eta(t, 0 * t + 0.01, 0 * t), BREAK_HORIZON
            )

        def scaled(time: Array, x: Array, y: Array) -> Array:
            return scale(time) * local_vol(time, x, y)

        p.VOLATILITY.check("eta(t, 0, 0)", scaled(_TIMES, 0 * _TIMES, 0 * _TIMES).max())
        return CheyetteDynamics(values["a"], local_vol if scale.values == (1,) else scaled, breaks)
