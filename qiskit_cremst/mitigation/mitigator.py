"""The mitigator: plans, estimates and states."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from qiskit.quantum_info import DensityMatrix
from qiskit.transpiler import CouplingMap

from ..arguments import Seed, check_choice, check_count, check_qubits
from ..calibration.drift.check import warn_if_foreign
from ..calibration.result import Calibration
from ..limits import MAX_OBSERVABLES, MAX_SHOTS
from ..model import ReadoutModel
from .data import Measurements, PauliData, check_layout, measurements_of
from .estimates import Correlations, Estimates, estimates_of
from .methods.interface import Estimation
from .methods.table import METHODS
from .observables import Observables, Sums, all_paulis, pair_terms
from .plan import Plan
from .state_estimate import MAX_STATE_QUBITS, StateEstimate
from .tiling import Tiling

DEFAULT_SHOTS = 100_000


class Mitigator:
    """Turns counts in Pauli bases into mitigated observables and states.

    Qubit q of an observable is physical qubit q, as after ``observable.apply_layout(layout)``.

    Args:
        calibration: A `Calibration`, or a `ReadoutModel`, which is taken as exact.
        method: ``"likelihood"`` fits each connected cluster's state: physical, and the least noisy,
            but biased near pure states. ``"linear"`` is unbiased and takes terms of any weight.
            ``"bayes"`` is the posterior mean, for connected clusters of up to 4 qubits.
            ``"symmetrized"`` measures Pauli frames and reference circuits, and so stays unbiased
            where the calibration is wrong. With ``ReadoutModel.ideal(qubits)`` it needs none.
        assume_product: Whether the state is known to be a product over the clusters, so that each
            is fitted alone. It gives wrong values for any other state. Only for the
            likelihood and Bayesian methods.
        seed: For the Markov chains and for resampled error bars. Plans do not depend on it.
        progress: Whether long work shows a bar.
        coupling_map: The device's, or its pairs of physical qubits. The symmetrized method then
            plans its frames to cancel the crosstalk between those neighbours first.

    >>> model = ReadoutModel.from_assignment_matrices([[[0.9, 0.2], [0.1, 0.8]]])
    >>> data = PauliData.from_counts(["Z"], [{"0": 550, "1": 450}])
    >>> abs(Mitigator(model, method="linear").estimate(data, ["Z"]).values).round(9)
    array([0.])
    """

    def __init__(
        self,
        calibration: Calibration | ReadoutModel,
        method: str = "likelihood",
        *,
        assume_product: bool = False,
        seed: Seed = 0,
        progress: bool = True,
        coupling_map: CouplingMap | Iterable[Sequence[int]] | None = None,
    ) -> None:
        kind = METHODS[check_choice(method, "method", METHODS)]
        self._tiling = Tiling(calibration)
        entropy = int(np.random.default_rng(seed).integers(2**63))
        couplings = _couplings(() if coupling_map is None else coupling_map)
        self._method = kind(
            self._tiling, assume_product, entropy, progress, couplings, best_effort=True
        )

    @property
    def model(self) -> ReadoutModel:
        """The detector that is corrected for."""
        return self._tiling.model

    @property
    def method(self) -> str:
        """The estimation method."""
        return self._method.name

    def plan(self, observables: Observables, shots: int = DEFAULT_SHOTS) -> Plan:
        """One deterministic set of bases for all these observables.

        Args:
            observables: Labels, dicts of labels and coefficients, ``Pauli``, ``PauliList``,
                ``SparsePauliOp`` or ``SparseObservable``; one, or a list.
            shots: The total over all bases.
        """
        return self._plan(Sums.parse(observables, self._tiling), shots)

    def estimate(
        self, data: PauliData | Sequence[PauliData], observables: Observables
    ) -> Estimates:
        """One mitigated value for each observable. The data need not come from a plan.

        A list of data sets, such as a sweep's, gives their values one set after another. Their
        errors then hold that they share the calibration.

        Raises:
            MissingSettingError: The data lack an observable's own basis. If they lack only the
                further ones that coherent errors call for, its error bar grows, and a
                `BiasWarning` says so.
        """
        sums = Sums.parse(observables, self._tiling)
        sets: Any = data if isinstance(data, list | tuple) and data else [data]
        return estimates_of(self._method.joined([self._estimate(one, sums) for one in sets]))

    def plan_correlations(
        self,
        qubits: Iterable[int] | None = None,
        *,
        paulis: str = "XYZ",
        shots: int = DEFAULT_SHOTS,
    ) -> Plan:
        """The plan for `correlations`."""
        return self._plan(self._pair_sums(qubits, paulis)[1], shots)

    def correlations(
        self,
        data: PauliData,
        qubits: Iterable[int] | None = None,
        *,
        paulis: str = "XYZ",
        connected: bool = False,
    ) -> Correlations:
        """The whole two-point correlation matrix.

        Args:
            data: Measurements, such as those of `plan_correlations`.
            qubits: The physical qubits. The default is all that are calibrated.
            paulis: The letters to correlate. ``"Z"`` gives ZZ; ``"XYZ"`` gives all nine matrices.
            connected: Whether to give ⟨AB⟩ - ⟨A⟩⟨B⟩, and the one-qubit values.
        """
        qubits, sums = self._pair_sums(qubits, paulis, connected)
        return Correlations(qubits, paulis.upper(), self._estimate(data, sums))

    def state(self, data: PauliData, qubits: Iterable[int]) -> DensityMatrix:
        """The mitigated state of some physical qubits, with ``qubits[0]`` least significant.

        It is always physical: with ``method="linear"`` it is the likelihood fit, and with
        ``"symmetrized"`` the state nearest to all its Paulis' values. The data must determine it,
        as those of a likelihood plan for an observable on these qubits do, or those of
        `plan_correlations` for two qubits.
        """
        return DensityMatrix(self._method.state(self._checked(data), check_qubits(qubits)))

    def state_estimate(self, data: PauliData, qubits: Iterable[int]) -> StateEstimate:
        """The state of up to 6 physical qubits, with error bars for any function of it.

        It rests on the unbiased values of all their Paulis, which the likelihood and Bayesian
        methods take from the linear one. The data must determine it, as for `state`.
        """
        qubits = check_qubits(qubits)
        if len(qubits) > MAX_STATE_QUBITS:
            raise ValueError(
                f"A state of {len(qubits)} qubits is past the limit of {MAX_STATE_QUBITS} for "
                "error bars. Name fewer qubits, or estimate a fidelity as an observable."
            )
        sums = Sums.of(([term] for term in all_paulis(qubits)), self._tiling)
        return StateEstimate(qubits, self._method.unbiased(self._checked(data), sums))

    def _plan(self, sums: Sums, shots: int) -> Plan:
        return Plan(self._method, sums, check_count(shots, "shots", most=MAX_SHOTS))

    def _estimate(self, data: PauliData, sums: Sums) -> Estimation:
        measurements = self._checked(data)
        check_layout(sums.widths, measurements.source.unmapped_width)
        return self._method.estimate(measurements, sums)

    def _checked(self, data: PauliData) -> Measurements:
        measurements = measurements_of(data)
        source = measurements.source
        warn_if_foreign(self._tiling.record, source.backend_name, source.rep_delay)
        return measurements

    def _pair_sums(
        self, qubits: Iterable[int] | None, paulis: str, means: bool = False
    ) -> tuple[tuple[int, ...], Sums]:
        qubits = self._tiling.qubits if qubits is None else check_qubits(qubits)
        letters = paulis.upper()
        if not letters or not set(letters) <= set("XYZ") or len(set(letters)) < len(letters):
            raise ValueError(f"paulis must hold distinct letters of 'XYZ', not {paulis!r}.")
        if len(qubits) < 2:
            raise ValueError("Two-point correlators need at least two qubits. Name more.")
        if (count := math.comb(len(qubits), 2) * len(letters) ** 2) > MAX_OBSERVABLES:
            raise ValueError(
                f"These are {count:,} correlators, past the limit of {MAX_OBSERVABLES:,} "
                "observables. Name fewer qubits or paulis."
            )
        singles = [(letter, (qubit,), 1.0) for qubit in qubits for letter in letters if means]
        terms = itertools.chain(pair_terms(qubits, letters), singles)
        return qubits, Sums.of(([term] for term in terms), self._tiling)


def _couplings(pairs: Iterable[Sequence[int]]) -> tuple[tuple[int, int], ...]:
    checked = [check_qubits(pair, "A pair of coupling_map") for pair in pairs]
    if any(len(pair) != 2 for pair in checked):
        raise ValueError("coupling_map must hold pairs of qubits. Pass backend.coupling_map.")
    return tuple(sorted((pair[0], pair[1]) for pair in checked))
