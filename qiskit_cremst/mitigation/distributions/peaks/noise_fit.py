r"""The gate noise around the peaks.

With :math:`\hat x_i` the unbiased estimate of bit i, the mean of :math:`\pm(\hat x_i - c_i)` over
a peak's shots estimates the bit's flip rate. It may come out negative, and it is clipped only
after the bits are pooled: clipping a hundred noisy rates one by one would feign much noise.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from ..channel import Channel
from .mixture import GateNoise, Mixture

# Gate noise counts from this many standard errors. Chance passes in 0.6% of the fits.
NOISE_SIGMAS = 2.5
# Steps of this factor put the best share within 20% of one that is tried.
_SHARE_STEP, _LEAST_SHARE = 0.7, 0.05


@dataclass(frozen=True, eq=False)
class Excess:
    """The flips around the peaks that readout does not explain.

    Attributes:
        flips: ``[value, column]``, in shots.
        exposures: ``[value, column]``, the shots whose centre has that value there.
        variances: ``[value, column]``, of one shot's estimate.
        mean: The flips of all bits in one shot.
        std: Its standard error, from the shots and the calibration.
        shots: Those of the peaks.
    """

    flips: np.ndarray
    exposures: np.ndarray
    variances: np.ndarray
    mean: float
    std: float
    shots: float


def excess_of(mixture: Mixture) -> Excess:
    """The excess flips of the shots that the peaks hold."""
    sample, channel, centres = mixture.sample, mixture.sample.channel, mixture.centres
    members = (mixture.memberships[:-1] * sample.counts).tocsr()
    sizes, values = members.sum(axis=1), np.array([1 - centres, centres], np.float32)
    sums, shots = members @ sample.unbiased, max(float(sizes.sum()), 1.0)
    flips = (values * np.array([sums, sizes[:, None] - sums])).sum(axis=1)
    nearest = centres[mixture.owners.clip(max=len(centres) - 1)]
    deviations = (sample.unbiased - nearest) * (1 - 2 * nearest.view(np.int8))
    held = members.sum(axis=0) * (mixture.owners < len(centres))
    variances = held @ deviations**2 / shots + 1 / shots
    seen = np.array([not channel.groups[index].is_blind for index in channel.group_of])
    flips *= seen
    mean = float(flips.sum() / shots)
    variance = held @ (deviations @ seen.astype(np.float32) - mean) ** 2 / shots**2
    shifts = sum(
        (group.error_terms * group.distances).sum(axis=1)[:, own] @ sizes / shots
        for group, own in zip(channel.groups, channel.outcomes(centres), strict=True)
    )
    std = float(np.sqrt(variance + np.mean(np.square(shifts))))
    return Excess(flips, sizes @ values * seen, np.array([variances] * 2), mean, std, shots)


def fitted_noise(mixture: Mixture, *, by_bit: bool) -> GateNoise:
    """The gate noise of the peaks, or none if it is not significant.

    The rates are drawn toward one rate for 0 and one for 1 by empirical Bayes, or all the way
    unless ``by_bit``. They keep their total.
    """
    excess = excess_of(mixture)
    if excess.mean <= NOISE_SIGMAS * excess.std:
        return GateNoise.none(mixture.sample.channel)
    exposures = excess.exposures + 1e-9
    rates, scatter = excess.flips / exposures, excess.variances / exposures
    pooled = excess.flips.sum(axis=1, keepdims=True) / exposures.sum(axis=1, keepdims=True)
    spread = max(np.average((rates - pooled) ** 2 - scatter, weights=scatter**-2), 0) * by_bit
    rates = (pooled + spread / (spread + scatter) * (rates - pooled)).clip(0)
    rates *= excess.flips.sum() / (rates * exposures).sum()
    return replace(mixture.noise, rates=rates * (exposures.max(axis=0) > 1e-6))


def likely_noise(excess: Excess, channel: Channel) -> GateNoise:
    """The posterior mean of gate noise that is not significant, so that none is erased outright.

    Beforehand, there is as likely none as some, of a size that could just have gone unseen.
    It stays within a probability's shot noise, which is all that it then costs a pure state.
    """
    shrink = NOISE_SIGMAS**2 / (1 + NOISE_SIGMAS**2)
    sigmas = np.sqrt(shrink) * min(excess.mean / excess.std, NOISE_SIGMAS)
    mills = np.sqrt(np.pi / 2) * scipy.special.erfcx(-sigmas / np.sqrt(2))
    odds = np.sqrt(2 / np.pi * (1 - shrink)) * mills
    flips = odds / (1 + odds) * np.sqrt(shrink) * excess.std * (sigmas + 1 / mills)
    flips, seen = min(flips, 0.5 / np.sqrt(excess.shots)), excess.exposures.max(axis=0) > 0
    return GateNoise(channel, np.tile(seen * max(flips, 0) / max(seen.sum(), 1), (2, 1)))


def with_fitted_share(mixture: Mixture, least_gain: float) -> Mixture:
    """With the noise on only a share of the shots, if the likelihood gains enough by it.

    One gate error often flips many bits, and leaves more shots untouched than independent flips
    would. That adds ``m² (1/π - 1)`` to the variance of a shot's m flips. A joint flip of two bits
    at readout adds twice its rate, which is taken off first.
    """
    best = mixture
    for step in (_SHARE_STEP, 1 / _SHARE_STEP):
        while _LEAST_SHARE < (share := min(best.noise.share * step, 1.0)) != best.noise.share:
            trial = mixture.with_noise(replace(mixture.noise, share=share)).reweighted(5)
            if trial.log_likelihood < best.log_likelihood:
                break
            best = trial
        if best is not mixture:
            break
    if best.log_likelihood < mixture.log_likelihood + least_gain:
        return mixture
    joint = sum(link.joint_rate for link in mixture.sample.channel.cut_links)
    if not joint or best.noise.share == 1:
        return best
    share = 1 / max(1 / best.noise.share - 2 * joint / excess_of(best).mean ** 2, 1)
    return best.with_noise(replace(best.noise, share=share))
