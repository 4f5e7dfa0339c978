"""Users' data and options: the clean result, or an error that names the cause."""

import numpy as np
import pytest
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_cremst import Calibration, ReadoutModel, calibrate
from qiskit_cremst.simulation import random_povm

from ..execution.support import LocalSampler
from ..reference import calibration_counts, calibration_of, distance, labels

PAIR = ReadoutModel([(7, 2)], [random_povm(2, 0.4, seed=0)])


@pytest.mark.parametrize("alphabet", ["0abc", "01+r", "01+-rl", "1-lb"])
def test_any_complete_preparations_give_the_detector(alphabet):
    assert distance(calibration_of(PAIR, 10**10, alphabet=alphabet).model, PAIR) < 1e-4


def test_label_case_repeats_and_qubit_order_do_not_matter():
    preparations = labels("0abc", 2)
    counts = calibration_counts(PAIR, preparations, 10**9, qubits=[7, 2])
    doubled = [*preparations, *map(str.upper, preparations)]
    calibration = Calibration.from_counts(doubled, counts * 2, qubits=np.array([7, 2]))
    assert (calibration.qubits, calibration.clusters) == ((7, 2), ((2, 7),))
    assert distance(calibration.model, PAIR) < 1e-4


def test_a_qubit_in_basis_states_gets_a_classical_detector_beside_a_coherent_one():
    model = ReadoutModel([(0,), (1,)], [random_povm(1, 0.4, seed=k) for k in (1, 2)])
    preparations = [high + low for high in "01" for low in "0abc"]
    fitted = Calibration.from_counts(preparations, calibration_counts(model, preparations, 10**9))
    assert np.allclose(fitted.model.povms[0], model.povms[0], atol=1e-4)
    assert np.allclose(fitted.model.povms[1], model.classical().povms[1], atol=1e-4)


def test_two_circuits_calibrate_independent_qubits_and_leave_the_pairs_unknown():
    counts = [{"00": 900, "01": 100}, {"11": 800, "01": 200}]
    calibration = Calibration.from_counts(["00", "11"], counts)
    expected = [[[0.9, 0], [0.1, 1]], [[1, 0.2], [0, 0.8]]]
    assert np.allclose(calibration.model.assignment_matrices, expected, atol=1e-4)
    assert np.isnan(calibration.coefficients[0, 1])


@pytest.mark.parametrize("alphabet", ["0", "01+", "+-rl", "0ab"])
def test_incomplete_preparations_are_refused(alphabet):
    with pytest.raises(ValueError, match=r"not informationally complete on qubits \[2\]"):
        calibration_of(PAIR, 1000, alphabet=alphabet)


def test_a_given_cluster_needs_all_combinations():
    with pytest.raises(ValueError, match="every combination"):
        Calibration.from_counts(["00", "11"], [{"00": 9}, {"11": 9}], clusters=[(0, 1)])


@pytest.mark.parametrize(
    ("preparations", "counts", "qubits", "cause"),
    [
        (["0", "1"], [{"0": 9}], [0], "2 labels"),
        (["0", "1"], [{"0": 0.9, "1": 0.1}] * 2, [0], "robabilit"),
        (["00", "11"], [{"00": 9}] * 2, [3, 3], "duplicate"),
        (["0", "x"], [{"0": 9}] * 2, [0], "letter 'x'"),
        (["0", "1"], [{"0": 9}] * 2, [0, 1], "one letter for each"),
    ],
)
def test_bad_counts_are_refused(preparations, counts, qubits, cause):
    with pytest.raises(ValueError, match=cause):
        Calibration.from_counts(preparations, counts, qubits=qubits)


@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        ({"shots": 200}, ValueError, "too few"),
        ({"shots": 1.5}, ValueError, "whole number"),
        ({"qubits": [0, 0]}, ValueError, "duplicate"),
        ({"qubits": 3}, TypeError, "sequence"),
        ({"qubits": range(2001)}, ValueError, "limit of 2,000"),
        ({"max_cluster_size": 6}, ValueError, "from 1 to 5"),
        ({"max_size": 3}, TypeError, "max_cluster_size"),
        ({"clustering": "ward"}, ValueError, "hierarchical"),
        ({"threshold": 0.9}, ValueError, "hierarchical"),
        ({"clusters": [(0, 9)]}, ValueError, r"\[9\]"),
        ({"stages": 1}, ValueError, "Raise strength"),
        ({"n_jobs": 0}, ValueError, "workers"),
    ],
)
def test_bad_arguments_are_refused_before_any_job(arguments, error, cause):
    sampler = LocalSampler()
    with pytest.raises(error, match=cause):
        calibrate(sampler, **{"qubits": [0, 1, 2], **arguments})
    assert sampler.jobs == []


def test_measurement_twirling_is_refused():
    sampler = SamplerV2(FakeManilaV2(), options={"twirling": {"enable_measure": True}})
    with pytest.raises(ValueError, match="twirling"):
        calibrate(sampler, [0, 1])


def test_the_summary_shows_the_figures_and_keeps_names_as_text():
    name = "<script>x</script>\x1b[2J"
    counts = [{"0": 900, "1": 100}, {"0": 100, "1": 900}]
    calibration = Calibration.from_counts(["0", "1"], counts, qubits=[12], backend_name=name)
    assert str(calibration).splitlines()[2].split() == ["12", "0.9000", "none", "1.56×"]
    assert "\x1b" not in str(calibration)
    assert "&lt;script&gt;" in calibration._repr_html_()
    assert "<script>" not in calibration._repr_html_()
    assert "<td>0.9000</td>" in calibration._repr_html_()
