"""IBM's own estimator and ours, on six qubits of a fake device with its gate noise."""

from collections.abc import Callable, Sequence

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.primitives import BaseEstimatorV2
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.noise import NoiseModel
from qiskit_aer.primitives import EstimatorV2 as AerEstimator
from qiskit_ibm_runtime import Estimator
from qiskit_ibm_runtime.fake_provider import FakeFez

from qiskit_cremst import MitigatedEstimator, calibrate
from qiskit_cremst.simulation import ReadoutSimulator

from .devices import graph_crosstalk
from .ours import ALONE, CALIBRATED
from .scores import scores
from .tables import print_errors
from .tasks import ghz_task, ising_task
from .trials import CALL_SHOTS, STORED_SHOTS

LAYOUT = [1, 2, 3, 4, 5, 6]

Pub = tuple[QuantumCircuit, list[SparsePauliOp]]
# Makes an estimator for a backend, from a seed.
Maker = Callable[[ReadoutSimulator, int], BaseEstimatorV2]


def level_0(backend: ReadoutSimulator, seed: int) -> BaseEstimatorV2:
    """Its shots are for each basis, and the tasks have two."""
    return _runtime_estimator(backend, 0, CALL_SHOTS // 2, seed)


def level_1(backend: ReadoutSimulator, seed: int) -> BaseEstimatorV2:
    """It spends its shots a third time, on TREX's scale factors."""
    return _runtime_estimator(backend, 1, CALL_SHOTS // 3, seed)


def alone(backend: ReadoutSimulator, seed: int) -> BaseEstimatorV2:
    return MitigatedEstimator(backend, default_shots=CALL_SHOTS, seed=seed, progress=False)


def calibrated(backend: ReadoutSimulator, seed: int) -> BaseEstimatorV2:
    calibration = calibrate(backend, LAYOUT, shots=STORED_SHOTS, seed=seed + 1, progress=False)
    return MitigatedEstimator(
        backend, calibration, default_shots=CALL_SHOTS, seed=seed, progress=False
    )


MAKERS = {"IBM, level 0": level_0, "IBM, level 1": level_1, ALONE: alone, CALIBRATED: calibrated}


def compare(repetitions: int, seed: int) -> None:
    """Print the errors against the same noisy gates with a perfect readout."""
    fez, pubs = FakeFez(), []
    for task in (ising_task(len(LAYOUT)), ghz_task(len(LAYOUT))):
        circuit = transpile(task.circuit, fez, initial_layout=LAYOUT, seed_transpiler=1)
        pubs.append((circuit, [term.apply_layout(circuit.layout) for term in task.observables()]))
    # Aer's estimator reads the density matrix, so it meets neither shot noise nor readout errors.
    noise = NoiseModel.from_backend(fez)
    aer = AerEstimator(
        options={"backend_options": {"method": "density_matrix", "noise_model": noise}}
    )
    exact, found = [result.data.evs for result in aer.run(pubs).result()], {}
    crosstalks = {"as reported": None, "crosstalk": graph_crosstalk(fez.coupling_map)}
    for name, crosstalk in crosstalks.items():
        backend, deviations = ReadoutSimulator.from_backend(fez, crosstalk=crosstalk), {}
        for method, make in MAKERS.items():
            values = _values(make, backend, pubs, repetitions, seed)
            deviations[method] = [rows - truth for rows, truth in zip(values, exact, strict=True)]
        found[name] = scores(deviations)
    print_errors("Fez", found)


def _values(
    make: Maker, backend: ReadoutSimulator, pubs: Sequence[Pub], repetitions: int, seed: int
) -> list[np.ndarray]:
    """For each pub, ``[repetition, term]``. Each pub is a call of its own."""
    seeds = np.random.default_rng(seed).integers(2**30, size=repetitions).tolist()
    estimators = [make(backend, drawn) for drawn in seeds]
    return [
        np.array([estimator.run([pub]).result()[0].data.evs for estimator in estimators])
        for pub in pubs
    ]


def _runtime_estimator(
    backend: ReadoutSimulator, level: int, shots: int, seed: int
) -> BaseEstimatorV2:
    options = {"resilience_level": level, "default_shots": shots}
    return Estimator(backend, options=options | {"simulator": {"seed_simulator": seed}})
