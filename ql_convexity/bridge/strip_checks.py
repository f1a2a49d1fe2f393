"""Warn of instruments that a bootstrap would turn into a wrong curve."""

from collections.abc import Iterable, Sequence

import numpy as np
import QuantLib as ql

from .. import wheel
from ..adapters.rate_helpers import described
from ..dates import iso, today
from ..errors import warn
from ..methods.curve.overlaps import end_together
from ..methods.curve.spikes import first_spike
from ..products.futures_terms import FutureTerms

_REMEDY = "use fit_curve, which takes instruments that overlap"


def _pillar(helper: ql.RateHelper) -> int:
    return helper.pillarDate().serialNumber()


def warn_of_early_pillars(
    contracts: Sequence[FutureTerms],
    helpers: Sequence[ql.RateHelper],
    others: Sequence[ql.RateHelper],
    moved: Iterable[FutureTerms],
) -> None:
    """Only the days since the previous pillar can move to meet a contract's price."""
    pillars = [today(), *map(_pillar, [*helpers, *others])]
    for contract in moved:
        pillar = _pillar(helpers[contracts.index(contract)])
        first = max([contract.start, *(day for day in pillars if day < pillar)])
        # With under half of the days, each error grows as it passes to the next contract.
        if pillar - first < contract.end - pillar:
            warn(
                f"{contract}: its pillar on {iso(pillar)} leaves {pillar - first} of its "
                f"{contract.end - contract.start} days to meet its price, so their forward can be "
                "far out; to put a step on a meeting, use fit_curve with steps="
            )


def warn_of_close_pillars(
    contracts: Sequence[FutureTerms],
    helpers: Sequence[ql.RateHelper],
    others: Sequence[ql.RateHelper],
) -> None:
    """This needs no curve, so it serves helpers that the user will bootstrap."""
    pillars = np.array([_pillar(each) for each in helpers])
    lengths = np.array([each.end - each.start for each in contracts])
    for other in others:
        length = _pillar(other) - other.earliestDate().serialNumber()
        close = end_together(pillars, lengths, np.array(_pillar(other)), np.array(length))
        for row in np.flatnonzero(close).tolist():
            gap = abs(pillars[row] - _pillar(other))
            warn(
                f"{described(other)} ends {gap} days from {contracts[row]}, so each bp "
                f"by which they disagree makes a spike of about {length / gap:.0f} bp in the "
                f"forwards; {_REMEDY}"
            )
            return


def warn_of_a_spike(
    curve: ql.YieldTermStructure, contracts: Sequence[FutureTerms], helpers: Sequence[ql.RateHelper]
) -> None:
    """`helpers` are those of the contracts, and then the others."""
    names = [*map(str, contracts), *map(described, helpers[len(contracts) :])]
    by_pillar = {_pillar(helper): name for helper, name in zip(helpers, names)}
    days = np.array([today(), *sorted(day for day in by_pillar if day > today())])
    if (spike := first_spike(days, np.log(wheel.discounts(curve, days)))) is not None:
        warn(
            f"the forward from the end of {by_pillar[spike.start]} to that of "
            f"{by_pillar[spike.end]} is {spike.forwards()}; check both quotes, or {_REMEDY}"
        )
