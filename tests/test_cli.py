import csv
import subprocess
import sys

import pytest
import QuantLib as ql

import ql_convexity as qlc
from ql_convexity.cli import main

from support import (
    ACT360,
    COMPOUNDED,
    MARKETS,
    ROOT,
    TODAY,
    close,
    hull_white,
    set_date,
    shared,
)

MODEL = ["--a", "0.03", "--sigma", "0.01"]


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "prices.csv").write_text(
        "contract,price\nSR1H25,95.7\nSR3G25,95.72\nSR3Z26,96.495\n"
    )
    days = ql.Sofr().fixingCalendar().businessDayList(ql.Date(10, 2, 2025), ql.Date(20, 3, 2025))
    (tmp_path / "fixings.csv").write_text(
        "date,rate_pct\n" + "".join(f"{day.ISO()},{4 + day.dayOfMonth() / 100}\n" for day in days)
    )
    return tmp_path


def run(capsys, *arguments):
    try:
        code = main(["futures", *map(str, arguments)])
    except SystemExit as stop:
        code = stop.code
    return code, *capsys.readouterr()


def test_the_table_and_the_csv(files, capsys):
    code, text, _ = run(capsys, "prices.csv", "--date", "2025-03-12", *MODEL)
    assert code == 0
    assert text.split()[:7] == [
        "contract",
        "start",
        "end",
        "price",
        "futures_rate",
        "adjustment_bp",
        "forward",
    ]
    rows = list(
        csv.DictReader(
            run(capsys, "prices.csv", "--date", "2025-03-12", *MODEL, "--csv")[1].splitlines()
        )
    )
    assert ql.Settings.instance().evaluationDate == TODAY
    set_date(ql.Date(12, 3, 2025))
    assert float(rows[2]["forward"]) == hull_white().implied_forward("SR3Z26", 96.495).forward
    assert (rows[2]["start"], rows[2]["end"]) == ("2026-12-16", "2027-03-17")


def test_fixings_give_the_forward_of_the_unfixed_part(files, capsys):
    ql.Sofr().addFixing(TODAY, 0.07)
    output = run(
        capsys, "prices.csv", "--date", "2025-03-12", *MODEL, "--csv", "--fixings", "fixings.csv"
    )[1]
    assert list(ql.Sofr().timeSeries().values()) == [0.07]
    set_date(ql.Date(12, 3, 2025))
    for day in (
        ql.Sofr().fixingCalendar().businessDayList(ql.Date(10, 2, 2025), ql.Date(12, 3, 2025))
    ):
        ql.Sofr().addFixing(day, 0.04 + day.dayOfMonth() / 1e4)
    for row in csv.DictReader(output.splitlines()):
        # A curve with that simple forward over the unfixed part must give back the whole forward.
        contract, unfixed = qlc.future(row["contract"]), float(row["unfixed_forward"])
        start = max(contract.start, ql.Date(13, 3, 2025))
        curve = ql.FlatForward(
            start, unfixed, ACT360, ql.Simple if contract.averaging == COMPOUNDED else ql.Continuous
        )
        native = ql.OvernightIndexFuture(
            ql.Sofr(ql.YieldTermStructureHandle(curve)),
            contract.start,
            contract.end,
            ql.QuoteHandle(),
            contract.averaging,
        )
        # Averaged days are simple and this curve is continuous: rate^2 * days / 720 apart.
        tolerance = 1e-13 if contract.averaging == COMPOUNDED else unfixed**2 * 2 / 720
        assert 1 - native.NPV() / 100 == close(float(row["forward"]), tolerance)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["prices.csv", "--date", "2025-03-12", "--a", "0.03", "--sigma", "1"], "is 0.01"),
        (["prices.csv", "--date", "12/03/2025", *MODEL], "not a date like"),
        (["prices.csv", "--date", "0001-01-01", *MODEL], "--date"),
        (["prices.csv", *MODEL], "--date"),
        (["prices.csv", "--date", "2025-06-02", *MODEL], "SR1H25, SR3G25 expired"),
        (["absent.csv", "--date", "2025-03-12", *MODEL], "absent.csv: it cannot be read"),
        (
            ["prices.csv", "--date", "2025-03-27", *MODEL, "--fixings", "fixings.csv"],
            "SR1H25: missing SOFR",
        ),
        (
            ["mixed.csv", "--date", "2025-03-12", *MODEL, "--fixings", "fixings.csv"],
            "serves one index",
        ),
    ],
)
def test_errors_are_one_line(files, capsys, arguments, message):
    (files / "mixed.csv").write_text("SR3Z26,96\nFEIZ26,97\n")
    code, output, error = run(capsys, *arguments)
    assert (code != 0, output, error.count("\n")) == (True, "", 1)
    assert message in error


@pytest.mark.parametrize(
    ("path", "day", "extra", "count"),
    [
        (
            "usd-2024-03-19/futures.csv",
            "2024-03-19",
            ["--fixings", MARKETS / "usd-2024-03-19/fixings.csv"],
            23,
        ),
        ("usd-2019-12-20/futures.csv", "2019-12-20", [], 44),
        ("eur-2024-06-03/futures.csv", "2024-06-03", [], 10),
        ("raw/cme.settle.s_test.csv", "2019-12-20", [], 44),
        ("raw/cme_1m_settle_sample.csv", "2026-05-22", ["--product", "SR1"], 3),
    ],
)
def test_the_market_files(capsys, path, day, extra, count):
    code, output, error = run(capsys, shared(path), "--date", day, *MODEL, *extra)
    assert (code, len(output.splitlines()), error) == (0, count + 2, "")


def test_it_runs_as_a_module():
    command = [sys.executable, "-m", "ql_convexity", "--version"]
    assert (
        subprocess.run(command, capture_output=True, text=True, cwd=ROOT).stdout.strip()
        == qlc.__version__
    )
