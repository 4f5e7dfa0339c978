r"""Correcting shots with no peaks, by the measured histograms alone.

On few bits, the true distribution t is :math:`A^{-1} h` for the measured one h. Where that has
negative entries, iterative Bayesian unfolding, :math:`t \leftarrow t \cdot A^T (h / A t)`, takes it
toward the most likely distribution. Each shot is then drawn from its posterior under t.

On many bits, one group is corrected after the other.
Take the shots that share a *context*: a summary of their bits outside the group. The group's
errors do not depend on it, so among these shots the group's true histogram t follows from the
measured one h by :math:`t = A^{-1} h`. Shots then move from outcome y to x along the net flow

.. math:: F_{xy} - F_{yx}, \qquad F_{xy} = h_y A_{yx} t_x / (A t)_y .

This makes the group's marginal right, and its correlation with all that the context holds. Flows
that cancel are left out, since they would only add noise to correlations that the context misses.
With the whole rest of the string as the context, it is the exact inverse.
"""

from collections.abc import Iterator

import numpy as np

from ...core.pauli import digits, kron_rows
from ...limits import MAX_DISTRIBUTION_QUBITS
from .channel import Channel, Group, applied
from .draws import column_keys, draw_evenly, string_keys
from .unbiased.exact import walsh_transform

# Finer contexts gain nothing once an outcome has under about this many shots in each.
_SHOTS_PER_OUTCOME = 8
_MOST_BINS, _MOST_CONTEXTS = 16, 256
# Below this share of shots with a repeated string, equal strings predict next to nothing.
_LEAST_REPEATS = 0.05
# Chance passes this in under one of a hundred sets of a million Z strings.
_PARITY_SIGMAS = 6
_UNFOLDING_STEPS, _SCALING_STEPS, _FOLDS, _BATCH = 200, 20, 5, 8
# Parts of this size take 400 MB, and have shots enough for the finest contexts.
_MOST_BITS_AT_ONCE = 2**26


def inverted(raw: np.ndarray, channel: Channel, rng: np.random.Generator) -> np.ndarray:
    """The shots ``uint8[shot, column]`` of few bits, corrected."""
    sizes = channel.sizes
    matrices = [group.matrix + 1e-12 for group in channel.groups]
    strings = np.ravel_multi_index([group.outcomes(raw) for group in channel.groups], sizes)
    seen = np.bincount(strings, minlength=2**channel.width).astype(float)
    true = applied((group.inverse for group in channel.groups), seen).clip(0) + 1e-6 * seen
    for _ in range(_UNFOLDING_STEPS):
        ratios = seen / (applied(matrices, true) + 1e-300)
        true, last = true * applied((matrix.T for matrix in matrices), ratios), true
        if np.abs(true - last).sum() < 0.01:
            break

    bits = np.empty_like(raw)
    for index, group in enumerate(channel.groups):
        # The groups up to this one are true, and the later ones still as read.
        mixed = applied([*map(np.eye, sizes[: index + 1]), *matrices[index + 1 :]], true)
        stride = int(np.prod(sizes[index + 1 :]))
        distinct, rows = np.unique(strings, return_inverse=True)
        read = distinct // stride % sizes[index]
        rivals = distinct[:, None] + stride * (np.arange(sizes[index]) - read[:, None])
        outcomes = draw_evenly(mixed[rivals] * matrices[index][read], rows, rng)
        strings = rivals[rows, outcomes]
        group.write(bits, outcomes)
    return bits


def transported(raw: np.ndarray, channel: Channel, rng: np.random.Generator) -> np.ndarray:
    """The shots ``uint8[shot, column]``, corrected."""
    parts = np.array_split(raw, -(-raw.size // _MOST_BITS_AT_ONCE))
    return np.concatenate([_transported_part(part, channel, rng) for part in parts])


def _transported_part(raw: np.ndarray, channel: Channel, rng: np.random.Generator) -> np.ndarray:
    bits = np.array(raw, order="F")
    centred = bits - bits.mean(axis=0).astype(np.float32)
    keys, of_column, parities = string_keys(bits), column_keys(channel.width), _parities(bits)
    repeats = np.count_nonzero(np.diff(np.sort(keys))) < (1 - _LEAST_REPEATS) * len(keys)
    for group, predictions in _predictions(centred, bits, channel):
        columns, before = list(group.columns), group.outcomes(bits)
        of_outcome = np.bitwise_xor.reduce(group.bits * of_column[columns], axis=1)
        if repeats:
            keys ^= of_outcome[before]
            predictions += _from_equal_strings(centred[:, columns].T - predictions, keys)
        contexts = _contexts(predictions, len(group.matrix))
        for string in parities[parities[:, columns].any(axis=1)][:1]:
            contexts = _with_parity(contexts, bits, string, columns)
        after = _moved(group, before, contexts, rng)
        if repeats:
            keys ^= of_outcome[after]
        group.write(bits, after)
    return bits


def _predictions(
    centred: np.ndarray, bits: np.ndarray, channel: Channel
) -> Iterator[tuple[Group, np.ndarray]]:
    """Each group, with the regression ``[bit, shot]`` of its bits on the others as they then are.

    A regression that had seen a shot would put the shot's own errors into its context, where they
    would pass for correlations, so each fold has that of the other folds. The ridge is that of a
    prior in which the other bits together explain about all the variance.
    """
    folds, means = np.array_split(centred, _FOLDS), bits[0] - centred[0]
    scatters = np.array([fold.T @ fold for fold in folds], float)
    total = scatters.sum(axis=0)
    ridge = len(total) * total.diagonal() / len(bits) + 1
    precisions = np.linalg.inv(total - scatters + np.diag(ridge))
    slopes = np.zeros_like(scatters, np.float32)
    for columns in (list(group.columns) for group in channel.groups):
        rows = precisions[:, columns]
        solved = np.linalg.solve(rows[:, :, columns], rows)
        slopes[:, columns] = np.eye(len(total))[columns] - solved
    # One pass over all bits serves a batch of groups, and a short one over the batch each group.
    for start in range(0, len(channel.groups), _BATCH):
        batch = channel.groups[start : start + _BATCH]
        own = [column for group in batch for column in group.columns]
        outside = slopes[:, own] * ~np.isin(np.arange(len(total)), own)
        fixed, near = _by_fold(outside, centred), centred[:, own]
        for group in batch:
            columns = list(group.columns)
            held = [*map(own.index, columns)]
            yield group, fixed[held] + _by_fold(slopes[:, columns][..., own], near)
            near[:, held] = centred[:, columns] = bits[:, columns] - means[columns]


def _by_fold(slopes: np.ndarray, centred: np.ndarray) -> np.ndarray:
    """``[bit, shot]``: each fold of the shots under its own ``slopes[fold, bit, column]``."""
    folds = np.array_split(centred, _FOLDS)
    return np.hstack([own @ fold.T for own, fold in zip(slopes, folds, strict=True)])


def _parities(bits: np.ndarray) -> np.ndarray:
    """``bool[string, column]``: Z strings of three or more bits that stand out, strongest first.

    Flips that mend the marginals would else lower these. On many bits, only all are tried.
    """
    shots, width = bits.shape
    if width > MAX_DISTRIBUTION_QUBITS:
        mean = 1 - 2 * np.bitwise_xor.reduce(bits, axis=1).mean()
        return np.ones((int(abs(mean) * shots**0.5 > _PARITY_SIGMAS), width), bool)
    means = walsh_transform(np.bincount(bits @ 2 ** np.arange(width), minlength=2**width) / shots)
    means -= kron_rows([np.array([1, mean]) for mean in means[2 ** np.arange(width)]])
    strings = np.flatnonzero(np.abs(means) * shots**0.5 > _PARITY_SIGMAS)
    strings = strings[np.argsort(-np.abs(means[strings]), kind="stable")]
    return digits(strings[np.bitwise_count(strings) > 2][:_MOST_CONTEXTS], 2, width) > 0


def _with_parity(
    contexts: np.ndarray, bits: np.ndarray, string: np.ndarray, columns: list[int]
) -> np.ndarray:
    """Split by the string's parity outside the group, if that tells more of its parity inside."""
    is_inside = np.isin(np.arange(len(string)), columns)
    halves = [np.bitwise_xor.reduce(bits[:, string & on], axis=1) for on in (is_inside, ~is_inside)]
    sizes = np.bincount(contexts).clip(1)
    products = np.prod([h - (np.bincount(contexts, h) / sizes)[contexts] for h in halves], axis=0)
    is_telling = abs(products.sum()) > _PARITY_SIGMAS * np.linalg.norm(products)
    return 2 * contexts + halves[1] if is_telling else contexts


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
