"""A user's circuit at many parameter values and settings, and the template that sends it once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Parameter, ParameterVector
from qiskit.circuit.library import RZGate
from qiskit.synthesis import OneQubitEulerDecomposer

from ...core.pauli import SETTING_ROTATIONS
from ..devices.aer import Pub
from .rotations import Rotations, append_layer
from .user_circuit import mid_circuit_clbits

_ANGLE = "cremst_angle"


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


class Template:
    """A circuit followed by a rotation of every measured qubit, and the measurements.

    A rotation is ``rz sx rz sx rz``, so all settings of a qubit take the same two pulses, as all
    states of a calibration do. Without frames, a qubit that has one setting throughout takes just
    that setting's gates.

    Args:
        body: The circuit, from `Rotations.body`.
        parameters: The user's parameters, in the order of the columns of their values.
        codes: ``uint8[row, qubit]``, all the settings that the template must offer.
        rotations: The qubits and their gates.
    """

    def __init__(
        self,
        body: QuantumCircuit,
        parameters: Sequence[Parameter],
        codes: np.ndarray,
        rotations: Rotations,
    ) -> None:
        first, varies = _setting_angles()[codes[0]], varying_angles(codes)
        self._columns, self._places = np.nonzero(varies)
        free = ParameterVector(_ANGLE, len(self._columns))
        unused = iter(free)
        layer = rotations.empty_layer()
        for column, code in enumerate(codes[0].tolist()):
            if not rotations.framed and not varies[column].any():
                layer.compose(rotations.letter(column, code), [column], inplace=True)
                continue
            for place in range(3):
                if place:
                    layer.sx(column)
                layer.rz(next(unused) if varies[column, place] else first[column, place], column)
        self.circuit = append_layer(body, rotations.measured(layer), rotations.qubits)
        columns = {parameter: index for index, parameter in enumerate([*parameters, *free])}
        self._order = [columns[parameter] for parameter in self.circuit.parameters]

    def pub(self, values: np.ndarray, codes: np.ndarray, shots: int, label: str) -> Pub:
        """One pub for these rows of values and codes. ``label`` is that of the first."""
        circuit = self.circuit.copy()
        circuit.metadata = {**circuit.metadata, "basis": label}
        if not self._order:
            return repeated(circuit, len(codes), shots)
        angles = _setting_angles()[codes[:, self._columns], self._places]
        return circuit, np.hstack([values, angles])[:, self._order], shots


def varying_angles(codes: np.ndarray) -> np.ndarray:
    """``bool[qubit, 3]``: the angles that differ between the rows, and so become parameters."""
    used = np.zeros((codes.shape[1], len(SETTING_ROTATIONS)), bool)
    used[np.arange(codes.shape[1]), codes] = True
    angles = _setting_angles()
    return ((angles != angles[codes[0], None]) & used[:, :, None]).any(axis=1)


def repeated(circuit: QuantumCircuit, times: int, shots: int) -> Pub:
    """One pub that runs a circuit without parameters several times.

    The runtime repeats a circuit only over parameter values, so it gets a first ``rz`` by 0.
    """
    if times == 1:
        return circuit, None, shots
    circuit = circuit.copy()
    measured = circuit.data[-1].qubits[:1]
    circuit.data.insert(0, CircuitInstruction(RZGate(Parameter(_ANGLE)), measured))
    return circuit, np.zeros((times, 1)), shots


@cache
def _setting_angles() -> np.ndarray:
    """``[code, 3]``, by U(θ, φ, λ) ∝ Rz(φ + π) √X Rz(θ + π) √X Rz(λ), in the order of time."""
    euler = np.array([OneQubitEulerDecomposer("U").angles(turn) for turn in SETTING_ROTATIONS])
    theta, phi, lam = euler.T
    # Rounding makes equal angles equal, so that they need no parameter.
    return np.round(np.column_stack([lam, theta + np.pi, phi + np.pi]) / np.pi, 12) % 2 * np.pi
