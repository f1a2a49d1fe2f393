"""What single prices imply: a volatility from futures, and a correlation from a spread option."""

from dataclasses import dataclass

import numpy as np
import scipy

from .. import inputs
from ..errors import ConvexityError, naming, quietly, warn
from ..market.forwards.indexes import RateIndex
from ..methods.numerics.rates import Array
from ..models.gaussian import HullWhite
from ..models.parameters import MAX_VOLATILITY
from ..pricers.base import Pricer, reads_smiles
from ..pricers.market import MarketPricer
from ..pricers.model import ModelPricer, futures_growths
from ..pricers.quanto import QuantoPricer
from ..products import futures_terms as contracts
from ..products.codes import Strip, strip
from ..table import BASIS_POINTS, Table
from ..unions import Day, OptionKind, Scalar, YieldCurve

# A digital's price need not be monotone in the correlation, so look for every root between these.
_CORRELATIONS = np.cos(np.linspace(np.pi, 0.0, 13))
_SAME_PRICE = 1e-14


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

    Args:
        prices: A mapping from contracts or codes to prices. A price is 100 less the rate in
            percent, as a number or a live quote.
        curve: An OIS curve that was not built from these futures.
        a: The mean reversion, a decimal a year. It may be zero or negative.
        fit_basis: Whether IBOR contracts also lie above the curve by a basis, which is fitted as
            one constant. Pass False if `curve` is their own forecast curve.

    >>> from ql_convexity import HullWhite, ModelPricer, future, implied_volatility, sample
    >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
    >>> contract = future("ER3Z29", market.overnight)
    >>> price = 100 * (1 - pricer.future(contract).rate)
    >>> round(implied_volatility({contract: price}, market.discount, a=0.03).sigma, 6)
    0.01
    """
    handle = inputs.handle("curve", curve, "YieldTermStructure")
    pairs = strip(prices)
    futures = [contract for contract, _ in pairs]
    a = inputs.current("a", a)
    rates, forwards = np.empty((2, len(pairs)))
    for i, (contract, price) in enumerate(pairs):
        with naming(contract):
            rates[i] = contracts.futures_rate(price)
            forwards[i] = contract.on(handle).forward()
    gaps = 1e4 * (rates - forwards)
    has_basis = np.array([fit_basis and isinstance(each, contracts.IborTerms) for each in futures])
    if len(futures) <= has_basis.any():
        raise ConvexityError("one IBOR contract cannot give both a volatility and a basis")

    def adjustments(sigma: float) -> Array:
        growths = futures_growths(ModelPricer(HullWhite(a, sigma)), futures).value
        return 1e4 * np.array([*map(contracts.adjustment_from_rate, futures, rates, growths)])

    # An adjustment is nearly linear in the variance, so a few linear fits converge.
    sigma = 0.01
    for _ in range(8):
        shape = adjustments(sigma)
        if not shape.max() > 1e-9:
            raise ConvexityError("the contracts are too near expiry to show any volatility")
        limits = [0.0, -np.inf], [(MAX_VOLATILITY / sigma) ** 2, np.inf]
        design = np.column_stack([shape, has_basis])
        ratio, basis = scipy.optimize.lsq_linear(design, gaps, limits, method="bvls").x
        sigma = min(sigma * float(np.sqrt(ratio)), MAX_VOLATILITY)
        if not sigma:
            warn(
                "the futures rates do not lie above the curve's forwards, so the best "
                "volatility is zero"
            )
            break
    fitted = adjustments(sigma)
    residuals = gaps - fitted - basis * has_basis
    if sigma:
        _warn_if_unexplained(fitted, residuals, has_basis)
    columns = {
        "contract": ([str(each) for each in futures], ""),
        "gap_bp": (gaps, BASIS_POINTS),
        "adjustment_bp": (fitted, BASIS_POINTS),
        "residual_bp": (residuals, BASIS_POINTS),
    }
    table = Table(columns, f"Basis {basis:.3f} bp." if has_basis.any() else "")
    return ImpliedVolatility(sigma, HullWhite(a, sigma), float(basis) / 1e4, residuals, table)


def _warn_if_unexplained(adjustments: Array, residuals: Array, has_basis: Array) -> None:
    """A curve with the wrong shape between its pillars gives gaps that no volatility explains."""
    spare_contracts = len(residuals) - 1 - has_basis.any()
    if spare_contracts < 1:
        return
    # A basis explains the mean of its contracts' adjustments just as well.
    telling = adjustments - has_basis * adjustments[has_basis].sum() / max(has_basis.sum(), 1)
    explained, unexplained = telling @ telling, residuals @ residuals
    if unexplained > explained:
        warn(
            f"the volatility explains only {explained / (explained + unexplained):.0%} of the gaps "
            f"to the curve, which leaves residuals of up to {np.abs(residuals).max():.1f} bp; "
            "use fit_curve with imply_volatility=True, which compares the futures with the swaps"
        )


def implied_correlation(
    pricer: MarketPricer | QuantoPricer,
    index1: RateIndex,
    index2: RateIndex,
    fixing_date: Day,
    payment_date: Day,
    strike: float,
    kind: OptionKind,
    price: float,
) -> float:
    """The correlation at which `spread_option` gives a price.

    Args:
        pricer: A `MarketPricer`, or a `QuantoPricer` on one.
        index1: The first rate: an IBOR index, a swap index, or a swap from `TwoCurves.swap`.
        index2: The rate that is subtracted from the first.
        fixing_date: The date on which the rate fixes.
        payment_date: The date of payment, which is not before the fixing.
        strike: A decimal: 3% is 0.03.
        kind: "cap", "floor", "digital_cap" or "digital_floor". A digital pays one.
        price: The option's undiscounted expected payoff, in decimals.

    Raises:
        ConvexityError: No correlation gives that price, or more than one does.

    >>> import QuantLib as ql
    >>> from ql_convexity import MarketPricer, fit_smiles, implied_correlation, sample
    >>> market, day = sample.Market(), ql.Date(15, 1, 2035)
    >>> pricer = MarketPricer(fit_smiles(market.cube))
    >>> option = market.swap_index("10Y"), market.swap_index("2Y"), day, day, 0.0, "cap"
    >>> round(implied_correlation(pricer, *option, price=0.006), 3)
    0.85
    """
    if not (isinstance(pricer, Pricer) and reads_smiles(pricer)):
        raise ConvexityError(
            f"pricer must be a MarketPricer, or a QuantoPricer on one, not {inputs.shown(pricer)}"
        )
    target = inputs.number("price", price)

    def miss(correlation: float) -> float:
        terms = index1, index2, fixing_date, payment_date, strike, kind
        return pricer.spread_option(*terms, correlation=float(correlation)) - target

    miss(0.0)  # For its warnings, which the search would repeat.
    with quietly():
        misses = np.array([miss(each) for each in _CORRELATIONS])
        if np.ptp(misses) < _SAME_PRICE:
            raise ConvexityError("the option's price does not depend on the correlation")
        misses[np.abs(misses) < _SAME_PRICE] = 0.0
        signs = np.sign(misses)
        roots = _CORRELATIONS[signs == 0].tolist() + [
            scipy.optimize.brentq(miss, *_CORRELATIONS[i : i + 2], xtol=1e-13)
            for i in np.flatnonzero(signs[:-1] * signs[1:] < 0)
        ]
    if not roots:
        raise ConvexityError(
            f"no correlation gives a price of {target:.6g}: it lies between "
            f"{target + misses.min():.6g} and {target + misses.max():.6g}"
        )
    if len(roots) > 1:
        raise ConvexityError(
            f"the correlations {min(roots):.4f} and {max(roots):.4f} both give that price"
        )
    return float(roots[0])
