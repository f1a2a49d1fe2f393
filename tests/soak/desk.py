"""A random trade on every route, while random things happen to its market."""

import re
from collections import Counter
from contextlib import contextmanager
from random import Random

import numpy as np
import QuantLib as ql
from hypothesis import note, strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

import ql_convexity as qlc

from soak.trades import REFUSED, SUPPORTED, Terms
from support import (
    TARGET,
    TODAY,
    floaters,
    handle,
    optionlet_vols,
    priced,
    refuses,
    set_date,
    sloped,
    swaption_vols,
)

# The routes agree to this, and nominals are at most 100.
RATE, VALUE = 1e-9, 1e-7
FAIR = "fairRate", "fairSpread", "fairSpread1", "fairSpread2", "fairMargin", "fairFixedPayment"
COUNTS = Counter()
CAN_SILENCE = hasattr(ql, "ObservableSettings")
SWITCHES = st.sampled_from(["on", "on", "deferred", "off", "left off"] if CAN_SILENCE else ["on"])
SEEDS = st.integers(0, 2**32)
PRICERS = {
    "Hull-White": lambda m: qlc.ModelPricer(qlc.HullWhite(0.03, m.quotes["sigma"])),
    "G2": lambda m: qlc.ModelPricer(qlc.G2(0.5, 0.006, 0.03, m.quotes["sigma"], -0.5)),
    "replication": lambda m: qlc.MarketPricer(m.swaptions, m.optionlets, correlation=0.8),
    "atm": lambda m: qlc.MarketPricer(m.swaptions, m.optionlets, method="atm", correlation=0.8),
    "quanto": lambda m: qlc.QuantoPricer(PRICERS["Hull-White"](m), m.quotes["fx"], -0.3),
}


class Market:
    """No curve here is lazy, so QuantLib itself sees every change after `deepUpdate()`."""

    def __init__(self):
        levels = {"forecast": 0.032, "discount": 0.028, "sigma": 0.01, "vol": 0.008, "fx": 0.1}
        self.levels, self.quotes = levels, {k: ql.SimpleQuote(v) for k, v in levels.items()}
        self.curves = [sloped(self.quotes[name]).currentLink() for name in ("forecast", "discount")]
        self.curves.append(sloped(0.01, -0.005).currentLink())
        self.forecast, self.discount = map(ql.RelinkableYieldTermStructureHandle, self.curves[:2])
        self.swaptions = ql.RelinkableSwaptionVolatilityStructureHandle(
            swaption_vols(self.quotes["vol"])
        )
        self.optionlets = ql.RelinkableOptionletVolatilityStructureHandle(
            optionlet_vols(self.quotes["vol"])
        )
        self.indexes = [
            ql.Estr(),
            *(ql.Euribor(ql.Period(months, ql.Months)) for months in (1, 3, 6, 12)),
            *(ql.EuriborSwapIsdaFixA(ql.Period(years, ql.Years)) for years in (2, 10)),
        ]
        self.fixed_until = TODAY - 230
        self.fix_until(TODAY - 1)

    def fix_until(self, last):
        days = TARGET.businessDayList(self.fixed_until, last) if last >= self.fixed_until else ()
        for number, index in enumerate(self.indexes if days else ()):
            values = [0.015 + 0.003 * ((day.serialNumber() + number) % 11) for day in days]
            index.addFixings(days, values, True)
        self.fixed_until = max(self.fixed_until, last + 1)


def agree(what, got, expected, tolerance):
    np.testing.assert_allclose(got, expected, rtol=0, atol=tolerance, equal_nan=False, err_msg=what)


def legs_of(trade):
    if isinstance(trade, ql.Swap):
        return [trade.leg(i) for i in range(trade.numberOfLegs())]
    return [trade.cashflows() if isinstance(trade, ql.Bond) else trade]


def coupons_of(trade):
    return [coupon for leg in legs_of(trade) for coupon in floaters(leg)]


def rates_of(trade):
    return np.array([coupon.rate() for coupon in coupons_of(trade)])


def give_native_pricers(trade):
    """QuantLib's own, without volatility. A coupon that has one keeps it, with its par choice."""
    swaptions = ql.SwaptionVolatilityStructureHandle(swaption_vols(0.0))
    optionlets = ql.OptionletVolatilityStructureHandle(optionlet_vols(0.0))
    cms = ql.LinearTsrPricer(swaptions, handle(0.0))
    for coupon in coupons_of(trade):
        if ql.as_swap_index(coupon.index()):
            coupon.setPricer(cms)
        elif not ql.as_iborindex(coupon.index()):
            coupon.setPricer(ql.LognormalCmsSpreadPricer(cms, handle(0.0)))
        elif coupon.index().name() != ql.Estr().name():
            if coupon.pricer() is None:
                coupon.setPricer(ql.BlackIborCouponPricer(optionlets))
        elif not ql.as_overnight_indexed_coupon(coupon):
            capped = ql.as_capped_floored_overnight_indexed_coupon(coupon)
            averaged = capped.averagingMethod() == ql.RateAveraging.Simple
            kind = "BlackAveraging" if averaged else "BlackCompounding"
            coupon.setPricer(getattr(ql, f"{kind}OvernightIndexedCouponPricer")(optionlets))


def forget_last_swaps(trade):
    """QuantLib's own staleness: `deepUpdate()` does not reach the last swap that an index built."""
    for coupon in coupons_of(trade):
        if not ql.as_iborindex(coupon.index()):
            coupon.index().fixing(ql.Date(1, 6, 2050))
    trade.deepUpdate()


def is_capped_overnight(coupon):
    return coupon.index().name() == ql.Estr().name() and not ql.as_overnight_indexed_coupon(coupon)


class Desk(RuleBasedStateMachine):
    def build(self, **fair):
        """The trade as an instrument with an engine."""
        trade = SUPPORTED[self.kind](Terms(self.seed, self.market, fair))
        return priced(trade, self.market.discount)

    @initialize(seed=SEEDS, switch=SWITCHES)
    def book_a_trade(self, seed, switch):
        random = Random(seed)
        ql.IndexManager.instance().clearHistories()
        set_date(TODAY)
        self.market, self.seed = Market(), random.getrandbits(32)
        # Legs have the most terms, so they come up more often.
        names = [*SUPPORTED, *[name for name in SUPPORTED if name.endswith("Leg")] * 3]
        self.kind = random.choice(names)
        note(f"a {self.kind} from Terms({self.seed}, market)")
        COUNTS["trades"] += 1
        COUNTS[f"class {self.kind}"] += 1
        # The user's copy is only ever read by us, so it must stay as QuantLib prices it.
        self.users, self.own, self.live = self.build(), self.build(), {}
        give_native_pricers(self.users)
        with self.updates(switch):
            self.book = qlc.Book(self.users)
            self.use(random.choice(list(PRICERS)))
        self.refuse(random.choice(list(REFUSED)))

    def refuse(self, kind):
        COUNTS[f"class {kind}"] += 1
        trade = REFUSED[kind](Terms(self.seed, self.market))
        before = [coupon.pricer() is None for coupon in coupons_of(trade)]
        with refuses("unsupported|sum of flows|a cash flow|multiple-resets"):
            qlc.Book([trade]).npv(self.pricer, self.market.discount)
        assert [coupon.pricer() is None for coupon in coupons_of(trade)] == before
        COUNTS["refusals of unsupported trades"] += 1

    def use(self, name):
        """Put a pricer on every live route. A coupon may be refused only in place."""
        self.name, self.pricer = name, PRICERS[name](self.market)
        legs = [qlc.adjusted_leg(leg, self.pricer) for leg in legs_of(self.users)]
        paid = (
            [self.users.payer(i) for i in range(len(legs))]
            if isinstance(self.users, ql.Swap)
            else [False]
        )
        self.live = {"adjusted_leg": priced(ql.Swap(legs, paid), self.market.discount)}
        had_pricers = [coupon.pricer() is not None for coupon in coupons_of(self.own)]
        try:
            qlc.set_coupon_pricer(self.own, self.pricer)
        except qlc.ConvexityError as error:
            assert "adjusted_leg" in str(error)
            assert [coupon.pricer() is not None for coupon in coupons_of(self.own)] == had_pricers
            COUNTS["sent to adjusted_leg"] += 1
            return
        # Two documented limits: a quanto can leave its carrier's range, and an overnight coupon
        # that has wholly fixed is attached on the understanding that it stays so.
        # A cap on an overnight rate that is adjusted for its timing can leave that range too.
        if any(map(is_capped_overnight, coupons_of(self.own))) and not self.is_natural():
            return
        casts = ql.as_overnight_indexed_coupon, ql.as_multiple_resets_coupon
        fixed = [c for c in coupons_of(self.own) if any(cast(c) for cast in casts)]
        if name != "quanto" and all(
            c.fixingDate() >= ql.Settings.instance().evaluationDate for c in fixed
        ):
            self.live["in place"] = self.own

    def is_natural(self):
        capped = filter(is_capped_overnight, coupons_of(self.own))
        inner = [ql.as_capped_floored_overnight_indexed_coupon(c).underlying() for c in capped]
        try:
            qlc.set_coupon_pricer(inner, self.pricer)
        except qlc.ConvexityError:
            return False
        return all(each.fixingDate() >= ql.Settings.instance().evaluationDate for each in inner)

    @contextmanager
    def updates(self, switch):
        COUNTS[f"events with updates {switch}"] += 1
        self.teardown()
        if switch != "on":
            ql.ObservableSettings.instance().disableUpdates(switch == "deferred")
        yield
        if switch != "left off":
            self.teardown()
        if switch in ("off", "left off"):
            for trade in (*self.live.values(), self.users, self.own):
                trade.deepUpdate()

    def teardown(self):
        if CAN_SILENCE:
            ql.ObservableSettings.instance().enableUpdates()

    @rule(
        name=st.sampled_from(["forecast", "discount", "sigma", "vol", "fx"]),
        factor=st.floats(0.3, 1.7),
        switch=SWITCHES,
    )
    def move_a_quote(self, name, factor, switch):
        with self.updates(switch):
            self.market.quotes[name].setValue(self.market.levels[name] * factor)

    @rule(name=st.sampled_from(["forecast", "discount"]), curve=st.integers(0, 2), switch=SWITCHES)
    def relink_a_curve(self, name, curve, switch):
        with self.updates(switch):
            getattr(self.market, name).linkTo(self.market.curves[curve])

    @rule(vol=st.floats(0.002, 0.012), switch=SWITCHES)
    def relink_the_volatilities(self, vol, switch):
        with self.updates(switch):
            self.market.swaptions.linkTo(swaption_vols(vol))
            self.market.optionlets.linkTo(optionlet_vols(self.market.quotes["vol"]))

    @rule(
        days_ago=st.sampled_from([0, 0, 1, 2, 30]), value=st.floats(-0.005, 0.07), switch=SWITCHES
    )
    def store_a_fixing(self, days_ago, value, switch):
        day = TARGET.adjust(ql.Settings.instance().evaluationDate - days_ago, ql.Preceding)
        with self.updates(switch):
            for number, index in enumerate(self.market.indexes):
                index.addFixing(day, value + 0.001 * number, True)

    def go_to(self, day, switch):
        # QuantLib's moving structures never learn of a date that changed in silence.
        with self.updates(switch if switch == "deferred" else "on"):
            day = ql.Date(
                int(
                    np.clip(
                        day.serialNumber(),
                        (TODAY - 200).serialNumber(),
                        (TODAY + 500).serialNumber(),
                    )
                )
            )
            self.market.fix_until(day - 1)
            set_date(day)

    @rule(days=st.sampled_from([-1, 1, -3, 3]) | st.integers(-100, 100), switch=SWITCHES)
    def move_the_date(self, days, switch):
        self.go_to(ql.Settings.instance().evaluationDate + days, switch)

    @rule(number=SEEDS, days=st.integers(-1, 1), to_payment=st.booleans(), switch=SWITCHES)
    def go_to_a_reset(self, number, days, to_payment, switch):
        if coupons := coupons_of(self.users):
            coupon = coupons[number % len(coupons)]
            self.go_to((coupon.date() if to_payment else coupon.fixingDate()) + days, switch)

    @rule(name=st.sampled_from(list(PRICERS)), switch=SWITCHES)
    def change_the_pricer(self, name, switch):
        with self.updates(switch):
            self.use(name)

    @rule(number=SEEDS, factor=st.floats(0.5, 1.5), switch=SWITCHES)
    def read_one_coupon_between_two_moves(self, number, factor, switch):
        self.move_a_quote("forecast", factor, "on")
        for trade in self.live.values():
            if coupons := coupons_of(trade):
                coupons[number % len(coupons)].rate()
        self.move_a_quote("forecast", 2 - factor, switch)

    @rule()
    def rebuild_at_each_fair_rate_and_spread(self):
        original, discount = self.build(), self.market.discount
        for method in [name for name in FAIR if hasattr(original, name)]:
            swap = priced(qlc.adjusted(original, self.pricer), discount)
            try:
                fair = getattr(swap, method)()
            except (qlc.ConvexityError, RuntimeError) as error:
                assert swap.isExpired() or re.search("no coupon left|no spread makes", str(error))
                continue
            left = qlc.Book(self.build(**{method: fair})).npv(self.pricer, discount)[0]
            # A spread on compounded resets is of first order, as in QuantLib. It leaves at most the
            # share of the value that one reset's interest is.
            first_order = (self.kind, method) == ("MultipleResetsSwap", "fairSpread")
            share = (0.08 + abs(fair)) / 4 * first_order
            agree(method, left, 0.0, VALUE + share * abs(swap.NPV()))
            COUNTS["swaps rebuilt at a fair level"] += 1

    @invariant()
    def every_route_equals_a_fresh_copy(self):
        COUNTS["market states"] += 1
        values = {route: trade.NPV() for route, trade in self.live.items()}
        fresh, discount = self.build(), self.market.discount
        give_native_pricers(fresh)
        native = rates_of(fresh)
        book = qlc.Book(fresh)
        rates, value = book.rates(self.pricer), book.npv(self.pricer, discount)[0]
        still = qlc.ModelPricer(qlc.G2(0.5, 0.0, 0.03, 0.0, 0.0))
        agree("without volatility", book.rates(still), native, RATE)
        agree("Book", self.book.rates(self.pricer), rates, RATE)
        agree("Book", self.book.npv(self.pricer, discount)[0], value, VALUE)
        for coupon, rate in list(zip(coupons_of(self.users), rates))[-1:]:
            agree("calculator", self.pricer.coupon(coupon).rate, rate, RATE)
        if np.abs(rates_of(self.users) - native).max(initial=0) > RATE:
            forget_last_swaps(self.users)
        agree("damage", rates_of(self.users), native, RATE)
        for route, trade in self.live.items():
            agree(route, rates_of(trade), rates, RATE)
            # An instrument that has expired by today is worth nothing, whatever its curve's date.
            agree(route, values[route], 0.0 if trade.isExpired() else value, VALUE)
            COUNTS[f"states {route}"] += 1
        COUNTS["rates compared"] += len(rates) * (3 + len(self.live)) + bool(len(rates))
