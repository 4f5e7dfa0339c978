r"""Terms with too many projectors to be written out as Paulis.

Twirled, the readout adds an error string e to each shot, which the references sample. If the qubits
erred independently, with the scale factors :math:`c_j`, the term's dual would be

.. math:: r(y) = \prod_j \tfrac12 (1 \pm z_j / c_j),

with :math:`z_j / c_j` for a Pauli letter. What that misses is a channel
:math:`N \delta + \eta`, where N is the mean of the same product over the references. One
Newton step removes it:

.. math:: v = (2 N \operatorname{E} r(y) - \operatorname{E} K(y, e)) / N^2,

where K is r with :math:`z_j(y) z_j(e) / c_j^2` in each factor. The bias is of second order in η.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ....core.local_operators import PROJECTOR_LETTERS
from ....core.rows import distinct_rows
from .errors import Framed
from .references import LEAST_SIGNIFICANCE, References

# K on so many pairs of distinct strings takes about a third of a second.
_MOST_PAIRS, _PAIRS_AT_ONCE = 3 * 10**7, 10**6
# Each bit by which a string misses the term's makes its crosstalk matter about this much less.
_RELEVANCE_OF_A_BIT = 0.3


class Projection(NamedTuple):
    """A term's value, the influence of each row of the shots and the references, and a bias."""

    value: float
    of_shots: np.ndarray
    of_references: np.ndarray
    second_order: float


def project(letters: Mapping[int, str], basis: Framed, references: References) -> Projection | None:
    """The term with these letters on physical qubits, or ``None`` if it cannot be seen."""
    projects = np.array([letter in PROJECTOR_LETTERS for letter in letters.values()])
    columns = [basis.qubits.index(qubit) for qubit in letters]
    read, weights, row_of = _distinct(*basis.shots.untwirled(columns))
    read ^= np.array([letter in "1-l" for letter in letters.values()])
    errors, chances, error_of = _distinct(*references.shots.untwirled(columns))
    scales, worth = 1 - 2 * chances @ errors, references.shots.worth
    if scales.min() < LEAST_SIGNIFICANCE / np.sqrt(worth):
        return None
    excited = np.array([references.filters.preparation_errors.get(qubit, 0) for qubit in letters])
    of_readout = scales / (1 - 2 * excited)

    def factors(divisors: np.ndarray) -> np.ndarray:
        """``[bit, qubit]``."""
        signed = np.outer([1, -1], 1 / divisors)
        return np.where(projects, (1 + signed) / 2, signed)

    def product(bits: np.ndarray, divisors: np.ndarray) -> np.ndarray:
        return np.where(bits, *factors(divisors)[::-1]).prod(axis=1)

    duals, norms = product(read, of_readout), product(errors, scales)
    plain, norm = weights @ duals, chances @ norms
    if norm < LEAST_SIGNIFICANCE * np.sqrt(chances @ (norms - norm) ** 2 / worth):
        return None
    # The kernel is a sign for each string, times the exponential of a bilinear form.
    same, other = factors(scales * of_readout)
    logs, turns = np.log(np.maximum(np.abs(other / same), 1e-30)), other < 0
    relevance = weights * _RELEVANCE_OF_A_BIT ** (read @ projects.astype(float))
    near = np.argsort(-relevance, kind="stable")[: _MOST_PAIRS // len(errors) + 1]
    by_row, by_error = np.zeros(len(read)), np.zeros(len(errors))
    error_signs = (-1.0) ** (errors & turns).sum(axis=1)
    for rows in np.array_split(near, 1 + len(near) * len(errors) // _PAIRS_AT_ONCE):
        exponents = (read[rows] @ logs)[:, None] + (logs * (1 - 2.0 * read[rows])) @ errors.T
        signs = np.outer((-1.0) ** (read[rows] & turns).sum(axis=1), error_signs)
        excess = same.prod() * signs * np.exp(exponents) - np.outer(duals[rows], norms)
        by_row[rows] = excess @ chances
        by_error += weights[rows] @ excess
    step = weights @ by_row / norm**2
    of_references = (2 * step / norm - plain / norm**2) * norms - by_error / norm**2
    of_shots = duals / norm - by_row / norm**2
    return Projection(
        plain / norm - step, of_shots[row_of], of_references[error_of], step * (1 - norm)
    )


def _distinct(bits: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """The distinct rows, their summed weights, and which of them each row is."""
    first, inverse = distinct_rows(np.packbits(bits, axis=1))
    return bits[first].astype(bool), np.bincount(inverse, weights), inverse
