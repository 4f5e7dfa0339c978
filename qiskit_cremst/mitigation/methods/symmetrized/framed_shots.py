r"""Means and variances over the shots of one basis, frame by frame.

Each of the R frames counts equally, whatever its shots :math:`n_r`, for only then do the unwanted
Paulis cancel. With each frame's mean :math:`m_r` and sample variance :math:`s_r^2`,

.. math:: m = \sum_r m_r / R, \qquad \operatorname{var} m = \sum_r s_r^2 / (n_r R^2).
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ....core.pauli import is_flipped
from ....core.rows import distinct_rows
from ....core.shots import ShotTable
from .leaks import Leaks

# So many single-precision numbers stay in the processor's cache.
_ENTRIES_AT_ONCE = 2**18
_LEAST_ROWS_AT_ONCE = 64
# A matrix product of all factors is the faster once this share of its entries is wanted.
_LEAST_GRAM_SHARE, _LEAST_GRAM_PAIRS = 0.02, 1000


@dataclass(frozen=True, eq=False)
class Lookup:
    """One shot's value of some factors.

    Attributes:
        columns: ``[factor, place]``, the columns of each one's cluster, padded with -1.
        starts: ``[factor]``, where its table begins.
        values: The tables of `Filters.table`, one after another.
        leaks: Those of all factors, one after another.
        leak_starts: ``[factor]``, where its leaks begin.
    """

    columns: np.ndarray
    starts: np.ndarray
    values: np.ndarray
    leaks: Leaks
    leak_starts: np.ndarray

    @classmethod
    def of(
        cls, columns: Sequence[Sequence[int]], tables: Sequence[np.ndarray], leaks: Sequence[Leaks]
    ) -> Lookup:
        most = max(map(len, columns))
        padded = np.array([[*cluster, *[-1] * (most - len(cluster))] for cluster in columns])
        starts = np.cumsum([0, *map(len, tables)])[:-1]
        leak_starts = np.cumsum([0, *(len(part.weights) for part in leaks)])[:-1]
        values = np.concatenate(tables).astype(np.float32)
        return cls(padded, starts, values, Leaks.joined(leaks), leak_starts)


@dataclass(frozen=True, eq=False)
class Moments:
    """``by_frame[quantity, frame]``, the means, and the ``variances`` of the mean over frames."""

    by_frame: np.ndarray
    variances: np.ndarray

    @property
    def means(self) -> np.ndarray:
        return self.by_frame.mean(axis=1)

    def __getitem__(self, quantities: Any) -> Moments:
        return Moments(self.by_frame[quantities], self.variances[quantities])


class FramedShots:
    """Some circuits of a table, which differ only in their frames. Equal ones are pooled.

    Attributes:
        codes: ``[frame, column]``.
        shots: ``[frame]``.
        worth: The shots that would give the same variance if all frames had equally many.
    """

    def __init__(self, table: ShotTable, codes: np.ndarray, circuits: np.ndarray) -> None:
        first, self._frame_of = distinct_rows(codes[circuits])
        self._table, self._circuits, self.codes = table, circuits, codes[circuits[first]]
        self.shots = np.bincount(self._frame_of, table.shots[circuits])
        self.worth = len(self.shots) ** 2 / np.sum(1 / self.shots)

    def moments(self, lookup: Lookup, products: Sequence[Sequence[int]], mixing: Any) -> Moments:
        """Those of each product of factors, then those of the sparse ``mixing`` times them."""
        arities = np.fromiter(map(len, products), np.intp)
        batches = [np.flatnonzero(arities == arity) for arity in np.unique(arities)]
        members = [np.array([products[place] for place in batch.tolist()]) for batch in batches]
        used = np.unique(np.concatenate([batch.ravel() for batch in members]))
        members = [np.searchsorted(used, batch) for batch in members]
        order = np.concatenate([*batches, len(products) + np.arange(mixing.shape[0])])
        mixing = mixing[:, order[: len(products)]].astype(np.float32)
        pairs = max(_LEAST_GRAM_PAIRS, _LEAST_GRAM_SHARE * len(used) ** 2)
        by_gram = not mixing.shape[0] and arities.max() == 2 and len(batches[-1]) >= pairs

        sums = np.zeros((2, len(self.shots), len(order)))
        height = len(used) // 16 if by_gram else len(order) + len(used)
        for frames, starts, factors, weights in self._chunks(lookup, used, height):
            found: Iterable[np.ndarray]
            if by_gram:
                found = _gram_sums(factors, members, starts, weights)
            else:
                found = _sums(factors, members, mixing, starts, weights)
            for frame, part in zip(frames, found, strict=True):
                sums[:, frame] += part
        means, squares = (sums / self.shots[:, None])[..., np.argsort(order)]
        # A frame of one shot has no sample variance; its square is an upper bound on average.
        squares -= means**2 * (self.shots > 1)[:, None]
        variances = 1 / np.maximum(self.shots - 1, 1) @ squares.clip(0) / len(self.shots) ** 2
        return Moments(means.T, variances)

    def _chunks(
        self, lookup: Lookup, used: np.ndarray, height: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray | None]]:
        """Runs of rows: their frames and starts, ``values[factor, row]``, and the rows' weights."""
        table = self._table
        first, cluster_of = distinct_rows(lookup.columns[used] + 1)
        columns = lookup.columns[used][first]
        real, sizes = columns >= 0, np.count_nonzero(columns >= 0, axis=1)
        flips = (is_flipped(self.codes)[:, columns] * real) @ 2 ** np.arange(columns.shape[1])
        bases = ((flips << sizes)[:, cluster_of] + lookup.starts[used]).T
        bit_places = [
            (held, column[held] // 8, (1 << column[held, None] % 8).astype(np.uint8))
            for column, held in zip(columns.T, real.T, strict=True)
        ]
        lengths = np.diff(table.offsets)[self._circuits]
        ends = np.cumsum(lengths)
        step = max(_ENTRIES_AT_ONCE // max(height, 1), _LEAST_ROWS_AT_ONCE)
        for start in range(0, ends[-1], step):
            places = np.arange(start, min(start + step, ends[-1]))
            circuit = np.searchsorted(ends, places, side="right")
            rows = places + (table.offsets[self._circuits] - ends + lengths)[circuit]
            packed = table.packed.take(rows, axis=1)
            outcomes = np.zeros((len(columns), len(rows)), np.uint8)
            for place, (held, byte, mask) in enumerate(bit_places):
                # Multiplying bytes is vectorised, and shifting them is not.
                is_set = (packed[byte] & mask).astype(bool)
                outcomes[held] |= is_set.view(np.uint8) * np.uint8(2**place)
            starts = np.flatnonzero(np.diff(circuit, prepend=-1))
            frames = self._frame_of[circuit[starts]]
            slots = np.repeat(bases[:, frames], np.diff(starts, append=len(rows)), axis=1)
            slots += outcomes[cluster_of]
            weights = None if table.weights is None else table.weights[rows].astype(float)
            yield frames, starts, lookup.values.take(slots, mode="clip"), weights


def _sums(
    factors: np.ndarray,
    members: list[np.ndarray],
    mixing: Any,
    starts: np.ndarray,
    weights: np.ndarray | None,
) -> np.ndarray:
    """``[run, 2, quantity]``: the sums of the values and of their squares."""
    blocks = []
    for batch in members:
        blocks.append(factors[batch[:, 0]])
        for others in batch.T[1:]:
            blocks[-1] *= factors[others]
    values = blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
    blocks = [values, mixing @ values]
    found = np.empty((len(starts), 2, len(values) + mixing.shape[0]))
    for run, rows in enumerate(map(slice, starts, [*starts[1:], None])):
        for block, quantities in zip(blocks, np.s_[: len(values), len(values) :], strict=True):
            weighted = block[:, rows] if weights is None else block[:, rows] * weights[rows]
            found[run, 0, quantities] = weighted @ np.ones(weighted.shape[1], weighted.dtype)
            found[run, 1, quantities] = np.vecdot(weighted, block[:, rows])
    return found


def _gram_sums(
    factors: np.ndarray, members: list[np.ndarray], starts: np.ndarray, weights: np.ndarray | None
) -> Iterator[np.ndarray]:
    """`_sums` for very many products of two factors, and any single ones."""
    factors = np.vstack([factors, np.ones_like(factors[:1])])
    first = np.concatenate([batch[:, 0] for batch in members])
    second = np.concatenate([*(np.full(len(b), -1) for b in members[:-1]), members[-1][:, 1]])
    for rows in map(slice, starts, [*starts[1:], None]):
        root = np.float32(1) if weights is None else np.sqrt(weights[rows])
        powers = (factors[:, rows] ** power * root for power in (1, 2))
        yield np.array([(block @ block.T)[first, second] for block in powers])
