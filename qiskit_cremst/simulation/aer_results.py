"""Sampled bits, in the form of Aer's results."""

from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.result.models import ExperimentResult, ExperimentResultData


def experiment_result(
    circuit: QuantumCircuit, packed: np.ndarray, *, memory: bool
) -> ExperimentResult:
    """The result for a circuit's clbits ``uint8[shots, bytes]``, packed as in a ``BitArray``."""
    shots, width = packed.shape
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
    return ExperimentResult(
        shots=shots,
        success=True,
        data=ExperimentResultData(**data),
        status="DONE",
        header=header(circuit),
        metadata={"method": "blocks"},
    )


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
