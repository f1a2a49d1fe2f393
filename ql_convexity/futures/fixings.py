"""Files of past overnight fixings."""

from __future__ import annotations

import datetime
import itertools

from ..errors import ConvexityError, naming
from ..unions import FilePath
from . import textfile
from .days import DateColumn
from .textfile import Row, heading

MAX_FIXINGS = 50_000

_RATE_UNITS = {
    "RATEPCT": 0.01,
    "RATE%": 0.01,
    "RATEPERCENT": 0.01,
    "PERCENT": 0.01,
    "RATEDECIMAL": 1.0,
}
# What files call each index, by the start of QuantLib's name for it.
_SERIES = {
    "SOFR": "SOFR", "EFFR": "FedFunds", "DFF": "FedFunds", "SONIA": "Sonia", "IUDSOIA": "Sonia",
    "ESTR": "ESTR", "SARON": "SARON", "CORRA": "CORRA", "TONA": "Tona",
}  # fmt: skip
# FRED heads its dates with the first, and its rates are in percent.
_FRED, _NEW_YORK_FED = "OBSERVATIONDATE", "RATETYPE"
_DATE_HEADS = (_FRED, "DATE", "FIXINGDATE", "EFFECTIVEDATE")
_LOWEST, _HIGHEST = -0.1, 0.5


def _is_header(cells: list[str]) -> bool:
    heads = set(map(heading, cells))
    return bool(heads & set(_DATE_HEADS) and heads & {*_RATE_UNITS, *_SERIES})


def _is_of(series: str, index: str) -> bool:
    return series in _SERIES and index.upper().startswith(_SERIES[series].upper())


def _rate_head(heads: list[str], index: str) -> str:
    for head in (*_RATE_UNITS, *(each for each in _SERIES if _is_of(each, index))):
        if head in heads:
            return head
    raise ConvexityError(f"it has {', '.join(h for h in heads if h in _SERIES)}, and not {index}")


def _unit(head: str, heads: list[str], rates: list[float], in_workbook: bool) -> float:
    """Of the `rates` that have no percent sign."""
    if _FRED in heads or _NEW_YORK_FED in heads:
        return _RATE_UNITS.get(head, 0.01)
    # A workbook shows 5.31% for a cell that holds 0.0531.
    if head == "RATEDECIMAL" or (head in _RATE_UNITS and not in_workbook):
        return _RATE_UNITS[head]
    if rates and all(_LOWEST <= rate <= _HIGHEST for rate in rates):
        raise ConvexityError(
            f"the unit of the column {head} is ambiguous: {rates[0]:g} may be a decimal or a "
            "percentage; in a text file head it rate_pct, or else rate_decimal"
        )
    return 0.01


def _entries(
    rows: list[Row], heads: list[str], head: str, index: str
) -> list[tuple[int, str, float, bool]]:
    """Each fixing's line, date and number, and whether that has a percent sign."""
    date_head, entries = next(each for each in _DATE_HEADS if each in heads), []
    for row in rows:
        with naming(f"line {row.line}"):
            cells = dict(zip(heads, textfile.check_width(row, heads)))
            if _NEW_YORK_FED not in heads:
                textfile.check_not_split(row, heads.index(head))
            elif not _is_of(cells[_NEW_YORK_FED], index):
                continue
            # FRED lists holidays, with no rate.
            if head not in _SERIES or cells[head] not in ("", "."):
                rate = textfile.number("rate", cells[head].removesuffix("%").strip())
                entries.append((row.line, cells[date_head], rate, cells[head].endswith("%")))
    return entries


def read_fixings(path: FilePath, index: str = "SOFR") -> dict[datetime.date, float]:
    """Decimal rates by date. `index` is QuantLib's name of the one wanted."""
    fixings: dict[datetime.date, float] = {}
    with naming(path):
        table = textfile.read_table(
            path, _is_header, "columns named date and rate_pct (or rate_decimal)"
        )
        header, *rows = itertools.islice(table, MAX_FIXINGS + 2)
        if len(rows) > MAX_FIXINGS:
            raise ConvexityError(f"there are over {MAX_FIXINGS:,} fixings, the limit")
        heads = list(map(heading, header.cells))
        head = _rate_head(heads, index)
        entries = _entries(rows, heads, head, index)
        bare = [rate for _, _, rate, has_sign in entries if not has_sign]
        unit = _unit(head, heads, bare, header.separator == textfile.WORKBOOK)
        dates = DateColumn((each[1] for each in entries), True if _NEW_YORK_FED in heads else None)
        for line, text, number, has_sign in entries:
            with naming(f"line {line}"):
                day, rate = dates(text), number * (0.01 if has_sign else unit)
                if not _LOWEST <= rate <= _HIGHEST:
                    raise ConvexityError(
                        f"a rate of {100 * rate:g}% is outside [-10%, 50%]; check the unit"
                    )
                if fixings.setdefault(day, rate) != rate:
                    raise ConvexityError(f"{day} is listed twice at different rates")
        if not fixings:
            raise ConvexityError(f"it has no fixings of {index} below its header")
    return fixings
