"""Futures price files."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterator

from .. import inputs
from ..errors import ConvexityError, naming
from ..unions import FilePath
from . import textfile
from .codes import CODE, MAX_CONTRACTS, MONTH_LETTERS, ROOTS, future, product_of, product_of_code
from .contracts import Future, futures_rate
from .textfile import heading

_CODE_HEADS = ("CONTRACT", "CONTRACTCODE", "CODE", "TICKER", "SYMBOL", "RIC", "SECURITY", "FUTURE")
# In order of preference, where a file has several.
_PRICE_HEADS = (
    "SETTLEPRICE",
    "SETTLEMENTPRICE",
    "SETTLE",
    "SETTLEMENT",
    "PXSETTLE",
    "PRICE",
    "CLOSE",
    "PXLAST",
    "LAST",
)
_MONTH_NAMES = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_MONTHS = {name: month for month, name in enumerate(_MONTH_NAMES, 1)} | {"JLY": 7}

# Takes a row by heading. Returns its contract's code, or None for a row that is not a future's.
CodeReader = Callable[[dict[str, str]], str | None]


def _code(root: str, month: int, year: int) -> str:
    return f"{root}{MONTH_LETTERS[month - 1]}{year % 100:02d}"


def _settlement_row(row: dict[str, str]) -> str | None:
    """CME's settlement file, which also lists options and may list other products."""
    if row["SECTYP"] != "FUT":
        if row["SECTYP"] not in ("OOF", "OOC", "OPT", "FWD", "IRS", "MLEG"):
            raise ConvexityError(f"the security type {row['SECTYP'][:20]!r} is unknown")
        return None
    if not row["SYM"]:
        raise ConvexityError("the symbol is empty")
    if row["SYM"] not in ROOTS:
        return None
    match = re.fullmatch(
        r"([0-9]{4})(0[1-9]|1[0-2])(?:00)?(?:[.,]0+)?", row["MMY"].replace(" ", "")
    )
    if not match:
        raise ConvexityError(f"the month {row['MMY'][:20]!r} is not like 202003")
    return _code(row["SYM"], int(match[2]), int(match[1]))


def _month_reader(root: str | None) -> CodeReader:
    """CME's settlements page, which names months but no product."""
    if root is None:
        raise ConvexityError(
            "the file names no product; give one, as in product='SR1' or --product SR1"
        )

    def read(row: dict[str, str]) -> str | None:
        if row["MONTH"] == "TOTAL":
            return None
        match = re.fullmatch(r"([A-Z]{3})[A-Z]*[ -]?(?:20)?([0-9]{2})", row["MONTH"])
        if not match or match[1] not in _MONTHS:
            raise ConvexityError(f"the month {row['MONTH'][:20]!r} is not like 'MAY 26'")
        return _code(root, _MONTHS[match[1]], int(match[2]))

    return read


def _is_price_row(cells: list[str]) -> bool:
    """Either half is enough, so that a first row with a slip in it is not skipped as a title."""
    if len(cells) < 2:
        return False
    has_price = bool(re.fullmatch(r"(9[0-9]|10[0-9])([.,][0-9]*)?", cells[1]))
    if CODE.fullmatch(cells[0]):
        return len(cells) == 2 or textfile.is_number(cells[1])
    return has_price and len(cells) == 2 and " " not in cells[0]


def _is_header(cells: list[str]) -> bool:
    heads = set(map(heading, cells))
    names_contracts = heads & {*_CODE_HEADS, "MONTH"} or heads >= {"SYM", "SECTYP", "MMY"}
    return bool(names_contracts and heads & set(_PRICE_HEADS))


def _layout(heads: list[str], root: str | None) -> tuple[CodeReader, str]:
    price = next(head for head in _PRICE_HEADS if head in heads)
    code = next((head for head in _CODE_HEADS if head in heads), None)
    if twice := [head for head in (price, code, "MONTH") if heads.count(head or "?") > 1]:
        raise ConvexityError(f"the column {twice[0]} appears twice")
    if {"SYM", "SECTYP", "MMY"} <= set(heads):
        return _settlement_row, price
    return (_month_reader(root) if code is None else lambda row: row[code]), price


def _entries(path: FilePath, root: str | None) -> Iterator[tuple[int, str, str]]:
    """The line, code and price text of each futures row."""
    wanted = "columns named contract and price"
    rows = textfile.read_table(path, lambda row: _is_header(row) or _is_price_row(row), wanted)
    first = next(rows)
    heads = list(map(heading, first.cells)) if _is_header(first.cells) else ["CONTRACT", "PRICE"]
    with naming(f"line {first.line}"):
        read_code, price_head = _layout(heads, root)
    is_plain, column = bool(set(heads) & set(_CODE_HEADS)), heads.index(price_head)
    for row in itertools.chain([first], rows):
        if price_head in map(heading, row.cells[column : column + 1]):
            continue  # The header, which pasted tables repeat.
        with naming(f"line {row.line}"):
            cells = textfile.check_width(row, heads)
            if is_plain:
                textfile.check_not_split(row, column)
            code = read_code(dict(zip(heads, cells)))
        if code is not None:
            yield row.line, code, cells[column]


def read_futures(path: FilePath, product: str | None = None) -> dict[str, float]:
    """Contract codes and their prices from a text file, for `futures_helpers`.

    It reads a table of contracts and prices, CME's settlement file (futures rows only) and CME's
    settlements page. `product`, a root such as "SR1", names the product of the last and selects
    one from the others. The limit is 50 MB.

    A price is 100 less the rate in percent.

    >>> next(iter(read_futures(sample.Market().folder / "futures.csv").items()))
    ('FEIH25', 97.44)
    """
    root = None
    if product is not None:
        root = inputs.instance("product", product, str, "text").strip().upper()
    wanted = root and product_of(root)
    contracts: dict[str, Future] = {}
    first_seen: dict[Future, tuple[int, float]] = {}
    with naming(path):
        for line, code, text in _entries(path, root):
            with naming(f"line {line}"):
                contract = contracts[code] = contracts.get(code) or future(code)
                if len(contracts) > MAX_CONTRACTS:
                    raise ConvexityError(f"there are over {MAX_CONTRACTS} contracts, the limit")
            if wanted and wanted != product_of_code(str(contract)):
                continue
            with naming(f"line {line}: {contract}"):
                price = textfile.number("price", text)
                futures_rate(price)
                first_line, first = first_seen.setdefault(contract, (line, price))
                if first != price:
                    raise ConvexityError(
                        f"it is listed twice, at {first:g} on line {first_line} and at {price:g}"
                    )
        if not first_seen:
            raise ConvexityError(
                f"it has no {root + ' ' if root else ''}futures prices below its header"
            )
    return {str(contract): price for contract, (_, price) in first_seen.items()}
