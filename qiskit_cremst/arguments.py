"""Checks of the arguments that many public functions share."""

import operator
from collections import Counter
from collections.abc import Collection, Iterable
from numbers import Integral, Real

import numpy as np

from .limits import MAX_QUBIT_INDEX, MAX_QUBITS

Seed = int | np.random.Generator | None


def check_qubits(qubits: Iterable[int], name: str = "qubits") -> tuple[int, ...]:
    """Distinct physical qubits as plain integers, in the order given."""
    if isinstance(qubits, set | frozenset):
        raise TypeError(f"{name} is a set, but the order of qubits matters. Pass a list.")
    try:
        indices = tuple(operator.index(qubit) for qubit in qubits)
    except TypeError:
        raise TypeError(
            f"{name} must be a sequence of physical qubit indices, such as [0, 1, 2] or "
            f"range(5), not {qubits!r}."
        ) from None
    if not indices:
        raise ValueError(f"{name} is empty. Name at least one physical qubit.")
    if len(indices) > MAX_QUBITS:
        raise ValueError(
            f"{name} holds {len(indices):,} qubits, past the limit of {MAX_QUBITS:,}. "
            "Work on the device in parts."
        )
    if outside := [qubit for qubit in indices if not 0 <= qubit < MAX_QUBIT_INDEX]:
        raise ValueError(
            f"{name} holds {outside[0]}. Use physical indices from 0 to {MAX_QUBIT_INDEX - 1:,}."
        )
    if repeated := [qubit for qubit, times in Counter(indices).items() if times > 1]:
        raise ValueError(f"{name} holds duplicate qubits {repeated}. Name each qubit once.")
    return indices


def check_clusters(clusters: Iterable[Iterable[int]]) -> tuple[tuple[int, ...], ...]:
    """Disjoint groups of physical qubits, in the order given."""
    checked = tuple(check_qubits(cluster, "a cluster") for cluster in clusters)
    check_qubits([qubit for cluster in checked for qubit in cluster], "clusters")
    return checked


def check_count(value: object, name: str, *, most: int) -> int:
    """A whole number from 1 to ``most``. Whole floats such as ``1e6`` pass."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    whole = isinstance(value, Integral) or float(value).is_integer()
    if not whole or not 1 <= float(value) <= most:
        raise ValueError(f"{name} must be a whole number from 1 to {most:,}, not {value}.")
    return int(float(value))


def check_choice(value: str, name: str, choices: Collection[str]) -> str:
    """One of a few names."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value
