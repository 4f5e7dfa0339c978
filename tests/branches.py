"""A small dynamic circuit, calculated exactly, with one density matrix for each classical history.

A measurement projects its qubit, and its bit is then misread. Measurements are read together until
a condition, a store, a barrier, or a second measurement of one of their qubits or bits comes.

``misread(name_of)`` gets the instruction's name for each qubit that is read, and returns
``A[recorded, found]`` with the first of them least significant. Without it, all bits are right.
"""

import operator
from collections import defaultdict
from functools import reduce

import numpy as np
from qiskit.circuit import CASE_DEFAULT, Clbit
from qiskit.circuit.classical import expr, types
from qiskit.quantum_info import DensityMatrix, Operator

OPERATORS = {"LESS": "lt", "LESS_EQUAL": "le", "GREATER": "gt", "GREATER_EQUAL": "ge"}
OPERATORS |= {"EQUAL": "eq", "NOT_EQUAL": "ne", "SHIFT_LEFT": "lshift", "SHIFT_RIGHT": "rshift"}


def independent_flips(rates, **other_instructions):
    """A ``misread`` from ``{qubit: (P(1|0), P(0|1))}``, and such rates of, say, ``measure_2``."""

    def misread(name_of):
        pairs = [other_instructions.get(n, rates).get(q, (0, 0)) for q, n in name_of.items()]
        return reduce(np.kron, [np.array([[1 - u, d], [u, 1 - d]]) for u, d in pairs[::-1]])

    return misread


def distribution(circuit, misread=None):
    """The probability of each value of the clbits, with clbit 0 least significant."""
    probabilities = np.zeros(2**circuit.num_clbits)
    for values, state in branches(circuit, misread):
        outcome = sum(values[clbit] << place for place, clbit in enumerate(circuit.clbits))
        probabilities[outcome] += state.trace().real
    return probabilities


def expectation(circuit, observable, misread=None):
    """The mean of a ``SparsePauliOp`` in the state that the circuit leaves, read perfectly."""
    return sum(state.expectation_value(observable).real for _, state in branches(circuit, misread))


def branches(circuit, misread=None):
    """Pairs of classical values and a density matrix, whose trace is their probability."""
    start = dict.fromkeys(circuit.clbits, 0), DensityMatrix.from_label("0" * circuit.num_qubits)
    wires = {qubit: place for place, qubit in enumerate(circuit.qubits)}
    return _block(circuit, wires | {c: c for c in circuit.clbits}, [start], misread)


def _block(circuit, wires, histories, misread):
    unread = {}
    for step in circuit.data:
        operation, qubits = step.operation, [wires[qubit] for qubit in step.qubits]
        measures = step.name.startswith("measure")
        again = measures and (
            qubits[0] in unread or wires[step.clbits[0]] in [c for _, c in unread.values()]
        )
        if again or step.is_control_flow() or step.name in ("store", "barrier"):
            histories, unread = _read(histories, unread, misread), {}
        if measures:
            clbit = wires[step.clbits[0]]
            unread[qubits[0]] = step.name, clbit
            after = [0, 0] if step.name == "measure_reset" else [0, 1]
            histories = _merged(
                (values | {clbit: bit}, state.evolve(Operator(np.outer(left, found)), qubits))
                for values, state in histories
                for bit, (left, found) in enumerate(zip(np.eye(2)[after], np.eye(2), strict=True))
            )
        elif step.name == "store":
            histories = _merged((_stored(operation, wires, v), state) for v, state in histories)
        elif step.is_control_flow():
            histories = _control_flow(step, wires, histories, misread)
        elif step.name.startswith("reset"):
            histories = [(values, state.reset(qubits)) for values, state in histories]
        elif step.name not in ("barrier", "delay"):
            histories = [(values, state.evolve(operation, qubits)) for values, state in histories]
    return _read(histories, unread, misread)


def _control_flow(step, wires, histories, misread):
    operation, outer = step.operation, [wires[bit] for bit in (*step.qubits, *step.clbits)]

    def through(block, some):
        inner = dict(zip((*block.qubits, *block.clbits), outer, strict=True))
        return _block(block, wires | inner, some, misread)

    def holds(values):
        condition = operation.condition
        if isinstance(condition, tuple):
            return _value(expr.lift(condition[0]), wires, values) == condition[1]
        return _value(condition, wires, values)

    def case(values):
        if step.name == "if_else":
            return 0 if holds(values) else 1
        value = _value(expr.lift(operation.target), wires, values)
        cases = enumerate(operation.cases_specifier())
        return next((k for k, (labels, _) in cases if {value, CASE_DEFAULT} & {*labels}), -1)

    if step.name == "box":
        return through(operation.body, histories)
    if step.name == "for_loop":
        turns, counter, body = operation.params
        bodies = [body.assign_parameters({counter: t}) if counter else body for t in turns]
        return reduce(lambda some, block: through(block, some), bodies, histories)
    done = []
    if step.name == "while_loop":
        # Histories too unlikely to matter are dropped, so this ends.
        while histories:
            done += [one for one in histories if not holds(one[0])]
            histories = through(operation.blocks[0], [one for one in histories if holds(one[0])])
        return _merged(done)
    for place, block in enumerate(operation.blocks):
        done += through(block, [one for one in histories if case(one[0]) == place])
    return _merged(done + [h for h in histories if case(h[0]) not in range(len(operation.blocks))])


def _read(histories, unread, misread):
    if not (unread and misread):
        return histories
    matrix = misread({qubit: name for qubit, (name, _) in unread.items()})
    clbits = [clbit for _, clbit in unread.values()]
    return _merged(
        (values | {c: recorded >> k & 1 for k, c in enumerate(clbits)}, chance * state)
        for values, state in histories
        for recorded, chance in enumerate(
            matrix[:, sum(values[c] << k for k, c in enumerate(clbits))].tolist()
        )
    )


def _merged(histories):
    states = defaultdict(int)
    for values, state in histories:
        states[tuple(values.items())] += state.data
    return [(dict(key), DensityMatrix(s)) for key, s in states.items() if s.trace().real > 1e-12]


def _clbits(var, wires):
    return [wires[bit] for bit in ([var.var] if isinstance(var.var, Clbit) else var.var)]


def _stored(store, wires, values):
    place, value = store.lvalue, _value(store.rvalue, wires, values)
    if isinstance(place, expr.Index):
        whole, shift = (_value(part, wires, values) for part in (place.target, place.index))
        place, value = place.target, whole & ~(1 << shift) | value << shift
    if place.standalone:
        return values | {place: value}
    return values | {clbit: value >> k & 1 for k, clbit in enumerate(_clbits(place, wires))}


def _value(node, wires, values):
    if isinstance(node, expr.Value):
        return int(node.value)
    if isinstance(node, expr.Var):
        if node.standalone:
            return values[node]
        return sum(values[clbit] << k for k, clbit in enumerate(_clbits(node, wires)))
    if isinstance(node, expr.Index):
        return _value(node.target, wires, values) >> _value(node.index, wires, values) & 1
    if isinstance(node, expr.Binary):
        name = OPERATORS.get(node.op.name, node.op.name.split("_")[-1].lower())
        sides = _value(node.left, wires, values), _value(node.right, wires, values)
        value = getattr(operator, f"__{name}__")(*sides)
    else:
        value = _value(node.operand, wires, values)
        if node.type.kind is types.Bool:
            return int(bool(value) != isinstance(node, expr.Unary))
        value = ~value if isinstance(node, expr.Unary) else value
    return value % 2 ** getattr(node.type, "width", 1)
