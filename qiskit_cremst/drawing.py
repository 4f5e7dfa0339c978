"""The palette and the set-up that all pictures share."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colour-blind safe palette. Vermilion is kept for what is cut or unknown.
CLUSTER_COLORS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9")
VERMILION, GREY = "#D55E00", "#777777"


def axes_or_new(ax: Axes | None, width: float, height: float) -> Axes:
    """The given axes, or those of a new figure of this size in inches."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def size_in_points(ax: Axes) -> tuple[float, float]:
    """The room that the axes have, to choose fonts by."""
    share, whole, scale = ax.get_position(original=True), ax.figure.bbox, 72 / ax.figure.dpi
    return share.width * whole.width * scale, share.height * whole.height * scale
