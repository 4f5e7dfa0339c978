"""Circuits for Aer, with the detector written out as channels, and bits as Aer's results."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from qiskit.circuit import CircuitInstruction, Instruction, Measure, QuantumCircuit, Qubit, Reset
from qiskit.circuit.library import UnitaryGate
from qiskit.result.models import ExperimentResult, ExperimentResultData

from ...execution.circuits.measurements import is_measurement
from ...execution.devices.aer import active_qubits
from ...limits import MAX_CLUSTER_SIZE
from ..noise.device import ClusterReadout, Readouts
from .measurements import split_measurements
from .programs import is_reset
from .states import bit_flip

# Aer looks errors up by label, so this keeps those on "unitary" away from the added gates.
_LABEL = "cremst_readout"


def followed_by(body: QuantumCircuit, later: Sequence[CircuitInstruction]) -> QuantumCircuit:
    """``body``, with the instructions added to it in place."""
    for instruction in later:
        body.append(instruction)
    return body


def with_readouts(circuit: QuantumCircuit, readouts: Readouts) -> QuantumCircuit:
    """A copy in which ideal final measurements give the outcomes of the model."""
    body, final = split_measurements(circuit)
    for readout in readouts.reading(body.find_bit(item.qubits[0]).index for item in final):
        if not readout.is_ideal:
            body.add_bits([Qubit() for _ in range(body.num_qubits, max(readout.qubits) + 1)])
            body.append(_channel(readout), readout.qubits)
    return followed_by(body, final)


def in_aer_instructions(circuit: QuantumCircuit) -> QuantumCircuit:
    """A copy with ``measure`` and ``reset`` in place of IBM's other instructions for them."""
    replaced = circuit.copy_empty_like()
    for step in circuit.data:
        operation = step.operation
        if step.is_control_flow():
            operation = operation.replace_blocks(list(map(in_aer_instructions, operation.blocks)))
        elif is_measurement(step) and step.name != "measure":
            operation = Measure()
        elif is_reset(step) and step.name != "reset":
            operation = Reset()
        replaced.append(operation, step.qubits, step.clbits, copy=False)
        if step.name.startswith("measure_reset"):
            replaced.reset(step.qubits)
    return replaced


def with_warm_start(circuit: QuantumCircuit, errors: Mapping[int, float]) -> QuantumCircuit:
    """The circuit, with each of its warm qubits flipped first with its probability."""
    warm = circuit.copy_empty_like()
    for qubit in sorted(errors.keys() & active_qubits(circuit)):
        warm.append(Instruction("kraus", 1, 0, list(bit_flip(errors[qubit]).kraus)), [qubit])
    return followed_by(warm, circuit.data) if warm.data else circuit


def with_gathered_channels(circuit: QuantumCircuit) -> QuantumCircuit:
    """A copy that Aer's matrix product states simulate correctly.

    They go wrong after a Kraus channel on qubits that are not neighbours in their chain. A unitary
    on the same qubits moves them together first.
    """
    gathered = circuit.copy_empty_like()
    for instruction in circuit.data:
        operation, qubits = instruction.operation, instruction.qubits
        if instruction.is_control_flow():
            blocks = [with_gathered_channels(block) for block in operation.blocks]
            operation = operation.replace_blocks(blocks)
        elif instruction.name in ("kraus", "quantum_channel") and len(qubits) > 1:
            gathered.append(UnitaryGate(np.eye(2 ** len(qubits)), _LABEL), qubits)
        gathered.append(operation, qubits, instruction.clbits, copy=False)
    return gathered


def _channel(readout: ClusterReadout) -> Instruction:
    """Kraus matrices ``K_k = Σ_o |o⟩⟨v_ok|``, so that ``Σ_k K_k† |o⟩⟨o| K_k = M_o``."""
    count = len(readout.qubits)
    if count > MAX_CLUSTER_SIZE:
        raise ValueError(
            f"This circuit has to run in Aer, where cluster {readout.qubits} is past the limit of "
            f"{MAX_CLUSTER_SIZE} qubits. Use smaller clusters, or the automatic method on a small "
            "circuit without control flow."
        )
    # Aer's tolerance is tighter than a model's, so take the nearest exact channel. The product is
    # also contiguous, which matters: Aer silently misreads strided Kraus matrices.
    stacked = readout.bras.swapaxes(0, 1).reshape(-1, 2**count)
    left, _, right = np.linalg.svd(stacked, full_matrices=False)
    kraus = (left @ right).reshape(-1, 2**count, 2**count)
    if len(kraus) == 1:
        return UnitaryGate(kraus[0], _LABEL)
    return Instruction("kraus", count, 0, list(kraus))


def experiment_result(
    circuit: QuantumCircuit, packed: np.ndarray, *, memory: bool
) -> ExperimentResult:
    """The result for a circuit's clbits ``uint8[shots, bytes]``, packed as in a ``BitArray``."""
    return ExperimentResult(
        shots=len(packed),
        success=True,
        data=ExperimentResultData(**hex_data(packed, memory=memory)),
        status="DONE",
        header=header(circuit),
        metadata={"method": "blocks"},
    )


def hex_data(packed: np.ndarray, *, memory: bool) -> dict[str, Any]:
    """The counts, and perhaps the memory, of packed clbits."""
    width = packed.shape[1]
    if width <= 8:
        # Integers sort several times faster than byte strings.
        rows = np.pad(packed, ((0, 0), (8 - width, 0))).view(">u8").astype(np.uint64)
    else:
        rows = packed.view(f"V{width}")
    distinct, inverse = np.unique(rows.ravel(), return_inverse=True)
    values = distinct.tolist()
    keys = [hex(value if width <= 8 else int.from_bytes(value)) for value in values]
    data: dict[str, Any] = {"counts": dict(zip(keys, np.bincount(inverse).tolist(), strict=True))}
    if memory:
        data["memory"] = np.array(keys, object)[inverse].tolist()
    return data


def packed_memory(memory: Sequence[str], num_clbits: int) -> np.ndarray:
    """The packed clbits of Aer's list of shots."""
    joined = b"".join(int(shot, 16).to_bytes(-(-num_clbits // 8)) for shot in memory)
    return np.frombuffer(bytearray(joined), np.uint8).reshape(len(memory), -1)


def header(circuit: QuantumCircuit) -> dict[str, Any]:
    """What a result says about its circuit."""
    return {
        "name": circuit.name,
        "n_qubits": circuit.num_qubits,
        "memory_slots": circuit.num_clbits,
        "qreg_sizes": [[register.name, register.size] for register in circuit.qregs],
        "creg_sizes": [[register.name, register.size] for register in circuit.cregs],
        "global_phase": float(circuit.global_phase),
        "metadata": circuit.metadata,
    }
