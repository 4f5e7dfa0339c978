"""Circuits from the codes of preparation and basis labels."""

import itertools
import operator
from collections.abc import Sequence
from functools import cache

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import CircuitInstruction, Gate, Measure, Parameter
from qiskit.circuit.library import RZGate
from qiskit.synthesis import OneQubitEulerDecomposer
from qiskit.transpiler import Target, TranspilerError

from ...core.cache import Cache
from ...core.labels import format_labels
from ...core.pauli import (
    BASIS_LETTERS,
    PHASE,
    PREPARATION_LETTERS,
    PREPARATION_VECTORS,
    SETTING_LETTERS,
    SETTING_ROTATIONS,
    is_reference,
)
from ...formats.registers import REGISTER, new_register_name
from .shortcuts import extend_by_circuit, extend_by_instructions
from .user_circuit import open_ended

# Layers are kept up to this many qubits in all, which take about 50 MB.
_CACHED_ROTATIONS = 200_000
_BASIS_GATES = {"X": "h", "Y": "sdg h", "Z": "", "U": "h x", "V": "sdg h x", "W": "x"}


def preparation_circuits(
    codes: np.ndarray, qubits: Sequence[int], target: Target | None
) -> list[QuantumCircuit]:
    """Circuits that prepare product states and measure them.

    Every state, 0 too, is one ``u`` gate translated without optimisation, so that all states
    take the same pulses and the same time.

    Args:
        codes: ``uint8[circuits, len(qubits)]``, places in ``PREPARATION_LETTERS``.
        qubits: Physical qubits. ``qubits[k]`` is measured into bit k of the one register.
        target: The device, whose width and gates the circuits get. With ``None`` they have
            ``max(qubits) + 1`` qubits and standard gates.
    """
    letters = _native_letters(_preparation_letters(), qubits, target)
    layers = _Layers(letters, _device_width(qubits, target), qubits)
    circuits = [layers.measured(layers.gates(row)) for row in codes]
    labels = format_labels(codes, PREPARATION_LETTERS)
    for index, (circuit, label) in enumerate(zip(circuits, labels, strict=True)):
        circuit.name = f"preparation_{index}"
        circuit.metadata = {"preparation": label}
    return circuits


class Rotations:
    """The settings of some qubits in a device's gates, to append to any number of circuits.

    Args:
        qubits: Physical qubits. ``qubits[k]`` is measured into bit k of the last register.
        target: The device whose gates to use, or ``None`` for standard gates.
        framed: Whether there are frames or reference circuits. Each frame is then merged with its
            rotation into the fewest pulses.
        portable: Without a target, whether to keep to ``rz``, ``sx`` and ``x``, which both
            simulators and IBM's devices take.
        extra_wires: Whether the device's transpiler may add wires that its target does not list.
    """

    def __init__(
        self,
        qubits: Sequence[int],
        target: Target | None,
        *,
        framed: bool,
        portable: bool = False,
        extra_wires: bool = False,
    ) -> None:
        self.qubits, self.framed, self._target = tuple(qubits), framed, target
        self._extra_wires = extra_wires
        portable = portable and target is None
        standard = _portable_basis_letters(framed) if portable else _basis_letters(framed)
        self._letters = _native_letters(standard, qubits, target, merged=framed)
        self._layers = _Layers(self._letters, len(qubits), range(len(qubits)))
        self._recent: Cache[QuantumCircuit] = Cache(1 + _CACHED_ROTATIONS // len(qubits))

    def body(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """A copy of a circuit with a new register in place of its final measurements.

        Qubit q of the circuit is physical qubit q. Gates that the target lacks are translated.

        Raises:
            ValueError: The circuit fits the target only if qubits move.
        """
        body = open_ended(
            circuit, max(self.qubits) + 1, self._target, extra_wires=self._extra_wires
        )
        name = new_register_name(register.name for register in (*body.qregs, *body.cregs))
        body.add_register(ClassicalRegister(len(self.qubits), name))
        body.name = circuit.name
        return body

    def reference(self) -> QuantumCircuit:
        """What a reference circuit has in place of the user's: idle wires."""
        return QuantumCircuit(_device_width(self.qubits, self._target), name="reference")

    def after(
        self, body: QuantumCircuit, codes: np.ndarray, label: str, number: int
    ) -> QuantumCircuit:
        """A `body`, followed by one row of codes and the measurements."""
        layer = self._recent.get(codes.tobytes(), lambda: self.measured(self._layers.gates(codes)))
        circuit = append_layer(body, layer, self.qubits)
        circuit.name = f"{body.name}_basis_{number}"
        circuit.metadata = {**body.metadata, "basis": label}
        return circuit

    def letter(self, column: int, code: int) -> QuantumCircuit:
        """The one-qubit circuit of a setting of ``qubits[column]``."""
        return self._letters[column][code]

    def empty_layer(self) -> QuantumCircuit:
        """A circuit with one wire and one clbit for each qubit."""
        return self._layers.empty.copy_empty_like()

    def measured(self, layer: QuantumCircuit) -> QuantumCircuit:
        """The layer, to which a barrier and the measurements are added."""
        return self._layers.measured(layer)


def setting_circuits(
    circuit: QuantumCircuit,
    codes: np.ndarray,
    qubits: Sequence[int],
    target: Target | None,
    **options: bool,
) -> list[QuantumCircuit]:
    """For each row of codes, the circuit followed by that setting, or a reference circuit.

    See `Rotations` for the arguments.
    """
    framed = bool(codes.max() >= PHASE)
    rotations = Rotations(qubits, target, framed=framed, **options)
    body = rotations.body(circuit)
    empty = rotations.body(rotations.reference())
    rows = zip(codes, format_labels(codes, SETTING_LETTERS), is_reference(codes), strict=True)
    return [
        rotations.after(empty if reference else body, row, label, number)
        for number, (row, label, reference) in enumerate(rows)
    ]


def append_layer(
    body: QuantumCircuit, layer: QuantumCircuit, qubits: Sequence[int]
) -> QuantumCircuit:
    """A copy of the body, followed by a layer on these qubits and on the last clbits."""
    circuit = body.copy()
    clbits = range(body.num_clbits - layer.num_clbits, body.num_clbits)
    extend_by_circuit(circuit, layer, qubits, clbits)
    return circuit


def with_parameter(circuit: QuantumCircuit) -> QuantumCircuit:
    """A copy of a circuit that ends in a measurement, with a first ``rz`` by a new parameter."""
    circuit = circuit.copy()
    measured = circuit.data[-1].qubits[:1]
    circuit.data.insert(0, CircuitInstruction(RZGate(Parameter("cremst_zero")), measured))
    return circuit


def check_target_qubits(qubits: Sequence[int], target: Target | None) -> None:
    """Refuse qubits that the target lacks or cannot measure."""
    if target is None:
        return
    if target.num_qubits is not None and max(qubits) >= target.num_qubits:
        raise ValueError(
            f"The device has no qubit {max(qubits)}. Use its physical qubits, 0 to "
            f"{target.num_qubits - 1}."
        )
    if faulty := [q for q in qubits if not target.instruction_supported("measure", (q,))]:
        raise ValueError(f"The device cannot measure the qubits {faulty}. Leave them out.")


@cache
def _preparation_letters() -> list[QuantumCircuit]:
    letters = []
    for _, x, y, z in PREPARATION_VECTORS:
        letters.append(QuantumCircuit(1))
        letters[-1].u(np.arccos(z), np.arctan2(y, x), 0.0, 0)
    return letters


@cache
def _basis_letters(framed: bool) -> list[QuantumCircuit]:
    if framed:
        return [OneQubitEulerDecomposer("U")(rotation) for rotation in SETTING_ROTATIONS]
    letters = []
    for letter in BASIS_LETTERS:
        letters.append(QuantumCircuit(1))
        for gate in _BASIS_GATES[letter].split():
            getattr(letters[-1], gate)(0)
    return letters


@cache
def _portable_basis_letters(framed: bool) -> list[QuantumCircuit]:
    return [
        transpile(letter, basis_gates=["rz", "sx", "x"], optimization_level=int(framed))
        for letter in _basis_letters(framed)
    ]


def _native_letters(
    letters: list[QuantumCircuit],
    qubits: Sequence[int],
    target: Target | None,
    *,
    merged: bool = False,
) -> list[list[QuantumCircuit]]:
    """Each qubit's one-qubit circuit for each letter, translated once for each set of gates."""
    if target is None:
        return [letters] * len(qubits)
    check_target_qubits(qubits, target)
    operations = {name: target.operation_from_name(name) for name in sorted(target.operation_names)}
    gates = [name for name, op in operations.items() if isinstance(op, Gate) and op.num_qubits == 1]
    translated: dict[tuple[str, ...], list[QuantumCircuit]] = {}
    native = []
    for qubit in qubits:
        names = tuple(name for name in gates if target.instruction_supported(name, (qubit,)))
        if names not in translated:
            alone = Target(num_qubits=1)
            alone.add_instruction(Measure())
            for name in names:
                alone.add_instruction(operations[name], name=name)
            try:
                translated[names] = [
                    transpile(letter, target=alone, optimization_level=int(merged))
                    for letter in letters
                ]
            except TranspilerError as error:
                raise ValueError(
                    f"Qubit {qubit} has only the gates {list(names)}, which cannot make the "
                    "rotations needed. Leave it out, or use another device."
                ) from error
        native.append(translated[names])
    return native


def _device_width(qubits: Sequence[int], target: Target | None) -> int:
    return max(max(qubits) + 1, (target.num_qubits or 0) if target is not None else 0)


class _Layers:
    """Builds circuits of one letter on each of some wires, with each instruction made once."""

    def __init__(
        self, letters: list[list[QuantumCircuit]], width: int, wires: Sequence[int]
    ) -> None:
        register = ClassicalRegister(len(wires), REGISTER)
        self.empty = QuantumCircuit(QuantumRegister(width, "q"), register)
        self._instructions = [
            [
                [gate.replace(qubits=(self.empty.qubits[wire],)) for gate in letter.data]
                for letter in alphabet
            ]
            for wire, alphabet in zip(wires, letters, strict=True)
        ]
        self._phases = np.array(
            [[float(letter.global_phase) for letter in alphabet] for alphabet in letters]
        )
        self._ending = self.empty.copy_empty_like()
        # The barrier keeps a transpiler from dropping a last rz, which coherent errors can see.
        self._ending.barrier(list(wires))
        self._ending.measure(list(wires), register)

    def gates(self, codes: np.ndarray) -> QuantumCircuit:
        circuit = self.empty.copy_empty_like()
        circuit.global_phase = self._phases[np.arange(len(codes)), codes].sum()
        chosen = map(operator.getitem, self._instructions, codes.tolist())
        extend_by_instructions(circuit, itertools.chain.from_iterable(chosen))
        return circuit

    def measured(self, circuit: QuantumCircuit) -> QuantumCircuit:
        wires = range(circuit.num_qubits), range(circuit.num_clbits)
        extend_by_circuit(circuit, self._ending, *wires)
        return circuit
