"""Linear estimates and their variances, summed over the shots."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ....core.shots import ShotTable
from .cluster_view import ClusterView
from .factor import room_for_unmeasured
from .term_dual import TermDual

# Stands in for a zero in a dual, so that a factor can be divided out of a product again.
_NEARLY_ZERO = 1e-30


class Cells:
    """The shots as some clusters see them, pooled by circuit and outcome where that shortens them.

    Args:
        table: The shots.
        views: The clusters.
        columns: Each cluster's columns in the table.
    """

    def __init__(
        self, table: ShotTable, views: Sequence[ClusterView], columns: Sequence[Sequence[int]]
    ) -> None:
        self.table, self.views = table, views
        joint_size = math.prod(view.response.size for view in views)
        self._columns = [column for own in columns for column in own]
        self._pooled = 2 * joint_size * table.num_circuits <= table.packed.shape[1]
        if self._pooled:
            self.lengths = np.full(table.num_circuits, joint_size)
            self.counts = table.tally(self._columns).ravel()
            joint, shifts = np.arange(joint_size), np.cumsum([0, *map(len, columns)])
            self._outcomes = [
                np.tile(joint >> shift & view.response.size - 1, table.num_circuits)
                for view, shift in zip(views, shifts, strict=False)
            ]
        else:
            self.lengths, self.counts = np.diff(table.offsets), table.row_weights.astype(float)
            self._outcomes = [table.outcomes(own) for own in columns]

    def contributions(self, term: TermDual) -> np.ndarray:
        """What one shot in each cell adds to a term's estimate."""
        product = np.repeat(term.weights, self.lengths)
        for factor, slots in zip(term.factors, self._slots, strict=True):
            product *= _without_zeros(factor.dual).take(slots)
        return product

    def frequencies(self, term: TermDual, totals: np.ndarray) -> list[np.ndarray]:
        """For each factor, what its dual multiplies; ``totals`` is contributions times counts."""
        return [
            np.bincount(slots, totals, factor.dual.size).reshape(factor.dual.shape)
            / _without_zeros(factor.dual)
            for factor, slots in zip(term.factors, self._slots, strict=True)
        ]

    def per_circuit(self, per_cell: np.ndarray) -> np.ndarray:
        """The sum over each circuit's cells."""
        return np.add.reduceat(per_cell, np.cumsum(self.lengths) - self.lengths)

    def per_row(self, per_cell: np.ndarray) -> np.ndarray:
        """Each row's entry."""
        if not self._pooled:
            return per_cell
        starts = np.arange(
            0, len(per_cell), self.lengths[0], dtype=np.min_scalar_type(len(per_cell))
        )
        return per_cell.take(self.table.per_row(starts) + self.table.outcomes(self._columns))

    @cached_property
    def _slots(self) -> list[np.ndarray]:
        """For each cluster, each cell's place in a flattened dual."""
        # A term on hundreds of clusters would not fit in memory with full-width indices.
        dtype = np.intp if len(self.views) <= 4 else np.int32
        return [
            np.repeat((view.setting_of_circuit * view.response.size).astype(dtype), self.lengths)
            + own
            for view, own in zip(self.views, self._outcomes, strict=True)
        ]


@dataclass
class SumOfTerms:
    """Gathers an observable's terms, and gives its variance with all their covariances."""

    table: ShotTable
    _first: tuple[Cells, np.ndarray] | None = None
    _per_row: np.ndarray | None = None
    _left_out: np.ndarray | float = 0.0
    _gradients: dict[ClusterView, np.ndarray] = field(default_factory=dict)
    _unmeasured: float = 0.0

    def add(
        self, cells: Cells, terms: Sequence[tuple[float, TermDual, Sequence[int]]]
    ) -> list[float]:
        """Add the terms on one set of clusters: coefficient, dual and each factor's weight.

        Returns:
            Each term's value.
        """
        per_cell, values = np.zeros(len(cells.counts)), []
        for coefficient, term, weights in terms:
            contributions = cells.contributions(term)
            per_cell += coefficient * contributions
            totals = contributions * cells.counts
            values.append(float(totals.sum()))
            if term.sampling is not None:
                leaders, chances = term.sampling
                parts = coefficient * chances * cells.per_circuit(totals)
                self._left_out += np.bincount(leaders, parts, len(leaders))
            if cells.views[0].response.uncertainty is None:
                continue
            rooms = room_for_unmeasured(values[-1], sum(weights) - np.array(weights))
            frequencies = cells.frequencies(term, totals)
            for factor, own, room in zip(term.factors, frequencies, rooms, strict=True):
                gradient = coefficient * factor.gradients(own[None])
                self._gradients[factor.view] = gradient + self._gradients.get(factor.view, 0)
                self._unmeasured += coefficient**2 * room * factor.unmeasured_variance
        # Single shots are needed only for the covariance between different sets of clusters.
        if self._first is None:
            self._first = cells, per_cell
            return values
        if self._per_row is None:
            self._per_row = self._first[0].per_row(self._first[1])
        self._per_row += cells.per_row(per_cell)
        return values

    @property
    def shot_variance(self) -> float:
        """From the sample variance of the per-shot sum within each circuit."""
        assert self._first is not None
        cells, values = self._first
        counts, lengths, shots = cells.counts, cells.lengths, self.table.shots
        if self._per_row is not None:
            values, counts, lengths = (
                self._per_row,
                self.table.row_weights,
                np.diff(self.table.offsets),
            )
        starts = np.cumsum(lengths) - lengths
        # A circuit of one shot has no sample variance; its square is an upper bound on average.
        means = np.add.reduceat(counts * values, starts) / shots * (shots > 1)
        squares = np.add.reduceat(counts * (values - np.repeat(means, lengths)) ** 2, starts)
        return float(squares @ (shots / np.maximum(shots - 1, 1)))

    @property
    def other_variance(self) -> float:
        """From the calibration, and from the choice of settings where they were sampled."""
        variance = self._unmeasured + np.sum(np.square(self._left_out))
        for view, gradient in self._gradients.items():
            assert view.response.uncertainty is not None
            variance += view.response.uncertainty.variance(gradient)[0]
        return float(variance)


def _without_zeros(dual: np.ndarray) -> np.ndarray:
    return np.where(dual == 0, _NEARLY_ZERO, dual)
