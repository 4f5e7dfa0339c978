r"""Linear estimates and their variances, summed over the shots.

A shot adds :math:`x = \sum_t c_t w_t \prod_k D_{t,k}` to an observable, for its terms t with the
coefficients :math:`c_t` and the circuit's weights :math:`w_t`. Circuits are independent, so

.. math:: \operatorname{Var}_\text{shots} = \sum_c N_c \, \hat\sigma_c^2(x)

with the sample variance within each circuit, which holds all covariances between the terms. The
calibration adds :math:`\sum_k g_k^T \Sigma_k g_k`, where :math:`\Sigma_k` is the covariance of a
cluster's fitted POVM and :math:`g_k` the whole observable's gradient by it.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ....core.local_operators import Term, clusters_of, weight
from ....core.shots import ShotTable
from .cluster_view import room_for_unmeasured
from .coverage import Coverage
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


class Doubts(NamedTuple):
    """What a term's error holds beside its shots.

    Attributes:
        allowance: The variance for empty strata, and for what the detector and the data hide.
        frequencies: What each factor's dual multiplies; none for an exact detector.
        left_out: ``[circuit]``, its loading on the choice of sampled strata.
    """

    allowance: float
    frequencies: list[np.ndarray]
    left_out: np.ndarray | None


def term_doubts(coverage: Coverage, cells: Cells, term: Term, totals: np.ndarray) -> Doubts:
    dual, left_out = coverage.dual(term), None
    allowance = dual.tail**2 + coverage.hidden_share(term)
    if dual.sampling is not None:
        leaders, chances = dual.sampling
        parts = chances * np.add.reduceat(totals, _starts(cells.lengths))
        left_out = np.bincount(leaders, parts, len(leaders))
    if coverage.tiling.record is None:
        return Doubts(allowance, [], left_out)
    weights = np.array([weight(letters) for _, letters in term])
    rooms = room_for_unmeasured(totals.sum(), weights.sum() - weights)
    allowance += rooms @ [factor.unmeasured_variance for factor in dual.factors]
    return Doubts(allowance, cells.frequencies(dual, totals), left_out)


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
            doubts = term_doubts(coverage, cells, term, totals)
            other += coefficient**2 * doubts.allowance
            if doubts.left_out is not None:
                left_out += coefficient * doubts.left_out
            each = zip(clusters, dual.factors, doubts.frequencies, strict=False)
            for index, factor, frequencies in each:
                gradients[index] += coefficient * factor.gradients(frequencies[None])
        if per_row is not None:
            per_row += cells.per_row(per_cell)
    other += sum(
        coverage.tiling.responses[k].calibration_variance(g)[0] for k, g in gradients.items()
    )
    if per_row is None:
        noise = deviations(per_cell, cells.counts, cells.lengths, table.shots)
    else:
        noise = deviations(per_row, table.row_weights, np.diff(table.offsets), table.shots)
    return values, float(noise @ noise), other + float(left_out @ left_out)


def deviations(
    values: np.ndarray, counts: np.ndarray, lengths: np.ndarray, shots: np.ndarray
) -> np.ndarray:
    """Loadings ``[..., cell]`` of ``values @ counts``, with a run of so many cells to a circuit."""
    # A circuit of one shot has no sample variance; its square is an upper bound on average.
    means = np.add.reduceat(counts * values, _starts(lengths), axis=-1) / shots * (shots > 1)
    values -= np.repeat(means, lengths, axis=-1)
    values *= np.sqrt(counts * np.repeat(shots / np.maximum(shots - 1, 1), lengths))
    return values


def _starts(lengths: np.ndarray) -> np.ndarray:
    return np.cumsum(lengths) - lengths


def _without_zeros(dual: np.ndarray) -> np.ndarray:
    return np.where(dual == 0, _NEARLY_ZERO, dual)
