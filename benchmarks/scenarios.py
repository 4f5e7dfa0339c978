"""The scenarios of Aasen et al.: a true detector, target states, and the pairs that are scored."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import random_statevector

from qiskit_cremst import ReadoutModel
from qiskit_cremst.simulation import coherent_povm, iswap_povm

CHUNK = 4
MEASURED = ("measured_16", "measured_100", "measured_100_mixed")
# The digits are the mean iSWAP probability in tenths, and the angle in hundredths of π.
ISWAP = ("iswap_02", "iswap_04", "iswap_06", "iswap_08")
COHERENT = ("coherent_00", "coherent_10", "coherent_20", "coherent_30")

# By number of qubits: the paper's calibration shots, and its shots for each pair.
_BUDGETS = {16: (904 * 10_000, 100_000), 100: (2224 * 5_000, 50_000)}
_COHERENT_SIZES = (2, 1, 1, 2, 2, 3, 1, 4)
_QUBITS, _STATES, _PAIRS = 16, 10, 20


@dataclass(frozen=True, eq=False)
class Scenario:
    """One instance of a study.

    Attributes:
        name: One of `MEASURED`, `ISWAP` and `COHERENT`.
        model: The true detector, on qubits 0, 1, 2, ... No cluster crosses a chunk.
        states: ``[state, chunk, 16, 16]``. A state is the product of its chunks' density matrices,
            and chunk c holds the qubits 4c to 4c + 3, the first of them least significant.
        pairs: The pairs whose correlators are scored.
    """

    name: str
    model: ReadoutModel
    states: np.ndarray
    pairs: tuple[tuple[int, int], ...]

    @property
    def num_qubits(self) -> int:
        return len(self.model.qubits)

    @property
    def calibration_shots(self) -> int:
        return _BUDGETS[self.num_qubits][0]

    @property
    def shots_per_pair(self) -> int:
        return _BUDGETS[self.num_qubits][1]

    def circuit(self, state: int) -> QuantumCircuit:
        """A circuit that prepares one of the states, which must be pure."""
        circuit = QuantumCircuit(self.num_qubits)
        for chunk, matrix in enumerate(self.states[state]):
            weights, vectors = np.linalg.eigh(matrix)
            if weights[-1] < 1 - 1e-6:
                raise ValueError(f"The states of {self.name} are mixed, so they have no circuit.")
            circuit.unitary(vectors[:, ::-1], range(CHUNK * chunk, CHUNK * (chunk + 1)))
        return circuit


def load_scenario(folder: Path | str | None, name: str) -> Scenario:
    """The authors' instance, from ``folder/scenarios/NAME.npz``.

    With no folder, an artificial scenario is drawn by the paper's recipe, from a fixed seed.
    """
    if name not in (names := MEASURED + ISWAP + COHERENT):
        raise ValueError(f"There is no scenario {name!r}. Choose from {', '.join(names)}.")
    if folder is None:
        if name in MEASURED:
            raise FileNotFoundError(
                f"{name} has measured detectors. Name their folder with --data."
            )
        return _generate(name)
    with np.load(Path(folder) / "scenarios" / f"{name}.npz") as file:
        count = len(np.unique(file["cluster_of_qubit"]))
        model = _side_by_side([file[f"povm_{index}"] for index in range(count)])
        return Scenario(name, model, file["states"], tuple(map(tuple, file["pairs"].tolist())))


def noise_strength(name: str) -> float:
    """An artificial scenario's mean iSWAP probability, or its angle in units of π."""
    return int(name[-2:]) / (10 if name in ISWAP else 100)


def _generate(name: str) -> Scenario:
    rng, strength = np.random.default_rng(0), noise_strength(name)
    states = [
        [random_statevector(2**CHUNK, rng).to_operator().data for _ in range(_QUBITS // CHUNK)]
        for _ in range(_STATES)
    ]
    pairs = [sorted(rng.choice(_QUBITS, 2, replace=False).tolist()) for _ in range(_PAIRS)]
    if name in ISWAP:
        povms = [iswap_povm(k) for k in strength + rng.uniform(-0.1, 0.1, _QUBITS // 2)]
    else:
        povms = [coherent_povm(size, np.pi * strength) for size in _COHERENT_SIZES]
    return Scenario(name, _side_by_side(povms), np.array(states), tuple((a, b) for a, b in pairs))


def _side_by_side(povms: list[np.ndarray]) -> ReadoutModel:
    ends = np.cumsum([0] + [len(povm).bit_length() - 1 for povm in povms]).tolist()
    return ReadoutModel(map(range, ends[:-1], ends[1:]), povms)
