"""The counts of every pair of qubits, from one pass over the shots."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.pauli import PREPARATION_VECTORS, digits
from ...core.shots import ShotTable

# The rows of a chunk: few enough for the cache, and for 16 bits or single precision to be exact.
_ROWS_AS_WORDS, _ROWS_AS_FLOATS = 2**15, 2**13
# From here on, counting the ones in words is faster than a matrix product: up to three times.
_LEAST_ROWS_FOR_WORDS = 2**13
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
        ones, both = np.empty(codes.shape), np.zeros((width * count) ** 2)
        for circuit, row in enumerate(letters):
            gram = _gram(table, circuit)
            ones[circuit] = gram.diagonal()
            slots = np.arange(width) * count + row
            # With flat indices, this is several times faster than indexing by rows and columns.
            np.add.at(both, np.add.outer(slots * width * count, slots).ravel(), gram.ravel())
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
    def rough_bloch_powers(self) -> np.ndarray:
        """`bloch_vectors` and their squares in single precision, for scans over all qubits."""
        return np.array([self.bloch_vectors, self.bloch_vectors**2], np.float32)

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
    by_words = table.weights is None and last - first >= _LEAST_ROWS_FOR_WORDS
    step, width = _ROWS_AS_WORDS if by_words else _ROWS_AS_FLOATS, table.width
    gram = np.zeros((width, width))
    for start in range(first, last, step):
        rows = slice(start, min(start + step, last))
        packed = table.packed[:, rows]
        if by_words:
            gram += _gram_by_words(packed, width)
        else:
            bits = _BITS_OF_BYTE.take(packed.T, axis=0).reshape(packed.shape[1], -1)[:, :width]
            weights = table.weights
            gram += (bits.T if weights is None else bits.T * weights[rows].astype(float)) @ bits
    return gram


def _gram_by_words(packed: np.ndarray, width: int) -> np.ndarray:
    """The same of ``packed[byte, row]``, by counting the ones in words of 64 rows."""
    padded = np.pad(packed, ((0, 0), (0, -packed.shape[1] % 64)))
    words = padded.view(np.uint64).reshape(8 * len(packed), -1)
    length = words.shape[1]
    # Transposing the 8 × 8 bits of each eight bytes leaves one qubit's bits in each row of words.
    for step, mask in (4, 0x0F0F0F0F0F0F0F0F), (2, 0x3333333333333333), (1, 0x5555555555555555):
        low, high = words.reshape(-1, 2, step * length).swapaxes(0, 1)
        swapped = (low >> step ^ high) & mask
        high ^= swapped
        low ^= swapped << step
    upper = np.zeros((width, width), np.uint16)
    for gap in range(width):
        ones = np.bitwise_count(words[: width - gap] & words[gap:width])
        ones.sum(1, np.uint16, upper.ravel()[gap :: width + 1][: width - gap])
    return np.maximum(upper, upper.T)
