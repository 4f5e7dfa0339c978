"""Covering arrays: few rows in which any t columns show every tuple of symbols."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import combinations, count
from math import comb

import numpy as np

from ..arguments import Seed
from .checks import check_columns, check_strength, check_symbols, integer_seed
from .composition import compositions
from .cyclic_arrays import cyclotomic_array, singer_family
from .finite_fields import all_tuples, finite_field
from .geometry import projective_points, projective_space
from .local_search import can_search, search_family
from .pair_arrays import pair_array
from .patching import patched
from .rows import without_repeats
from .trimming import trimmed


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
    blocks, block_rows = _random_family_rows(num_columns, strength, symbols), symbols**strength
    # Where no search is possible, the alternative is a composition of up to twice that size.
    max_rows = (blocks + 1 if searchable else 2 * blocks) * block_rows
    if (cyclotomic := cyclotomic_array(num_columns, strength, symbols, max_rows)) is not None:
        yield cyclotomic
        # The search seldom saves two rows of the family, so it would not beat this.
        searchable &= len(cyclotomic) > (blocks - 2) * block_rows
    if (family := singer_family(num_columns, strength, symbols)) is not None:
        yield _expanded(family, strength, symbols)
    if searchable:
        yield from _searched_arrays(num_columns, strength, symbols, seed)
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


def _random_family_rows(num_columns: int, strength: int, symbols: int) -> int:
    """The rows at which a random family leaves few enough sets open for a repair to be likely."""
    failure = 1 - projective_space(strength, symbols).separation_chance
    sets = comb(num_columns, strength)
    return next(rows for rows in count(1) if sets * failure**rows <= 2 * num_columns)


def _searched_arrays(
    num_columns: int, strength: int, symbols: int, seed: int
) -> Iterator[np.ndarray]:
    """A covering perfect hash family, expanded, and the near miss below it, patched."""
    rng = np.random.default_rng(seed)
    geometry = projective_space(strength, symbols)
    rows = _random_family_rows(num_columns, strength, symbols)
    start = rng.integers(geometry.num_points, size=(rows, num_columns), dtype=np.uint8)
    family, miss = search_family(geometry, start, rng)
    yield _expanded(family, strength, symbols)
    if miss is not None:
        partial = _expanded(miss.family, strength, symbols)
        array = patched(partial, miss.open_sets, symbols, symbols**strength, rng)
        if array is not None:
            yield array


def _expanded(family: np.ndarray, strength: int, symbols: int) -> np.ndarray:
    """A family's row gives each column a vector a, and stands for the rows <a, x> over all x.

    Columns with independent vectors show every tuple in those rows.
    """
    points = projective_points(strength, symbols)
    values = finite_field(symbols).inner_products(all_tuples(symbols, strength), points)
    return np.vstack([values[:, row] for row in family])
