import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Gate, Parameter
from qiskit.circuit.library import XGate
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import (
    DensityMatrix,
    Kraus,
    random_clifford,
    random_quantum_channel,
    random_statevector,
)
from qiskit_aer.noise import depolarizing_error

from qiskit_cremst.model import ReadoutModel
from qiskit_cremst.simulation import (
    BlockSampler,
    coherent_povm,
    flip_povm,
    iswap_povm,
    random_povm,
)
from qiskit_cremst.simulation.engine import branching, sampling

from .born import SCATTERED, assert_follows, born, entangled, measured


@pytest.fixture(params=["tables", "branches", "small batches"])
def route(request, monkeypatch):
    if request.param != "tables":
        monkeypatch.setattr(sampling, "_MAX_TABLE_QUBITS", 0)
    if request.param == "small batches":
        monkeypatch.setattr(branching, "_BATCH_ENTRIES", 2**10)
        monkeypatch.setattr(branching, "_BATCH_SHOTS", 15_000)


def bits(model, circuit, shots=40_000):
    return BlockSampler(model, seed=1).run([circuit], shots=shots).result()[0].join_data()


def assert_born(circuit, model=SCATTERED):
    assert_follows(bits(model, measured(circuit)).get_counts(), born(circuit, model))


def ghz(width):
    circuit = QuantumCircuit(width)
    circuit.h(0)
    circuit.cx(range(width - 1), range(1, width))
    return circuit


def test_entangled_state_on_scattered_clusters(route):
    assert_born(entangled(6))


def test_a_wrong_bit_order_would_be_noticed():
    mirrored = ReadoutModel([cluster[::-1] for cluster in SCATTERED.clusters], SCATTERED.povms)
    counts = bits(mirrored, measured(entangled(6)), 4_000).get_counts()
    with pytest.raises(AssertionError):
        assert_follows(counts, born(entangled(6), SCATTERED))


def test_mixed_states(route):
    circuit = QuantumCircuit(6)
    circuit.compose(entangled(4), [5, 0, 3, 2], inplace=True)
    circuit.append(Kraus(random_quantum_channel(4, rank=2, seed=1)), [3, 5])
    circuit.append(Kraus(random_quantum_channel(16, rank=2, seed=1)), [2, 3, 0, 5])
    circuit.reset(0)
    circuit.cx(2, 0)
    circuit.ry(1, 4)
    circuit.append(depolarizing_error(0.3, 1), [4])
    circuit.append(Kraus(random_quantum_channel(2, rank=2, seed=2)), [2])
    assert_born(circuit)


def test_initialize_and_state_preparation():
    circuit = QuantumCircuit(6)
    circuit.x(4)
    circuit.initialize(random_statevector(8, seed=1), [4, 1, 0])
    circuit.prepare_state("r1", [5, 2])
    circuit.initialize(random_statevector(2, seed=2), [3])
    circuit.prepare_state(random_statevector(4, seed=3), [3, 5])
    assert_born(circuit)
    circuit.initialize(2, [0, 3])
    assert_born(circuit)


def test_composite_and_special_operations():
    circuit = QuantumCircuit(6)
    circuit.append(entangled(4).to_gate(), [3, 5, 0, 1])
    circuit.append(XGate().control(2, ctrl_state=1), [0, 5, 4])
    circuit.append(random_clifford(2, seed=1), [2, 3])
    circuit.pauli("XY", [1, 4])
    circuit.delay(10, 2)
    assert_born(circuit)


@given(st.integers(0, 9_999), st.permutations(range(5)), st.integers(1, 3))
def test_random_circuits_and_clusters(seed, order, size):
    clusters = [order[:size], order[size:4]]
    model = ReadoutModel(clusters, [random_povm(len(c), 0.5, seed=seed) for c in clusters])
    assert_born(random_circuit(5, 3, max_operands=3, seed=seed), model)


def test_unmeasured_and_absent_cluster_members(route):
    circuit = QuantumCircuit(4, 2).compose(entangled(4))
    circuit.measure([1, 0], [0, 1])
    assert_follows(bits(SCATTERED, circuit).get_counts(), born(entangled(4), SCATTERED, [1, 0]))


def test_circuits_that_share_a_core_keep_their_own_gates_and_shots(route):
    circuits = [entangled(6), entangled(6), entangled(6, seed=1), entangled(6)]
    circuits[1].h([0, 3])
    shots = [3_000, 5_000, 4_000, 6_000]
    pubs = [(measured(c), None, count) for c, count in zip(circuits, shots, strict=True)]
    results = BlockSampler(SCATTERED, seed=2).run(pubs).result()
    for circuit, count, result in zip(circuits, shots, results, strict=True):
        assert result.data.meas.num_shots == result.metadata["shots"] == count
        assert_follows(result.data.meas.get_counts(), born(circuit, SCATTERED))


def test_registers_permuted_clbits_and_metadata():
    first, second = ClassicalRegister(3, "first"), ClassicalRegister(10, "second")
    circuit = QuantumCircuit(QuantumRegister(12), first, second, metadata={"label": 7})
    circuit.x([0, 7])
    circuit.measure([7, 0, 11, 3, 6], [second[9], first[1], second[0], first[0], first[2]])
    model = ReadoutModel([(11,), (6, 7)], [flip_povm(1, 0), iswap_povm(1)])
    result = BlockSampler(model, default_shots=5).run([circuit]).result()[0]
    assert result.data.first.get_counts() == {"110": 5}
    assert result.data.second.get_counts() == {"0000000001": 5}
    assert result.metadata["circuit_metadata"] == {"label": 7}


def test_parameter_arrays():
    circuit = entangled(6)
    circuit.crx(2 * Parameter("a"), 0, 3)
    angles = np.arange(6).reshape(2, 3, 1) / 2
    data = (
        BlockSampler(SCATTERED, seed=3).run([(measured(circuit), angles, 5_000)]).result()[0].data
    )
    assert data.shape == data.meas.shape == (2, 3)
    for index in [(0, 1), (1, 0)]:
        expected = born(circuit.assign_parameters(angles[index]), SCATTERED)
        assert_follows(data.meas.get_counts(index), expected)


def test_random_numbers_are_fresh_and_repeatable():
    def three_samples():
        sampler, circuit = BlockSampler(ReadoutModel.ideal([0]), seed=4), measured(ghz(2))
        jobs = [sampler.run([circuit] * count, shots=10_000) for count in (2, 1)]
        return [result.data.meas.array[:, 0] for job in jobs for result in job.result()]

    assert np.array_equal(three_samples(), three_samples())
    assert np.abs(np.corrcoef(three_samples()) - np.eye(3)).max() < 0.05


def test_a_ghz_state_of_twenty_qubits():
    clusters = [(19, 0, 7), (3, 12), *((qubit, qubit + 6) for qubit in (2, 4, 5, 9))]
    povms = [random_povm(3, 0.3, seed=1), *[coherent_povm(2, 0.4)] * 5]
    circuit = ghz(20)
    circuit.h(range(20))
    sampled = bits(ReadoutModel(clusters, povms), measured(circuit), 4_000)
    # The parity is the sum of four products over clusters, one for each entry of ρ in the X basis.
    entries = np.ones((2, 2), complex) / 2
    for povm in povms + [flip_povm(0, 0)] * 7:
        size = len(povm).bit_length() - 1
        parity = sum((-1) ** outcome.bit_count() * item for outcome, item in enumerate(povm))
        kets = np.array([[1, sign] for sign in (1, -1)]) / np.sqrt(2)
        kets = np.array([np.prod(np.meshgrid(*[ket] * size), axis=0).ravel() for ket in kets])
        entries *= kets @ parity @ kets.T
    assert entries.sum().real > 0.3
    assert sampled.expectation_values("Z" * 20) == pytest.approx(entries.sum().real, abs=0.06)


def test_a_long_chain_of_small_states_and_overlapping_clusters():
    width, povm, pair = 1_200, random_povm(2, 0.5, seed=1), entangled(2)
    circuit = QuantumCircuit(width)
    for start in range(0, width, 2):
        circuit.compose(pair, [start, start + 1], inplace=True)
    clusters = [(qubit, qubit + 1) for qubit in range(1, width - 1, 2)]
    sampled = bits(ReadoutModel(clusters, [povm] * len(clusters)), measured(circuit), 100)
    state = DensityMatrix(pair).tensor(DensityMatrix(pair))
    outcomes = sampled.to_bool_array("little")[:, 601:-3].reshape(100, -1, 2)[:, ::2] @ [1, 2]
    counts = {f"{outcome:b}": count for outcome, count in enumerate(np.bincount(outcomes.ravel()))}
    assert_follows(counts, born(state, ReadoutModel([(1, 2)], [povm]), [1, 2]))


def there_and_back(width):
    """Every qubit's light cone holds all others."""
    return ghz(width).compose(ghz(width).reverse_bits())


def test_unsupported_circuits_are_refused():
    dynamic, opaque, mixed = measured(there_and_back(21)), ghz(2), there_and_back(15)
    dynamic.add_register(QuantumRegister(1))
    with dynamic.if_test((0, 1)):
        dynamic.x(2)
    opaque.append(Gate("mystery", 1, []), [0])
    mixed.append(depolarizing_error(0.1, 2), [0, 1])
    for circuit, message in [
        (dynamic, "holds 21 qubits at once"),
        (measured(opaque), "'mystery' is not a gate"),
        (measured(there_and_back(25)), "join 25 qubits.* 24 for a pure state"),
        (measured(mixed), "12 for a mixed state"),
    ]:
        with pytest.raises(ValueError, match=message):
            bits(SCATTERED, circuit)
    with pytest.raises(ValueError, match="Split it"):
        bits(SCATTERED, measured(ghz(2)), 10**11)
    with pytest.raises(TypeError, match="must be a ReadoutModel"):
        BlockSampler(flip_povm(0, 0))
