import _thread
import functools
import multiprocessing
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import QuantLib as ql

import ql_convexity as qlc
from ql_convexity.wheel import callbacks

from support import close, cms_leg, hull_white, priced, refuses, sloped

SHOCKS = [0.0, 0.001, {"swap 10Y": -0.002, "OIS 5Y": 0.001}, -0.003]


def world():
    market = qlc.sample.Market()
    book = qlc.Book([market.cms_leg("10Y", 10), market.cms_leg("2Y", 5)])
    return book, qlc.ModelPricer(qlc.HullWhite(0.03, 0.01)), market.discount, market.quotes


def serial():
    (book, pricer, discount, quotes), rows = world(), []
    base = {name: quote.value() for name, quote in quotes.items()}
    for shock in SHOCKS:
        for name, quote in quotes.items():
            quote.setValue(base[name] + (shock.get(name, 0) if isinstance(shock, dict) else shock))
        rows.append(book.npv(pricer, discount))
    # A bootstrap starts from its last solution, and stops within 1e-12.
    return close(np.array(rows), 1e-4)


def test_local_processes_give_the_serial_values(capsys):
    assert qlc.scenarios(world, SHOCKS, progress=True) == serial()
    assert "4/4" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore")
def test_a_dask_cluster_gives_them_too():
    distributed = pytest.importorskip("distributed")
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False},
    }
    cluster = distributed.LocalCluster(n_workers=2, threads_per_worker=2, **local)
    with cluster, distributed.Client(cluster) as client:
        assert qlc.scenarios(world, SHOCKS, client.get_executor()) == serial()


def test_a_failed_shock_is_named_and_the_others_are_kept():
    built, shocks = [], [*SHOCKS[:2], {"swap 11Y": 0.01}, *SHOCKS[2:], [0.01], np.nan]
    with ThreadPoolExecutor(3) as pool, refuses("3 of 7.*shock 2.*no quote 'swap 11Y'") as caught:
        qlc.scenarios(lambda: (built.append(1), world())[1], shocks, pool)
    assert np.ma.compress_rows(caught.value.values) == serial()
    assert sorted(caught.value.failures) == [2, 5, 6] and built == [1]


def test_bad_runs():
    with ThreadPoolExecutor(1) as pool:
        for arguments, message in [
            ((lambda: 1 / 0, [0.0], pool), "build.*ZeroDivisionError"),
            ((lambda: np.ones, [2, 3], pool), "3 values, where the first has 2"),
            ((lambda: float, ["inf"], pool), "not a row of finite"),
            ((lambda: float, [1.0]), "top of a module"),
            ((world, []), "1 to 1,000,000"),
            ((world, [0.0], "dask"), "Executor"),
        ]:
            with refuses(message):
                qlc.scenarios(*arguments)


def sleeper():
    return lambda seconds: time.sleep(seconds) or os.getpid()


def interrupt(*_):
    raise KeyboardInterrupt


def test_an_interrupt_leaves_no_worker_running():
    before = multiprocessing.active_children()
    with pytest.raises(KeyboardInterrupt):
        qlc.scenarios(sleeper, [0, 3600, 3600, 3600], progress=interrupt)
    assert multiprocessing.active_children() == before


def test_an_interrupt_stops_a_live_npv_and_a_bootstrap():
    armed, scale = [], ql.SimpleQuote(1.0)
    model = qlc.GaussianHJM(
        lambda t, T: interrupt() if armed else 0.01 * (T - t)[..., None], scale=scale
    )
    swap, in_place = (
        priced(qlc.adjusted_leg(cms_leg(), qlc.ModelPricer(model)), sloped()),
        priced(cms_leg(), sloped()),
    )
    qlc.set_coupon_pricer(in_place, qlc.ModelPricer(model))
    curve = qlc.futures_curve({"SR3Z25": 96.0, "SR3H26": 96.1}, model)
    for value in (swap.NPV, in_place.NPV, lambda: curve.discount(1.2)):
        before = value()
        armed.append(1)
        scale.setValue(1.1)
        with pytest.raises(KeyboardInterrupt):
            value()
        armed.clear()
        scale.setValue(1.0)
        assert value() == pytest.approx(before) and sys.getprofile() is None


def interrupting(value):
    """A compiled function that leaves a Ctrl-C waiting, as one in QuantLib's own work does."""
    waiting = map({None: value}.get, iter(_thread.interrupt_main, "never"))
    return functools.partial(next, waiting)


def test_an_interrupt_that_waits_as_quantlib_calls_back_is_no_runtime_error():
    source = ql.DerivedQuote(ql.makeQuoteHandle(1.0), interrupting(2.0))
    quote = ql.DerivedQuote(ql.QuoteHandle(source), callbacks.interruptible(lambda x: x))
    with pytest.raises(KeyboardInterrupt):
        quote.value()
    assert sys.getprofile() is None


def test_an_interrupt_loses_no_notification():
    sigma = ql.SimpleQuote(0.01)
    before, after = (ql.Observer(functools.partial(interrupting(None), None)) for _ in range(2))
    before.registerWith(sigma)
    swap = priced(qlc.adjusted_leg(cms_leg(), hull_white(sigma=sigma)), sloped())
    after.registerWith(sigma)
    swap.NPV()
    with pytest.raises(KeyboardInterrupt):
        sigma.setValue(0.02)
    fresh = priced(qlc.adjusted_leg(cms_leg(), hull_white(sigma=0.02)), sloped())
    assert swap.NPV() == fresh.NPV() and sys.getprofile() is None


def test_progress_without_tqdm_only_says_so(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "tqdm", None)
    with ThreadPoolExecutor(1) as pool:
        assert qlc.scenarios(lambda: float, [1, 2], pool, progress=True).tolist() == [[1], [2]]
    assert "pip install tqdm" in capsys.readouterr().err
