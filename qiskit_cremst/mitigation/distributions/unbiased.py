r"""Estimates that assume nothing about the state, against which a restored distribution is checked.

The mean over shots of :math:`\sum_x f(x) A^{-1}(x|y)` is an unbiased estimate of the mean of f.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...core.pauli import kron_rows, num_qubits
from ...core.shots import ShotTable
from .channel import Channel, Group, row_blocks

_ROWS_AT_ONCE = 4096


@dataclass(frozen=True, eq=False)
class Marginals:
    """``⟨Z_i Z_j⟩`` for each pair of columns, with ``⟨Z_i⟩`` on the diagonal, and the errors."""

    values: np.ndarray
    stds: np.ndarray

    @classmethod
    def of(cls, raw: np.ndarray, channel: Channel) -> "Marginals":
        shots, width = raw.shape
        values, squares = np.zeros((2, width, width))
        for rows in row_blocks(shots, width):
            signs = 1 - 2 * channel.unbiased_bits(raw[rows])
            values += signs.T @ signs / shots
            signs *= signs
            squares += signs.T @ signs / shots
        drifts, (within, least) = np.zeros(width), np.zeros((2, width, width))
        for group in channel.groups:
            block = np.ix_(group.columns, group.columns)
            seen = np.bincount(group.outcomes(raw), minlength=len(group.matrix)) / shots
            signs = 1.0 - 2 * group.bits.T
            products = signs[:, None] * np.where(np.eye(len(signs))[..., None], 1, signs)
            duals = products @ group.inverse
            values[block], squares[block] = duals @ seen, duals**2 @ seen
            least[block] = (duals**2 @ group.matrix).min(axis=-1) - 1
            shifts = products @ (group.error_terms @ (group.inverse @ seen)).T
            within[block] = np.inf if group.is_blind else np.mean(shifts**2, axis=-1)
            # A product with another group's bit meets each true outcome's error, with any sign.
            by_outcome = np.mean((signs @ group.error_terms) ** 2, axis=0)
            drifts[list(group.columns)] = np.inf if group.is_blind else by_outcome.mean(axis=1)
        together = channel.group_of[:, None] == channel.group_of
        variances = np.where(together, within, drifts[:, None] + drifts)
        # The correction magnifies what the groups leave out as it does the shot noise.
        leftovers = channel.shifts**2 * squares.diagonal()
        variances += leftovers[:, None] + leftovers - np.diag(leftovers)
        # Rare errors may not have occurred at all, but no state has less noise than the detector's.
        least = np.where(together, least, least.diagonal()[:, None] + least.diagonal())
        noise = np.maximum(squares - values**2, least.clip(0))
        return cls(values, np.sqrt(variances + noise / shots + (2 / shots) ** 2))

    def deviations(self, bits: np.ndarray) -> np.ndarray:
        """How many standard errors each marginal of some shots lies from the unbiased one."""
        found = np.zeros_like(self.values)
        for rows in row_blocks(*bits.shape):
            signs = 1 - 2 * bits[rows].astype(np.float32)
            products = signs.T @ signs
            np.fill_diagonal(products, signs.sum(axis=0))
            found += products / len(bits)
        return np.abs((found - self.values) / self.stds)[np.triu_indices(len(found))]


def probability(raw: np.ndarray, channel: Channel, wanted: np.ndarray) -> tuple[float, float]:
    """The chance that the true bits are ``wanted[column]``, where -1 stands for either value.

    Returns:
        The estimate, and its standard error from the shots and the calibration. A change δA of
        a group changes its inverse by ``-A⁻¹ δA A⁻¹``. It is NaN where a detector is blind.
    """
    duals, groups = [], []
    for group in channel.groups:
        asked = wanted[list(group.columns)]
        fits = ((group.bits == asked) | (asked < 0)).all(axis=1)
        if not fits.all():
            groups.append(group)
            duals.append(fits @ group.inverse)
            if not np.allclose(duals[-1] @ group.matrix, fits, atol=0.01):
                return np.nan, np.inf
    shots, total, square = len(raw), 0.0, 0.0
    gradients = [np.zeros(len(dual)) for dual in duals]
    for rows in row_blocks(shots, 4 * len(groups) + 1):
        outcomes = [group.outcomes(raw[rows]) for group in groups]
        ones = np.ones(len(raw[rows]))
        factors = np.array([ones, *map(np.take, duals, outcomes), ones])
        before, after = factors.cumprod(axis=0), factors[::-1].cumprod(axis=0)[::-1]
        total, square = total + before[-1].sum(), square + before[-1] @ before[-1]
        for index, gradient in enumerate(gradients):
            gradient += np.bincount(
                outcomes[index], before[index] * after[index + 2], len(gradient)
            )
    shifts = sum(
        dual @ group.errors @ group.inverse @ gradient / shots
        for group, dual, gradient in zip(groups, duals, gradients, strict=True)
    )
    leftover = _leftover(channel, groups, duals, gradients) / shots
    # An outcome that was never read could have been read once, and with this weight.
    unseen = np.prod([np.abs(dual).max() for dual in duals]) / shots if duals else 0
    variance = max(square / shots - (total / shots) ** 2, 0) / shots + unseen**2 + leftover**2
    return float(total / shots), float(np.sqrt(variance + np.mean(np.square(shifts))))


def _leftover(
    channel: Channel, groups: list[Group], duals: list[np.ndarray], gradients: list[np.ndarray]
) -> float:
    """How far the crosstalk outside the groups may move the sum of a product of duals.

    It changes each bit's flip rate by half its shift. In a string such as all ones, every qubit's
    neighbours pull the same way, so the changes add up before they are squared.
    """
    slopes = np.zeros(channel.width)
    for group, dual, gradient in zip(groups, duals, gradients, strict=True):
        for place, column in enumerate(group.columns):
            flipped = dual[np.arange(len(dual)) ^ 1 << place]
            slopes[column] = abs((flipped - dual) @ gradient)
    joint = sum(link.joint_rate * slopes[list(link.columns)].max() for link in channel.cut_links)
    return float(np.hypot(slopes @ channel.shifts / 2, joint))


def quasi_distribution(
    table: ShotTable, duals: Sequence[np.ndarray], columns: Sequence[Sequence[int]]
) -> np.ndarray:
    """The mean over shots of a Kronecker product, with the first cluster least significant.

    ``duals[k]`` is ``[mitigated outcome, measured outcome]`` for the cluster on ``columns[k]``.
    """
    half, total = len(duals) // 2, np.zeros(())
    for start in range(0, table.packed.shape[1], _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        factors = [
            dual.T[table.outcomes(held, rows)] for dual, held in zip(duals, columns, strict=True)
        ]
        # Two halves and one matrix product spare each shot its own array of all outcomes.
        low = kron_rows([table.row_weights[rows, None], *factors[:half]])
        total = total + kron_rows(factors[half:]).T @ low
    return total.ravel() / table.shots.sum()


def z_expansion(values: np.ndarray) -> np.ndarray:
    """A function of the outcome as a sum of Z strings; bit k of an index puts Z on qubit k."""
    for _ in range(num_qubits(len(values))):
        even, odd = values[::2] / 2, values[1::2] / 2
        values = np.concatenate([even + odd, even - odd])
    return values
