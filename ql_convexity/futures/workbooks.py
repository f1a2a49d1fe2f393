"""The sheets of an xlsx or xls workbook as text, through python-calamine, the `excel` extra."""

from __future__ import annotations

import datetime
import io
import re
import zipfile
import zlib
from collections.abc import Iterator

from ..errors import ConvexityError, require_extra

ZIP, OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# The reader fills the whole rectangle up to a sheet's last cell.
MAX_CELLS = 2_000_000
_CELL = re.compile(rb"""\br\s*=\s*["']([A-Za-z]*)([0-9]+)""")
_SHARED = re.compile(rb"""\bt\s*=\s*["']s["']""")


def _area(sheet: bytes) -> int:
    places = _CELL.findall(sheet)
    letters = max(
        (each.upper() for each, _ in places), key=lambda each: (len(each), each), default=b""
    )
    columns = sum((letter - 64) * 26**power for power, letter in enumerate(letters[:-5:-1]))
    return max(columns, 1) * max((int(row[:12]) for _, row in places), default=0)


def _check_unpacked(data: bytes, limit: int) -> None:
    """Count the bytes themselves, since an archive can understate its sizes."""
    too_large = ConvexityError(f"it unpacks to more than the limit of {limit // 10**6} MB")
    left, longest, uses = limit, 0, 0
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise ConvexityError(
                "it is an archive, and not an xlsx workbook; save it as one, or as CSV"
            )
        for member in archive.infolist():
            with archive.open(member) as file:
                part = file.read(left + 1)
            if (left := left - len(part)) < 0:
                raise too_large
            if member.filename.lower().endswith("sharedstrings.xml"):
                longest = max(longest, *map(len, part.split(b"si>")))
            elif b"sheetData" in part:
                uses += len(_SHARED.findall(part))
                if _area(part) > MAX_CELLS:
                    raise ConvexityError(f"a sheet spans over {MAX_CELLS:,} cells, the limit")
    # Each use of a shared string is a copy of it.
    if longest * uses > 10 * limit:
        raise too_large


def text(value: object) -> str:
    """A cell as a text file would have it."""
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def sheets(data: bytes, limit: int) -> Iterator[tuple[str, list[list[str]]]]:
    """Each sheet's name and rows."""
    try:
        if data.startswith(ZIP):
            _check_unpacked(data, limit)
    except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError, NotImplementedError) as error:
        raise ConvexityError(f"it is a damaged workbook ({error}); save it as CSV") from error
    calamine = require_extra("python_calamine", "excel")
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        for name in book.sheet_names:
            sheet = book.get_sheet_by_name(name)
            if (sheet.total_height + 1) * (sheet.total_width + 1) > MAX_CELLS:
                raise ConvexityError(f"a sheet spans over {MAX_CELLS:,} cells, the limit")
            yield name, [list(map(text, row)) for row in sheet.to_python(skip_empty_area=False)]
    except calamine.CalamineError as error:
        raise ConvexityError(f"it is a workbook that cannot be read ({error})") from error
