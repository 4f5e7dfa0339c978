"""Pictures of matrices: readout correlations, and a state's correlators."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colorbar import Colorbar
from matplotlib.colors import Colormap, ListedColormap, Normalize
from matplotlib.image import AxesImage
from matplotlib.patches import Patch, Rectangle

from ..arguments import check_choice
from ..calibration.crosstalk.dendrogram import (
    SMALLEST_SIZE,
    VIEWS,
    check_calibration,
    link_sizes,
    links_by_cell,
)
from ..calibration.result import Calibration
from ..drawing import (
    CLUSTER_COLORS,
    CUT_DASHES,
    VERMILION,
    axes_or_new,
    cluster_colors,
    size_in_points,
)
from ..mitigation.estimates import Correlations

_UNKNOWN_COLOR, _GRID_COLOR = "#999999", "#CCCCCC"
# The scale of links starts this far along its colours, so that the smallest stands out from white.
_PALEST_LINK = 0.3
# In points. A link is drawn no smaller, however many qubits there are.
_LEAST_DOT = 2
# The points that a cell needs for a number, and for an outline.
_ROOM_FOR_NUMBER, _ROOM_FOR_OUTLINE = 24, 7
_LUMINANCE = (0.299, 0.587, 0.114, 0)


def plot_correlations(
    calibration: Calibration, *, directed: bool = False, show: str = "links", ax: Axes | None = None
) -> Axes:
    """Draw the crosstalk of every pair of qubits, in the order of ``calibration.qubits``.

    Where there is room, the cells hold their numbers. Pairs within a cluster are then outlined in
    its colour, and links that drift could explain are hatched.

    Args:
        calibration: The calibration.
        directed: Whether to show each column's effect on each row alone. Of a link, that is its
            covariance and the shift of the row's qubit.
        show: ``"links"`` is the size of each significant link, with its standard error; all other
            pairs are white. ``"coefficients"`` are the paper's, which include their noise.
        ax: Where to draw. The default is a new figure.
    """
    check_calibration(calibration)
    check_choice(show, "show", VIEWS)
    coefficients = calibration.directed_coefficients if directed else calibration.coefficients
    if show == "links":
        matrix = link_sizes(calibration, directed=directed)
        matrix[(matrix == 0) & np.isnan(coefficients)] = np.nan
        ax = _draw_links(ax, matrix, calibration, with_errors=not directed)
    else:
        matrix, scale = coefficients, Normalize(0, np.nanmax(coefficients) or 1)
        name = "correlation coefficient c, with its noise"
        ax = _draw_matrix(ax, matrix, calibration.qubits, colormaps["Purples"], scale, name)
        _write_numbers(ax, matrix)
    if directed:
        ax.set(xlabel="physical qubit that acts", ylabel="physical qubit whose readout changes")
    keys = []
    if _cell_size(ax, len(matrix)) >= _ROOM_FOR_OUTLINE:
        keys = [*_outline_clusters(ax, calibration), *_mark_links(ax, calibration, matrix)]
    if show == "links":
        keys.append(Patch(facecolor="white", edgecolor=_GRID_COLOR, label="not significant"))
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
    ax = _draw_matrix(ax, matrix, correlations.qubits, colormaps["RdBu_r"], Normalize(-1, 1), name)
    _write_numbers(ax, matrix)
    ax.set(xlabel=f"physical qubit j ({second})", ylabel=f"physical qubit i ({first})")
    _add_legend(ax, matrix, [], "NaN")
    return ax


def _draw_links(
    ax: Axes | None, sizes: np.ndarray, calibration: Calibration, *, with_errors: bool
) -> Axes:
    shades = colormaps["Purples"](np.linspace(_PALEST_LINK, 1, 256))
    palette = ListedColormap(shades).with_extremes(under="white")
    # A size of 0 falls just below the scale.
    scale = Normalize(SMALLEST_SIZE / 2, np.nanmax(sizes) or 1)
    linked = sizes > 0
    name = "link size" if linked.any() else None
    ax = _draw_matrix(ax, sizes, calibration.qubits, palette, scale, name)
    cell = _cell_size(ax, len(sizes))
    if not linked.any():
        ax.text(0.5, 0.5, "no significant link", transform=ax.transAxes, ha="center", va="center")
    if cell < _LEAST_DOT:
        rows, columns = np.nonzero(linked)
        colors = palette(scale(sizes[linked]))
        ax.scatter(columns, rows, s=_LEAST_DOT**2, c=colors, marker="s", linewidths=0)
    errors = {
        cell: link.uncertainty
        for cell, link in links_by_cell(calibration).items()
        if with_errors and link.uncertainty is not None
    }
    _write_numbers(ax, np.where(linked, sizes, np.nan), 4, errors)
    return ax


def _outline_clusters(ax: Axes, calibration: Calibration) -> Iterator[Patch]:
    """Outline the pairs within each cluster, and yield the legend's key."""
    place = {qubit: index for index, qubit in enumerate(calibration.qubits)}
    colors = cluster_colors(calibration.clusters)
    for cluster in calibration.clusters:
        for row, column in itertools.permutations(cluster, 2):
            _frame(ax, place[row], place[column], edgecolor=colors[row], linewidth=2, gid="cluster")
    if colors:
        yield Patch(fill=False, edgecolor=CLUSTER_COLORS[0], linewidth=2, label="same cluster")


def _mark_links(ax: Axes, calibration: Calibration, matrix: np.ndarray) -> Iterator[Patch]:
    """Mark the links that are cut or could be drift, and yield the legend's keys."""
    links = {cell: link for cell, link in links_by_cell(calibration).items() if matrix[cell] > 0}
    hatched: dict = {"hatch": "////", "edgecolor": (1, 1, 1, 0.6), "linewidth": 0}
    dashed: dict = {"edgecolor": VERMILION, "linestyle": CUT_DASHES, "linewidth": 1}
    for label, cells, style in (
        ("could be drift", [cell for cell in links if links[cell].could_be_drift], hatched),
        ("cut link", [cell for cell in links if not links[cell].kept], dashed),
    ):
        for cell in cells:
            _frame(ax, *cell, gid=label, **style)
        if cells:
            yield Patch(facecolor=colormaps["Purples"](0.5), label=label, **style)


def _frame(ax: Axes, row: int, column: int, **style: Any) -> None:
    """A little inside its cell, so that the frames of neighbours do not cover each other."""
    ax.add_patch(Rectangle((column - 0.46, row - 0.46), 0.92, 0.92, fill=False, **style))


def _write_numbers(
    ax: Axes,
    matrix: np.ndarray,
    digits: int = 3,
    errors: Mapping[tuple[int, int], float] | None = None,
) -> None:
    if (cell := _cell_size(ax, len(matrix))) >= _ROOM_FOR_NUMBER:
        values = np.where(np.eye(len(matrix)), np.nan, matrix)
        write_cells(ax, ax.images[-1], values, digits, min(cell / (1.3 * digits), 10), errors)


def _draw_matrix(
    ax: Axes | None,
    matrix: np.ndarray,
    qubits: Sequence[int],
    palette: Colormap,
    scale: Normalize,
    name: str | None,
) -> Axes:
    """The image and its axes, and a colour bar if it has a name."""
    count = len(qubits)
    side = float(np.clip(3.6 + 0.1 * count, 4, 8))
    ax = axes_or_new(ax, 1.1 * side + 1, side)
    palette = palette.with_extremes(bad=_UNKNOWN_COLOR)
    # Dropping pixels would drop whole qubits, so a matrix too large for the figure is smoothed.
    cell = _cell_size(ax, count)
    smoothing = "nearest" if cell > 1 else "antialiased"
    image = ax.imshow(matrix, cmap=palette, norm=scale, interpolation=smoothing, origin="upper")
    if name is not None:
        add_colorbar(ax, image, name)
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
        style: dict = {"ncols": 2, "frameon": False, "fontsize": "small"}
        ax.legend(handles=keys, loc="lower left", bbox_to_anchor=(0, 1), **style)


def add_colorbar(ax: Axes, image: AxesImage, label: str) -> Colorbar:
    """A bar as high as the image. It is part of ``ax``, so it fits into any figure."""
    rows, columns = image.get_size()
    scale = rows / columns
    bar = ax.inset_axes((1 + 0.04 * scale, 0, 0.04 * scale, 1))
    return ax.figure.colorbar(image, cax=bar, label=label)


def write_cells(
    ax: Axes,
    image: AxesImage,
    values: np.ndarray,
    digits: int,
    font: float,
    errors: Mapping[tuple[int, int], float] | None = None,
) -> None:
    """Write each value that is not NaN into its cell, in black or white, above any error."""
    dark = image.to_rgba(np.nan_to_num(values)) @ _LUMINANCE < 0.5
    for row, column in np.argwhere(~np.isnan(values)):
        error = (errors or {}).get((row, column))
        ax.text(
            column,
            row,
            f"{values[row, column]:z.{digits}f}".replace("-", "−")
            + ("" if error is None else f"\n±{error:.{digits}f}"),
            color="white" if dark[row, column] else "black",
            fontsize=font,
            ha="center",
            va="center",
        )
