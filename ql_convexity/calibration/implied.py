"""Parameters implied by the convexity that the market quotes: futures prices and CMS spreads."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares, lsq_linear

from .. import inputs, internal
from ..errors import ConvexityError, ConvexityWarning, naming, warn
from ..futures import contracts
from ..futures.codes import Strip, strip
from ..methods.numerics.rates import Array
from ..models.gaussian import HullWhite
from ..models.parameters import MAX_VOLATILITY
from ..pricers.market import MarketPricer
from ..pricers.model import ModelPricer
from ..risk.book import Book
from ..table import BASIS_POINTS, Table
from ..unions import Leg, Scalar, YieldCurve

_REVERSION_RANGE = -0.3, 1.0


@dataclass(frozen=True)
class ImpliedVolatility:
    """`residuals` are each contract's gap to the curve less its fitted part, in bp.

    `basis` is the fitted constant, in decimals, by which IBOR contracts lie above the curve.
    """

    sigma: float
    model: HullWhite
    basis: float
    residuals: Array
    table: Table

    def __repr__(self) -> str:
        return f"{self.model!r}\n{self.table!r}"


def implied_volatility(
    prices: Strip, curve: YieldCurve, a: Scalar, *, fit_basis: bool = True
) -> ImpliedVolatility:
    """The Hull-White volatility that best explains futures rates less a curve's forwards.

    `curve` is an OIS curve that was not built from these futures, and `a` is the mean reversion.
    IBOR contracts also lie above it by a basis, which is fitted as one constant. Turn that off
    with `fit_basis=False` if `curve` is their own forecast curve.

    A price is 100 less the rate in percent, and `a` is a decimal a year.

    >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
    >>> contract = future("ER3Z29", market.overnight)
    >>> price = 100 * (1 - pricer.future(contract).rate)
    >>> round(implied_volatility({contract: price}, market.discount, a=0.03).sigma, 6)
    0.01
    """
    handle, pairs = inputs.handle("curve", curve, "YieldTermStructure"), strip(prices)
    futures, a = [contract for contract, _ in pairs], inputs.current("a", a)
    rates, forwards = np.empty((2, len(pairs)))
    for i, (contract, price) in enumerate(pairs):
        with naming(contract):
            rates[i], forwards[i] = contracts.futures_rate(price), contract._on(handle)._forward()
    gaps = 1e4 * (rates - forwards)
    has_basis = np.array([fit_basis and isinstance(each, contracts.IborFuture) for each in futures])
    if len(futures) <= has_basis.any():
        raise ConvexityError("one IBOR contract cannot give both a volatility and a basis")

    def adjustments(sigma: float) -> Array:
        growths = internal.engine(ModelPricer(HullWhite(a, sigma))).growths(futures).value
        return 1e4 * np.array([*map(contracts.adjustment_from_rate, futures, rates, growths)])

    # An adjustment is nearly linear in the variance, so a few linear fits converge.
    sigma, basis = 0.01, 0.0
    for _ in range(8):
        shape = adjustments(sigma)
        if not shape.max() > 1e-9:
            raise ConvexityError("the contracts are too near expiry to show any volatility")
        design = np.column_stack([shape, has_basis])[:, : 1 + has_basis.any()]
        limits = np.array([[0.0, -np.inf], [(MAX_VOLATILITY / sigma) ** 2, np.inf]])[
            :, : design.shape[1]
        ]
        ratio, basis = np.append(lsq_linear(design, gaps, limits, method="bvls").x, 0.0)[:2]
        sigma = min(sigma * float(np.sqrt(ratio)), MAX_VOLATILITY)
        if not sigma:
            warn(
                "the futures rates do not lie above the curve's forwards, so the best "
                "volatility is zero"
            )
            break
    fitted = adjustments(sigma)
    residuals = gaps - fitted - basis * has_basis
    columns = {
        "contract": ([str(each) for each in futures], ""),
        "gap_bp": (gaps, BASIS_POINTS),
        "adjustment_bp": (fitted, BASIS_POINTS),
        "residual_bp": (residuals, BASIS_POINTS),
    }
    table = Table(columns, f"Basis {basis:.3f} bp." if has_basis.any() else "")
    return ImpliedVolatility(sigma, HullWhite(a, sigma), float(basis) / 1e4, residuals, table)


@dataclass(frozen=True)
class ImpliedMeanReversion:
    """A new `pricer` with the fitted value. `errors` are model less quoted spreads, in bp."""

    mean_reversion: float
    pricer: MarketPricer
    errors: Array


def implied_mean_reversion(
    pricer: MarketPricer,
    quotes: Iterable[tuple[Leg, Leg, Scalar]],
    discount: YieldCurve,
    *,
    tolerance_bp: float = 5.0,
) -> ImpliedMeanReversion:
    """Fit a `MarketPricer`'s mean reversion to quoted CMS spreads.

    Each quote is `(cms_leg, funding_leg, spread)`: the decimal spread over the funding leg that
    makes it worth the CMS leg. The funding leg may be another CMS leg, with the difference of two
    quotes as the spread. An error beyond `tolerance_bp` draws a warning that the fit is poor, and
    so does a fit at either end of the range searched, -0.3 to 1.

    >>> market = sample.Market()
    >>> euribor = ql.IborLeg([1e6], market.schedule(10, "6M"), market.ibor)
    >>> quotes = [(market.cms_leg("10Y", 10, "6M"), euribor, 0.00264)]
    >>> fit = implied_mean_reversion(MarketPricer(market.atm), quotes, market.discount)
    >>> round(fit.mean_reversion, 3)
    0.016
    """
    inputs.instance("pricer", pricer, MarketPricer, "a MarketPricer")
    if not internal.engine(pricer).uses_mean_reversion:
        raise ConvexityError(
            'only the mappings "linear_tsr" and "non_parallel" have a mean reversion, '
            'and "hull" has none'
        )
    quotes = inputs.items("quotes", quotes)
    if not quotes or any(
        not isinstance(quote, tuple | list) or len(quote) != 3 for quote in quotes
    ):
        raise ConvexityError("quotes must be a list of (cms_leg, funding_leg, spread)")
    cms_legs, funding_legs, spreads = zip(*quotes)
    quoted = 1e4 * np.array([inputs.current("each spread", spread) for spread in spreads])
    book = Book([*cms_legs, *funding_legs])
    annuities = book._annuities(discount)[len(quotes) :]
    if not annuities.all():
        raise ConvexityError("a funding leg has no floating coupon left to pay the spread on")

    def errors(trial: MarketPricer) -> Array:
        cms, funding = book.npv(trial, discount).reshape(2, -1)
        return 1e4 * (cms - funding) / annuities - quoted

    start = np.clip(inputs.current("mean_reversion", pricer.mean_reversion), *_REVERSION_RANGE)
    with warnings.catch_warnings():
        # The fitted pricer repeats any warning that matters, once.
        warnings.simplefilter("ignore", ConvexityWarning)
        # Offset by one, because the solver sizes its first step by its start, which may be zero.
        best = (
            least_squares(
                lambda x: errors(internal.replaced(pricer, mean_reversion=x[0] - 1)),
                [start + 1],
                bounds=np.add(_REVERSION_RANGE, 1),
                diff_step=1e-5,
            ).x[0]
            - 1
        )
    fitted = internal.replaced(pricer, mean_reversion=float(best))
    misses = errors(fitted)
    if np.abs(misses).max() > inputs.number("tolerance_bp", tolerance_bp):
        worst = int(np.abs(misses).argmax())
        warn(
            f"the fit is poor: quote {worst} is off by {misses[worst]:.1f} bp; check the "
            "wings of the smile"
        )
    elif np.isclose(best, _REVERSION_RANGE, rtol=0, atol=1e-4).any():
        warn(f"the fit stopped at {best:.1f}, the end of its range, so the quotes imply no value")
    return ImpliedMeanReversion(float(best), fitted, misses)
