r"""The linear method's values and errors, term by term or from one Gram matrix.

A sample without a misread shot has no sample variance. So, as in the interval of Agresti and Coull,
a term's mean v over N shots counts as if two more shots had given each of its two values. That adds
:math:`v^2 (1 - N^2 / (N + 4)^2) / N`, with v taken from the middle of the term's range.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from ....core.cache import Cache
from ....core.local_operators import clusters_of
from ....core.progress import track
from ....core.shots import ShotTable
from ...observables import Sums
from ..model_based import (
    Loadings,
    ModelEstimation,
    occupied_rows,
    squares,
    visible_terms,
    warn_of_lacking_settings,
)
from ..physical_range import warn_if_unphysical
from .cluster_view import Use
from .coverage import Coverage
from .pair_products import LEAST_PAIR_TERMS, PairProducts
from .sums import Cells, Doubts, deviations, sum_up, term_doubts

_ADDED_SHOTS = 4
_WRONG_MODEL = (
    "The calibration may also be stale, or may leave out crosstalk or coherent errors: read its "
    "warnings, and check it against the device."
)
# The arrays of many combinations are made in blocks of 128 MB.
_ENTRIES_PER_BLOCK = 2**24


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
        self._coverage, self._table, self.sums = coverage, table, sums
        self._track = partial(track, enabled=progress)
        # Terms are taken in the order of their clusters, so the last cells are the next ones too.
        self._cells: Cache[Cells] = Cache(2)
        self._doubts: dict[int, Doubts] = {}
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
        """Some observables' standard errors."""
        return np.sqrt((self._parts_of(rows) + self._further_parts).sum(axis=0)[rows])

    @cached_property
    def unseen(self) -> np.ndarray:
        sums, shots = self.sums, np.ones(len(self.sums.terms))
        if (served := self._ends[0] >= 0).any():
            shots[served] = self._pairs.natural_shots(self._ends[:, served])
        for place in np.flatnonzero(~served & ~np.isnan(self.term_values)):
            shots[place] = self._coverage.dual(sums.terms[place]).shots
        offsets = self.term_values.clip(sums.least, 1) - (sums.least + 1) / 2
        return offsets**2 * (1 - (shots / (shots + _ADDED_SHOTS)) ** 2) / shots

    def shot_variances(self, by_term: Any) -> np.ndarray:
        variances = np.full(by_term.shape[0], np.nan)
        if self._pairs.ends:
            variances = self._pairs.narrow_variances(by_term, self._ends)
        for rows in self._track(self._blocks(np.isnan(variances)), description="Error bars"):
            noise = self._noise(by_term[rows], by_term)
            variances[rows] = np.vecdot(noise, noise)
        return variances

    def shot_covariance(self, by_term: Any) -> np.ndarray:
        matrix = np.zeros((by_term.shape[0],) * 2)
        blocks = self._blocks(np.ones(len(matrix), bool))
        for count, rows in enumerate(self._track(blocks, description="Covariance")):
            noise = self._noise(by_term[rows], by_term)
            matrix[np.ix_(rows, rows)] = noise @ noise.T
            for others in blocks[:count]:
                product = noise @ self._noise(by_term[others], by_term).T
                matrix[np.ix_(rows, others)], matrix[np.ix_(others, rows)] = product, product.T
        return matrix

    def loadings_within_model(self, by_term: Any) -> Iterator[Loadings]:
        paired, alone = self._split(by_term, by_term)
        by_term, ends, uses = by_term.tocsc(), self._ends[:, paired], defaultdict(list)
        allowances = np.zeros(by_term.shape[1])
        if len(paired):
            allowances[paired] = self._pairs.allowances(ends, self.term_values[paired])
        left_out = {}
        for place in alone:
            term, doubts = self.sums.terms[place], self._doubts_of(place)
            allowances[place] = doubts.allowance
            if doubts.left_out is not None:
                left_out[place] = doubts.left_out
            each = zip(term, self._coverage.dual(term).factors, doubts.frequencies, strict=False)
            for (index, _), factor, frequencies in each:
                uses[index].append(Use(factor, np.array([place]), frequencies[None]))
        yield from self._allowance("hidden", by_term * np.sqrt(allowances))
        if left_out:
            yield Loadings(self, by_term[:, list(left_out)] @ np.array([*left_out.values()]))
        if self._tiling.record is None:
            return
        # Each pair stands once for each of its two factors.
        order = np.argsort((ends := np.hstack([ends, ends[::-1]]))[0], kind="stable")
        paired, ends = np.tile(paired, 2)[order], ends[:, order]
        for index in range(len(self._tiling.clusters)):
            found = uses[index] + (self._pairs.uses(index, paired, ends) if len(paired) else [])
            if found := [use for use in found if len(use.places)]:
                yield from _detector_loadings(index, found, by_term)

    def _noise(self, some: Any, among: Any) -> np.ndarray:
        """``[combination, row of the table]``: the loadings on the shots, for some among many."""
        table, (paired, alone) = self._table, self._split(some, among)
        per_row = np.zeros((some.shape[0], table.packed.shape[1]))
        if len(paired):
            per_row += self._pairs.per_row(some[:, paired], self._ends[:, paired])
        some, step = some.tocsc(), max(_ENTRIES_PER_BLOCK // 8 // per_row.shape[1], 1)
        for start in range(0, len(alone), step):
            places, each = alone[start : start + step], []
            for term in (self.sums.terms[place] for place in places):
                cells = self._cells_of(clusters_of(term))
                each.append(cells.per_row(cells.contributions(self._coverage.dual(term))))
            rows, weights = occupied_rows(some[:, places])
            per_row[rows] += weights.toarray() @ np.array(each)
        return deviations(per_row, table.row_weights, np.diff(table.offsets), table.shots)

    def _split(self, some: Any, among: Any) -> tuple[np.ndarray, list[int]]:
        """The terms in use: those left to the Gram matrix, and the rest by their clusters."""
        served, used = self._ends[0] >= 0, np.unique(some.indices)
        served &= served[np.unique(among.indices)].sum() >= LEAST_PAIR_TERMS
        alone = sorted(used[~served[used]].tolist(), key=lambda p: clusters_of(self.sums.terms[p]))
        return used[served[used]], alone

    def _blocks(self, marked: np.ndarray) -> list[np.ndarray]:
        """The marked combinations, in runs whose `_noise` fits a block."""
        rows, step = np.flatnonzero(marked), max(_ENTRIES_PER_BLOCK // self._table.offsets[-1], 1)
        return [rows[start : start + step] for start in range(0, len(rows), step)]

    def _doubts_of(self, place: int) -> Doubts:
        if place not in self._doubts:
            cells = self._cells_of(clusters_of(term := self.sums.terms[place]))
            totals = cells.contributions(self._coverage.dual(term)) * cells.counts
            self._doubts[place] = term_doubts(self._coverage, cells, term, totals)
        return self._doubts[place]

    @cached_property
    def _ends(self) -> np.ndarray:
        """``[2, term]``: each term's factors in the Gram matrix, or -1."""
        ends = [self._pairs.ends.get(term, (-1, -1)) for term in self.sums.terms]
        return np.array(ends, np.intp).reshape(-1, 2).T

    def _parts_of(self, rows: np.ndarray) -> np.ndarray:
        """`parts_within_model` for these rows at least. The others are 0 until asked for."""
        sums, new = self.sums, rows[np.isnan(self._parts[0, rows])].tolist()
        pending = {r: {sums.terms[p]: c for p, c in sums.rows[r]} for r in new if sums.rows[r]}
        alone = [r for r, row in pending.items() if len(row) == 1 and min(row) in self._pairs.ends]
        if len(alone) >= LEAST_PAIR_TERMS:
            by_term, pending = sums.matrix[alone], {r: pending[r] for r in pending.keys() - alone}
            other = squares(self.loadings_within_model(by_term), len(alone))
            self._parts[:, alone] = self.shot_variances(by_term), other
        rest = sorted(pending, key=lambda row: clusters_of(next(iter(pending[row]))))
        for row in self._track(rest, description="Error bars"):
            values, *parts = sum_up(self._coverage, self._table, pending[row], self._cells_of)
            self._parts[:, row] = parts
            self._values |= values
        return np.where(np.isnan(self._parts), 0, self._parts)

    def _cells_of(self, clusters: tuple[int, ...]) -> Cells:
        return self._cells.get(clusters, lambda: Cells(self._coverage, self._table, clusters))


def linear_estimation(
    coverage: Coverage, table: ShotTable, sums: Sums, progress: bool, *, eager: bool = False
) -> LinearEstimation:
    """The estimation of all that the detector can see, with its warnings."""
    places = visible_terms(coverage, sums)
    found = LinearEstimation(coverage, table, sums, places, progress, eager=eager)
    warn_of_lacking_settings(sums, [term in coverage.partial for term in sums.terms])
    warn_if_unphysical(coverage.tiling, sums, found.values, found.errors_of, _WRONG_MODEL)
    return found


def _detector_loadings(index: int, uses: list[Use], by_term: Any) -> Iterator[Loadings]:
    """On one cluster's calibration. ``by_term`` is a ``csc_array``."""
    response = uses[0].factor.view.response
    assert response.uncertainty is not None
    rows, weights = occupied_rows(by_term[:, np.concatenate([use.places for use in uses])])
    starts, step = np.cumsum([0, *(len(u.places) for u in uses)]), _ENTRIES_PER_BLOCK // 4
    for start in range(0, len(rows), step := max(step // response.size**3, 1)):
        some = weights[start : start + step].tocsc()
        gradients = np.zeros((some.shape[0], response.size, response.size**2))
        for (factor, places, frequencies), first in zip(uses, starts, strict=False):
            touched, own = occupied_rows(some[:, first : first + len(places)])
            if len(touched):
                mixed = own @ frequencies.reshape(len(places), -1)
                gradients[touched] += factor.gradients(mixed.reshape(-1, *factor.dual.shape))
        yield Loadings(index, response.uncertainty.whiten(gradients), rows[start : start + step])
