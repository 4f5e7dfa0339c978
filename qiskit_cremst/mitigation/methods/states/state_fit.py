r"""The maximum-likelihood state of a connected cluster.

It maximises the logarithm of the paper's Eq. 3,

.. math:: \ell(\rho) = \sum_{s,o} n_{s,o} \log \operatorname{tr}(\rho M_{s,o}) ,
    \qquad \rho = T T^\dagger / \operatorname{tr}(T T^\dagger) ,

over all complex matrices T, so that ρ is always physical. With :math:`R =
\partial\ell/\partial\rho`, the gradient by T is :math:`2 (R - \operatorname{tr}(R \rho)) T /
\operatorname{tr}(T T^\dagger)`.

The connected cluster's POVM is never built. Each cluster has a response ``F[(setting, outcome),
Pauli]``, and all probabilities follow from applying each response to its axis of the Pauli vector.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from ....core.lbfgs import minimise
from ....core.pauli import from_pauli, num_qubits, to_pauli

# A detector can give an outcome that its model rules out. One such shot must not end the fit.
LEAST_PROBABILITY = 1e-10
# A sparse product pays only for clusters of four qubits or more, with most cells empty.
_SPARSE_OCCUPANCY, _SPARSE_COLUMNS = 0.15, 256


class Likelihood:
    """The log-likelihood of a Pauli vector, up to a constant.

    Args:
        responses: One for each cluster, the most significant qubits first.
        cells: The occupied cells, as ascending flat indices into a tensor of the responses' rows.
        counts: The count of each occupied cell.
    """

    def __init__(
        self, responses: Sequence[np.ndarray], cells: np.ndarray, counts: np.ndarray
    ) -> None:
        self.responses, self.cells, self.counts = list(responses), cells, counts
        self.dimension = 2 ** sum(num_qubits(response.shape[1]) // 2 for response in responses)
        self.size = int(np.prod([len(response) for response in responses]))

    def probabilities(self, vectors: np.ndarray) -> np.ndarray:
        """``[b, occupied cell]`` from Pauli vectors ``[b, Pauli]``."""
        tensor = vectors.T
        for response in self.responses:
            tensor = tensor.reshape(response.shape[1], -1).T @ response.T
        return tensor.reshape(len(vectors), -1).take(self.cells, axis=1)

    def gradient(self, vector: np.ndarray) -> np.ndarray:
        """The log-likelihood's gradient at one Pauli vector."""
        probabilities = np.maximum(self.probabilities(vector[None]), LEAST_PROBABILITY)
        return self.pull_back(self.counts / probabilities)[0]

    def force(self, vectors: np.ndarray, chances: np.ndarray, traces: np.ndarray) -> np.ndarray:
        """``[b, d, d]``: the matrices that take T to the gradient of -ℓ, given `probabilities`."""
        pull = self.pull_back(self.counts / chances)
        pull[:, 0] -= np.vecdot(pull, vectors)
        return from_pauli(pull * (-2 / traces))

    def pull_back(self, weights: np.ndarray) -> np.ndarray:
        """The adjoint of `probabilities`."""
        responses = self.responses[::-1]
        if len(weights) == 1 and self._sparse is not None:
            self._sparse.data = weights[0]
            tensor = (self._sparse @ responses.pop(0)).T
        else:
            tensor = np.zeros((len(weights), self.size), weights.dtype)
            for row, values in zip(tensor, weights, strict=True):
                row[self.cells] = values
        for response in responses:
            tensor = response.T @ tensor.reshape(-1, len(response)).T
        return np.ascontiguousarray(tensor.reshape(-1, len(weights)).T)

    @cached_property
    def _sparse(self) -> Any:
        """The occupied cells as a matrix for the last response, if a sparse product is faster."""
        rows, columns = self.responses[-1].shape
        if len(self.cells) > _SPARSE_OCCUPANCY * self.size or columns < _SPARSE_COLUMNS:
            return None
        places = np.divmod(self.cells, rows)
        return scipy.sparse.csr_array((np.ones(len(self.cells)), places), (self.size // rows, rows))


@dataclass(frozen=True)
class StateFit:
    """A state's Pauli vector, and how the fit ended."""

    vector: np.ndarray
    converged: bool


def fit_state(likelihood: Likelihood, *, max_evaluations: int = 5000) -> StateFit:
    """Maximise the likelihood over ``ρ = T T† / tr``, from the maximally mixed state."""
    size = likelihood.dimension
    # One standard error in one direction costs 1/2 in log-likelihood, and a large state's last 0.3
    # is spread over thousands of directions. Small fits are cheap, and go much further.
    tolerance = 0.3 * min(size / 64, 1) ** 4
    # Single precision halves the time, where its rounding stays well below the tolerance.
    rounding = 2e-7 * np.linalg.norm(likelihood.counts)
    single = size >= 32 and 20 * rounding < tolerance
    real, complex_ = (np.float32, np.complex64) if single else (np.float64, np.complex128)
    counts: np.ndarray = likelihood.counts.astype(real)
    likelihood = Likelihood(
        [f.astype(real) for f in likelihood.responses], likelihood.cells, counts
    )

    def objective(points: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        root: np.ndarray = points.view(complex_).reshape(1, size, size)
        vector, trace = pauli_vectors(root)
        probabilities = np.maximum(likelihood.probabilities(vector), real(LEAST_PROBABILITY))
        value = -(counts * np.log(probabilities * real(size))).sum(axis=1, dtype=float)
        gradient = likelihood.force(vector, probabilities, trace) @ root
        return value, gradient.reshape(1, -1).view(real)

    start = (np.eye(size) / np.sqrt(size)).astype(complex_).reshape(1, -1).view(real)
    found = minimise(
        objective, start, tolerance=tolerance, max_evaluations=max_evaluations, first_step=0.3
    )
    root = found.points.view(complex_).reshape(1, size, size).astype(complex)
    return StateFit(pauli_vectors(root)[0][0], bool(found.converged[0]))


def pauli_vectors(roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The states ``[b, Pauli]`` of some matrices T, and the traces ``[b, 1]`` of ``T T†``."""
    vectors = to_pauli(roots @ roots.conj().swapaxes(1, 2))
    return vectors / vectors[:, :1], vectors[:, :1]
