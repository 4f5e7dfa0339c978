"""Which qubits share a detector: links, correlation coefficients and clusters."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ...core.cache import Cache
from ...core.progress import track
from ...core.rows import distinct_rows
from ...core.shots import ShotTable
from ..options import CalibrationOptions
from ..tomography.basis import is_complete
from .links import Crosstalk, Edge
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
    _complete: Cache[bool] = field(default_factory=lambda: Cache(_CLUSTERS_KEPT), init=False)
    _costs: Cache[float] = field(default_factory=lambda: Cache(_CLUSTERS_KEPT), init=False)

    @property
    def edges(self) -> list[Edge]:
        return self._crosstalk.edges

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
        cap = self.options.max_cluster_size
        if self._is_hierarchical:
            symmetric = (self.directed_coefficients + self.directed_coefficients.T) / 2
            tree = linkage_tree(symmetric, self.options.linkage)
            determined = self._determined_by(prepared)
            return cut_tree(tree, self.threshold, lambda c: len(c) <= cap and determined(c))
        if prepared is None:
            return sorted(cluster for part in self._components for cluster in self._suggest(part))
        return sorted(c for part in self._components for c in self._choose(part, prepared))

    @cached_property
    def planned_clusters(self) -> Clusters:
        """The clusters that a second stage should prepare, if this is the first.

        Only what it prepares can be fitted, and it will see weaker links than the first stage did.
        So on a device with crosstalk, clusters with room also take in links that are merely likely.
        """
        if self._is_hierarchical or not self.edges:
            return self.clusters()
        likely = Crosstalk.of(
            self._tallies, shifts=False, false_links=_LIKELY_LINKS_PER_QUBIT * self.table.width
        )
        evidence: dict[Cluster, float] = {
            pair: found.significance for pair, found in likely.covariances.items()
        }
        return Partitioner(evidence, self.options.max_cluster_size).merged(self.clusters())

    def scatter(self, clusters: Clusters) -> dict[int, float]:
        """By column, the root-mean-square change in ⟨Z⟩ that its cluster does not explain."""
        found = {}
        for cluster in clusters:
            cells = distinct_rows(self.codes[:, cluster])[1]
            for column in cluster:
                means = self._crosstalk.shifts[column].means
                if square := scatter_within(means, cells, _FALSE_SCATTER_RATE):
                    found[column] = square**0.5
        return found

    def _choose(self, component: Cluster, prepared: np.ndarray) -> Clusters:
        """Linked columns as one cluster; or, if they must be cut, as the best several."""
        cap, determined = self.options.max_cluster_size, self._determined_by(prepared)
        if len(component) == 1 or (len(component) <= cap and determined(component)):
            return [component]
        search = Partitioner(self._crosstalk.errors, cap, determined, self._cost)
        starts = [_alone(component)]
        if self.first_stage is not None:
            planned = (set(c).intersection(component) for c in self.first_stage.planned_clusters)
            parts = (part for c in planned if c for part in linked_parts(c, search.errors))
            starts.append([c for p in parts for c in ([p] if determined(p) else _alone(p))])
        return max(map(search.improve, starts), key=search.worth)

    def _suggest(self, component: Cluster) -> Clusters:
        """The chosen clusters, unless better ones call for preparations that are missing."""
        chosen = self._choose(component, self.codes)
        if chosen == [component]:
            return chosen
        search = Partitioner(self._crosstalk.errors, self.options.max_cluster_size)
        best = max(map(search.improve, [chosen, _alone(component)]), key=search.removed)
        whole = search.removed([component])
        left, left_by_best = (whole - search.removed(clusters) for clusters in (chosen, best))
        worthwhile = self.first_stage is None or left_by_best <= _WORTH_ANOTHER_RUN * left
        missing = not all(map(self._determined_by(self.codes), best))
        return best if worthwhile and missing else chosen

    def _cost(self, cluster: Cluster) -> float:
        return self._costs.get(cluster, lambda: self._crosstalk.estimation_error(cluster))

    def _determined_by(self, prepared: np.ndarray | None) -> Allowed:
        if prepared is None:
            return lambda columns: True
        known = self._complete if prepared is self.codes else Cache(_CLUSTERS_KEPT)
        return lambda columns: known.get(columns, lambda: is_complete(prepared[:, columns]))

    @property
    def _is_hierarchical(self) -> bool:
        return self.options.clustering == "hierarchical" and self.table.width > 1

    @cached_property
    def _components(self) -> Clusters:
        return linked_parts(range(self.table.width), self._crosstalk.errors)

    @cached_property
    def _crosstalk(self) -> Crosstalk:
        return Crosstalk.of(self._tallies)

    @cached_property
    def _tallies(self) -> PairTallies:
        return PairTallies.of(self.table, self.codes)


def _alone(columns: Cluster) -> Clusters:
    return [(column,) for column in columns]
