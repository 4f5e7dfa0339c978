r"""Linear estimates of very many two-cluster terms at once, as one Gram matrix.

Let :math:`x_a = D_a(s, o) / q_a(s)` be one shot's estimate of the factor a, where :math:`q_a` is
the share of the circuits that have the setting. If the settings of two clusters are independent
over the C circuits, as in an orthogonal array, then

.. math:: \hat O_{ab} = \frac{1}{C} \sum_c \frac{1}{N_c} \sum_{\text{shots in } c} x_a x_b

is unbiased. The variances are those of `estimation`.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy

from ....core.local_operators import Term, weight
from ....core.shots import ShotTable
from ....exceptions import MissingSettingError
from .cluster_view import Factor, room_for_unmeasured
from .coverage import Coverage

# The Gram matrix of all factors pays once this many terms use it, and it is not mostly waste.
LEAST_PAIR_TERMS, _MOST_ENTRIES_PER_TERM = 200, 200
# Every circuit counts equally, which costs at most an eighth in variance up to this ratio of shots.
_MOST_UNEVEN = 2
_ENTRIES_PER_CHUNK = 2**21


class PairProducts:
    """Those of some terms that one Gram matrix serves. There are none where it would not pay.

    Attributes:
        values: Each served term's estimate.
    """

    def __init__(self, coverage: Coverage, table: ShotTable, terms: Sequence[Term]) -> None:
        self._coverage, self._table = coverage, table
        self.values: dict[Term, float] = {}
        terms = [term for term in terms if len(term) == 2]
        parts = sorted({part for term in terms for part in term})
        worthwhile = len(terms) >= max(LEAST_PAIR_TERMS, len(parts) ** 2 / _MOST_ENTRIES_PER_TERM)
        if not worthwhile or table.shots.max() > _MOST_UNEVEN * table.shots.min():
            return
        exact = {part: factor for part in parts if (factor := _exact_factor(coverage, (part,)))}
        self._entry = entry = {part: index for index, part in enumerate(exact)}
        self._factors = list(exact.values())
        self._scales = [_inverse_shares(factor) for factor in self._factors]
        ends = {t: (entry[t[0]], entry[t[1]]) for t in terms if t[0] in entry and t[1] in entry}
        if len(ends) < LEAST_PAIR_TERMS:
            return
        balanced = self._balanced()
        if len(served := [term for term in ends if balanced[ends[term]]]) >= LEAST_PAIR_TERMS:
            gram = self._gram()
            self.values = {term: gram[ends[term]] for term in served}

    def variance_parts(self, terms: Sequence[Term]) -> np.ndarray:
        """``[2, term]``: from the shots, and from all else."""
        from_shots, frequencies = self._second_moments()
        from_first = np.array([[self._coverage.hidden_share((part,))] for part in self._entry])
        from_first, unmeasured = from_first.repeat(len(self._entry), 1), np.zeros(len(self._entry))
        for (index, _), k in self._entry.items() if frequencies else ():
            factor, scale = self._factors[k], self._scales[k]
            shaped = frequencies[index].T.reshape(-1, *factor.dual.shape) * scale[:, None]
            from_first[k] += factor.view.response.calibration_variance(factor.gradients(shaped))
            unmeasured[k] = factor.unmeasured_variance
        ends = np.array([[self._entry[part] for part in term] for term in terms]).T
        weights = np.array([weight(letters) for _, letters in self._entry])
        rooms = room_for_unmeasured(np.array([self.values[t] for t in terms]), weights[ends[::-1]])
        other = from_first[ends, ends[::-1]] + unmeasured[ends] * rooms
        return np.array([from_shots[tuple(ends)], other.sum(axis=0)])

    def _balanced(self) -> np.ndarray:
        """``bool[factor, factor]``: whether the product is unbiased.

        The bias is the covariance, over the circuits, of the operators that the factors measure.
        It vanishes for a random pair of states only if it does for all.
        """
        rng, means = np.random.default_rng(0), []
        for factor, scale in zip(self._factors, self._scales, strict=True):
            if factor.shots is not None:
                operators = factor.view.operators(factor.dual)
                scale = scale * (operators @ rng.standard_normal(operators.shape[1]))
            means.append(scale[factor.view.setting_of_circuit])
        centred = np.array(means) - np.mean(means, axis=1, keepdims=True)
        return np.abs(centred @ centred.T) < 1e-9 * self._table.num_circuits

    def _gram(self) -> np.ndarray:
        gram = np.zeros((len(self._factors),) * 2)
        for _, estimates, weights, _ in self._chunks():
            estimates *= np.sqrt(weights).astype(np.float32)
            gram += estimates @ estimates.T
        return gram

    def _second_moments(self) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        """The shots' variance ``[factor, factor]``, and what each cluster's duals multiply.

        The latter are ``[place in a dual, other factor]``, and only for a calibration.
        """
        count, shots = len(self._factors), self._table.shots
        squares, means = np.zeros((2, count, count))
        frequencies: dict[int, Any] = defaultdict(float)
        # The variance of a circuit's mean is (mean square - squared mean) / (shots - 1).
        reliance = 1 / len(shots) / np.maximum(shots - 1, 1)
        sums, open_circuit = np.zeros((count, count), np.float32), 0
        for circuits, estimates, weights, slots in self._chunks():
            squared = estimates**2 * np.sqrt(weights * reliance[circuits]).astype(np.float32)
            squares += squared @ squared.T
            by_row = np.ascontiguousarray(estimates.T)
            for index in slots if self._coverage.tiling.record else ():
                view = self._coverage.view(index)
                scatter = (weights.astype(np.float32), slots[index], np.arange(len(weights) + 1))
                shape = len(view.settings) * view.response.size, len(weights)
                frequencies[index] += (scipy.sparse.csc_array(scatter, shape) @ by_row).astype(
                    float
                )
            by_row *= np.sqrt(weights * len(shots)).astype(np.float32)[:, None]
            starts = np.flatnonzero(np.diff(circuits, prepend=-1))
            for circuit, rows in zip(circuits[starts], np.split(by_row, starts[1:]), strict=True):
                if circuit != open_circuit:
                    means += sums**2 * np.float32(reliance[open_circuit])
                    sums[:], open_circuit = 0, circuit
                if shots[circuit] > 1:
                    sums += rows.T @ rows
        means += sums**2 * reliance[open_circuit]
        return np.maximum(squares - means / len(shots), 0), frequencies

    def _chunks(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, dict]]:
        """Some rows' circuits, estimates ``[factor, row]``, weights, and places in the duals."""
        table, scaled = self._table, defaultdict(list)
        for (index, _), k in self._entry.items():
            scaled[index].append((self._factors[k].dual * self._scales[k][:, None]).ravel())
        lookups = {index: np.array(duals, np.float32) for index, duals in scaled.items()}
        step = max(_ENTRIES_PER_CHUNK // len(self._factors), 2048)
        for start in range(0, table.packed.shape[1], step):
            rows = np.arange(start, min(start + step, table.packed.shape[1]))
            circuits = np.searchsorted(table.offsets, rows, side="right") - 1
            weights = 1 / (table.num_circuits * table.shots[circuits].astype(float))
            if table.weights is not None:
                weights *= table.weights[rows]
            estimates, slots = np.empty((len(self._factors), len(rows)), np.float32), {}
            blocks = np.split(estimates, np.cumsum([*map(len, lookups.values())]))
            for (index, lookup), block in zip(lookups.items(), blocks, strict=False):
                view, columns = self._coverage.view(index), self._coverage.columns(index)
                slots[index] = view.setting_of_circuit[circuits] * view.response.size
                slots[index] += table.outcomes(columns, slice(start, start + step))
                lookup.take(slots[index], axis=1, out=block, mode="clip")
            yield circuits, estimates, weights, slots


def _exact_factor(coverage: Coverage, term: Term) -> Factor | None:
    try:
        dual = coverage.dual(term)
    except MissingSettingError:
        return None
    return dual.factors[0] if dual.tail < 1e-7 else None


def _inverse_shares(factor: Factor) -> np.ndarray:
    """``[setting]``: one over the share of the circuits that its dual is averaged over."""
    circuits = np.bincount(factor.view.setting_of_circuit)
    if factor.shots is not None:
        return circuits.sum() / circuits
    natural = factor.dual.any(axis=1)
    return natural * circuits.sum() / circuits[natural].sum()
