"""From shots as read to shots as they were, by whichever model the data support."""

from __future__ import annotations

import zlib
from dataclasses import dataclass

import numpy as np

from ...limits import MAX_DISTRIBUTION_QUBITS
from .blur_fit import BLUR_SIGMAS, excess_of
from .channel import Channel
from .dense import inverted
from .draws import string_keys
from .mixture import Mixture, Sample
from .report import TOLERATED_MISFIT, FitReport
from .search import find_peaks
from .transport import transported
from .unbiased import Marginals

# With this many shots for each possible outcome, the noise of the exact inverse is harmless.
_SHOTS_PER_OUTCOME = 16
_ALWAYS_INVERTED_BITS = 6
# The peaks are fitted to at most this many shots, and to one-hot outcomes of at most 160 MB.
_MOST_FITTED_SHOTS, _MOST_FITTED_CELLS = 100_000, 40_000_000


@dataclass(frozen=True, eq=False)
class _Attempt:
    method: str
    bits: np.ndarray
    broad_share: float
    peaks: int = 0
    blur: float = 0.0
    blur_resolution: float = 0.0


def restore(raw: np.ndarray, channel: Channel) -> tuple[np.ndarray, FitReport]:
    """The corrected shots ``uint8[shot, column]``, each in its place, and the report.

    The shots themselves seed the draws, so data that are read again give the same result.
    """
    raw = np.asfortranarray(raw)
    rng = np.random.default_rng(zlib.crc32(raw.T.data))
    marginals = Marginals.of(raw, channel)

    def misfit(attempt: _Attempt) -> float:
        return _rms(marginals.deviations(attempt.bits))

    few = max(_ALWAYS_INVERTED_BITS, np.log2(len(raw) / _SHOTS_PER_OUTCOME))
    if channel.errors_per_shot < 1e-9:
        found = _Attempt("raw", raw, 0.0)
    elif channel.width <= min(few, MAX_DISTRIBUTION_QUBITS):
        found = _Attempt("inverse", inverted(raw, channel, rng), 0.0)
    else:
        found = _from_peaks(raw, channel, rng) or _from_marginals(raw, channel, rng)
    deviations, unchanged = marginals.deviations(found.bits), _Attempt("raw", raw, 1.0)
    raw_misfit = misfit(unchanged)
    if _rms(deviations) > TOLERATED_MISFIT:
        rivals = [_from_marginals(raw, channel, rng)] if found.peaks else []
        found = min([found, *rivals, unchanged], key=misfit)
        deviations = marginals.deviations(found.bits)
    return found.bits, FitReport(
        method=found.method,
        shots=len(raw),
        errors_per_shot=channel.errors_per_shot,
        changed_share=float((found.bits != raw).any(axis=1).mean()),
        peaks=found.peaks,
        broad_share=found.broad_share,
        blur=found.blur,
        blur_resolution=found.blur_resolution,
        misfit=_rms(deviations),
        worst_misfit=float(deviations.max()),
        raw_misfit=raw_misfit,
        too_broad=found.broad_share > 0.5 and _rare_share(found.bits) > 0.5,
    )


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
    bits, broad = np.empty_like(raw), components == len(mixture.centres)
    bits[~broad] = mixture.blur.draw(raw[~broad], mixture.centres[components[~broad]], rng)
    if broad.any():
        bits[broad] = transported(raw[broad], mixture.sample.channel, rng)
    excess = excess_of(mixture)
    blur = excess.mean if mixture.blur.rates.any() else 0.0
    peaks = len(mixture.centres)
    return _Attempt("peaks", bits, float(broad.mean()), peaks, blur, BLUR_SIGMAS * excess.std)


def _rare_share(bits: np.ndarray) -> float:
    """The share of the shots whose string occurs under five times, too few for a probability."""
    counts = np.unique(string_keys(bits), return_counts=True)[1]
    return float(counts[counts < 5].sum() / len(bits))


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))
