"""An estimator's pubs, as one point for each set of parameter values."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from qiskit.primitives.containers.estimator_pub import EstimatorPub, EstimatorPubLike

from ..arguments import at_most, check_parameter_sets
from ..execution.circuits.fingerprint import fingerprint
from ..limits import MAX_PARAMETER_SETS, MAX_VALUES
from ..mitigation.observables import Sums
from ..mitigation.tiling import Tiling
from .task import Point


@dataclass(frozen=True, eq=False)
class Query(Point):
    """A point, with the observables asked of it.

    Attributes:
        sums: The observables.
        places: Where each one's value goes in the pub's flattened result.
    """

    sums: Sums
    places: np.ndarray


def coerced_pubs(pubs: Iterable[EstimatorPubLike], precision: float | None) -> list[EstimatorPub]:
    """The pubs, checked. ``precision`` goes to those that set none."""
    coerced = []
    for pub in at_most(pubs, MAX_PARAMETER_SETS, "The list of pubs", "Split the call."):
        try:
            coerced.append(EstimatorPub.coerce(pub, precision))
        except ValueError as error:
            if "number of qubits of the circuit" not in str(error):
                raise
            raise ValueError(
                f"{error} After transpiling, use observable.apply_layout(circuit.layout)."
            ) from None
        if (asked := coerced[-1].precision) is not None and not 0 < asked < math.inf:
            raise ValueError(f"precision must be above 0, not {asked}. Shots are finite.")
    check_parameter_sets(sum(pub.parameter_values.size for pub in coerced))
    if (values := sum(pub.size for pub in coerced)) > MAX_VALUES:
        raise ValueError(
            f"The pubs ask for {values:,} values, past the limit of {MAX_VALUES:,} for one call. "
            "Check how the observables broadcast against the parameter values, or split the call."
        )
    return coerced


def request_of(
    pubs: Sequence[EstimatorPub], method: str | None, default_shots: int
) -> Iterator[object]:
    """All that the user asked for, which names the call in a checkpoint."""
    yield method
    for pub in pubs:
        budget = ("shots", default_shots) if pub.precision is None else float(pub.precision)
        yield fingerprint(pub.circuit), budget, pub.observables.shape
        yield pub.parameter_values.as_array(pub.circuit.parameters)
        for observable in pub.observables.sparse_observables_array().ravel():
            terms = observable.to_sparse_list()
            yield sorted((letters, qubits, size.real) for letters, qubits, size in terms)


def used_qubits(pubs: Sequence[EstimatorPub]) -> tuple[int, ...]:
    """The qubits that some circuit or observable acts on. Idle ones only wait, or meet barriers."""
    used: set[int] = set()
    for pub in pubs:
        steps = (step for step in pub.circuit.data if step.name not in ("barrier", "delay"))
        wires = {wire for step in steps for wire in step.qubits}
        used.update(qubit for qubit, wire in enumerate(pub.circuit.qubits) if wire in wires)
        for observable in pub.observables.sparse_observables_array().ravel():
            used.update(observable.indices[:].tolist())
    return tuple(sorted(used)) or (0,)


def queries_of(pubs: Sequence[EstimatorPub], tiling: Tiling) -> list[Query]:
    """All points, pub after pub. Those of a pub that ask the same share their `Sums`."""
    points = []
    for index, pub in enumerate(pubs):
        if not pub.size:
            continue
        bindings, observables = pub.parameter_values, pub.observables.sparse_observables_array()
        values = bindings.as_array(pub.circuit.parameters).reshape(bindings.size, -1)
        binding_of, observable_of = (
            np.broadcast_to(np.arange(array.size).reshape(array.shape), pub.shape).ravel()
            for array in (bindings, observables)
        )
        parsed: dict[bytes, Sums] = {}
        by_binding = np.argsort(binding_of, kind="stable").reshape(bindings.size, -1)
        for row, places in zip(values, by_binding, strict=True):
            asked = observable_of[places]
            if (key := asked.tobytes()) not in parsed:
                parsed[key] = Sums.parse(observables.ravel()[asked], tiling)
            points.append(Query(index, row, parsed[key], places))
    return points
