"""Sampled bits, in the form of Aer's results."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.result.models import ExperimentResult, ExperimentResultData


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
