"""One picture for each study."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..scenarios import ISWAP, noise_strength
from .protocols import PER_PAIR, POOLED, TRUE_DETECTOR
from .published import MSE
from .scores import Score
from .studies import Outcome

# Okabe and Ito's palette, and a marker for each protocol.
_STYLES = {
    "none": ("#777777", "o"),
    "factorized": ("#F0C800", "P"),
    "two-point": ("#E69F00", "s"),
    "classical": ("#CC79A7", "D"),
    "correlated": ("#D55E00", "^"),
    "correlated, complete linkage": ("#009E73", "v"),
    PER_PAIR: ("#56B4E9", "o"),
    POOLED: ("#0072B2", "s"),
}


def by_pair(outcomes: Sequence[Outcome]) -> Figure:
    """Each pair's MSE and infidelity, with one column for each case."""
    figure = Figure((4 + 3.5 * len(outcomes), 5.5), layout="constrained")
    grid = figure.subplots(2, len(outcomes), sharex=True, sharey="row", squeeze=False)
    for (case, scores), (top, bottom) in zip(outcomes, grid.T, strict=True):
        places = np.arange(len(case.scenario.pairs))
        for name, score in scores.items():
            _draw(top, name, places, score.mse().mean(axis=0), linestyle="none")
            _draw(bottom, name, places, score.infidelity().mean(axis=0), linestyle="none")
        bottom.set_xticks(places, [f"{a}, {b}" for a, b in case.scenario.pairs], rotation=90)
        top.set(title=case.name, ylabel="MSE")
        bottom.set(xlabel="pair", ylabel="infidelity")
    return _finish(figure)


def sweep(outcomes: Sequence[Outcome]) -> Figure:
    """The mean MSE and infidelity against the noise strength."""
    figure = Figure((8, 3.9), layout="constrained")
    left, right = figure.subplots(1, 2)
    names = [case.name for case, _ in outcomes]
    strengths = list(map(noise_strength, names))
    for protocol in outcomes[0][1]:
        by_case = [scores[protocol] for _, scores in outcomes]
        _draw(left, protocol, strengths, [score.mse().mean() for score in by_case])
        _draw(right, protocol, strengths, [score.infidelity().mean() for score in by_case])
    published = [(noise_strength(name), value) for name in names for value in MSE[name].values()]
    left.plot(*np.transpose(published), "k_", markersize=14, label="published")
    label = "mean iSWAP probability" if names[0] in ISWAP else "angle θ / π"
    left.set(xlabel=label, xticks=strengths, ylabel="MSE")
    right.set(xlabel=label, xticks=strengths, ylabel="infidelity")
    return _finish(figure)


def ranked(outcomes: Sequence[Outcome]) -> Figure:
    """Each pair's MSE in the order of the two-point protocol's, as the paper draws it."""
    figure = Figure((9, 3.7), layout="constrained")
    (_, pure), (_, mixed) = outcomes
    panels: list[tuple[str, dict[str, Score], bool]] = [
        ("pure states", pure, False),
        ("mixed states", mixed, False),
        ("pure, with one-qubit observables", pure, True),
    ]
    for ax, (title, scores, single) in zip(figure.subplots(1, 3, sharey=True), panels, strict=True):
        errors = {name: score.mse(one_qubit=single).mean(axis=0) for name, score in scores.items()}
        order = np.argsort(errors["two-point"])
        errors.pop(TRUE_DETECTOR, None)
        for name, mse in errors.items():
            _draw(ax, name, np.arange(len(mse)), mse[order], linestyle="none", markersize=2.5)
        ax.set(title=title, xlabel="pair, by two-point MSE")
    figure.axes[0].set_ylabel("MSE")
    return _finish(figure)


def _draw(ax: Axes, name: str, x: Sequence | np.ndarray, y: Sequence, **style: object) -> None:
    color, marker = _STYLES[name]
    ax.semilogy(x, y, color=color, marker=marker, label=name, **{"markersize": 4.5} | style)
    ax.grid(True, color="#EEEEEE")
    ax.spines[["top", "right"]].set_visible(False)


def _finish(figure: Figure) -> Figure:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    columns = len(labels) if len(labels) <= 5 else 4
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)
    return figure
