r"""How one qubit's mean follows the states of others.

What a detector measures in place of :math:`Z_i` is a sum of Pauli strings. Beside any function of
qubit i's preparation, the model has *effects*, each a small group of such strings:

- classical, from the sources S (one or two qubits):
  :math:`(\beta_0 |0\rangle\langle 0| + \beta_1 |1\rangle\langle 1|)_i \prod_{j \in S} Z_j`;
- coherent, from one source j: the ten other products of a Pauli on i with X, Y or Z on j.

An effect's squared size is its normalised Hilbert-Schmidt norm less the noise,
:math:`|\beta|^2 - \mathrm{tr}\,\mathrm{cov}\,\beta`, which does not depend on the design. Effects
are added while they explain something, and then dropped until each matters given all the others.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from ...core.rows import distinct_rows
from .covariances import Measure, significance
from .pair_tallies import PairTallies
from .regression import Fit, Means

# Scatter is allowed for on weak evidence, because drift that is overlooked passes for crosstalk.
_SCATTER_LEVEL = 0.05
# The levels for an effect within a link that is known already, where only its size is at stake.
# Coherent and joint effects are many and noisy: one that passed by chance would outweigh a link.
_PLAIN_LEVEL, _HIGHER_LEVEL = 0.01, 1e-4
# A new source must explain the mean this much better than any rival: a likelihood ratio of 1000.
_RIVAL_LEVEL = 1e-3
_LEAD_OVER_RIVALS = -2 * np.log(_RIVAL_LEVEL)
# Sources of like size hide each other, as if the others were drift. So this many effects that fail
# their test are tried all the same, if each explains a fair share of the scatter.
_TRIALS = 3
# A new source must also hold against every joint effect of this many linked qubits: a full cluster.
_MOST_NEARBY = 4
# This bounds the time for a qubit that follows very many others.
_MOST_EFFECTS = 16
# A model with a rate for each circuit explains any drift, so this share of the degrees of freedom
# stays free. Up to three qubits may use all: their complete designs have no circuit to spare.
_FREE_SHARE, _WIDEST_SATURATED = 1 / 3, 3
# A direction that keeps less of its squared norm beside the model is lost in rounding.
_LEAST_NORM = 1e-7


class Effect(NamedTuple):
    """A group of Pauli strings, named by the other columns that they act on."""

    sources: tuple[int, ...]
    coherent: bool

    @property
    def level(self) -> float:
        return _HIGHER_LEVEL if self.coherent or len(self.sources) > 1 else _PLAIN_LEVEL


def sources_of(effects: Iterable[Effect]) -> set[int]:
    """All columns that these effects name."""
    return {source for effect in effects for source in effect.sources}


@dataclass(frozen=True)
class Shifts:
    """One qubit's effects, and the noise around them.

    Attributes:
        means: The data.
        effects: Those that matter.
        shot_noise: ``[circuit]``, a variance.
        scatter: The τ² that the effects leave.
        saturated: Whether no circuit was left over to show any scatter.
    """

    means: Means
    effects: dict[Effect, Measure]
    shot_noise: np.ndarray
    scatter: float
    saturated: bool


def find_shifts(
    tallies: PairTallies, column: int, neighbours: Sequence[Sequence[int]], level: float
) -> Shifts:
    """The effects on a column. ``level`` is the chance that a given stranger passes falsely.

    ``neighbours[column]`` are known to be linked to it, the most surely first. All other columns
    are *strangers*.
    """
    means = Means.of(tallies, column)
    search = _Search(tallies, column, means, neighbours, level / 3)
    model = search.prune(search.grow())
    sizes = {effect: model.measure(effect) for effect in model.blocks}
    return Shifts(
        means, sizes, means.shot_noise(model.fit.expected), model.fit.scatter, not model.fit.freedom
    )


@dataclass(frozen=True, eq=False)
class _Model:
    """The design's columns for each effect, and their fit. The qubit's letters come last."""

    blocks: dict[Effect, np.ndarray]
    fit: Fit

    def columns(self, effects: Collection[Effect]) -> np.ndarray:
        widths = [block.shape[1] for block in self.blocks.values()]
        return np.flatnonzero(np.repeat([effect in effects for effect in self.blocks], widths))

    def chance(self, effects: Collection[Effect]) -> float:
        return self.fit.chance(self.columns(effects))[1]

    def measure(self, effect: Effect) -> Measure:
        columns = self.columns([effect])
        values, roots = self.fit.coefficients[columns], self.fit.inverse[columns]
        covariance = roots @ roots.T
        statistic, chance = self.fit.chance(columns)
        if self.fit.scatter and chance > 0:
            statistic = scipy.special.chdtri(len(columns), chance)
        return Measure(
            max(float(values @ values - covariance.trace()), 0.0),
            float(4 * values @ covariance @ values + 2 * np.sum(covariance**2)),
            significance(statistic, len(columns)),
        )


class _Search:
    """The stepwise choice of one column's effects."""

    def __init__(
        self,
        tallies: PairTallies,
        column: int,
        means: Means,
        neighbours: Sequence[Sequence[int]],
        level: float,
    ) -> None:
        self._vectors, self._column = tallies.bloch_vectors, column
        self._neighbours, self._level = set(neighbours[column]), level
        reached = [column]
        for _ in range(_MOST_NEARBY):
            reached += [other for one in reached for other in neighbours[one]]
            reached = list(dict.fromkeys(reached))[: _MOST_NEARBY + 1]
        self._nearby = reached[1:]
        self._means, self._preparations = means, tallies.letters
        letters = tallies.indicators[:, column]
        self._letters = letters[:, letters.any(axis=0)]
        x, y, z = self._vectors[:, :, column]
        # |0><0|, |1><1|, X and Y, each of norm 1.
        self._operators = np.array([(1 + z) / 2**0.5, (1 - z) / 2**0.5, x, y])
        self._kinds = (False, True) if tallies.alphabet.max() > 1 else (False,)
        spare = len(letters) - self._letters.shape[1]
        self._room = spare if tallies.width <= _WIDEST_SATURATED else spare * (1 - _FREE_SHARE)

    def grow(self) -> _Model:
        """Add the most convincing effect, for as long as there is one."""
        model, trials = self._fit({}, self._means.baseline), _TRIALS
        while len(model.blocks) < _MOST_EFFECTS:
            fit, offers = model.fit, []
            room = self._room - sum(block.shape[1] for block in model.blocks.values())
            for effect in self._candidates(model.blocks, fit.roots, fit.residuals):
                gain, block = _gain(self._rows(effect), fit.roots, fit.basis, fit.residuals)
                if not 0 < block.shape[1] <= room:
                    continue
                chance = scipy.special.chdtrc(block.shape[1], gain)
                fails = chance > self._level_of(effect, model.blocks)
                fair = max(block.shape[1], fit.freedom / (_TRIALS + 1))
                if not fails or (trials and fit.scatter and gain > fair):
                    offers.append((fails, -significance(gain, block.shape[1]), effect, block))
            if not offers:
                break
            fails, _, effect, block = min(offers, key=lambda offer: offer[:3])
            trials -= int(fails)
            model = self._fit({**model.blocks, effect: block}, fit.expected)
        return model

    def prune(self, model: _Model) -> _Model:
        """Drop the least convincing effect, for as long as one fails."""
        while dropped := self._failing(model):
            blocks = {key: block for key, block in model.blocks.items() if key not in dropped}
            model = self._fit(blocks, model.fit.expected)
        return model

    def _failing(self, model: _Model) -> list[Effect]:
        chances = {effect: model.chance([effect]) for effect in model.blocks}
        weak = [effect for effect in chances if chances[effect] > effect.level]
        if weak:
            return [max(weak, key=chances.__getitem__)]
        strangers = sorted(sources_of(chances) - self._neighbours)
        groups = {source: [e for e in chances if source in e.sources] for source in strangers}
        strangers.sort(key=lambda source: model.chance(groups[source]), reverse=True)
        # The weakest r strangers were the best of about width^r sets, so they face a stricter test.
        for count in range(1, len(strangers) + 1):
            together = [effect for source in strangers[:count] for effect in groups[source]]
            if model.chance(together) > self._level / self._vectors.shape[2] ** (count - 1):
                return groups[strangers[0]]
        return next((groups[s] for s in strangers if self._has_rival(model, s)), [])

    def _has_rival(self, model: _Model, source: int) -> bool:
        """In a hash family, other qubits share most of a source's preparations."""
        roots = model.fit.roots
        rest = {e: block for e, block in model.blocks.items() if source not in e.sources}
        basis = np.linalg.qr(np.hstack([*rest.values(), self._letters]) * roots[:, None])[0]
        residuals = self._residuals(roots, basis)
        explained = model.fit.chance(model.columns(model.blocks.keys() - rest))[0]
        return self._is_aliased(model, source) or any(
            _gain(self._rows(rival), roots, basis, residuals)[0] > explained - _LEAD_OVER_RIVALS
            for rival in self._candidates(rest, roots, residuals, barred=[source])
        )

    def _is_aliased(self, model: _Model, source: int) -> bool:
        """Whether a joint effect of the nearest linked qubits could stand in for a source.

        Once the qubit is seen to be coherent, that effect may be any function of their states.
        """
        coherent = any(effect.coherent for effect in model.blocks)
        near = self._nearby if coherent else self._nearby[: int(np.log2(self._room / 2 + 1))]
        if source in self._nearby or not near:
            return False
        if coherent:
            first, cells = distinct_rows(self._preparations[:, [self._column, *near]])
            others = [np.eye(len(first))[cells]]
        else:
            sizes = range(1, len(near) + 1)
            subsets = (subset for size in sizes for subset in itertools.combinations(near, size))
            others = [self._rows(Effect(sources, False)).T for sources in subsets]
        others += [block for e, block in model.blocks.items() if source not in e.sources]
        roots = model.fit.roots
        design = np.hstack([*others, self._letters]) * roots[:, None]
        basis = scipy.linalg.orth(design, _LEAST_NORM**0.5)
        rows = np.vstack([self._rows(e) for e in model.blocks if source in e.sources])
        gain, block = _gain(rows, roots, basis, self._residuals(roots, basis))
        return not block.size or scipy.special.chdtrc(block.shape[1], gain) > _RIVAL_LEVEL

    def _residuals(self, roots: np.ndarray, basis: np.ndarray) -> np.ndarray:
        weighted = roots * self._means.values
        return weighted - basis @ (weighted @ basis)

    def _candidates(
        self,
        present: Collection[Effect],
        roots: np.ndarray,
        residuals: np.ndarray,
        barred: Sequence[int] = (),
    ) -> list[Effect]:
        """The effects of known sources, and of the other columns that best match the residuals."""
        active = sorted(sources_of(present))
        known = sorted({*active, *self._neighbours})
        effects = [Effect((source,), coherent) for source in known for coherent in self._kinds]
        effects += [Effect(pair, False) for pair in itertools.combinations(active, 2)]
        weighted, heights = self._operators * roots, self._vectors[2]

        def scores(rows: np.ndarray, vectors: np.ndarray) -> np.ndarray:
            """``[..., row, column]``: the χ² of each product, if it were fitted alone."""
            return ((rows * residuals) @ vectors) ** 2 / (rows**2 @ vectors**2 + _LEAST_NORM)

        def best(by_column: np.ndarray, without: list[int]) -> list[int]:
            by_column[[self._column, *barred, *without]] = -1
            return [int(by_column.argmax())] if by_column.max() >= 0 else []

        classical = scores(weighted[:2], heights).sum(axis=0)
        if True in self._kinds:
            coherent = scores(weighted, self._vectors).sum(axis=(0, 1)) - classical
            effects += [Effect((source,), True) for source in best(coherent, known)]
        effects += [Effect((source,), False) for source in best(classical, known)]
        for first in active:
            joint = scores(weighted[:2] * heights[:, first], heights).sum(axis=0)
            effects += [Effect(tuple(sorted((first, s))), False) for s in best(joint, active)]
        return [effect for effect in effects if effect not in present]

    def _rows(self, effect: Effect) -> np.ndarray:
        """``[string, circuit]``: the values of an effect's Pauli strings."""
        if not effect.coherent:
            return self._operators[:2] * self._vectors[2][:, effect.sources].prod(axis=1)
        x, y, z = self._vectors[:, :, effect.sources[0]]
        return np.vstack([self._operators * x, self._operators * y, self._operators[2:] * z])

    def _level_of(self, effect: Effect, present: Collection[Effect]) -> float:
        if set(effect.sources) - self._neighbours - sources_of(present):
            return self._level
        return effect.level

    def _fit(self, blocks: dict[Effect, np.ndarray], expected: np.ndarray) -> _Model:
        design = np.hstack([*blocks.values(), self._letters])
        return _Model(blocks, Fit.of(self._means, design, expected, _SCATTER_LEVEL))


def _gain(
    rows: np.ndarray, roots: np.ndarray, basis: np.ndarray, residuals: np.ndarray
) -> tuple[float, np.ndarray]:
    """The χ² that ``rows[string, circuit]`` would remove, and their part that the basis lacks."""
    weighted = rows * roots
    gram, overlap = weighted @ weighted.T, weighted @ basis
    norms, directions = np.linalg.eigh(gram - overlap @ overlap.T)
    kept = norms > _LEAST_NORM * gram.trace()
    gain = np.sum((weighted @ residuals @ directions[:, kept]) ** 2 / norms[kept])
    return float(gain), rows.T @ directions[:, kept]
