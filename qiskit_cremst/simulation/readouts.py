"""The readout of each cluster, in the forms that the simulators need."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from ..core.pauli import to_pauli
from ..core.povm import assignment_matrix, diagonal_povm
from ..model import ReadoutModel

# A qubit's ``A[outcome, input]`` for flips that come after the model, if it has any.
Flips = Callable[[int], np.ndarray | None]

_IDEAL = np.eye(2)
# Eigenvalues below this are rounding errors.
_NEGLIGIBLE = 1e-12


@dataclass(frozen=True, eq=False)
class ClusterReadout:
    """The measurement of some physical qubits, the first of them least significant.

    ``elements`` is a POVM ``[outcome, d, d]``, or for a classical cluster its diagonals alone,
    which are the assignment matrix ``[outcome, d]``.
    """

    qubits: tuple[int, ...]
    elements: np.ndarray

    @property
    def is_classical(self) -> bool:
        return self.elements.ndim == 2

    @property
    def is_ideal(self) -> bool:
        return np.array_equal(self.elements, np.eye(len(self.elements)))

    @property
    def assignment(self) -> np.ndarray:
        return self.elements if self.is_classical else assignment_matrix(self.elements)

    @property
    def povm(self) -> np.ndarray:
        return diagonal_povm(self.elements) if self.is_classical else self.elements

    @cached_property
    def pauli_response(self) -> np.ndarray:
        """``[4^n, outcome]``: turns a state's Pauli vector into probabilities."""
        return to_pauli(self.povm).T / len(self.elements)

    @cached_property
    def bras(self) -> np.ndarray:
        """``[outcome, k, d]``: rows ``⟨v|`` with ``M = Σ_k |v⟩⟨v|``, largest first."""
        values, vectors = np.linalg.eigh(self.povm)
        values = np.where(values > _NEGLIGIBLE, values, 0)
        rank = np.count_nonzero(values, axis=1).max()
        return (np.sqrt(values)[:, :, None] * vectors.conj().swapaxes(1, 2))[:, ::-1][:, :rank]

    @cached_property
    def refinement(self) -> tuple[np.ndarray, np.ndarray]:
        """A measurement that leaves the other qubits pure, and how to read its results.

        Returns:
            Bras ``[k, 1, d]``, and the probability ``[k, outcome]`` of each outcome after each.
        """
        identity = np.eye(len(self.elements))
        if self.is_classical:
            return identity.astype(complex)[:, None], self.elements.T
        outcomes, ranks = np.nonzero(self.bras.any(axis=2))
        return self.bras[outcomes, ranks][:, None], identity[outcomes]


class Readouts:
    """A model's clusters, with an ideal readout for every other qubit."""

    def __init__(self, model: ReadoutModel, flips: Flips | None = None) -> None:
        self._model = model
        self._flips = flips
        self._assignments = model.assignment_matrices
        self._place_of = {q: place for place, qubits in enumerate(model.clusters) for q in qubits}
        self._by_qubit: dict[int, ClusterReadout] = {}

    def reading(self, measured: Iterable[int]) -> list[ClusterReadout]:
        """The clusters that hold any of these qubits."""
        return list(dict.fromkeys(map(self._holding, measured)))

    def reading_copy(self, copy: int, qubit: int) -> ClusterReadout:
        """The readout of a qubit that holds the result of another's mid-circuit measurement."""
        return ClusterReadout((copy,), self._with_flips((qubit,), _IDEAL))

    def _holding(self, qubit: int) -> ClusterReadout:
        if qubit not in self._by_qubit:
            cluster, elements = self._without_flips(qubit)
            readout = ClusterReadout(cluster, self._with_flips(cluster, elements))
            self._by_qubit.update(dict.fromkeys(cluster, readout))
        return self._by_qubit[qubit]

    def _without_flips(self, qubit: int) -> tuple[tuple[int, ...], np.ndarray]:
        if (place := self._place_of.get(qubit)) is None:
            return (qubit,), _IDEAL
        cluster = self._model.clusters[place]
        # The whole POVM of a classical cluster of 8 qubits would take 256 MB.
        if not self._model.coherent_sizes[place]:
            return cluster, self._assignments[place]
        return cluster, self._model.reduced(cluster).povms[0]

    def _with_flips(self, cluster: tuple[int, ...], elements: np.ndarray) -> np.ndarray:
        matrices = [self._flips(qubit) for qubit in cluster] if self._flips else []
        if all(matrix is None for matrix in matrices):
            return elements
        factors = [_IDEAL if matrix is None else matrix for matrix in reversed(matrices)]
        return np.tensordot(reduce(np.kron, factors), elements, 1)


def discarding(qubit: int) -> ClusterReadout:
    """The readout of a qubit that is not measured: tracing out is measuring and not looking."""
    return ClusterReadout((qubit,), _IDEAL)
