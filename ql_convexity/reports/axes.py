"""What every plot needs of Matplotlib."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ..errors import require_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def given_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    return require_extra("matplotlib.pyplot", "plots").subplots(
        figsize=(7.5, 4.2), layout="constrained"
    )[1]


def finished(ax: Axes, xlabel: str, ylabel: str, **legend: Any) -> Axes:
    """The labels, grid and legend of every plot of lines."""
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(alpha=0.3)
    if ax.lines:
        ax.legend(**{"frameon": False} | legend)
    return ax


def literal(text: str) -> str:
    """Matplotlib reads dollars as mathematics, and hides labels with a leading underscore."""
    return text.replace("$", r"\$").replace("_", " _", text.startswith("_"))
