r"""Pairs of qubits whose bits are correlated within circuits.

Product states give independent bits unless two qubits share a detector. Given each circuit's
marginals, the count of (1, 1) is then hypergeometric. Let :math:`e_k` be its excess over the mean
and :math:`v_k` its variance, summed over the circuits of cell k, which have :math:`n_k` shots.

.. math::

    \chi^2 = \sum_k B(e_k, v_k), \qquad
    B(e, v) = 2 v \, [(1 + u) \ln(1 + u) - u], \quad u = |e| / v, \qquad
    \text{covariance}^2 = \sum_k \frac{e_k^2 - v_k}{n_k} \Big/ \sum_k n_k .

B is the exponent of Bennett's bound: it is :math:`e^2 / v` for large counts, and stays valid for
rare flips. A second test adds up the cells with the signs that a joint flip would give them, by
their precision. The covariance is taken over all cells or over those of basis states, whichever
gives more: joint flips show in full only there, and coherent errors only elsewhere.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from ...core.pauli import PREPARATION_VECTORS
from .pair_tallies import PairTallies


@dataclass(frozen=True)
class Measure:
    """A squared size with the noise taken off, that square's variance, and the evidence in σ."""

    square: float
    variance: float
    significance: float


def significance(statistic: float, freedom: float) -> float:
    """A χ² value x with f degrees of freedom as a number of σ: ``sqrt(x - f - f ln(x / f))``."""
    if statistic <= freedom or freedom <= 0:
        return 0.0
    return float(np.sqrt(max(statistic - freedom - freedom * np.log(statistic / freedom), 0)))


def find_covariances(tallies: PairTallies, level: float) -> dict[tuple[int, int], Measure]:
    """The pairs of columns that pass either test; ``level`` is a pair's chance of a false pass."""
    shots, ones = tallies.shots[:, None], tallies.ones
    rates, found = ones / shots, {}
    spread = ones * (1 - rates)
    polarizations = PREPARATION_VECTORS[tallies.alphabet, 3]
    signs = np.outer(polarizations, polarizations)
    for block in tallies.blocks():
        excess = block.both - block.cell_sums(ones, rates)
        variance = block.cell_sums(spread, spread / np.maximum(shots - 1, 1))
        cell_shots = np.maximum(block.cell_sums(shots, np.ones((1, 1))), 1)
        freedom = np.maximum(np.count_nonzero(variance, axis=(1, 2)), 1)
        by_cell = _bennett(excess, variance).sum(axis=(1, 2))
        weights = signs * cell_shots / (variance + 1)
        weights /= np.maximum(np.abs(weights).max(axis=(1, 2), keepdims=True), 1)
        joint = _bennett(
            *(np.sum(x, axis=(1, 2)) for x in (weights * excess, weights**2 * variance))
        )
        chance = np.minimum(scipy.special.chdtrc(freedom, by_cell), scipy.special.chdtrc(1, joint))
        for pair in np.flatnonzero(chance < level / 2):
            sizes = (
                _mean_square(excess[pair][cells], variance[pair][cells], cell_shots[pair][cells])
                for cells in (cell_shots[pair] > 1, (cell_shots[pair] > 1) & (np.abs(signs) == 1))
                if cells.any()
            )
            sigmas = significance(by_cell[pair], freedom[pair]), significance(joint[pair], 1)
            found[int(block.first[pair]), int(block.second[pair])] = Measure(
                *max(sizes), max(sigmas)
            )
    return found


def _mean_square(excess: np.ndarray, noise: np.ndarray, shots: np.ndarray) -> tuple[float, float]:
    """The squared covariance over these cells, and its variance."""
    squares, scale = excess**2 - noise, shots * shots.sum()
    variance = np.sum(2 * noise * (noise + 2 * np.maximum(squares, 0)) / scale**2)
    return max(float(np.sum(squares / scale)), 0.0), float(variance)


def _bennett(excess: np.ndarray, variance: np.ndarray) -> np.ndarray:
    ratio = np.abs(excess) / np.where(variance > 0, variance, np.inf)
    return 2 * variance * ((1 + ratio) * np.log1p(ratio) - ratio)
