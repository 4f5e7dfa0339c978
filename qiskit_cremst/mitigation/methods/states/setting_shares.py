"""How to share shots among a cluster's settings, for the state of some of its qubits."""

import numpy as np

from ....calibration.tomography.response import BLIND_SHARE, Response
from ....core.pauli import digits

_LARGEST_CLUSTER = 4
_STEPS = 12
# This part stays even, so that the state of the other qubits is determined too.
_EVEN_PART = 0.1
# Unequal shots can cost further jobs, so they must lower the variance by this factor.
_LEAST_GAIN = 1.03


def setting_shares(response: Response, settings: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """``[setting]``, with mean 1: the shares with the least variance in the wanted qubits' Paulis.

    A coherent error moves a qubit's information into a few settings of its neighbours. Each step
    gives a setting shots in proportion to the noise that it adds to the estimates.

    Args:
        response: The tiling.
        settings: ``[setting, qubit]``.
        wanted: ``bool[qubit]``.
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
        noise = shares * np.linalg.norm(
            (rows @ covariance[:, paulis]).reshape(len(even), -1), axis=1
        )
        shares = _EVEN_PART + (1 - _EVEN_PART) * noise / noise.mean()
    return shares if variances and variances[0] > _LEAST_GAIN * variances[-1] else even
