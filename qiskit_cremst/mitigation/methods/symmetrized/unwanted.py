"""The Paulis by which a detector is likely to miss a string, which the frames are to cancel.

A weight is a squared amplitude. Within a cluster the calibration gives it. Beyond that, it falls
tenfold with each further qubit or step on the device's graph, from the 3% of a typical one-qubit
error. Only the order matters much, since the design cancels all the heavy ones.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable

import numpy as np

from ....core.pauli import digits, num_qubits, walsh
from .filters import DeviceFilters

_ONE_QUBIT, _STEP = 1e-3, 0.1
FAR_WEIGHT = _ONE_QUBIT * _STEP**4
# Heavy-hex graphs have degree 3, and square ones 4. More would only multiply the paths.
_MOST_NEIGHBOURS = 4
_Z = 3


def unwanted_paulis(
    filters: DeviceFilters, couplings: Iterable[tuple[int, int]]
) -> tuple[np.ndarray, np.ndarray]:
    """The strings and their weights, as `frame_vectors` takes them, on the tiling's columns."""
    tiling = filters.tiling
    column = {qubit: place for place, qubit in enumerate(tiling.qubits)}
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
    parts = [
        _on(np.arange(len(column))[:, None], _all_letters(1), _ONE_QUBIT),
        _on(twos, _all_letters(2), _ONE_QUBIT * _STEP),
        _on(threes[:, ::2], _all_letters(2), _ONE_QUBIT * _STEP**2),
        _on(threes, _all_letters(3), _ONE_QUBIT * _STEP**3),
        _on(fours[:, ::3], _all_letters(2), _ONE_QUBIT * _STEP**3),
        _on(fours, repeated, _ONE_QUBIT * _STEP**3),
    ]
    for index, cluster in enumerate(tiling.clusters):
        parts.append(_on(np.array([[column[q] for q in cluster]]), *_in_cluster(filters, index)))
    most = max(entries.shape[1] for entries, _ in parts)
    padded = [np.pad(entries, ((0, 0), (0, most - entries.shape[1]))) for entries, _ in parts]
    return np.concatenate(padded), np.concatenate([weights for _, weights in parts])


def _in_cluster(filters: DeviceFilters, index: int) -> tuple[np.ndarray, np.ndarray]:
    """``letters[string, qubit]`` and weights: what each qubit's filter shows beside its Z."""
    cluster, response = filters.clusters[index], filters.tiling.responses[index]
    count = num_qubits(cluster.size)
    masks = 2 ** np.arange(count)
    values = cluster.values[masks] / cluster.scales[masks, None].clip(_STEP)
    if filters.tiling.model.coherent_sizes[index]:
        shown, base, wanted = values @ response.coefficients, 4, _Z * masks**2
    else:
        shown, base, wanted = values @ response.assignment @ walsh(count) / cluster.size, 2, masks
    strings = np.arange(1, base**count)
    weights = np.take_along_axis(shown**2, strings ^ wanted[:, None], axis=1).sum(axis=0)
    letters = digits(strings, base, count) * (_Z if base == 2 else 1)
    # A state's Pauli on w qubits has the mean square 3^-w, if it is a random product state.
    return letters, weights / 3.0 ** (np.count_nonzero(letters, axis=1) - 1)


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


def _on(
    qubits: np.ndarray, letters: np.ndarray, weights: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Each row of letters on each row of qubits."""
    entries = (4 * qubits[:, None] + letters).reshape(-1, letters.shape[1])
    return entries, np.tile(np.broadcast_to(weights, len(letters)), len(qubits))
