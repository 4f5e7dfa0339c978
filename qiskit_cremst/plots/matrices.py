"""Qubit-by-qubit matrices: readout correlations, and a state's correlators."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.patches import Patch, Rectangle

from ..calibration.crosstalk.dendrogram import check_calibration
from ..calibration.result import Calibration
from ..drawing import VERMILION, axes_or_new, size_in_points
from ..mitigation.estimates import Correlations
from .heatmap import add_colorbar, write_cells

_UNKNOWN_COLOR = "#999999"
# The points that a cell needs for a number, and for an outline.
_ROOM_FOR_NUMBER, _ROOM_FOR_OUTLINE = 24, 7


def plot_correlations(
    calibration: Calibration, *, directed: bool = False, ax: Axes | None = None
) -> Axes:
    """Draw the paper's correlation coefficients, in the order of ``calibration.qubits``.

    Where there is room, the cells hold their numbers, and pairs within a cluster are outlined.

    Args:
        calibration: The calibration.
        directed: Whether to show each column's effect on each row, not the mean of both directions.
        ax: Where to draw. The default is a new figure.
    """
    check_calibration(calibration)
    matrix = calibration.directed_coefficients if directed else calibration.coefficients
    scale = Normalize(0, np.nanmax(matrix) or 1)
    ax = _draw_matrix(ax, matrix, calibration.qubits, "Blues", scale, "correlation coefficient c")
    if directed:
        ax.set(xlabel="physical qubit that acts", ylabel="physical qubit whose readout changes")
    keys = []
    place = {qubit: index for index, qubit in enumerate(calibration.qubits)}
    pairs = [pair for own in calibration.clusters for pair in itertools.permutations(own, 2)]
    if pairs and _cell_size(ax, len(matrix)) >= _ROOM_FOR_OUTLINE:
        style: dict = {"fill": False, "edgecolor": VERMILION, "linewidth": 1.2}
        for row, column in pairs:
            ax.add_patch(Rectangle((place[column] - 0.5, place[row] - 0.5), 1, 1, **style))
        keys.append(Patch(label="same cluster", **style))
    _add_legend(ax, matrix, keys, "unknown")
    return ax


def plot_correlation_map(
    correlations: Correlations, paulis: str = "ZZ", *, ax: Axes | None = None
) -> Axes:
    """Draw one matrix of two-point correlators, on a scale from -1 to 1.

    Args:
        correlations: The result of `Mitigator.correlations`.
        paulis: The letter on the row's qubit, then the letter on the column's.
        ax: Where to draw. The default is a new figure.
    """
    if not isinstance(correlations, Correlations):
        raise TypeError(
            f"Pass the result of Mitigator.correlations, not {type(correlations).__name__}."
        )
    letters = str(paulis).upper()
    if letters not in correlations.values:
        raise ValueError(
            f"These correlations do not hold {paulis!r}. Choose from "
            f"{', '.join(correlations.values)}, or pass more paulis to Mitigator.correlations."
        )
    matrix, (first, second) = correlations.values[letters], tuple(letters)
    name = f"$\\langle {first}_i {second}_j \\rangle$"
    ax = _draw_matrix(ax, matrix, correlations.qubits, "RdBu_r", Normalize(-1, 1), name)
    ax.set(xlabel=f"physical qubit j ({second})", ylabel=f"physical qubit i ({first})")
    _add_legend(ax, matrix, [], "NaN")
    return ax


def _draw_matrix(
    ax: Axes | None,
    matrix: np.ndarray,
    qubits: Sequence[int],
    colors: str,
    scale: Normalize,
    name: str,
) -> Axes:
    count = len(qubits)
    side = float(np.clip(3.6 + 0.1 * count, 4, 8))
    ax = axes_or_new(ax, 1.1 * side + 1, side)
    palette = colormaps[colors].with_extremes(bad=_UNKNOWN_COLOR)
    # Dropping pixels would drop whole qubits, so a matrix too large for the figure is smoothed.
    cell = _cell_size(ax, count)
    smoothing = "nearest" if cell > 1 else "antialiased"
    image = ax.imshow(matrix, cmap=palette, norm=scale, interpolation=smoothing, origin="upper")
    add_colorbar(ax, image, name)
    if cell >= _ROOM_FOR_NUMBER:
        write_cells(ax, image, np.where(np.eye(count), np.nan, matrix), 3, min(cell / 3.6, 10))
    needed = math.ceil((6 * len(str(max(qubits))) + 3) / cell)
    step = needed if needed <= 2 else 5 * math.ceil(needed / 5)
    labels = list(map(str, qubits[::step]))
    ax.set_xticks(range(0, count, step), labels, fontsize=9)
    ax.set_yticks(range(0, count, step), labels, fontsize=9)
    ax.set(xlabel="physical qubit", ylabel="physical qubit")
    ax.grid(False)
    return ax


def _cell_size(ax: Axes, count: int) -> float:
    return min(size_in_points(ax)) / count


def _add_legend(ax: Axes, matrix: np.ndarray, keys: list[Patch], unknown: str) -> None:
    if np.isnan(matrix).any():
        keys = [*keys, Patch(color=_UNKNOWN_COLOR, label=unknown)]
    if keys:
        ax.legend(
            handles=keys,
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=2,
            frameon=False,
            fontsize="small",
        )
