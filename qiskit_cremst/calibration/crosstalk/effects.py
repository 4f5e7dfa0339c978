r"""How one qubit's mean follows the states of others.

What a detector measures in place of :math:`Z_i` is a sum of Pauli strings. Beside any function of
qubit i's preparation, the model has *effects*, each a small group of such strings:

- classical, from the sources S (one or two qubits):
  :math:`(\beta_0 |0\rangle\langle 0| + \beta_1 |1\rangle\langle 1|)_i \prod_{j \in S} Z_j`;
- coherent, from one source j: the ten other products of a Pauli on i with X, Y or Z on j.

An effect's squared size is its normalised Hilbert-Schmidt norm less the noise,
:math:`|\beta|^2 - \mathrm{tr}\,\mathrm{cov}\,\beta`, which does not depend on the design.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy

from .covariances import Measure, significance
from .pair_tallies import PairTallies
from .regression import Means, Solution, fit_scatter

# Scatter is allowed for on weak evidence, because drift that is overlooked passes for crosstalk.
_SCATTER_LEVEL = 0.05
# A direction that keeps less of its squared norm beside the model is lost in rounding.
_LEAST_NORM = 1e-7


class Effect(NamedTuple):
    """A group of Pauli strings, named by the other columns that they act on."""

    sources: tuple[int, ...]
    coherent: bool


def sources_of(effects: Iterable[Effect]) -> set[int]:
    """All columns that these effects name."""
    return {source for effect in effects for source in effect.sources}


@dataclass(frozen=True, eq=False)
class Model:
    """Some effects, fitted with weights that allow for the scatter.

    Attributes:
        blocks: The design's columns for each effect. The qubit's letters follow them.
        solution: The fit.
        scatter: τ², which is 0 if shot noise is enough.
        freedom: The degrees of freedom behind τ.
    """

    blocks: dict[Effect, np.ndarray]
    solution: Solution
    scatter: float
    freedom: float

    def test(self, effects: Collection[Effect]) -> tuple[float, float]:
        """Wald's ``χ² = βᵀ C⁻¹ β``, and its p-value: by Fisher's F if τ was estimated."""
        values, covariance = self._estimate(effects)
        statistic, count = float(values @ np.linalg.solve(covariance, values)), len(values)
        if self.scatter:
            return statistic, scipy.special.fdtrc(count, self.freedom, statistic / count)
        return statistic, scipy.special.chdtrc(count, statistic)

    def chance_of_scatter(self, effects: Collection[Effect]) -> float:
        """The p-value of these effects against any random scatter, also one that did not show.

        It is Fisher's F, the ratio of their χ² and the residuals', each per degree of freedom.
        """
        solution, count = self.solution, sum(self.blocks[e].shape[1] for e in effects)
        spare = len(solution.residuals) - len(solution.coefficients)
        if not spare:
            return 1.0
        dispersion = max(solution.residuals @ solution.residuals / spare, 1)
        return scipy.special.fdtrc(count, spare, self.test(effects)[0] / count / dispersion)

    def measure(self, effect: Effect) -> Measure:
        """An effect's squared size, whose variance is ``4 βᵀCβ + 2 tr C²`` for the covariance C."""
        values, covariance = self._estimate([effect])
        statistic, chance = self.test([effect])
        if self.scatter and chance > 0:
            statistic = scipy.special.chdtri(len(values), chance)
        return Measure(
            max(float(values @ values - covariance.trace()), 0.0),
            float(4 * values @ covariance @ values + 2 * np.sum(covariance**2)),
            significance(statistic, len(values)),
        )

    def _estimate(self, effects: Collection[Effect]) -> tuple[np.ndarray, np.ndarray]:
        """These effects' coefficients β, given all others, and their covariance C."""
        widths = [block.shape[1] for block in self.blocks.values()]
        columns = np.flatnonzero(np.repeat([effect in effects for effect in self.blocks], widths))
        roots = self.solution.inverse[columns]
        return self.solution.coefficients[columns], roots @ roots.T


class Leftover(NamedTuple):
    """What a model leaves: the roots of its weights, a basis of its design, and its residuals."""

    roots: np.ndarray
    basis: np.ndarray
    residuals: np.ndarray

    def gain(self, rows: np.ndarray) -> tuple[float, np.ndarray]:
        """The χ² that ``rows[string, circuit]`` would remove, and the design columns they add."""
        weighted = rows * self.roots
        gram, overlap = weighted @ weighted.T, weighted @ self.basis
        norms, directions = np.linalg.eigh(gram - overlap @ overlap.T)
        kept = norms > _LEAST_NORM * gram.trace()
        directions = directions[:, kept]
        gain = (weighted @ self.residuals @ directions) ** 2 @ (1 / norms[kept])
        return float(gain), rows.T @ directions


@dataclass(frozen=True, eq=False)
class Target:
    """The column whose mean is explained, and the values that its effects take in each circuit."""

    tallies: PairTallies
    column: int

    @cached_property
    def means(self) -> Means:
        return Means.of(self.tallies, self.column)

    @cached_property
    def letters(self) -> np.ndarray:
        """``[circuit, letter]``: the design of any function of the column's preparation."""
        letters = self.tallies.indicators[:, self.column]
        return letters[:, letters.any(axis=0)]

    def rows(self, effect: Effect) -> np.ndarray:
        """``[string, circuit]``: the values of an effect's Pauli strings."""
        vectors, operators = self.tallies.bloch_vectors, self._operators
        if not effect.coherent:
            return operators[:2] * vectors[2][:, effect.sources].prod(axis=1)
        x, y, z = vectors[:, :, effect.sources[0]]
        return np.concatenate([operators * x, operators * y, operators[2:] * z])

    def fit(self, blocks: dict[Effect, np.ndarray], expected: np.ndarray) -> Model:
        """The model with these effects. ``expected`` sets the shot noise."""
        design = np.hstack([*blocks.values(), self.letters])
        level = 0 if design.shape[1] == len(design) else _SCATTER_LEVEL
        solve = partial(Solution.of, self.means, design)
        return Model(blocks, *fit_scatter(self.means, expected, solve, level))

    def leftover(self, blocks: Iterable[np.ndarray], roots: np.ndarray) -> Leftover:
        """What these design columns, of any rank, leave unexplained under fixed weights."""
        design = np.hstack([*blocks, self.letters]) * roots[:, None]
        basis, values = scipy.linalg.orth(design, _LEAST_NORM**0.5), roots * self.means.values
        return Leftover(roots, basis, values - basis @ (values @ basis))

    def scores(self, left: Leftover, partners: list[int], *, coherent: bool) -> np.ndarray:
        """``[kind, column]``: about the χ² of each column's effect, each string fitted alone.

        The kinds are the classical effect, the joint one with each of ``partners``, and last, if
        asked for, the coherent one.
        """
        vectors, squares = self.tallies.rough_bloch_powers

        def alone(rows: np.ndarray, axis: int) -> np.ndarray:
            overlaps = (rows * left.residuals).astype(np.float32) @ vectors[axis]
            return overlaps**2 / ((rows**2).astype(np.float32) @ squares[axis] + _LEAST_NORM)

        weighted = self._operators * left.roots
        joint = (weighted[:2] * vectors[2, :, partner] for partner in partners)
        by_height = alone(np.concatenate([weighted[:2], *joint, weighted[2:]]), 2)
        scores = by_height[0::2] + by_height[1::2]
        if not coherent:
            return scores[:-1]
        scores[-1] += alone(weighted, 0).sum(axis=0) + alone(weighted, 1).sum(axis=0)
        return scores

    @cached_property
    def _operators(self) -> np.ndarray:
        """|0><0|, |1><1|, X and Y, each of norm 1."""
        x, y, z = self.tallies.bloch_vectors[:, :, self.column]
        return np.array([(1 + z) / 2**0.5, (1 - z) / 2**0.5, x, y])
