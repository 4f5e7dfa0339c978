"""Crosstalk on a graph, drift and warm qubits, against slow and obvious versions."""

import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit_aer.noise import pauli_error
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_cremst.model import ReadoutModel
from qiskit_cremst.simulation import (
    BlockSampler,
    Crosstalk,
    ReadoutSimulator,
    backend_model,
    drifted_model,
    flip_povm,
    random_povm,
)

from .born import SCATTERED, assert_follows, born, entangled, measured

PULLS = {(0, 3): (0.3, 0.05), (5, 3): (0.2, 0.4), (3, 0): (0, 0.25), (1, 5): (0.1, 0.1)}
JOINT_FLIPS = {(3, 5): 0.1, (1, 3): 0.2}
KINDS = ["sampler", "automatic", "density_matrix"]


def counts(kind, model, circuit, shots=30_000, **errors):
    if kind == "sampler":
        result = BlockSampler(model, seed=1, **errors).run([circuit], shots=shots).result()
        return result[0].join_data().get_counts()
    simulator = ReadoutSimulator(model, method=kind, seed_simulator=1, **errors)
    return simulator.run(circuit, shots=shots).result().get_counts()


def after_crosstalk(probabilities, qubits):
    """Sums over every set of pulls that may fire, and then applies the joint flips."""
    place = {qubit: index for index, qubit in enumerate(qubits)}
    pulls = [(place[s], place[t], p) for (s, t), p in PULLS.items() if {s, t} <= set(qubits)]
    result = np.zeros(len(probabilities))
    for bits, fired in itertools.product(range(len(result)), np.ndindex((2,) * len(pulls))):
        weight, outcome = probabilities[bits], bits
        for (source, target, (up, down)), fires in zip(pulls, fired, strict=True):
            value = bits >> source & 1
            chance = up if value else down
            weight *= chance if fires else 1 - chance
            if fires and value != bits >> target & 1:
                outcome = outcome & ~(1 << target) | value << target
        result[outcome] += weight
    for (a, b), chance in JOINT_FLIPS.items():
        if {a, b} <= set(qubits):
            mask = 1 << place[a] | 1 << place[b]
            result = (1 - chance) * result + chance * result[np.arange(len(result)) ^ mask]
    return result


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("qubits", [[3, 1, 5, 0], [5, 0, 3]])
def test_crosstalk_acts_between_measured_qubits(kind, qubits):
    clbits = [0, 3, 8, 10][: len(qubits)]
    circuit = QuantumCircuit(6, 11).compose(entangled(6))
    circuit.measure(qubits, clbits)
    found = counts(kind, SCATTERED, circuit, crosstalk=Crosstalk(PULLS, JOINT_FLIPS))
    kept = {"".join(key[-1 - clbit] for clbit in clbits[::-1]): n for key, n in found.items()}
    assert len(kept) == len(found)
    assert_follows(kept, after_crosstalk(born(entangled(6), SCATTERED, qubits), qubits))


def test_random_crosstalk_covers_a_coupling_map():
    crosstalk = Crosstalk.random(FakeManilaV2(), pull=0.1, joint_flip=0, seed=1)
    assert crosstalk.edges == ((0, 1), (1, 2), (2, 3), (3, 4))
    assert len(crosstalk.pulls) == 8
    assert 0.1 < np.max(list(crosstalk.pulls.values())) < 0.2
    again = Crosstalk.random([(4, 3), (0, 1), (2, 1), (2, 3)], pull=0.1, seed=1)
    assert pickle.loads(pickle.dumps(again)).pulls == crosstalk.pulls


@pytest.mark.parametrize("kind", KINDS)
def test_warm_qubits_start_in_one_also_beyond_the_circuit(kind):
    errors, expected = {2: 0.3, 0: 0.1, 4: 0.4, 1: 0}, QuantumCircuit(5)
    for qubit, chance in errors.items():
        expected.append(pauli_error([("X", chance), ("I", 1 - chance)]), [qubit])
    expected.compose(entangled(3), range(3), inplace=True)
    found = counts(kind, SCATTERED, measured(entangled(3)), preparation_errors=errors)
    assert_follows(found, born(expected, SCATTERED, range(3)))


def test_a_device_without_a_model_flips_at_its_two_rates():
    device, circuit = FakeManilaV2(), QuantumCircuit(5)
    circuit.x([0, 2])
    simulator = ReadoutSimulator.from_backend(device, seed_simulator=1)
    found = simulator.run(measured(circuit), shots=20_000).result().get_counts()
    assert_follows(found, born(circuit, backend_model(device)))


def test_drift_multiplies_the_odds_of_each_flip():
    model = ReadoutModel([(q,) for q in range(400)], [flip_povm(0.02, 0.1)] * 400)
    matrices = np.array(drifted_model(model, 0.3, seed=1).assignment_matrices)
    odds = matrices[:, [1, 0], [0, 1]] / matrices[:, [0, 1], [0, 1]]
    logs = np.log(odds / [0.02 / 0.98, 0.1 / 0.9])
    assert logs.mean(axis=0) == pytest.approx([0, 0], abs=0.05)
    assert np.cov(logs.T) == pytest.approx(0.09 * np.eye(2), abs=0.02)


def test_a_cluster_drifts_as_its_qubits_would():
    flips = [flip_povm(0.02, 0.1), flip_povm(0.2, 0.05)]
    apart = ReadoutModel([(7,), (2,)], flips)
    together = ReadoutModel.from_assignment_matrices([np.kron(*apart.assignment_matrices[::-1])])
    expected = np.kron(*drifted_model(apart, 0.5, seed=3).assignment_matrices[::-1])
    assert np.allclose(drifted_model(together, 0.5, seed=3).assignment_matrices[0], expected)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(1, 3), st.floats(0.1, 2), st.integers(0, 99))
def test_a_coherent_model_drifts_into_a_valid_one(size, spread, seed):
    povms = [random_povm(size, 0.2, seed=seed), flip_povm(0.1, 0.2)]
    model = ReadoutModel([range(size, 0, -1), (9,)], povms)
    moved = drifted_model(model, spread, seed=seed)
    assert moved.clusters == model.clusters
    assert not np.allclose(moved.povms[0], povms[0])
    assert np.allclose(drifted_model(model, 0, seed=seed).povms[0], povms[0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Crosstalk([(0, 1)]), "Crosstalk.random"),
        (lambda: Crosstalk({(0, 0): 0.1}), "duplicate"),
        (lambda: Crosstalk({(0, 1, 2): 0.1}), "pair of qubits"),
        (lambda: Crosstalk({(0, 1): (0.1, 0.1, 0.1)}), "up, down"),
        (lambda: Crosstalk(joint_flips={(0, 1): np.nan}), "from 0 to 1"),
        (lambda: Crosstalk.random([(0, 1)], pull=0.6, seed=1), "at most 0.5"),
        (lambda: Crosstalk.random(ReadoutSimulator(SCATTERED), seed=1), "no coupling map"),
        (lambda: BlockSampler(SCATTERED, crosstalk={(0, 1): 0.1}), "must be a Crosstalk"),
        (lambda: BlockSampler(SCATTERED, preparation_errors=[0.1]), "must map physical qubits"),
        (lambda: BlockSampler(SCATTERED, preparation_errors={3: 2}), "qubit 3 must be"),
        (lambda: drifted_model(SCATTERED, -1, seed=1), "spread must be"),
        (
            lambda: ReadoutSimulator.from_backend(FakeManilaV2(), preparation_errors={5: 0.1}),
            "only 5 qubits",
        ),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
