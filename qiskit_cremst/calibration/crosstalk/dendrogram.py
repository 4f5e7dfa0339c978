"""The dendrogram of a calibration's correlation coefficients.

The experiment's analysis draws it, so it stands above `plots`, which exports it.
"""

from __future__ import annotations

import itertools
import math
from typing import TYPE_CHECKING

import numpy as np
import scipy

from ...drawing import CLUSTER_COLORS, GREY, VERMILION, axes_or_new, size_in_points
from ..result import Calibration
from .clustering import linkage_tree

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SMALLEST_COEFFICIENT = 1e-6
_SMALLEST_FONT = 6
# The share of the height below the leaves, where the clusters are marked.
_STRIP = 0.15


def plot_dendrogram(calibration: Calibration, *, ax: Axes | None = None) -> Axes:
    """Draw the paper's hierarchical clustering, its cut, and the calibration's own clusters.

    The distances ``d² = 1 - c`` crowd near 1, so the height is c, falling on a logarithmic axis.
    Coloured dots joined by arcs are the clusters in use. By default those come from statistical
    tests, and may differ from the branches below the cut.

    Args:
        calibration: Of at least two qubits.
        ax: Where to draw. The default is a new figure.
    """
    check_calibration(calibration)
    count = len(calibration.qubits)
    if count < 2:
        raise ValueError("A dendrogram needs at least two qubits. Use plot_povm for one.")
    ax = axes_or_new(ax, float(np.clip(2 + 0.09 * count, 6, 16)), 4.5)
    coefficients = calibration.coefficients
    tree = linkage_tree(coefficients, calibration.options["linkage"])
    leaves = [calibration.qubits[leaf] for leaf in scipy.cluster.hierarchy.leaves_list(tree)]
    place = {qubit: index for index, qubit in enumerate(leaves)}
    joined = sorted(sorted(map(place.__getitem__, c)) for c in calibration.clusters if len(c) > 1)

    levels = np.append(1 - tree[:, 2], 1 - calibration.threshold)
    known = levels[levels > _SMALLEST_COEFFICIENT]
    weakest, foot = known.min(initial=0.1) / 1.5, 2 * known.max(initial=0.05)
    *heights, cut = np.maximum(levels, weakest)
    top = weakest / 1.3
    ax.set_yscale("log")
    ax.set(xlim=(-0.8, count - 0.2), ylim=(foot * (foot / top) ** (_STRIP / (1 - _STRIP)), top))
    _label_heights(ax, weakest, foot, has_zero=len(known) < len(levels))
    _draw_branches(ax, tree, heights, [(place[q], foot) for q in calibration.qubits], joined)
    _mark_clusters(ax, joined, count)
    _label_leaves(ax, leaves)

    options = calibration.options
    origin = "given" if options["clusters"] is not None else options["clustering"]
    unused = "" if origin == "hierarchical" else ", not used"
    label = f"cut at d² = {calibration.threshold:.4f}{unused}"
    ax.axhline(cut, linestyle="--", linewidth=1, color=VERMILION, label=label)
    ax.plot([], [], "o-", color=CLUSTER_COLORS[0], markersize=4, label=f"clusters ({origin})")
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, fontsize="small")
    note = " (unknown coefficients count as 0)" if np.isnan(coefficients).any() else ""
    ax.set(xlabel=f"physical qubit{note}", ylabel="correlation c = 1 − d²")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def check_calibration(calibration: object) -> None:
    """Refuse anything but a `Calibration`."""
    if not isinstance(calibration, Calibration):
        raise TypeError(
            f"This plot needs a Calibration, not {type(calibration).__name__}. Get one from "
            "calibrate or Calibration.load."
        )


def _draw_branches(
    ax: Axes,
    tree: np.ndarray,
    heights: list[float],
    leaves: list[tuple[int, float]],
    joined: list[list[int]],
) -> None:
    from matplotlib.collections import LineCollection

    owner = {place: index for index, cluster in enumerate(joined) for place in cluster}
    nodes = [(float(x), y, owner.get(x)) for x, y in leaves]
    branches, colors, widths = [], [], []
    for (left, right), height in zip(tree[:, :2].astype(int), heights, strict=True):
        (x0, y0, first), (x1, y1, second) = nodes[left], nodes[right]
        cluster = first if first == second else None
        nodes.append(((x0 + x1) / 2, height, cluster))
        branches.append([(x0, y0), (x0, height), (x1, height), (x1, y1)])
        colors.append(GREY if cluster is None else CLUSTER_COLORS[cluster % len(CLUSTER_COLORS)])
        widths.append(0.7 if cluster is None else 1.6)
    ax.add_collection(
        LineCollection(branches, colors=colors, linewidths=widths, gid="branches"), autolim=False
    )


def _mark_clusters(ax: Axes, joined: list[list[int]], count: int) -> None:
    size = float(np.clip(0.8 * size_in_points(ax)[0] / count, 2, 7))
    angles = np.linspace(0, np.pi, 25)
    for cluster, color in zip(joined, itertools.cycle(CLUSTER_COLORS)):
        style: dict = {"color": color, "transform": ax.get_xaxis_transform()}
        ax.plot(cluster, [_STRIP] * len(cluster), "o", markersize=size, gid="cluster", **style)
        for left, right in itertools.pairwise(cluster):
            # Longer arcs go deeper, so that they can be told apart.
            depth = _STRIP * (0.25 + 0.7 * math.sqrt((right - left - 1) / count))
            across = left + (right - left) * (1 - np.cos(angles)) / 2
            ax.plot(across, _STRIP - depth * np.sin(angles), linewidth=1, **style)


def _label_heights(ax: Axes, weakest: float, foot: float, *, has_zero: bool) -> None:
    steps = (1, 2, 5) if foot / weakest < 1000 else (1,)
    ticks = [step * 10.0**power for power in range(-6, 1) for step in steps]
    labels = {tick: f"{tick:g}" for tick in ticks if 1.3 * weakest <= tick <= min(foot, 1)}
    # A logarithmic axis has no zero, so the highest level stands in for it.
    if has_zero:
        labels[weakest] = "0"
    ax.set_yticks(list(labels), list(labels.values()))
    ax.minorticks_off()


def _label_leaves(ax: Axes, leaves: list[int]) -> None:
    """Leaves come in no order, so each keeps its label: upright, turned, or staggered in rows."""
    pitch, digits = size_in_points(ax)[0] / len(leaves), len(str(max(leaves)))
    upright = pitch > 7 * digits + 2
    font = 9 if upright else float(np.clip(pitch, _SMALLEST_FONT, 9))
    labels = list(map(str, leaves))
    ax.set_xticks(range(len(leaves)), labels, fontsize=font, rotation=0 if upright else 90)
    ax.tick_params(axis="x", length=0)
    rows = min(math.ceil(0.9 * font / pitch), 4)
    for index, tick in enumerate(ax.xaxis.get_major_ticks()):
        tick.set_pad(3 + index % rows * (0.65 * font * digits + 3))
