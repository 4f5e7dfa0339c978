"""Circuits, reduced to channels and final measurements.

A mid-circuit measurement is deferred: a CX copies its qubit to a fresh one, which is read last.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from qiskit.circuit import CircuitInstruction, Gate, QuantumCircuit
from qiskit.circuit.library import Initialize, StatePreparation
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator, Statevector

from ...execution.circuits.measurements import WAITING
from .states import COPY, IDENTITY, RESET, Channel, Step, bit_flip

# Wider instructions are read through their definitions, which may fall into small parts.
_MAX_MATRIX_QUBITS = 6

# The error that follows an instruction with this label or name on these qubits.
GateNoise = Callable[[str, tuple[int, ...]], Channel | None]


class UnsupportedCircuitError(ValueError):
    """A circuit is too large or too dynamic to be sampled block by block."""


@dataclass
class Program:
    """A circuit, split so that circuits which differ only in their last gates share the rest.

    Attributes:
        tails: For each qubit, the product of its one-qubit operations after the core.
        core: Everything up to each qubit's last multi-qubit operation.
        sources: The qubit that each measured clbit reads.
        copies: The qubit that each copy stands for. Copies have negative indices.
        measured: The clbit of each qubit whose last operation is a measurement.
    """

    tails: list[Channel]
    core: list[Step] = field(default_factory=list)
    sources: dict[int, int] = field(default_factory=dict)
    copies: dict[int, int] = field(default_factory=dict)
    measured: dict[int, int] = field(default_factory=dict)
    in_core: set[int] = field(default_factory=set)

    def is_fresh(self, qubit: int) -> bool:
        return self.tails[qubit] is IDENTITY and qubit not in self.in_core

    def join_core(self, qubit: int) -> None:
        """Move a qubit's tail into the core, before a step on several qubits."""
        if self.tails[qubit] is not IDENTITY:
            self.core.append(Step(self.tails[qubit], (qubit,)))
            self.tails[qubit] = IDENTITY
        self.in_core.add(qubit)


class ProgramReader:
    """Reads circuits so that equal operations become the same `Channel` object."""

    def __init__(self, preparation_errors: Mapping[int, float], noise: GateNoise | None) -> None:
        self._starts = [
            bit_flip(preparation_errors[qubit]) if qubit in preparation_errors else IDENTITY
            for qubit in range(max(preparation_errors, default=-1) + 1)
        ]
        self._noise = noise
        self._channels: dict[Hashable, Channel] = {}
        self._products: dict[tuple[Channel, Channel], Channel] = {}

    def start(self, num_qubits: int) -> Program:
        """The program of an empty circuit."""
        return Program(self._starts + [IDENTITY] * (num_qubits - len(self._starts)))

    def read(self, circuit: QuantumCircuit) -> Program:
        """The program of an unwrapped circuit without free parameters or control flow."""
        program = self.start(circuit.num_qubits)
        index_of = {b: k for bits in (circuit.qubits, circuit.clbits) for k, b in enumerate(bits)}
        measured = program.measured
        for instruction in circuit.data:
            name = instruction.name
            if name == "barrier":
                continue
            qubits = tuple(map(index_of.__getitem__, instruction.qubits))
            if measured and not measured.keys().isdisjoint(qubits):
                if name in WAITING:
                    continue
                for qubit in sorted(measured.keys() & qubits):
                    self._defer_measurement(program, qubit)
            if name == "measure":
                measured[qubits[0]] = index_of[instruction.clbits[0]]
                program.sources[measured[qubits[0]]] = qubits[0]
            else:
                self.add(program, instruction, qubits)
        return program

    def add(
        self, program: Program, instruction: CircuitInstruction, qubits: tuple[int, ...]
    ) -> None:
        """Add a gate, a channel or a reset, with its error."""
        self._add_ideal(program, instruction, qubits)
        if self._noise:
            self.add_error(program, instruction.label or instruction.name, qubits)

    def add_error(self, program: Program, label: str, qubits: tuple[int, ...]) -> None:
        """Add the noise model's error for the instruction with this label or name."""
        if self._noise and (error := self._noise(label, qubits)):
            self._append(program, error, qubits)

    def _defer_measurement(self, program: Program, qubit: int) -> None:
        self.add_error(program, "measure", (qubit,))
        copy, clbit = -1 - len(program.copies), program.measured.pop(qubit)
        program.copies[copy] = qubit
        program.join_core(qubit)
        program.core.append(Step(COPY, (qubit, copy)))
        if program.sources[clbit] == qubit:
            program.sources[clbit] = copy

    def _add_ideal(
        self, program: Program, instruction: CircuitInstruction, qubits: tuple[int, ...]
    ) -> None:
        name = instruction.name
        if instruction.is_standard_gate():
            key = (name, *instruction.params)
            if key not in self._channels:
                self._channels[key] = Channel(instruction.matrix[None])
            return self._append(program, self._channels[key], qubits)
        if name == "unitary" and (matrix := instruction.matrix) is not None:
            return self._append(program, self._channel(matrix[None]), qubits)
        if is_reset(instruction):
            return self._reset(program, qubits)
        if name == "delay":
            return None
        operation = instruction.operation
        if name == "kraus":
            return self._append(program, self._channel(np.array(operation.params)), qubits)
        # Aer knows which other instructions it runs whole, and so which errors they get.
        if (self._noise and name != "quantum_channel") or instruction.is_directive():
            raise _unsupported(name)
        if isinstance(operation, Initialize):
            self._reset(program, qubits)
            return self._append(program, self._preparation(operation), qubits)
        prepares = isinstance(operation, StatePreparation) and name == "state_preparation"
        if prepares and all(map(program.is_fresh, qubits)):
            return self._append(program, self._preparation(operation), qubits)
        small = len(qubits) <= _MAX_MATRIX_QUBITS
        has_matrix = small and isinstance(operation, Gate) and hasattr(operation, "__array__")
        if not has_matrix and getattr(operation, "definition", None) is not None:
            index_of = dict(zip(operation.definition.qubits, qubits, strict=True))
            for inner in operation.definition.data:
                if inner.name != "barrier":
                    self._add_ideal(program, inner, tuple(map(index_of.__getitem__, inner.qubits)))
            return None
        if not small or instruction.clbits:
            raise _unsupported(name)
        try:
            matrix = Operator(operation).data
        except QiskitError:
            raise _unsupported(name) from None
        return self._append(program, self._channel(matrix[None]), qubits)

    def _append(self, program: Program, channel: Channel, qubits: tuple[int, ...]) -> None:
        tails = program.tails
        if len(qubits) == 1:
            pair = tails[qubits[0]], channel
            if pair not in self._products:
                self._products[pair] = pair[0].then(channel)
            tails[qubits[0]] = self._products[pair]
        elif qubits:
            for qubit in qubits:
                program.join_core(qubit)
            program.core.append(Step(channel, qubits))

    def _reset(self, program: Program, qubits: Iterable[int]) -> None:
        for qubit in qubits:
            if qubit in program.in_core:
                self._append(program, RESET, (qubit,))
            else:
                program.tails[qubit] = IDENTITY

    def _channel(self, kraus: np.ndarray) -> Channel:
        kraus = np.asarray(kraus, complex)
        key = kraus.shape, kraus.tobytes()
        if key not in self._channels:
            self._channels[key] = Channel(kraus)
        return self._channels[key]

    def _preparation(self, operation: Any) -> Channel:
        values = operation.params
        if isinstance(values[0], str):
            vector = Statevector.from_label("".join(values)).data
        elif len(values) == 1:
            vector = Statevector.from_int(int(values[0].real), 2**operation.num_qubits).data
        else:
            vector = np.array(values, complex)
        if len(vector) > 2:
            return self._channel(vector[None, :, None])
        zero, one = vector
        return self._channel(np.array([[[zero, -one.conjugate()], [one, zero.conjugate()]]]))


def is_reset(step: CircuitInstruction) -> bool:
    """Whether a step is ``reset``, or one of IBM's, whose names start with ``reset_``."""
    if step.name.startswith("reset_"):
        return len(step.qubits) == 1 and step.operation.definition is None
    return step.name == "reset"


def _unsupported(name: str) -> UnsupportedCircuitError:
    return UnsupportedCircuitError(
        f"The instruction '{name}' is not a gate, a channel, a reset, a measurement, a condition "
        "or a loop. Transpile it into those, or use ReadoutSimulator."
    )
