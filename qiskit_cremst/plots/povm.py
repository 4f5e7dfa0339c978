"""The elements of a cluster's POVM."""

from collections.abc import Iterable
from numbers import Integral

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import SymLogNorm
from matplotlib.patches import Rectangle

from ..arguments import check_qubits
from ..calibration.result import Calibration
from ..drawing import GREY, axes_or_new, size_in_points
from ..limits import MAX_CLUSTER_SIZE
from ..model import ReadoutModel
from .matrices import add_colorbar, write_cells

_LINEAR_BELOW = 1e-3
_TICKS = (-1, -0.1, -0.01, -0.001, 0, 0.001, 0.01, 0.1, 1)
# By the number of qubits: the figure's size in inches.
_FIGURES = {1: (7, 3), 2: (8, 6.4), 3: (11, 5.6), 4: (10.2, 8.4), 5: (15.5, 7.6)}


def plot_povm(
    calibration_or_model: Calibration | ReadoutModel,
    qubit_or_cluster: int | Iterable[int],
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw a cluster's POVM as one tile for each outcome.

    An element is Hermitian, so its tile has the real parts on and above the diagonal, and the
    imaginary parts below. All that is off the diagonal is coherent error. The colours are
    logarithmic down to 0.001, so that it shows.

    Args:
        calibration_or_model: The detector.
        qubit_or_cluster: A physical qubit, which stands for its whole cluster, or all the qubits of
            a cluster, of which the first is the rightmost bit.
        ax: Where to draw. The default is a new figure.
    """
    cluster, povm = _select(calibration_or_model, qubit_or_cluster)
    width, size = len(cluster), len(povm)
    ax = axes_or_new(ax, *_FIGURES[width])
    columns, pitch = 2 ** ((width + 1) // 2), size + max(1, size // 4)
    corners = pitch * np.array([divmod(outcome, columns) for outcome in range(size)])
    sheet = np.full(corners[-1] + size, np.nan)
    for (top, left), element in zip(corners, povm, strict=True):
        tile = np.triu(element.real) + np.tril(element.imag, -1)
        sheet[top : top + size, left : left + size] = tile

    image = ax.imshow(
        sheet,
        cmap=colormaps["RdBu_r"].with_extremes(bad=(0, 0, 0, 0)),
        norm=SymLogNorm(_LINEAR_BELOW, linscale=0.5, vmin=-1, vmax=1),
        interpolation="nearest",
        origin="upper",
    )
    bar = add_colorbar(ax, image, "matrix entry")
    bar.set_ticks(_TICKS, labels=[f"{tick:g}".replace("-", "−") for tick in _TICKS])
    cell = float(min(size_in_points(ax) / np.array(sheet.shape[::-1])))
    if cell >= 24:
        write_cells(ax, image, sheet, 3, min(cell / 3.8, 10))
    states = [f"{index:0{width}b}" for index in range(size)]
    for (top, left), state in zip(corners - 0.5, states, strict=True):
        ax.add_patch(Rectangle((left, top), size, size, fill=False, color=GREY, clip_on=False))
        ax.annotate(
            f"outcome {state}",
            (left + size / 2, top),
            (0, 3),
            textcoords="offset points",
            ha="center",
            fontsize=min(10, cell * size / 9),
            annotation_clip=False,
        )

    step = next(2**power for power in range(12) if cell * 2**power >= 9)
    for axis, starts in ((ax.yaxis, corners[::columns, 0]), (ax.xaxis, corners[:columns, 1])):
        ticks = np.add.outer(starts, np.arange(0, size, step)).ravel()
        axis.set_ticks(ticks, states[::step] * len(starts), fontsize=9 if width < 3 else 7)
    ax.tick_params(length=0)
    ax.tick_params(axis="x", rotation=0 if width < 3 else 90)
    ax.spines[:].set_visible(False)
    ax.grid(False)
    order = f", qubit {cluster[0]} rightmost" * (width > 1)
    ax.set_title(f"POVM of qubit{'s' * (width > 1)} {', '.join(map(str, cluster))}{order}", pad=20)
    ax.set_xlabel("real parts on and above the diagonal, imaginary parts below")
    return ax


def _select(
    source: Calibration | ReadoutModel, wanted: int | Iterable[int]
) -> tuple[tuple[int, ...], np.ndarray]:
    model = source.model if isinstance(source, Calibration) else source
    if not isinstance(model, ReadoutModel):
        raise TypeError(f"Pass a Calibration or a ReadoutModel, not {type(source).__name__}.")
    single = isinstance(wanted, Integral)
    qubits = check_qubits([wanted] if single else wanted, "qubit_or_cluster")  # type: ignore[arg-type, list-item]
    cluster = next((members for members in model.clusters if qubits[0] in members), None)
    if cluster is None:
        raise ValueError(f"Qubit {qubits[0]} is not in the detector. Choose from its .qubits.")
    if single:
        qubits = cluster
    if set(qubits) != set(cluster):
        raise ValueError(
            f"Qubits {qubits} are not a cluster: qubit {qubits[0]} is in {cluster}. Name all of "
            "that, or plot a part of it from model.reduced(qubits)."
        )
    if len(qubits) > MAX_CLUSTER_SIZE:
        raise ValueError(
            f"A POVM of {len(qubits)} qubits is too large to draw. Plot up to {MAX_CLUSTER_SIZE} "
            "of them from model.reduced(qubits)."
        )
    return qubits, model.reduced(qubits).povms[0]
