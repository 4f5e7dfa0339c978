"""Removal of rows from a small covering array, by tabu search on its entries."""

from math import comb

import numpy as np

from .geometry import column_sets, sets_by_column

# The search holds one index for each row and set of columns.
_MAX_CELLS = 2_000_000
_REPAIR_STEPS = 2_000
_TABU_STEPS = 2


def trimmed(array: np.ndarray, strength: int, symbols: int, rng: np.random.Generator) -> np.ndarray:
    """Drop rows while the others can be changed to make up for them. A large array stays as is."""
    if comb(array.shape[1], strength) * len(array) > _MAX_CELLS:
        return array
    coverage = _Coverage(array, strength, symbols)
    while len(array) > symbols**strength:
        coverage.drop_weakest_row()
        if not coverage.repair(rng):
            break
        array = coverage.array.copy()
    return array


class _Coverage:
    """An array, and how often it shows each *cell*: one tuple of symbols on one set of columns."""

    def __init__(self, array: np.ndarray, strength: int, symbols: int) -> None:
        num_columns = array.shape[1]
        self.array = array.copy()
        self.symbols = symbols
        self.sets = column_sets(num_columns, strength)
        self.place_values = symbols ** np.arange(strength)
        self.num_tuples = symbols**strength
        self.sets_with = np.array(sets_by_column(self.sets, num_columns))
        is_column = self.sets[self.sets_with] == np.arange(num_columns)[:, None, None]
        self.place_value_in = is_column @ self.place_values
        first_cells = self.num_tuples * np.arange(len(self.sets))
        self.cells = np.array([row[self.sets] @ self.place_values + first_cells for row in array])
        self.times_shown = np.bincount(self.cells.ravel()).astype(np.int16)
        self.missing: dict[int, None] = {}

    def drop_weakest_row(self) -> None:
        """Drop the row that is alone in showing the fewest cells."""
        weakest = np.argmin((self.times_shown[self.cells] == 1).sum(axis=1))
        self._hide(self.cells[weakest])
        self.array = np.delete(self.array, weakest, axis=0)
        self.cells = np.delete(self.cells, weakest, axis=0)

    def repair(self, rng: np.random.Generator) -> bool:
        """Show one missing cell after another, each by the least harmful change of one entry."""
        frozen_until = np.zeros(self.array.shape, int)
        for step in range(_REPAIR_STEPS):
            if not self.missing:
                break
            cell = list(self.missing)[rng.integers(len(self.missing))]
            columns = self.sets[cell // self.num_tuples]
            wanted = cell // self.place_values % self.symbols
            shifts = wanted - self.array[:, columns]
            wrong = shifts != 0
            one_off = wrong & (wrong.sum(axis=1, keepdims=True) == 1)
            rows, places = np.nonzero(one_off & (frozen_until[:, columns] <= step))
            if not len(rows):
                continue
            changed = columns[places]
            before = self.cells[rows[:, None], self.sets_with[changed]]
            after = before + shifts[rows, places, None] * self.place_value_in[changed]
            lost = (self.times_shown[before] == 1).sum(axis=1)
            gained = (self.times_shown[after] == 0).sum(axis=1)
            best = np.argmin(lost - gained + rng.random(len(rows)))
            row, column = rows[best], changed[best]
            self._hide(before[best])
            self._show(after[best])
            self.cells[row, self.sets_with[column]] = after[best]
            self.array[row, column] = wanted[places[best]]
            frozen_until[row, column] = step + _TABU_STEPS
        return not self.missing

    def _hide(self, cells: np.ndarray) -> None:
        self.times_shown[cells] -= 1
        self.missing.update(dict.fromkeys(cells[self.times_shown[cells] == 0].tolist()))

    def _show(self, cells: np.ndarray) -> None:
        for cell in cells[self.times_shown[cells] == 0].tolist():
            del self.missing[cell]
        self.times_shown[cells] += 1
