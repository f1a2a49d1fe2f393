"""Every built-in model offers its state through the same interface."""

import numpy as np
import pytest

import ql_convexity as qlc
from ql_convexity.methods import catalogue
from ql_convexity.methods.simulation import paths
from ql_convexity.models.base import LiveModel

from support import BP, cheyette, cms_leg, g2, schedule

MODELS = [lambda: qlc.HullWhite(0.03, 0.01), g2, lambda: qlc.MercurioMoraleda(0.008, 0.2, 0.3)]


@pytest.mark.parametrize("make", [*MODELS, cheyette, lambda: cheyette(-20)])
def test_discounted_bonds_are_martingales(make):
    process, time, pairs = LiveModel(make()).process(), 4.9, 10_000
    grid, random = np.arange(0, 5.1, 0.125), np.random.default_rng(1)
    ((_, state),) = paths.walk(process, grid, np.array([time]), pairs, random)
    logs = process.log_bonds(state, time, np.array([time, 10.0, 25.0]))
    values = np.exp(logs + process.log_discount(state, time) + process.log_weight(state))
    paired = values.reshape(3, 2, pairs).mean(axis=1)
    assert (np.abs(paired.mean(axis=1) - 1) < 4 * paired.std(axis=1) / np.sqrt(pairs)).all()
    assert not logs[0].any() and logs[1].std() > 0.05


@pytest.mark.parametrize("make", MODELS)
def test_gaussian_paths_give_the_exact_rates(make, monkeypatch):
    book, model = qlc.Book([cms_leg(dates=schedule(6, "2Y"), floors=[0.03])]), make()
    exact = book.rates(qlc.ModelPricer(model))
    monkeypatch.setattr(type(model), "_methods", catalogue.FOR_ANY_PROCESS)
    table = book.table(qlc.ModelPricer(model, paths=16_384))
    assert (np.abs(table["rate"] - exact) < 4 * BP * table["stderr_bp"] + 1e-9).all()
    assert table["stderr_bp"].max() < 1
