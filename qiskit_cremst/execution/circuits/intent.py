"""Signs that a circuit and its observables do not measure the state that the user meant."""

from collections import defaultdict
from collections.abc import Collection, Mapping

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Qubit

from ...exceptions import CircuitWarning, Message, Remedy, warn
from .measurements import WAITING, Measurement, find_measurements, is_measurement
from .shortcuts import has_passed_transpiler, is_scheduled

_DIAGONAL_LETTERS = frozenset("IZ01")
_DEVICE_STEPS = {"rz", "sx", "x", "rx", "cx", "cz", "ecr", "rzz", "measure", "reset", "if_else"}
_MOST_LISTED = 6
_TRANSPILE_UNMEASURED = Remedy(
    "Transpile the circuit without its final measurements, or with a barrier before them.",
    "Pass the circuit as it was before, with --transpile, or transpile it without measurements.",
)
_APPLY_LAYOUT = Remedy("Use observable.apply_layout(circuit.layout).", "Name physical qubits.")
_Histories = dict[int, dict[int, CircuitInstruction]]


def warn_of_another_state(circuit: QuantumCircuit, letters: Mapping[int, Collection[str]]) -> None:
    """Give a `CircuitWarning` for each reason to doubt what these letters would measure.

    Args:
        circuit: As the user gave it. Its qubit q is physical qubit q.
        letters: For each qubit, the letters that any observable has on it, of ``IXYZ01+-rl``.
    """
    asked = {qubit for qubit, own in letters.items() if set(own) - {"I"}}
    off_diagonal = {qubit for qubit in asked if not _DIAGONAL_LETTERS.issuperset(letters[qubit])}
    flat, found = find_measurements(circuit)
    if ancillas := _ancillas_among(asked, flat):
        places = _listed(flat.layout.final_index_layout())
        fault = (
            f"An observable acts on {_listed(ancillas)}, where the transpiler put an ancilla. "
            f"The circuit's own state ends on {places}. "
        )
        warn(Message(fault, _APPLY_LAYOUT), CircuitWarning)
    if not found:
        return
    histories = _histories(flat, asked)
    if exposed := sorted(_bare_measurements(flat, found, histories) & off_diagonal):
        fault = (
            f"The circuit seems to have been transpiled with final measurements on "
            f"{_listed(exposed)} and no barrier before them. By default the transpiler then "
            "removes the last diagonal gates, such as rz and cz, which changes X and Y there. "
        )
        warn(Message(fault, _TRANSPILE_UNMEASURED), CircuitWarning)
    flips = _flips_since_collapse(flat, found, histories)
    if spoilt := sorted(q for q, flipped in flips.items() if flipped or q in off_diagonal):
        warn(
            f"The circuit measures {_listed(spoilt)} before its end, and at most flips them "
            "afterwards, as a check for post-selection does. Observables then see the collapsed "
            "and flipped state. Remove those measurements and what follows them.",
            CircuitWarning,
        )


def _ancillas_among(qubits: set[int], circuit: QuantumCircuit) -> list[int]:
    try:
        outside = qubits - set(circuit.layout.final_index_layout())
    # There is no layout, or the one of OpenQASM 3's $n, which tells of no ancillas.
    except (AttributeError, KeyError):
        return []
    moved = circuit.layout.routing_permutation()
    # Gates on an ancilla that routing has not moved were added on purpose, after transpiling.
    return [
        qubit
        for qubit, history in _histories(circuit, outside).items()
        if moved[qubit] != qubit or all(step.name in WAITING for step in history.values())
    ]


def _histories(circuit: QuantumCircuit, qubits: set[int]) -> _Histories:
    """The steps on each of these qubits, by their places in the circuit."""
    steps: dict[Qubit, dict[int, CircuitInstruction]] = defaultdict(dict)
    for index, step in enumerate(circuit.data if qubits else ()):
        for wire in step.qubits:
            steps[wire][index] = step
    return {place: steps[wire] for place, wire in enumerate(circuit.qubits) if place in qubits}


def _bare_measurements(
    circuit: QuantumCircuit, found: list[Measurement], histories: _Histories
) -> set[int]:
    """The qubits whose final ``measure`` came straight after a gate, in the transpiler."""
    # OpenQASM keeps no layout, which leaves a device's gates as the only sign of that.
    names = set(circuit.count_ops()).difference(WAITING)
    if not (has_passed_transpiler(circuit) or {"rz", "sx"} <= names <= _DEVICE_STEPS):
        return set()
    # A delay shields the gate before it, unless scheduling has added it afterwards.
    padding = ("delay",) if is_scheduled(circuit) else ()
    bare = set()
    for one in found:
        if one.final and one.name == "measure":
            history = histories.get(one.qubit, {}).items()
            before = [s for index, s in history if index < one.index and s.name not in padding]
            if before and before[-1].name not in ("barrier", "delay", "reset", "measure"):
                bare.add(one.qubit)
    return bare


def _flips_since_collapse(
    circuit: QuantumCircuit, found: list[Measurement], histories: _Histories
) -> dict[int, bool]:
    """For each qubit that stays in a basis state after a measurement, whether it is flipped.

    Measurements that steer are meant to be where they are, and do not count.
    """
    steering = circuit.has_control_flow_op()
    last = {one.qubit: one for one in found if not one.final and one.qubit in histories}
    flips = {}
    for qubit, one in last.items():
        if (steering and one.read) or one.name.startswith("measure_reset"):
            continue
        turn = np.eye(2)
        for index, step in histories[qubit].items():
            if index > one.index and step.name not in WAITING and not is_measurement(step):
                turn = _matrix(step) @ turn
        stays = abs(turn[0, 0]) ** 2
        if np.isclose(stays, [0, 1]).any():
            flips[qubit] = bool(stays < 0.5)
    return flips


def _matrix(step: CircuitInstruction) -> np.ndarray:
    """That of a fixed one-qubit gate, and otherwise NaN. ``xslow`` is IBM's for its checks."""
    if step.name == "xslow":
        return np.eye(2)[::-1]
    matrix = step.matrix if len(step.qubits) == 1 and step.is_standard_gate() else None
    return np.full((2, 2), np.nan) if matrix is None else matrix


def _listed(qubits: list[int]) -> str:
    shown = ", ".join(map(str, qubits[:_MOST_LISTED])) + ", ..." * (len(qubits) > _MOST_LISTED)
    return f"qubit {shown}" if len(qubits) == 1 else f"qubits {shown}"
