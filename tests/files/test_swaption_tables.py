"""A desk's table of swaption quotes, from its file to a surface and its vega."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
import QuantLib as ql
from hypothesis import given, settings, strategies as st

import ql_convexity as qlc
from ql_convexity.sample import ILLUSTRATIVE

from support import (
    business_day,
    close,
    cms_leg,
    euribor_swap,
    ignore_wing_warnings,
    needs_new_wheel,
    refuses,
    schedule,
    shared,
    sloped,
    warns,
)

OFFSETS = -200, -100, -50, 0, 50, 100, 200
NODES = [(expiry, tenor) for expiry in (1, 5, 10) for tenor in (2, 10, 30)]
LONG = "expiry,tenor,offset_bp,normal_bp\n"


def vol(expiry, tenor, offset):
    """An illustrative smile, in bp."""
    return 85 - expiry - tenor / 3 + (0.02 * offset + 1e-4 * offset**2) / expiry**0.5


def long_table(keep=lambda *_: True):
    rows = [(e, t, k) for e, t in NODES for k in OFFSETS if keep(e, t, k)]
    cells = [(f"{e}Y", f"{t}Y", k, vol(e, t, k)) for e, t, k in rows]
    return pd.DataFrame(cells, columns=LONG.strip().split(","))


def values(quotes):
    return {key: quote.value() for key, quote in quotes.items()}


def adjustments(quotes, index=None):
    book = qlc.Book([cms_leg(euribor_swap(tenor), schedule(12, "3Y")) for tenor in ("2Y", "7Y")])
    smiles = qlc.fit_smiles(quotes, index=index or euribor_swap())
    return book.table(qlc.MarketPricer(smiles))["adjustment_bp"]


@pytest.fixture
def text(tmp_path):
    def save(content, name="quotes.csv"):
        (path := tmp_path / name).write_text(content)
        return path

    return save


@needs_new_wheel
@ignore_wing_warnings
@pytest.mark.parametrize("name", [None, "eur-2024-06-03", "usd-2024-03-19", "eur-2014-02-03"])
def test_the_snapshots_files_give_the_surface_and_the_vega_of_their_cubes(name):
    market = qlc.sample.Market(shared(name) if name else ILLUSTRATIVE)
    atm, smile = sorted(market.folder.glob("swaption_*"))
    ours = qlc.fit_smiles(qlc.read_swaptions(smile, atm=atm), index=market.swap_index("10Y"))
    theirs = qlc.fit_smiles(market.cube)
    book = qlc.Book([market.cms_leg(tenor, 25, "5Y") for tenor in ("1Y", "7Y")])
    pricers = [qlc.MarketPricer(each) for each in (ours, theirs)]
    # The inputs differ by rounding, and a fit is good to 1e-11.
    assert book.rates(pricers[0]) == close(book.rates(pricers[1]), 1e-11)
    assert ours.errors == close(theirs.errors, 1e-8)
    own, cubes = (book.vega(each, market.discount, total=True).to_pandas() for each in pricers)
    both = own.merge(cubes, on=["quote", "expiry", "tenor", "offset_bp", "kind"])
    quoted = both[both.kind != "overlap"]
    # A shape's derivative is a difference over 1e-9.
    assert quoted.vega_x.values == close(quoted.vega_y.values, 1e-6 * cubes.vega.abs().max())
    assert own.vega.sum() == pytest.approx(cubes.vega.sum(), rel=1e-6)


def test_every_layout_and_unit_gives_the_same_quotes(text):
    frame = long_table()
    expected = {(e, t, k): v / 1e4 for e, t, k, v in frame.values.tolist()}
    wide = frame.pivot(index=["expiry", "tenor"], columns="offset_bp", values="normal_bp")
    marked = wide.rename(columns=lambda k: f"ATM{k:+}bp" if k else "ATM")
    percent = frame.assign(offset_bp=frame.offset_bp / 100, normal_bp=frame.normal_bp / 100)
    percent.columns = ["Expiry", "Swap tenor", "Offset (%)", "Normal vol (%)"]
    for source, unit in (
        (frame, None),
        (frame.set_index(["expiry", "tenor", "offset_bp"]).normal_bp, None),
        (text(frame.to_csv(index=False, sep=";", decimal=","), "a.csv"), None),
        (wide, "normal_bp"),
        (wide.rename_axis([None, None]) / 1e4, "normal_decimal"),
        (text(marked.to_csv(), "eur normal bp.csv"), None),
        (percent, None),
    ):
        assert values(qlc.read_swaptions(source, unit)) == pytest.approx(expected, rel=1e-13)
    spreads = wide.sub(wide[0], axis=0)
    matrix = wide[0].unstack().assign(remarks="mid")
    full = adjustments(qlc.read_swaptions(frame))
    for source, terms in (
        (spreads, {"atm": matrix}),
        (spreads.drop(columns=0), {"atm": matrix}),
        (wide.drop(columns=0), {"atm": matrix, "spreads": False}),
    ):
        assert adjustments(qlc.read_swaptions(source, "normal_bp", **terms)) == close(full, 1e-7)
    spreads[0] = wide[0]
    assert adjustments(qlc.read_swaptions(spreads, "normal_bp", spreads=True)) == close(full, 1e-7)
    with refuses("may be volatilities, or spreads .* give spreads=True or spreads=False"):
        qlc.read_swaptions(spreads, "normal_bp")


def forward(expiry, tenor, index=None):
    day = ql.TARGET().advance(
        ql.Settings.instance().evaluationDate, expiry, ql.Years, ql.ModifiedFollowing
    )
    return day, (index or euribor_swap()).clone(ql.Period(tenor, ql.Years)).fixing(day)


def absolute_table(index=None):
    strikes = np.arange(1.0, 5.6, 0.5)
    rows = [
        (f"{e}Y", f"{t}Y", k, vol(e, t, 100 * k - 1e4 * forward(e, t, index)[1]))
        for e, t in NODES
        for k in strikes[t % 3 :]
    ]
    return pd.DataFrame(rows, columns=["expiry", "tenor", "strike_pct", "normal_bp"])


def test_absolute_strikes_keep_their_volatilities_as_the_curve_moves():
    level = ql.SimpleQuote(0.032)
    index = euribor_swap("10Y", sloped(level))
    quotes = qlc.read_swaptions(absolute_table(index))
    smiles, day = qlc.fit_smiles(quotes, index=index), forward(5, 10)[0]
    quoted = [quotes["5Y", "10Y", strike].value() for strike in (200, 350, 500)]
    for rate in (0.032, 0.025):
        level.setValue(rate)
        # The fit smooths by up to 0.1 bp.
        assert smiles.volatility(index, day, [0.02, 0.035, 0.05]) == close(quoted, 1e-5)
    level.setValue(0.032)
    # The outermost strikes differ, and so do the tails.
    assert adjustments(quotes, index) == pytest.approx(
        adjustments(qlc.read_swaptions(long_table())), rel=0.02
    )
    level.setValue(0.07)
    with warns("has no strike on one side of its forward"):
        smiles.volatility(index, day, 0.07)


@pytest.mark.parametrize("shift", [0.0, 0.02])
def test_lognormal_quotes_give_back_their_normal_volatilities(shift):
    rows = []
    for expiry, tenor in NODES:
        day, rate = forward(expiry, tenor)
        root = ((day - ql.Settings.instance().evaluationDate) / 365) ** 0.5
        for offset in OFFSETS[1:]:
            terms = ql.Option.Call, rate + offset / 1e4, rate
            price = ql.bachelierBlackFormula(*terms, vol(expiry, tenor, offset) / 1e4 * root)
            black = ql.blackFormulaImpliedStdDev(*terms, price, 1.0, shift, ql.nullDouble(), 1e-12)
            rows.append((f"{expiry}Y", f"{tenor}Y", offset, 100 * black / root, 100 * shift))
    frame = pd.DataFrame(rows, columns=["expiry", "tenor", "offset_bp", "shifted_pct", "shift_pct"])
    expected = [vol(5, 10, offset) / 1e4 for offset in OFFSETS[1:]]
    day, rate = forward(5, 10)
    without = frame.drop(columns="shift_pct")
    for quotes in (qlc.read_swaptions(frame), qlc.read_swaptions(without, shift=shift)):
        smiles = qlc.fit_smiles(quotes, index=euribor_swap())
        found = smiles.volatility(euribor_swap(), day, rate + np.divide(OFFSETS[1:], 1e4))
        # The fit smooths by up to 0.1 bp.
        assert found == close(expected, 1e-5)
    with refuses("it is shifted; give shift="):
        qlc.read_swaptions(without)
    with refuses("need forwards; give index="):
        qlc.fit_smiles(quotes)


@settings(max_examples=5)
@given(st.integers(0, 1000))
def test_holes_move_an_adjustment_little(seed):
    """A fifth of the inner quotes go, the at-the-money ones too."""
    random = np.random.default_rng(seed)
    holed = long_table(lambda e, t, k: abs(k) == 200 or random.random() > 0.2)
    full = adjustments(qlc.read_swaptions(long_table()))
    # The fit smooths by up to 0.1 bp of 75, which is 0.3% of a variance.
    assert adjustments(qlc.read_swaptions(holed)) == pytest.approx(full, rel=0.003)


def test_a_missing_smile_is_what_the_surface_has_between_its_nodes():
    day, rate = forward(5, 10)
    with_a_hole, with_no_row = (
        qlc.fit_smiles(qlc.read_swaptions(long_table(keep))).volatility(
            euribor_swap(), day, [0.01, rate, 0.06]
        )
        for keep in (lambda e, t, k: (e, t) != (5, 10), lambda e, t, k: e != 5)
    )
    # The hole is filled by nominal years, and the surface goes by days.
    assert with_a_hole == pytest.approx(with_no_row, rel=1e-4)


@pytest.mark.parametrize(
    "keep",
    [lambda e, t, k: e == 5,
     lambda e, t, k: (e, t) == (5, 10),
     lambda e, t, k: k == 0 or (e, t) == (5, 10),
     lambda e, t, k: abs(k) <= 20 * e,
     lambda e, t, k: k == 0,
     lambda e, t, k: (e, t, k) == (5, 10, 0)],
    ids=["one expiry", "one smile", "one smile on a matrix", "ragged", "a matrix", "one quote"],
)  # fmt: skip
def test_small_and_ragged_tables_fit(keep):
    smiles = qlc.fit_smiles(qlc.read_swaptions(long_table(keep)), index=euribor_swap())
    day, rate = forward(5, 10)
    offsets = [k for k in OFFSETS if keep(5, 10, k)]
    found = smiles.volatility(euribor_swap(), day, rate + np.divide(offsets, 1e4))
    # The fit smooths by up to 0.1 bp.
    assert found == close([vol(5, 10, k) / 1e4 for k in offsets], 1e-5)
    assert not len(smiles.table)
    flat = qlc.MarketPricer(qlc.fit_smiles(qlc.read_swaptions(long_table(lambda e, t, k: k == 0))))
    ratio = np.divide(
        *(p.cms(euribor_swap(), day, day).adjustment for p in (qlc.MarketPricer(smiles), flat))
    )
    assert 0.999 < ratio < 1.15


def test_one_wrong_quote_is_listed_at_its_own_offset():
    frame = long_table(lambda e, t, k: k != -50 or e == 1)
    wrong = (frame.expiry == "5Y") & (frame.tenor == "10Y") & (frame.offset_bp == 100)
    frame.loc[wrong, "normal_bp"] += 10
    row = min(qlc.fit_smiles(qlc.read_swaptions(frame)).table, key=lambda row: row["error_bp"])
    assert row["error_bp"] < -8
    assert (row["expiry"], row["tenor"], row["offset_bp"]) == ("5Y", "10Y", 100)


@pytest.mark.parametrize("is_absolute", [False, True])
def test_vega_is_by_the_tables_own_quotes(is_absolute):
    holed = long_table(lambda e, t, k: (e, t) != (5, 2) and (e, k) not in ((1, 50), (10, 0)))
    quotes = qlc.read_swaptions(absolute_table() if is_absolute else holed)
    pricer = qlc.MarketPricer(qlc.fit_smiles(quotes, index=euribor_swap()))
    book = qlc.Book([cms_leg(euribor_swap("5Y"), schedule(8, "2Y"), floors=[0.025])])
    rows = [row for row in book.vega(pricer, sloped()) if row["quote"] == "swaption"]
    assert [(row["expiry"], row["tenor"], row["offset_bp"]) for row in rows] == list(quotes)
    vegas = np.array([row["vega"] for row in rows])
    bumped = book.quote_sensitivities(pricer, sloped(), list(quotes.values())[::5], 1e-7)
    assert vegas[::5] == close(bumped[:, 0], 1e-3 * np.abs(vegas).max())


def test_a_model_is_fitted_to_a_tables_surface():
    smiles = qlc.fit_smiles(qlc.read_swaptions(long_table()), index=euribor_swap())
    given = smiles, euribor_swap(), ["5Y"]
    fit = qlc.calibrate(qlc.HoLee(0.01), *given, strike_offsets=[-0.01, 0, 0.01])
    # The fit of the surface smooths by up to 0.1 bp.
    assert fit.table["market_bp"] == close([vol(5, 10, k) for k in (-100, 0, 100)], 0.1)
    assert abs(qlc.calibrate(qlc.HoLee(0.01), *given).errors.item()) < 1e-6


def test_a_leg_follows_a_quote_of_the_table():
    quotes = qlc.read_swaptions(long_table())
    leg = cms_leg(dates=schedule(1, start=business_day(5)))
    qlc.set_coupon_pricer(leg, qlc.MarketPricer(qlc.fit_smiles(quotes)))
    coupon = ql.as_floating_rate_coupon(leg[0])
    before = coupon.convexityAdjustment()
    for quote in quotes.values():
        quote.setValue(1.1 * quote.value())
    fresh = qlc.MarketPricer(qlc.fit_smiles(quotes)).coupon(coupon).adjustment
    assert coupon.convexityAdjustment() == close(fresh, 1e-10) and fresh > 1.2 * before
    quotes["5Y", "10Y", 0].reset()
    with refuses("the 5Y into 10Y smile: a quote has no value"):
        qlc.fit_smiles(quotes)
    assert repr(quotes) == "<SwaptionQuotes: 63 normal quotes>"


@pytest.mark.parametrize(
    ("content", "terms", "message"),
    [
        (
            "expiry,tenor,offset_bp,vol\n1Y,2Y,0,80",
            {},
            "ambiguous; give unit=.* normal_bp, normal_pct",
        ),
        ("expiry,2Y\n1Y,25%", {}, "unit of its volatilities is ambiguous"),
        ("expiry,tenor,strike,normal_bp\n1Y,2Y,3,80", {}, "give strikes= as one of offset_bp"),
        (
            "expiry,tenor,-1,0,1\n1Y,2Y,80,80,80",
            {"unit": "normal_bp"},
            "line 1: the strikes.* are ambiguous",
        ),
        ('expiry,tenor,0,100,"1,600"\n1Y,2Y,80,81,90', {"unit": "normal_bp"}, "1,600 is ambiguous"),
        ("expiry;tenor;offset_bp;normal_bp\n1Y;2Y;-1.200;80,5", {}, "1.200 is ambiguous"),
        ("expiry,tenor,-1%,1%\n1Y,2Y,80,80", {"unit": "normal_bp"}, "are ambiguous"),
        (
            "expiry,tenor,-50,O,50\n1Y,2Y,80,80,80",
            {"unit": "normal_bp"},
            "line 1: the strike 'O' is not",
        ),
        (
            "expiry,tenor,,0,50\n1Y,2Y,80,80,80",
            {"unit": "normal_bp"},
            "line 1: the strike '' is not",
        ),
        ("expiry,tenor,moneyness,normal_bp\n1Y,2Y,3,80", {}, "its strikes need one column"),
        (
            "expiry,tenor,strike_decimal,normal_bp\n1Y,2Y,3,80",
            {},
            "line 2: the strike 3 is 30000 bp",
        ),
        (LONG + "1Y,2Y,0,80", {"unit": "lognormal_pct"}, "but the column is headed as normal_bp"),
        (LONG + "1Y,2Y,0,80", {"strikes": "strike_pct"}, "but the column is headed offset_bp"),
        (LONG + "1Y,2Y,0,0.008", {}, "line 2: 0.008 is too low for normal_bp"),
        (LONG + "1Y,2Y,0,8000", {}, "line 2: 8000 as normal_bp is a volatility of 0.8"),
        (LONG + "1Y,2Y,0,0.8%", {}, "line 2: the volatility 0.8% is a percentage"),
        (LONG + "1Y,2Y,0,80\n1Y,2,0,80", {}, "line 3: the tenor '2' is not a period"),
        (LONG + "1Y,2Y,0,80\n200Y,2Y,0,80", {}, "line 3: the expiry 200Y is over 100 years"),
        (LONG + "1Y,2Y,0,80\n1Y,2Y,50,8O", {}, "line 3: the volatility '8O' is not a number"),
        (LONG + "1Y,2Y,0,80\n12M,2Y,0,81", {}, "line 3: it repeats the quote of line 2"),
        (LONG + "1Y,2Y,0,80,5", {}, "line 2: it has more cells than the header"),
        (
            LONG + "1Y,2Y,0,0\n1Y,2Y,50,2",
            {},
            "are spreads; give the at-the-money volatilities as atm=",
        ),
        (LONG + "1Y,2Y,0,80", {"shift": 0.03}, "a normal volatility has no shift"),
        (LONG + "1Y,2Y,0,", {}, "it has no quotes below its header"),
        (LONG + "1Y,2Y,0,80", {"sheet": "EUR"}, "it is not a workbook"),
        (
            "expiry,tenor,black_pct,shift\n1Y,2Y,20,3",
            {},
            "line 2: the unit of the shift is ambiguous",
        ),
        ("expiry,tenor,black_pct\n1Y,2Y,20", {"shift": 3}, "the shift is 3 in decimals"),
        (
            "expiry,2Y,,5Y\n1Y,80,81,82",
            {"unit": "normal_bp"},
            "line 2: it has a value under no tenor",
        ),
        ("expiry,tenor," + "1," * 999 + "0\n" + "1Y,2Y,80\n" * 101, {}, "over 100,000 quotes"),
    ],
    ids=lambda each: str(each)[:40],
)
def test_errors(text, content, terms, message):
    with refuses(message):
        qlc.read_swaptions(text(content), **terms)


def test_every_reader_finds_its_table_in_a_larger_workbook(tmp_path):
    book = openpyxl.Workbook()
    tables = {
        "B3": [["contract", "price"], ["SR3Z26", 96.0]],
        "E3": [["date", "rate_decimal"], [datetime.date(2025, 1, 14), 0.043]],
        "H2": [["contract", "strike", "call", "put"], ["SR3Z26", 96.0, 0.5, "CAB"]],
        "B8": [[None, "2Y", "10Y"], ["1Y", 80, 75], ["5Y", None, 70]],
        "G8": [["expiry", "tenor", -100, 0, 100], ["1Y", "10Y", -1.5, 0, 2.5]],
    }
    for name in ("Old", "Today"):
        sheet = book.create_sheet(name)
        for corner, rows in tables.items():
            for (i, j), value in np.ndenumerate(np.array(rows, dtype=object)):
                sheet[corner].offset(i, j).value = value
    sheet["C4"] = 96.5
    book.save(path := tmp_path / "desk.xlsx")
    assert qlc.read_futures(path, sheet="today", cells="B3:C4") == {"SR3Z26": 96.5}
    assert list(qlc.read_fixings(path, sheet="Today", cells="$E$1:$F$5").values()) == [0.043]
    options = qlc.read_futures_options(path, sheet="Today", cells="H2:K3")
    assert (list(options["premium"]), list(options.left_out["kind"])) == ([0.5], ["put"])
    quotes = qlc.read_swaptions(path, "normal_bp", sheet="Today", cells="G8:K9", atm_cells="B8:D10")
    assert values(quotes) == pytest.approx(
        {("1Y", "10Y", -100): -1.5e-4, ("1Y", "10Y", 100): 2.5e-4,
         ("1Y", "2Y", 0): 0.008, ("1Y", "10Y", 0): 0.0075, ("5Y", "10Y", 0): 0.007}
    )  # fmt: skip
    for terms, message in (
        ({"cells": "B3:C4"}, "'Old', 'Today' each have a table; choose with sheet="),
        ({"sheet": "New"}, "no sheet 'New' that holds anything; it has 'Old', 'Today'"),
        ({"sheet": "Old", "cells": "B3"}, "give a range such as B3:F20"),
        ({"sheet": "Old", "cells": "X:Z"}, "found no table in X:Z"),
    ):
        with refuses(message):
            qlc.read_futures(path, **terms)


def test_fixings_are_stored_whole_or_not_at_all(text):
    days = pd.to_datetime(["2025-01-10", "2025-01-11", "2025-01-13"])
    series = pd.Series([4.3, 4.3, 4.29], days, name="rate_pct")
    assert len(qlc.read_fixings(series)) == 3
    index = ql.Sofr()
    index.addFixing(ql.Date(13, 1, 2025), 0.05)
    with refuses("already has 5.000000% for 2025-01-13, and not 4.290000%"):
        qlc.read_fixings(series, index)
    assert list(index.timeSeries().values()) == [0.05]
    index.clearFixings()
    for _ in range(2):
        assert list(qlc.read_fixings(series, index).values()) == list(index.timeSeries().values())
    assert index.fixing(ql.Date(13, 1, 2025)) == pytest.approx(0.0429)
    both = text("DATE,SOFR,EFFR\n2025-01-13,4.29,4.33")
    assert list(qlc.read_fixings(both, ql.FedFunds()).values()) == pytest.approx([0.0433])
    with refuses("it has FedFunds and SOFR; choose one with index="):
        qlc.read_fixings(both)


def test_futures_from_a_data_frame():
    prices = {"SR3M25": 95.85, "SR3U25": 95.93}
    assert qlc.read_futures(pd.DataFrame({"price": prices})) == prices
    assert qlc.read_futures(pd.DataFrame([prices], pd.to_datetime(["2025-01-15"]))) == prices
    with refuses("the DataFrame: it needs columns named contract and price"):
        qlc.read_futures(pd.DataFrame({"a": [1.0]}))
