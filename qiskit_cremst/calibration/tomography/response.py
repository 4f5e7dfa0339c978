r"""One cluster's detector as a linear map from Pauli vectors to outcome probabilities.

With :math:`m_{o,Q} = \operatorname{tr}(M_o Q) / d` and the setting's rotation :math:`U_s`, the Born
rule (the paper's Eq. 2) and one shot's Fisher information at the maximally mixed state are

.. math::
    p(o | s) = \sum_Q m_{o,Q} \langle U_s^\dagger Q U_s \rangle = (F_s r)_o , \qquad
    J_s = F_s^T \operatorname{diag}(q)^{-1} F_s ,

for the Pauli vector r and the outcome rates :math:`q_o = m_{o,I}`. A direction of r is *blind* if
the mean of :math:`J_s` along it is no more than the calibration's noise alone could give.
"""

from functools import cached_property

import numpy as np
import scipy

from ...core.cache import Cache
from ...core.local_operators import eigenvalues, natural_setting
from ...core.pauli import FLIP, digits, from_pauli, num_qubits, pauli_weights, rotations, to_pauli
from ...core.povm import assignment_matrix, coherent_size, full_povm, nearby_povm
from ...limits import MAX_CLUSTER_SIZE
from .uncertainty import DetectorUncertainty

# An operator counts as unseen when more than this share of its squared norm is. A smaller share
# goes into its variance, and so makes an error bar of up to 0.14.
BLIND_SHARE = 0.02
# Below this, 10^10 shots would not tell a Pauli's sign.
_LEAST_INFORMATION = 1e-10
# The chance that noise in the calibration passes a blind direction as seen.
_FALSE_POSITIVE_RATE = 1e-6
# Flipped bases are worth further circuits where they lower the variance by this factor.
_WORTHWHILE_GAIN = 1.25


def response_matrix(coefficients: np.ndarray, settings: np.ndarray) -> np.ndarray:
    """``F[setting, outcome, Pauli]`` from the Pauli coefficients ``m[outcome, Pauli]``."""
    source, sign = rotations(settings)
    inverse = np.argsort(source, axis=1)
    signs = np.take_along_axis(sign, inverse, axis=1)
    return np.ascontiguousarray((coefficients[:, inverse] * signs).swapaxes(0, 1))


class Response:
    """A cluster's detector under any basis settings, which are arrays ``[setting, qubit]``.

    Args:
        detector: Its POVM, or its assignment matrix if it is classical.
        uncertainty: How well a calibration knows it.
    """

    def __init__(
        self, detector: np.ndarray, uncertainty: DetectorUncertainty | None = None
    ) -> None:
        self._detector, self.uncertainty = detector, uncertainty
        self.size, self.qubits = len(detector), num_qubits(len(detector))
        self.assignment = assignment_matrix(detector)
        self.is_classical = coherent_size(detector) == 0
        self.outcome_rates = np.maximum(self.assignment.mean(axis=1), 1e-14)
        self._amplitudes: Cache[float] = Cache(1024)

    @cached_property
    def coefficients(self) -> np.ndarray:
        """``m[outcome, Pauli]``."""
        return to_pauli(full_povm(self._detector)) / self.size

    @cached_property
    def plain_settings(self) -> np.ndarray:
        """All settings of X, Y and Z; the first qubit changes fastest."""
        return digits(np.arange(3**self.qubits), 3, self.qubits).astype(np.uint8)

    @cached_property
    def inverse_assignment(self) -> np.ndarray:
        return np.linalg.pinv(self.assignment, rcond=1e-6)

    @cached_property
    def is_direct(self) -> bool:
        """Whether to invert the assignment matrix in each setting, not to combine settings."""
        if self.qubits > MAX_CLUSTER_SIZE:
            return True
        return self.is_classical and not self.plain_blind.size and not self.needs_flips

    def direct_amplitude(self, letters: str) -> float:
        """The standard deviation of one shot's estimate of a unit-norm factor, if `is_direct`."""

        def amplitude() -> float:
            values = eigenvalues(letters, natural_setting(letters)[None])[0]
            power = (values @ self.inverse_assignment) ** 2 @ self.outcome_rates
            return float(np.sqrt(power / np.mean(values**2)))

        return self._amplitudes.get(letters, amplitude)

    def calibration_variance(self, gradients: np.ndarray) -> np.ndarray:
        """The variance of ``Σ gradient · δm`` for gradients ``[b, outcome, Pauli]``."""
        return (
            self.uncertainty.variance(gradients) if self.uncertainty else np.zeros(len(gradients))
        )

    def redrawn(self, rng: np.random.Generator, step: float = 1.0) -> np.ndarray:
        """The `coefficients` of a valid detector that the calibration could as well have found.

        With a ``step`` below 1, they move only that part of the way there.
        """
        if self.uncertainty is None:
            return self.coefficients
        elements = from_pauli(self.coefficients + self.uncertainty.draw(rng))
        found = to_pauli(nearby_povm(elements, 1e-7)) / self.size
        return self.coefficients + step * (found - self.coefficients)

    def whitened(self, settings: np.ndarray) -> np.ndarray:
        """``W[setting, outcome, Pauli]``, with ``W[s]ᵀ W[s]`` the information of one shot."""
        return response_matrix(self._whitened_coefficients, settings)

    def blind_directions(self, settings: np.ndarray) -> np.ndarray:
        """Orthonormal Pauli vectors ``[Pauli, b]`` that these and the plain settings miss."""
        flipped = settings[(settings >= FLIP).any(axis=1)]
        if not self.plain_blind.size or not len(flipped):
            return self.plain_blind
        rows = self.whitened(flipped).reshape(-1, self.size**2)
        plain = len(self.plain_settings)
        information = plain * self._plain_information + rows.T @ rows
        return self._weak_directions(information / (plain + len(flipped)))

    @cached_property
    def plain_blind(self) -> np.ndarray:
        """The directions that X, Y and Z miss."""
        return self._weak_directions(self._plain_information)

    @cached_property
    def always_blind(self) -> np.ndarray:
        """The directions that no basis shows."""
        return self._weak_directions(self._flipped_information)

    @cached_property
    def flip_gain(self) -> float:
        """By how much flipped bases lower `variance`; infinite if they show more."""
        if self.always_blind.shape[1] < self.plain_blind.shape[1]:
            return np.inf
        if not self.visible_singles.any():
            return 1.0
        return self.variance(self._plain_information) / self.variance(self._flipped_information)

    @property
    def needs_flips(self) -> bool:
        return self.flip_gain > _WORTHWHILE_GAIN

    @cached_property
    def visible_singles(self) -> np.ndarray:
        """``bool[Pauli]``: the one-qubit Paulis that some basis shows."""
        seen = (self.always_blind**2).sum(axis=1) <= BLIND_SHARE
        return seen & (pauli_weights(self.qubits) == 1)

    def covariance(self, information: np.ndarray) -> np.ndarray:
        """The inverse of an information matrix; very large along what it misses."""
        return np.linalg.inv(information + 1e3 * _LEAST_INFORMATION * np.eye(len(information)))

    def variance(self, information: np.ndarray) -> float:
        """The summed variance of the visible one-qubit Paulis, for one shot."""
        return float(self.covariance(information).diagonal()[self.visible_singles].sum())

    @cached_property
    def overheads(self) -> np.ndarray:
        """``[qubit]``: the shots that match one ideal shot in tomography; infinite if unseen."""
        variances = self.covariance(self._flipped_information).diagonal()
        variances = np.where(self.visible_singles, variances, np.inf)
        return variances[np.outer(4 ** np.arange(self.qubits), [1, 2, 3])].mean(axis=1) / 3

    @cached_property
    def _whitened_coefficients(self) -> np.ndarray:
        return self.coefficients / np.sqrt(self.outcome_rates)[:, None]

    @cached_property
    def _plain_information(self) -> np.ndarray:
        return self._mean_information(FLIP)

    @cached_property
    def _flipped_information(self) -> np.ndarray:
        return self._mean_information(2 * FLIP)

    @cached_property
    def _noise_information(self) -> np.ndarray:
        """``[Pauli]``: a bound on the information that the calibration's noise alone would give."""
        floor = np.full(self.size**2, _LEAST_INFORMATION)
        if self.uncertainty is not None:
            noise = np.abs(response_matrix(self.uncertainty.noise_floor[None], self.plain_settings))
            mean, square = noise[:, 0, 1:].mean(axis=0), (noise[:, 0, 1:] ** 2).mean(axis=0)
            # Satterthwaite's degrees of freedom; a string of weight w meets 3^w coefficients.
            freedom = (self.size - 1) * 3 ** pauli_weights(self.qubits)[1:] * mean**2 / square
            floor[1:] += mean * scipy.special.chdtri(freedom, _FALSE_POSITIVE_RATE) / freedom
        return floor

    def _mean_information(self, letters: int) -> np.ndarray:
        """The mean over all settings of the first few letters, taken one qubit at a time."""
        shuffles = response_matrix(np.eye(4), np.arange(letters)[:, None])
        average = np.einsum("sap,sbq->abpq", shuffles, shuffles) / letters
        rows = self._whitened_coefficients
        tensor = (rows.T @ rows).reshape((4,) * (2 * self.qubits))
        for axis in range(self.qubits):
            pair = (axis, axis + self.qubits)
            tensor = np.moveaxis(np.tensordot(average, tensor, ((0, 1), pair)), (0, 1), pair)
        return tensor.reshape(self.size**2, -1)

    def _weak_directions(self, information: np.ndarray) -> np.ndarray:
        """Where the information is no more than the calibration's noise could give."""
        floor = self._noise_information
        try:
            np.linalg.cholesky(information - np.diag(floor))
        except np.linalg.LinAlgError:
            scale = 1 / np.sqrt(floor)
            values, vectors = np.linalg.eigh(information * np.outer(scale, scale))
            return np.linalg.qr(scale[:, None] * vectors[:, values < 1])[0]
        return np.zeros((len(information), 0))
