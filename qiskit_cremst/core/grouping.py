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
    # Sets of bases, as the bits of integers: those with any letter on a column, and with each one.
    taken, having = [0] * width, defaultdict[tuple[int, int], int](int)
    bases, places = defaultdict[int, dict](dict), []
    for columns, codes in strings:
        letters = list(zip(np.asarray(columns).tolist(), np.asarray(codes).tolist(), strict=True))
        same, clashing = -1, 0
        for letter in letters:
            same &= having[letter]
            clashing |= taken[letter[0]] ^ having[letter]
        fits = same if reuse and same else ~clashing
        first = fits & -fits
        places.append(first.bit_length() - 1)
        bases[places[-1]].update(letters)
        for letter in () if first & same else letters:
            having[letter] |= first
            taken[letter[0]] |= first
        if len(bases) > most:
            break
    table = np.full((len(bases), width), free, np.uint8)
    for basis, held in bases.items():
        table[basis, list(held)] = list(held.values())
    return table, places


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
