r"""A few qubits' state, and functions of it with their errors.

The unbiased values :math:`v_P` of all Paulis give :math:`\hat\rho = \sum_P v_P P / d`, which can
have negative eigenvalues. A fidelity to a pure state is linear in them. The purity
:math:`\sum_P (v_P^2 - \sigma_P^2) / d` is unbiased too.

Other functions need the nearest physical state (Smolin et al., Phys. Rev. Lett. 108, 070502), which
is too mixed near a pure one. Its bias is simulated twice, by adding the values' noise to that state
and to a purer one that fits the data as well. The mean of the two is removed, and half their
difference goes into the error.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Statevector

from ..core.pauli import from_pauli, to_pauli
from ..exceptions import BiasWarning, warn
from .estimates import estimates_of
from .methods.interface import Estimation
from .methods.physical_range import nearest_states
from .propagation import as_numbers, attempt, entries

# Six qubits have 4,096 Paulis in 729 bases.
MAX_STATE_QUBITS = 6
# So many pairs of opposite draws give an error bar to 6%, and better for up to three qubits.
_DRAWS = 128
# In error bars. The simulation holds more curvature than first order would, but a concurrence at
# its kink, whose intervals cover 80%, is past this.
_LARGEST_DOUBT = 0.65


class StateEstimate:
    """A mitigated state with its errors, from `Mitigator.state_estimate`.

    Attributes:
        qubits: The physical qubits, the first of them least significant.
        paulis: The `Estimates` of all Pauli strings, in the order of ``pauli_basis``.
    """

    def __init__(self, qubits: tuple[int, ...], estimation: Estimation) -> None:
        if np.isnan(estimation.values).any():
            raise ValueError(
                f"The state of the qubits {list(qubits)} is not determined, since some of its "
                "Paulis are NaN. Use more shots, or qubits that read better."
            )
        self.qubits, self.paulis = qubits, estimates_of(estimation)
        self._values, self._size = estimation.values, 2 ** len(qubits)

    @cached_property
    def unbiased(self) -> DensityMatrix:
        """The matrix whose mean is the true state. It can have negative eigenvalues."""
        return DensityMatrix(from_pauli(self._values) / self._size)

    @cached_property
    def physical(self) -> DensityMatrix:
        """The state that is nearest to `unbiased`. Near a pure state it is too mixed."""
        return DensityMatrix(nearest_states(from_pauli(self._values) / self._size))

    def fidelity(self, target: Statevector | QuantumCircuit | np.ndarray) -> tuple[float, float]:
        """The unbiased ⟨ψ|ρ|ψ⟩ for a pure target, and its standard error. It can exceed 1."""
        if isinstance(target, DensityMatrix):
            raise TypeError(
                "The target must be a Statevector. For a mixed one, use "
                "derive(lambda state: state_fidelity(state, target))."
            )
        vector = Statevector(target).data
        if len(vector) != self._size or not abs(np.linalg.norm(vector) - 1) < 1e-6:
            raise ValueError(
                f"The target must be a normalised state of {len(self.qubits)} qubits, but has "
                f"{len(vector)} amplitudes and the norm {np.linalg.norm(vector):.6g}."
            )
        weights = to_pauli(np.outer(vector, vector.conj())) / self._size
        return float(weights @ self._values), float(self._variance(weights) ** 0.5)

    def purity(self) -> tuple[float, float]:
        """The unbiased tr ρ², and its standard error. It can exceed 1."""
        variances = self.paulis.stds**2
        # The slopes' own noise counts the second order twice.
        second = 2 * variances @ variances
        variance = max(self._variance(2 * self._values) - second, second)
        value = self._values @ self._values - variances.sum()
        return float(value / self._size), float(variance**0.5 / self._size)

    def derive(self, function: Callable[[DensityMatrix], Any]) -> tuple[Any, Any]:
        """A function of the `physical` state, less its bias, and its standard error.

        The function returns a number or an array, and is called up to 650 times. Without its bias,
        a value can lie just outside the function's range. Where the bias is uncertain, as an
        entropy's is near a pure state, a `BiasWarning` says so.
        """
        result, state = as_numbers(function(self.physical.copy())), self.physical.data
        draws = from_pauli(self.paulis._joint.draws(_DRAWS)) / self._size
        # No eigenvalue up to the noise's largest one is surely more than zero.
        values, vectors = np.linalg.eigh(state)
        values[:-1] *= values[:-1] > np.quantile(abs(np.linalg.eigvalsh(draws)).max(axis=1), 0.9)
        purer = (vectors * (values / values.sum())) @ vectors.conj().T

        def at(states: np.ndarray) -> np.ndarray:
            return np.array([attempt(function, DensityMatrix(one), result) for one in states])

        noisy = nearest_states(state + np.concatenate([draws, -draws]))
        own = other = at(noisy) - result.ravel()
        if not values.all():
            other = at(nearest_states(purer + np.concatenate([draws, -draws]))) - at(purer[None])
        # The function's own curvature, apart from that of the step to a physical state.
        middles = at((noisy[:_DRAWS] + noisy[_DRAWS:]) / 2) - result.ravel()
        remainder = np.sqrt(np.mean(abs((own[:_DRAWS] + own[_DRAWS:]) / 2 - middles) ** 2, axis=0))
        bias, doubt = (own + other).mean(axis=0) / 2, abs((own - other).mean(axis=0)) / 2
        scatter = np.maximum(own.std(axis=0), other.std(axis=0))
        rounding = 1e-9 * np.maximum(abs(result.ravel()), 1e-3)
        unsure = ~(np.maximum(doubt, remainder) <= _LARGEST_DOUBT * scatter + rounding)
        if unsure.any():
            warn(
                f"The function{entries(unsure, result)} is too curved near this state for its "
                "noise, or depends on eigenvalues that noise could explain. So its bias and its "
                "error bar are known only roughly. "
                "Take more shots, or use fidelity or purity, which are unbiased.",
                BiasWarning,
            )
        bars = np.nan_to_num(np.hypot(scatter, doubt), nan=np.inf).reshape(result.shape)
        return (result - np.nan_to_num(bias).reshape(result.shape))[()], bars[()]

    def __repr__(self) -> str:
        return f"<StateEstimate of the qubits {list(self.qubits)}>"

    def _variance(self, weights: np.ndarray) -> float:
        return self.paulis._joint.variances_of(weights[None] * (abs(weights) > 1e-14))[0]
