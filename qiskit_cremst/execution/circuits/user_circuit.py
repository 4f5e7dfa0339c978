"""A user's circuit: made ready for basis rotations and measurements at its end, and timed."""

from collections.abc import Sequence
from typing import Any

from qiskit import QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import CircuitInstruction, Clbit, Delay, ForLoopOp, Qubit
from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import Target, TranspilerError
from qiskit.transpiler.passes import GatesInBasis
from qiskit.utils import apply_prefix

from ...exceptions import Message, Remedy
from ..devices.abilities import Abilities
from .measurements import (
    KEEP_MEASUREMENTS,
    WAITING,
    Measurement,
    classical_wires,
    find_measurements,
)
from .shortcuts import copy_layout, is_scheduled, with_steps

_TRANSPILE = Remedy(
    "Transpile it for the device, and apply its layout to the observables with "
    "observable.apply_layout(circuit.layout).",
    "Add --transpile.",
)


def open_ended(
    circuit: QuantumCircuit, width: int, target: Target | None, *, extra_wires: bool = False
) -> QuantumCircuit:
    """A copy with no final measurements, only the target's gates, and at least ``width`` qubits.

    With ``extra_wires``, a transpiled circuit that is wider than the target stays as it is. IQM's
    transpiler gives a resonator a wire and gates that the target does not list.
    """
    if not isinstance(circuit, QuantumCircuit):
        raise TypeError(f"Pass one QuantumCircuit, not {type(circuit).__name__}.")
    boxes = circuit.get_instructions("box") if circuit.has_control_flow_op() else []
    if target is not None and any(box.operation.duration is not None for box in boxes):
        raise ValueError("A sampler cannot keep a box's duration. Write the wait as a delay.")
    flat, found = find_measurements(circuit)
    body = flat.copy()
    if body.num_clbits or body.cregs:
        for index in sorted(_ending(flat, found) | _padding(flat, found), reverse=True):
            del body.data[index]
        body = _without_idle_clbits(body)
    wider = target is not None and circuit.num_qubits > (target.num_qubits or circuit.num_qubits)
    if target is not None and not (extra_wires and wider and circuit.layout is not None):
        body = _translated(body, target)
    if body.num_qubits < width:
        taken = {register.name for register in (*body.qregs, *body.cregs)}
        name = "idle"
        while name in taken:
            name += "_"
        body.add_register(QuantumRegister(width - body.num_qubits, name))
    # No step above moves a qubit.
    copy_layout(circuit, body)
    return body


def mid_circuit_clbits(circuit: QuantumCircuit) -> tuple[int, ...]:
    """The places of the clbits, in a register, that more than a final measurement uses."""
    body = open_ended(circuit, 0, None)
    idle = set(circuit_to_dag(body, copy_operations=False).idle_wires())
    used = {clbit for register in body.cregs for clbit in register if clbit not in idle}
    return tuple(index for index, clbit in enumerate(circuit.clbits) if clbit in used)


def _ending(circuit: QuantumCircuit, found: list[Measurement]) -> set[int]:
    """The places of the final measurements, the last barriers, and the waits after being read."""
    ending = {one.index for one in found if one.final}
    read_at = {circuit.qubits[one.qubit]: one.index for one in reversed(found) if one.final}
    busy: set[Qubit] = set()
    for index in reversed(range(len(circuit.data))):
        step = circuit.data[index]
        if step.name == "barrier" and step.label != KEEP_MEASUREMENTS:
            if busy.isdisjoint(step.qubits):
                ending.add(index)
        elif step.name in ("delay", "id") and index > read_at.get(step.qubits[0], index):
            ending.add(index)
        elif step.name != "delay" and index not in ending:
            busy.update(step.qubits)
            if len(busy) == circuit.num_qubits:
                break
    return ending


def _padding(circuit: QuantumCircuit, found: list[Measurement]) -> set[int]:
    """The places of the delays by which a schedule fills up the qubits that are not measured.

    They last through the measurements, and the state would wait for them at our barrier.
    """
    measured = {circuit.qubits[one.qubit] for one in found if one.final}
    if not measured or "delay" not in circuit.count_ops():
        return set()
    loose = set(circuit.qubits) - measured
    if not is_scheduled(circuit):
        # A file keeps no schedule. On a qubit that is in use, a delay may then be meant.
        loose -= {q for step in circuit.data if step.name not in WAITING for q in step.qubits}
    padding = set()
    for index, step in reversed(list(enumerate(circuit.data))):
        if step.name == "delay" and step.qubits[0] in loose:
            padding.add(index)
        elif len(step.qubits) > 1 or step.clbits:
            loose.difference_update(step.qubits)
    return padding


def _without_idle_clbits(circuit: QuantumCircuit) -> QuantumCircuit:
    dag = circuit_to_dag(circuit, copy_operations=False)
    _check_conditions(dag)
    idle = {wire for wire in dag.idle_wires() if isinstance(wire, Clbit)}
    unused = [register for register in circuit.cregs if idle.issuperset(register)]
    dag.remove_cregs(*unused)
    dag.remove_clbits(*idle.difference(*dag.cregs.values()))
    if all(step.label != KEEP_MEASUREMENTS for step in circuit.get_instructions("barrier")):
        return dag_to_circuit(dag, copy_operations=False)
    # The graph's own order could put a condition between measurements that belong together.
    return with_steps(dag_to_circuit(dag.copy_empty_like()), circuit.data)


def _check_conditions(dag: DAGCircuit) -> None:
    """Refuse a condition that the graph does not see, as in Qiskit 2.1. It could be moved."""
    for node in dag.control_flow_op_nodes():
        wires = classical_wires(CircuitInstruction(node.op, node.qargs, node.cargs))
        if not {wire for _, _, wire in dag.edges(node)}.issuperset(wires):
            raise ValueError(
                f"This Qiskit could run {node.name} before the measurement that its condition "
                "reads. Write it as a block, `with circuit.if_test(...):`, or upgrade Qiskit."
            )


def in_place(circuit: QuantumCircuit) -> dict[str, Any]:
    """The options of ``transpile`` that only translate, and move no qubit."""
    layout = {"initial_layout": list(range(circuit.num_qubits)), "routing_method": "none"}
    return {"optimization_level": 0, "seed_transpiler": 0, **layout}


def _translated(circuit: QuantumCircuit, target: Target) -> QuantumCircuit:
    if target.num_qubits is not None and circuit.num_qubits > target.num_qubits:
        raise ValueError(
            f"The circuit has {circuit.num_qubits} qubits, but the device has "
            f"{target.num_qubits}. Use a circuit that fits the device."
        )
    if lack := Abilities.of(target).lacks(circuit):
        raise ValueError(f"The device cannot run {lack}.")
    check = GatesInBasis(target=target)
    check.run(circuit_to_dag(circuit, copy_operations=False))
    if check.property_set["all_gates_in_basis"]:
        return circuit
    try:
        return transpile(circuit, target=target, **in_place(circuit))
    except TranspilerError as error:
        fault = (
            "The circuit cannot run on the device with each qubit where it is: it joins qubits "
            "that are not coupled, or has an instruction that the device cannot take. The "
            f"transpiler says: {error.message.rstrip('. '):.200}. "
        )
        raise ValueError(Message(fault, _TRANSPILE)) from error


def duration(circuit: QuantumCircuit, target: Target, qubits: Sequence[int] | None = None) -> float:
    """The seconds of the longest path through a circuit, whose qubits are at ``qubits``.

    Unlike ``estimate_duration``, it takes control flow: the longest branch, and one turn of a
    while loop. An instruction of unknown duration takes no time.
    """
    places = dict(zip(circuit.qubits, qubits or range(circuit.num_qubits), strict=True))
    clocks = dict.fromkeys([*circuit.qubits, *circuit.clbits], 0.0)
    for step in circuit.data:
        wires = (*step.qubits, *step.clbits)
        start = max((clocks[wire] for wire in wires), default=0.0)
        end = start + _step_seconds(step, tuple(places[qubit] for qubit in step.qubits), target)
        clocks.update(dict.fromkeys(wires, end))
    return max(clocks.values(), default=0.0)


def _step_seconds(step: CircuitInstruction, qubits: tuple[int, ...], target: Target) -> float:
    if step.is_control_flow():
        operation = step.operation
        turns = len(operation.params[0]) if isinstance(operation, ForLoopOp) else 1
        return turns * max(duration(block, target, qubits) for block in operation.blocks)
    if step.name == "delay":
        return _delay_seconds(step.operation, target)
    properties = target[step.name].get(qubits) if step.name in target else None
    return getattr(properties, "duration", None) or 0.0


def _delay_seconds(delay: Delay, target: Target) -> float:
    try:
        length = float(delay.params[0])
    except (RuntimeError, TypeError):
        # A stretch only fills time that other qubits take.
        return 0.0
    return length * (target.dt or 0.0) if delay.unit == "dt" else apply_prefix(length, delay.unit)
