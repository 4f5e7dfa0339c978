import itertools

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure

from qiskit_cremst import Calibration
from qiskit_cremst.plots import plot_clusters, plot_correlations, plot_dendrogram


def lines(ax, name):
    return [line for line in ax.lines if line.get_gid() == name]


def test_qubits_join_at_the_size_of_their_link_and_only_there(calibration):
    ax = plot_dendrogram(calibration)
    leaves = [int(label.get_text()) for label in ax.get_xticklabels()]
    for link, join, bar in zip(calibration.links, lines(ax, "join"), lines(ax, "bar"), strict=True):
        assert {leaves[int(x)] for x in join.get_xdata()} == set(link.qubits)
        assert join.get_ydata()[1] == link.size
        assert bar.get_ydata() == pytest.approx(link.size + link.uncertainty * np.array([-1, 1]))


def test_an_independent_device_has_no_tree_but_one_of_noise(independent):
    assert not lines(plot_dendrogram(independent), "join")
    ax = plot_dendrogram(independent, show="coefficients")
    (key,) = (line for line in ax.lines if line.get_label() == "not significant")
    assert [join.get_color() for join in lines(ax, "join")] == [key.get_color()] * 5


def test_what_could_be_drift_is_dotted(drifting):
    for ax in (plot_dendrogram(drifting), plot_clusters(drifting)):
        drawn = [line for line in ax.lines if str(line.get_gid()).startswith(("join", "kept"))]
        assert [line.is_dashed() for line in drawn] == [False, True]
        assert "could be drift" in [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_cluster_has_one_colour_in_all_pictures(calibration):
    tree = plot_dendrogram(calibration)
    leaves = [int(label.get_text()) for label in tree.get_xticklabels()]
    in_tree = {
        leaves[x]: to_rgba(dots.get_color())
        for dots in lines(tree, "cluster")
        for x in dots.get_xdata()
    }
    in_matrix = {
        calibration.qubits[round(frame.get_center()[0])]: frame.get_edgecolor()
        for frame in plot_correlations(calibration).patches
    }
    on_map = {c.get_gid(): c.get_edgecolor() for c in plot_clusters(calibration).patches}
    assert in_tree == in_matrix == {qubit: on_map[f"qubit {qubit}"] for qubit in (2, 3, 5, 16)}
    assert in_tree[2] != in_tree[3]


def test_heights_are_the_coefficients(calibration):
    ax = plot_dendrogram(calibration, show="coefficients")
    leaves = [int(label.get_text()) for label in ax.get_xticklabels()]
    first, *_, root = (line.get_xydata() for line in lines(ax, "join"))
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
    assert plot_dendrogram(wide, show="coefficients", ax=given) is given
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
