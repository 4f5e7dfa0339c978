"""The picture of the six-qubit comparison."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .matrices import UNMITIGATED
from .ours import ALONE, CALIBRATED, LINEAR
from .scores import Scores

# Okabe and Ito's palette: blue circles for ours, and a marker for each kind of rival.
_STYLES = {
    ALONE: ("#56B4E9", "o"),
    CALIBRATED: ("#0072B2", "o"),
    LINEAR: ("#000000", "."),
    "TREX": ("#E69F00", "D"),
    "TREX, stored": ("#D55E00", "D"),
    "mthree": ("#009E73", "s"),
    "Local": ("#F0C800", "s"),
    "Correlated": ("#CC79A7", "s"),
    UNMITIGATED: ("#777777", "x"),
}
# Errors below this are drawn on it, as are those of an exact method.
_LOWEST = 5e-4


def draw(results: Mapping[str, Mapping[str, Scores]]) -> Figure:
    """A row of panels for each budget, and a column for each score."""
    figure = Figure((12, 9), layout="constrained")
    grid = figure.subplots(len(results), 3, sharex="col", sharey="row")
    for row, (budget, by_device) in zip(grid, results.items(), strict=True):
        for ax, name in zip(row, by_device["independent"][ALONE], strict=True):
            _draw_panel(ax, by_device, name)
        row[0].set_ylabel(budget, fontsize="large")
        row[0].set_ylim(len(by_device) - 0.5, -0.5)
    for ax in grid[-1]:
        ax.set_xlabel("RMS error")
    entries = grid[-1, 0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=len(_STYLES), frameon=False)
    return figure


def _draw_panel(ax: Axes, by_device: Mapping[str, Scores], name: str) -> None:
    places = np.arange(len(by_device))
    for offset, method in zip(np.linspace(-0.36, 0.36, len(_STYLES)), _STYLES, strict=True):
        errors = [scores[method][name] for scores in by_device.values() if method in scores]
        if errors:
            color, marker = _STYLES[method]
            values, bars = [max(e.value, _LOWEST) for e in errors], [e.error for e in errors]
            style = {"color": color, "fmt": marker, "markersize": 4.5, "label": method}
            ax.errorbar(values, places + offset, xerr=bars, **style)
    for place in places[::2]:
        ax.axhspan(place - 0.5, place + 0.5, color="#F3F3F3", zorder=0)
    ax.set_yticks(places, list(by_device))
    ax.set(title=name, xscale="log")
    ax.spines[["top", "right"]].set_visible(False)
