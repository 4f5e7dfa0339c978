"""Which states a calibration prepares, and for how many shots."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core.pauli import TETRAHEDRON, digits
from ..designs import covering_array, hash_family_rows, perfect_hash_family
from ..limits import MAX_CIRCUITS

FIRST_STAGE_SHARE = 0.25
LEAST_SHOTS_PER_CIRCUIT = 5
# Tetrahedral states measure flip rates poorly and basis states miss coherent errors, so the share
# of the second stage that goes to basis states follows what the first stage found.
_BASIS_SHARE_IF_COHERENT, _BASIS_SHARE_IF_CLASSICAL = 0.08, 0.85
# The second stage covers this many qubits at least, so that a link that shows late can be fitted.
_LEAST_TETRAHEDRAL_QUBITS = 3
_LEAST_BASIS_QUBITS = 4

Columns = Sequence[tuple[int, ...]]


@dataclass(frozen=True)
class Stage:
    """Preparation codes ``[circuit, qubit]``, and the shots of each circuit."""

    codes: np.ndarray
    shots: tuple[int, ...]


def survey_rows(width: int, design: str, strength: int) -> np.ndarray:
    """Tetrahedral states in all combinations on every set of ``strength`` qubits."""
    strength = min(strength, width)
    if design == "hash":
        rows = hash_family_rows(perfect_hash_family(width, strength), strength)
    else:
        rows = covering_array(width, strength, 4)
    if len(rows) > MAX_CIRCUITS:
        raise ValueError(
            f"This design has {len(rows):,} circuits, past the limit of {MAX_CIRCUITS:,}. "
            "Lower the strength, or use design='covering'."
        )
    return TETRAHEDRON[rows]


def cluster_rows(clusters: Columns) -> tuple[np.ndarray, np.ndarray]:
    """All tetrahedral states, and all basis states, on every cluster at once."""
    rng = np.random.default_rng(0)
    return (
        TETRAHEDRON[shuffled_rows(clusters, 4, _LEAST_TETRAHEDRAL_QUBITS, rng)],
        shuffled_rows(clusters, 2, _LEAST_BASIS_QUBITS, rng),
    )


def shuffled_rows(
    clusters: Columns, symbols: int, least_qubits: int, rng: np.random.Generator
) -> np.ndarray:
    """Every combination of symbols on each cluster, in an order of its own.

    The shuffle makes crosstalk that the clusters miss average out.
    """
    width = sum(map(len, clusters))
    size = max(*map(len, clusters), least_qubits)
    if width <= size:
        return digits(np.arange(symbols**width), symbols, width).astype(np.uint8)
    rows = np.empty((symbols**size, width), np.uint8)
    for cluster in clusters:
        rows[:, cluster] = digits(rng.permutation(len(rows)), symbols, len(cluster))
    return rows


def even_stage(codes: np.ndarray, shots: int) -> Stage:
    """Equal shots for all rows. IBM's jobs need that, so a remainder is left unspent."""
    return Stage(codes, (shots // len(codes),) * len(codes))


def cluster_stage(clusters: Columns, shots: int, classical_fraction: float) -> Stage:
    """The second stage, given the fraction of qubits that seem free of coherent errors."""
    tetrahedral, basis = cluster_rows(clusters)
    share = np.interp(
        classical_fraction**2, [0, 1], [_BASIS_SHARE_IF_COHERENT, _BASIS_SHARE_IF_CLASSICAL]
    )
    least = LEAST_SHOTS_PER_CIRCUIT
    budget = np.clip((1 - share) * shots, least * len(tetrahedral), shots - least * len(basis))
    first = even_stage(tetrahedral, int(budget))
    second = even_stage(basis, shots - sum(first.shots))
    return Stage(np.concatenate([tetrahedral, basis]), first.shots + second.shots)


def largest_clusters(width: int, size: int) -> list[tuple[int, ...]]:
    """Clusters whose second stage has the most circuits that the size cap allows."""
    return [tuple(range(start, min(start + size, width))) for start in range(0, width, size)]


def check_budget(shots: int, circuits: float) -> None:
    """Refuse a budget that leaves this many circuits almost no shots."""
    needed = int(np.ceil(LEAST_SHOTS_PER_CIRCUIT * circuits))
    if shots < needed:
        raise ValueError(
            f"{shots:,} shots are too few for this design, which needs at least {needed:,}. "
            "shots is the total over all circuits; a hundred times that minimum is usual."
        )
