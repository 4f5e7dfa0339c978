"""Covering arrays: few rows in which any t columns show every tuple of symbols."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import combinations, count, islice
from math import comb

import numpy as np

from ..arguments import Seed
from .checks import check_columns, check_strength, check_symbols, integer_seed
from .finite_fields import all_tuples, compositions, finite_field, without_repeats
from .search.geometry import projective_points, projective_space
from .search.local_search import can_search, search_family
from .search.trimming import trimmed


def covering_array(num_columns: int, strength: int, symbols: int, *, seed: Seed = 0) -> np.ndarray:
    """Rows in which any ``strength`` columns show every tuple of symbols at least once.

    Args:
        num_columns: The number of qubits.
        strength: From 1 to 4. With fewer columns than this, the rows are all their tuples.
        symbols: From 2 to 4: 4 for the calibration states, 3 for the Pauli bases.
        seed: Seeds the searches.

    Returns:
        ``uint8[rows, num_columns]`` with values below ``symbols``. No row is repeated.

    >>> covering_array(100, 2, 4).shape
    (40, 100)
    """
    checked = check_columns(num_columns), check_strength(strength), check_symbols(symbols)
    return _array(*checked, integer_seed(seed)).copy()


@lru_cache(maxsize=64)
def _array(num_columns: int, strength: int, symbols: int, seed: int) -> np.ndarray:
    if num_columns <= strength:
        return all_tuples(symbols, num_columns)
    if strength == 1:
        return all_tuples(symbols, 1).repeat(num_columns, axis=1)
    rng = np.random.default_rng(seed)
    smallest = min(map(without_repeats, _candidates(num_columns, strength, symbols, seed)), key=len)
    return without_repeats(trimmed(smallest, strength, symbols, rng))


def _candidates(num_columns: int, strength: int, symbols: int, seed: int) -> Iterator[np.ndarray]:
    """An array from each construction that suits the size."""
    if strength == 2:
        yield pair_array(num_columns, symbols)
        return
    searchable = can_search(num_columns, strength)
    if searchable:
        yield _searched_array(num_columns, strength, symbols, seed)
    if (strength, symbols) == (3, 2):
        yield _doubled(_array(-(-num_columns // 2), 3, 2, seed))[:, :num_columns]
    elif symbols == 2 or not searchable:
        # Columns that are to show the same symbol may collide, so only the other pairs count.
        pairs = sum(a % symbols != b % symbols for a, b in combinations(range(strength), 2))
        yield from compositions(
            num_columns, pairs, lambda few: _array(few, strength, symbols, seed)
        )


def _doubled(half: np.ndarray) -> np.ndarray:
    """Roux's construction: a binary array of strength 3 with twice the columns."""
    pairs = pair_array(half.shape[1], 2)
    return np.block([[half, half], [pairs, 1 - pairs]])


def _searched_array(num_columns: int, strength: int, symbols: int, seed: int) -> np.ndarray:
    """A covering perfect hash family, expanded.

    A family's row gives each column a vector a, and stands for the rows <a, x> over all x. Columns
    with independent vectors show every tuple in those rows.
    """
    rng, geometry = np.random.default_rng(seed), projective_space(strength, symbols)
    # With this many random rows, so few sets are open that a repair is likely.
    failure, sets = 1 - geometry.separation_chance, comb(num_columns, strength)
    rows = next(rows for rows in count(1) if sets * failure**rows <= 2 * num_columns)
    start = rng.integers(geometry.num_points, size=(rows, num_columns), dtype=np.uint8)
    points = projective_points(strength, symbols)
    values = finite_field(symbols).inner_products(all_tuples(symbols, strength), points)
    return np.vstack([values[:, row] for row in search_family(geometry, start, rng)])


def pair_array(num_columns: int, symbols: int) -> np.ndarray:
    """``uint8[rows, num_columns]`` in which any two columns show every pair of symbols."""
    return _binary_array(num_columns) if symbols == 2 else _product_array(num_columns, symbols)


def _binary_array(num_columns: int) -> np.ndarray:
    """A zero row above distinct columns of equal weight, any two of which share a one."""
    rows = next(rows for rows in count(4) if comb(rows - 1, (rows + 1) // 2) >= num_columns)
    array = np.zeros((rows, num_columns), np.uint8)
    supports = combinations(range(1, rows), (rows + 1) // 2)
    for column, ones in enumerate(islice(supports, num_columns)):
        array[ones, column] = 1
    return array


def _product_array(num_columns: int, symbols: int) -> np.ndarray:
    """A product of n orthogonal arrays that share their constant rows.

    A column picks one point of the projective line in each factor, and at most once the point at
    infinity. That gives v^n + n v^(n-1) columns in n (v^2 - v) + v rows.
    """
    factors = next(n for n in count(1) if (symbols + n) * symbols ** (n - 1) >= num_columns)
    infinity = symbols
    choices = all_tuples(symbols + 1, factors)
    infinities = (choices == infinity).sum(axis=1)
    choices = np.vstack([choices[infinities == 0], choices[infinities == 1]])[:num_columns]

    points = np.array([*((x, 1) for x in range(symbols)), (1, 0)])
    lines = finite_field(symbols).inner_products(all_tuples(symbols, 2), points)
    # The first lines have slope zero: constant on the finite points, and zero at infinity.
    shared = lines[:symbols, choices.max(axis=1)]
    return np.vstack([*(lines[symbols:, choice] for choice in choices.T), shared])
