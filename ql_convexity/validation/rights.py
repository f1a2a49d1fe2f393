"""Set the value of a trade that can end early beside a least-squares simulation."""

from __future__ import annotations

from typing import NamedTuple

from ..adapters.coupons import CouponReader
from ..adapters.rights import RightsReading, read_rights
from ..errors import ConvexityError
from ..models.base import LiveModel, Model
from ..models.gaussian import G2, HullWhite
from ..pricers.base import backend_of
from ..pricers.batch import Subsets
from ..pricers.exercise.valuation import Rights
from ..pricers.model import ModelPricer
from ..products.rights import EarlyEnd
from ..risk.discounting import Discounting
from ..risk.flows import read_flows
from ..unions import YieldCurve
from .least_squares import simulate_rights
from .two_factors import TwoFactors

# The simulation keeps a few numbers for each path and period.
MAX_PATHS_TIMES_PERIODS = 50_000_000


class Comparison(NamedTuple):
    straight: float
    rights: float
    simulated_rights: float
    stderr: float


def _two_factors(model: Model) -> TwoFactors:
    values = LiveModel(model).values() if isinstance(model, HullWhite | G2) else {}
    plain = {name: steps.values[0] for name, steps in values.items() if not steps.breaks}
    if not values or len(plain) < len(values) or min(plain["a"], plain.get("b", 1.0)) < 1e-4:
        raise ConvexityError(
            "rights are simulated only under HullWhite or G2, with constant parameters and mean "
            f"reversions of at least 0.0001, and not under {model!r}"
        )
    return TwoFactors(model.day_counter, **plain)


def _own_curve(reading: RightsReading) -> YieldCurve:
    for period in reading.periods:
        if period.terms is not None:
            return period.terms.simple_parts[0].handles[-1]
    raise ConvexityError("it has no floating rate whose curve could discount it; give discount")


def compare_rights(
    target: object,
    terms: EarlyEnd,
    pricer: ModelPricer,
    discount: YieldCurve | None,
    paths: int,
    seed: int,
) -> Comparison:
    model = _two_factors(pricer.model)
    reading = read_rights(terms, CouponReader())
    if paths * len(reading.periods) > MAX_PATHS_TIMES_PERIODS:
        raise ConvexityError(
            f"{paths:,} paths of {len(reading.periods):,} flows are too many; the limit of their "
            f"product is {MAX_PATHS_TIMES_PERIODS:,}"
        )
    discount = _own_curve(reading) if discount is None else discount
    flows = read_flows([target])
    discounting = Discounting(flows, discount)
    backend = backend_of(pricer)
    rates = Subsets(flows.readings).rates(discounting.coupons_due, backend).rate
    # Pricing comes first, because it completes the terms of hidden caps and floors.
    rights = Rights(reading).value(backend, discounting.as_of()).value
    simulated = simulate_rights(reading, model, discounting.as_of(), paths, seed)
    return Comparison(discounting.values(rates).item(), rights, *simulated)
