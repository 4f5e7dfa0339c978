import json

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import random_statevector
from qiskit.result import Counts, marginal_counts
from qiskit_experiments.data_processing import (
    BaseReadoutMitigator,
    CorrelatedReadoutMitigator,
    LocalReadoutMitigator,
)
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder

from qiskit_cremst import ClusterReadoutMitigator, Mitigator, ReadoutModel
from qiskit_cremst.exceptions import AmbiguousOrderWarning, DistributionWarning, MissingSettingError
from qiskit_cremst.simulation import BlockSampler, flip_povm, iswap_povm, random_povm

from ..reference import SCATTERED, calibration_of, joint_povm, run_plan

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
    partial = marginal_counts(COUNTS, [1, 4])
    assert ADAPTER.expectation_value(partial, "IZ", [1, 4])[0] == pytest.approx(expected)
    assert ADAPTER.expectation_value(partial, "ZI", [4, 1], [1, 0])[0] == pytest.approx(expected)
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


def test_the_plan_that_coherent_errors_ask_for_is_taken():
    model, state = SCATTERED.reduced([1, 4]), random_statevector(4, seed=0)
    plan = Mitigator(model, "linear").plan(["IIIZI", "ZIIII", "ZIIZI"])
    data, adapter = run_plan(model, state, plan), ClusterReadoutMitigator(model)
    found = adapter.quasi_probabilities(data, [4, 1])
    assert [found[k] for k in range(4)] == pytest.approx(state.probabilities([1, 0]), abs=2e-3)
    assert 1e-3 < found.stddev_upper_bound < 0.02
    value = adapter.expectation_value(data, "01", [1, 4])[0]
    assert value == pytest.approx(state.probabilities()[1], abs=2e-3)


def test_the_bound_on_the_standard_deviation_holds_and_is_not_idle():
    rng = np.random.default_rng(0)
    found = [
        ADAPTER.quasi_probabilities(dict(enumerate(tally.tolist())), [3, 1])
        for tally in rng.multinomial(2000, TALLY / TALLY.sum(), 60)
    ]
    scatter = np.std([[quasi[k] for k in range(4)] for quasi in found], axis=0).max()
    assert scatter < found[0].stddev_upper_bound < 8 * scatter


def test_part_of_a_cluster_warns_and_widens_the_error_bar():
    partial = marginal_counts(COUNTS, [1, 2])
    matrix = CLASSICAL.reduced([1]).assignment_matrices[0]
    seen = marginal_counts(COUNTS, [1])
    expected = np.linalg.solve(matrix, [seen["0"], seen["1"]]) / TALLY.sum()
    adapter = ClusterReadoutMitigator(CLASSICAL, [1, 2])
    with pytest.warns(DistributionWarning, match=r"\[1\] were read without \[4\]"):
        found = adapter.quasi_probabilities(partial, [1])
    with pytest.warns(DistributionWarning):
        value, std = adapter.expectation_value(partial, "Z", [1])
    assert [found[0], found[1]] == pytest.approx(expected)
    assert value == pytest.approx(expected @ [1, -1])
    assert std > 1.3 * ADAPTER.expectation_value(COUNTS, "Z", [1])[1]
    assert adapter.expectation_value(partial, "Z", [2])[0] == pytest.approx(marginal([2]) @ [1, -1])


def lopsided(*qubits):
    """Qubit 0 in 1 is read as 0 in a fifth of the shots, and the others are perfect."""
    return ReadoutModel([(q,) for q in qubits], [flip_povm(0, 0.2 * (q == 0)) for q in qubits])


ZERO_IN_BIT_1 = {"10": 800, "00": 200}


@pytest.mark.parametrize(
    ("calibrated", "given_qubits", "call", "outcome"),
    [
        ((0, 1), [1, 0], {}, 0b10),
        ((0, 1), {1: 0, 0: 1}, {}, 0b10),
        ((0, 1), [1, 0], {"qubits": [0, 1]}, 0b01),
        ((0, 1), None, {"qubits": {1: 0, 0: 1}}, 0b10),
        ((0, 1), None, {"qubits": [0, 1], "clbits": [1, 0]}, 0b01),
        ((0, 1), None, {"qubits": [0], "clbits": [1]}, 0b1),
        ((0, 1), {1: 0}, {}, 0b1),
        ((0, 1, 2), None, {"qubits": [1, 0]}, 0b10),
        ((0, 1, 2), [2, 1], {"qubits": [1, 0]}, 0b10),
        ((1, 0), None, {"qubits": [1, 0]}, 0b10),
        ((5, 0), None, {}, 0b10),
        ((5, 0), None, {"qubits": [0]}, 0b1),
    ],
)
def test_the_rule_for_which_qubit_a_bit_belongs_to(calibrated, given_qubits, call, outcome):
    adapter = ClusterReadoutMitigator(lopsided(*calibrated), given_qubits)
    stored = json.loads(json.dumps(adapter, cls=ExperimentEncoder), cls=ExperimentDecoder)
    for one in (adapter, stored):
        assert one.quasi_probabilities(ZERO_IN_BIT_1, **call)[outcome] == pytest.approx(1)


@pytest.mark.parametrize(
    ("calibrated", "counts", "call", "message"),
    [
        ((0, 1), ZERO_IN_BIT_1, {"qubits": [1, 0]}, "could belong"),
        ((0, 1, 2), ZERO_IN_BIT_1, {}, "have 2 bits, but the mitigator is for 3"),
        ((0, 1, 2), ZERO_IN_BIT_1, {"qubits": [0]}, "1 are asked about"),
        ((0, 1, 2), Counts({1: 5, 2: 5}), {"qubits": [1, 2]}, "keys are numbers"),
        ((0, 1, 2), Counts({2: 5, 1: 5}), {"qubits": [1, 2]}, "keys are numbers"),
        ((0, 1, 2), {"0x2": 5}, {"qubits": [1, 2]}, "keys are numbers"),
        ((0, 1), ZERO_IN_BIT_1, {"qubits": [0], "clbits": [2]}, "none is bit 2"),
        ((0, 1), ZERO_IN_BIT_1, {"qubits": {0: 1}, "clbits": [0]}, "Drop clbits"),
        ((0, 1), {"1": 5, "10": 5}, {}, "leading zeros"),
    ],
)
def test_what_is_ambiguous_is_refused(calibrated, counts, call, message):
    with pytest.raises(ValueError, match=message):
        ClusterReadoutMitigator(lopsided(*calibrated)).quasi_probabilities(counts, **call)


def test_numbers_that_need_all_bits_are_of_all_qubits():
    adapter = ClusterReadoutMitigator(lopsided(0, 1, 2))
    assert adapter.expectation_value(Counts({2: 5, 6: 5}), "IZ", [1, 2])[0] == -1


def test_a_default_order_that_is_not_that_of_measure_all_is_named():
    with pytest.warns(AmbiguousOrderWarning, match=r"\[1, 0\]"):
        found = ClusterReadoutMitigator(lopsided(1, 0)).quasi_probabilities(ZERO_IN_BIT_1)
    assert found[0b10] == pytest.approx(1)
