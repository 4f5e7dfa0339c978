"""Strings that may be peaks. The likelihood decides which of them stay.

Each function returns ``uint8[proposal, column]`` and a first guess of each one's shots.
"""

import numpy as np

from .draws import string_keys
from .mixture import Mixture, Sample

Proposals = tuple[np.ndarray, np.ndarray]

# A proposal costs only time, so the bar is well below that for staying.
_LEAST_SIGMAS = 2.5
# Fewer shots than this cannot show a neighbour.
_LEAST_PARENT_SHOTS = 20


def repeated_strings(sample: Sample, most: int) -> Proposals:
    """The commonest strings among those that were read more than once."""
    _, first, string = np.unique(string_keys(sample.bits), return_index=True, return_inverse=True)
    counts = np.bincount(string, sample.counts)
    chosen = np.argsort(-counts, kind="stable")[: min(most, np.count_nonzero(counts > 1))]
    return sample.bits[first[chosen]], counts[chosen]


def consensus_strings(mixture: Mixture, most: int, rng: np.random.Generator) -> Proposals:
    """For some shots of the background, the likeliest source of the shots that resemble them.

    With several errors in each shot, a peak's centre may never be read at all.
    """
    sample = mixture.sample
    loose = np.flatnonzero(mixture.memberships[-1] > 0.5)
    seeds = sample.bits[rng.permutation(loose)[:most]]
    logs = mixture.blur.log_likelihoods(sample.one_hot, seeds)
    # A shot resembles a seed if a peak there, one shot heavy, would claim it.
    members = logs > mixture.row_logs + np.float32(np.log(sample.shots))
    sizes = members @ sample.counts
    members = members[sizes > 1] * sample.counts
    return _likeliest(mixture, members @ sample.one_hot), sizes[sizes > 1]


def neighbours(mixture: Mixture) -> Proposals:
    """Each peak with one or two bits flipped, where its shots have too many such flips."""
    sample, width = mixture.sample, mixture.sample.channel.width
    owners = mixture.memberships.argmax(axis=0)
    sizes = np.bincount(owners, sample.counts, len(mixture.weights))[:-1]
    strings, shots = [mixture.centres[:0]], [np.zeros(0)]
    for peak in np.flatnonzero(sizes >= _LEAST_PARENT_SHOTS):
        centre, rows = mixture.centres[peak], np.flatnonzero(owners == peak)
        flips = (sample.unbiased[rows] - centre) * (1 - 2 * centre.view(np.int8))
        flips -= mixture.blur.rates[centre, np.arange(width)].astype(np.float32)
        weighted = flips.T * sample.counts[rows]
        excess = weighted @ flips
        squares = excess.diagonal().copy()
        noise = np.outer(squares, squares) / sizes[peak]
        # The diagonal stands for single flips.
        np.fill_diagonal(excess, weighted.sum(axis=1))
        np.fill_diagonal(noise, squares - excess.diagonal())
        # The root of a Poisson count has the standard deviation 1/2.
        sigmas = 2 * (np.sqrt(noise.clip(0) + excess.clip(0) + 1) - np.sqrt(noise.clip(0) + 1))
        # There are many more pairs than bits.
        bars = _LEAST_SIGMAS + 1 - np.eye(width)
        first, second = np.nonzero(np.triu(sigmas > bars))
        masks = (np.arange(width) == first[:, None]) | (np.arange(width) == second[:, None])
        strings.append(centre ^ masks)
        shots.append(excess[first, second])
    return np.concatenate(strings), np.concatenate(shots)


def recentred(mixture: Mixture) -> Proposals:
    """The likeliest source of each peak's shots."""
    members = mixture.memberships[:-1] * mixture.sample.counts
    return _likeliest(mixture, members @ mixture.sample.one_hot), members.sum(axis=1)


def background_centre(mixture: Mixture) -> Proposals:
    """The likeliest source of the background's shots."""
    members = mixture.memberships[-1:] * mixture.sample.counts
    return _likeliest(mixture, members @ mixture.sample.one_hot), members.sum(axis=1)


def _likeliest(mixture: Mixture, tallies: np.ndarray) -> np.ndarray:
    channel = mixture.sample.channel
    strings = np.empty((len(tallies), channel.width), np.uint8)
    for stack, logs in zip(channel.by_size, mixture.blur.blurred_logs, strict=True):
        outcomes = (tallies[:, stack.cells].swapaxes(0, 1) @ logs).argmax(axis=2)
        strings[:, stack.columns] = stack.bits[outcomes.T]
    return strings
