r"""The function of a cluster's bits that shows a Z string with the least noise.

Averaged over Pauli frames, with each flip's sign undone, any function g of the outcome y has the
mean :math:`c \langle Z_S\rangle` and a mean square that is the same for all states:

.. math:: c = \sum_y g(y) \operatorname{tr}(M_y Z_S) / d, \qquad
          \overline{g^2} = \sum_y g(y)^2 \operatorname{tr}(M_y) / d.

M is the true POVM and d its dimension. By Cauchy and Schwarz, the *matched filter*
:math:`g(y) \propto \operatorname{tr}(M_y Z_S) / \operatorname{tr}(M_y)` has the largest scale
factor c for its mean square. A filter from a wrong POVM is noisier, but no less unbiased.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from ....core.cache import Cache
from ....core.pauli import num_qubits, walsh
from ...tiling import Tiling
from .leaks import Leaks, cluster_leaks

# Below this, a model shows nothing of a string but rounding errors.
LEAST_SCALE = 1e-6


class Filters:
    """One cluster's matched filters, with mean square 1. Bit k of a *mask* puts Z on its qubit k.

    Attributes:
        values: ``[mask, outcome]``.
        scales: ``[mask]``, the scale factors that the model predicts.
        warmth: ``[mask]``, each string's value in the state that stands for the ground state.
    """

    def __init__(self, assignment: np.ndarray, preparation_errors: list[float]) -> None:
        self.size, self._signs = len(assignment), walsh(num_qubits(len(assignment)))
        overlaps = self._signs @ assignment.T / self.size
        matched = overlaps / np.maximum(assignment.mean(axis=1), 1e-300)
        self.scales = np.sqrt(np.vecdot(matched, overlaps))
        seen = self.scales[:, None] > LEAST_SCALE
        self.values = np.where(seen, matched / self.scales.clip(LEAST_SCALE)[:, None], self._signs)
        on = self._signs[:, 2 ** np.arange(len(preparation_errors))] < 0
        self.warmth = np.prod(1 - 2 * on * np.array(preparation_errors), axis=1)

    def table(self, weights: np.ndarray) -> np.ndarray:
        """``[flips * size + outcome]``: one shot's value for ``Σ weights[mask] Z_mask``."""
        masks = np.flatnonzero(weights)
        return ((self._signs[:, masks] * weights[masks]) @ self.values[masks]).ravel()


class DeviceFilters:
    """The filters of all clusters, and how well the calibration knows their scale factors."""

    def __init__(self, tiling: Tiling) -> None:
        self.tiling, record = tiling, tiling.record
        self.preparation_errors = {} if record is None else record.preparation_errors
        self.preparation_variances = {} if record is None else record.preparation_variances
        self.clusters = [
            Filters(response.assignment, [self.preparation_errors.get(q, 0.0) for q in cluster])
            for cluster, response in zip(tiling.clusters, tiling.responses, strict=True)
        ]
        self._leaks: Cache[tuple[np.ndarray, ...]] = Cache(sum(c.size for c in self.clusters))

    @cached_property
    def predicts(self) -> bool:
        """Whether there is a calibration to lean on. An ideal model stands for none."""
        return self.tiling.record is not None or min(self.tiling.model.assignment_fidelities) < 1

    def leaks(self, index: int, mask: int, column: Mapping[int, int]) -> Leaks:
        """Those of one filter, where ``column`` says where each qubit stands."""

        def make() -> tuple[np.ndarray, ...]:
            cluster = self.clusters[index]
            # A nearly blind filter's leaks must not outweigh those of all others.
            values = cluster.values[mask] / max(cluster.scales[mask], 0.1)
            return cluster_leaks(self.tiling.responses[index], values, mask)

        letters, weights = self._leaks.get((index, mask), make)
        columns = np.array([column[qubit] for qubit in self.tiling.clusters[index]])
        return Leaks(4 * columns + letters, weights)

    def is_blind(self, index: int, mask: int) -> bool:
        """Whether a predicted scale factor is no more than the calibration's noise could feign."""
        cluster = self.clusters[index]
        # Its square is then χ², with a degree of freedom for each outcome; this is far in the tail.
        return cluster.scales[mask] ** 2 < (2 * cluster.size + 20) * self.scale_variance(
            index, mask
        )

    def scale_variance(self, index: int, mask: int) -> float:
        """About the variance of a predicted scale factor.

        A shot from a basis state has the variance ``1 - c²``, and one from a tetrahedral state 3
        for each Z. The exact figure would cost more than the rest of a first call.
        """
        if self.tiling.record is None:
            return 0.0
        in_basis_states, others = self._calibration_shots[index]
        from_basis_states = in_basis_states / max(1 - self.clusters[index].scales[mask] ** 2, 1e-9)
        return 1 / (from_basis_states + others / 3 ** mask.bit_count())

    @cached_property
    def _calibration_shots(self) -> list[tuple[float, float]]:
        assert self.tiling.record is not None
        shots = []
        for fit in self.tiling.record.uncertainties:
            in_basis_states = (fit.preparations <= 1).all(axis=1)
            shots.append((fit.shots @ in_basis_states, fit.shots @ ~in_basis_states))
        return shots
