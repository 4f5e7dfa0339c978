"""Choosing flipped bases for a cluster that plain bases show poorly."""

import numpy as np

from ...calibration.tomography.response import Response
from ...core.pauli import digits

# Flips within the 3^n settings cost nothing, so a small gain is enough. Repeats cost circuits.
_GAIN_FOR_FLIPS = 1.04
_GAIN_FOR_REPEATS = 1.07
# Larger clusters have so many settings that random flips are nearly the best.
_SWEEPS = {1: 2, 2: 2, 3: 2, 4: 1}


def tomography_settings(response: Response, *, may_repeat: bool) -> np.ndarray:
    """The settings ``[row, qubit]`` with which to reconstruct a cluster's state.

    They run through the plain settings once or twice, each time with flips of their own.
    """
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

    The flips are improved row by row, with low-rank updates of the covariance.
    """
    plain = np.tile(response.plain_settings, (repeats, 1))
    masks = 3 * digits(np.arange(response.size), 2, response.qubits).astype(np.uint8)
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
