"""Arrays with a cyclic symmetry. They exist at few sizes, and there a random search misses them."""

from functools import cache
from itertools import product

import numpy as np

from .column_sets import column_sets
from .finite_fields import all_tuples, finite_field, prime_and_exponent
from .geometry import projective_points, projective_space
from .verification import is_covering_array


def cyclotomic_array(
    num_columns: int, strength: int, symbols: int, max_rows: int
) -> np.ndarray | None:
    """The smallest covering array of power residues with at most ``max_rows`` rows, if any.

    Modulo a prime, entry (i, j) is the discrete logarithm of j - i, reduced modulo ``symbols``.
    """
    for prime in range(num_columns, max_rows // symbols):
        suitable = prime % symbols == 1 and prime_and_exponent(prime) == (prime, 1)
        if suitable and _residues_cover(prime, strength, symbols):
            return _residue_rows(prime, symbols)[:, :num_columns]
    return None


def _residue_rows(prime: int, symbols: int) -> np.ndarray:
    """Every cyclic shift of the logarithms with every shift of symbols, and the constant rows."""
    logarithms = _logarithms(prime, symbols)
    rows = np.array([*(np.roll(logarithms, n) for n in range(prime)), np.zeros_like(logarithms)])
    return np.vstack([(rows + shift) % symbols for shift in range(symbols)])


def _logarithms(prime: int, symbols: int) -> np.ndarray:
    cycles = ([pow(base, n, prime) for n in range(prime - 1)] for base in range(2, prime))
    powers = next(cycle for cycle in cycles if len(set(cycle)) == prime - 1)
    logarithms = np.zeros(prime, np.uint8)
    logarithms[powers] = np.arange(prime - 1) % symbols
    return logarithms


@cache
def _residues_cover(prime: int, strength: int, symbols: int) -> bool:
    """An exhaustive check, up to symmetry.

    The shifts move one column of any set to column 0 and its symbol to 0. Scaling by an element
    of logarithm 0 then moves a second column to the first one with the same logarithm.
    """
    rows = _residue_rows(prime, symbols)
    rows = rows[rows[:, 0] == 0, 1:]
    _, seconds = np.unique(_logarithms(prime, symbols)[1:], return_index=True)
    return all(
        is_covering_array(
            np.delete(rows[rows[:, second] == symbol], second, axis=1), strength - 2, symbols
        )
        for second, symbol in product(seconds, range(symbols))
    )


def singer_family(num_columns: int, strength: int, symbols: int) -> np.ndarray | None:
    """A covering perfect hash family that walks a cycle of points at two strides, if one exists.

    The cycle is the whole projective plane at strength 3, and an ovoid at strength 4.
    """
    cycle = _singer_cycle(strength, symbols)[:: 1 if strength == 3 else symbols + 1]
    if num_columns > len(cycle):
        return None
    geometry = projective_space(strength, symbols)
    columns, sets = np.arange(num_columns), column_sets(num_columns, strength)
    for stride in range(2, len(cycle)):
        family = cycle[np.outer([1, stride], columns) % len(cycle)]
        *stem, last = family[:, sets].transpose(2, 0, 1)
        if geometry.outside[geometry.span[tuple(stem)], last].any(axis=0).all():
            return family
    return None


@cache
def _singer_cycle(strength: int, symbols: int) -> np.ndarray:
    """All projective points, in the order in which a linear shift register visits them."""
    field, points = finite_field(symbols), projective_points(strength, symbols)
    index = np.zeros((symbols,) * strength, np.uint8)
    for scale in range(1, symbols):
        index[tuple(field.multiply[scale, points.T])] = np.arange(len(points))

    def orbit(taps: np.ndarray) -> list[int]:
        feedback = field.inner_products(points, taps[None])
        successor = index[tuple(np.hstack([points[:, 1:], feedback]).T)]
        visited = [0]
        while len(visited) < len(points):
            visited.append(int(successor[visited[-1]]))
        return visited

    orbits = (orbit(taps) for taps in all_tuples(symbols, strength) if taps[0])
    return np.array(next(visited for visited in orbits if len(set(visited)) == len(points)))
