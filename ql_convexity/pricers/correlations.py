"""A pricer's correlations: one for all pairs of rates, or one for each pair of tenors."""

from collections.abc import Mapping
from typing import TypeAlias

import QuantLib as ql

from .. import inputs
from ..clock import Clock
from ..dates import years
from ..errors import ConvexityError
from ..methods.numerics.rates import Array
from ..models.parameters import STEPPED_CORRELATION, Parameter, freeze
from ..unions import Tenor

Correlation: TypeAlias = Parameter | Mapping[tuple[Tenor, Tenor], Parameter]

_FOR_ALL = "correlation"


def _name(first: ql.Period, second: ql.Period) -> str:
    """The longer tenor comes first, and 120M is 10Y, so that a pair has one name."""
    longer, shorter = sorted((first, second), key=years, reverse=True)
    return f"correlation({longer.normalized()}, {shorter.normalized()})"


def by_name(given: Correlation | None) -> dict[str, Parameter]:
    """The user's argument, under the names that errors and sensitivities use."""
    if not isinstance(given, Mapping):
        return {} if given is None else {_FOR_ALL: given}
    result: dict[str, Parameter] = {}
    for pair, value in given.items():
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise ConvexityError(
                f"each key of correlation must be two tenors, such as ('10Y', '2Y'), not "
                f"{inputs.shown(pair)}"
            )
        name = _name(*(inputs.period("each tenor of correlation", each) for each in pair))
        if name in result:
            raise ConvexityError(f"{name} is given twice")
        result[name] = value
    return result


def of_pair(
    correlations: Mapping[str, Parameter], tenors: list[ql.Period], expiry: Array, clock: Clock
) -> Array:
    if not correlations:
        raise ConvexityError("an option on a spread needs a correlation; pass correlation=")
    name = _FOR_ALL if _FOR_ALL in correlations else _name(*tenors)
    if name not in correlations:
        raise ConvexityError(f"{name} is missing; the pricer has {', '.join(correlations)}")
    return freeze(name, correlations[name], STEPPED_CORRELATION, clock)(expiry)
