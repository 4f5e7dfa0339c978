r"""Choosing flipped bases for a cluster that plain bases show poorly.

The flips minimise :math:`\sum_P (J^{-1})_{PP}` over the visible one-qubit Paulis P, where J is the
Fisher information of all the settings: an A-optimal design, found by exchanging one row at a time.
"""

import numpy as np

from ...calibration.tomography.response import Response
from ...core.pauli import FLIP, digits
from ..tiling import Tiling

# Factors in variance. Flips within the 3^n settings cost nothing, so a gain of 2% in the error bar
# is enough. Repeats cost circuits, and must gain nearly twice that.
_GAIN_FOR_FLIPS = 1.04
_GAIN_FOR_REPEATS = 1.07
# Larger clusters have so many settings that random flips are nearly the best.
_SWEEPS = {1: 2, 2: 2, 3: 2, 4: 1}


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
