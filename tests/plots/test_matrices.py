import numpy as np
import pytest
from qiskit import QuantumCircuit

from qiskit_cremst import Mitigator, ReadoutModel
from qiskit_cremst.plots import plot_correlation_map, plot_correlations, plot_povm
from qiskit_cremst.simulation import BlockSampler, coherent_povm, joint_flip_povm


def shown(ax):
    return ax.images[0].get_array().filled(np.nan)


def texts(labels):
    return [label.get_text() for label in labels]


def marked(ax, name):
    centres = (patch.get_center() for patch in ax.patches if patch.get_gid() == name)
    return {(round(y), round(x)) for x, y in centres}


def test_correlations_stand_at_their_physical_qubits(calibration):
    ax = plot_correlations(calibration, show="coefficients")
    np.testing.assert_array_equal(shown(ax), calibration.coefficients)
    assert texts(ax.get_xticklabels()) == texts(ax.get_yticklabels()) == ["16", "2", "4", "3", "5"]
    assert marked(ax, "cluster") == {(0, 3), (3, 0), (1, 4), (4, 1)}


def test_only_significant_links_have_a_colour_and_each_has_its_error(calibration):
    ax = plot_correlations(calibration)
    colors = ax.images[0].to_rgba(shown(ax))[..., :3]
    assert set(map(tuple, np.argwhere(colors.min(axis=2) < 0.9))) == marked(ax, "cluster")
    assert np.sum((colors == 1).all(axis=2)) == 25 - 4
    (joint,) = (link for link in calibration.links if link.qubits == (2, 5))
    written = {text.get_position(): text.get_text() for text in ax.texts}
    assert written[1, 4] == f"{joint.size:.4f}\n±{joint.uncertainty:.4f}"


def test_an_independent_device_is_blank(independent):
    ax = plot_correlations(independent)
    assert (ax.images[0].to_rgba(shown(ax)) == 1).all()
    assert texts(ax.texts) == ["no significant link"]


def test_a_directed_link_stands_in_the_row_of_the_shifted_qubit(drifting):
    sizes = shown(plot_correlations(drifting, directed=True))
    assert (sizes[0, 1], sizes[1, 0]) == (pytest.approx(0.1, rel=0.05), 0)


def test_cut_and_doubtful_links_are_marked(capped, drifting):
    assert len(marked(plot_correlations(capped), "cut link")) == 4
    assert marked(plot_correlations(drifting), "could be drift") == {(2, 3), (3, 2)}
    with pytest.raises(ValueError, match="coefficients"):
        plot_correlations(capped, show="noise")


def test_directed_correlations_have_the_source_in_the_column(calibration):
    ax = plot_correlations(calibration, directed=True, show="coefficients")
    np.testing.assert_array_equal(shown(ax), calibration.directed_coefficients)
    written = {text.get_position(): float(text.get_text()) for text in ax.texts}
    assert written[3, 0] == pytest.approx(calibration.directed_coefficients[0, 3], abs=5e-4)
    assert "acts" in ax.get_xlabel()


def test_unknown_correlations_are_named(wide):
    ax = plot_correlations(wide)
    assert np.isnan(shown(ax)[0, 1])
    assert texts(ax.get_legend().get_texts()) == ["not significant", "unknown"]
    assert texts(ax.get_xticklabels()) == [str(qubit) for qubit in range(0, 156, 10)]


def test_correlation_map_has_the_first_letter_on_the_row():
    model, circuit = ReadoutModel.ideal([1, 4]), QuantumCircuit(5)
    circuit.h(1)
    circuit.x(4)
    mitigator = Mitigator(model, "linear")
    data = mitigator.plan_correlations(paulis="XZ").run(circuit, BlockSampler(model, seed=1))
    correlations = mitigator.correlations(data, paulis="XZ")
    ax = plot_correlation_map(correlations, "xz")
    np.testing.assert_allclose(shown(ax), [[0, -1], [0, 0]], atol=0.03)
    assert texts(ax.get_yticklabels()) == ["1", "4"]
    assert ax.images[0].get_clim() == (-1, 1)
    with pytest.raises(ValueError, match="Choose from XX, XZ, ZX, ZZ"):
        plot_correlation_map(correlations, "YY")
    with pytest.raises(TypeError, match=r"Mitigator\.correlations"):
        plot_correlation_map(correlations.values)


def test_povm_shows_a_small_rotation():
    angle = 0.02
    ax = plot_povm(ReadoutModel([(7,)], [coherent_povm(1, angle)]), 7)
    stay, flip, turn = np.cos(angle / 2) ** 2, np.sin(angle / 2) ** 2, np.sin(angle) / 2
    expected = [[stay, 0, np.nan, flip, 0], [-turn, flip, np.nan, turn, stay]]
    np.testing.assert_allclose(shown(ax), expected, atol=1e-12)
    # An entry of 0.01 takes more than a third of the way from white to full colour.
    assert ax.images[0].norm(turn) > 0.5 + 0.5 / 3
    assert ax.get_title() == "POVM of qubit 7"


def test_povm_follows_the_order_of_the_qubits_given():
    noisy = np.kron(np.eye(2), [[0.9, 0.2], [0.1, 0.8]])
    model = ReadoutModel.from_assignment_matrices([noisy], [5, 2])
    for qubits, first_element in ((2, [0.9, 0.2, 0, 0]), ((2, 5), [0.9, 0, 0.2, 0])):
        ax = plot_povm(model, qubits)
        np.testing.assert_allclose(shown(ax)[:4, :4], np.diag(first_element))
    assert "qubit 2 rightmost" in ax.get_title()
    titles = {text.get_text(): text.xy for text in ax.texts if "outcome" in text.get_text()}
    assert titles["outcome 01"] == (6.5, -0.5)
    np.testing.assert_allclose(shown(ax)[:4, 5:], np.diag([0, 0.9, 0, 0.2]))


@pytest.mark.parametrize(
    ("qubits", "message"), [(9, "not in the detector"), ((3, 4), "not a cluster"), ([], "empty")]
)
def test_povm_refuses_what_is_no_cluster(calibration, qubits, message):
    with pytest.raises(ValueError, match=message):
        plot_povm(calibration, qubits)


def test_povm_refuses_a_cluster_too_large_to_draw():
    with pytest.raises(ValueError, match=r"model\.reduced"):
        plot_povm(ReadoutModel([range(6)], [joint_flip_povm(6, 0.1)]), 0)
