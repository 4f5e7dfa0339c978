import itertools

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

from qiskit_cremst import Calibration
from qiskit_cremst.plots import plot_dendrogram


def test_heights_are_the_coefficients(calibration):
    ax = plot_dendrogram(calibration)
    leaves = [int(label.get_text()) for label in ax.get_xticklabels()]
    first, *_, root = ax.collections[0].get_segments()
    assert {leaves[int(x)] for x in first[:, 0]} == {3, 16}
    assert first[1, 1] == pytest.approx(calibration.coefficients[0, 3])
    assert root[1, 1] == pytest.approx(calibration.coefficients[np.triu_indices(5, 1)].min())
    assert ax.get_yscale() == "log"
    assert ax.yaxis_inverted()
    (cut,) = (line for line in ax.lines if line.get_label().startswith("cut"))
    assert cut.get_ydata()[0] == pytest.approx(1 - calibration.threshold)
    assert "not used" in cut.get_label()


def test_the_marked_clusters_are_those_in_use(calibration):
    ax = plot_dendrogram(calibration)
    leaves = [int(label.get_text()) for label in ax.get_xticklabels()]
    marks = [line.get_xdata() for line in ax.lines if line.get_gid() == "cluster"]
    assert sorted(sorted(leaves[x] for x in mark) for mark in marks) == [[2, 5], [3, 16]]


@pytest.mark.parametrize("threshold", [0, 1])
def test_an_extreme_cut_stays_in_view(threshold):
    labels = ["00", "01", "10", "11"]
    counts = [{label: 100} for label in labels]
    ax = plot_dendrogram(
        Calibration.from_counts(labels, counts, clustering="hierarchical", threshold=threshold)
    )
    (cut,) = (line for line in ax.lines if line.get_label().startswith("cut"))
    assert min(ax.get_ylim()) < cut.get_ydata()[0] < max(ax.get_ylim())
    assert "not used" not in cut.get_label()


def test_every_leaf_of_a_wide_device_is_legible_in_a_small_figure(wide):
    given = Figure().subplots()
    assert plot_dendrogram(wide, ax=given) is given
    assert not pyplot.get_fignums()
    assert "unknown" in given.get_xlabel()
    given.figure.draw_without_rendering()
    labels = given.get_xticklabels()
    assert sorted(int(label.get_text()) for label in labels) == list(range(156))
    boxes = [label.get_window_extent().padded(-1) for label in labels]
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))


def test_bad_input_is_refused(calibration):
    with pytest.raises(ValueError, match="at least two"):
        plot_dendrogram(Calibration.from_counts(["0", "1"], [{"0": 99}, {"1": 99}]))
    with pytest.raises(TypeError, match="needs a Calibration"):
        plot_dendrogram(calibration.model)
