import json

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.result import Counts, marginal_counts
from qiskit_experiments.data_processing import (
    BaseReadoutMitigator,
    CorrelatedReadoutMitigator,
    LocalReadoutMitigator,
)
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder

from qiskit_cremst import ClusterReadoutMitigator, ReadoutModel
from qiskit_cremst.exceptions import MissingSettingError
from qiskit_cremst.simulation import BlockSampler, iswap_povm, random_povm

from ..reference import SCATTERED, calibration_of, joint_povm

CLASSICAL = SCATTERED.classical()
MATRIX = np.einsum("oii->oi", joint_povm(CLASSICAL, [0, 1, 2, 3, 4])).real
TALLY = np.random.default_rng(0).integers(50, 500, 32)
COUNTS = Counts({f"{outcome:05b}": int(count) for outcome, count in enumerate(TALLY)})
# Axis q is qubit q.
QUASI = np.linalg.solve(MATRIX, TALLY / TALLY.sum()).reshape((2,) * 5).T
ADAPTER = ClusterReadoutMitigator(CLASSICAL, range(5))


def marginal(qubits):
    return np.einsum(QUASI, range(5), qubits[::-1]).ravel()


@pytest.mark.parametrize("qubits", [[0, 1, 2, 3, 4], [4], [3, 1], [2, 4, 0, 1]])
def test_the_distribution_is_the_marginal_of_the_inverse(qubits):
    found = ADAPTER.quasi_probabilities(COUNTS, qubits)
    assert isinstance(ADAPTER, BaseReadoutMitigator)
    assert [found[k] for k in range(2 ** len(qubits))] == pytest.approx(marginal(qubits))
    assert found.shots == TALLY.sum()


@pytest.mark.parametrize(
    ("diagonal", "values"),
    [
        (None, [1, -1, -1, 1]),
        ("ZI", [1, 1, -1, -1]),
        ("1Z", [0, 0, 1, -1]),
        ({"01": 2, 3: -1}, [0, 2, 0, -1]),
        (np.array([3, 1, 4, 1.5]), [3, 1, 4, 1.5]),
        (lambda outcome: outcome**2, [0, 1, 4, 9]),
    ],
)
def test_every_form_of_diagonal(diagonal, values):
    value, error = ADAPTER.expectation_value(COUNTS, diagonal, [3, 1])
    assert value == pytest.approx(marginal([3, 1]) @ values)
    assert 0 < error < 0.1


def test_counts_of_only_the_qubits_asked_about_or_with_clbits():
    expected = marginal([4, 1]) @ [1, 1, -1, -1]
    own = marginal_counts(COUNTS, [1, 4])
    assert ADAPTER.expectation_value(own, "IZ", [1, 4])[0] == pytest.approx(expected)
    assert ADAPTER.expectation_value(own, "ZI", [4, 1], [1, 0])[0] == pytest.approx(expected)
    assert ADAPTER.expectation_value(COUNTS, "Z", [1], [1])[0] == pytest.approx(expected)


def test_it_agrees_with_the_mitigators_that_it_imports():
    matrices = [random_povm(1, 0.3, seed=k).diagonal(axis1=1, axis2=2).real for k in range(5)]
    for peer in (
        LocalReadoutMitigator(matrices, [7, 2, 5, 9, 1]),
        CorrelatedReadoutMitigator(MATRIX),
    ):
        ours = ClusterReadoutMitigator(ReadoutModel.from_mitigator(peer))
        assert ours.qubits == tuple(peer.qubits)
        found = ours.expectation_value(COUNTS, "ZI0ZI")[0]
        if isinstance(peer, LocalReadoutMitigator):
            # The peer's own bit order holds only for ascending qubits.
            peer = LocalReadoutMitigator(matrices)
        assert found == pytest.approx(peer.expectation_value(COUNTS, "ZI0ZI")[0])
        assert ours.quasi_probabilities(COUNTS) == pytest.approx(peer.quasi_probabilities(COUNTS))


def test_a_small_question_on_a_hundred_qubits():
    model = ReadoutModel([(q, q + 50) for q in range(50)], [iswap_povm(0.2)] * 50)
    circuit = QuantumCircuit(100)
    circuit.x([3, 97])
    circuit.measure_all()
    counts = (
        BlockSampler(model, seed=0).run([circuit], shots=4000).result()[0].data.meas.get_counts()
    )
    adapter = ClusterReadoutMitigator(model, range(100))
    assert adapter.quasi_probabilities(counts, [97, 47, 3])[0b101] == pytest.approx(1, abs=0.06)
    assert adapter.expectation_value(counts)[0] == pytest.approx(1)
    wide = adapter.quasi_probabilities(counts)
    assert wide[2**3 + 2**97] == pytest.approx(1, abs=0.02)
    assert wide.stddev_upper_bound >= 0.5 / np.sqrt(4000)


def test_coherent_errors_need_the_classical_part_to_be_chosen():
    calibration = calibration_of(SCATTERED.reduced([1, 4]), 10**8)
    counts = marginal_counts(COUNTS, [1, 4])
    for method in ("expectation_value", "quasi_probabilities"):
        with pytest.raises(MissingSettingError, match=r"classical\(\)"):
            getattr(ClusterReadoutMitigator(calibration), method)(counts)
    text = json.dumps(ClusterReadoutMitigator(calibration.classical()), cls=ExperimentEncoder)
    value, _ = json.loads(text, cls=ExperimentDecoder).expectation_value(counts)
    assert value == pytest.approx(marginal([1, 4]) @ [1, -1, -1, 1], abs=1e-3)
