r"""Correcting shots of so few bits that every outcome can be counted.

The true distribution t is :math:`A^{-1} h` for the measured one h. Where that has negative
entries, expectation maximisation, :math:`t \leftarrow t \cdot A^T (h / A t)`, takes it toward the
most likely distribution. Each shot is then drawn from its posterior under t.
"""

from collections.abc import Iterable

import numpy as np

from .channel import Channel
from .draws import draw_evenly

_MOST_STEPS = 200


def inverted(raw: np.ndarray, channel: Channel, rng: np.random.Generator) -> np.ndarray:
    """The shots ``uint8[shot, column]``, corrected."""
    sizes = np.diff(channel.starts).tolist()
    matrices = [group.matrix + 1e-12 for group in channel.groups]
    strings = np.ravel_multi_index([group.outcomes(raw) for group in channel.groups], sizes)
    seen = np.bincount(strings, minlength=2**channel.width).astype(float)
    true = _applied((group.inverse for group in channel.groups), seen).clip(0) + 1e-6 * seen
    for _ in range(_MOST_STEPS):
        ratios = seen / (_applied(matrices, true) + 1e-300)
        true, last = true * _applied((matrix.T for matrix in matrices), ratios), true
        if np.abs(true - last).sum() < 0.01:
            break

    bits = np.empty_like(raw)
    for index, group in enumerate(channel.groups):
        # The groups up to this one are true, and the later ones still as read.
        mixed = _applied([*map(np.eye, sizes[: index + 1]), *matrices[index + 1 :]], true)
        stride = int(np.prod(sizes[index + 1 :]))
        distinct, rows = np.unique(strings, return_inverse=True)
        read = distinct // stride % sizes[index]
        rivals = distinct[:, None] + stride * (np.arange(sizes[index]) - read[:, None])
        outcomes = draw_evenly(mixed[rivals] * matrices[index][read], rows, rng)
        strings = rivals[rows, outcomes]
        group.write(bits, outcomes)
    return bits


def _applied(factors: Iterable[np.ndarray], vector: np.ndarray) -> np.ndarray:
    """A Kronecker product, with its first factor most significant, times a vector."""
    for factor in factors:
        vector = vector.reshape(len(factor), -1).T @ factor.T
    return vector.ravel()
