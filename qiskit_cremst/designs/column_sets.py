"""Sets of columns, as arrays."""

import numpy as np


def column_sets(num_columns: int, size: int) -> np.ndarray:
    """``int16[C(num_columns, size), size]``: every ascending tuple, in lexicographic order."""
    sets = np.arange(num_columns, dtype=np.int16)[:, None]
    for _ in range(size - 1):
        prefix, last = np.nonzero(sets[:, -1:] < np.arange(num_columns))
        sets = np.column_stack([sets[prefix], last.astype(np.int16)])
    return sets


def sets_by_column(sets: np.ndarray, num_columns: int) -> list[np.ndarray]:
    """For each column, the ascending indices of the sets that hold it."""
    members = sets.ravel()
    ends = np.cumsum(np.bincount(members, minlength=num_columns))
    return np.split(np.argsort(members, kind="stable") // sets.shape[1], ends[:-1])
