"""Which measurements meet the whole detector, and which others are read together.

A qubit's last measurement meets its cluster's POVM, if nothing depends on it. Any other projects
onto 0 or 1, and its bit is then misread. Those are read in *rounds*: a measurement joins the
earliest round that comes after every measurement on which it depends.
"""

from collections.abc import Hashable

from qiskit.circuit import CircuitInstruction, QuantumCircuit
from qiskit.circuit.library import get_standard_gate_name_mapping

from ...execution.circuits.measurements import (
    WAITING,
    find_measurements,
    in_rounds,
    unwrapped,
)

_STANDARD = {*get_standard_gate_name_mapping(), "barrier", "kraus", "unitary"}


def plain(circuit: QuantumCircuit) -> QuantumCircuit:
    """`unwrapped`, without its walk through a circuit of nothing but standard steps."""
    return circuit if _STANDARD.issuperset(circuit.count_ops()) else unwrapped(circuit)


def split_measurements(circuit: QuantumCircuit) -> tuple[QuantumCircuit, list[CircuitInstruction]]:
    """The circuit without the measurements that meet the POVMs or the waiting after them; those."""
    saves = [name for name in circuit.count_ops() if name.startswith("save_")]
    circuit, found = find_measurements(circuit, ignoring=saves)
    last = {
        one.index
        for one in found
        if one.final and one.name == "measure" and not (one.later or one.overwritten)
    }
    body, final, measured = circuit.copy_empty_like(), [], set[Hashable]()
    for index, step in enumerate(circuit.data):
        if index in last:
            final.append(step)
            measured.update(step.qubits)
        elif measured.isdisjoint(step.qubits) or step.name == "barrier":
            body.append(step, copy=False)
        elif step.name not in WAITING:
            raise ValueError(
                "A save instruction follows a final measurement, where the readout model defines "
                "no state. Move it before the measurements."
            )
    return body, final


def recorded_rounds(circuit: QuantumCircuit) -> list[dict[int, int]]:
    """The clbit of each qubit in the final measurements, and then in each round, backwards.

    Only the bits that last, and that steer nothing, are listed. Those can be misread afterwards.
    """
    body, final = split_measurements(circuit)
    last = dict(tuple(circuit.find_bit(b).index for b in (*s.qubits, *s.clbits)) for s in final)
    kept = {
        one.index: (one.qubit, one.clbit)
        for one in find_measurements(body)[1]
        if not (one.read or one.overwritten or one.clbit in last.values())
    }
    earlier = in_rounds(body)[::-1] if kept else []
    return [last, *(dict(kept[index] for index in places if index in kept) for places in earlier)]
