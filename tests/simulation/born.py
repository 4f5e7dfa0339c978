"""Exact probabilities from qiskit.quantum_info, and a test of counts against them."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Operator, random_unitary
from scipy.stats import chi2

from qiskit_cremst.model import ReadoutModel
from qiskit_cremst.simulation import flip_povm, random_povm

SCATTERED = ReadoutModel(
    [(4, 0, 2), (5, 1), (3,)],
    [random_povm(3, 0.4, seed=1), random_povm(2, 0.5, seed=2), flip_povm(0.05, 0.3)],
)


def entangled(width, seed=0):
    """A circuit with no symmetry between its qubits."""
    circuit = QuantumCircuit(width)
    for qubit in range(width):
        circuit.ry(0.3 + 0.4 * qubit + seed, qubit)
    for qubit in range(width - 1):
        circuit.cx(qubit, qubit + 1)
    circuit.unitary(random_unitary(4, seed=seed), [width - 1, 0])
    circuit.rx(0.7, 1)
    circuit.s(1)
    return circuit


def measured(circuit):
    return circuit.measure_all(inplace=False)


def born(state, model, qubits=None):
    """The probability of each outcome, with ``qubits[0]`` least significant."""
    state = DensityMatrix(state)
    qubits = range(state.num_qubits) if qubits is None else qubits
    while state.num_qubits <= max(model.qubits):
        state = state.expand(DensityMatrix.from_label("0"))
    parts = list(zip(model.clusters, model.povms, strict=True))
    parts += [((q,), flip_povm(0, 0)) for q in qubits if q not in model.qubits]
    products = [({}, Operator(state.data))]
    for cluster, povm in parts:
        products = [
            (
                bits | {qubit: outcome >> place & 1 for place, qubit in enumerate(cluster)},
                product.compose(Operator(element), qargs=list(cluster)),
            )
            for bits, product in products
            for outcome, element in enumerate(povm)
        ]
    probabilities = np.zeros(2 ** len(qubits))
    for bits, product in products:
        outcome = sum(bits[qubit] << place for place, qubit in enumerate(qubits))
        probabilities[outcome] += np.trace(product.data).real
    return probabilities


def assert_follows(counts, probabilities):
    """A χ² test, with rare outcomes pooled, that a right sampler fails once in 10^5 seeds."""
    observed = np.zeros(len(probabilities))
    for key, count in counts.items():
        observed[int(key.replace(" ", ""), 2)] += count
    expected = np.asarray(probabilities) * observed.sum()
    assert not observed[expected < 1e-9].any()
    rare = expected < 5
    statistic = np.sum((observed - expected)[~rare] ** 2 / expected[~rare])
    statistic += (observed - expected)[rare].sum() ** 2 / max(expected[rare].sum(), 5)
    assert statistic < chi2.isf(1e-5, np.count_nonzero(~rare))
