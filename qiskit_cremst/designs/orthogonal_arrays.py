"""Orthogonal arrays over GF(p) in which chosen groups of columns are balanced.

A column with ``p^k`` levels gets k vectors of ``GF(p)^m``, and row x gives it the level whose
digits are the vectors' products with x. A group sees every combination of its levels equally often
exactly when all its vectors are independent.
"""

import itertools
from collections.abc import Collection, Sequence
from functools import cache

import numpy as np

from ..core.pauli import digits

_ATTEMPTS = 8
_GROUPS_PER_ATTEMPT = 500


def orthogonal_array(
    sizes: Sequence[int], groups: Collection[tuple[int, ...]], *, max_rows: int, prime: int = 3
) -> np.ndarray | None:
    """``[row, column]`` with as few rows as found, or ``None`` if that is over ``max_rows``.

    Args:
        sizes: Each column's k.
        groups: The sets of columns to balance.
        max_rows: Where to stop searching.
        prime: The field's size p.
    """
    groups = sorted({*groups, *((column,) for column in range(len(sizes)))})
    dimension = max(sum(sizes[column] for column in group) for group in groups)
    pairs_only = max(map(len, groups)) <= 2
    while prime**dimension <= max_rows:
        vectors = _spread(sizes, dimension, prime) if pairs_only else None
        for attempt in range(max(1, _ATTEMPTS - len(groups) // _GROUPS_PER_ATTEMPT)):
            rng = np.random.default_rng(attempt)
            vectors = vectors or _greedy(sizes, groups, dimension, prime, rng)
        if vectors:
            points = _points(dimension, prime)
            levels = [points @ v.T % prime @ prime ** np.arange(len(v)) for v in vectors]
            # If the vectors span less than the whole space, all rows repeat equally often.
            return np.unique(np.array(levels, np.uint8).T, axis=0)
        dimension += 1
    return None


@cache
def _points(dimension: int, prime: int) -> np.ndarray:
    return digits(np.arange(prime**dimension), prime, dimension)


def _greedy(
    sizes: Sequence[int],
    groups: list[tuple[int, ...]],
    dimension: int,
    prime: int,
    rng: np.random.Generator,
) -> list[np.ndarray] | None:
    """Draw each vector from outside the span of what its groups hold so far."""
    groups_of: list[list[tuple[int, ...]]] = [[] for _ in sizes]
    for group in groups:
        for column in group:
            groups_of[column].append(group)
    points, places = _points(dimension, prime), prime ** np.arange(dimension)
    chosen: list[tuple[int, ...]] = [() for _ in sizes]
    for column in sorted(range(len(sizes)), key=lambda c: (-sizes[c], -len(groups_of[c]))):
        for _ in range(sizes[column]):
            spans: dict[int, set[tuple[int, ...]]] = {}
            for group in groups_of[column]:
                held = tuple(point for member in group for point in chosen[member])
                spans.setdefault(len(held), set()).add(held)
            free = np.ones(len(points), bool)
            for rank, bases in spans.items():
                spanned = _points(rank, prime) @ points[np.array(list(bases), int)]
                free[spanned % prime @ places] = False
            if not free.any():
                return None
            chosen[column] += (int(rng.choice(np.flatnonzero(free))),)
    return [points[list(places)] for places in chosen]


def _spread(sizes: Sequence[int], dimension: int, prime: int) -> list[np.ndarray] | None:
    """Vectors that make every pair of columns independent, where a greedy draw runs out of room.

    The subspaces ``{(x, a x)}``, for the elements a of a finite field, meet only in zero. Small
    columns share one.
    """
    width = max(sizes)
    degree = dimension - width
    if degree < width:
        return None
    powers = _field_powers(degree, prime)
    vectors, subspace, used = [np.empty(0)] * len(sizes), 0, 0
    for column in sorted(range(len(sizes)), key=lambda c: -sizes[c]):
        if used + sizes[column] > width:
            subspace, used = subspace + 1, 0
        if subspace > len(powers) + 1:
            return None
        rows = np.arange(used, used + sizes[column])
        head = np.eye(width, dtype=int)[rows] * (subspace != len(powers))
        tail = powers[(rows + subspace) % len(powers)] * (subspace <= len(powers))
        vectors[column], used = np.hstack([head, tail]), used + sizes[column]
    return vectors


@cache
def _field_powers(degree: int, prime: int) -> np.ndarray:
    """The powers of a generator of ``GF(prime^degree)``, as coefficient vectors."""
    one = (1,) + (0,) * (degree - 1)
    for rule in itertools.product(range(prime), repeat=degree):
        powers = [one]
        while rule[0] and len(powers) < prime**degree:
            *low, top = powers[-1]
            power = tuple((a + top * b) % prime for a, b in zip([0, *low], rule, strict=True))
            if power == one:
                break
            powers.append(power)
        if len(powers) == prime**degree - 1:
            return np.array(powers)
    raise AssertionError("every finite field has a generator")
