"""Circuits from the codes of preparation and basis labels."""

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import Barrier, CircuitInstruction, Gate, Measure
from qiskit.synthesis import OneQubitEulerDecomposer
from qiskit.transpiler import Target, TranspilerError

from ..core.labels import format_labels
from ..core.pauli import (
    BASIS_LETTERS,
    PHASE,
    PREPARATION_LETTERS,
    PREPARATION_VECTORS,
    SETTING_LETTERS,
    SETTING_ROTATIONS,
    is_reference,
)
from ..formats.registers import REGISTER, new_register_name
from .user_circuit import open_ended

_BASIS_GATES = {
    "X": ("h",),
    "Y": ("sdg", "h"),
    "Z": (),
    "U": ("h", "x"),
    "V": ("sdg", "h", "x"),
    "W": ("x",),
}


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
    width = max(max(qubits) + 1, (target.num_qubits or 0) if target is not None else 0)
    circuits = list(_layers(codes, letters, width, qubits))
    labels = format_labels(codes, PREPARATION_LETTERS)
    for index, (circuit, label) in enumerate(zip(circuits, labels, strict=True)):
        circuit.name = f"preparation_{index}"
        circuit.metadata = {"preparation": label}
    return circuits


class BasisLayers:
    """Basis rotations and measurements, built once and appended to any number of circuits.

    Args:
        codes: ``uint8[circuits, len(qubits)]``, places in ``SETTING_LETTERS``. Where there are
            frames, each is merged with its rotation into the fewest pulses.
        qubits: Physical qubits. ``qubits[k]`` is measured into bit k of the last register.
        target: The device whose gates to use, or ``None`` for standard gates.
        portable: Without a target, whether to keep to ``rz``, ``sx`` and ``x``, which both
            simulators and IBM's devices take.
    """

    def __init__(
        self,
        codes: np.ndarray,
        qubits: Sequence[int],
        target: Target | None,
        *,
        portable: bool = False,
    ) -> None:
        self._qubits = tuple(qubits)
        self._target = target
        self._labels = format_labels(codes, SETTING_LETTERS)
        self._is_reference = is_reference(codes)
        framed = bool(codes.max() >= PHASE)
        standard = _basis_letters(framed)
        if portable and target is None:
            standard = _portable_basis_letters(framed)
        letters = _native_letters(standard, qubits, target, merged=framed)
        self._layers = list(_layers(codes, letters, len(qubits), range(len(qubits))))

    def append_to(self, circuit: QuantumCircuit) -> list[QuantumCircuit]:
        """One copy of the circuit for each basis, in place of its own final measurements.

        Qubit q of the circuit is physical qubit q. Gates that the target lacks are translated.

        Raises:
            ValueError: The circuit fits the target only if qubits move.
        """
        body = open_ended(circuit, max(self._qubits) + 1, self._target)
        name = new_register_name(register.name for register in (*body.qregs, *body.cregs))
        register = ClassicalRegister(len(self._qubits), name)
        body.add_register(register)
        qubits, clbits = list(self._qubits), list(range(body.num_clbits))[-register.size :]
        circuits = []
        empty = QuantumCircuit(QuantumRegister(body.num_qubits, "q"), register)
        for index, (layer, label) in enumerate(zip(self._layers, self._labels, strict=True)):
            if self._is_reference[index]:
                circuits.append(empty.compose(layer, qubits))
                circuits[-1].name, circuits[-1].metadata = f"reference_{index}", {"basis": label}
                continue
            measured = body.copy_empty_like(f"{circuit.name}_basis_{index}")
            # The core of compose, whose checks of every wire would take four times as long.
            measured._data.native_extend(body._data)
            measured._data.native_extend(layer._data, qubits=qubits, clbits=clbits)
            measured.global_phase += layer.global_phase
            measured.metadata = {**circuit.metadata, "basis": label}
            circuits.append(measured)
        return circuits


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
        for gate in _BASIS_GATES[letter]:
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


def _layers(
    codes: np.ndarray, letters: list[list[QuantumCircuit]], width: int, wires: Sequence[int]
) -> Iterator[QuantumCircuit]:
    """For each row of codes: its letters on the wires, a barrier and the measurements."""
    if codes.ndim != 2 or codes.shape[1] != len(wires):
        raise ValueError(f"Codes of shape {codes.shape} do not fit {len(wires)} qubits.")
    empty = QuantumCircuit(QuantumRegister(width, "q"), ClassicalRegister(len(wires), REGISTER))
    qubits = [empty.qubits[wire] for wire in wires]
    instructions = [
        [[gate.replace(qubits=(qubit,)) for gate in letter.data] for letter in own]
        for qubit, own in zip(qubits, letters, strict=True)
    ]
    phases = np.array([[float(letter.global_phase) for letter in own] for own in letters])
    # The barrier keeps a transpiler from dropping a last rz, which coherent errors can see.
    ending = [CircuitInstruction(Barrier(len(qubits)), qubits)]
    for qubit, clbit in zip(qubits, empty.clbits, strict=True):
        ending.append(CircuitInstruction(Measure(), (qubit,), (clbit,)))
    for row in codes:
        circuit = empty.copy_empty_like()
        circuit.global_phase = phases[np.arange(len(row)), row].sum()
        for own, code in zip(instructions, row.tolist(), strict=True):
            circuit._data.extend(own[code])
        circuit._data.extend(ending)
        yield circuit
