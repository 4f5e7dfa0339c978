"""An estimator's pubs, as one point for each set of parameter values."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives.containers import ObservablesArray
from qiskit.primitives.containers.estimator_pub import EstimatorPub, EstimatorPubLike
from qiskit.primitives.containers.object_array import object_array
from qiskit.quantum_info import PauliList, SparseObservable

from ..arguments import at_most, check_parameter_sets
from ..execution.circuits.fingerprint import fingerprint
from ..limits import MAX_OBSERVABLES, MAX_PARAMETER_SETS, MAX_VALUES
from ..mitigation.observables import Sums, sparse_terms
from ..mitigation.tiling import Tiling
from .calls.task import Point


@dataclass(frozen=True, eq=False)
class Pub:
    """A copy of all that a pub holds, so that the caller may go on to change it.

    Qiskit's own pub drops coefficients under 1e-8, and refuses an observable that is zero.

    Attributes:
        observables: Each one's letters, qubits and coefficients, in C order.
        values: ``[binding, parameter]``.
        observable_of: ``[*shape]``, each value's observable.
        binding_of: The same for the rows of ``values``.
    """

    circuit: QuantumCircuit
    observables: list[list[Any]]
    values: np.ndarray
    precision: float | None
    observable_of: np.ndarray
    binding_of: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.binding_of.shape

    def letters(self) -> dict[int, set[str]]:
        """The letters that any observable has on each qubit."""
        found: dict[int, set[str]] = {}
        terms = (term for observable in self.observables for term in observable if term[2])
        for letter, qubit in {pair for term in terms for pair in zip(*term[:2], strict=True)}:
            found.setdefault(qubit, set()).add(letter)
        return found


@dataclass(frozen=True, eq=False)
class Query(Point):
    """A point, with what is asked of it.

    Attributes:
        sums: The observables.
        places: Where each one's value goes in the pub's flattened result.
        precision: The pub's.
    """

    sums: Sums
    places: np.ndarray
    precision: float | None


def coerced_pubs(pubs: Iterable[EstimatorPubLike], precision: float | None) -> list[Pub]:
    """The pubs, checked. ``precision`` goes to those that set none."""
    listed = at_most(pubs, MAX_PARAMETER_SETS, "The list of pubs", "Split the call.")
    coerced = [_coerced(pub, precision) for pub in listed]
    check_parameter_sets(sum(len(pub.values) for pub in coerced))
    if (values := sum(pub.binding_of.size for pub in coerced)) > MAX_VALUES:
        raise ValueError(
            f"The pubs ask for {values:,} values, past the limit of {MAX_VALUES:,} for one call. "
            "Check how the observables broadcast against the parameter values, or split the call."
        )
    return coerced


def request_of(pubs: Sequence[Pub], method: str | None, default_shots: int) -> Iterator[object]:
    """All that the user asked for, which names the call in a checkpoint."""
    yield method
    for pub in pubs:
        budget = ("shots", default_shots) if pub.precision is None else float(pub.precision)
        yield fingerprint(pub.circuit), budget
        yield from (pub.values, pub.observable_of, pub.binding_of)
        for terms in pub.observables:
            yield [(letters, qubits, size.real) for letters, qubits, size in terms]


def active_qubits(pubs: Sequence[Pub]) -> set[int]:
    """The qubits that some circuit acts on. Idle ones only wait, or meet barriers."""
    used: set[int] = set()
    for pub in pubs:
        steps = (step for step in pub.circuit.data if step.name not in ("barrier", "delay"))
        wires = {wire for step in steps for wire in step.qubits}
        used.update(qubit for qubit, wire in enumerate(pub.circuit.qubits) if wire in wires)
    return used


def queries_of(pubs: Sequence[Pub], tiling: Tiling) -> list[Query]:
    """All points, pub after pub. Those of a pub that ask the same share their `Sums`."""
    points = []
    for index, pub in enumerate(pubs):
        if not pub.binding_of.size:
            continue
        parsed: dict[bytes, Sums] = {}
        observable_of = pub.observable_of.ravel()
        by_binding = np.argsort(pub.binding_of.ravel(), kind="stable").reshape(len(pub.values), -1)
        for row, places in zip(pub.values, by_binding, strict=True):
            asked = observable_of[places]
            if (key := asked.tobytes()) not in parsed:
                parsed[key] = Sums.of([pub.observables[place] for place in asked], tiling)
            points.append(Query(index, row, parsed[key], places, pub.precision))
    return points


def _coerced(given: Any, precision: float | None) -> Pub:
    if isinstance(given, Sequence) and len(given) > 1 and isinstance(given[0], QuantumCircuit):
        observables = given[1]
        pub = EstimatorPub.coerce((given[0], "I" * given[0].num_qubits, *given[2:]), precision)
    else:
        pub = EstimatorPub.coerce(given, precision)
        observables = pub.observables
    if pub.precision is not None and not 0 < pub.precision < math.inf:
        raise ValueError(f"precision must be above 0, not {pub.precision}. Shots are finite.")
    if isinstance(observables, ObservablesArray):
        observables = observables.sparse_observables_array()
    array, bindings = object_array(observables, list_types=(PauliList,)), pub.parameter_values
    listed = at_most(array.flat, MAX_OBSERVABLES, "A pub's list of observables", "Split the call.")
    try:
        places = np.broadcast_arrays(
            *(np.arange(a.size).reshape(a.shape) for a in (array, bindings))
        )
    except ValueError:
        raise ValueError(
            f"The observables' shape {array.shape} and the parameter values' shape "
            f"{bindings.shape} are not broadcastable. Give one of them a further axis."
        ) from None
    circuit = pub.circuit.copy()
    circuit.metadata = copy.deepcopy(pub.circuit.metadata)
    values = np.array(bindings.as_array(circuit.parameters), float)
    terms = [_terms(observable, circuit.num_qubits) for observable in listed]
    return Pub(
        circuit,
        terms,
        values.reshape(bindings.size, circuit.num_parameters),
        pub.precision,
        *places,
    )


def _terms(observable: Any, width: int) -> list[Any]:
    # In a pub, as for Qiskit, a label's first + or - is a projector and no sign.
    labelled = {observable: 1} if isinstance(observable, str) else observable
    if isinstance(labelled, Mapping) and labelled and all(isinstance(k, str) for k in labelled):
        observable = SparseObservable.from_list(list(labelled.items()))
    qubits, terms = sparse_terms(observable)
    if qubits != width:
        raise ValueError(
            f"An observable has {qubits} qubits, which does not match the number of qubits of the "
            f"circuit, {width}. After transpiling, use observable.apply_layout(circuit.layout)."
        )
    # One order of the terms, however they were written, gives one plan and one rounding.
    return SparseObservable.from_sparse_list(terms, width).simplify(0).to_sparse_list()
