r"""The Paulis that a filter shows beside its Z string.

A filter g measures the operator :math:`\sum_y g(y) M_y = c\,(1 + \sum_P \epsilon_P P) Z_S`. Each P
is a *leak*. Its weight is :math:`\epsilon_P^2`, times 1/3 for each X or Y in it, which is that
letter's mean square in a random state. A product of filters leaks the products of their leaks.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ....calibration.tomography.response import Response
from ....core.pauli import digits, walsh

# The weight of a typical one-qubit error of 3%, which any qubit may have, calibrated or not.
ONE_QUBIT_WEIGHT = 1e-3
# A further qubit, or a further step on the device's graph, makes an error this much lighter.
STEP = 0.1
Z_LETTER = 3
# Three times the Paulis of two qubits. A larger cluster's further ones are the calibration's noise.
_HEAVIEST_KEPT = 48


@dataclass(frozen=True, eq=False)
class Leaks:
    """Weighted Pauli strings.

    Attributes:
        paulis: ``int[leak, place]``. An entry is ``4 * column + letter``, and 0 pads a short one.
        weights: ``[leak]``.
    """

    paulis: np.ndarray
    weights: np.ndarray

    @classmethod
    def on(cls, columns: np.ndarray, letters: np.ndarray, weights: np.ndarray | float) -> Leaks:
        """Each row of letters on each row of columns."""
        paulis = (4 * columns[:, None] + letters).reshape(-1, letters.shape[1])
        return cls(paulis, np.tile(np.broadcast_to(weights, len(letters)), len(columns)))

    @classmethod
    def joined(cls, parts: Sequence[Leaks]) -> Leaks:
        ends = np.cumsum([len(part.weights) for part in parts])
        paulis = np.zeros((ends[-1], max(part.paulis.shape[1] for part in parts)), np.intp)
        for part, end in zip(parts, ends, strict=True):
            paulis[end - len(part.weights) : end, : part.paulis.shape[1]] = part.paulis
        return cls(paulis, np.concatenate([part.weights for part in parts]))

    def on_basis_states(self) -> Leaks:
        """With weight only on the strings of Z, since no others show in a reference circuit."""
        return Leaks(self.paulis, self.weights * (self.paulis % 4 % Z_LETTER == 0).all(axis=1))


def cluster_leaks(response: Response, values: np.ndarray, mask: int) -> tuple[np.ndarray, ...]:
    """``letters[leak, qubit]`` and weights of the filter ``values[outcome] / c``."""
    count, on = response.qubits, digits(np.array([mask]), 2, response.qubits)[0]
    if response.is_classical:
        shown, base, wanted = values @ response.assignment @ walsh(count) / response.size, 2, mask
    else:
        shown, base, wanted = (
            values @ response.coefficients,
            4,
            Z_LETTER * on @ 4 ** np.arange(count),
        )
    # Up to a phase, a product of Paulis is the XOR of their indices.
    strings = np.arange(1, base**count)
    letters = digits(strings, base, count) * (Z_LETTER if base == 2 else 1)
    weights = shown[strings ^ wanted] ** 2 / 3.0 ** np.count_nonzero(letters % Z_LETTER, axis=1)
    heaviest = np.argsort(-weights, kind="stable")[: min(_HEAVIEST_KEPT, np.sum(weights > 1e-12))]
    generic = np.kron(np.eye(count, dtype=int)[on > 0], [[1], [2], [Z_LETTER]])
    weights = np.append(weights[heaviest], np.full(len(generic), ONE_QUBIT_WEIGHT))
    return np.vstack([letters[heaviest], generic]), weights
