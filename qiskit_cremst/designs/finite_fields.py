"""Small finite fields, and designs for many columns through their Reed-Solomon codes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import count, product

import numpy as np

from ..core import pauli


@dataclass(frozen=True, eq=False)
class FiniteField:
    """Addition and multiplication tables. Elements 0 and 1 are the field's zero and one."""

    add: np.ndarray
    multiply: np.ndarray

    def inner_products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """``uint8[len(left), len(right)]``: every left vector with every right vector."""
        total = np.zeros((len(left), len(right)), np.uint8)
        for left_place, right_place in zip(left.T, right.T, strict=True):
            total = self.add[total, self.multiply[left_place[:, None], right_place]]
        return total


def all_tuples(symbols: int, length: int) -> np.ndarray:
    """``uint8[symbols^length, length]``, in counting order with the last place fastest."""
    return np.array(list(product(range(symbols), repeat=length)), np.uint8)


def prime_and_exponent(order: int) -> tuple[int, int] | None:
    """The p and m with ``order == p**m``, or ``None`` if no field has this order."""
    prime = next(factor for factor in range(2, order + 1) if order % factor == 0)
    return next(((prime, m) for m in range(1, order.bit_length()) if prime**m == order), None)


@cache
def finite_field(order: int) -> FiniteField:
    """GF(order), as polynomials over GF(p) whose coefficients are an element's base-p digits."""
    if (factors := prime_and_exponent(order)) is None:
        raise ValueError(f"No field has {order} elements. Use a power of a prime.")
    prime, degree = factors
    place_values = prime ** np.arange(degree)
    digits = pauli.digits(np.arange(order), prime, degree)
    add = (digits[:, None] + digits) % prime @ place_values

    def multiplication(leading_power: np.ndarray) -> np.ndarray:
        times_x = np.vstack([np.eye(degree, dtype=int)[1:], leading_power])
        shifted = [digits @ np.linalg.matrix_power(times_x, power) for power in range(degree)]
        return np.einsum("ai,ibj->abj", digits, shifted) % prime @ place_values

    # Try each value for x^degree. The modulus is irreducible when there are no zero divisors.
    multiply = next(table for table in map(multiplication, digits) if table[1:, 1:].all())
    return FiniteField(add.astype(np.uint8), multiply.astype(np.uint8))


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
    polynomials = pauli.digits(np.arange(num_columns), order, coefficients)
    powers = np.ones((order, coefficients), np.uint8)
    for power in range(1, coefficients):
        powers[:, power] = field.multiply[powers[:, power - 1], np.arange(order)]
    return np.vstack([field.inner_products(powers, polynomials), polynomials[:, -1]])


def without_repeats(table: np.ndarray) -> np.ndarray:
    """The first occurrence of each row, in the order given."""
    first = {row.tobytes(): row for row in table}
    return np.array(list(first.values()))
