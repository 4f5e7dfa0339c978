"""From shots as read to shots as they were, by whichever model the data support."""

from dataclasses import dataclass

import numpy as np

from ...limits import MAX_DISTRIBUTION_QUBITS
from .channel import Channel, row_blocks, twirled_errors
from .checks import MOST_CHECKED_SHOTS, Marginals, commonest, misfits, moments, parity
from .draws import column_keys, seeded_by, string_keys
from .marginals import inverted, transported
from .peaks.mixture import Sample
from .peaks.noise_fit import NOISE_SIGMAS, excess_of, likely_noise
from .peaks.search import find_peaks
from .readout import Readout
from .report import TOLERATED_MISFIT, Fit, FitReport

# With this many shots for each possible outcome, the noise of the exact inverse is harmless.
_SHOTS_PER_OUTCOME = 16
_ALWAYS_INVERTED_BITS = 6
# The peaks are fitted to at most this many shots, and to one-hot outcomes of at most 160 MB.
_MOST_FITTED_SHOTS, _MOST_FITTED_CELLS = 20_000, 40_000_000
# `transported` aims at the marginals, so it meets them a little better even if they are biased.
_CLEARLY_BETTER = 1.5
# Errors that bias a parity by less than this much of its shot noise need no warning.
_UNSEEN = 0.5
# A string needs so many shots for a probability, and with this share it is a peak in any fit.
_LEAST_COUNT, _PEAK_SHARE = 5, 0.1
# Sharp peaks over a fainter background than this are known better than any unbiased moment.
_FAINT = 0.01
# The ridge shares a prediction among bits that are alike. A flip that all of them call for gains
# about 4 of the moment, and 2 where the constant does.
_RIDGE, _LEAST_GAIN = 0.2, 1.0
# Peaks take over a few of each other's errors, so their shots seem a little too clean.
_OVERCORRECTED_SIGMAS = 4


@dataclass(frozen=True, eq=False)
class _Attempt:
    method: str
    bits: np.ndarray
    broad_share: float
    peaks: int = 0
    blur: float = 0.0
    blur_margin: float = 0.0
    is_overcorrected: bool = False


def restore(raw: np.ndarray, readout: Readout) -> tuple[np.ndarray, Fit]:
    """The corrected shots ``uint8[shot, column]``, each in its place, and the report."""
    raw, channel = np.asfortranarray(raw), readout.channel
    rng = seeded_by(raw)
    checked = slice(None, None, -(-len(raw) // MOST_CHECKED_SHOTS))
    seen = np.asfortranarray(raw[checked])
    marginals = Marginals.of(seen, channel)
    few = max(_ALWAYS_INVERTED_BITS, np.log2(len(raw) / _SHOTS_PER_OUTCOME))
    if channel.errors_per_shot < 1e-9:
        found = _Attempt("raw", raw, 0.0)
    elif channel.width <= min(few, MAX_DISTRIBUTION_QUBITS):
        found = _Attempt("inverse", inverted(raw, channel, rng), 0.0)
    else:
        found = _from_peaks(raw, channel, rng) or _from_marginals(raw, channel, rng)
    means = moments(found.bits[checked])
    deviations, raw_deviations = (marginals.deviations(v) for v in (means, moments(seen)))
    if found.peaks and _is_doubtful(found, deviations):
        rival = _from_marginals(raw, channel, rng)
        rivals = marginals.deviations(rival_means := moments(rival.bits[checked]))
        is_closer = _CLEARLY_BETTER * rivals.max() < deviations.max()
        peaked, broad = found.bits[checked], rival.bits[checked]
        before, after = misfits(commonest(peaked, 1), seen, channel, peaked, broad)
        if is_closer and after <= before + TOLERATED_MISFIT:
            found, deviations, means = rival, rivals, rival_means
    if found.method != "raw" and (not found.peaks or found.blur or found.broad_share > _FAINT):
        _sharpen(found.bits, raw, means, marginals, channel, rng)
        deviations = marginals.deviations(moments(found.bits[checked]))
    if _rms(deviations) > max(TOLERATED_MISFIT, _rms(raw_deviations)):
        found, deviations = _Attempt("raw", raw, 1.0), raw_deviations
    result = np.asfortranarray(found.bits[checked])
    wide = [misfits(s, seen, channel, result) for s in (parity(channel), commonest(result))]
    counts = np.unique(string_keys(found.bits), return_counts=True)[1]
    rare = counts[counts < _LEAST_COUNT].sum() / len(raw)
    # A tail of rare strings is restored from the common ones near it, except by the inverse.
    is_peaked = counts.max() > _PEAK_SHARE * len(raw) or found.broad_share < 0.5
    is_restored = is_peaked and found.method != "inverse"
    unrestored = 0 if is_restored else rare * -np.expm1(-channel.errors_per_shot)
    stale = marginals.overcorrected() or range(channel.width * found.is_overcorrected)
    is_seen = channel.errors_per_shot > _UNSEEN * len(raw) ** -0.5
    report = FitReport(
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
        too_broad=bool(found.broad_share > 0.5 and rare > 0.5 and is_seen),
        unrestored_share=float(unrestored),
        wide_misfit=float(np.max(wide)),
    )
    return found.bits, Fit(report, tuple(readout.qubits[column] for column in stale))


def _sharpen(
    bits: np.ndarray,
    raw: np.ndarray,
    means: np.ndarray,
    marginals: Marginals,
    channel: Channel,
    rng: np.random.Generator,
) -> None:
    """Flip further bits in place, until the shots are as correlated as the unbiased estimate says.

    Every prior leaves some errors, since no string can take a negative weight. So regress each Z on
    the others and a constant. Its product with that prediction, summed over all bits, is a single
    moment with little noise. Bits that defy their prediction are flipped to meet it.
    """
    width, is_seen = channel.width, np.isfinite(marginals.stds.diagonal())
    found, wanted = (np.pad(v, (0, 1)) for v in (means, marginals.values))
    for matrix in (found, wanted):
        matrix[-1] = matrix[:, -1] = matrix.diagonal().copy()
        np.fill_diagonal(matrix, 1)
    precision = np.linalg.inv(found + _RIDGE * np.eye(width + 1))
    slopes = np.eye(width + 1) - precision / precision.diagonal()
    slopes *= np.outer([*is_seen, 1], [*is_seen, 0])
    lacking = len(bits) * np.sum(slopes * (wanted - found))
    rates = np.zeros(width)
    for group in channel.groups:
        rates[list(group.columns)] = twirled_errors(group.matrix) @ group.bits
    keys = string_keys(bits)
    strings, inverse, counts = np.unique(keys, return_inverse=True, return_counts=True)
    both, moves = (slopes + slopes.T).astype(np.float32), []
    rare = np.flatnonzero(counts[inverse] < counts.max() / 2 * (lacking > 1))
    for rows in (rare[block] for block in row_blocks(len(rare), 8 * width)):
        signs = 1 - 2 * (held := bits[rows]).astype(np.float32)
        gains = -2 * signs * (signs @ both[:-1, :-1] + both[-1, :-1])
        shots, columns = np.nonzero(gains > _LEAST_GAIN)
        is_read = (held[shots, columns] == raw[rows[shots], columns]) & (rates[columns] > 0)
        moves.append((rows[shots][is_read], columns[is_read], gains[shots, columns][is_read]))
    if not moves:
        return
    shots, columns, gains = map(np.concatenate, zip(*moves, strict=True))
    flipped = keys[shots] ^ column_keys(width)[columns]
    other = np.searchsorted(strings, flipped).clip(max=len(strings) - 1)
    # The odds of a readout error: only a commoner string can have been the source.
    odds = rates[columns] * counts[other] * (strings[other] == flipped) / counts[inverse[shots]]
    order = np.flatnonzero(odds > rates[columns])
    order = order[np.argsort(rng.exponential(1 / odds[order]))]
    order = order[np.sort(np.unique(shots[order], return_index=True)[1])]
    # No bit makes up for more than its own products lack.
    of_bit = len(bits) * np.sum(both * (wanted - found), axis=0)
    for column in range(width):
        held = order[columns[order] == column]
        gains[held[gains[held].cumsum() > of_bit[column]]] = 0
    order = order[(gains[order] > 0) & (gains[order].cumsum() - gains[order] / 2 < lacking)]
    bits[shots[order], columns[order]] ^= 1


def _is_doubtful(found: _Attempt, deviations: np.ndarray) -> bool:
    """Whether peaks miss the marginals. One is enough for noisy peaks, which can fit much."""
    by_chance = np.sqrt(2 * np.log(len(deviations))) + 1
    return _rms(deviations) > TOLERATED_MISFIT or (found.blur > 0 and deviations.max() > by_chance)


def _from_marginals(raw: np.ndarray, channel: Channel, rng: np.random.Generator) -> _Attempt:
    return _Attempt("marginals", transported(raw, channel, rng), 1.0)


def _from_peaks(raw: np.ndarray, channel: Channel, rng: np.random.Generator) -> _Attempt | None:
    most = min(_MOST_FITTED_SHOTS, _MOST_FITTED_CELLS // sum(channel.sizes), len(raw))
    fitted = rng.choice(len(raw), most, replace=False)
    mixture = find_peaks(Sample.of(raw.T.take(fitted, axis=1).T, channel), rng)
    if mixture is None:
        return None
    components, excess = mixture.components(raw, fitted, rng), excess_of(mixture)
    noise = mixture.noise if mixture.noise.rates.any() else likely_noise(excess, channel)
    bits = noise.draw(raw, mixture.centres, components.clip(max=len(mixture.centres) - 1), rng)
    if (broad := components == len(mixture.centres)).any():
        bits[broad] = transported(raw[broad], channel, rng)
    blur = excess.mean if mixture.noise.rates.any() else 0.0
    margin = max(excess.mean - blur, 0) + NOISE_SIGMAS * excess.std + channel.cut_flips
    is_over = excess.mean < -_OVERCORRECTED_SIGMAS * excess.std - channel.cut_flips
    return _Attempt("peaks", bits, float(broad.mean()), len(mixture.centres), blur, margin, is_over)


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))
