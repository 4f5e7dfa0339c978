r"""The masks to run, and their weights.

A value is :math:`\sum_m w_m f_m` over the masks m, and each mask that is run is a
*stratum*, with shots in proportion to the size that its weight is expected to have. The empty mask
and those of one error, or of two neighbours', are run unless they are too many. Of the others, n
are drawn with the chances :math:`\pi_m`, and count :math:`1 / n \pi_m` times.

The references give each parity u of a layer's misreadings e its scale factor
:math:`\lambda(u) = \operatorname{E} (-1)^{u \cdot e}`, whatever the crosstalk. Layers are
independent, so their factors multiply. With the h hard forms H and a term's sign s (see
`propagation`), the weights

.. math:: w_m = 2^{-h} \sum_\chi (-1)^{\chi \cdot Hm} / \lambda(\chi H + s)

make :math:`\sum_m w_m \operatorname{E} f(e + m) = f(0)`. Without hard forms, that is one division.
Many forms are split into blocks whose weights multiply; the error holds the crosstalk that is cut.
"""

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from ...core.pauli import FLIP, digits, is_flipped, plain_basis, walsh
from ...core.sparse import incidence
from ...designs.frames import frame_vectors, frames
from ..methods.symmetrized.references import LEAST_SIGNIFICANCE
from .steering import FLIPPED, MASKED, PHASED, Layer

# Each of these frames is a circuit of its own. They cancel the pair terms of any eight columns.
_FRAME_BITS = 4
FRAMES = 2**_FRAME_BITS
# Two neighbours flip together at about this share of their own rates.
_JOINT = 0.1
# Up to so many forms have all their masks run, and up to so many are weighted as one block.
_MOST_LISTED_FORMS, MOST_FORMS = 4, 10
_LEAST_DRAWS, _MOST_DRAWS, _PROPOSALS = 8, 256, 1024
# At fewer errors a shot, too few proposals would have several.
_LEAST_PROPOSED_ERRORS = 0.3
# A stratum that is lighter than this needs no second frame. All strata share this much evenly.
_LIGHT, _EVEN_SHARE = 0.005, 0.02


class Strata(NamedTuple):
    """Masks, the empty one first; how many each stands for if drawn, or 0; shares of the shots."""

    masks: np.ndarray
    counts: np.ndarray
    shares: np.ndarray


def overhead_of(columns: Any, rates: np.ndarray) -> float:
    """About the factor on the shots, for the worst of these sets of columns."""
    return float(np.exp(min(np.max(columns @ (-2 * np.log1p(-2 * rates))), 99)))


def choose_strata(
    hard: np.ndarray, layers: Sequence[Layer], rates: np.ndarray, shots: float, rng: Generator
) -> Strata:
    """For the forms ``hard``, and so many shots in all."""
    forms, width = hard.shape
    chances = (1 - np.exp(hard @ np.log1p(-2 * rates))) / 2
    first, second = _neighbours(layers).T
    single = np.vstack([hard.T, (hard[:, first] ^ hard[:, second]).T])
    odds = np.append(rates, _JOINT * np.sqrt(rates[first] * rates[second]))
    if forms > min(_MOST_DRAWS / 4, shots / 32 + _MOST_LISTED_FORMS):
        single, odds = single[:0], odds[:0]
    listed = np.arange(2**forms if forms <= _MOST_LISTED_FORMS else 1)
    classes = np.vstack([digits(listed, 2, forms).astype(np.uint8), single])
    classes, place = np.unique(classes, axis=0, return_inverse=True)
    in_product, counts = np.exp(classes @ np.log(chances / (1 - chances))), np.zeros(len(classes))
    sizes = np.maximum(np.bincount(place[len(listed) :], odds, len(classes)), in_product)
    if len(classes) < 2**forms:
        rest = 1 - in_product.sum() * np.prod(1 - chances)
        # The scatter among the drawn masks is then a small part of the shot noise.
        draws = int(np.clip(shots * rest**2, _LEAST_DRAWS, min(_MOST_DRAWS, shots / 32 + 8)))
        sizes = np.append(sizes, np.full(draws, rest / np.prod(1 - chances) / draws))
        chances *= max(1, _LEAST_PROPOSED_ERRORS / chances.sum())
        known, drawn = set(map(bytes, classes)), list[np.ndarray]()
        while len(drawn) < draws:
            proposals = (rng.random((_PROPOSALS, forms)) < chances).astype(np.uint8)
            drawn += [row for row in proposals if bytes(row) not in known]
        classes = np.vstack([classes, *drawn[:draws]])
        likely = np.where(classes, chances, 1 - chances).prod(axis=1)
        counts = np.append(counts, (1 - likely[:-draws].sum()) / (draws * likely[-draws:]))
    # The sampler returns the empty mask's shots, and so the others cost as many again at most.
    sizes[0] = max(1, sizes[1:].sum())
    masks = np.zeros((len(classes), width), np.uint8)
    masks[:, hard.argmax(axis=1)] = classes
    return Strata(masks, counts, (1 - _EVEN_SHARE) * sizes / sizes.sum() + _EVEN_SHARE / len(sizes))


def steering_frames(layers: Sequence[Layer], rng: Generator) -> np.ndarray:
    """Steering codes ``[frame, column]``. Frames 2k and 2k + 1 have opposite flips."""
    pairs, width = _neighbours(layers), sum(map(len, layers))
    vectors = frame_vectors(width, _FRAME_BITS, 4 * pairs + 3, np.ones(len(pairs)), 0.1)
    gates = frames(vectors, _FRAME_BITS) ^ rng.integers(2, size=(width, 2))
    return (gates @ [FLIPPED, PHASED]).astype(np.uint8)


def stratified(
    codes: np.ndarray, shots: np.ndarray, strata: Strata, steering: np.ndarray, rng: Generator
) -> Iterator[tuple]:
    """Each stratum's number, count, final and steering codes and shots, from the empty mask's."""
    bases = np.flatnonzero(np.diff(plain_basis(codes), axis=0).any(axis=1)) + 1
    for stratum, share in enumerate(strata.shares / strata.shares[0]):
        for own, each in zip(np.split(codes, bases), np.split(shots, bases), strict=True):
            if is_thinned := share < 1 / 2 or strata.counts[stratum]:
                own = rng.permutation(own)[: max(1, round(share * len(own) / 2))]
                if share > _LIGHT and not strata.counts[stratum]:
                    opposite = np.where(is_flipped(own), own - FLIP, own + FLIP)
                    own = np.stack([own, opposite], axis=1).reshape(-1, own.shape[1])
            chosen = steering[np.arange(len(own)) % FRAMES ^ rng.integers(FRAMES)]
            masked = chosen ^ strata.masks[stratum] * np.uint8(FLIPPED | MASKED)
            shares = share * (each.sum() / len(own) if is_thinned else each)
            yield stratum, strata.counts[stratum], own, masked, shares


def _neighbours(layers: Sequence[Layer]) -> np.ndarray:
    starts = accumulate(map(len, layers), initial=0)
    pairs = [(k, k + 1) for a, b in pairwise(starts) for k in range(a, b - 1)]
    return np.array(pairs, int).reshape(-1, 2)


class Misreads:
    """A layer's patterns of errors, their shots, and its excited populations with variances."""

    def __init__(self, patterns: np.ndarray, counts: np.ndarray, excited: np.ndarray) -> None:
        self.patterns, self.counts, self.excited = patterns, counts, excited
        self.shots = counts.sum()
        # An error that was never seen is as uncertain as half a shot.
        self.shares, self.spreads = counts / self.shots, np.sqrt(counts.clip(0.5)) / self.shots

    def joint_rate(self, columns: slice) -> float:
        """The sum of the significant covariances between these columns and the later ones."""
        both = (self.patterns.T * self.shares) @ self.patterns
        excess = np.abs(both - np.outer(both.diagonal(), both.diagonal()))
        excess *= excess**2 * self.shots > LEAST_SIGNIFICANCE**2 * both.clip(1 / self.shots)
        return excess[columns, columns.stop :].sum()


class _Part:
    """Some columns of a layer. Its factors ``[χ, term]`` as ``seen``, and as true ``scales``."""

    def __init__(self, layer: Misreads, own: slice, hard: np.ndarray, signs: np.ndarray) -> None:
        self.layer, self._own, self._signs, self._walsh = layer, own, signs, walsh(len(hard))
        patterns, size = layer.patterns[:, own].astype(np.float32), len(self._walsh)
        self._classes = (patterns @ hard.T % 2 @ 2 ** np.arange(len(hard))).astype(int)
        self._signed = 1 - 2 * (patterns @ signs.T % 2)
        sums = (incidence(self._classes[:, None], size).T * layer.shares) @ self._signed
        self.seen = (self._walsh @ sums).clip(1e-9)
        self._parities = digits(np.arange(size), 2, len(hard)) @ hard % 2
        logs = np.log1p(-2 * layer.excited[0, own])
        self.scales = self.seen / np.exp(self._parities * logs @ (1.0 - 2 * signs.T) + signs @ logs)

    def errors(self, slopes: np.ndarray) -> np.ndarray:
        """``[term, noise]``, from the values' derivatives by the logarithms of the scales."""
        by_pattern = (self._walsh @ (slopes / self.seen))[self._classes] * self._signed
        by_pattern -= self.layer.shares @ by_pattern
        by_column = slopes.T @ self._parities * (1.0 - 2 * self._signs)
        by_column += slopes.sum(axis=0)[:, None] * self._signs
        excited = np.diag(2 * np.sqrt(self.layer.excited[1]))[self._own]
        return np.hstack([by_pattern.T * self.layer.spreads, by_column @ excited])


class Weights:
    """The ``values[stratum, term]``, for terms with these signs in a circuit with these layers.

    A term's overhead is the square of its entry in ``norms``, the summed sizes of all its weights.
    It is ``lost``, with weights of 0, if the references could not tell 1/norm from zero.
    """

    def __init__(
        self, layers: Sequence[Misreads], hard: np.ndarray, signs: np.ndarray, strata: Strata
    ) -> None:
        starts = np.cumsum([0, *(layer.patterns.shape[1] for layer in layers)])
        firsts, edges = hard.argmax(axis=1), starts[[0, -1]]
        if len(hard) > MOST_FORMS:
            by_layer = np.split(firsts, np.searchsorted(firsts, starts))
            edges = np.union1d(starts, np.hstack([f[MOST_FORMS::MOST_FORMS] for f in by_layer]))
        self._drawn, self._blocks, self._cut = strata.counts > 0, [], 0.0
        self.norms, factors = np.ones(len(signs)), []
        for low, high in pairwise(edges):
            forms, parts = hard[(low <= firsts) & (firsts < high)], []
            for layer, (start, stop) in zip(layers, pairwise(starts), strict=True):
                if (a := max(low, start)) < (b := min(high, stop)):
                    own = slice(a - start, b - start)
                    parts.append(_Part(layer, own, forms[:, a:b], signs[:, a:b]))
                    self._cut += layer.joint_rate(own) if b < stop else 0
            inverse = 1 / np.prod([part.scales for part in parts], axis=0).clip(1e-9)
            weights = walsh(len(forms)) @ inverse / len(inverse)
            classes = strata.masks[:, forms.argmax(axis=1)] @ 2 ** np.arange(len(forms))
            self._blocks.append((parts, inverse, classes))
            self.norms = np.minimum(self.norms * np.abs(weights).sum(axis=0), 1e100)
            factors.append(weights[classes])
        self.lost = (self.norms**2 - 1) * LEAST_SIGNIFICANCE**2 > min(one.shots for one in layers)
        counts = np.where(self._drawn, strata.counts, 1)[:, None]
        self._factors = np.array([*factors, counts * np.ones(len(signs))]) * ~self.lost
        self.values = self._factors.prod(axis=0)
        # The sum of all weights is known, so a drawn mask counts only by how it differs from none.
        total = np.prod([inverse[0] for _, inverse, _ in self._blocks], axis=0)
        self.values[0] += total * ~self.lost - self.values.sum(axis=0)

    def errors(self, means: np.ndarray, variances: np.ndarray) -> dict[Misreads | None, np.ndarray]:
        """The slopes ``[term, noise]`` of the weighted ``means[stratum, term]`` by unit noises.

        They go by the layer whose references have them. Under ``None`` are those of the cut and of
        the draws, less what the means' own ``variances`` account for.
        """
        # A joint flip moves a value by up to four times its rate, and typically by half of that.
        others = [2 * self._cut * np.abs(self.values * means).sum(axis=0) / self.norms]
        if draws := self._drawn.sum():
            stacked = np.array([self.values, means - means[0], variances])
            weights, drawn, noise = stacked[:, self._drawn]
            spread = (weights * drawn - np.mean(weights * drawn, axis=0)) / np.sqrt(1 - 1 / draws)
            explained = np.sum(weights**2 * noise, axis=0) / np.sum(spread**2, axis=0).clip(1e-99)
            # The weights' sizes have a known sum, which shows if the draws have missed heavy masks.
            missed = self.norms * ~self.lost - np.abs(self._factors.prod(axis=0)).sum(axis=0)
            missed = np.maximum(missed - 2 * np.sqrt(draws) * np.abs(weights).std(axis=0), 0)
            typical = np.sqrt(np.mean(drawn**2 - noise, axis=0).clip(0))
            others += [*spread * np.sqrt(1 - explained.clip(0, 1)), missed * typical]
        found: dict[Misreads | None, np.ndarray] = {None: np.transpose(others)}
        for block, (parts, inverse, classes) in enumerate(self._blocks):
            rest = np.delete(self._factors, block, axis=0).prod(axis=0) * means
            sums = incidence(classes[:, None], len(inverse)).T @ rest
            slopes = -inverse * (walsh(len(inverse).bit_length() - 1) @ sums) / len(inverse)
            for part in parts:
                found[part.layer] = found.get(part.layer, 0) + part.errors(slopes)
        return found
