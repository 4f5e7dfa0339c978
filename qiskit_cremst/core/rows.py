"""Distinct rows of small integers."""

import numpy as np


def distinct_rows(array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct row first occurs, and which of them each row is.

    Rows are ordered with the last column most significant. This is many times faster than
    ``np.unique(array, axis=0)``.
    """
    keys, bound = np.zeros(len(array), np.int64), 1
    for column in array.T[::-1]:
        base = int(column.max(initial=0)) + 1
        if bound * base >= 2**62:
            keys, bound = np.unique(keys, return_inverse=True)[1], len(array)
        keys, bound = keys * base + column, bound * base
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return first, inverse


def find_rows(rows: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Where each row first stands among some others, or -1."""
    first, inverse = distinct_rows(np.concatenate([among, rows]))
    places = first[inverse[len(among) :]]
    return np.where(places < len(among), places, -1)
