"""The picture of a fitted curve."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .. import inputs, wheel
from ..clock import year_fractions
from ..curves.fit import CurveFit, contracts_of
from ..dates import today
from ..errors import ConvexityError
from ..table import days
from .axes import finished, given_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def forward_curve(fit: CurveFit, ax: Axes | None = None, *, years: float | None = None) -> Axes:
    """The overnight forwards of `fit_curve`, with each future before and after its adjustment.

    A future is drawn in the middle of its period. Its rate compounds over that period, so it lies
    a little above the overnight forwards.

    Args:
        fit: The result of `fit_curve`.
        ax: The matplotlib axes to draw on. By default there is a new figure.
        years: How far ahead to draw. The default is a year beyond the last future.

    >>> from ql_convexity import HullWhite, fit_curve, plots, sample
    >>> ax = plots.forward_curve(fit_curve(sample.Market().futures_quotes, HullWhite(0.03, 0.01)))
    """
    contracts = contracts_of(inputs.instance("fit", fit, CurveFit, "the result of fit_curve"))
    last = max(today(), *(each.end for each in contracts)) + 365
    if years is not None:
        if not inputs.number("years", years) > 0:
            raise ConvexityError(f"years is {years:g}; it must be positive")
        last = today() + int(np.ceil(365 * years))
    serials = np.arange(today(), min(last, fit.curve.maxDate().serialNumber()) + 1)
    table = fit.table
    factors = wheel.discounts(fit.curve, serials)
    lengths = year_fractions(contracts[0].index.dayCounter(), serials[:-1], serials[1:])
    forwards = (factors[:-1] / factors[1:] - 1) / lengths

    count = len(contracts)
    middles = np.array([(max(each.start, today()) + each.end) // 2 for each in contracts])
    shown = np.array([each.last_day >= today() for each in contracts]) & (middles <= last)
    rates = 100 * table["rate"][:count]
    adjusted = rates - table["adjustment_bp"][:count] / 100
    left_out = shown & table["left_out"][:count]

    ax = given_or_new(ax)
    ax.plot(days(serials[:-1]), 100 * forwards, drawstyle="steps-post", label="Overnight forward")
    ax.plot(days(middles[shown]), rates[shown], "o", ms=5, mfc="none", label="Futures rate")
    ax.plot(days(middles[shown]), adjusted[shown], ".", color="black", label="Less its adjustment")
    if left_out.any():
        ax.plot(days(middles[left_out]), rates[left_out], "x", color="red", ms=9, label="Left out")
    return finished(ax, "", "Rate (%)")
