"""Tidy the rows of a swaption table: its periods, and one day, currency and type among several."""

import re
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import QuantLib as ql

from ..errors import ConvexityError, naming
from ..unions import Day
from . import days, prices, tables
from .cells import heading, is_number, read_number
from .tables import Row

_UNIT = r"(D|W|M|Y)(?:AYS?|EEKS?|KS?|OS?|THS?|ONTHS?|RS?|EARS?)?"
PERIOD = re.compile(rf"([0-9]{{1,4}}) ?{_UNIT}(?: ?([0-9]{{1,2}})M)?")
# An expiry and a tenor in one cell, as in "3Mo x 2Yr", "1Y10Y" or "1x10".
_SIDE = rf"[0-9]{{1,4}}(?:\.[0-9]+)?(?: ?{_UNIT})?"
_NODE = re.compile(rf"(?P<expiry>{_SIDE})(?: ?(?:X|INTO) ?|(?<=[A-Z])[ /_-]?)(?P<tenor>{_SIDE})")
TYPE_HEADS = ("TYPE", "VOLTYPE", "VOLATILITYTYPE", "QUOTETYPE", "MODEL", "CONVENTION")
CURRENCY_HEADS = ("CURRENCY", "CCY")
# A number of years is a whole number of months or weeks, to within this much of one.
_ROUNDING = 0.1


class Choice(NamedTuple):
    """What the user wants of a table that has several."""

    unit: str | None
    date: Day | None
    currency: str | None


def period(name: str, text: str) -> str:
    match = PERIOD.fullmatch(text)
    if not match or not int(match[1]) or (match[3] and match[2] != "Y"):
        raise ConvexityError(f"the {name} {text[:20]!r} is not a period like 6M or 10Y")
    period = ql.Period(
        f"{12 * int(match[1]) + int(match[3])}M" if match[3] else match[1] + match[2]
    )
    if ql.Period("100Y") < period:
        raise ConvexityError(f"the {name} {text} is over 100 years")
    return str(period.normalized())


class Periods:
    """Reads a column of periods. A bare number is in years, unless the heading says months."""

    def __init__(self, name: str, head: str, texts: Sequence[str]) -> None:
        self._name = name
        self._in_months = bool(re.search("MONTHS?$|M$", head))
        # Among periods, a bare number is a typing slip.
        self._takes_numbers = not any(map(PERIOD.fullmatch, set(texts)))
        bare = {read_number(name, each) for each in set(texts) if is_number(each)}
        long = {each for each in bare if each > 12}
        like_months = long - {30.0, 60.0} and not any(each % 6 for each in long)
        if like_months and not (self._in_months or re.search("YEARS?$|YRS?$|(?:ON|OR|RY)Y$", head)):
            raise ConvexityError(
                f"the {name} {max(bare):g} may be in months or in years; write it as a period like "
                f"6M or 10Y, or head its column {name}_months or {name}_years"
            )

    def __call__(self, text: str) -> str:
        bare = text.removesuffix("Y") if "." in text else text
        is_length = is_number(bare) and (self._takes_numbers or bare != text)
        if is_length and 0 < (length := read_number(self._name, bare)) < 1e4:
            years = length / 12 if self._in_months and bare == text else length
            for count, unit in ((12 * years, "M"), (52 * years, "W")):
                if round(count) and abs(count - round(count)) < _ROUNDING:
                    return period(self._name, f"{round(count)}{unit}")
        return period(self._name, text)


def node_column(rows: Sequence[Sequence[str]]) -> int | None:
    """The first column that has an expiry and a tenor in one cell."""
    columns = (i for row in rows for i, cell in enumerate(row) if _NODE.fullmatch(cell))
    return next(columns, None)


def with_nodes_split(header: Row, rows: list[Row], column: int) -> tuple[Row, list[Row]]:
    def split(row: Row, *node: str) -> Row:
        return row._replace(cells=[*row.cells[:column], *node, *row.cells[column + 1 :]])

    result = []
    for row in rows:
        text = "".join(row.cells[column : column + 1])
        if not (match := _NODE.fullmatch(text)):
            raise ConvexityError(f"line {row.line}: {text[:20]!r} is not like 3M x 10Y")
        result.append(split(row, match["expiry"], match["tenor"]))
    return split(header, "EXPIRY", "TENOR"), result


def kind_of(text: str) -> str | None:
    """Whether a cell names normal or lognormal volatilities."""
    if re.search("LOG|BLACK|SHIFTED|^S?LN", text):
        return "lognormal"
    return "normal" if re.search("NORM|BACHELIER|^NVOL|^N$", text) else None


def _column(header: Row, rows: list[Row], heads: Sequence[str]) -> list[str]:
    """The cells under the first of these headings, or none."""
    own = list(map(heading, header.cells))
    if (head := next((each for each in heads if each in own), None)) is None:
        return []
    return ["".join(row.cells[own.index(head) :][:1]) for row in rows]


def _of_one_day(header: Row, rows: list[Row], wanted: Day | None) -> list[Row]:
    texts = _column(header, rows, prices.DAY_HEADS)
    if not texts or (wanted is None and len(set(texts)) < 2):
        return rows
    lines = [(row.line, text) for row, text in zip(rows, texts)]
    return list(compress(rows, days.DateColumn(texts).one_day(lines, wanted)[1]))


def _of_one(rows: list[Row], labels: list[str], wanted: str | None, keyword: str) -> list[Row]:
    found = sorted(set(labels))
    if wanted is None and len(found) > 1:
        raise ConvexityError(f"it has {' and '.join(found[:10])}; choose with {keyword}=")
    if wanted is not None and found and wanted not in found:
        raise ConvexityError(f"it has {' and '.join(found[:10])}, and not {wanted}")
    return [row for row, x in zip(rows, labels) if wanted in (None, x)] if labels else rows


def chosen_rows(header: Row, rows: list[Row], choice: Choice) -> tuple[list[Row], str]:
    """The rows of one day, currency and type, and how the table names that type."""
    rows = _of_one_day(header, rows, choice.date)
    currency = choice.currency and choice.currency.upper()
    rows = _of_one(rows, _column(header, rows, CURRENCY_HEADS), currency, "currency")
    for head in TYPE_HEADS:
        kinds = list(map(kind_of, _column(header, rows, [head])))
        if any(kinds):
            for row, kind in zip(rows, kinds):
                with naming(f"line {row.line}"):
                    tables.check_width(row, header.cells)
                    if kind is None:
                        raise ConvexityError("its type is neither normal nor lognormal")
            wanted = choice.unit and choice.unit.partition("_")[0]
            rows = _of_one(rows, list(map(str, kinds)), wanted, "unit")
            types = _column(header, rows, [head])
            # ORE's files may have both, for the same options.
            if len({"SHIFTED" in each for each in types}) > 1:
                rows = [row for row, each in zip(rows, types) if "SHIFTED" in each]
            return rows, heading(_column(header, rows, [head])[0])
    return rows, ""
