r"""The dual of a function of many bits, by quasi-probability sampling (arXiv:1612.02058).

:math:`A^{-1} = \prod_c A_c^{-1}` is a signed sum of flips, which `signed_draws` samples. Its noise
grows exponentially with the errors in a shot, even for a sum of local terms. Such a function is
expanded in finite differences instead, :math:`\prod_c (1 + D_c)` with :math:`D_c = A_c^{-1} - 1`,
whose higher orders vanish.

With references, the groups are only a model M of the errors' distribution q. One Newton step,
:math:`q^{-1} \approx 2 M^{-1} - M^{-2} q`, removes what the model misses, and its noise, to first
order. It applies q by adding the references' own error strings to the shots. Where that would
have too much noise, and the references show nothing that the model misses, the model is used alone.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import scipy

from ..channel import Channel, Group, row_blocks, twirled_matrix
from .exact import Dual, amplification
from .statistic import Function

# Fewer shots are repeated up to this many rows, which cost next to nothing.
LEAST_ROWS = 2000
# Second differences are this much of the first ones: 2 for a parity, 1 for one outcome, and about
# 2/√terms for a sum. Below the bound, the expansion has less noise than signed draws.
_MOST_ROUGHNESS, _LEAST_ROUGHNESS = 0.7, 0.1
# The expansion ends at the order that would get this share of the evaluations.
_LEAST_SHARE, _MOST_ORDERS = 1e-3, 10
# The Newton step is the noisier part, and gets this share of the evaluations.
_NEWTON_SHARE = 2 / 3
# Its draws have the variance ‖A⁻¹‖⁴, which from this norm on outgrows the shots' ‖A⁻¹‖².
_MOST_NEWTON_NORM = 2.5
# A sound model fails its test once in 400, which only costs precision.
_MISFIT_SIGMAS = 3

# The rows in which a group was flipped, and there its entry of A⁻¹, as a flat index.
_Flips = tuple[np.ndarray, np.ndarray]


def signed_draws(
    bits: np.ndarray, groups: Sequence[Group], rng: np.random.Generator
) -> tuple[np.ndarray, list[_Flips]]:
    """Flip C-ordered ``bits`` in place. Returns the weights over `_staying`, and the flips."""
    weights, drawn, norm, flat = np.ones(len(bits)), [], 1.0, bits.reshape(-1)
    for group in groups:
        odds = group.flip_odds / group.flip_odds[0]
        moving, norm = odds[1:].sum(), norm * odds.sum()
        # Geometric gaps pick the rows in their order, which is several times as fast to flip.
        expected, rate = len(bits) * moving / (1 + moving), np.log1p(moving)
        gaps = rng.standard_exponential(int(expected + 8 * expected**0.5 + 8)) / rate
        rows = (gaps.clip(max=len(bits)).astype(np.intp) + 1).cumsum() - 1
        rows = rows[: np.searchsorted(rows, len(bits))]
        masks = 1 + np.searchsorted(odds[1:-1].cumsum(), moving * rng.random(len(rows)))
        read, starts = np.zeros(len(rows), np.intp), rows * bits.shape[1]
        for place, column in enumerate(group.columns):
            before = flat.take(places := starts + column)
            flat[places] = before ^ group.bits[:, place].take(masks)
            read |= before << place
        entries, cells = group.nonzero_inverse, (read ^ masks) * len(odds) + read
        weights[rows] *= (entries / (entries.diagonal() * twirled_matrix(odds))).take(cells)
        drawn.append((rows, cells))
    return weights * norm, drawn


def signed_shots(raw: np.ndarray, channel: Channel, rng: np.random.Generator) -> np.ndarray:
    """Flip ``raw`` in place, and return weights whose mean with any function is its true mean."""
    weights = np.ones(len(raw))
    for groups in ([link.group for link in channel.links], channel.groups):
        weights *= _staying(raw, groups)
        weights *= signed_draws(raw, groups, rng)[0]
    return weights


def sampled_dual(
    function: Function,
    groups: Sequence[Group],
    raw: np.ndarray,
    channel: Channel,
    evaluations: int,
    rng: np.random.Generator,
) -> Dual:
    """From about so many evaluations of the function for each shot."""
    shots, pilot = len(raw), raw[rng.integers(len(raw), size=LEAST_ROWS)]
    values = function(pilot)
    first, second = (_differences(function, pilot, values, groups, k, rng)[0] for k in (1, 2))
    step = np.sqrt(first @ first / np.count_nonzero(first)) if first.any() else 1.0
    roughness = np.sqrt(second @ second / (first @ first)) if first.any() else np.inf
    method: Callable[..., tuple[np.ndarray, list[np.ndarray]]] = _by_draws
    if roughness < _MOST_ROUGHNESS:
        method = partial(_by_differences, roughness=max(roughness, _LEAST_ROUGHNESS))
    else:
        step, groups = step * amplification(groups), _linked(groups, channel)
    pairings, errors = 0, channel.references
    if any(group.is_referenced for group in groups):
        pairings = max(int(evaluations * _NEWTON_SHARE / 2), 2)
    twice = [group.twice() if group.is_referenced else group for group in groups]
    owners = np.tile(np.arange(shots), -(-LEAST_ROWS // shots))
    duals, steps, references = np.zeros(len(owners)), np.zeros(len(owners)), np.zeros(len(errors))
    gradients, shared = [np.zeros(group.matrix.shape) for group in groups], 0.0
    by_shot, by_reference = map(np.ascontiguousarray, (raw, errors))
    for rows in row_blocks(len(owners), raw.shape[1]):
        bits = by_shot[owners[rows]]
        duals[rows], found = method(function, bits, groups, evaluations - 2 * pairings, rng)
        for gradient, part in zip(gradients, found, strict=True):
            gradient += part / len(owners)
        terms = np.zeros((pairings, len(bits)))
        chosen = rng.permuted(np.resize(rng.permutation(len(errors)), terms.shape), axis=1)
        for term, partners in zip(terms, chosen, strict=True):
            term[:] = method(function, bits ^ by_reference[partners], twice, 2, rng)[0]
        if pairings:
            steps[rows] = duals[rows] - terms.mean(axis=0)
            # What is left of a term without its shot's mean is its reference's, and its own noise.
            terms = (terms.mean(axis=0) - terms) / (pairings - 1) / len(owners)
            references += np.bincount(chosen.ravel(), terms.ravel(), len(errors)) * len(errors)
            shared += np.sum(terms**2)
    # The step leaves its own square, relative to the statistic's size.
    size = max(abs(steps.mean()), abs(duals.mean()), np.sqrt(np.mean(values**2)), 1e-300)
    variance = (steps.mean() ** 2 / size) ** 2
    # A term's own noise shows in the scatter of both its shot and its reference.
    variance -= min(shared, references @ references / max(len(errors), 1) ** 2)
    means = (duals + steps).reshape(-1, shots).mean(axis=0)
    return Dual(means, step, references, dict(zip(groups, gradients, strict=True)), variance)


def _linked(groups: Sequence[Group], channel: Channel) -> list[Group]:
    """With the references' links, and as a mere model if the Newton step is noisy and needless.

    Correlations that the model lacks would widen the spread of the number of errors in a shot.
    """
    errors, referenced = channel.references, [group for group in groups if group.is_referenced]
    columns = {column for group in referenced for column in group.columns}
    links = [link.group for link in channel.links if columns.issuperset(link.columns)]
    if np.prod([group.flip_odds.sum() for group in referenced]) < _MOST_NEWTON_NORM:
        return [*links, *groups]
    counts = np.array([errors[:, group.columns].sum(axis=1, dtype="u1") for group in referenced])
    spread = sum(row.var() for row in counts)
    excess = counts.sum(axis=0).var() - spread
    excess -= 2 * sum(np.cov(errors[:, link.columns].T)[0, 1] for link in links)
    if abs(excess) > _MISFIT_SIGMAS * spread * np.sqrt(2 / len(errors)):
        return [*links, *groups]
    # The model's error must allow for that test's own noise.
    widened = np.sqrt(1 + spread / 2)
    return [
        Group(g.columns, g.matrix, widened * g.errors) if g.is_referenced else g
        for g in (*links, *groups)
    ]


def _staying(bits: np.ndarray, groups: Sequence[Group]) -> np.ndarray:
    """``A⁻¹(y|y)`` of each row."""
    weights, by_column = np.ones(len(bits)), None
    for group in groups:
        diagonal = group.nonzero_inverse.diagonal()
        if np.ptp(diagonal) < 1e-12:
            weights *= diagonal[0]
        else:
            by_column = np.asfortranarray(bits) if by_column is None else by_column
            weights *= diagonal.take(group.outcomes(by_column))
    return weights


def _by_draws(
    function: Function,
    bits: np.ndarray,
    groups: Sequence[Group],
    evaluations: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each row's dual, and the gradients of their sum. The row as read counts exactly."""
    own, staying, draws = function(bits), _staying(bits, groups), max(evaluations - 1, 1)
    duals, corrections = np.zeros((2, len(bits)))
    gradients = [np.zeros(group.matrix.shape) for group in groups]
    for _ in range(draws):
        flipped, moved = bits.copy(), np.zeros(len(bits), bool)
        weights, drawn = signed_draws(flipped, groups, rng)
        moved[np.concatenate([rows for rows, _ in drawn])] = True
        values = function(flipped)
        # The weights sum to 1, so what the row as read predicts need not be sampled.
        baseline = _regression(own, values, moved)
        terms = weights * moved * staying * (values - baseline) / draws
        corrections += terms + staying * (own - baseline) / draws
        duals += baseline / draws
        for group, gradient, (rows, cells) in zip(groups, gradients, drawn, strict=True):
            if not group.is_referenced:
                gradient.ravel()[:] += np.bincount(cells, terms.take(rows), gradient.size)
    by_column = np.asfortranarray(bits)
    for group, gradient in zip(groups, gradients, strict=True):
        if not group.is_referenced:
            whole = np.bincount(group.outcomes(by_column), corrections, len(gradient))
            gradient += np.diag(whole - gradient.sum(axis=0))
            gradient /= group.nonzero_inverse
    return duals + corrections, gradients


def _regression(own: np.ndarray, values: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    if not fitted.any():
        return own
    centred, mean = own - own[fitted].mean(), values[fitted].mean()
    spread = centred[fitted] @ centred[fitted]
    slope = centred[fitted] @ (values[fitted] - mean) / spread if spread else 0
    return mean + np.clip(slope, -1, 1) * centred


def _by_differences(
    function: Function,
    bits: np.ndarray,
    groups: Sequence[Group],
    evaluations: int,
    rng: np.random.Generator,
    roughness: float,
) -> tuple[np.ndarray, list[np.ndarray]]:
    """As `_by_draws`. Each order gets evaluations by its size and the root of its cost, 2^order."""
    own, total = function(bits), sum(group.flip_odds[1:].sum() for group in groups)
    orders = np.arange(1, _MOST_ORDERS + 1)
    sizes = total**orders / scipy.special.factorial(orders)
    shares = sizes * (np.sqrt(2) * roughness) ** orders
    shares /= shares.sum()
    duals, gradients = own.copy(), [np.zeros(group.matrix.shape) for group in groups]
    for order in orders[(shares > _LEAST_SHARE) | (orders <= shares.argmax() + 2)]:
        count = int(shares[order - 1] * max(evaluations - 1, 1) * len(bits) / (2**order - 1)) + 2
        owners = np.resize(rng.permutation(len(bits)), count)
        for rows in np.array_split(owners, -(-count // len(bits))):
            terms, weights, drawn = _differences(
                function, bits[rows], own[rows], groups, order, rng
            )
            terms *= weights * sizes[order - 1] * len(bits) / count
            # Rows get unequal numbers of terms, which must not pass for their scatter.
            duals += np.bincount(rows, terms - terms.mean(), len(bits)) + terms.sum() / len(bits)
            for index, (held, cells) in drawn:
                flat = gradients[index].ravel()
                flat += np.bincount(cells, terms[held], len(flat))
    return duals, [g / group.nonzero_inverse for g, group in zip(gradients, groups, strict=True)]


def _differences(
    function: Function,
    bits: np.ndarray,
    own: np.ndarray,
    groups: Sequence[Group],
    order: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, list[tuple[int, _Flips]]]:
    """Each row's difference along so many random flips, its weight, and the flips by group."""
    odds = np.concatenate([group.flip_odds[1:] for group in groups])
    starts = np.cumsum([0, *(len(group.matrix) - 1 for group in groups)])
    weights, drawn, changes = np.ones(len(bits)), [], []
    owners: list[np.ndarray] = []
    for _ in range(order):
        counts = rng.multinomial(len(bits), odds / odds.sum())
        moves, shuffled = np.repeat(np.arange(len(odds)), counts), rng.permutation(len(bits))
        ends, cells, owner = np.searchsorted(moves, starts), [], np.empty(len(bits), int)
        for index in np.flatnonzero(np.diff(ends)).tolist():
            group, held = groups[index], slice(ends[index], ends[index + 1])
            rows, masks = shuffled[held], moves[held] - starts[index] + 1
            places = rows[:, None] * bits.shape[1] + group.columns
            read = bits.take(places) @ 2 ** np.arange(len(group.columns))
            weights[rows] *= group.nonzero_inverse[read ^ masks, read] / group.flip_odds[masks]
            owner[rows] = index
            cells.append(places[group.bits[masks] > 0])
            drawn.append((index, (rows, (read ^ masks) * len(group.matrix) + read)))
        # No group occurs twice in a term of the product.
        weights *= np.all([owner != earlier for earlier in owners], axis=0)
        owners.append(owner)
        changes.append(np.concatenate(cells))
    corner, differences = bits.copy(), (-1.0) ** order * own
    for step in range(1, 2**order):
        # A Gray code visits the corners of the cube by one flip each.
        corner.ravel()[changes[(step & -step).bit_length() - 1]] ^= 1
        differences += (-1) ** (order + step) * function(corner)
    return differences * (weights != 0), weights, drawn
