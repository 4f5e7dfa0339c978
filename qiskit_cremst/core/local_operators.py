"""The factor of an observable's term on one cluster.

Its *letters* are a string with one of ``I X Y Z`` or the projectors ``+ - r l 0 1`` for each qubit.
Unlike in a label, the first letter is the cluster's first qubit.
"""

from functools import lru_cache

import numpy as np

from . import pauli

PROJECTOR_LETTERS = pauli.PREPARATION_LETTERS[:6]
_VECTORS = dict(zip(pauli.PAULI_LETTERS, np.eye(4), strict=True))
_VECTORS |= dict(zip(PROJECTOR_LETTERS, pauli.PREPARATION_VECTORS / 2, strict=False))
# The plain basis in which each letter is diagonal, and -1 for the identity.
NATURAL_BASIS = {letter: int(np.flatnonzero(vector)[-1]) - 1 for letter, vector in _VECTORS.items()}

# One factor of a term, as its cluster's index and its letters.
Part = tuple[int, str]
# A product in an observable: its factors, by ascending cluster.
Term = tuple[Part, ...]


def clusters_of(term: Term) -> tuple[int, ...]:
    """The indices of a term's clusters."""
    return tuple(index for index, _ in term)


@lru_cache(maxsize=4096)
def pauli_expansion(letters: str) -> np.ndarray:
    """The factor's coefficient for each Pauli string."""
    return pauli.kron_rows([_VECTORS[letter] for letter in letters])


def weight(letters: str) -> int:
    """The number of qubits on which the factor acts."""
    return len(letters) - letters.count("I")


def natural_setting(letters: str) -> np.ndarray:
    """The plain setting in which an ideal detector measures the factor, with Z on other qubits."""
    return np.array([NATURAL_BASIS[letter] for letter in letters.replace("I", "Z")], np.uint8)


def is_natural(letters: str, settings: np.ndarray) -> np.ndarray:
    """``bool[setting]``: whether an ideal detector measures the factor there."""
    wanted = np.array([NATURAL_BASIS[letter] for letter in letters])
    return ((pauli.plain_basis(settings) == wanted) | (wanted < 0)).all(axis=1)


def eigenvalues(letters: str, settings: np.ndarray) -> np.ndarray:
    """``[setting, outcome]``: the factor's value on an ideal detector; 0 in other settings."""
    factors = []
    for letter, bases in zip(letters, settings.T, strict=True):
        vector = _VECTORS[letter]
        signs = np.where(pauli.is_flipped(bases)[:, None], [-1, 1], [1, -1])
        factors.append(vector[0] + vector[1:].sum() * signs)
    return pauli.kron_rows(factors) * is_natural(letters, settings)[:, None]


@lru_cache(maxsize=4096)
def likely_squares(letters: str) -> np.ndarray:
    """``[Pauli]``: a generous guess at each string's squared value, to weigh what a dual misses.

    Few of a state's long strings can be large, so each letter beyond the factor's halves it.
    Random product states give a third for each letter.
    """
    return 0.5 ** np.maximum(pauli.pauli_weights(len(letters)) - weight(letters), 0)
