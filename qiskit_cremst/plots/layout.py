"""Places in the plane for qubits, with neighbours about one unit apart and y pointing down."""

import math
from collections.abc import Collection, Iterable

import numpy as np
import scipy

Edge = tuple[int, int]

_LARGEST_POLYGON = 8
_STRESS_STEPS = 200


def device_layout(count: int, edges: Collection[Edge]) -> np.ndarray:
    """``[qubit, 2]`` for a coupling graph whose edges have the lower qubit first."""
    grid = _row_layout(count, edges)
    places = _stress_layout(count, edges) if grid is None else grid
    across, down = np.ptp(places, axis=0)
    return places[:, ::-1] if down > across else places


def cluster_layout(
    clusters: Iterable[tuple[int, ...]], links: Iterable[Edge]
) -> dict[int, np.ndarray]:
    """Small polygons in rows, the largest first. Linked clusters share one while there is room."""
    group_of = {qubit: cluster for cluster in clusters for qubit in cluster}
    for first, second in links:
        joined = group_of[first] + group_of[second]
        if second not in group_of[first] and len(joined) <= _LARGEST_POLYGON:
            group_of.update(dict.fromkeys(joined, joined))
    groups = sorted(set(group_of.values()), key=lambda group: (-len(group), group))
    radii = [0.6 / math.sin(math.pi / len(group)) if len(group) > 1 else 0 for group in groups]
    width = max(8, 1.2 * math.sqrt(sum((2 * radius + 1.2) ** 2 for radius in radii)))
    places: dict[int, np.ndarray] = {}
    left = top = height = 0.0
    for radius, group in zip(radii, groups, strict=True):
        angles = np.pi / 2 + np.pi * (2 * np.arange(len(group)) + 1) / len(group)
        corners = radius * np.column_stack([np.cos(angles), np.sin(angles)])
        corners -= corners.min(axis=0)
        across, down = corners.max(axis=0) + 1.2
        if left + across > width:
            left, top, height = 0.0, top + height, 0.0
        places.update(zip(group, corners + np.array([left, top]), strict=True))
        left, height = left + across, max(height, down)
    return places


def _row_layout(count: int, edges: Collection[Edge]) -> np.ndarray | None:
    """The exact grid of a device that is numbered row by row, as heavy-hex and square ones are.

    An edge between consecutive qubits runs to the right, and any other runs down. If that leads
    to a contradiction, the device is of another kind.
    """
    steps: list[list[tuple[int, complex]]] = [[] for _ in range(count)]
    for low, high in edges:
        step = 1 if high == low + 1 else 1j
        steps[low].append((high, step))
        steps[high].append((low, -step))
    start = max(range(count), key=lambda qubit: len(steps[qubit]))
    places, pending = {start: 0j}, [start]
    while pending:
        qubit = pending.pop()
        for other, step in steps[qubit]:
            if other not in places:
                places[other] = places[qubit] + step
                pending.append(other)
            elif places[other] != places[qubit] + step:
                return None
    if len(set(places.values())) < len(places) or any(
        steps[qubit] for qubit in range(count) if qubit not in places
    ):
        return None
    # Qubits that have lost all their couplers go in rows of their own, below the rest.
    xs, ys = [p.real for p in places.values()], [p.imag for p in places.values()]
    columns = max(int(max(xs) - min(xs)) + 1, math.isqrt(count))
    for index, qubit in enumerate(sorted(set(range(count)) - set(places))):
        places[qubit] = complex(min(xs) + index % columns, max(ys) + 1 + index // columns)
    return np.array([(places[qubit].real, places[qubit].imag) for qubit in range(count)])


def _stress_layout(count: int, edges: Collection[Edge]) -> np.ndarray:
    """Distances in the plane that match those in the graph, by stress majorisation."""
    adjacency = np.zeros((count, count))
    adjacency[tuple(np.transpose(list(edges)))] = 1
    distances = scipy.sparse.csgraph.shortest_path(adjacency, directed=False, unweighted=True)
    distances[np.isinf(distances)] = distances[np.isfinite(distances)].max() + 1
    centring = np.eye(count) - 1 / count
    values, vectors = np.linalg.eigh(-centring @ distances**2 @ centring / 2)
    places = vectors[:, :-3:-1] * np.sqrt(np.abs(values[:-3:-1]))
    # Qubits with the same neighbours start at the same point, and would stay there.
    places += np.random.default_rng(0).normal(0, 0.05, places.shape)
    weights = (1 - np.eye(count)) / (distances + np.eye(count)) ** 2
    solver = np.linalg.inv(np.diag(weights.sum(axis=1)) - weights + 1 / count)
    for _ in range(_STRESS_STEPS):
        pull = weights * distances / (scipy.spatial.distance.cdist(places, places) + 1e-9)
        places = solver @ (pull.sum(axis=1)[:, None] * places - pull @ places)
    return places / np.clip(scipy.spatial.distance.pdist(places).min(), 0.25, 1)
