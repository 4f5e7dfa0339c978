"""The linear method: unbiased, and a product over clusters shot by shot."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cache, lru_cache
from typing import Any

import numpy as np

from ....core.local_operators import Term, weight
from ....core.progress import track
from ....core.shots import ShotTable
from ....exceptions import MissingSettingError, StaleCalibrationWarning, warn
from ...observables import Sums
from ..interface import Estimation
from .coverage import Coverage
from .factor import Factor, room_for_unmeasured
from .pair_products import PairProducts
from .sums import Cells, SumOfTerms

# The Gram matrix of all factors pays once this many terms use it, and it is not mostly waste.
_LEAST_PAIR_TERMS, _MOST_ENTRIES_PER_TERM = 200, 200
_SIGMAS_OUT_OF_RANGE = 5


class LinearEstimation(Estimation):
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
        self._coverage, self._table, self._sums, self._progress = coverage, table, sums, progress
        self._cells = lru_cache(maxsize=2)(self._make_cells)
        self._row_variances = cache(self._sum_up)
        self._pairs = _PairTerms(coverage, table, sums, places)
        per_term = np.full(len(sums.terms), np.nan)
        per_term[self._pairs.places] = self._pairs.values
        self._from_variances: dict[int, float] = {}
        if eager and not self._pairs.places and len(places) == len(sums.terms):
            self._parts(np.arange(len(sums.rows)))
            per_term[list(self._from_variances)] = list(self._from_variances.values())
        rest = sorted((place for place in places if np.isnan(per_term[place])), key=self._clusters)
        for place in self._tracked(rest, "Estimating"):
            cells = self._cells(self._clusters(place))
            per_term[place] = cells.contributions(coverage.dual(sums.terms[place])) @ cells.counts
        self.values = sums.combine(per_term)
        self.diagnostics, self._known = {}, ~np.isnan(self.values)

    def variance_parts(self) -> np.ndarray:
        return self._parts(np.flatnonzero(self._known))

    def _parts(self, rows: np.ndarray) -> np.ndarray:
        """`variance_parts`, filled in for these rows."""
        sums, parts = self._sums, np.zeros((2, len(self._sums.rows)))
        paired = {place: entry for entry, place in enumerate(self._pairs.places)}
        alone = [r for r in rows if len(sums.rows[r]) == 1 and sums.rows[r][0][0] in paired]
        if len(alone) >= _LEAST_PAIR_TERMS:
            places, coefficients = zip(*(sums.rows[row][0] for row in alone), strict=True)
            entries = [paired[place] for place in places]
            parts[:, alone] = np.square(coefficients) * self._pairs.variance_parts()[:, entries]
            rows = np.setdiff1d(rows, alone)
        rest = [row for row in rows.tolist() if sums.rows[row]]
        rest.sort(key=lambda row: self._clusters(sums.rows[row][0][0]))
        for row in self._tracked(rest, "Error bars"):
            parts[:, row] = self._row_variances(row)
        return parts

    def warn_if_unphysical(self) -> None:
        """Values are never clipped; one far out of its range is a sign of a wrong detector."""
        low, high = self._sums.bounds
        excess = np.maximum(low - self.values, self.values - high) - 1e-5 * (high - low)
        outside = np.flatnonzero(excess > 0)
        if not len(outside):
            return
        # Only the worst few are examined, so that reading the values stays cheap.
        worst = outside[np.argsort(-excess[outside] / (high - low)[outside])[:20]]
        stds = np.sqrt(self._parts(worst).sum(axis=0))
        for row in worst:
            if excess[row] > _SIGMAS_OUT_OF_RANGE * max(stds[row], self._resolution(row)):
                warn(
                    f"Observable {row} came out as {self.values[row]:.4g} ± {stds[row]:.2g}, far "
                    f"outside its physical range from {low[row]:g} to {high[row]:g}. The "
                    "calibration may be stale, or may leave out crosstalk or coherent errors: "
                    "read its warnings, and run its check method.",
                    StaleCalibrationWarning,
                )
                return

    def _resolution(self, row: int) -> float:
        """What one more error in the data would change; a sample without errors has no variance."""
        duals = ((c, self._coverage.dual(self._sums.terms[p])) for p, c in self._sums.rows[row])
        return max(2 * abs(coefficient) * dual.spread**2 for coefficient, dual in duals)

    def _sum_up(self, row: int) -> tuple[float, float]:
        total, bias = SumOfTerms(self._table), 0.0
        blocks: dict[tuple[int, ...], dict[int, Any]] = {}
        for place, coefficient in self._sums.rows[row]:
            term = self._sums.terms[place]
            dual, weights = self._coverage.dual(term), [weight(letters) for _, letters in term]
            blocks.setdefault(self._clusters(place), {})[place] = coefficient, dual, weights
            bias += coefficient**2 * (dual.tail**2 + self._coverage.hidden_share(term))
        for clusters, terms in blocks.items():
            values = total.add(self._cells(clusters), list(terms.values()))
            self._from_variances.update(zip(terms, values, strict=True))
        return total.shot_variance, total.other_variance + bias

    def _clusters(self, place: int) -> tuple[int, ...]:
        return tuple(index for index, _ in self._sums.terms[place])

    def _make_cells(self, clusters: tuple[int, ...]) -> Cells:
        views = [self._coverage.view(index) for index in clusters]
        return Cells(self._table, views, [self._coverage.columns(index) for index in clusters])

    def _tracked(self, items: Sequence[int], description: str) -> Iterable[int]:
        return track(items, total=len(items), description=description, enabled=self._progress)


class _PairTerms:
    """The two-cluster terms that one Gram matrix serves: their ``places`` and ``values``."""

    def __init__(self, coverage: Coverage, table: ShotTable, sums: Sums, places: list[int]) -> None:
        self.places: list[int] = []
        self.values = np.empty(0)
        places = [place for place in places if len(sums.terms[place]) == 2]
        parts = sorted({part for place in places for part in sums.terms[place]})
        worthwhile = len(places) >= max(_LEAST_PAIR_TERMS, len(parts) ** 2 / _MOST_ENTRIES_PER_TERM)
        if not worthwhile or table.shots.max() > 2 * table.shots.min():
            return
        factors = {part: own for part in parts if (own := _exact_factor(coverage, (part,)))}
        entry = {part: index for index, part in enumerate(factors)}
        places = [place for place in places if all(part in entry for part in sums.terms[place])]
        if len(places) < _LEAST_PAIR_TERMS:
            return
        columns = {own.view: coverage.columns(index) for (index, _), own in factors.items()}
        self._products = PairProducts(table, list(factors.values()), columns)
        ends = np.array([[entry[part] for part in sums.terms[place]] for place in places])
        balanced = self._products.balanced()[tuple(ends.T)]
        if balanced.sum() < _LEAST_PAIR_TERMS:
            return
        self.places, self._ends = np.array(places)[balanced].tolist(), ends[balanced]
        self._weights = np.array([weight(letters) for _, letters in factors])
        self._hidden = np.array([coverage.hidden_share((part,)) for part in factors])
        self.values = self._products.values()[tuple(self._ends.T)]

    def variance_parts(self) -> np.ndarray:
        """``[2, term]``: from the shots, and from all else."""
        from_shots, from_first = self._products.variances()
        factors = self._products.factors
        calibrated = factors[0].view.response.uncertainty is not None
        unmeasured = np.array([own.unmeasured_variance if calibrated else 0 for own in factors])
        other = sum(
            from_first[own, partner]
            + unmeasured[own] * room_for_unmeasured(self.values, self._weights[partner])
            + self._hidden[own]
            for own, partner in (self._ends.T, self._ends.T[::-1])
        )
        return np.array([from_shots[tuple(self._ends.T)], other])


def _exact_factor(coverage: Coverage, term: Term) -> Factor | None:
    try:
        dual = coverage.dual(term)
    except MissingSettingError:
        return None
    return dual.factors[0] if dual.tail < 1e-7 else None
