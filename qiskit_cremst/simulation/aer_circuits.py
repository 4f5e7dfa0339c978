"""Circuits for Aer, with the detector written out as channels before the final measurements."""

from collections.abc import Mapping, Sequence

import numpy as np
from qiskit.circuit import CircuitInstruction, Instruction, QuantumCircuit, Qubit
from qiskit.circuit.library import UnitaryGate

from ..limits import MAX_CLUSTER_SIZE
from .measurements import split_measurements
from .readouts import ClusterReadout, Readouts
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


def with_warm_start(circuit: QuantumCircuit, errors: Mapping[int, float]) -> QuantumCircuit:
    """The circuit, with each of its warm qubits flipped first with its probability."""
    warm = circuit.copy_empty_like()
    for qubit in sorted(active_qubits(circuit).intersection(errors)):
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
            operation = operation.replace_blocks(
                list(map(with_gathered_channels, operation.blocks))
            )
        elif instruction.name in ("kraus", "quantum_channel") and len(qubits) > 1:
            gathered.append(UnitaryGate(np.eye(2 ** len(qubits)), _LABEL), qubits)
        gathered.append(operation, qubits, instruction.clbits, copy=False)
    return gathered


def active_qubits(circuit: QuantumCircuit) -> set[int]:
    """The qubits that Aer has to simulate."""
    used = {qubit for item in circuit.data if item.name != "barrier" for qubit in item.qubits}
    return {circuit.find_bit(qubit).index for qubit in used}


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
