r"""Means and variances over the shots of one basis, frame by frame.

Each of the R frames counts equally, whatever its shots :math:`n_r`, for only then do the error
terms cancel. With each frame's mean :math:`m_r` and sample variance :math:`s_r^2`,

.. math:: m = \sum_r m_r / R, \qquad \operatorname{var} m = \sum_r s_r^2 / (n_r R^2).
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ....core.pauli import is_flipped, is_reference
from ....core.rows import distinct_rows
from ....core.shots import ShotTable
from ....core.sparse import incidence
from .filters import Lookup

# So many single-precision numbers stay in the processor's cache.
_ENTRIES_AT_ONCE = 2**18
_LEAST_ROWS_AT_ONCE = 64
# A matrix product of all factors is the faster once this share of its entries is wanted.
_LEAST_GRAM_SHARE, _LEAST_GRAM_PAIRS = 0.02, 1000
# Each quadratic form costs about as much as a thirtieth of all products.
_MOST_FORMS = 30
# Among so many products, those of the same few neighbouring factors recur, and are taken once.
_LEAST_BLOCKED_PRODUCTS, _LEAST_BLOCKED_ROWS, _FACTORS_IN_A_BLOCK = 500, 5000, 7
# Such a shot and its frame fit one integer. Wider ones seldom repeat.
_MOST_COUNTED_BYTES = 5


Product = tuple[int, ...]


class Tabulated(tuple):
    """A function of a product's qubits that is no product, given by its ``values[row]``."""

    values: np.ndarray
    __hash__, __eq__ = object.__hash__, object.__eq__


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
        may_reorder: Whether sums may be taken in a quicker order, which changes their last digits.
        worth: The shots that would give the same variance if all frames had equally many.
    """

    may_reorder = False

    def __init__(self, table: ShotTable, codes: np.ndarray, circuits: np.ndarray) -> None:
        first, self._frame_of = distinct_rows(codes[circuits])
        self._table, self._circuits, self.codes = table, circuits, codes[circuits[first]]
        self.shots = np.bincount(self._frame_of, table.shots[circuits])
        self.are_references = bool(is_reference(self.codes)[0])
        self.worth = len(self.shots) ** 2 / np.sum(1 / self.shots)

    def counted(self) -> FramedShots:
        """With equal shots of a frame as one row, if that leaves far fewer."""
        (rows, frames), table = self.rows, self._table
        if len(table.packed) > _MOST_COUNTED_BYTES or table.weights is not None:
            return self
        keys = frames.astype(np.int64)
        for byte in table.packed:
            keys = keys << 8 | byte[rows]
        keys, weights = np.unique(keys, return_counts=True)
        if 2 * len(keys) > len(rows):
            return self
        shifts = 8 * np.arange(len(table.packed))[::-1, None]
        offsets = np.searchsorted(keys >> 8 * len(shifts), np.arange(len(self.codes) + 1))
        counted = ShotTable((keys >> shifts).astype(np.uint8), weights, offsets, table.width)
        return FramedShots(counted, self.codes, np.arange(len(self.codes)))

    @cached_property
    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Their places in the table, and each one's frame."""
        offsets = self._table.offsets
        lengths = np.diff(offsets)[self._circuits]
        shifts = offsets[self._circuits] - np.cumsum(lengths) + lengths
        return np.arange(lengths.sum()) + shifts.repeat(lengths), self._frame_of.repeat(lengths)

    def untwirled(self, columns: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """``bits[row, column]`` with the flips undone, and each row's weight in a mean."""
        (rows, frames), table, places = self.rows, self._table, np.array(columns)
        bits = table.packed[places // 8][:, rows].T >> (places % 8).astype(np.uint8) & 1
        weights = (1 if table.weights is None else table.weights[rows]) / self.shots[frames]
        return bits ^ is_flipped(self.codes[:, places])[frames], weights / len(self.shots)

    def moments(self, lookup: Lookup, products: Sequence[Product], mixing: Any) -> Moments:
        """Those of each product of factors, then those of the sparse ``mixing`` times them."""
        batches = _Batches(
            products, blocked=self.may_reorder and len(self.rows[0]) > _LEAST_BLOCKED_ROWS
        )
        order = np.concatenate([batches.order, len(products) + np.arange(mixing.shape[0])])
        mixing, used = mixing[:, batches.order].astype(np.float32), len(batches.factors)
        pairs = _Pairs.of(batches, mixing)
        sums = np.zeros((2, len(self.shots), len(order)))
        for chunk in self._chunks(lookup, batches, used // 16 if pairs else len(order) + used):
            found = pairs.sums(chunk) if pairs else _sums(chunk, batches.values(chunk), mixing)
            for frame, part in zip(chunk.frames, found, strict=True):
                sums[:, frame] += part
        means, squares = (sums / self.shots[:, None])[..., np.argsort(order)]
        # A frame of one shot has no sample variance; its square is an upper bound on average.
        squares -= means**2 * (self.shots > 1)[:, None]
        variances = 1 / np.maximum(self.shots - 1, 1) @ squares.clip(0) / len(self.shots) ** 2
        return Moments(means.T, variances)

    def covariance(self, lookup: Lookup, products: Sequence[Product], mixing: Any) -> np.ndarray:
        """That of the means of ``mixing`` times the products."""
        means = self.moments(lookup, products, mixing).by_frame[len(products) :]
        batches = _Batches(products)
        mixing, matrix = mixing[:, batches.order], np.zeros((len(means), len(means)))
        shares = 1 / (self.shots * np.maximum(self.shots - 1, 1) * len(self.shots) ** 2)
        # A matrix product is fast only on many rows at once.
        for chunk in self._chunks(lookup, batches, min(len(products), _LEAST_ROWS_AT_ONCE * 8)):
            frames = np.repeat(chunk.frames, np.diff([*chunk.starts, chunk.values.shape[1]]))
            centered = mixing @ batches.values(chunk) - means[:, frames] * (self.shots[frames] > 1)
            centered *= np.sqrt(shares[frames] * (1 if chunk.weights is None else chunk.weights))
            matrix += centered @ centered.T
        return matrix

    def _chunks(self, lookup: Lookup, batches: _Batches, height: int) -> Iterator[_Chunk]:
        table, used = self._table, np.searchsorted(lookup.factors, batches.factors)
        first, cluster_of = distinct_rows(lookup.columns[used] + 1)
        columns = lookup.columns[used][first]
        real, sizes = columns >= 0, np.count_nonzero(columns >= 0, axis=1)
        flips = (is_flipped(self.codes)[:, columns] * real) @ 2 ** np.arange(columns.shape[1])
        bases = ((flips << sizes)[:, cluster_of] + lookup.starts[used]).T
        bit_places = [
            (held, column[held] // 8, (1 << column[held, None] % 8).astype(np.uint8))
            for column, held in zip(columns.T, real.T, strict=True)
        ]
        all_rows, frame_of = self.rows
        step = max(_ENTRIES_AT_ONCE // max(height, 1), _LEAST_ROWS_AT_ONCE)
        for start in range(0, len(all_rows), step):
            rows = all_rows[places := slice(start, start + step)]
            packed = table.packed.take(rows, axis=1)
            outcomes = np.zeros((len(columns), len(rows)), np.uint8)
            for place, (held, byte, mask) in enumerate(bit_places):
                # Multiplying bytes is vectorised, and shifting them is not.
                is_set = (packed[byte] & mask).astype(bool)
                outcomes[held] |= is_set.view(np.uint8) * np.uint8(2**place)
            starts = np.flatnonzero(np.diff(frame_of[places], prepend=-1))
            frames = frame_of[places][starts]
            slots = np.repeat(bases[:, frames], np.diff(starts, append=len(rows)), axis=1)
            slots += outcomes[cluster_of]
            weights = None if table.weights is None else table.weights[rows].astype(float)
            yield _Chunk(places, frames, starts, lookup.values.take(slots, mode="clip"), weights)


class _Chunk(NamedTuple):
    """Some rows: the frame and start of each run in them, ``values[factor, row]`` and weights."""

    places: slice
    frames: np.ndarray
    starts: np.ndarray
    values: np.ndarray
    weights: np.ndarray | None

    def runs(self) -> Iterator[slice]:
        return map(slice, self.starts, [*self.starts[1:], None])


class _Batches:
    """Products in the ``order`` of their number of factors, as places in ``factors``."""

    def __init__(self, products: Sequence[Product], *, blocked: bool = False) -> None:
        self.factors = np.unique(np.fromiter(itertools.chain.from_iterable(products), np.intp))
        self.tabulated = [p.values for p in products if isinstance(p, Tabulated)]
        self.blocks, known = None, self.factors
        if blocked and len(products) >= _LEAST_BLOCKED_PRODUCTS and not self.tabulated:
            block_of = {f: k // _FACTORS_IN_A_BLOCK for k, f in enumerate(self.factors.tolist())}
            parts = [[tuple(g) for _, g in itertools.groupby(p, block_of.get)] for p in products]
            distinct = sorted({part for own in parts for part in own}, key=len)
            if 2 * len(distinct) < len(products):
                self.blocks, known = _Batches(distinct), np.arange(len(distinct))
                place = {part: index for index, part in enumerate(distinct)}
                products = [tuple(map(place.__getitem__, own)) for own in parts]
        last = np.iinfo(np.intp).max
        arities = np.array([last if isinstance(p, Tabulated) else len(p) for p in products])
        self.order = np.argsort(arities, kind="stable")
        self.members = [
            np.searchsorted(known, [products[p] for p in np.flatnonzero(arities == arity).tolist()])
            for arity in np.unique(arities[arities < last])
        ]

    def values(self, chunk: _Chunk) -> np.ndarray:
        """``[product, row]``."""
        factors, blocks = self.blocks.values(chunk) if self.blocks else chunk.values, []
        for batch in self.members:
            blocks.append(factors[batch[:, 0]])
            for others in batch.T[1:]:
                blocks[-1] *= factors[others]
        blocks += [values[None, chunk.places] for values in self.tabulated]
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)


def _sums(chunk: _Chunk, values: np.ndarray, mixing: Any) -> np.ndarray:
    """``[run, 2, quantity]``: the sums of the values and of their squares."""
    weights = chunk.weights
    blocks = [values, mixing @ values]
    found = np.empty((len(chunk.starts), 2, len(values) + mixing.shape[0]))
    for run, rows in enumerate(chunk.runs()):
        for block, quantities in zip(blocks, np.s_[: len(values), len(values) :], strict=True):
            weighted = block[:, rows] if weights is None else block[:, rows] * weights[rows]
            found[run, 0, quantities] = weighted @ np.ones(weighted.shape[1], weighted.dtype)
            found[run, 1, quantities] = np.vecdot(weighted, block[:, rows])
    return found


class _Pairs:
    """`_sums` for very many products of at most two factors g, from the Gram matrix of (g, g², 1).

    That holds the square of any sum on two factors, such as a connected correlator. A wider sum is
    a quadratic form of the factors.
    """

    def __init__(self, batches: _Batches, mixing: Any) -> None:
        self._count = one = len(batches.factors)
        padded = [
            np.pad(b, ((0, 0), (0, 2 - b.shape[1])), constant_values=one) for b in batches.members
        ]
        self._first, self._second = first, second = np.concatenate(padded).T
        self._mixing, lengths = mixing, np.diff(mixing.indptr)
        on = abs(mixing) @ incidence(np.column_stack([first, second]), one + 1)[:, :one]
        self._wide = np.flatnonzero(np.diff(on.tocsr().indptr) > 2)
        lengths[self._wide] = 0
        # Each pair of entries of a narrow sum gives a monomial of at most two factors.
        self._row = np.repeat(np.arange(len(lengths)), lengths**2)
        place = np.arange(len(self._row)) - np.repeat(
            np.cumsum(lengths**2) - lengths**2, lengths**2
        )
        entries = mixing.indptr[self._row] + np.array(np.divmod(place, lengths[self._row]))
        self._sizes, products = mixing.data[entries].prod(axis=0), mixing.indices[entries]
        letters = np.sort(np.concatenate([first[products], second[products]]), axis=0)
        low = letters[0]
        high = np.where((letters != low) & (letters < one), letters, one).min(axis=0)
        self._cells = tuple(
            np.where((k < one) & ((letters == k).sum(axis=0) > 1), one + 1 + k, k)
            for k in (low, high)
        )

    @classmethod
    def of(cls, batches: _Batches, mixing: Any) -> _Pairs | None:
        """``None`` unless that is the faster way."""
        if batches.tabulated or batches.blocks or batches.members[-1].shape[1] != 2:
            return None
        least = max(_LEAST_GRAM_PAIRS, _LEAST_GRAM_SHARE * len(batches.factors) ** 2)
        pairs = cls(batches, mixing) if len(batches.members[-1]) >= least else None
        return pairs if pairs and len(pairs._wide) <= _MOST_FORMS else None

    def sums(self, chunk: _Chunk) -> Iterator[np.ndarray]:
        """``[2, quantity]`` for each run."""
        first, second, one = self._first, self._second, self._count
        factors = np.vstack([chunk.values, np.ones_like(chunk.values[:1])])
        for rows in chunk.runs():
            root = np.float32(1) if chunk.weights is None else np.sqrt(chunk.weights[rows])
            low, high = (factors[:, rows] ** power * root for power in (1, 2))
            plain, squared = low @ low.T, high @ high.T
            found = np.array([plain[first, second], squared[first, second]])
            squares = np.zeros(self._mixing.shape[0])
            if len(self._row):
                mixed = low @ high.T
                gram = np.block([[plain, mixed], [mixed.T, squared]]).astype(float)
                squares = np.bincount(self._row, self._sizes * gram[self._cells], len(squares))
            for row in self._wide:
                form = np.zeros((one + 1, one + 1), np.float32)
                form[first, second] = self._mixing[[row]].toarray()[0]
                squares[row] = np.sum(
                    np.sum(form @ factors[:, rows] * low, axis=0, dtype=float) ** 2
                )
            yield np.hstack([found, [self._mixing @ found[0].astype(float), squares]])
