"""Exchange-traded contracts by code. In every product here the month names the period's START."""

import re
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import QuantLib as ql

from .. import inputs
from ..dates import date, today
from ..errors import ConvexityError, check_count, check_limit, naming
from ..unions import Labelled, Scalar
from .futures import BillFuture, Future, IborFuture, OvernightFuture, terms_of
from .futures_terms import FutureTerms

MONTH_LETTERS = "FGHJKMNQUVXZ"
MAX_CONTRACTS = 1000

TERM = "the 3-month fixing for value on the third Wednesday"
COMPOUNDED = "compounded from the third Wednesday to that three months later"
AVERAGED = "averaged over the calendar month"
COMPOUNDED_MONTH = "compounded from the month's first business day to the next month's"
ASX_BILL = "a bill from the second Friday, fixed the business day before"
NZ_BILL = "a bill fixed on the first Wednesday after the 9th"
_MONTHLY = AVERAGED, COMPOUNDED_MONTH


class Product(NamedTuple):
    name: str
    make_index: Callable[[], ql.IborIndex]
    rule: str
    exchange: tuple[str, ...]
    bloomberg: tuple[str, ...]
    refinitiv: tuple[str, ...]
    # The most that any exchange lists: quarterly contracts, or months of a one-month product.
    listed: int
    # This is the number of serial contracts, which are those outside the quarterly cycle.
    serials: int = 6


def _usd_libor() -> ql.IborIndex:
    return ql.USDLibor(ql.Period(3, ql.Months))


# docs/validation.md gives the source of each line, and a test keeps docs/files.md equal to these.
PRODUCTS = (
    Product("Three-month SOFR", ql.Sofr, COMPOUNDED, ("SR3",), ("SFR",), ("SRA",), 39),
    Product("One-month SOFR", ql.Sofr, AVERAGED, ("SR1",), ("SER",), ("S1R",), 25),
    Product("Fed Funds", ql.FedFunds, AVERAGED, ("ZQ",), ("FF",), ("FF",), 60),
    Product("Three-month SONIA", ql.Sonia, COMPOUNDED, ("SO3",), ("SFI",), ("SON3",), 25),
    Product("One-month SONIA", ql.Sonia, AVERAGED, ("SOA",), (), (), 24),
    Product(
        "Three-month ESTR",
        ql.Estr,
        COMPOUNDED,
        ("ER3", "ESR", "FST3"),
        ("TKY", "KTR", "JDB"),
        ("EON3", "SRE", "FST3"),
        25,
    ),
    Product("One-month ESTR", ql.Estr, AVERAGED, ("EON",), (), (), 24),
    Product(
        "Three-month SARON",
        ql.Saron,
        COMPOUNDED,
        ("SA3", "FSR3"),
        ("SSY", "SZA"),
        ("SARO3", "FSR3"),
        25,
    ),
    Product("Euribor", ql.Euribor3M, TERM, ("I", "FEU3"), ("ER",), ("FEI", "FEU3"), 24, 4),
    Product("Eurodollar", _usd_libor, TERM, ("GE",), ("ED",), ("ED",), 40, 4),
    Product("Three-month CORRA", ql.Corra, COMPOUNDED, ("CRA",), (), (), 12, 0),
    Product("One-month CORRA", ql.Corra, COMPOUNDED_MONTH, ("COA",), (), (), 7),
    Product("Three-month TONA", ql.Tonar, COMPOUNDED, ("TOA3M", "TONA"), (), (), 20, 0),
    Product("Australian bank bill", ql.Bbsw3M, ASX_BILL, ("IR",), (), ("YBA",), 20, 2),
    Product("New Zealand bank bill", ql.Bkbm3M, NZ_BILL, ("BB",), (), (), 12, 0),
)

ROOTS = {root: p for p in PRODUCTS for root in (*p.exchange, *p.bloomberg, *p.refinitiv)}

# Vendors end a code with its exchange, and Bloomberg with its market sector.
_EXCHANGES = "X?CME|X?CBT|CBOT|GLOBEX|ICE|IFLL|IFEU|LIFFE|EUX|XEUR|EUREX|X?SFE|ASX|MX|OSE"
_SUFFIX = rf"(?: COMDTY|\.(?:{_EXCHANGES}))?"
# Refinitiv marks an expired contract's decade with a caret.
CODE = re.compile(
    rf"(?P<root>[A-Z0-9]+?) ?(?P<month>[{MONTH_LETTERS}])(?P<year>[0-9]{{4}}|[0-9]{{1,2}})"
    rf"(?:\^(?P<decade>[0-9]))?{_SUFFIX}"
)


# A contract, or its code.
Contract: TypeAlias = Future | str
# Prices such as 96.495.
Strip: TypeAlias = Mapping[Future, Scalar] | Mapping[str, Scalar] | Labelled


def product_of(root: str) -> Product:
    if root not in ROOTS:
        raise ConvexityError(
            f"unknown product {root!r}; the known roots are {', '.join(ROOTS)}. Build any other "
            "contract with IborFuture or OvernightFuture"
        )
    return ROOTS[root]


def code_of(root: str, month: int, year: int) -> str:
    return f"{root}{MONTH_LETTERS[month - 1]}{year % 100:02d}"


def root_of(code: str) -> str:
    return _parts(code)["root"]


def product_of_code(code: str) -> Product:
    return product_of(root_of(code))


def _parts(code: str) -> re.Match[str]:
    match = CODE.fullmatch(code)
    if not match:
        raise ConvexityError("a code is a product, a month letter and a year, as in SR3Z26")
    return match


def _contract(product: Product, index: ql.IborIndex, month: int, year: int) -> Future:
    first = ql.Date(1, month, year)
    if product.rule == AVERAGED:
        return OvernightFuture(
            index, first, first + ql.Period(1, ql.Months), ql.RateAveraging.Simple
        )
    calendar = index.fixingCalendar()
    if product.rule == COMPOUNDED_MONTH:
        return OvernightFuture(
            index, *map(calendar.adjust, (first, first + ql.Period(1, ql.Months)))
        )
    if product.rule == ASX_BILL:
        start = calendar.adjust(ql.Date.nthWeekday(2, ql.Friday, month, year))
        return BillFuture(index, start, calendar.advance(start, -1, ql.Days))
    if product.rule == NZ_BILL:
        start = calendar.adjust(ql.Date.nextWeekday(first + 9, ql.Wednesday))
        return BillFuture(index, start, start)
    start, end = (
        ql.Date.nthWeekday(3, ql.Wednesday, day.month(), day.year())
        for day in (first, first + ql.Period(3, ql.Months))
    )
    return IborFuture(index, start) if product.rule == TERM else OvernightFuture(index, start, end)


def _is_listed(product: Product, index: ql.IborIndex, month: int, year: int) -> bool:
    """Whether an unexpired contract is among the nearest of its cycle that exchanges list."""

    def is_serial(month: int) -> bool:
        return product.rule not in _MONTHLY and month % 3 != 0

    # Go back by as many contracts of its cycle as are listed. This one is listed only if that one
    # has expired.
    left = product.serials if is_serial(month) else product.listed
    serial = is_serial(month)
    while left:
        year, month = (year, month - 1) if month > 1 else (year - 1, 12)
        left -= is_serial(month) == serial
    return terms_of(_contract(product, index, month, year)).last_day < today()


def _one_digit_year(product: Product, index: ql.IborIndex, month: int, digit: int) -> int:
    """The year of the listed contract, or else of the latest that has expired."""
    this_year = date(today()).year()
    year = this_year - 1 + (digit - this_year + 1) % 10
    if terms_of(_contract(product, index, month, year)).last_day < today():
        year += 10
    return year if _is_listed(product, index, month, year) else year - 10


def _checked_index(product: Product, index: ql.IborIndex) -> ql.IborIndex:
    """An index of the user's own naming passes, but not that of another product."""
    inputs.instance("index", index, ql.IborIndex, "an IBOR or overnight index")
    standard = product.make_index()
    others = {each.make_index().name() for each in PRODUCTS} - {standard.name()}
    alike = index.tenor() == standard.tenor() and index.currency() == standard.currency()
    if not alike or index.name() in others:
        raise ConvexityError(f"it settles on {standard.name()}, not on {index.name()}")
    return index


def future(code: str, index: ql.IborIndex | None = None) -> Future:
    """The futures contract that a code names.

    Args:
        code: An exchange, Bloomberg or Refinitiv code. Its month names the start of the period, and
            a one-digit year resolves from the evaluation date.
        index: The contract's index on your own curve. The default index has no curve.

    Raises:
        ConvexityError: The code is unknown, or the contract settles on another index.

    >>> from ql_convexity import future
    >>> future("SR3Z26")
    <OvernightFuture SR3Z26: SOFRON Actual/360, 2026-12-16 to 2027-03-17>
    """
    text = " ".join(
        inputs.instance("code", code, str, "text such as 'SR3Z26'")[:80].upper().split()
    )
    with naming(f"contract {code[:80]!r}"):
        match = _parts(text)
        product = product_of(match["root"])
        month = MONTH_LETTERS.index(match["month"]) + 1
        index = product.make_index() if index is None else _checked_index(product, index)
        digits = (
            match["year"] if len(match["year"]) > 1 else (match["decade"] or "") + match["year"]
        )
        year = int(digits)
        if len(digits) == 1:
            year = _one_digit_year(product, index, month, year)
        elif len(digits) == 2:
            year += 2000 if year < 80 else 1900
        contract = _contract(product, index, month, year)
    terms = terms_of(contract)
    terms.code = re.sub(f"{_SUFFIX}$", "", text)
    if len(digits) == 1:
        terms.year_advice = "; a contract that is not yet listed needs a two-digit year"
    return contract


def checked_future(contract: object) -> Future:
    if isinstance(contract, str):
        return future(contract)
    return inputs.instance("contract", contract, Future, "a code or a futures contract")


def as_contract(contract: object) -> FutureTerms:
    """The terms of a contract or of a code."""
    return terms_of(checked_future(contract))


def strip(prices: object) -> list[tuple[FutureTerms, Scalar]]:
    """The contracts and prices of a mapping, none of them expired."""
    given = inputs.by_label("prices", prices, "a mapping from contracts to prices")
    check_count(len(given), MAX_CONTRACTS, "contracts in prices")
    pairs = [(as_contract(contract), price) for contract, price in given.items()]
    if expired := [contract for contract, _ in pairs if contract.last_day < today()]:
        raise ConvexityError(
            f"{', '.join(map(str, expired))} expired before the evaluation date "
            f"{date(today()).ISO()}; remove them or correct the date"
            f"{max(contract.year_advice for contract in expired)}"
        )
    return pairs


def contracts_of(target: object) -> list[FutureTerms] | None:
    """The target's contracts, if it is a contract, a code or a list of them."""
    items = target if isinstance(target, list | tuple) else [target]
    if not (items and isinstance(items[0], Future | str)):
        return None
    check_limit(len(items), MAX_CONTRACTS, "contracts")
    return [as_contract(item) for item in items]
