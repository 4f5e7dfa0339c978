"""The stepwise choice of the effects that explain one qubit's mean.

Effects are added while they remove a significant χ², and then dropped until each matters given all
the others. A source that no covariance links to the qubit is a *stranger*. It faces a level that
allows for the number of qubits, and must hold against every rival explanation of the same circuits.
"""

import itertools
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from ...core.rows import distinct_rows
from .covariances import Measure, significance
from .effects import Effect, Leftover, Model, Target, sources_of
from .pair_tallies import PairTallies
from .regression import Means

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
# A known source's effect with this many σ is added without the slow scan over all other qubits.
_CLEAR_SIGNIFICANCE = 5
# This bounds the time for a qubit that follows very many others.
_MOST_EFFECTS = 16
# A model with a rate for each circuit explains any drift, so this share of the degrees of freedom
# stays free. Up to three qubits may use all: their complete designs have no circuit to spare.
_FREE_SHARE, _WIDEST_SATURATED = 1 / 3, 3


@dataclass(frozen=True)
class Shifts:
    """One qubit's effects, and the noise around them.

    Attributes:
        means: The data.
        effects: Those that matter.
        shot_noise: ``[circuit]``, a variance.
        scatter: The τ² that the effects leave.
        beyond_scatter: The sources that rates which change at random could not feign.
    """

    means: Means
    effects: dict[Effect, Measure]
    shot_noise: np.ndarray
    scatter: float
    beyond_scatter: frozenset[int]

    @property
    def sources(self) -> set[int]:
        return sources_of(self.effects)


def find_shifts(
    tallies: PairTallies, column: int, neighbours: Sequence[Sequence[int]], level: float
) -> Shifts:
    """The effects on a column. ``level`` is the chance that a given stranger passes falsely.

    ``neighbours[column]`` are known to be linked to it, the most surely first.
    """
    target = Target(tallies, column)
    # A stranger has three ways in: by a classical, a joint or a coherent effect.
    search = _Search(target, neighbours, level / 3)
    model = search.prune(search.grow())
    sizes = {effect: model.measure(effect) for effect in model.blocks}
    noise = target.means.shot_noise(model.solution.expected)
    beyond_scatter = frozenset(
        source
        for source in sources_of(sizes)
        if model.chance_of_scatter([e for e in sizes if source in e.sources]) < level
    )
    return Shifts(target.means, sizes, noise, model.scatter, beyond_scatter)


class _Offer(NamedTuple):
    effect: Effect
    block: np.ndarray
    significance: float
    passes: bool


class _Search:
    def __init__(self, target: Target, neighbours: Sequence[Sequence[int]], level: float) -> None:
        self._target, self._level = target, level
        self._neighbours = set(neighbours[target.column])
        reached = [target.column]
        for _ in range(_MOST_NEARBY):
            reached += [other for one in reached for other in neighbours[one][:_MOST_NEARBY]]
            reached = list(dict.fromkeys(reached))[: _MOST_NEARBY + 1]
        self._nearby = reached[1:]
        self._rotated = bool(target.tallies.alphabet.max() > 1)
        spare = len(target.letters) - target.letters.shape[1]
        saturable = target.tallies.width <= _WIDEST_SATURATED
        self._room = spare if saturable else spare * (1 - _FREE_SHARE)

    def grow(self) -> Model:
        """Add the most convincing effect, for as long as there is one."""
        model, trials = self._target.fit({}, self._target.means.baseline), _TRIALS
        while len(model.blocks) < _MOST_EFFECTS:
            solution = model.solution
            left = Leftover(solution.roots, solution.basis, solution.residuals)
            offers = [*self._offers(self._known_effects(model.blocks), model, left)]
            if not any(offer.significance > _CLEAR_SIGNIFICANCE for offer in offers):
                offers += self._offers(self._new_effects(model.blocks, left), model, left)
            if not (offers := [offer for offer in offers if offer.passes or trials]):
                break
            best = max(offers, key=lambda offer: (offer.passes, offer.significance))
            trials -= not best.passes
            model = self._target.fit({**model.blocks, best.effect: best.block}, solution.expected)
        return model

    def _offers(self, effects: list[Effect], model: Model, left: Leftover) -> Iterator[_Offer]:
        """The effects that pass their test, or else explain a fair share of the scatter."""
        room = self._room - sum(block.shape[1] for block in model.blocks.values())
        linked = self._neighbours | sources_of(model.blocks)
        for effect in effects:
            gain, block = left.gain(self._target.rows(effect))
            if 0 < (freedom := block.shape[1]) <= room:
                level = _level_within_link(effect) if linked >= {*effect.sources} else self._level
                passes = bool(scipy.special.chdtrc(freedom, gain) <= level)
                fair = max(freedom, model.freedom / (_TRIALS + 1))
                if passes or (model.scatter and gain > fair):
                    yield _Offer(effect, block, significance(gain, freedom), passes)

    def prune(self, model: Model) -> Model:
        """Drop the least convincing effect, for as long as one fails."""
        while dropped := self._failing(model):
            blocks = {key: block for key, block in model.blocks.items() if key not in dropped}
            model = self._target.fit(blocks, model.solution.expected)
        return model

    def _failing(self, model: Model) -> list[Effect]:
        # Within a link, τ is taken as known. With few circuits to spare, Fisher's F would let a
        # scatter that passed by chance hide the largest effect.
        chances = {
            effect: scipy.special.chdtrc(block.shape[1], model.test([effect])[0])
            for effect, block in model.blocks.items()
        }
        weak = [effect for effect in chances if chances[effect] > _level_within_link(effect)]
        if weak:
            return [max(weak, key=chances.__getitem__)]
        strangers = sorted(sources_of(chances) - self._neighbours)
        groups = {source: [e for e in chances if source in e.sources] for source in strangers}
        strangers.sort(key=lambda source: model.test(groups[source])[1], reverse=True)
        # The weakest r strangers were the best of about width^r sets, so they face a stricter test.
        for count in range(1, len(strangers) + 1):
            together = [effect for source in strangers[:count] for effect in groups[source]]
            if model.test(together)[1] > self._level / self._target.tallies.width ** (count - 1):
                return groups[strangers[0]]
        doubted = (s for s in strangers if self._has_rival(model, s) or self._is_aliased(model, s))
        return next((groups[source] for source in doubted), [])

    def _has_rival(self, model: Model, source: int) -> bool:
        """In a hash family, other qubits share most of a source's preparations."""
        rest = {e: block for e, block in model.blocks.items() if source not in e.sources}
        left = self._target.leftover(rest.values(), model.solution.roots)
        explained = model.test(model.blocks.keys() - rest)[0]
        return any(
            left.gain(self._target.rows(rival))[0] > explained - _LEAD_OVER_RIVALS
            for rival in (*self._known_effects(rest), *self._new_effects(rest, left, [source]))
        )

    def _is_aliased(self, model: Model, source: int) -> bool:
        """Whether a source adds nothing to the joint effects of the nearest linked qubits.

        Once the qubit is seen to be coherent, those may be any function of their states. Otherwise
        they are classical, and of as many qubits as the circuits leave room for.
        """
        target, coherent = self._target, any(effect.coherent for effect in model.blocks)
        near = self._nearby if coherent else self._nearby[: int(np.log2(self._room / 2 + 1))]
        if source in self._nearby or not near:
            return False
        if coherent:
            first, cells = distinct_rows(target.tallies.letters[:, [target.column, *near]])
            others = [np.eye(len(first))[cells]]
        else:
            sizes = range(1, len(near) + 1)
            subsets = (subset for size in sizes for subset in itertools.combinations(near, size))
            others = [target.rows(Effect(sources, False)).T for sources in subsets]
        others += [block for e, block in model.blocks.items() if source not in e.sources]
        rows = np.vstack([target.rows(e) for e in model.blocks if source in e.sources])
        gain, block = target.leftover(others, model.solution.roots).gain(rows)
        return not block.size or scipy.special.chdtrc(block.shape[1], gain) > _RIVAL_LEVEL

    def _known_effects(self, present: Collection[Effect]) -> list[Effect]:
        """The further effects of the linked columns."""
        active = sorted(sources_of(present))
        kinds = (False, True) if self._rotated else (False,)
        effects = [
            Effect((s,), kind) for s in sorted({*active, *self._neighbours}) for kind in kinds
        ]
        effects += [Effect(pair, False) for pair in itertools.combinations(active, 2)]
        return [effect for effect in effects if effect not in present]

    def _new_effects(
        self, present: Collection[Effect], left: Leftover, barred: Sequence[int] = ()
    ) -> list[Effect]:
        """For each kind of effect, that of the new source which best matches the residuals."""
        active, effects = sources_of(present), []
        partners = sorted({*active, *self._neighbours.intersection(self._nearby)})
        scores = self._target.scores(left, partners, coherent=self._rotated)
        scores[:, [self._target.column, *barred, *active]] = -1
        # Each row of the scores is for one effect, less its new source.
        stems = [Effect((), False), *(Effect((s,), False) for s in partners), Effect((), True)]
        for stem, by_column in zip(stems, scores, strict=False):
            by_column[list(stem.sources or self._neighbours)] = -1
            if by_column[best := int(by_column.argmax())] >= 0:
                effects.append(stem._replace(sources=tuple(sorted((*stem.sources, best)))))
        return effects


def _level_within_link(effect: Effect) -> float:
    return _HIGHER_LEVEL if effect.coherent or len(effect.sources) > 1 else _PLAIN_LEVEL
