"""Exact samples of many circuits, with the work shared between them."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import QuantumCircuit

from ...core.pauli import kron_rows, to_pauli
from ..noise.device import ClusterReadout, Flips, Readouts, SimulatedDevice
from ..noise.draws import draw
from .blocks import Block, find_blocks
from .branching import sample_branches
from .dynamic import DynamicTask, is_dynamic
from .measurements import plain, recorded_rounds
from .programs import GateNoise, ProgramReader, UnsupportedCircuitError
from .states import IDENTITY, Channel, Step, evolve

# The Pauli vector of this many qubits takes 8 MB.
_MAX_TABLE_QUBITS = 10
# About this many entries of a Pauli vector cost as much as one shot of branching.
_ENTRIES_PER_SHOT = 64
# Setting up the branches costs about as much as this many shots.
_OVERHEAD_SHOTS = 256
# 2 MB, which stays in a processor's cache.
_BATCH_ENTRIES = 2**18
# The probabilities of 0 and 1 from a qubit's ⟨I⟩ and ⟨Z⟩.
_POPULATIONS = np.array([[0.5, 0.5], [0.5, -0.5]])


class _Layout(NamedTuple):
    """What circuits have in common if they differ only in their tails: see `Program`."""

    core: tuple[Step, ...]
    sources: tuple[tuple[int, int], ...]
    copies: tuple[tuple[int, int], ...]
    num_qubits: int
    num_clbits: int


@dataclass(frozen=True)
class Task:
    """A circuit that is ready to be sampled. ``rounds`` are its `recorded_rounds`."""

    layout: _Layout
    tails: list[Channel]
    rounds: list[dict[int, int]]
    shots: int


class Engine:
    """The caches of one job."""

    def __init__(
        self, device: SimulatedDevice, flips: Flips | None = None, noise: GateNoise | None = None
    ) -> None:
        self._device = device
        self._readouts = Readouts(device.model, flips)
        self._reader = ProgramReader(device.preparation_errors, noise)

    def sample(
        self,
        circuits: Iterable[tuple[int, QuantumCircuit, int]],
        rng: np.random.Generator,
        *skipping: type[UnsupportedCircuitError],
    ) -> dict[int, np.ndarray]:
        """By key, the clbits ``uint8[shots, bytes]`` as in a ``BitArray``.

        Args:
            circuits: Each one's key, the circuit without free parameters, and its shots.
            rng: The source of random numbers.
            *skipping: An error that leaves a circuit out, and is not raised.
        """
        batches, samples = defaultdict[object, dict[int, Any]](dict), {}
        for key, circuit, shots in circuits:
            with suppress(*skipping):
                task = self._read(circuit, shots)
                batches[task.layout if isinstance(task, Task) else task][key] = task
        for batch in batches.values():
            with suppress(*skipping):
                samples.update(self._sample_batch(batch, rng))
        return samples

    def _read(self, circuit: QuantumCircuit, shots: int) -> Task | DynamicTask:
        circuit = plain(circuit)
        if is_dynamic(circuit.count_ops()):
            return DynamicTask(circuit, shots, self._device, self._reader, self._readouts)
        program = self._reader.read(circuit)
        sources, copies = tuple(program.sources.items()), tuple(program.copies.items())
        final = {qubit: clbit for clbit, qubit in sources if qubit not in program.copies}
        rounds = [final]
        if copies:
            copied = {clbit for clbit, qubit in sources if qubit in program.copies}
            earlier = recorded_rounds(circuit)[1:]
            rounds += [{q: c for q, c in read.items() if c in copied} for read in earlier]
        layout = _Layout(
            tuple(program.core), sources, copies, len(program.tails), circuit.num_clbits
        )
        return Task(layout, program.tails, rounds, shots)

    def _sample_batch(self, batch: dict[int, Any], rng: np.random.Generator) -> dict:
        """The same for tasks that share their states."""
        tasks = list(batch.values())
        if isinstance(tasks[0], DynamicTask):
            return {place: task.sample(rng) for place, task in batch.items()}
        layout, copies = tasks[0].layout, dict(tasks[0].layout.copies)
        read = [qubit for _, qubit in layout.sources]
        readouts = self._readouts.reading(qubit for qubit in read if qubit not in copies)
        readouts += [self._readouts.reading_copy(q, copies[q]) for q in read if q in copies]
        blocks = find_blocks(layout.core, readouts, sum(task.shots for task in tasks))
        samples = dict(zip(batch, _sample_blocks(blocks, tasks, rng), strict=True))
        for place, task in batch.items():
            self._device.disturb(samples[place], task.rounds, rng)
        return samples


def _sample_blocks(
    blocks: Sequence[Block], tasks: Sequence[Task], rng: np.random.Generator
) -> list[np.ndarray]:
    layout = tasks[0].layout
    clbit_of = {qubit: clbit for clbit, qubit in layout.sources}
    spans = list(pairwise(accumulate((task.shots for task in tasks), initial=0)))
    packed = np.zeros((-(-layout.num_clbits // 8), spans[-1][1]), np.uint8)
    tails = dict(enumerate(zip(*(task.tails for task in tasks), strict=True)))
    # Copies have no tails, nor have members of a cluster that lie beyond the circuit's width.
    idle = (IDENTITY,) * len(tasks)
    for block in blocks:
        variants = defaultdict(list)
        columns = [tails.get(qubit, idle) for qubit in block.qubits]
        for variant, span in zip(zip(*columns, strict=True), spans, strict=True):
            variants[variant].append(span)
        for qubits, outcomes in _sample_block(block, variants, packed.shape[1], rng):
            _write_bits(packed, outcomes, [clbit_of.get(qubit) for qubit in qubits])
    return [np.ascontiguousarray(packed[::-1, start:stop].T) for start, stop in spans]


def _sample_block(
    block: Block,
    variants: dict[tuple[Channel, ...], list[tuple[int, int]]],
    shots: int,
    rng: np.random.Generator,
) -> Iterator[tuple[Sequence[int], np.ndarray]]:
    """Groups of qubits with their outcomes ``[shots]``. Each variant fills its spans of shots."""
    states = [evolve(component.qubits, component.steps) for component in block.components]
    counts = [sum(stop - start for start, stop in spans) for spans in variants.values()]
    size = len(block.qubits)
    affordable = _ENTRIES_PER_SHOT * max(shots / len(counts), _OVERHEAD_SHOTS)
    if size <= _MAX_TABLE_QUBITS and 4**size <= affordable and not block.is_unfolded:
        groups: list[Sequence[int]] = [block.qubits]
        outcomes = np.empty((1, shots), np.min_scalar_type(2**size - 1))
        tables = _distributions(block, states, list(variants))
        samples = (draw(table, count, rng) for table, count in zip(tables, counts, strict=True))
    else:
        groups = [readout.qubits for readout in block.readouts]
        outcomes = np.empty((len(groups), shots), np.uint8)
        branched = sample_branches(block, states, list(variants), counts, rng)
        samples = (branched[:, start:stop] for start, stop in pairwise([0, *accumulate(counts)]))
    for spans, drawn in zip(variants.values(), samples, strict=True):
        used = 0
        for start, stop in spans:
            outcomes[:, start:stop] = drawn[..., used : used + stop - start]
            used += stop - start
    return zip(groups, outcomes, strict=True)


def _write_bits(packed: np.ndarray, outcomes: np.ndarray, clbits: Sequence[int | None]) -> None:
    # Bits that go to the same byte by the same shift move together.
    masks: dict[tuple[int, int], int] = defaultdict(int)
    for place, clbit in enumerate(clbits):
        if clbit is not None:
            masks[clbit // 8, clbit % 8 - place] |= 1 << place
    for (byte, shift), mask in masks.items():
        bits = outcomes & mask
        if shift > 0:
            bits *= 2**shift
        elif shift < 0:
            bits >>= -shift
        packed[byte] |= bits


def _distributions(
    block: Block, states: Sequence[np.ndarray], variants: Sequence[Sequence[Channel]]
) -> Iterator[np.ndarray]:
    """The Born probabilities ``[2^n]`` of each variant, with ``block.qubits[0]`` least significant.

    Args:
        block: The qubits and their clusters.
        states: Each component's state, as `evolve` gives it.
        variants: For each distribution, the tail of each of ``block.qubits``.
    """
    order = [qubit for component in block.components for qubit in component.qubits][::-1]
    vector = kron_rows([to_pauli(rows.T @ rows.conj()) for rows in states])
    axes = [order.index(qubit) for qubit in reversed(block.qubits)]
    vector = vector.reshape((4,) * len(order)).transpose(axes).reshape(1, -1)
    batch_size = max(1, _BATCH_ENTRIES // vector.size)
    for start in range(0, len(variants), batch_size):
        batch = variants[start : start + batch_size]
        values: np.ndarray = vector
        # Each product takes the last index and puts its result first, so the order comes round.
        for tails in zip(*batch, strict=True):
            matrices = np.array([tail.transfer_matrix for tail in tails])
            values = matrices @ values.reshape(len(values), -1, 4).swapaxes(1, 2)
        for readout in block.readouts:
            shares = _probabilities(values.reshape(-1, 4 ** len(readout.qubits)), readout)
            values = shares.reshape(len(batch), -1, shares.shape[1]).swapaxes(1, 2)
        yield from values.reshape(len(batch), -1).clip(0)


def _probabilities(vectors: np.ndarray, readout: ClusterReadout) -> np.ndarray:
    """``[row, outcome]`` for Pauli vectors ``[row, 4^n]``."""
    if not readout.is_classical:
        return vectors @ readout.pauli_response
    diagonal, populations = np.zeros(1, int), np.ones((1, 1))
    for _ in readout.qubits:
        diagonal = np.add.outer(4 * diagonal, [0, 3]).ravel()
        populations = np.kron(populations, _POPULATIONS)
    return vectors[:, diagonal] @ (populations @ readout.elements.T)
