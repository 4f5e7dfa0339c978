"""One circuit of a user's, to be measured at many parameter values and settings."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit

from .user_circuit import mid_circuit_clbits


@dataclass(frozen=True, eq=False)
class Sweep:
    """Rows that share a circuit. Each row becomes one circuit of the sweep's `ShotTable`.

    Attributes:
        circuit: Its qubit q is physical qubit q. Its final measurements are replaced.
        values: ``float[row, parameter]``, in the order of ``circuit.parameters``.
        codes: ``uint8[row, qubit]``, places in ``SETTING_LETTERS``. A row of reference codes
            runs without the circuit.
        shots: ``int[row]``. A device that needs equal shots may round them, never to a larger
            total, so read the shots that were taken from the table.
        qubits: The physical qubits to measure, which are the table's first columns.
        keeps_clbits: Whether `kept_clbits` follow as further columns.
        exact_shots: Whether the shots must not be rounded, even if that takes more jobs.
    """

    circuit: QuantumCircuit
    values: np.ndarray
    codes: np.ndarray
    shots: np.ndarray
    qubits: tuple[int, ...]
    keeps_clbits: bool = False
    exact_shots: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.circuit, QuantumCircuit):
            raise TypeError(f"Pass one QuantumCircuit, not {type(self.circuit).__name__}.")
        if not (rows := len(self.shots)):
            raise ValueError("A sweep needs at least one row.")
        expected = (rows, self.circuit.num_parameters), (rows, len(self.qubits))
        if (self.values.shape, self.codes.shape) != expected:
            raise ValueError(
                f"Values of shape {self.values.shape} and codes of shape {self.codes.shape} "
                f"should have the shapes {expected[0]} and {expected[1]}."
            )
        if not np.isfinite(self.values).all():
            raise ValueError("A parameter value is NaN or infinite. Pass finite values.")

    @cached_property
    def kept_clbits(self) -> tuple[int, ...]:
        """The places in ``circuit.clbits`` of the columns after the qubits'."""
        return mid_circuit_clbits(self.circuit) if self.keeps_clbits else ()

    @property
    def width(self) -> int:
        """The columns of the sweep's table."""
        return len(self.qubits) + len(self.kept_clbits)
