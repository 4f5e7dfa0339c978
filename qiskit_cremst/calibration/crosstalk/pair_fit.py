"""The POVM of every pair of qubits, fitted in batches on any number of workers."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...core.pauli import digits
from ...core.rows import distinct_rows
from ..tomography.basis import components_within, features, is_complete, rotated_qubits
from ..tomography.likelihood import fit_povms, least_squares, povms_from_components
from .coefficients import directed_coefficients
from .pair_tallies import PairTallies

PAIRS_PER_TASK = 512


@dataclass(frozen=True)
class PairTask:
    """All that a worker needs: the tallies of pairs that have the same kind of detector."""

    pairs: np.ndarray
    preparations: np.ndarray
    components: np.ndarray
    counts: np.ndarray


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
                yield PairTask(pairs[part], preparations[used], components, counts[part][:, used])


def fit_pairs(task: PairTask, *, likelihood: bool, keep_povms: bool) -> PairFits:
    """Fit by maximum likelihood, or by least squares, whose POVMs need not be positive."""
    design = features(task.preparations)[:, task.components]
    if likelihood:
        povms, converged = fit_povms(design, task.components, task.counts, max_evaluations=1000)
    else:
        povms = povms_from_components(least_squares(design, task.counts), task.components)
        converged = np.ones(1, bool)
    coefficients = directed_coefficients(povms)
    return PairFits(
        task.pairs, coefficients, povms if keep_povms else povms[:0].copy(), bool(converged.all())
    )
