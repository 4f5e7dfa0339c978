"""Operations on one POVM, an array ``[outcome, 2^n, 2^n]``.

A classical detector's POVM is diagonal, and its assignment matrix ``[outcome, 2^n]`` holds all of
it in a 2^n-th of the space. An argument named ``detector`` may have either form.
"""

from collections.abc import Sequence

import numpy as np

from .pauli import num_qubits


def assignment_matrix(detector: np.ndarray) -> np.ndarray:
    """``A[outcome, prepared]``: the response to basis states."""
    return (detector if detector.ndim == 2 else np.einsum("oii->oi", detector)).real.copy()


def diagonal_povm(assignment: np.ndarray) -> np.ndarray:
    """The classical detector with this assignment matrix."""
    size = len(assignment)
    povm = np.zeros((size, size, size), complex)
    povm[:, np.arange(size), np.arange(size)] = assignment
    return povm


def full_povm(detector: np.ndarray) -> np.ndarray:
    """The POVM of a detector in either form."""
    return diagonal_povm(detector) if detector.ndim == 2 else detector


def coherent_size(detector: np.ndarray) -> float:
    """``sqrt(Σ|off-diagonal entries|² / d)``: ``sin(θ) / √2`` for one qubit rotated by θ."""
    if detector.ndim == 2:
        return 0.0
    off_diagonal = ~np.eye(len(detector), dtype=bool)
    total = sum(float(np.sum(np.abs(element[off_diagonal]) ** 2)) for element in detector)
    return float(np.sqrt(total / len(detector)))


def trace_out(
    detector: np.ndarray, keep: Sequence[int], environment: dict[int, np.ndarray] | None = None
) -> np.ndarray:
    r"""The detector on the positions ``keep``, in that order and in the form that it came in.

    This is the paper's Eq. 4, :math:`M^A_i = \sum_j \operatorname{tr}_B(M_{ij} (1 \otimes
    \rho_B))`. ``environment`` maps a dropped position to its 2 × 2 state. The default is maximally
    mixed.
    """
    count = num_qubits(len(detector))
    # The outcome's axes, the rows', and the columns' unless the rows stand for both.
    axes = [range(k * count, (k + 1) * count) for k in range(detector.ndim)]
    labels = [label for axis in axes for label in reversed(axis)]
    operands: list = [detector.reshape((2,) * len(labels)), labels]
    for position in set(range(count)) - set(keep):
        state = (environment or {}).get(position, np.eye(2) / 2)
        operands += [state, [axes[-1][position], axes[1][position]]]
    output = [axis[position] for axis in axes for position in reversed(keep)]
    traced = np.einsum(*operands, output).reshape((2 ** len(keep),) * detector.ndim)
    return traced.real if detector.ndim == 2 else traced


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
