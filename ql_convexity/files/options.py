"""Files of options on futures."""

import datetime
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Literal, NamedTuple

import QuantLib as ql

from .. import inputs
from ..dates import iso
from ..errors import ConvexityError, Recoverable, naming
from ..products.codes import ROOTS, as_contract, product_of, product_of_code
from ..products.futures_terms import HIGHEST_PRICE, LOWEST_PRICE, FutureTerms
from ..products.listed_options import (
    AMERICAN,
    MARGINED,
    FuturesOptions,
    LeftOut,
    Listed,
    underlying,
    usual_expiry,
    usual_style,
)
from ..unions import Columns, Day, Source
from . import days, prices, tables, tickers
from .cells import heading, is_error, read_number, without_grouping
from .headings import Column, Form
from .tables import Place, Row, Start

MAX_OPTIONS = 100_000

_CME_HEADS = {"SYM", "SECTYP", "STRKPX", "PUTCALL", "UNDLYMMY"}
# The headings of each column, in order of preference.
_COLUMNS = {
    "contract": ("UNDERLYING", "UNDERLYINGCONTRACT", *prices.CODE_HEADS),
    "expiry": ("LASTTRDDT", "MATDT", "EXPIRY", "EXPIRYDATE", "EXPIRATION", "EXPIRATIONDATE"),
    "strike": ("STRKPX", "STRIKE", "STRIKEPRICE"),
    "kind": ("PUTCALL", "CALLPUT", "CALLORPUT", "KIND", "OPTIONTYPE", "TYPE", "RIGHT", "CP", "PC"),
    "premium": ("PREMIUM", *prices.PRICE_HEADS),
    "style": ("STYLE",),
    "date": prices.DAY_HEADS,
}
# A table may instead have a column of premiums for each kind.
_KIND_COLUMNS = ("CALL", "CALLS", "PUT", "PUTS")
_KINDS = {"C": "call", "CALL": "call", "CALLS": "call", "P": "put", "PUT": "put", "PUTS": "put"}
_CME_KINDS = {"1": "call", "0": "put", **_KINDS}
_STYLES = {"AMERICAN": AMERICAN, "MARGINED": MARGINED, "FUTURES": MARGINED}
_CABINET = 9999999.0
# This is a quarter of a basis point, the finest tick of CME's options, in price points.
_FINEST_TICK = 0.0025
# A holiday that was declared after the file was made can bring a last day forward by a weekend.
_LATER_HOLIDAY = 4
# CBOT's file names the future of a Fed Funds option by its clearing code.
_CLEARING_CODES = {"41": "ZQ"}
_FORM = Form(
    "columns named contract, expiry, strike, kind and premium",
    [
        Column.of(name, heads, is_needed=name in ("contract", "strike", "kind", "premium"))
        for name, heads in (_COLUMNS | {"call": ("CALL", "CALLS"), "put": ("PUT", "PUTS")}).items()
    ],
)


class NoOptions(Recoverable):
    """The source has no options at all."""


class _Entry(NamedTuple):
    """A row's cells, still as text."""

    line: int
    contract: str
    expiry: str
    strike: str
    kind: str
    premium: str
    style: str
    day: str


def _starts_table(cells: list[str], following: list[list[str]]) -> Start:
    heads = set(map(heading, cells))
    found = {name for name, wanted in _COLUMNS.items() if heads.intersection(wanted)}
    has_premiums = found >= {"kind", "premium"} or heads.intersection(_KIND_COLUMNS)
    if found >= {"contract", "premium"} and any(
        map(tickers.is_option, itertools.chain(*following))
    ):
        return Start.SURELY
    has_contracts = "contract" in found or heads >= _CME_HEADS
    return Start.SURELY if has_premiums and has_contracts and "strike" in found else Start.NO


def _cme_underlying(row: dict[str, str]) -> str | None:
    """A mid-curve option has a symbol of its own, so its future's clearing code comes first."""
    if prices.security_type(row) != "OOF":
        return None
    future_id = row.get("UNDLYID", "")
    roots = _CLEARING_CODES.get(future_id, future_id), row["SYM"]
    if not any(roots) or any(map(is_error, roots)):
        raise ConvexityError(f"the symbol is {row['SYM'][:20] or 'empty'}")
    if (root := next((each for each in roots if each in ROOTS), None)) is None:
        return None
    exchange_roots = ROOTS[root].exchange
    return prices.month_code(root if root in exchange_roots else exchange_roots[0], row["UNDLYMMY"])


def _entries(
    source: Source, header: Row, rows: Iterator[Row], root: str | None
) -> Iterator[_Entry]:
    heads = list(map(heading, header.cells))
    is_cme = set(heads) >= _CME_HEADS
    with naming(f"line {header.line}"):
        columns = {name: tables.preferred(heads, wanted) for name, wanted in _COLUMNS.items()}
    has_kinds = columns["kind"] and columns["premium"]
    by_ticker = not (has_kinds or set(heads) & set(_KIND_COLUMNS)) or not columns["strike"]
    if not is_cme:
        read = {*columns.values(), *(() if has_kinds else _KIND_COLUMNS)}
        read -= set() if has_kinds or by_ticker else {columns["premium"]}
        positions = [i for i, head in enumerate(heads) if head in read]
        rows = tables.with_unread_checked(source, header, rows, positions)
    for row in rows:
        if heading(row.cells[0]) == heads[0] and list(map(heading, row.cells)) == heads:
            continue  # The header, which pasted tables repeat.
        with naming(f"line {row.line}"):
            cells = dict(zip(heads, tables.check_width(row, heads)))
            own = {name: cells[head] if head else "" for name, head in columns.items()}
            if (ticker := tickers.read(own["contract"])) is not None:
                own |= {name: own[name] or each for name, each in ticker._asdict().items()}
                own["contract"] = ticker.contract
            elif by_ticker:
                # A list of tickers may have the futures too.
                as_contract(own["contract"])
                continue
            code = _cme_underlying(cells) if is_cme else prices.code_or_month(own["contract"], root)
            if code is None:
                continue
            if has_kinds or by_ticker:
                premiums = {_kind(own["kind"], _CME_KINDS if is_cme else _KINDS): own["premium"]}
            else:
                premiums = {_KINDS[head]: cells[head] for head in _KIND_COLUMNS if cells.get(head)}
        style = "AMERICAN" if is_cme else own["style"]
        for kind, premium in premiums.items():
            yield _Entry(
                row.line, code, own["expiry"], own["strike"], kind, premium, style, own["date"]
            )


def _kind(text: str, kinds: dict[str, str]) -> str:
    if (kind := kinds.get(text.removesuffix(".0"))) is None:
        raise ConvexityError(f"the kind {text[:20]!r} is neither call nor put")
    return kind


class _OptionReader:
    def __init__(self, entries: Sequence[_Entry], style: str | None) -> None:
        self._dates = days.DateColumn(text for each in entries for text in (each.expiry, each.day))
        self._has_expiries = any(each.expiry for each in entries)
        self._style = style
        self.contract = cache(as_contract)
        self._terms = cache(self._read_terms)

    def _expiry(self, contract: FutureTerms, text: str, own_month: ql.Date) -> int:
        if not text and not self._has_expiries:
            return usual_expiry(contract, own_month.month(), own_month.year())
        if (month := days.named_month(text)) is not None:
            return usual_expiry(contract, month[0], 2000 + month[1])
        return inputs.serial("the expiry", self._dates(text))

    def _read_terms(self, code: str, text: str, style: str) -> tuple[str, int, str]:
        """The underlying future, the expiry and the style."""
        named = self.contract(code)
        contract = underlying(named)
        own_month = ql.Date(named.start)
        expiry = self._expiry(contract, text, own_month)
        if contract is not named and ql.Date.endOfMonth(own_month) != ql.Date.endOfMonth(
            ql.Date(expiry)
        ):
            raise ConvexityError(
                f"{named} is a serial month, but its option expires on {iso(expiry)}; give the "
                "code of the quarterly future that it is on"
            )
        if expiry > contract.last_day + _LATER_HOLIDAY:
            raise ConvexityError(
                f"it expires on {iso(expiry)}, after {contract} does on {iso(contract.last_day)}"
            )
        if style and style not in _STYLES:
            raise ConvexityError(f"the style {style[:20]!r} is neither {AMERICAN} nor {MARGINED}")
        style = self._style or _STYLES.get(style) or usual_style(contract)
        return str(contract), min(expiry, contract.last_day), style

    def __call__(self, entry: _Entry) -> Listed:
        """A cabinet price is read as a premium of zero."""
        contract, expiry, style = self._terms(entry.contract, entry.expiry, entry.style)
        strike = read_number("strike", entry.strike)
        if not LOWEST_PRICE <= strike <= HIGHEST_PRICE:
            raise ConvexityError(
                f"the strike {strike:g} is outside [{LOWEST_PRICE:g}, {HIGHEST_PRICE:g}]; a strike "
                "is a price, so a rate of 4.5% is 95.5"
            )
        is_cabinet = entry.premium == "CAB" or without_grouping(entry.premium) == "9999999"
        premium = 0.0 if is_cabinet else read_number("premium", entry.premium)
        if math.isclose(premium, _CABINET, rel_tol=1e-6):
            premium = 0.0
        if not 0 <= premium <= HIGHEST_PRICE - LOWEST_PRICE:
            raise ConvexityError(
                f"the premium {premium:g} is not in price points, where 1 bp is 0.01"
            )
        return Listed(contract, expiry, strike, entry.kind, premium, style)


def _beyond_cabinets(options: Sequence[Listed]) -> set[Listed]:
    """The few priced options that lie further out than many more at the cabinet price."""
    wings = defaultdict(list)
    for each in options:
        wings[each.contract, each.expiry, each.kind].append(each)
    result = set()
    for (_, _, kind), wing in wings.items():
        inwards = sorted(wing, key=lambda each: each.strike, reverse=kind == "call")
        # The cabinet prices end where they most outnumber the others.
        leads = list(itertools.accumulate(-1 if each.premium else 1 for each in inwards))
        if max(leads) > 0:
            result |= {each for each in inwards[: leads.index(max(leads))] if each.premium}
    return result


def _check_unit(options: list[Listed]) -> None:
    """Premiums in decimals would fit well, with a volatility that is far too low."""
    premiums = [each.premium for each in options if each.premium]
    if 2 * sum(premium < _FINEST_TICK for premium in premiums) > len(premiums):
        raise ConvexityError(
            f"most premiums are below {_FINEST_TICK}, the finest tick; give them in price points, "
            "where 1 bp is 0.01"
        )


def _table(
    entries: list[_Entry], root: str | None, style: str | None, day: datetime.date | None
) -> FuturesOptions:
    read = _OptionReader(entries, style)
    first_seen: dict[tuple[object, ...], tuple[int, Listed]] = {}
    for entry in entries:
        with naming(f"line {entry.line}"):
            if root and product_of(root) != product_of_code(str(read.contract(entry.contract))):
                continue
            option = read(entry)
            line, first = first_seen.setdefault(option[:4], (entry.line, option))
            if first != option:
                raise ConvexityError(f"{option} is listed twice, and differs on line {line}")
    options = [option for _, option in first_seen.values()]
    if not options:
        raise NoOptions(f"it has no {root + ' ' if root else ''}options below its header")
    _check_unit(options)
    stray = _beyond_cabinets(options)
    left_out = [LeftOut(each, "at the cabinet price") for each in options if not each.premium]
    left_out += [LeftOut(each, "beyond strikes at the cabinet price") for each in sorted(stray)]
    return FuturesOptions([x for x in options if x.premium and x not in stray], left_out, day)


def read_futures_options(
    source: Source,
    product: str | None = None,
    *,
    date: Day | None = None,
    style: Literal["american", "margined"] | None = None,
    sheet: str | None = None,
    cells: str | None = None,
    columns: Columns | None = None,
) -> FuturesOptions:
    """Listed options on futures, for `calibrate_futures_options`.

    The source is CME's settlement file, or a table of `contract`, `expiry`, `strike`, `kind` and
    `premium`. The contract is the future that the option is on. An expiry is a date or a month.
    Without that column, each option is its contract's standard one. A serial option may be given
    under its own month's code, and is then put on the next quarterly future. A Bloomberg ticker
    such as "SFRZ5C 96.25 Comdty" may take the place of all but the premium.

    Args:
        source: A text file, an xlsx or xls workbook (with the `excel` extra), or a pandas
            DataFrame. The limits are 50 MB and 100,000 options.
        product: A root such as "SR3". It selects one product, and names that of a month.
        date: The day to take from a source that has several.
        style: "american" if the premium is paid up front, as at CME, or "margined" if it is settled
            like a future, as at ICE and Eurex. The default is that of the contract's exchange.
        sheet: The name of the workbook's sheet that has the table.
        cells: The table's range on that sheet, such as "B3:F40".
        columns: A mapping from the names above, "call", "put", "style" or "date" to the heading
            that you use. "ignore" maps to a list of headings whose numbers need not be read.

    Returns:
        A `Table` of the options. Its `left_out` lists those that have no usable premium.

    Raises:
        ConvexityError: A row cannot be read, or the source is ambiguous.

    >>> from ql_convexity import read_futures_options, sample
    >>> options = read_futures_options(sample.Market().folder / "futures_options.csv")
    >>> options.expiries[:2]
    [datetime.date(2025, 3, 17), datetime.date(2025, 6, 16)]
    """
    root = prices.checked_root(product)
    if style is not None:
        inputs.choice("style", style, [AMERICAN, MARGINED])
    with naming(tables.name_of(source)):
        header, rows = tables.read_table(source, _starts_table, _FORM, Place(sheet, cells, columns))
        entries = inputs.at_most(_entries(source, header, rows, root), MAX_OPTIONS, "options")
        # The expiries can show whether the month or the day comes first.
        dates = days.DateColumn(text for each in entries for text in (each.expiry, each.day))
        day = None
        if any(each.day for each in entries):
            day, is_of_it = dates.one_day([(each.line, each.day) for each in entries], date)
            entries = list(itertools.compress(entries, is_of_it))
        return _table(entries, root, style, day)
