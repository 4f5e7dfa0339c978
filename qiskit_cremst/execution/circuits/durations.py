"""How long a circuit keeps a device busy."""

from collections.abc import Sequence

from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Delay, ForLoopOp
from qiskit.transpiler import Target
from qiskit.utils import apply_prefix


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
