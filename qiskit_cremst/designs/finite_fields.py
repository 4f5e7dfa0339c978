"""Arithmetic in small finite fields, by look-up."""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np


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
    digits = np.arange(order)[:, None] // place_values % prime
    add = (digits[:, None] + digits) % prime @ place_values

    def multiplication(leading_power: np.ndarray) -> np.ndarray:
        times_x = np.vstack([np.eye(degree, dtype=int)[1:], leading_power])
        shifted = [digits @ np.linalg.matrix_power(times_x, power) for power in range(degree)]
        return np.einsum("ai,ibj->abj", digits, shifted) % prime @ place_values

    # Try each value for x^degree. The modulus is irreducible when there are no zero divisors.
    multiply = next(table for table in map(multiplication, digits) if table[1:, 1:].all())
    return FiniteField(add.astype(np.uint8), multiply.astype(np.uint8))
