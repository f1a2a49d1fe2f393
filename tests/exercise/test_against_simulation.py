"""Every kind of coupon against a least-squares simulation, and the approximations measured."""

import numpy as np
import pytest
import QuantLib as ql
from hypothesis import example, given, settings, strategies as st

import ql_convexity as qlc
from ql_convexity.methods.exercise import refinement
from ql_convexity.methods.exercise.running import LastDays
from ql_convexity.pricers.exercise import ended_flows, observations, valuation

from notes import (
    G2,
    HULL_WHITE,
    THIRTY,
    cms,
    collared,
    dates,
    digital,
    fixed,
    inner,
    mid_periods,
    steepener,
    steepness,
    tolerance,
    value,
)
from support import (
    ACT360,
    AVERAGED,
    TODAY,
    close,
    examples,
    flat,
    long_check,
    needs_new_wheel,
    refuses,
)


def range_accrual(rate=0.05, index=None, lower=0.0, upper=0.033, **terms):
    index = index or cms("2Y")
    return qlc.RangeAccrualLeg(1e6, dates(0.75, "3M"), THIRTY, index, rate, lower, upper, **terms)


def overnight(**terms):
    return ql.OvernightLeg([1e6], dates(0.75, "3M"), ql.Estr(flat(0.03)), **terms)


def resets(**terms):
    index = ql.Euribor3M(flat(0.03))
    return ql.MultipleResetsLeg(
        dates(3, "3M"), index, 4, [1e6], gearings=[1.5], couponSpreads=[-0.015], **terms
    )


def inverse_floater():
    terms = {"gearings": [-1.0], "spreads": [0.06], "floors": [0.0], "isInArrears": True}
    return ql.IborLeg([1e6], dates(3, "6M"), ql.Euribor6M(flat(0.03)), ACT360, **terms)


def quarterly(leg, shift=0, **terms):
    return qlc.Note(leg, calls=[day + shift for day in inner(0.75, "3M")], **terms)


def formula(index, payoff):
    return qlc.Note(qlc.FormulaLeg(1e6, dates(), THIRTY, index, payoff), calls=inner())


def floating():
    return ql.Euribor3M(flat(0.03))


NOTES = {
    "fixed then floating": lambda: qlc.Note(
        [fixed(1), collared(3, start=dates()[1])], calls=inner()
    ),
    "amortising": lambda: qlc.Note(
        fixed(nominals=[1e6, 8e5, 5e5]), calls=inner(), price=[101, 100.5, 100]
    ),
    "calls and puts": lambda: qlc.Note(collared(), calls=inner(), puts=inner(), put_price=99),
    "calls within periods": lambda: qlc.Note(collared(), calls=mid_periods()),
    "puts within periods": lambda: qlc.Note(
        collared(), calls=inner(), puts=mid_periods(), put_price=99
    ),
    "calls a day off": lambda: qlc.Note(collared(), calls=[inner()[0] - 1, inner()[1] + 1]),
    "digital": lambda: qlc.Note(digital(), calls=inner(), notice_days=5),
    "autocall": lambda: qlc.Note(
        collared(), calls=inner(), price=102, autocall=(cms(), 0.03, 0.04)
    ),
    "formula": lambda: formula(
        cms(), lambda r: np.where(r < 0.04, np.minimum(0.07 - r, 0.05), 0.01)
    ),
    "in arrears": lambda: qlc.Note(inverse_floater(), calls=inner(3), notice_days=10),
    "in arrears, two days off": lambda: qlc.Note(
        inverse_floater(), calls=[day + 2 for day in inner(3)]
    ),
    "range accrual": lambda: quarterly(range_accrual(), notice_days=5),
    "range accrual, within periods": lambda: quarterly(range_accrual(), -45),
    "floating range accrual": lambda: quarterly(range_accrual(floating(), spread=0.02)),
    "floating range accrual in arrears": lambda: quarterly(
        range_accrual(floating(), spread=0.02, in_arrears=True)
    ),
    "overnight": lambda: quarterly(overnight(gearings=[3.0], spreads=[-0.06], lookbackDays=5)),
    "overnight, within periods": lambda: quarterly(overnight(gearings=[3.0], spreads=[-0.06]), -45),
    "overnight, capped": lambda: quarterly(overnight(spreads=[0.005], caps=[0.033])),
    "overnight, floored daily": lambda: quarterly(
        overnight(floors=[0.03], dailyCapFloor=True), price=100.1
    ),
    "naked overnight floor": lambda: qlc.CancellableSwap(
        (
            ql.FixedRateLeg(dates(0.75, "3M"), ACT360, [1e6], [0.004]),
            overnight(floors=[0.03], nakedOption=True),
        ),
        inner(0.75, "3M"),
    ),
    "compounded resets": lambda: qlc.Note(resets(), calls=inner(3)),
    "averaged resets": lambda: qlc.Note(resets(averagingMethod=AVERAGED), calls=inner(3)),
}
TWO_FACTOR_NOTES = {
    "steepener": lambda: qlc.Note(steepener(), calls=inner(), notice_days=5),
    "autocall on a spread": lambda: qlc.Note(
        steepener(), calls=inner(), notice_days=2, autocall=(steepness(), None, 0.0)
    ),
    "spread range accrual": lambda: quarterly(range_accrual(0.06, steepness(), 0.0, None)),
    "the better of two rates": lambda: formula([cms(), cms("2Y")], np.maximum),
}


@needs_new_wheel
@pytest.mark.parametrize("name", [*NOTES, *TWO_FACTOR_NOTES])
def test_against_the_least_squares_simulation(name):
    model = HULL_WHITE if name in NOTES else G2
    note = {**NOTES, **TWO_FACTOR_NOTES}[name]()
    is_daily = "range" in name or "overnight" in name
    table = qlc.cross_check(note, model, paths=10_000 if is_daily else 40_000, discount=flat(0.03))
    (row,) = table
    assert table.agrees
    # This is stricter than the table, which also allows 1 bp for the regression.
    assert row["value"] == close(row["simulated"], 4 * row["stderr"])
    # The rights are worth enough for that to be a test.
    assert abs(row["value"] - row["straight_value"]) > 15 * row["stderr"]
    assert row["value"] == close(value(note, model), 1e-6)


def test_the_simulation_disagrees_with_a_wrong_value(monkeypatch):
    def wrong(*given):
        result = refinement.solve(*given)
        return result._replace(value=1.2 * result.value)

    monkeypatch.setattr(valuation, "solve", wrong)
    assert not qlc.cross_check(NOTES["fixed then floating"](), HULL_WHITE).agrees


@long_check
def test_a_coupon_that_fixes_just_before_a_decision():
    """Without notice, each coupon fixes two business days before the call that ends it.

    Reading it on the day of the call would be 107 too high, which is over five standard errors.
    """
    note = qlc.Note(collared(5), calls=inner(5))
    (row,) = qlc.cross_check(note, HULL_WHITE, paths=600_000)
    assert row["stderr"] < 20
    assert row["value"] == close(row["simulated"], 2.5 * row["stderr"])


def geared_overnight(**terms):
    return overnight(gearings=[3.0], spreads=[-0.06], **terms)


def narrow_digital():
    return qlc.DigitalLeg(1e6, dates(8), THIRTY, cms(), 0.1, 0.028, 0.034)


OFF_THE_PERIODS = {
    "a lookback": lambda: quarterly(geared_overnight(lookbackDays=20), -45),
    "a lockout": lambda: quarterly(geared_overnight(lockoutDays=10), -2),
    "an average, on a Saturday": lambda: quarterly(geared_overnight(averagingMethod=AVERAGED), -6),
    "a daily floor": lambda: quarterly(overnight(floors=[0.03], dailyCapFloor=True), -6),
    "a range accrual's last days": lambda: quarterly(range_accrual(), -6),
    "a range accrual's first days": lambda: quarterly(range_accrual(), 6),
    "a floating range's first days": lambda: quarterly(range_accrual(floating(), spread=0.02), 6),
    "a floating range's last days": lambda: quarterly(
        range_accrual(floating(), spread=0.02), -7, notice_days=5
    ),
    "resets": lambda: qlc.Note(resets(), calls=[day + 6 for day in inner(3)]),
    "a narrow digital": lambda: qlc.Note(narrow_digital(), calls=[day - 9 for day in inner(8)]),
}


@needs_new_wheel
@pytest.mark.parametrize("name", OFF_THE_PERIODS)
@long_check
def test_a_call_that_misses_the_end_of_a_period(name):
    """Each needs the few days that a call ends, or a digital about to fix, to be right."""
    paths = 100_000 if name == "resets" else 25_000 if "range" in name else 10_000
    (row,) = qlc.cross_check(OFF_THE_PERIODS[name](), HULL_WHITE, paths=paths)
    assert row["value"] == close(row["simulated"], 4 * row["stderr"])


@pytest.mark.parametrize("model", [HULL_WHITE, qlc.Cheyette(0.03, qlc.LinearLocalVol(0.009, 10))])
@pytest.mark.parametrize("autocall", [False, True])
def test_a_periods_last_days_against_an_axis_for_its_rate(model, autocall, monkeypatch):
    def note():
        calls = [day - 6 for day in inner(3)]
        trigger = (cms(), 0.03, None) if autocall else None
        return qlc.Note(collared(3), calls=calls, price=99, autocall=trigger)

    to_first_order = value(note(), model)
    with monkeypatch.context() as patch:
        patch.setattr(LastDays, "decide", lambda *_: None)
        at_the_expected_rate = value(note(), model)
    monkeypatch.setattr(ended_flows, "DATE_ROLLS", 0)
    exact = value(note(), model)
    # Six days' interest deviates by 150, and the gain from a call by about 5,000. So the term of
    # the second order is 150^2 / (2 * 5,000 * sqrt(2 pi)) for each of two calls, or under 2.
    assert abs(to_first_order - exact) < 2 < abs(at_the_expected_rate - exact) / 5


@needs_new_wheel
@pytest.mark.parametrize("days_early", [1, 60])
def test_an_average_accrues_with_its_convexity(days_early):
    """The period ends on a Monday, so all of it has accrued by the Sunday."""
    monday = ql.Date(23, 4, 2035)
    periods = ql.Schedule([monday - 182, monday, monday + 7])
    leg = ql.OvernightLeg([1e6], periods, ql.Estr(flat(0.03)), averagingMethod=AVERAGED)
    note = qlc.Note(leg, calls=[monday - days_early], price=99)
    (row,) = qlc.cross_check(note, HULL_WHITE, paths=10_000)
    # Without the adjustment, the accrued interest would be too high by 20 or more.
    assert row["stderr"] < 5
    assert row["value"] == close(row["simulated"], 4 * row["stderr"])


def in_a_week(kind, *terms, **keywords):
    """Two periods that start while the CMS rate is still close to its forward of 3.05%."""
    return kind(1e6, dates(1, "6M", TODAY + 7), THIRTY, cms(), *terms, **keywords)


NEAR_A_FIXING = {
    "a barrier with a width": lambda: qlc.Note(
        in_a_week(qlc.DigitalLeg, 0.06, 0.03, width=0.002), puts=[TODAY + 7], notice_days=2
    ),
    "a range that is narrow beside the notice": lambda: qlc.Note(
        qlc.DigitalLeg(1e6, dates(2), THIRTY, cms(), 0.1, 0.029, 0.031),
        calls=inner(2),
        notice_days=15,
    ),
    "a floating digital": lambda: qlc.Note(
        in_a_week(qlc.DigitalLeg, floating(), 0.03, gearing=8.0, spread=-0.18),
        calls=[TODAY + 7],
        price=95,
        notice_days=4,
    ),
    "an autocall and a put on one day": lambda: qlc.Note(
        in_a_week(qlc.FormulaLeg, lambda rate: 0.09 - 3 * rate),
        calls=[TODAY + 7],
        autocall=(cms(), 0.0305, None),
        puts=[TODAY + 7],
        put_price=99.9,
    ),
}


@pytest.mark.parametrize("name", NEAR_A_FIXING)
def test_a_decision_within_days_of_a_fixing(name):
    (row,) = qlc.cross_check(NEAR_A_FIXING[name](), HULL_WHITE, paths=100_000)
    assert row["value"] == close(row["simulated"], 4 * row["stderr"])


@settings(max_examples=examples(20))
@given(
    half_range=st.floats(0.0005, 0.01),
    width=st.sampled_from([0.0, 0.001]),
    notice_days=st.integers(0, 20),
    days_ahead=st.integers(30, 400),
    price=st.floats(94, 104),
)
@example(half_range=0.0005, width=0.0, notice_days=20, days_ahead=30, price=101.0)
def test_a_put_and_a_call_on_any_range_have_their_signs_and_their_parity(
    half_range, width, notice_days, days_ahead, price
):
    periods, barriers = dates(1, "6M", TODAY + days_ahead), 0.03 + half_range * np.array([-1, 1])
    leg = qlc.DigitalLeg(1e6, periods, THIRTY, cms(), 0.1, *barriers, width=width)
    straight = value(qlc.Note(leg))
    put, call = (
        value(qlc.Note(leg, notice_days=notice_days, price=price, **{side: [periods[0]]}))
        - straight
        for side in ("puts", "calls")
    )
    redemption = 1e4 * price * flat(0.03).discount(periods[0])
    assert put > -tolerance(1) and call < tolerance(1)
    # One side or the other always uses its right, and each grid has its own tolerance.
    assert put + call == close(redemption - straight, 2 * tolerance(1))


def test_a_few_days_stand_for_all_those_of_a_range_accrual(monkeypatch):
    def note():
        leg = qlc.RangeAccrualLeg(1e6, dates(2), THIRTY, cms("2Y"), 0.05, 0.0, 0.033)
        return qlc.Note(leg, calls=inner(2), notice_days=5)

    sampled = value(note())
    monkeypatch.setattr(observations, "sample_count", lambda days: days + 1)
    assert 0 < abs(value(note()) - sampled) < tolerance(2) / 10


@pytest.mark.parametrize("model", [HULL_WHITE, G2], ids=["one factor", "two factors"])
@pytest.mark.parametrize("barrier", [0.02, 0.03])
def test_the_grid_meets_its_tolerance_where_a_decision_meets_a_jump(model, barrier, monkeypatch):
    leg = qlc.DigitalLeg(1e6, dates(3), THIRTY, cms(), 0.06, None, barrier)
    note = qlc.Note(leg, calls=inner(3), notice_days=2)
    usual = value(note, model)
    monkeypatch.setattr(valuation, "TOLERANCE", valuation.TOLERANCE / 2.5)
    assert usual == close(value(note, model), 0.6 * tolerance(3))


def test_a_grid_that_does_not_settle_is_refused(monkeypatch):
    monkeypatch.setattr(valuation, "TOLERANCE", 1e-14)
    with refuses("target 0, a note: the finest grid does not settle"):
        value(qlc.Note(digital(2), calls=inner(2), notice_days=2))


@pytest.mark.parametrize("name", ["autocall", "calls within periods", "overnight, capped"])
@needs_new_wheel
def test_the_cheyette_grid_gives_hull_whites_values_and_probabilities(name):
    book = qlc.Book([NOTES[name]()])
    ours, theirs = (
        book.exercises(qlc.ModelPricer(model), flat(0.03))
        for model in (qlc.Cheyette(0.03, qlc.LinearLocalVol(0.009, 0.0)), HULL_WHITE)
    )
    assert ours["value"] == close(theirs["value"], tolerance(0.75))
    assert ours["probability"] == close(theirs["probability"], 2e-3)


STEPPED = qlc.Piecewise([1.5, 3.0], [0.007, 0.012, 0.009])
OTHER_MODELS = {
    "stepped Hull-White": qlc.HullWhite(qlc.Piecewise([2.0], [-0.01, 0.05]), STEPPED),
    "stepped G2": qlc.G2(0.5, 0.012, 0.03, STEPPED, -0.7),
    "a skew": qlc.Cheyette(0.03, qlc.LinearLocalVol(0.009, 15)),
    "a falling skew": qlc.Cheyette(0.03, qlc.LinearLocalVol(STEPPED, -10)),
}


@pytest.mark.parametrize("model", OTHER_MODELS)
@pytest.mark.parametrize("name", ["autocall", "calls and puts", "digital"])
@long_check
def test_every_models_grid_against_its_own_paths(name, model):
    (row,) = qlc.cross_check(NOTES[name](), OTHER_MODELS[model], paths=10_000)
    assert row["value"] == close(row["simulated"], 4 * row["stderr"])
    assert abs(row["value"] - row["straight_value"]) > 10 * row["stderr"]


def test_a_regression_never_sees_the_paths_that_it_prices():
    """A fit on so few paths decides badly. On its own paths it would beat the best choice."""
    note = qlc.Note(collared(5), puts=inner(5))
    rows = [next(iter(qlc.cross_check(note, G2, paths=100, seed=seed))) for seed in range(12)]
    assert np.mean([row["simulated"] - row["value"] for row in rows]) < 0


def test_what_the_simulation_refuses():
    with refuses("no floating rate whose curve could discount it; give discount"):
        qlc.cross_check(NOTES["amortising"](), HULL_WHITE)
    with refuses("flows on all the paths; the limit is"):
        leg = ql.FixedRateLeg(dates(30), THIRTY, [1e6], [0.03])
        qlc.cross_check(qlc.Note(leg, calls=inner()), HULL_WHITE, paths=2_000_000)
