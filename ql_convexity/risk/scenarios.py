"""Present values under many shocks, on any `concurrent.futures.Executor`.

QuantLib's objects do not pickle and its settings are global, so each worker builds a market of its
own. Only the function that builds it, the shocks and the values cross between processes.
"""

from __future__ import annotations

import multiprocessing
import os
import pickle
import reprlib
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, Future, ProcessPoolExecutor, as_completed
from contextlib import contextmanager, nullcontext
from itertools import islice
from typing import Any, TypeAlias

import numpy as np
import QuantLib as ql

from .. import inputs
from ..errors import ConvexityError
from ..methods.numerics.rates import Array
from ..pricers.base import Pricer
from ..progress import Report, reporter
from ..unions import YieldCurve
from .book import Book
from .delta import moved

MAX_SHOCKS = 1_000_000
_FAILURES_SHOWN = 3

# A book with what prices it and its quotes, or a function from a shock to present values.
World: TypeAlias = (
    tuple[Book, Pricer, YieldCurve, Mapping[str, ql.SimpleQuote] | Sequence[ql.SimpleQuote]]
    | Callable[..., float | Array]
)

# A process keeps the world of its latest run. Its threads take turns, as QuantLib needs.
_worlds: dict[str, Callable[[Any], Any]] = {}
_turn = threading.Lock()


class ScenarioError(ConvexityError):
    """Some shocks failed. `failures` maps their positions to the causes.

    `values` has a row for every shock, as a masked array in which those are masked.
    """

    failures: dict[int, str]
    values: np.ma.MaskedArray


class _BuildError(ConvexityError):
    """No shock can be priced."""


def _shifting(
    book: Book, pricer: Pricer, discount: YieldCurve, quotes: Any
) -> Callable[[Any], Array]:
    named = dict(quotes) if isinstance(quotes, Mapping) else dict(enumerate(quotes))

    def value(shock: Any) -> Array:
        if not isinstance(shock, Mapping):
            sizes = (
                inputs.items("a shock", shock)
                if isinstance(shock, Iterable)
                else [shock] * len(named)
            )
            if len(sizes) != len(named):
                raise ConvexityError(f"it has {len(sizes)} shifts for {len(named)} quotes")
            shock = dict(zip(named, sizes))
        if unknown := [name for name in shock if name not in named]:
            raise ConvexityError(f"there is no quote {unknown[0]!r}")
        shifts = [inputs.number(f"the shift of {name}", size) for name, size in shock.items()]
        with moved([named[name] for name in shock], shifts):
            return book.npv(pricer, discount)

    return value


def _priced(run: str, build: Callable[[], World], shock: object) -> Array:
    with _turn:
        if run not in _worlds:
            _worlds.clear()
            try:
                world = build()
                _worlds[run] = world if callable(world) else _shifting(*world)
            except Exception as error:
                raise _BuildError(
                    f"build() must return (book, pricer, discount, quotes) or a function: {error!r}"
                ) from error
        values = np.atleast_1d(np.asarray(_worlds[run](shock), dtype=float))
    if values.ndim > 1 or not np.isfinite(values).all():
        raise ConvexityError("its present values are not a row of finite numbers")
    return values


@contextmanager
def _local_processes(build: object, shocks: int) -> Iterator[Executor]:
    try:
        pickle.dumps(build)
    except Exception as error:
        raise ConvexityError(f"build must be a function at the top of a module: {error}") from error
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    others = set(multiprocessing.active_children())
    # A spawned worker inherits none of this process's QuantLib state.
    pool = ProcessPoolExecutor(min(cores or 1, shocks), multiprocessing.get_context("spawn"))
    try:
        yield pool
    except BaseException:
        # Before Python 3.14 an executor has no public way to stop a task that is running.
        for process in set(multiprocessing.active_children()) - others:
            process.terminate()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def scenarios(
    build: Callable[[], World],
    shocks: Iterable[object],
    executor: Executor | None = None,
    *,
    progress: bool | Callable[[int, int], object] = False,
) -> Array:
    """Present values of shape (shocks, targets). `build()` runs once in each worker.

    It returns `(book, pricer, discount, quotes)`, with `ql.SimpleQuote`s in a mapping or a list. A
    shock is then a mapping from some of their names to shifts, a shift for each, or one for all.
    Or it returns a function from any shock to present values, which sets all that a shock moves.

    `executor` defaults to a local process for each core, for which a script needs the guard
    `if __name__ == "__main__"`. For Dask pass `client.get_executor()`. If shocks fail, the error
    names them, and has the others' `values`. `progress` is as in `ModelPricer`.

    >>> from concurrent.futures import ThreadPoolExecutor
    >>> def build():
    ...     market, pricer = sample.Market(), ModelPricer(HullWhite(0.03, 0.01))
    ...     return Book([market.cms_leg("10Y", 10)]), pricer, market.discount, market.quotes
    >>> with ThreadPoolExecutor(1) as pool:
    ...     scenarios(build, [0.0, 0.01, {"swap 10Y": 0.001}], pool).round().tolist()
    [[263988.0], [337147.0], [265198.0]]
    """
    inputs.instance("build", build, Callable, "a function")
    given = inputs.items(
        "shocks", islice(inputs.instance("shocks", shocks, Iterable, "a list"), MAX_SHOCKS + 1)
    )
    if not 0 < len(given) <= MAX_SHOCKS:
        raise ConvexityError(f"there must be 1 to {MAX_SHOCKS:,} shocks")
    report = reporter(progress, "shocks")
    if executor is not None:
        inputs.instance("executor", executor, Executor, "a concurrent.futures.Executor")
    with _local_processes(build, len(given)) if executor is None else nullcontext(executor) as pool:
        rows, failures = _gathered(pool, build, given, report)
    return _table(given, rows, failures)


def _gathered(
    pool: Executor, build: Callable[[], World], shocks: Sequence[object], report: Report | None
) -> tuple[dict[int, Array], dict[int, str]]:
    run, rows, failures = uuid.uuid4().hex, {}, {}
    futures: dict[Future[Array], int] = {}
    try:
        for number, shock in enumerate(shocks):
            futures[pool.submit(_priced, run, build, shock)] = number
        for done, future in enumerate(as_completed(futures), start=1):
            try:
                rows[futures[future]] = future.result()
            except _BuildError:
                raise
            except Exception as error:
                failures[futures[future]] = (
                    str(error) if isinstance(error, ConvexityError) else repr(error)
                )
            if report is not None:
                report(done, len(shocks))
    finally:
        for future in futures:
            future.cancel()
        _worlds.pop(run, None)
    return rows, failures


def _table(shocks: Sequence[object], rows: dict[int, Array], failures: dict[int, str]) -> Array:
    width = len(rows[min(rows)]) if rows else 0
    values = np.ma.masked_array(np.zeros((len(shocks), width)), mask=True)
    for number, row in rows.items():
        if len(row) == width:
            values[number] = row
        else:
            failures[number] = f"it has {len(row)} values, where the first has {width}"
    if not failures:
        return values.data
    causes = [
        f"shock {n}, {reprlib.repr(shocks[n])}: {failures[n]}"
        for n in sorted(failures)[:_FAILURES_SHOWN]
    ]
    error = ScenarioError(
        f"{len(failures):,} of {len(shocks):,} shocks failed, and this error's `values` has the "
        f"others: {'; '.join(causes)}"
    )
    error.failures, error.values = failures, values
    raise error
