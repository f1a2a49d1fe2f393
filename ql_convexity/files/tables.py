"""Read a table from a text file, a workbook or pandas, as people and spreadsheets save it."""

import codecs
import csv
import itertools
import os
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Container, Iterable, Iterator, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

from .. import inputs
from ..errors import ConvexityError, Recoverable
from ..unions import Columns, FilePath, Source
from . import workbooks
from .cells import MAX_LINE, as_cell, is_error, is_number, normalised, tidy
from .headings import Form, Renaming, warn_of_unread

MAX_BYTES = 50_000_000
# The header, or the first row of a table without one, must come this early.
MAX_TITLE_LINES = 200

# These headings name the unit of a column of interest rates.
RATE_UNITS = {
    "RATEPCT": 0.01,
    "RATE%": 0.01,
    "RATEPERCENT": 0.01,
    "PERCENT": 0.01,
    "RATEDECIMAL": 1.0,
}

LOWEST_QUOTE = -0.1
HIGHEST_QUOTE = 0.5
# The separators of rows that are not from text.
WORKBOOK = ""
PANDAS = "pandas"
_SEPARATORS = ("\t", ";", "|", ",", " ")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKAHEAD = 3
# These many cells show whether a column holds numbers.
_SAMPLE = 50


class Start(IntEnum):
    """Whether a row starts a table."""

    NO = 0
    # Such a row has only part of what a row of data needs. It is either a note or a mistyped row.
    PERHAPS = 1
    SURELY = 2


# It takes a row's cells, and those of the next few rows.
StartsTable = Callable[[list[str], list[list[str]]], Start]


class Row(NamedTuple):
    line: int
    cells: list[str]
    separator: str


class Place(NamedTuple):
    """Where a table is in a workbook, and which of its columns is which, if the user says."""

    sheet: str | None = None
    cells: str | None = None
    columns: Columns | None = None


class NoTable(Recoverable):
    """The source has no table of the kind that is wanted."""


def _bytes(path: FilePath) -> bytes:
    inputs.instance("path", path, str | os.PathLike, "a file's path or a pandas object")
    try:
        with open(path, "rb") as file:
            too_large = os.fstat(file.fileno()).st_size > MAX_BYTES
            data = b"" if too_large else file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        raise ConvexityError(f"it cannot be read ({getattr(error, 'strerror', error)})") from error
    if too_large or len(data) > MAX_BYTES:
        raise ConvexityError(f"it is larger than the limit of {MAX_BYTES // 10**6} MB")
    return data


def _decoded(data: bytes) -> str:
    if data.startswith(b"\x1f\x8b"):
        raise ConvexityError("it is an archive, and not a workbook; save it as CSV")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:200].count(0) > len(data[:200]) / 4:
        encoding = "utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise ConvexityError(f"it is not valid {encoding} text; save it as UTF-8") from error
        # Codes and numbers are ASCII in every legacy code page, so the choice changes no result.
        return data.decode("cp1252", errors="replace")


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = " ".join(line.split())
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])


def _cells(line: str, separator: str) -> list[str]:
    return list(map(tidy, _split(line, separator)))


def _is_comment(cells: list[str]) -> bool:
    first = cells[0]
    # A column that is too narrow shows as a run of these signs.
    overflows = not first.strip("#") and len(first) > 2 and any(cells[1:])
    return first.startswith("#") and not (is_error(first) or overflows)


def _is_remark(row: Row) -> bool:
    """A row of words, such as a vendor's footer, that cannot be a spoilt row of the table."""
    words = " ".join(row.cells).split()
    cells = words[:2] if row.separator == " " else row.cells
    if any(is_number(each.rstrip("%S*")) or is_error(each) for each in cells):
        return False
    # A row of data would start with a contract's code or a date, and both have a digit.
    has_label = any(map(str.isdigit, "".join(words[:2])))
    return not has_label and sum(word.strip(":.,()").isalpha() for word in words) > 1


def _without_footer(rows: Iterable[Row]) -> Iterator[Row]:
    """A remark with more rows after it stays, and is an error for the table's reader."""
    remarks: list[Row] = []
    for number, row in enumerate(rows):
        if number and _is_remark(row):
            remarks.append(row)
        else:
            yield from remarks
            yield row
            remarks = []


def _table_on(cells: workbooks.CellTexts, starts_table: StartsTable) -> tuple[Start, list[Row]]:
    """The first table on a sheet. Notes beside it are no part of it."""
    by_row: dict[int, dict[int, str]] = defaultdict(dict)
    for (row, column), value in cells.items():
        if text := as_cell(value):
            by_row[row][column] = text
    rows = sorted(by_row)

    def cut(row: int, columns: range) -> list[str]:
        return [by_row[row].get(column, "") for column in columns]

    for position, first in enumerate(rows[:MAX_TITLE_LINES]):
        filled = range(min(by_row[first]), max(by_row[first]) + 1)
        # The corner of a matrix may be empty.
        for columns in (filled, range(filled.start - 1, filled.stop)):
            following = [cut(row, columns) for row in rows[position + 1 :][:_LOOKAHEAD]]
            if start := starts_table(cut(first, columns), following):
                table = (Row(row + 1, cut(row, columns), WORKBOOK) for row in rows[position:])
                return start, [r for r in table if any(r.cells) and not _is_comment(r.cells)]
    return Start.NO, []


def _first_rows(cells: workbooks.CellTexts) -> list[list[str]]:
    rows: dict[int, list[str]] = defaultdict(list)
    for (row, _), value in sorted(cells.items())[:MAX_LINE]:
        rows[row].append(value)
    return list(rows.values())[:MAX_TITLE_LINES]


def _sheet_rows(
    data: bytes, starts_table: StartsTable, renaming: Renaming, place: Place
) -> list[Row]:
    """A visible table comes before a hidden one, and a sure one before a note that is like one."""
    tables: dict[tuple[bool, Start], dict[str, list[Row]]] = defaultdict(dict)
    seen = []
    for sheet in workbooks.named(workbooks.sheets(data, MAX_BYTES), place.sheet):
        cells = workbooks.within(sheet.read(), place.cells)
        start, rows = _table_on(cells, starts_table)
        seen += [] if start else _first_rows(cells)
        if start:
            tables[not sheet.hidden, start][sheet.name] = rows
    if not tables:
        where = (
            f"in {place.cells}"
            if place.cells
            else "on that sheet"
            if place.sheet
            else "on any sheet"
        )
        raise NoTable(f"found no table {where}; {renaming.advice(seen)}")
    best = tables[max(tables)]
    if len(best) > 1:
        raise ConvexityError(
            f"the sheets {', '.join(map(repr, best))} each have a table; choose with sheet="
        )
    return next(iter(best.values()))


def _lines(text: str) -> Iterator[tuple[int, str]]:
    for number, match in enumerate(re.finditer(r"([^\r\n]*)(\r*\n|\r|$)", text), 1):
        if len(match[1]) > MAX_LINE or "\0" in match[1]:
            raise ConvexityError(
                f"line {number}: it is not text, or is over {MAX_LINE:,} characters long"
            )
        yield number, match[1]


def _text_rows(text: str, starts_table: StartsTable, renaming: Renaming) -> Iterator[Row]:
    lines = _lines(text)
    head = [each for each in itertools.islice(lines, MAX_TITLE_LINES + _LOOKAHEAD) if each[1]]
    for position, (number, line) in enumerate(head):
        for separator in _SEPARATORS if number <= MAX_TITLE_LINES else ():
            nearby = head[position + 1 : position + 1 + _LOOKAHEAD]
            following = [_cells(each, separator) for _, each in nearby]
            if starts_table(_cells(line, separator), following):
                table = itertools.chain(head[position:], lines)
                rows = (Row(n, _cells(each, separator), separator) for n, each in table)
                return (row for row in rows if any(row.cells) and not _is_comment(row.cells))
    # Spaces part the words of a title too, so they count only if nothing else parts the cells.
    separators = [x for x in _SEPARATORS[:-1] if any(x in line for _, line in head)] or [" "]
    seen = (_split(line, x) for _, line in head if not line.startswith("#") for x in separators)
    raise NoTable(f"line 1 onwards: found no table; {renaming.advice(seen)}")


def lines_with(source: Source, text: str, limit: int) -> list[tuple[int, list[str]]]:
    """The number and the cells of each line of a text file that has this text, in any case."""
    data = b"" if is_pandas(source) else _bytes(source)  # type: ignore[arg-type]
    if data.startswith((workbooks.ZIP, workbooks.OLD_EXCEL)):
        return []
    whole = normalised(_decoded(data)).upper()
    found = ((n, line) for n, line in (_lines(whole) if text in whole else ()) if text in line)
    cells = ((n, re.split(r"[\s,;|\"]+", line.strip(' \t,;|"'))) for n, line in found)
    return list(itertools.islice((each for each in cells if not _is_comment(each[1])), limit))


def is_pandas(source: object) -> bool:
    return hasattr(source, "isna") and hasattr(source, "index")


def name_of(source: object) -> str:
    return f"the {type(source).__name__}" if is_pandas(source) else str(source)[:300]


def _frame_cells(source: Any, index_names: Sequence[str]) -> workbooks.CellTexts:
    """As a sheet would hold it. An index that is only a count of the rows is left out."""
    frame = source.to_frame() if source.ndim == 1 else source
    if frame.size > workbooks.MAX_CELLS:
        raise ConvexityError(f"it has over {workbooks.MAX_CELLS:,} cells, the limit")
    index = frame.index
    names = [
        name or default for name, default in zip(index.names, [*index_names, *"_" * index.nlevels])
    ]
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    columns = [] if index.name is None and index.dtype.kind in "iu" else list(zip(names, levels))
    columns += [(name, frame.iloc[:, i]) for i, name in enumerate(frame.columns)]
    return {
        (row, column): workbooks.text(value)
        for column, (name, values) in enumerate(columns)
        for row, (value, is_missing) in enumerate(zip([name, *values], [False, *values.isna()]))
        if not is_missing
    }


def _rows_in(
    source: Source, starts_table: StartsTable, form: Form, renaming: Renaming, place: Place
) -> Iterator[Row]:
    data = b"" if is_pandas(source) else _bytes(source)  # type: ignore[arg-type]
    if data.startswith((workbooks.ZIP, workbooks.OLD_EXCEL)):
        return _without_footer(_sheet_rows(data, starts_table, renaming, place))
    if place.sheet is not None or place.cells is not None:
        raise ConvexityError("it is not a workbook, so it has no sheet or cells to choose")
    if not is_pandas(source):
        return _without_footer(_text_rows(normalised(_decoded(data)), starts_table, renaming))
    cells = _frame_cells(source, form.index_names)
    start, rows = _table_on(cells, starts_table)
    if not start:
        raise NoTable(renaming.advice(_first_rows(cells)[:1]))
    return (row._replace(separator=PANDAS) for row in rows)


def _kept(cells: list[str], header: list[str], positions: dict[int, str]) -> list[str]:
    if cells == header:
        return list(positions.values())
    return [each for i, each in enumerate(cells) if i in positions or i >= len(header)] or [""]


def split(table: Iterable[Row]) -> tuple[Row, Iterator[Row]]:
    """The first row and the others. Pasted tables repeat their header, which is left out."""
    rows = iter(table)
    if (first := next(rows, None)) is None:
        raise ConvexityError("its header is commented out")
    return first, (row for row in rows if row.cells != first.cells)


def read_table(
    source: Source, starts_table: StartsTable, form: Form, place: Place
) -> tuple[Row, Iterator[Row]]:
    """The first table, split, without blank rows, comments or a footer.

    The columns that the user has mapped have our headings, and those to ignore are left out.
    """
    renaming = Renaming(place.columns, form)
    if not place.columns:
        return split(_rows_in(source, starts_table, form, renaming, place))

    def starts_renamed(header: list[str], following: list[list[str]]) -> Start:
        if not (positions := renaming.positions(header)):
            return Start.NO
        first, *rest = (_kept(each, header, positions) for each in (header, *following))
        return starts_table(first, rest)

    first, rows = split(_rows_in(source, starts_renamed, form, renaming, place))
    if not (positions := renaming.positions(first.cells)):
        raise ConvexityError("its header is commented out")
    table = itertools.chain([first], rows)
    return split(row._replace(cells=_kept(row.cells, first.cells, positions)) for row in table)


def with_unread_checked(
    source: Source, header: Row, rows: Iterable[Row], read: Collection[int | None]
) -> Iterator[Row]:
    """The same rows. Once all are taken, any other column of numbers draws a warning."""
    # Of each column we keep a few cells, wherever they are.
    samples: dict[int, list[str]] = {i: [] for i in range(len(header.cells)) if i not in read}
    for row in rows:
        for position, sample in samples.items():
            if len(sample) < _SAMPLE:
                sample += filter(None, row.cells[position : position + 1])
        yield row
    warn_of_unread(name_of(source), [(header.cells[i], cells) for i, cells in samples.items()])


def preferred(heads: Sequence[str], wanted: Iterable[str]) -> str | None:
    """The first of the wanted headings that the table has."""
    head = next((each for each in wanted if each in heads), None)
    if head is not None and heads.count(head) > 1:
        raise ConvexityError(f"the column {head} appears twice")
    return head


def column(heads: list[str], wanted: Container[str]) -> int | None:
    """The position of the one heading that is among those wanted."""
    found = [i for i, head in enumerate(heads) if head in wanted]
    if len(found) > 1:
        raise ConvexityError(f"the columns {heads[found[0]]} and {heads[found[1]]} say the same")
    return found[0] if found else None


def checked_rate(rate: float) -> float:
    if not LOWEST_QUOTE <= rate <= HIGHEST_QUOTE:
        raise ConvexityError(f"a rate of {100 * rate:g}% is outside [-10%, 50%]; check the unit")
    return rate


def check_not_split(row: Row, column: int) -> None:
    """A whole number and then digits may be one number, cut in two at its decimal comma."""
    pair = row.cells[column : column + 2]
    if row.separator == "," and len(pair) == 2 and all(re.fullmatch("-?[0-9]+", c) for c in pair):
        raise ConvexityError(
            f"{','.join(pair)} may be one number with a decimal comma; quote it if so, and "
            f"write {pair[0]}.0 if not"
        )


def check_width(row: Row, header: list[str]) -> list[str]:
    """The row's cells under the header's."""
    named_last = max(i for i, name in enumerate(header) if name)
    if any(row.cells[named_last + 1 :]):
        raise ConvexityError(
            "it has more cells than the header; with decimal commas, quote the numbers or "
            "separate the cells with semicolons"
        )
    return row.cells + [""] * (len(header) - len(row.cells))
