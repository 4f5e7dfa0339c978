"""A circuit's steering measurements, in layers that are read together, and their twirl.

A twirled measurement is ``Z^z X^t, measure, X^t``, and its record counts as flipped by f. With
f = t only the errors change, which no longer depend on the state. Otherwise the record that steers
has the *mask* t ⊕ f. Only f is written into the conditions, while t and z are parameters.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import CircuitInstruction, Clbit, ParameterVector, Store, SwitchCaseOp
from qiskit.circuit.classical import expr, types
from qiskit.transpiler.passes import UnrollForLoops

from ...execution.circuits import measurements
from ...execution.circuits.measurements import clbits_in, find_measurements, in_rounds
from ...execution.circuits.shortcuts import extend_by_instructions, with_steps

# The bits of a steering code: t, z and the mask.
FLIPPED, PHASED, MASKED = 1, 2, 4
OPERANDS = "operand", "left", "right", "target", "index"
# Measurements within so many two-qubit gates of each other would overlap, and so are aligned.
_MEASUREMENT_TIME = 20
# A physical qubit, and the name of the instruction that measures it.
Detector = tuple[int, str]
Layer = tuple[Detector, ...]


class Steering:
    """The measurements that steer a circuit, and those that are read with them. Each is a *column*.

    Attributes:
        steps: The circuit's, in an order in which each of the ``layers`` is one entry, a list.
        columns: Each one's clbit and detector.
        uncorrected: The same for the steering bits whose writing depends on other bits.
    """

    def __init__(self, given: QuantumCircuit) -> None:
        flat = UnrollForLoops()(given) if "for_loop" in given.count_ops() else given
        self.circuit, found = find_measurements(flat)
        data, clbits = self.circuit.data, self.circuit.clbits
        named = {one.index: (clbits[one.clbit], (one.qubit, one.name)) for one in found}
        written, self.uncorrected = _written_under_conditions(self.circuit)
        self.uncorrected += [named[m.index] for m in found if m.read and clbits[m.clbit] in written]
        early = {m.index: m for m in found if not m.final and clbits[m.clbit] not in written}
        self.steps, self.layers, self.columns = list[Any](), list[Layer](), list[Any]()
        for places in in_rounds(self.circuit):
            self.steps += [data[k] for k in places if k not in early]
            waiting = sorted((early[k] for k in places if k in early), key=lambda one: one.layer)
            while waiting:
                count = sum(one.layer <= waiting[0].layer + _MEASUREMENT_TIME for one in waiting)
                layer, waiting = sorted(waiting[:count], key=lambda m: m.qubit), waiting[count:]
                steps, steers = [data[one.index] for one in layer], any(one.read for one in layer)
                self.steps += [steps] if steers else steps
                self.layers += [tuple((one.qubit, one.name) for one in layer)] * steers
                self.columns += [named[one.index] for one in layer] * steers


class Twirl:
    """A `Steering`'s steps, twirled. At the end, each clbit in ``held`` has that column's flip."""

    def __init__(self, like: QuantumCircuit, steps: Sequence[Any], *, waits: bool = False) -> None:
        self._circuit = circuit = like.copy_empty_like()
        self.width = sum(len(step) for step in steps if isinstance(step, list))
        turns, phases = (ParameterVector(f"cremst_{name}", self.width) for name in "xz")
        columns, held, self._held_at = iter(range(self.width)), dict[Clbit, int](), {}

        def flip(layer: Iterable[CircuitInstruction]) -> None:
            # A flip and its absence take the same two pulses.
            for one in layer:
                circuit.rz(phases[held[one.clbits[0]]], one.qubits)
                circuit.sx(one.qubits)
                circuit.rz(turns[held[one.clbits[0]]], one.qubits)
                circuit.sx(one.qubits)

        for step in steps:
            if isinstance(step, list):
                held = held | {one.clbits[0]: next(columns) for one in step}
                qubits = circuit.qubits if waits else [one.qubits[0] for one in step]
                flip(step)
                circuit.barrier(qubits)
                extend_by_instructions(circuit, step)
                circuit.barrier(qubits, label=measurements.KEEP_MEASUREMENTS)
                flip(one for one in step if not one.name.startswith("measure_reset"))
                continue
            if is_classical(step):
                self._held_at[len(circuit.data)] = held
            elif step.clbits:
                held = {clbit: column for clbit, column in held.items() if clbit not in step.clbits}
            circuit.append(step, copy=False)
        self.held, self._variants = held, dict[bytes, QuantumCircuit]()
        place = {p: k for k, p in enumerate([*like.parameters, *turns, *phases])}
        self._order = [place[parameter] for parameter in circuit.parameters]

    @classmethod
    def of_references(cls, layers: Sequence[Layer], steerings: Sequence[Steering]) -> "Twirl":
        """A circuit that only reads some layers of these circuits. Each waits for all qubits."""
        known = {m.name: m for s in steerings for on in s.steps if isinstance(on, list) for m in on}
        empty = QuantumCircuit(max(s.circuit.num_qubits for s in steerings), name="reference")
        empty.add_register(ClassicalRegister(sum(map(len, layers)), "steering"))
        wires, bits = empty.qubits, iter(empty.clbits)
        steps = [[known[n].replace(None, [wires[q]], [next(bits)]) for q, n in on] for on in layers]
        return cls(empty, steps, waits=True)

    def variant(self, values: np.ndarray, codes: np.ndarray) -> tuple[QuantumCircuit, np.ndarray]:
        """A circuit and all its values, for the user's and for the steering ``codes[column]``."""
        flips = record_flips(codes) * bool(self._held_at)
        if (key := flips.tobytes()) not in self._variants:
            steps = list(self._circuit.data)
            for index, held in self._held_at.items():
                steps[index] = _for_flipped(steps[index], {c for c, k in held.items() if flips[k]})
            self._variants[key] = with_steps(self._circuit, steps)
        angles = np.pi * np.append(codes & FLIPPED == 0, codes & PHASED > 0)
        return self._variants[key], np.append(values, angles)[self._order]


def record_flips(codes: np.ndarray) -> np.ndarray:
    """f, from steering codes."""
    return (codes & FLIPPED > 0) ^ (codes & MASKED > 0)


def is_classical(step: CircuitInstruction) -> bool:
    """Whether a step computes with bits."""
    return step.is_control_flow() or step.name == "store"


def _written_under_conditions(circuit: QuantumCircuit) -> tuple[set[Clbit], list[Any]]:
    """The clbits whose writing depends on other bits, and the measurements of those that steer."""
    read, written, found = set[Clbit](), set[Clbit](), []
    for step, wires in (pair for one in circuit.data if is_classical(one) for pair in _nested(one)):
        for field in ("condition", "target", "rvalue") * is_classical(step):
            read.update(wires.get(c, c) for c in clbits_in(getattr(step.operation, field, None)))
        if step.name.startswith("measure"):
            qubit = circuit.find_bit(wires[step.qubits[0]]).index
            found.append((wires[step.clbits[0]], (qubit, step.name)))
        place = getattr(step.operation, "lvalue", None)
        if isinstance(place, expr.Index) and not isinstance(place.index, expr.Value):
            written.update(wires.get(c, c) for c in clbits_in(place.target))
    return written.union(dict(found)), [one for one in found if one[0] in read]


def _nested(step: CircuitInstruction) -> Iterator[tuple[CircuitInstruction, dict[Any, Any]]]:
    """A step and all steps in its blocks, each with the outer bits that its own stand for."""
    yield step, {}
    for block in getattr(step.operation, "blocks", ()):
        outer = dict(zip((*block.qubits, *block.clbits), (*step.qubits, *step.clbits), strict=True))
        for inner, wires in (pair for one in block.data for pair in _nested(one)):
            yield inner, outer | {own: outer.get(bit, bit) for own, bit in wires.items()}


def _for_flipped(step: CircuitInstruction, flips: set[Clbit]) -> CircuitInstruction:
    """The step that does the same if some clbits hold their opposite. A store keeps them so."""
    operation, blocks = step.operation, []
    if step.name == "store":
        value = _rewritten(operation.rvalue, flips, _parts(operation.lvalue, flips)[1])
        return step.replace(operation=Store(operation.lvalue, value))
    for block in operation.blocks:
        inner = (own for own, c in zip(block.clbits, step.clbits, strict=True) if c in flips)
        within = flips.difference(block.clbits).union(inner)
        steps = [_for_flipped(one, within) if is_classical(one) else one for one in block.data]
        blocks.append(with_steps(block, steps))
    if step.name == "switch_case":
        cases = zip((labels for labels, _ in operation.cases_specifier()), blocks, strict=True)
        return step.replace(SwitchCaseOp(_rewritten(expr.lift(operation.target), flips), cases))
    condition, operation = getattr(operation, "condition", None), operation.replace_blocks(blocks)
    if isinstance(condition, tuple):
        operation.condition = condition[0], condition[1] ^ _parts(expr.lift(condition[0]), flips)[1]
    elif condition is not None:
        operation.condition = _rewritten(condition, flips)
    return step.replace(operation)


def _rewritten(node: expr.Expr, flips: set[Clbit], further: int = 0) -> expr.Expr:
    node, flip = _parts(node, flips)
    if not (flip := flip ^ further):
        return node
    return expr.logic_not(node) if node.type.kind is types.Bool else expr.bit_xor(node, flip)


def _parts(node: expr.Expr, flips: set[Clbit]) -> tuple[expr.Expr, int]:
    """An expression, and the bits to flip in its value. A parity thus gains one NOT at most."""
    match node:
        case expr.Var() | expr.Value():
            return node, sum((c in flips) << place for place, c in enumerate(clbits_in(node)))
        case expr.Binary(op=expr.Binary.Op.BIT_XOR):
            (left, first), (right, second) = _parts(node.left, flips), _parts(node.right, flips)
            return expr.Binary(node.op, left, right, node.type), first ^ second
        case expr.Index(index=expr.Value(value=place)):
            target, flip = _parts(node.target, flips)
            return expr.Index(target, node.index, node.type), flip >> place & 1
        case expr.Cast():
            return expr.Cast(_rewritten(node.operand, flips), node.type, node.implicit), 0
    operands = [_rewritten(getattr(node, name), flips) for name in OPERANDS if hasattr(node, name)]
    return type(node)(*([node.op] if hasattr(node, "op") else []), *operands, node.type), 0
