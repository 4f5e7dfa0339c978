r"""Measured scale factors, drawn toward the calibration's as far as the device has stayed put.

Factor f is measured to be :math:`x_f` larger than predicted, relatively, with the variance
:math:`\sigma_f^2`. Drift multiplies error rates, so the true change is

.. math:: \delta_f = e_f (\mu + \tau \xi_f + s_f \xi'_f) + \text{the calibration's error},

with :math:`e_f = -\ln c_f` and standard normal ξ. The device's drift τ has a prior on a grid, its
common part is :math:`\mu \sim N(0, \tau^2)`, and a jump :math:`s_f` is mostly zero. Each scale
factor is its posterior mean. A factor that jumps is thus taken as measured, while the others keep
the calibration's precision, and a shift of all rates shows though no single one does.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import scipy

from .filters import LEAST_SCALE, MASKS

if TYPE_CHECKING:
    from .references import References

# A share above 1 comes from dividing by the qubits' polarization, and is never large.
_MOST_SHARE = 2
# From a simulator's 0, past the 0.2 between two dates of IBM Perth, to another device altogether.
_DRIFTS = np.array([0, 0.03, 0.06, 0.1, 0.2, 0.4, 1, 3, 10])
_DRIFT_CHANCES = np.array([0.4, 0.08, 0.08, 0.1, 0.12, 0.1, 0.06, 0.03, 0.03])
# Jumps of one qubit, as when a defect crosses its frequency. The largest stands for any size.
_JUMPS = np.array([0, 0.3, 3, 1000])
_JUMP_CHANCES = np.array([0.97, 0.02, 0.008, 0.002])
# No real qubit reads better than 1 in 1,000, so even a perfect model leaves room for drift.
_LEAST_ERROR = 0.002
_STEPS = 3


class ClusterScales:
    """Those of the ``wanted`` factors, and of each calibrated qubit's Z.

    Attributes:
        place_of: Each factor's place in the arrays.
        measured: Their means over the reference circuits.
        refined: The posterior means.
        kept_noise: The standard deviation of each refined value, over that of the measured one.
        common: The relative standard deviation that all refined values share.
        diagnostics: How far the device has moved from the calibration; see `Estimates`.
    """

    def __init__(self, references: References, wanted: Iterable[int]) -> None:
        filters = references.filters
        singles = [
            (index, 1 << position)
            for index, cluster in enumerate(filters.tiling.clusters[: filters.calibrated])
            if set(cluster) <= set(references.qubits)
            for position in range(len(cluster))
        ]
        keys = list(dict.fromkeys([*singles, *(divmod(factor, MASKS) for factor in wanted)]))
        self.place_of = {MASKS * index + mask: place for place, (index, mask) in enumerate(keys)}
        self.measured = references.means([(factor,) for factor in self.place_of])
        means = self.measured.values
        noise = self.measured.noise + self.measured.residuals + references.resolution

        self.diagnostics: dict[str, float] = {}
        changes, predicted = Changes(means - 1, noise, np.zeros(len(keys))), np.ones(len(keys))
        if singles:
            predicted = np.array([filters.clusters[k].scales[mask] for k, mask in keys])
            predicted = predicted.clip(LEAST_SCALE)
            known = np.array([filters.scale_variance(*key) for key in keys])
            # Weighting by the sample variance would favour lucky runs, which have few errors.
            tested = self._noise_at(references, predicted)
            is_single = np.arange(len(keys)) < len(singles)
            changes = posterior_changes(
                means / predicted - 1,
                tested / predicted**2,
                predicted,
                known / predicted**2,
                is_single,
            )
            qubits = [filters.tiling.clusters[k][mask.bit_length() - 1] for k, mask in singles]
            shifts, variances = (means - predicted)[is_single], (tested + known)[is_single]
            self.diagnostics = _drift_report(qubits, shifts, variances)
        self.refined = np.where(means == 0, 1, predicted * (1 + changes.means))
        kept = changes.variances * predicted**2 / noise
        if singles:
            kept *= self._noise_at(references, self.refined) / tested
        self.kept_noise = np.sqrt(kept)
        self.common = changes.shared / (1 + changes.means).clip(LEAST_SCALE)

    def _noise_at(self, references: References, scales: np.ndarray) -> np.ndarray:
        """The measured values' variances if these were the true ones. They go as 1 - c²."""
        floor, worth = references.resolution, references.shots.worth
        observed = (1 - self.measured.values**2).clip(0) / worth
        # Stratifying by frame removes a part of the variance, which the sample shows.
        share = ((self.measured.noise + floor) / (observed + floor)).clip(max=_MOST_SHARE)
        return share * (1 - scales**2).clip(0) / worth + self.measured.residuals + floor


def _drift_report(qubits: list[int], shifts: np.ndarray, variances: np.ndarray) -> dict[str, float]:
    """From each qubit's shift in scale factor, which is twice that in its mean flip rate."""
    width = 2 / (9 * len(qubits))
    # Wilson and Hilferty's cube root makes χ² nearly normal.
    sigmas = (np.mean(shifts**2 / variances) ** (1 / 3) - 1 + width) / np.sqrt(width)
    return {
        "drift": float(np.sqrt(max(np.mean(shifts**2 - variances), 0)) / 2),
        "drift_significance": float(max(sigmas, 0)),
        "most_drifted_qubit": qubits[np.abs(shifts).argmax()],
    }


@dataclass(frozen=True, eq=False)
class Changes:
    """The posterior of the relative changes δ.

    Attributes:
        means: ``[factor]``.
        variances: ``[factor]``, for a known μ.
        shared: ``[factor]``, the standard deviation through μ, which all factors share.
    """

    means: np.ndarray
    variances: np.ndarray
    shared: np.ndarray


def posterior_changes(
    measured: np.ndarray,
    noise: np.ndarray,
    predicted_scales: np.ndarray,
    calibration_noise: np.ndarray,
    independent: np.ndarray,
) -> Changes:
    """All arguments are ``[factor]``.

    Args:
        measured: x.
        noise: σ².
        predicted_scales: c.
        calibration_noise: The variance of each prediction, relatively.
        independent: The factors to learn τ and μ from.
    """
    errors = _LEAST_ERROR - np.log(predicted_scales).clip(max=0)
    # The axes are drift, jump and factor.
    prior = (_DRIFTS[:, None] ** 2 + _JUMPS**2)[..., None] * errors**2 + calibration_noise
    total, common = prior + noise, np.zeros((len(_DRIFTS), 1, 1))
    for step in range(_STEPS + 1):
        logs = -((measured - common * errors) ** 2 / total + np.log(total)) / 2
        logs += np.log(_JUMP_CHANCES)[:, None]
        evidence = scipy.special.logsumexp(logs, axis=1, keepdims=True)
        jumps = np.exp(logs - evidence)
        if step < _STEPS:
            pull = jumps * errors / total * independent
            spread = _DRIFTS**2 / (1 + _DRIFTS**2 * (pull @ errors).sum(axis=1))
            common = (spread * (pull @ measured).sum(axis=1))[:, None, None]
    # Laplace's approximation takes μ out of the evidence for each τ.
    squares = np.maximum(_DRIFTS**2, 1e-300)
    logs = evidence[:, 0] @ independent - common.ravel() ** 2 / (2 * squares)
    logs += np.log(np.where(_DRIFTS > 0, spread / squares, 1)) / 2 + np.log(_DRIFT_CHANCES)
    chances = scipy.special.softmax(logs)

    weights, trust = chances[:, None, None] * jumps, prior / total
    means = common * errors + trust * (measured - common * errors)
    mean = np.sum(weights * means, axis=(0, 1))
    variances = np.sum(weights * (trust * noise + (means - mean) ** 2), axis=(0, 1))
    # The doubt about τ, like that about μ for a known τ, moves all factors together.
    by_drift = np.sum(jumps * (1 - trust) * common, axis=1)
    doubt = chances @ (by_drift - chances @ by_drift) ** 2
    shared = np.sum(weights * (1 - trust) ** 2 * spread[:, None, None], axis=(0, 1)) + doubt
    return Changes(mean, variances, errors * np.sqrt(shared))
