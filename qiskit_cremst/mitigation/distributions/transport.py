r"""Correcting a broad distribution, one group of bits after the other.

Take the shots that share a *context*: a summary of their bits outside the group. The group's
errors do not depend on it, so among these shots the group's true histogram t follows from the
measured one h by :math:`t = A^{-1} h`. Shots then move from outcome y to x along the net flow

.. math:: F_{xy} - F_{yx}, \qquad F_{xy} = h_y A_{yx} t_x / (A t)_y .

This makes the group's marginal right, and its correlation with all that the context holds. Flows
that cancel are left out, since they would only add noise to correlations that the context misses.
With the whole rest of the string as the context, it is the exact inverse.
"""

import numpy as np

from .channel import Channel, Group, row_blocks
from .draws import column_keys, draw_evenly, string_keys

# Finer contexts gain nothing once an outcome has under about this many shots in each.
_SHOTS_PER_OUTCOME = 8
_MOST_BINS, _MOST_CONTEXTS = 16, 256
# Below this share of shots with a repeated string, equal strings predict next to nothing.
_LEAST_REPEATS = 0.05
_SCALING_STEPS = 20


def transported(raw: np.ndarray, channel: Channel, rng: np.random.Generator) -> np.ndarray:
    """The shots ``uint8[shot, column]``, corrected."""
    bits = np.array(raw, order="F")
    centred = bits - bits.mean(axis=0).astype(np.float32)
    precision = _precision(centred)
    keys, of_column = string_keys(bits), column_keys(channel.width)
    repeats = len(np.unique(keys)) < (1 - _LEAST_REPEATS) * len(keys)
    for group in channel.groups:
        columns, before = list(group.columns), group.outcomes(bits)
        slopes = -np.linalg.solve(precision[np.ix_(columns, columns)], precision[columns])
        slopes[:, columns] = 0
        predictions = slopes.astype(np.float32) @ centred.T
        of_outcome = np.bitwise_xor.reduce(group.bits * of_column[columns], axis=1)
        if repeats:
            keys ^= of_outcome[before]
            predictions += _from_equal_strings(centred[:, columns].T - predictions, keys)
        after = _moved(group, before, _contexts(predictions, len(group.matrix)), rng)
        if repeats:
            keys ^= of_outcome[after]
        changed = np.flatnonzero(after != before)
        centred[changed[:, None], columns] += (
            group.bits[after[changed]].astype(np.float32) - group.bits[before[changed]]
        )
        group.write(bits, after)
    return bits


def _precision(centred: np.ndarray) -> np.ndarray:
    """The inverse covariance, from which each bit's regression on the others follows.

    The ridge is that of a prior in which the other bits together explain about all the variance.
    """
    shots, width = centred.shape
    scatter = np.zeros((width, width))
    for rows in row_blocks(shots, width):
        scatter += centred[rows].T @ centred[rows]
    return np.linalg.inv(scatter + np.diag(width * scatter.diagonal() / shots + 1))


def _from_equal_strings(residuals: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """What the other shots with the same bits outside the group add to ``[bit, shot]`` predictions.

    It is their mean residual, shrunk as if two more shots had none, times its regression slope.
    """
    _, string, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    sums = np.array([np.bincount(string, row)[string] for row in residuals])
    others = (sums - residuals) / (sizes[string] + 1)
    slopes = np.vecdot(others, residuals) / (np.vecdot(others, others) + 1)
    return slopes.clip(0)[:, None] * others


def _contexts(predictions: np.ndarray, outcomes: int) -> np.ndarray:
    """Each shot's cell in a grid over the ``[bit, shot]`` predictions, finest where they vary."""
    shots, spreads = predictions.shape[1], predictions.std(axis=1)
    bins = np.ones(len(predictions), int)
    while 2 * bins.prod() <= min(shots / (_SHOTS_PER_OUTCOME * outcomes), _MOST_CONTEXTS):
        coarseness = np.where(bins < _MOST_BINS, spreads / bins, 0)
        # Differences that are far below the shot noise are not worth a finer grid.
        if coarseness.max() < shots**-0.5:
            break
        bins[coarseness.argmax()] *= 2
    contexts = np.zeros(shots, np.intp)
    for row, count in zip(predictions[bins > 1], bins[bins > 1], strict=True):
        low, high = row.min(), row.max()
        places = ((row - low) * (count / (high - low))).astype(np.intp)
        contexts = contexts * count + np.minimum(places, count - 1)
    return contexts


def _moved(
    group: Group, outcomes: np.ndarray, contexts: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    size, matrix = len(group.matrix), group.matrix + 1e-12
    rows = contexts * size + outcomes
    seen = np.bincount(rows, minlength=(contexts.max() + 1) * size).reshape(-1, size)
    true = seen @ group.inverse.T
    wanted = true.sum(axis=0).clip(0) + 1e-9
    true = true.clip(0) + 1e-6 * seen
    # Clipping leaves too much weight on rare outcomes. Scaling restores the totals.
    for _ in range(_SCALING_STEPS):
        reached = (true * (seen / (true @ matrix.T + 1e-300) @ matrix)).sum(axis=0) + 1e-9
        if np.abs(reached - wanted).max() < 0.5:
            break
        true *= wanted / reached
    flows = (seen / (true @ matrix.T + 1e-300))[:, :, None] * matrix * true[:, None, :]
    flows = (flows - flows.swapaxes(1, 2)).clip(0)
    flows[:, np.arange(size), np.arange(size)] = (seen - flows.sum(axis=2)).clip(0)
    return draw_evenly(flows.reshape(-1, size), rows, rng).astype(np.uint8)
