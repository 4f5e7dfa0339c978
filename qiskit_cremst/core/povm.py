"""Operations on one POVM, an array ``[outcome, 2^n, 2^n]``."""

from collections.abc import Sequence

import numpy as np

from .pauli import num_qubits


def assignment_matrix(povm: np.ndarray) -> np.ndarray:
    """``A[outcome, prepared]``: the response to basis states."""
    return np.einsum("oii->oi", povm).real.copy()


def diagonal_povm(assignment: np.ndarray) -> np.ndarray:
    """The classical detector with this assignment matrix."""
    size = len(assignment)
    povm = np.zeros((size, size, size), complex)
    povm[:, np.arange(size), np.arange(size)] = assignment
    return povm


def coherent_size(povm: np.ndarray) -> float:
    """``sqrt(Σ|off-diagonal entries|² / d)``: ``sin(θ) / √2`` for one qubit rotated by θ."""
    off_diagonal = ~np.eye(len(povm), dtype=bool)
    total = sum(float(np.sum(np.abs(element[off_diagonal]) ** 2)) for element in povm)
    return float(np.sqrt(total / len(povm)))


def trace_out(
    povm: np.ndarray, keep: Sequence[int], environment: dict[int, np.ndarray] | None = None
) -> np.ndarray:
    """The POVM on the positions ``keep``, in that order, with the other outcomes ignored.

    ``environment`` maps a dropped position to its 2 × 2 state. The default is maximally mixed.
    """
    count = num_qubits(len(povm))
    outcome, row, column = (list(range(k * count, (k + 1) * count)) for k in range(3))
    operands: list = [povm.reshape((2,) * (3 * count)), outcome[::-1] + row[::-1] + column[::-1]]
    for position in set(range(count)) - set(keep):
        state = (environment or {}).get(position, np.eye(2) / 2)
        operands += [state, [column[position], row[position]]]
    output = [axis[position] for axis in (outcome, row, column) for position in reversed(keep)]
    return np.einsum(*operands, output).reshape((2 ** len(keep),) * 3)


def dagger(matrices: np.ndarray) -> np.ndarray:
    """The conjugate transpose of each matrix."""
    return matrices.conj().swapaxes(-1, -2)


def nearby_povm(elements: np.ndarray, floor: np.ndarray | float) -> np.ndarray:
    """Hermitian elements ``[..., outcome, d, d]``, lifted to a floor and rescaled to a POVM."""
    values, vectors = np.linalg.eigh(elements)
    lifted = (vectors * np.maximum(values, floor)[..., None, :]) @ dagger(vectors)
    values, vectors = np.linalg.eigh(lifted.sum(axis=-3, keepdims=True))
    root = (vectors / np.sqrt(values)[..., None, :]) @ dagger(vectors)
    return root @ lifted @ root
