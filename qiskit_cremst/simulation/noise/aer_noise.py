"""Aer's noise models: reading their private tables, and making a device's.

Aer takes seconds to build the gate errors of a whole large device, and a circuit uses few of them.
So each is built when a circuit first needs it.
"""

from collections import UserDict
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
from qiskit.circuit import Gate, QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.quantum_info import Kraus
from qiskit.transpiler import InstructionProperties, Target
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error, pauli_error
from qiskit_aer.noise.device import basic_device_gate_errors

from ...core.cache import Cache
from ...core.povm import assignment_matrix, coherent_size
from ...model import ReadoutModel
from ..engine.programs import UnsupportedCircuitError
from ..engine.states import Channel
from .detectors import backend_model, channel_povm, flip_povm

# By each error's unique id. Aer is slow to convert a device's errors, so they are kept across runs:
# this many hold all of those of 400 qubits.
_CHANNELS = Cache[Channel](4096)


class AerNoise:
    """The errors of a noise model. One for given qubits takes the place of one for all qubits."""

    def __init__(self, noise_model: NoiseModel) -> None:
        self._noise_model = noise_model
        self._local = noise_model._local_quantum_errors
        self._default = noise_model._default_quantum_errors
        on_measure = [*self._local.get("measure", {}).values(), self._default.get("measure")]
        readout = noise_model._local_readout_errors
        if any(len(qubits) > 1 for qubits in readout) or any(
            error.num_qubits > 1 or coherent_size(channel_povm(error)) > 1e-9
            for error in on_measure
            if error is not None
        ):
            raise ValueError(
                "The noise model has a multi-qubit or coherent error on 'measure'. Put it into the "
                "ReadoutModel instead, with channel_povm."
            )

    def after_gate(self, label: str, qubits: tuple[int, ...]) -> Channel | None:
        """The error that follows the instruction with this label, or else this name."""
        error = self._error(label, qubits)
        if error is None:
            return None
        if error.num_qubits != len(qubits):
            raise UnsupportedCircuitError(f"The error on '{label}' has another width than it.")
        return _channel(error)

    def flips(self, qubit: int, final: bool) -> np.ndarray | None:
        """``A[outcome, input]`` for the errors of this qubit's measurement, if it has any.

        A quantum error counts only in a final one. In any other it acts on the state.
        """
        readout = self._noise_model._local_readout_errors.get(
            (qubit,), self._noise_model._default_readout_error
        )
        matrix = None if readout is None else readout.probabilities.T
        if final and (error := self._error("measure", (qubit,))) is not None:
            first = assignment_matrix(channel_povm(error))
            matrix = first if matrix is None else matrix @ first
        return matrix

    def with_relaxation(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """The circuit with the errors of its delays written out."""
        passes = self._noise_model._pass_manager()
        return circuit if passes is None else passes.run(circuit)

    def _error(self, label: str, qubits: tuple[int, ...]) -> Any:
        return self._local.get(label, {}).get(qubits, self._default.get(label))


def _channel(error: Any) -> Channel:
    return _CHANNELS.get(error.id, lambda: Channel(np.array(Kraus(error.to_quantumchannel()).data)))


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


def instruction_flips(target: Target) -> dict[str, ReadoutModel]:
    """For each measurement but ``measure``, flips in both directions at the target's errors."""
    models = {}
    for name in (name for name in target if name.startswith("measure_")):
        rates = {on[0]: known.error or 0 for on, known in target[name].items() if on and known}
        if rates:
            povms = [flip_povm(rate, rate) for rate in rates.values()]
            models[name] = ReadoutModel([(qubit,) for qubit in rates], povms)
    return models


class _GateErrors(UserDict):
    """One instruction's errors, by its qubits. Each starts as the properties that it is made of."""

    def __init__(self, target: Target, name: str) -> None:
        operation = target.operation_from_name(name)
        reported = {} if name.startswith("measure") else target[name] or {}
        # Aer leaves out a reset's own error. That of IBM's `reset_2` is taken as a flip.
        self._resets = name.startswith("reset_")
        has_error = self._resets or isinstance(operation, Gate)
        super().__init__(
            (qubits, properties)
            for qubits, properties in reported.items()
            if qubits and properties
            if properties.duration or (properties.error and has_error)
        )
        self._target, self._name = target, name

    def __getitem__(self, qubits: tuple[int, ...]) -> Any:
        entry = super().__getitem__(qubits)
        if isinstance(entry, InstructionProperties):
            part = _part(self._target, {self._name: {qubits: entry}})
            errors = [error for _, _, error in basic_device_gate_errors(target=part)]
            error = errors[0] if errors else depolarizing_error(0, len(qubits))
            if self._resets and entry.error:
                error = pauli_error([("X", entry.error), ("I", 1 - entry.error)])
            entry = self[qubits] = error
        return entry


def _part(target: Target, instructions: Mapping[str, Any]) -> Target:
    """A target with the same qubits, and only these instructions."""
    part = Target(
        num_qubits=target.num_qubits, dt=target.dt, qubit_properties=target.qubit_properties
    )
    for name, properties in instructions.items():
        part.add_instruction(target.operation_from_name(name), dict(properties), name=name)
    return part
