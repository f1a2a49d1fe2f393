"""Coupons that remember: memory digitals, snowballs, targets and deferred coupons."""

import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given, settings, strategies as st
from made_up import MadeUp
from snapshots import SNAPSHOTS, later, snapshot

import ql_convexity as qlc
from ql_convexity.pricers.exercise import valuation

from notes import G2, HULL_WHITE, THIRTY, cms, collared, dates, fixed, inner, steepness, value
from support import (
    ACT360,
    COMPOUNDED,
    TARGET,
    TODAY,
    cheyette,
    close,
    examples,
    flat,
    long_check,
    market_pricer,
    needs_new_wheel,
    refuses,
    schedule,
    set_date,
    warns,
)

PRICER = qlc.ModelPricer(HULL_WHITE)
# The grid's tolerance, per 100 of a note that ends in five years.
TOLERANCE = 0.005


def snowball(previous, rate):
    return np.maximum(previous + 0.03 - rate, 0.0)


def capped_inverse(rate):
    return np.clip(0.09 - 2 * rate, 0.0, 0.04)


def formula(payoff=capped_inverse, index=None, days=None, **terms):
    return qlc.FormulaLeg(100.0, days or dates(), THIRTY, index or cms(), payoff, **terms)


def digital(upper=0.032, index=None, days=None, memory=True, **terms):
    own = 100.0, days or dates(), THIRTY, index or cms()
    return qlc.DigitalLeg(*own, 0.05, upper=upper, memory=memory, **terms)


def funding():
    return ql.IborLeg([100.0], dates(4, "6M"), ql.Euribor6M(flat(0.03)))


def test_seven_notes_meet_independent_values():
    """Those are good to 0.005 per 100, and ORE's scripts confirm two of them."""
    market = MadeUp()
    notes, expected = zip(*market.notes().values())
    assert market.npv(*notes, pricer=qlc.ModelPricer(market.hull_white())) == close(expected, 0.01)


NOTES = {
    "a target after three caps": lambda: qlc.Note(formula(), target=12),
    "a whole last coupon": lambda: qlc.Note(formula(), target=10, truncate=False, calls=inner()),
    "made whole, in arrears": lambda: qlc.Note(
        formula(in_arrears=True), target=10, make_whole=True, calls=inner(), notice_days=5
    ),
    "deferred to a target or a put": lambda: qlc.Note(
        formula(in_arrears=True), target=10, deferred=True, puts=inner(), notice_days=5
    ),
    "a memory with a target": lambda: qlc.Note(
        [fixed(1, nominals=[100.0], start=dates()[0] - 365), digital()], target=12
    ),
    "a call that sees the fixing": lambda: qlc.Note(digital(), calls=inner()),
    "a ramp": lambda: digital(width=0.005),
    "an autocall on the coupon's barrier": lambda: qlc.Note(
        digital(0.027), calls=inner(), notice_days=2, autocall=(cms(), None, 0.027), deferred=True
    ),
    "a ratchet that jumps": lambda: qlc.Note(
        formula(lambda last, rate: np.where(rate < 0.035, last + 0.005, 0.01), previous=0.03),
        calls=inner(),
        notice_days=5,
    ),
    "a hedge swap": lambda: qlc.CancellableSwap(
        (digital(in_arrears=True), funding()),
        inner(),
        notice_days=2,
        autocall=(cms(), None, [0.02, 0.025, 0.03]),
        fee=1.0,
    ),
}


@pytest.mark.parametrize("name", NOTES)
@long_check
def test_each_kind_agrees_with_a_simulation(name):
    check = qlc.cross_check(NOTES[name](), HULL_WHITE, paths=100_000, discount=flat(0.03))
    assert check.agrees and check["stderr"] < 0.025
    assert abs(check["value"] - check["straight_value"]) > 10 * check["stderr"]


@pytest.mark.parametrize(
    ("model", "note"),
    [
        (cheyette(), NOTES["a target after three caps"]),
        (G2, NOTES["a whole last coupon"]),
        pytest.param(
            G2,
            lambda: qlc.Note(
                formula(lambda x: np.clip(8 * x + 0.02, 0, 0.08), steepness()), target=9
            ),
            marks=needs_new_wheel,
        ),
    ],
)
def test_other_models_and_spreads_agree_with_a_simulation(model, note):
    assert qlc.cross_check(note(), model, paths=20_000, discount=flat(0.03)).agrees


def test_an_overnight_snowball_against_its_own_exact_simulation():
    """Under Ho-Lee, the short rate and its integral over a period are jointly normal.

    A rate read at the start of each period would miss by 0.3, and a third of the way in by 0.1.
    """
    sigma, pairs, curve = 0.012, 400_000, flat(0.03)
    index = ql.OvernightIndex("O", 0, ql.EURCurrency(), ql.NullCalendar(), ACT360, curve)
    days = schedule(4, start=TODAY + 365, calendar=ql.NullCalendar())
    leg = qlc.FormulaLeg(100.0, days, ACT360, index, snowball, previous=0.01, averaging=COMPOUNDED)
    times = np.array([0, *(each - TODAY for each in days)]) / 365
    draws = np.random.default_rng(1).normal(size=(5, 2, pairs))
    brownian, log_growth, rate, total = 0.0, 0.0, 0.01, 0.0
    for start, end, (first, second) in zip(times, times[1:], np.dstack([draws, -draws])):
        length = end - start
        integral = length * brownian + length**1.5 * (first / 2 + second / 12**0.5)
        brownian = brownian + length**0.5 * first
        growth = 0.03 * length + sigma**2 * (end**3 - start**3) / 6 + sigma * integral
        log_growth = log_growth + growth
        if start:
            accrual = length * 365 / 360
            rate = snowball(rate, np.expm1(growth) / accrual)
            total = total + 100 * accrual * rate * np.exp(-log_growth)
    error = total.reshape(2, -1).mean(axis=0).std() / pairs**0.5
    assert error < 0.01
    assert value(leg, qlc.HoLee(sigma)) == close(total.mean(), 3 * error)


@pytest.mark.parametrize("name", ["a target after three caps", "a call that sees the fixing"])
def test_a_much_finer_grid_moves_no_price(name, monkeypatch):
    """Both jump within a cell: one in its total, and the other in its choice."""
    coarse = value(NOTES[name]())
    monkeypatch.setattr(valuation, "TOLERANCE", valuation.TOLERANCE / 30)
    assert coarse == close(value(NOTES[name]()), TOLERANCE / 10)


@settings(max_examples=examples(6))
@given(st.sampled_from(SNAPSHOTS), st.floats(0.02, 0.05), st.integers(0, 5), st.booleans())
def test_a_memory_that_is_not_used_changes_no_price(name, strike, notice, in_arrears):
    market, pricer = snapshot(name)
    days, index = later(market, 4), market.swap_index("10Y")
    terms = {"index": index, "days": days, "in_arrears": in_arrears}
    calls = {"calls": list(days)[1:-1], "notice_days": notice}

    def payoff(rate):
        return np.clip(rate, 0.0, strike)

    plain, forgetful = (
        formula(payoff, **terms),
        formula(lambda _, r: payoff(r), previous=0.1, **terms),
    )
    one_period = {**terms, "days": ql.Schedule(list(days)[-2:], market.calendar)}
    pairs = [
        (plain, forgetful),
        (qlc.Note(plain, **calls), qlc.Note(forgetful, **calls)),
        (qlc.Note(plain, **calls), qlc.Note(plain, target=21, **calls)),
        (digital(strike, memory=False, **one_period), digital(strike, **one_period)),
    ]
    first, second = (qlc.Book(each).npv(pricer, market.discount) for each in zip(*pairs))
    # The two may stop on different grids.
    assert first == close(second, TOLERANCE / 10)


@pytest.mark.parametrize("name", SNAPSHOTS)
def test_each_remembered_fixing_keeps_its_smile(name):
    """A coupon that is paid again, a year later, is a digital with a payment lag."""
    market, pricer = snapshot(name)
    index, (start, middle, end) = market.swap_index("10Y"), list(later(market, 5))[-3:]
    both, first = (ql.Schedule(x, market.calendar) for x in ([start, middle, end], [start, middle]))
    for strike in (0.01, 0.03, 0.06):
        memory = digital([strike, None], index, both)
        sure = ql.FixedRateLeg(both, THIRTY, [100.0], [0.05])
        on_time = digital(strike, index, first, memory=False)
        lag = market.calendar.businessDaysBetween(middle, end)
        late = digital(strike, index, first, memory=False, payment_lag=lag)
        values = qlc.Book([memory, sure[1:], on_time, late]).npv(pricer, market.discount)
        missed = sure[0].amount() * market.discount.discount(end) - values[3]
        # The grid and the annuity mapping differ a little on what a year's delay is worth.
        assert values[0] == close(values[1] + values[2] + missed, 0.003)


def test_a_floater_is_worth_par_whenever_its_target_ends_it():
    note = qlc.Note(funding(), target=7, truncate=False)
    for pricer in (PRICER, market_pricer()):
        assert value(note, pricer) == close(100 * flat(0.03).discount(dates()[0]), TOLERANCE / 5)


def test_fixed_coupons_are_cut_made_whole_and_deferred_by_plain_arithmetic():
    days, curve = list(dates()), flat(0.03)
    leg = fixed(rate=0.05, nominals=[100.0])
    amounts, factors = [x.amount() for x in leg], [curve.discount(x) for x in days[1:]]
    two = np.dot(amounts[:2], factors[:2])
    cases = [
        ({"target": 12}, two + (112 - sum(amounts[:2])) * factors[2]),
        ({"target": 12, "truncate": False}, two + (100 + amounts[2]) * factors[2]),
        ({"target": 12, "deferred": True}, 112 * factors[2]),
        ({"deferred": True}, (100 + sum(amounts)) * factors[3]),
        ({"target": 30, "make_whole": True, "deferred": True}, 130 * factors[3]),
        (
            {"deferred": True, "calls": days[2], "ended": days[2]},
            (100 + sum(amounts[:2])) * factors[1],
        ),
    ]
    for terms, expected in cases:
        # The grid's edges lose 1e-9 of a claim on each step.
        assert value(qlc.Note(leg, **terms)) == close(expected, 1e-6), terms
        issued = qlc.Note(fixed(rate=0.05, nominals=[-100.0]), **terms)
        assert value(issued) == close(-expected, 1e-6), terms


START = ql.Date(17, 10, 2022)
PAST = [TARGET.advance(each, -2, ql.Days) for each in list(dates(5, start=START))[:3]]


def seasoned(fixings):
    """Two periods are paid, and the third is running."""
    cms().addFixings(PAST[: len(fixings)], fixings, True)
    return dates(5, start=START), ql.Schedule(list(dates(5, start=START))[2:], TARGET)


def test_a_seasoned_trade_replays_its_fixings():
    whole, rest = seasoned([0.025, 0.04, 0.02])
    calls = {"calls": list(rest)[1:-1], "notice_days": 5}
    old, new = (formula(snowball, days=x, previous=k) for x, k in ((whole, 0.03), (rest, 0.025)))
    assert value(qlc.Note(old, **calls)) == close(value(qlc.Note(new, **calls)), TOLERANCE / 10)
    accruals = [THIRTY.yearFraction(whole[k], whole[k + 1]) for k in range(3)]
    paid = 4 * accruals[0] + accruals[1]
    old, new = (qlc.Note(formula(days=x), target=k) for x, k in ((whole, 12), (rest, 12 - paid)))
    assert value(old) == close(value(new), 1e-9)
    # The running period pays the one that was missed before it.
    catch_up = 5 * accruals[1] * flat(0.03).discount(whole[3])
    assert value(digital(days=whole)) == close(value(digital(days=rest)) + catch_up, 1e-6)
    accrued = qlc.Book([qlc.Note(digital(days=whole))]).bond_measures(PRICER, flat(0.03))["accrued"]
    share = THIRTY.yearFraction(whole[2], TODAY) / accruals[2]
    assert accrued == close(5 * sum(accruals[1:]) * share, 1e-12)
    assert qlc.cross_check(qlc.Note(formula(days=whole), target=12), HULL_WHITE).agrees


def test_deferred_coupons_are_still_owed_after_the_last_of_them():
    leg = fixed(2, 0.05, [100.0], ql.Date(15, 1, 2022))
    maturity = TODAY + 500
    note = qlc.Note([*leg, ql.SimpleCashFlow(100.0, maturity)], deferred=True)
    expected = (100 + sum(each.amount() for each in leg)) * flat(0.03).discount(maturity)
    for pricer in (PRICER, market_pricer()):
        assert value(note, pricer) == close(expected, 1e-6)


def test_a_missing_fixing_names_its_day():
    whole, _ = seasoned([])
    cms().addFixings([PAST[0], PAST[2]], [0.03, 0.03])
    with refuses(f"missing .* fixing for {PAST[1].ISO()}"):
        value(digital(days=whole))


def test_a_note_that_has_reached_its_target_is_worth_only_what_is_unpaid():
    whole, _ = seasoned([0.01, 0.01, 0.01])
    book = qlc.Book([qlc.Note(formula(days=whole), target=k) for k in (6, 10)])
    paid = 4 * THIRTY.yearFraction(whole[0], whole[2])
    expected = [0.0, (110 - paid) * flat(0.03).discount(whole[3])]
    assert book.npv(PRICER, flat(0.03)) == close(expected, 1e-6)
    table = book.exercises(PRICER, flat(0.03))
    assert table["probability"] == close([1.0, 1.0, 0.0], 1e-8)
    assert set(table["right"]) == {"target"}
    assert qlc.plots.exercises(table, target=1).patches
    assert qlc.cross_check(qlc.Note(formula(days=whole), target=6), HULL_WHITE).agrees


@pytest.mark.parametrize("deferred", [False, True])
def test_theta_through_a_fixing_and_a_payment_is_the_carry(deferred):
    """Without volatility, nothing but the interest on its value can change a trade."""
    days = schedule(3, start=TARGET.advance(TODAY + 10, -1, ql.Years))
    cms().addFixing(TARGET.advance(days[0], -2, ql.Days), 0.02)
    leg = formula(days=days) if deferred else formula(snowball, days=days, previous=0.03)
    book, pricer = qlc.Book([qlc.Note(leg, deferred=deferred)]), qlc.ModelPricer(qlc.HoLee(0.0))
    interest = book.npv(pricer, flat(0.03)) * np.expm1(0.03 * 12 / 365)
    # Cash earns nothing once it is paid, which for two days is 0.0007.
    assert book.theta(pricer, flat(0.03), 12) == close(interest, 0.001)


def test_the_chance_of_each_end_against_plain_digitals():
    """The second coupon surely reaches the target if the first did not."""
    leg = qlc.DigitalLeg(100.0, dates(), THIRTY, cms(), [0.05, 0.1], upper=[0.03, None])
    fixing = TARGET.advance(dates()[0], -2, ql.Days)
    notes = qlc.Note(leg, target=4), qlc.Note(leg, calls=fixing, autocall=(cms(), None, 0.03))
    table = qlc.Book(notes).exercises(PRICER, flat(0.03))
    first = table["probability"][-1]
    assert table["probability"][:3] == close([first, 1 - first, 0.0], 1e-6) and 0.3 < first < 0.7
    lives = np.array([dates()[1] - TODAY, dates()[2] - TODAY]) / 365.25
    assert table["expected_life"][0] == close(lives @ [first, 1 - first], 1e-5)


def test_the_straight_value_keeps_the_memory():
    table = qlc.Book([qlc.Note(digital(), calls=inner())]).exercises(PRICER, flat(0.03))
    assert table["straight_value"] == close(value(qlc.Note(digital())), 1e-9)


def test_a_note_and_its_hedge_swap_leave_a_floater():
    terms = {"notice_days": 2, "autocall": (cms(), None, [0.02, 0.025, 0.03])}
    leg = digital(in_arrears=True)
    note = qlc.Note(leg, calls=inner(), **terms)
    swap = qlc.CancellableSwap((leg, funding()), inner(), **terms)
    for pricer in (PRICER, market_pricer()):
        par = 100 * flat(0.03).discount(dates()[0])
        assert value(note, pricer) + value(swap, pricer) == close(par, TOLERANCE / 5)


def test_stepping_barriers_are_each_on_their_own_date():
    leg, days = fixed(), inner()
    stepping = qlc.Note(leg, calls=days, autocall=(cms(), [0.15, None, 0.15], [None, 0.03, None]))
    alone = qlc.Note(leg, calls=days[1], autocall=(cms(), None, 0.03))
    assert value(stepping) == close(value(alone), 0.01)


@pytest.mark.parametrize("held", [True, False])
def test_a_fee_is_a_call_price_above_par(held):
    legs = fixed(nominals=[100.0]), funding()
    swap = qlc.CancellableSwap(
        legs if held else legs[::-1], inner(), held=held, notice_days=2, fee=[3.0, 2.0, 1.0]
    )
    note = qlc.Note(legs[0], calls=inner(), price=[103, 102, 101], notice_days=2, calendar=TARGET)
    par = 100 * flat(0.03).discount(dates()[0])
    assert (1 if held else -1) * value(swap) == close(par - value(note), TOLERANCE / 5)


def test_we_pay_the_fee_of_an_autocall():
    legs, terms = (fixed(), collared()), {"autocall": (cms(), -0.1, None), "held": False}
    free, costly = (qlc.CancellableSwap(legs, inner(), fee=x, **terms) for x in (0.0, 500.0))
    assert value(free) - value(costly) == close(500 * flat(0.03).discount(inner()[0]), 1e-3)


def test_a_notice_that_has_passed_warns_until_it_is_recorded():
    days = dates(5, start=TARGET.advance(TODAY + 3, -1, ql.Years))
    terms = {"calls": list(days)[1:-1], "notice_days": 10}
    leg = ql.FixedRateLeg(days, THIRTY, [100.0], [0.06])
    with warns(
        rf"notice of the call on {days[1].ISO()} has passed.* 2\.\d+% .*ended='{days[1].ISO()}'"
    ):
        value(qlc.Note(leg, **terms))
    note = qlc.Note(leg, ended=days[1].ISO(), **terms)
    expected = (100 + leg[0].amount()) * flat(0.03).discount(days[1])
    for pricer in (PRICER, market_pricer()):
        assert value(note, pricer) == close(expected, 1e-9)
    assert qlc.cross_check(note, HULL_WHITE, discount=flat(0.03)).agrees
    # A right that was not worth using draws no warning.
    value(qlc.Note(ql.FixedRateLeg(days, THIRTY, [100.0], [0.01]), **terms))
    swap = qlc.CancellableSwap((leg, []), list(days)[1:-1], notice_days=10, fee=2.0, ended=days[1])
    assert value(swap) == close(-(2 + leg[0].amount()) * flat(0.03).discount(days[1]), 1e-9)
    set_date(days[1] + 1)
    assert (value(note), value(swap)) == close((0.0, 0.0), 1e-9)


def test_a_formulas_jump_between_two_flat_stretches_counts_once():
    step = formula(lambda rate: np.where(rate < 0.035, 0.05, 0.0))
    notes = [
        qlc.Note(x, calls=inner(), notice_days=5) for x in (step, digital(0.035, memory=False))
    ]
    assert value(notes[0]) == close(value(notes[1]), 1e-6)


def ranges():
    return qlc.RangeAccrualLeg(100.0, dates(1), THIRTY, cms(), 0.05, 0.0, 0.04)


REFUSED = {
    "payoff explodes": lambda: value(formula(lambda p, r: p * p * 100 + r, previous=0.05)),
    "payoff is nan": lambda: value(formula(lambda p, r: np.sqrt(p) - 2 * r - 0.1, previous=0.04)),
    "payoff failed": lambda: value(formula(capped_inverse, previous=0.03)),
    "may have 8 jumps": lambda: value(formula(lambda p, r: p + np.round(r, 2), previous=0.03)),
    "previous is 3; 3% is 0.03": lambda: formula(snowball, previous=3),
    "previous needs one index": lambda: formula(snowball, [cms(), cms("2Y")], previous=0.03),
    "memory needs a fixed rate": lambda: qlc.DigitalLeg(
        1, dates(), THIRTY, cms(), cms(), 0, memory=True
    ),
    "target is 0.12; it is per 100": lambda: qlc.Note(formula(), target=0.12),
    "make_whole needs a target": lambda: qlc.Note(formula(), make_whole=True),
    "no coupon to count": lambda: qlc.Note(ql.ZeroCouponBond(0, TARGET, 100, dates()[4]), target=5),
    "two legs that remember": lambda: qlc.CancellableSwap((digital(), digital()), inner()),
    "can remember one number": lambda: qlc.Note(formula(snowball, previous=0.03), target=9),
    "each period must follow the one before": lambda: qlc.Note([formula(), formula()], target=9),
    "takes several rates": lambda: value(qlc.Note(ranges(), deferred=True)),
    "falls within a period of a coupon that remembers": lambda: value(
        qlc.Note(digital(), calls=inner()[0] + 90)
    ),
    "is decided over 10 days after the fixing": lambda: value(
        qlc.Note(digital(fixing_days=20), calls=inner())
    ),
    "such a long notice is unsupported with a target": lambda: value(
        qlc.Note(formula(days=dates(2, "3M")), target=5, calls=inner(2), notice_days=200)
    ),
    "720 periods to remember; the limit is 600": lambda: qlc.Book(digital(days=dates(60, "1M"))),
    "price its leg with Book.npv": lambda: qlc.adjusted_leg(digital(), PRICER),
    "has no rate of its own; use npv": lambda: qlc.Book(digital()).rates(PRICER),
    "ended is 2030-01-17, which is not the date": lambda: qlc.Note(
        fixed(), calls=inner(), ended=dates()[4]
    ),
    "a call and a put at different prices": lambda: qlc.Note(
        fixed(), calls=inner(), puts=inner(), put_price=99, ended=inner()[0]
    ),
    "barrier has 2 values for 3 dates": lambda: qlc.Note(
        fixed(), calls=inner(), autocall=(cms(), [0.03, 0.02], None)
    ),
    "the fee for 2027-01-18": lambda: qlc.CancellableSwap((fixed(), []), inner(), fee=np.inf),
}


@pytest.mark.parametrize("message", REFUSED)
def test_errors(message):
    with refuses(message):
        REFUSED[message]()
