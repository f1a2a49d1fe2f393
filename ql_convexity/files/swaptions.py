"""Tables of swaption volatilities: their units, and whether they are spreads."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from statistics import median
from typing import Literal, NamedTuple, TypeAlias, get_args

import QuantLib as ql

from .. import inputs
from ..errors import ConvexityError, naming
from ..market.surfaces.table_quotes import Contents, Entry, SwaptionQuotes
from ..market.vols.structures import MAX_LOGNORMAL_VOL, MAX_NORMAL_VOL
from ..unions import Columns, Day, Source
from . import tables
from .cells import heading, is_number, read_number
from .swaption_cells import STRIKES, Cell, Cells, Unit, read_cells
from .swaption_rows import Choice, kind_of
from .tables import Place

StrikeUnit: TypeAlias = Literal[
    "offset_bp", "offset_pct", "offset_decimal", "strike_bp", "strike_pct", "strike_decimal"
]

_SCALES = {"bp": 1e-4, "pct": 1e-2, "decimal": 1.0}
_NAMED_UNIT = re.compile(
    r"(LOGNORMAL|BLACK|SHIFTED|NORMAL)(?:VOL(?:ATILITY|S)?|SPREADS?)*(BP|PCT|DECIMAL)"
)
# A typical volatility below these is in another unit than the one that was named.
_LEAST_NORMAL_VOL = 2e-4
_LEAST_LOGNORMAL_VOL = 0.02
_MOST_SHIFT = 0.2
# The median volatility of any market is from these to a hundred times as much.
_USUAL = {"normal": 5e-4, "lognormal": 0.03}
# Wings whose median is below this share of the at-the-money one may be spreads over it.
_LIKE_SPREADS = 0.5


class _Number(NamedTuple):
    """A cell with its value in decimals, and the source that it is from."""

    cell: Cell
    value: float
    source: str

    @property
    def where(self) -> str:
        return f"{self.source}: line {self.cell.line}"


class _Table(NamedTuple):
    numbers: list[_Number]
    unit: str
    is_absolute: bool
    # The heading of its values and the name of its file, which may say what they are.
    labels: str


def _named_unit(label: str) -> str | None:
    match = _NAMED_UNIT.search(label)
    return match and f"{'normal' if match[1] == 'NORMAL' else 'lognormal'}_{match[2].lower()}"


def _unit_of_type(table: Cells) -> str | None:
    """A type's scale is in its name or in the heading, or else only one scale makes sense."""
    if (kind := kind_of(table.type_name)) is None:
        return None
    for scale in _SCALES:
        if any(each.endswith(scale.upper()) for each in (table.type_name, table.value_head)):
            return f"{kind}_{scale}"
    texts = [each.value for each in table.cells]
    if any(each.endswith("%") for each in texts):
        return f"{kind}_pct"
    size = median([x for each in texts if is_number(each) and (x := read_number("", each))] or [0])
    for scale, factor in _SCALES.items():
        if _USUAL[kind] <= size * factor < 100 * _USUAL[kind]:
            return f"{kind}_{scale}"
    return None


def _unit(given: str | None, table: Cells, file_name: str, default: str | None) -> str:
    head = table.value_head
    headed = _named_unit(head)
    if headed and kind_of(table.type_name) not in (None, headed.partition("_")[0]):
        raise ConvexityError(f"its type is {table.type_name}, but the column is headed as {headed}")
    if given and headed and given != headed:
        raise ConvexityError(f"unit is {given!r}, but the column is headed as {headed}")
    unit = given or headed or _unit_of_type(table) or _named_unit(file_name) or default
    # Only a normal volatility is quoted in basis points.
    unit = unit or ("normal_bp" if head.endswith("BP") else None)
    if unit is None or unit not in get_args(Unit):
        raise ConvexityError(
            "the unit of its volatilities is ambiguous; give unit=, or head their column, as one "
            f"of {', '.join(get_args(Unit))}"
        )
    return unit


def _value(text: str, unit: str) -> float:
    scale = _SCALES[unit.partition("_")[2]]
    if text.endswith("%"):
        if unit == "normal_bp":
            raise ConvexityError(
                f"the volatility {text[:20]} is a percentage, and the unit is {unit}"
            )
        scale = 1e-2
    return scale * read_number("volatility", text.removesuffix("%").strip())


def _read(
    source: Source, place: Place, choice: Choice, strikes: str | None, default: str | None
) -> _Table:
    name = tables.name_of(source)
    file_name = heading(Path(source).stem.upper()) if isinstance(source, str | os.PathLike) else ""
    with naming(name):
        table = read_cells(source, place, strikes, choice)
        unit = _unit(choice.unit, table, file_name, default)
        numbers = []
        for cell in table.cells:
            with naming(f"line {cell.line}"):
                numbers.append(_Number(cell, _value(cell.value, unit), name))
    return _Table(numbers, unit, table.is_absolute, table.value_head + table.type_name + file_name)


def _are_spreads(table: _Table, matrix: _Table | None, given: bool | None) -> bool:
    if given is not None:
        return inputs.flag("spreads", given)
    wings = [each.value for each in table.numbers if each.cell.strike is not None]
    own = [each.value for each in table.numbers if each.cell.strike is None]
    if (own and not any(own)) or "SPREAD" in table.labels:
        return bool(wings)
    # A zero among volatilities is a hole.
    wings = [each for each in wings if each]
    levels = [x for x in own or [each.value for each in (matrix.numbers if matrix else [])] if x]
    if not wings or not levels:
        return False
    if matrix is not None and not own and min(wings) < 0:
        return True
    if median(wings) < _LIKE_SPREADS * median(levels) or (matrix is not None and not own):
        raise ConvexityError(
            f"{table.numbers[0].source}: its quotes away from the money may be volatilities, or "
            "spreads over the at-the-money one; give spreads=True or spreads=False"
        )
    return False


def _check_level(volatilities: Sequence[_Number], unit: str) -> None:
    is_normal = unit.startswith("normal")
    most = MAX_NORMAL_VOL if is_normal else MAX_LOGNORMAL_VOL
    for each in volatilities:
        if not 0 < each.value <= most:
            advice = (
                "check the unit" if each.value > 0 else "for spreads, give spreads=True and atm="
            )
            raise ConvexityError(
                f"{each.where}: {each.cell.value} as {unit} is a volatility of {each.value:g}, "
                f"outside (0, {most:g}]; {advice}"
            )
    if median(x.value for x in volatilities) < (
        _LEAST_NORMAL_VOL if is_normal else _LEAST_LOGNORMAL_VOL
    ):
        first = volatilities[0]
        raise ConvexityError(
            f"{first.where}: {first.cell.value} is too low for {unit}; check the unit"
        )


def _shifts(
    numbers: Sequence[_Number], table: _Table, given: float | None
) -> dict[tuple[str, str], float]:
    """The shift of each node that states one."""
    shifts: dict[tuple[str, str], float] = {}
    for each in numbers:
        shift = each.cell.shift if given is None else inputs.number("shift", given)
        if shift is None:
            continue
        if table.unit.startswith("normal") and shift:
            raise ConvexityError(f"{each.where}: a normal volatility has no shift")
        if not 0 <= shift <= _MOST_SHIFT:
            raise ConvexityError(f"{each.where}: the shift is {shift:g} in decimals; 3% is 0.03")
        first = shifts.setdefault((each.cell.expiry, each.cell.tenor), shift)
        if first != shift or each.cell.shift not in (None, shift):
            raise ConvexityError(f"{each.where}: its smile has two shifts")
    if not shifts and re.search("(?<!UN)SHIFTED", table.labels):
        raise ConvexityError(
            f"{numbers[0].source}: it is shifted; give shift=, or a column shift_pct"
        )
    return shifts


def _entries(numbers: Sequence[_Number], table: _Table, shift: float | None) -> list[Entry]:
    shifts = _shifts(numbers, table, shift)
    distinct = set(shifts.values()) or {0.0}
    seen: dict[object, _Number] = {}
    entries = []
    for each in numbers:
        _, expiry, tenor, strike, *_ = each.cell
        if (first := seen.setdefault((expiry, tenor, strike), each)) is not each:
            if first.value != each.value:
                raise ConvexityError(
                    f"{each.where}: it repeats the quote of line {first.cell.line} at another value"
                )
            continue
        if (expiry, tenor) not in shifts and len(distinct) > 1:
            raise ConvexityError(f"{each.where}: it has no shift, and the others' differ")
        own = (
            None if table.unit.startswith("normal") else shifts.get((expiry, tenor), min(distinct))
        )
        entries.append(Entry(expiry, tenor, strike, ql.SimpleQuote(each.value), own))
    return entries


def read_swaptions(
    source: Source,
    unit: Unit | None = None,
    *,
    atm: Source | None = None,
    strikes: StrikeUnit | None = None,
    spreads: bool | None = None,
    shift: float | None = None,
    sheet: str | None = None,
    cells: str | None = None,
    atm_sheet: str | None = None,
    atm_cells: str | None = None,
    columns: Columns | None = None,
    atm_columns: Columns | None = None,
    date: Day | None = None,
    currency: str | None = None,
) -> SwaptionQuotes:
    """Swaption volatilities from a table, for `fit_smiles`.

    A long table has the columns `expiry`, `tenor`, `offset_bp` and `normal_bp`, or others that name
    their units. A wide one has `expiry`, `tenor` and a column for each strike. A matrix has
    `expiry` and a column for each tenor. Any cell may be empty. It also reads the `SWAPTION/`
    lines of ORE's market data file.

    Args:
        source: A text file, an xlsx or xls workbook (with the `excel` extra), or a pandas object.
            The limits are 50 MB and 100,000 quotes.
        unit: "normal_bp", "normal_pct", "normal_decimal", "lognormal_pct" or "lognormal_decimal".
            It is needed unless the column's heading or the file's name says one of those.
        atm: A second source, with the at-the-money volatilities. They may be on other nodes.
        strikes: "offset_bp", "offset_pct" or "offset_decimal" for offsets from the forward, or
            "strike_bp", "strike_pct" or "strike_decimal". It is needed where the table is unclear.
        spreads: Whether the quotes away from the money are spreads over the at-the-money
            volatility. By default they are if the at-the-money column is all zeros.
        shift: The shift of lognormal volatilities, in decimals. A column `shift_pct` also serves.
        sheet: The name of the workbook's sheet that has the table.
        cells: The table's range on that sheet, such as "B3:F40".
        atm_sheet: As `sheet`, for `atm`, which is then `source` by default.
        atm_cells: As `cells`, for `atm`, which is then on the same sheet by default.
        columns: A mapping from our name for a column to the heading that you use. The names are
            "expiry", "tenor", "volatility", "atm", "type", "date", "currency", "shift_pct" and the
            choices of `unit` and `strikes`. "ignore" maps to a list of headings not to be read.
        atm_columns: As `columns`, for `atm`.
        date: The day to take from a source that has several.
        currency: The currency to take from a source that has several, such as "EUR".

    Returns:
        A mapping from expiry, tenor and offset in bp to a live `ql.SimpleQuote`, in decimals.

    Raises:
        ConvexityError: A row cannot be read, or a unit is ambiguous.

    >>> from ql_convexity import read_swaptions, sample
    >>> folder = sample.Market().folder
    >>> matrix = folder / "swaption_atm_normal_bp.csv"
    >>> quotes = read_swaptions(folder / "swaption_smile_normal_bp.csv", atm=matrix)
    >>> round(quotes["1Y", "10Y", 0].value(), 6), round(quotes["1Y", "10Y", 100].value(), 6)
    (0.00769, 0.00014)
    """
    if unit is not None:
        inputs.choice("unit", unit, get_args(Unit))
    if strikes is not None:
        inputs.choice("strikes", strikes, STRIKES)
    inputs.instance("currency", currency, str | None, "a code such as 'EUR'")
    choice = Choice(unit, date, currency)
    table = _read(source, Place(sheet, cells, columns), choice, strikes, None)
    matrix = None
    if atm is None and (atm_sheet or atm_cells):
        atm = source
        atm_sheet = atm_sheet or sheet
    if atm is not None:
        matrix = _read(atm, Place(atm_sheet, atm_cells, atm_columns), choice, None, table.unit)
        if any(each.cell.strike is not None for each in matrix.numbers):
            raise ConvexityError(f"{tables.name_of(atm)}: atm has quotes away from the money")
        if matrix.unit.partition("_")[0] != table.unit.partition("_")[0]:
            raise ConvexityError(f"source is in {table.unit}, and atm is in {matrix.unit}")
    are_spreads = _are_spreads(table, matrix, spreads)
    # A zero is a quote only as a spread, away from the money.
    numbers = table.numbers + (matrix.numbers if matrix else [])
    numbers = [x for x in numbers if x.value or (are_spreads and x.cell.strike is not None)]
    if not numbers:
        raise ConvexityError(f"{tables.name_of(source)}: all its volatilities are zero")
    volatilities = [each for each in numbers if each.cell.strike is None or not are_spreads]
    if not volatilities:
        raise ConvexityError(
            f"{tables.name_of(source)}: its quotes are spreads; give the at-the-money volatilities "
            "as atm="
        )
    _check_level(volatilities, table.unit)
    return SwaptionQuotes(Contents(_entries(numbers, table, shift), table.is_absolute, are_spreads))
