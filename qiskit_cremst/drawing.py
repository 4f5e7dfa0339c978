"""The palette and the set-up that all pictures share."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colour-blind safe palette. Vermilion is kept for what is cut or unknown.
CLUSTER_COLORS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9")
VERMILION, GREY = "#D55E00", "#777777"
# Line styles: of a link between clusters, and of one that drift could explain.
CUT_DASHES, DRIFT_DOTS = (0, (2, 1)), (0, (0.7, 1.3))


def cluster_colors(clusters: Iterable[Sequence[int]]) -> dict[int, str]:
    """The colour of each qubit that is not alone, which is the same in every picture."""
    joined = (cluster for cluster in clusters if len(cluster) > 1)
    colored = zip(joined, itertools.cycle(CLUSTER_COLORS))
    return {qubit: color for cluster, color in colored for qubit in cluster}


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
