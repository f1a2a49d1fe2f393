"""`adjusted`, and books of cross-currency swaps."""

import gc

import numpy as np
import pytest
import QuantLib as ql

import ql_convexity as qlc

from support import (
    ACT360,
    TARGET,
    TODAY,
    add_fixings,
    calculated,
    close,
    cms_leg,
    euribor_swap,
    flat,
    floaters,
    g2,
    handle,
    hull_white,
    ibor_leg,
    market_pricer,
    needs_new_wheel,
    optionlet_vols,
    overnight_leg,
    priced,
    refuses,
    schedule,
    set_date,
    sloped,
    spread_leg,
)


def lagged_ois(rate=0.02, spread=0.0):
    terms = 1e6, schedule(10), rate, ACT360, ql.Estr(sloped()), spread, 20
    return ql.OvernightIndexedSwap(ql.Swap.Receiver, *terms)


def test_a_lagged_ois_is_worth_nothing_at_its_fair_rate_and_spread():
    sigma = ql.SimpleQuote(0.0)
    pricer, native = hull_white(sigma=sigma), priced(lagged_ois(), sloped())
    swap = priced(qlc.adjusted(native, pricer), sloped())
    for name in ("fairRate", "fairSpread", "fixedLegBPS", "overnightLegNPV", "fixedRate"):
        assert getattr(swap, name)() == pytest.approx(getattr(native, name)(), rel=1e-10)
    sigma.setValue(0.01)
    assert swap.fairRate() < native.fairRate() - 1e-5
    fair = lagged_ois(swap.fairRate()), lagged_ois(spread=swap.fairSpread())
    assert qlc.Book(fair).npv(pricer, sloped()) == close(0, 1e-5)
    with refuses(r"use adjusted\(instrument, pricer\)"):
        qlc.set_coupon_pricer(native, pricer)


def test_a_swap_has_only_the_results_of_its_original():
    swap = qlc.adjusted(ql.Swap(ibor_leg(), cms_leg()), hull_white())
    assert isinstance(swap, ql.Swap) and not hasattr(swap, "fairRate")


def steepener(nominals=(100.0,), start=None):
    index = ql.SwapSpreadIndex("Steepener", euribor_swap(), euribor_swap("2Y"))
    leg = ql.CmsSpreadLeg(
        nominals, schedule(6, start=start), index, ACT360, gearings=[4], floors=[0]
    )
    return ql.Bond(3, TARGET, start or TODAY, leg)


def cms_bond(redemption):
    terms = (
        schedule(6, start=TODAY - 400),
        euribor_swap(),
        ACT360,
        ql.Following,
        2,
        [1],
        [0],
        [],
        [],
    )
    return ql.CmsRateBond(3, 1e3, *terms, False, redemption)


def premium_amortiser():
    dates, index = schedule(3, start=TODAY - 400), ql.Euribor1Y(sloped())
    return ql.AmortizingFloatingRateBond(
        3, [100, 70, 30], dates, index, ACT360, inArrears=True, redemptions=[101, 102, 99]
    )


@needs_new_wheel
@pytest.mark.parametrize(
    "build",
    [
        steepener,
        lambda: steepener([100, 80, 80, 50], TODAY - 400),
        lambda: cms_bond(103.0),
        premium_amortiser,
    ],
)
def test_a_bond_keeps_its_terms_and_redeems_once(build):
    for index in (euribor_swap(), euribor_swap("2Y"), ql.Euribor1Y()):
        add_fixings(index, TODAY - 500, TODAY - 1, 0.02 + len(index.name()) % 2 / 100)
    rho, curve = ql.SimpleQuote(0.8), flat(0.03)
    original, pricer = priced(build(), curve), market_pricer(correlation=rho)
    bond = qlc.adjusted(original, pricer)
    for name in ("settlementDate", "issueDate", "maturityDate", "notionals", "notional"):
        assert getattr(bond, name)() == getattr(original, name)()
    assert [r.amount() for r in bond.redemptions()] == [r.amount() for r in original.redemptions()]
    for value in (0.8, 0.2):
        rho.setValue(value)
        assert bond.NPV() == close(qlc.Book(original).npv(pricer, curve)[0], 1e-9)
    day = bond.settlementDate()
    accrued = sum(
        c.nominal() * pricer.coupon(c).rate * max(day - c.accrualStartDate(), 0) / 360
        for c in floaters(original.cashflows())
        if c.date() > day
    )
    assert bond.accruedAmount() == close(100 * accrued / bond.notional(), 1e-10)
    convention = ql.Actual365Fixed(), ql.Continuous, ql.Annual
    assert bond.bondYield(*convention) == close(0.03, 1e-8)  # Its solver's accuracy.
    price = ql.BondPrice(bond.cleanPrice(), ql.BondPrice.Clean)
    assert ql.BondFunctions.zSpread(bond, price, flat(0.02).currentLink(), *convention) == close(
        0.01, 1e-8
    )


ENGINES = [
    lambda curve: ql.BlackCapFloorEngine(curve, handle(0.5)),
    lambda curve: ql.BachelierCapFloorEngine(curve, handle(0.02)),
]


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("build", "terms"),
    [
        (cms_leg, {}),
        (cms_leg, {"gearings": [-1.0], "spreads": [0.07]}),
        (ibor_leg, {"isInArrears": True}),
        pytest.param(overnight_leg, {"paymentLag": 2}, marks=needs_new_wheel),
        pytest.param(spread_leg, {"gearings": [4.0]}, marks=needs_new_wheel),
    ],
)
def test_a_cap_floor_or_collar_is_worth_the_pricers_options(build, terms, engine):
    pricer, leg, curve = qlc.ModelPricer(g2()), build(**terms), flat(0.03)
    sizes = [c.nominal() * c.accrualPeriod() * curve.discount(c.date()) for c in floaters(leg)]
    plain, capped, floored = (
        calculated(build(**terms, **strikes), pricer) @ sizes
        for strikes in ({}, {"caps": [0.04]}, {"floors": [0.025]})
    )
    for original, expected in (
        (ql.Cap(leg, [0.04]), plain - capped),
        (ql.Floor(leg, [0.025]), floored - plain),
        (ql.Collar(leg, [0.04], [0.025]), 2 * plain - capped - floored),
    ):
        new = qlc.adjusted(original, pricer)
        new.setPricingEngine(engine(curve))
        assert new.NPV() == close(expected, 1e-4) and new.capRates() == original.capRates()


def test_a_plain_cap_is_quantlibs_own_through_its_life():
    vol, index = ql.SimpleQuote(0.008), ql.Euribor6M(sloped())
    vols = ql.OptionletVolatilityStructureHandle(optionlet_vols(vol))
    cap = ql.Cap(ibor_leg(index, schedule(3, "6M", ql.Date(17, 4, 2025))), [0.025])
    engine = ql.BachelierCapFloorEngine(flat(0.03), vols)
    cap.setPricingEngine(engine)
    new = qlc.adjusted(cap, qlc.MarketPricer(optionlet_vols=vols))
    new.setPricingEngine(engine)
    gc.collect()
    for days in (0, 200):
        add_fixings(index, TODAY - 1, TODAY + days)
        set_date(TODAY + days)
        vol.setValue(0.008 + 1e-5 * days)
        assert new.NPV() == close(cap.NPV(), 1e-4)
    with refuses("would ignore the pricer"):
        new.setPricingEngine(ql.AnalyticCapFloorEngine(ql.HullWhite(flat(0.03)), flat(0.03)))
    with refuses("NPV and its optionlets' prices alone"):
        new.impliedVolatility(new.NPV(), flat(0.03), 0.2)


def test_what_cannot_be_adjusted():
    terms = 2, 100.0, schedule(5), [0.03], ACT360, ql.Following, 100.0, TODAY, []
    for instrument, message in (
        (cms_leg(), "a leg goes to adjusted_leg"),
        (ql.CallableFixedRateBond(*terms), "more than its cash flows"),
        (ql.Cap(cms_leg(floors=[0.0]), [0.04]), "no strikes of their own"),
    ):
        with refuses(message):
            qlc.adjusted(instrument, hull_white())


@needs_new_wheel
def test_a_cross_currency_swap_has_a_curve_and_an_fx_rate_for_each_currency():
    eur, usd, spot = ql.EURCurrency(), ql.USDCurrency(), ql.SimpleQuote(1.1)
    funding = [*overnight_leg(ql.Sofr(sloped(0.04))), ql.SimpleCashFlow(1e6, TODAY + 900)]
    swap = ql.ConstNotionalCrossCurrencySwap(funding, usd, cms_leg(), eur)
    curves, pricer, book = {"USD": flat(0.04), "EUR": flat(0.02)}, hull_white(), qlc.Book(swap)
    markets = usd, curves["USD"], eur, curves["EUR"], handle(spot)
    swap.setPricingEngine(ql.DiscountingConstNotionalCrossCurrencySwapEngine(*markets))
    value = book.npv(pricer, curves, fx={usd: 1.0, eur: spot})
    assert value == close(np.array([qlc.adjusted(swap, pricer).NPV()]), 1e-6)
    for arguments, message in (
        ({"discount": flat(0.02)}, "an fx rate for each currency"),
        ({"discount": curves, "fx": {"USD": 1.0}}, "fx has nothing for EUR"),
        ({"discount": curves, "fx": {"USD": 1.0, "EUR": -1}}, "must be positive"),
    ):
        with refuses(message):
            book.npv(pricer, **arguments)
    with refuses("only cross-currency swaps name"):
        qlc.Book([swap, cms_leg()]).npv(pricer, curves, fx={"USD": 1.0, "EUR": spot})
