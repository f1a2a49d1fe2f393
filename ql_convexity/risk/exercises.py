"""The rights of a book's targets to end early."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ..dates import today
from ..errors import naming
from ..methods.numerics.rates import Array
from ..pricers.engine import Engine
from ..pricers.exercise.basket import BasketOption
from ..pricers.exercise.market_data import AsOf, MarketData
from ..pricers.exercise.valuation import Rights, RightsValue
from ..progress import Report, tracked
from ..table import MONEY, PERCENT, Table, days
from .flows import BookFlows


def for_each_trade[Result](
    work: Callable[[Rights, MarketData], Result],
    flows: BookFlows,
    engine: Engine,
    as_of: Callable[[int], AsOf],
    report: Report | None = None,
) -> dict[int, Result]:
    """The result for each target that has rights. They share one reading of the market."""
    result = {}
    for target, rights in tracked(list(flows.rights.items()), report):
        with naming(rights.name):
            result[target] = work(rights, MarketData(engine, as_of(target)))
    return result


def rights_values(
    flows: BookFlows, engine: Engine, as_of: Callable[[int], AsOf], report: Report | None = None
) -> Array:
    """What its rights add to each target's straight value."""
    values = np.zeros(flows.count)
    for target, value in for_each_trade(Rights.value, flows, engine, as_of, report).items():
        values[target] = value
    return values


def _expected_life(own: RightsValue, maturity: int) -> float:
    ends = np.array([*(right.date for right in own.rights), maturity])
    probabilities = np.append(own.probabilities, max(1 - own.probabilities.sum(), 0.0))
    return float(probabilities @ np.maximum(ends - today(), 0)) / 365.25


def exercise_table(flows: BookFlows, valued: Mapping[int, RightsValue], straight: Array) -> Table:
    targets = np.array(
        [target for target, own in valued.items() for _ in own.rights], dtype=np.int64
    )
    rights = [right for own in valued.values() for right in own.rights]
    values, lives = np.zeros((2, flows.count))
    without_rights = straight.copy()
    for target, own in valued.items():
        values[target] = straight[target] + own.value
        without_rights[target] += own.memory_value
        lives[target] = _expected_life(own, flows.rights[target].terms.maturity)
    probabilities = [each for own in valued.values() for each in own.probabilities]
    columns = {
        "target": (targets, "d"),
        "date": (days([right.date for right in rights]), ""),
        "right": (np.array([right.kind for right in rights], dtype=object), ""),
        "probability": (probabilities, ".2%"),
        "value": (values[targets], MONEY),
        "straight_value": (without_rights[targets], MONEY),
        "expected_life": (lives[targets], ".2f"),
    }
    return Table(columns, "Probabilities are risk-neutral, and the expected life is in years.")


def basket_table(baskets: Mapping[int, Sequence[BasketOption]]) -> Table:
    rows = [(target, each) for target, own in baskets.items() for each in own]
    options = [option for _, option in rows]
    columns = {
        "target": (np.array([target for target, _ in rows], dtype=np.int64), "d"),
        "kind": (np.array([each.kind for each in options], dtype=object), ""),
        "expiry": (days([each.expiry for each in options]), ""),
        "tenor": (np.array([each.tenor for each in options], dtype=object), ""),
        "strike": ([each.strike for each in options], PERCENT),
        "market_bp": ([1e4 * each.market for each in options], ".2f"),
        "model_bp": ([1e4 * each.model for each in options], ".2f"),
    }
    return Table(columns, "Normal volatilities.")
