"""What every plot needs of Matplotlib."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ..errors import require_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def given_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    return require_extra("matplotlib.pyplot", "plots").subplots(
        figsize=(7.5, 4.2), layout="constrained"
    )[1]


def literal(text: str) -> str:
    """Matplotlib reads dollars as mathematics, and hides labels with a leading underscore."""
    return text.replace("$", r"\$").replace("_", " _", text.startswith("_"))
