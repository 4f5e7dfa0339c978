"""Aer's noise model of a device, with each gate's error built when a circuit first needs it.

Aer takes seconds to build those of a whole large device, and a circuit uses few of them.
"""

from collections import UserDict
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

from qiskit.circuit import Gate, Measure
from qiskit.providers import BackendV2
from qiskit.transpiler import InstructionProperties, Target
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error
from qiskit_aer.noise.device import basic_device_gate_errors

from .channels import backend_model


def device_noise(backend: BackendV2, *, readout: bool, asymmetric: bool) -> NoiseModel | None:
    """What ``NoiseModel.from_backend`` gives, or ``None`` for an ideal device.

    Aer gives a qubit one readout error for both directions. ``asymmetric`` takes the device's two.
    """
    target = backend.target
    without_gates = SimpleNamespace(
        version=2,
        operation_names=backend.operation_names,
        target=_part(target, {"measure": target["measure"]} if "measure" in target else {}),
        dt=backend.dt,
    )
    noise_model = NoiseModel.from_backend(without_gates, readout_error=readout)
    for name in target:
        if errors := _GateErrors(target, name):
            noise_model._local_quantum_errors[name] = errors
            noise_model._noise_instructions.add(name)
            noise_model._noise_qubits.update(qubit for qubits in errors for qubit in qubits)
    qubits = [qubit for (qubit,) in noise_model._local_readout_errors]
    if asymmetric and qubits:
        matrices = backend_model(backend, qubits).assignment_matrices
        for qubit, matrix in zip(qubits, matrices, strict=True):
            noise_model._local_readout_errors[qubit,] = ReadoutError(matrix.T)
    return None if noise_model.is_ideal() else noise_model


class _GateErrors(UserDict):
    """One instruction's errors, by its qubits. Each starts as the properties that it is made of."""

    def __init__(self, target: Target, name: str) -> None:
        operation = target.operation_from_name(name)
        reported = {} if isinstance(operation, Measure) else target[name] or {}
        super().__init__(
            (qubits, properties)
            for qubits, properties in reported.items()
            if qubits and properties
            if properties.duration or (properties.error and isinstance(operation, Gate))
        )
        self._target, self._name = target, name

    def __getitem__(self, qubits: tuple[int, ...]) -> Any:
        entry = super().__getitem__(qubits)
        if isinstance(entry, InstructionProperties):
            part = _part(self._target, {self._name: {qubits: entry}})
            errors = [error for _, _, error in basic_device_gate_errors(target=part)]
            entry = self[qubits] = errors[0] if errors else depolarizing_error(0, len(qubits))
        return entry


def _part(target: Target, instructions: Mapping[str, Any]) -> Target:
    """A target with the same qubits, and only these instructions."""
    part = Target(
        num_qubits=target.num_qubits, dt=target.dt, qubit_properties=target.qubit_properties
    )
    for name, properties in instructions.items():
        part.add_instruction(target.operation_from_name(name), dict(properties), name=name)
    return part
