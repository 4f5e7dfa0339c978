"""The paper's hierarchical clustering of the correlation coefficients."""

from collections.abc import Callable

import numpy as np
import scipy

Clusters = list[tuple[int, ...]]
Allowed = Callable[[tuple[int, ...]], bool]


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
