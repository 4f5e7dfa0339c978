"""Checks of the arguments that many public functions share."""

import operator
import reprlib
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from itertools import islice
from numbers import Integral, Real
from typing import TypeVar

import numpy as np

from .limits import MAX_PARAMETER_SETS, MAX_QUBIT_INDEX, MAX_QUBITS

Seed = int | np.random.Generator | None
_Item = TypeVar("_Item")
_IN_PARTS = "Work on the device in parts."


def at_most(items: Iterable[_Item], most: int, name: str, remedy: str) -> list[_Item]:
    """The items as a list. A longer range or iterator is refused before it is written out."""
    taken = list(islice(items, most + 1))
    if len(taken) > most:
        raise ValueError(f"{name} holds more than the limit of {most:,} entries. {remedy}")
    return taken


def check_qubits(qubits: Iterable[int], name: str = "qubits") -> tuple[int, ...]:
    """Distinct physical qubits as plain integers, in the order given."""
    if isinstance(qubits, set | frozenset):
        raise TypeError(f"{name} is a set, but the order of qubits matters. Pass a list.")
    try:
        indices = tuple(at_most(map(operator.index, qubits), MAX_QUBITS, name, _IN_PARTS))
    except TypeError:
        raise TypeError(
            f"{name} must be a sequence of physical qubit indices, such as [0, 1, 2] or "
            f"range(5), not {reprlib.repr(qubits)}."
        ) from None
    if not indices:
        raise ValueError(f"{name} is empty. Name at least one physical qubit.")
    if isinstance(qubits, Mapping) and _may_be_other_qubits(tuple(qubits.values()), indices):
        raise TypeError(
            f"{name} is a mapping, whose keys or values could be meant. Pass a list of physical "
            "qubits, in the order of the bits."
        )
    if outside := [qubit for qubit in indices if not 0 <= qubit < MAX_QUBIT_INDEX]:
        raise ValueError(
            f"{name} holds {outside[0]}. Use physical indices from 0 to {MAX_QUBIT_INDEX - 1:,}."
        )
    if repeated := [qubit for qubit, times in Counter(indices).items() if times > 1]:
        raise ValueError(f"{name} holds duplicate qubits {repeated}. Name each qubit once.")
    return indices


def _may_be_other_qubits(values: tuple[object, ...], keys: tuple[int, ...]) -> bool:
    """Whether these are the values of a ``{clbit: qubit}`` mapping that moves some qubit."""
    whole = all(isinstance(value, Integral) for value in values)
    return whole and len(set(values)) == len(values) and values != keys


def check_clusters(clusters: Iterable[Iterable[int]]) -> tuple[tuple[int, ...], ...]:
    """Disjoint groups of physical qubits, in the order given."""
    clusters = at_most(clusters, MAX_QUBITS, "clusters", _IN_PARTS)
    checked = tuple(check_qubits(cluster, "a cluster") for cluster in clusters)
    check_qubits([qubit for cluster in checked for qubit in cluster], "clusters")
    return checked


def check_count(value: object, name: str, *, most: int) -> int:
    """A whole number from 1 to ``most``. Whole floats such as ``1e6`` pass."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    # The range comes first, since a huge integer overflows a float.
    if value < 1 or not value <= most or not float(value).is_integer():
        raise ValueError(f"{name} must be a whole number from 1 to {most:,}, not {value}.")
    return int(float(value))


def check_parameter_sets(count: int) -> None:
    """Refuse a call to a primitive whose pubs have too many parameter sets in all."""
    if count > MAX_PARAMETER_SETS:
        raise ValueError(
            f"The pubs hold {count:,} parameter sets, past the limit of {MAX_PARAMETER_SETS:,} "
            "for one call. Split the sweep over several calls."
        )


def check_choice(value: str, name: str, choices: Collection[str]) -> str:
    """One of a few names."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value
