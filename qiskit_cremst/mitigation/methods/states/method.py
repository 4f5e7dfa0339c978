"""The likelihood method: each connected cluster's most likely state."""

from __future__ import annotations

import itertools
from functools import reduce

import numpy as np

from ....core.local_operators import Term, clusters_of
from ....core.pauli import from_pauli
from ....limits import MAX_LIKELIHOOD_QUBITS
from ...data import Measurements
from ...observables import Sums
from ..interface import Design, Estimation
from ..linear.coverage import Coverage
from ..model_based import ModelBased, visible_terms, without_references
from .design import tomographic_design
from .estimation import StateEstimation
from .fits import States

_LETTERS = {"I": "I", "Z": "IXYZ"}


class Likelihood(ModelBased):
    """Physical and the least noisy, but biased near pure states."""

    name, states, estimation = "likelihood", States, StateEstimation

    def design(self, sums: Sums, shots: int) -> Design:
        split = (self.states.pieces(self.tiling, term, self.assume_product) for term in sums.terms)
        return tomographic_design(self.tiling, [p for pieces in split for p in pieces], shots)

    def estimate(self, data: Measurements, sums: Sums, *, eager: bool = False) -> Estimation:
        states = self._states_of(data)
        places = visible_terms(states.coverage, sums)
        return self.estimation(states, sums, places, self.assume_product, self.progress)

    def state(self, data: Measurements, qubits: tuple[int, ...]) -> np.ndarray:
        tiling, states = self.tiling, self._states_of(data)
        pieces = states.pieces(tiling, tiling.term("Z" * len(qubits), qubits), self.assume_product)
        if len(qubits) > MAX_LIKELIHOOD_QUBITS:
            raise ValueError(
                f"A density matrix of {len(qubits)} qubits is past the limit of "
                f"{MAX_LIKELIHOOD_QUBITS}. Ask for the states of fewer qubits, or for observables."
            )
        vectors, order = [], []
        for piece in pieces:
            _check_determined(states.coverage, piece)
            block = states.block(piece)
            states.diagnose({block: [piece]}, lambda failed: ())
            held = [qubit for index in block for qubit in reversed(tiling.clusters[index])]
            kept = tuple(slice(None) if qubit in qubits else 0 for qubit in held)
            vectors.append(states.fit(block).vector.reshape((4,) * len(held))[kept])
            order += [qubit for qubit in held if qubit in qubits]
        axes = [order.index(qubit) for qubit in reversed(qubits)]
        vector = reduce(np.multiply.outer, vectors).transpose(axes)
        return from_pauli(vector.ravel()) / 2 ** len(qubits)

    def _states_of(self, data: Measurements) -> States:
        data = without_references(data)
        coverage = self.coverage(data.qubits, data.codes, data.table.shots)
        key = self.states, self.tiling, self.seed
        return data.derived.get(key, lambda: self.states(coverage, data.table, self.seed))


def _check_determined(coverage: Coverage, support: Term) -> None:
    """Refuse a state unless the data show every Pauli on the qubits that a term acts on."""
    choices = [
        [(index, "".join(string)) for string in itertools.product(*(_LETTERS[c] for c in letters))]
        for index, letters in support
    ]
    factors = tuple(part for parts in choices for part in parts[1:])
    for part in coverage.blind_factors(factors):
        raise ValueError(f"The state is not determined: {coverage.explain_blindness(*part)}.")
    if not coverage.is_tomographic(clusters_of(support)):
        for parts in itertools.product(*(choice[::-1] for choice in choices)):
            if term := tuple(part for part in parts if part[1].strip("I")):
                coverage.dual(term)
