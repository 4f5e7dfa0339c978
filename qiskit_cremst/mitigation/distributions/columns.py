"""Which qubit each measured bit belongs to, and when it was measured."""

from __future__ import annotations

import operator
import reprlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from qiskit import QuantumCircuit
from qiskit.circuit import Clbit, Qubit

from ...arguments import at_most, check_qubits
from ...execution.circuits.measurements import WAITING, classical_wires, find_measurements
from ...limits import MAX_CLBITS

FINAL = -1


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
        circuit: With its boxes and custom instructions written out.
        columns: By place in ``circuit.clbits``, the clbits that something writes or reads.
        idle: The qubits that nothing acts on, which stay in 0.
        remeasured: The places in ``circuit.data`` of measurements that only another one follows.
    """

    circuit: QuantumCircuit
    columns: dict[int, Column]
    idle: frozenset[int]
    remeasured: tuple[int, ...]

    @classmethod
    def of(cls, given: QuantumCircuit, *, is_final_replaced: bool = False) -> Wiring:
        """From a circuit whose qubit q is physical qubit q.

        Only ``measure`` is calibrated, which may be about to replace any final measurement.
        """
        circuit, found = find_measurements(given)
        measurements = {one.index: one for one in found}
        columns: dict[Clbit, Column] = {}
        used: set[Qubit] = set()
        for index, step in enumerate(circuit.data):
            if step.name not in WAITING:
                used.update(step.qubits)
            columns.update(dict.fromkeys(classical_wires(step), RAW))
            if (one := measurements.get(index)) is not None:
                is_last = one.final and not one.later
                if one.name == "measure" or (is_last and is_final_replaced):
                    columns[step.clbits[0]] = Column(one.qubit, FINAL if is_last else one.layer)
        return cls(
            circuit,
            {place: columns[bit] for place, bit in enumerate(circuit.clbits) if bit in columns},
            frozenset(qubit for qubit, wire in enumerate(circuit.qubits) if wire not in used),
            tuple(one.index for one in found if one.final and one.later),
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
