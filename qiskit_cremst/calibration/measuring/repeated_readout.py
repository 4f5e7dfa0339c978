"""Circuits that measure several times or by another instruction, and the devices that run them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Instruction
from qiskit.primitives import StatevectorSampler
from qiskit.transpiler import Target

from ...exceptions import Message, Remedy
from ...execution.circuits.rotations import preparation_circuits
from ...execution.devices import aer
from ...execution.devices.device import Device
from ...execution.devices.options import configured
from ...formats.registers import REGISTER

# Two suffice. The third tells a wrong initial state from two false readings on a poor qubit.
READINGS = 3
# A device that offers one of these goes on after a measurement.
_MID_CIRCUIT_INSTRUCTIONS = {"reset", "measure_2", "if_else"}


def repeated_circuits(
    codes: np.ndarray, qubits: Sequence[int], target: Target | None
) -> list[QuantumCircuit]:
    """Preparations, each measured `READINGS` times. Bit ``r·n + k`` is reading r of qubit k."""
    width, circuits = len(qubits), []
    for once in preparation_circuits(codes, qubits, target):
        circuit = QuantumCircuit(
            *once.qregs,
            ClassicalRegister(READINGS * width, REGISTER),
            name=f"repeated_{once.name}",
            metadata=once.metadata | {"readings": READINGS},
        )
        circuit.compose(once, clbits=range(width), inplace=True)
        for start in range(width, circuit.num_clbits, width):
            circuit.barrier(qubits)
            circuit.measure(qubits, range(start, start + width))
        circuits.append(circuit)
    return circuits


def measurement(name: str, qubits: Sequence[int], target: Target | None) -> Instruction | None:
    """The device's instruction of this name, which all qubits must have; ``None`` for the usual."""
    if name == "measure":
        return None
    if target is None:
        return Instruction(name, 1, 1, [])
    if lacking := [qubit for qubit in qubits if not target.instruction_supported(name, (qubit,))]:
        known = [other for other in target if other.startswith("measure")]
        raise ValueError(f"The device has no '{name}' on qubit {lacking[0]}. It lists {known}.")
    return target.operation_from_name(name)


def measured_by(other: Instruction | None, circuits: list[QuantumCircuit]) -> list[QuantumCircuit]:
    """The circuits, changed in place to use another `measurement`."""
    for circuit in circuits if other else ():
        for index, step in enumerate(circuit.data):
            if step.name == "measure":
                circuit.data[index] = step.replace(operation=other)
    return circuits


def check_repeated_readout(device: Device) -> None:
    """Refuse a device that is not known to go on after a measurement."""
    if not _measures_twice(device.sampler, device.backend):
        raise ValueError(
            Message(
                f"{device.name or 'This sampler'} cannot measure a qubit twice in one circuit, "
                "which measuring preparation errors needs. Nothing was submitted. Give known ones "
                "as ",
                Remedy("preparation_errors={qubit: chance}", "--preparation-errors QUBIT=CHANCE"),
                ", or leave the option out.",
            )
        )


def _measures_twice(sampler: Any, backend: Any) -> bool:
    if backend is None:
        # Another sampler publishes nothing to go by. The repeated circuits lead the first job.
        return not isinstance(sampler, StatevectorSampler)
    if (stated := configured(backend, "multi_meas_enabled")) is not None:
        return bool(stated)
    return aer.is_aer_simulator(backend) or not _MID_CIRCUIT_INSTRUCTIONS.isdisjoint(
        backend.target.operation_names
    )
