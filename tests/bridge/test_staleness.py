"""Instruments follow every input, also where QuantLib sends no notification."""

import gc
import weakref

import pytest
import QuantLib as ql

import ql_convexity as qlc

from support import (
    ACT360,
    AVERAGED,
    TODAY,
    close,
    cms_leg,
    euribor_swap,
    flat,
    hull_white,
    ibor_leg,
    needs_switch,
    optionlet_vols,
    overnight_leg,
    priced,
    schedule,
    set_date,
    sloped,
    sofr_swap,
    updates_off,
)

# On a nominal of 1e6 over a few years, this is the routes' agreement of 1e-9 in each rate.
VALUE = 0.01
MF = ql.ModifiedFollowing


def make_bond(kind, curve):
    index = euribor_swap("10Y", curve) if "Cms" in kind else ql.Euribor1Y(curve)
    size = [1e6, 8e5, 5e5] if "Amortizing" in kind else 1e6
    terms = MF, 2, [1.0], [0.0], [], [0.025], True
    return priced(getattr(ql, kind)(2, size, schedule(4), index, ACT360, *terms), curve)


BONDS = ["CmsRateBond", "FloatingRateBond", "AmortizingCmsRateBond", "AmortizingFloatingRateBond"]


@pytest.mark.parametrize("kind", BONDS)
def test_a_priced_bond_follows_the_volatility_and_each_new_pricer(kind):
    curve, sigma = sloped(), ql.SimpleQuote(0.008)
    bond, book = make_bond(kind, curve), qlc.Book(make_bond(kind, curve))
    qlc.set_coupon_pricer(bond, hull_white(sigma=sigma))
    for value in (0.008, 0.012, 0.005):
        sigma.setValue(value)
        assert bond.NPV() == close(book.npv(hull_white(sigma=value), curve)[0], VALUE)
    # Once attached as a bond, it also follows a pricer given to its cash flows alone.
    for target, value in ((bond, 0.02), (bond.cashflows(), 0.001)):
        qlc.set_coupon_pricer(target, hull_white(sigma=value))
        assert bond.NPV() == close(book.npv(hull_white(sigma=value), curve)[0], VALUE)


def test_a_bond_follows_a_native_pricers_volatility():
    curve, vol = flat(0.03), ql.SimpleQuote(0.005)
    bond = make_bond("FloatingRateBond", curve)
    vols = ql.OptionletVolatilityStructureHandle(optionlet_vols(vol))
    qlc.set_coupon_pricer(bond, ql.BlackIborCouponPricer(vols))
    before = bond.NPV()
    vol.setValue(0.01)
    assert bond.NPV() == close(ql.CashFlows.npv(bond.cashflows(), curve, False), 1e-6)
    assert bond.NPV() > before + 1000


def test_a_followed_bond_is_still_freed():
    bond, pricer = make_bond("CmsRateBond", sloped()), hull_white(sigma=ql.SimpleQuote(0.01))
    qlc.set_coupon_pricer(bond, pricer)
    alive = weakref.ref(bond), weakref.ref(pricer)
    del bond, pricer
    gc.collect()
    assert [each() for each in alive] == [None, None]


COLLAR = {"floors": [0.02], "caps": [0.04]}
IN_PLACE = {
    "cms": lambda c, d: cms_leg(euribor_swap("10Y", c), d),
    "collared cms": lambda c, d: cms_leg(euribor_swap("10Y", c), d, **COLLAR),
    "sofr cms": lambda c, d: cms_leg(sofr_swap("2Y", c), d),
    "in arrears": lambda c, d: ibor_leg(ql.Euribor1Y(c), d, isInArrears=True),
    "floored ibor": lambda c, d: ibor_leg(ql.Euribor1Y(c), d, floors=[0.03]),
    "collared in arrears": lambda c, d: ibor_leg(ql.Euribor1Y(c), d, isInArrears=True, **COLLAR),
}
NEW_LEGS = IN_PLACE | {
    "lagged": lambda c, d: overnight_leg(ql.Estr(c), d, paymentLag=20),
    "locked out": lambda c, d: overnight_leg(ql.Estr(c), d, lockoutDays=3),
    "averaged": lambda c, d: overnight_leg(ql.Estr(c), d, averagingMethod=AVERAGED),
}
ROUTES = [(name, True) for name in IN_PLACE] + [(name, False) for name in NEW_LEGS]


def on_route(leg, pricer, in_place):
    if in_place:
        qlc.set_coupon_pricer(leg, pricer)
    return leg if in_place else qlc.adjusted_leg(leg, pricer)


@needs_switch
@pytest.mark.parametrize("years", [1, 3])
@pytest.mark.parametrize(("name", "in_place"), ROUTES)
def test_deep_update_catches_up_with_changes_made_in_silence(name, in_place, years):
    link = ql.RelinkableYieldTermStructureHandle(sloped().currentLink())
    sigma, discount = ql.SimpleQuote(0.01), flat(0.03)
    pricer, dates = hull_white(sigma=sigma), schedule(years, start=ql.Date(15, 4, 2027))
    swap = priced(on_route(NEW_LEGS[name](link, dates), pricer, in_place), discount)

    def assert_fresh():
        expected = qlc.Book([NEW_LEGS[name](link, dates)]).npv(pricer, discount)[0]
        assert swap.NPV() == close(expected, VALUE)

    with updates_off():
        sigma.setValue(0.012)
    assert_fresh()  # It had not been priced, so a native pricer needs no call either.
    for level, deferred in ((0.02, False), (0.035, True)):
        with updates_off():
            link.linkTo(sloped(level).currentLink())
        swap.deepUpdate()
        assert_fresh()
        with updates_off(deferred):
            for value in (0.015, 0.007):
                sigma.setValue(value)
                swap.deepUpdate()
                assert_fresh()
                settings = ql.ObservableSettings.instance()
                assert (settings.updatesEnabled(), settings.updatesDeferred()) == (False, deferred)
    sigma.setValue(0.01)
    assert_fresh()


@pytest.mark.parametrize(("name", "in_place"), ROUTES)
def test_an_ordinary_repricing_prices_its_leg_once(name, in_place, monkeypatch):
    """If the reads that mark a coupon's calculation were miscounted, it would be priced again."""
    sigma, engines = ql.SimpleQuote(0.01), []
    pricer = hull_white(sigma=sigma)
    swap = priced(on_route(NEW_LEGS[name](sloped(), schedule(3)), pricer, in_place), flat(0.03))
    original = pricer._engine
    monkeypatch.setattr(pricer, "_engine", lambda: engines.append(1) or original())
    for value in (0.012, 0.014):
        sigma.setValue(value)
        assert swap.NPV() == swap.NPV()
    assert len(engines) == 2


@needs_switch
def test_trades_that_were_attached_together_catch_up_one_by_one():
    sigma, curve = ql.SimpleQuote(0.01), sloped()
    legs, pricer = [cms_leg(), cms_leg()], hull_white(sigma=sigma)
    qlc.set_coupon_pricer([*legs[0], *legs[1]], pricer)
    first, second = (priced(leg, curve) for leg in legs)
    before = first.NPV()
    with updates_off():
        sigma.setValue(0.02)
    assert second.NPV() == close(qlc.Book([cms_leg()]).npv(pricer, curve)[0], VALUE)
    assert second.NPV() > before + 1000


@needs_switch
@pytest.mark.parametrize("deferred", [False, True])
@pytest.mark.parametrize("name", IN_PLACE)
def test_attaching_with_updates_off_works_and_leaves_a_live_instrument(name, deferred):
    sigma, curve = ql.SimpleQuote(0.01), sloped()
    swap, book = (
        priced(IN_PLACE[name](curve, schedule(3)), curve),
        qlc.Book([IN_PLACE[name](curve, schedule(3))]),
    )
    qlc.set_coupon_pricer(swap, hull_white(sigma=0.0))
    swap.NPV()
    with updates_off(deferred):
        qlc.set_coupon_pricer(swap, hull_white(sigma=sigma))
    for value in (0.01, 0.02):
        sigma.setValue(value)
        assert swap.NPV() == close(book.npv(hull_white(sigma=value), curve)[0], VALUE)


@needs_switch
@pytest.mark.parametrize("name", NEW_LEGS)
def test_a_book_is_right_after_any_handle_is_relinked_in_silence(name):
    shared, discount = sloped().currentLink(), flat(0.03)
    links = [ql.RelinkableYieldTermStructureHandle(shared) for _ in range(5)]

    def book():
        return qlc.Book([NEW_LEGS[name](link, schedule(2)) for link in links])

    old = book()
    for number, curve in ((3, sloped(0.04)), (0, sloped(0.01)), (4, links[3]), (3, links[1])):
        old.npv(hull_white(), discount)
        with updates_off():
            links[number].linkTo(curve.currentLink())
        assert old.npv(hull_white(), discount) == close(book().npv(hull_white(), discount), 1e-7)


@pytest.mark.parametrize("name", IN_PLACE)
def test_an_observer_that_prices_in_the_middle_of_a_date_move(name):
    curve, pricer, dates = flat(0.03), hull_white(), schedule(2)
    swaps = [priced(IN_PLACE[name](curve, dates), curve) for _ in range(3)]
    for swap in swaps:
        qlc.set_coupon_pricer(swap, pricer)
        swap.NPV()
    observers = [ql.Observer(swap.NPV) for swap in swaps]
    for swap, observer in zip(swaps, observers):
        observer.registerWith(swap)
    set_date(TODAY + 30)
    expected = qlc.Book([IN_PLACE[name](curve, dates)]).npv(pricer, curve)[0]
    values = [swap.NPV() for swap in swaps]
    for swap, observer in zip(swaps, observers):
        observer.unregisterWith(swap)
    assert values == close([expected] * 3, VALUE)
