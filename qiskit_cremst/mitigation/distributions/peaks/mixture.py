r"""A prior for true strings: peaks, each spread by gate noise, and a background.

.. math:: P(y) = w_0\, q(y) + \sum_k w_k \sum_x A(y|x)\,
    [(1 - \pi)\, \delta_{x, c_k} + \pi B(x|c_k)]

Peak k has the centre :math:`c_k` and the weight :math:`w_k`. In a share π of its shots gate noise B
flips each bit by itself, at a rate that depends on the bit and its value. q is the background:
a Chow-Liu tree on the bits as read, :math:`q(y) = \prod_i q(y_i | y_{\text{parent}(i)})`. It only
competes with the peaks for shots, so it need not be free of readout errors.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..channel import Channel, row_blocks
from ..draws import draw_evenly, string_keys

# No detector is known well enough to rule an outcome out, and logarithms need a floor.
_LEAST_CHANCE = 1e-9
# Likelihood ratios stop here, where float32 products would turn slow and subnormal.
_LEAST_EXPONENT = -50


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
    def one_hot(self) -> np.ndarray:
        return self.channel.one_hot(self.bits)

    @cached_property
    def unbiased(self) -> np.ndarray:
        return self.channel.unbiased_bits(self.bits)

    def background_logs(self, memberships: np.ndarray) -> np.ndarray:
        """``log q`` of each row, under a tree that is fitted to the other half.

        A tree that had seen a row would outbid the peaks for it by overfitting.
        """
        halves, weights = (slice(self.half), slice(self.half, None)), memberships * self.counts
        trees = [Tree.fit(self.bits[rows], weights[rows], self.channel) for rows in halves[::-1]]
        return np.concatenate(
            [
                tree.log_likelihoods(self.bits[rows])
                for tree, rows in zip(trees, halves, strict=True)
            ]
        )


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
        """``B[group, true outcome, the centre's outcome]`` of each of the channel's stacks."""
        found = []
        for stack in self.channel.by_size:
            rates = np.minimum(self.rates[stack.bits, stack.columns[:, None]] / self.share, 0.5)
            is_kept = stack.bits[:, None] == stack.bits
            found.append(np.where(is_kept, 1 - rates[:, None], rates[:, None]).prod(axis=3))
        return found

    @cached_property
    def sharp_logs(self) -> list[np.ndarray]:
        """``log A`` of each stack."""
        return [_log(stack.matrices) for stack in self.channel.by_size]

    @cached_property
    def noisy_logs(self) -> list[np.ndarray]:
        """``log AB`` of each stack."""
        stacks = zip(self.channel.by_size, self.flips, strict=True)
        return [_log(stack.matrices @ flips) for stack, flips in stacks]

    def log_likelihoods(self, one_hot: np.ndarray, centres: np.ndarray) -> np.ndarray:
        """``float32[peak, row]``."""
        noisy = self._table(self.noisy_logs, centres) @ one_hot.T
        if self.share == 1:
            return noisy
        sharp = self._table(self.sharp_logs, centres) @ one_hot.T
        # Not np.logaddexp, which takes several times as long as all the rest.
        sharp -= noisy
        ratios = np.exp(sharp.clip(_LEAST_EXPONENT, -_LEAST_EXPONENT, out=sharp), out=sharp)
        ratios *= np.float32(1 - self.share)
        ratios += np.float32(self.share)
        noisy += np.log(ratios, out=ratios)
        return noisy

    def draw(self, raw: np.ndarray, centres: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A true string from the posterior of each shot, given its centre."""
        if not self.rates.any():
            return centres
        true, log_odds = np.empty_like(centres), np.zeros(len(raw))
        for stack, flips in zip(self.channel.by_size, self.flips, strict=True):
            for columns, noise in zip(stack.columns, flips, strict=True):
                group = self.channel.groups[self.channel.group_of[columns[0]]]
                pairs = group.outcomes(raw).astype(np.intp) * len(noise) + group.outcomes(centres)
                log_odds += (_log(group.matrix @ noise) - _log(group.matrix)).ravel()[pairs]
                present = np.bincount(pairs) > 0
                read, centre = np.divmod(np.flatnonzero(present), len(noise))
                chances = (group.matrix[read] + _LEAST_CHANCE) * noise.T[centre]
                group.write(true, draw_evenly(chances, (np.cumsum(present) - 1)[pairs], rng))
        odds = self.share * np.exp(log_odds.clip(None, -_LEAST_EXPONENT))
        is_sharp = rng.random(len(raw)) * (odds + 1 - self.share) > odds
        true[is_sharp] = centres[is_sharp]
        return true

    def _table(self, logs: list[np.ndarray], centres: np.ndarray) -> np.ndarray:
        """``[peak, cell]``: the log-likelihood of each group's outcome."""
        table = np.empty((len(centres), self.channel.starts[-1]), np.float32)
        for stack, log in zip(self.channel.by_size, logs, strict=True):
            table[:, stack.cells] = log[np.arange(len(log)), :, stack.outcomes(centres)]
        return table


@dataclass(frozen=True, eq=False)
class Mixture:
    """A prior, with the likelihoods of a sample under it. The background is the last component.

    Attributes:
        centres: ``uint8[peak, column]``.
        weights: ``float32[component]``.
        logs: ``float32[component, row]``, the log-likelihoods.
    """

    sample: Sample
    noise: GateNoise
    centres: np.ndarray
    weights: np.ndarray
    logs: np.ndarray

    @cached_property
    def _scaled(self) -> tuple[np.ndarray, np.ndarray]:
        top = self.logs.max(axis=0)
        ratios = self.logs - top
        return np.exp(np.maximum(ratios, _LEAST_EXPONENT, out=ratios), out=ratios), top

    @cached_property
    def row_logs(self) -> np.ndarray:
        """``log P(y)`` of each row."""
        ratios, top = self._scaled
        return np.log(self.weights @ ratios) + top

    @cached_property
    def log_likelihood(self) -> float:
        return float(self.row_logs.astype(float) @ self.sample.counts)

    @cached_property
    def memberships(self) -> np.ndarray:
        """``[component, row]``: the chance that a row comes from a component."""
        memberships = self._scaled[0] * self.weights[:, None]
        memberships /= memberships.sum(axis=0)
        return memberships

    def reweighted(self, steps: int) -> Mixture:
        """After some steps of expectation maximisation on the weights."""
        ratios, weights = self._scaled[0], self.weights
        shares = self.sample.counts / np.float32(self.sample.shots)
        for _ in range(steps):
            weights, last = weights * (ratios @ (shares / (weights @ ratios))), weights
            np.maximum(weights, _LEAST_CHANCE, out=weights)
            if np.abs(weights - last).max() * self.sample.shots < 0.05:
                break
        result = replace(self, weights=weights)
        vars(result)["_scaled"] = self._scaled
        return result

    def keeping(self, peaks: np.ndarray) -> Mixture:
        """With only the peaks that a mask marks."""
        kept = np.append(peaks, True)
        weights = self.weights[kept] / self.weights[kept].sum()
        return Mixture(self.sample, self.noise, self.centres[peaks], weights, self.logs[kept])

    def adding(self, centres: np.ndarray, weights: np.ndarray) -> Mixture:
        """With further peaks."""
        logs = np.concatenate([self.noise.log_likelihoods(self.sample.one_hot, centres), self.logs])
        weights = np.concatenate([weights, self.weights], dtype=np.float32)
        centres = np.concatenate([centres, self.centres])
        return Mixture(self.sample, self.noise, centres, weights / weights.sum(), logs)

    def with_noise(self, noise: GateNoise) -> Mixture:
        if not noise.rates.any() and not self.noise.rates.any():
            return self
        logs = noise.log_likelihoods(self.sample.one_hot, self.centres)
        return replace(self, noise=noise, logs=np.concatenate([logs, self.logs[-1:]]))

    def with_background(self, memberships: np.ndarray) -> Mixture:
        """With the background fitted to this share of each row."""
        logs = self.sample.background_logs(memberships)
        return replace(self, logs=np.concatenate([self.logs[:-1], [logs]]))

    def with_flat_background(self) -> Mixture:
        """With all strings equally likely in the background."""
        logs = np.full_like(self.logs[-1], -np.log(2) * self.sample.channel.width)
        return replace(self, logs=np.concatenate([self.logs[:-1], [logs]]))

    def components(self, others: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A component from the posterior of each shot of the sample, and then of other shots."""
        sample, channel = self.sample, self.sample.channel
        drawn = [draw_evenly(self.memberships.T, sample.rows, rng)]
        if len(others):
            tree = Tree.fit(sample.bits, self.memberships[-1] * sample.counts, channel)
        for rows in row_blocks(len(others), max(len(self.weights), channel.starts[-1])):
            logs = self.noise.log_likelihoods(channel.one_hot(others[rows]), self.centres)
            logs = np.concatenate([logs, [tree.log_likelihoods(others[rows])]])
            logs += np.log(self.weights)[:, None]
            odds = np.exp(np.maximum(logs - logs.max(axis=0), _LEAST_EXPONENT)).cumsum(axis=0)
            drawn.append((odds[:-1] < odds[-1] * rng.random(odds.shape[1])).sum(axis=0))
        return np.concatenate(drawn)


def _log(matrix: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(matrix, _LEAST_CHANCE), dtype=np.float32)
