"""Plans in which every connected cluster sees all its settings equally often.

The circuits are the rows of an orthogonal array over GF(3). Where a cluster runs each setting twice
with different flips, a second array over GF(2) chooses between the two, and the plan is the product
of both arrays.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence

import numpy as np

from ...core.local_operators import Term
from ...core.pauli import Z_BASIS
from ...designs.orthogonal_arrays import orthogonal_array
from ...limits import MAX_CIRCUITS
from ..tiling import Tiling
from .flips import tomography_settings

# Repeats with other flips gain some 10% in variance. They are worth their circuits only in a plan
# no larger than that of two clusters of four, and while each circuit's shots still give its
# variance.
_MOST_CIRCUITS_WITH_REPEATS = 3**8
_LEAST_SHOTS_WITH_REPEATS = 20
_ONE_QUBIT = np.arange(3, dtype=np.uint8)[:, None]

# A cluster's index, and the position of one qubit in it or None for all of them.
_Unit = tuple[int, int | None]


def balanced_bases(
    tiling: Tiling, terms: Iterable[Term], shots: int, *, whole_clusters: bool
) -> np.ndarray | None:
    """Basis codes ``[circuit, qubit]``, or ``None`` if they would be past the limit on circuits.

    Args:
        tiling: The clusters.
        terms: What to cover.
        shots: The budget.
        whole_clusters: Whether a direct cluster's spectators need all their settings too, as they
            do for a state fit.
    """
    index_of: dict[_Unit, int] = {}
    units = (_units(tiling, term, whole_clusters) for term in terms)
    groups = {tuple(index_of.setdefault(unit, len(index_of)) for unit in term) for term in units}
    with_repeats = min(_MOST_CIRCUITS_WITH_REPEATS, shots // _LEAST_SHOTS_WITH_REPEATS)
    for may_repeat, max_rows in ((True, with_repeats), (False, MAX_CIRCUITS)):
        tables = [
            tomography_settings(tiling, index, may_repeat) if position is None else _ONE_QUBIT
            for index, position in index_of
        ]
        if may_repeat and all(len(table) == 3 ** table.shape[1] for table in tables):
            continue
        rows = _balanced_rows(tables, groups, max_rows)
        if rows is not None:
            codes = np.full((len(rows), len(tiling.qubits)), Z_BASIS, np.uint8)
            for (index, position), table, levels in zip(index_of, tables, rows.T, strict=True):
                columns = tiling.columns(index)
                codes[:, columns if position is None else [columns[position]]] = table[levels]
            return codes
    return None


def _balanced_rows(
    tables: Sequence[np.ndarray], groups: Collection[tuple[int, ...]], max_rows: int
) -> np.ndarray | None:
    """``[circuit, table]``: row numbers, such that each group sees all their combinations."""
    sizes = np.array([table.shape[1] for table in tables])
    doubled = np.array([len(table) for table in tables]) > 3**sizes
    halves = np.zeros((1, len(tables)), np.uint8)
    if doubled.any():
        place = np.cumsum(doubled) - 1
        among = {tuple(int(place[k]) for k in group if doubled[k]) for group in groups} - {()}
        found = orthogonal_array([1] * doubled.sum(), among, max_rows=max_rows, prime=2)
        if found is None:
            return None
        halves = np.repeat(halves, len(found), axis=0)
        halves[:, doubled] = found
    rows = orthogonal_array(sizes.tolist(), groups, max_rows=max_rows // len(halves))
    if rows is None:
        return None
    return (rows + (halves * 3**sizes).astype(np.uint16)[:, None]).reshape(-1, len(tables))


def _units(tiling: Tiling, term: Term, whole_clusters: bool) -> Iterable[_Unit]:
    for index, letters in term:
        if whole_clusters or not tiling.responses[index].is_direct:
            yield index, None
        else:
            yield from ((index, k) for k, letter in enumerate(letters) if letter != "I")
