"""The obvious implementations that the speed benchmark is measured against."""

import itertools
import time
from functools import reduce

import numpy as np
from qiskit.primitives import BitArray
from scipy.optimize import minimize

from qiskit_cremst import PauliData, ReadoutModel

_HADAMARD = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
_ROTATIONS = {"X": _HADAMARD, "Y": _HADAMARD @ np.diag([1, -1j]), "Z": np.eye(2)}
_ROTATIONS |= {
    flipped: _ROTATIONS[plain][::-1] for flipped, plain in zip("UVW", "XYZ", strict=True)
}
_STATES = {"0": np.array([1, 0]), "1": np.array([0, 1])} | {
    letter: np.array([1, np.sqrt(2) * np.exp(2j * np.pi * turn / 3)]) / np.sqrt(3)
    for turn, letter in enumerate("abc")
}


def dense_pass_seconds() -> float:
    """One ``F @ r @ F.T`` in double precision, for two clusters of four qubits."""
    frame, state = np.random.default_rng(0).random((1296, 256)), np.eye(256)
    times = []
    for _ in range(20):
        start = time.process_time()
        frame @ state @ frame.T
        times.append(time.process_time() - start)
    return min(times)


def r_rho_r(model: ReadoutModel, data: PauliData, rival: np.ndarray) -> tuple[float, int]:
    """The seconds and iterations that RρR takes to come within 0.1 of a state's log-likelihood.

    The model's clusters must be runs of consecutive qubits, in order.
    """
    start, size = time.process_time(), len(rival)
    povm = [reduce(np.kron, parts) for parts in itertools.product(*model.povms[::-1])]
    elements, counts = [], []
    for basis, seen in zip(data.bases, data.counts, strict=True):
        rotation = reduce(np.kron, [_ROTATIONS[letter] for letter in basis])
        elements += [(rotation.conj().T @ povm[int(key, 2)] @ rotation).ravel() for key in seen]
        counts += seen.values()
    matrix, seen = np.array(elements), np.array(counts)
    goal = seen @ np.log((matrix @ rival.conj().ravel()).real) - 0.1
    state = np.eye(size, dtype=complex) / size
    for iteration in itertools.count():
        probabilities = (matrix @ state.conj().ravel()).real
        if seen @ np.log(probabilities) >= goal or iteration == 20_000:
            break
        step = ((seen / probabilities) @ matrix).reshape(size, size)
        state = step @ state @ step
        state /= np.trace(state)
    return time.process_time() - start, iteration


def pair_coefficient(labels: list[str], bits: list[BitArray], first: int, second: int) -> float:
    """One pair's tally, Fiurášek iteration and symmetric coefficient."""
    tallies: dict[str, np.ndarray] = {}
    for label, read in zip(labels, bits, strict=True):
        low, high = (read.array[:, -1 - qubit // 8] >> qubit % 8 & 1 for qubit in (first, second))
        key = label[-1 - second] + label[-1 - first]
        tallies[key] = tallies.get(key, 0) + np.bincount(low + 2 * high, minlength=4)
    vectors = np.array([np.kron(_STATES[high], _STATES[low]) for high, low in tallies])
    states, seen = np.einsum("ki,kj->kij", vectors, vectors.conj()), np.array([*tallies.values()])
    povm = np.array([np.eye(4) / 4] * 4, complex)
    for _ in range(5000):
        pull = np.einsum("ko,kij->oij", seen / np.einsum("oij,kji->ko", povm, states).real, states)
        values, axes = np.linalg.eigh((pull @ povm @ pull).sum(axis=0))
        step = (axes / np.sqrt(values)) @ axes.conj().T @ pull
        povm, last = step @ povm @ step.conj().swapaxes(1, 2), povm
        if np.abs(povm - last).max() < 1e-6:
            break

    def negative_distance(angles: np.ndarray, element: np.ndarray) -> float:
        polar, azimuth = angles
        off = np.sin(polar) * np.exp(1j * azimuth)
        difference = np.array([[np.cos(polar), off.conjugate()], [off, -np.cos(polar)]])
        return -np.linalg.norm(np.einsum("aibj,ba->ij", element, difference), 2)

    on_first = (povm[0] + povm[2]).reshape(2, 2, 2, 2)
    on_second = (povm[0] + povm[1]).reshape(2, 2, 2, 2).transpose(1, 0, 3, 2)
    return -np.mean(
        [minimize(negative_distance, [1, 1], (povm,)).fun for povm in (on_first, on_second)]
    )


def mthree_energy_seconds(
    model: ReadoutModel, z_counts: dict[str, int], x_counts: dict[str, int]
) -> float:
    """mthree on the terms of an Ising chain, each marginalised first."""
    from mthree import M3Mitigation
    from qiskit.result import marginal_distribution

    mitigation = M3Mitigation()
    matrices = model.factorized().assignment_matrices
    mitigation.cals_from_matrices([matrix.astype(np.float32) for matrix in matrices])
    width = len(matrices)
    terms = [(z_counts, [q, q + 1]) for q in range(width - 1)]
    terms += [(x_counts, [q]) for q in range(width)]
    start = time.process_time()
    for counts, qubits in terms:
        mitigation.apply_correction(marginal_distribution(counts, qubits), qubits).expval()
    return time.process_time() - start
