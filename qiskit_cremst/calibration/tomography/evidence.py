r"""Which coherent components of a detector the data support, and how strongly.

A cluster of four qubits has 3,600 coherent parameters, most of them noise when fitted freely. They
are tested and shrunk in groups: by their pattern of X and Y, and by how far the outcome lies from
the basis state on the other qubits.

Let c be the least-squares coefficients, and v their variances if the detector were classical. A
group has f degrees of freedom, and

.. math::
    \chi^2 = \sum_k c_k^2 / v_k, \qquad
    \text{prior}_k = (\chi^2 / q_f - 1) \, v_k, \qquad
    \text{suspected}_k = (\chi^2 / f - 1) \, v_k,

where :math:`q_f` is the χ² that noise exceeds 99 times in 100. A qubit's p-value is the least of
those of the patterns on it, each from :math:`c^T \mathrm{cov}^{-1} c`, with Bonferroni's factor.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from ...core.pauli import digits
from .basis import coherent_places, components_within, features, rotated_qubits

FALSE_COHERENCE_RATE = 1e-3
_FALSE_DISCOVERY_RATE = 0.25
# A group that is dropped still widens the error bars if it is this unlikely to be noise.
_SUSPICIOUS = 0.08
# The prior is as wide as the data allow at this confidence. Its best estimate would shrink small
# groups too hard, and the bias would spoil the error bars.
_PRIOR_CONFIDENCE = 0.99
# The prior is never narrower than this share of the noise, which keeps the fit well conditioned.
_LEAST_SIGNAL = 0.05


@dataclass(frozen=True)
class Evidence:
    """What one cluster's counts say about its coherent components.

    Attributes:
        p_values: ``[qubit]``, against the hypothesis that the qubit is read out classically.
        prior: ``[outcome, component]``, the likely variance; infinite for a classical component.
        suspected: ``[outcome, component]``, the variance to allow for a component that is left out.
    """

    p_values: np.ndarray
    prior: np.ndarray
    suspected: np.ndarray


def weigh_evidence(preparations: np.ndarray, counts: np.ndarray, dispersion: float) -> Evidence:
    """Test the coherent components, given counts ``[row, outcome]`` of distinct preparations."""
    qubits, size = preparations.shape[1], counts.shape[1]
    places = coherent_places(qubits)
    testable = components_within(rotated_qubits(preparations))
    classical = ~places.any(axis=1)
    design, shots = features(preparations), counts.sum(axis=1)
    solver = np.zeros(design.shape[::-1])
    solver[testable] = _least_squares_solver(design[:, testable], shots)
    frequencies = counts / shots[:, None]
    estimate = (solver @ frequencies).T
    null = design[:, classical] @ _least_squares_solver(design[:, classical], shots) @ frequencies
    # Poisson variances: with them, a sum over all outcomes is a χ² with no cross terms.
    noise = dispersion * (np.clip(null, 0, 1) + 1 / shots[:, None]) / shots[:, None]
    variance = (solver**2 @ noise).T

    letters = digits(np.arange(4**qubits), 4, qubits)
    patterns = (letters * places) @ 3 ** np.arange(qubits)
    outcome_bits = digits(np.arange(size), 2, qubits)[:, None, :]
    distance = np.minimum(((outcome_bits != (letters == 3)) & ~places).sum(axis=2), 2)
    patterns_of_weight = np.bincount(places[np.unique(patterns, return_index=True)[1]].sum(axis=1))

    p_values, suspected = np.ones(qubits), np.zeros_like(estimate)
    prior = np.where(classical, np.inf, suspected)
    for pattern in np.unique(patterns[testable & ~classical]):
        members = np.flatnonzero(patterns == pattern)
        covariance = (solver[members] * noise.T[:, None, :]) @ solver[members].T
        values = estimate[:, members]
        whole = np.sum(values * np.linalg.solve(covariance, values[..., None])[..., 0])
        tests = [scipy.special.chdtrc((size - 1) * len(members), whole)]
        for steps in np.unique(distance[:, members]):
            group = (distance == steps) & (patterns == pattern)
            statistic = np.sum(estimate[group] ** 2 / variance[group])
            freedom = group.sum() * (1 - 1 / size)
            generous = statistic / scipy.special.chdtri(freedom, _PRIOR_CONFIDENCE) - 1
            prior[group] = max(generous, _LEAST_SIGNAL) * variance[group]
            if scipy.special.chdtrc(freedom, statistic) < _SUSPICIOUS:
                suspected[group] = (statistic / freedom - 1) * variance[group]
            if steps == 0 and len(members) > 1:
                tests.append(scipy.special.chdtrc(size, statistic))
        touched = places[members[0]]
        weight = touched.sum()
        # Bonferroni: each weight has an equal share, split among the patterns on one qubit.
        corrected = min(tests) * len(tests) * patterns_of_weight[weight] * weight
        p_values[touched] = np.minimum(p_values[touched], corrected)
    return Evidence(p_values, prior, suspected)


def select_coherent(p_values: np.ndarray) -> np.ndarray:
    """``bool[qubit]``: which qubits of a device keep their coherent components.

    A classical device stays classical, but for the false-coherence rate. Once any qubit is
    clearly coherent, weaker evidence on the others is believed (Benjamini and Hochberg).
    """
    count = len(p_values)
    if p_values.min() * count > FALSE_COHERENCE_RATE:
        return np.zeros(count, bool)
    ranked = np.sort(p_values)
    passing = ranked <= _FALSE_DISCOVERY_RATE * np.arange(1, count + 1) / count
    return p_values <= ranked[passing].max()


def _least_squares_solver(design: np.ndarray, shots: np.ndarray) -> np.ndarray:
    weighted = design.T * shots
    return np.linalg.solve(weighted @ design, weighted)
