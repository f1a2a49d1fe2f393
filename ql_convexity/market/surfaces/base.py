"""What every smile surface offers, to users and to pricers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from copy import copy

import numpy as np
import QuantLib as ql

from ... import inputs
from ...clock import Clock
from ...dates import date, iso, today
from ...errors import ConvexityError, naming
from ...methods.numerics.rates import Array
from ...methods.smile.distribution import SmileDistribution
from ...table import Table
from ...unions import Day
from ..forwards.indexes import TermIndex, read_index
from ..forwards.term_rates import TermDates, TermGroup
from ..snapshot import Snapshot
from ..vols.cubes import SwaptionSource
from .grid import Tail, TailSettings

MAX_STRIKES_ASKED = 1_000_000

# The distributions of some rows of those that were asked for.
Distributions = Callable[[slice], SmileDistribution]


class Smiles(ABC):
    """The private side of a `SmileSurface`."""

    tails: TailSettings
    expiries: list[ql.Period]
    tenors: list[ql.Period]
    # Whether it is fitted to quotes, which `fit_cms` may give up.
    has_quotes = False
    # The QuantLib structure that it follows, and the index of its swaptions, if they are known.
    source: SwaptionSource | None = None
    swap_index: ql.SwapIndex | None = None

    @property
    @abstractmethod
    def day_counter(self) -> ql.DayCounter: ...

    @abstractmethod
    def distributions(
        self,
        market: Snapshot,
        tenor: ql.Period,
        fixings: Array,
        forward: Array,
        bump: Array | None = None,
    ) -> Distributions:
        """The distributions of swap rates of one tenor that fix after today.

        `bump` has a row for each, which is added to its smile parameters.
        """

    @abstractmethod
    def _inputs(self, with_curves: bool) -> list[ql.Observable]:
        """What notifies when the smiles move, the tails aside."""

    def observables(self, with_curves: bool) -> list[ql.Observable]:
        """Without curves, one that moves the smiles only by their forwards is left out."""
        tails = filter(inputs.is_quote, self.tails.parameters.values())
        return [*self._inputs(with_curves), *tails]

    @property
    def is_smooth(self) -> bool:
        """Whether a digital's price is smooth in the date, at a given distance from the forward."""
        return False

    def with_tail(self, tail: Tail) -> Smiles:
        other = copy(self)
        other.tails = TailSettings(tail)
        return other

    def distribution(self, index: ql.SwapIndex | TermIndex, fixing_date: Day) -> SmileDistribution:
        rate = read_index(index)
        fixing = inputs.serial("fixing_date", fixing_date)
        native = rate.conventions.index
        tenor = rate.conventions.tenor
        with naming(f"{rate} fixing on {iso(fixing)}"):
            if tenor is None:
                raise ConvexityError("it is not a swap rate")
            if fixing <= today():
                raise ConvexityError("it fixes today or earlier, so it has no smile")
            if native is not None and not native.isValidFixingDate(date(fixing)):
                raise ConvexityError("that is not a fixing day of the index's calendar")
            market = Snapshot(Clock(self.day_counter))
            fixings = np.array([fixing])
            group = TermGroup(rate, TermDates.of_swaps(fixings))
            return self.distributions(market, tenor, fixings, group.observe(market).forward)(
                slice(1)
            )

    def widest_quotes(self, market: Snapshot, tenor: ql.Period, fixing: int) -> str:
        """The inputs that do most to widen the smile of this rate, for a warning."""
        return "the smile's parameters"

    def errors(self) -> Array:
        return np.zeros((0, 0, 0))

    def moved(self) -> Table:
        return moved_quotes([])

    def quotes_near(self, tenor: ql.Period, fixing: int) -> tuple[Array, Array]:
        """The offsets and normal volatilities of any node at this tenor and date."""
        return np.zeros(0), np.zeros(0)


def moved_quotes(rows: list[tuple[str, str, float, float, float, str]]) -> Table:
    """Each row is an expiry, a tenor, an offset, the quote, the surface's value and the reason."""
    expiry, tenor, offset, quote, surface, reason = map(np.array, zip(*rows) if rows else [()] * 6)
    columns = {
        "expiry": (expiry, ""),
        "tenor": (tenor, ""),
        "offset_bp": (1e4 * offset, ".1f"),
        "quote_bp": (1e4 * quote, ".2f"),
        "surface_bp": (1e4 * surface, ".2f"),
        "error_bp": (1e4 * (surface - quote), ".2f"),
        "reason": (reason, ""),
    }
    return Table(columns, "Normal volatilities." if rows else "No quote had to move.")


class SmileSurface:
    """Swaption smiles that reach every strike, from `fit_smiles` or `SabrSmiles`.

    `MarketPricer` takes one in place of `swaption_vols`. It follows its quotes and curves.

    Args:
        smiles: The surface's workings. Only `fit_smiles` and `SabrSmiles` make these.

    >>> from ql_convexity import fit_smiles, sample
    >>> fit_smiles(sample.Market().cube).errors.shape
    (4, 3, 12)
    """

    def __init__(self, smiles: Smiles) -> None:
        self._smiles = smiles

    def volatility(
        self, index: ql.SwapIndex | TermIndex, fixing_date: Day, strikes: float | Iterable[float]
    ) -> Array:
        """The normal volatilities of one swap rate.

        Args:
            index: A swap index, or a swap from `TwoCurves.swap`.
            fixing_date: The date on which the rate fixes.
            strikes: One strike or many, in decimals.

        Returns:
            Normal volatilities in decimals, in the shape of `strikes`.

        >>> import QuantLib as ql
        >>> from ql_convexity import fit_smiles, sample
        >>> market = sample.Market()
        >>> smiles, day = fit_smiles(market.cube), ql.Date(15, 1, 2035)
        >>> smiles.volatility(market.swap_index("10Y"), day, [0.01, 0.03, 0.1]).round(5).tolist()
        [0.00704, 0.0071, 0.00819]
        """
        try:
            given = np.asarray(
                list(strikes) if isinstance(strikes, Iterator) else strikes, dtype=float
            )
        except (TypeError, ValueError) as error:
            raise ConvexityError(f"strikes must be numbers, not {inputs.shown(strikes)}") from error
        if given.size > MAX_STRIKES_ASKED or not np.isfinite(given).all():
            raise ConvexityError(f"strikes must be at most {MAX_STRIKES_ASKED:,} finite numbers")
        with np.errstate(all="ignore"):
            return (
                self._smiles.distribution(index, fixing_date)
                .vols(given.reshape(1, -1))
                .reshape(given.shape)
            )

    @property
    def errors(self) -> Array:
        """Surface less quote in bp of normal volatility, by expiry, tenor and strike.

        It is zero for a quote that has no price, which `table` lists.
        """
        return self._smiles.errors()

    @property
    def table(self) -> Table:
        """The quotes that the surface does not believe, misses or leaves out, and why."""
        return self._smiles.moved()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} with {self._smiles.tails.parameters}>"


def smiles_of(surface: SmileSurface) -> Smiles:
    return surface._smiles
