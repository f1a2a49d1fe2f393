"""Fit a model to listed options on futures."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Literal, TypeAlias, get_args

import numpy as np

from .. import inputs
from ..clock import Clock
from ..dates import date, iso, today
from ..errors import ConvexityError, check_count
from ..market.snapshot import read_discounts
from ..methods.gaussian.volatility import GaussianVolatility
from ..methods.numerics import listed
from ..methods.numerics.black import implied_deviation
from ..methods.numerics.rates import Accruals, Array, take
from ..models.base import LiveModel, Model
from ..models.gaussian import HullWhite
from ..models.parameters import Piecewise
from ..pricers.model import model_engine
from ..pricers.model_engine import ModelEngine
from ..products.codes import Strip, strip
from ..products.futures_terms import futures_rate, unit_accruals
from ..products.listed_options import FuturesOptions, left_out_table, rows_of
from ..progress import reporter
from ..table import Table, days, note_of
from ..unions import YieldCurve
from .listed_smiles import Discounts, ListedSmile, listed_smiles, strip_discounts
from .solver import Unknowns, free_names, solve
from .swaptions import MAX_OPTIONS, Calibration, warn_of_a_fit

Match: TypeAlias = Literal["variance", "atm", "smile"]

# A volatility with a piece for each standard expiry should meet those, and the rest as it can.
_WEIGHT_OF_A_STANDARD_EXPIRY = 30.0
# This is the mean reversion of the command and the plot, unless mid-curve options fix one.
USUAL_REVERSION = 0.03


def _curve_discounts(discount: YieldCurve) -> Discounts:
    curve = inputs.handle("discount", discount, "YieldTermStructure")

    def discounts(offsets: Array) -> Array:
        whole = np.unique(offsets.round().astype(np.int64))
        logs = np.log(read_discounts("the discount curve", curve, today() + whole))
        return np.exp(np.interp(offsets, whole, logs - logs[0]))

    return discounts


class _Targets:
    """The volatilities to meet: one for each smile, or one for each of its options."""

    def __init__(self, smiles: Sequence[ListedSmile], match: str, clock: Clock) -> None:
        self._smiles = smiles
        self._match = match
        if match == "smile":
            self.owners = np.repeat(np.arange(len(smiles)), [len(each.offsets) for each in smiles])
            self.offsets = np.concatenate([each.offsets for each in smiles])
            deviations = np.concatenate([each.deviations for each in smiles])
        else:
            self.owners = np.arange(len(smiles))
            self.offsets = np.zeros(len(smiles))
            is_atm = match == "atm"
            deviations = np.array(
                [x.atm_deviation if is_atm else x.whole_deviation for x in smiles]
            )
        self._root_times = np.array([each.root_time for each in smiles])[self.owners]
        self.market_bp = 1e4 * deviations / self._root_times
        self.periods = _periods(smiles, clock)

    def _time_values(self, engine: ModelEngine, owners: Array, offsets: Array) -> Array:
        """A futures rate is a martingale, so each strike is measured from the model's own mean."""
        strikes = engine.expected(self.periods, None).value[owners] + offsets
        prices = engine.options(take(self.periods, owners), strikes, offsets >= 0).value
        return np.maximum(prices, 0.0)

    def model_bp(self, model: Model) -> Array:
        engine = model_engine(model)
        # A Gaussian model has no smile, so its variance is that of its at-the-money price.
        if self._match == "variance" and not isinstance(engine.process, GaussianVolatility):
            rules = [listed.variance_rule(each.atm_deviation) for each in self._smiles]
            offsets, weights = np.transpose(rules, (1, 0, 2))
            values = self._time_values(
                engine, self.owners.repeat(offsets.shape[1]), offsets.ravel()
            )
            deviations = np.sqrt((weights * values.reshape(weights.shape)).sum(axis=1))
        else:
            values = self._time_values(engine, self.owners, self.offsets)
            deviations = implied_deviation(np.abs(self.offsets), values)
        return 1e4 * deviations / self._root_times


def _periods(smiles: Sequence[ListedSmile], clock: Clock) -> Accruals:
    """Each contract's rate, as it is known when its options expire."""
    periods = unit_accruals([each.contract for each in smiles], clock)
    # An overnight contract's options that expire on its last day see all of its fixings.
    expiries = [
        x.contract.end if x.expiry == x.contract.last_day > x.contract.start else x.expiry
        for x in smiles
    ]
    return replace(
        periods,
        expiry=np.minimum(periods.expiry, clock(np.array(expiries))),
        weights=np.tile([-1.0, 1.0], (len(smiles), 1)),
        forward=np.array([each.futures_rate for each in smiles]),
        accrual=np.array([each.contract.accrual for each in smiles]),
    )


def _table(
    smiles: Sequence[ListedSmile], targets: _Targets, misses: Array, notes: list[str]
) -> Table:
    own = [smiles[i] for i in targets.owners.tolist()]
    atm, whole = np.array([(x.atm_deviation, x.whole_deviation) for x in smiles])[targets.owners].T
    columns = {
        "contract": ([str(each.contract) for each in own], ""),
        "expiry": (days([each.expiry for each in own]), ""),
        "series": ([each.series for each in own], ""),
        "offset_bp": (1e4 * targets.offsets, ".1f"),
        "variance_ratio": ((whole / atm) ** 2, ".3f"),
        "market_bp": (targets.market_bp, ".2f"),
        "model_bp": (targets.market_bp + misses, ".2f"),
        "error_bp": (misses, ".2f"),
    }
    return Table(columns, "\n".join(["Normal volatilities.", *notes]))


def _smiles(
    options: FuturesOptions, prices: Strip, discount: YieldCurve | None
) -> tuple[list[ListedSmile], Table]:
    inputs.instance("options", options, FuturesOptions, "the result of read_futures_options")
    if options.date is not None and options.date != date(today()).to_date():
        raise ConvexityError(
            f"the options are of {options.date}, and the evaluation date is {iso(today())}"
        )
    rates = {contract: futures_rate(price) for contract, price in strip(prices)}
    if len(codes := sorted({each.index.currency().code() for each in rates})) > 1:
        raise ConvexityError(f"prices has contracts in {' and '.join(codes)}; give those of one")
    rows, unread = rows_of(options)
    discounts = strip_discounts(rates) if discount is None else _curve_discounts(discount)
    smiles, unused = listed_smiles(rows, rates, discounts)
    left_out = left_out_table([*unread, *unused])
    if not smiles:
        raise ConvexityError(f"no option can be used. {note_of(left_out)}")
    return smiles, left_out


def calibrate_futures_options(
    model: Model,
    options: FuturesOptions,
    prices: Strip,
    fixed: Iterable[str] = (),
    *,
    match: Match = "variance",
    discount: YieldCurve | None = None,
    tolerance_bp: float = 3.0,
    progress: bool | Callable[[int, int], object] = False,
) -> Calibration:
    """Fit a model to listed options on futures, as `calibrate` does to swaptions.

    A `Piecewise` volatility that breaks at `options.expiries[:-1]` meets each of those expiries.
    Only mid-curve options fix a mean reversion. Without them it is kept, and the result says so.

    Args:
        model: The model whose values start the search. It is not changed.
        options: The result of `read_futures_options`.
        prices: A mapping from contracts or codes to their prices on the same day.
        fixed: The names of the parameters to keep as they are.
        match: "variance" matches the variance that each expiry's whole smile implies, which is what
            a convexity adjustment rests on. "atm" matches its at-the-money price alone. "smile"
            matches each option, and fits a local volatility's skew and curvature.
        discount: The curve that discounts premiums that are paid up front. The default takes the
            futures rates themselves.
        tolerance_bp: An error beyond this many bp of normal volatility draws a warning.
        progress: True for a bar from tqdm, or a function of the trial models done and in all.

    Returns:
        A `Calibration`. Its `left_out` lists each option that was not used, and why.

    >>> from ql_convexity import HullWhite, calibrate_futures_options, read_futures_options, sample
    >>> market = sample.Market()
    >>> options = read_futures_options(market.folder / "futures_options.csv")
    >>> fit = calibrate_futures_options(HullWhite(0.03, 0.01), options, market.futures_quotes)
    >>> round(fit.model.a, 2), round(fit.model.sigma, 4)
    (0.05, 0.0085)
    """
    engine = model_engine(model)
    report = reporter(progress, "trials", ends_early=True)
    tolerance = inputs.number("tolerance_bp", tolerance_bp)
    inputs.choice("match", match, get_args(Match))
    smiles, left_out = _smiles(options, prices, discount)
    targets = _Targets(smiles, match, engine.market.clock)
    check_count(len(targets.owners), MAX_OPTIONS, "options")
    series = np.array([each.series for each in smiles])[targets.owners]
    live = LiveModel(model)
    names = free_names(live, fixed, has_smile=match == "smile")
    has_mid_curves = (series == "mid-curve").any() and (series != "mid-curve").any()
    kept = [name for name in names if live.ranges[name].role == "reversion" and not has_mid_curves]
    unknowns = Unknowns(
        live, [name for name in names if name not in kept], targets.periods.expiry.max()
    )
    is_standard = series == "standard"
    weights = np.ones(len(series))
    if match != "smile" and unknowns.most_pieces >= max(is_standard.sum(), 2):
        weights[is_standard] = _WEIGHT_OF_A_STANDARD_EXPIRY

    def errors(trial: Model) -> Array:
        with np.errstate(all="ignore"):
            return targets.model_bp(trial) - targets.market_bp

    fitted, undetermined = solve(
        unknowns, lambda trial: weights * errors(trial), len(series), report
    )
    misses = errors(fitted)
    # A serial option expires between two standard ones, and says little of the adjustments.
    judged = np.where((series == "serial") & is_standard.any(), 0.0, misses)
    names = [str(smiles[owner]) for owner in targets.owners.tolist()]
    poor = warn_of_a_fit(names, judged, tolerance, undetermined)
    notes = [f"No mid-curve option fixes the mean reversion, so {' and '.join(kept)} is kept."]
    table = _table(smiles, targets, misses, [*notes[: len(kept)], note_of(left_out)])
    return Calibration(fitted, misses, poor, table, tuple(undetermined), tuple(kept), left_out)


def stepped_hull_white(options: FuturesOptions, a: float) -> HullWhite:
    """A start for a fit, with a volatility for each expiry that is still to come."""
    inputs.instance("options", options, FuturesOptions, "the result of read_futures_options")
    expiries = [day for day in options.expiries if day > date(today()).to_date()]
    sigma = Piecewise(expiries[:-1], [0.01] * len(expiries)) if len(expiries) > 1 else 0.01
    return HullWhite(a, sigma)


def last_expiry(fit: Calibration) -> int:
    return inputs.serial("an expiry", fit.table["expiry"].max().item())
