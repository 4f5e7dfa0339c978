"""Designs for many columns from designs for few, through a Reed-Solomon code."""

from collections.abc import Callable, Iterator
from itertools import count

import numpy as np

from .finite_fields import finite_field, prime_and_exponent


def compositions(
    num_columns: int, pairs: int, small_design: Callable[[int], np.ndarray]
) -> Iterator[np.ndarray]:
    """Designs for ``num_columns``, each a stack of copies of one ``small_design(q)``.

    Each column is a polynomial with d coefficients in GF(q). Each copy evaluates them at one
    point and hands out its q columns accordingly. Two polynomials agree at d - 1 points at most, so
    among ``pairs * (d - 1) + 1`` copies one keeps any ``pairs`` pairs of columns apart.
    """
    previous_order = num_columns
    for coefficients in count(2):
        copies = pairs * (coefficients - 1) + 1
        order = next(
            order
            for order in count(max(2, copies - 1))
            if order**coefficients >= num_columns and prime_and_exponent(order)
        )
        if order >= previous_order:
            return
        previous_order = order
        codewords = _reed_solomon(num_columns, order, coefficients)[:copies]
        yield np.vstack([small_design(order)[:, symbols] for symbols in codewords])


def _reed_solomon(num_columns: int, order: int, coefficients: int) -> np.ndarray:
    """``[order + 1, num_columns]``: each polynomial at each element, and at infinity."""
    field = finite_field(order)
    polynomials = np.arange(num_columns)[:, None] // order ** np.arange(coefficients) % order
    powers = np.ones((order, coefficients), np.uint8)
    for power in range(1, coefficients):
        powers[:, power] = field.multiply[powers[:, power - 1], np.arange(order)]
    return np.vstack([field.inner_products(powers, polynomials), polynomials[:, -1]]).astype(
        np.intp
    )


def without_repeats(table: np.ndarray) -> np.ndarray:
    """The first occurrence of each row, in the order given."""
    first = {row.tobytes(): row for row in table}
    return np.array(list(first.values()))
