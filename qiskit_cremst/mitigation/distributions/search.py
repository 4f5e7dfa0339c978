r"""The search for the peaks that the shots support.

It maximises :math:`\log L - \lambda K` over mixtures of K peaks, in rounds that propose peaks,
fit the weights, the blur and the background, and drop the peaks that do not pay for themselves.
"""

import numpy as np

from .blur_fit import fitted_blur, with_fitted_share
from .draws import string_keys
from .mixture import Blur, Mixture, Sample
from .proposals import Proposals, consensus_strings, neighbours, recentred, repeated_strings

# λ. It is the gain of a 3.5σ excess, which noise gives to one in 4,000 neighbours of a peak.
_PENALTY = 6.0
# Among the millions of pairs of shots, some two are alike by chance.
_LEAST_SHOTS = 2.5
# How many standard errors of the calibration, or sizes of a link, a peak's neighbour must exceed.
_LEAK_MARGIN = 3.0
_QUIET_ERRORS = 0.5
_MOST_ROUNDS = 12
_PROPOSALS_PER_ROUND = 256
_MOST_PEAKS = 2048
# Likelihoods of all peaks and rows: 120 MB, of which a fit holds about five.
_MOST_LIKELIHOODS = 30_000_000


def find_peaks(sample: Sample, rng: np.random.Generator) -> Mixture | None:
    """The best mixture that the search finds, or none if `transported` suits the shots better."""
    logs = sample.background_logs(np.ones(len(sample.bits), np.float32))[None]
    best = Mixture(sample, Blur.none(sample.channel), sample.bits[:0], np.ones(1, "f4"), logs)
    best = _settled(_with_new(best, [repeated_strings(sample, _PROPOSALS_PER_ROUND)]))
    # Where most shots are read correctly, equal strings show their own errors. Peaks then do
    # better only if they are all that there is.
    quiet = sample.channel.errors_per_shot < _QUIET_ERRORS
    if quiet and (best.blur.rates.any() or best.weights[-1] > 0.5):
        return None
    best = _grown(best, rng)
    if best.weights[-1] > (0.1 if quiet else 0.97) or (quiet and best.blur.rates.any()):
        return None
    if best.blur.rates.any() or best.weights[-1] > 0.01:
        # A blur, a ring of small peaks and the background can explain the same shots, and none
        # ousts another. So the blur gets a fresh start.
        plain = best.keeping(~_satellites(best)).with_background(np.zeros(len(sample.bits), "f4"))
        plain = _grown(_settled(_with_full_blur(plain.reweighted(5))), rng)
        best = max(_with_full_blur(plain), _with_full_blur(best), key=_score)
    best = _pruned(best.reweighted(100), _PENALTY).reweighted(100)
    return best if len(best.centres) else None


def _with_full_blur(mixture: Mixture) -> Mixture:
    for _ in range(2 if len(mixture.centres) else 0):
        mixture = mixture.with_blur(fitted_blur(mixture, by_bit=True)).reweighted(10)
        if not mixture.blur.rates.any():
            break
        mixture = with_fitted_share(mixture, _PENALTY)
    return mixture


def _score(mixture: Mixture) -> float:
    return mixture.log_likelihood - _PENALTY * len(mixture.centres)


def _grown(mixture: Mixture, rng: np.random.Generator) -> Mixture:
    for _ in range(_MOST_ROUNDS):
        proposals = [consensus_strings(mixture, _PROPOSALS_PER_ROUND, rng)]
        if len(mixture.centres):
            proposals += [neighbours(mixture), recentred(mixture)]
        last, mixture = mixture, _settled(_with_new(mixture, proposals))
        if _score(mixture) < _score(last) + _PENALTY + 1e-3 * mixture.sample.shots:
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
    mixture = mixture.with_blur(fitted_blur(mixture, by_bit=False))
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
