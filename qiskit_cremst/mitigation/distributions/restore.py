"""From shots as read to shots as they were, by whichever model the data support."""

from __future__ import annotations

import zlib
from dataclasses import dataclass

import numpy as np

from ...limits import MAX_DISTRIBUTION_QUBITS
from .channel import Channel
from .draws import string_keys
from .marginals import inverted, transported
from .peaks.mixture import Mixture, Sample
from .peaks.noise_fit import NOISE_SIGMAS, excess_of
from .peaks.search import find_peaks
from .report import TOLERATED_MISFIT, FitReport
from .unbiased import Marginals, probability

# With this many shots for each possible outcome, the noise of the exact inverse is harmless.
_SHOTS_PER_OUTCOME = 16
_ALWAYS_INVERTED_BITS = 6
# The peaks are fitted to at most this many shots, and to one-hot outcomes of at most 160 MB.
_MOST_FITTED_SHOTS, _MOST_FITTED_CELLS = 30_000, 40_000_000
# `transported` aims at the marginals, so it meets them a little better even if they are biased.
_CLEARLY_BETTER = 1.5


@dataclass(frozen=True, eq=False)
class _Attempt:
    method: str
    bits: np.ndarray
    broad_share: float
    peaks: int = 0
    blur: float = 0.0
    blur_margin: float = 0.0


def restore(raw: np.ndarray, channel: Channel) -> tuple[np.ndarray, FitReport]:
    """The corrected shots ``uint8[shot, column]``, each in its place, and the report.

    The shots themselves seed the draws, so data that are read again give the same result.
    """
    raw = np.asfortranarray(raw)
    rng = np.random.default_rng(zlib.crc32(raw.T.data))
    marginals = Marginals.of(raw, channel)
    few = max(_ALWAYS_INVERTED_BITS, np.log2(len(raw) / _SHOTS_PER_OUTCOME))
    if channel.errors_per_shot < 1e-9:
        found = _Attempt("raw", raw, 0.0)
    elif channel.width <= min(few, MAX_DISTRIBUTION_QUBITS):
        found = _Attempt("inverse", inverted(raw, channel, rng), 0.0)
    else:
        found = _from_peaks(raw, channel, rng) or _from_marginals(raw, channel, rng)
    deviations, raw_deviations = marginals.deviations(found.bits), marginals.deviations(raw)
    if found.peaks and _is_doubtful(found, deviations):
        rival = _from_marginals(raw, channel, rng)
        rivals = marginals.deviations(rival.bits)
        is_closer = _CLEARLY_BETTER * rivals.max() < deviations.max()
        if is_closer and _keeps_the_top(rival.bits, found.bits, raw, channel):
            found, deviations = rival, rivals
    if _rms(deviations) > max(TOLERATED_MISFIT, _rms(raw_deviations)):
        found, deviations = _Attempt("raw", raw, 1.0), raw_deviations
    return found.bits, FitReport(
        method=found.method,
        shots=len(raw),
        errors_per_shot=channel.errors_per_shot,
        changed_share=float((found.bits != raw).any(axis=1).mean()),
        peaks=found.peaks,
        broad_share=found.broad_share,
        blur=found.blur,
        blur_margin=found.blur_margin,
        misfit=_rms(deviations),
        worst_misfit=float(deviations.max()),
        raw_misfit=_rms(raw_deviations),
        too_broad=found.broad_share > 0.5 and _rare_share(found.bits) > 0.5,
    )


def _is_doubtful(found: _Attempt, deviations: np.ndarray) -> bool:
    """Whether peaks miss the marginals. One is enough for noisy peaks, which can fit much."""
    by_chance = np.sqrt(2 * np.log(len(deviations))) + 1
    return _rms(deviations) > TOLERATED_MISFIT or (found.blur > 0 and deviations.max() > by_chance)


def _keeps_the_top(rival: np.ndarray, bits: np.ndarray, raw: np.ndarray, channel: Channel) -> bool:
    """Whether a rival is about as close to the unbiased probability of the commonest string."""
    keys, first, counts = np.unique(string_keys(bits), return_index=True, return_counts=True)
    top = counts.argmax()
    value, std = probability(raw, channel, bits[first[top]].astype(int))
    distance = abs(np.mean(string_keys(rival) == keys[top]) - value)
    return not distance > abs(counts[top] / len(bits) - value) + TOLERATED_MISFIT * std


def _from_marginals(raw: np.ndarray, channel: Channel, rng: np.random.Generator) -> _Attempt:
    return _Attempt("marginals", transported(raw, channel, rng), 1.0)


def _from_peaks(raw: np.ndarray, channel: Channel, rng: np.random.Generator) -> _Attempt | None:
    fitted = min(_MOST_FITTED_SHOTS, _MOST_FITTED_CELLS // channel.starts[-1])
    order = rng.permutation(len(raw))
    shuffled = raw[order]
    mixture = find_peaks(Sample.of(shuffled[:fitted], channel), rng)
    if mixture is None:
        return None
    components = np.empty(len(raw), np.intp)
    components[order] = mixture.components(shuffled[fitted:], rng)
    return _drawn(raw, mixture, components, rng)


def _drawn(
    raw: np.ndarray, mixture: Mixture, components: np.ndarray, rng: np.random.Generator
) -> _Attempt:
    channel = mixture.sample.channel
    bits, broad = np.empty_like(raw), components == len(mixture.centres)
    bits[~broad] = mixture.noise.draw(raw[~broad], mixture.centres[components[~broad]], rng)
    if broad.any():
        bits[broad] = transported(raw[broad], channel, rng)
    excess = excess_of(mixture)
    blur = excess.mean if mixture.noise.rates.any() else 0.0
    margin = max(excess.mean - blur, 0) + NOISE_SIGMAS * excess.std + channel.cut_flips
    return _Attempt("peaks", bits, float(broad.mean()), len(mixture.centres), blur, margin)


def _rare_share(bits: np.ndarray) -> float:
    """The share of the shots whose string occurs under five times, too few for a probability."""
    counts = np.unique(string_keys(bits), return_counts=True)[1]
    return float(counts[counts < 5].sum() / len(bits))


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))
