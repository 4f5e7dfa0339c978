r"""What a misread steering bit does to the rest of a circuit.

Let e be the columns that are misread. A parity of records is then wrong by a parity of e, and a
Pauli gate that it controls is a Pauli error, which Clifford gates only move. So at every step, each
bit's error and each qubit's X and Z error is a *form*: a parity of e, held as the bits of an int.

A form is *hard* if it meets anything else, such as a rotation that it does not commute with. With
the hard forms as the rows of H, a Pauli term whose error has the form s has the mean
:math:`f(e) = (-1)^{s \cdot e} g(He)` for some g. Only the values of He need masks.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial, reduce
from itertools import compress, product, starmap
from operator import xor

import numpy as np
from qiskit import QiskitError, QuantumCircuit
from qiskit.circuit import CircuitInstruction, Clbit, Gate, Qubit
from qiskit.circuit.classical import expr, types
from qiskit.quantum_info import Clifford

from ...core.cache import Cache
from ...execution.circuits.measurements import WAITING, classical_wires, clbits_in
from .masks import MOST_FORMS
from .steering import OPERANDS, Steering, is_classical

# The Pauli that commutes with a gate of any angle, on each of its qubits.
_AXES = dict.fromkeys(["rz", "p", "t", "tdg", "rzz", "cp", "crz"], "Z") | {"rx": "X", "ry": "Y"}
_PAULI_OF = dict(zip("XYZ01+-rl", "XYZZZXXYY", strict=True))
_XORS = expr.Binary.Op.BIT_XOR, expr.Binary.Op.EQUAL, expr.Binary.Op.NOT_EQUAL


def forms_of(steering: Steering, terms: Iterable[Mapping[int, str]]) -> list[np.ndarray]:
    """H as ``uint8[form, column]``, and the s of each term, a letter for each of its qubits.

    Each row of H has a first column that no other row has, and no s.
    """
    errors, columns, signs, basis = _Errors(steering), range(len(steering.columns)), [], list[int]()
    for term in terms:
        own = [(c, errors.against(steering.circuit.qubits[q], c)) for q, c in term.items()]
        signs.append(reduce(xor, (form for letter, form in own if letter in "XYZ"), 0))
        errors.hard += [form for letter, form in own if letter not in "XYZ"]
    for form in errors.hard:
        if form := reduce(_without, basis, form):
            basis = [*(_without(other, form) for other in basis), form]
    if len(basis) > MOST_FORMS:
        # Blocks must share no column.
        basis = [1 << k for k in columns if any(form >> k & 1 for form in basis)]
    forms = [*sorted(basis, key=lambda f: f & -f), *(reduce(_without, basis, s) for s in signs)]
    return np.split(np.array([[f >> k & 1 for k in columns] for f in forms], "u1"), [len(basis)])


class _Errors:
    """The forms at the end of a circuit. Whatever is stored, or overwritten so, is hard."""

    def __init__(self, steering: Steering) -> None:
        self._x, self._z, self._bits = (defaultdict[Qubit | Clbit, int](int) for _ in range(3))
        self.hard, self._cliffords = list[int](), Cache[Clifford | None](256)
        misread = (1 << column for column in range(len(steering.columns)))
        for entry in steering.steps:
            for step in entry if isinstance(entry, list) else [entry]:
                if step.name == "store":
                    self.hard += self._of(step.operation.lvalue) + self._of(step.operation.rvalue)
                elif is_classical(step):
                    self._control_flow(step)
                elif step.name.startswith("measure"):
                    own = next(misread) if step is not entry else 0
                    self._bits[step.clbits[0]] = self._x[step.qubits[0]] ^ own
                elif step.name not in WAITING:
                    self._gate(step)
                if step.name.startswith(("reset", "measure_reset")):
                    self._x[step.qubits[0]] = self._z[step.qubits[0]] = 0

    def against(self, qubit: Qubit, letter: str) -> int:
        """The form of the error that anticommutes with a Pauli, or with a projector's."""
        pauli = _PAULI_OF[letter]
        return self._x[qubit] * (pauli != "X") ^ self._z[qubit] * (pauli != "Z")

    def _gate(self, step: CircuitInstruction) -> None:
        places = [(side, qubit) for side in (self._x, self._z) for qubit in step.qubits]
        if step.name.startswith("reset") or not any(forms := [side[q] for side, q in places]):
            return
        key = (step.name, *map(str, step.params)) if step.is_standard_gate() else object()
        if clifford := self._cliffords.get(key, partial(_clifford, [step], step.qubits)):
            for (side, qubit), column in zip(places, clifford.symplectic_matrix.T, strict=True):
                side[qubit] = reduce(xor, compress(forms, column))
        else:
            self.hard += starmap(self.against, product(step.qubits, _AXES.get(step.name, "XZ")))

    def _control_flow(self, step: CircuitInstruction) -> None:
        operation, blocks = step.operation, step.operation.blocks
        subject = getattr(operation, "condition", getattr(operation, "target", False))
        forms = self._of(expr.lift(subject[0] if isinstance(subject, tuple) else subject))
        # A Pauli's phases say where it has a Z, and then where an X.
        places = [(side, qubit) for side in (self._z, self._x) for qubit in step.qubits]
        cliffords = filter(None, (_clifford(block.data, block.qubits) for block in blocks))
        paulis = [c.phase for c in cliffords if (c.symplectic_matrix == np.eye(len(places))).all()]
        if step.name == "if_else" and len(forms) == 1 and len(paulis) == len(blocks):
            for side, qubit in compress(places, reduce(xor, paulis)):
                side[qubit] ^= forms[0]
            return
        self.hard += [*forms, *(side[qubit] for side, qubit in places)]
        if any(one.clbits or is_classical(one) for block in blocks for one in block.data):
            self.hard += [self._bits[clbit] for clbit in classical_wires(step)]

    def _of(self, node: expr.Expr) -> list[int]:
        """Those of the bits of an expression. Where that is not linear, its operands' are hard."""
        parts = [getattr(node, name) for name in OPERANDS if hasattr(node, name)]
        operands, width = [*map(self._of, parts)], getattr(node.type, "width", 1)
        are_bits = all(part.type.kind in (types.Bool, types.Uint) for part in (node, *parts))
        match node:
            case expr.Var(standalone=False):
                return [self._bits[clbit] for clbit in clbits_in(node)]
            case expr.Index(index=expr.Value(value=index)):
                return [operands[0][index]]
            case expr.Binary(op=op) if op in _XORS and len(operands[0]) == width and are_bits:
                return list(map(xor, *operands))
            case expr.Unary() | expr.Cast() if len(operands[0]) == width and are_bits:
                return operands[0]
        self.hard += [form for forms in operands for form in forms]
        return [0] * width


def _clifford(steps: Sequence[CircuitInstruction], qubits: Sequence[Qubit]) -> Clifford | None:
    gates = [step for step in steps if step.name not in WAITING]
    if all(isinstance(step.operation, Gate) and not step.is_parameterized() for step in gates):
        with suppress(QiskitError):
            return Clifford(QuantumCircuit.from_instructions(gates, qubits=qubits))
    return None


def _without(form: int, other: int) -> int:
    """A form without the first column of another, which may be added to it."""
    return form ^ other if form & other & -other else form
