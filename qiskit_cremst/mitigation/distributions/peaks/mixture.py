r"""A prior for true strings: peaks, each spread by gate noise, and a background.

.. math:: P(y) = w_0\, q(y) + \sum_k w_k \sum_x A(y|x)\,
    [(1 - \pi)\, \delta_{x, c_k} + \pi B(x|c_k)]

Peak k has the centre :math:`c_k` and the weight :math:`w_k`. In a share π of its shots gate noise B
flips each bit by itself, at a rate that depends on the bit and its value. q is the background:
a Chow-Liu tree on the bits as read, :math:`q(y) = \prod_i q(y_i | y_{\text{parent}(i)})`. It only
competes with the peaks for shots, so it need not be free of readout errors.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from ..channel import Channel, row_blocks
from ..draws import draw_evenly, string_keys

# No detector is known well enough to rule an outcome out, and logarithms need a floor.
_LEAST_CHANCE = 1e-9
# Likelihood ratios stop here, where float32 products would turn slow and subnormal.
_LEAST_EXPONENT = -50
# Smaller memberships are left out. Those of a hundred peaks then move a shot's flips by under 0.01.
_LEAST_MEMBERSHIP = 1e-4
# Weights have converged once none moves by this many shots in a step.
_SETTLED_SHOTS = 0.2
# Drawing at least this share of the shots costs nothing, and is safe from rounding.
_LEAST_DRAWN = 0.01


@dataclass(frozen=True, eq=False)
class Tree:
    """``log q(y) = constant + linear · y + Σ_i products[i] y_i y_parents[i]``."""

    parents: np.ndarray
    constant: float
    linear: np.ndarray
    products: np.ndarray

    @classmethod
    def fit(cls, bits: np.ndarray, weights: np.ndarray, channel: Channel) -> Tree:
        """From ``bits[row, column]`` and each row's weight in shots."""
        counted = weights > 1e-3
        rooted = bits[counted] * np.sqrt(weights[counted], dtype=np.float32)[:, None]
        both = (rooted.T @ rooted).astype(float)
        only, total = both.diagonal()[:, None] - both, weights[counted].sum()
        # joint[a, b, i, j] is the chance that bit i is a and bit j is b, with Jeffreys' prior.
        joint = np.array([[total - both - only - only.T, only.T], [only, both]]).clip(0) + 0.5
        joint /= joint.sum(axis=(0, 1))
        given, single = joint / joint.sum(axis=0), joint.sum(axis=1, keepdims=True)
        information = (joint * np.log(given / single)).sum(axis=(0, 1))
        for link in channel.cut_links:
            # The detector correlates these bits, which must not pass for a trait of the state.
            information[link.columns, link.columns[::-1]] = -1
        parents = _spanning_tree(information)
        logs = np.log(given[:, :, np.arange(channel.width), parents])
        logs[:, :, 0] = np.log(single[:, :, 0, 0])
        linear = logs[1, 0] - logs[0, 0] + np.bincount(parents, logs[0, 1] - logs[0, 0], len(both))
        products = logs[1, 1] - logs[1, 0] - logs[0, 1] + logs[0, 0]
        return cls(parents, logs[0, 0].sum(), linear.astype("f4"), products.astype("f4"))

    def log_likelihoods(self, bits: np.ndarray) -> np.ndarray:
        """``float32[row]``."""
        logs = np.full(len(bits), self.constant, np.float32)
        for rows in row_blocks(*bits.shape):
            block = bits[rows]
            logs[rows] += block @ self.linear + (block & block[:, self.parents]) @ self.products
        return logs


def _spanning_tree(gains: np.ndarray) -> np.ndarray:
    """Each node's parent in the heaviest tree, by Prim's algorithm. Node 0 is its own."""
    parents, best = np.zeros(len(gains), int), gains[0].copy()
    outside = np.arange(len(gains)) > 0
    for _ in range(len(gains) - 1):
        node = np.where(outside, best, -np.inf).argmax()
        outside[node] = False
        closer = outside & (gains[node] > best)
        parents[closer], best[closer] = node, gains[node, closer]
    return parents


@dataclass(frozen=True, eq=False)
class Sample:
    """Shots to fit: two random halves, each as its distinct strings.

    Attributes:
        channel: How they were read.
        bits: ``uint8[row, column]``.
        rows: The row of each shot.
        half: The first row of the second half.
    """

    channel: Channel
    bits: np.ndarray
    rows: np.ndarray
    half: int

    @classmethod
    def of(cls, shuffled: np.ndarray, channel: Channel) -> Sample:
        """From shots in random order."""
        keys, middle = string_keys(shuffled), len(shuffled) // 2
        (_, first, early), (_, second, late) = (
            np.unique(part, return_index=True, return_inverse=True)
            for part in (keys[:middle], keys[middle:])
        )
        bits = np.asfortranarray(shuffled[np.concatenate([first, middle + second])])
        return cls(channel, bits, np.concatenate([early, len(first) + late]), len(first))

    @property
    def shots(self) -> int:
        return len(self.rows)

    @cached_property
    def counts(self) -> np.ndarray:
        return np.bincount(self.rows).astype(np.float32)

    @cached_property
    def outcomes(self) -> np.ndarray:
        return self.channel.outcomes(self.bits)

    @cached_property
    def one_hot(self) -> np.ndarray:
        """``float32[row, cell]``, where the cells are the outcomes of one group after the other."""
        starts = np.cumsum([0, *self.channel.sizes])
        hot = np.zeros((len(self.bits), starts[-1]), np.float32)
        np.put_along_axis(hot, self.outcomes.T + starts[:-1], 1, axis=1)
        return hot

    @cached_property
    def unbiased(self) -> np.ndarray:
        return np.ascontiguousarray(self.channel.unbiased_bits(self.bits))

    def background_logs(self, memberships: np.ndarray) -> np.ndarray:
        """``log q`` of each row, under a tree that is fitted to the other half.

        A tree that had seen a row would outbid the peaks for it by overfitting.
        """
        halves, weights = (slice(self.half), slice(self.half, None)), memberships * self.counts
        trees = [Tree.fit(self.bits[rows], weights[rows], self.channel) for rows in halves[::-1]]
        each = zip(trees, halves, strict=True)
        return np.concatenate([tree.log_likelihoods(self.bits[rows]) for tree, rows in each])


@dataclass(frozen=True, eq=False)
class GateNoise:
    """The flips that the circuit itself makes around its peaks.

    Attributes:
        channel: The readout that follows.
        rates: ``[value, column]``, each bit's chance to flip, over all shots of the peaks.
        share: π. Within it, the rates are ``rates / share``.
    """

    channel: Channel
    rates: np.ndarray
    share: float = 1.0

    @classmethod
    def none(cls, channel: Channel) -> GateNoise:
        return cls(channel, np.zeros((2, channel.width)))

    @cached_property
    def flips(self) -> list[np.ndarray]:
        """``B[true outcome, the centre's outcome]`` of each group."""
        found, within = [], np.minimum(self.rates / self.share, 0.5)
        for group in self.channel.groups:
            rates = within[group.bits, group.columns]
            found.append(np.where(group.bits[:, None] == group.bits, 1 - rates, rates).prod(axis=2))
        return found

    @cached_property
    def noisy_logs(self) -> list[np.ndarray]:
        """``log AB`` of each group."""
        return [_log(g.matrix @ b) for g, b in zip(self.channel.groups, self.flips, strict=True)]

    def likelihoods_of(self, centres: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """From ``outcomes[group, row]`` to these peaks' log-likelihoods ``float32[peak, row]``."""
        own = self.channel.outcomes(centres)
        noisy = _summed_logs(self.noisy_logs, own)
        if self.share == 1:
            return noisy
        groups = zip(self.channel.groups, self.noisy_logs, strict=True)
        excess = _summed_logs([_log(group.matrix) - logs for group, logs in groups], own)

        def mixed(outcomes: np.ndarray) -> np.ndarray:
            # Not np.logaddexp, which takes several times as long as all the rest.
            logs = excess(outcomes)
            np.exp(logs.clip(_LEAST_EXPONENT, -_LEAST_EXPONENT, out=logs), out=logs)
            logs *= np.float32(1 - self.share)
            logs += np.float32(self.share)
            return np.add(np.log(logs, out=logs), noisy(outcomes), out=logs)

        return mixed

    def draw(
        self, raw: np.ndarray, centres: np.ndarray, peaks: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """A true string from the posterior of each shot, given its peak."""
        true, changes = centres.T.take(peaks, axis=1).T, []
        log_odds, of_centres = np.zeros(len(raw)), np.zeros(len(centres))
        tables = zip(self.channel.groups, self.flips, self.noisy_logs, strict=True)
        for group, flips, logs in tables:
            read, centre = group.outcomes(raw), group.outcomes(true)
            # A group that is read as its centre has it is seldom anything else, so few are drawn.
            kept = (group.matrix.diagonal() + _LEAST_CHANCE) * flips.diagonal()
            rate = np.clip(1 - np.min(kept / np.exp(logs.diagonal())), _LEAST_DRAWN, 1)
            is_drawn = read != centre
            is_drawn[rng.choice(len(raw), rng.binomial(len(raw), rate), replace=False)] = True
            rows, odds = np.flatnonzero(is_drawn), logs - _log(group.matrix)
            read, centre = read[rows], centre[rows]
            of_centres += odds.diagonal()[group.outcomes(centres)]
            log_odds[rows] += odds[read, centre] - odds[centre, centre]
            pairs = read.astype(np.intp) * len(flips) + centre
            present = np.bincount(pairs) > 0
            ys, cs = np.divmod(np.flatnonzero(present), len(flips))
            chances = (group.matrix[ys] + _LEAST_CHANCE) * flips.T[cs]
            chances /= (chances.sum(axis=1) * np.where(ys == cs, rate, 1))[:, None]
            chances[np.arange(len(cs)), cs] += 1 - chances.sum(axis=1)
            drawn = draw_evenly(chances.clip(0), (np.cumsum(present) - 1)[pairs], rng)
            changes.append((group, rows[drawn != centre], drawn[drawn != centre]))
        odds = self.share * np.exp((log_odds + of_centres[peaks]).clip(None, -_LEAST_EXPONENT))
        is_noisy = rng.random(len(raw)) * (odds + 1 - self.share) <= odds
        for group, rows, drawn in changes:
            true[rows[is_noisy[rows], None], group.columns] = group.bits[drawn[is_noisy[rows]]]
        return true


@dataclass(frozen=True, eq=False)
class Mixture:
    """A prior, with the likelihoods of a sample under it. The background is the last component.

    Attributes:
        centres: ``uint8[peak, column]``.
        weights: ``float32[component]``.
        ratios: ``float32[component, row]``, the likelihoods over ``exp(top[row])``.
    """

    sample: Sample
    noise: GateNoise
    centres: np.ndarray
    weights: np.ndarray
    ratios: np.ndarray
    top: np.ndarray

    @classmethod
    def smooth(cls, sample: Sample) -> Mixture:
        """The background alone."""
        ones, noise = np.ones((1, len(sample.bits)), np.float32), GateNoise.none(sample.channel)
        logs = sample.background_logs(ones[0])
        return cls(sample, noise, sample.bits[:0], ones[0, :1], ones, logs)

    @cached_property
    def _totals(self) -> np.ndarray:
        return self.weights @ self.ratios

    @cached_property
    def row_logs(self) -> np.ndarray:
        """``log P(y)`` of each row."""
        return np.log(self._totals) + self.top

    @cached_property
    def log_likelihood(self) -> float:
        return float(self.row_logs.astype(float) @ self.sample.counts)

    @cached_property
    def background(self) -> np.ndarray:
        """``[row]``: the chance that a row comes from the background."""
        return self.weights[-1] * self.ratios[-1] / self._totals

    @cached_property
    def memberships(self) -> scipy.sparse.csr_array:
        """``[component, row]``: the chance that a row comes from a component."""
        least = np.float32(_LEAST_MEMBERSHIP) * self._totals
        pairs = zip(self.weights, self.ratios, strict=True)
        held = [np.flatnonzero(weight * ratios > least) for weight, ratios in pairs]
        rows, sizes = np.concatenate(held), [*map(len, held)]
        owners = np.repeat(np.arange(len(held)), sizes)
        chances = self.weights[owners] * self.ratios[owners, rows] / self._totals[rows]
        return scipy.sparse.csr_array((chances, rows, np.cumsum([0, *sizes])), self.ratios.shape)

    @cached_property
    def owners(self) -> np.ndarray:
        """``[row]``: its likeliest component."""
        held, best = self.memberships.tocoo(), np.zeros(len(self.top), np.float32)
        np.maximum.at(best, held.col, held.data)
        is_best, owners = held.data == best[held.col], np.zeros(len(best), np.intp)
        owners[held.col[is_best]] = held.row[is_best]
        return owners

    def reweighted(self, steps: int) -> Mixture:
        """After some steps of expectation maximisation on the weights."""
        ratios, weights = self.ratios, self.weights
        shares = self.sample.counts / np.float32(self.sample.shots)
        for _ in range(steps):
            weights, last = weights * (ratios @ (shares / (weights @ ratios))), weights
            np.maximum(weights, _LEAST_CHANCE, out=weights)
            if np.abs(weights - last).max() * self.sample.shots < _SETTLED_SHOTS:
                break
        return replace(self, weights=weights)

    def keeping(self, peaks: np.ndarray) -> Mixture:
        """With only the peaks that a mask marks."""
        kept = np.append(peaks, True)
        weights, centres = self.weights[kept] / self.weights[kept].sum(), self.centres[peaks]
        return replace(self, centres=centres, weights=weights, ratios=self.ratios[kept])

    def adding(self, centres: np.ndarray, weights: np.ndarray) -> Mixture:
        """With further peaks."""
        added = self._with_first(self.noise.likelihoods_of(centres)(self.sample.outcomes), 0)
        weights = np.concatenate([weights, self.weights], dtype=np.float32)
        centres = np.vstack([centres, self.centres])
        return replace(added, centres=centres, weights=weights / weights.sum())

    def with_noise(self, noise: GateNoise) -> Mixture:
        if not noise.rates.any() and not self.noise.rates.any():
            return self
        logs = noise.likelihoods_of(self.centres)(self.sample.outcomes)
        return replace(self._with_first(logs, len(logs)), noise=noise)

    def with_background(self, memberships: np.ndarray | None) -> Mixture:
        """With the background fitted to this share of each row, or with all strings as likely."""
        flat, ratios = -np.log(2) * self.sample.channel.width, self.ratios.copy()
        logs = flat if memberships is None else self.sample.background_logs(memberships)
        ratios[-1] = np.exp(np.clip(logs - self.top, _LEAST_EXPONENT, -_LEAST_EXPONENT))
        return replace(self, ratios=ratios)

    def _with_first(self, logs: np.ndarray, replaced: int) -> Mixture:
        """With these log-likelihoods in place of those of the first so many components."""
        old = self.ratios[replaced:]
        top = np.maximum(logs.max(axis=0, initial=-np.inf), self.top + np.log(old.max(axis=0)))
        ratios = np.empty((len(logs) + len(old), len(top)), np.float32)
        floor = np.float32(_LEAST_EXPONENT)
        logs -= top
        np.exp(np.maximum(logs, floor, out=logs), out=ratios[: len(logs)])
        rescaled = ratios[len(logs) :]
        # The floor comes first, since the product could be subnormal.
        scale = np.exp(np.maximum(self.top - top, 1.5 * floor))
        np.maximum(old, np.exp(floor) / scale, out=rescaled)
        rescaled *= scale
        return replace(self, ratios=ratios, top=top)

    def components(
        self, raw: np.ndarray, fitted: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """A component from each shot's posterior. ``fitted`` are the places of the sample's."""
        sample, drawn = self.sample, np.empty(len(raw), np.intp)
        if len(fitted) < len(raw):
            tree = Tree.fit(sample.bits, self.background * sample.counts, sample.channel)
            likelihoods, priors = self.noise.likelihoods_of(self.centres), np.log(self.weights)
            for rows in row_blocks(len(raw), 4 * max(len(priors), raw.shape[1])):
                logs = likelihoods(sample.channel.outcomes(raw[rows]))
                logs += priors[:-1, None]
                rest = tree.log_likelihoods(raw[rows]) + priors[-1]
                # Gumbel's trick, among the peaks that stand any chance.
                least = logs.max(axis=0) + np.float32(np.log(_LEAST_MEMBERSHIP))
                peaks, shots = np.divmod(np.flatnonzero(logs > least), len(rest))
                scores = logs[peaks, shots] + rng.gumbel(size=len(shots))
                best = rest + rng.gumbel(size=len(rest))
                np.maximum.at(best, shots, scores)
                drawn[rows] = len(logs)
                drawn[rows][shots[scores == best[shots]]] = peaks[scores == best[shots]]
        drawn[fitted] = draw_evenly(self.memberships.T, sample.rows, rng)
        return drawn


def _summed_logs(tables: list[np.ndarray], own: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """From outcomes to ``Σ_group tables[group][outcomes[group, row], own[group, peak]]``.

    Peaks mostly agree, so it is a sum that all share plus one product over their other outcomes.
    """
    parts, marks = [], [np.ones((1, own.shape[1]), bool)]
    for table, held in zip(tables, own, strict=True):
        counts = np.bincount(held, minlength=1)
        usual, others = counts.argmax(), np.flatnonzero(counts)
        others = others[others != usual]
        parts.append((table[:, usual].copy(), table.T[others] - table[:, usual]))
        marks.append(held == others[:, None])
    chosen = np.concatenate(marks, dtype=np.float32).T

    def summed(outcomes: np.ndarray) -> np.ndarray:
        terms, start = np.zeros((chosen.shape[1], outcomes.shape[1]), np.float32), 1
        for (shared, others), read in zip(parts, outcomes.astype(np.intp), strict=True):
            terms[0] += shared.take(read)
            others.take(read, axis=1, out=terms[start : start + len(others)], mode="clip")
            start += len(others)
        return chosen @ terms

    return summed


def _log(matrix: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(matrix, _LEAST_CHANCE), dtype=np.float32)
