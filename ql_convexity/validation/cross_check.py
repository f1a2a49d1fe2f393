"""Set each closed form beside an independent simulation."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import inputs
from ..adapters.coupons import CouponReader
from ..adapters.rights import early_end, read_rights
from ..adapters.targets import Target, floating_coupons
from ..dates import last_paid
from ..errors import check_count, check_limit, naming
from ..methods.numerics.rates import Array, Estimate
from ..models.base import Model
from ..pricers.base import engine_of
from ..pricers.batch import Batch
from ..pricers.model import ModelPricer, as_model_pricer, futures_rate_of
from ..products.codes import Contract, contracts_of
from ..products.terms import Terms
from ..table import BASIS_POINTS, MONEY, PERCENT, Table, days
from ..unions import YieldCurve
from .rights import SimulatedRights, compare_rights
from .simulation import coupon_adjustments, futures_adjustments
from .worlds import world_of

MAX_ROWS = 2000
MAX_FIXINGS = 20_000
MAX_PATHS = 2_000_000
STANDARD_ERRORS = 4.0
# The overnight formulas are the continuous limit of the daily fixings that are simulated.
_DAILY_FIXING_ALLOWANCE_BP = 0.01
_ROUNDING_BP = 1e-6
# A regression decides a little worse than the grid does. This is a share of the nominal.
_REGRESSION_ALLOWANCE = 1e-4


class CrossCheck(Table):
    """A `Table` whose columns include `adjustment_bp`, `simulated_bp`, `stderr_bp` and `agrees`."""

    @property
    def agrees(self) -> bool:
        """Whether every row is within four standard errors, plus a small allowance.

        That is 0.01 bp for an overnight rate, and 1 bp of nominal for a trade that can end early.
        """
        return bool(self["agrees"].all())


def cross_check(
    target: Target | Contract | Sequence[Contract],
    model: Model | ModelPricer,
    *,
    paths: int = 20_000,
    seed: int = 0,
    discount: YieldCurve | None = None,
) -> CrossCheck:
    """Each closed form beside an independent simulation, with its standard error.

    Hull-White and G2 run on QuantLib's own processes, and other models on their own equations.

    A trade that can end early has one row instead. That sets its `value` beside the `simulated`
    one, in which the rights come from a least-squares simulation.

    Args:
        target: A coupon, a QuantLib or structured leg, a swap or a bond; or a futures contract on a
            curve, or a list of those. Paid coupons are left out, and no coupon is changed.
        model: Any model, or a `ModelPricer` on one to check its method.
        paths: The number of paths to simulate. A regression is fitted on as many again.
        seed: The seed of the random numbers. The same seed gives the same result.
        discount: The discount curve of a trade that can end early. The default is that of its
            first floating rate.

    >>> from ql_convexity import HullWhite, ModelPricer, cross_check, sample
    >>> market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
    >>> cross_check(market.cms_leg("10Y", 2), pricer, paths=2000).agrees
    True
    """
    pricer = as_model_pricer(model)
    paths = inputs.whole_number("paths", paths, 100, MAX_PATHS)
    seed = inputs.whole_number("seed", seed, 0, 2**31)
    if (rights := early_end(target)) is not None:
        _check_fixings(
            [each.terms for each in read_rights(rights, CouponReader()).periods if each.terms]
        )
        with naming(f"the {rights.name}"):
            comparison = compare_rights(target, rights, pricer, discount, paths, seed)
        return _of_rights(comparison, rights.nominal)
    if contracts := contracts_of(target):
        results = [futures_rate_of(pricer, each) for each in contracts]
        forward, adjustment = np.array([(each.forward, each.adjustment) for each in results]).T
        names = {
            "contract": ([str(each) for each in contracts], ""),
            "end": (days([c.end for c in contracts]), ""),
        }
        allowance = np.array(
            [_DAILY_FIXING_ALLOWANCE_BP * (c.last_day >= c.start + 1) for c in contracts]
        )
        with naming("cross_check"):
            world = world_of(pricer.model, is_margined=True)
            simulated = futures_adjustments(world, contracts, paths, seed)
        return _table(names, forward, adjustment, simulated, allowance)

    paid = last_paid()
    reader = CouponReader()
    coupons = [each for each in floating_coupons(target) if each.date().serialNumber() > paid]
    check_count(len(coupons), MAX_ROWS, "floating coupons to be paid")
    readings = [reader(coupon) for coupon in coupons]
    _check_fixings([each.terms for each in readings])
    batch = Batch(readings)
    engine = engine_of(pricer)
    terms = batch.checked_terms(engine)
    rates = batch.rates(engine)
    names = {
        "fixing": (days([t.fixing for t in terms]), ""),
        "payment": (days([t.payment for t in terms]), ""),
    }
    with naming("cross_check"):
        simulated = coupon_adjustments(world_of(pricer.model), terms, rates.forward, paths, seed)
    allowance = np.array([_DAILY_FIXING_ALLOWANCE_BP * bool(each.period) for each in terms])
    return _table(names, rates.forward, rates.rate - rates.forward, simulated, allowance)


def _table(
    names: dict[str, tuple[Any, str]],
    forward: Array,
    adjustment: Array,
    estimate: Estimate,
    allowance: Array,
) -> CrossCheck:
    simulated, stderr = estimate.value, estimate.errors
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


def _check_fixings(terms: Sequence[Terms]) -> None:
    parts = [part for each in terms for part in each.simple_parts]
    fixings = sum(len(part.period.fixings) if part.period else 1 for part in parts)
    check_limit(fixings, MAX_FIXINGS, "fixings to simulate")


def _of_rights(own: SimulatedRights, nominal: float) -> CrossCheck:
    allowed = STANDARD_ERRORS * own.stderr + _REGRESSION_ALLOWANCE * nominal
    agrees = abs(own.rights - own.simulated_rights) <= allowed
    columns: dict[str, tuple[Any, str]] = {
        "straight_value": ([own.straight], MONEY),
        "value": ([own.straight + own.rights], MONEY),
        "simulated": ([own.straight + own.simulated_rights], MONEY),
        "stderr": ([own.stderr], MONEY),
        "agrees": ([agrees], ""),
    }
    return CrossCheck(columns, "Only the rights are simulated.")
