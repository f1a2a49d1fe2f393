"""What a trade that can end early pays, its risk, and its errors."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest
import QuantLib as ql
from hypothesis import example, given, settings, strategies as st
from scipy.special import ndtr

import ql_convexity as qlc

from notes import (
    G2,
    HULL_WHITE,
    START,
    THIRTY,
    bermudan,
    cms,
    collared,
    dates,
    digital,
    fixed,
    inner,
    mid_periods,
    receiver,
    steepener,
    value,
)
from support import (
    ACT360,
    TARGET,
    TODAY,
    add_fixings,
    close,
    euribor_swap,
    examples,
    flat,
    market_pricer,
    needs_new_wheel,
    priced,
    refuses,
    schedule,
    set_date,
    sloped,
    warns,
)

PRICER = qlc.ModelPricer(HULL_WHITE)
# The model of `smile_pricer` is meant to miss its swaptions.
pytestmark = pytest.mark.filterwarnings("ignore:.*the exercise_model gives")
SEASONED = ql.Date(17, 10, 2022)


def smile_pricer(model=HULL_WHITE, vol=0.012):
    """Its volatility is far from the model's, so that the quantile map has work to do."""
    return market_pricer(vol, correlation=0.7, exercise_model=model)


def test_legs_redeem_as_a_bond_does():
    leg = fixed(nominals=[1e6, 8e5, 8e5, 3e5])
    bond = priced(ql.Bond(0, TARGET, TODAY, leg), sloped())
    for coupons in (leg, bond, [leg[:2], leg[2:]], bond.cashflows()):
        assert value(qlc.Note(coupons), curve=sloped()) == close(bond.NPV(), 1e-8)
    notes = [qlc.Note(each, calls=inner()) for each in (leg, bond)]
    assert value(notes[0]) == close(value(notes[1]), 1e-8)
    assert repr(notes[0]) == "<Note to 2030-01-17 with 3 rights>"


def test_a_zero_coupon_bond_with_stepped_prices():
    bond = ql.ZeroCouponBond(0, TARGET, 1e6, ql.Date(17, 1, 2030))
    note = qlc.Note(bond, calls=inner()[0], price=91.0)
    expiry, maturity = (flat(0.03).timeFromReference(d) for d in (inner()[0], bond.maturityDate()))
    model = ql.HullWhite(flat(0.03), 0.03, 0.009)
    call = 1e6 * model.discountBondOption(ql.Option.Call, 0.91, expiry, maturity)
    assert value(bond) - value(note) == close(call, 0.01)


@pytest.mark.parametrize(
    "model", [HULL_WHITE, G2, qlc.Cheyette(0.03, qlc.LinearLocalVol(0.009, 10))]
)
def test_under_a_given_model_a_note_keeps_the_markets_coupons(model):
    """It is never called at 1,000, and surely called at 10."""
    pricer, leg = smile_pricer(model), collared(3)
    never = qlc.Note(leg, calls=inner(3), price=1000)
    # The fade at the grid's edges looks like an exercise, with a probability of 1e-11.
    assert value(never, pricer) == close(value(qlc.Note(leg), market_pricer(0.012)), 1e-4)
    surely = qlc.Note(leg, calls=inner(3), price=10)
    first = value(leg[:1], pricer) + 1e5 * flat(0.03).discount(inner()[0])
    # The other coupons cancel only if the grid gives them the market's values.
    assert abs(value(leg[1:], pricer) - value(leg[1:], model)) > 100
    assert value(surely, pricer) == close(first, 2.0)


def test_an_autocall_has_the_markets_probability():
    leg, last = ql.FixedRateLeg(dates(), THIRTY, [1e6], [0.0]), dates()[4]
    note = qlc.Note(leg, calls=[last], price=110, autocall=(cms(), 0.045, None))
    pricer = smile_pricer()
    probability = pricer.option(cms(), last, last, 0.045, "digital_cap")
    assert probability > 1.3 * PRICER.option(cms(), last, last, 0.045, "digital_cap")
    gain = value(note, pricer) - value(qlc.Note(leg))
    assert gain == close(1e5 * probability * flat(0.03).discount(last), 1e-4)


@settings(max_examples=examples(10))
@given(st.floats(0.0, 0.06), st.floats(0.0, 0.02), st.integers(0, 30), st.integers(-200, 0))
@example(1e-200, 0.0, 0, -1)
def test_a_right_is_worth_something_to_its_owner(rate, sigma, notice, shift):
    leg, model = fixed(rate=rate), qlc.HullWhite(0.03, sigma)
    days = [day + shift for day in inner()]

    def worth(**rights):
        return value(qlc.Note(leg, notice_days=notice, **rights), model)

    rising = [
        worth(calls=days),
        worth(calls=days[1:]),
        worth(),
        worth(puts=days[1:]),
        worth(puts=days),
    ]
    # Each value is far more precise than the tolerance of 50.
    assert np.diff(rising).min() > -0.5


def test_an_issuers_spread_makes_a_call_less_likely():
    book = qlc.Book([qlc.Note(collared(), calls=inner())])
    safe, risky = (book.exercises(PRICER, flat(rate)) for rate in (0.03, 0.04))
    assert risky["probability"].sum() < safe["probability"].sum() / 2


def test_the_probability_of_one_autocall_is_risk_neutral():
    """Under Ho-Lee a one-day rate is its forward, plus (sigma t)^2 / 2, plus sigma W."""
    index, day = ql.Estr(flat(0.03)), dates(10)[9]
    note = qlc.Note(fixed(10), calls=[day], autocall=(index, 0.04, None))
    table = qlc.Book([collared(), note]).exercises(qlc.ModelPricer(qlc.HoLee(0.01)), flat(0.03))
    time, maturity = (day - TODAY) / 365, (dates(10)[10] - TODAY) / 365.25
    expected = ndtr((0.03 + (0.01 * time) ** 2 / 2 - 0.04 * 365 / 360) / (0.01 * time**0.5))
    (row,) = table
    # A day's compounding and its half day of drift move the rate by 0.05 bp.
    assert row["probability"] == close(expected, 2e-4)
    assert (row["target"], row["date"], row["right"]) == (1, day.to_date(), "autocall")
    assert row["straight_value"] == close(value(qlc.Note(fixed(10))), 1e-8)
    life = expected * (day - TODAY) / 365.25 + (1 - expected) * maturity
    assert row["expected_life"] == close(life, 2e-4)


def test_a_probability_is_the_slope_in_its_price():
    """With a volatility this low, the measure of each date hardly differs from the neutral one."""
    model, days = qlc.HullWhite(0.03, 0.0005), inner()
    leg = fixed(rate=0.0305)
    table = qlc.Book([qlc.Note(leg, calls=days)]).exercises(qlc.ModelPricer(model), flat(0.03))
    for bump, day, probability in zip(1e-3 * np.eye(3), days, table["probability"]):
        up, down = (value(qlc.Note(leg, calls=days, price=100 + b), model) for b in (bump, -bump))
        assert probability == close((up - down) / 20 / flat(0.03).discount(day), 1e-3)
    assert table["probability"].min() > 0.05
    bars = qlc.plots.exercises(table).patches
    assert [bar.get_height() for bar in bars] == close(100 * table["probability"], 1e-12)


def seasoned(**terms):
    add_fixings(cms(), SEASONED - 10, TODAY - 1)
    return qlc.Note(collared(6, start=SEASONED), calls=inner(6, start=SEASONED), **terms)


def test_a_past_choice_is_taken_as_not_made():
    note = seasoned(notice_days=5)
    ahead = qlc.Note(collared(6, start=SEASONED), calls=inner(6, start=SEASONED)[2:], notice_days=5)
    assert value(note) == close(value(ahead), 1e-8)
    assert qlc.cross_check(note, HULL_WHITE).agrees


def test_a_past_autocall_ends_the_note():
    assert value(seasoned(autocall=(cms(), 0.029, None))) == close(0.0, 1e-8)
    missed = seasoned(autocall=(cms(), 0.035, None))
    assert 9e5 < value(missed) < 1.1e6
    assert qlc.cross_check(missed, HULL_WHITE).agrees


def test_an_autocall_that_has_fixed_and_is_not_yet_paid():
    note = qlc.Note(fixed(), calls=inner(), notice_days=10, price=101, autocall=(cms(), None, 0.03))
    cms().addFixing(TARGET.advance(inner()[0], -10, ql.Days), 0.025)
    set_date(inner()[0] - 4)
    expected = (1.01e6 + fixed()[0].amount()) * flat(0.03).discount(inner()[0])
    assert value(note) == close(expected, 1e-8)
    assert qlc.Book(note).exercises(PRICER, flat(0.03))["probability"] == close([1.0], 1e-14)


def test_a_missing_fixing_of_a_past_autocall_names_the_date():
    leg, days = fixed(6, start=SEASONED), inner(6, start=SEASONED)
    with refuses("the autocall on 2023-10-17: missing .* fixing for 2023-10-13"):
        value(qlc.Note(leg, calls=days, notice_days=2, autocall=(cms(), 0.03, None)))


def test_a_book_follows_the_date_and_the_quotes():
    rate, sigma = ql.SimpleQuote(0.03), ql.SimpleQuote(0.009)
    curve, pricer = flat(rate), qlc.ModelPricer(qlc.HullWhite(0.03, sigma))
    book = qlc.Book([qlc.Note(collared(curve=curve), calls=inner()), bermudan(4, curve)])
    book.npv(pricer, curve)
    add_fixings(cms(), START - 10, START + 400)
    set_date(START + 400)
    rate.setValue(0.025)
    sigma.setValue(0.012)
    fresh = qlc.Book([qlc.Note(collared(curve=curve), calls=inner()), bermudan(4, curve)])
    assert book.npv(pricer, curve) == close(fresh.npv(pricer, curve), 1e-8)
    set_date(START + 2000)
    assert book.npv(pricer, curve).tolist() == [0.0, 0.0]
    assert not len(book.exercises(pricer, curve))


@pytest.mark.parametrize("model", [HULL_WHITE, G2], ids=["one factor", "two factors"])
@pytest.mark.parametrize(("is_autocall", "notice"), [(False, 2), (False, 5), (True, 2)])
def test_gamma_is_smooth_across_a_digital_barrier(model, is_autocall, notice):
    rate = ql.SimpleQuote(0.03)
    curve, pricer = flat(rate), qlc.ModelPricer(model)
    autocall = (cms(curve=curve), 0.03, None) if is_autocall else None
    book = qlc.Book(
        [qlc.Note(digital(3, curve), calls=inner(3), notice_days=notice, autocall=autocall)]
    )

    @cache
    def value_at(level):
        rate.setValue(level)
        return book.npv(pricer, curve).item()

    def gamma(level, bump):
        return (value_at(level - bump) - 2 * value_at(level) + value_at(level + bump)) / bump**2

    small, large = ([gamma(each, bump) for each in (0.0293, 0.03, 0.0311)] for bump in (2e-5, 2e-4))
    # Noise from the grid would be a hundred times larger in the first than in the second.
    assert small == close(large, 0.01 * np.abs(large).max())


def test_delta_and_model_sensitivities():
    rate, sigma = ql.SimpleQuote(0.03), ql.SimpleQuote(0.009)
    curve, pricer = flat(rate), smile_pricer(qlc.HullWhite(0.03, sigma))
    leg = collared(curve=curve)
    autocall = qlc.Note(leg, calls=inner(), autocall=(cms(curve=curve), 0.035, None))
    book = qlc.Book([qlc.Note(leg, calls=inner()), autocall, bermudan(4, curve), leg])
    by_rate, by_sigma = book.quote_sensitivities(pricer, curve, [rate, sigma], 1e-5)
    # Delta is one-sided, over 0.01 bp.
    assert book.delta(pricer, curve, [rate])[0] == pytest.approx(by_rate, rel=1e-3)
    found = book.model_sensitivities(pricer, curve)
    assert found["exercise_model.sigma"] == pytest.approx(by_sigma, rel=1e-6)
    # The note's coupons keep their smile. More sigma brings its funding nearer to them.
    assert min(by_sigma[0], by_sigma[2]) > 0 and by_sigma[3] == 0


def test_theta_is_the_value_on_the_new_date():
    book, curve = qlc.Book([qlc.Note(collared(), calls=inner()), bermudan(4)]), flat(0.03)
    theta, before = book.theta(PRICER, curve, 30), book.npv(PRICER, curve)
    set_date(TODAY + 30)
    assert theta == close(book.npv(PRICER, curve) - before, 1e-8)


@pytest.mark.parametrize("is_autocall", [False, True])
def test_theta_through_a_date_uses_a_right_that_is_deep_in_the_money(is_autocall):
    start = TODAY - 360
    autocall = (cms(), 0.0, None) if is_autocall else None
    note = qlc.Note(fixed(rate=0.08, start=start), calls=inner(start=start), autocall=autocall)
    cash = 1e6 + fixed(rate=0.08, start=start)[0].amount()
    theta = qlc.Book([note]).theta(PRICER, flat(0.03), 20).item()
    assert theta == close(cash - value(note), 0.01)
    assert 0 < theta < 600
    assert not len(cms().timeSeries())


@pytest.mark.parametrize("kind", ["calls", "puts"])
@pytest.mark.parametrize("rate", [0.01, 0.08])
def test_a_choice_of_today_is_never_made_without_its_price(kind, rate):
    leg = fixed(rate=rate, start=TODAY - 100)
    note, straight = qlc.Note(leg, **{kind: [TODAY]}), value(qlc.Note(leg))
    assert value(note) == straight
    ql.Settings.instance().includeReferenceDateEvents = True
    price = 1e6 + ql.as_coupon(leg[0]).accruedAmount(TODAY)
    choice = min if kind == "calls" else max
    assert value(note) == close(choice(straight, price), 1e-6)


@pytest.mark.parametrize(
    "rights",
    [
        lambda: {"calls": inner()},
        lambda: {"puts": mid_periods()},
        lambda: {"calls": inner(), "puts": inner(), "put_price": 99},
        lambda: {"calls": inner(), "autocall": (cms(), 0.03, None)},
    ],
)
def test_a_negative_nominal_is_the_issuers_side_of_the_same_note(rights):
    held, issued = (qlc.Note(fixed(nominals=[size]), **rights()) for size in (1e6, -1e6))
    assert value(issued) == close(-value(held), 1e-6)


def test_a_schedule_serves_as_dates():
    assert value(qlc.Note(fixed(), calls=dates())) == value(qlc.Note(fixed(), calls=list(dates())))


def note_on(rate):
    return value(qlc.Note(fixed(), calls=inner()), curve=flat(rate))


def test_scenarios_serve_a_note():
    with ThreadPoolExecutor(1) as pool:
        low, high = qlc.scenarios(lambda: note_on, [0.02, 0.04], pool).ravel()
    assert (low, high) == (note_on(0.02), note_on(0.04))


def test_an_exercise_model_changes_no_coupon():
    assert value(collared(), smile_pricer()) == value(collared(), market_pricer(0.012))


@needs_new_wheel
def test_a_one_factor_model_warns_of_a_spread():
    with warns("cannot value the rights of this note sensibly; use G2"):
        value(qlc.Note(steepener(), calls=inner()), smile_pricer())


def usd_leg():
    return ql.IborLeg([1e6], dates(), ql.USDLibor(ql.Period("12M"), flat(0.03)))


def in_arrears():
    return ql.CmsLeg([1e6], dates(), cms(), ACT360, isInArrears=True)


def three_factors(time, maturity):
    return np.stack([0.01 * -np.expm1(-a * (maturity - time)) / a for a in (0.02, 0.2, 1.0)], -1)


def par_yield_bermudan():
    exercise = ql.BermudanExercise(inner())
    return ql.Swaption(receiver(4), exercise, ql.Settlement.Cash, ql.Settlement.ParYieldCurve)


def called(coupons=None, **terms):
    return qlc.Note(fixed() if coupons is None else coupons, **{"calls": inner(), **terms})


def negative_bermudan():
    index = ql.Euribor6M(flat(0.03))
    swap = ql.VanillaSwap(ql.Swap.Payer, -1e6, dates(), 0.03, THIRTY, dates(), index, 0.0, ACT360)
    return ql.Swaption(swap, ql.BermudanExercise(inner()))


REFUSED = {
    "Bermudan swaption: its nominal is negative": lambda: qlc.Book([negative_bermudan()]),
    "not coupons repay only 0.50% of the nominal": lambda: qlc.Note(
        [*fixed(), ql.SimpleCashFlow(5e3, START)]
    ),
    "calls is out of order: 2028-01-17 follows 2029-01-17": lambda: called(calls=inner()[::-1]),
    "puts has 2031-01-17, after the maturity on 2030-01-17": lambda: called(
        puts=[ql.Date(17, 1, 2031)]
    ),
    "the price for 2027-01-18 is 1, outside 10 to 1000; it is per 100": lambda: called(price=1.0),
    "the price for 2028-01-17 is 1e.06": lambda: called(price=[100, 1e6, 100]),
    "the price for 2027-01-18 .*nan": lambda: called(price=np.nan),
    "price has 2 values for 3 dates": lambda: called(price=[100, 101]),
    "the put on 2027-01-18 is at a higher price than the call": lambda: called(
        puts=inner(), put_price=101
    ),
    "75,001 values in calls; the limit is 75,000": lambda: called(calls=[START] * 75_001),
    "601 values in dates; the limit is 600": lambda: qlc.CancellableSwap(
        receiver(4), [START + k for k in range(601)]
    ),
    "there are 601 rights; the limit is 600": lambda: called(
        calls=[START + k for k in range(601)], autocall=(cms(), 0.03, None)
    ),
    "notice_days": lambda: called(notice_days=-1),
    "give memory=True to the DigitalLeg": lambda: called(memory=True),
    "a target redemption is given as target=": lambda: called(target_redemption=0.2),
    "autocall must be .index, lower, upper": lambda: called(autocall=cms()),
    "autocall needs a lower barrier": lambda: called(autocall=(cms(), None, None)),
    "range is 3 to inf; 3% is 0.03": lambda: called(autocall=(cms(), 3, None)),
    "autocall needs its dates in calls": lambda: called(calls=(), autocall=(cms(), 0.03, None)),
    "the nominal changes its sign on 2027-01-18": lambda: called(fixed(nominals=[1e6, -2e6])),
    "accrue on 2026-01-19 on different nominals": lambda: called([fixed(), fixed(nominals=[5e5])]),
    "coupons must be a ql.Bond": lambda: called(receiver()),
    "it has no cash flows": lambda: called([]),
    "it has no coupon, and so no nominal": lambda: called([ql.SimpleCashFlow(1.0, START)]),
    "swap must be a ql.Swap or a pair": lambda: qlc.CancellableSwap(fixed(), inner()),
    "dates has 2031-01-17": lambda: qlc.CancellableSwap(receiver(4), [ql.Date(17, 1, 2031)]),
    "rates are in EUR and USD; quantos are unsupported": lambda: value(
        called([collared(), usd_leg()])
    ),
    "a note: quantos are unsupported": lambda: value(called(), qlc.QuantoPricer(PRICER, 0.1, 0.3)),
    "exercise_model must be a model": lambda: market_pricer(exercise_model=PRICER),
    "more than two state variables": lambda: value(called(), qlc.GaussianHJM(three_factors)),
    "call on 2026-07-18 falls within a period whose rate fixes later": lambda: value(
        called(in_arrears(), calls=mid_periods())
    ),
    "within the periods of two floating legs": lambda: value(
        called([collared(), collared()], calls=mid_periods())
    ),
    "falls within a period that has several fixings": lambda: value(
        called(qlc.RangeAccrualLeg(1e6, dates(1), THIRTY, cms(), cms(), 0.0), calls=mid_periods(1))
    ),
    "cash settlement at the par yield": lambda: value(par_yield_bermudan()),
    "a Note can end early, so price it in a Book": lambda: qlc.adjusted_leg(called(), PRICER),
    "only cross-currency swaps name their currencies": lambda: qlc.Book([bermudan(2)]).npv(
        PRICER, {"EUR": flat(0.03)}, fx={"EUR": 1.0}
    ),
    "table must be the result of Book.exercises": lambda: qlc.plots.exercises(
        qlc.Book([collared()]).table(PRICER)
    ),
    "no right that is still to be decided": lambda: qlc.plots.exercises(
        qlc.Book([fixed()]).exercises(PRICER, flat(0.03))
    ),
    "target 3 has no right": lambda: qlc.plots.exercises(
        qlc.Book(called()).exercises(PRICER, flat(0.03)), 3
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_errors(message):
    with refuses(message):
        REFUSED[message]()


def test_an_unknown_keyword_is_a_type_error():
    with pytest.raises(TypeError, match="call_dates"):
        called(call_dates=inner())


def test_too_many_dates_are_refused_before_any_grid():
    daily = ql.Schedule(TARGET.businessDayList(START, START + 7200), TARGET)
    leg = qlc.FormulaLeg(1e6, daily, ACT360, ql.Euribor3M(flat(0.03)), lambda rate: rate)
    with refuses("decisions; the limit is 5,000"):
        qlc.Book([qlc.CancellableSwap(([], leg), [START])]).npv(PRICER, flat(0.03))


def test_a_book_is_counted_before_any_of_it_is_read(monkeypatch):
    leg = qlc.RangeAccrualLeg(100.0, schedule(30), ACT360, euribor_swap(), 0.05, 0.01, 0.04)
    note = qlc.Note(leg, calls=[schedule(30)[5]])
    monkeypatch.setattr(qlc.RangeAccrualLeg, "_terms", None)
    with refuses("over 2,000,000 cash flows"):
        qlc.Book([note] * 300)
