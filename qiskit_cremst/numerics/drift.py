"""Whether fresh counts still fit a calibrated detector."""

from dataclasses import dataclass

import numpy as np
import scipy

from .detector_fit import ClusterTally
from .detector_uncertainty import DetectorUncertainty
from .links import significance
from .pauli import PREPARATION_VECTORS, kron_rows, to_pauli

_CELLS_AT_ONCE = 512


@dataclass(frozen=True)
class Misfit:
    """The root-mean-square change in probability beyond noise, and the evidence for any change."""

    shift: float
    significance: float
    p_value: float


def misfit(detector: DetectorUncertainty, tally: ClusterTally) -> Misfit:
    """A χ² test that carries the noise of both the new counts and the calibration."""
    size = len(detector.povm)
    states = kron_rows([PREPARATION_VECTORS[letters] for letters in tally.preparations.T])
    shots = tally.counts.sum(axis=1, keepdims=True)
    predicted = np.maximum(states @ to_pauli(detector.povm).T / size, 0)
    observed = tally.counts / shots
    # The larger rate keeps a few counts of a rare outcome from looking like drift.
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
    excess = ((observed - predicted) ** 2).sum(axis=1) - expected_square
    shift = np.sqrt(max(np.average(excess, weights=shots[:, 0]), 0) / 2)
    freedom = len(states) * (size - 1)
    return Misfit(
        float(shift),
        significance(statistic, freedom),
        float(scipy.special.chdtrc(freedom, statistic)),
    )
