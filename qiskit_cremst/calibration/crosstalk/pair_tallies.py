"""The counts of every pair of qubits, from one pass over the shots."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.pauli import PREPARATION_VECTORS, digits
from ...core.shots import ShotTable

# Small enough for the cache, and for single precision to count exactly.
_BITS_PER_CHUNK = 2**18
_PAIRS_PER_BLOCK = 2**16
# Looking bytes up is faster than unpacking and converting them.
_BITS_OF_BYTE = digits(np.arange(256), 2, 8).astype(np.float32)


@dataclass(frozen=True, eq=False)
class PairTallies:
    """Counts by qubit and by pair. A pair's *cells* are the combinations of its two preparations.

    Attributes:
        alphabet: The L preparation codes that occur.
        letters: ``[circuit, qubit]``, indices into ``alphabet``.
        shots: ``[circuit]``.
        ones: ``[circuit, qubit]``, how often each qubit read 1.
        both: ``[qubit, L, qubit, L]``, how often both read 1, in each cell.
    """

    alphabet: np.ndarray
    letters: np.ndarray
    shots: np.ndarray
    ones: np.ndarray
    both: np.ndarray

    @classmethod
    def of(cls, table: ShotTable, codes: np.ndarray) -> PairTallies:
        """Tally a table, given every circuit's preparation codes."""
        alphabet = np.unique(codes)
        letters = np.searchsorted(alphabet, codes)
        width, count = table.width, len(alphabet)
        ones, both = np.empty(codes.shape), np.zeros((width * count,) * 2)
        for circuit, row in enumerate(letters):
            gram = _gram(table, circuit)
            ones[circuit] = gram.diagonal()
            slots = np.arange(width) * count + row
            both[np.ix_(slots, slots)] += gram
        by_cell = both.reshape(width, count, width, count)
        return cls(alphabet, letters, table.shots.astype(float), ones, by_cell)

    @property
    def width(self) -> int:
        return self.letters.shape[1]

    @cached_property
    def indicators(self) -> np.ndarray:
        """``[circuit, qubit, L]``: 1 where a qubit has that preparation."""
        return np.eye(len(self.alphabet))[self.letters]

    @cached_property
    def bloch_vectors(self) -> np.ndarray:
        """``[axis, circuit, qubit]``: x, y and z of each preparation."""
        return np.ascontiguousarray(PREPARATION_VECTORS[self.alphabet, 1:].T[:, self.letters])

    @cached_property
    def squared_bloch_vectors(self) -> np.ndarray:
        return self.bloch_vectors**2

    def blocks(self) -> Iterator[PairBlock]:
        """All pairs, a few rows of the upper triangle at a time."""
        step = max(1, _PAIRS_PER_BLOCK // self.width)
        for start in range(0, self.width - 1, step):
            stop = min(start + step, self.width - 1)
            first, second = np.triu_indices(stop - start, 1, self.width - start)
            yield PairBlock(self, start, stop, first + start, second + start)


@dataclass(frozen=True, eq=False)
class PairBlock:
    """The pairs ``(first, second)`` whose first qubit lies from ``start`` up to ``stop``."""

    tallies: PairTallies
    start: int
    stop: int
    first: np.ndarray
    second: np.ndarray

    @property
    def both(self) -> np.ndarray:
        """``[pair, first's letter, second's letter]``."""
        return self.tallies.both[self.first, :, self.second, :]

    def cell_sums(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """``left[circuit, first] * right[circuit, second]``, summed over each cell's circuits."""
        indicators = self.tallies.indicators
        rows = (left[..., None] * indicators)[:, self.start : self.stop]
        columns = (right[..., None] * indicators)[:, self.start :]
        sums = np.tensordot(rows, columns, (0, 0))
        return sums[self.first - self.start, :, self.second - self.start, :]

    def counts(self) -> np.ndarray:
        """``[pair, cell, outcome]``, the first qubit least significant in cell and outcome."""
        ones, unit = self.tallies.ones, np.ones((1, 1))
        both, shots = self.both, self.cell_sums(self.tallies.shots[:, None], unit)
        first, second = self.cell_sums(ones, unit) - both, self.cell_sums(unit, ones) - both
        counts = np.stack([shots - first - second - both, first, second, both], axis=-1)
        return counts.swapaxes(1, 2).reshape(len(counts), -1, 4)


def _gram(table: ShotTable, circuit: int) -> np.ndarray:
    """``bitsᵀ bits`` of one circuit."""
    first, last = table.offsets[circuit : circuit + 2]
    step = max(_BITS_PER_CHUNK // table.width, 4096)
    gram = np.zeros((table.width, table.width))
    for start in range(first, last, step):
        rows = slice(start, min(start + step, last))
        bits = _BITS_OF_BYTE.take(table.packed[:, rows].T, axis=0)
        bits = bits.reshape(len(bits), -1)[:, : table.width]
        if table.weights is None:
            gram += bits.T @ bits
        else:
            gram += (bits.T * table.weights[rows].astype(float)) @ bits
    return gram
