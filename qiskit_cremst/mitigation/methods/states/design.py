r"""Designs that determine the states of connected clusters.

All settings occur, in a balanced design. A plan for a single connected cluster also shares the
shots :math:`N_s` so as to minimise :math:`\sum_P (J^{-1})_{PP}` over the Paulis of the wanted
qubits, with :math:`J = \sum_s N_s J_s` the Fisher information. A coherent error moves a qubit's
information into a few settings of its neighbours, and those get more.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ....calibration.tomography.response import BLIND_SHARE, Response
from ....core.local_operators import Term
from ....core.pauli import digits
from ....core.rows import distinct_rows
from ...tiling import Tiling
from ..balanced_design import balanced_bases
from ..budget import all_z, evenly, whole_shots
from ..interface import Design

# This part of the shots stays even, so that the state of the other qubits is determined too. It
# must be worth a shot in each circuit.
_EVEN_PART, _LEAST_SHOTS_TO_SHARE = 0.1, 10
# Each step inverts a matrix of 4^n rows, which takes too long for five qubits.
_STEPS, _LARGEST_CLUSTER = 12, 4
# Unequal shots can cost further jobs, so they must lower the variance by this factor.
_LEAST_GAIN = 1.03


def tomographic_design(tiling: Tiling, terms: Sequence[Term], shots: int) -> Design:
    """Basis codes and shots that determine the state of each term's connected cluster."""
    if not terms:
        return all_z(tiling, shots)
    even = evenly(balanced_bases(tiling, terms, shots, whole_clusters=True), shots)
    touched = {index for term in terms for index, _ in term}
    # Shares multiply across clusters, which would starve most circuits of a plan for many states.
    if max(map(len, terms)) < len(touched) or even.shots.min() < _LEAST_SHOTS_TO_SHARE:
        return even
    shares, acted_on = np.ones(len(even.codes)), [q for t in terms for q in tiling.letters(t)]
    for index in touched:
        codes, wanted = (
            even.codes[:, tiling.columns(index)],
            np.isin(tiling.clusters[index], acted_on),
        )
        first, row = distinct_rows(codes)
        shares *= _setting_shares(tiling.responses[index], codes[first], wanted)[row]
    return Design(even.codes, whole_shots(shares, shots)) if np.ptp(shares) else even


def _setting_shares(response: Response, settings: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """``[setting]``, with mean 1, given the ``wanted`` qubits as ``bool[qubit]``.

    Each step gives a setting shots in proportion to the noise that it adds to the estimates.
    """
    shares = even = np.ones(len(settings))
    if response.is_direct or response.qubits > _LARGEST_CLUSTER:
        return even
    letters = digits(np.arange(response.size**2), 4, response.qubits)
    seen = (response.blind_directions(settings) ** 2).sum(axis=1) <= BLIND_SHARE
    paulis = np.flatnonzero(seen & ~letters[:, ~wanted].any(axis=1))[1:]
    rows, variances = response.whitened(settings).reshape(-1, response.size**2), []
    for _ in range(_STEPS if len(paulis) else 0):
        covariance = response.covariance((rows.T * shares.repeat(response.size)) @ rows)
        variances.append(covariance.diagonal()[paulis].sum())
        duals = (rows @ covariance[:, paulis]).reshape(len(even), -1)
        noise = shares * np.linalg.norm(duals, axis=1)
        shares = _EVEN_PART + (1 - _EVEN_PART) * noise / noise.mean()
    return shares if variances and variances[0] > _LEAST_GAIN * variances[-1] else even
