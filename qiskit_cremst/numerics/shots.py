"""Measured bits, packed, for any number of circuits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np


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
        weights = None
        if any(table.weights is not None for table in tables):
            weights = np.concatenate([table.row_weights for table in tables])
        rows = np.concatenate([[0], *(np.diff(table.offsets) for table in tables)])
        packed = np.concatenate([table.packed for table in tables], axis=1)
        return cls(packed, weights, np.cumsum(rows), tables[0].width)

    @property
    def num_circuits(self) -> int:
        return len(self.offsets) - 1

    @property
    def row_weights(self) -> np.ndarray:
        """``weights``, with the ones written out."""
        return np.ones(self.packed.shape[1], np.int64) if self.weights is None else self.weights

    @cached_property
    def shots(self) -> np.ndarray:
        """The shots of each circuit."""
        if self.weights is None:
            return np.diff(self.offsets)
        return np.add.reduceat(self.weights, self.offsets[:-1])

    def circuits(self, start: int, stop: int) -> ShotTable:
        """A view of a range of circuits."""
        offsets = self.offsets[start : stop + 1]
        rows = slice(offsets[0], offsets[-1])
        weights = None if self.weights is None else self.weights[rows]
        return ShotTable(self.packed[:, rows], weights, offsets - offsets[0], self.width)

    def per_row(self, per_circuit: np.ndarray) -> np.ndarray:
        """Each circuit's entry, repeated for its rows."""
        return np.repeat(per_circuit, np.diff(self.offsets), axis=0)

    def outcomes(self, columns: Sequence[int]) -> np.ndarray:
        """Each row's outcome on up to 32 columns, with ``columns[0]`` least significant."""
        dtype = np.min_scalar_type(2 ** len(columns) - 1)
        outcomes = np.zeros(self.packed.shape[1], dtype)
        for column in reversed(columns):
            outcomes += outcomes
            outcomes += (self.packed[column // 8] & np.uint8(1 << column % 8)) != 0
        return outcomes

    def bits(self, start: int, stop: int) -> np.ndarray:
        """``uint8[stop - start, width]``: a range of rows, unpacked."""
        rows = np.ascontiguousarray(self.packed[:, start:stop].T)
        return np.unpackbits(rows, axis=1, count=self.width, bitorder="little")

    def tally(self, columns: Sequence[int], group_of_circuit: np.ndarray) -> np.ndarray:
        """``float64[groups, 2^len(columns)]``: outcome counts, pooled by groups of circuits."""
        size = 2 ** len(columns)
        cells = self.per_row(group_of_circuit.astype(np.intp) * size)
        cells += self.outcomes(columns)
        counts = np.bincount(cells, self.weights, (int(group_of_circuit.max()) + 1) * size)
        return counts.reshape(-1, size).astype(float, copy=False)
