"""What is estimated, and behind which detectors."""

from dataclasses import dataclass
from itertools import combinations, pairwise
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from qiskit_cremst import ReadoutModel
from qiskit_cremst.simulation import flip_povm

from ..scenarios import load_scenario

WIDTH = 6


@dataclass(frozen=True)
class Task:
    """Observables on one state, with their exact values. Each term is all Z or all X."""

    circuit: QuantumCircuit
    observables: list[SparsePauliOp]
    exact: np.ndarray

    def terms(self, letter: str) -> list[tuple[int, list[int], float]]:
        """The observable's index, the qubits and the coefficient of each term in one basis."""
        return [
            (index, qubits, coefficient.real)
            for index, observable in enumerate(self.observables)
            for letters, qubits, coefficient in observable.to_sparse_list()
            if letters[0] == letter
        ]

    def shares(self) -> dict[str, float]:
        """The split of shots between the bases that is best for terms of equal variance."""
        norms = {
            letter: np.linalg.norm([term[2] for term in self.terms(letter)]) for letter in "ZX"
        }
        return {letter: float(norm / sum(norms.values())) for letter, norm in norms.items()}


def ising_energy(width: int) -> SparsePauliOp:
    """``-Σ ZZ - Σ X`` on an open chain."""
    bonds = [("ZZ", bond, -1) for bond in pairwise(range(width))]
    return SparsePauliOp.from_sparse_list(bonds + [("X", [q], -1) for q in range(width)], width)


def tilted_task(width: int, azimuth: float = 0) -> Task:
    """The Ising energy of spins that are tilted from Z by random angles, by default towards X."""
    angles = np.random.default_rng(0).uniform(0.2, 1.2, width)
    circuit = QuantumCircuit(width)
    for qubit, angle in enumerate(angles):
        circuit.u(angle, azimuth, 0, qubit)
    exact = -np.cos(angles[:-1]) @ np.cos(angles[1:]) - np.cos(azimuth) * np.sin(angles).sum()
    return Task(circuit, [ising_energy(width)], np.array([exact]))


def ghz_task(width: int) -> Task:
    """Every ZZ of a GHZ state, and its X parity."""
    circuit = QuantumCircuit(width)
    circuit.h(0)
    circuit.cx(range(width - 1), range(1, width))
    terms = [("ZZ", pair) for pair in combinations(range(width), 2)] + [("X" * width, range(width))]
    observables = [SparsePauliOp.from_sparse_list([(*term, 1)], width) for term in terms]
    return Task(circuit, observables, np.ones(len(terms)))


def detectors(folder: Path | None) -> dict[str, ReadoutModel]:
    """Plain flips, and the first qubits of three of the paper's scenarios."""
    flips = map(flip_povm, np.linspace(0.005, 0.02, WIDTH), np.linspace(0.06, 0.02, WIDTH))
    scenarios = {"measured": load_scenario(folder, "measured_16")} if folder else {}
    scenarios["iSWAP"] = load_scenario(None, "iswap_02")
    scenarios["coherent"] = load_scenario(None, "coherent_10")
    models = {name: own.model.reduced(range(WIDTH)) for name, own in scenarios.items()}
    return models | {"independent": ReadoutModel([(q,) for q in range(WIDTH)], flips)}
