"""Results."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from types import MappingProxyType

import numpy as np


class Estimates:
    """Mitigated expectation values, from `Mitigator.estimate`.

    Attributes:
        values: One for each observable; NaN where the detector cannot see it.
        diagnostics: ``converged`` for the likelihood and Bayesian methods, and for the latter also
            the worst ``r_hat`` and ``effective_draws`` among the terms. The symmetrized method,
            given a calibration, compares it with the reference circuits: ``drift`` is the
            root-mean-square change of the qubits' flip rates, ``drift_significance`` says in
            standard deviations how sure it is that they changed, and ``most_drifted_qubit`` where.
    """

    def __init__(
        self,
        values: np.ndarray,
        variances: Callable[[], np.ndarray],
        diagnostics: Mapping[str, float],
    ) -> None:
        # The variances are computed later from the method's values, so the user gets a copy.
        self.values = values.copy()
        self.diagnostics: Mapping[str, float] = MappingProxyType(dict(diagnostics))
        self._variances, self._unknown = variances, np.isnan(values)

    @cached_property
    def stds(self) -> np.ndarray:
        """Standard errors from both the shots and the calibration; infinite where a value is NaN.

        They are computed when first read, which for the likelihood method means many more fits.
        """
        return np.where(self._unknown, np.inf, np.sqrt(self._variances()))

    def __repr__(self) -> str:
        return f"Estimates(values={np.array2string(self.values, precision=4, threshold=20)})"

    def __reduce__(self) -> tuple[type, tuple, dict]:
        arguments = self.values, np.square(self.stds).copy, dict(self.diagnostics)
        return type(self), arguments, {"stds": self.stds}


class Correlations:
    """All two-point correlators of some qubits, from `Mitigator.correlations`.

    ``values["XZ"][i, j]`` is the mean of X on ``qubits[i]`` times Z on ``qubits[j]``. The diagonal
    holds the symmetrised product on one qubit: 1 for equal letters and 0 for others.

    Attributes:
        qubits: The physical qubits of the rows and columns.
    """

    def __init__(self, qubits: tuple[int, ...], paulis: str, estimates: Estimates) -> None:
        self.qubits, self._paulis, self._estimates = qubits, paulis, estimates

    @cached_property
    def values(self) -> dict[str, np.ndarray]:
        """A matrix for each pair of letters."""
        return self._matrices(self._estimates.values, 1.0)

    @cached_property
    def stds(self) -> dict[str, np.ndarray]:
        """The standard errors of `values`, computed when first read."""
        return self._matrices(self._estimates.stds, 0.0)

    def __repr__(self) -> str:
        return f"<Correlations of {' '.join(self.values)} on {len(self.qubits)} qubits>"

    def _matrices(self, flat: np.ndarray, diagonal: float) -> dict[str, np.ndarray]:
        count, letters = len(self.qubits), len(self._paulis)
        first, second = np.triu_indices(count, 1)
        tensor = diagonal * np.multiply.outer(np.eye(count), np.eye(letters))
        tensor[first, second] = flat.reshape(-1, letters, letters)
        tensor[second, first] = tensor[first, second].swapaxes(1, 2)
        return {
            one + other: tensor[:, :, row, column]
            for row, one in enumerate(self._paulis)
            for column, other in enumerate(self._paulis)
        }
