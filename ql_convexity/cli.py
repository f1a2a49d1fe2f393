"""The `ql-convexity` command."""

from __future__ import annotations

import argparse
import datetime
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NoReturn

import QuantLib as ql

from . import __version__, inputs
from .dates import date
from .errors import ConvexityError, naming
from .files.fixings import on_fixing_days, read_fixings
from .files.prices import SeveralDays, read_futures
from .models.gaussian import HullWhite
from .products.codes import as_contract
from .reports.tables import report
from .table import PERCENT, Table, printed, with_column


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"ql-convexity: error: {' '.join(message.split())}\n")


def _day(text: str) -> datetime.date:
    try:
        return datetime.date.fromisoformat(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a date like 2024-03-19") from None


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="ql-convexity", description="Convexity adjustments for QuantLib.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=__version__)
    summary = "turn futures prices into forwards with the Hull-White model"
    commands = parser.add_subparsers(dest="command", required=True)
    add = commands.add_parser(
        "futures", help=summary, description=summary, allow_abbrev=False
    ).add_argument
    add("file", metavar="FILE", help="a table of contracts and prices, or a CME settlement file")
    add("--date", required=True, type=_day, help="the date of the prices, as YYYY-MM-DD")
    add("--a", required=True, type=float, help="the mean reversion, such as 0.03")
    add("--sigma", required=True, type=float, help="the normal volatility: 0.01 is 100 bp")
    add(
        "--fixings",
        metavar="FILE",
        help="a table of date and rate_pct; adds each period's unfixed forward",
    )
    add(
        "--product", help="the product of a file that names none, or the one to select, such as SR1"
    )
    add("--csv", action="store_true", help="print CSV at full precision, with rates in decimals")
    return parser


@contextmanager
def _evaluation_date(day: datetime.date) -> Iterator[None]:
    settings = ql.Settings.instance()
    before = settings.evaluationDate
    settings.evaluationDate = date(inputs.serial("--date", day))
    try:
        yield
    finally:
        settings.evaluationDate = before


@contextmanager
def _fixings(index: ql.IborIndex, path: str, last: datetime.date) -> Iterator[None]:
    fixings = {day: rate for day, rate in read_fixings(path, index.name()).items() if day <= last}
    with naming(path):
        fixings = on_fixing_days(fixings, index)
    history = index.timeSeries()
    before = list(history.dates()), list(history.values())
    try:
        with naming(path):
            index.addFixings(
                [date(inputs.serial("a date", day)) for day in fixings],
                list(fixings.values()),
                True,
            )
        yield
    finally:
        index.clearFixings()
        if before[0]:
            index.addFixings(*before)


def _futures(options: argparse.Namespace) -> Table:
    with _evaluation_date(options.date):
        model = HullWhite(options.a, options.sigma)
        try:
            prices = read_futures(options.file, options.product)
        except SeveralDays:
            prices = read_futures(options.file, options.product, date=options.date)
        if options.fixings is None:
            return report(prices, model)
        contracts = [as_contract(code) for code in prices]
        if len({contract.index.name() for contract in contracts}) > 1:
            raise ConvexityError(
                "--fixings serves one index, and the file has several; choose with --product"
            )
        with _fixings(contracts[0].index, options.fixings, options.date):
            table = report(prices, model)
            unfixed = []
            for contract, forward in zip(contracts, table["forward"]):
                with naming(contract):
                    unfixed.append(contract.unfixed_forward(forward))
        return with_column(table, "unfixed_forward", unfixed, PERCENT)


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        table = _futures(options)
        print(table.to_csv().rstrip() if options.csv else printed(table, len(table)), flush=True)
    except ConvexityError as error:
        print(f"ql-convexity: error: {' '.join(str(error).split())}", file=sys.stderr)
        return 1
    except BrokenPipeError:  # pragma: no cover
        # The reader has gone, as `head` does. Keep Python from flushing to it again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
