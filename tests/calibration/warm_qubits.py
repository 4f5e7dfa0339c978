"""Warm qubits, simulated in slow and obvious ways."""

import itertools

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, pauli_error, reset_error

from ..reference import draw, joint_povm, product_state


def warm_state(label, excited):
    """The state of a label, if the qubit of its k-th letter from the right may start in 1."""
    state = DensityMatrix([[1]], dims=1).data
    for letter, chance in zip(label, reversed(excited), strict=True):
        pure = product_state(letter).data
        state = np.kron(state, (1 - chance) * pure + chance * (np.eye(2) - pure))
    return DensityMatrix(state)


def warm_counts(model, preparations, excited, shots, seed=None):
    qubits = sorted(model.qubits)
    states = [warm_state(label, [excited.get(q, 0) for q in qubits]) for label in preparations]
    return draw(joint_povm(model, qubits), states, shots, seed)


def chain_chances(start, flips, jumps, readings=3, early_decay=0.0):
    """The chance of each string of readings, the first least significant, by summing all paths.

    ``flips`` and ``jumps`` are ``(0 to 1, 1 to 0)``. With ``early_decay`` a 1 falls during its
    readout, and is read as 0.
    """
    chances = np.zeros(2**readings)

    def walk(state, depth, string, weight):
        if depth == readings:
            chances[string] += weight
            return
        if state:
            walk(0, depth + 1, string, weight * early_decay)
            weight *= 1 - early_decay
        for wrong, jump in itertools.product((0, 1), repeat=2):
            step = abs(1 - wrong - flips[state]) * abs(1 - jump - jumps[state])
            walk(state ^ jump, depth + 1, string | (state ^ wrong) << depth, weight * step)

    walk(0, 0, 0, 1 - start)
    walk(1, 0, 0, start)
    return chances


class WarmAer(AerSimulator):
    """Aer with qubits that may start in 1, and that may relax after each measurement."""

    def __init__(self, excited, relaxation=0.1, **options):
        noise = NoiseModel()
        for qubit in excited:
            up, down = 0.005 + 0.002 * qubit, 0.03 - 0.001 * qubit
            noise.add_readout_error(ReadoutError([[1 - up, up], [down, 1 - down]]), [qubit])
        super().__init__(noise_model=noise, **options)
        self.starts = {
            qubit: pauli_error([("X", chance), ("I", 1 - chance)]).to_instruction()
            for qubit, chance in excited.items()
        }
        self.decay = reset_error(relaxation).to_instruction()
        self.shots_run = 0

    def run(self, circuits, **options):
        self.shots_run += options["shots"] * len(circuits)
        return super().run([self._warmed(circuit) for circuit in circuits], **options)

    def _warmed(self, circuit: QuantumCircuit):
        warmed, measured = circuit.copy_empty_like(), set()
        for qubit, start in self.starts.items():
            if qubit < circuit.num_qubits:
                warmed.append(start, [qubit])
        for step in circuit.data:
            if step.name == "measure":
                if step.qubits in measured:
                    warmed.append(self.decay, step.qubits)
                measured.add(step.qubits)
            warmed.append(step)
        return warmed
