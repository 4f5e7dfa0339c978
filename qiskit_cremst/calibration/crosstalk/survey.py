"""Which qubits share a detector: links, correlation coefficients and clusters."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.progress import track
from ...core.shots import ShotTable
from ..options import CalibrationOptions
from ..tomography.basis import is_complete
from .clustering import Clusters, cut_tree, linkage_tree, merge_edges
from .links import Edge, find_edges
from .pair_fit import PAIRS_PER_TASK, PairFits, fit_pairs, pair_tasks
from .pair_tallies import PairTallies

_MOST_QUBITS_FOR_LIKELIHOOD = 200


@dataclass(frozen=True, eq=False)
class Survey:
    """The pairwise analysis of one data set, in columns. Each part is computed when it is read."""

    table: ShotTable
    codes: np.ndarray
    options: CalibrationOptions
    progress: bool = False
    keep_pair_povms: bool = False
    first_stage: Survey | None = None

    @cached_property
    def edges(self) -> list[Edge]:
        return find_edges(self._tallies)

    @cached_property
    def pair_fits(self) -> list[PairFits]:
        from joblib import Parallel, delayed

        width, kind = self.table.width, self.options.pair_fit
        likelihood = kind == "likelihood" or (
            kind == "auto" and width <= _MOST_QUBITS_FOR_LIKELIHOOD
        )
        fits = Parallel(n_jobs=self.options.n_jobs, return_as="generator")(
            delayed(fit_pairs)(task, likelihood=likelihood, keep_povms=self.keep_pair_povms)
            for task in pair_tasks(self._tallies)
        )
        total = -(-width * (width - 1) // (2 * PAIRS_PER_TASK))
        return list(track(fits, total=total, description="Fitting pairs", enabled=self.progress))

    @cached_property
    def directed_coefficients(self) -> np.ndarray:
        """``[affected, source]``; NaN where a pair's preparations are incomplete."""
        matrix = np.where(np.eye(self.table.width), 0, np.nan)
        for fits in self.pair_fits:
            first, second = fits.pairs.T
            matrix[first, second], matrix[second, first] = fits.coefficients.T
        return matrix

    def pair_povms(self, qubits: tuple[int, ...]) -> dict[str, np.ndarray]:
        """The fitted pairs in physical qubits, and their POVMs. Needs ``keep_pair_povms``."""
        pairs = [np.empty((0, 2), int), *(fits.pairs for fits in self.pair_fits)]
        povms = [np.empty((0, 4, 4, 4), complex), *(fits.povms for fits in self.pair_fits)]
        return {"pairs": np.array(qubits)[np.concatenate(pairs)], "povms": np.concatenate(povms)}

    @property
    def threshold(self) -> float:
        """Where the dendrogram is cut."""
        if self.options.threshold is not None:
            return self.options.threshold
        return float(1 - 1 / np.sqrt(self.table.shots.mean()))

    def clusters(self, prepared: np.ndarray | None = None) -> Clusters:
        """The clusters within the size cap; given preparations, only those that they determine."""

        def allowed(columns: tuple[int, ...]) -> bool:
            small = len(columns) <= self.options.max_cluster_size
            return small and (prepared is None or is_complete(prepared[:, columns]))

        if self.options.clustering == "statistical" or self.table.width == 1:
            return merge_edges(self._start, self.edges, allowed)
        symmetric = (self.directed_coefficients + self.directed_coefficients.T) / 2
        return cut_tree(linkage_tree(symmetric, self.options.linkage), self.threshold, allowed)

    @cached_property
    def _start(self) -> Clusters:
        """Single qubits; or the first stage's clusters, if others would not be determined.

        Where the cap cuts, more data can rank near-equal links anew, and so pick clusters that the
        second stage did not prepare.
        """
        alone: Clusters = [(column,) for column in range(self.table.width)]
        if self.first_stage is None:
            return alone
        found = merge_edges(alone, self.edges, lambda c: len(c) <= self.options.max_cluster_size)
        if all(is_complete(self.codes[:, columns]) for columns in found):
            return alone
        return self.first_stage.clusters(self.codes)

    @cached_property
    def _tallies(self) -> PairTallies:
        return PairTallies.of(self.table, self.codes)
