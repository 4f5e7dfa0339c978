r"""Weighted least squares for one qubit's mean over circuits, with room for drift.

Circuit c measures :math:`y_c = \langle Z \rangle` with the variance :math:`s_c + \tau^2 g_c`.
The first part is shot noise. The second is the *scatter*: whatever else differs between circuits,
in proportion :math:`g_c` to the flip rate of the prepared state. With weights :math:`w`, the
inverse variances, and residuals :math:`r`, Fisher scoring of the restricted likelihood gives

.. math::

    \tau^2 \leftarrow \tau^2 + \frac{\sum_c g_c w_c^2 r_c^2 - \mathrm{tr}\, PG}{\mathrm{tr}\, PGPG},
    \qquad \nu = \frac{(\mathrm{tr}\, PG)^2}{\mathrm{tr}\, PGPG},

where :math:`P = W - W X (X^T W X)^{-1} X^T W`, and ν counts the degrees of freedom behind τ.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import scipy

from ...core.pauli import PREPARATION_VECTORS
from .pair_tallies import PairTallies

# Each step of Fisher scoring gains about a digit.
_SCORING_STEPS = 2
# A linear fit can reach ±1 where the qubit still errs, so the shot noise is never taken to be
# less than this share of what the qubit's preparation gives on average.
_LEAST_NOISE_SHARE = 0.25

_Result = TypeVar("_Result", bound="_Projection")


@dataclass(frozen=True, eq=False)
class Means:
    """One qubit's data by circuit: y, the shots, its letter, y's mean for that letter, and g."""

    values: np.ndarray
    shots: np.ndarray
    letters: np.ndarray
    baseline: np.ndarray
    drift_shape: np.ndarray

    @classmethod
    def of(cls, tallies: PairTallies, column: int) -> Means:
        shots, values = tallies.shots, 1 - 2 * tallies.ones[:, column] / tallies.shots
        letters = tallies.letters[:, column]
        baseline = _cell_means(letters, values, shots)
        polarization = PREPARATION_VECTORS[tallies.alphabet[letters], 3]
        populations = np.column_stack([1 + polarization, 1 - polarization]) / 2
        weighted = populations.T * shots
        at_poles = np.linalg.lstsq(weighted @ populations, weighted @ values)[0]
        flip_rates = np.maximum(1 - np.abs(at_poles), 0) / 2 + 1 / shots.mean()
        return cls(values, shots, letters, baseline, populations @ flip_rates / flip_rates.mean())

    def shot_noise(self, expected: np.ndarray) -> np.ndarray:
        """s. One more flip than expected is allowed for, which keeps rare flips from passing."""
        spread = np.maximum(1 - expected**2, _LEAST_NOISE_SHARE * (1 - self.baseline**2))
        return (spread + 4 / self.shots) / self.shots


@dataclass(frozen=True, eq=False)
class _Projection:
    """The fitted values under some weights, with tr PG and tr PGPG."""

    expected: np.ndarray
    trace: float
    square_trace: float


@dataclass(frozen=True, eq=False)
class Solution(_Projection):
    """A linear model of the means, under fixed weights.

    Attributes:
        roots: ``[circuit]``, the square roots of the weights.
        residuals: ``[circuit]``, times ``roots``.
        basis: Orthonormal columns that span the design times ``roots``.
        inverse: ``R``, with ``R Rᵀ`` the covariance of the coefficients.
        coefficients: One for each column of the design.
    """

    roots: np.ndarray
    residuals: np.ndarray
    basis: np.ndarray
    inverse: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def of(cls, means: Means, design: np.ndarray, weights: np.ndarray) -> Solution:
        roots = np.sqrt(weights)
        weighted = design * roots[:, None]
        upper = scipy.linalg.cholesky(weighted.T @ weighted, check_finite=False)
        inverse = scipy.linalg.lapack.dtrtri(upper)[0]
        basis = weighted @ inverse
        coefficients = inverse @ (roots * means.values @ basis)
        expected, pull = design @ coefficients, weights * means.drift_shape
        traces = _traces(pull, np.vecdot(basis, basis), (basis.T * pull) @ basis)
        residuals = roots * (means.values - expected)
        return cls(expected, *traces, roots, residuals, basis, inverse, coefficients)


def scatter_within(means: Means, cells: np.ndarray, level: float) -> float:
    """τ² between circuits of the same ``cells[circuit]``, or 0 if it does not pass ``level``."""

    def project(weights: np.ndarray) -> _Projection:
        pull, leverage = weights * means.drift_shape, weights / np.bincount(cells, weights)[cells]
        traces = _traces(pull, leverage, np.bincount(cells, pull * leverage))
        return _Projection(_cell_means(cells, means.values, weights), *traces)

    level = level if np.bincount(cells).max() > 1 else 0
    return fit_scatter(means, _cell_means(cells, means.values, means.shots), project, level)[1]


def _traces(pull: np.ndarray, leverage: np.ndarray, projected: np.ndarray) -> tuple[float, float]:
    """tr PG and tr PGPG, from w g, the leverages, and the entries of WG in the model's basis."""
    return pull @ (1 - leverage), pull**2 @ (1 - 2 * leverage) + np.vdot(projected, projected)


def fit_scatter(
    means: Means, expected: np.ndarray, project: Callable[[np.ndarray], _Result], level: float
) -> tuple[_Result, float, float]:
    """The final projection, τ² and ν. ``expected`` sets the shot noise; τ must pass ``level``."""
    noise, scatter = means.shot_noise(expected), 0.0
    for step in range(_SCORING_STEPS + 1):
        weights = 1 / (noise + scatter * means.drift_shape)
        found = project(weights)
        trace, square_trace = found.trace, found.square_trace
        if not level or square_trace <= 0:
            return found, 0.0, 0.0
        observed = means.drift_shape @ (weights * (means.values - found.expected)) ** 2
        freedom = trace**2 / square_trace
        # Satterthwaite: without scatter, the scaled sum is about a χ² with ν degrees of freedom.
        if step == 0 and scipy.special.chdtrc(freedom, observed * trace / square_trace) > level:
            break
        if step < _SCORING_STEPS:
            # The lower bound keeps a step that overshoots from making τ² negative.
            scatter = max(scatter + (observed - trace) / square_trace, scatter / 4)
    return found, float(scatter), float(freedom)


def _cell_means(cells: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.bincount(cells, weights * values)[cells] / np.bincount(cells, weights)[cells]
