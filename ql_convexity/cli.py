"""The `ql-convexity` command."""

from __future__ import annotations

import argparse
import datetime
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NoReturn, TypeVar

import numpy as np
import QuantLib as ql

from . import __version__, inputs
from .calibration.futures_options import (
    USUAL_REVERSION,
    calibrate_futures_options,
    last_expiry,
    stepped_hull_white,
)
from .calibration.swaptions import Calibration
from .clock import Clock
from .dates import date
from .errors import ConvexityError, collecting_warnings, naming
from .files.fixings import on_fixing_days, read_fixings
from .files.options import NoOptions, read_futures_options
from .files.prices import SeveralDays, read_futures
from .files.tables import NoTable
from .models.base import LiveModel, Model
from .models.gaussian import HullWhite
from .products.codes import as_contract
from .products.listed_options import is_extrapolated
from .reports.tables import report
from .table import PERCENT, Table, printed, with_column

Read = TypeVar("Read")


class _BadFlags(Exception):
    """The flags do not go together."""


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
    add("--a", type=float, help="the mean reversion; with options it is fitted, or else 0.03")
    add("--sigma", type=float, help="the normal volatility, if no options give it: 0.01 is 100 bp")
    add("--options", metavar="FILE", help="options on the futures, unless FILE has them")
    add(
        "--match", choices=["variance", "atm"], help="fit each whole smile (default), or its middle"
    )
    add("--sheet", help="the sheet of FILE that has the prices")
    add("--cells", help="their range on that sheet, such as B3:C40")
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


def _of_the_day(read: Callable[..., Read], day: datetime.date) -> Read:
    try:
        return read()
    except SeveralDays:
        return read(date=day)


def _fit(flags: argparse.Namespace, prices: dict[str, float]) -> Calibration:
    try:
        read = partial(read_futures_options, flags.options or flags.file, flags.product)
        options = _of_the_day(read, flags.date)
    except (NoTable, NoOptions) as error:
        if flags.options:
            raise
        raise _BadFlags("the file has no options; give --options, or --a and --sigma") from error
    start = stepped_hull_white(options, USUAL_REVERSION if flags.a is None else flags.a)
    fixed = [] if flags.a is None else ["a"]
    return calibrate_futures_options(start, options, prices, fixed, match=flags.match or "variance")


def _with_volatilities(table: Table, prices: dict[str, float], fit: Calibration) -> Table:
    """Each contract has the model's volatility in the weeks before its period."""
    contracts = [as_contract(code) for code in prices]
    clock = Clock(fit.model.day_counter)
    sigma = LiveModel(fit.model).values(clock)["sigma"]
    sigmas = sigma(clock(np.array([contract.start - 14 for contract in contracts])))
    marks = [is_extrapolated(contract, last_expiry(fit)) for contract in contracts]
    table = with_column(table, "sigma_bp", 1e4 * sigmas, ".2f")
    return with_column(table, "volatility", np.where(marks, "extrapolated", "fitted"), "")


def _with_unfixed_forwards(
    flags: argparse.Namespace, prices: dict[str, float], model: Model
) -> Table:
    contracts = [as_contract(code) for code in prices]
    if len({contract.index.name() for contract in contracts}) > 1:
        raise ConvexityError(
            "--fixings serves one index, and the file has several; choose with --product"
        )
    with _fixings(contracts[0].index, flags.fixings, flags.date):
        table = report(prices, model)
        unfixed = []
        for contract, forward in zip(contracts, table["forward"]):
            with naming(contract):
                unfixed.append(contract.unfixed_forward(forward))
    return with_column(table, "unfixed_forward", unfixed, PERCENT)


def _futures(flags: argparse.Namespace) -> tuple[Table, str]:
    """The table, and what to say of its volatility."""
    if flags.sigma is not None and flags.a is None:
        raise _BadFlags("--sigma needs --a")
    if flags.sigma is not None and (flags.options or flags.match):
        raise _BadFlags("give either --sigma, or --options and --match")
    with _evaluation_date(flags.date):
        model: Model | None = None if flags.sigma is None else HullWhite(flags.a, flags.sigma)
        read = partial(
            read_futures, flags.file, flags.product, sheet=flags.sheet, cells=flags.cells
        )
        prices = _of_the_day(read, flags.date)
        fit = None
        if model is None:
            fit = _fit(flags, prices)
            model = fit.model
        table = (
            report(prices, model)
            if flags.fixings is None
            else _with_unfixed_forwards(flags, prices, model)
        )
        if fit is None:
            return table, ""
        origin = "given" if flags.a is not None else "assumed" if fit.kept else "fitted"
        note = (
            f"Hull-White, with sigma from {len(fit.table)} smiles and a = {model.a:.4g} ({origin})."
        )
        return _with_volatilities(table, prices, fit), note


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    flags = parser.parse_args(arguments)
    try:
        with collecting_warnings() as messages:
            table, note = _futures(flags)
        print(table.to_csv().rstrip() if flags.csv else printed(table, len(table)), flush=True)
        if note:
            print(note, file=sys.stderr if flags.csv else sys.stdout)
        for message in dict.fromkeys(messages):
            print(f"ql-convexity: warning: {message}", file=sys.stderr)
    except _BadFlags as error:
        parser.error(str(error))
    except ConvexityError as error:
        print(f"ql-convexity: error: {' '.join(str(error).split())}", file=sys.stderr)
        return 1
    except BrokenPipeError:  # pragma: no cover
        # The reader has gone, as `head` does. Keep Python from flushing to it again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
