"""Gaussian models. Each is its bond volatility nu(t, T), with tau = T - t below.

A parameter is a number, a `ql.Quote` or a `ql.QuoteHandle`, and quotes stay live. Volatilities
are normal and in decimals, and may be `Piecewise`. Time runs from the evaluation date by
`day_counter`, which is Actual/365 (Fixed) by default. Each parameter is also an attribute.
"""

from collections.abc import Callable
from typing import ClassVar

import numpy as np
import QuantLib as ql
from scipy.special import hyp1f1

from .. import inputs
from ..methods import catalogue
from ..methods.gaussian.volatility import FunctionVolatility, MeanRevertingVolatility
from ..methods.numerics.integration import find_breaks
from ..methods.numerics.rates import Array
from ..methods.numerics.steps import Steps, all_breaks, decayed_time
from ..unions import Scalar
from . import parameters as p
from .base import Model, Process
from .functions import BREAK_HORIZON, check_zero_at_maturity, checked_bond_vol
from .parameters import Parameter


class HullWhite(Model):
    """One factor with mean reversion. The bond volatility is sigma (1 - exp(-a tau)) / a.

    Here tau is the time to maturity. Each parameter is a number, a live quote or `Piecewise`.

    Args:
        a: The mean reversion, a decimal a year. It may be zero or negative.
        sigma: The normal volatility of the short rate, in decimals: 0.01 is 100 bp a year.
        day_counter: Turns dates into years. It is Actual/365 (Fixed) by default.

    >>> import QuantLib as ql
    >>> from ql_convexity import HullWhite, ModelPricer, sample
    >>> market, day = sample.Market(), ql.Date(15, 1, 2035)
    >>> pricer = ModelPricer(HullWhite(a=0.03, sigma=0.01))
    >>> round(1e4 * pricer.cms(market.swap_index("10Y"), day, day).adjustment, 1)  # in bp
    32.1
    """

    _methods = catalogue.FOR_HULL_WHITE
    _ranges: ClassVar = {"a": p.REVERSION, "sigma": p.VOLATILITY}

    def __init__(
        self, a: Parameter, sigma: Parameter, *, day_counter: ql.DayCounter | None = None
    ) -> None:
        super().__init__(day_counter, a=a, sigma=sigma)

    def _build(self, values: dict[str, Steps]) -> Process:
        return MeanRevertingVolatility((values["a"],), (values["sigma"],))


class HoLee(Model):
    """Hull-White without mean reversion. The bond volatility is sigma times the time to maturity.

    Args:
        sigma: The normal volatility of the short rate, in decimals: 0.01 is 100 bp a year.
        day_counter: Turns dates into years. It is Actual/365 (Fixed) by default.

    >>> from ql_convexity import HoLee, ModelPricer, sample
    >>> market = sample.Market()  # sets the evaluation date
    >>> result = ModelPricer(HoLee(0.01)).implied_forward("SR3Z35", 96.0)
    >>> round(1e4 * result.adjustment, 1)  # the futures rate less the forward, in bp
    62.2
    """

    _methods = catalogue.FOR_HULL_WHITE
    _ranges: ClassVar = {"sigma": p.VOLATILITY}

    def __init__(self, sigma: Parameter, *, day_counter: ql.DayCounter | None = None) -> None:
        super().__init__(day_counter, sigma=sigma)

    def _build(self, values: dict[str, Steps]) -> Process:
        return MeanRevertingVolatility((Steps.constant(0.0),), (values["sigma"],))


class G2(Model):
    """Two correlated Hull-White factors, as in `ql.G2`.

    Args:
        a: The first factor's mean reversion, a decimal a year.
        sigma: The first factor's normal volatility, in decimals.
        b: The second factor's mean reversion, a decimal a year.
        eta: The second factor's normal volatility, in decimals.
        rho: The correlation of the two factors, which cannot be `Piecewise`.
        day_counter: Turns dates into years. It is Actual/365 (Fixed) by default.

    >>> import QuantLib as ql
    >>> from ql_convexity import G2, ModelPricer, sample
    >>> market, day = sample.Market(), ql.Date(15, 1, 2035)
    >>> pricer = ModelPricer(G2(a=0.5, sigma=0.012, b=0.03, eta=0.01, rho=-0.7))
    >>> round(1e4 * pricer.cms(market.swap_index("10Y"), day, day).adjustment, 1)  # in bp
    28.7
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

    def _build(self, values: dict[str, Steps]) -> Process:
        reversions = (values["a"], values["b"])
        sigmas = (values["sigma"], values["eta"])
        return MeanRevertingVolatility(reversions, sigmas, values["rho"].values[0])


class AminJarrow(Model):
    """A forward-rate volatility that is linear in the time to maturity, sigma0 + sigma1 tau.

    Args:
        sigma0: The normal volatility of the short rate, in decimals: 0.01 is 100 bp a year.
        sigma1: The change in that volatility for each year of maturity, in decimals.
        day_counter: Turns dates into years. It is Actual/365 (Fixed) by default.

    >>> import QuantLib as ql
    >>> from ql_convexity import AminJarrow, ModelPricer, sample
    >>> market, day = sample.Market(), ql.Date(15, 1, 2035)
    >>> pricer = ModelPricer(AminJarrow(sigma0=0.01, sigma1=-0.0001))
    >>> round(1e4 * pricer.cms(market.swap_index("10Y"), day, day).adjustment, 1)  # in bp
    44.9
    """

    _ranges: ClassVar = {"sigma0": p.VOLATILITY, "sigma1": p.VOLATILITY_SLOPE}

    def __init__(
        self, sigma0: Parameter, sigma1: Parameter, *, day_counter: ql.DayCounter | None = None
    ) -> None:
        super().__init__(day_counter, sigma0=sigma0, sigma1=sigma1)

    def _build(self, values: dict[str, Steps]) -> Process:
        level = values["sigma0"]
        slope = values["sigma1"]

        def bond_vol(time: Array, maturity: Array) -> Array:
            tau = maturity - time
            return (level(time) * tau + slope(time) * tau * tau / 2)[..., None]

        return FunctionVolatility(bond_vol, all_breaks(level, slope))


class MercurioMoraleda(Model):
    """A humped forward-rate volatility, sigma (1 + gamma tau) exp(-a tau), at maturity tau.

    Args:
        sigma: The normal volatility of the short rate, in decimals: 0.01 is 100 bp a year.
        a: The rate at which the volatility decays with maturity, a decimal a year.
        gamma: The rate at which it first rises, a decimal a year.
        day_counter: Turns dates into years. It is Actual/365 (Fixed) by default.

    >>> import QuantLib as ql
    >>> from ql_convexity import MercurioMoraleda, ModelPricer, sample
    >>> market, day = sample.Market(), ql.Date(15, 1, 2035)
    >>> pricer = ModelPricer(MercurioMoraleda(sigma=0.008, a=0.2, gamma=0.3))
    >>> round(1e4 * pricer.cms(market.swap_index("10Y"), day, day).adjustment, 1)  # in bp
    14.8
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

    def _build(self, values: dict[str, Steps]) -> Process:
        sigma = values["sigma"]
        a = values["a"].values[0]
        gamma = values["gamma"].values[0]

        def bond_vol(time: Array, maturity: Array) -> Array:
            tau = maturity - time
            # The integral of u exp(-a u) up to tau, in a form that holds at a = 0.
            hump = tau * tau / 2 * hyp1f1(2.0, 3.0, -a * tau)
            return (sigma(time) * (decayed_time(a, tau) + gamma * hump))[..., None]

        return FunctionVolatility(bond_vol, all_breaks(sigma))


class GaussianHJM(Model):
    """Any Gaussian model with independent factors, given by its bond volatility.

    Args:
        bond_vol: A function of two arrays of years, t and T >= t, of one shape. It returns the
            bond's lognormal volatility in decimals, of shape `(..., factors)`, which is zero at T =
            t. Its jumps and kinks in t are found and integrated across.
        scale: A factor on the volatility. `bond_vol` must not change, so move the model with a live
            quote here.
        day_counter: Turns dates into years. It is Actual/365 (Fixed) by default.

    >>> import QuantLib as ql
    >>> from ql_convexity import GaussianHJM, ModelPricer, sample
    >>> market, day = sample.Market(), ql.Date(15, 1, 2035)
    >>> pricer = ModelPricer(GaussianHJM(lambda t, T: 0.01 * (T - t)[..., None]))
    >>> round(1e4 * pricer.cms(market.swap_index("10Y"), day, day).adjustment, 1)  # in bp
    54.2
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
        check_zero_at_maturity(self._checked)
        tenors = np.array([1.0, 10.0])
        self._breaks = find_breaks(
            lambda t: (self._checked(t[:, None] + 0 * tenors, t[:, None] + tenors) ** 2).sum(
                (1, 2)
            ),
            BREAK_HORIZON,
        )
        super().__init__(day_counter, bond_vol=bond_vol, scale=scale)

    def _checked(self, time: Array, maturity: Array) -> Array:
        return checked_bond_vol(self._bond_vol, time, maturity)

    def _build(self, values: dict[str, Steps]) -> Process:
        scale = values["scale"]
        return FunctionVolatility(
            lambda time, maturity: scale(time)[..., None] * self._checked(time, maturity),
            (*self._breaks, *all_breaks(scale)),
        )
