"""Clusters: those that remove the most error, or the paper's, from a dendrogram.

A cluster removes the error of every set of columns that it holds whole, and adds a cost: the error
of its own estimate. The best partition under a size cap is hard to find, so clusters are merged
greedily, and then any two that share a link are split anew in the best of all ways, until that
gains nothing.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy

from ...core.grouping import connected

Cluster = tuple[int, ...]
Clusters = list[Cluster]
Allowed = Callable[[Cluster], bool]

# A split must gain this share of the error at stake, so that rounding cannot lead in circles.
_LEAST_GAIN = 1e-9


def linked_parts(columns: Iterable[int], groups: Iterable[Cluster]) -> Clusters:
    """The connected components of these columns, by the groups that lie wholly among them."""
    members = set(columns)
    return connected([*((column,) for column in members), *filter(members.issuperset, groups)])


@dataclass(frozen=True, eq=False)
class Partitioner:
    """The search for clusters.

    Attributes:
        errors: By set of columns, the error that goes if they share a cluster.
        cap: The most columns in a cluster.
        allowed: Whether a cluster within the cap may be formed. It is asked as late as can be.
        cost: The error that a cluster's estimate adds; at least 0.
    """

    errors: Mapping[Cluster, float]
    cap: int
    allowed: Allowed = field(default=lambda cluster: True)
    cost: Callable[[Cluster], float] = field(default=lambda cluster: 0.0)

    def removed(self, clusters: Clusters) -> float:
        """The error that these clusters remove, before their cost."""
        return sum(sum(self._within(cluster).values()) for cluster in clusters)

    def worth(self, clusters: Clusters) -> float:
        """The error that these clusters remove, less their cost."""
        return self.removed(clusters) - sum(map(self.cost, clusters))

    def merged(self, start: Clusters) -> Clusters:
        """Join the two ends of each link, the largest first, wherever that is allowed."""
        home = {column: cluster for cluster in start for column in cluster}
        for first, second in self._pairs(home):
            joined = tuple(sorted({*home[first], *home[second]}))
            if home[first] != home[second] and len(joined) <= self.cap and self.allowed(joined):
                home.update(dict.fromkeys(joined, joined))
        return sorted(set(home.values()))

    def improve(self, start: Clusters) -> Clusters:
        """The best partition that is found of the columns of ``start``."""
        home = {column: cluster for cluster in self.merged(start) for column in cluster}
        pairs = self._pairs(home)
        tried: set[frozenset[Cluster]] = set()
        changed = True
        while changed:
            changed = False
            for first, second in pairs:
                if (present := frozenset((home[first], home[second]))) not in tried:
                    parts = self._better_split(sorted(present))
                    home.update({column: part for part in parts for column in part})
                    if parts:
                        changed = True
                    else:
                        tried.add(present)
        return sorted(set(home.values()))

    def _better_split(self, present: Clusters) -> Clusters:
        """The best split in two of one or two clusters, if it beats them; else nothing."""
        columns = sorted(column for cluster in present for column in cluster)
        errors, bit = self._within(columns), {c: 1 << place for place, c in enumerate(columns)}
        masks = np.array([sum(map(bit.__getitem__, group)) for group in errors])
        subsets = np.arange(2 ** len(columns))
        held = (subsets[:, None] & masks == masks) @ np.array(list(errors.values()))
        removed, sizes = held + held[::-1], np.bitwise_count(subsets)
        offers = subsets[(np.maximum(sizes, sizes[::-1]) <= self.cap) & (subsets % 2 == 0)]
        best: Clusters = []
        least = self.worth(present)
        least += _LEAST_GAIN * (held[-1] + abs(least))
        for subset in offers[np.argsort(-removed[offers], kind="stable")].tolist():
            if removed[subset] <= least:
                break
            sides = ([c for c in columns if bool(subset & bit[c]) == side] for side in (0, 1))
            parts = [part for side in sides for part in linked_parts(side, errors)]
            worth = removed[subset] - sum(map(self.cost, parts))
            if worth > least and all(map(self.allowed, parts)):
                best, least = parts, worth
        return best

    def _pairs(self, columns: Iterable[int]) -> list[Cluster]:
        pairs = (group for group in self._within(columns) if len(group) == 2)
        return sorted(pairs, key=lambda pair: -self.errors[pair])

    def _within(self, columns: Iterable[int]) -> dict[Cluster, float]:
        members = set(columns)
        groups = (group for column in sorted(members) for group in self._by_first_column[column])
        return {group: self.errors[group] for group in groups if members.issuperset(group)}

    @cached_property
    def _by_first_column(self) -> dict[int, list[Cluster]]:
        groups = defaultdict(list)
        for group in self.errors:
            groups[group[0]].append(group)
        return groups


def linkage_tree(coefficients: np.ndarray, method: str) -> np.ndarray:
    """SciPy's linkage matrix for the distances ``d² = 1 - c``. An unknown c counts as 0."""
    distances = 1 - np.clip(np.nan_to_num(coefficients), 0, 1)
    return scipy.cluster.hierarchy.linkage(
        scipy.spatial.distance.squareform(distances, checks=False), method
    )


def cut_tree(tree: np.ndarray, threshold: float, allowed: Allowed) -> Clusters:
    """The branches at or below the threshold, each split further down until it is allowed."""
    members: Clusters = [(column,) for column in range(len(tree) + 1)]
    for left, right in tree[:, :2].astype(int):
        members.append(tuple(sorted(members[left] + members[right])))
    clusters, pending = [], [len(members) - 1]
    while pending:
        node = pending.pop()
        row = node - len(tree) - 1
        if row < 0 or (tree[row, 2] <= threshold and allowed(members[node])):
            clusters.append(members[node])
        else:
            pending += tree[row, :2].astype(int).tolist()
    return sorted(clusters)
