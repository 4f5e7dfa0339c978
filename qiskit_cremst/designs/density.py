"""The density algorithm for perfect hash families."""

from math import factorial

import numpy as np

from .column_sets import column_sets, sets_by_column


def density_family(num_columns: int, strength: int, rng: np.random.Generator) -> np.ndarray:
    """Add rows until every set of columns is separated, each at least as good as a random one."""
    open_sets = column_sets(num_columns, strength)
    rows = []
    while len(open_sets):
        row, separated = _densest_row(open_sets, num_columns, rng)
        rows.append(row)
        open_sets = open_sets[~separated]
    return np.array(rows)


def _densest_row(
    open_sets: np.ndarray, num_columns: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A row, and which sets it separates. Each entry maximises their expected number."""
    strength = open_sets.shape[1]
    gains = _expected_gains(strength)
    clashed = 1 << strength
    values_taken = np.zeros(len(open_sets), np.uint8)
    members = sets_by_column(open_sets, num_columns)
    row = np.zeros(num_columns, np.uint8)
    for column in rng.permutation(num_columns):
        taken = values_taken[members[column]]
        expected = np.bincount(taken, minlength=len(gains)) @ gains
        row[column] = rng.choice(np.flatnonzero(expected == expected.max()))
        bit = 1 << row[column]
        values_taken[members[column]] = np.where(taken & (bit | clashed), clashed, taken | bit)
    return row, values_taken != clashed


def _expected_gains(strength: int) -> np.ndarray:
    """``[bit mask of the values a set has taken, next value]``: its chance to end up separated.

    The chances are scaled to integers, so that ties fall the same way on every machine.
    """
    gains = np.zeros((2**strength + 1, strength), np.int64)
    for taken in range(2**strength - 1):
        left = strength - 1 - taken.bit_count()
        for value in range(strength):
            if not taken >> value & 1:
                gains[taken, value] = factorial(left) * strength ** (strength - 1 - left)
    return gains
