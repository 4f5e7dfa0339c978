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

from dataclasses import dataclass

import numpy as np
import scipy

# From a simulator's 0, past the 0.2 between two dates of IBM Perth, to another device altogether.
_DRIFTS = np.array([0, 0.03, 0.06, 0.1, 0.2, 0.4, 1, 3, 10])
_DRIFT_CHANCES = np.array([0.4, 0.08, 0.08, 0.1, 0.12, 0.1, 0.06, 0.03, 0.03])
# Jumps of one qubit, as when a defect crosses its frequency. The largest stands for any size.
_JUMPS = np.array([0, 0.3, 3, 1000])
_JUMP_CHANCES = np.array([0.97, 0.02, 0.008, 0.002])
# No real qubit reads better than 1 in 1,000, so even a perfect model leaves room for drift.
_LEAST_ERROR = 0.002
_STEPS = 3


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
    shared = np.sum(weights * (1 - trust) ** 2 * spread[:, None, None], axis=(0, 1))
    return Changes(mean, variances, errors * np.sqrt(shared))
