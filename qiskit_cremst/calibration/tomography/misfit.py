"""Whether fresh counts still fit a calibrated detector."""

from dataclasses import replace

import numpy as np
import scipy

from ...core.pauli import digits, kron_rows, to_pauli
from ..crosstalk.covariances import significance
from .basis import coefficients_of, features, prepared_vectors
from .fit import ClusterTally
from .uncertainty import DetectorUncertainty

# The covariance between predictions is kept within blocks of this size, which are quick to solve.
_CELLS_AT_ONCE = 512
# Crosstalk has gone if it is not seen at this level, though it would exceed it this many times.
_CROSSTALK_LEVEL, _CLEAR_MARGIN = 1e-3, 4


def misfit(detector: DetectorUncertainty, tally: ClusterTally) -> tuple[float, float, float]:
    """The shift, significance and p-value of a χ² test with the noise of both new and old counts.

    The statistic is ``Σ (f − f₀)² / (var f + var f₀)``, over the frequencies f of all rows and
    outcomes, with f₀ what the calibration expects. The shift is ``sqrt(Σ (f − f₀)² / 2)`` over
    outcomes, less the noise, as a mean square over rows.

    Preparations that were calibrated are compared with their counts, not with the model. Real
    preparations are imperfect, so no POVM fits them exactly, and that lasting misfit is no drift.
    """
    row_of = {letters.tobytes(): row for row, letters in enumerate(detector.preparations)}
    rows = np.array([row_of.get(letters.tobytes(), -1) for letters in tally.preparations])
    seen = rows >= 0
    shots, excess = tally.counts.sum(axis=1), np.empty(len(rows))
    first, excess[seen] = _against_counts(detector.counts[rows[seen]], tally.counts[seen])
    second, excess[~seen] = _against_model(detector, tally.preparations[~seen], tally.counts[~seen])
    statistic, freedom = first + second, len(rows) * (len(detector.povm) - 1)
    shift = float(np.sqrt(max(np.average(excess, weights=shots), 0) / 2))
    return shift, significance(statistic, freedom), float(scipy.special.chdtrc(freedom, statistic))


def has_fallen_apart(detector: DetectorUncertainty, tally: ClusterTally) -> bool:
    """Whether counts of basis states lack crosstalk that the detector would clearly give.

    The statistic is ``G = 2 Σ n log(n / n₀)``, with n₀ the counts of independent qubits. It is
    taken of the new counts, and of those that the detector predicts.
    """
    size, shots = len(detector.povm), tally.counts.sum(axis=1, keepdims=True)
    if size == 2:
        return False
    states = features(tally.preparations, detector.excited)
    predicted = shots * np.maximum(states @ coefficients_of(detector.povm).T, 0)
    limit = scipy.special.chdtri(
        size * (size - 1) - 2 * tally.preparations.shape[1], _CROSSTALK_LEVEL
    )
    # The detector's own noise looks like crosstalk too.
    noise = 1 + _CLEAR_MARGIN * shots.sum() / detector.shots.sum()
    seen, expected = (_dependence(tally.preparations, n) for n in (tally.counts, predicted))
    return bool(seen < limit and expected > _CLEAR_MARGIN * noise * limit)


def _dependence(preparations: np.ndarray, counts: np.ndarray) -> float:
    """G against qubits that each flip on their own, at a rate for either prepared bit."""
    shots = counts.sum(axis=1, keepdims=True)
    ones = counts @ digits(np.arange(counts.shape[1]), 2, preparations.shape[1])
    factors = []
    for bits, read in zip(preparations.T, ones.T, strict=True):
        rate = (np.bincount(bits, read) / np.bincount(bits, shots[:, 0]))[bits]
        factors.append(np.stack([1 - rate, rate], axis=1))
    independent = np.maximum(shots * kron_rows(factors), 1e-300)
    return 2 * float(scipy.special.xlogy(counts, counts / independent).sum())


def _against_counts(before: np.ndarray, counts: np.ndarray) -> tuple[float, np.ndarray]:
    """The χ², and each row's squared change in excess of what noise would give."""
    shots_before, shots = before.sum(axis=1, keepdims=True), counts.sum(axis=1, keepdims=True)
    squares = (counts / shots - before / shots_before) ** 2
    pooled, spread = (before + counts) / (shots_before + shots), 1 / shots_before + 1 / shots
    # The floor keeps a few counts of a rare outcome from looking like drift.
    statistic = np.sum(squares / ((pooled + spread) * spread))
    return float(statistic), (squares - pooled * (1 - pooled) * spread).sum(axis=1)


def _against_model(
    detector: DetectorUncertainty, preparations: np.ndarray, counts: np.ndarray
) -> tuple[float, np.ndarray]:
    """The same as `_against_counts`, with the fit's predictions in place of earlier counts."""
    if not len(counts):
        return 0.0, np.empty(0)
    size = len(detector.povm)
    states = kron_rows(prepared_vectors(preparations, detector.excited))
    if np.any(detector.excited_variances):
        # An error in the populations changes the POVM and these states alike, and so cancels.
        detector = replace(detector, excited_variances=0.0)
    shots = counts.sum(axis=1, keepdims=True)
    predicted = np.maximum(states @ to_pauli(detector.povm).T / size, 0)
    observed = counts / shots
    noise = (np.maximum(predicted, observed) + 1 / shots) / shots
    statistic = 0.0
    expected_square = (predicted * (1 - predicted) / shots).sum(axis=1)
    step = _CELLS_AT_ONCE // size
    for start in range(0, len(states), step):
        rows = slice(start, start + step)
        gradients = np.einsum("kq,ab->kabq", states[rows], np.eye(size))
        whitened = detector.whiten(gradients.reshape(-1, size, size**2))
        covariance = whitened @ whitened.T
        residual = (observed - predicted)[rows].ravel()
        statistic += residual @ np.linalg.solve(covariance + np.diag(noise[rows].ravel()), residual)
        expected_square[rows] += covariance.diagonal().reshape(-1, size).sum(axis=1)
    return statistic, ((observed - predicted) ** 2).sum(axis=1) - expected_square
