"""The POVM of every pair of qubits, fitted in batches, and the paper's correlation coefficients."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...core.pauli import digits, to_pauli
from ...core.rows import distinct_rows
from ..tomography.basis import components_within, features, is_complete, rotated_qubits
from ..tomography.likelihood import fit_povms, least_squares, povms_from_components
from .pair_tallies import PairTallies

PAIRS_PER_TASK = 512

# Pairs with one kind of detector, and their design, components and counts as in `fit_povms`.
PairTask = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True)
class PairFits:
    """For each pair of columns, its directed coefficients and, if asked for, its POVM."""

    pairs: np.ndarray
    coefficients: np.ndarray
    povms: np.ndarray
    converged: bool


def pair_tasks(tallies: PairTallies) -> Iterator[PairTask]:
    """The pairs whose preparations are informationally complete, in batches."""
    letters = len(tallies.alphabet)
    preparations = tallies.alphabet[digits(np.arange(letters**2), letters, 2)]
    known: dict[bytes, int] = {}

    def kind_of(occupied: np.ndarray) -> int:
        """Which of the two qubits leave the basis states, as bits; -1 for an incomplete set."""
        key = occupied.tobytes()
        if key not in known:
            rows = preparations[occupied]
            known[key] = int(rotated_qubits(rows) @ [1, 2]) if is_complete(rows) else -1
        return known[key]

    for block in tallies.blocks():
        counts, pairs = block.counts(), np.column_stack([block.first, block.second])
        occupied = counts @ np.ones(4) > 0
        first, pattern = distinct_rows(np.packbits(occupied, axis=1))
        kinds = np.array([kind_of(cells) for cells in occupied[first]])[pattern]
        for kind in np.unique(kinds[kinds >= 0]):
            members = np.flatnonzero(kinds == kind)
            components = components_within(digits(kind, 2, 2).astype(bool))
            for part in np.split(members, range(PAIRS_PER_TASK, len(members), PAIRS_PER_TASK)):
                used = occupied[part].any(axis=0)
                design = features(preparations[used])[:, components]
                yield pairs[part], design, components, counts[part][:, used]


def fit_pairs(task: PairTask, *, likelihood: bool, keep_povms: bool) -> PairFits:
    """Fit by maximum likelihood, or by least squares, whose POVMs need not be positive."""
    pairs, design, components, counts = task
    if likelihood:
        povms, converged = fit_povms(design, components, counts, max_evaluations=1000)
    else:
        povms = povms_from_components(least_squares(design, counts), components)
        converged = np.ones(1, bool)
    kept = povms if keep_povms else povms[:0].copy()
    return PairFits(pairs, directed_coefficients(povms), kept, bool(converged.all()))


def directed_coefficients(povms: np.ndarray) -> np.ndarray:
    """``[pair, 2]`` from two-qubit POVMs: the second qubit's effect on the first, then the reverse.

    The coefficient is the largest change in one qubit's traced-out element for outcome 0 between
    two states of the other: ``c = max ‖tr₂[M (ρ − σ)]‖`` over the other's states ρ and σ.
    """
    on_first = to_pauli(povms[:, 0] + povms[:, 2]).reshape(-1, 4, 4).swapaxes(1, 2)
    on_second = to_pauli(povms[:, 0] + povms[:, 1]).reshape(-1, 4, 4)
    # Axes: pair, direction, the Pauli on the affected qubit, the Pauli on the other.
    expansion = np.stack([on_first, on_second], axis=1) / 4
    return 2 * _largest_norm(expansion[..., 0, 1:], expansion[..., 1:, 1:])


def _largest_norm(offset: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """The maximum of ``|t·n| + |T n|`` over unit vectors n.

    That is the maximum of ``|t + Tᵀu|`` over unit vectors u, a trust-region problem, whose dual is
    convex in one variable. Bisection finds the global maximum, which an ascent can miss.
    """
    values, vectors = np.linalg.eigh(matrix @ matrix.swapaxes(-1, -2))
    pull = (vectors.swapaxes(-1, -2) @ matrix @ offset[..., None])[..., 0] ** 2
    gaps = np.moveaxis(values[..., -1:] - values, -1, 0).copy()
    pull = np.moveaxis(pull, -1, 0).copy()
    shift = np.sqrt(pull.sum(axis=0)) + 1e-100
    step = shift / 2
    for _ in range(30):
        rising = (pull / (shift - step + gaps) ** 2).sum(axis=0) < 1
        shift -= rising * step
        step /= 2
    dual = values[..., -1] + shift + (pull / (shift + gaps)).sum(axis=0)
    return np.sqrt(np.maximum(np.vecdot(offset, offset) + dual, 0))
