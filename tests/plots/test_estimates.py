import numpy as np
import pytest
from matplotlib.figure import Figure

from qiskit_cremst import Mitigator, PauliData, ReadoutModel
from qiskit_cremst.plots import plot_estimates, plot_light_cone


def test_points_and_bars_are_the_values_and_their_errors():
    data = PauliData.from_counts(["Z"], [{"0": 9000, "1": 1000}])
    model = ReadoutModel.from_assignment_matrices([[[0.95, 0.05], [0.05, 0.95]]])
    mitigated, raw = (
        Mitigator(one, "linear").estimate(data, ["Z"]) for one in (model, ReadoutModel.ideal([0]))
    )
    given = Figure().subplots()
    assert plot_estimates(mitigated, raw, exact=[0.9 + 0j], labels="Z0", ax=given) is given
    for bars, name, gain in zip(given.containers, ("raw", "mitigated"), (1, 1 / 0.9), strict=True):
        points, _, (lines,) = bars
        assert bars.get_label() == name
        assert points.get_ydata()[0] == pytest.approx(0.8 * gain)
        assert lines.get_segments()[0][:, 1] == pytest.approx(gain * np.array([0.794, 0.806]), 1e-4)
    (exact,) = (lines for lines in given.collections if lines.get_label() == "exact")
    assert exact.get_segments()[0][:, 1].tolist() == [0.9, 0.9]


def test_nan_is_written_and_not_drawn():
    ax = plot_estimates([0.5, np.nan, 0.7], [0.4, 0.1, 0.6])
    assert [(text.get_text(), round(text.get_position()[0])) for text in ax.texts] == [("NaN", 1)]
    assert list(ax.containers[1][0].get_ydata()) == [0.5, 0.7]


def test_labels_stay_text():
    ax = plot_estimates([1, 1], [1, 1], labels=[r"$\nonsense{$", "a\x1b[2J"])
    ax.figure.draw_without_rendering()
    assert [label.get_text() for label in ax.get_xticklabels()] == [r"$\nonsense{$", r"a\x1b[2J"]


def test_thinned_labels_stay_at_their_values():
    ax = plot_estimates(np.ones(400), np.ones(400), labels=[f"Z{q}" for q in range(400)])
    names = [label.get_text() for label in ax.get_xticklabels()]
    assert 20 < len(names) < 100
    assert names == [f"Z{tick}" for tick in ax.get_xticks()]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"raw": [1]}, "2 mitigated values but 1 raw"),
        ({"exact": [1, 2, 3]}, "3 exact"),
        ({"exact": [1j, 1]}, "real numbers"),
        ({"labels": "ZZ"}, "1 labels"),
        ({"mitigated": []}, "one or more"),
    ],
)
def test_misfits_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        plot_estimates(**{"mitigated": [1, 1], "raw": [1, 1], **change})


def test_a_light_cone_draws_the_row_of_a_physical_qubit():
    counts = [{"000": 50, "101": 50}, {"000": 50, "011": 25, "111": 25}]
    mitigator = Mitigator(ReadoutModel.ideal([4, 9, 6]), "linear")
    sets = [PauliData.from_counts(["ZZZ"], [one], qubits=[4, 9, 6]) for one in counts]
    cone = [mitigator.correlations(d, [9, 4, 6], paulis="Z", connected=True) for d in sets]
    ax = plot_light_cone(cone, 4, times=[0.5, 1])
    assert ax.collections[0].get_array().filled(7) == pytest.approx(
        np.array([[0, 7, 1], [1, 7, 0.5]])
    )
    assert [label.get_text() for label in ax.get_xticklabels()] == ["9", "4", "6"]
    with pytest.raises(ValueError, match="hold 4"):
        plot_light_cone([np.eye(3)], 4)
