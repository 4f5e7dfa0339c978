"""Whether fresh counts still fit a calibrated detector."""

from dataclasses import dataclass

import numpy as np
import scipy

from ...core.pauli import PREPARATION_VECTORS, kron_rows, to_pauli
from ..crosstalk.links import significance
from .fit import ClusterTally
from .uncertainty import DetectorUncertainty

_CELLS_AT_ONCE = 512


@dataclass(frozen=True)
class Misfit:
    """The root-mean-square change in probability beyond noise, and the evidence for any change."""

    shift: float
    significance: float
    p_value: float


def misfit(detector: DetectorUncertainty, tally: ClusterTally) -> Misfit:
    """A χ² test that carries the noise of both the new counts and the calibration.

    Preparations that were calibrated are compared with their counts, not with the model. Real
    preparations are imperfect, so no POVM fits them exactly, and that lasting misfit is no drift.
    """
    row_of = {own.tobytes(): row for row, own in enumerate(detector.preparations)}
    rows = np.array([row_of.get(own.tobytes(), -1) for own in tally.preparations])
    seen = rows >= 0
    shots, excess = tally.counts.sum(axis=1), np.empty(len(rows))
    first, excess[seen] = _against_counts(detector.counts[rows[seen]], tally.counts[seen])
    second, excess[~seen] = _against_model(detector, tally.preparations[~seen], tally.counts[~seen])
    statistic, freedom = first + second, len(rows) * (len(detector.povm) - 1)
    return Misfit(
        float(np.sqrt(max(np.average(excess, weights=shots), 0) / 2)),
        significance(statistic, freedom),
        float(scipy.special.chdtrc(freedom, statistic)),
    )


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
    states = kron_rows([PREPARATION_VECTORS[letters] for letters in preparations.T])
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
