"""The dendrogram of a calibration's correlation coefficients."""

from __future__ import annotations

from typing import TYPE_CHECKING

import scipy

from ..numerics.clustering import linkage_tree
from .result import Calibration

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_dendrogram(calibration: Calibration, *, ax: Axes) -> Axes:
    """Draw the hierarchical clustering of the qubits, with its cut."""
    tree = linkage_tree(calibration.coefficients, calibration.options["linkage"])
    scipy.cluster.hierarchy.dendrogram(
        tree, labels=list(calibration.qubits), color_threshold=calibration.threshold, ax=ax
    )
    ax.axhline(calibration.threshold, linestyle="--", color="black")
    return ax
