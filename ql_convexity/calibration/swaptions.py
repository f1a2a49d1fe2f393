"""Fit a model's parameters to swaptions or caplets."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import QuantLib as ql

from .. import inputs
from ..errors import ConvexityError, check_count, warn
from ..market.forwards.indexes import RateIndex, read_index
from ..market.surfaces.base import SmileSurface
from ..market.surfaces.fitted import fit_smiles
from ..market.surfaces.table_quotes import SwaptionQuotes
from ..methods.numerics.rates import Array
from ..models.base import Model
from ..pricers.market import MarketPricer, market_engine
from ..pricers.model import model_engine
from ..progress import Report, reporter
from ..table import Table, days
from ..unions import Expiry, OptionletVols, SwaptionVols
from .options import Caplet, OptionBatch, Quoted, QuotedSwaption
from .solver import choose, solve

MAX_OPTIONS = 2000


@dataclass(frozen=True)
class Calibration:
    """A new `model` with plain parameters, and its fit.

    `errors` are model less market, in bp of normal volatility, by expiry and then by strike.
    `table` lists them with each option, and `poor` says whether any is beyond the tolerance.
    `undetermined` names the parameters that the quotes do not fix, which stay near their start.

    A fit to options on futures also has `kept`, the mean reversions that no mid-curve option could
    fix, and `left_out`, a `Table` of the options that were not used.
    """

    model: Model
    errors: Array
    poor: bool
    table: Table
    undetermined: tuple[str, ...] = ()
    kept: tuple[str, ...] = ()
    left_out: Table | None = None

    def __repr__(self) -> str:
        return f"{self.model!r}\n{self.table!r}"


def calibrate(
    model: Model,
    swaption_vols: SwaptionVols | SmileSurface | SwaptionQuotes,
    swap_index: RateIndex | Sequence[RateIndex],
    expiries: Iterable[Expiry],
    fixed: Iterable[str] = (),
    *,
    strike_offsets: Iterable[float] = (0.0,),
    tolerance_bp: float = 3.0,
    progress: bool | Callable[[int, int], object] = False,
) -> Calibration:
    """Fit a model to swaptions, which are at the money by default.

    A `Piecewise` volatility with a piece for each swaption fits exactly, and the other parameters
    are then kept. A parameter that the quotes do not determine draws a warning.

    Args:
        model: The model whose values start the search. It is not changed.
        swaption_vols: A QuantLib swaption volatility structure, a handle, a `SmileSurface`, or the
            result of `read_swaptions`.
        swap_index: One swap index, or a list with one for each expiry.
        expiries: A list of `ql.Period`s, text such as "5Y", dates or numbers of years.
        fixed: The names of the parameters to keep as they are.
        strike_offsets: Distances from the forward, in decimals. Offsets other than zero add the
            smile, and with it a local volatility's skew and curvature.
        tolerance_bp: An error beyond this many bp of normal volatility draws a warning.
        progress: True for a bar from tqdm, or a function of the trial models done and in all.

    >>> from ql_convexity import HoLee, calibrate, sample
    >>> market = sample.Market()
    >>> fit = calibrate(HoLee(0.01), market.atm, market.swap_index("10Y"), ["5Y"])
    >>> round(fit.model.sigma, 5)
    0.00728
    """
    engine = model_engine(model)
    expiries = inputs.items("expiries", expiries)
    indexes = (
        list(swap_index) if isinstance(swap_index, list | tuple) else [swap_index] * len(expiries)
    )
    if len(indexes) != len(expiries):
        raise ConvexityError(f"there are {len(indexes)} swap indexes for {len(expiries)} expiries")
    offsets = _offsets(strike_offsets, len(expiries), "swaptions")
    if isinstance(swaption_vols, SwaptionQuotes):
        first = indexes[0] if isinstance(indexes[0], ql.SwapIndex) else None
        swaption_vols = fit_smiles(swaption_vols, index=first)
    quotes = market_engine(MarketPricer(swaption_vols)).smiles
    options = [
        QuotedSwaption(engine, quotes, read_index(index), expiry, offset)
        for index, expiry in zip(indexes, expiries)
        for offset in offsets
    ]
    return _fitted(model, options, fixed, tolerance_bp, progress)


def calibrate_caps(
    model: Model,
    optionlet_vols: OptionletVols,
    index: ql.IborIndex,
    expiries: Iterable[Expiry],
    fixed: Iterable[str] = (),
    *,
    strike_offsets: Iterable[float] = (0.0,),
    effective_vols: bool = False,
    tolerance_bp: float = 3.0,
    progress: bool | Callable[[int, int], object] = False,
) -> Calibration:
    """Fit a model to caplets, as `calibrate` does to swaptions.

    Args:
        model: The model whose values start the search. It is not changed.
        optionlet_vols: A QuantLib optionlet volatility structure, or a handle to one.
        index: An IBOR index, or an overnight index that is compounded for a quarter from each
            expiry.
        expiries: A list of `ql.Period`s, text such as "5Y", dates or numbers of years.
        fixed: The names of the parameters to keep as they are.
        strike_offsets: Distances from the forward, in decimals. Offsets other than zero add the
            smile, and with it a local volatility's skew and curvature.
        effective_vols: By default an overnight period's volatility is read at its start, and dies
            through the period. If this is True, it is read at the last fixing and holds until then,
            which is how `ql.OptionletStripper1` gives it.
        tolerance_bp: An error beyond this many bp of normal volatility draws a warning.
        progress: True for a bar from tqdm, or a function of the trial models done and in all.

    >>> import QuantLib as ql
    >>> from ql_convexity import HoLee, calibrate_caps, sample
    >>> market = sample.Market()
    >>> vols = ql.ConstantOptionletVolatility(
    ...     0, market.calendar, ql.Following, 0.009, ql.Actual365Fixed(), ql.Normal
    ... )
    >>> round(calibrate_caps(HoLee(0.01), vols, market.overnight, ["2Y"]).model.sigma, 5)
    0.00907
    """
    engine = model_engine(model)
    rate = read_index(index)
    vols = inputs.handle("optionlet_vols", optionlet_vols, "OptionletVolatilityStructure")
    expiries = inputs.items("expiries", expiries)
    offsets = _offsets(strike_offsets, len(expiries), "caplets")
    options = [
        Caplet(engine, vols, rate, expiry, offset, effective_vols)
        for expiry in expiries
        for offset in offsets
    ]
    return _fitted(model, options, fixed, tolerance_bp, progress)


def _offsets(given: Iterable[float], expiries: int, kind: str) -> list[float]:
    offsets = [
        inputs.number("each of strike_offsets", k) for k in inputs.items("strike_offsets", given)
    ]
    check_count(expiries * len(offsets), MAX_OPTIONS, kind)
    return offsets


def _fitted(
    model: Model,
    options: Sequence[Quoted],
    fixed: Iterable[str],
    tolerance_bp: float,
    progress: bool | Report,
) -> Calibration:
    report = reporter(progress, "trials", ends_early=True)
    tolerance = inputs.number("tolerance_bp", tolerance_bp)
    market = 1e4 * np.array([each.market_vol for each in options])
    batch = OptionBatch(options)

    def errors(trial: Model) -> Array:
        engine = model_engine(trial)
        with np.errstate(all="ignore"):
            return 1e4 * batch.model_vols(engine) - market

    fitted, undetermined = solve(choose(model, fixed, options), errors, len(options), report)
    misses = errors(fitted)
    table = Table(
        {
            "expiry": (days([each.fixing for each in options]), ""),
            "tenor": ([str(each.tenor) for each in options], ""),
            "offset_bp": ([1e4 * each.offset for each in options], ".0f"),
            "market_bp": (market, ".2f"),
            "model_bp": (market + misses, ".2f"),
            "error_bp": (misses, ".2f"),
        },
        f"Normal volatilities. Root mean square error {np.sqrt(np.mean(misses**2)):.2f} bp.",
    )
    poor = warn_of_a_fit(options, misses, tolerance, undetermined)
    return Calibration(fitted, misses, poor, table, tuple(undetermined))


def warn_of_a_fit(
    options: Sequence[object], misses: Array, tolerance: float, undetermined: Sequence[str]
) -> bool:
    """Whether it is poor."""
    worst = int(np.abs(misses).argmax())
    if poor := bool(abs(misses[worst]) > tolerance):
        warn(
            f"the fit is poor: {options[worst]} is off by {misses[worst]:.1f} bp of normal "
            "volatility; try a Piecewise volatility or fewer options"
        )
    if undetermined:
        warn(
            f"the quotes do not fix {', '.join(undetermined)}, so the fit stays near the starting "
            "values; add other tenors or expiries, or name some in fixed="
        )
    return poor
