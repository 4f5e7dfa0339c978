"""Slow, obvious versions of the physics, built on qiskit.quantum_info alone."""

import itertools
from functools import reduce

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Operator, SparsePauliOp, Statevector

from qiskit_cremst import Calibration, PauliData, ReadoutModel
from qiskit_cremst.simulation import flip_povm, random_povm

# Asymmetric noise on scattered qubits, with clusters out of order.
SCATTERED = ReadoutModel(
    [(4, 1), (2,), (0, 3)],
    [random_povm(2, 0.3, seed=1), flip_povm(0.02, 0.1), random_povm(2, 0.2, seed=2)],
)
GATES = {"X": "h", "Y": "sdg h", "Z": "", "U": "h x", "V": "sdg h x", "W": "x"}
GATES |= {phased: GATES[basis] + " z" for phased, basis in zip("FGHMNP", "XYZUVW", strict=True)}
TETRAHEDRAL = {
    letter: np.array([1, np.sqrt(2) * np.exp(2j * np.pi * turn / 3)]) / np.sqrt(3)
    for turn, letter in enumerate("abc")
}


def labels(alphabet, width):
    return ["".join(letters) for letters in itertools.product(alphabet, repeat=width)]


def pauli(letters, qubits, width=5, coefficient=1):
    return SparsePauliOp.from_sparse_list([(letters, qubits, coefficient)], width)


def ghz(qubits, width):
    circuit = QuantumCircuit(width)
    circuit.h(qubits[0])
    for control, target in itertools.pairwise(qubits):
        circuit.cx(control, target)
    return circuit


def expectations(state, observables):
    state = DensityMatrix(state)
    return np.array([state.expectation_value(observable).real for observable in observables])


def product_state(label):
    vectors = [TETRAHEDRAL.get(c) if c in "abc" else Statevector.from_label(c).data for c in label]
    return DensityMatrix(reduce(np.kron, vectors))


def rotation(label):
    circuit = QuantumCircuit(len(label))
    for qubit, letter in enumerate(reversed(label)):
        for gate in GATES[letter].split():
            getattr(circuit, gate)(qubit)
    return Operator(circuit)


def joint_povm(model, qubits):
    """The whole detector on these qubits, with ``qubits[0]`` least significant."""
    elements = []
    for outcome in range(2 ** len(qubits)):
        element = Operator(np.eye(2 ** len(qubits)))
        for cluster, povm in zip(model.clusters, model.povms, strict=True):
            places = [qubits.index(qubit) for qubit in cluster]
            part = sum((outcome >> place & 1) << bit for bit, place in enumerate(places))
            element = element.compose(Operator(povm[part]), qargs=places)
        elements.append(element.data)
    return np.array(elements)


def draw(povm, states, shots, seed):
    """Counts for each state. Without a seed they are the rounded expectations."""
    rng, counts = np.random.default_rng(seed), []
    width = len(povm).bit_length() - 1
    for state, total in zip(states, np.broadcast_to(shots, len(states)), strict=True):
        chances = np.einsum("oij,ji->o", povm, state.data).real.clip(0)
        chances /= chances.sum()
        drawn = np.round(chances * total) if seed is None else rng.multinomial(total, chances)
        counts.append({f"{k:0{width}b}": int(n) for k, n in enumerate(drawn) if n})
    return counts


def measure(model, state, bases, shots, *, qubits=None, seed=None):
    """PauliData of a state whose qubit q is the q-th lowest of the model's qubits."""
    ascending = sorted(model.qubits)
    qubits = ascending if qubits is None else list(qubits)
    order = [ascending.index(qubit) for qubit in qubits]
    size = len(order)
    axes = [size - 1 - place for place in reversed(order)]
    tensor = DensityMatrix(state).data.reshape((2,) * 2 * size)
    state = DensityMatrix(tensor.transpose(axes + [size + a for a in axes]).reshape(2**size, -1))
    rotated = [
        product_state(label) if label.isdigit() else state.evolve(rotation(label))
        for label in bases
    ]
    counts = draw(joint_povm(model, qubits), rotated, shots, seed)
    return PauliData.from_counts(bases, counts, qubits=qubits)


def run_plan(model, state, plan, *, scale=1, seed=None):
    shots = scale * np.array(plan.shots)
    return measure(model, state, plan.bases, shots, qubits=plan.qubits, seed=seed)


def calibration_counts(model, preparations, shots, *, qubits=None, seed=None):
    qubits = sorted(model.qubits) if qubits is None else list(qubits)
    return draw(joint_povm(model, qubits), list(map(product_state, preparations)), shots, seed)


def calibration_of(model, shots, *, alphabet="0abc", seed=None, **options):
    """A calibration from every combination of the letters, with these shots for each."""
    qubits = sorted(model.qubits)
    preparations = labels(alphabet, len(qubits))
    counts = calibration_counts(model, preparations, shots, seed=seed)
    return Calibration.from_counts(preparations, counts, qubits=qubits, **options)


def distance(model, other):
    qubits = sorted(model.qubits)
    return np.abs(joint_povm(model, qubits) - joint_povm(other, qubits)).max()


def as_sets(clusters):
    return {frozenset(cluster) for cluster in clusters}


def is_povm(povm):
    complete = np.allclose(povm.sum(axis=0), np.eye(len(povm)), atol=1e-9)
    return complete and np.linalg.eigvalsh(povm).min() > -1e-9
