"""Workbooks, series, months, several days and published fixings. The numbers are illustrative."""

import datetime
import sys
import zipfile

import openpyxl
import pandas as pd
import pytest
import QuantLib as ql
import xlwt

import ql_convexity as qlc
from ql_convexity.cli import main
from ql_convexity.files.fixings import read_fixings

from support import refuses

PRICES = {"SR3M25": 95.85, "SR3U25": 95.93}
JUNE, SEPTEMBER = datetime.date(2025, 6, 1), datetime.datetime(2025, 9, 17)


def saved(folder, text):
    (path := folder / "file.csv").write_text(text)
    return path


def workbook(folder, *sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(path := folder / "book.xlsx")
    return path


@pytest.mark.parametrize(
    "months",
    [
        PRICES,
        ["Jun25", "Sep25"],
        ["Jun-25", "September 2025"],
        ["JUN 25+3", "SEP 25+3"],
        [JUNE, SEPTEMBER],
    ],
)
def test_months_in_a_workbook_a_text_file_and_a_series(months, tmp_path):
    rows = [["Contract", "Settle"], *zip(months, PRICES.values())]
    sheet = [["Morning sheet"], [], *([None, *row] for row in rows)]
    sheet[-1] += [None, "a note"]
    text = "\n".join(f"{month},{price}" for month, price in rows)
    for source in (
        workbook(tmp_path, [["notes"]], sheet),
        saved(tmp_path, text),
        pd.Series(dict(rows[1:])),
    ):
        assert qlc.read_futures(source, "SR3") == PRICES


def test_an_old_workbook(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("prices")
    for row, (code, price) in enumerate(PRICES.items()):
        sheet.write(row, 0, code)
        sheet.write(row, 1, price)
    book.save(str(path := tmp_path / "book.xls"))
    assert qlc.read_futures(path) == PRICES


@pytest.mark.parametrize(
    ("month", "product", "message"),
    [
        ("Jun-25", None, "line 2.*names no product"),
        ("JUN 25+1", "SR3", "a length that SR3 does not"),
        (datetime.date(2024, 6, 25), "SR3", "ambiguous.*'Jun-25'"),
    ],
)
def test_a_month_that_is_unclear(month, product, message, tmp_path):
    with refuses(message):
        qlc.read_futures(workbook(tmp_path, [["ticker", "price"], [month, 95.85]]), product)


def test_bad_workbooks(tmp_path, monkeypatch):
    table = [["contract", "price"], *PRICES.items()]
    with refuses("each have a table"):
        qlc.read_futures(workbook(tmp_path, table, table))
    with refuses("found no table on any sheet"):
        qlc.read_futures(workbook(tmp_path, [["notes"]]))
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1000000"] = 1
    book.save(path := tmp_path / "far.xlsx")
    with refuses("spans over 2,000,000 cells"):
        qlc.read_futures(path)
    with zipfile.ZipFile(path := workbook(tmp_path, table), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", bytes(50_000_000))
    with refuses("unpacks to more than the limit of 50 MB"):
        qlc.read_futures(path)
    with refuses("price 'NAN' is not a number"):
        qlc.read_futures(pd.Series({"SR3M25": float("nan")}))
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with refuses("'excel' extra"):
        qlc.read_futures(workbook(tmp_path, table))


HISTORIES = [
    "date,contract,price\n2025-01-14,SR3Z25,95.1\n2025-01-15,SR3M25,95.85\n2025-01-15,SR3U25,95.93",
    "Date,SR3H25,SR3M25,SR3U25\n01/14/2025,95.7,95.8,95.9\n01/15/2025,,95.85,95.93",
    "SR3M25,date,SR3U25,remarks\n95.8,2025-01-14,95.9,thin\n95.85,2025-01-15,95.93,",
    "Trade date;Jun25;Sep25\n10-Jan-2025;95,8;95,9\n15-Jan-2025;95,85;95,93",
]


@pytest.mark.parametrize("text", HISTORIES)
def test_a_file_of_several_days_needs_its_date(text, tmp_path, capsys):
    path = saved(tmp_path, text)
    assert qlc.read_futures(path, "SR3", date=ql.Date(15, 1, 2025)) == PRICES
    with refuses("to 2025-01-15; choose a day"):
        qlc.read_futures(path, "SR3")
    with refuses("no prices of 2025-01-16"):
        qlc.read_futures(path, "SR3", date=datetime.date(2025, 1, 16))
    flags = "--date 2025-01-15 --a 0.03 --sigma 0.01 --product SR3"
    assert (
        main(["futures", str(path), *flags.split()]) == 0 and "95.9300" in capsys.readouterr().out
    )


def test_a_column_of_the_contracts_own_dates_is_no_second_day(tmp_path):
    text = "contract,date,price\nSR3M25,2025-09-16,95.85\nSR3U25,2025-12-16,95.93"
    assert qlc.read_futures(saved(tmp_path, text)) == PRICES
    with refuses("the date '0./02/2025' is ambiguous"):
        qlc.read_futures(saved(tmp_path, "date,SR3M25\n01/02/2025,95.8\n03/02/2025,95.9"))


@pytest.mark.parametrize(
    "text",
    [
        "Effective Date,Rate Type,Rate (%),Volume ($Billions),30-Day Average SOFR\n"
        "01/03/2025,SOFRAI,,,4.5\n"
        "01/03/2025,EFFR,4.33,90,\n01/03/2025,SOFR,4.31,2000,\n01/02/2025,SOFR,4.4,2100,",
        "observation_date,SOFR\n2025-01-01,\n2025-01-02,4.40\n2025-01-03,4.31",
        "DATE,SOFR\n2025-01-01,.\n2025-01-02,4.40\n2025-01-03,4.31",
    ],
)
def test_fixings_as_they_are_published(text, tmp_path):
    expected = {datetime.date(2025, 1, 2): 0.044, datetime.date(2025, 1, 3): 0.0431}
    assert read_fixings(saved(tmp_path, text), ql.Sofr().name()) == pytest.approx(expected)
    with refuses("ESTR"):
        read_fixings(saved(tmp_path, text), ql.Estr().name())


def test_an_ambiguous_unit_is_named(tmp_path):
    with refuses("unit of the column SOFR is ambiguous: 0.0431"):
        read_fixings(saved(tmp_path, "DATE,SOFR\n2025-01-03,0.0431"))
    with refuses("unit of the column RATE% is ambiguous"):
        read_fixings(workbook(tmp_path, [["date", "rate (%)"], [JUNE, 0.0431]]))
    assert list(
        read_fixings(saved(tmp_path, "observation_date,SOFR\n2021-03-03,0.04")).values()
    ) == [0.0004]
