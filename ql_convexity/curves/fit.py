"""One live curve from all of a desk's futures and swaps."""

from collections.abc import Iterable, Sequence

import numpy as np
import QuantLib as ql

from .. import inputs
from ..adapters.rate_helpers import Helper, index_conflicts
from ..bridge.live import reported
from ..dates import date, today
from ..errors import ConvexityError, check_limit, warn
from ..methods.numerics.rates import Array
from ..models.base import Model
from ..pricers.model import ModelPricer, as_model_pricer
from ..products.codes import Strip, strip
from ..products.futures_terms import FutureTerms
from ..table import BASIS_POINTS, PERCENT, Table, days
from ..unions import Day
from ..wheel.python_curve import python_curve
from .live import LiveFit, Settings

MAX_QUOTES = 500
MAX_STEPS = 500
MAX_YEARS = 100


class CurveFit:
    """The result of `fit_curve`. Every member is live, and follows the quotes as they move."""

    def __init__(self, live: LiveFit, curve: ql.YieldTermStructure) -> None:
        self._live = live
        self._curve = curve

    @property
    def curve(self) -> ql.YieldTermStructure:
        """The curve, from the evaluation date and on Actual/365 (Fixed).

        It ends within two weeks of the last instrument, unless you call `enableExtrapolation()`.
        """
        return self._curve

    @property
    def errors(self) -> Array:
        """The curve's rate less each quote's, in bp: the futures as given, then the helpers."""
        return 1e4 * self._live.current()[1].errors

    @property
    def table(self) -> Table:
        """A row for each of `errors`, with its `quote`, `adjustment_bp` and `error_bp`.

        `rate` is the quote as a rate. `left_out` marks a quote that the others contradict, and an
        instrument that has expired since the fit was made. The error of that is zero.
        """
        snapshot, fit = self._live.current()
        starts, ends = self._live.quotes.periods().T
        columns = {
            "instrument": (np.array(self._live.quotes.labels(), dtype=object), ""),
            "start": (days(starts), ""),
            "end": (days(ends), ""),
            "quote": (snapshot.given, ".6g"),
            "rate": (snapshot.rates, PERCENT),
            "adjustment_bp": (1e4 * fit.adjustments, BASIS_POINTS),
            "error_bp": (1e4 * fit.errors, BASIS_POINTS),
            "left_out": (~fit.is_used, ""),
        }
        worst = 1e4 * np.abs(fit.errors[fit.is_used]).max()
        return Table(columns, f"The largest error of a quote that is used is {worst:.3f} bp.")

    @property
    def steps(self) -> Table:
        """The overnight forward `rate` from today and from each later step, and its `change_bp`.

        A rate is simple, for one day, in the day count of the futures' index.
        """
        forwards = self._live.current()[1].forwards
        offsets = np.append(0, forwards.steps)
        growths = np.expm1(forwards.log_discounts(offsets) - forwards.log_discounts(offsets + 1))
        day_counter = self._live.quotes.index.dayCounter()
        rates = growths / day_counter.yearFraction(date(today()), date(today() + 1))
        columns = {
            "date": (days(today() + offsets), ""),
            "rate": (rates, PERCENT),
            "change_bp": (1e4 * np.diff(rates, prepend=rates[0]), ".1f"),
        }
        return Table(columns)

    @property
    def model(self) -> Model:
        """The model as given, or with `imply_volatility` a copy with its volatility scaled."""
        if not self._live.settings.imply_volatility:
            return self._live.quotes.pricer.model
        return self._live.model_at(self._live.current()[1].scale)

    @property
    def volatility_error(self) -> float | None:
        """With `imply_volatility`, one standard error of that volatility, as a share of it."""
        return self._live.current()[1].volatility_error

    def __repr__(self) -> str:
        return f"{self.model!r}\n{self.table!r}"


def contracts_of(fit: CurveFit) -> list[FutureTerms]:
    return fit._live.quotes.contracts


def _check_indexes(contracts: Sequence[FutureTerms], helpers: Sequence[Helper]) -> None:
    for conflict in index_conflicts(contracts, [each.native for each in helpers]):
        raise ConvexityError(conflict)
    own = contracts[0].index
    for name in {each.index.name() for each in helpers if each.index is not None} - {own.name()}:
        warn(
            f"the futures are on {own.name()}, and a helper is on {name}; one curve leaves no room "
            "for a basis between the two, so give helpers on the futures' own index"
        )


def fit_curve(
    prices: Strip,
    model: Model | ModelPricer,
    other_helpers: Iterable[ql.RateHelper] = (),
    *,
    steps: Iterable[Day] = (),
    imply_volatility: bool = False,
    tolerance_bp: float = 2.0,
) -> CurveFit:
    """The smoothest live curve that best meets futures and rate helpers, which may overlap.

    Where nothing overlaps, it meets every quote. It follows the prices, the helpers, the model,
    the fixings and the evaluation date.

    Args:
        prices: A mapping from contracts or codes on one index to prices. A price is 100 less the
            rate in percent, as a number or a live quote.
        model: A model, or a `ModelPricer` to choose its method.
        other_helpers: QuantLib's deposit, FRA, OIS and swap helpers. With the futures, there may
            be 500 quotes.
        steps: The first day of each new policy rate. Up to the last of them, the overnight forward
            changes only on these days. Days that have passed are ignored.
        imply_volatility: Whether to scale the model's volatility so that the futures agree with
            the swaps. That needs a swap which ends among the futures.
        tolerance_bp: A quote that the others contradict by more than this is left out, and is
            named in a warning.

    Returns:
        A `CurveFit`, with the `curve`, its `errors` and its `steps`.

    Raises:
        ConvexityError: A contract has expired or lacks a past fixing, or the quotes cannot tell
            the volatility that is asked for.

    >>> import QuantLib as ql
    >>> from ql_convexity import HullWhite, fit_curve, sample
    >>> market, model = sample.Market(), HullWhite(0.03, 0.01)
    >>> prices = {"SR1G25": 95.68, "SR1H25": 95.72, "SR3H25": 95.77}
    >>> fit = fit_curve(prices, model, steps=[ql.Date(20, 3, 2025), ql.Date(8, 5, 2025)])
    >>> fit.steps["change_bp"].round().tolist()
    [0.0, -10.0, -2.0]
    """
    futures = strip(prices)
    helpers = inputs.at_most(other_helpers, MAX_QUOTES, "other_helpers")
    check_limit(len(futures) + len(helpers), MAX_QUOTES, "quotes")
    days = [inputs.serial("each of steps", x) for x in inputs.at_most(steps, MAX_STEPS, "steps")]
    if not inputs.number("tolerance_bp", tolerance_bp) > 0:
        raise ConvexityError(f"tolerance_bp is {tolerance_bp:g}; it must be positive")
    settings = Settings(
        np.unique(days).astype(np.int64),
        inputs.flag("imply_volatility", imply_volatility),
        1e-4 * tolerance_bp,
    )
    live = LiveFit(futures, helpers, as_model_pricer(model), settings)
    _check_indexes(live.quotes.contracts, live.quotes.helpers)

    # The last fixing of an averaged month can run on past the month's end.
    last_future = max(each.end + 7 * (not each.compounded) for each, _ in futures)
    helper_ends = [each.native.latestRelevantDate().serialNumber() for each in live.quotes.helpers]
    helper_days = max([today(), *helper_ends]) - today()
    if max(last_future - today(), helper_days) > 366 * MAX_YEARS:
        raise ConvexityError(f"an instrument ends over {MAX_YEARS} years from now, the limit")
    live.current()
    curve = python_curve(reported(live.zero_rate), live.counter.ticks, last_future, helper_days)
    return CurveFit(live, curve)
