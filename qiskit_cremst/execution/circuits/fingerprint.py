"""A digest of what a circuit does, the same in every process.

QPY and ``repr`` will not do: they hold random identifiers, and names that count the circuits,
registers and loops made so far.
"""

import hashlib
from collections.abc import Iterator
from numbers import Number
from typing import Any

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import (
    AnnotatedOperation,
    Clbit,
    ControlFlowOp,
    ForLoopOp,
    Parameter,
    Store,
    SwitchCaseOp,
)
from qiskit.circuit.classical import expr
from qiskit.circuit.library import Initialize, StatePreparation
from qiskit.quantum_info import Clifford

_EXPRESSION_FIELDS = ("op", "value", "operand", "left", "right", "target", "index")


def fingerprint(circuit: QuantumCircuit) -> str:
    """A hex digest of the instructions and their wires. Names and metadata do not count."""
    digest = hashlib.sha256(str(circuit.num_qubits).encode())
    qubits = {qubit: index for index, qubit in enumerate(circuit.qubits)}
    for instruction in circuit.data:
        wires = [qubits[qubit] for qubit in instruction.qubits]
        if instruction.is_standard_gate():
            words = [instruction.name, *(_text(value, circuit) for value in instruction.params)]
        else:
            words = [_text(instruction.clbits, circuit), *_words(instruction.operation, circuit)]
        digest.update(f"{wires}{words}".encode())
    return digest.hexdigest()


def _words(operation: Any, circuit: QuantumCircuit) -> Iterator[str]:
    if isinstance(operation, AnnotatedOperation):
        yield repr(operation.modifiers)
        yield from _words(operation.base_op, circuit)
        return
    if isinstance(operation, Clifford):
        yield _text(operation.tableau, circuit)
        return
    params = getattr(operation, "params", [])
    if isinstance(operation, ForLoopOp) and isinstance(params[1], Parameter):
        indices, index, body = params
        depth = sum(parameter.name.startswith("loop ") for parameter in body.parameters)
        params = [
            indices,
            body.assign_parameters({index: Parameter(f"loop {depth}")}, strict=False),
        ]
    # Where the parameters say it all, synthesis would be slow and might round differently.
    explicit = isinstance(operation, ControlFlowOp | Initialize | StatePreparation) or any(
        isinstance(value, np.ndarray) for value in params
    )
    definition = None if explicit else getattr(operation, "definition", None)
    if definition is not None:
        yield fingerprint(definition)
        return
    yield operation.name
    yield _text([params, getattr(operation, "condition", None)], circuit)
    if operation.name == "delay":
        yield operation.unit
    elif isinstance(operation, SwitchCaseOp):
        yield _text([operation.target, [case for case, _ in operation.cases_specifier()]], circuit)
    elif isinstance(operation, Store):
        yield _text([operation.lvalue, operation.rvalue], circuit)


def _text(value: Any, circuit: QuantumCircuit) -> str:
    if isinstance(value, Number):
        return repr(complex(value))  # type: ignore[call-overload]
    if isinstance(value, QuantumCircuit):
        return fingerprint(value)
    if isinstance(value, np.ndarray):
        return hashlib.sha256(value.astype("<c16").tobytes()).hexdigest()
    if isinstance(value, Clbit):
        return f"bit {circuit.find_bit(value).index}"
    if isinstance(value, list | tuple | ClassicalRegister):
        return f"[{', '.join(_text(item, circuit) for item in value)}]"
    if isinstance(value, expr.Var | expr.Stretch):
        return value.name or _text(value.var, circuit)
    if isinstance(value, expr.Expr):
        return _text([getattr(value, field, None) for field in _EXPRESSION_FIELDS], circuit)
    return str(value)
