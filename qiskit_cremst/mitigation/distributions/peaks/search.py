r"""The search for the peaks that the shots support.

It maximises :math:`\log L - \lambda K` over mixtures of K peaks, in rounds that propose peaks,
fit the weights, the gate noise and the background, and drop the peaks that gain too little.
"""

from __future__ import annotations

import numpy as np
import scipy

from ..draws import string_keys
from .mixture import Mixture, Sample
from .noise_fit import fitted_noise, with_fitted_share

# Strings ``uint8[proposal, column]`` that may be peaks, and a first guess of each one's shots.
Proposals = tuple[np.ndarray, np.ndarray]

# λ. It is the gain of a 3.5σ excess, which chance gives to one in 4,000 neighbours of a peak.
_PENALTY = 6.0
# Among the millions of pairs of shots, some two are alike by chance.
_LEAST_SHOTS = 2.5
# How many standard errors of the calibration, or sizes of a link, a peak's neighbour must exceed.
_SPURIOUS_SIGMAS = 3.0
# References miss a joint flip of up to 25 of their shots, among thousands of pairs of bits.
_UNSEEN_JOINT_FLIPS = 25 / _SPURIOUS_SIGMAS
# No usable calibration is wrong by a tenth of a peak, and its errors flip at most a pair of bits.
_MOST_SPURIOUS_SHARE, _NEAR_FLIPS = 0.1, 2
# Gate noise leaves no neighbour with more than about a third of its peak's weight.
_MOST_SATELLITE_SHARE = 1 / 3
# A proposal costs only time, so its bar is well below that for staying. Under 20 shots show none.
_PROPOSED_SIGMAS, _LEAST_PARENT_SHOTS = 2.5, 20
# With fewer errors in a shot, most shots are read correctly, and equal strings show their own
# errors. Peaks then do better than `transported` only if they are nearly all that there is.
_QUIET_ERRORS = 0.5
# Shares of the background: about a run's shot noise, small, most shots, and nearly all of them.
_FAINT, _MINOR, _MOST, _NEARLY_ALL = 0.01, 0.1, 0.5, 0.97
# The log-likelihood that peaks gain for each of their shots is the log of their height over the
# background. Noisy peaks of a broad spin chain or of Bell pairs on 16 to 24 bits gain under 1.
_GAIN_OF_LOW_PEAKS, _GAIN_OF_LONE_PEAKS = 1.5, 6.0
# The log-likelihood that each readout error costs when its rate is wrong by a fifth: 0.2² / 2.
_MISCALIBRATION = 0.02
# A round that gains less log-likelihood for each shot is the last. Few searches need ten rounds.
_LEAST_PROGRESS, _MOST_ROUNDS = 5e-3, 12
# Steps of expectation maximisation: to compare two mixtures, within a round, and to converge.
_TRIAL_STEPS, _STEPS, _FINAL_STEPS = 5, 10, 100
# Two peaks that share their shots both look idle, so the penalty rises and the weakest go first.
_RISING_PENALTIES = (_PENALTY / 6, _PENALTY / 2, _PENALTY)
# This power keeps the background to shots that are clearly its own, or it would copy a peak.
_MEMBERSHIP_POWER = 4
# The least float32 above 1, with room for rounding: it keeps log(1 - membership) finite.
_OVER_ONE = 1 + np.float32(2e-7)
# Gate noise that differs by less than this share of itself assigns the shots alike.
_SAME_NOISE = 0.1
# Time grows with the peaks. The shots that are fitted support no more than about 2,000.
_PROPOSALS_PER_ROUND, _MOST_PEAKS = 256, 2048
# Likelihoods of all peaks and rows: 120 MB, of which a fit holds about five.
_MOST_LIKELIHOODS = 30_000_000


def find_peaks(sample: Sample, rng: np.random.Generator) -> Mixture | None:
    """The best mixture that the search finds, or none if `transported` suits the shots better."""
    smooth = Mixture.smooth(sample)
    best = _settled(_with_new(smooth, [_repeated_strings(sample)]))
    best = _with_background_as_peak(best)
    if _suits_transport(best, smooth, is_grown=False):
        return None
    best = _with_background_as_peak(_grown(best, rng))
    if _suits_transport(best, smooth, is_grown=True):
        return None
    if best.noise.rates.any() or best.weights[-1] > _FAINT:
        # Gate noise, a ring of small peaks and the background can explain the same shots, and none
        # ousts another. So the noise gets a fresh start.
        best = _with_full_noise(best)
        satellites = _overshadowed(best.centres, best.weights[:-1], _MOST_SATELLITE_SHARE)
        if satellites.any() or best.weights[-1] > _FAINT:
            plain = best.keeping(satellites.sum(axis=1) == 0).with_background(None)
            plain = _settled(_with_full_noise(plain.reweighted(_TRIAL_STEPS)))
            best = max(_with_full_noise(_grown(plain, rng, rounds=1)), best, key=_score)
        best = _with_background_as_peak(best)
    best = _pruned(best.reweighted(_FINAL_STEPS), _PENALTY).reweighted(_FINAL_STEPS)
    return best if len(best.centres) else None


def _suits_transport(mixture: Mixture, smooth: Mixture, *, is_grown: bool) -> bool:
    """Whether these peaks add too little to the background alone, which ``smooth`` is."""
    sample, background = mixture.sample, float(mixture.weights[-1])
    is_noisy = bool(mixture.noise.rates.any())
    gain = (_score(mixture) - _score(smooth)) / max(sample.shots * (1 - background), 1)
    if background > _MOST and gain > _GAIN_OF_LONE_PEAKS:
        return False
    if sample.channel.errors_per_shot < _QUIET_ERRORS:
        return is_noisy or background > (_MINOR if is_grown else _MOST)
    are_low = is_noisy and background > _MOST and gain < _GAIN_OF_LOW_PEAKS
    return are_low or (is_grown and background > _NEARLY_ALL)


def _with_background_as_peak(mixture: Mixture) -> Mixture:
    """With a peak in place of a background that is only one string and its readout errors.

    The tree fits such shots a little better than the peak does, since it also learns the
    calibration's errors.
    """
    if mixture.weights[-1] < _FAINT:
        return mixture
    sample = mixture.sample
    sharp = _with_new(mixture, [_sources(mixture, mixture.background[None])])
    sharp = sharp.with_background(None).reweighted(_TRIAL_STEPS)
    allowed = _MISCALIBRATION * sample.channel.errors_per_shot * sample.shots + _PENALTY
    return sharp if _score(sharp) > _score(mixture) - allowed else mixture


def _with_full_noise(mixture: Mixture) -> Mixture:
    """With a rate for each bit, and a share. The rates follow the shots' memberships once more."""
    if not len(mixture.centres):
        return mixture
    mixture = mixture.with_noise(fitted_noise(mixture, by_bit=True)).reweighted(_STEPS)
    if not mixture.noise.rates.any():
        return mixture
    mixture = with_fitted_share(mixture, _PENALTY)
    return mixture.with_noise(fitted_noise(mixture, by_bit=True)).reweighted(_STEPS)


def _score(mixture: Mixture) -> float:
    return mixture.log_likelihood - _PENALTY * len(mixture.centres)


def _grown(mixture: Mixture, rng: np.random.Generator, rounds: int = _MOST_ROUNDS) -> Mixture:
    for _ in range(rounds):
        proposals = [_consensus_strings(mixture, rng)]
        if len(mixture.centres):
            proposals += [_neighbours(mixture), _sources(mixture, mixture.memberships[:-1])]
        last, mixture = mixture, _settled(_with_new(mixture, proposals))
        if _score(mixture) < _score(last) + _PENALTY + _LEAST_PROGRESS * mixture.sample.shots:
            return max(last, mixture, key=_score)
    return mixture


def _with_new(mixture: Mixture, proposals: list[Proposals]) -> Mixture:
    strings, shots = map(np.concatenate, zip(*proposals, strict=True))
    keys, first = np.unique(string_keys(strings), return_index=True)
    new = first[~np.isin(keys, string_keys(mixture.centres))]
    most = min(_MOST_PEAKS, _MOST_LIKELIHOODS // len(mixture.sample.bits))
    room = min(most - len(mixture.centres), 2 * _PROPOSALS_PER_ROUND)
    new = new[np.argsort(-shots[new], kind="stable")[:room]]
    return mixture.adding(strings[new], shots[new] / mixture.sample.shots) if len(new) else mixture


def _settled(mixture: Mixture) -> Mixture:
    for penalty in _RISING_PENALTIES:
        mixture = _pruned(mixture.reweighted(_STEPS), penalty)
    if not len(mixture.centres):
        return mixture
    mixture = mixture.reweighted(_STEPS)
    noise = fitted_noise(mixture, by_bit=False)
    if abs(noise.rates.sum() - mixture.noise.rates.sum()) > _SAME_NOISE * noise.rates.sum():
        mixture = mixture.with_noise(noise)
    return mixture.with_background(mixture.background**_MEMBERSHIP_POWER).reweighted(_STEPS)


def _pruned(mixture: Mixture, penalty: float) -> Mixture:
    """Without the peaks whose loss costs the log-likelihood less than the penalty.

    The shot that a peak explains best does not count, since the peak may have been made from it.
    """
    sample, weights = mixture.sample, mixture.weights[:-1]
    losses = mixture.memberships[:-1]
    losses.data = -np.log(_OVER_ONE - losses.data)
    gains = losses @ sample.counts - losses.max(axis=1).toarray().ravel()
    gains += sample.shots * np.log1p(-np.minimum(weights, _MOST))
    kept = (gains > penalty) & (weights * sample.shots > _LEAST_SHOTS)
    kept[kept] = ~_spurious(mixture.centres[kept], weights[kept], sample)
    return mixture if kept.all() else mixture.keeping(kept)


def _overshadowed(centres: np.ndarray, weights: np.ndarray, share: float) -> np.ndarray:
    """``[peak, other]``: whether a peak is near the other, and has under this share of it."""
    signs = 1 - 2 * centres.astype(np.float32)
    distances = (centres.shape[1] - signs @ signs.T) / 2
    return (distances <= _NEAR_FLIPS) & (weights[:, None] < share * weights)


def _spurious(centres: np.ndarray, weights: np.ndarray, sample: Sample) -> np.ndarray:
    """Which peaks the calibration's error, or a cut link, could have split off a heavier one."""
    channel, spurious = sample.channel, np.zeros(len(centres), bool)
    light, heavy = np.nonzero(_overshadowed(centres, weights, _MOST_SPURIOUS_SHARE))
    if not len(light):
        return spurious
    differences = centres[light] ^ centres[heavy]
    flips, allowed = differences.sum(axis=1), np.zeros(len(light))
    if len(channel.references):
        allowed += (flips == 2) * _UNSEEN_JOINT_FLIPS / len(channel.references)
    for link in channel.links:
        allowed += link.size * (differences[:, link.columns].sum(axis=1) == flips)
    for index in np.unique(channel.group_of[differences.argmax(axis=1)]):
        group = channel.groups[index]
        inside = np.flatnonzero(differences[:, group.columns].sum(axis=1) == flips)
        outcomes = group.outcomes(centres)
        terms = group.error_terms[:, outcomes[light[inside]], outcomes[heavy[inside]]]
        allowed[inside] += np.sqrt(np.mean(terms**2, axis=0))
    spurious[light[weights[light] < _SPURIOUS_SIGMAS * allowed * weights[heavy]]] = True
    return spurious


def _repeated_strings(sample: Sample) -> Proposals:
    """The commonest strings among those that were read more than once."""
    _, first, string = np.unique(string_keys(sample.bits), return_index=True, return_inverse=True)
    counts = np.bincount(string, sample.counts)
    chosen = np.argsort(-counts, kind="stable")[: min(_PROPOSALS_PER_ROUND, (counts > 1).sum())]
    return sample.bits[first[chosen]], counts[chosen]


def _consensus_strings(mixture: Mixture, rng: np.random.Generator) -> Proposals:
    """For some shots of the background, the likeliest source of the shots that resemble them.

    With several errors in each shot, a peak's centre may never be read at all.
    """
    sample = mixture.sample
    loose = np.flatnonzero(mixture.background > _MOST)
    seeds = sample.bits[rng.permutation(loose)[:_PROPOSALS_PER_ROUND]]
    logs = mixture.noise.likelihoods_of(seeds)(sample.outcomes)
    # A shot resembles a seed if a peak there, one shot heavy, would claim it.
    members = logs > mixture.row_logs + np.float32(np.log(sample.shots))
    return _sources(mixture, members[members @ sample.counts > 1])


def _neighbours(mixture: Mixture) -> Proposals:
    """Each peak with one or two bits flipped, where its shots have too many such flips."""
    sample, width = mixture.sample, mixture.sample.channel.width
    owners = mixture.owners
    sizes = np.bincount(owners, sample.counts, len(mixture.weights))[:-1]
    strings, shots = [mixture.centres[:0]], [np.zeros(0)]
    for peak in np.flatnonzero(sizes >= _LEAST_PARENT_SHOTS):
        centre, rows = mixture.centres[peak], np.flatnonzero(owners == peak)
        flips = (sample.unbiased[rows] - centre) * (1 - 2 * centre.view(np.int8))
        flips -= mixture.noise.rates[centre, np.arange(width)].astype(np.float32)
        weighted = flips.T * sample.counts[rows]
        excess = weighted @ flips
        squares = excess.diagonal().copy()
        chance = np.outer(squares, squares) / sizes[peak]
        # The diagonal stands for single flips.
        np.fill_diagonal(excess, weighted.sum(axis=1))
        np.fill_diagonal(chance, squares - excess.diagonal())
        # The root of a Poisson count has the standard deviation 1/2.
        sigmas = 2 * (np.sqrt(chance.clip(0) + excess.clip(0) + 1) - np.sqrt(chance.clip(0) + 1))
        # There are many more pairs than bits.
        bars = _PROPOSED_SIGMAS + 1 - np.eye(width)
        first, second = np.nonzero(np.triu(sigmas > bars))
        masks = (np.arange(width) == first[:, None]) | (np.arange(width) == second[:, None])
        strings.append(centre ^ masks)
        shots.append(excess[first, second])
    return np.concatenate(strings), np.concatenate(shots)


def _sources(mixture: Mixture, memberships: np.ndarray | scipy.sparse.csr_array) -> Proposals:
    """The likeliest source of each set of shots ``memberships[set, row]``."""
    channel, members = (
        mixture.sample.channel,
        scipy.sparse.csr_array(memberships) * mixture.sample.counts,
    )
    tallies = np.split(
        members.tocsr() @ mixture.sample.one_hot, np.cumsum(channel.sizes[:-1]), axis=1
    )
    strings = np.empty((members.shape[0], channel.width), np.uint8)
    for group, tally, logs in zip(channel.groups, tallies, mixture.noise.noisy_logs, strict=True):
        strings[:, group.columns] = group.bits[(tally @ logs).argmax(axis=1)]
    return strings, members.sum(axis=1)
