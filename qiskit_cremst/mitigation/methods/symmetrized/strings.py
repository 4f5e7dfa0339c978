"""Observables as the bits show them, once each qubit is rotated into the basis of its letter."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from ....core.local_operators import NATURAL_BASIS, PROJECTOR_LETTERS, Term
from ....core.pauli import FLIP, is_reference, kron_rows, plain_basis
from ....core.sparse import incidence, sparse
from ...observables import Sums
from ...tiling import Tiling

# A term with up to this many projectors is written out, as up to 1,024 Pauli strings.
MOST_EXPANDED_PROJECTORS = 10
_AFTER_ROTATION = str.maketrans("XY+-rl", "ZZ0101")
_Z_WEIGHTS = {"I": [1.0, 0.0], "Z": [0.0, 1.0], "0": [0.5, 0.5], "1": [0.5, -0.5]}
_PAULI_OF = dict(zip(PROJECTOR_LETTERS, "ZZXXYY", strict=True))

# A cluster's index, and one of I Z 0 1 for each of its qubits.
Factor = tuple[int, str]


class Strings:
    """Observables as combinations of *strings*: Paulis, or terms with very many projectors.

    After its rotation, a string is a *product* of factors, which strings in other bases share.

    Attributes:
        terms: Each string as a term.
        factors: The distinct factors.
        products: The distinct products, as places in ``factors``.
        product_of: ``[string]``, a place in ``products``.
        coefficients: Sparse ``[observable, string]``.
        constants: ``[observable]``.
        letters: Sparse ``[string, 3 * column + basis]``, 1 where a string needs that basis.
    """

    def __init__(self, tiling: Tiling, sums: Sums) -> None:
        self.constants = np.array(sums.constants)
        expansions = [list(_expanded(term)) for term in sums.terms]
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

        factors: dict[Factor, int] = {}
        parts = {part for term in self.terms for part in term}
        factor_of = {
            (index, letters): factors.setdefault(
                (index, letters.translate(_AFTER_ROTATION)), len(factors)
            )
            for index, letters in sorted(parts)
        }
        products: dict[tuple[int, ...], int] = {}
        rotated = (tuple(map(factor_of.__getitem__, term)) for term in self.terms)
        self.product_of = np.array([products.setdefault(p, len(products)) for p in rotated], int)
        self.factors, self.products = list(factors), list(products)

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

    def measured_in(self, basis: np.ndarray) -> np.ndarray:
        """The strings that a plain ``basis[column]`` measures; -1 stands for no measurement."""
        offered = (basis[:, None] == np.arange(FLIP)).ravel()
        return np.flatnonzero(self.letters @ ~offered == 0)

    def are_measured_in(self, codes: np.ndarray) -> bool:
        """Whether each string is measured by some of the settings ``codes[circuit, column]``."""
        bases = np.unique(plain_basis(codes[~is_reference(codes)]), axis=0)
        return len({s for basis in bases for s in self.measured_in(basis)}) == len(self.terms)


def z_weights(letters: str) -> np.ndarray:
    """``[mask]``: a factor as a combination of Z strings."""
    return kron_rows([np.array(_Z_WEIGHTS[letter]) for letter in letters])


def top_mask(letters: str) -> int:
    """The longest Z string in a factor."""
    return sum(1 << place for place, letter in enumerate(letters) if letter != "I")


def _expanded(term: Term) -> Iterator[tuple[Term, float]]:
    projectors = sum(map("".join(letters for _, letters in term).count, PROJECTOR_LETTERS))
    if not 0 < projectors <= MOST_EXPANDED_PROJECTORS:
        yield term, 1.0
        return
    for parts in itertools.product(*(_expanded_factor(*part) for part in term)):
        kept = tuple(part for part, _ in parts if part[1].strip("I"))
        yield kept, math.prod(weight for _, weight in parts)


def _expanded_factor(index: int, letters: str) -> list[tuple[tuple[int, str], float]]:
    choices = [
        zip("I" + _PAULI_OF[letter], _Z_WEIGHTS[letter.translate(_AFTER_ROTATION)], strict=True)
        if letter in _PAULI_OF
        else [(letter, 1.0)]
        for letter in letters
    ]
    return [
        ((index, "".join(letter for letter, _ in chosen)), math.prod(w for _, w in chosen))
        for chosen in itertools.product(*choices)
    ]
