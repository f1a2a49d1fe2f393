"""A book's derivatives by curve quotes, by the chain rule.

Each price is differentiated once by its forwards and bonds. Only QuantLib can say how its bootstrap
answers a quote, so each quote is then bumped, and those forwards and bonds alone are read again.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

import numpy as np
import QuantLib as ql

from .. import inputs
from ..bridge.live import nudging
from ..errors import quietly
from ..methods.numerics.rates import Array
from ..pricers.base import Pricer, engine_of
from ..pricers.exercise.market_data import MarketData
from ..progress import Report, tracked
from .bumped_curves import TRIAL_MOVES, SampledCurves
from .discounting import Discounting
from .flows import BookFlows
from .nearby_rates import NearbyRates
from .nearby_rights import NearbyRights

# Quotes are bumped by 0.01 bp of a rate, or as much of a futures price. A bootstrap is a million
# times as accurate as that.
_STEP = 1e-6


@contextmanager
def moved(quotes: Sequence[ql.SimpleQuote], sizes: Sequence[float] | Array) -> Iterator[None]:
    """Each quote gets its value back, whatever happens."""
    with ExitStack() as stack:
        for quote, size in zip(quotes, sizes):
            stack.callback(quote.setValue, quote.value())
            quote.setValue(quote.value() + float(size))
        yield


def deltas(
    flows: BookFlows,
    pricer: Pricer,
    discounting: Callable[[], Discounting],
    quotes: Sequence[ql.SimpleQuote],
    report: Report | None,
) -> Array:
    """Shape (quotes, targets)."""
    steps = np.array([_STEP * max(abs(inputs.current("each of quotes", q)), 1.0) for q in quotes])
    engine = engine_of(pricer)
    before = discounting()
    batch = flows.batches(before.coupons_due)
    coupons = NearbyRates(batch, batch.priced(engine), engine)
    base = before.values(coupons.base)
    rights = {}
    for target, own in tracked(list(flows.rights.items()), report, after=len(quotes)):
        rights[target] = NearbyRights(own, MarketData(engine, before.as_of(target)))
    batches = [coupons, *(each for own in rights.values() for each in own.coupons)]
    curves = SampledCurves(engine.market.clock)
    for group in (group for each in batches for group in each.groups):
        group.observe(curves)
    curves.complete()

    # Moving all the quotes shows where the curves bend, and whose volatilities follow them.
    for shares in np.random.default_rng(0).uniform(0.2, 1.0, (TRIAL_MOVES, len(quotes))):
        with moved(quotes, shares * steps), nudging():
            curves.note_trial()
    for each in batches:
        each.prepare()

    result = np.empty((len(quotes), len(base)))
    for quote, step, row in zip(tracked(quotes, report, before=len(rights)), steps, result):
        with moved([quote], [step]), nudging(), quietly():
            bumped = engine_of(pricer)
            curves.carry_to(bumped.market)
            after = discounting()
            row[:] = after.values(coupons(bumped)) - base
            for target, nearby in rights.items():
                row[target] += nearby(MarketData(bumped, after.as_of(target)))
    return result / steps[:, None]
