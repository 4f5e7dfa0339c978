"""Which qubits share a detector: links, correlation coefficients and clusters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ...core.progress import track
from ...core.rows import distinct_rows
from ...core.shots import ShotTable
from ..options import CalibrationOptions
from ..tomography.basis import is_complete
from .covariances import find_covariances
from .links import Crosstalk
from .pair_fit import PAIRS_PER_TASK, PairFits, fit_pairs, pair_tasks
from .pair_tallies import PairTallies
from .partition import Allowed, Cluster, Clusters, Partitioner, cut_tree, linkage_tree, linked_parts
from .regression import scatter_within

# Beyond this, the likelihood fits of all pairs would take longer than the rest of the analysis.
_MOST_QUBITS_FOR_LIKELIHOOD = 200
# The chance that a steady qubit gets wider error bars.
_FALSE_SCATTER_RATE = 1e-3
# The search for clusters weighs a few dozen of them for each qubit, again and again.
_CLUSTERS_KEPT = 2**16
# The false links that a plan accepts. Each costs no more than a place in a cluster.
_LIKELY_LINKS_PER_QUBIT = 0.25
# More data can rank near-equal links anew. Other clusters are suggested only if they would leave
# no more than this share of the error.
_WORTH_ANOTHER_RUN = 0.5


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
    def crosstalk(self) -> Crosstalk:
        return Crosstalk.of(self._tallies)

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
        return float(1 - 1 / np.sqrt(self._analysed.table.shots.mean()))

    @cached_property
    def clusters(self) -> Clusters:
        """The best clusters within the size cap that the preparations determine."""
        if self._is_hierarchical:
            return self._cut_tree(self._is_determined)
        return sorted(cluster for part in self._components for cluster in self._choose(part))

    @cached_property
    def suggested_clusters(self) -> Clusters:
        """The best within the size cap, even if they call for other preparations."""
        if self._is_hierarchical:
            return self._cut_tree(lambda cluster: True)
        return sorted(cluster for part in self._components for cluster in self._suggest(part))

    @cached_property
    def planned_clusters(self) -> Clusters:
        """The clusters that a second stage should prepare, if this is the first.

        Only what it prepares can be fitted, and it will see weaker links than the first stage did.
        So on a device with crosstalk, clusters with room also take in links that are merely likely.
        """
        if self._is_hierarchical or not self.crosstalk.links:
            return self.suggested_clusters
        likely = find_covariances(self._tallies, _LIKELY_LINKS_PER_QUBIT / (self.table.width - 1))
        evidence: dict[Cluster, float] = {pair: one.significance for pair, one in likely.items()}
        return Partitioner(evidence, self.options.max_cluster_size).merged(self.suggested_clusters)

    def scatter(self, clusters: Clusters) -> dict[int, float]:
        """By column, the root-mean-square change in ⟨Z⟩ that its cluster does not explain."""
        found = {}
        for cluster in clusters:
            cells = distinct_rows(self._analysed.codes[:, cluster])[1]
            for column in cluster:
                means = self.crosstalk.shifts[column].means
                if square := scatter_within(means, cells, _FALSE_SCATTER_RATE):
                    found[column] = square**0.5
        return found

    def _cut_tree(self, allowed: Allowed) -> Clusters:
        symmetric = (self.directed_coefficients + self.directed_coefficients.T) / 2
        tree, cap = linkage_tree(symmetric, self.options.linkage), self.options.max_cluster_size
        return cut_tree(tree, self.threshold, lambda part: len(part) <= cap and allowed(part))

    def _choose(self, component: Cluster) -> Clusters:
        """Linked columns as one cluster; or, if they must be cut, as the best several."""
        cap, determined = self.options.max_cluster_size, self._is_determined
        if len(component) == 1 or (len(component) <= cap and determined(component)):
            return [component]
        search = Partitioner(self.crosstalk.errors, cap, determined, self._cost)
        starts = [_alone(component)]
        if self.first_stage is not None:
            planned = (set(c).intersection(component) for c in self.first_stage.planned_clusters)
            parts = (part for c in planned if c for part in linked_parts(c, search.errors))
            starts.append([c for p in parts for c in ([p] if determined(p) else _alone(p))])
        return max(map(search.improve, starts), key=search.worth)

    def _suggest(self, component: Cluster) -> Clusters:
        """The chosen clusters, unless better ones call for preparations that are missing."""
        chosen = self._choose(component)
        if chosen == [component]:
            return chosen
        search = Partitioner(self.crosstalk.errors, self.options.max_cluster_size)
        best = max(map(search.improve, [chosen, _alone(component)]), key=search.removed)
        whole = search.removed([component])
        left, left_by_best = (whole - search.removed(clusters) for clusters in (chosen, best))
        worthwhile = self.first_stage is None or left_by_best <= _WORTH_ANOTHER_RUN * left
        missing = not all(map(self._is_determined, best))
        return best if worthwhile and missing else chosen

    @cached_property
    def _cost(self) -> Callable[[Cluster], float]:
        return lru_cache(_CLUSTERS_KEPT)(self.crosstalk.estimation_error)

    @cached_property
    def _is_determined(self) -> Allowed:
        codes = self.codes
        return lru_cache(_CLUSTERS_KEPT)(lambda columns: is_complete(codes[:, columns]))

    @property
    def _is_hierarchical(self) -> bool:
        return self.options.clustering == "hierarchical" and self.table.width > 1

    @cached_property
    def _components(self) -> Clusters:
        return linked_parts(range(self.table.width), self.crosstalk.errors)

    @cached_property
    def _tallies(self) -> PairTallies:
        return PairTallies.of(self._analysed.table, self._analysed.codes)

    @property
    def _analysed(self) -> Survey:
        """The paper's method looks at the first stage alone, and ours at all the data."""
        return (self.options.clustering == "hierarchical" and self.first_stage) or self


def _alone(columns: Cluster) -> Clusters:
    return [(column,) for column in columns]
