"""Choosing flipped bases for a cluster that plain bases show poorly."""

import numpy as np

from .frame import Frame
from .pauli import digits

# Flips within the 3^n settings cost nothing, so a small gain is enough. Repeats cost circuits.
_GAIN_FOR_FLIPS = 1.04
_GAIN_FOR_REPEATS = 1.07
# Larger clusters have so many settings that random flips are nearly the best.
_SWEEPS = {1: 2, 2: 2, 3: 2, 4: 1}


def tomography_settings(frame: Frame, *, may_repeat: bool) -> np.ndarray:
    """The settings ``[row, qubit]`` with which to reconstruct a cluster's state.

    They run through the plain settings once or twice, each time with flips of their own.
    """
    if frame.flip_gain < _GAIN_FOR_FLIPS:
        return frame.plain_settings
    best = _flipped_settings(frame, 1)
    if may_repeat and frame.qubits <= 3:
        repeated = _flipped_settings(frame, 2)
        if _variance(frame, best) > _GAIN_FOR_REPEATS * _variance(frame, repeated):
            return repeated
    return best


def _flipped_settings(frame: Frame, repeats: int) -> np.ndarray:
    """Every plain setting ``repeats`` times, each with the flips that lower the variance most.

    The flips are improved row by row, with low-rank updates of the covariance.
    """
    plain = np.tile(frame.plain_settings, (repeats, 1))
    masks = 3 * digits(np.arange(frame.size), 2, frame.qubits).astype(np.uint8)
    chosen = masks[np.random.default_rng(0).integers(len(masks), size=len(plain))]
    identity, wanted = np.eye(frame.size), frame.visible_singles
    for _ in range(_SWEEPS.get(frame.qubits, 0)):
        rows = frame.whitened(plain + chosen).reshape(-1, frame.size**2)
        # The ridge keeps the covariance finite while a row is taken out.
        covariance = np.linalg.inv(rows.T @ rows + 1e-4 * np.eye(frame.size**2))
        for index, setting in enumerate(plain):
            current = frame.whitened(setting + chosen[index : index + 1])[0]
            spread = current @ covariance
            covariance += spread.T @ np.linalg.solve(identity - spread @ current.T, spread)
            candidates = frame.whitened(setting + masks)
            spreads = candidates @ covariance
            inverses = np.linalg.inv(identity + spreads @ candidates.swapaxes(1, 2))
            gains = (spreads[..., wanted] * (inverses @ spreads[..., wanted])).sum(axis=(1, 2))
            # Rounding must not decide between equal choices: plans are the same on all machines.
            best = np.flatnonzero(gains >= gains.max() * (1 - 1e-6))[0]
            chosen[index] = masks[best]
            covariance -= spreads[best].T @ inverses[best] @ spreads[best]
    return plain + chosen


def _variance(frame: Frame, settings: np.ndarray) -> float:
    """`Frame.variance` with the shots spread evenly over the settings."""
    rows = frame.whitened(settings).reshape(-1, frame.size**2)
    return frame.variance(rows.T @ rows / len(settings))
