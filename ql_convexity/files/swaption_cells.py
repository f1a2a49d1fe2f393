"""The cells of a table of swaption volatilities, in any of its three layouts."""

import re
from typing import Literal, NamedTuple, TypeAlias, get_args

from .. import inputs
from ..errors import ConvexityError, naming
from ..unions import Source
from . import ore, tables
from .cells import HOLES, heading, is_number, read_number
from .headings import Column, Form
from .prices import DAY_COLUMN
from .swaption_rows import (
    CURRENCY_HEADS,
    PERIOD,
    TYPE_HEADS,
    Choice,
    Periods,
    chosen_rows,
    node_column,
    with_nodes_split,
)
from .tables import Place, Row, Start

MAX_QUOTES = 100_000
# ORE's file may have several currencies and days.
_MAX_LINES = 500_000

Unit: TypeAlias = Literal[
    "normal_bp", "normal_pct", "normal_decimal", "lognormal_pct", "lognormal_decimal"
]
# Each says whether strikes are absolute, and gives their unit.
STRIKES = {
    "offset_bp": (False, 1e-4), "offset_pct": (False, 1e-2), "offset_decimal": (False, 1.0),
    "strike_bp": (True, 1e-4), "strike_pct": (True, 1e-2), "strike_decimal": (True, 1.0),
}  # fmt: skip
_SHIFTS = {"SHIFTBP": 1e-4, "SHIFTPCT": 1e-2, "SHIFTDECIMAL": 1.0, "SHIFT": None}
_LENGTH = "(?:IN)?(?:Y|YRS?|YEARS?|M|MONTHS?)?"
_EXPIRY = re.compile(
    f"(?:EXPIRY|EXPIRIES|EXPIRATION|OPTION|OPTIONTENOR|OPTIONEXPIRY|EXPIRYTENOR){_LENGTH}"
)
_TENOR = re.compile(f"(?:TENOR|SWAP|SWAPTENOR|UNDERLYING|UNDERLYINGTENOR|SWAPLENGTH){_LENGTH}")
_STRIKE_HEADS = "OFFSET", "STRIKE", *(heading(each.upper()) for each in STRIKES)
_VALUE = re.compile(r"(?!VOLUME|VOL.*TYPE)(SHIFTED|LOG|NORMAL|BLACK|VOL|SPREAD).*")
# Such a heading is taken for the volatilities only if nothing else can be.
_LIKE_A_VALUE = re.compile(r".+VOL(?!UME|.*TYPE).*")
_STRIKE = re.compile(r"(ATM)?F? ?([+-]? ?[0-9][0-9.,]*(?:E[+-]?[0-9]+)?) ?(BPS?|%)?")
_AT_THE_MONEY = "ATM", "ATMF"
_WORDS = re.compile(r"FWD|CCY|[^0-9#]*[A-Z]{4}[^0-9#]*|ATM [A-Z]+")
_FORM = Form(
    "columns named expiry, tenor, offset_bp and normal_bp, or a column for each strike or tenor",
    [
        Column(("expiry",), _EXPIRY.fullmatch, is_needed=True),
        Column(("tenor",), _TENOR.fullmatch, is_needed=True),
        Column(
            ("volatility", *get_args(Unit)),
            lambda head: _VALUE.fullmatch(head) or _LIKE_A_VALUE.fullmatch(head) or head.isdigit(),
            is_needed=True,
        ),
        Column(("strike", "offset", *STRIKES), _STRIKE_HEADS.__contains__),
        Column(("shift_pct", "shift_bp", "shift_decimal"), _SHIFTS.__contains__),
        Column.of("atm", _AT_THE_MONEY),
        Column.of("type", TYPE_HEADS),
        Column.of("currency", CURRENCY_HEADS),
        DAY_COLUMN,
    ],
    ("expiry", "tenor"),
)


class Cell(NamedTuple):
    line: int
    expiry: str
    tenor: str
    # This is in decimals, and None at the money.
    strike: float | None
    value: str
    shift: float | None


class Cells(NamedTuple):
    cells: list[Cell]
    is_absolute: bool
    # The heading of the column of values, if there is just one.
    value_head: str
    # What a column of types calls the values, if there is one.
    type_name: str = ""


def _head(cell: str) -> str:
    return re.sub("%|PERCENT", "PCT", heading(cell.upper())).replace("BPS", "BP")


def _is_strike(cell: str) -> bool:
    return cell in _AT_THE_MONEY or bool(_STRIKE.fullmatch(cell))


def _is_remark(cell: str) -> bool:
    """Whether a heading is words, and so not a mistyped tenor or strike."""
    return bool(_WORDS.fullmatch(cell))


def _corner(cells: list[str]) -> int | None:
    """The column of a matrix's expiries, whose heading may be empty if it is the first."""
    named = [i for i, cell in enumerate(cells) if _head(cell).startswith(("EXPIR", "OPTION"))]
    return named[0] if named else 0 if cells[:1] == [""] else None


def _is_matrix(cells: list[str]) -> bool:
    """Tenors may be bare years, but then the corner needs its name."""
    if (corner := _corner(cells)) is None or _has_nodes(cells):
        return False
    numbers = [each for each in cells if is_number(each)]
    in_years = cells[corner] and numbers and all(0 < read_number("tenor", x) <= 50 for x in numbers)
    return any(map(PERIOD.fullmatch, cells)) or bool(in_years)


def _has_nodes(cells: list[str]) -> bool:
    heads = list(map(_head, cells))
    return any(map(_EXPIRY.fullmatch, heads)) and any(map(_TENOR.fullmatch, heads))


def _matching(heads: list[str], pattern: re.Pattern[str]) -> int | None:
    return tables.column(heads, [head for head in heads if pattern.fullmatch(head)])


def _joined_nodes(cells: list[str], following: list[list[str]]) -> int | None:
    """The column that has both periods in each cell, if the table is of that form."""
    if _has_nodes(cells) or _is_matrix(cells) or node_column([cells]) is not None:
        return None
    return node_column(following)


def _starts_table(cells: list[str], following: list[list[str]]) -> Start:
    heads = list(map(_head, cells))
    has_values = any(map(_is_strike, cells)) or any(
        pattern.fullmatch(head) for head in heads for pattern in (_VALUE, _LIKE_A_VALUE)
    )
    has_nodes = _has_nodes(cells) or _joined_nodes(cells, following) is not None
    # Under an empty corner there must be an expiry, or this is a row of some other table.
    is_matrix = _is_matrix(cells) and (
        _corner(cells) or cells[0] or any(any(x[:1]) for x in following)
    )
    return Start.SURELY if is_matrix or (has_nodes and has_values) else Start.NO


def _strike_number(match: re.Match[str]) -> float:
    return read_number("strike", match[2].replace(" ", ""))


def _strike_kind(texts: list[str], head: str | None, given: str | None) -> str:
    """One of `STRIKES`, from the user's word, the column's heading or the strikes themselves."""
    named = next((name for name in STRIKES if _head(name) == head), None)
    if given and named and given != named:
        raise ConvexityError(f"strikes is {given!r}, but the column is headed {named}")
    matches = [match for match in map(_STRIKE.fullmatch, texts) if match]
    if given or named or not matches:
        return given or named or "offset_bp"
    numbers = [_strike_number(match) for match in matches]
    marks = {match[3] for match, number in zip(matches, numbers) if number}
    is_offset = head == "OFFSET" or any(match[1] or match[2][0] == "+" for match in matches)
    if marks == {"%"} and (is_offset or head == "STRIKE" or min(numbers) > 0):
        return "offset_pct" if is_offset else "strike_pct"
    # Numbers this large are in bp. They are offsets if they reach down to the money.
    is_in_bp = "%" not in marks and (max(map(abs, numbers)) >= 10 or not marks)
    if is_in_bp and head != "STRIKE" and (is_offset or min(numbers) <= 0):
        return "offset_bp"
    raise ConvexityError(
        f"the strikes, such as {matches[-1][0]}, are ambiguous; give strikes= as one of "
        f"{', '.join(STRIKES)}"
    )


def _strike(text: str, kind: str) -> float | None:
    if text in _AT_THE_MONEY:
        return None
    if not (match := _STRIKE.fullmatch(text)):
        raise ConvexityError(f"the strike {text[:20]!r} is not a number")
    is_absolute, unit = STRIKES[kind]
    unit = {"%": 1e-2, "BP": 1e-4, "BPS": 1e-4}.get(match[3], unit)
    if unit == 1e-4 and re.fullmatch(r"[+-]? ?[1-9][.,][0-9]{3}", match[2]):
        raise ConvexityError(
            f"the strike {text} is ambiguous; write thousands with no separator, as in 1600"
        )
    strike = round(unit * _strike_number(match), 12)
    if abs(strike) > 0.5 or 0 < abs(strike) < 1e-5:
        raise ConvexityError(f"the strike {text} is {1e4 * strike:g} bp as {kind}; check its unit")
    return strike if strike or is_absolute else None


def _shift(text: str, head: str) -> float:
    unit = 1e-2 if text.endswith("%") else _SHIFTS[head]
    number = read_number("shift", text.removesuffix("%").strip())
    if unit is None and number:
        raise ConvexityError(
            "the unit of the shift is ambiguous; head it shift_pct, shift_bp or shift_decimal"
        )
    return number * (unit or 0.0)


def _periods(name: str, header: Row, rows: list[Row], column: int) -> Periods:
    texts = [text for row in rows for text in row.cells[column : column + 1]]
    return Periods(name, _head(header.cells[column]), texts)


def _of_matrix(source: Source, header: Row, rows: list[Row]) -> Cells:
    corner = _corner(header.cells) or 0
    columns = [i for i, cell in enumerate(header.cells) if i != corner and not _is_remark(cell)]
    with naming(f"line {header.line}"):
        expiries = _periods("expiry", header, rows, corner)
        tenor = Periods("tenor", "", header.cells)
        tenors = {i: header.cells[i] and tenor(header.cells[i]) for i in columns}
    result = []
    for row in tables.with_unread_checked(
        source, header, rows, _also_read(header, corner, *columns)
    ):
        with naming(f"line {row.line}"):
            cells = tables.check_width(row, header.cells)
            expiry = expiries(cells[corner])
            if any(cells[i] and not tenor for i, tenor in tenors.items()):
                raise ConvexityError("it has a value under no tenor")
        result += [Cell(row.line, expiry, t, None, cells[i], None) for i, t in tenors.items()]
    return Cells(result, False, _head(header.cells[corner]))


def _also_read(header: Row, *columns: int | None) -> list[int | None]:
    """These columns, and that of the dates, which may be written as numbers."""
    dates = (i for i, each in enumerate(header.cells) if DAY_COLUMN.recognises(heading(each)))
    return [*columns, *dates]


class _NodeRows:
    """A table with an expiry and a tenor on each row, and one value or one for each strike."""

    def __init__(self, header: Row, rows: list[Row], strikes: str | None) -> None:
        self._header = header.cells
        self._heads = heads = list(map(_head, header.cells))
        self._expiry = _matching(heads, _EXPIRY)
        self._tenor = _matching(heads, _TENOR)
        assert self._expiry is not None and self._tenor is not None
        self._expiries = _periods("expiry", header, rows, self._expiry)
        self._tenors = _periods("tenor", header, rows, self._tenor)
        self._shift = tables.column(heads, _SHIFTS)
        self._strike = tables.column(heads, _STRIKE_HEADS)
        self._value = _matching(heads, _VALUE)
        if self._value is None and not any(map(_is_strike, header.cells)):
            self._value = _matching(heads, _LIKE_A_VALUE)
        self.value_head = "" if self._value is None else heads[self._value]
        wide = self._strike_columns(rows)
        texts = [header.cells[i] for i in wide]
        head = None
        if (column := self._strike) is not None:
            head = heads[column]
            texts = [text for row in rows for text in row.cells[column : column + 1]]
        self.kind = _strike_kind(texts, head, strikes)
        self._wide = {i: _strike(header.cells[i], self.kind) for i in wide}
        values = wide if self._value is None else (self._strike, self._value)
        self.read = _also_read(header, self._expiry, self._tenor, self._shift, *values)

    def _strike_columns(self, rows: list[Row]) -> list[int]:
        """Those of a wide table, with any whose heading is no word and so is a mistyped strike."""
        found = [i for i, each in enumerate(self._header) if _is_strike(each)]
        if self._value is not None:
            has_unknown = any(re.search("STRIKE|OFFSET|MONEY", head) for head in self._heads)
            if found or (self._strike is None and has_unknown):
                names = ", ".join(STRIKES)
                raise ConvexityError(f"its strikes need one column, headed one of {names}")
            return []
        return [
            i
            for i, cell in enumerate(self._header)
            if i not in (self._expiry, self._tenor, self._shift)
            and (i in found or not _is_remark(cell))
            and (cell or any(any(row.cells[i : i + 1]) for row in rows))
        ]

    def cells(self, row: Row) -> list[Cell]:
        assert self._expiry is not None and self._tenor is not None
        cells = tables.check_width(row, self._header)
        node = self._expiries(cells[self._expiry]), self._tenors(cells[self._tenor])
        shift = (
            None if self._shift is None else _shift(cells[self._shift], self._heads[self._shift])
        )
        strikes = self._wide
        if self._value is not None:
            strikes = {
                self._value: None
                if self._strike is None
                else _strike(cells[self._strike], self.kind)
            }
        return [Cell(row.line, *node, strike, cells[i], shift) for i, strike in strikes.items()]


def _table(source: Source, place: Place) -> tuple[Row, list[Row]]:
    lines = tables.lines_with(source, ore.KEY, _MAX_LINES + 1) if place == Place() else []
    if any(cell.startswith(ore.KEY) for _, cells in lines for cell in cells[1:2]):
        header, table = tables.split(ore.as_long_table(lines))
        return header, inputs.at_most(table, _MAX_LINES - 1, "lines")
    header, table = tables.read_table(source, _starts_table, _FORM, place)
    rows = inputs.at_most(table, MAX_QUOTES, "quotes")
    if (column := _joined_nodes(header.cells, [row.cells for row in rows[:3]])) is not None:
        return with_nodes_split(header, rows, column)
    return header, rows


def read_cells(source: Source, place: Place, strikes: str | None, choice: Choice) -> Cells:
    """The cells that are not holes."""
    header, rows = _table(source, place)
    rows, type_name = chosen_rows(header, rows, choice)
    if len(rows) > MAX_QUOTES or len(rows) * (len(header.cells) - 7) > MAX_QUOTES:
        raise ConvexityError(f"there are over {MAX_QUOTES:,} quotes, the limit")
    if _is_matrix(header.cells):
        result = _of_matrix(source, header, rows)
    else:
        with naming(f"line {header.line}"):
            reader = _NodeRows(header, rows, strikes)
        result = Cells([], STRIKES[reader.kind][0], reader.value_head)
        for row in tables.with_unread_checked(source, header, rows, reader.read):
            with naming(f"line {row.line}"):
                result.cells.extend(reader.cells(row))
    if not (cells := [cell for cell in result.cells if cell.value not in HOLES]):
        raise ConvexityError("it has no quotes below its header")
    return result._replace(cells=cells, type_name=type_name)
