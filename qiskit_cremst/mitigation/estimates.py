"""Values with their joint errors, and matrices of correlators."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np

from ..core.sparse import sparse
from .methods.interface import Estimation
from .propagation import Errors, propagate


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
        errors: Errors | None = None,
    ) -> None:
        # The variances are computed later from the method's values, so the user gets a copy.
        self.values = values.copy()
        self.diagnostics: Mapping[str, float] = MappingProxyType(dict(diagnostics))
        self._values, self._variances, self._errors = values, variances, errors

    @cached_property
    def stds(self) -> np.ndarray:
        """Standard errors from both the shots and the calibration; infinite where a value is NaN.

        The values share their shots, references and calibration, so these errors are correlated:
        use `derive` to combine values. They are computed when first read, which for the likelihood
        method means many more fits.
        """
        return np.where(np.isnan(self._values), np.inf, np.sqrt(self._variances()))

    def covariance(self) -> np.ndarray:
        """``[value, value]``, of up to 10,000 values. Its diagonal is ``stds**2``.

        The other entries of a value that is NaN are NaN too.
        """
        matrix, unknown = self._joint.covariance.copy(), np.flatnonzero(np.isnan(self._values))
        matrix[unknown] = matrix[:, unknown] = np.nan
        matrix[unknown, unknown] = np.inf
        return matrix

    def derive(self, function: Callable[[np.ndarray], Any]) -> tuple[Any, Any]:
        """``function(values)`` and its standard error, with all correlations between the values.

        The function returns a number or an array, and may run a fit. It is called twice for each
        value, and some dozens of times more. Where it is too curved for the noise, a
        `BiasWarning` says so.
        """
        return propagate(function, self._values, self.stds, self._joint)

    @property
    def _joint(self) -> Errors:
        if self._errors is None:
            raise ValueError("These estimates were pickled without their shots. Estimate again.")
        return self._errors

    def __repr__(self) -> str:
        return f"Estimates(values={np.array2string(self.values, precision=4, threshold=20)})"

    def __reduce__(self) -> tuple[type, tuple, dict]:
        arguments = self._values, np.square(self.stds).copy, dict(self.diagnostics), self._errors
        return type(self), arguments, {"values": self.values, "stds": self.stds}


def estimates_of(estimation: Estimation, places: np.ndarray | None = None) -> Estimates:
    """An estimation's observables, or those at some places, which may repeat."""
    count = len(estimation.values)
    places = np.arange(count) if places is None else np.asarray(places, np.intp)
    slopes = sparse(np.ones(len(places)), range(len(places)), places, (len(places), count))
    errors = Errors(estimation, slopes)
    return Estimates(estimation.values[places], errors.variances, estimation.diagnostics, errors)


class Correlations:
    """All two-point correlators of some qubits, from `Mitigator.correlations`.

    ``values["XZ"][i, j]`` is the mean of X on ``qubits[i]`` times Z on ``qubits[j]``. The diagonal
    holds the symmetrised product on one qubit: 1 for equal letters and 0 for others. Connected
    correlators are less the product of the two `means`, on the diagonal too.

    Attributes:
        qubits: The physical qubits of the rows and columns.
    """

    _means: Estimates | None = None

    def __init__(self, qubits: tuple[int, ...], paulis: str, estimation: Estimation) -> None:
        """The observables are the pairs of `pair_terms`, and then any means, qubit by qubit."""
        self.qubits, self._paulis = qubits, paulis
        pairs = math.comb(len(qubits), 2) * len(paulis) ** 2
        if len(estimation.values) == pairs:
            self._estimates = estimates_of(estimation)
        else:
            self._means = estimates_of(estimation, np.arange(pairs, len(estimation.values)))
            self._estimates = _connected(estimation, len(qubits), len(paulis))

    @cached_property
    def values(self) -> dict[str, np.ndarray]:
        """A matrix for each pair of letters."""
        return self._matrices(self._estimates.values)

    @cached_property
    def stds(self) -> dict[str, np.ndarray]:
        """The standard errors of `values`, computed when first read. They are correlated."""
        return self._matrices(self._estimates.stds, diagonal=0.0)

    @property
    def estimates(self) -> Estimates:
        """Each distinct correlator once, for their ``covariance()``."""
        return self._estimates

    @property
    def labels(self) -> list[str]:
        """The names of the `estimates`, such as ``X5 Z7``."""
        ends = _ends(len(self.qubits), len(self._paulis), diagonal=self._means is not None)
        letters, qubits = self._paulis, self.qubits
        return [
            f"{letters[a]}{qubits[i]} {letters[b]}{qubits[j]}" for i, a, j, b in np.transpose(ends)
        ]

    @property
    def means(self) -> dict[str, np.ndarray]:
        """Each letter's one-qubit values. Only connected correlators have them."""
        return self._by_letter(self._one_qubit.values)

    @property
    def mean_stds(self) -> dict[str, np.ndarray]:
        """The standard errors of `means`."""
        return self._by_letter(self._one_qubit.stds)

    def derive(self, function: Callable[[dict[str, np.ndarray]], Any]) -> tuple[Any, Any]:
        """``function(values)`` and its standard error, as in `Estimates.derive`."""
        return self._estimates.derive(lambda flat: function(self._matrices(flat)))

    def __repr__(self) -> str:
        return f"<Correlations of {' '.join(self.values)} on {len(self.qubits)} qubits>"

    @property
    def _one_qubit(self) -> Estimates:
        if self._means is None:
            raise AttributeError("One-qubit values come with correlations(..., connected=True).")
        return self._means

    def _by_letter(self, flat: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self._paulis, flat.reshape(len(self.qubits), -1).T, strict=True))

    def _matrices(self, flat: np.ndarray, diagonal: float = 1.0) -> dict[str, np.ndarray]:
        flat = np.concatenate([flat, [0.0, diagonal]])
        return {letters: flat.take(places) for letters, places in self._places.items()}

    @cached_property
    def _places(self) -> dict[str, np.ndarray]:
        """Where each entry stands among the estimates, which a 0 and a 1 follow."""
        count, letters = len(self.qubits), len(self._paulis)
        places = np.multiply.outer(np.eye(count, dtype=int), np.eye(letters, dtype=int)) - 2
        first, one, second, other = _ends(count, letters, diagonal=self._means is not None)
        places[second, first, other, one] = places[first, second, one, other] = range(len(first))
        return {
            one + other: np.ascontiguousarray(places[:, :, row, column])
            for row, one in enumerate(self._paulis)
            for column, other in enumerate(self._paulis)
        }


def _ends(count: int, letters: int, *, diagonal: bool) -> tuple[np.ndarray, ...]:
    """Each correlator's two qubits and letters: first the pairs, and then any on one qubit."""
    first, second = np.repeat(np.triu_indices(count, 1), letters**2, axis=1)
    one, other = np.divmod(np.arange(len(first)) % letters**2, letters)
    ends = np.array([first, one, second, other])
    if diagonal:
        one, other = np.tile(np.triu_indices(letters), count)
        qubit = np.arange(count).repeat(len(one) // count)
        ends = np.hstack([ends, [qubit, one, qubit, other]])
    return tuple(ends)


def _connected(estimation: Estimation, count: int, letters: int) -> Estimates:
    """⟨AB⟩ - ⟨A⟩⟨B⟩ for all `_ends`."""
    known, (first, one, second, other) = estimation.values, _ends(count, letters, diagonal=True)
    pairs, rows = np.flatnonzero(first != second), np.arange(len(first))
    left, right = len(pairs) + first * letters + one, len(pairs) + second * letters + other
    products = np.concatenate([known[pairs], (one == other)[len(pairs) :]])
    values = products - known[left] * known[right]
    slopes = sparse(
        np.concatenate([np.ones(len(pairs)), -known[right], -known[left]]),
        np.concatenate([pairs, rows, rows]),
        np.concatenate([pairs, left, right]),
        (len(rows), len(known)),
    )
    errors = Errors(estimation, slopes)
    return Estimates(values, errors.variances, estimation.diagnostics, errors)
