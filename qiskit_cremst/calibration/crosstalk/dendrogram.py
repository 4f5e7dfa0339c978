"""A calibration's links as a matrix, and the dendrogram of those or of its coefficients.

The experiment's analysis draws it, so it stands above `plots`, which exports it.
"""

from __future__ import annotations

import itertools
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...arguments import check_choice
from ...drawing import (
    CLUSTER_COLORS,
    CUT_DASHES,
    DRIFT_DOTS,
    GREY,
    VERMILION,
    axes_or_new,
    cluster_colors,
    size_in_points,
)
from ..result import Calibration
from .links import Link
from .partition import linkage_tree

if TYPE_CHECKING:
    from matplotlib.axes import Axes

VIEWS = ("links", "coefficients")
# A logarithmic scale has no zero, and with the noise taken off a significant link can have no size.
SMALLEST_SIZE = 1e-6
_SMALLEST_FONT = 6
# The share of the height below the leaves, where the clusters are marked.
_STRIP = 0.15
_NOISE_COLOR = "#C8C8C8"


class _Join(NamedTuple):
    """Two nodes, the height at which they meet, and the largest link between them, if any."""

    left: int
    right: int
    height: float
    link: Link | None


def plot_dendrogram(
    calibration: Calibration, *, show: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the tree in which qubits join, the strongest crosstalk lowest, above the clusters.

    Coloured dots joined by arcs are the clusters in use.

    Args:
        calibration: Of at least two qubits.
        show: With ``"links"``, two branches join at the size of the largest significant link
            between them, with a bar of one standard error, and without one they do not join.
            ``"coefficients"`` is the paper's tree and its cut, pale where no significant link
            backs a join. The default is that tree if it chose the clusters, and else the links.
        ax: Where to draw. The default is a new figure.
    """
    check_calibration(calibration)
    qubits, options = calibration.qubits, calibration.options
    if len(qubits) < 2:
        raise ValueError("A dendrogram needs at least two qubits. Use plot_povm for one.")
    origin = "given" if options["clusters"] is not None else options["clustering"]
    if show is None:
        show = "coefficients" if origin == "hierarchical" else "links"
    check_choice(show, "show", VIEWS)
    ax = axes_or_new(ax, float(np.clip(2 + 0.09 * len(qubits), 6, 16)), 4.5)

    order, joins = _tree(calibration, show)
    cuts = [1 - calibration.threshold] if show == "coefficients" else []
    weakest, foot = _scale_heights(ax, np.array([*(join.height for join in joins), *cuts]))
    ax.set_xlim(-0.8, len(qubits) - 0.2)
    place = {qubits[column]: index for index, column in enumerate(order)}
    colors = cluster_colors(calibration.clusters)
    joins = [join._replace(height=max(join.height, weakest)) for join in joins]
    _draw_joins(ax, joins, [(place[qubit], foot) for qubit in qubits], colors, bars=not cuts)
    _mark_clusters(ax, calibration.clusters, place, colors)
    _label_leaves(ax, list(place))

    if cuts:
        label = f"cut at d² = {calibration.threshold:.4f}"
        label += ", not used" * (origin != "hierarchical")
        ax.axhline(max(cuts[0], weakest), linestyle="-.", linewidth=1, color="black", label=label)
        note = " (unknown coefficients count as 0)" * bool(np.isnan(calibration.coefficients).any())
        ax.set(xlabel=f"physical qubit{note}", ylabel="correlation c = 1 − d²")
    else:
        ax.set(xlabel="physical qubit", ylabel="link size ± standard error")
    if not joins:
        ax.text(0.5, 0.55, "no significant link", transform=ax.transAxes, ha="center")
    if colors:
        ax.plot([], [], "o-", color=CLUSTER_COLORS[0], markersize=4, label=f"clusters ({origin})")
    _add_legend(ax, joins)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _tree(calibration: Calibration, show: str) -> tuple[list[int], list[_Join]]:
    """The columns from left to right, and the joins to draw. Nodes are numbered as in SciPy."""
    sizes, links = link_sizes(calibration), links_by_cell(calibration)
    if show == "links":
        tree = linkage_tree(sizes / max(sizes.max(), 1), "single")
    else:
        tree = linkage_tree(calibration.coefficients, calibration.options["linkage"])
    members, joins = [[column] for column in range(len(sizes))], []
    for left, right, distance in zip(*tree[:, :2].astype(int).T, tree[:, 2], strict=True):
        between = sizes[np.ix_(members[left], members[right])]
        row, column = np.unravel_index(between.argmax(), between.shape)
        link = links.get((members[left][row], members[right][column]))
        members.append(members[left] + members[right])
        if show == "coefficients":
            joins.append(_Join(left, right, 1 - distance, link))
        elif link is not None:
            joins.append(_Join(left, right, between.max(), link))
    # Trees that do not join stand in the order of their first columns.
    first: dict[int, int] = {}
    for part in members[: len(sizes) + len(joins)]:
        first |= dict.fromkeys(part, min(part))
    return sorted(members[-1], key=first.__getitem__), joins


def _scale_heights(ax: Axes, levels: np.ndarray) -> tuple[float, float]:
    """Make the axis logarithmic and falling. Return its weakest level, and that of the leaves."""
    known = levels[levels > SMALLEST_SIZE]
    weakest, foot = known.min(initial=0.1) / 1.5, 2 * known.max(initial=0.05)
    top = weakest / 1.3
    ax.set_yscale("log")
    ax.set_ylim(foot * (foot / top) ** (_STRIP / (1 - _STRIP)), top)
    steps = (1, 2, 5) if foot / weakest < 1000 else (1,)
    ticks = [step * 10.0**power for power in range(-6, 1) for step in steps if len(levels)]
    labels = {tick: f"{tick:g}" for tick in ticks if 1.3 * weakest <= tick <= min(foot, 1)}
    # A logarithmic axis has no zero, so the highest level stands in for it.
    if len(known) < len(levels):
        labels[weakest] = "0"
    ax.set_yticks(list(labels), list(labels.values()))
    ax.minorticks_off()
    return weakest, foot


def _draw_joins(
    ax: Axes,
    joins: list[_Join],
    leaves: list[tuple[float, float]],
    colors: dict[int, str],
    *,
    bars: bool,
) -> None:
    nodes = list(leaves)
    for left, right, height, link in joins:
        (x0, y0), (x1, y1) = nodes[left], nodes[right]
        middle = (x0 + x1) / 2
        nodes.append((middle, height))
        style = _style(link, colors)
        ax.plot([x0, x0, x1, x1], [y0, height, height, y1], gid="join", **style)
        if bars and link is not None and link.uncertainty is not None:
            span = [max(height - link.uncertainty, SMALLEST_SIZE), height + link.uncertainty]
            ax.plot([middle] * 2, span, "_-", color="black", linewidth=0.8, markersize=4, gid="bar")


def _style(link: Link | None, colors: dict[int, str]) -> dict[str, Any]:
    if link is None:
        return {"color": _NOISE_COLOR, "linewidth": 0.7}
    return {
        "color": colors[link.qubits[0]] if link.kept else VERMILION,
        "linestyle": DRIFT_DOTS if link.could_be_drift else "-" if link.kept else CUT_DASHES,
        "linewidth": 1.6 if link.kept else 1.2,
    }


def _mark_clusters(
    ax: Axes, clusters: tuple[tuple[int, ...], ...], place: dict[int, int], colors: dict[int, str]
) -> None:
    size = float(np.clip(0.8 * size_in_points(ax)[0] / len(place), 2, 7))
    angles = np.linspace(0, np.pi, 25)
    for cluster in clusters:
        color = colors.get(cluster[0])
        style: dict = {"color": color or GREY, "transform": ax.get_xaxis_transform()}
        places = sorted(place[qubit] for qubit in cluster)
        dots: dict = {"gid": "cluster"} if color else {"markerfacecolor": "white"}
        ax.plot(places, [_STRIP] * len(places), "o", markersize=size, **dots, **style)
        for left, right in itertools.pairwise(places):
            # Longer arcs go deeper, so that they can be told apart.
            depth = _STRIP * (0.25 + 0.7 * math.sqrt((right - left - 1) / len(place)))
            across = left + (right - left) * (1 - np.cos(angles)) / 2
            ax.plot(across, _STRIP - depth * np.sin(angles), linewidth=1, **style)


def _add_legend(ax: Axes, joins: list[_Join]) -> None:
    links = [join.link for join in joins if join.link is not None]
    if not all(link.kept for link in links):
        ax.plot([], [], color=VERMILION, linestyle=CUT_DASHES, label="cut link")
    if any(link.could_be_drift for link in links):
        ax.plot([], [], color=GREY, linestyle=DRIFT_DOTS, label="could be drift")
    if len(links) < len(joins):
        ax.plot([], [], color=_NOISE_COLOR, label="not significant")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=3,
            frameon=False,
            fontsize="small",
            columnspacing=1,
        )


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


def check_calibration(calibration: object) -> None:
    """Refuse anything but a `Calibration`."""
    if not isinstance(calibration, Calibration):
        raise TypeError(
            f"This plot needs a Calibration, not {type(calibration).__name__}. Get one from "
            "calibrate or Calibration.load."
        )


def links_by_cell(calibration: Calibration) -> dict[tuple[int, int], Link]:
    """Each link at both orders of its qubits' places in ``calibration.qubits``."""
    place = {qubit: index for index, qubit in enumerate(calibration.qubits)}
    return {
        (place[row], place[column]): link
        for link in calibration.links
        for row, column in (link.qubits, link.qubits[::-1])
    }


def link_sizes(calibration: Calibration, *, directed: bool = False) -> np.ndarray:
    """``[row, column]``: each link's size, and 0 where there is none.

    A directed size leaves out the shift of the column's qubit, if the link's parts are known.
    """
    sizes = np.zeros((len(calibration.qubits),) * 2)
    for (row, column), link in links_by_cell(calibration).items():
        if directed and link.shifts is not None:
            shift = link.shifts[link.qubits.index(calibration.qubits[row])]
            sizes[row, column] = math.hypot(link.covariance or 0, shift)
        else:
            sizes[row, column] = max(link.size, SMALLEST_SIZE)
    return sizes
