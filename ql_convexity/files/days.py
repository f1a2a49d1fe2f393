"""Dates and contract months as files write them. One that could be either of two is an error."""

import datetime
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress

import QuantLib as ql

from .. import inputs
from ..errors import ConvexityError, naming
from ..unions import Day

MONTH_NAMES = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"]
MONTHS = {name: month for month, name in enumerate(MONTH_NAMES, 1)} | {"JLY": 7}

_YEAR_FIRST = re.compile(r"([0-9]{4})([-/.]?)([0-9]{1,2})\2([0-9]{1,2})([ T]0?0:00(:00)?Z?)?")
_YEAR_LAST = re.compile(r"([0-9]{1,2})([-/.])([0-9]{1,2})\2([0-9]{4})")
_NAMED = re.compile(r"([0-9]{1,2})[ -]([A-Z]{3})[A-Z]*[ -]([0-9]{4}|[0-9]{2})")
# Bloomberg adds the length of the period in months.
_MONTH = re.compile(r"([A-Z]{3})[A-Z]*[ '-]{0,2}(?:20)?([0-9]{2})(?: ?\+ ?([0-9]{1,2}))?")
# This is how `workbooks` gives a date cell that shows only its month.
_SHOWN_AS_MONTH = re.compile(r"([A-Z]{3}-[0-9]{4}) \((.*)\)")


class DateColumn:
    """Where the year is last, any one date of the column can show whether the month is first."""

    def __init__(self, texts: Iterable[str], month_first: bool | None = None) -> None:
        pairs = [(int(m[1]), int(m[3])) for m in map(_YEAR_LAST.fullmatch, set(texts)) if m]
        shown = {second > 12 for first, second in pairs if max(first, second) > 12}
        self._month_first = shown.pop() if len(shown) == 1 else month_first

    def __call__(self, text: str) -> datetime.date:
        parts = None
        text = _SHOWN_AS_MONTH.sub(r"\2", text)
        if (match := _YEAR_FIRST.fullmatch(text)) and (match[2] or len(text) == 8):
            parts = int(match[1]), int(match[3]), int(match[4])
        elif (match := _NAMED.fullmatch(text)) and match[2] in MONTHS:
            # The Bank of England writes "02 Jan 25".
            year = int(match[3])
            century = 0 if year > 99 else 2000 if year < 80 else 1900
            parts = century + year, MONTHS[match[2]], int(match[1])
        elif match := _YEAR_LAST.fullmatch(text):
            first = int(match[1])
            second = int(match[3])
            if self._month_first is None and first != second:
                raise ConvexityError(
                    f"the date {text!r} is ambiguous, since the file does not show whether the "
                    "month or the day is first; write it like 2024-03-18"
                )
            parts = int(match[4]), *((first, second) if self._month_first else (second, first))
        with suppress(ValueError):
            if parts:
                return datetime.date(*parts)
        raise ConvexityError(f"the date {text[:30]!r} is not a date like 2024-03-18")

    def of_lines(self, lines: Iterable[tuple[int, str]]) -> dict[str, datetime.date]:
        """The date of each text. An error names the first line that has it."""
        parsed = {}
        for line, text in lines:
            if text not in parsed:
                with naming(f"line {line}"):
                    parsed[text] = self(text)
        return parsed

    def one_day(
        self, lines: Sequence[tuple[int, str]], wanted: Day | None
    ) -> tuple[datetime.date, list[bool]]:
        """The day that is wanted, or else the only one, and which of the lines are of it."""
        parsed = self.of_lines(lines)
        first, last = min(parsed.values()), max(parsed.values())
        if wanted is None and first != last:
            raise ConvexityError(f"it has prices from {first} to {last}; choose a day with date=")
        day = first if wanted is None else ql.Date(inputs.serial("date", wanted)).to_date()
        if day not in parsed.values():
            raise ConvexityError(f"it has no prices of {day}; its days run from {first} to {last}")
        return day, [parsed[text] == day for _, text in lines]


def named_month(text: str) -> tuple[int, int, int | None] | None:
    """The month and year of text such as "JUN-25", and any length that it states."""
    match = _MONTH.fullmatch(_SHOWN_AS_MONTH.sub(r"\1", text))
    if not match or match[1] not in MONTHS:
        return None
    return MONTHS[match[1]], int(match[2]), int(match[3]) if match[3] else None


def is_date(text: str) -> bool:
    return any(each.fullmatch(text) for each in (_YEAR_FIRST, _YEAR_LAST, _NAMED, _SHOWN_AS_MONTH))


def is_year_first(text: str) -> bool:
    return bool(_YEAR_FIRST.fullmatch(text))
