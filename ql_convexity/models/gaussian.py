"""Gaussian models. Each is its bond volatility nu(t, T), with tau = T - t below.

A parameter is a number, a `ql.Quote` or a `ql.QuoteHandle`, and quotes stay live. Volatilities
are normal and in decimals, and may be `Piecewise`. Time runs from the evaluation date by
`day_counter`, which is Actual/365 (Fixed) by default. Each parameter is also an attribute.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar

import numpy as np
import QuantLib as ql
from scipy.special import hyp1f1

from .. import inputs
from ..errors import ConvexityError
from ..methods.gaussian.volatility import FunctionVolatility, MeanRevertingVolatility
from ..methods.numerics.integration import find_breaks
from ..methods.numerics.rates import Array
from ..methods.numerics.steps import Steps, all_breaks, decayed_time
from ..unions import Scalar
from . import parameters as p
from .base import Frozen, Model
from .functions import BREAK_HORIZON, called, require
from .parameters import Parameter

MAX_FACTORS = 50


class HullWhite(Model):
    """nu = sigma (1 - exp(-a tau)) / a. The mean reversion may be zero, negative or `Piecewise`.

    `a` is a decimal a year. `sigma` is a normal volatility a year, in decimals: 0.01 is 100 bp.

    >>> HullWhite(a=0.03, sigma=0.01)
    HullWhite(a=0.03, sigma=0.01)
    """

    _ranges: ClassVar = {"a": p.REVERSION, "sigma": p.VOLATILITY}

    def __init__(
        self, a: Parameter, sigma: Parameter, *, day_counter: ql.DayCounter | None = None
    ) -> None:
        super().__init__(day_counter, a=a, sigma=sigma)
        p.doubt_reversion(a)

    def _build(self, values: dict[str, Steps]) -> Frozen:
        return MeanRevertingVolatility((values["a"],), (values["sigma"],))


class HoLee(Model):
    """nu = sigma tau: Hull-White without mean reversion.

    `sigma` is a normal volatility a year, in decimals.

    >>> HoLee(0.01).sigma
    0.01
    """

    _ranges: ClassVar = {"sigma": p.VOLATILITY}

    def __init__(self, sigma: Parameter, *, day_counter: ql.DayCounter | None = None) -> None:
        super().__init__(day_counter, sigma=sigma)

    def _build(self, values: dict[str, Steps]) -> Frozen:
        return MeanRevertingVolatility((Steps.constant(0.0),), (values["sigma"],))


class G2(Model):
    """Two Hull-White factors (a, sigma) and (b, eta) with correlation rho, as in `ql.G2`.

    `a` and `b` are decimals a year, and `sigma` and `eta` normal volatilities in decimals.

    >>> G2(a=0.5, sigma=0.012, b=0.03, eta=0.01, rho=-0.7).rho
    -0.7
    """

    _ranges: ClassVar = {
        "a": p.REVERSION,
        "sigma": p.VOLATILITY,
        "b": p.REVERSION,
        "eta": p.VOLATILITY,
        "rho": p.CORRELATION,
    }

    def __init__(
        self,
        a: Parameter,
        sigma: Parameter,
        b: Parameter,
        eta: Parameter,
        rho: Scalar,
        *,
        day_counter: ql.DayCounter | None = None,
    ) -> None:
        super().__init__(day_counter, a=a, sigma=sigma, b=b, eta=eta, rho=rho)

    def _build(self, values: dict[str, Steps]) -> Frozen:
        reversions, sigmas = (values["a"], values["b"]), (values["sigma"], values["eta"])
        return MeanRevertingVolatility(reversions, sigmas, values["rho"].values[0])


class AminJarrow(Model):
    """nu = sigma0 tau + sigma1 tau^2 / 2: a forward-rate volatility linear in maturity.

    `sigma0` is a normal volatility in decimals, and `sigma1` its change for a year of maturity.

    >>> AminJarrow(0.01, -0.0001).sigma1
    -0.0001
    """

    _ranges: ClassVar = {"sigma0": p.VOLATILITY, "sigma1": p.VOLATILITY_SLOPE}

    def __init__(
        self, sigma0: Parameter, sigma1: Parameter, *, day_counter: ql.DayCounter | None = None
    ) -> None:
        super().__init__(day_counter, sigma0=sigma0, sigma1=sigma1)

    def _build(self, values: dict[str, Steps]) -> Frozen:
        level, slope = values["sigma0"], values["sigma1"]

        def bond_vol(time: Array, maturity: Array) -> Array:
            tau = maturity - time
            return (level(time) * tau + slope(time) * tau * tau / 2)[..., None]

        return FunctionVolatility(bond_vol, all_breaks(level, slope))


class MercurioMoraleda(Model):
    """A humped forward-rate volatility, sigma (1 + gamma tau) exp(-a tau); nu is its integral.

    `sigma` is a normal volatility a year, in decimals. `a` and `gamma` are decimals a year.

    >>> MercurioMoraleda(0.008, 0.2, 0.3).gamma
    0.3
    """

    _ranges: ClassVar = {"sigma": p.VOLATILITY, "a": p.CONSTANT_REVERSION, "gamma": p.HUMP}

    def __init__(
        self,
        sigma: Parameter,
        a: Scalar,
        gamma: Scalar,
        *,
        day_counter: ql.DayCounter | None = None,
    ) -> None:
        super().__init__(day_counter, sigma=sigma, a=a, gamma=gamma)

    def _build(self, values: dict[str, Steps]) -> Frozen:
        sigma, a, gamma = values["sigma"], values["a"].values[0], values["gamma"].values[0]

        def bond_vol(time: Array, maturity: Array) -> Array:
            tau = maturity - time
            # The integral of u exp(-a u) up to tau, in a form that holds at a = 0.
            hump = tau * tau / 2 * hyp1f1(2.0, 3.0, -a * tau)
            return (sigma(time) * (decayed_time(a, tau) + gamma * hump))[..., None]

        return FunctionVolatility(bond_vol, all_breaks(sigma))


class GaussianHJM(Model):
    """Any Gaussian model: nu = scale * bond_vol(t, T), with independent factors.

    `bond_vol` takes two arrays of one shape, with T >= t, and returns shape `(..., factors)`. It
    must be zero at T = t and must not change: use the live `scale` to move the model. Its jumps
    and kinks in t are found and integrated across.

    Times are in years, and a bond volatility is lognormal, in decimals.

    >>> model = GaussianHJM(lambda t, T: 0.01 * (T - t)[..., None])  # Ho-Lee
    """

    _ranges: ClassVar = {"scale": p.SCALE}

    def __init__(
        self,
        bond_vol: Callable[[Array, Array], Array],
        *,
        scale: Parameter = 1.0,
        day_counter: ql.DayCounter | None = None,
    ) -> None:
        self._bond_vol = inputs.instance("bond_vol", bond_vol, Callable, "a function of t and T")
        time = np.tile([[0.0], [0.7], [3.1], [9.3], [20.9]], 3)
        vols = self._checked(time, time + np.array([0.0, 1.0, 10.0]))
        message = "bond_vol is {}; it must be zero at maturity"
        require(np.abs(vols[:, 0]) < 1e-12, vols[:, 0], message, t=time[:, 0], T=time[:, 0])
        p.VOLATILITY.check("bond_vol(t, t + 1)", np.linalg.norm(vols[:, 1], axis=1).max())
        tenors = np.array([1.0, 10.0])
        self._breaks = find_breaks(
            lambda t: (self._checked(t[:, None] + 0 * tenors, t[:, None] + tenors) ** 2).sum(
                (1, 2)
            ),
            BREAK_HORIZON,
        )
        super().__init__(day_counter, bond_vol=bond_vol, scale=scale)

    def _checked(self, time: Array, maturity: Array) -> Array:
        vols = called("bond_vol", self._bond_vol, time, maturity)
        if vols.shape[:-1] != time.shape or not 0 < vols.shape[-1] <= MAX_FACTORS:
            raise ConvexityError(
                f"bond_vol returned shape {vols.shape} for times of shape {time.shape}; it must "
                f"add a last axis of 1 to {MAX_FACTORS} factors, as in values[..., None]"
            )
        require(np.isfinite(vols), vols, "bond_vol is {}; it must be finite", t=time, T=maturity)
        return vols

    def _build(self, values: dict[str, Steps]) -> Frozen:
        scale = values["scale"]
        return FunctionVolatility(
            lambda time, maturity: scale(time)[..., None] * self._checked(time, maturity),
            (*self._breaks, *all_breaks(scale)),
        )
