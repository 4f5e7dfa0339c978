"""Observables as the bits show them, once each qubit is rotated into the basis of its letter."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy

from ....core.local_operators import NATURAL_BASIS, PROJECTOR_LETTERS, Term
from ....core.pauli import FLIP, PAULI_LETTERS, is_reference, plain_basis
from ....core.sparse import incidence, sparse
from ...observables import Sums
from ...tiling import Tiling
from .filters import MASKS

# A term with up to this many projectors is written out, as up to 1,024 Pauli strings.
MOST_EXPANDED_PROJECTORS = 10
_PAIRS_AT_ONCE = 10**7
_PAULI_OF = dict(zip(PROJECTOR_LETTERS, "ZZXXYY", strict=True))


class Strings:
    """Observables as combinations of *strings*: Paulis, or terms with very many projectors.

    After its rotation, a string is a *product* of factors, which strings in other bases share.

    Attributes:
        terms: Each string as a term.
        factors: The distinct factors; see `MASKS`.
        products: The distinct products.
        product_of: ``[string]``, a place in ``products``.
        members: Sparse ``[product, place in factors]``.
        is_projector: ``[string]``. Its product then only tells its qubits.
        coefficients: Sparse ``[observable, string]``.
        constants: ``[observable]``.
        letters: Sparse ``[string, 3 * column + basis]``, 1 where a string needs that basis.
    """

    def __init__(self, tiling: Tiling, sums: Sums) -> None:
        self.tiling, self.constants = tiling, np.array(sums.constants)
        expansions = [list(_expanded(term, tiling)) for term in sums.terms]
        places: dict[Term, int] = {}
        rows, strings, coefficients = [], [], []
        for row, entries in enumerate(sums.rows):
            for place, coefficient in entries:
                for term, weight in expansions[place]:
                    if term:
                        rows.append(row)
                        strings.append(places.setdefault(term, len(places)))
                        coefficients.append(coefficient * weight)
                    else:
                        self.constants[row] += coefficient * weight
        self.terms = list(places)
        self.coefficients = sparse(coefficients, rows, strings, (len(sums.rows), len(places)))
        self.coefficients.eliminate_zeros()

        parts = {part for term in self.terms for part in term}
        factor_of = {
            (index, letters): MASKS * index + sum(1 << k for k, c in enumerate(letters) if c != "I")
            for index, letters in parts
        }
        products: dict[tuple[int, ...], int] = {}
        rotated = (tuple(map(factor_of.__getitem__, term)) for term in self.terms)
        self.product_of = np.array([products.setdefault(p, len(products)) for p in rotated], int)
        self.factors, self.products = sorted(set(factor_of.values())), list(products)
        self.members = incidence(self.products, MASKS * len(tiling.clusters))[:, self.factors]
        projecting = {part for part in parts if not set(part[1]) <= set(PAULI_LETTERS)}
        self.is_projector = np.array([not projecting.isdisjoint(term) for term in self.terms])

        column = tiling.column
        needs = {
            (index, letters): [
                FLIP * column[qubit] + NATURAL_BASIS[letter]
                for qubit, letter in zip(tiling.clusters[index], letters, strict=True)
                if letter != "I"
            ]
            for index, letters in parts
        }
        needed = [[need for part in term for need in needs[part]] for term in self.terms]
        self.letters = incidence(needed, FLIP * len(column))

    def measures(self, bases: np.ndarray) -> Any:
        """Sparse ``[basis, string]``, 1 where a plain basis measures it; -1 measures nothing."""
        lacking = (bases[:, :, None] != np.arange(FLIP)).reshape(len(bases), -1).astype(np.float32)
        parts = np.array_split(lacking, 1 + len(bases) * len(self.terms) // _PAIRS_AT_ONCE)
        blocks = [scipy.sparse.csr_array((self.letters @ part.T == 0).T) for part in parts]
        return scipy.sparse.vstack(blocks, "csr", float)

    def are_measured_in(self, codes: np.ndarray) -> bool:
        """Whether each string is measured by some of the settings ``codes[circuit, column]``."""
        bases = np.unique(plain_basis(codes[~is_reference(codes)]), axis=0)
        return bool(self.measures(bases).sum(axis=0).all())


def _expanded(term: Term, tiling: Tiling) -> Iterator[tuple[Term, float]]:
    projectors = sum(map("".join(letters for _, letters in term).count, PROJECTOR_LETTERS))
    if not 0 < projectors <= MOST_EXPANDED_PROJECTORS:
        yield term, 1.0
        return
    # The order is that of the qubits, so that it is the same however they are clustered.
    letters = sorted(tiling.letters(term).items())
    choices = [
        [("I", 0.5), (_PAULI_OF[c], 0.5 if c in "0+r" else -0.5)] if c in _PAULI_OF else [(c, 1.0)]
        for _, c in letters
    ]
    for chosen in itertools.product(*choices):
        kept = {qubit: c for (qubit, _), (c, _) in zip(letters, chosen, strict=True) if c != "I"}
        yield tiling.term("".join(kept.values()), kept), math.prod(w for _, w in chosen)
