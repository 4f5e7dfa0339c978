r"""The search for the peaks that the shots support.

It maximises :math:`\log L - \lambda K` over mixtures of K peaks, in rounds that propose peaks,
fit the weights, the blur and the background, and drop the peaks that do not pay for themselves.
"""

import numpy as np

from .blur_fit import fitted_blur, with_fitted_share
from .draws import string_keys
from .mixture import Blur, Mixture, Sample
from .proposals import (
    Proposals,
    background_centre,
    consensus_strings,
    neighbours,
    recentred,
    repeated_strings,
)

# λ. It is the gain of a 3.5σ excess, which noise gives to one in 4,000 neighbours of a peak.
_PENALTY = 6.0
# Among the millions of pairs of shots, some two are alike by chance.
_LEAST_SHOTS = 2.5
# How many standard errors of the calibration, or sizes of a link, a peak's neighbour must exceed.
_LEAK_MARGIN = 3.0
# With fewer errors in a shot, most shots are read correctly, and equal strings show their own
# errors. Peaks then do better than `transported` only if they are nearly all that there is.
_QUIET_ERRORS = 0.5
_FAINT_BACKGROUND = 0.01
# The log-likelihood that peaks gain for each of their shots is the log of their height over the
# background. Blurred peaks of a broad spin chain or of Bell pairs on 16 to 24 bits gain under 1.
_GAIN_OF_RIPPLES, _GAIN_OF_LONE_PEAKS = 1.5, 6.0
# The log-likelihood that each readout error costs when its rate is wrong by a fifth: 0.2² / 2.
_MISCALIBRATION = 0.02
_MOST_ROUNDS = 12
# A round that gains less log-likelihood than this for each shot is the last.
_LEAST_PROGRESS = 5e-3
# Blurs that differ by less than this share of themselves assign the shots alike.
_SAME_BLUR = 0.1
_PROPOSALS_PER_ROUND = 256
_MOST_PEAKS = 2048
# Likelihoods of all peaks and rows: 120 MB, of which a fit holds about five.
_MOST_LIKELIHOODS = 30_000_000


def find_peaks(sample: Sample, rng: np.random.Generator) -> Mixture | None:
    """The best mixture that the search finds, or none if `transported` suits the shots better."""
    logs = sample.background_logs(np.ones(len(sample.bits), np.float32))[None]
    smooth = Mixture(sample, Blur.none(sample.channel), sample.bits[:0], np.ones(1, "f4"), logs)
    best = _settled(_with_new(smooth, [repeated_strings(sample, _PROPOSALS_PER_ROUND)]))
    best = _without_mimicry(best)
    if _suits_transport(best, smooth, is_grown=False):
        return None
    best = _without_mimicry(_grown(best, rng))
    if _suits_transport(best, smooth, is_grown=True):
        return None
    if best.blur.rates.any() or best.weights[-1] > _FAINT_BACKGROUND:
        # A blur, a ring of small peaks and the background can explain the same shots, and none
        # ousts another. So the blur gets a fresh start.
        best = _with_full_blur(best)
        plain = best.keeping(~_satellites(best)).with_flat_background()
        plain = _grown(_settled(_with_full_blur(plain.reweighted(5))), rng, rounds=1)
        best = _without_mimicry(max(_with_full_blur(plain), best, key=_score))
    best = _pruned(best.reweighted(100), _PENALTY).reweighted(100)
    return best if len(best.centres) else None


def _suits_transport(mixture: Mixture, smooth: Mixture, *, is_grown: bool) -> bool:
    """Whether these peaks add too little to the background alone, which ``smooth`` is."""
    sample, background = mixture.sample, float(mixture.weights[-1])
    is_blurred = bool(mixture.blur.rates.any())
    gain = (_score(mixture) - _score(smooth)) / max(sample.shots * (1 - background), 1)
    if background > 0.5 and gain > _GAIN_OF_LONE_PEAKS:
        return False
    if sample.channel.errors_per_shot < _QUIET_ERRORS:
        return is_blurred or background > (0.1 if is_grown else 0.5)
    are_ripples = is_blurred and background > 0.5 and gain < _GAIN_OF_RIPPLES
    return are_ripples or (is_grown and background > 0.97)


def _without_mimicry(mixture: Mixture) -> Mixture:
    """With a peak in place of a background that is only one string and its readout errors.

    The tree fits such shots a little better than the peak does, since it also learns the
    calibration's errors.
    """
    if mixture.weights[-1] < _FAINT_BACKGROUND:
        return mixture
    sample = mixture.sample
    sharp = _with_new(mixture, [background_centre(mixture)]).with_flat_background().reweighted(5)
    allowed = _MISCALIBRATION * sample.channel.errors_per_shot * sample.shots + _PENALTY
    return sharp if _score(sharp) > _score(mixture) - allowed else mixture


def _with_full_blur(mixture: Mixture) -> Mixture:
    """With a rate for each bit, and a share. The rates follow the shots' memberships once more."""
    if not len(mixture.centres):
        return mixture
    mixture = mixture.with_blur(fitted_blur(mixture, by_bit=True)).reweighted(10)
    if not mixture.blur.rates.any():
        return mixture
    mixture = with_fitted_share(mixture, _PENALTY)
    return mixture.with_blur(fitted_blur(mixture, by_bit=True)).reweighted(10)


def _score(mixture: Mixture) -> float:
    return mixture.log_likelihood - _PENALTY * len(mixture.centres)


def _grown(mixture: Mixture, rng: np.random.Generator, rounds: int = _MOST_ROUNDS) -> Mixture:
    for _ in range(rounds):
        proposals = [consensus_strings(mixture, _PROPOSALS_PER_ROUND, rng)]
        if len(mixture.centres):
            proposals += [neighbours(mixture), recentred(mixture)]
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
    # Two peaks that share their shots both look idle, so the weakest go first.
    for penalty in (_PENALTY / 6, _PENALTY / 2, _PENALTY):
        mixture = _pruned(mixture.reweighted(10), penalty)
    if not len(mixture.centres):
        return mixture
    mixture = mixture.reweighted(10)
    blur = fitted_blur(mixture, by_bit=False)
    if abs(blur.rates.sum() - mixture.blur.rates.sum()) > _SAME_BLUR * blur.rates.sum():
        mixture = mixture.with_blur(blur)
    # The power keeps the background to shots that are clearly its own, or it would copy a peak.
    return mixture.with_background(mixture.memberships[-1] ** 4).reweighted(10)


def _pruned(mixture: Mixture, penalty: float) -> Mixture:
    """Without the peaks whose loss costs the log-likelihood less than the penalty.

    The shot that a peak explains best does not count, since the peak may have been made from it.
    """
    sample, weights = mixture.sample, mixture.weights[:-1]
    losses = 1 + np.float32(2e-7) - mixture.memberships[:-1]
    np.log(losses, out=losses)
    gains = losses.min(axis=1, initial=0) - losses @ sample.counts
    gains += sample.shots * np.log1p(-np.minimum(weights, 0.5))
    kept = (gains > penalty) & (weights * sample.shots > _LEAST_SHOTS)
    kept[kept] = ~_leaks(mixture.centres[kept], weights[kept], sample)
    return mixture if kept.all() else mixture.keeping(kept)


def _distances(centres: np.ndarray) -> np.ndarray:
    signs = 1 - 2 * centres.astype(np.float32)
    return (centres.shape[1] - signs @ signs.T) / 2


def _leaks(centres: np.ndarray, weights: np.ndarray, sample: Sample) -> np.ndarray:
    """Which peaks the calibration's error, or a cut link, could have split off a heavier one."""
    channel, leaked = sample.channel, np.zeros(len(centres), bool)
    # No usable calibration is wrong by a tenth of a peak.
    near = (_distances(centres) <= 2) & (weights[:, None] < 0.1 * weights)
    light, heavy = np.nonzero(near)
    if not len(light):
        return leaked
    differences = centres[light] ^ centres[heavy]
    flips, allowed = differences.sum(axis=1), np.zeros(len(light))
    for link in channel.cut_links:
        allowed += link.size * (differences[:, link.columns].sum(axis=1) == flips)
    for index in np.unique(channel.group_of[differences.argmax(axis=1)]):
        group = channel.groups[index]
        inside = np.flatnonzero(differences[:, group.columns].sum(axis=1) == flips)
        outcomes = group.outcomes(centres)
        leaks = group.leaks[:, outcomes[light[inside]], outcomes[heavy[inside]]]
        allowed[inside] += np.sqrt(np.mean(leaks**2, axis=0))
    leaked[light[weights[light] < _LEAK_MARGIN * allowed * weights[heavy]]] = True
    return leaked


def _satellites(mixture: Mixture) -> np.ndarray:
    """Which peaks lie within two flips of one that is at least thrice as heavy."""
    weights = mixture.weights[:-1]
    return ((_distances(mixture.centres) <= 2) & (3 * weights[:, None] < weights)).any(axis=1)
