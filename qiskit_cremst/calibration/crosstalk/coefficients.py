"""The paper's correlation coefficients, with the operator norm."""

import numpy as np

from ...core.pauli import to_pauli


def directed_coefficients(povms: np.ndarray) -> np.ndarray:
    """``[pair, 2]`` from two-qubit POVMs: the second qubit's effect on the first, then the reverse.

    The coefficient is the largest change in one qubit's traced-out element for outcome 0 between
    two states of the other: ``c = max ‖tr₂[M (ρ − σ)]‖`` over the other's states ρ and σ.
    """
    on_first = to_pauli(povms[:, 0] + povms[:, 2]).reshape(-1, 4, 4).swapaxes(1, 2)
    on_second = to_pauli(povms[:, 0] + povms[:, 1]).reshape(-1, 4, 4)
    # Axes: pair, direction, the Pauli on the affected qubit, the Pauli on the other.
    expansion = np.stack([on_first, on_second], axis=1) / 4
    return 2 * _largest_norm(expansion[..., 0, 1:], expansion[..., 1:, 1:])


def _largest_norm(offset: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """The maximum of ``|t·n| + |T n|`` over unit vectors n.

    That is the maximum of ``|t + Tᵀu|`` over unit vectors u, a trust-region problem, whose dual is
    convex in one variable. Bisection finds the global maximum, which an ascent can miss.
    """
    values, vectors = np.linalg.eigh(matrix @ matrix.swapaxes(-1, -2))
    pull = (vectors.swapaxes(-1, -2) @ matrix @ offset[..., None])[..., 0] ** 2
    gaps, pull = (
        np.moveaxis(values[..., -1:] - values, -1, 0).copy(),
        np.moveaxis(pull, -1, 0).copy(),
    )
    shift = np.sqrt(pull.sum(axis=0)) + 1e-100
    step = shift / 2
    for _ in range(30):
        rising = (pull / (shift - step + gaps) ** 2).sum(axis=0) < 1
        shift -= rising * step
        step /= 2
    dual = values[..., -1] + shift + (pull / (shift + gaps)).sum(axis=0)
    return np.sqrt(np.maximum(np.vecdot(offset, offset) + dual, 0))
