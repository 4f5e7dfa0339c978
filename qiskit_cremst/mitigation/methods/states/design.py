"""Designs that determine the states of connected clusters."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ....core.local_operators import Term
from ....core.rows import distinct_rows
from ...tiling import Tiling
from ..balanced_design import balanced_bases
from ..budget import all_z, evenly, whole_shots
from ..interface import Design
from .setting_shares import setting_shares

_LEAST_SHOTS_TO_SHARE = 10


def tomographic_design(tiling: Tiling, terms: Sequence[Term], shots: int) -> Design:
    """Basis codes and shots that determine the state of each term's connected cluster."""
    if not terms:
        return all_z(tiling, shots)
    even = evenly(balanced_bases(tiling, terms, shots, whole_clusters=True), shots)
    touched = {index for term in terms for index, _ in term}
    # Shares multiply across clusters, which would starve most circuits of a plan for many states.
    if max(map(len, terms)) < len(touched) or even.shots.min() < _LEAST_SHOTS_TO_SHARE:
        return even
    shares = np.prod(
        [_cluster_shares(tiling, index, terms, even.codes) for index in touched], axis=0
    )
    return Design(even.codes, whole_shots(shares, shots)) if np.ptp(shares) else even


def _cluster_shares(
    tiling: Tiling, index: int, terms: Sequence[Term], codes: np.ndarray
) -> np.ndarray:
    """``[circuit]``: one cluster's factor in the shots, for the qubits that the terms act on."""
    factors = {letters for term in terms for own, letters in term if own == index}
    wanted = (np.array(list(map(list, factors))) != "I").any(axis=0)
    settings = codes[:, [tiling.qubits.index(qubit) for qubit in tiling.clusters[index]]]
    first, row = distinct_rows(settings)
    return setting_shares(tiling.responses[index], settings[first], wanted)[row]
