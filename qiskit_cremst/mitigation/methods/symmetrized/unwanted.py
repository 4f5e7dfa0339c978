"""The Paulis that the frames are to cancel, with the cost of each one's survival.

Within a cluster they are the calibrated leaks. Beyond that, a weight falls tenfold with each
further qubit or step on the device's graph. Only the order matters much, since the design cancels
all the heavy ones.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable

import numpy as np

from ....core.pauli import digits
from ....core.sparse import incidence
from .filters import DeviceFilters
from .leaks import ONE_QUBIT_WEIGHT, STEP, Leaks
from .strings import Strings, top_mask

FAR_WEIGHT = ONE_QUBIT_WEIGHT * STEP**4
# Heavy-hex graphs have degree 3, and square ones 4. More would only multiply the paths.
_MOST_NEIGHBOURS = 4
# Pairs of so many leaks, in so many products, are about as many as a large device's own Paulis.
_LEAKS_PAIRED, _PRODUCTS_ATTENDED = 32, 64


def of_device(filters: DeviceFilters, couplings: Iterable[tuple[int, int]]) -> Leaks:
    """Those that any observable is likely to meet, on the tiling's columns."""
    tiling, column = filters.tiling, filters.tiling.column
    links = [] if tiling.record is None else [link.qubits for link in tiling.record.links]
    couplings = list(couplings) or list(itertools.pairwise(sorted(column)))
    inside = [pair for cluster in tiling.clusters for pair in itertools.combinations(cluster, 2)]
    pairs = dict.fromkeys(
        tuple(sorted(column[qubit] for qubit in pair))
        for pair in (*couplings, *links, *inside)
        if column.keys() >= set(pair)
    )
    twos, threes, fours = np.array([*pairs], int).reshape(-1, 2), *_paths(pairs, len(column))
    # An interaction such as XX acts on every edge, so its products have letters in equal pairs.
    repeated = _all_letters(2).repeat(2, axis=1)
    on_graph = [
        Leaks.on(columns, letters, ONE_QUBIT_WEIGHT * STEP**steps)
        for columns, letters, steps in [
            (twos, _all_letters(2), 1),
            (threes[:, ::2], _all_letters(2), 2),
            (threes, _all_letters(3), 3),
            (fours[:, ::3], _all_letters(2), 3),
            (fours, repeated, 3),
        ]
    ]
    in_clusters = [
        filters.leaks(index, 1 << position, column)
        for index, cluster in enumerate(tiling.clusters)
        for position in range(len(cluster))
    ]
    return Leaks.joined(on_graph + in_clusters)


def of_strings(filters: DeviceFilters, strings: Strings, importance: np.ndarray) -> list[Leaks]:
    """What these strings add: their wider factors' leaks, and products of two factors' leaks."""
    keys = [(index, top_mask(letters)) for index, letters in strings.factors]
    leaks = [filters.leaks(*key, filters.tiling.column) for key in keys]
    found = [part for part, (_, mask) in zip(leaks, keys, strict=True) if mask.bit_count() > 1]
    members = incidence(strings.products, len(leaks))
    weights = np.bincount(strings.product_of, importance / importance.mean())
    totals = np.array([part.weights.sum() for part in leaks])
    of_pairs = weights * ((members @ totals) ** 2 - members @ totals**2)
    for product in np.argsort(-of_pairs, kind="stable")[:_PRODUCTS_ATTENDED]:
        parts = [leaks[factor] for factor in strings.products[product]]
        joined = Leaks.joined(parts)
        factor_of = np.repeat(np.arange(len(parts)), [len(part.weights) for part in parts])
        heaviest = np.argsort(-joined.weights, kind="stable")[:_LEAKS_PAIRED]
        pairs = heaviest[np.argwhere(factor_of[heaviest, None] < factor_of[heaviest])]
        paulis = joined.paulis[pairs].reshape(len(pairs), 2 * joined.paulis.shape[1])
        found.append(Leaks(paulis, weights[product] * joined.weights[pairs].prod(axis=1)))
    return found


def _paths(pairs: Iterable[tuple[int, ...]], width: int) -> tuple[np.ndarray, np.ndarray]:
    """The paths through three and through four qubits, each in one direction."""
    neighbours: list[list[int]] = [[] for _ in range(width)]
    for first, second in pairs:
        if max(len(neighbours[first]), len(neighbours[second])) < _MOST_NEIGHBOURS:
            neighbours[first].append(second)
            neighbours[second].append(first)
    paths: list[tuple[int, ...]] = [(qubit,) for qubit in range(width)]
    found = []
    for length in (2, 3, 4):
        paths = [(*path, end) for path in paths for end in neighbours[path[-1]] if end not in path]
        found.append(np.array([p for p in paths if p[0] < p[-1]], int).reshape(-1, length))
    return found[1], found[2]


def _all_letters(count: int) -> np.ndarray:
    return 1 + digits(np.arange(3**count), 3, count)
