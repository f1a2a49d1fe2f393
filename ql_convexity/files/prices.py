"""Futures price files."""

import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import QuantLib as ql

from .. import inputs
from ..errors import ConvexityError, Recoverable, naming
from ..products.codes import (
    CODE,
    MAX_CONTRACTS,
    ROOTS,
    code_of,
    future,
    product_of,
    product_of_code,
)
from ..products.futures import Future
from ..products.futures_terms import futures_rate
from ..unions import Columns, Day, Labelled, Source
from . import days, tables, tickers, xlsx
from .cells import as_cell, heading, is_error, is_number, read_number
from .headings import Column, Form
from .tables import Place, Row, Start

MAX_ENTRIES = 2_000_000

CODE_HEADS = ("CONTRACT", "CONTRACTCODE", "CODE", "TICKER", "SYMBOL", "RIC", "SECURITY", "FUTURE")
# In order of preference, where a file has several.
PRICE_HEADS = (
    "SETTLEPRICE",
    "SETTLEMENTPRICE",
    "SETTLE",
    "SETTLEMENT",
    "PXSETTLE",
    "PRICE",
    "CLOSE",
    "PXLAST",
    "LAST",
)
DAY_HEADS = (
    "BIZDT",
    "TRADEDATE",
    "BUSINESSDATE",
    "ASOF",
    "ASOFDATE",
    "PRICEDATE",
    "DATE",
    "DATES",
)

_PRICE = re.compile(r"(9[0-9]|10[0-9])([.,][0-9]*)?( ?[S*])?")
_NO_PRODUCT = "the file names no product; give one, as in product='SR1' or --product SR1"

DAY_COLUMN = Column.of("date", DAY_HEADS)
_COLUMNS = (
    Column.of("contract", (*CODE_HEADS, "MONTH"), is_needed=True),
    Column.of("price", PRICE_HEADS, is_needed=True),
    DAY_COLUMN,
)
# CME's settlements page has these beside the month and the settlement price.
_CME_PAGE = re.compile("OPEN|HIGH|LOW|LAST|CHANGE|EST.*VOLUME|PRIOR.*")


class OtherDay(Recoverable):
    """The file has the prices of one day, which is not the one that was asked for."""


class _Entry(NamedTuple):
    line: int
    code: str
    price: str
    day: str = ""


# Takes a row by heading. Returns its contract's code, or None for a row that is not a future's.
CodeReader = Callable[[dict[str, str]], str | None]


def security_type(row: dict[str, str]) -> str:
    """That of a row of CME's settlement file."""
    if row["SECTYP"] not in ("FUT", "OOF", "OOC", "OPT", "FWD", "IRS", "MLEG"):
        raise ConvexityError(f"the security type {row['SECTYP'][:20]!r} is unknown")
    return row["SECTYP"]


def month_code(root: str, text: str) -> str:
    """The contract of a month as CME's settlement file writes it."""
    match = re.fullmatch(r"([0-9]{4})(0[1-9]|1[0-2])(?:00)?(?:[.,]0+)?", text.replace(" ", ""))
    if not match:
        raise ConvexityError(f"the month {text[:20]!r} is not like 202003")
    return code_of(root, int(match[2]), int(match[1]))


def _settlement_row(row: dict[str, str]) -> str | None:
    """CME's settlement file, which also lists options and may list other products."""
    if security_type(row) != "FUT":
        return None
    if not row["SYM"] or is_error(row["SYM"]):
        raise ConvexityError(f"the symbol is {row['SYM'][:20] or 'empty'}")
    return month_code(row["SYM"], row["MMY"]) if row["SYM"] in ROOTS else None


def _code_of_month(text: str, root: str) -> str | None:
    """The contract of a month such as "JUN-25" or of a date cell, or None for other text."""
    if (month := days.named_month(text)) is not None:
        code = code_of(root, *month[:2])
        length = month[2]
        if length is not None and length != round((future(code).end - future(code).start) / 30):
            raise ConvexityError(f"the month {text!r} has a length that {root} does not")
        return code
    if not days.is_year_first(text):
        return None
    day = days.DateColumn([])(text)
    code = code_of(root, day.month, day.year)
    if day.day != 1 and day != future(code).start.to_date():
        raise ConvexityError(
            f"the date {text} is ambiguous: it is neither a month's first day nor its contract's, "
            f"and a spreadsheet makes such a date of '{day:%b}-{day.day}'; enter the month as text"
        )
    return code


def code_or_month(text: str, root: str | None) -> str:
    """No month looks like a known code: "JUN25" would be the July contract of "JU"."""
    if text == xlsx.UNCALCULATED:
        raise ConvexityError(
            "the contract is a formula with no stored value; recalculate the workbook and save it"
        )
    is_month = days.named_month(text) is not None or days.is_year_first(text)
    if is_month and root is None:
        raise ConvexityError(f"{text!r} is a month, and {_NO_PRODUCT}")
    return (root and _code_of_month(text, root)) or text


def _month_reader(root: str | None) -> CodeReader:
    """CME's settlements page, which names months but no product."""
    if root is None:
        raise ConvexityError(_NO_PRODUCT)

    def read(row: dict[str, str]) -> str | None:
        if row["MONTH"] == "TOTAL":
            return None
        if (code := _code_of_month(row["MONTH"], root)) is None:
            raise ConvexityError(f"the month {row['MONTH'][:20]!r} is not like 'MAY 26'")
        return code

    return read


def _as_price_row(cells: list[str]) -> Start:
    """Either half is enough, so that a first row with a slip in it is not skipped as a title."""
    if len(cells) < 2:
        return Start.NO
    label, price = cells[:2]
    if CODE.fullmatch(label) or days.named_month(label) or is_error(label):
        if is_number(_unmarked(price)) or is_error(price):
            return Start.SURELY
        return Start(len(cells) == 2)
    return Start(bool(_PRICE.fullmatch(price)) and len(cells) == 2 and " " not in label)


def _is_wide(cells: list[str]) -> bool:
    """Whether it has over two cells, unless those are a price cut in two at its decimal comma."""
    return any(cells[2:]) and not (len(cells) == 3 and "".join(cells[1:]).isdigit())


def _unmarked(price: str) -> str:
    """Vendors mark a settlement price with an S or a star."""
    return price[:-1].rstrip() if price.endswith(("S", "*")) and _PRICE.fullmatch(price) else price


def _is_header(cells: list[str]) -> bool:
    heads = set(map(heading, cells))
    names_contracts = heads & {*CODE_HEADS, "MONTH"} or heads >= {"SYM", "SECTYP", "MMY"}
    return bool(names_contracts and heads & set(PRICE_HEADS))


def _names_a_contract(cell: str) -> bool:
    return bool(CODE.fullmatch(cell) or days.named_month(cell) or days.is_year_first(cell))


def _is_by_day(cells: list[str]) -> bool:
    """A row for each day, and a column for each contract."""
    return any(heading(each) in DAY_HEADS for each in cells) and any(map(_names_a_contract, cells))


def _starts_table(cells: list[str], following: list[list[str]]) -> Start:
    if _is_header(cells):
        return Start.SURELY
    if not _is_by_day(cells):
        # Without a header that we know, wider rows do not show which column has the prices.
        is_wide = all(_is_wide(row) for row in (cells, *following) if any(row))
        return Start.NO if is_wide else _as_price_row(cells)
    # A title such as "As of, 2025-01-15" looks like the header of a history, but has no days below.
    column = _day_column(cells)
    below = [row[column] for row in following if any(row) and len(row) > column]
    is_history = any(CODE.fullmatch(cell) for cell in cells) or (
        below and not any(map(_is_header, following)) and days.is_date(below[0])
    )
    return Start.SURELY if is_history else Start.NO


def _day_column(header: list[str]) -> int:
    return [heading(each) in DAY_HEADS for each in header].index(True)


def _columns_by_day(
    source: Source, header: Row, rows: Iterator[Row], root: str | None
) -> Iterator[_Entry]:
    day_column = _day_column(header.cells)
    with naming(f"line {header.line}"):
        codes = [code_or_month(each, root) for each in header.cells]
    read = {day_column, *(i for i, code in enumerate(codes) if CODE.fullmatch(code))}
    for row in tables.with_unread_checked(source, header, rows, read):
        with naming(f"line {row.line}"):
            cells = tables.check_width(row, header.cells)
            for column in range(len(cells)):
                if column != day_column:
                    tables.check_not_split(row, column)
        for code, cell in zip(codes, cells):
            # A row for a contract that is not yet listed has no price. A row with a price and a
            # mistyped code must be an error.
            is_contract = CODE.fullmatch(code) or is_error(code)
            if _PRICE.fullmatch(cell) or (cell and is_contract):
                yield _Entry(row.line, code, cell, cells[day_column])


def _layout(heads: list[str], root: str | None) -> tuple[CodeReader, str]:
    price, code, _ = (tables.preferred(heads, x) for x in (PRICE_HEADS, CODE_HEADS, ["MONTH"]))
    assert price is not None
    if {"SYM", "SECTYP", "MMY"} <= set(heads):
        return _settlement_row, price
    return (
        _month_reader(root) if code is None else lambda row: code_or_month(row[code], root)
    ), price


def _entries(source: Source, root: str | None, place: Place) -> Iterator[_Entry]:
    is_by_day = tables.is_pandas(source) and source.index.inferred_type.startswith("date")  # type: ignore[union-attr]
    index_names = ["date" if is_by_day else "contract"]
    form = Form("columns named contract and price", _COLUMNS, index_names)
    first, rows = tables.read_table(source, _starts_table, form, place)
    if _is_by_day(first.cells) and not _is_header(first.cells):
        yield from _columns_by_day(source, first, rows, root)
        return
    heads = list(map(heading, first.cells)) if _is_header(first.cells) else ["CONTRACT", "PRICE"]
    with naming(f"line {first.line}"):
        read_code, price_head = _layout(heads, root)
    day_column = next((heads.index(head) for head in DAY_HEADS if head in heads), None)
    is_plain = bool(set(heads) & set(CODE_HEADS))
    column = heads.index(price_head)
    if _is_header(first.cells) and read_code is not _settlement_row:
        code_head = next(head for head in (*CODE_HEADS, "MONTH") if head in heads)
        read = [heads.index(code_head), column, day_column]
        if code_head == "MONTH":
            read += [i for i, head in enumerate(heads) if _CME_PAGE.fullmatch(head)]
        rows = tables.with_unread_checked(source, first, rows, read)
    for row in itertools.chain([first], rows):
        if price_head in map(heading, row.cells[column : column + 1]):
            continue  # The header, which pasted tables repeat.
        with naming(f"line {row.line}"):
            cells = tables.check_width(row, heads)
            if is_plain:
                tables.check_not_split(row, column)
            code = read_code(dict(zip(heads, cells)))
        if code is not None and not tickers.is_option(code):
            yield _Entry(
                row.line, code, cells[column], "" if day_column is None else cells[day_column]
            )


def _series_entries(series: Labelled, root: str | None) -> Iterator[_Entry]:
    for line, (label, price) in enumerate(series.items(), 1):
        with naming(f"line {line}"):
            code = code_or_month(as_cell(label), root)
        yield _Entry(line, code, as_cell(price))


def _dates_contracts(entries: Sequence[_Entry], dates: days.DateColumn) -> bool:
    """Whether the dates are each contract's own, such as its expiry, and not the prices'."""
    pairs = {(each.code, each.day) for each in entries}
    if any(len(set(side)) < len(pairs) for side in zip(*pairs)):
        return False
    with suppress(ConvexityError):
        contracts = ((future(each.code), ql.Date.from_date(dates(each.day))) for each in entries)
        return all(own.start - 7 <= day <= own.end + 7 for own, day in contracts)
    return False


def _of_one_day(entries: list[_Entry], wanted: Day | None) -> list[_Entry]:
    texts = {each.day for each in entries}
    if not any(texts) or (wanted is None and len(texts) == 1):
        return entries
    dates = days.DateColumn(texts)
    if _dates_contracts(entries, dates):
        return entries
    if len(texts) == 1:
        _check_day(next(iter(texts)), wanted)
        return entries
    _, is_of_it = dates.one_day([(each.line, each.day) for each in entries], wanted)
    return list(itertools.compress(entries, is_of_it))


def _check_day(text: str, wanted: object) -> None:
    """A lone date such as 01/02/2025 may be read either way."""
    day = ql.Date(inputs.serial("date", wanted)).to_date()
    shown = text[:30]
    for month_first in (True, False):
        with suppress(ConvexityError):
            if (own := days.DateColumn([text], month_first)(text)) == day:
                return
            shown = shown if text.count("/") else str(own)
    raise OtherDay(f"it has no prices of {day}; its prices are of {shown}")


def checked_root(product: str | None) -> str | None:
    if product is None:
        return None
    root = inputs.instance("product", product, str, "text").strip().upper()
    if root:
        product_of(root)
    return root


def read_futures(
    path: Source,
    product: str | None = None,
    *,
    date: Day | None = None,
    sheet: str | None = None,
    cells: str | None = None,
    columns: Columns | None = None,
) -> dict[str, float]:
    """Contract codes and their prices, for `futures_helpers`.

    A file may be a table of contracts and prices, CME's settlement file or its settlements page.
    Only the rows of futures are read.

    Args:
        path: A text file, an xlsx or xls workbook (with the `excel` extra), a pandas DataFrame,
            or a Series by contract. The limit is 50 MB.
        product: A root such as "SR1". It names the product of months such as "Jun-25", and selects
            one product among codes.
        date: The day to take from a file that has several.
        sheet: The name of the workbook's sheet that has the table.
        cells: The table's range on that sheet, such as "B3:C40".
        columns: A mapping from "contract", "price" or "date" to the heading that you use for it.
            "ignore" maps to a list of headings whose numbers need not be read.

    Returns:
        A dict from codes to prices. A price is 100 less the rate in percent.

    Raises:
        ConvexityError: A row cannot be read, or the file is ambiguous.

    >>> from ql_convexity import read_futures, sample
    >>> next(iter(read_futures(sample.Market().folder / "futures.csv").items()))
    ('FEIH25', 97.44)
    """
    root = checked_root(product)
    wanted = root and product_of(root)
    contracts: dict[str, Future] = {}
    first_seen: dict[Future, tuple[int, float]] = {}
    is_series = isinstance(path, Labelled) and getattr(path, "ndim", 1) == 1
    with naming("the series" if is_series else tables.name_of(path)):
        if isinstance(path, Labelled) and is_series:
            source = _series_entries(path, root)
        else:
            source = _entries(path, root, Place(sheet, cells, columns))
        entries = inputs.at_most(source, MAX_ENTRIES, "prices")
        for line, code, text, _ in _of_one_day(entries, date):
            with naming(f"line {line}"):
                contract = contracts[code] = contracts.get(code) or future(code)
                if len(contracts) > MAX_CONTRACTS:
                    raise ConvexityError(f"there are over {MAX_CONTRACTS} contracts, the limit")
            if wanted and wanted != product_of_code(str(contract)):
                continue
            with naming(f"line {line}: {contract}"):
                price = read_number("price", _unmarked(text))
                futures_rate(price)
                first_line, first = first_seen.setdefault(contract, (line, price))
                if first != price:
                    raise ConvexityError(
                        f"it is listed twice, at {first:g} on line {first_line} and at {price:g}"
                    )
        if not first_seen:
            raise ConvexityError(
                f"it has no {root + ' ' if root else ''}futures prices below its header"
            )
    return {str(contract): price for contract, (_, price) in first_seen.items()}
