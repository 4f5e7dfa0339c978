"""Perfect hash families, and the circuits they stand for."""

from functools import lru_cache
from math import comb, factorial

import numpy as np
from numpy.typing import ArrayLike

from ..arguments import Seed
from .checks import check_columns, check_strength, check_symbols, check_table, integer_seed
from .finite_fields import all_tuples, compositions, without_repeats
from .search.geometry import column_sets, distinct_values, sets_by_column
from .search.local_search import search_family

# Past this many sets of columns, composition alone is used.
_MAX_ENUMERATED_SETS = 700_000
_MAX_EXPANDED_SYMBOLS = 6


def perfect_hash_family(num_columns: int, strength: int, *, seed: Seed = 0) -> np.ndarray:
    """Hash functions such that any ``strength`` columns get distinct values from one of them.

    Args:
        num_columns: The number of qubits.
        strength: From 1 to 4. With fewer columns than this, one row separates them all.
        seed: Seeds the search at strengths 3 and 4.

    Returns:
        ``uint8[rows, num_columns]`` with values below ``strength``, one hash function a row.
        At strength 2, row i holds binary digit i of the column's index.

    >>> perfect_hash_family(4, 2).tolist()
    [[0, 1, 0, 1], [0, 0, 1, 1]]
    """
    return _family(check_columns(num_columns), check_strength(strength), integer_seed(seed)).copy()


def hash_family_rows(family: ArrayLike, strength: int, symbols: int = 4) -> np.ndarray:
    """Expand a hash family to one row of symbols for each circuit.

    Each hash function splits the columns into groups, and the groups take every non-constant
    tuple of symbols. The constant rows come once, at the end, and no row is repeated. A perfect
    family gives a covering array.

    Args:
        family: Integers ``[rows, columns]`` below ``strength``.
        strength: From 1 to 4.
        symbols: From 2 to 6: 4 for the calibration states, 3 for the Pauli bases.

    Returns:
        ``uint8[circuits, columns]``, with at most
        ``rows * (symbols**strength - symbols) + symbols`` circuits.

    >>> hash_family_rows(perfect_hash_family(16, 2), 2).shape
    (52, 16)
    """
    strength = check_strength(strength)
    symbols = check_symbols(symbols, _MAX_EXPANDED_SYMBOLS)
    functions = check_table(family, "family", strength, "strength")
    tuples = all_tuples(symbols, strength)
    num_columns = functions.shape[1]
    rows = tuples[:, functions].swapaxes(0, 1).reshape(-1, num_columns)
    varied = rows[(rows != rows[:, :1]).any(axis=1)]
    return without_repeats(np.vstack([varied, all_tuples(symbols, 1).repeat(num_columns, axis=1)]))


@lru_cache(maxsize=128)
def _family(num_columns: int, strength: int, seed: int) -> np.ndarray:
    columns = np.arange(num_columns)
    if strength == 1 or num_columns <= strength:
        return (columns[None] % strength).astype(np.uint8)
    if strength == 2:
        digits = np.arange((num_columns - 1).bit_length())
        return (columns >> digits[:, None] & 1).astype(np.uint8)
    candidates = list(
        compositions(num_columns, comb(strength, 2), lambda few: _family(few, strength, seed))
    )
    if comb(num_columns, strength) <= _MAX_ENUMERATED_SETS:
        rng = np.random.default_rng(seed)
        start = min([density_family(num_columns, strength, rng), *candidates], key=len)
        return search_family(distinct_values(strength), start, rng)
    return min(candidates, key=len)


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
