r"""One cluster's detector under the settings of one data set, and its duals.

With :math:`F_s` the response to the Pauli vector, q the outcome rates of the maximally mixed state
and :math:`N_s` the shots, the dual of the Pauli vector t that has the least variance is

.. math::
    D(s, o) = \frac{N_s}{q_o} \big(F_s (J + \lambda)^{-1} t\big)_o , \qquad
    J = \sum_s N_s F_s^T \operatorname{diag}(q)^{-1} F_s .

J is the Fisher information. At λ = 0 this is weighted least squares, and the dual is exact. At
λ > 0 it minimises the squared bias plus λ times the variance.

If the true POVM differs from the fit by :math:`\delta m_{o,Q}` in its Pauli coefficients, a term
moves by

.. math:: \sum_{o,Q} \delta m_{o,Q} \sum_s D(s, o) \, \langle U_s^\dagger Q U_s \otimes R \rangle ,

where :math:`U_s` is the setting's rotation and R the term's other factors. The expectation values
come from the data where these show them, and from a prior where they do not.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from ....calibration.tomography.basis import coherent_places
from ....calibration.tomography.response import Response
from ....core.cache import Cache
from ....core.local_operators import eigenvalues, likely_squares, pauli_expansion
from ....core.pauli import PHASE, pauli_weights, plain_basis, rotations, walsh
from ....core.rows import distinct_rows

# Shots enter the duals rounded to half octaves. That costs under 1% in variance, leaves the duals
# exact, and lets the terms on a cluster share one factorisation.
_LEVELS_PER_OCTAVE = 2
_EXACT_RIDGE = 1e-12
# λ where a dual cannot be exact. The bias is figured for Paulis of size 1, so λ = 1 would give the
# least error at worst. A tenth of it keeps the bias well below the noise.
VARIANCE_PER_BIAS = 0.1
# Where settings are lacking, an exact dual is preferred up to this factor in variance, which is 22%
# in the error bar.
_PRICE_OF_EXACTNESS = 1.5


class ClusterView:
    """A response with its settings.

    A *dual* is a table ``D[setting, outcome]`` whose product with the outcome probabilities,
    summed over settings, is an operator's expectation value.

    Args:
        response: The cluster's detector.
        codes: ``[circuit, qubit]``, the cluster's basis in each circuit.
    """

    def __init__(self, response: Response, codes: np.ndarray) -> None:
        self.response, self._root_rates = response, np.sqrt(response.outcome_rates)
        # A frame's Z gate means nothing to a classical detector, so such circuits share a setting.
        codes = codes % PHASE if response.is_classical else codes
        first, self.setting_of_circuit = distinct_rows(codes)
        self.settings = codes[first]
        # Each matrix of five qubits takes 8 MB.
        self._matrices: Cache[np.ndarray] = Cache(6)
        self._direct_duals: Cache[np.ndarray] = Cache(1024)

    @cached_property
    def whitened(self) -> np.ndarray:
        return self.response.whitened(self.settings)

    @cached_property
    def rotations(self) -> tuple[np.ndarray, np.ndarray]:
        return rotations(self.settings)

    @cached_property
    def blind(self) -> np.ndarray:
        """``[Pauli, b]``: the directions that would stay unseen with every plain setting added."""
        return self.response.blind_directions(self.settings)

    @cached_property
    def spans(self) -> bool:
        """Whether every plain setting occurs, flipped or not."""
        return len(distinct_rows(plain_basis(self.settings))[0]) == 3**self.response.qubits

    def visible(self, vectors: np.ndarray) -> np.ndarray:
        """Pauli vectors ``[..., Pauli]`` without their blind part."""
        return vectors - vectors @ self.blind @ self.blind.T if self.blind.size else vectors

    def target(self, letters: str) -> np.ndarray:
        """The visible part of a factor, scaled as if the whole had unit norm."""
        expansion = pauli_expansion(letters)
        return self.visible(expansion / np.linalg.norm(expansion))

    def dual(
        self, letters: str, shots: np.ndarray, *, exact: bool, quick: bool = False
    ) -> np.ndarray:
        """The dual of `target` with the least variance for ``shots[setting]``.

        Unless it is to be exact, it gives up what would cost more in variance than in bias. A
        ``quick`` one needs no inverse, and differs in its last digits, on which replays depend.
        """
        shots = _rounded(shots / shots.max() if exact else shots)
        matrix = self._inverse(shots, 0.0 if exact else VARIANCE_PER_BIAS, quick)
        target, dual = self.target(letters), np.zeros(self.whitened.shape[:2])
        # A second round takes out what the tiny ridge and the rounding errors left.
        for again in range(1 + exact):
            lacking = target - self.operators(dual).sum(axis=0) if again else target
            solved = scipy.linalg.lapack.dpotrs(matrix, lacking)[0] if quick else matrix @ lacking
            dual += shots[:, None] * (self.whitened @ solved) / self._root_rates
        return dual

    def best_dual(self, letters: str, shots: np.ndarray) -> np.ndarray:
        """The exact `dual`, unless it leans on settings that show the factor only faintly."""
        exact, used = self.dual(letters, shots, exact=True), shots > 0
        if self.spans and used.all():
            return exact
        ridge = self.dual(letters, shots, exact=False)
        cost, least = ((self.powers(dual)[used] / shots[used]).sum() for dual in (exact, ridge))
        return exact if cost <= _PRICE_OF_EXACTNESS * least else ridge

    def operators(self, dual: np.ndarray) -> np.ndarray:
        """``[setting, Pauli]``: the visible operator that a dual measures in each setting."""
        return self.visible(((dual * self._root_rates)[:, None, :] @ self.whitened)[:, 0])

    def powers(self, dual: np.ndarray) -> np.ndarray:
        """``[setting]``: the mean square of one shot's contribution."""
        return dual**2 @ self.response.outcome_rates

    def squared_sizes(self, letters: str, dual: np.ndarray) -> np.ndarray:
        """``[setting]``: the likely squared bias from leaving a setting out."""
        return self.operators(dual) ** 2 @ likely_squares(letters)

    def state_covariance(self, shots: np.ndarray) -> np.ndarray:
        """The posterior covariance of the Pauli vector, with the prior of random product states."""
        return self._inverse(_rounded(shots), None)

    def state_estimate(self, shots: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """The posterior mean ``[b, Pauli]``, from frequencies ``[b, setting, outcome]``."""
        scaled = frequencies * (_rounded(shots)[:, None] / self._root_rates)
        rows = self.whitened.reshape(-1, self.whitened.shape[2])
        return scaled.reshape(len(scaled), -1) @ rows @ self.state_covariance(shots)

    def direct_dual(self, letters: str) -> np.ndarray:
        """A whole dual in each natural setting alone, by inverting the assignment matrix."""
        inverse = self.response.inverse_assignment
        return self._direct_duals.get(
            letters, lambda: eigenvalues(letters, self.settings) @ inverse
        )

    def hidden_share(self, letters: str) -> float:
        """The share of a factor's squared norm, its identity part aside, that cannot be seen."""
        if not self.response.is_direct:
            return share_along(self.blind, letters)
        wanted = eigenvalues(letters, self.settings)
        lacking = wanted - self.direct_dual(letters) @ self.response.assignment
        return float(np.sum(lacking**2) / max(np.sum(wanted**2), 1e-300))

    def _inverse(self, shots: np.ndarray, ridge: float | None, quick: bool = False) -> np.ndarray:
        """``(J + λ)^-1`` on the visible directions, or the Cholesky factor of J + λ if ``quick``.

        For a ridge of ``None``, the prior takes the place of λ.
        """

        def invert() -> np.ndarray:
            rows, least = self.whitened[shots > 0], _EXACT_RIDGE * shots.sum()
            rows *= np.sqrt(shots[shots > 0])[:, None, None]
            rows = self.visible(rows.reshape(-1, rows.shape[2]))
            matrix, prior = rows.T @ rows, 3.0 ** pauli_weights(self.response.qubits)
            matrix.flat[:: len(matrix) + 1] += prior + least if ridge is None else max(ridge, least)
            if ridge is not None and self.blind.size:
                matrix += shots.sum() * self.blind @ self.blind.T
            if quick:
                return scipy.linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)[0]
            return np.linalg.inv(matrix)

        return self._matrices.get((shots.tobytes(), ridge, quick), invert)


def share_along(directions: np.ndarray, letters: str) -> float:
    """The share of a factor's squared norm, its identity part aside, in ``[Pauli, b]``."""
    expansion = pauli_expansion(letters)
    return float(np.sum((expansion @ directions) ** 2) / np.sum(expansion[1:] ** 2))


def _rounded(shots: np.ndarray) -> np.ndarray:
    levels = np.round(_LEVELS_PER_OCTAVE * np.log2(np.maximum(shots, 1e-300)))
    return np.where(shots > 0, 2 ** (levels / _LEVELS_PER_OCTAVE), 0.0)


@dataclass(frozen=True, eq=False)
class Factor:
    """A dual on one cluster.

    Attributes:
        view: The cluster.
        dual: ``[setting, outcome]``.
        shots: ``[setting]``, what the data are worth given the term's other clusters; ``None``
            for a direct dual, which is whole in each of its settings.
    """

    view: ClusterView
    dual: np.ndarray
    shots: np.ndarray | None

    def gradients(self, frequencies: np.ndarray) -> np.ndarray:
        """How estimates follow the detector's coefficients: ``[b, outcome, Pauli]``.

        ``frequencies[b, setting, outcome]`` is what the dual multiplies in estimate b.
        """
        response = self.view.response
        if self.shots is not None:
            state = self.view.state_estimate(self.shots, frequencies)
            source, sign = self.view.rotations
            return self.dual.T @ (state.take(source, axis=1) * sign)
        gradients = np.zeros((len(frequencies), response.size, response.size**2))
        z_values = frequencies @ (response.inverse_assignment.T @ walsh(response.qubits))
        gradients[..., ~coherent_places(response.qubits).any(axis=1)] = self.dual.T @ z_values
        return gradients

    @cached_property
    def unmeasured_variance(self) -> float:
        """The variance through those Paulis of the state that the data leave open.

        `gradients` takes them as zero. Here they have the mean square of random product states.
        """
        response = self.view.response
        assert response.uncertainty is not None
        variances = response.uncertainty.marginal_variances
        by_setting = self.dual**2 @ variances
        by_setting -= (self.dual @ variances) ** 2 / np.maximum(variances.sum(axis=0), 1e-300)
        prior = 3.0 ** -pauli_weights(response.qubits)
        if self.shots is None:
            coherent = coherent_places(response.qubits).any(axis=1)
            return max(float((by_setting @ (prior * coherent)).max()), 0)
        left_open = self.view.state_covariance(self.shots).diagonal() ** 2 / prior
        return max(float(np.sum(by_setting * left_open[self.view.rotations[0]])), 0)


class Use(NamedTuple):
    """A factor, the ``places`` of some terms that hold it, and what its dual multiplies in each."""

    factor: Factor
    places: np.ndarray
    frequencies: np.ndarray


def room_for_unmeasured(value: np.ndarray | float, other_weight: np.ndarray | int) -> np.ndarray:
    """The scale of `Factor.unmeasured_variance` in a term of this value.

    It stands for ``<Q ⊗ R>²`` over the prior's ``<Q>²``, where Q is an unmeasured Pauli and R the
    term's other factors, of weight w. In a product state that is ``<R>²``, which is at least the
    term's square v², and 3^-w on average. Q ⊗ R anticommutes with the term, and the squares of
    anticommuting Paulis add up to at most 1, which leaves it the room 1 - v².
    """
    square = np.minimum(np.square(value), 1)
    return np.maximum(square, 3.0 ** -np.asarray(other_weight)) * (1 - square)
