"""Set each closed form beside an independent simulation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import inputs
from ..adapters.coupons import CouponReader
from ..adapters.targets import Target, floating_coupons
from ..dates import last_paid
from ..errors import ConvexityError, naming
from ..methods.numerics.rates import Array
from ..models.base import LiveModel
from ..models.gaussian import HullWhite
from ..pricers.base import backend_of
from ..pricers.batch import Batch
from ..pricers.model import ModelPricer, as_model_pricer
from ..products.codes import Contract, contracts_of
from ..table import BASIS_POINTS, PERCENT, Table, days
from .simulation import Simulator

MAX_ROWS = 2000
MAX_FIXINGS = 20_000
MAX_PATHS = 2_000_000
STANDARD_ERRORS = 4.0
# The overnight formulas are the continuous limit of the daily fixings that are simulated.
_DAILY_FIXING_ALLOWANCE_BP = 0.01
_ROUNDING_BP = 1e-6


class CrossCheck(Table):
    """A `Table` whose columns include `adjustment_bp`, `simulated_bp`, `stderr_bp` and `agrees`."""

    @property
    def agrees(self) -> bool:
        """Whether every row is within four standard errors, plus 0.01 bp for overnight rates."""
        return bool(self["agrees"].all())


def _simulator(pricer: ModelPricer, paths: int, seed: int) -> Simulator:
    model = pricer.model
    values = LiveModel(model).values() if isinstance(model, HullWhite) else {}
    if not values or any(steps.breaks for steps in values.values()) or values["a"].values[0] < 1e-4:
        raise ConvexityError(
            f"QuantLib simulates only HullWhite with a constant sigma and a constant a of at least "
            f'0.0001, not {model!r}; compare with ModelPricer(model, "monte_carlo")'
        )
    paths = inputs.whole_number("paths", paths, 100, MAX_PATHS)
    seed = inputs.whole_number("seed", seed, 0, 2**31)
    return Simulator(
        values["a"].values[0], values["sigma"].values[0], model.day_counter, paths, seed
    )


def cross_check(
    target: Target | Contract | Sequence[Contract],
    model: HullWhite | ModelPricer,
    *,
    paths: int = 20_000,
    seed: int = 0,
) -> CrossCheck:
    """Each closed form beside QuantLib's own Hull-White simulation, with its standard error.

    Args:
        target: A coupon, a QuantLib or structured leg, a swap or a bond; or a futures contract on a
            curve, or a list of those. Paid coupons are left out, and no coupon is changed.
        model: A `HullWhite` with constant parameters, or a `ModelPricer` on one to check its
            method.
        paths: The number of paths to simulate.
        seed: The seed of the random numbers. The same seed gives the same result.

    >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
    >>> cross_check(market.cms_leg("10Y", 2), pricer, paths=2000).agrees
    True
    """
    pricer = as_model_pricer(model)
    simulator = _simulator(pricer, paths, seed)
    if contracts := contracts_of(target):
        results = [backend_of(pricer).future(contract) for contract in contracts]
        forward, adjustment = np.array([(each.forward, each.adjustment) for each in results]).T
        names = {
            "contract": ([str(each) for each in contracts], ""),
            "end": (days([c.end for c in contracts]), ""),
        }
        allowance = np.array(
            [_DAILY_FIXING_ALLOWANCE_BP * (c.last_day >= c.start + 1) for c in contracts]
        )
        with naming("cross_check"):
            return _table(names, forward, adjustment, *simulator.futures(contracts), allowance)

    paid = last_paid()
    reader = CouponReader()
    coupons = [each for each in floating_coupons(target) if each.date().serialNumber() > paid]
    if not 0 < len(coupons) <= MAX_ROWS:
        raise ConvexityError(
            f"there are {len(coupons)} floating coupons to be paid; it checks 1 to {MAX_ROWS}"
        )
    readings = [reader(coupon) for coupon in coupons]
    terms = [each.terms for each in readings]
    parts = [part for each in terms for part in each.simple_parts]
    fixings = sum(len(part.period.fixings) if part.period else 1 for part in parts)
    if fixings > MAX_FIXINGS:
        raise ConvexityError(
            f"there are {fixings:,} fixings to simulate; the limit is {MAX_FIXINGS:,}"
        )
    rates = Batch(readings).rates(backend_of(pricer))
    # Pricing completes the terms of a coupon whose strikes could not be read before.
    terms = [each.terms for each in readings]
    names = {
        "fixing": (days([t.fixing for t in terms]), ""),
        "payment": (days([t.payment for t in terms]), ""),
    }
    with naming("cross_check"):
        simulated = simulator.coupons(terms, rates.forward)
    allowance = np.array([_DAILY_FIXING_ALLOWANCE_BP * bool(each.period) for each in terms])
    return _table(names, rates.forward, rates.rate - rates.forward, *simulated, allowance)


def _table(
    names: dict[str, tuple[Any, str]],
    forward: Array,
    adjustment: Array,
    simulated: Array,
    stderr: Array,
    allowance: Array,
) -> CrossCheck:
    agrees = (
        1e4 * (np.abs(adjustment - simulated) - STANDARD_ERRORS * stderr)
        <= allowance + _ROUNDING_BP
    )
    columns = names | {
        "forward": (forward, PERCENT),
        "rate": (forward + adjustment, PERCENT),
        "adjustment_bp": (1e4 * adjustment, BASIS_POINTS),
        "simulated_bp": (1e4 * simulated, BASIS_POINTS),
        "stderr_bp": (1e4 * stderr, BASIS_POINTS),
        "agrees": (agrees, ""),
    }
    return CrossCheck(columns, f"{agrees.sum()} of {len(agrees)} agree with the simulation.")
