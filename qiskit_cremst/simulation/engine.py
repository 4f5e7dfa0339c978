"""Exact samples of many circuits, with the work shared between them."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np
from qiskit.circuit import QuantumCircuit

from .blocks import Block, find_blocks
from .branching import sample_branches
from .detectors import DetectorSet, Flips
from .device import SimulatedDevice
from .draws import draw
from .programs import GateNoise, ProgramReader
from .states import IDENTITY, Channel, evolve
from .tables import distributions

_MAX_TABLE_QUBITS = 10
# About this many entries of a Pauli vector cost as much as one shot of branching.
_ENTRIES_PER_SHOT = 64


@dataclass(frozen=True, eq=False)
class _Layout:
    """What circuits have in common if they differ only in their tails."""

    blocks: list[Block]
    clbit_of: dict[int, int]
    num_bytes: int


@dataclass(frozen=True)
class Task:
    """A circuit that is ready to be sampled."""

    layout: _Layout
    tails: list[Channel]
    shots: int


class Engine:
    """The caches of one job."""

    def __init__(
        self, device: SimulatedDevice, flips: Flips | None = None, noise: GateNoise | None = None
    ) -> None:
        self._detectors = DetectorSet(device.model, flips)
        self._reader = ProgramReader(device.preparation_errors, noise)
        self._layouts: dict[Hashable, _Layout] = {}

    def prepare(self, circuit: QuantumCircuit, shots: int) -> Task:
        """Read a circuit without free parameters, or raise `UnsupportedCircuitError`."""
        program = self._reader.read(circuit)
        sources = program.sources
        key = tuple(program.core), tuple(sources.items()), circuit.num_qubits, circuit.num_clbits
        if (layout := self._layouts.get(key)) is None:
            blocks = find_blocks(program.core, self._detectors.reading(sources.values()))
            clbit_of = {qubit: clbit for clbit, qubit in sources.items()}
            layout = self._layouts[key] = _Layout(blocks, clbit_of, -(-circuit.num_clbits // 8))
        return Task(layout, program.tails, shots)


def sample(tasks: Sequence[Task], rng: np.random.Generator) -> list[np.ndarray]:
    """Each task's clbits as ``uint8[shots, bytes]``, packed as in a ``BitArray``."""
    batches = defaultdict(list)
    for task in tasks:
        batches[task.layout].append(task)
    samples = {layout: _sample_batch(layout, batch, rng) for layout, batch in batches.items()}
    return [next(samples[task.layout]) for task in tasks]


def _sample_batch(
    layout: _Layout, tasks: Sequence[Task], rng: np.random.Generator
) -> Iterator[np.ndarray]:
    spans = list(pairwise(accumulate((task.shots for task in tasks), initial=0)))
    packed = np.zeros((layout.num_bytes, spans[-1][1]), np.uint8)
    tails = dict(enumerate(zip(*(task.tails for task in tasks), strict=True)))
    # Members of a cluster that lie beyond the circuit's width stay in |0⟩.
    idle = (IDENTITY,) * len(tasks)
    for block in layout.blocks:
        variants = defaultdict(list)
        columns = [tails.get(qubit, idle) for qubit in block.qubits]
        for variant, span in zip(zip(*columns, strict=True), spans, strict=True):
            variants[variant].append(span)
        for qubits, outcomes in _sample_block(block, variants, packed.shape[1], rng):
            _write_bits(packed, outcomes, [layout.clbit_of.get(qubit) for qubit in qubits])
    return iter([np.ascontiguousarray(packed[::-1, start:stop].T) for start, stop in spans])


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
    if size <= _MAX_TABLE_QUBITS and 4**size <= _ENTRIES_PER_SHOT * max(shots / len(counts), 256):
        groups: list[Sequence[int]] = [block.qubits]
        outcomes = np.empty((1, shots), np.min_scalar_type(2**size - 1))
        tables = distributions(block, states, list(variants))
        samples = (draw(table, count, rng) for table, count in zip(tables, counts, strict=True))
    else:
        groups = [detector.qubits for detector in block.detectors]
        outcomes = np.empty((len(groups), shots), np.uint8)
        samples = (
            sample_branches(block, states, variant, count, rng)
            for variant, count in zip(variants, counts, strict=True)
        )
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
