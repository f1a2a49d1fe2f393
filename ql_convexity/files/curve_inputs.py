"""The files of swap rates and of steps that the `curve` command reads."""

import datetime
import re

import QuantLib as ql

from .. import inputs
from ..errors import ConvexityError, naming
from ..unions import Source
from . import days, tables
from .cells import heading, read_number
from .headings import Form
from .swaption_rows import period
from .tables import Place, Start

MAX_ROWS = 500

_TENOR_HEADS = ("TENOR", "TERM", "MATURITY")
# A rate under a plain heading needs its percent sign.
_RATE_UNITS = {**tables.RATE_UNITS, "RATE": None}
_STEP_HEADS = ("DATE", "STEP", "STEPS", "EFFECTIVE", "EFFECTIVEDATE")
_LIKE_A_DATE = re.compile(r"[0-9]+[-/.][0-9A-Z]+[-/.][0-9A-Z]+")


def _starts_swaps(cells: list[str], _following: list[list[str]]) -> Start:
    heads = set(map(heading, cells))
    return Start.SURELY if heads & {*_TENOR_HEADS} and heads & {*_RATE_UNITS} else Start.NO


def _rate(text: str, head: str, in_workbook: bool) -> float:
    number = read_number("rate", text.removesuffix("%").strip())
    unit = 0.01 if text.endswith("%") else _RATE_UNITS[head]
    # A workbook's cell can hold 0.0531 for 5.31%, whatever its heading says.
    may_be_decimal = in_workbook and unit != 1 and not text.endswith("%") and abs(number) < 0.1
    if unit is None or may_be_decimal:
        raise ConvexityError(
            f"the unit of the rate {text} is ambiguous; write it with a percent sign, or head its "
            "column rate_decimal, or in a text file rate_pct"
        )
    return tables.checked_rate(number * unit)


def read_swap_rates(source: Source) -> list[tuple[ql.Period, float]]:
    """Each tenor with its rate in decimals."""
    rates: dict[str, float] = {}
    with naming(tables.name_of(source)):
        wanted = "columns named tenor and rate_pct (or rate_decimal)"
        header, table = tables.read_table(source, _starts_swaps, Form(wanted), Place())
        rows = inputs.at_most(table, MAX_ROWS, "rows")
        heads = list(map(heading, header.cells))
        with naming(f"line {header.line}"):
            tenors, numbers = (tables.column(heads, each) for each in (_TENOR_HEADS, _RATE_UNITS))
        assert tenors is not None and numbers is not None
        for row in tables.with_unread_checked(source, header, rows, (tenors, numbers)):
            with naming(f"line {row.line}"):
                cells = tables.check_width(row, heads)
                tables.check_not_split(row, numbers)
                tenor = period("tenor", cells[tenors])
                rate = _rate(cells[numbers], heads[numbers], row.separator == tables.WORKBOOK)
                if rates.setdefault(tenor, rate) != rate:
                    raise ConvexityError(f"{tenor} is listed twice at different rates")
        if not rates:
            raise ConvexityError("it has no swaps below its header")
    return [(ql.Period(tenor), rate) for tenor, rate in rates.items()]


def _starts_steps(cells: list[str], _following: list[list[str]]) -> Start:
    """Without a header, the dates are alone on their lines. A mistyped first one is no title."""
    filled = [each for each in cells if each]
    if len(filled) == 1 and (days.is_date(filled[0]) or _LIKE_A_DATE.fullmatch(filled[0])):
        return Start.SURELY
    is_named = any(heading(each) in _STEP_HEADS and each[-1] not in ",;|" for each in cells)
    # A title such as "Date, 2025-01-15" has a date beside it, and a header has not.
    return Start.SURELY if is_named and not any(map(days.is_date, cells)) else Start.NO


def read_steps(source: Source) -> list[datetime.date]:
    with naming(tables.name_of(source)):
        wanted = "a column named date, or one date on each line"
        header, table = tables.read_table(source, _starts_steps, Form(wanted), Place())
        rows = inputs.at_most(table, MAX_ROWS, "rows")
        with naming(f"line {header.line}"):
            column = tables.column(list(map(heading, header.cells)), _STEP_HEADS)
        if column is None:
            column = list(map(bool, header.cells)).index(True)
            rows.insert(0, header)
        texts = {}
        for row in tables.with_unread_checked(source, header, rows, [column]):
            with naming(f"line {row.line}"):
                texts[row.line] = tables.check_width(row, header.cells)[column]
        steps = days.DateColumn(texts.values()).of_lines(texts.items())
        if not steps:
            raise ConvexityError("it has no dates below its header")
    return [steps[text] for text in texts.values()]
