r"""The expected size of the unwanted Paulis that survive a set of frames.

Designed frames form a group. The Walsh transform of the frames' means :math:`m_x`,

.. math:: A_v = 2^{-m} \sum_x (-1)^{\langle v, x\rangle} m_x,

sorts the unwanted Paulis by their character v (see `designs.frames`). The survivors hide in
:math:`A_0`, the estimate, with signs that a random offset sets. The Paulis that the design was
aimed at are few, and those that it could not attend to fall on all characters alike. So the typical
:math:`A_v^2`, less the shot noise, is the survivors' variance.
"""

from __future__ import annotations

import numpy as np

from ....core.pauli import PHASE, REFERENCE, is_flipped, walsh
from .framed_shots import Moments

# The median of a squared standard normal variable.
_MEDIAN_SQUARE = 0.4549
# With fewer characters, a median is no more robust than the mean.
_LEAST_FOR_MEDIAN = 7
_MOST_BITS = 10


def survivor_variances(codes: np.ndarray, moments: Moments) -> np.ndarray:
    """``[quantity]``, for the frames ``codes[frame, column]``."""
    count = len(codes)
    if count == 1:
        return np.zeros(len(moments.variances))
    places = _group_places(codes)
    if places is None:
        typical, scatter = moments.by_frame.var(axis=1, ddof=1) / count, np.sqrt(2 / (count - 1))
    else:
        powers = (moments.by_frame @ walsh(count.bit_length() - 1)[places, 1:] / count) ** 2
        if count - 1 >= _LEAST_FOR_MEDIAN:
            # A median of n squares scatters by 2.33 / sqrt(n) of its mean.
            typical, scatter = np.median(powers, axis=1) / _MEDIAN_SQUARE, 2.33 / np.sqrt(count - 1)
        else:
            typical, scatter = powers.mean(axis=1), np.sqrt(2 / (count - 1))
    # Without the margin, noise that is clipped at zero would widen every error bar.
    return np.maximum(typical - (1 + scatter) * moments.variances, 0)


def _group_places(codes: np.ndarray) -> np.ndarray | None:
    """Each frame's x, or ``None`` unless the frames are a whole group times one offset."""
    if len(codes) > 2**_MOST_BITS:
        return None
    gates = np.packbits(np.hstack([is_flipped(codes), (codes >= PHASE) & (codes < REFERENCE)]), 1)
    elements = [int.from_bytes(row.tobytes()) for row in gates ^ gates[0]]
    group = {0: 0}
    for element in elements:
        if element not in group:
            if 2 * len(group) > len(codes):
                return None
            group |= {known ^ element: place + len(group) for known, place in group.items()}
    return np.array([group[element] for element in elements])
