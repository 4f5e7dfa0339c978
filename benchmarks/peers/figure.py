"""The picture of the six-qubit comparison."""

import numpy as np
from matplotlib.figure import Figure

from .small import TASKS, Errors

# Okabe and Ito's palette.
_COLORS = ("#0072B2", "#E69F00", "#F0E442", "#009E73", "#CC79A7", "#D55E00", "#999999")


def draw(results: dict[str, Errors]) -> Figure:
    figure = Figure((11, 3.6), layout="constrained")
    places = np.arange(len(results))
    for ax, task in zip(figure.subplots(1, len(TASKS), sharey=True), TASKS, strict=True):
        methods = results["independent"][task]
        for number, (method, color) in enumerate(zip(methods, _COLORS, strict=True)):
            own = [errors[task][method] for errors in results.values()]
            centres = places + 0.12 * (number - (len(methods) - 1) / 2)
            heights, bars = [rms.value for rms in own], [rms.error for rms in own]
            ax.bar(centres, heights, 0.11, yerr=bars, color=color, label=method, log=True)
        ax.set_xticks(places, list(results))
        ax.set_title(task)
        ax.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set(ylabel="RMS error", ylim=(1e-3, 5))
    entries = figure.axes[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=len(_COLORS), frameon=False)
    return figure
