"""One cluster's POVM, in the forms that the simulators need."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from ..core.pauli import to_pauli
from ..core.povm import assignment_matrix, diagonal_povm
from ..model import ReadoutModel

# A qubit's ``A[outcome, input]`` for flips that come after the model, if it has any.
Flips = Callable[[int], np.ndarray | None]

_IDEAL = diagonal_povm(np.eye(2))
_NEGLIGIBLE = 1e-12


@dataclass(frozen=True, eq=False)
class Detector:
    """A POVM ``[outcome, d, d]`` on physical qubits, the first of them least significant."""

    qubits: tuple[int, ...]
    povm: np.ndarray

    @cached_property
    def pauli_response(self) -> np.ndarray:
        """``[4^n, outcome]``: turns a state's Pauli vector into probabilities."""
        return to_pauli(self.povm).T / len(self.povm)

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
        identity, assignment = np.eye(len(self.povm)), assignment_matrix(self.povm)
        if np.count_nonzero(self.povm) == np.count_nonzero(assignment):
            return identity.astype(complex)[:, None], assignment.T
        outcomes, ranks = np.nonzero(self.bras.any(axis=2))
        return self.bras[outcomes, ranks][:, None], identity[outcomes]


class DetectorSet:
    """A model's detectors, with ideal ones for all other qubits."""

    def __init__(self, model: ReadoutModel, flips: Flips | None = None) -> None:
        self._cluster_of = {qubit: cluster for cluster in model.clusters for qubit in cluster}
        self._povms = dict(zip(model.clusters, model.povms, strict=True))
        self._flips = flips
        self._detectors: dict[tuple[int, ...], Detector] = {}

    def reading(self, measured: Iterable[int]) -> list[Detector]:
        """The detectors that read any of these qubits."""
        clusters = dict.fromkeys(self._cluster_of.get(qubit, (qubit,)) for qubit in measured)
        for cluster in clusters:
            if cluster not in self._detectors:
                povm = self._with_flips(cluster, self._povms.get(cluster, _IDEAL))
                self._detectors[cluster] = Detector(cluster, povm)
        return [self._detectors[cluster] for cluster in clusters]

    def _with_flips(self, cluster: Collection[int], povm: np.ndarray) -> np.ndarray:
        matrices = [self._flips(qubit) for qubit in cluster] if self._flips else []
        if all(matrix is None for matrix in matrices):
            return povm
        factors = [np.eye(2) if matrix is None else matrix for matrix in reversed(matrices)]
        return np.tensordot(reduce(np.kron, factors), povm, 1)


def discarding(qubit: int) -> Detector:
    """A detector for a qubit that nothing reads: tracing out is measuring and not looking."""
    return Detector((qubit,), _IDEAL)


def coherent_povms(model: ReadoutModel) -> dict[tuple[int, ...], np.ndarray]:
    """The POVMs of the coherent clusters alone: a large classical one would take 256 MB."""
    sizes = zip(model.clusters, model.coherent_sizes, strict=True)
    return {cluster: model.reduced(cluster).povms[0] for cluster, size in sizes if size}


def check_model(model: object) -> ReadoutModel:
    """The model itself, or a clear error."""
    if not isinstance(model, ReadoutModel):
        raise TypeError(
            f"model must be a ReadoutModel, not a {type(model).__name__}. Build one with "
            "ReadoutModel(clusters, povms), or take a calibration's .model."
        )
    return model
