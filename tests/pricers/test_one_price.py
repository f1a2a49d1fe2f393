"""One payoff has one price, whichever leg or calculator expresses it."""

import numpy as np
import pytest
import QuantLib as ql
from cubes import Cube, snapshot
from futures_from_caps import optionlets
from hypothesis import given, settings, strategies as st

import ql_convexity as qlc

from support import (
    ACT360,
    ACT365,
    BP,
    TARGET,
    TODAY,
    add_fixings,
    business_day,
    cheyette,
    close,
    cms_leg,
    euribor_swap,
    examples,
    flat,
    g2,
    hull_white,
    ignore_wing_warnings,
    market_pricer,
    needs_new_wheel,
    optionlet_vols,
    overnight_leg,
    refuses,
    schedule,
    sloped,
)

PRICERS = {
    "Hull-White": hull_white,
    "G2": lambda: qlc.ModelPricer(g2()),
    "Cheyette": lambda: qlc.ModelPricer(cheyette()),
    "cube": lambda: qlc.MarketPricer(Cube().vols, mean_reversion=0.02),
    "curved mapping": lambda: qlc.MarketPricer(Cube().vols, mapping="standard"),
    "lognormal": lambda: market_pricer(0.2, ql.ShiftedLognormal, 0.02),
    "closed form": lambda: market_pricer(method="atm"),
    "surface": lambda: qlc.MarketPricer(Cube().fit(), mean_reversion=0.02),
    "quanto on a cube": lambda: qlc.QuantoPricer(PRICERS["cube"](), 0.1, 0.3),
    "quanto on a surface": lambda: qlc.QuantoPricer(PRICERS["surface"](), 0.1, 0.3),
}


class OnePeriod:
    """A period that fixes on its first day, and is paid a year later."""

    def __init__(self, pricer, years):
        self.pricer, self.index = pricer, euribor_swap()
        start, end = business_day(years), business_day(years + 1)
        self.rate = self.index, start, end
        self.terms = 1.0, ql.Schedule([start, end], TARGET), ACT360
        # A range accrual of one day, paid on the same date.
        self.one_day = 1.0, ql.Schedule([start, start + 1], TARGET), ACT360
        self.lag = len(TARGET.businessDayList(start + 2, end))
        self.lag += TARGET.advance(start + 1, self.lag, ql.Days) < end

    def of(self, leg):
        return qlc.Book([leg]).rates(self.pricer)[0]

    def digitals(self, rate, *barriers, **terms):
        terms |= {"fixing_days": 0}
        given = self.index, rate, *barriers
        daily = qlc.RangeAccrualLeg(*self.one_day, *given, payment_lag=self.lag, **terms)
        return [self.of(qlc.DigitalLeg(*self.terms, *given, **terms)), self.of(daily)]

    def formulas(self, payoff):
        both = [self.index, self.index]
        return [
            self.pricer.expected_payoff(*self.rate, payoff),
            self.of(qlc.FormulaLeg(*self.terms, self.index, payoff, fixing_days=0)),
            self.of(qlc.FormulaLeg(*self.terms, both, lambda a, _: payoff(a), fixing_days=0)),
        ]


@ignore_wing_warnings
@pytest.mark.parametrize("name", PRICERS)
@settings(max_examples=examples(3))
@given(years=st.integers(1, 20), strike=st.floats(0.01, 0.06))
def test_one_payoff_has_one_price(name, years, strike):
    period = OnePeriod(PRICERS[name](), years)
    call, probability = (
        period.pricer.option(*period.rate, strike, k) for k in ("cap", "digital_cap")
    )
    floored = cms_leg(period.index, period.terms[1], fixingDays=[0], floors=[strike])
    calls = [period.of(floored) - strike, *period.formulas(lambda s: np.maximum(s - strike, 0))]
    probabilities = [*period.digitals(1.0, strike), *period.formulas(lambda s: 1.0 * (s >= strike))]
    own_rate = [
        *period.digitals(period.index, strike),
        *period.formulas(lambda s: s * (s >= strike)),
    ]
    # A formula is a portfolio of the same options, whose strikes are placed to rounding.
    # On Cheyette's grid it also holds far options whose own errors add up, to 0.1 bp of a digital.
    error = 1e-5 if name == "Cheyette" else 1e-6
    assert calls == close([call] * 4, error / 10)
    assert probabilities == close([probability] * 5, error)
    assert own_rate == close([call + strike * probability] * 5, error / 10)


@ignore_wing_warnings
@pytest.mark.parametrize("name", ["Hull-White", "cube", "surface"])
def test_a_ramp_that_pays_its_own_index(name):
    period = OnePeriod(PRICERS[name](), 5)
    ramps = period.digitals(period.index, 0.02, 0.05, width=0.01)

    def payoff(rate):
        return rate * np.interp(rate, [0.015, 0.025, 0.045, 0.055], [0, 1, 1, 0])

    # A cube's digital jumps at each quoted strike, which the rule over the ramp does not follow.
    assert ramps == close(
        [period.formulas(payoff)[0]] * 2, 0.1 * BP if name == "cube" else 1e-3 * BP
    )


@ignore_wing_warnings
def test_a_range_on_a_cube_that_pays_its_own_index_agrees_with_the_surfaces_copula():
    market = snapshot("eur-2024-06-03")
    index, start = market.swap_index("10Y"), market.calendar.advance(market.today, 5, ql.Years)
    leg = qlc.RangeAccrualLeg(1.0, market.schedule(1, "1Y", start), ACT360, index, index, 0.045)
    pricers = map(qlc.MarketPricer, (market.cube, qlc.fit_smiles(market.cube)))
    on_cube, on_surface = (qlc.Book([leg]).rates(pricer)[0] for pricer in pricers)
    # The cube's digitals come from a broken line through the quotes. Flat marginals miss by 5%.
    assert on_cube == pytest.approx(on_surface, rel=0.015)


@needs_new_wheel
@pytest.mark.parametrize("start", [90, -40])
@pytest.mark.parametrize("vols", [(0.008,), (0.25, ql.ShiftedLognormal, 0.01)])
def test_effective_volatilities_are_those_of_quantlibs_overnight_pricer(vols, start):
    add_fixings(ql.Estr(), TODAY - 60, TODAY - 1)
    leg = overnight_leg(dates=schedule(2, "6M", TARGET.adjust(TODAY + start)), caps=[0.028])
    vols = ql.OptionletVolatilityStructureHandle(optionlet_vols(*vols))
    ours = qlc.Book([leg]).rates(qlc.MarketPricer(optionlet_vols=vols, effective_vols=True))
    ql.setCouponPricer(leg, ql.BlackCompoundingOvernightIndexedCouponPricer(vols, True))
    assert ours == close([ql.as_coupon(each).rate() for each in leg], 1e-12)


@needs_new_wheel
@pytest.mark.parametrize("maturity", ["1Y", "2Y", "5Y"])
def test_stripped_volatilities_reprice_the_quoted_caps(maturity):
    market = snapshot("usd-2024-03-19")
    (_, *strikes), *rows = market.rows("caps_normal_bp.csv", header=True)
    vols = optionlets(market)
    vols.enableExtrapolation()
    pricer = qlc.MarketPricer(optionlet_vols=vols, effective_vols=True)
    start = market.calendar.advance(market.today, 2, ql.Days)
    dates = ql.MakeSchedule(
        start, start + ql.Period(maturity), ql.Period("3M"), calendar=market.calendar
    )
    leg = ql.OvernightLeg([1e6], dates, market.overnight)
    for strike, vol in zip(strikes, next(row[1:] for row in rows if row[0] == maturity)):
        cap = ql.Cap(leg, [float(strike) / 100])
        cap.setPricingEngine(
            ql.BachelierCapFloorEngine(market.discount, ql.makeQuoteHandle(BP * float(vol)))
        )
        # The stripper's own caps have dates a few days from these, worth up to 0.11 bp of nominal.
        assert qlc.adjusted(cap, pricer).NPV() == close(cap.NPV(), 15)


def test_a_fixed_leg_gives_the_par_rate():
    dates, pricer, curve = schedule(10), hull_white(), sloped()
    leg, fixed = cms_leg(dates=dates), ql.FixedRateLeg(dates, ACT365, [1e6], [0.01])
    par = ql.FixedRateLeg(dates, ACT365, [1e6], [0.01 + qlc.par_spread(leg, fixed, pricer, curve)])
    assert qlc.Book([ql.Swap(par, leg)]).npv(pricer, curve) == close(0, 1e-8)
    compounding = ql.FixedRateLeg(dates, ACT365, [1e6], [0.01], compounding=ql.Continuous)
    with refuses("rates compound"):
        qlc.par_spread(leg, compounding, pricer, curve)


@needs_new_wheel
def test_a_daily_floor_above_every_fixing_pays_what_those_fixings_at_the_floor_would():
    """QuantLib divides the floor's part alone by the coupon's day count, and so misses this."""
    sofr, start, end = ql.Sofr(flat(0.03)), ql.Date(1, 10, 2024), ql.Date(2, 1, 2025)
    days = sofr.fixingCalendar().businessDayList(start, end)
    terms = [1.0], ql.Schedule([start, end]), sofr, ACT365
    sofr.addFixings(days, [0.045] * len(days))
    at_the_floor = ql.as_coupon(ql.OvernightLeg(*terms)[0]).rate()
    sofr.addFixings(days, [0.043] * len(days), True)
    (coupon,) = leg = ql.OvernightLeg(*terms, floors=[0.045], dailyCapFloor=True)
    assert hull_white().coupon(coupon).rate == close(at_the_floor, 1e-14)
    vols = ql.OptionletVolatilityStructureHandle(optionlet_vols())
    ql.setCouponPricer(leg, ql.BlackCompoundingOvernightIndexedCouponPricer(vols))
    excess = ql.as_coupon(coupon).rate() - at_the_floor
    assert excess == pytest.approx(0.002 * (365 / 360 - 1), rel=0.02)  # And its compounding.
