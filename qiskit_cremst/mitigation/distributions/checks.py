"""Unbiased estimates, against which corrected shots are checked."""

from dataclasses import dataclass

import numpy as np

from .channel import Channel, row_blocks
from .draws import string_keys
from .unbiased.expectation import expectation
from .unbiased.statistic import Statistic

# Chance passes this about once in 300 registers of 150 bits.
_UNPHYSICAL_SIGMAS = 5
# Each string costs a pass over the shots. More shots than these would be checked to under 0.3%.
_CHECKED_STRINGS, MOST_CHECKED_SHOTS = 2, 2**17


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
        for link in channel.links:
            both = link.columns, link.columns[::-1]
            values[both] *= np.exp(-4 * link.joint_rate)
            variances[both] += (4 * link.size) ** 2
        # Rare errors may not have occurred at all, but no state has less noise than the detector's.
        least = np.where(together, least, least.diagonal()[:, None] + least.diagonal())
        noise = np.maximum(squares - values**2, least.clip(0))
        return cls(values, np.sqrt(variances + noise / shots + (2 / shots) ** 2))

    def deviations(self, found: np.ndarray) -> np.ndarray:
        """How many standard errors each of some shots' `moments` lies from the unbiased one."""
        return np.abs((found - self.values) / self.stds)[np.triu_indices(len(found))]

    def overcorrected(self) -> list[int]:
        """Few columns that between them take part in all marginals which lie beyond ±1."""
        beyond, columns = np.abs(self.values) - 1 > _UNPHYSICAL_SIGMAS * self.stds, []
        while beyond.any():
            columns.append(int((beyond.sum(axis=0) + beyond.diagonal()).argmax()))
            beyond[columns[-1]] = beyond[:, columns[-1]] = False
        return columns


def moments(bits: np.ndarray) -> np.ndarray:
    """The plain means that `Marginals` has unbiased."""
    found = np.zeros((bits.shape[1],) * 2)
    for rows in row_blocks(*bits.shape):
        signs = 1 - 2 * bits[rows].astype(np.float32)
        products = signs.T @ signs
        np.fill_diagonal(products, signs.sum(axis=0))
        found += products / len(bits)
    return found


def parity(channel: Channel) -> Statistic:
    """That of all bits."""
    return Statistic.of_terms([(1.0, "Z" * channel.width, range(channel.width))])


def commonest(bits: np.ndarray, count: int = _CHECKED_STRINGS) -> Statistic:
    """Whether a string is among the commonest ones of these shots."""
    _, first, counts = np.unique(string_keys(bits), return_index=True, return_counts=True)
    strings = bits[first[np.argsort(-counts)[:count]]]
    return Statistic.of_terms([(1.0, "".join(map(str, s)), range(len(s))) for s in strings])


def misfits(
    statistic: Statistic, raw: np.ndarray, channel: Channel, *results: np.ndarray
) -> list[float]:
    """How many standard errors a statistic of each result lies from the unbiased one."""
    exact = expectation(statistic, raw, channel.modelled)
    if np.isnan(exact.value):
        return [0.0] * len(results)
    return [abs(statistic.function(bits).mean() - exact.value) / exact.std for bits in results]
