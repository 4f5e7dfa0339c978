r"""Plans in which every connected cluster sees all its settings equally often.

The circuits are the rows of an orthogonal array over GF(3). Where a cluster runs each setting twice
with different flips, a second array over GF(2) chooses between the two, and the plan is the product
of both arrays.

A cluster that plain bases show poorly gets flips that minimise :math:`\sum_P (J^{-1})_{PP}` over
the visible one-qubit Paulis P, where J is the Fisher information of all the settings: an A-optimal
design, found by exchanging one row at a time.
"""

from collections.abc import Collection, Iterable, Sequence

import numpy as np

from ...calibration.tomography.response import Response
from ...core.local_operators import Term
from ...core.pauli import FLIP, Z_BASIS, digits
from ...designs.orthogonal_arrays import orthogonal_array
from ...limits import MAX_CIRCUITS
from ..tiling import Tiling

# Repeats with other flips gain some 10% in variance. They are worth their circuits only in a plan
# no larger than that of two clusters of four, and while each circuit's shots still give its
# variance.
_MOST_CIRCUITS_WITH_REPEATS = 3**8
_LEAST_SHOTS_WITH_REPEATS = 20
_ONE_QUBIT = np.arange(3, dtype=np.uint8)[:, None]

# A cluster's index, and the position of one qubit in it or None for all of them.
_Unit = tuple[int, int | None]
# Factors in variance. Flips within the 3^n settings cost nothing, so a gain of 2% in the error bar
# is enough. Repeats cost circuits, and must gain nearly twice that.
_GAIN_FOR_FLIPS = 1.04
_GAIN_FOR_REPEATS = 1.07
# Larger clusters have so many settings that random flips are nearly the best.
_SWEEPS = {1: 2, 2: 2, 3: 2, 4: 1}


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


def tomography_settings(tiling: Tiling, index: int, may_repeat: bool) -> np.ndarray:
    """The settings ``[row, qubit]`` with which to reconstruct a cluster's state.

    They run through the plain settings once or twice, each time with other flips.
    """
    key = tomography_settings, index, may_repeat
    return tiling.derived.get(key, lambda: _best_settings(tiling.responses[index], may_repeat))


def _best_settings(response: Response, may_repeat: bool) -> np.ndarray:
    if response.flip_gain < _GAIN_FOR_FLIPS:
        return response.plain_settings
    best = _flipped_settings(response, 1)
    if may_repeat and response.qubits <= 3:
        repeated = _flipped_settings(response, 2)
        if _variance(response, best) > _GAIN_FOR_REPEATS * _variance(response, repeated):
            return repeated
    return best


def _flipped_settings(response: Response, repeats: int) -> np.ndarray:
    """Every plain setting ``repeats`` times, each with the flips that lower the variance most.

    The flips are improved row by row, and the covariance follows by Woodbury's identity.
    """
    plain = np.tile(response.plain_settings, (repeats, 1))
    masks = FLIP * digits(np.arange(response.size), 2, response.qubits).astype(np.uint8)
    chosen = masks[np.random.default_rng(0).integers(len(masks), size=len(plain))]
    identity, wanted = np.eye(response.size), response.visible_singles
    for _ in range(_SWEEPS.get(response.qubits, 0)):
        rows = response.whitened(plain + chosen).reshape(-1, response.size**2)
        # The ridge keeps the covariance finite while a row is taken out.
        covariance = np.linalg.inv(rows.T @ rows + 1e-4 * np.eye(response.size**2))
        for index, setting in enumerate(plain):
            current = response.whitened(setting + chosen[index : index + 1])[0]
            spread = current @ covariance
            covariance += spread.T @ np.linalg.solve(identity - spread @ current.T, spread)
            candidates = response.whitened(setting + masks)
            spreads = candidates @ covariance
            inverses = np.linalg.inv(identity + spreads @ candidates.swapaxes(1, 2))
            gains = (spreads[..., wanted] * (inverses @ spreads[..., wanted])).sum(axis=(1, 2))
            # Rounding must not decide between equal choices: plans are the same on all machines.
            best = np.flatnonzero(gains >= gains.max() * (1 - 1e-6))[0]
            chosen[index] = masks[best]
            covariance -= spreads[best].T @ inverses[best] @ spreads[best]
    return plain + chosen


def _variance(response: Response, settings: np.ndarray) -> float:
    """`Response.variance` with the shots spread evenly over the settings."""
    rows = response.whitened(settings).reshape(-1, response.size**2)
    return response.variance(rows.T @ rows / len(settings))
