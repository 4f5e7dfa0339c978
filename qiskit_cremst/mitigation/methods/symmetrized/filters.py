r"""The function of a cluster's bits that shows a Z string with the least noise.

Averaged over Pauli frames, with each flip's sign undone, any function g of the outcome y has the
mean :math:`c \langle Z_S\rangle` and a mean square that is the same for all states:

.. math:: c = \sum_y g(y) \operatorname{tr}(M_y Z_S) / d, \qquad
          \overline{g^2} = \sum_y g(y)^2 \operatorname{tr}(M_y) / d.

M is the true POVM and d its dimension. By Cauchy and Schwarz, the *matched filter*
:math:`g(y) \propto \operatorname{tr}(M_y Z_S) / \operatorname{tr}(M_y)` has the largest scale
factor c for its mean square. A filter from a wrong POVM is noisier, but no less unbiased.

A filter g measures the operator :math:`\sum_y g(y) M_y = c\,(1 + \sum_P \epsilon_P P) Z_S`. Each P
is an *error term*. Its weight is :math:`\epsilon_P^2`, times 1/3 for each X or Y in it, which is
that letter's mean square in a random state. A product of filters has the products of their terms.

Where frames are too few to cancel them, the *dual* filter, which inverts the assignment matrix, has
no error terms of Z within its cluster. On one qubit the two filters are the same.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....calibration.tomography.response import Response
from ....core.cache import Cache
from ....core.pauli import digits, num_qubits, walsh
from ....limits import MAX_CLASSICAL_CLUSTER_SIZE
from ...tiling import Tiling, abridge

# The weight of a typical one-qubit error of 3%, which any qubit may have, calibrated or not.
ONE_QUBIT_WEIGHT = 1e-3
# A further qubit, or a further step on the device's graph, makes an error this much lighter.
STEP = 0.1
Z_LETTER = 3
# Three times the Paulis of two qubits. A larger cluster's further ones are the calibration's noise.
_HEAVIEST_KEPT = 48
# Below this, a model shows nothing of a string but rounding errors.
LEAST_SCALE = 1e-6
# A *factor* is a Z string within a cluster, numbered ``MASKS * cluster + mask``.
MASKS = 2**MAX_CLASSICAL_CLUSTER_SIZE
# A dual filter is taken where its scale factor is at least this share of the matched one's.
_LEAST_DUAL_SCALE = 0.9


@dataclass(frozen=True, eq=False)
class ErrorTerms:
    """Weighted Pauli strings.

    Attributes:
        paulis: ``int[term, place]``. An entry is ``4 * column + letter``, and 0 pads a short one.
        weights: ``[term]``.
    """

    paulis: np.ndarray
    weights: np.ndarray

    @classmethod
    def on(
        cls, columns: np.ndarray, letters: np.ndarray, weights: np.ndarray | float
    ) -> ErrorTerms:
        """Each row of letters on each row of columns."""
        paulis = (4 * columns[:, None] + letters).reshape(-1, letters.shape[1])
        return cls(paulis, np.tile(np.broadcast_to(weights, len(letters)), len(columns)))

    @classmethod
    def joined(cls, parts: Sequence[ErrorTerms]) -> ErrorTerms:
        ends = np.cumsum([len(part.weights) for part in parts])
        paulis = np.zeros((ends[-1], max(part.paulis.shape[1] for part in parts)), np.intp)
        for part, end in zip(parts, ends, strict=True):
            paulis[end - len(part.weights) : end, : part.paulis.shape[1]] = part.paulis
        return cls(paulis, np.concatenate([part.weights for part in parts]))

    def on_basis_states(self) -> ErrorTerms:
        """With weight only on the strings of Z, since no others show in a reference circuit."""
        return ErrorTerms(self.paulis, self.weights * (self.paulis % 4 % Z_LETTER == 0).all(axis=1))


def cluster_error_terms(
    response: Response, values: np.ndarray, mask: int
) -> tuple[np.ndarray, ...]:
    """``letters[term, qubit]`` and weights of the filter ``values[outcome] / c``."""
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


class Filters:
    """One cluster's filters, with mean square 1. Bit k of a *mask* puts Z on its qubit k.

    Attributes:
        values: ``[mask, outcome]``.
        scales: ``[mask]``, the scale factors that the model predicts.
        polarization: ``[mask]``, each string's value in the state that the qubits start in.
    """

    def __init__(self, assignment: np.ndarray, excited: list[float], *, dual: bool) -> None:
        self.size, self._signs = len(assignment), walsh(num_qubits(len(assignment)))
        overlaps, chances = self._signs @ assignment.T / self.size, assignment.mean(axis=1)
        matched = overlaps / np.maximum(chances, 1e-300)
        self.scales = np.sqrt(np.vecdot(matched, overlaps))
        seen = self.scales[:, None] > LEAST_SCALE
        self.values = np.where(seen, matched / self.scales.clip(LEAST_SCALE)[:, None], self._signs)
        if dual and seen.all() and np.linalg.cond(assignment) < 1 / LEAST_SCALE:
            duals = self._signs @ np.linalg.inv(assignment)
            scales = (duals**2 @ chances) ** -0.5
            taken = scales > _LEAST_DUAL_SCALE * self.scales
            self.values[taken], self.scales[taken] = (duals * scales[:, None])[taken], scales[taken]
        on = self._signs[:, 2 ** np.arange(len(excited))] < 0
        self.polarization = np.prod(1 - 2 * on * np.array(excited), axis=1)

    def table(self, mask: int, *, on_references: bool) -> np.ndarray:
        """``[flips * size + outcome]``: one shot's value of a Z string."""
        weight = 1 / self.polarization[mask] if on_references else 1.0
        return np.outer(self._signs[:, mask] * weight, self.values[mask]).ravel()


@dataclass(frozen=True, eq=False)
class Lookup:
    """One shot's value of some factors.

    Attributes:
        factors: Their numbers, ascending.
        columns: ``[factor, place]``, the columns of each one's cluster, padded with -1.
        starts: ``[factor]``, where its table begins.
        values: The tables of `Filters.table`, one after another.
        errors: The error terms of all factors, one after another.
        error_starts: ``[factor]``, where its error terms begin.
    """

    factors: np.ndarray
    columns: np.ndarray
    starts: np.ndarray
    values: np.ndarray
    errors: ErrorTerms
    error_starts: np.ndarray


class DeviceFilters:
    """The filters of all clusters, and how well the calibration knows their scale factors.

    Attributes:
        dual: Whether they are the dual ones, wherever that costs little.
        calibrated: How many clusters, the first ones, have scale factors to lean on. An ideal
            model stands for no calibration, and so does one that the references themselves gave.
    """

    def __init__(self, tiling: Tiling, *, dual: bool = False, is_prior: bool = True) -> None:
        self.tiling, self.dual, record = tiling, dual, tiling.record
        self.preparation_errors = {} if record is None else record.preparation_errors
        self.preparation_variances = {} if record is None else record.preparation_variances
        self.clusters = [
            Filters(r.assignment, [self.preparation_errors.get(q, 0.0) for q in cluster], dual=dual)
            for cluster, r in zip(tiling.clusters, tiling.responses, strict=True)
        ]
        if record is not None:
            self.calibrated = len(record.responses)
        else:
            is_known = is_prior and min(tiling.model.assignment_fidelities) < 1
            self.calibrated = len(self.clusters) * is_known
        self._errors: Cache[tuple[np.ndarray, ...]] = Cache(sum(c.size for c in self.clusters))
        self._lookups: Cache[Lookup] = Cache(8)

    def lookup(
        self, factors: Collection[int], qubits: tuple[int, ...], *, on_references: bool
    ) -> Lookup:
        """For data whose columns are these qubits."""

        def make() -> Lookup:
            column = {qubit: place for place, qubit in enumerate(qubits)}
            columns, tables, errors = [], [], []
            for index, mask in (divmod(factor, MASKS) for factor in key):
                cluster = self.tiling.clusters[index]
                if absent := [qubit for qubit in cluster if qubit not in column]:
                    raise ValueError(
                        f"The data lack qubits {absent}; they have {abridge(column)}. All qubits "
                        f"of the cluster {cluster} must be measured, since they share a detector."
                    )
                columns.append([column[qubit] for qubit in cluster])
                tables.append(self.clusters[index].table(mask, on_references=on_references))
                errors.append(self.errors(index, mask, column))
            most = max(map(len, columns))
            return Lookup(
                np.array(key),
                np.array([[*cluster, *[-1] * (most - len(cluster))] for cluster in columns]),
                np.cumsum([0, *map(len, tables)])[:-1],
                np.concatenate(tables).astype(np.float32),
                ErrorTerms.joined(errors),
                np.cumsum([0, *(len(part.weights) for part in errors)])[:-1],
            )

        key = tuple(sorted(factors))
        return self._lookups.get((key, qubits, on_references), make)

    def errors(self, index: int, mask: int, column: Mapping[int, int]) -> ErrorTerms:
        """Those of one filter, where ``column`` says where each qubit stands."""

        def make() -> tuple[np.ndarray, ...]:
            cluster = self.clusters[index]
            # A nearly blind filter's terms must not outweigh those of all others.
            values = cluster.values[mask] / max(cluster.scales[mask], 0.1)
            letters, weights = cluster_error_terms(self.tiling.responses[index], values, mask)
            # Under dual filters the terms on one qubit are no heavier than unknown crosstalk.
            return letters, np.where(self.dual & (weights == ONE_QUBIT_WEIGHT), 0, weights)

        letters, weights = self._errors.get((index, mask), make)
        columns = np.array([column[qubit] for qubit in self.tiling.clusters[index]])
        return ErrorTerms(4 * columns + letters, weights)

    def is_blind(self, index: int, mask: int) -> bool:
        """Whether a predicted scale factor is no more than the calibration's noise could feign."""
        cluster = self.clusters[index]
        # Its square is then χ², with a degree of freedom for each outcome; this is far in the tail.
        return cluster.scales[mask] ** 2 < (2 * cluster.size + 20) * self.scale_variance(
            index, mask
        )

    def scale_variance(self, index: int, mask: int) -> float:
        """About the variance of a predicted scale factor.

        A shot from a basis state has the variance ``1 - c²``, and one from a tetrahedral state 3
        for each Z. The exact figure would cost more than the rest of a first call.
        """
        if index >= self.calibrated:
            return 1.0
        if self.tiling.record is None:
            return 0.0
        in_basis_states, others = self._calibration_shots[index]
        from_basis_states = in_basis_states / max(1 - self.clusters[index].scales[mask] ** 2, 1e-9)
        return 1 / (from_basis_states + others / 3 ** mask.bit_count())

    @cached_property
    def _calibration_shots(self) -> list[tuple[float, float]]:
        assert self.tiling.record is not None
        shots = []
        for fit in self.tiling.record.uncertainties:
            in_basis_states = (fit.preparations <= 1).all(axis=1)
            shots.append((fit.shots @ in_basis_states, fit.shots @ ~in_basis_states))
        return shots
