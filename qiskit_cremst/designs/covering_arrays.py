"""Covering arrays: few rows in which any t columns show every tuple of symbols."""

from functools import lru_cache
from itertools import combinations, count
from math import comb

import numpy as np

from ..arguments import Seed
from .checks import check_columns, check_strength, check_symbols, integer_seed
from .composition import compositions
from .finite_fields import all_tuples, finite_field
from .geometry import projective_points, projective_space
from .local_search import can_search, search_family
from .pair_arrays import pair_array
from .rows import distinct_rows

_REPAIR_STEPS = 4_000


def covering_array(num_columns: int, strength: int, symbols: int, *, seed: Seed = 0) -> np.ndarray:
    """Rows in which any ``strength`` columns show every tuple of symbols at least once.

    Args:
        num_columns: The number of qubits.
        strength: From 1 to 4. With fewer columns than this, the rows are all their tuples.
        symbols: From 2 to 4: 4 for the calibration states, 3 for the Pauli bases.
        seed: Seeds the search at strengths 3 and 4.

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
    if strength == 2:
        return distinct_rows(pair_array(num_columns, symbols))
    if can_search(num_columns, strength):
        return distinct_rows(_searched_array(num_columns, strength, symbols, seed))
    # Columns that are to show the same symbol may collide, so only the other pairs count.
    pairs = sum(a % symbols != b % symbols for a, b in combinations(range(strength), 2))
    composed = compositions(num_columns, pairs, lambda few: _array(few, strength, symbols, seed))
    return min(map(distinct_rows, composed), key=len)


def _searched_array(num_columns: int, strength: int, symbols: int, seed: int) -> np.ndarray:
    """Expand a covering perfect hash family.

    Each of its rows gives every column a vector a, and stands for the rows <a, x> over all x.
    Columns with independent vectors show every tuple in them.
    """
    rng = np.random.default_rng(seed)
    geometry = projective_space(strength, symbols)
    miss, sets = 1 - geometry.separation_chance, comb(num_columns, strength)
    rows = next(rows for rows in count(1) if sets * miss**rows <= 2 * num_columns)
    start = rng.integers(geometry.num_points, size=(rows, num_columns), dtype=np.uint8)
    family = search_family(geometry, start, rng, _REPAIR_STEPS)
    points = projective_points(strength, symbols)
    values = finite_field(symbols).inner_products(all_tuples(symbols, strength), points)
    return np.vstack([values[:, row] for row in family])
