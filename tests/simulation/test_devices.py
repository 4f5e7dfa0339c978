import copy
import pickle

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_ibm_runtime.fake_provider import FakeArmonkV2, FakeManilaV2, FakeSherbrooke

from qiskit_cremst import ReadoutModel, preview_calibration
from qiskit_cremst.simulation import ReadoutSimulator, flip_povm, iswap_povm, random_povm

from .born import assert_follows, born, entangled, measured

MODEL = ReadoutModel([(4, 0), (3, 1)], [random_povm(2, 0.3, seed=seed) for seed in (1, 2)])


@pytest.mark.parametrize("device_readout", [True, False])
@pytest.mark.parametrize("method", ["automatic", "density_matrix"])
def test_the_model_meets_the_state_that_aer_computes(method, device_readout):
    device = FakeManilaV2()
    circuit = transpile(entangled(5), device, seed_transpiler=1)
    circuit.delay(320_000, 2)
    saving = circuit.copy()
    saving.save_density_matrix()
    reference = AerSimulator(method="density_matrix", noise_model=NoiseModel.from_backend(device))
    expected = born(reference.run(saving, shots=1).result().data()["density_matrix"], MODEL)
    for qubit in range(5) if device_readout else ():
        error = device.target["measure"][(qubit,)].error
        expected = (1 - error) * expected + error * expected[np.arange(32) ^ 1 << qubit]
    circuit.measure_all()
    circuit.delay(320_000, 0)
    simulator = ReadoutSimulator.from_backend(
        device, MODEL, device_readout=device_readout, method=method, seed_simulator=1
    )
    result = simulator.run(circuit, shots=200_000).result()
    assert result.results[0].metadata["method"] == method.replace("automatic", "blocks")
    assert_follows(result.get_counts(), expected)


def test_all_qubits_of_a_large_device():
    model = ReadoutModel([(126, 1), (60,)], [iswap_povm(1), flip_povm(0.3, 0)])
    simulator = ReadoutSimulator.from_backend(
        FakeSherbrooke(), model, device_readout=False, seed_simulator=1
    )
    circuit = QuantumCircuit(127)
    circuit.h(0)
    circuit.cx([0, 1], [1, 2])
    circuit.x(100)
    circuit = transpile(measured(circuit), simulator, optimization_level=0)
    memory = simulator.run(circuit, shots=4_000, memory=True).result().get_memory()
    bits = np.array([list(shot[::-1]) for shot in memory]) == "1"
    means = bits.mean(axis=0)[[0, 1, 50, 60, 100, 126]]
    assert means == pytest.approx([0.5, 0, 0, 0.3, 1, 0.5], abs=0.04)
    assert 0.95 < np.mean(bits[:, 2] == bits[:, 126]) < 1


@pytest.mark.parametrize(
    "device", [FakeArmonkV2(), GenericBackendV2(2, seed=1)], ids=["fake", "generic"]
)
def test_the_noise_model_is_the_one_that_aer_builds(device):
    found = ReadoutSimulator.from_backend(device, ReadoutModel.ideal([0])).options.noise_model
    expected = NoiseModel.from_backend(device)
    assert pickle.loads(pickle.dumps(copy.deepcopy(found))) == expected
    assert found.noise_instructions == expected.noise_instructions
    assert found.noise_qubits == expected.noise_qubits


def test_what_does_not_fit_the_device_is_refused():
    device = FakeManilaV2()
    with pytest.raises(ValueError, match="only 5 qubits"):
        ReadoutSimulator.from_backend(device, ReadoutModel.ideal([5]))
    with pytest.raises(ValueError, match="no effect"):
        ReadoutSimulator.from_backend(device, MODEL, device_readout=False, noise_model=NoiseModel())
    with pytest.raises(ValueError, match=r"no gates .*'ry'.* Transpile"):
        ReadoutSimulator.from_backend(device, MODEL).run(measured(entangled(3)))


def test_a_budget_in_seconds_buys_the_shots_that_it_does_on_the_device():
    device = FakeManilaV2()
    simulator = ReadoutSimulator.from_backend(device)
    found, expected = (preview_calibration(b, [0, 3], qpu_seconds=60) for b in (simulator, device))
    assert found.shots == pytest.approx(expected.shots, rel=0.1)
    assert found.shots < 60 / device.configuration().default_rep_delay
