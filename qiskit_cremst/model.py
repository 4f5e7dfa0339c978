"""The readout model: one POVM for each cluster of qubits."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit.quantum_info import DensityMatrix

from .arguments import at_most, check_clusters, check_qubits
from .core.povm import assignment_matrix, coherent_size, full_povm, trace_out
from .exceptions import FileFormatError
from .limits import MAX_CLASSICAL_CLUSTER_SIZE, MAX_CLUSTER_SIZE, MAX_QUBITS

# Matrices in single precision, as mthree holds them, are right to about this.
_TOLERANCE = 1e-6
_JSON_VERSION = 2


class ReadoutModel:
    """An immutable description of a detector, true or fitted.

    Args:
        clusters: Disjoint groups of physical qubits that are read out independently of each other.
        povms: For each cluster of n qubits, an array ``[outcome, 2^n, 2^n]``. In the outcome and in
            both matrix indices, the least significant bit is the cluster's first qubit. A
            classical cluster may have its assignment matrix ``A[outcome, prepared]`` instead.

    >>> flips = [[[0.98, 0], [0, 0.05]], [[0.02, 0], [0, 0.95]]]
    >>> model = ReadoutModel([(7,)], [flips])
    >>> model.qubits, model.is_classical
    ((7,), True)
    """

    __slots__ = ("_clusters", "_coherent_sizes", "_detectors", "_povms")

    def __init__(self, clusters: Iterable[Iterable[int]], povms: Iterable[ArrayLike]) -> None:
        self._clusters = check_clusters(clusters)
        povms = at_most(povms, MAX_QUBITS, "povms", "Give one POVM for each cluster.")
        if len(povms) != len(self._clusters):
            raise ValueError(
                f"There are {len(self._clusters)} clusters but {len(povms)} POVMs. "
                "Give one POVM for each cluster."
            )
        self._detectors = tuple(map(_check_detector, self._clusters, povms))
        self._coherent_sizes = tuple(map(coherent_size, self._detectors))
        self._povms: tuple[np.ndarray, ...] | None = None

    @classmethod
    def ideal(cls, qubits: Iterable[int]) -> ReadoutModel:
        """A perfect detector. Mitigating with it gives the raw values."""
        qubits = check_qubits(qubits)
        return cls.from_assignment_matrices([np.eye(2)] * len(qubits), qubits)

    @classmethod
    def from_assignment_matrices(
        cls, matrices: Iterable[ArrayLike], qubits: Iterable[int] | None = None
    ) -> ReadoutModel:
        """A classical detector from matrices ``A[outcome, prepared]``, whose columns add up to 1.

        Args:
            matrices: One matrix for each cluster; 2 × 2 ones for independent qubits.
            qubits: The physical qubits, which the matrices take in turn: a 4 × 4 matrix takes two,
                the first as its least significant bit. The default is 0, 1, 2, ...
        """
        matrices = at_most(matrices, MAX_QUBITS, "matrices", "Give one matrix for each cluster.")
        checked = [_check_assignment(matrix, index) for index, matrix in enumerate(matrices)]
        ends = np.cumsum([0] + [len(matrix).bit_length() - 1 for matrix in checked])
        qubits = check_qubits(range(ends[-1]) if qubits is None else qubits)
        if len(qubits) != ends[-1]:
            raise ValueError(
                f"The matrices cover {ends[-1]} qubits, but {len(qubits)} qubits are named. "
                "Name one physical qubit for each bit."
            )
        clusters = [qubits[ends[index] : ends[index + 1]] for index in range(len(checked))]
        return cls(clusters, checked)

    @classmethod
    def from_mitigator(cls, mitigator: Any) -> ReadoutModel:
        """The detector held by another package's mitigator.

        Args:
            mitigator: A calibrated ``mthree.M3Mitigation``, or a ``LocalReadoutMitigator`` or
                ``CorrelatedReadoutMitigator`` of qiskit-experiments.
        """
        if hasattr(mitigator, "single_qubit_cals"):
            matrices = mitigator.single_qubit_cals or []
            known = {qubit: matrix for qubit, matrix in enumerate(matrices) if matrix is not None}
            if not known:
                raise ValueError("This mthree mitigator is empty. Call its cals_from_system first.")
            return cls.from_assignment_matrices(known.values(), list(known))
        settings = getattr(mitigator, "settings", {})
        if "assignment_matrices" in settings:
            return cls.from_assignment_matrices(settings["assignment_matrices"], settings["qubits"])
        if "assignment_matrix" in settings:
            return cls.from_assignment_matrices([settings["assignment_matrix"]], settings["qubits"])
        raise TypeError(
            f"Cannot read a detector from a {type(mitigator).__name__}. Pass its matrices to "
            "ReadoutModel.from_assignment_matrices."
        )

    @property
    def clusters(self) -> tuple[tuple[int, ...], ...]:
        """The clusters, in physical qubits."""
        return self._clusters

    @property
    def povms(self) -> tuple[np.ndarray, ...]:
        """Each cluster's POVM, read-only.

        Those of classical clusters are built when this is first read. One of 8 qubits takes 268 MB,
        so prefer `assignment_matrices` for them.
        """
        if self._povms is None:
            self._povms = tuple(_read_only(full_povm(detector)) for detector in self._detectors)
        return self._povms

    @property
    def qubits(self) -> tuple[int, ...]:
        """All qubits, cluster after cluster."""
        return tuple(qubit for cluster in self._clusters for qubit in cluster)

    @property
    def assignment_matrices(self) -> tuple[np.ndarray, ...]:
        """Each cluster's ``A[outcome, prepared]``."""
        return tuple(map(assignment_matrix, self._detectors))

    @property
    def assignment_fidelities(self) -> tuple[float, ...]:
        """For each cluster, the mean probability that a basis state is read correctly."""
        return tuple(float(matrix.diagonal().mean()) for matrix in self.assignment_matrices)

    @property
    def coherent_sizes(self) -> tuple[float, ...]:
        """For each cluster, ``sqrt(Σ|off-diagonal entries|² / 2^n)``.

        One qubit rotated by θ has ``sin(θ) / √2``.
        """
        return self._coherent_sizes

    @property
    def is_classical(self) -> bool:
        """Whether every POVM is diagonal."""
        return not any(self._coherent_sizes)

    def classical(self) -> ReadoutModel:
        """The same clusters without their coherent errors."""
        return ReadoutModel(self._clusters, self.assignment_matrices)

    def factorized(self) -> ReadoutModel:
        """Independent qubits, each with its neighbours maximally mixed."""
        povms = [
            trace_out(povm, [position])
            for cluster, povm in zip(self._clusters, self._detectors, strict=True)
            for position in range(len(cluster))
        ]
        return ReadoutModel([(qubit,) for qubit in self.qubits], povms)

    def reduced(
        self, qubits: Iterable[int], *, environment: Mapping[int, Any] | None = None
    ) -> ReadoutModel:
        """The traced-out detector on some qubits. For a pair, this is the two-point protocol.

        Args:
            qubits: The qubits to keep. Each new cluster lists its qubits in this order.
            environment: The states of dropped qubits, as labels such as ``"0"`` or as anything
                that ``DensityMatrix`` takes. Qubits not named are maximally mixed.
        """
        qubits = check_qubits(qubits)
        states = {qubit: _one_qubit_state(state) for qubit, state in (environment or {}).items()}
        if unknown := sorted({*qubits, *states} - set(self.qubits)):
            raise ValueError(f"Qubits {unknown} are not in the model. Choose from its .qubits.")
        if both := sorted(set(qubits) & set(states)):
            raise ValueError(f"Qubits {both} are both kept and in the environment. Choose one.")
        parts = {}
        for cluster, povm in zip(self._clusters, self._detectors, strict=True):
            if kept := tuple(qubit for qubit in qubits if qubit in cluster):
                known = {k: states[qubit] for k, qubit in enumerate(cluster) if qubit in states}
                parts[kept] = trace_out(povm, [cluster.index(qubit) for qubit in kept], known)
        order = sorted(parts, key=lambda kept: qubits.index(kept[0]))
        return ReadoutModel(order, [parts[kept] for kept in order])

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, ReadoutModel):
            return NotImplemented
        return self._clusters == other._clusters and all(
            map(np.array_equal, self._detectors, other._detectors)
        )

    def __hash__(self) -> int:
        return hash(self._clusters)

    def __repr__(self) -> str:
        kind = "classical" if self.is_classical else "coherent"
        return f"<ReadoutModel, {kind}, clusters={self._clusters}>"

    def __reduce__(self) -> tuple[type, tuple]:
        return type(self), (self._clusters, self._detectors)

    def __deepcopy__(self, memo: dict) -> ReadoutModel:
        return self

    def __json_encode__(self) -> dict[str, Any]:
        return {"version": _JSON_VERSION, "clusters": self._clusters, "povms": self._detectors}

    @classmethod
    def __json_decode__(cls, value: dict[str, Any]) -> ReadoutModel:
        # Version 1 has full POVMs for classical clusters too.
        if value["version"] > _JSON_VERSION:
            raise FileFormatError("This ReadoutModel is from a newer qiskit-cremst. Upgrade it.")
        return cls(value["clusters"], value["povms"])


def stored_detectors(model: ReadoutModel) -> tuple[np.ndarray, ...]:
    """Each cluster's POVM, or its assignment matrix if it is classical; read-only."""
    return model._detectors


def _check_detector(cluster: tuple[int, ...], elements: ArrayLike) -> np.ndarray:
    """A copy, in the form of `stored_detectors`."""
    name, size = f"The POVM of cluster {cluster}", 2 ** len(cluster)
    if len(cluster) > MAX_CLASSICAL_CLUSTER_SIZE:
        raise ValueError(_too_large(len(cluster)))
    detector = np.asarray(elements, complex)
    if detector.shape not in ((size, size), (size, size, size)):
        raise ValueError(
            f"{name} has shape {detector.shape}. It must be {(size, size, size)}, or "
            f"{(size, size)} for an assignment matrix."
        )
    if not np.isfinite(detector).all():
        raise ValueError(f"{name} holds NaN or infinity. Every entry must be finite.")
    if any(np.abs(element - element.conj().T).max() > _TOLERANCE for element in detector):
        raise ValueError(f"{name} is not Hermitian. Its first index must be the outcome.")
    identity = np.eye(size) if detector.ndim == 3 else 1
    if np.abs(detector.sum(axis=0) - identity).max() > _TOLERANCE:
        raise ValueError(
            f"{name} does not add up to the identity. Its first index must be the outcome, and its "
            "elements normalised."
        )
    # Rounding leaves dust off the diagonal of a classical detector; it must not count as coherent.
    if coherent_size(detector) < 1e-12:
        detector = assignment_matrix(detector)
        lowest = detector.min()
    elif len(cluster) > MAX_CLUSTER_SIZE:
        raise ValueError(_too_large(len(cluster)))
    else:
        lowest = np.linalg.eigvalsh(detector).min()
    if lowest < -_TOLERANCE:
        raise ValueError(
            f"{name} has the negative eigenvalue {lowest:.2g}. Its elements must be positive "
            "semidefinite."
        )
    return _read_only(detector.copy(order="K"))


def _read_only(array: np.ndarray) -> np.ndarray:
    array.setflags(write=False)
    return array


def _check_assignment(matrix: ArrayLike, index: int) -> np.ndarray:
    checked = np.asarray(matrix, float)
    size = len(checked) if checked.ndim else 0
    if checked.shape != (size, size) or size < 2 or size & (size - 1):
        raise ValueError(
            f"Assignment matrix {index} has shape {checked.shape}. Pass a list of matrices, each "
            "2^n × 2^n."
        )
    if size > 2**MAX_CLASSICAL_CLUSTER_SIZE:
        raise ValueError(_too_large(size.bit_length() - 1))
    if not np.allclose(checked.sum(axis=0), 1, rtol=0, atol=10 * _TOLERANCE):
        raise ValueError(
            f"The columns of assignment matrix {index} do not add up to 1. The order is "
            "A[outcome, prepared]: transpose the matrix if its rows do."
        )
    return checked / checked.sum(axis=0)


def _too_large(size: int) -> str:
    return (
        f"A cluster of {size} qubits is past the limit of {MAX_CLUSTER_SIZE}, or "
        f"{MAX_CLASSICAL_CLUSTER_SIZE} for a classical detector. Use smaller clusters."
    )


def _one_qubit_state(state: Any) -> np.ndarray:
    matrix = DensityMatrix.from_label(state) if isinstance(state, str) else DensityMatrix(state)
    if matrix.dim != 2 or not matrix.is_valid():
        raise ValueError(f"{state!r} is not a state of one qubit. Give one state for each qubit.")
    return matrix.data
