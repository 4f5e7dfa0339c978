"""Tables that say which symbol each qubit gets in each circuit. Nothing here imports Qiskit."""

from .covering_arrays import covering_array
from .hash_families import hash_family_rows, perfect_hash_family
from .verification import is_covering_array, is_perfect_hash_family

__all__ = [
    "covering_array",
    "hash_family_rows",
    "is_covering_array",
    "is_perfect_hash_family",
    "perfect_hash_family",
]
