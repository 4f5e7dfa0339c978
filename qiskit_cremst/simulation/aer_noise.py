"""An Aer noise model, read by Aer's rules, from its private tables."""

import copy
from collections.abc import Collection
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.quantum_info import Kraus
from qiskit_aer.noise import NoiseModel

from ..core.cache import Cache
from ..core.povm import assignment_matrix, coherent_size
from .channels import channel_povm
from .programs import UnsupportedCircuitError
from .states import Channel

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

    def flips(self, qubit: int) -> np.ndarray | None:
        """``A[outcome, input]`` for the errors of this qubit's measurement, if it has any."""
        readout = self._noise_model._local_readout_errors.get(
            (qubit,), self._noise_model._default_readout_error
        )
        matrix = None if readout is None else readout.probabilities.T
        if (error := self._error("measure", (qubit,))) is not None:
            first = assignment_matrix(channel_povm(error))
            matrix = first if matrix is None else matrix @ first
        return matrix

    def with_relaxation(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """The circuit with the errors of its delays written out."""
        passes = self._noise_model._pass_manager()
        return circuit if passes is None else passes.run(circuit)

    def restricted(self, qubits: Collection[int]) -> NoiseModel:
        """The noise model without other qubits' gates, which Aer would serialise on every call."""
        kept, restricted = set(qubits), copy.copy(self._noise_model)
        restricted._local_quantum_errors = {
            label: {targets: errors[targets] for targets in errors if kept >= set(targets)}
            for label, errors in self._local.items()
        }
        return restricted

    def _error(self, label: str, qubits: tuple[int, ...]) -> Any:
        return self._local.get(label, {}).get(qubits, self._default.get(label))


def _channel(error: Any) -> Channel:
    return _CHANNELS.get(error.id, lambda: Channel(np.array(Kraus(error.to_quantumchannel()).data)))
