"""A user's circuit: made ready for basis rotations and measurements at its end, and timed."""

from collections.abc import Sequence

from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import CircuitInstruction, Clbit, Delay, ForLoopOp, Qubit
from qiskit.circuit.classical import expr
from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import Target, TranspilerError
from qiskit.transpiler.passes import GatesInBasis
from qiskit.utils import apply_prefix

from ...exceptions import Message, Remedy
from .shortcuts import copy_layout

# A barrier with this label keeps the measurements before it on its qubits.
KEEP_MEASUREMENTS = "cremst_keep"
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
    body = circuit.copy()
    if body.num_clbits or body.cregs:
        for index in final_measurements(circuit):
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


def final_measurements(circuit: QuantumCircuit) -> list[int]:
    """The places of final measurements and barriers, last first.

    Unlike ``remove_final_measurements``, this keeps a qubit's last measurement if its bit steers
    a later gate, and sees past the delays that pad a scheduled circuit.
    """
    busy: set[Qubit] = set()
    read: set[Clbit] = set()
    final = []
    for index in reversed(range(len(circuit.data))):
        instruction = circuit.data[index]
        name = instruction.name
        if name == "barrier" and instruction.label == KEEP_MEASUREMENTS:
            busy.update(instruction.qubits)
        elif name in ("measure", "barrier"):
            if busy.isdisjoint(instruction.qubits) and read.isdisjoint(instruction.clbits):
                final.append(index)
            elif name == "measure":
                busy.update(instruction.qubits)
        elif name == "store":
            read.update(circuit.clbits)
        elif name != "delay":
            busy.update(instruction.qubits)
            read.update(classical_wires(instruction))
            if len(busy) == circuit.num_qubits:
                break
    return final


def classical_wires(step: CircuitInstruction) -> list[Clbit]:
    """The clbits that a step reads or writes. It need not list those of a condition or a store."""
    if not step.is_control_flow() and step.name != "store":
        return list(step.clbits)
    wires = list(step.clbits)
    for field in ("condition", "target", "lvalue", "rvalue"):
        part = getattr(step.operation, field, None)
        part = part[0] if isinstance(part, tuple) else part
        held = [var.var for var in expr.iter_vars(part)] if isinstance(part, expr.Expr) else [part]
        for one in held:
            if isinstance(one, Clbit | ClassicalRegister):
                wires += [one] if isinstance(one, Clbit) else one
    return wires


def _without_idle_clbits(circuit: QuantumCircuit) -> QuantumCircuit:
    dag = circuit_to_dag(circuit, copy_operations=False)
    _check_conditions(dag)
    idle = {wire for wire in dag.idle_wires() if isinstance(wire, Clbit)}
    unused = [register for register in circuit.cregs if idle.issuperset(register)]
    dag.remove_cregs(*unused)
    dag.remove_clbits(*idle.difference(*dag.cregs.values()))
    return dag_to_circuit(dag, copy_operations=False)


def _check_conditions(dag: DAGCircuit) -> None:
    """Refuse a condition that the graph does not see, as in Qiskit 2.1. It could be moved."""
    for node in dag.control_flow_op_nodes():
        wires = classical_wires(CircuitInstruction(node.op, node.qargs, node.cargs))
        if not {wire for _, _, wire in dag.edges(node)}.issuperset(wires):
            raise ValueError(
                f"This Qiskit could run {node.name} before the measurement that its condition "
                "reads. Write it as a block, `with circuit.if_test(...):`, or upgrade Qiskit."
            )


def _translated(circuit: QuantumCircuit, target: Target) -> QuantumCircuit:
    if target.num_qubits is not None and circuit.num_qubits > target.num_qubits:
        raise ValueError(
            f"The circuit has {circuit.num_qubits} qubits, but the device has "
            f"{target.num_qubits}. Use a circuit that fits the device."
        )
    check = GatesInBasis(target=target)
    check.run(circuit_to_dag(circuit, copy_operations=False))
    if check.property_set["all_gates_in_basis"]:
        return circuit
    try:
        return transpile(
            circuit,
            target=target,
            optimization_level=0,
            initial_layout=list(range(circuit.num_qubits)),
            routing_method="none",
            seed_transpiler=0,
        )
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
