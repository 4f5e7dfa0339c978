"""Which qubit each measured bit belongs to, and when it was measured."""

from __future__ import annotations

import operator
import reprlib
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from qiskit import QuantumCircuit
from qiskit.circuit import Clbit, Qubit

from ...arguments import at_most, check_qubits
from ...execution.circuits.user_circuit import classical_wires, final_measurements
from ...limits import MAX_CLBITS

FINAL = -1
_WAITING = ("barrier", "delay")


@dataclass(frozen=True)
class Column:
    """One bit of a shot.

    Attributes:
        qubit: The physical qubit that it was read from, or ``None`` if it must stay as it is.
        moment: Qubits that are read at one moment share their cluster's detector.
    """

    qubit: int | None
    moment: int = FINAL


RAW = Column(None)


@dataclass(frozen=True)
class Wiring:
    """What a circuit's measurements leave in its clbits.

    Attributes:
        columns: By place in ``circuit.clbits``, the clbits that something writes or reads.
        idle: The qubits that nothing acts on, which stay in 0.
        remeasured: The places in ``circuit.data`` of measurements that only another one follows.
    """

    columns: dict[int, Column]
    idle: frozenset[int]
    remeasured: tuple[int, ...]

    @classmethod
    def of(cls, circuit: QuantumCircuit) -> Wiring:
        """From a circuit whose qubit q is physical qubit q."""
        qubit_of = {wire: place for place, wire in enumerate(circuit.qubits)}
        last: dict[Qubit, int] = {}
        trailing = [k for k in final_measurements(circuit) if circuit.data[k].name == "measure"]
        for index in trailing:
            last.setdefault(circuit.data[index].qubits[0], index)
        columns: dict[Clbit, Column] = {}
        # One-qubit gates take next to no time, so only the other steps count as layers.
        layers: dict[Qubit, int] = defaultdict(int)
        used: set[Qubit] = set()
        for index, step in enumerate(circuit.data):
            if step.name not in _WAITING:
                used.update(step.qubits)
            layer = max((layers[wire] for wire in step.qubits), default=0)
            if step.name == "measure":
                wire = step.qubits[0]
                moment = FINAL if last.get(wire) == index else layer
                columns[step.clbits[0]] = Column(qubit_of[wire], moment)
            else:
                columns.update(dict.fromkeys(classical_wires(step), RAW))
            if len(step.qubits) > 1 or step.name in ("measure", "reset"):
                layers.update(dict.fromkeys(step.qubits, layer + 1))
        return cls(
            {place: columns[bit] for place, bit in enumerate(circuit.clbits) if bit in columns},
            frozenset(qubit for wire, qubit in qubit_of.items() if wire not in used),
            tuple(sorted(set(trailing) - set(last.values()))),
        )


def qubits_by_bit(mapping: Iterable[int] | Mapping[int, int], name: str) -> dict[int, int]:
    """``{bit: qubit}`` in the order of the bits, from that mapping or from a list of qubits."""
    if not isinstance(mapping, Mapping):
        return dict(enumerate(check_qubits(mapping, name)))
    try:
        # JSON turns the keys into text.
        keys = (int(key) if isinstance(key, str) and key.isdecimal() else key for key in mapping)
        bits = at_most(map(operator.index, keys), MAX_CLBITS, name, "Name fewer bits.")
    except TypeError:
        raise TypeError(
            f"{name} must map places of bits to physical qubits, such as {{0: 5, 1: 3}}, not "
            f"{reprlib.repr(mapping)}."
        ) from None
    if len(set(bits)) < len(bits) or not all(0 <= bit < MAX_CLBITS for bit in bits):
        raise ValueError(
            f"The keys of {name} must be distinct places of bits, from 0 to {MAX_CLBITS - 1:,}."
        )
    return dict(sorted(zip(bits, check_qubits(list(mapping.values()), name), strict=True)))
