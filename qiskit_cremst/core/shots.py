"""Measured bits, packed, for any number of circuits."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

# Rows are tallied in pieces, and into tables, that fit the processor's cache.
_CACHED_ROWS = 2**16
_MOST_BITS_IN_A_PASS = 12


@dataclass(frozen=True, eq=False)
class ShotTable:
    """Rows of measured bits, circuit after circuit. Every circuit has at least one row.

    Attributes:
        packed: ``uint8[ceil(width / 8), rows]``. Column k of a row, the bit of ``qubits[k]``, is
            ``packed[k // 8] >> k % 8 & 1``. Bytes come first so that reading one qubit is fast.
        weights: ``int64[rows]``, how often each row occurred, or ``None`` for once each.
        offsets: ``int64[circuits + 1]``. Circuit c has the rows from ``offsets[c]`` up to
            ``offsets[c + 1]``.
        width: The number of columns.
    """

    packed: np.ndarray
    weights: np.ndarray | None
    offsets: np.ndarray
    width: int

    @classmethod
    def concatenate(cls, tables: Sequence[ShotTable]) -> ShotTable:
        """The circuits of several tables of one width, in order."""
        if len(tables) == 1:
            return tables[0]
        weights = None
        if any(table.weights is not None for table in tables):
            weights = np.concatenate([table.row_weights for table in tables])
        rows = np.concatenate([[0], *(np.diff(table.offsets) for table in tables)])
        packed = np.concatenate([table.packed for table in tables], axis=1)
        return cls(packed, weights, np.cumsum(rows), tables[0].width)

    @property
    def num_circuits(self) -> int:
        return len(self.offsets) - 1

    @cached_property
    def row_weights(self) -> np.ndarray:
        """``weights``, with the ones written out."""
        return np.ones(self.packed.shape[1], np.int64) if self.weights is None else self.weights

    @cached_property
    def shots(self) -> np.ndarray:
        """The shots of each circuit."""
        if self.weights is None:
            return np.diff(self.offsets)
        return np.add.reduceat(self.weights, self.offsets[:-1])

    def split(self, lengths: Sequence[int]) -> list[ShotTable]:
        """Views of consecutive runs of circuits."""
        parts = []
        for start, stop in itertools.pairwise(np.cumsum([0, *lengths])):
            offsets = self.offsets[start : stop + 1]
            rows = slice(offsets[0], offsets[-1])
            weights = None if self.weights is None else self.weights[rows]
            parts.append(ShotTable(self.packed[:, rows], weights, offsets - offsets[0], self.width))
        return parts

    def select(self, kept: np.ndarray) -> ShotTable:
        """The circuits that ``bool[circuit]`` marks."""
        return self.take(np.flatnonzero(kept))

    def take(self, circuits: np.ndarray) -> ShotTable:
        """These circuits, in this order."""
        lengths = np.diff(self.offsets)[circuits]
        offsets = np.cumsum([0, *lengths])
        rows = np.arange(offsets[-1]) + np.repeat(self.offsets[circuits] - offsets[:-1], lengths)
        weights = None if self.weights is None else self.weights[rows]
        return ShotTable(self.packed.take(rows, axis=1), weights, offsets, self.width)

    def pooled(self, starts: np.ndarray) -> ShotTable:
        """One circuit for each run of circuits, which begin at these places."""
        return ShotTable(self.packed, self.weights, self.offsets[[*starts, -1]], self.width)

    def per_row(self, per_circuit: np.ndarray) -> np.ndarray:
        """Each circuit's entry, repeated for its rows."""
        return np.repeat(per_circuit, np.diff(self.offsets), axis=0)

    def outcomes(self, columns: Sequence[int], rows: slice = slice(None)) -> np.ndarray:
        """Each row's outcome on up to 32 columns, with ``columns[0]`` least significant."""
        packed = self.packed[:, rows]
        outcomes = np.zeros(packed.shape[1], np.min_scalar_type(2 ** len(columns) - 1))
        # Bits that come from the same byte by the same shift move together.
        masks: dict[tuple[int, int], int] = defaultdict(int)
        for place, column in enumerate(map(int, columns)):
            masks[column // 8, place - column % 8] |= 1 << column % 8
        for (byte, shift), mask in masks.items():
            bits = (packed[byte] & mask).astype(outcomes.dtype, copy=False)
            outcomes |= bits * 2**shift if shift >= 0 else bits >> -shift
        return outcomes

    def bits(self, start: int, stop: int) -> np.ndarray:
        """``uint8[stop - start, width]``: a range of rows, unpacked."""
        rows = np.ascontiguousarray(self.packed[:, start:stop].T)
        return np.unpackbits(rows, axis=1, count=self.width, bitorder="little")

    def mappings(self) -> list[dict[str, int]]:
        """Each circuit's counts by bitstring, with column 0 rightmost."""
        mappings = []
        for start, stop in itertools.pairwise(self.offsets):
            rows, row = np.unique(self.bits(start, stop)[:, ::-1], axis=0, return_inverse=True)
            counts = np.bincount(row, None if self.weights is None else self.weights[start:stop])
            keys = ((bits + ord("0")).tobytes().decode() for bits in rows)
            mappings.append(dict(zip(keys, map(int, counts), strict=True)))
        return mappings

    def tally(self, columns: Sequence[int]) -> np.ndarray:
        """``float64[circuit, 2^len(columns)]``: each circuit's outcome counts."""
        size = 2 ** len(columns)
        counts = np.zeros((self.num_circuits, size))
        for start in range(0, self.packed.shape[1], _CACHED_ROWS):
            rows = slice(start, start + _CACHED_ROWS)
            first, last = np.searchsorted(self.offsets[1:-1], [start, rows.stop - 1], side="right")
            lengths = np.diff(self.offsets[first : last + 2].clip(start, rows.stop))
            bases = np.arange(len(lengths)) * size
            cells = np.repeat(bases.astype(np.min_scalar_type(bases[-1] + size - 1)), lengths)
            cells += self.outcomes(columns, rows)
            weights = None if self.weights is None else self.weights[rows]
            found = np.bincount(cells, weights, len(lengths) * size)
            counts[first : last + 1] += found.reshape(-1, size)
        return counts

    def tallies(self, groups: Sequence[Sequence[int]]) -> Iterator[np.ndarray]:
        """`tally` for each group of columns. Where circuits are long, groups share a pass."""
        rows = self.packed.shape[1] // self.num_circuits
        most = min((rows // 8).bit_length(), _MOST_BITS_IN_A_PASS)
        passes: list[list[Sequence[int]]] = []
        for group in groups:
            if not passes or sum(map(len, passes[-1])) + len(group) > most:
                passes.append([])
            passes[-1].append(group)
        for shared in passes:
            counts = self.tally([column for group in shared for column in group])
            for group in shared:
                counts = counts.reshape(self.num_circuits, -1, 2 ** len(group))
                yield counts.sum(axis=1)
                counts = counts.sum(axis=2)
