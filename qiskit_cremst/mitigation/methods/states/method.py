"""The likelihood method: each connected cluster's most likely state."""

from __future__ import annotations

import itertools
from functools import reduce

import numpy as np

from ....core.local_operators import Term
from ....core.pauli import from_pauli
from ....limits import MAX_LIKELIHOOD_QUBITS
from ...data import Measurements
from ...observables import Sums
from ..interface import Design, Estimation
from ..linear.coverage import Coverage
from ..model_based import ModelBased, visible_terms
from .design import tomographic_design
from .estimation import StateEstimation, pieces_of
from .fits import States

_LETTERS = {"I": "I", "Z": "IXYZ"}


class Likelihood(ModelBased):
    """Physical and the least noisy, but biased near pure states."""

    name, states, estimation = "likelihood", States, StateEstimation

    def design(self, sums: Sums, shots: int) -> Design:
        pieces = [piece for term in pieces_of(sums.terms, self.assume_product) for piece in term]
        for piece in pieces:
            self.states.check_size(self.tiling, piece)
        return tomographic_design(self.tiling, pieces, shots)

    def estimate(self, data: Measurements, sums: Sums, *, eager: bool = False) -> Estimation:
        states = self._states_of(data)
        places = visible_terms(states.coverage, sums)
        return self.estimation(states, sums, places, self.assume_product, self.progress)

    def state(self, data: Measurements, qubits: tuple[int, ...]) -> np.ndarray:
        tiling, states = self.tiling, self._states_of(data)
        pieces = pieces_of([tiling.term("Z" * len(qubits), qubits)], self.assume_product)[0]
        for piece in pieces:
            states.check_size(tiling, piece)
        if len(qubits) > MAX_LIKELIHOOD_QUBITS:
            raise ValueError(
                f"A density matrix of {len(qubits)} qubits is past the limit of "
                f"{MAX_LIKELIHOOD_QUBITS}. Ask for the states of fewer qubits, or for observables."
            )
        vectors, order = [], []
        for piece in pieces:
            _check_determined(states.coverage, piece)
            block = states.block(piece)
            states.diagnose({block: [piece]})
            held = [qubit for index in block for qubit in reversed(tiling.clusters[index])]
            kept = tuple(slice(None) if qubit in qubits else 0 for qubit in held)
            vectors.append(states.fit(block).vector.reshape((4,) * len(held))[kept])
            order += [qubit for qubit in held if qubit in qubits]
        axes = [order.index(qubit) for qubit in reversed(qubits)]
        vector = reduce(np.multiply.outer, vectors).transpose(axes)
        return from_pauli(vector.ravel()) / 2 ** len(qubits)

    def _states_of(self, data: Measurements) -> States:
        coverage = self.coverage(data.qubits, data.codes, data.table.shots)
        key = self.states, self.tiling, self.seed
        return data.derived.get(key, lambda: self.states(coverage, data.table, self.seed))


def _check_determined(coverage: Coverage, support: Term) -> None:
    """Refuse a state unless the data show every Pauli on the qubits that a term acts on."""
    choices = [
        [(index, "".join(own)) for own in itertools.product(*(_LETTERS[c] for c in letters))]
        for index, letters in support
    ]
    factors = tuple(part for own in choices for part in own[1:])
    for part in coverage.blind_factors(factors):
        raise ValueError(f"The state is not determined: {coverage.explain_blindness(*part)}.")
    if not coverage.is_tomographic(tuple(index for index, _ in support)):
        for parts in itertools.product(*(own[::-1] for own in choices)):
            if term := tuple(part for part in parts if part[1].strip("I")):
                coverage.dual(term)
