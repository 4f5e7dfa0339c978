"""A well-twirled TREX: many random Pauli frames, and a scale factor for each term's parity.

A term's value is its mean parity on the state over that on the ground state, each with the
frames' flips undone. Both have the same frames, so much of what survives the twirl cancels.
"""

from collections.abc import Sequence

import numpy as np
from qiskit import QuantumCircuit

from .devices import Device
from .trials import Trial, Values

FRAMES = 512
# IBM's estimator gives the ground state as many shots as each basis, and the tasks have two.
REFERENCE_SHARE = 1 / 3


def trex(trial: Trial) -> Values:
    """The scale factors are measured in the call, with a part of its shots."""
    spent = round(REFERENCE_SHARE * trial.shots)
    return {"TREX": _estimates(trial, trial.at_call, spent, trial.shots - spent)}


def stored_trex(trial: Trial) -> Values:
    """The scale factors are a calibration, and the call's shots all go to the state."""
    values = _estimates(trial, trial.at_calibration, trial.calibration_shots, trial.shots)
    return {"TREX, stored": values}


def _estimates(
    trial: Trial, reference_device: Device, reference_shots: int, shots: int
) -> list[np.ndarray]:
    width = trial.tasks[0].circuit.num_qubits
    flips, phases = trial.rng.integers(2, size=(2, FRAMES, width), dtype=bool)
    frames = list(map(_frame, flips, phases))

    def measure(device: Device, circuit: QuantumCircuit, total: float) -> np.ndarray:
        """The bits ``[qubit, shot]``, with the flips undone."""
        circuits = [frame.compose(circuit, front=True) for frame in frames]
        results = device.sampler(trial.seed()).run(circuits, shots=round(total / FRAMES)).result()
        bits = np.array([result.data.meas.to_bool_array("little") for result in results])
        return np.ascontiguousarray((bits ^ flips[:, None]).reshape(-1, width).T)

    reference, values = measure(reference_device, QuantumCircuit(width), reference_shots), []
    for task in trial.tasks:
        bits = {
            letter: measure(trial.at_call, task.rotated(letter), share * shots)
            for letter, share in task.shares().items()
        }
        scales = np.array([_parity(reference, term.qubits) for term in task.terms])
        values.append([_parity(bits[term.letter], term.qubits) for term in task.terms] / scales)
    return values


def _frame(flips: np.ndarray, phases: np.ndarray) -> QuantumCircuit:
    circuit = QuantumCircuit(len(flips))
    for qubit in np.flatnonzero(phases).tolist():
        circuit.z(qubit)
    for qubit in np.flatnonzero(flips).tolist():
        circuit.x(qubit)
    circuit.measure_all()
    return circuit


def _parity(bits: np.ndarray, qubits: Sequence[int]) -> float:
    return 1 - 2 * np.bitwise_xor.reduce(bits[list(qubits)]).mean()
