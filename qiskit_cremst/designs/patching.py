"""Completion of an array that leaves a few sets of columns uncovered."""

from collections.abc import Iterable

import numpy as np

from .finite_fields import all_tuples


def patched(
    array: np.ndarray,
    open_sets: Iterable[tuple[int, ...]],
    symbols: int,
    max_rows: int,
    rng: np.random.Generator,
) -> np.ndarray | None:
    """Add the tuples that the open sets lack, or give ``None`` if ``max_rows`` more are too few.

    Each tuple goes into the new row that agrees with it in the most places and differs in none.
    """
    free = symbols
    extra = np.full((max_rows, array.shape[1]), free, np.uint8)
    for columns in map(list, open_sets):
        shown = np.zeros((symbols,) * len(columns), bool)
        shown[tuple(array[:, columns].T)] = True
        entries = extra[:, columns]
        for missing in all_tuples(symbols, len(columns))[~shown.ravel()]:
            agrees = entries == missing
            fits = (agrees | (entries == free)).all(axis=1)
            if not fits.any():
                return None
            entries[np.argmax(fits * (1 + agrees.sum(axis=1)))] = missing
        extra[:, columns] = entries
    extra = extra[(extra != free).any(axis=1)]
    filler = rng.integers(symbols, size=extra.shape, dtype=np.uint8)
    return np.vstack([array, np.where(extra == free, filler, extra)])
