"""Set the value of a trade that can end early beside a least-squares simulation."""

from typing import NamedTuple

from ..adapters.coupons import CouponReader
from ..adapters.rights import RightsReading, read_rights
from ..dates import last_paid, today
from ..errors import ConvexityError, check_limit
from ..pricers.base import engine_of
from ..pricers.exercise.market_data import MarketData
from ..pricers.exercise.valuation import Rights
from ..pricers.model import ModelPricer
from ..products.rights import EarlyEnd
from ..risk.discounting import Discounting
from ..risk.flows import BookFlows
from ..unions import YieldCurve
from .least_squares import USED, SimulatedTrade, simulate_rights
from .worlds import world_of

# The simulation keeps a few numbers for each path and period.
MAX_PATHS_TIMES_PERIODS = 50_000_000


class SimulatedRights(NamedTuple):
    straight: float
    rights: float
    simulated_rights: float
    stderr: float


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
) -> SimulatedRights:
    reading = read_rights(terms, CouponReader())
    check_limit(paths * len(reading.periods), MAX_PATHS_TIMES_PERIODS, "flows on all the paths")
    if discount is None:
        discount = _own_curve(reading) if terms.discount is None else terms.discount
    discounting = Discounting(BookFlows([target]), discount)
    straight = discounting.straight_values(engine := engine_of(pricer)).item()
    as_of = discounting.as_of(0)
    rights = Rights(reading)
    still_open = set(terms.open_rights(today(), last_paid(as_of.reference)))
    wanted = [each for each in terms.rights if each in still_open or each.kind == "autocall"]
    data = MarketData(engine, as_of)
    plan = rights.planner.plan(data)
    if plan is not None and plan.is_over:
        wanted = [plan.rights[0]._replace(kind=USED)]
    periods = rights.planner.periods(reading.open_periods(wanted, as_of.reference), engine)
    trade = SimulatedTrade(periods, wanted, reading.triggers, plan.remaining if plan else None)
    simulated = simulate_rights(world_of(pricer.model), trade, as_of, paths, seed)
    return SimulatedRights(straight, rights.value(data), *simulated)
