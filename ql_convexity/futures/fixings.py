"""Files of past overnight fixings."""

from __future__ import annotations

import datetime
import re

from ..errors import ConvexityError, naming
from ..unions import FilePath
from . import textfile
from .textfile import heading

MAX_FIXINGS = 50_000

_RATE_UNITS = {
    "RATEPCT": 0.01,
    "RATE%": 0.01,
    "RATEPERCENT": 0.01,
    "PERCENT": 0.01,
    "RATEDECIMAL": 1.0,
}
_DATE_HEADS = ("DATE", "FIXINGDATE", "EFFECTIVEDATE")


def _day(text: str) -> datetime.date:
    """Only year-first dates, since 01/02/2024 could be either of two."""
    match = re.fullmatch(r"([0-9]{4})([-/.]?)([0-9]{1,2})\2([0-9]{1,2})([ T]0?0:00(:00)?Z?)?", text)
    try:
        if match and (match[2] or len(text) == 8):
            return datetime.date(int(match[1]), int(match[3]), int(match[4]))
    except ValueError:
        pass
    raise ConvexityError(f"the date {text[:30]!r} is not a date like 2024-03-18")


def read_fixings(path: FilePath) -> dict[datetime.date, float]:
    """Decimal rates by date, from a table of `date` and either `rate_pct` or `rate_decimal`."""

    def is_header(cells: list[str]) -> bool:
        heads = set(map(heading, cells))
        return bool(heads & set(_DATE_HEADS) and heads & set(_RATE_UNITS))

    fixings: dict[datetime.date, float] = {}
    with naming(path):
        rows = textfile.read_table(
            path, is_header, "columns named date and rate_pct (or rate_decimal)"
        )
        heads = list(map(heading, next(rows).cells))
        date_head, rate_head = (
            next(h for h in names if h in heads) for names in (_DATE_HEADS, _RATE_UNITS)
        )
        for count, row in enumerate(rows):
            with naming(f"line {row.line}"):
                if count >= MAX_FIXINGS:
                    raise ConvexityError(f"there are over {MAX_FIXINGS:,} fixings, the limit")
                cells = dict(zip(heads, textfile.check_width(row, heads)))
                textfile.check_not_split(row, heads.index(rate_head))
                day, text = _day(cells[date_head]), cells[rate_head]
                unit = 0.01 if text.endswith("%") else _RATE_UNITS[rate_head]
                rate = textfile.number("rate", text.removesuffix("%").strip()) * unit
                if not -0.1 <= rate <= 0.5:
                    raise ConvexityError(
                        f"a rate of {100 * rate:g}% is outside [-10%, 50%]; check the unit"
                    )
                if fixings.setdefault(day, rate) != rate:
                    raise ConvexityError(f"{day} is listed twice at different rates")
        if not fixings:
            raise ConvexityError("it has no fixings below its header")
    return fixings
