r"""One cluster's part in a linear estimate, and how the calibration's error enters through it.

If the true POVM differs from the fit by :math:`\delta m_{o,Q}` in its Pauli coefficients, a term
moves by

.. math:: \sum_{o,Q} \delta m_{o,Q} \sum_s D(s, o) \, \langle U_s^\dagger Q U_s \otimes R \rangle ,

where :math:`U_s` is the setting's rotation and R the term's other factors. The expectation values
come from the data where these show them, and from a prior where they do not.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....calibration.tomography.basis import coherent_places
from ....core.pauli import pauli_weights, walsh
from .cluster_view import ClusterView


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


def room_for_unmeasured(value: np.ndarray | float, other_weight: np.ndarray | int) -> np.ndarray:
    """The scale of `Factor.unmeasured_variance` in a term of this value.

    It stands for ``<Q ⊗ R>²`` over the prior's ``<Q>²``, where Q is an unmeasured Pauli and R the
    term's other factors, of weight w. In a product state that is ``<R>²``, which is at least the
    term's square v², and 3^-w on average. Q ⊗ R anticommutes with the term, and the squares of
    anticommuting Paulis add up to at most 1, which leaves it the room 1 - v².
    """
    square = np.minimum(np.square(value), 1)
    return np.maximum(square, 3.0 ** -np.asarray(other_weight)) * (1 - square)
