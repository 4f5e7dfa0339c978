r"""Linear estimates and their variances, summed over the shots.

A shot adds :math:`x = \sum_t c_t w_t \prod_k D_{t,k}` to an observable, for its terms t with the
coefficients :math:`c_t` and the circuit's weights :math:`w_t`. Circuits are independent, so

.. math:: \operatorname{Var}_\text{shots} = \sum_c N_c \, \hat\sigma_c^2(x)

with the sample variance within each circuit, which holds all covariances between the terms. The
calibration adds :math:`\sum_k g_k^T \Sigma_k g_k`, where :math:`\Sigma_k` is the covariance of a
cluster's fitted POVM and :math:`g_k` the whole observable's gradient by it.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

from ....core.cache import Cache
from ....core.local_operators import Term, clusters_of, weight
from ....core.progress import track
from ....core.shots import ShotTable
from ...observables import Sums
from ..model_based import ModelEstimation
from .cluster_view import room_for_unmeasured
from .coverage import Coverage
from .pair_products import LEAST_PAIR_TERMS, PairProducts
from .term_dual import TermDual

# Stands in for a zero in a dual, so that a factor can be divided out of a product again.
_NEARLY_ZERO = 1e-30


class Cells:
    """The shots as some clusters see them, pooled by circuit and outcome where that shortens them.

    Attributes:
        counts: ``[cell]``, circuit after circuit.
        lengths: ``[circuit]``, its number of cells.
    """

    def __init__(self, coverage: Coverage, table: ShotTable, clusters: tuple[int, ...]) -> None:
        self._table, self._views = table, [coverage.view(index) for index in clusters]
        columns = [coverage.columns(index) for index in clusters]
        self._columns = [column for cluster in columns for column in cluster]
        size = math.prod(view.response.size for view in self._views)
        self._pooled = 2 * size * table.num_circuits <= table.packed.shape[1]
        if self._pooled:
            self.lengths = np.full(table.num_circuits, size)
            self.counts = table.tally(self._columns).ravel()
            shape = [view.response.size for view in reversed(self._views)]
            outcomes = np.unravel_index(np.arange(size), shape)[::-1]
            self._outcomes = [np.tile(outcome, table.num_circuits) for outcome in outcomes]
        else:
            self.lengths, self.counts = np.diff(table.offsets), table.row_weights.astype(float)
            self._outcomes = [table.outcomes(cluster) for cluster in columns]

    def contributions(self, dual: TermDual) -> np.ndarray:
        """What one shot in each cell adds to a term's estimate."""
        product = np.repeat(dual.weights, self.lengths)
        for factor, slots in zip(dual.factors, self._slots, strict=True):
            product *= _without_zeros(factor.dual).take(slots)
        return product

    def frequencies(self, dual: TermDual, totals: np.ndarray) -> list[np.ndarray]:
        """For each factor, what its dual multiplies; ``totals`` is contributions times counts."""
        return [
            np.bincount(slots, totals, factor.dual.size).reshape(factor.dual.shape)
            / _without_zeros(factor.dual)
            for factor, slots in zip(dual.factors, self._slots, strict=True)
        ]

    def per_row(self, per_cell: np.ndarray) -> np.ndarray:
        """The entry of each of the table's rows."""
        if not self._pooled:
            return per_cell
        starts = _starts(self.lengths).astype(np.min_scalar_type(len(per_cell)))
        return per_cell.take(self._table.per_row(starts) + self._table.outcomes(self._columns))

    @cached_property
    def _slots(self) -> list[np.ndarray]:
        """For each cluster, each cell's place in a flattened dual."""
        # A term on hundreds of clusters would not fit in memory with full-width indices.
        dtype = np.intp if len(self._views) <= 4 else np.int32
        starts = ((v.setting_of_circuit * v.response.size).astype(dtype) for v in self._views)
        return [np.repeat(s, self.lengths) + o for s, o in zip(starts, self._outcomes, strict=True)]


def sum_up(
    coverage: Coverage,
    table: ShotTable,
    coefficients: Mapping[Term, float],
    cells_of: Callable[[tuple[int, ...]], Cells],
) -> tuple[dict[Term, float], float, float]:
    """Each term's value, and the variance of their sum: from the shots, and from all else."""
    by_clusters = defaultdict(list)
    for term in coefficients:
        by_clusters[clusters_of(term)].append(term)
    values, other, left_out = {}, 0.0, np.zeros(table.num_circuits)
    gradients: dict[int, Any] = defaultdict(float)
    # Single rows are needed only for the covariance between different sets of clusters.
    per_row = np.zeros(table.packed.shape[1]) if len(by_clusters) > 1 else None
    for clusters, terms in by_clusters.items():
        cells = cells_of(clusters)
        per_cell = np.zeros(len(cells.counts))
        for term in terms:
            coefficient, dual = coefficients[term], coverage.dual(term)
            contributions = cells.contributions(dual)
            per_cell += coefficient * contributions
            totals = contributions * cells.counts
            values[term] = float(totals.sum())
            other += coefficient**2 * (dual.tail**2 + coverage.hidden_share(term))
            if dual.sampling is not None:
                leaders, chances = dual.sampling
                parts = coefficient * chances * np.add.reduceat(totals, _starts(cells.lengths))
                left_out += np.bincount(leaders, parts, len(leaders))
            if coverage.tiling.record is None:
                continue
            weights = np.array([weight(letters) for _, letters in term])
            rooms = room_for_unmeasured(values[term], weights.sum() - weights)
            each = zip(clusters, dual.factors, cells.frequencies(dual, totals), rooms, strict=True)
            for index, factor, frequencies, room in each:
                gradients[index] += coefficient * factor.gradients(frequencies[None])
                other += coefficient**2 * room * factor.unmeasured_variance
        if per_row is not None:
            per_row += cells.per_row(per_cell)
    other += sum(
        coverage.tiling.responses[k].calibration_variance(g)[0] for k, g in gradients.items()
    )
    if per_row is None:
        from_shots = _shot_variance(per_cell, cells.counts, cells.lengths, table.shots)
    else:
        from_shots = _shot_variance(per_row, table.row_weights, np.diff(table.offsets), table.shots)
    return values, from_shots, other + float(left_out @ left_out)


def _shot_variance(
    values: np.ndarray, counts: np.ndarray, lengths: np.ndarray, shots: np.ndarray
) -> float:
    """The variance of ``values @ counts``, where each circuit has a run of so many cells."""
    # A circuit of one shot has no sample variance; its square is an upper bound on average.
    means = np.add.reduceat(counts * values, _starts(lengths)) / shots * (shots > 1)
    squares = np.add.reduceat(counts * (values - np.repeat(means, lengths)) ** 2, _starts(lengths))
    return float(squares @ (shots / np.maximum(shots - 1, 1)))


def _starts(lengths: np.ndarray) -> np.ndarray:
    return np.cumsum(lengths) - lengths


def _without_zeros(dual: np.ndarray) -> np.ndarray:
    return np.where(dual == 0, _NEARLY_ZERO, dual)


class LinearEstimation(ModelEstimation):
    """The values and variances of some observables on one data set.

    Args:
        coverage: The detector under the data's bases.
        table: The shots.
        sums: The observables.
        places: The terms that the detector can see.
        progress: Whether long work shows a bar.
        eager: Whether the variances will be read, so that the values can come from their pass.
    """

    def __init__(
        self,
        coverage: Coverage,
        table: ShotTable,
        sums: Sums,
        places: list[int],
        progress: bool,
        *,
        eager: bool = False,
    ) -> None:
        self._coverage, self._table, self._sums = coverage, table, sums
        self._track = partial(track, enabled=progress)
        # Terms are taken in the order of their clusters, so the last cells are the next ones too.
        self._cells: Cache[Cells] = Cache(2)
        self._parts = np.full((2, len(sums.rows)), np.nan)
        terms = [sums.terms[place] for place in places]
        self._pairs = PairProducts(coverage, table, terms)
        self._values = dict(self._pairs.values)
        if eager and not self._values and len(terms) == len(sums.terms):
            self._parts_of(np.arange(len(sums.rows)))
        rest = sorted((term for term in terms if term not in self._values), key=clusters_of)
        for term in self._track(rest, description="Estimating"):
            cells = self._cells_of(clusters_of(term))
            self._values[term] = cells.contributions(coverage.dual(term)) @ cells.counts
        term_values = np.array([self._values.get(term, np.nan) for term in sums.terms])
        super().__init__(coverage.tiling, sums, term_values)
        self.diagnostics = {}

    def parts_within_model(self) -> np.ndarray:
        return self._parts_of(np.flatnonzero(~np.isnan(self.values)))

    def errors_of(self, rows: np.ndarray) -> np.ndarray:
        """Some standard errors, but no less than the least change that the data could show."""
        variances = self._parts_of(rows).sum(axis=0) + self._cut_variances
        return np.maximum(np.sqrt(variances[rows]), [*map(self._resolution, rows)])

    def _parts_of(self, rows: np.ndarray) -> np.ndarray:
        """`parts_within_model` for these rows at least. The others are 0 until asked for."""
        sums, new = self._sums, rows[np.isnan(self._parts[0, rows])].tolist()
        pending = {r: {sums.terms[p]: c for p, c in sums.rows[r]} for r in new if sums.rows[r]}
        alone = [
            r for r, row in pending.items() if len(row) == 1 and min(row) in self._pairs.values
        ]
        if len(alone) >= LEAST_PAIR_TERMS:
            terms, coefficients = zip(*(pending.pop(row).popitem() for row in alone), strict=True)
            self._parts[:, alone] = np.square(coefficients) * self._pairs.variance_parts(terms)
        rest = sorted(pending, key=lambda row: clusters_of(next(iter(pending[row]))))
        for row in self._track(rest, description="Error bars"):
            values, *parts = sum_up(self._coverage, self._table, pending[row], self._cells_of)
            self._parts[:, row] = parts
            self._values |= values
        return np.where(np.isnan(self._parts), 0, self._parts)

    def _resolution(self, row: int) -> float:
        """What one more error in the data would change; a sample without errors has no variance."""
        duals = ((c, self._coverage.dual(self._sums.terms[p])) for p, c in self._sums.rows[row])
        return max(2 * abs(coefficient) * dual.spread**2 for coefficient, dual in duals)

    def _cells_of(self, clusters: tuple[int, ...]) -> Cells:
        return self._cells.get(clusters, lambda: Cells(self._coverage, self._table, clusters))
