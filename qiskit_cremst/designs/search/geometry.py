"""Sets of columns, and the finite geometries that say when a row of a family separates one.

A row gives each column a point, and separates t columns when no hyperplane holds all their points.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ..finite_fields import all_tuples, finite_field


@dataclass(frozen=True, eq=False)
class Geometry:
    """Which point completes t - 1 others to an independent set.

    Attributes:
        span: t - 1 axes of points. The hyperplane through them, or the last row of ``outside``
            if they are already dependent.
        outside: ``bool[hyperplanes + 1, points]``. The last row is all false.
    """

    span: np.ndarray
    outside: np.ndarray

    @classmethod
    def from_incidence(cls, incidence: np.ndarray, strength: int) -> "Geometry":
        """From ``bool[hyperplanes, points]``, true where the hyperplane holds the point."""
        num_hyperplanes, num_points = incidence.shape
        span = np.zeros((num_points,) * (strength - 1), np.uint8)
        times_held = np.zeros_like(span)
        for hyperplane, holds in enumerate(incidence):
            tuples = np.ix_(*[holds] * (strength - 1))
            span[tuples] = hyperplane
            times_held[tuples] += 1
        span[times_held > 1] = num_hyperplanes
        return cls(span, np.vstack([~incidence, np.zeros(num_points, bool)]))

    @property
    def strength(self) -> int:
        return self.span.ndim + 1

    @property
    def num_points(self) -> int:
        return self.outside.shape[1]

    @property
    def separation_chance(self) -> float:
        """The chance that t random points are independent."""
        return float(self.outside.mean(axis=1)[self.span].mean())


@cache
def distinct_values(strength: int) -> Geometry:
    """The geometry of perfect hash families: t values are independent when they all differ."""
    return Geometry.from_incidence(~np.eye(strength, dtype=bool), strength)


def projective_points(strength: int, symbols: int) -> np.ndarray:
    """One vector on each line through the origin of GF(symbols)^strength."""
    vectors = all_tuples(symbols, strength)
    leading = vectors[np.arange(len(vectors)), (vectors != 0).argmax(axis=1)]
    return vectors[leading == 1]


@cache
def projective_space(strength: int, symbols: int) -> Geometry:
    """The geometry of covering perfect hash families: linear independence over GF(symbols)."""
    points = projective_points(strength, symbols)
    incidence = finite_field(symbols).inner_products(points, points) == 0
    return Geometry.from_incidence(incidence, strength)


def column_sets(num_columns: int, size: int) -> np.ndarray:
    """``int16[C(num_columns, size), size]``: every ascending tuple, in lexicographic order."""
    sets = np.arange(num_columns, dtype=np.int16)[:, None]
    for _ in range(size - 1):
        prefix, last = np.nonzero(sets[:, -1:] < np.arange(num_columns))
        sets = np.column_stack([sets[prefix], last.astype(np.int16)])
    return sets


def sets_by_column(sets: np.ndarray, num_columns: int) -> list[np.ndarray]:
    """For each column, the ascending indices of the sets that hold it."""
    members = sets.ravel()
    ends = np.cumsum(np.bincount(members, minlength=num_columns))
    return np.split(np.argsort(members, kind="stable") // sets.shape[1], ends[:-1])
