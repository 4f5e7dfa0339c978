"""Local search for a family with few rows that separates every set of t columns."""

from collections.abc import Iterator
from math import comb

import numpy as np

from .geometry import Geometry, column_sets, sets_by_column

# The search holds one bit for each row, point and set of t - 1 columns.
_MAX_STEMS = 700_000

# A repair ends after a count of steps, not a time, so that a seed has one result.
_MAX_STEPS = 4_000
_MAX_STEM_VISITS = 800_000_000
_TABU_STEPS = 3
_TEMPERATURE = 0.5
_FORBIDDEN = 2**30


def can_search(num_columns: int, strength: int) -> bool:
    """Whether the search fits in memory and takes seconds."""
    return comb(num_columns, strength - 1) <= _MAX_STEMS


def search_family(geometry: Geometry, start: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Repair ``start``, with more rows if need be, then drop rows while repairs succeed."""
    search = _Search(geometry, start, rng)
    while not search.repair():
        search.add_random_row()
    complete = search.family.copy()
    # If the start needed more rows, one row less has already failed.
    while 1 < len(complete) <= len(start):
        search.drop_weakest_row()
        if not search.repair():
            break
        complete = search.family.copy()
    return complete


class _Search:
    """A family, and the sets of t columns that none of its rows separates.

    A *stem* is a set of t - 1 columns. Bit s of ``completes[row, point]`` says whether the point
    is independent of the row's points on stem s, so one word tests 64 sets of columns.
    """

    def __init__(self, geometry: Geometry, start: np.ndarray, rng: np.random.Generator) -> None:
        self.geometry = geometry
        self.rng = rng
        self.family = start.copy()
        num_columns = start.shape[1]
        self.stems = column_sets(num_columns, geometry.strength - 1)
        self.stems_with = sets_by_column(self.stems, num_columns)
        self.num_words = -(-len(self.stems) // 64)
        self.stems_without = np.array([self._stems_without(c) for c in range(num_columns)])
        self.completes = np.array([self._completions(row) for row in start])
        # A dict, because the order of a set is not part of the language.
        self.open_sets: dict[tuple[int, ...], None] = {}
        for column in range(num_columns):
            once, _ = self._times_separated(self._separated(column))
            self._open(column, ~once & self.stems_without[column])

    def repair(self) -> bool:
        """Change single entries until the steps run out. True if no set is open any more."""
        frozen_until = np.zeros(self.family.shape, int)
        for step in range(min(_MAX_STEPS, _MAX_STEM_VISITS // len(self.stems))):
            if not self.open_sets:
                break
            columns = list(self.open_sets)[self.rng.integers(len(self.open_sets))]
            place = self.rng.integers(len(columns))
            column, stem = columns[place], columns[:place] + columns[place + 1 :]
            critical = self._critical(column)
            change = self._change_in_open_sets(column, critical)
            closes = self.geometry.outside[self.geometry.span[tuple(self.family.T[list(stem)])]]
            change[~closes] = _FORBIDDEN
            change[frozen_until[:, column] > step] = _FORBIDDEN
            least = change.min()
            if least > _TEMPERATURE * self.rng.standard_exponential():
                continue
            rows, points = np.nonzero(change == least)
            pick = self.rng.integers(len(rows))
            self._assign(rows[pick], column, points[pick], critical[rows[pick]])
            frozen_until[rows[pick], column] = step + _TABU_STEPS
        return not self.open_sets

    def add_random_row(self) -> None:
        shape = self.family.shape[1:]
        row: np.ndarray = self.rng.integers(self.geometry.num_points, size=shape, dtype=np.uint8)
        self.family = np.vstack([self.family, row])
        self.completes = np.concatenate([self.completes, self._completions(row)[None]])
        span, outside = self.geometry.span, self.geometry.outside
        self.open_sets = {
            columns: None
            for columns in self.open_sets
            if not outside[span[tuple(row[list(columns[1:])])], row[columns[0]]]
        }

    def drop_weakest_row(self) -> None:
        """Drop the row that is alone in separating the fewest sets."""
        columns = range(self.family.shape[1])
        alone = sum(np.bitwise_count(self._critical(column)).sum(axis=1) for column in columns)
        weakest = int(np.argmin(alone))
        for column in columns:
            self._open(column, self._critical(column)[weakest])
        self.family = np.delete(self.family, weakest, axis=0)
        self.completes = np.delete(self.completes, weakest, axis=0)

    def _pack(self, per_stem: np.ndarray) -> np.ndarray:
        padded = np.zeros(64 * self.num_words, bool)
        padded[: len(per_stem)] = per_stem
        return np.packbits(padded, bitorder="little").view("<u8")

    def _stems_without(self, column: int) -> np.ndarray:
        without = np.ones(len(self.stems), bool)
        without[self.stems_with[column]] = False
        return self._pack(without)

    def _spans(self, row: np.ndarray, stems: np.ndarray) -> np.ndarray:
        return self.geometry.span[tuple(row.take(stems.T))]

    def _completions(self, row: np.ndarray) -> np.ndarray:
        spans = self._spans(row, self.stems).astype(np.intp)
        return np.array([self._pack(outside.take(spans)) for outside in self.geometry.outside.T])

    def _separated(self, column: int) -> np.ndarray:
        return self.completes[np.arange(len(self.family)), self.family[:, column]]

    @staticmethod
    def _times_separated(separated: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bits set in at least one row, and in at least two."""
        once, twice = separated[0].copy(), np.zeros_like(separated[0])
        for row in separated[1:]:
            twice |= once & row
            once |= row
        return once, twice

    def _critical(self, column: int) -> np.ndarray:
        """``[row, word]``: the stems that no other row separates from the column."""
        separated = self._separated(column)
        once, twice = self._times_separated(separated)
        separated |= ~once
        separated &= ~twice & self.stems_without[column]
        return separated

    def _change_in_open_sets(self, column: int, critical: np.ndarray) -> np.ndarray:
        """``[row, point]``: how the number of open sets changes if the entry takes the point."""
        rows, words = np.divmod(np.flatnonzero(critical != 0), self.num_words)
        closed = np.bitwise_count(self.completes[rows, :, words] & critical[rows, words, None])
        # The column has an open set, which is critical in every row, so no run is empty.
        every_row = np.arange(len(self.family))
        totals = np.add.reduceat(closed, np.searchsorted(rows, every_row), dtype=np.int32)
        return totals[every_row, self.family[:, column], None] - totals

    def _sets(self, column: int, stem_bits: np.ndarray) -> Iterator[tuple[int, ...]]:
        """The column together with each of the marked stems."""
        for word in np.flatnonzero(stem_bits != 0).tolist():
            bits = int(stem_bits[word])
            while bits:
                bit = bits.bit_length() - 1
                bits ^= 1 << bit
                yield tuple(sorted([column, *self.stems[64 * word + bit].tolist()]))

    def _open(self, column: int, stem_bits: np.ndarray) -> None:
        self.open_sets.update(dict.fromkeys(self._sets(column, stem_bits)))

    def _assign(self, row: int, column: int, point: int, critical: np.ndarray) -> None:
        completes, points = self.completes[row], self.family[row]
        old, new = completes[points[column]], completes[point]
        self._open(column, critical & old & ~new)
        for columns in self._sets(column, critical & new & ~old):
            del self.open_sets[columns]
        indices = self.stems_with[column]
        stems = self.stems[indices]
        before = self.geometry.outside.take(self._spans(points, stems), axis=0)
        points[column] = point
        after = self.geometry.outside.take(self._spans(points, stems), axis=0)
        flips = (before ^ after) * (np.uint64(1) << (indices & 63).astype(np.uint64))[:, None]
        words = indices >> 6
        starts = np.flatnonzero(np.concatenate([[True], words[1:] != words[:-1]]))
        completes[:, words[starts]] ^= np.bitwise_or.reduceat(flips, starts).T
