"""Checks of the arguments that the designs share."""

from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from ..arguments import Seed, check_count
from ..limits import MAX_QUBITS

MAX_STRENGTH = 4
MAX_SYMBOLS = 4


def check_columns(num_columns: int) -> int:
    """A column count, one column for each qubit."""
    return check_count(num_columns, "num_columns", most=MAX_QUBITS)


def check_strength(strength: int) -> int:
    """The size of the column sets that a design serves."""
    return check_count(strength, "strength", most=MAX_STRENGTH)


def check_symbols(symbols: int, most: int = MAX_SYMBOLS) -> int:
    """An alphabet size."""
    if isinstance(symbols, Real) and not 2 <= float(symbols) <= most:
        raise ValueError(f"symbols must be a whole number from 2 to {most}, not {symbols}.")
    return check_count(symbols, "symbols", most=most)


def integer_seed(seed: Seed) -> int:
    """A seed that can key a cache. A generator, or ``None``, is drawn from once."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**63))
    if isinstance(seed, bool) or not isinstance(seed, Integral):
        raise TypeError(f"seed must be an integer, a NumPy Generator or None, not {seed!r}.")
    if seed < 0:
        raise ValueError(f"seed must be zero or more, not {seed}.")
    return int(seed)


def check_table(table: ArrayLike, name: str, bound: int, bound_name: str) -> np.ndarray:
    """``uint8[rows, columns]`` with values below ``bound``."""
    try:
        array = np.asarray(table)
    except ValueError:
        raise ValueError(f"{name} has rows of unequal length. Pass a rectangular table.") from None
    if array.ndim != 2 or not array.shape[1]:
        raise ValueError(
            f"{name} has shape {array.shape}. Pass a table [rows, columns] with a column or more."
        )
    if array.dtype.kind not in "biu":
        raise TypeError(f"{name} holds {array.dtype} values. Pass integers.")
    outside = array[(array < 0) | (array >= bound)]
    if outside.size:
        raise ValueError(
            f"{name} holds {outside[0]}, but {bound_name}={bound} allows only 0 to {bound - 1}. "
            f"Number the values from 0, and pass the {bound_name} that the table was built for."
        )
    return array.astype(np.uint8)
