"""The errors that a simulator adds to a circuit, and the readout of each cluster."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from ...arguments import check_qubits
from ...core.pauli import to_pauli
from ...core.povm import assignment_matrix, full_povm
from ...model import ReadoutModel, stored_detectors
from .crosstalk import Crosstalk, add_crosstalk, flip_bits, read_bits
from .detectors import check_fraction, check_model
from .draws import draw_from_rows

# A qubit's ``A[outcome, input]`` for a noise model's flips, in a final measurement or another.
Flips = Callable[[int, bool], np.ndarray | None]
# Measurements that are read together: for each qubit, the instruction's name and the clbit.
Round = Mapping[int, tuple[str, int]]

_IDEAL = np.eye(2)
# Eigenvalues below this are rounding errors.
_NEGLIGIBLE = 1e-12


@dataclass(frozen=True, eq=False)
class ClusterReadout:
    """The measurement of some physical qubits, the first of them least significant.

    ``elements`` is a POVM ``[outcome, d, d]``, or for a classical cluster its diagonals alone,
    which are the assignment matrix ``[outcome, d]``.
    """

    qubits: tuple[int, ...]
    elements: np.ndarray

    @property
    def is_classical(self) -> bool:
        return self.elements.ndim == 2

    @property
    def is_ideal(self) -> bool:
        return np.array_equal(self.elements, np.eye(len(self.elements)))

    @cached_property
    def pauli_response(self) -> np.ndarray:
        """``[4^n, outcome]``: turns a state's Pauli vector into probabilities."""
        return to_pauli(full_povm(self.elements)).T / len(self.elements)

    @cached_property
    def bras(self) -> np.ndarray:
        """``[outcome, k, d]``: rows ``⟨v|`` with ``M = Σ_k |v⟩⟨v|``, largest first."""
        values, vectors = np.linalg.eigh(full_povm(self.elements))
        values = np.where(values > _NEGLIGIBLE, values, 0)
        rank = np.count_nonzero(values, axis=1).max()
        return (np.sqrt(values)[:, :, None] * vectors.conj().swapaxes(1, 2))[:, ::-1][:, :rank]

    @cached_property
    def refinement(self) -> tuple[np.ndarray, np.ndarray]:
        """A measurement that leaves the other qubits pure, and how to read its results.

        Returns:
            Bras ``[k, 1, d]``, and the probability ``[k, outcome]`` of each outcome after each.
        """
        identity = np.eye(len(self.elements))
        if self.is_classical:
            return identity.astype(complex)[:, None], self.elements.T
        outcomes, ranks = np.nonzero(self.bras.any(axis=2))
        return self.bras[outcomes, ranks][:, None], identity[outcomes]


class Readouts:
    """A model's clusters, with an ideal readout for every other qubit."""

    def __init__(self, model: ReadoutModel, flips: Flips | None = None) -> None:
        self._flips = flips
        parts = zip(model.clusters, stored_detectors(model), strict=True)
        self._part_of = {qubit: part for part in parts for qubit in part[0]}
        self._by_qubit: dict[int, ClusterReadout] = {}

    def reading(self, measured: Iterable[int]) -> list[ClusterReadout]:
        """The clusters that hold any of these qubits."""
        return list(dict.fromkeys(map(self._holding, measured)))

    def reading_copy(self, copy: int, qubit: int) -> ClusterReadout:
        """The readout of a qubit that holds the result of another's mid-circuit measurement."""
        return ClusterReadout((copy,), self._with_flips((qubit,), _IDEAL, final=False))

    def _holding(self, qubit: int) -> ClusterReadout:
        if qubit not in self._by_qubit:
            cluster, elements = self._part_of.get(qubit, ((qubit,), _IDEAL))
            readout = ClusterReadout(cluster, self._with_flips(cluster, elements, final=True))
            self._by_qubit.update(dict.fromkeys(cluster, readout))
        return self._by_qubit[qubit]

    def _with_flips(
        self, cluster: tuple[int, ...], elements: np.ndarray, *, final: bool
    ) -> np.ndarray:
        matrices = [self._flips(qubit, final) for qubit in cluster] if self._flips else []
        if all(matrix is None for matrix in matrices):
            return elements
        factors = [_IDEAL if matrix is None else matrix for matrix in reversed(matrices)]
        return np.tensordot(reduce(np.kron, factors), elements, 1)


def discarding(qubit: int) -> ClusterReadout:
    """The readout of a qubit that is not measured: tracing out is measuring and not looking."""
    return ClusterReadout((qubit,), _IDEAL)


class SimulatedDevice:
    """The checked arguments that both simulators take.

    Attributes:
        width: The fewest qubits that a device with these errors has.
    """

    def __init__(
        self,
        model: ReadoutModel,
        crosstalk: Crosstalk | None = None,
        preparation_errors: Mapping[int, float] | None = None,
        instruction_models: Mapping[str, ReadoutModel] | None = None,
    ) -> None:
        self.model = check_model(model)
        if crosstalk is not None and not isinstance(crosstalk, Crosstalk):
            raise TypeError(
                f"crosstalk must be a Crosstalk, not a {type(crosstalk).__name__}. Build one with "
                "Crosstalk(pulls, joint_flips) or Crosstalk.random(graph, seed=...)."
            )
        self.crosstalk = crosstalk
        self.preparation_errors = _check_preparation_errors(preparation_errors)
        on_edges = [max(edge) for edge in crosstalk.edges] if crosstalk else []
        self.instruction_models = _check_instruction_models(instruction_models)
        models = {"measure": self.model, **self.instruction_models}
        self._readouts = {name: Readouts(model) for name, model in models.items()}
        in_models = (max(model.qubits) for model in models.values())
        self.width = 1 + max(*in_models, *on_edges, *self.preparation_errors, 0)

    @property
    def misreads(self) -> bool:
        """Whether it has any readout error."""
        exact = min(self.model.assignment_fidelities) == 1
        return bool(self.crosstalk or self.instruction_models or not exact)

    def disturb(
        self, packed: np.ndarray, rounds: Sequence[Mapping[int, int]], rng: np.random.Generator
    ) -> None:
        """Add, in place, the errors that act on bits, given a circuit's `recorded_rounds`.

        The final measurements have met their whole POVMs, so they get the crosstalk alone.
        """
        for clbit_of in rounds[1:]:
            self.misread(packed, {q: ("measure", clbit) for q, clbit in clbit_of.items()}, rng)
        if self.crosstalk:
            add_crosstalk(packed, rounds[0], self.crosstalk, rng)

    def misread(self, packed: np.ndarray, read: Round, rng: np.random.Generator) -> None:
        """Pass one round's bits through their assignment matrices and the crosstalk, in place."""
        for readout, clbit_of in self._detectors(read):
            if not readout.is_ideal:
                _misread(packed, clbit_of, readout, rng)
        if self.crosstalk and len(read) > 1:
            add_crosstalk(packed, {q: clbit for q, (_, clbit) in read.items()}, self.crosstalk, rng)

    def linked(self, read: Round) -> list[tuple[int, ...]]:
        """Groups of a round's qubits, such that no error joins two that share no group."""
        edges = self.crosstalk.edges if self.crosstalk and len(read) > 1 else ()
        clusters = [tuple(clbit_of) for _, clbit_of in self._detectors(read)]
        return [*clusters, *(edge for edge in edges if read.keys() >= set(edge))]

    def _detectors(self, read: Round) -> list[tuple[ClusterReadout, dict[int, int]]]:
        parts = defaultdict[ClusterReadout, dict[int, int]](dict)
        for qubit, (name, clbit) in read.items():
            readouts = self._readouts.get(name, self._readouts["measure"])
            parts[readouts.reading([qubit])[0]][qubit] = clbit
        return list(parts.items())


def _misread(
    packed: np.ndarray,
    clbit_of: Mapping[int, int],
    readout: ClusterReadout,
    rng: np.random.Generator,
) -> None:
    """Pass bits through a cluster's assignment matrix. A member without a bit counts as 0."""
    shots = np.arange(len(packed))
    clbits = {k: clbit_of[qubit] for k, qubit in enumerate(readout.qubits) if qubit in clbit_of}
    states = np.zeros(len(packed), np.intp)
    for place, clbit in clbits.items():
        states |= read_bits(packed, shots, clbit) << place
    changes = states ^ draw_from_rows(assignment_matrix(readout.elements).T, states, rng)
    for place, clbit in clbits.items():
        flip_bits(packed, np.flatnonzero(changes >> place & 1), clbit)


def _check_instruction_models(models: Mapping[str, ReadoutModel] | None) -> dict[str, ReadoutModel]:
    if models is not None and not (
        isinstance(models, Mapping) and all(str(name).startswith("measure_") for name in models)
    ):
        raise ValueError(
            "instruction_models must map the names of other measurements than 'measure' to their "
            f"models, such as {{'measure_2': model}}, not {models!r:.80}."
        )
    return {name: check_model(model) for name, model in (models or {}).items()}


def _check_preparation_errors(errors: Mapping[int, float] | None) -> dict[int, float]:
    if errors is not None and not isinstance(errors, Mapping):
        raise TypeError(
            "preparation_errors must map physical qubits to their chances of starting in 1, such "
            f"as {{3: 0.01}}, not be a {type(errors).__name__}."
        )
    if not errors:
        return {}
    pairs = zip(check_qubits(list(errors), "preparation_errors"), errors.values(), strict=True)
    return {
        qubit: float(chance)
        for qubit, chance in pairs
        if check_fraction(chance, f"The preparation error of qubit {qubit}")
    }
