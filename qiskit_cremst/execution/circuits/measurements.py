"""A circuit's measurements: which are final, and which qubit and moment each bit comes from.

A measurement is final if nothing depends on it. That is, nothing but waiting and further final
measurements follows on its qubit, and no condition or store reads its result.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Hashable
from dataclasses import dataclass

from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import CircuitInstruction, Clbit, Qubit
from qiskit.circuit.classical import expr

from .shortcuts import copy_layout

# A barrier with this label keeps the measurements before it on its qubits.
KEEP_MEASUREMENTS = "cremst_keep"
WAITING = ("barrier", "delay", "id")


@dataclass(frozen=True)
class Measurement:
    """One measurement that is under no condition and in no loop.

    Attributes:
        index: Its place in the ``data`` of the circuit that `find_measurements` returns.
        name: ``measure``, or another detector of IBM's such as ``measure_2``.
        qubit: The place of its qubit in ``circuit.qubits``.
        clbit: The place of its bit in ``circuit.clbits``.
        final: Whether nothing depends on it. ``measure_reset`` never is, as it also resets.
        later: How many measurements of its qubit follow.
        read: Whether control flow or a store may read its result.
        overwritten: Whether a later measurement or store is sure to replace its result.
        layer: The measurements, resets and steps of several qubits on the longest path to it.
            One-qubit gates take next to no time, so those of one layer are read at one moment.
    """

    index: int
    name: str
    qubit: int
    clbit: int
    final: bool
    later: int
    read: bool
    overwritten: bool
    layer: int


def find_measurements(
    circuit: QuantumCircuit, *, ignoring: Collection[str] = ()
) -> tuple[QuantumCircuit, list[Measurement]]:
    """The `unwrapped` circuit, and its measurements in their order.

    Args:
        circuit: Any circuit. It is not changed.
        ignoring: The names of further steps that may follow a final measurement.
    """
    circuit = unwrapped(circuit)
    if not any(name.startswith("measure") for name in circuit.count_ops()):
        return circuit, []
    steps = list(circuit.data)
    layers = _layers(steps)
    busy: set[Qubit] = set()
    read: set[Clbit] = set()
    written: set[Clbit] = set()
    later: Counter[Qubit] = Counter()
    found = []
    for index, step in reversed(list(enumerate(steps))):
        if is_measurement(step):
            (qubit,), (clbit,) = step.qubits, step.clbits
            if clbit in read or step.name.startswith("measure_reset"):
                busy.add(qubit)
            place, bit = circuit.find_bit(qubit).index, circuit.find_bit(clbit).index
            facts = qubit not in busy, later[qubit], clbit in read, clbit in written, layers[index]
            found.append(Measurement(index, step.name, place, bit, *facts))
            later[qubit] += 1
            read.discard(clbit)
            written.add(clbit)
        elif step.name == "store" and isinstance(step.operation.lvalue, expr.Var):
            replaced = clbits_in(step.operation.lvalue)
            written.update(replaced)
            read = read.difference(replaced).union(clbits_in(step.operation.rvalue))
        elif step.label == KEEP_MEASUREMENTS or not (step.name in WAITING or step.name in ignoring):
            busy.update(step.qubits)
            read.update(classical_wires(step))
    return circuit, found[::-1]


def in_rounds(circuit: QuantumCircuit) -> list[list[int]]:
    """The places of all steps, round by round. No step of a round depends on its measurements."""
    reached, rounds = Counter[Hashable](), defaultdict(list)
    for index, step in enumerate(circuit.data):
        wires = [*step.qubits, *classical_wires(step), *variables(step)]
        rounds[turn := max(map(reached.__getitem__, wires), default=0)].append(index)
        dict.update(reached, dict.fromkeys(wires, turn + is_measurement(step)))
    return [rounds[turn] for turn in sorted(rounds)]


def is_measurement(step: CircuitInstruction) -> bool:
    """Whether a step is ``measure``, or one of IBM's, whose names start with ``measure_``."""
    return step.name == "measure" or (
        step.name.startswith("measure_")
        and len(step.qubits) == len(step.clbits) == 1
        and step.operation.definition is None
    )


def unwrapped(circuit: QuantumCircuit) -> QuantumCircuit:
    """The circuit with its boxes, and its custom instructions on clbits, written out.

    Its wires and registers stay. A circuit that has nothing to write out is returned as it is.
    """
    if not (circuit.num_clbits or circuit.has_control_flow_op()):
        return circuit
    if not any(map(_is_wrapped, circuit.data)):
        return circuit
    flat = circuit.copy_empty_like()
    copy_layout(circuit, flat)
    for step in circuit.data:
        operation = step.operation
        if not _is_wrapped(step):
            flat.append(step, copy=False)
        elif step.is_control_flow() and step.name != "box":
            blocks = [unwrapped(block) for block in operation.blocks]
            flat.append(operation.replace_blocks(blocks), step.qubits, step.clbits)
        else:
            inner = unwrapped(operation.body if step.name == "box" else operation.definition)
            flat.compose(inner, step.qubits, step.clbits, inplace=True, inline_captures=True)
    return flat


def classical_wires(step: CircuitInstruction) -> list[Clbit]:
    """The clbits that a step reads or writes. It need not list those of a condition or a store."""
    wires = list(step.clbits)
    if step.is_control_flow() or step.name == "store":
        for field in ("condition", "target", "lvalue", "rvalue"):
            wires += clbits_in(getattr(step.operation, field, None))
    return wires


def variables(step: CircuitInstruction) -> list[expr.Var]:
    """The typed variables that a store or control flow uses."""
    if step.name != "store" and not step.is_control_flow():
        return []
    operation = step.operation
    parts = (getattr(operation, name, None) for name in ("condition", "target", "lvalue", "rvalue"))
    used = [var for part in parts if isinstance(part, expr.Expr) for var in expr.iter_vars(part)]
    captured = [v for block in getattr(operation, "blocks", ()) for v in block.iter_captured_vars()]
    return [var for var in used if var.standalone] + captured


def clbits_in(part: object) -> list[Clbit]:
    """The clbits of a condition, an expression, a register or a bit."""
    if isinstance(part, tuple):
        return clbits_in(part[0])
    if isinstance(part, expr.Expr):
        return [clbit for var in expr.iter_vars(part) for clbit in clbits_in(var.var)]
    if isinstance(part, ClassicalRegister):
        return list(part)
    return [part] if isinstance(part, Clbit) else []


def _is_wrapped(step: CircuitInstruction) -> bool:
    if step.is_control_flow():
        inner = (one for block in step.operation.blocks for one in block.data)
        return step.name == "box" or any(map(_is_wrapped, inner))
    return bool(step.clbits) and getattr(step.operation, "definition", None) is not None


def _layers(steps: list[CircuitInstruction]) -> list[int]:
    reached: Counter[Qubit] = Counter()
    layers = []
    for step in steps:
        layers.append(max(map(reached.__getitem__, step.qubits), default=0))
        if len(step.qubits) > 1 or step.name.startswith(("measure", "reset")):
            for qubit in step.qubits:
                reached[qubit] = layers[-1] + 1
    return layers
