"""Raw against mitigated values, and correlators over time."""

import math
from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from ..calibration.summary import printable
from ..drawing import CLUSTER_COLORS, axes_or_new, size_in_points
from ..mitigation.estimates import Correlations, Estimates

_BLUE, _ORANGE = CLUSTER_COLORS[:2]
_LONGEST_LABEL = 28


def plot_estimates(
    mitigated: Estimates | ArrayLike,
    raw: Estimates | ArrayLike,
    *,
    exact: ArrayLike | None = None,
    labels: Iterable[object] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw raw and mitigated values side by side, with bars of one standard error.

    A value that is NaN is written as such at the foot of the plot.

    Args:
        mitigated: The result of `Mitigator.estimate`, or plain values, which get no error bars.
        raw: The same without mitigation, as from ``Mitigator(ReadoutModel.ideal(qubits))``.
        exact: The true values, if known.
        labels: A name for each observable. The default is 0, 1, 2, ...
        ax: Where to draw. The default is a new figure.
    """
    corrected = _values(mitigated, "mitigated")
    count = len(corrected)
    uncorrected = _values(raw, "raw", count)
    true = None if exact is None else _values(exact, "exact", count)
    names = _names(labels, count)
    ax = axes_or_new(ax, float(np.clip(2 + 0.3 * count, 5, 14)), 4)
    places, pitch = np.arange(count), size_in_points(ax)[0] / count
    size = float(np.clip(pitch / 3, 2.5, 6))
    at_foot: dict = {"rotation": 90, "ha": "center", "va": "bottom"}
    at_foot["transform"] = ax.get_xaxis_transform()

    for source, values, name, marker, color, shift in (
        (raw, uncorrected, "raw", "s", _ORANGE, -0.15),
        (mitigated, corrected, "mitigated", "o", _BLUE, 0.15),
    ):
        known = np.isfinite(values)
        ax.errorbar(
            places[known] + shift,
            values[known],
            source.stds[known] if isinstance(source, Estimates) else None,
            fmt=marker,
            color=color,
            markersize=size,
            elinewidth=size / 5,
            capsize=size / 2 * (pitch > 12),
            label=name,
        )
        for place in places[~known] + shift:
            ax.text(place, 0.01, "NaN", color=color, fontsize=size + 3, **at_foot)
    if true is not None:
        ax.hlines(true, places - 0.4, places + 0.4, "black", linewidth=1, label="exact", zorder=1)

    step = math.ceil(10 / pitch) if labels is not None else 5 * math.ceil(6 / pitch)
    step = 1 if pitch > 20 else step
    rotation = 0 if 6 * max(map(len, names)) < pitch * step else 90
    as_written = {"parse_math": False, "usetex": False}
    ax.set_xticks(places[::step], names[::step], rotation=rotation, fontsize=9, **as_written)
    # The margin keeps the lowest values clear of the word NaN.
    ax.margins(y=0.08 if np.isfinite([corrected, uncorrected]).all() else 0.18)
    ax.set(xlim=(-0.6, count - 0.4), ylabel="expectation value")
    if labels is None:
        ax.set_xlabel("observable")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, fontsize="small")
    return ax


def plot_light_cone(
    correlations: Iterable[Correlations | ArrayLike],
    qubit: int,
    *,
    times: ArrayLike | None = None,
    paulis: str = "ZZ",
    limit: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one qubit's correlators with all others, over time. Its own, and NaN, are grey.

    Args:
        correlations: For each time, connected `Correlations`, or a matrix on the qubits 0, 1, ...
        qubit: The physical qubit whose row is drawn.
        times: The default is 0, 1, 2, ...
        paulis: Which of the matrices to draw.
        limit: The value of the deepest colour, to compare pictures. The default is the largest.
        ax: Where to draw. The default is a new figure.
    """
    given = list(correlations)
    matrices = [c.values.get(paulis, ()) if isinstance(c, Correlations) else c for c in given]
    size = len(np.atleast_1d(matrices[0])) if given else 0
    qubits = list(given[0].qubits if given and isinstance(given[0], Correlations) else range(size))
    steps = np.arange(len(given)) if times is None else np.asarray(times, float)
    shapes = {np.shape(matrix) for matrix in matrices}
    if shapes != {(len(qubits),) * 2} or qubit not in qubits or steps.shape != (len(given),):
        raise ValueError(f"Give one {paulis} matrix for each time, on qubits that hold {qubit}.")
    rows = np.real(np.array(matrices)[:, qubits.index(qubit)]).astype(float)
    rows[:, qubits.index(qubit)] = np.nan
    ax, limit = axes_or_new(ax, 5, 4), limit or np.nan_to_num(abs(rows)).max() or 1
    mesh = ax.pcolormesh(range(len(qubits)), steps, rows, cmap="RdBu_r", vmin=-limit, vmax=limit)
    ticks = range(0, len(qubits), math.ceil(20 * len(qubits) / size_in_points(ax)[0]))
    ax.set_xticks(ticks, [str(qubits[place]) for place in ticks])
    ax.set(xlabel="qubit", ylabel="time", facecolor="0.75")
    ax.figure.colorbar(mesh, ax=ax, label=f"{paulis} with qubit {qubit}")
    return ax


def _values(source: Estimates | ArrayLike, name: str, count: int | None = None) -> np.ndarray:
    values = np.atleast_1d(source.values if isinstance(source, Estimates) else source)
    # Qiskit's exact expectation values are complex numbers with no imaginary part.
    values = np.real_if_close(values, tol=1e6)
    if values.dtype.kind not in "iuf" or values.ndim != 1 or not len(values):
        raise ValueError(f"{name} must be Estimates, or a flat list of one or more real numbers.")
    if count not in (None, len(values)):
        raise ValueError(
            f"There are {count} mitigated values but {len(values)} {name} ones. Give one of each "
            "for every observable."
        )
    return values.astype(float)


def _names(labels: Iterable[object] | None, count: int) -> list[str]:
    given = range(count) if labels is None else [labels] if isinstance(labels, str) else labels
    names = [printable(label) for label in given]
    if len(names) != count:
        raise ValueError(
            f"There are {count} values but {len(names)} labels. Give one for every observable."
        )
    half = _LONGEST_LABEL // 2
    return [n if len(n) <= _LONGEST_LABEL else f"{n[:half]}…{n[1 - half :]}" for n in names]
