r"""The expected size of the unwanted Paulis that survive a set of frames.

Designed frames form a group. The Walsh transform of the frames' means :math:`m_x`,

.. math:: A_v = 2^{-m} \sum_x (-1)^{\langle v, x\rangle} m_x,

sorts the unwanted Paulis by their character v (see `designs.frames`). The survivors hide in
:math:`A_0`, the estimate, with signs that a random offset sets. Let :math:`W_v` be the weight of
the known leaks that have the character v, plus an even share of unknown crosstalk. Then

.. math:: \operatorname{E} A_v^2 = \sigma^2 + \lambda W_v \quad (v \neq 0),

with the shot noise σ. A median gives λ, unmoved by a few heavy Paulis that the design has
cancelled, and the survivors' variance is :math:`\lambda W_0`.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from ....core.pauli import PHASE, REFERENCE, is_flipped, walsh
from .framed_shots import Lookup, Moments
from .leaks import ONE_QUBIT_WEIGHT, STEP

# The median of a squared standard normal variable, and the scatter of a median of n, times sqrt(n).
_MEDIAN_SQUARE, _MEDIAN_SCATTER = 0.4549, 2.33
# With fewer characters, a median is no more robust than the mean.
_LEAST_FOR_MEDIAN = 7
# Twice the frames of any plan. The transform's matrix grows with the square.
_MOST_FRAMES = 1024
# A factor's unknown crosstalk is that with two neighbours: nine Paulis each, of which one is ZZ.
_UNKNOWN, _UNKNOWN_OF_Z = 18 * ONE_QUBIT_WEIGHT * STEP, 2 * ONE_QUBIT_WEIGHT * STEP


class Survivors:
    """What survives the frames ``codes[frame, column]``, for the factors of a lookup."""

    def __init__(self, codes: np.ndarray, lookup: Lookup) -> None:
        count, width = codes.shape
        self._on_references = bool(codes[0, 0] >= REFERENCE)
        self._is_complete = count == (2 if self._on_references else 4) ** width
        flips, phases = is_flipped(codes), (codes >= PHASE) & (codes < REFERENCE)
        flips, phases = flips ^ flips[0], phases ^ phases[0]
        places = _group_places(np.hstack([flips, phases]))
        self._transform = None if places is None else walsh(count.bit_length() - 1)[places] / count

        leaks = lookup.leaks.on_basis_states() if self._on_references else lookup.leaks
        starts = lookup.leak_starts
        anticommutes = np.stack([np.zeros_like(flips), phases, flips ^ phases, flips], axis=2)
        signs = 1 - 2 * np.logical_xor.reduce(anticommutes.reshape(count, -1).T[leaks.paulis], 1)
        # W is a convolution over the factors, and so a product in the frames. Dividing each factor
        # by its total weight keeps long products finite.
        self._unleaked = 1 / (1 + np.add.reduceat(leaks.weights, starts))
        self._by_frame = 1 + np.add.reduceat(leaks.weights[:, None] * signs, starts)
        self._by_frame *= self._unleaked[:, None]

    def variances(self, products: Sequence[Sequence[int]], moments: Moments) -> np.ndarray:
        """``[product]``, for these products of factors and their moments."""
        count = moments.by_frame.shape[1]
        if self._is_complete or count == 1:
            return np.zeros(len(products))
        # Without a margin of one scatter, noise that is clipped at zero would widen all error bars.
        scatter = np.sqrt(2 / (count - 1))
        if self._transform is None:
            spread = moments.by_frame.var(axis=1, ddof=1) / count
            return np.maximum(spread - (1 + scatter) * moments.variances, 0)
        powers = (moments.by_frame @ self._transform[:, 1:]) ** 2
        weights = self._weights(products, self._transform)
        if count - 1 < _LEAST_FOR_MEDIAN:
            excess = powers.mean(axis=1) - (1 + scatter) * moments.variances
            return weights[:, 0] * np.maximum(excess, 0) / weights[:, 1:].mean(axis=1)
        noise = (1 + _MEDIAN_SCATTER / np.sqrt(count - 1)) * moments.variances[:, None]
        ratios = (powers / _MEDIAN_SQUARE - noise) / weights[:, 1:]
        return weights[:, 0] * np.maximum(np.median(ratios, axis=1), 0)

    def _weights(self, products: Sequence[Sequence[int]], transform: np.ndarray) -> np.ndarray:
        """``W[product, character]``, up to a factor for each product."""
        lengths = np.fromiter(map(len, products), np.intp)
        members = np.fromiter(itertools.chain.from_iterable(products), np.intp)
        starts = np.cumsum(lengths) - lengths
        weights = np.multiply.reduceat(self._by_frame[members], starts) @ transform
        weights[:, 0] -= np.multiply.reduceat(self._unleaked[members], starts)
        unknown = lengths * (_UNKNOWN_OF_Z if self._on_references else _UNKNOWN) / len(transform)
        return weights.clip(0) + unknown[:, None]


def _group_places(gates: np.ndarray) -> np.ndarray | None:
    """Each frame's x, or ``None`` unless the rows of bits ``gates`` are a whole group."""
    if len(gates) > _MOST_FRAMES:
        return None
    elements = [int.from_bytes(row.tobytes()) for row in np.packbits(gates, axis=1)]
    group = {0: 0}
    for element in elements:
        if element not in group:
            if 2 * len(group) > len(elements):
                return None
            group |= {known ^ element: place + len(group) for known, place in group.items()}
    return np.array([group[element] for element in elements])
