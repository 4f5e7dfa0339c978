"""Clusters and links on a device's coupling map."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D
from matplotlib.patches import Circle
from qiskit.providers import BackendV2
from qiskit.transpiler import CouplingMap, Target

from ..arguments import check_qubits
from ..calibration.crosstalk.dendrogram import check_calibration
from ..calibration.result import Calibration
from ..drawing import (
    CLUSTER_COLORS,
    CUT_DASHES,
    DRIFT_DOTS,
    GREY,
    VERMILION,
    axes_or_new,
    cluster_colors,
    size_in_points,
)
from ..limits import MAX_QUBITS
from .layout import Edge, cluster_layout, device_layout

DeviceMap: TypeAlias = BackendV2 | Target | CouplingMap | Iterable[Sequence[int]]
Places = Mapping[int, np.ndarray]

_RADIUS = 0.33
_PALE = "#CCCCCC"
_NEARBY = 1.75
_KEYS_IN_A_ROW = 5


def plot_clusters(
    calibration: Calibration,
    backend_or_coupling_map: DeviceMap | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw the clusters, and the links that are kept inside them or cut between them.

    Only significant links are drawn. A link's width grows with its size, and it is dotted if drift
    could explain it. The view holds the calibrated qubits and their surroundings.

    Args:
        calibration: The calibration.
        backend_or_coupling_map: A backend, a ``Target``, a ``CouplingMap`` or a list of pairs.
            Without one, or if all qubits are coupled, the clusters are laid out side by side.
        ax: Where to draw. The default is a new figure.
    """
    check_calibration(calibration)
    places, couplers = _arrange(calibration, backend_or_coupling_map)
    calibrated = np.array([places[qubit] for qubit in calibration.qubits])
    first, last = calibrated.min(axis=0), calibrated.max(axis=0)
    near = {
        qubit: place
        for qubit, place in places.items()
        if (first - 1.1 <= place).all() and (place <= last + 1.1).all()
    }
    low, high = np.min([*near.values()], axis=0) - 0.7, np.max([*near.values()], axis=0) + 0.7
    inches = min(0.8, 9 / (high - low).max()) * (high - low)
    ax = axes_or_new(ax, max(inches[0], 5.5), inches[1] + 1.1)
    ax.set(xlim=(low[0], high[0]), ylim=(high[1], low[1]), aspect="equal")
    ax.set(xticks=[], yticks=[], frame_on=False)
    widest = (f"widest link: {link.describe()}" for link in calibration.links)
    ax.set_xlabel(next(widest, "no significant link"), fontsize="small")
    unit = float(min(size_in_points(ax) / (high - low)))

    lines = [(places[one], places[other]) for one, other in couplers]
    ax.add_collection(LineCollection(lines, colors=_PALE, zorder=0, gid="couplers"), autolim=False)
    colors = cluster_colors(calibration.clusters)
    for cluster in calibration.clusters:
        for pair in _spanning_pairs(cluster, places):
            width = unit * (0.4 if _length(pair, places) < _NEARBY else 0.2)
            ax.plot(*_path(pair, places), color=_tint(colors[pair[0]]), linewidth=width, zorder=1)
    largest = max((link.size for link in calibration.links), default=1)
    for link in calibration.links:
        ax.plot(
            *_path(link.qubits, places),
            color=colors[link.qubits[0]] if link.kept else VERMILION,
            linestyle=DRIFT_DOTS if link.could_be_drift else "-" if link.kept else CUT_DASHES,
            linewidth=max(1, min(unit, 40) * (0.04 + 0.1 * link.size / largest)),
            gid=f"{'kept' if link.kept else 'cut'} {link.qubits}",
        )
    _draw_qubits(ax, near, set(calibration.qubits), colors, unit)
    _add_legend(ax, calibration, uncalibrated=len(near) > len(calibrated))
    return ax


def _arrange(calibration: Calibration, device: DeviceMap | None) -> tuple[Places, list[Edge]]:
    count, couplers = _coupling(device)
    if count and (outside := [qubit for qubit in calibration.qubits if qubit >= count]):
        raise ValueError(
            f"The calibration has qubit {outside[0]}, but the device has only {count} qubits. "
            "Pass the device that was calibrated."
        )
    if not couplers or (count > 3 and len(couplers) == count * (count - 1) // 2):
        return cluster_layout(calibration.clusters, [link.qubits for link in calibration.links]), []
    return dict(enumerate(device_layout(count, couplers))), couplers


def _coupling(device: DeviceMap | None) -> tuple[int, list[Edge]]:
    """The number of qubits and the undirected edges; 0 and none if there is no map."""
    if isinstance(device, BackendV2):
        device = device.coupling_map
    elif isinstance(device, Target):
        device = device.build_coupling_map()
    if device is None:
        return 0, []
    try:
        pairs = [check_qubits(pair, "a coupler") for pair in device]
        edges = sorted({(min(first, second), max(first, second)) for first, second in pairs})
    except (TypeError, ValueError):
        raise TypeError(
            "Pass a backend, a Target, a CouplingMap or a list of pairs of qubits, not "
            f"{device!r:.60}."
        ) from None
    known = device.size() if isinstance(device, CouplingMap) else 0
    count = max([known, *(high + 1 for _, high in edges)])
    if count > MAX_QUBITS:
        raise ValueError(f"The device is past the limit of {MAX_QUBITS:,} qubits. Pass no map.")
    return count, edges


def _spanning_pairs(cluster: Sequence[int], places: Places) -> list[Edge]:
    """The shortest pairs that hold a cluster together, which a given one may do without links."""
    reached, pairs = [cluster[0]], []
    while rest := [qubit for qubit in cluster if qubit not in reached]:
        first, second = min(itertools.product(reached, rest), key=lambda p: _length(p, places))
        reached.append(second)
        pairs.append((min(first, second), max(first, second)))
    return pairs


def _length(pair: Edge, places: Places) -> float:
    return float(np.linalg.norm(places[pair[1]] - places[pair[0]]))


def _path(pair: Edge, places: Places) -> np.ndarray:
    """``[2, point]``. A long path bends, so that it does not seem to join the qubits on its way."""
    start, step = places[pair[0]], places[pair[1]] - places[pair[0]]
    share = np.linspace(0, 1, 25)
    bulge = 0 if (length := _length(pair, places)) < _NEARBY else 0.55 / length
    aside = np.outer((step[1], -step[0]), 4 * bulge * share * (1 - share))
    return start[:, None] + np.outer(step, share) + aside


def _tint(color: str) -> tuple[float, float, float]:
    red, green, blue = (0.6 + 0.4 * part for part in to_rgb(color))
    return red, green, blue


def _draw_qubits(
    ax: Axes, places: Places, calibrated: set[int], colors: Mapping[int, str], unit: float
) -> None:
    font = min(12, unit * (0.4 if max(places) < 100 else 0.32))
    for qubit, (x, y) in places.items():
        face = _tint(colors[qubit]) if qubit in colors else "white"
        edge = colors.get(qubit, GREY if qubit in calibrated else _PALE)
        ax.add_patch(
            Circle((x, y), _RADIUS, facecolor=face, edgecolor=edge, zorder=3, gid=f"qubit {qubit}")
        )
        ink = "black" if qubit in calibrated else "#AAAAAA"
        ax.text(x, y, str(qubit), color=ink, fontsize=font, ha="center", va="center_baseline")


def _add_legend(ax: Axes, calibration: Calibration, *, uncalibrated: bool) -> None:
    def qubit(label: str, face: object, edge: str) -> Line2D:
        style: dict = {"markerfacecolor": face, "markeredgecolor": edge, "markersize": 9}
        return Line2D([], [], marker="o", linestyle="", label=label, **style)

    blue, sizes = CLUSTER_COLORS[0], set(map(len, calibration.clusters))
    links = calibration.links
    kept, doubtful = {link.kept for link in links}, any(link.could_be_drift for link in links)
    keys = [
        (max(sizes) > 1, qubit("in a cluster", _tint(blue), blue)),
        (1 in sizes, qubit("alone", "white", GREY)),
        (uncalibrated, qubit("not calibrated", "white", _PALE)),
        (True in kept, Line2D([], [], color=blue, linewidth=2, label="kept link")),
        (False in kept, Line2D([], [], color=VERMILION, linestyle=CUT_DASHES, label="cut link")),
        (doubtful, Line2D([], [], color=GREY, linestyle=DRIFT_DOTS, label="could be drift")),
    ]
    handles = [key for present, key in keys if present]
    ax.legend(
        handles=handles,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=len(handles) if len(handles) <= _KEYS_IN_A_ROW else 3,
        frameon=False,
        fontsize="small",
        columnspacing=1,
        handletextpad=0.4,
    )
