import pickle

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import HGate, XGate
from qiskit.primitives import BackendEstimatorV2, BackendSamplerV2
from qiskit.quantum_info import Kraus, SparsePauliOp, random_quantum_channel
from qiskit_aer import AerError
from qiskit_aer.noise import (
    NoiseModel,
    ReadoutError,
    amplitude_damping_error,
    coherent_unitary_error,
    depolarizing_error,
)
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_experiments.library import LocalReadoutError
from qiskit_ibm_runtime import EstimatorV2 as RuntimeEstimator
from qiskit_ibm_runtime import SamplerV2 as RuntimeSampler

from qiskit_cremst.exceptions import ExecutionError
from qiskit_cremst.model import ReadoutModel
from qiskit_cremst.simulation import ReadoutSimulator, coherent_povm, flip_povm, random_povm

from ..execution.support import SEEDED
from .born import SCATTERED, assert_follows, born, entangled, measured

METHODS = ["automatic", "statevector", "density_matrix", "matrix_product_state"]
ALWAYS_FLIPS = ReadoutModel([(0,), (1,)], [flip_povm(1, 1)] * 2)


def counts(model, circuit, shots=3_000, **options):
    simulator = ReadoutSimulator(model, seed_simulator=1, **options)
    return simulator.run(circuit, shots=shots).result().get_counts()


@pytest.mark.parametrize("method", METHODS)
def test_entangled_state_on_scattered_clusters(method):
    circuit = transpile(measured(entangled(6)), ReadoutSimulator(SCATTERED, method=method))
    original = circuit.copy()
    assert_follows(counts(SCATTERED, circuit, method=method), born(entangled(6), SCATTERED))
    assert circuit == original


@pytest.mark.parametrize("pairs", [[(0, 4), (7, 2)], [(6, 1), (3, 5)], [(2, 7), (5, 0)]])
def test_matrix_product_states_survive_channels_on_distant_qubits(pairs):
    circuit = QuantumCircuit(8)
    circuit.h(0)
    circuit.cx(range(7), range(1, 8))
    for pair in pairs:
        circuit.append(Kraus(random_quantum_channel(4, seed=1)), pair)
    for qubit in range(8):
        circuit.save_probabilities([qubit], label=f"qubit {qubit}")
    circuit.save_statevector()
    simulator = ReadoutSimulator(SCATTERED, method="matrix_product_state", seed_simulator=1)
    data = simulator.run(circuit, shots=1).result().data()
    for qubit in range(8):
        assert np.allclose(data[f"qubit {qubit}"], data["statevector"].probabilities([qubit]))


@pytest.mark.parametrize("method", METHODS)
def test_narrow_circuit_with_unmeasured_qubits_and_permuted_registers(method):
    model = ReadoutModel([(4, 0, 2), (5, 1)], [random_povm(3, 0.4, seed=1), coherent_povm(2, 0.8)])
    circuit = entangled(4)
    circuit.add_register(ClassicalRegister(1), ClassicalRegister(2))
    circuit.measure([0, 1, 3], [2, 0, 1])
    sampled = counts(model, circuit, method=method)
    assert {tuple(map(len, key.split())) for key in sampled} == {(2, 1)}
    assert_follows(sampled, born(entangled(4), model, [1, 3, 0]))


@pytest.mark.parametrize("method", ["automatic", "statevector"])
def test_every_measurement_meets_the_model(method):
    reused = QuantumCircuit(2, 3)
    reused.measure([0, 1], [0, 1])
    reused.barrier()
    reused.delay(16, 1)
    reused.z(0)
    reused.measure(0, 2)
    assert counts(ALWAYS_FLIPS, reused, 5, method=method) == {"111": 5}
    steering, flip = QuantumCircuit(2, 2), QuantumCircuit(1)
    flip.x(0)
    steering.measure(0, 0)
    steering.if_test((steering.clbits[0], 0), flip, [1], [])
    steering.measure(1, 1)
    assert counts(ALWAYS_FLIPS, steering, 5, method=method) == {"11": 5}


def test_the_order_of_a_circuit_survives_edits():
    circuit = QuantumCircuit(1, 1)
    circuit.measure(0, 0)
    circuit.data.insert(0, circuit.data[0].replace(operation=XGate(), clbits=()))
    assert counts(ALWAYS_FLIPS, circuit, 5, method="statevector") == {"0": 5}


@pytest.mark.parametrize("method", ["automatic", "density_matrix"])
def test_a_noise_model_acts_as_in_aer_with_its_readout_errors_last(method):
    default, local = amplitude_damping_error(0.3), depolarizing_error(0.4, 1)
    pair = amplitude_damping_error(0.5).tensor(depolarizing_error(0.1, 1))
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(default, ["ry", "measure"])
    noise.add_quantum_error(local, "ry", [1], warnings=False)
    noise.add_quantum_error(pair, "cx", [2, 0])
    noise.add_quantum_error(default, "tagged", [0])
    noise.add_all_qubit_quantum_error(depolarizing_error(0.9, 1), ["x", "unitary"])
    noise.add_readout_error(ReadoutError([[0.8, 0.2], [0.05, 0.95]]), [2])
    circuit, expected = QuantumCircuit(3), QuantumCircuit(3)
    for qubit, error in [(1, local), (2, default)]:
        circuit.ry(2.5, qubit)
        expected.ry(2.5, qubit)
        expected.append(error, [qubit])
    for both in (circuit, expected):
        both.cx(2, 0)
    expected.append(pair, [2, 0])
    for both in (circuit, expected):
        both.append(XGate(label="tagged"), [0])
    expected.append(default, [0])
    model = ReadoutModel([(2, 0), (1,)], [random_povm(2, 0.5, seed=1), coherent_povm(1, 1)])
    decay = np.array([[1, 0.3], [0, 0.7]])
    flips = np.kron(np.array([[0.8, 0.05], [0.2, 0.95]]) @ decay, np.kron(decay, decay))
    sampled = counts(model, measured(circuit), 50_000, method=method, noise_model=noise)
    assert_follows(sampled, flips @ born(expected, model))


SAMPLERS = {
    "aer": lambda backend: AerSampler.from_backend(backend, seed=5),
    "backend": lambda backend: BackendSamplerV2(backend=backend, options={"seed_simulator": 5}),
    "runtime": lambda backend: RuntimeSampler(backend, SEEDED),
}


@pytest.mark.parametrize("kind", SAMPLERS)
def test_samplers_bind_parameters(kind):
    circuit = entangled(6)
    circuit.rx(2 * Parameter("a"), 4)
    pubs = [(measured(circuit), [[0.2], [1.3]]), measured(entangled(6))]
    swept, plain = SAMPLERS[kind](ReadoutSimulator(SCATTERED)).run(pubs, shots=3_000).result()
    assert_follows(swept.data.meas.get_counts(1), born(circuit.assign_parameters([1.3]), SCATTERED))
    assert_follows(plain.data.meas.get_counts(), born(entangled(6), SCATTERED))


@pytest.mark.parametrize(
    ("kind", "method"), [("aer", "statevector"), ("backend", "automatic"), ("runtime", "automatic")]
)
def test_random_numbers_are_fresh_and_repeatable(kind, method):
    def three_samples():
        model, circuit = ReadoutModel([(0,)], [flip_povm(0.5, 0.5)]), measured(QuantumCircuit(1))
        sampler = SAMPLERS[kind](ReadoutSimulator(model, method=method))
        results = [sampler.run([circuit] * count, shots=3_000).result() for count in (2, 1)]
        return np.array([pub.data.meas.array[:, 0] for result in results for pub in result])

    samples = three_samples()
    assert np.array_equal(samples, three_samples())
    # Shared random numbers may show at any shift between two circuits.
    spectra = np.fft.rfft(2.0 * samples - 1, 6_000)
    assert np.abs(np.fft.irfft(spectra * np.roll(spectra, 1, axis=0).conj())).max() < 300


@pytest.mark.parametrize(
    "estimator",
    [
        lambda backend: BackendEstimatorV2(backend=backend),
        lambda backend: RuntimeEstimator(backend, {"resilience_level": 0} | SEEDED),
    ],
    ids=["backend", "runtime"],
)
def test_estimators_see_the_readout_error(estimator):
    circuit = QuantumCircuit(2)
    circuit.rx(Parameter("a"), 1)
    backend = ReadoutSimulator(ReadoutModel([(1,)], [flip_povm(0.1, 0.3)]), seed_simulator=1)
    job = estimator(backend).run([(circuit, SparsePauliOp("ZI"), [[0], [np.pi]])], precision=0.01)
    assert job.result()[0].data.evs == pytest.approx([0.8, -0.4], abs=0.04)


def test_an_experiment_measures_the_model_on_distant_qubits():
    model = ReadoutModel([(70,), (2,)], [flip_povm(0.1, 0.3), flip_povm(0.2, 0)])
    data = LocalReadoutError([70, 2]).run(ReadoutSimulator(model), shots=10_000, seed_simulator=1)
    mitigator = data.analysis_results("Local Readout Mitigator", dataframe=True).iloc[0].value
    fitted = mitigator.settings["assignment_matrices"]
    assert np.allclose(fitted, model.assignment_matrices, atol=0.02)


def test_a_wide_and_deep_circuit_runs_as_a_matrix_product_state():
    circuit = QuantumCircuit(70)
    circuit.h(0)
    circuit.cx(range(69), range(1, 70))
    circuit.cz(range(69, 0, -1), range(68, -1, -1))
    result = ReadoutSimulator(ALWAYS_FLIPS).run(measured(circuit), shots=40).result()
    assert result.results[0].metadata["method"] == "matrix_product_state"
    assert set(result.get_counts()) == {"0" * 68 + "11", "1" * 68 + "00"}


def test_a_pickled_simulator_keeps_its_model():
    simulator = pickle.loads(pickle.dumps(ReadoutSimulator(ALWAYS_FLIPS)))
    result = simulator.run(measured(QuantumCircuit(3)), shots=2, memory=True).result()
    assert result.get_memory() == ["011", "011"]


def test_bad_input_is_refused():
    simulator, circuit = ReadoutSimulator(SCATTERED), measured(entangled(6))
    with pytest.raises(AerError, match="Invalid simulation method"):
        ReadoutSimulator(SCATTERED, method="stabilizer")
    with pytest.raises(ValueError, match="method must be one of"):
        simulator.run(circuit, method="stabilizer")
    for error, qubits in [
        (depolarizing_error(0.1, 2), [0, 1]),
        (coherent_unitary_error(HGate()), [0]),
    ]:
        noise = NoiseModel()
        noise._local_quantum_errors["measure"] = {tuple(qubits): error}
        with pytest.raises(ValueError, match="Put it into the ReadoutModel"):
            simulator.run(circuit, noise_model=noise)
    with pytest.raises(ExecutionError, match="Insufficient memory"):
        simulator.run(measured(QuantumCircuit(40)), method="density_matrix").result()
    circuit.save_statevector()
    with pytest.raises(ValueError, match="Move it before the measurements"):
        simulator.run(circuit).result()
    circuit.rx(Parameter("a"), 0)
    with pytest.raises(ValueError, match=r"\['a'\] have no values"):
        simulator.run(circuit)
