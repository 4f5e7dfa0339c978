"""Pauli strings in bases that measure them, and qubits in the groups that join them."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from .pauli import Z_BASIS


def first_fit(
    strings: Iterable[tuple[Any, Any]],
    width: int,
    *,
    free: np.ndarray | int = Z_BASIS,
    reuse: bool = False,
    most: float = math.inf,
) -> tuple[np.ndarray, list[int]]:
    """Each string joins the first basis that has no other letter on its columns.

    With the heaviest strings first, this is sorted insertion (Crawford et al., Quantum 5, 385).

    Args:
        strings: Each one's columns, and its basis codes there.
        width: The number of columns.
        free: The code, or one for each column, of the places that no string needs.
        reuse: Whether a string prefers a basis that has all its letters already.
        most: The work stops at the first basis past this number.

    Returns:
        ``uint8[basis, column]``, and each string's basis.

    >>> first_fit([([0], [0]), ([0, 1], [1, 1]), ([1], [0])], 2)[1]
    [0, 1, 0]
    """
    held, count, places = np.full((width, 16), -1, np.int8), 0, []
    for columns, codes in strings:
        if count == held.shape[1]:
            held = np.hstack([held, np.full_like(held, -1)])
        taken = held[columns, : count + 1]
        same = taken == np.asarray(codes, np.int8)[:, None]
        if not (reuse and (fits := same.all(axis=0)).any()):
            fits = (same | (taken < 0)).all(axis=0)
        places.append(basis := int(fits.argmax()))
        held[columns, basis], count = codes, max(count, basis + 1)
        if count > most:
            break
    return np.where(held.T[:count] < 0, free, held.T[:count]).astype(np.uint8), places


def connected(groups: Iterable[tuple[int, ...]]) -> list[tuple[int, ...]]:
    """The qubits that overlapping groups join, all in ascending order."""
    parent: dict[int, int] = {}

    def root(qubit: int) -> int:
        while parent.setdefault(qubit, qubit) != qubit:
            parent[qubit] = parent[parent[qubit]]
            qubit = parent[qubit]
        return qubit

    for group in groups:
        for qubit in group:
            parent[root(qubit)] = root(group[0])
    members = defaultdict(list)
    for qubit in sorted(parent):
        members[root(qubit)].append(qubit)
    return [tuple(group) for group in members.values()]
