"""What is estimated: Pauli terms on a state, with exact values in closed form."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise
from math import prod

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp


@dataclass(frozen=True)
class Term:
    """A product of Z or of X.

    Attributes:
        letter: Its Pauli on each of its qubits.
        qubits: Where it acts.
        value: Its expectation value if all qubits start in 0.
        sources: The qubits that change its sign if they start in 1.
    """

    letter: str
    qubits: Sequence[int]
    value: float
    sources: Sequence[int]


@dataclass(frozen=True)
class Task:
    """A state, and the terms to estimate on it."""

    circuit: QuantumCircuit
    terms: Sequence[Term]

    def observables(self) -> list[SparsePauliOp]:
        width = self.circuit.num_qubits
        sparse = [(term.letter * len(term.qubits), term.qubits, 1) for term in self.terms]
        return [SparsePauliOp.from_sparse_list([term], width) for term in sparse]

    def exact(self, preparation_errors: Mapping[int, float]) -> np.ndarray:
        """The values of the state that is really prepared."""
        return np.array(
            [
                term.value * prod(1 - 2 * preparation_errors.get(q, 0) for q in term.sources)
                for term in self.terms
            ]
        )

    def shares(self) -> dict[str, float]:
        """The split of shots between the bases that is best for terms of equal variance."""
        norms = np.sqrt([sum(term.letter == letter for term in self.terms) for letter in "ZX"])
        return dict(zip("ZX", norms / norms.sum(), strict=True))

    def rotated(self, letter: str) -> QuantumCircuit:
        """The circuit after which Z stands for this letter."""
        circuit = self.circuit.copy()
        if letter == "X":
            circuit.h(circuit.qubits)
        return circuit


def ising_task(width: int) -> Task:
    """The ZZ and X terms of an Ising chain, on spins that are tilted from Z by random angles."""
    polar, azimuth = np.random.default_rng(0).uniform([0.2, 0], [1.2, np.pi / 2], (width, 2)).T
    circuit = QuantumCircuit(width)
    for qubit in range(width):
        circuit.u(polar[qubit], azimuth[qubit], 0, qubit)
    along_z, along_x = np.cos(polar), np.sin(polar) * np.cos(azimuth)
    bonds = [Term("Z", (a, b), along_z[a] * along_z[b], (a, b)) for a, b in pairwise(range(width))]
    return Task(circuit, bonds + [Term("X", (q,), along_x[q], (q,)) for q in range(width)])


def ghz_task(width: int) -> Task:
    """Every ZZ of a GHZ state, and its X parity."""
    circuit = QuantumCircuit(width)
    circuit.h(0)
    circuit.cx(range(width - 1), range(1, width))
    pairs = [Term("Z", (a, b), 1, range(a + 1, b + 1)) for a, b in combinations(range(width), 2)]
    return Task(circuit, [*pairs, Term("X", range(width), 1, (0,))])
