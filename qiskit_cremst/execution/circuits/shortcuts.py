"""Qiskit's private ways to build circuits quickly, each with a public way to fall back on.

The public ones check every wire of every instruction, which takes several times as long.
"""

from collections.abc import Iterable, Sequence
from functools import cache

from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction


def extend_by_instructions(
    circuit: QuantumCircuit, instructions: Iterable[CircuitInstruction]
) -> None:
    """Append instructions that are on the circuit's own wires."""
    if has_shortcuts():
        circuit._data.extend(instructions)
    else:
        for instruction in instructions:
            circuit.append(instruction, copy=False)


def with_steps(like: QuantumCircuit, steps: Iterable[CircuitInstruction]) -> QuantumCircuit:
    """A circuit with other steps on the same wires."""
    extend_by_instructions(circuit := like.copy_empty_like(), steps)
    return circuit


def extend_by_circuit(
    circuit: QuantumCircuit, layer: QuantumCircuit, qubits: Sequence[int], clbits: Sequence[int]
) -> None:
    """Append a circuit of gates and measurements, whose wires go to these places."""
    if has_shortcuts():
        circuit._data.native_extend(layer._data, qubits=list(qubits), clbits=list(clbits))
        circuit.global_phase += layer.global_phase
    else:
        circuit.compose(layer, list(qubits), list(clbits), inplace=True, copy=False)


def copy_layout(source: QuantumCircuit, destination: QuantumCircuit) -> None:
    """Hand on a transpiled circuit's layout, for which Qiskit has no public way.

    No result depends on it, so a Qiskit that keeps it elsewhere only loses ``circuit.layout``.
    """
    destination._layout = source.layout


def has_passed_transpiler(circuit: QuantumCircuit) -> bool:
    """Whether a pass manager made the circuit. For a simulator it sets no layout to tell by."""
    return circuit.layout is not None or "_clbit_write_latency" in vars(circuit)


def is_scheduled(circuit: QuantumCircuit) -> bool:
    """Whether the transpiler has padded the circuit with delays."""
    try:
        return circuit.op_start_times is not None
    except AttributeError:
        return False


@cache
def has_shortcuts() -> bool:
    """Whether this Qiskit has the private calls, and they do what the public ones do."""
    layer, expected, found = QuantumCircuit(1, 1), QuantumCircuit(2, 2), QuantumCircuit(2, 2)
    layer.measure(0, 0)
    expected.measure([1, 1], [1, 1])
    try:
        found._data.native_extend(layer._data, qubits=[1], clbits=[1])
        found._data.extend(iter(expected.data[:1]))
    except (AttributeError, TypeError):
        return False
    return found == expected
