"""Dynamic circuits, as actions on `Trajectories` in an order that holds few qubits at once.

Aer lacks indices, shifts and Boolean variables, and cannot misread a bit by its neighbours before a
condition reads it. Here a condition sets a flag for each block, and the block's steps are taken by
the shots with that flag. So each step waits only for its own past light cone, as in `blocks`.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import CASE_DEFAULT, CircuitInstruction, Clbit, QuantumCircuit
from qiskit.circuit.classical import expr

from ...execution.circuits.measurements import classical_wires, in_rounds, is_measurement, variables
from ..noise.device import ClusterReadout, Readouts, SimulatedDevice, discarding
from ..noise.draws import draw_from_rows
from .blocks import connected, light_cone_order
from .measurements import split_measurements
from .programs import ProgramReader, UnsupportedCircuitError
from .states import RESET
from .trajectories import Taken, Trajectories

# Each shot may need a state of its own. Shots run in batches of this many amplitudes, 32 MB.
_BATCH_QUBITS = 21
MAX_DYNAMIC_QUBITS = 20
_CLASSICAL_STEPS = {"if_else", "switch_case", "for_loop", "while_loop", "store"}


def is_dynamic(names: Iterable[str]) -> bool:
    """Whether a circuit of such steps computes with its bits, or has a second detector."""
    return any(name in _CLASSICAL_STEPS or name.startswith("measure_") for name in names)


class _Action(NamedTuple):
    """``run`` is for the shots with the flag ``guard``. ``drops`` if it frees its qubits."""

    run: Callable[[Trajectories, Taken], object]
    qubits: Sequence[int]
    classical: Sequence[Hashable]
    guard: Hashable
    drops: bool = False


class DynamicTask:
    """An unwrapped dynamic circuit without free parameters, ready to be sampled."""

    def __init__(
        self,
        circuit: QuantumCircuit,
        shots: int,
        device: SimulatedDevice,
        reader: ProgramReader,
        readouts: Readouts,
    ) -> None:
        self._actions: list[_Action] = []
        self._device, self._reader, self._readouts = device, reader, readouts
        self._program = reader.start(circuit.num_qubits)
        body, final = split_measurements(circuit)
        index_of = {b: k for bits in (circuit.qubits, circuit.clbits) for k, b in enumerate(bits)}
        self._block(body, index_of, None)
        clbit_of = {index_of[step.qubits[0]]: index_of[step.clbits[0]] for step in final}
        for readout in readouts.reading(clbit_of):
            self._read_last(readout, clbit_of)
        crosstalk = lambda state, _: device.disturb(state.packed, [clbit_of], state.rng)  # noqa: E731
        self._add(crosstalk, (), None, list(clbit_of.values()))
        self._shots, self._num_clbits = shots, circuit.num_clbits
        self._actions, self._width = _in_order(self._actions)
        if self._width > MAX_DYNAMIC_QUBITS:
            raise UnsupportedCircuitError(
                f"This dynamic circuit holds {self._width} qubits at once, past the limit of "
                f"{MAX_DYNAMIC_QUBITS}. Entangle fewer qubits, or use ReadoutSimulator."
            )

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        """The clbits ``uint8[shots, bytes]``, as in a ``BitArray``."""
        size, batches = 2 ** (_BATCH_QUBITS - self._width), []
        for start in range(0, self._shots, size):
            state = Trajectories(min(size, self._shots - start), self._num_clbits, rng)
            _run(self._actions, state)
            batches.append(state.packed)
        return np.concatenate(batches)

    def _block(self, block: QuantumCircuit, index_of: Mapping[Any, int], guard: Hashable) -> None:
        steps = list(block.data)
        for places in in_rounds(block):
            read: dict[int, tuple[str, int]] = {}
            for step in map(steps.__getitem__, places):
                qubits = tuple(index_of[qubit] for qubit in step.qubits)
                if is_measurement(step):
                    read[qubits[0]] = step.name, index_of[step.clbits[0]]
                    self._measure(qubits[0], *read[qubits[0]], guard)
                elif step.name in _CLASSICAL_STEPS:
                    self._classical(step, qubits, index_of, guard)
                elif step.name != "barrier":
                    self._reader.add(self._program, step, qubits)
            for group in connected(self._device.linked(read)):
                part = {qubit: read[qubit] for qubit in group}
                self._add(partial(self._misread, part), (), guard, [c for _, c in part.values()])

    def _measure(self, qubit: int, name: str, clbit: int, guard: Hashable) -> None:
        own = name in self._device.instruction_models
        flips = (discarding(qubit) if own else self._readouts.reading_copy(qubit, qubit)).elements

        def measure(state: Trajectories, taken: Taken) -> None:
            found = state.collapse(qubit, taken)
            state.write([clbit], draw_from_rows(flips.T, found, state.rng), taken)

        self._reader.add_error(self._program, name, (qubit,))
        self._add(measure, [qubit], guard, [clbit], drops=guard is None)
        if name.startswith("measure_reset"):
            self._program.tails[qubit] = RESET

    def _misread(self, read: dict[int, tuple[str, int]], state: Trajectories, taken: Taken) -> None:
        packed = state.packed if taken is None else state.packed[taken]
        self._device.misread(packed, read, state.rng)
        if taken is not None:
            state.packed[taken] = packed

    def _read_last(self, readout: ClusterReadout, clbit_of: Mapping[int, int]) -> None:
        clbits = [clbit_of.get(qubit) for qubit in readout.qubits]
        run = lambda state, _: state.write(clbits, state.read(readout))  # noqa: E731
        self._add(run, readout.qubits, None, [c for c in clbits if c is not None], drops=True)

    def _classical(
        self,
        step: CircuitInstruction,
        qubits: Sequence[int],
        index_of: Mapping[Any, int],
        guard: Hashable,
    ) -> None:
        operation = step.operation
        wires = [*(index_of[clbit] for clbit in classical_wires(step)), *variables(step)]
        if step.name == "store":
            return self._add(partial(_store, operation, index_of), (), guard, wires)

        def enter(block: QuantumCircuit, flag: Hashable) -> None:
            inner = (*block.qubits, *block.clbits)
            outer = (index_of[bit] for bit in (*step.qubits, *step.clbits))
            self._block(block, {**index_of, **dict(zip(inner, outer, strict=True))}, flag)
            self._flush(qubits, flag)

        self._flush(qubits, guard)
        if step.name == "for_loop":
            turns, counter, body = operation.params
            for turn in turns:
                enter(body.assign_parameters({counter: turn}) if body.parameters else body, guard)
            return None
        flags = [object() for _ in operation.blocks]
        decide, start = partial(_decide, operation, index_of, flags), len(self._actions)
        self._add(decide, (), guard, [*wires, *flags])
        for block, flag in zip(operation.blocks, flags, strict=True):
            enter(block, flag)
        if step.name == "while_loop":
            loop = partial(_loop, decide, flags[0], self._actions[start + 1 :])
            self._actions[start:] = [_Action(loop, qubits, wires, guard)]
        return None

    def _add(
        self,
        run: Callable[[Trajectories, Taken], object],
        qubits: Sequence[int],
        guard: Hashable,
        classical: Sequence[Hashable],
        drops: bool = False,
    ) -> None:
        self._flush(qubits, guard)
        self._actions.append(_Action(run, qubits, classical, guard, drops))

    def _flush(self, qubits: Iterable[int], guard: Hashable) -> None:
        """Turn the gates read so far into actions, with the one-qubit gates of these qubits."""
        for qubit in qubits:
            if qubit < len(self._program.tails):
                self._program.join_core(qubit)
        for channel, targets in self._program.core:
            self._actions.append(
                _Action(partial(_gate, channel.kraus, targets), targets, (), guard)
            )
        self._program.core.clear()


def _gate(kraus: np.ndarray, qubits: Sequence[int], state: Trajectories, taken: Taken) -> None:
    state.apply(kraus, qubits, taken)


def _trace_out(qubit: int, state: Trajectories, taken: Taken) -> None:
    state.collapse(qubit, taken)


def _store(store: Any, index_of: Mapping[Clbit, int], state: Trajectories, taken: Taken) -> None:
    place, value = store.lvalue, state.evaluate(store.rvalue, index_of)
    if isinstance(place, expr.Index):
        whole, shift = (state.evaluate(part, index_of) for part in (place.target, place.index))
        place, value = place.target, whole ^ ((whole >> shift & 1) ^ value) << shift
    if place.standalone:
        kept = state.evaluate(place, index_of)
        state.values[place] = value if taken is None else np.where(taken, value, kept)
    else:
        clbits = [place.var] if isinstance(place.var, Clbit) else place.var
        state.write([index_of[clbit] for clbit in clbits], value, taken)


def _decide(
    operation: Any,
    index_of: Mapping[Clbit, int],
    flags: Sequence[Hashable],
    state: Trajectories,
    taken: Taken,
) -> None:
    """Give each shot the flag of the first block whose case it meets."""
    cases: list[tuple]
    if operation.name == "switch_case":
        subject, cases = operation.target, [labels for labels, _ in operation.cases_specifier()]
    elif isinstance(operation.condition, tuple):
        subject, cases = operation.condition[0], [(operation.condition[1],), (CASE_DEFAULT,)]
    else:
        subject, cases = operation.condition, [(1,), (CASE_DEFAULT,)]
    values = state.evaluate(expr.lift(subject), index_of)
    left = np.ones(len(values), bool) if taken is None else taken
    for flag, labels in zip(flags, cases, strict=False):
        meets = CASE_DEFAULT in labels or np.any([values == int(label) for label in labels], axis=0)
        state.values[flag] = left & meets
        left = left & ~state.values[flag]


def _loop(
    decide: Callable, flag: Hashable, body: list[_Action], state: Trajectories, taken: Taken
) -> None:
    decide(state, taken)
    while state.values[flag].any():
        _run(body, state)
        decide(state, state.values[flag])


def _run(actions: Iterable[_Action], state: Trajectories) -> None:
    for action in actions:
        action.run(state, state.values.get(action.guard))


def _in_order(actions: list[_Action]) -> tuple[list[_Action], int]:
    """The actions, with unmeasured qubits traced out, and the most qubits that they then hold."""
    ends = {qubit: action.drops for action in actions for qubit in action.qubits}
    for qubit in (qubit for qubit, dropped in ends.items() if not dropped):
        actions.append(_Action(partial(_trace_out, qubit), [qubit], (), None, drops=True))
    latest: dict[Hashable, int] = {}
    bit_of, bits, parents, masks = dict[int, int](), count(), [], []
    for place, action in enumerate(actions):
        wires = [*(("qubit", qubit) for qubit in action.qubits), *action.classical]
        parents.append({latest[wire] for wire in (*wires, action.guard) if wire in latest})
        latest.update(dict.fromkeys(wires, place))
        # A qubit that is used again after it was freed counts as another.
        bit_of |= {qubit: 1 << next(bits) for qubit in action.qubits if qubit not in bit_of}
        masks.append(sum(map(bit_of.pop if action.drops else bit_of.__getitem__, action.qubits)))
    freeing = [place for place, action in enumerate(actions) if action.drops]
    order, width = light_cone_order(parents, masks, freeing, search=True)
    return [actions[place] for place in order], width
