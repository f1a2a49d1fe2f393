"""What backward induction asks of a model: its state on a grid, at each of some times."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from ..numerics.rates import Accruals, Array, Basket


class LogBonds(NamedTuple):
    """Each bond's logarithm over its forward value is a part by row plus a part by column."""

    by_row: Array  # (bonds, rows)
    by_column: Array  # (bonds, columns)

    def by_term(self, basket: Basket) -> LogBonds:
        """From those of a basket's `maturities` to those of its terms."""
        return LogBonds(*(basket.by_term(each[None])[0] for each in self))

    def sums(self, amounts: Array) -> Array:
        """Portfolios of the bonds on the grid. `amounts` has a last axis of bonds."""
        return (amounts[..., None, :] * np.exp(self.by_row.T)) @ np.exp(self.by_column)

    def log_sum(self, weights: Array) -> Array:
        """A weighted sum of the logarithms, on the grid."""
        return (weights @ self.by_row)[:, None] + weights @ self.by_column


class Slice(Protocol):
    """The state at one time, on a grid of shape (rows, columns)."""

    @property
    def time(self) -> float: ...

    @property
    def random_axes(self) -> tuple[int, ...]:
        """The axes along which the state diffuses."""

    def weights(self, discounted: bool = True) -> Array:
        """Each node's probability under this time's forward measure, or the risk-neutral one."""

    def log_bonds(self, maturities: Array) -> LogBonds: ...

    def growth_moments(self, period: Accruals) -> tuple[Array, Array]:
        """What the time from now on adds to the mean and the variance of a period's log growth."""


class Lattice(Protocol):
    # This is zero for the coarsest lattice.
    fineness: int
    # These are by their times, which rise.
    slices: dict[float, Slice]

    def roll_back(self, values: Array, time: float, discounted: bool = True) -> Array:
        """Claims of shape (claims, rows, columns) on the next slice, as they are worth at `time`.

        Discounting is relative to today's curve. Without it, these are risk-neutral expectations.
        """


class JumpingRate(NamedTuple):
    """A portfolio of bonds that moves as a digital's index does. A grid is finest along it."""

    tenors: Array
    amounts: Array


# Ever finer lattices on some increasing times.
Lattices = Callable[[Array, JumpingRate | None], Iterator[Lattice]]
