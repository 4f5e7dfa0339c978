"""A user's circuit at many parameter values and settings, and the template that sends it once."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, ParameterVector

from ..devices.aer import Pub
from .rotations import Rotations, append_layer, with_parameter
from .user_circuit import mid_circuit_clbits

_ANGLE = "cremst_angle"
# The three angles of each letter of SETTING_LETTERS in quarter turns, in the order of time.
_QUARTER_TURNS = np.array(
    [
        *[(2, 3, 2), (1, 3, 2), (1, 2, 1)],
        *[(2, 1, 0), (1, 1, 0), (1, 0, 1)],
        *[(2, 3, 0), (1, 3, 0), (3, 2, 1)],
        *[(2, 1, 2), (1, 1, 2), (3, 0, 1)],
        *[(1, 2, 1), (1, 0, 1)],
    ],
    np.uint8,
)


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
        variants: If any, a circuit and its values for each row, reference or not, to run instead.
    """

    circuit: QuantumCircuit
    values: np.ndarray
    codes: np.ndarray
    shots: np.ndarray
    qubits: tuple[int, ...]
    keeps_clbits: bool = False
    exact_shots: bool = False
    variants: Sequence[tuple[QuantumCircuit, np.ndarray]] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.circuit, QuantumCircuit):
            raise TypeError(f"Pass one QuantumCircuit, not {type(self.circuit).__name__}.")
        if not np.isfinite(self.values).all():
            raise ValueError("A parameter value is NaN or infinite. Pass finite values.")

    @cached_property
    def kept_clbits(self) -> tuple[int, ...]:
        """The places in ``circuit.clbits`` of the columns after the qubits'."""
        circuit = self.variants[0][0] if self.variants else self.circuit
        return mid_circuit_clbits(circuit) if self.keeps_clbits else ()

    @property
    def width(self) -> int:
        """The columns of the sweep's table."""
        return len(self.qubits) + len(self.kept_clbits)


class Template:
    r"""A circuit followed by a rotation of every measured qubit, and the measurements.

    A rotation is ``rz(a) sx rz(b) sx rz(c)``, so all settings of a qubit take the same two pulses,
    as all states of a calibration do. Without frames, a qubit that has one setting throughout takes
    just that setting's gates.

    If each ``sx`` turns too far by ε, the axis that is measured tilts by

    .. math:: -\epsilon\, (1 + \cos b)\; R_z(a)^\dagger\, Y R_z(a).

    In X and Y, a flip changes b = ±π/2 and leaves a, so the tilt is the same, and cancels between
    any two frames of opposite flips. In Z, only a flip tilts at all. There the phase goes into a,
    so that the tilt cancels between flipped frames of opposite phases. A reference circuit's state
    has no X or Y for a tilt to see.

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
        self._parameters, slots = list(parameters), free_angles(codes)
        self._columns, self._places = np.array([own[0] for own in slots], int).reshape(-1, 2).T
        self._free = ParameterVector(_ANGLE, len(slots))
        free = {slot: angle for angle, own in zip(self._free, slots, strict=True) for slot in own}
        layer = rotations.empty_layer()
        for column, code in enumerate(codes[0].tolist()):
            if not rotations.framed and not any((column, place) in free for place in range(3)):
                layer.compose(rotations.letter(column, code), [column], inplace=True)
                continue
            for place, turns in enumerate(_QUARTER_TURNS[code].tolist()):
                if place:
                    layer.sx(column)
                layer.rz(free.get((column, place), turns * np.pi / 2), column)
        self.circuit = append_layer(body, rotations.measured(layer), rotations.qubits)

    def pub(self, values: np.ndarray, codes: np.ndarray, shots: int, label: str) -> Pub:
        """One pub for these rows of values and codes. ``label`` is that of the first.

        Values that are the same in all rows are bound, and not sent with each.
        """
        parameters = self._parameters
        if (values == values[0]).all():
            bound = dict(zip(parameters, values[0].tolist(), strict=True))
            circuit = self.circuit.assign_parameters(bound, strict=False)
            parameters, values = [], values[:, :0]
        else:
            circuit = self.circuit.copy()
        circuit.metadata = {"basis": label}
        if not circuit.num_parameters:
            return repeated(circuit, len(codes), shots)
        # A whole turn more, since runs of zero bytes keep deflate from finding an earlier row.
        angles = (_QUARTER_TURNS[codes[:, self._columns], self._places] + 4) * (np.pi / 2)
        columns = {parameter: index for index, parameter in enumerate([*parameters, *self._free])}
        order = [columns[parameter] for parameter in circuit.parameters]
        return circuit, np.hstack([values, angles])[:, order], shots


def free_angles(codes: np.ndarray) -> list[list[tuple[int, int]]]:
    """For each parameter of a template, the qubits' columns and the places in their rotations.

    Angles that differ between the rows are free, and those that agree in every row share one.
    """
    slots = defaultdict(list)
    for column, own in enumerate(codes.T):
        for place, turns in enumerate(_QUARTER_TURNS.T[:, own]):
            if (turns != turns[0]).any():
                slots[turns.tobytes()].append((column, place))
    return [slots[turns] for turns in sorted(slots)]


def repeated(circuit: QuantumCircuit, times: int, shots: int) -> Pub:
    """One pub that runs a circuit without parameters several times.

    The runtime repeats a circuit only over parameter values.
    """
    if times == 1:
        return circuit, None, shots
    return with_parameter(circuit), np.zeros((times, 1)), shots
