r"""How far a fitted detector may lie from the true one.

Row r has N shots, the features x of its preparation, and the probabilities p. Counted alone, the
coefficients of outcome o have the covariance

.. math::
    C_o = \Big( \sum_r \frac{N_r}{p_{r o}} x_r x_r^T
        + \operatorname{diag}(1 / \text{prior}_o) \Big)^{-1}.

The elements add up to the identity, and given that, two outcomes have the covariance
:math:`\delta_{o o'} C_o - C_o (\sum_u C_u)^{-1} C_{o'}`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...core.pauli import num_qubits
from .basis import (
    Excited,
    coefficients_of,
    coherent_places,
    component_paulis,
    components_within,
    features,
    preparation_shifts,
    rotated_qubits,
)


@dataclass(frozen=True, eq=False)
class DetectorUncertainty:
    """The Gaussian approximation to the posterior of one cluster's POVM.

    All methods speak of the Pauli coefficients ``m[o, Q] = tr(M_o Q) / d``. The approximation
    ignores positivity. Nothing is computed until it is needed.

    Attributes:
        povm: The fit.
        preparations: ``[row, qubit]``, the distinct preparations.
        counts: ``[row, outcome]``, divided by the overdispersion if the device drifted.
        prior: ``[outcome, component]``, the prior variances: infinite for a free component, 0
            for one that was left out.
        omitted: ``[outcome, component]``, the variance to allow for those that were left out.
        excited: ``[qubit]``, the chance of starting in 1, which the fit took into account.
        excited_variances: ``[qubit]``, the variance of that chance.
    """

    povm: np.ndarray
    preparations: np.ndarray
    counts: np.ndarray
    prior: np.ndarray
    omitted: np.ndarray
    excited: Excited = 0.0
    excited_variances: Excited = 0.0

    @cached_property
    def shots(self) -> np.ndarray:
        """``[row]``."""
        return self.counts.sum(axis=1)

    def classical(self, povm: np.ndarray) -> DetectorUncertainty:
        """The uncertainty of the fit's diagonal, ``povm``, with an allowance for the rest."""
        diagonal = components_within(np.zeros(self.preparations.shape[1], bool))
        # The allowance is independent between outcomes, but what is left out adds up over them.
        omitted = np.where(diagonal, 0, self.omitted + len(povm) * coefficients_of(self.povm) ** 2)
        return replace(self, povm=povm, prior=np.where(diagonal, self.prior, 0), omitted=omitted)

    @cached_property
    def noise_floor(self) -> np.ndarray:
        """``[Pauli]``: the Fisher information per shot that mere noise in the fit feigns.

        It counts the components that are coherent on one qubit at most, as a dead qubit's would be.
        """
        places = coherent_places(self.preparations.shape[1])
        counted = self._kept & (places.sum(axis=1) <= 1)
        # A refreshed detector holds coherent parts that its own rows say nothing of.
        counted &= components_within(rotated_qubits(self.preparations))
        design = features(self.preparations, self.excited)[:, counted]
        expansion = self._expansion[counted]
        solved = np.linalg.solve((design.T * self.shots) @ design, expansion)
        return (len(self.povm) - 1) * (expansion * solved).sum(axis=0)

    @cached_property
    def marginal_variances(self) -> np.ndarray:
        """``[outcome, Pauli]``, before the elements are tied to add up to the identity."""
        return (self._pauli_roots**2).sum(axis=2) + self.omitted @ self._expansion**2

    def whiten(self, gradients: np.ndarray) -> np.ndarray:
        """``W[b, :]`` such that ``W Wᵀ`` is the covariance of ``Σ gradient · δm``.

        The gradients are ``[b, outcome, Pauli]``.
        """
        by_outcome = np.ascontiguousarray(gradients.swapaxes(0, 1))
        whitened = by_outcome @ self._pauli_roots
        shared = (whitened @ self._roots.swapaxes(1, 2)).sum(axis=0) @ self._coupling
        whitened -= shared @ self._roots
        allowed = self.omitted.any(axis=0)
        by_component = by_outcome @ self._expansion[allowed].T
        by_component -= (self._omitted_shares[:, None, allowed] * by_component).sum(axis=0)
        by_component *= np.sqrt(self.omitted[:, None, allowed])
        by_qubit = np.tensordot(gradients, self._preparation_shifts, ((1, 2), (1, 2)))
        return np.concatenate([*whitened, *by_component, by_qubit], axis=1)

    def variance(self, gradients: np.ndarray) -> np.ndarray:
        """The variance of ``Σ gradient · δm``, for gradients ``[b, outcome, Pauli]``."""
        whitened = self.whiten(gradients)
        return np.vecdot(whitened, whitened)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """One random error ``δm[outcome, Pauli]``."""
        normal = rng.standard_normal(self.prior.shape)
        error = np.sqrt(self.omitted) * normal
        error -= self._omitted_shares * error.sum(axis=0)
        free = self._roots @ normal[:, self._kept, None]
        excess = self._coupling @ free.sum(axis=0)
        error[:, self._kept] = (free - self._roots @ (self._roots.swapaxes(1, 2) @ excess))[..., 0]
        shifts = self._preparation_shifts
        return error @ self._expansion + np.tensordot(rng.standard_normal(len(shifts)), shifts, 1)

    @cached_property
    def kept_variances(self) -> np.ndarray:
        """``[outcome, component]``: as a `prior`, it stands in for what the counts told."""
        variances = np.zeros_like(self.prior)
        variances[:, self._kept] = (self._roots**2).sum(axis=2)
        return variances

    @cached_property
    def _preparation_shifts(self) -> np.ndarray:
        return preparation_shifts(self.povm, self.excited, self.excited_variances)

    @property
    def _expansion(self) -> np.ndarray:
        return component_paulis(num_qubits(len(self.povm)))

    @property
    def _kept(self) -> np.ndarray:
        return self.prior[0] > 0

    @cached_property
    def _omitted_shares(self) -> np.ndarray:
        return self.omitted / np.maximum(self.omitted.sum(axis=0), 1e-300)

    @cached_property
    def _roots(self) -> np.ndarray:
        """``R[outcome]``, with ``R Rᵀ`` the covariance if each outcome were counted alone."""
        design = features(self.preparations, self.excited)
        coefficients = coefficients_of(self.povm).T
        # An outcome that was never seen could still have had about one count.
        probabilities = np.maximum(design @ coefficients, 0.5 / self.shots[:, None])
        design = design[:, self._kept]
        roots = []
        for column, prior in zip(probabilities.T, self.prior[:, self._kept], strict=True):
            information = (design.T * (self.shots / column)) @ design + np.diag(1 / prior)
            roots.append(np.linalg.inv(np.linalg.cholesky(information)).T)
        return np.array(roots)

    @cached_property
    def _pauli_roots(self) -> np.ndarray:
        return self._expansion[self._kept].T @ self._roots

    @cached_property
    def _coupling(self) -> np.ndarray:
        """The inverse covariance of the elements' sum, on which the outcomes are conditioned."""
        return np.linalg.inv(sum(root @ root.T for root in self._roots))
