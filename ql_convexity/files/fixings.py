"""Files of past fixings."""

import datetime
from collections.abc import Iterable
from typing import Literal

import numpy as np
import QuantLib as ql

from .. import inputs, wheel
from ..dates import date, iso
from ..errors import ConvexityError, naming
from ..unions import Columns, Source
from . import tables
from .cells import heading, is_error, read_number
from .days import DateColumn
from .headings import Column, Form
from .tables import RATE_UNITS, Place, Row, Start

MAX_FIXINGS = 50_000

# The ECB's key for the euro short-term rate. Other keys are its volumes and percentiles.
_ECB_ESTR = "ESTBEU000A2X2A25WT"
# What files call each index, by the start of QuantLib's name for it.
_SERIES = {
    "SOFR": "SOFR", "EFFR": "FedFunds", "DFF": "FedFunds", "SONIA": "Sonia", "IUDSOIA": "Sonia",
    "ESTR": "ESTR", _ECB_ESTR: "ESTR", "SARON": "SARON", "CORRA": "CORRA", "TONA": "Tona",
}  # fmt: skip
# These headings show a publisher whose rates are in percent.
_FRED = "OBSERVATIONDATE"
_NEW_YORK_FED = "RATETYPE"
_ECB_VALUE = "OBSVALUE"
_BANK_OF_ENGLAND = "IUDSOIA"
_DATE_HEADS = (_FRED, "DATE", "FIXINGDATE", "EFFECTIVEDATE", "TIMEPERIOD")
# A column under one of these says which series each row is of.
_SERIES_HEADS = (_NEW_YORK_FED, "KEY", "SERIESKEY")
# Publishers list a holiday with one of these in place of its rate.
_NO_RATE = ("", ".", "#N/A")
_UNITS = {"pct": 0.01, "decimal": 1.0}
# These say nothing of the unit.
_PLAIN_HEADS = ("RATE", "FIXING", "FIXINGS", "VALUE")
_FORM = Form(
    "columns named date and rate_pct (or rate_decimal)",
    [
        Column.of("date", _DATE_HEADS, is_needed=True),
        Column(
            ("rate", "rate_pct", "rate_decimal"),
            {*RATE_UNITS, *_PLAIN_HEADS, *_SERIES, _ECB_VALUE}.__contains__,
            is_needed=True,
        ),
    ],
    ["date"],
)


def _heads(cells: list[str]) -> list[str]:
    """The ECB and the Bank of England end a long title with the series' key."""
    heads = list(map(heading, cells))
    keys = _ECB_ESTR, _BANK_OF_ENGLAND
    return [next((key for key in keys if head.endswith(key)), head) for head in heads]


def _starts_table(cells: list[str], _following: list[list[str]]) -> Start:
    heads = set(_heads(cells))
    has_rates = heads & {*RATE_UNITS, *_SERIES, *_PLAIN_HEADS} or (
        _ECB_VALUE in heads and heads & {*_SERIES_HEADS}
    )
    return Start.SURELY if heads & set(_DATE_HEADS) and has_rates else Start.NO


def _is_of(series: str, index: str) -> bool:
    return series in _SERIES and index.upper().startswith(_SERIES[series].upper())


def _only_series(names: Iterable[str]) -> str:
    """The index of a source that is of one, or no name if it does not say."""
    indexes = sorted({_SERIES[name] for name in names if name in _SERIES})
    if len(indexes) > 1:
        raise ConvexityError(f"it has {' and '.join(indexes)}; choose one with index=")
    return "".join(indexes)


def _rate_head(heads: list[str], index: str) -> str:
    for head in (*RATE_UNITS, _ECB_VALUE, *(each for each in _SERIES if _is_of(each, index))):
        if head in heads:
            return head
    if not set(heads) & set(_SERIES) and (plain := tables.column(heads, _PLAIN_HEADS)) is not None:
        return heads[plain]
    raise ConvexityError(f"it has {', '.join(h for h in heads if h in _SERIES)}, and not {index}")


def _unit(head: str, heads: list[str], rates: list[float], in_workbook: bool) -> float:
    """The unit of those `rates` that have no percent sign."""
    if {_FRED, _NEW_YORK_FED} & set(heads) or head in (_ECB_VALUE, _ECB_ESTR, _BANK_OF_ENGLAND):
        return RATE_UNITS.get(head, 0.01)
    if head in _PLAIN_HEADS and rates:
        raise ConvexityError(
            f'the unit of the column {head} is ambiguous; give unit="pct" or unit="decimal", or '
            "head it rate_pct or rate_decimal"
        )
    # A workbook shows 5.31% for a cell that holds 0.0531.
    if head == "RATEDECIMAL" or (head in RATE_UNITS and not in_workbook):
        return RATE_UNITS[head]
    if rates and all(tables.LOWEST_QUOTE <= x <= tables.HIGHEST_QUOTE for x in rates):
        raise ConvexityError(
            f"the unit of the column {head} is ambiguous: {rates[0]:g} may be a decimal or a "
            "percentage; give unit=, or in a text file head it rate_pct, or else rate_decimal"
        )
    return 0.01


def _entries(
    rows: list[Row], heads: list[str], head: str, index: str
) -> list[tuple[int, str, float, bool]]:
    """Each fixing's line, date and number, and whether that has a percent sign."""
    date_head = next(each for each in _DATE_HEADS if each in heads)
    series_head = next((each for each in _SERIES_HEADS if each in heads), None)
    if series_head != _NEW_YORK_FED and head != _ECB_VALUE:
        series_head = None
    entries = []
    for row in rows:
        with naming(f"line {row.line}"):
            cells = dict(zip(heads, tables.check_width(row, heads)))
            if series_head != _NEW_YORK_FED:
                tables.check_not_split(row, heads.index(head))
            if series_head and is_error(cells[series_head]):
                raise ConvexityError(f"its series is {cells[series_head][:20]}")
            if series_head and not _is_of(heading(cells[series_head]), index):
                continue
            if head not in _SERIES or cells[head] not in _NO_RATE:
                rate = read_number("rate", cells[head].removesuffix("%").strip())
                entries.append((row.line, cells[date_head], rate, cells[head].endswith("%")))
    return entries


def _given_unit(unit: str, head: str, in_workbook: bool) -> float:
    """A workbook's cell can hold 0.0531 for 5.31%, whatever its heading says."""
    if RATE_UNITS.get(head, _UNITS[unit]) != _UNITS[unit] and not in_workbook:
        raise ConvexityError(f"unit is {unit!r}, but the column is headed {head}")
    return _UNITS[unit]


def _fixings(
    source: Source, index: str | None, unit: str | None, place: Place
) -> dict[datetime.date, float]:
    """`index` is QuantLib's name of the one wanted."""
    fixings: dict[datetime.date, float] = {}
    with naming(tables.name_of(source)):
        header, table = tables.read_table(source, _starts_table, _FORM, place)
        rows = inputs.at_most(table, MAX_FIXINGS, "fixings")
        heads = _heads(header.cells)
        if index is None:
            columns = [i for i, head in enumerate(heads) if head in _SERIES_HEADS]
            named = (
                heading(cell) for row in rows for i in columns for cell in row.cells[i : i + 1]
            )
            index = _only_series([*heads, *named])
        head = _rate_head(heads, index)
        entries = _entries(rows, heads, head, index)
        if not {_NEW_YORK_FED, _ECB_VALUE, _ECB_ESTR} & set(heads):
            # The user has chosen among the columns of known indexes, so those are no surprise.
            read = [i for i, each in enumerate(heads) if each in (head, *_DATE_HEADS, *_SERIES)]
            list(tables.with_unread_checked(source, header, rows, read))
        bare = [rate for _, _, rate, has_sign in entries if not has_sign]
        in_workbook = header.separator == tables.WORKBOOK
        scale = (
            _given_unit(unit, head, in_workbook) if unit else _unit(head, heads, bare, in_workbook)
        )
        dates = DateColumn((each[1] for each in entries), True if _NEW_YORK_FED in heads else None)
        for line, text, number, has_sign in entries:
            with naming(f"line {line}"):
                day = dates(text)
                rate = tables.checked_rate(number * (0.01 if has_sign else scale))
                if fixings.setdefault(day, rate) != rate:
                    raise ConvexityError(f"{day} is listed twice at different rates")
        if not fixings:
            raise ConvexityError(
                f"it has no fixings of {index or 'a known index'} below its header"
            )
    return fixings


def on_fixing_days(
    fixings: dict[datetime.date, float], index: ql.InterestRateIndex
) -> dict[datetime.date, float]:
    """Some files repeat the last fixing on each weekend and holiday. Those rows are left out."""
    calendar = index.fixingCalendar()
    kept = {}
    for day, rate in fixings.items():
        last_fixing = calendar.adjust(date(inputs.serial("a date", day)), ql.Preceding).to_date()
        if last_fixing == day:
            kept[day] = rate
        elif fixings.get(last_fixing, rate) != rate:
            raise ConvexityError(
                f"{day} is no fixing day of {index.name()}, and its rate is not that of "
                f"{last_fixing}; check that the file is of this index"
            )
    return kept


def _store(fixings: dict[datetime.date, float], index: ql.InterestRateIndex) -> None:
    """All are stored, or none."""
    serials = np.array([inputs.serial("a date", day) for day in fixings])
    rates = np.array(list(fixings.values()))
    stored = wheel.past_fixings(index, serials)
    for row in np.flatnonzero((stored != ql.nullDouble()) & (np.abs(stored - rates) > 1e-12)):
        raise ConvexityError(
            f"{index.name()} already has {stored[row]:.6%} for {iso(int(serials[row]))}, and not "
            f"{rates[row]:.6%}; call clearFixings() on it first"
        )
    index.addFixings(list(map(date, serials.tolist())), rates.tolist(), True)


def read_fixings(
    source: Source,
    index: ql.InterestRateIndex | str | None = None,
    *,
    unit: Literal["pct", "decimal"] | None = None,
    sheet: str | None = None,
    cells: str | None = None,
    columns: Columns | None = None,
) -> dict[datetime.date, float]:
    """Past fixings, from a table of `date` and `rate_pct` or `rate_decimal`.

    It also reads the files of the New York Fed, FRED, the ECB and the Bank of England.

    Args:
        source: A text file, an xlsx or xls workbook (with the `excel` extra), or a pandas object.
            The limits are 50 MB and 50,000 fixings.
        index: The QuantLib index to store the fixings on. A holiday that repeats the fixing before
            it is then left out. It also chooses among a file's series, as a name such as "SOFR"
            does without storing anything.
        unit: "pct" or "decimal". It is needed unless the heading or a percent sign says which.
        sheet: The name of the workbook's sheet that has the table.
        cells: The table's range on that sheet, such as "B3:C400".
        columns: A mapping from "date" or "rate" to the heading that you use for it. "ignore" maps
            to a list of headings whose numbers need not be read.

    Returns:
        A dict from dates to rates in decimals.

    Raises:
        ConvexityError: A row cannot be read, the unit is ambiguous, or the index already has
            another fixing for a date. Nothing is then stored.

    >>> from ql_convexity import read_fixings, sample
    >>> fixings = read_fixings(sample.Market().folder / "estr_fixings.csv")
    >>> max(fixings), round(fixings[max(fixings)], 5)
    (datetime.date(2025, 1, 14), 0.02919)
    """
    inputs.instance("index", index, ql.InterestRateIndex | str | None, "a QuantLib index or a name")
    if unit is not None:
        inputs.choice("unit", unit, _UNITS)
    place = Place(sheet, cells, columns)
    if index is None or isinstance(index, str):
        return _fixings(source, index, unit, place)
    fixings = _fixings(source, index.name(), unit, place)
    with naming(tables.name_of(source)):
        fixings = on_fixing_days(fixings, index)
        if fixings:
            _store(fixings, index)
    return fixings
