"""What a device can run: its control flow, and the further rules of IBM's devices.

The facts are those of IBM's guides "Job limits" and "Execute dynamic circuits".
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from importlib.metadata import version
from itertools import starmap
from typing import Any

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import CircuitInstruction, Clbit, Parameter, ParameterExpression
from qiskit.circuit.classical import expr
from qiskit.transpiler import Target

from ..circuits.measurements import clbits_in
from .options import option

# The instructions that a job may hold for each qubit, and what each step takes of them.
_JOB_INSTRUCTIONS = 26_800_000
_INSTRUCTIONS = {"barrier": 0, "rz": 1, "delay": 1, "sx": 2, "x": 2, "measure": 10, "reset": 17}
_OTHER_INSTRUCTIONS, _INITIALISING = 5, 50
# A job holds 2,400 broadcasts of one bit, or 300 of 60 bits.
_COST_OF_A_FURTHER_BIT = (2400 / 300 - 1) / 59
_SUMS = ("ADD", "SUB", "MUL", "DIV")
_RZZ_ROUNDING = 1e-10


@dataclass(frozen=True)
class Abilities:
    """The control flow that a device runs. The default is all of it.

    Attributes:
        conditions, switch, for_loops, while_loops: Those statements.
        nesting: Control flow inside control flow.
        conditional_measurements: A measurement or a reset inside control flow.
        store: ``store``, and so classical variables.
        arithmetic: Sums and products, beside bitwise, Boolean and comparison operators.
        operand_bits: The widest register or variable in a condition or a store.
        broadcasts: The `broadcast_cost` of all circuits of a job.
    """

    conditions: bool = True
    switch: bool = True
    for_loops: bool = True
    while_loops: bool = True
    nesting: bool = True
    conditional_measurements: bool = True
    store: bool = True
    arithmetic: bool = True
    operand_bits: float = math.inf
    broadcasts: float = math.inf

    @classmethod
    def of(cls, target: Target | None) -> Abilities:
        """What a target states."""
        names = "if_else", "switch_case", "for_loop", "while_loop"
        return cls(*(target is None or name in target for name in names))

    def on_ibm(self) -> Abilities:
        """What is left on a device of IBM's, whose target may promise more."""
        stores = tuple(map(int, version("qiskit-ibm-runtime").split(".")[:2])) >= (0, 47)
        absent = "switch", "for_loops", "while_loops", "nesting", "conditional_measurements"
        lacking = dict.fromkeys([*absent, "arithmetic"], False)
        store = self.conditions and stores
        return replace(self, **lacking, store=store, operand_bits=32, broadcasts=2400)

    def lacks(self, circuit: QuantumCircuit) -> str | None:
        """The first thing in a circuit without boxes that cannot run, and what to do instead."""
        if not (circuit.has_control_flow_op() or "store" in circuit.count_ops()):
            return None
        if lack := next(filter(None, starmap(self._lack, _steps(circuit))), None):
            return lack
        if (cost := broadcast_cost(circuit)) > self.broadcasts:
            return (
                f"conditions that take {cost:,.0f} broadcasts of a new result, where a job holds "
                f"{self.broadcasts:,.0f}. Use fewer rounds, or test several bits in one condition"
            )
        return None

    def _lack(self, step: CircuitInstruction, is_inner: bool) -> str | None:
        if is_inner and step.name.startswith(("measure", "reset")):
            lack = f"a {step.name} under a condition. Move it out of the block"
            return None if self.conditional_measurements else lack
        kinds = {
            "if_else": (self.conditions, "a condition. Use a device with dynamic circuits"),
            "switch_case": (self.switch, "a switch. Write an if_test for each case"),
            "for_loop": (self.for_loops, "a for loop. Unroll it, with the UnrollForLoops pass"),
            "while_loop": (self.while_loops, "a while loop. Write a fixed number of rounds"),
            "store": (
                self.store,
                "a store or a classical variable. Write its expression into the conditions, or "
                "use qiskit-ibm-runtime 0.47 or later on a device with dynamic circuits",
            ),
        }
        if step.name not in kinds:
            return None
        if not kinds[step.name][0]:
            return kinds[step.name][1]
        if is_inner and step.is_control_flow() and not self.nesting:
            return "a nested condition. Join the two with expr.logic_and"
        for part in _operands(step):
            width = option(part, "type", "width") or 1
            bits = len(part) if isinstance(part, ClassicalRegister) else width
            if bits > self.operand_bits:
                return (
                    f"an operand of {bits} bits, where {self.operand_bits} are the most. Split "
                    "the register, or test single bits"
                )
            if not self.arithmetic and isinstance(part, expr.Binary) and part.op.name in _SUMS:
                return "arithmetic on measured bits. Use bitwise operators and comparisons"
        return None


def broadcast_cost(circuit: QuantumCircuit) -> float:
    """In broadcasts of one bit. A condition broadcasts its bits if any has a new result."""
    if not circuit.has_control_flow_op():
        return 0.0
    cost, fresh = 0.0, set[Clbit]()
    for step in circuit.data:
        if step.name.startswith("measure"):
            fresh.update(step.clbits)
        elif step.name in ("if_else", "store"):
            bits = {clbit for part in _operands(step) for clbit in clbits_in(part)}
            cost += bool(bits & fresh) * (1 + _COST_OF_A_FURTHER_BIT * (len(bits) - 1))
            fresh -= bits
    return cost


def instruction_share(circuit: QuantumCircuit) -> float:
    """The part of a job's control instructions that the busiest qubit takes."""
    counts: Counter[object] = Counter()
    for step, _ in _steps(circuit):
        for qubit in step.qubits:
            counts[qubit] += _INSTRUCTIONS.get(step.name, _OTHER_INSTRUCTIONS)
    return (_INITIALISING + max(counts.values(), default=0)) / _JOB_INSTRUCTIONS


def beyond_ibm(
    circuit: QuantumCircuit, parameters: Sequence[Parameter], values: np.ndarray
) -> str | None:
    """As `Abilities.lacks`, for too many steps, and for an ``rzz`` at any row of values."""
    if instruction_share(circuit) > 1:
        return f"over {_JOB_INSTRUCTIONS:,} control instructions on a qubit. Shorten the circuit"
    column = {parameter: place for place, parameter in enumerate(parameters)}
    for angle in {step.params[0] for step, _ in _steps(circuit) if step.name == "rzz"}:
        taken = [angle]
        if isinstance(angle, ParameterExpression):
            own = list(angle.parameters)
            rows = np.unique(values[:, [column[parameter] for parameter in own]], axis=0)
            taken = [float(angle.bind(dict(zip(own, row, strict=True)))) for row in rows.tolist()]
        if outside := [a for a in taken if not 0 <= a <= np.pi / 2 + _RZZ_ROUNDING]:
            return (
                f"an rzz by {outside[0]:.4g}, outside 0 to π/2, whether written so or translated "
                "from another gate. Bind the parameters before transpiling, or use the runtime's "
                "convert_to_rzz_valid_pub, or a backend without fractional gates"
            )
    return None


def _steps(
    circuit: QuantumCircuit, is_inner: bool = False
) -> Iterator[tuple[CircuitInstruction, bool]]:
    """All steps, and whether each is inside control flow."""
    for step in circuit.data:
        yield step, is_inner
        if step.is_control_flow():
            for block in step.operation.blocks:
                yield from _steps(block, True)


def _operands(step: CircuitInstruction) -> Iterator[Any]:
    """The bits, registers and expressions of a condition or a store, and all their parts."""
    parts = [getattr(step.operation, f, None) for f in ("condition", "target", "lvalue", "rvalue")]
    while parts:
        part = parts.pop()
        if part is not None:
            yield part[0] if isinstance(part, tuple) else part
        if isinstance(part, expr.Expr):
            parts += [getattr(part, f, None) for f in ("operand", "left", "right", "target")]
