"""Covering arrays of strength 2, from formulas."""

from itertools import combinations, count, islice
from math import comb

import numpy as np

from .finite_fields import all_tuples, finite_field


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
