"""The paper's calibration, whose counts the two-point protocol fits anew for each pair."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import PrimitiveJob, SamplerPubLike

from qiskit_cremst import Calibration, ReadoutModel, calibrate
from qiskit_cremst.designs import hash_family_rows
from qiskit_cremst.simulation import BlockSampler

from .cases import Case
from .published import HASH_FAMILY, THRESHOLDS

_LETTERS = "0abc"
_FIT = {"detector_fit": "likelihood", "progress": False}


@dataclass(frozen=True)
class PaperMode:
    """The paper's linkage, and the choices behind the gaps to its figures.

    Attributes:
        linkage: Of the hierarchical clustering.
        their_family: Whether to calibrate with the paper's hash family for 16 qubits, not ours.
        spectators: The bases of the qubits outside the connected cluster. Each circuit draws one
            of these letters for each.
    """

    linkage: str = "complete"
    their_family: bool = False
    spectators: str = "Z"


class PaperCalibration:
    """One stage of strength 3, hierarchical clusters of up to 3, and plain likelihood fits."""

    def __init__(self, case: Case, mode: PaperMode, rng: np.random.Generator) -> None:
        sampler, qubits = _Recorder(case.model, rng), sorted(case.model.qubits)
        shots = case.scenario.calibration_shots
        options = _FIT | {
            "clustering": "hierarchical",
            "linkage": mode.linkage,
            "threshold": THRESHOLDS[case.scenario.name],
            "max_cluster_size": 3,
        }
        if mode.their_family:
            rows = hash_family_rows(np.array([list(map(int, row[::-1])) for row in HASH_FAMILY]), 3)
            sampler.run(map(_preparation, rows), shots=shots // len(rows))
            self.model = Calibration.from_counts(*sampler.recorded(), **options).model
        else:
            self.model = calibrate(
                sampler, qubits, shots=shots, strength=3, stages=1, **options
            ).model
        labels, counts = sampler.recorded()
        self._codes = np.array([[_LETTERS.index(c) for c in label[::-1]] for label in labels])
        self._bytes = np.stack([bits.array[:, ::-1].T for bits in counts], axis=1)

    def two_point(self, pair: Sequence[int]) -> ReadoutModel:
        """A pair's POVM, fitted on its own counts as if no other qubit existed."""
        low, high = (self._bytes[qubit // 8] >> qubit % 8 & 1 for qubit in pair)
        outcomes, tallies = low + 2 * high, np.zeros((4, 4, 4), int)
        per_circuit = np.transpose([np.count_nonzero(outcomes == k, axis=1) for k in range(4)])
        np.add.at(tallies, (self._codes[:, pair[1]], self._codes[:, pair[0]]), per_circuit)
        labels = map("".join, product(_LETTERS, repeat=2))
        counts = [dict(enumerate(row)) for row in tallies.reshape(16, 4).tolist()]
        return Calibration.from_counts(labels, counts, qubits=pair, clusters=[pair], **_FIT).model


class _Recorder(BlockSampler):
    def __init__(self, model: ReadoutModel, rng: np.random.Generator) -> None:
        super().__init__(model, seed=rng)
        self._jobs: list[PrimitiveJob] = []

    def run(self, pubs: Iterable[SamplerPubLike], *, shots: int | None = None) -> PrimitiveJob:
        self._jobs.append(super().run(pubs, shots=shots))
        return self._jobs[-1]

    def recorded(self) -> tuple[list[str], list]:
        """The label and the bits of every circuit so far."""
        results = [result for job in self._jobs for result in job.result()]
        labels = [result.metadata["circuit_metadata"]["preparation"] for result in results]
        return labels, [next(iter(result.data.values())) for result in results]


def _preparation(row: np.ndarray) -> QuantumCircuit:
    label = "".join(_LETTERS[code] for code in reversed(row))
    circuit = QuantumCircuit(len(row), metadata={"preparation": label})
    for qubit in np.flatnonzero(row).tolist():
        circuit.u(np.arccos(-1 / 3), 2 * np.pi / 3 * (int(row[qubit]) - 1), 0, qubit)
    circuit.measure_all()
    return circuit
