"""What a bond desk asks first: the clean price, the option-adjusted spread and its risk."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache

import numpy as np
import QuantLib as ql

from .. import inputs
from ..adapters.coupons import CouponReader
from ..adapters.reading import Reading
from ..adapters.rights import Period, read_period
from ..dates import date, iso, last_paid, today
from ..errors import ConvexityError, naming, quietly
from ..methods.numerics.rates import Array
from ..methods.numerics.roots import root_near
from ..pricers.base import Pricer, engine_of
from ..pricers.batch import Batch
from ..pricers.exercise.market_data import MarketData
from ..pricers.exercise.valuation import Rights
from ..products.rights import EarlyEnd, Flow, flows_of
from ..progress import Report, tracked
from ..table import Table
from ..unions import YieldCurve
from .discounting import Discounting
from .flows import BookFlows

# A spread is sought between these two.
_SPREADS = -0.2, 2.0
_FIRST_TRIAL = 0.01
# Duration and convexity come from moves of this size, which err by under 0.01% at thirty years.
_BUMP = 5e-4


def prices_by_target(flows: BookFlows, given: object) -> dict[int, float | None]:
    """The clean price of each bond and note, or None for each if there are no prices."""
    if not flows.bonds:
        raise ConvexityError("the book has no bond or note")
    if given is None:
        return dict.fromkeys(flows.bonds)
    if isinstance(given, Mapping):
        by_name = {str(key): price for key, price in given.items()}
        names = [flows.names[each] if flows.names else str(each) for each in flows.bonds]
        for name in sorted(by_name.keys() ^ set(names)):
            fault = "has no price for" if name in names else "names no bond or note with"
            raise ConvexityError(f"clean_prices {fault} {name!r}")
        given = [by_name[name] for name in names]
    prices = inputs.items("clean_prices", given, "a list of prices, or a mapping from names")
    if len(prices) != len(flows.bonds):
        raise ConvexityError(
            f"clean_prices has {len(prices)} prices for {len(flows.bonds)} bonds and notes"
        )
    return {
        target: inputs.number(f"the clean price of {flows.label(target)}", price)
        for target, price in zip(flows.bonds, prices)
    }


def _settlement(bond: ql.Bond | EarlyEnd) -> int:
    if isinstance(bond, ql.Bond):
        return bond.settlementDate().serialNumber()
    return bond.settlement.of_a_trade_on(today()) if bond.settlement else today()


def _flows_and_nominal(bond: ql.Bond | EarlyEnd, day: int) -> tuple[Sequence[Flow], float]:
    flows: Sequence[Flow]
    if isinstance(bond, ql.Bond):
        flows, nominal = flows_of([(1.0, bond.cashflows())]), bond.notional(date(day))
    else:
        flows = bond.flows
        nominal = next((x.nominal for x in flows if x.nominal and x.payment > day), bond.nominal)
    if not nominal or max(each.payment for each in flows) <= day:
        raise ConvexityError(f"nothing of it is outstanding on {iso(day)}")
    return flows, nominal


def _accrued(period: Period, day: int, market: MarketData, rights: Rights | None) -> float:
    """A period's accrued interest. It is negative once the bond trades without that coupon."""

    def amount(reading: Reading) -> float:
        return period.size * Batch([reading]).rates(market.engine).rate.item()

    def earned_by(day: int) -> float:
        terms, flow = period.terms, period.flow
        share = period.share_accrued(day)
        if rights and (paid := rights.planner.paid_for(flow.start, day, market)) is not None:
            return share * paid
        if terms and terms.period and day < flow.end:
            return share * period.size * terms.rate_until(day)
        if terms and terms.accrues_daily and day < flow.end:
            days = terms.on_days(lambda fixing: fixing < day)
            return amount(Reading(days)) if days else 0.0
        return share * (amount(period.reading) if period.reading else flow.cash_flow.amount())

    earned = earned_by(min(day, period.flow.end))
    return earned if period.is_due(day, last_paid(day)) else earned - earned_by(period.flow.end)


def _spread_for(price: float, price_at: Callable[[float], float]) -> float:
    spread = root_near(lambda x: price_at(x) - price, 0.0, _FIRST_TRIAL, _SPREADS)
    if spread is None:
        highest, lowest = map(price_at, _SPREADS)
        raise ConvexityError(
            f"no spread gives a clean price of {price:g} per 100; spreads from {_SPREADS[0]:.0%} "
            f"to {_SPREADS[1]:.0%} give prices from {highest:.6g} to {lowest:.6g}"
        )
    return spread


class _Bond:
    """One bond, as of its settlement date."""

    def __init__(
        self, flows: BookFlows, target: int, market: MarketData, payments: Array, values: Array
    ) -> None:
        """`values` are those of its straight flows with no spread, which are paid on `payments`."""
        self._rights = flows.rights.get(target)
        self._market = market
        self._payments = payments
        self._values = values
        day = market.as_of.reference
        own, self._nominal = _flows_and_nominal(flows.bonds[target], day)
        running = [x for x in own if x.nominal and x.start < day and x.payment > last_paid(day)]
        periods = [read_period(each, CouponReader()) for each in running]
        accrued = sum(_accrued(each, day, market, self._rights) for each in periods)
        self.accrued = 100 * accrued / self._nominal

    def dirty_price(self, spread: float) -> float:
        market = self._market
        as_of = market.as_of

        def more_discount(payments: Array) -> Array:
            return np.exp(-spread * np.maximum(payments - as_of.reference, 0) / 365)

        value = self._values @ more_discount(self._payments)
        if self._rights is not None:
            # A basket's swaps may be on the discount curve, so they must see the spread too.
            curve = ql.ZeroSpreadedTermStructure(as_of.curve, ql.makeQuoteHandle(spread))
            curve.enableExtrapolation()
            spreaded = as_of._replace(
                factors=lambda payments: as_of.factors(payments) * more_discount(payments),
                curve=ql.YieldTermStructureHandle(curve),
            )
            value += self._rights.value(MarketData(market.engine, spreaded))
        return 100 * value / self._nominal

    def measures(self, clean_price: float | None) -> tuple[float, ...]:
        dirty_at = cache(self.dirty_price)
        spread = 0.0
        if clean_price is not None:
            with quietly():
                spread = _spread_for(clean_price, lambda x: dirty_at(x) - self.accrued)
        # This pricing gives any warning, at the spread that matters.
        dirty = self.dirty_price(spread)
        if not dirty > 0:
            raise ConvexityError(f"its dirty price is {dirty:g}, so it has no duration")
        with quietly():
            down, up = dirty_at(spread - _BUMP), dirty_at(spread + _BUMP)
        duration = (down - up) / (2 * _BUMP * dirty)
        convexity = (down - 2 * dirty + up) / (_BUMP**2 * dirty)
        return dirty - self.accrued, self.accrued, 1e4 * spread, duration, convexity


def bond_table(
    flows: BookFlows,
    pricer: Pricer,
    discount: YieldCurve,
    prices: Mapping[int, float | None],
    report: Report | None,
) -> Table:
    @cache
    def settling_on(day: int) -> tuple[Discounting, tuple[Array, Array, Array]]:
        discounting = Discounting(flows, discount, earliest=day)
        rates = discounting.rates(engine_of(pricer)).rate
        return discounting, discounting.flow_values(rates)

    rows = []
    for target, price in tracked(list(prices.items()), report):
        discounting, (targets, payments, values) = settling_on(_settlement(flows.bonds[target]))
        # Each trial spread is a new curve, which an engine would keep for all later bonds.
        market = MarketData(engine_of(pricer), discounting.as_of(target))
        own = targets == target
        with naming(flows.label(target)):
            rows.append(_Bond(flows, target, market, payments[own], values[own]).measures(price))
    formats = {
        "clean_price": ".4f",
        "accrued": ".4f",
        "oas_bp": ".2f",
        "spread_duration": ".3f",
        "spread_convexity": ".2f",
    }
    columns = dict(zip(formats, zip(np.transpose(rows), formats.values())))
    targets = np.array(list(prices), dtype=np.int64)
    return Table({"target": (targets, "d"), **columns}, "Prices are per 100 of nominal.")
