"""Which of a circuit's measurements meet the model."""

from collections import Counter, defaultdict

from qiskit.circuit import CircuitInstruction, QuantumCircuit
from qiskit.converters import circuit_to_dag
from qiskit.dagcircuit import DAGCircuit, DAGOpNode

from ...execution.circuits.user_circuit import classical_wires

_WAITING = ("barrier", "delay")
_CHANNELS = ("kraus", "quantum_channel")


def split_measurements(circuit: QuantumCircuit) -> tuple[QuantumCircuit, list[CircuitInstruction]]:
    """The circuit without its final measurements, and those measurements.

    A measurement is final if nothing but barriers and delays follows on its qubit, and nothing but
    final measurements on its clbit. Delays after it are dropped.
    """
    dag = circuit_to_dag(circuit, copy_operations=False)
    body: list[CircuitInstruction] = []
    final, used, saved = [], set[object](), set[object]()
    for node in reversed(dag.op_nodes()):
        wires = _wires(dag, node)
        instruction = CircuitInstruction(node.op, node.qargs, node.cargs)
        if node.name == "measure" and used.isdisjoint(wires):
            if not saved.isdisjoint(wires):
                raise ValueError(
                    "A save instruction follows a final measurement, where the readout model "
                    "defines no state. Move it before the measurements."
                )
            final.append((len(body), instruction))
            used.update(node.qargs)
            continue
        body.append(instruction)
        if node.name.startswith("save_"):
            saved.update(wires)
        elif node.name not in _WAITING:
            used.update(wires)
    # ``body`` runs backwards, so its first ``count`` entries come after the measurement.
    later = {instruction.qubits[0]: count for count, instruction in final}
    stripped = circuit.copy_empty_like()
    for place, instruction in reversed(list(enumerate(body))):
        if instruction.name != "delay" or place >= later.get(instruction.qubits[0], 0):
            stripped.append(instruction, copy=False)
    return stripped, [instruction for _, instruction in reversed(final)]


def final_rounds(circuit: QuantumCircuit) -> list[dict[int, int]]:
    """The clbit of each qubit in the final measurements, in those that they repeat, and so on back.

    A measurement is repeated if only barriers, delays and noise channels stand between it and the
    next one of its qubit, and nothing uses its clbit.
    """
    dag = circuit_to_dag(circuit, copy_operations=False)
    rounds: dict[int, dict[int, int]] = defaultdict(dict)
    later, used = Counter[object](), set[object]()
    for node in reversed(dag.op_nodes()):
        wires = _wires(dag, node)
        if node.name == "measure" and used.isdisjoint(wires):
            qubit, clbit = (circuit.find_bit(bit).index for bit in (*node.qargs, *node.cargs))
            # A result that is overwritten is lost, and the later one keeps the clbit.
            if not later[node.cargs[0]]:
                rounds[later[node.qargs[0]]][qubit] = clbit
            later.update(wires)
        elif node.name in _CHANNELS:
            used.update(wire for wire in wires if not later[wire])
        elif node.name not in _WAITING and not node.name.startswith("save_"):
            used.update(wires)
    return [rounds[depth] for depth in range(max(rounds, default=0) + 1)]


def _wires(dag: DAGCircuit, node: DAGOpNode) -> set[object]:
    """All that a step touches. Qiskit 2.1 has no edge for a clbit that only a condition names."""
    step = CircuitInstruction(node.op, node.qargs, node.cargs)
    return {wire for _, _, wire in dag.edges(node)}.union(classical_wires(step))
