"""Exhaustive checks of designs.

Both fix all but two columns of a set, and test the remaining pairs by matrix products.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike

from .checks import check_strength, check_symbols, check_table

_CHUNK_COLUMNS = 32
_MAX_CHECKED_SYMBOLS = 6


def is_perfect_hash_family(family: ArrayLike, strength: int) -> bool:
    """Whether every set of ``strength`` columns has distinct values in some row.

    With fewer columns than ``strength``, the one set is all the columns. The time grows as
    ``columns**strength``.

    Args:
        family: Integers ``[rows, columns]`` below ``strength``.
        strength: From 1 to 4.

    >>> is_perfect_hash_family([[0, 1, 0], [0, 0, 1]], 2)
    True
    >>> is_perfect_hash_family([[0, 1, 0]], 2)
    False
    """
    strength = check_strength(strength)
    table = check_table(family, "family", strength, "strength")
    size = min(strength, table.shape[1])
    if size == 1 or not len(table):
        return len(table) > 0
    indicators = _indicators(table, strength)
    for fixed, first_free in _fixed_columns(table.shape[1], size):
        times_taken = indicators[:, fixed].sum(axis=1)
        distinct = times_taken.max(axis=1) <= 1
        fresh = indicators[distinct, first_free:] * (times_taken[distinct, None] == 0)
        other_fresh = fresh.sum(axis=2, keepdims=True) - fresh
        shape = (table.shape[1] - first_free, len(fresh) * strength)
        left, right = (part.swapaxes(0, 1).reshape(shape) for part in (fresh, other_fresh))
        for start in range(0, len(left), _CHUNK_COLUMNS):
            separating_rows = left[start : start + _CHUNK_COLUMNS] @ right[start:].T
            np.fill_diagonal(separating_rows, 1)
            if not separating_rows.all():
                return False
    return True


def is_covering_array(array: ArrayLike, strength: int, symbols: int) -> bool:
    """Whether every set of ``strength`` columns shows every tuple of symbols in some row.

    With fewer columns than ``strength``, the one set is all the columns. The time grows as
    ``columns**strength``.

    Args:
        array: Integers ``[rows, columns]`` below ``symbols``.
        strength: From 1 to 4.
        symbols: From 2 to 6.

    >>> is_covering_array([[0, 0, 0], [0, 1, 1], [1, 0, 1], [1, 1, 0]], 2, 2)
    True
    """
    strength, symbols = check_strength(strength), check_symbols(symbols, _MAX_CHECKED_SYMBOLS)
    table = check_table(array, "array", symbols, "symbols")
    size = min(strength, table.shape[1])
    indicators = _indicators(table, symbols)
    if size == 1:
        return bool(indicators.any(axis=0).all())
    for fixed, first_free in _fixed_columns(table.shape[1], size):
        tuple_of_row = table[:, fixed] @ symbols ** np.arange(size - 2)
        for fixed_tuple in range(symbols ** (size - 2)):
            if not _shows_all_pairs(indicators[tuple_of_row == fixed_tuple, first_free:]):
                return False
    return True


def _indicators(table: np.ndarray, symbols: int) -> np.ndarray:
    """``[row, column, symbol]``, in floats because only their matrix product is fast."""
    return (table[:, :, None] == np.arange(symbols)).astype(np.float32)


def _fixed_columns(num_columns: int, size: int) -> Iterator[tuple[list[int], int]]:
    """The first ``size - 2`` columns of each set, and the first column after them."""
    for fixed in combinations(range(num_columns - 2), size - 2):
        yield list(fixed), max(fixed, default=-1) + 1


def _shows_all_pairs(indicators: np.ndarray) -> bool:
    num_rows, num_columns, symbols = indicators.shape
    flat = indicators.reshape(num_rows, num_columns * symbols)
    step = _CHUNK_COLUMNS * symbols
    for start in range(0, flat.shape[1], step):
        together = flat[:, start : start + step].T @ flat[:, start:]
        # A column never shows two different symbols at once. Any other zero is a missing pair.
        if np.count_nonzero(together == 0) > len(together) * (symbols - 1):
            return False
    return True
