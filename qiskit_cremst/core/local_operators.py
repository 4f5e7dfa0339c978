"""The factor of an observable's term on one cluster.

Its *letters* are a string with one of ``I X Y Z`` or the projectors ``+ - r l 0 1`` for each qubit.
Unlike in a label, the first letter is the cluster's first qubit.
"""

from functools import lru_cache

import numpy as np

from .pauli import PAULI_LETTERS, PREPARATION_LETTERS, PREPARATION_VECTORS, kron_rows, pauli_weights

PROJECTOR_LETTERS = PREPARATION_LETTERS[:6]
_VECTORS = dict(zip(PAULI_LETTERS, np.eye(4), strict=True))
_VECTORS |= dict(zip(PROJECTOR_LETTERS, PREPARATION_VECTORS / 2, strict=False))
# The plain basis in which each letter is diagonal, and -1 for the identity.
NATURAL_BASIS = {letter: int(np.flatnonzero(vector)[-1]) - 1 for letter, vector in _VECTORS.items()}

# A term: its factors as (cluster index, letters), by ascending cluster.
Term = tuple[tuple[int, str], ...]


@lru_cache(maxsize=4096)
def pauli_expansion(letters: str) -> np.ndarray:
    """The factor's coefficient for each Pauli string."""
    return kron_rows([_VECTORS[letter] for letter in letters])


def weight(letters: str) -> int:
    """The number of qubits on which the factor acts."""
    return len(letters) - letters.count("I")


def natural_setting(letters: str) -> np.ndarray:
    """The plain setting in which an ideal detector measures the factor, with Z on other qubits."""
    return np.array([NATURAL_BASIS[letter] for letter in letters.replace("I", "Z")], np.uint8)


def is_natural(letters: str, settings: np.ndarray) -> np.ndarray:
    """``bool[setting]``: whether an ideal detector measures the factor there."""
    wanted = np.array([NATURAL_BASIS[letter] for letter in letters])
    return ((settings % 3 == wanted) | (wanted < 0)).all(axis=1)


def eigenvalues(letters: str, settings: np.ndarray) -> np.ndarray:
    """``[setting, outcome]``: the factor's value on an ideal detector; 0 in other settings."""
    factors = []
    for letter, bases in zip(letters, settings.T, strict=True):
        vector = _VECTORS[letter]
        signs = np.where(bases[:, None] < 3, [1, -1], [-1, 1])
        factors.append(vector[0] + vector[1:].sum() * signs)
    return kron_rows(factors) * is_natural(letters, settings)[:, None]


@lru_cache(maxsize=4096)
def likely_squares(letters: str) -> np.ndarray:
    """``[Pauli]``: a generous guess at each string's squared value, to weigh what a dual misses.

    Few of a state's long strings can be large, so each letter beyond the factor's own halves it.
    """
    return 0.5 ** np.maximum(pauli_weights(len(letters)) - weight(letters), 0)
