"""States that are built gate by gate, and measurements before the end."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import DensityMatrix, Kraus, random_quantum_channel, random_unitary
from qiskit_aer.noise import NoiseModel, ReadoutError, amplitude_damping_error, depolarizing_error
from qiskit_ibm_runtime.fake_provider import FakeFez

from qiskit_cremst.model import ReadoutModel
from qiskit_cremst.simulation import (
    BlockSampler,
    Crosstalk,
    ReadoutSimulator,
    flip_povm,
)
from qiskit_cremst.simulation.engine import blocks, branching, sampling
from qiskit_cremst.simulation.noise import device

from .born import SCATTERED, assert_follows, born, measured
from .test_device_errors import KINDS, counts

FLIPS = np.array([[0.9, 0.3], [0.1, 0.7]])


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([2, 32]))
def test_noisy_circuits_that_differ_in_their_tails(seed, max_tails):
    rng, core = np.random.default_rng(seed), QuantumCircuit(6)
    for size in [2, 2, 1, 3, 2, 1, 2, 2]:
        qubits = rng.permutation(6)[:size].tolist()
        core.unitary(random_unitary(2**size, seed=rng), qubits)
        if size < 3:
            core.append(Kraus(random_quantum_channel(2**size, rank=2, seed=rng)), qubits[::-1])
    circuits = [core.copy() for _ in range(3)]
    for circuit in circuits[1:]:
        circuit.rx(rng.uniform(0, 3), rng.permutation(6)[:3].tolist())
    circuits[2].append(amplitude_damping_error(0.5), [2])
    pubs = [(measured(circuit), None, 4_000 + 500 * k) for k, circuit in enumerate(circuits)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "_SMALL_STATE", 0)
        patch.setattr(blocks, "MAX_MIXED_QUBITS", 0)
        patch.setattr(branching, "_MAX_TAILS", max_tails)
        results = BlockSampler(SCATTERED, seed=seed).run(pubs).result()
    for circuit, result in zip(circuits, results, strict=True):
        assert_follows(result.data.meas.get_counts(), born(circuit, SCATTERED))


def test_a_wide_noisy_ghz_state_has_the_parity_of_its_closed_form():
    order, error = np.random.default_rng(1).permutation(60).tolist(), 0.01
    circuit = QuantumCircuit(60)
    circuit.h(order[0])
    for pair in pairwise(order):
        circuit.cx(*pair)
        circuit.append(depolarizing_error(error, 2), pair)
    circuit.h(order)
    sampler = BlockSampler(ReadoutModel([(7,)], [flip_povm(0.1, 0.1)]), seed=1)
    bits = sampler.run([measured(circuit)], shots=10_000).result()[0].data.meas
    assert bits.expectation_values("Z" * 60) == pytest.approx(0.8 * (1 - error) ** 59, abs=0.03)


def test_a_routed_ghz_state_on_a_large_device_matches_aer():
    ghz = QuantumCircuit(20)
    ghz.h(0)
    ghz.cx(0, range(1, 20))
    simulator = ReadoutSimulator.from_backend(FakeFez(), seed_simulator=1)
    circuit = transpile(measured(ghz), simulator, seed_transpiler=1)
    shares = []
    for method, shots in [("automatic", 10_000), ("matrix_product_state", 200)]:
        result = simulator.run(circuit, shots=shots, method=method).result()
        assert result.results[0].metadata["method"] == method.replace("automatic", "blocks")
        shares.append(sum(result.get_counts().get(bit * 20, 0) for bit in "01") / shots)
    assert shares[0] < 0.9
    assert shares[0] == pytest.approx(shares[1], abs=0.1)


def by_histories(circuit, assignments):
    """The distribution of the clbits, from one density matrix for each history."""
    histories = [(0, DensityMatrix.from_label("0" * circuit.num_qubits))]
    for item in circuit.data:
        qubits = [circuit.find_bit(qubit).index for qubit in item.qubits]
        if item.name != "measure":
            histories = [(bits, state.evolve(item.operation, qubits)) for bits, state in histories]
            continue
        clbit = circuit.find_bit(item.clbits[0]).index
        histories = [
            (
                bits & ~(1 << clbit) | read << clbit,
                state.evolve(np.diag(np.sqrt(row * one)), qubits),
            )
            for bits, state in histories
            for read, row in enumerate(assignments[qubits[0]])
            for one in np.eye(2)
            if row @ one
        ]
    outcomes, states = zip(*histories, strict=True)
    return np.bincount(outcomes, [state.trace().real for state in states])


def test_mid_circuit_measurements_collapse_the_state():
    noise = NoiseModel()
    noise.add_readout_error(ReadoutError(FLIPS.T), [1])
    circuit = QuantumCircuit(2, 4)
    for clbit, qubit in [(3, 1), (0, 0), (3, 0), (1, 1)]:
        circuit.unitary(random_unitary(4, seed=clbit + qubit), [0, 1])
        circuit.measure(qubit, clbit)
    circuit.reset(1)
    circuit.cx(0, 1)
    circuit.measure(1, 2)
    simulator = ReadoutSimulator(ReadoutModel.ideal([0]), noise_model=noise, seed_simulator=1)
    result = simulator.run(circuit, shots=20_000).result()
    assert result.results[0].metadata["method"] == "blocks"
    assert_follows(result.get_counts(), by_histories(circuit, [np.eye(2), FLIPS]))


@pytest.mark.parametrize("kind", KINDS)
def test_repeated_measurements_follow_a_hidden_markov_chain(kind):
    assignment = np.random.default_rng(1).dirichlet(np.ones(4), 4).T * 0.4 + 0.6 * np.eye(4)
    model = ReadoutModel.from_assignment_matrices([assignment], [2, 0])
    circuit = QuantumCircuit(3, 4)
    circuit.x(0)
    circuit.measure([2, 0], [0, 1])
    circuit.barrier()
    circuit.append(amplitude_damping_error(0.3), [0])
    circuit.measure([2, 0], [2, 3])
    crosstalk = Crosstalk(joint_flips={(0, 2): 0.1})
    found = counts(kind, model, circuit, 5_000, crosstalk=crosstalk, preparation_errors={2: 0.2})
    response = 0.9 * assignment + 0.1 * assignment[::-1]
    decay = np.kron([[1, 0.3], [0, 0.7]], np.eye(2))
    expected = np.einsum("bt,ts,as,s->ba", response, decay, response, [0, 0, 0.8, 0.2])
    assert_follows(found, expected.ravel())


@pytest.mark.parametrize("table_qubits", [0, 10])
def test_a_large_classical_cluster_is_read_without_its_povm(monkeypatch, table_qubits):
    monkeypatch.setattr(sampling, "_MAX_TABLE_QUBITS", table_qubits)
    assignment = np.random.default_rng(1).dirichlet(np.full(256, 0.02), 256).T
    model = ReadoutModel.from_assignment_matrices([assignment], range(7, -1, -1))
    monkeypatch.delattr(device, "full_povm")
    monkeypatch.delattr(ReadoutModel, "povms")
    circuit = QuantumCircuit(8, 8)
    circuit.x(7)
    circuit.h(5)
    circuit.measure(range(7, -1, -1), range(8))
    found = counts("sampler", model, circuit, 5_000)
    assert_follows(found, assignment[:, [1, 5]].mean(axis=1))
