"""The mitigator: plans, estimates and states."""

from __future__ import annotations

import itertools
import weakref
from collections.abc import Iterable
from functools import lru_cache, reduce

import numpy as np
from qiskit.quantum_info import DensityMatrix

from ..arguments import Seed, check_choice, check_count, check_qubits
from ..calibration.drift import warn_if_foreign
from ..calibration.result import Calibration
from ..exceptions import BlindDirectionWarning, warn
from ..limits import MAX_LIKELIHOOD_QUBITS, MAX_SHOTS
from ..model import ReadoutModel
from ..numerics.local_operators import Term
from ..numerics.pauli import from_pauli
from .coverage import Coverage
from .data import PauliData, check_layout
from .detector import Detector, abridge
from .estimates import Correlations, Estimates
from .linear import LinearEstimation
from .observables import Observables, Sums, pair_terms
from .plan import Plan
from .planning import linear_design, tomographic_design
from .tomographic import States, TomographicEstimation, check_size, diagnose, pieces_of

METHODS = ("likelihood", "linear", "bayes")
DEFAULT_SHOTS = 100_000
_LETTERS = {"I": "I", "Z": "IXYZ"}


class Mitigator:
    """Turns counts in Pauli bases into mitigated observables and states.

    Qubit q of an observable is physical qubit q, as after ``observable.apply_layout(layout)``.

    Args:
        calibration: A `Calibration`, or a `ReadoutModel`, which is taken as exact.
        method: ``"likelihood"`` fits each connected cluster's state: physical, and the least noisy,
            but biased near pure states. ``"linear"`` is unbiased and takes terms of any weight.
            ``"bayes"`` is the posterior mean, for connected clusters of up to 4 qubits.
        assume_product: Whether the state is known to be a product over the clusters, so that each
            is fitted alone. It gives wrong values for any other state. Not for ``"linear"``.
        seed: For the Markov chains and for resampled error bars. Plans do not depend on it.
        progress: Whether long work shows a bar.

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
    ) -> None:
        self._method = check_choice(method, "method", METHODS)
        if assume_product and method == "linear":
            raise ValueError("method='linear' needs no product state. Drop assume_product.")
        self._detector = Detector(calibration)
        self._assume_product, self._progress = assume_product, progress
        self._seed = int(np.random.default_rng(seed).integers(2**63))
        self._start_caches()

    def _start_caches(self) -> None:
        self._coverage = lru_cache(maxsize=16)(self._make_coverage)
        self._states: weakref.WeakKeyDictionary[PauliData, States] = weakref.WeakKeyDictionary()

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_coverage": None, "_states": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._start_caches()

    @property
    def model(self) -> ReadoutModel:
        """The detector that is corrected for."""
        return self._detector.model

    @property
    def method(self) -> str:
        """The estimation method."""
        return self._method

    def plan(self, observables: Observables, shots: int = DEFAULT_SHOTS) -> Plan:
        """One deterministic set of bases for all these observables.

        Args:
            observables: Labels, dicts of labels and coefficients, ``Pauli``, ``PauliList``,
                ``SparsePauliOp`` or ``SparseObservable``; one, or a list.
            shots: The total over all bases.
        """
        return self._plan(Sums.parse(observables, self._detector), shots)

    def estimate(self, data: PauliData, observables: Observables) -> Estimates:
        """One mitigated value for each observable. The data need not come from a plan.

        Raises:
            MissingSettingError: The data lack a basis that an observable needs.
        """
        return self._estimate(data, Sums.parse(observables, self._detector))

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
        self, data: PauliData, qubits: Iterable[int] | None = None, *, paulis: str = "XYZ"
    ) -> Correlations:
        """The whole two-point correlation matrix.

        Args:
            data: Measurements, such as those of `plan_correlations`.
            qubits: The physical qubits. The default is all that are calibrated.
            paulis: The letters to correlate. ``"Z"`` gives ZZ; ``"XYZ"`` gives all nine matrices.
        """
        qubits, sums = self._pair_sums(qubits, paulis)
        return Correlations(qubits, paulis.upper(), self._estimate(data, sums))

    def state(self, data: PauliData, qubits: Iterable[int]) -> DensityMatrix:
        """The mitigated state of some physical qubits, with ``qubits[0]`` least significant.

        It is always physical: with ``method="linear"`` it is the likelihood fit. The data must
        determine it, as those of a likelihood plan for an observable on these qubits do.
        """
        qubits, detector = check_qubits(qubits), self._detector
        states = self._states_of(data)
        whole = detector.term("Z" * len(qubits), qubits)
        pieces = pieces_of([whole], self._assume_product)[0]
        for piece in pieces:
            check_size(detector, piece, states.method)
        if len(qubits) > MAX_LIKELIHOOD_QUBITS:
            raise ValueError(
                f"A density matrix of {len(qubits)} qubits is past the limit of "
                f"{MAX_LIKELIHOOD_QUBITS}. Ask for the states of fewer qubits, or for observables."
            )
        vectors, order = [], []
        for piece in pieces:
            _check_determined(states.coverage, piece)
            block = states.block(piece)
            diagnose(states, {block: [piece]})
            held = [qubit for index in block for qubit in reversed(detector.clusters[index])]
            kept = tuple(slice(None) if qubit in qubits else 0 for qubit in held)
            vectors.append(states.fit(block).vector.reshape((4,) * len(held))[kept])
            order += [qubit for qubit in held if qubit in qubits]
        vector = reduce(np.multiply.outer, vectors).transpose(
            [order.index(q) for q in qubits[::-1]]
        )
        return DensityMatrix(from_pauli(vector.ravel()) / 2 ** len(qubits))

    def _plan(self, sums: Sums, shots: int) -> Plan:
        shots = check_count(shots, "shots", most=MAX_SHOTS)
        if self._method == "linear":
            design = linear_design(self._detector, sums, shots)
        else:
            pieces = [piece for own in pieces_of(sums.terms, self._assume_product) for piece in own]
            for piece in pieces:
                check_size(self._detector, piece, self._method)
            design = tomographic_design(self._detector, pieces, shots)
        return Plan(self._detector, *design, sums.widths)

    def _estimate(self, data: PauliData, sums: Sums) -> Estimates:
        estimation = self._estimation(data, sums)
        return Estimates(estimation.values, estimation.variances, estimation.diagnostics)

    def _estimation(
        self, data: PauliData, sums: Sums, *, eager: bool = False
    ) -> LinearEstimation | TomographicEstimation:
        states = self._states_of(data)
        check_layout(sums.widths, data._source.unmapped_width)
        places = _visible_terms(states.coverage, sums)
        if self._method != "linear":
            return TomographicEstimation(states, sums, places, self._assume_product, self._progress)
        estimation = LinearEstimation(
            states.coverage, data._table, sums, places, self._progress, eager=eager
        )
        estimation.warn_if_unphysical()
        return estimation

    def _states_of(self, data: PauliData) -> States:
        if not isinstance(data, PauliData):
            raise TypeError(
                f"Pass PauliData, not {type(data).__name__}. Wrap counts with "
                "PauliData.from_counts(bases, counts, qubits=...)."
            )
        warn_if_foreign(self._detector.record, data.backend_name, data._source.rep_delay)
        if data not in self._states:
            coverage = self._coverage(data.qubits, data._codes.tobytes(), data.shots)
            method = "bayes" if self._method == "bayes" else "likelihood"
            self._states[data] = States(coverage, data._table, method, self._seed)
        return self._states[data]

    def _make_coverage(
        self, qubits: tuple[int, ...], bases: bytes, shots: tuple[int, ...]
    ) -> Coverage:
        codes = np.frombuffer(bases, np.uint8).reshape(len(shots), len(qubits))
        return Coverage(self._detector, qubits, codes, np.array(shots))

    def _pair_sums(self, qubits: Iterable[int] | None, paulis: str) -> tuple[tuple[int, ...], Sums]:
        qubits = self._detector.qubits if qubits is None else check_qubits(qubits)
        letters = paulis.upper()
        if not letters or not set(letters) <= set("XYZ") or len(set(letters)) < len(letters):
            raise ValueError(f"paulis must hold distinct letters of 'XYZ', not {paulis!r}.")
        if len(qubits) < 2:
            raise ValueError("Two-point correlators need at least two qubits. Name more.")
        return qubits, Sums.of(([term] for term in pair_terms(qubits, letters)), self._detector)


def _visible_terms(coverage: Coverage, sums: Sums) -> list[int]:
    """The places of the terms that the detector can see. Warns of the observables with others."""
    blind = set(coverage.blind_factors(tuple({part for term in sums.terms for part in term})))
    visible = np.array([blind.isdisjoint(term) for term in sums.terms], bool)
    if blind:
        rows = np.flatnonzero(sums.combine_squares(~visible))
        causes = "; ".join(coverage.explain_blindness(*part) for part in sorted(blind)[:3])
        warn(
            f"The observables {abridge(rows)} are NaN: {causes}{'; and more' * (len(blind) > 3)}.",
            BlindDirectionWarning,
        )
    return np.flatnonzero(visible).tolist()


def _check_determined(coverage: Coverage, support: Term) -> None:
    """Refuse a state unless the data show every Pauli on the qubits that a term acts on."""
    choices = [
        [(index, "".join(own)) for own in itertools.product(*(_LETTERS[c] for c in letters))]
        for index, letters in support
    ]
    factors = tuple(part for own in choices for part in own[1:])
    for part in coverage.blind_factors(factors):
        raise ValueError(f"The state is not determined: {coverage.explain_blindness(*part)}.")
    if not coverage.is_tomographic(tuple(index for index, _ in support)):
        for parts in itertools.product(*(own[::-1] for own in choices)):
            if term := tuple(part for part in parts if part[1].strip("I")):
                coverage.dual(term)
