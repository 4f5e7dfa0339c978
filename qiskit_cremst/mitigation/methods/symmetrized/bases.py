r"""The bases in which to measure some strings, and each one's share of the shots.

The shares :math:`n_b` minimise :math:`\sum_s w_s / \sum_{b \ni s} n_b`, where :math:`w_s` is the
variance that one shot of string s adds to the observables.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ....core.pauli import FLIP, Z_BASIS
from ....core.sparse import incidence
from ....designs.covering_arrays import covering_array
from .strings import Strings

# Each step moves the shares about halfway to the best ones.
_STEPS = 20
# More bases have fewer frames each, so twice as many must lower the variance by 7%.
_PRICE_OF_BASES = 0.1
# A covering array of pairs has at most 40 rows, and costs a search, so it is tried only past this.
_MOST_BASES_WITHOUT_ARRAY = 9


@dataclass(frozen=True, eq=False)
class Bases:
    """Plain ``codes[basis, column]``, their ``shares``, and the ``cost`` of the module's sum."""

    codes: np.ndarray
    shares: np.ndarray
    cost: float


def choose_bases(strings: Strings, variances: np.ndarray) -> Bases:
    """The best of first fit in two orders and, for very many pairs, a covering array."""
    candidates = [_first_fit(strings.letters, np.argsort(-variances, kind="stable"))]
    if len(candidates[0]) > 1:
        # Strings of one letter fit into three bases, but only if they are taken letter by letter.
        has = strings.letters @ np.tile(np.eye(FLIP), (candidates[0].shape[1], 1)) > 0
        kinds = np.where(has.sum(axis=1) == 1, has.argmax(axis=1), FLIP)
        candidates.append(_first_fit(strings.letters, np.lexsort((-variances, kinds))))
    if len(candidates[0]) > _MOST_BASES_WITHOUT_ARRAY and strings.letters.sum(axis=1).max() == 2:
        columns = np.unique(strings.letters.indices // FLIP)
        rows = covering_array(len(columns), 2, FLIP)
        candidates.append(np.full((len(rows), candidates[0].shape[1]), Z_BASIS, np.uint8))
        candidates[-1][:, columns] = rows
    shared = [_shared(strings, codes, variances) for codes in candidates]
    return min(shared, key=lambda bases: bases.cost * len(bases.codes) ** _PRICE_OF_BASES)


def _first_fit(letters: Any, order: np.ndarray) -> np.ndarray:
    """Each string joins the first basis that it commutes with, qubit by qubit."""
    held, count = np.full((letters.shape[1] // FLIP, 16), -1, np.int8), 0
    columns, wanted = np.divmod(letters.indices, FLIP)
    if len(np.unique(letters.indices)) == len(np.unique(columns)):
        held[columns, 0], count, order = wanted, 1, order[:0]
    for string in order.tolist():
        if count == held.shape[1]:
            held = np.hstack([held, np.full_like(held, -1)])
        entries = slice(letters.indptr[string], letters.indptr[string + 1])
        taken = held[columns[entries], : count + 1]
        basis = int(((taken == wanted[entries, None]) | (taken < 0)).all(axis=0).argmax())
        held[columns[entries], basis], count = wanted[entries], max(count, basis + 1)
    return np.where(held.T[:count] < 0, Z_BASIS, held.T[:count]).astype(np.uint8)


def _shared(strings: Strings, codes: np.ndarray, variances: np.ndarray) -> Bases:
    measures = incidence([strings.measured_in(basis) for basis in codes], len(variances))
    shares = np.ones(len(codes))
    for _ in range(_STEPS):
        shares *= np.sqrt(measures @ (variances / (shares @ measures) ** 2))
        shares = np.maximum(shares / shares.sum(), 1e-12)
    return Bases(codes, shares, float(np.sum(variances / (shares @ measures))))
