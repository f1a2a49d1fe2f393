import csv
import datetime
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
import QuantLib as ql

import ql_convexity as qlc

from support import (
    ACT360,
    BP,
    TARGET,
    business_day,
    close,
    cms_leg,
    euribor_swap,
    flat,
    floaters,
    g2,
    hull_white,
    ibor_leg,
    in_years,
    market_pricer,
    overnight_leg,
    refuses,
    schedule,
    sloped,
)

MODEL = qlc.HullWhite(0.03, 0.01)


def test_a_legs_report():
    leg, discount = cms_leg(), flat(0.03)
    table = qlc.report(leg, MODEL, discount)
    coupon, row = floaters(leg)[-1], list(table)[-1]
    result = hull_white().coupon(coupon)
    value = result.adjustment * 1e6 * coupon.accrualPeriod() * discount.discount(coupon.date())
    assert list(row.values())[:3] == [
        "EuriborSwapIsdaFixA10Y",
        datetime.date(2029, 4, 12),
        datetime.date(2030, 4, 15),
    ]
    assert list(row.values())[3:] == close(
        [result.forward, result.adjustment / BP, result.rate, value], 1e-6
    )
    assert str(table).splitlines()[-2].split()[-3:] == [
        f"{result.adjustment / BP:.3f}",
        f"{result.rate:.4%}",
        f"{value:,.2f}",
    ]
    assert table.to_pandas()["convexity_pv"].sum() == close(table["convexity_pv"].sum(), 1e-9)
    assert table.to_pandas()["fixing"].dt.year.tolist() == list(range(2025, 2030))
    with pytest.raises(KeyError, match="the columns are index, fixing"):
        table["npv"]


def test_without_a_discount_curve_it_says_which_it_took():
    own = sloped(0.028)
    for leg in (
        cms_leg(euribor_swap("10Y", None, own)),
        overnight_leg(ql.Estr(own), paymentLag=30),
    ):
        table = qlc.report(leg, MODEL)
        assert table["convexity_pv"] == close(qlc.report(leg, MODEL, own)["convexity_pv"], 0)
        assert "each index's own curve" in str(table)


def test_a_strips_report_both_ways():
    contracts = [qlc.future(code, ql.Sofr(sloped())) for code in ("SR3Z26", "SR1H26")]
    from_curve = qlc.report(contracts, MODEL)
    from_prices = qlc.report(dict(zip(contracts, from_curve["price"])), MODEL)
    assert from_prices["forward"] == close(from_curve["forward"], 1e-15)
    assert "stderr_bp" in qlc.report(contracts, hull_white(method="monte_carlo", paths=64)).columns
    assert qlc.compare(contracts, [MODEL, g2()]).columns[-2:] == ("HullWhite_bp", "G2_bp")
    with refuses("futures need a model"):
        qlc.report(contracts, market_pricer())


def test_a_comparison():
    leg = cms_leg()
    table = qlc.compare(leg, [hull_white(), hull_white(sigma=0.02), market_pricer()])
    assert table.columns[-3:] == (
        "1 HullWhite exact_bp",
        "2 HullWhite exact_bp",
        "3 MarketPricer replication_bp",
    )
    assert table["3 MarketPricer replication_bp"] == close(
        qlc.report(leg, market_pricer())["adjustment_bp"], 0
    )
    with refuses("pricers is empty"):
        qlc.compare(leg, {})


def test_users_text_stays_text():
    index = ql.IborIndex(
        "=cmd|<b>",
        ql.Period("6M"),
        0,
        ql.EURCurrency(),
        TARGET,
        ql.Following,
        False,
        ACT360,
        sloped(),
    )
    table = qlc.compare(ibor_leg(index, paymentLag=20), {"@<script>": MODEL})
    header, row = list(csv.reader(table.to_csv().splitlines()))[:2]
    assert (header[-1], row[0], row[-1][0]) == ("'@<script>_bp", "'=cmd|<b>6M", "-")
    assert "<script>" not in table._repr_html_()
    assert "<td>=cmd|&lt;b&gt;6M</td>" in table._repr_html_()


def test_a_long_table_prints_its_ends():
    table = qlc.report(qlc.Book([cms_leg(dates=schedule(20, "1M"))]), MODEL)
    assert (len(table), len(str(table).splitlines())) == (240, 204)


@pytest.fixture
def axes():
    yield plt.subplots()[1]
    plt.close("all")


def test_adjustments_are_plotted_with_a_band_for_a_simulation(axes):
    leg, pricers = (
        cms_leg(),
        {"$exact": MODEL, "_simulated": hull_white(method="monte_carlo", paths=256)},
    )
    assert qlc.plots.adjustments(leg, pricers, axes) is axes
    assert axes.lines[0].get_ydata() == close(qlc.report(leg, MODEL)["adjustment_bp"], 0)
    assert (len(axes.lines), len(axes.collections), len(axes.get_legend().texts)) == (2, 1, 2)
    assert len(qlc.plots.adjustments(ql.Swap(leg, ibor_leg()), MODEL).lines) == 2
    assert len(qlc.plots.adjustments({"SR3Z27": 96, "SR3Z26": 96}, MODEL).lines) == 1


def test_the_heat_map(axes):
    qlc.plots.heat_map(MODEL, euribor_swap(), ["1Y", "5Y"], ["2Y", ql.Period("10Y"), "30Y"], axes)
    day = business_day(5)
    assert axes.images[0].get_array()[1, 1] == close(
        hull_white().cms(euribor_swap(), day, day + 2).adjustment / BP, 1e-10
    )
    with refuses("0 cells"):
        qlc.plots.heat_map(MODEL, euribor_swap(), [], ["2Y"])


def test_the_area_under_the_replication_plot_is_the_adjustment(axes):
    arguments = euribor_swap(), business_day(5), in_years(6)
    x, y = qlc.plots.replication(market_pricer(), *arguments, axes).lines[0].get_data()
    assert np.diff(x) @ (y[1:] + y[:-1]) / 2 == pytest.approx(
        market_pricer().cms(*arguments).adjustment / BP, rel=0.002
    )


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with refuses("pip install pandas"):
        qlc.report(cms_leg(), MODEL).to_pandas()
    with refuses("pip install matplotlib"):
        qlc.plots.adjustments(cms_leg(), MODEL)
