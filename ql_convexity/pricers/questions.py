"""The calculators' arguments as terms, and options on them."""

from collections.abc import Iterable, Sequence
from typing import Any, get_args

import numpy as np

from .. import inputs, slips
from ..dates import date, iso
from ..errors import ConvexityError, naming
from ..market.forwards.indexes import RateIndex, read_index
from ..market.forwards.term_rates import Observed
from ..methods.numerics.payoffs import Above, Clip
from ..methods.numerics.rates import NOISE, Array
from ..products.terms import Terms, fixing_terms
from ..unions import Day, OptionKind
from .engine import Engine
from .groups import make_group

MAX_AT_ONCE = 100_000
KINDS = get_args(OptionKind)


def index_terms(index: RateIndex, fixing_date: Day, payment_date: Day) -> Terms:
    """One fixing of an IBOR index, a swap index or a swap."""
    rate = read_index(index)
    fixing = inputs.serial("fixing_date", fixing_date)
    payment = inputs.serial("payment_date", payment_date)
    native = rate.conventions.index
    with naming(Terms(payment, (rate,), (fixing,))):
        if native is not None and not native.isValidFixingDate(date(fixing)):
            raise ConvexityError(f"{iso(fixing)} is not a fixing day of the index's calendar")
        return fixing_terms([rate], [fixing], payment).check()


def is_many(*arguments: object) -> bool:
    return any(
        isinstance(each, Iterable) and not isinstance(each, str) and getattr(each, "ndim", 1)
        for each in arguments
    )


def side_by_side(**arguments: Any) -> list[tuple[Any, ...]]:
    """One tuple for each question. An argument that is not a sequence serves them all."""
    lists = {k: inputs.items(k, each) for k, each in arguments.items() if is_many(each)}
    counts = {len(each) for each in lists.values()} or {1}
    if len(counts) > 1 or not 0 < max(counts) <= MAX_AT_ONCE:
        lengths = ", ".join(f"{name} has {len(each):,}" for name, each in lists.items())
        raise ConvexityError(f"sequences need one length, from 1 to {MAX_AT_ONCE:,}: {lengths}")
    return list(zip(*(lists.get(k, [each] * max(counts)) for k, each in arguments.items())))


def observe(members: Sequence[Terms], engine: Engine) -> tuple[Observed, Array]:
    """Terms on the same indexes, and the row of each."""
    group, rows = make_group(members)
    return group.observe(engine.market), rows


def options(members: Sequence[Terms], engine: Engine, strikes: Array, kind: str) -> Array:
    observed, rows = observe(members, engine)
    level = float(np.abs(observed.by_part).max())
    engine.check_units(level)
    slips.check_rate("a strike", float(strikes[np.abs(strikes).argmax()]), level)
    if kind.startswith("digital"):
        above = engine.value(observed, rows, Above(strikes)).value
        above = np.where((above > 1) & (above < 1 + NOISE), 1.0, _without_noise(above))
        return above if kind == "digital_cap" else 1 - above
    # Caps and floors are both priced from the out-of-the-money option, so that put-call parity
    # holds for every method.
    mean = engine.value(observed).value[rows]
    is_call = strikes >= mean
    payoff = Clip.one_sided(strikes, is_call)
    time_value = (engine.value(observed, rows, payoff).value - strikes) * np.where(is_call, 1, -1)
    intrinsic = np.maximum(mean - strikes if kind == "cap" else strikes - mean, 0.0)
    return _without_noise(time_value) + intrinsic


def _without_noise(prices: Array) -> Array:
    """Quadrature can leave a worthless option just below zero. Any more stays visible."""
    return np.where((prices < 0) & (prices > -NOISE), 0.0, prices)
