"""A 100-qubit Ising energy on the measured detectors, against independent qubits."""

from collections import defaultdict
from pathlib import Path

import numpy as np
from qiskit.quantum_info import SparsePauliOp

from qiskit_cremst import Mitigator, calibrate
from qiskit_cremst.simulation import BlockSampler

from ..scenarios import CHUNK, Scenario, load_scenario
from .errors import Measured, print_header, print_row
from .methods import estimate
from .tasks import Task, ising_energy, tilted_task

SHOTS = 1_000_000


def compare(folder: Path | None, repetitions: int, seed: int) -> None:
    """Each repetition calibrates anew, and measures the tilted state and the next random one.

    The independent qubits are the calibration's own, with their neighbours maximally mixed. Their
    classical part is what mthree's balanced calibration measures.
    """
    scenario = load_scenario(folder, "measured_100")
    width, squares = scenario.num_qubits, defaultdict(lambda: defaultdict(list))
    for repetition in range(repetitions):
        sampler = BlockSampler(scenario.model, seed=np.random.default_rng([seed, repetition]))
        # The pair fits give only the correlation coefficients, which nothing here reads.
        calibration = calibrate(
            sampler,
            range(width),
            shots=scenario.calibration_shots,
            pair_fit="linear",
            progress=False,
        )
        apart = calibration.model.factorized()
        detectors = {"ours": calibration, "flips": apart.classical(), "POVMs": apart}
        random = _random_task(scenario, repetition % len(scenario.states))
        for name, detector in detectors.items():
            mitigator = Mitigator(detector, "linear", progress=False)
            for state, task in {"tilted": tilted_task(width), "random": random}.items():
                error = estimate(mitigator, task, SHOTS, sampler) - task.exact
                squares[state][name].append(error.item() ** 2)
    print_header("State", "Ours", "Independent flips", "Ratio", "Independent POVMs", "Ratio")
    for state, own in squares.items():
        ours, flips, povms = map(Measured.rms, own.values())
        print_row(state, ours, flips, flips / ours, povms, povms / ours)


def _random_task(scenario: Scenario, state: int) -> Task:
    energy, exact = ising_energy(scenario.num_qubits), 0.0
    for letters, qubits, value in energy.to_sparse_list():
        for chunk in {qubit // CHUNK for qubit in qubits}:
            places = [qubit % CHUNK for qubit in qubits if qubit // CHUNK == chunk]
            part = SparsePauliOp.from_sparse_list([(letters[0] * len(places), places, 1)], CHUNK)
            value *= np.trace(part.to_matrix() @ scenario.states[state, chunk])
        exact += value.real
    return Task(scenario.circuit(state), [energy], np.array([exact]))
