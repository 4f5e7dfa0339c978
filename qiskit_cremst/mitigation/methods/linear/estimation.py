"""The linear method's values and variances, term by term or from one Gram matrix."""

from __future__ import annotations

from functools import partial

import numpy as np

from ....core.cache import Cache
from ....core.local_operators import clusters_of
from ....core.progress import track
from ....core.shots import ShotTable
from ...observables import Sums
from ..model_based import ModelEstimation
from .coverage import Coverage
from .pair_products import LEAST_PAIR_TERMS, PairProducts
from .sums import Cells, sum_up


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
