r"""A smooth model of the shots that belong to no peak.

It is a Chow-Liu tree on the bits as read, :math:`q(y) = \prod_i q(y_i | y_{\pi(i)})`, where the
parents π span the pairs with the most mutual information. It only competes with the peaks for
shots, so it need not be free of readout errors.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .channel import Channel, row_blocks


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
