"""Which measurements meet the whole detector, and which others are read together.

A qubit's last measurement meets its cluster's POVM, if nothing depends on it. Any other projects
onto 0 or 1, and its bit is then misread. Those are read in *rounds*: a measurement joins the
earliest round that comes after every measurement on which it depends.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable

from qiskit.circuit import CircuitInstruction, QuantumCircuit
from qiskit.circuit.classical import expr
from qiskit.circuit.library import get_standard_gate_name_mapping

from ...execution.circuits.measurements import (
    WAITING,
    classical_wires,
    find_measurements,
    is_measurement,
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


def in_rounds(circuit: QuantumCircuit) -> list[list[int]]:
    """The places of all steps, round by round. No step of a round depends on its measurements."""
    reached, rounds = Counter[Hashable](), defaultdict(list)
    for index, step in enumerate(circuit.data):
        wires = [*step.qubits, *classical_wires(step), *variables(step)]
        rounds[turn := max(map(reached.__getitem__, wires), default=0)].append(index)
        dict.update(reached, dict.fromkeys(wires, turn + is_measurement(step)))
    return [rounds[turn] for turn in sorted(rounds)]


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


def variables(step: CircuitInstruction) -> list[expr.Var]:
    """The typed variables that a store or control flow uses."""
    if step.name != "store" and not step.is_control_flow():
        return []
    operation = step.operation
    parts = (getattr(operation, name, None) for name in ("condition", "target", "lvalue", "rvalue"))
    used = [var for part in parts if isinstance(part, expr.Expr) for var in expr.iter_vars(part)]
    captured = [v for block in getattr(operation, "blocks", ()) for v in block.iter_captured_vars()]
    return [var for var in used if var.standalone] + captured
