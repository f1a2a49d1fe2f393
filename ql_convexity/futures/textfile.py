"""Read a table from a text file or a workbook, as people and spreadsheets save it."""

from __future__ import annotations

import codecs
import csv
import os
import re
import unicodedata
from collections.abc import Callable, Iterator
from typing import NamedTuple

from .. import inputs
from ..errors import ConvexityError
from ..unions import FilePath
from . import workbooks

MAX_BYTES = 50_000_000
MAX_LINE = 10_000
# The header, or the first row of a table without one, must come this early.
MAX_TITLE_LINES = 200

# The separator of a row that is from a workbook.
WORKBOOK = ""
_SEPARATORS = ("\t", ";", "|", ",", " ")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)(E[+-]?[0-9]{1,3})?")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\x1a"))


class Row(NamedTuple):
    line: int
    cells: list[str]
    separator: str


def _bytes(path: FilePath) -> bytes:
    inputs.instance("path", path, str | os.PathLike, "a file's path")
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


def _cells(line: str, separator: str) -> list[str]:
    """Upper-case cells with single spaces, less the marks that spreadsheets put on text."""
    if separator == " ":
        line = " ".join(line.split())
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return list(map(_tidy, cells))


def _normal(text: str) -> str:
    return unicodedata.normalize("NFKC", text.translate(_INVISIBLE)).replace("\u2212", "-")


def _tidy(cell: str) -> str:
    return " ".join(cell.lstrip("=").strip("\"' ").upper().split())


def cell(value: object) -> str:
    """A value that is not from a text file, as the cell that it would be there."""
    return _tidy(_normal(workbooks.text(value)[:MAX_LINE]))


def _sheet_rows(data: bytes, starts_table: Callable[[list[str]], bool], wanted: str) -> list[Row]:
    tables = {}
    for name, sheet in workbooks.sheets(data, MAX_BYTES):
        rows = [
            Row(line, list(map(cell, row)), WORKBOOK)
            for line, row in enumerate(sheet, 1)
            if any(row)
        ]
        for start, row in enumerate(rows[:MAX_TITLE_LINES]):
            used = [i for i, each in enumerate(row.cells) if each] or [0]
            if starts_table(row.cells[used[0] : used[-1] + 1]):
                # Notes beside the table are no part of it.
                cut = (
                    each._replace(cells=each.cells[used[0] : used[-1] + 1]) for each in rows[start:]
                )
                tables[name] = [
                    each for each in cut if any(each.cells) and not each.cells[0].startswith("# ")
                ]
                break
    if len(tables) > 1:
        raise ConvexityError(
            f"the sheets {', '.join(map(repr, tables))} each have a table; keep one"
        )
    if not tables:
        raise ConvexityError(f"found no table on any sheet; it needs {wanted}")
    return next(iter(tables.values()))


def read_table(
    path: FilePath, starts_table: Callable[[list[str]], bool], wanted: str
) -> Iterator[Row]:
    """The rows that are not blank, from the first for which `starts_table` holds."""
    data = _bytes(path)
    if data.startswith((workbooks.ZIP, workbooks.OLD_EXCEL)):
        yield from _sheet_rows(data, starts_table, wanted)
        return
    text = _normal(_decoded(data))
    separator = None
    for count, match in enumerate(re.finditer(r"([^\r\n]*)(\r*\n|\r|$)", text), 1):
        line = match[1]
        if len(line) > MAX_LINE or "\0" in line:
            raise ConvexityError(
                f"line {count}: it is not text, or is over {MAX_LINE:,} characters long"
            )
        if separator is None:
            if count > MAX_TITLE_LINES:
                break
            separator = next((s for s in _SEPARATORS if starts_table(_cells(line, s))), None)
        if separator is not None and line and not line.startswith("#"):
            cells = _cells(line, separator)
            if any(cells):
                yield Row(count, cells, separator)
    if separator is None:
        raise ConvexityError(f"line 1 onwards: found no table; it needs {wanted}")


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text))


def number(name: str, text: str) -> float:
    """Prices and rates are below a thousand, so a comma can only be a decimal comma."""
    if not is_number(text):
        raise ConvexityError(
            f"the {name} {text[:40]!r} is not a number" if text else f"the {name} is empty"
        )
    return float(text.replace(",", "."))


def heading(cell: str) -> str:
    return re.sub(r"[^A-Z0-9%]", "", cell)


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
