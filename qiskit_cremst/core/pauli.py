"""The Pauli basis, and the preparations and measurement bases written in it.

A Pauli string's index has one base-4 digit per qubit, I X Y Z = 0 1 2 3, with qubit 0 least
significant. A state's Pauli vector holds ``tr(ρ P)``.
"""

from collections.abc import Sequence
from functools import cache, reduce

import numpy as np

PAULI_LETTERS = "IXYZ"
PREPARATION_LETTERS = "01+-rlabc"
BASIS_LETTERS = "XYZUVW"
# With Pauli frames, F G H M N P are X Y Z U V W followed by a Z gate. A label of 0 and 1 is a
# reference circuit, which prepares that basis state in place of the user's circuit.
SETTING_LETTERS = BASIS_LETTERS + "FGHMNP" + "01"
FLIP, PHASE, REFERENCE = (SETTING_LETTERS.index(letter) for letter in "UF0")

PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])

_AZIMUTHS = 2 * np.pi * np.arange(3) / 3
# The Pauli vector of each letter of PREPARATION_LETTERS.
PREPARATION_VECTORS = np.array(
    [
        *([1, 0, 0, sign] for sign in (1, -1)),
        *([1, sign, 0, 0] for sign in (1, -1)),
        *([1, 0, sign, 0] for sign in (1, -1)),
        *([1, 8**0.5 / 3 * np.cos(phi), 8**0.5 / 3 * np.sin(phi), -1 / 3] for phi in _AZIMUTHS),
    ]
)
TETRAHEDRON = np.array([PREPARATION_LETTERS.index(letter) for letter in "0abc"], np.uint8)

_HADAMARD = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
_PLAIN_ROTATIONS = np.array([_HADAMARD, _HADAMARD @ np.diag([1, -1j]), np.eye(2)])
# The gate before the measurement, for each letter of BASIS_LETTERS.
BASIS_ROTATIONS = np.concatenate([_PLAIN_ROTATIONS, PAULIS[1] @ _PLAIN_ROTATIONS])
Z_BASIS = BASIS_LETTERS.index("Z")
# The same for each letter of SETTING_LETTERS.
SETTING_ROTATIONS = np.concatenate([BASIS_ROTATIONS, PAULIS[3] @ BASIS_ROTATIONS, PAULIS[:2]])

# After the rotation of basis b, Pauli Q has the value _SIGN[b, Q] * r[_SOURCE[b, Q]].
_TRANSFER = np.einsum(
    "qij,bjk,pkl,bil->bqp", PAULIS, SETTING_ROTATIONS, PAULIS, SETTING_ROTATIONS.conj()
).real
_SOURCE = np.abs(_TRANSFER).argmax(axis=2)
_SIGN = np.sign(_TRANSFER.sum(axis=2))


def plain_basis(codes: np.ndarray) -> np.ndarray:
    """The code of X, Y or Z, whichever a basis measures up to its sign."""
    return np.where(codes < REFERENCE, codes % FLIP, Z_BASIS).astype(codes.dtype)


def is_flipped(codes: np.ndarray) -> np.ndarray:
    """Whether a basis reports the opposite bit, as U, V and W do."""
    return np.where(codes < REFERENCE, codes % PHASE >= FLIP, codes > REFERENCE)


def is_reference(codes: np.ndarray) -> np.ndarray:
    """``bool[circuit]``, from ``codes[circuit, qubit]``."""
    return codes[:, 0] >= REFERENCE


def num_qubits(dimension: int) -> int:
    """The number of qubits with a Hilbert space of this dimension."""
    return int(dimension).bit_length() - 1


def digits(indices: np.ndarray | int, base: int, places: int) -> np.ndarray:
    """The digits of each index along a new last axis, least significant first."""
    return np.asarray(indices)[..., None] // base ** np.arange(places) % base


@cache
def pauli_weights(qubits: int) -> np.ndarray:
    """The number of non-identity letters in each Pauli string."""
    return np.count_nonzero(digits(np.arange(4**qubits), 4, qubits), axis=1)


def kron_rows(factors: Sequence[np.ndarray]) -> np.ndarray:
    """Kronecker products along the last axis, with ``factors[0]`` least significant."""
    return reduce(
        lambda low, high: (high[..., :, None] * low[..., None, :]).reshape(*low.shape[:-1], -1),
        factors,
    )


def rotations(settings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How basis settings ``[S, n]`` shuffle a Pauli vector r.

    Returns:
        ``source`` and ``sign``, both ``[S, 4^n]``. In setting s the detector meets the vector
        ``sign[s] * r[source[s]]``.
    """
    source = np.zeros((len(settings), 1), np.intp)
    for place, letters in enumerate(settings.T):
        source = _SOURCE[letters][:, :, None] * 4**place + source[:, None, :]
        source = source.reshape(len(settings), -1)
    return source, kron_rows([_SIGN[letters] for letters in settings.T])


@cache
def _xz_form(qubits: int, dtype: np.dtype) -> tuple[np.ndarray, ...]:
    """Index tables for ``P = i^(x·z) X^x Z^z``, which make the basis change a Walsh transform."""
    size = 2**qubits
    letters = digits(np.arange(4**qubits), 4, qubits)
    places = 2 ** np.arange(qubits)
    x, z = ((letters == 1) | (letters == 2)) @ places, (letters >= 2) @ places
    index = np.arange(size)
    # With A[x, j] = ρ[j, j ^ x], tr(ρ P) = i^(x·z) (A @ walsh)[x, z].
    entries = (index * size + (index ^ index[:, None])).ravel()
    # Hermiticity leaves each sum either real or imaginary, so Re A + Im A holds everything.
    sign = np.array([1.0, -1.0, -1.0, 1.0], dtype)[np.bitwise_count(x & z) % 4]
    return entries, x * size + z, sign, walsh(qubits).astype(dtype)


@cache
def walsh(qubits: int) -> np.ndarray:
    """``(-1)^(s·o)``: the value of the Z string on the qubits s, at the outcome o."""
    index = np.arange(2**qubits)
    return 1.0 - 2.0 * (np.bitwise_count(index[:, None] & index) % 2)


@cache
def _inverse_tables(qubits: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    entries, slots, _, _ = _xz_form(qubits, dtype)
    return np.argsort(entries), np.argsort(slots)


def to_pauli(matrices: np.ndarray) -> np.ndarray:
    """``tr(M P)`` for every P: Hermitian ``[..., d, d]`` to real ``[..., d²]``."""
    *batch, size, _ = matrices.shape
    folded = (matrices.real + matrices.imag).reshape(-1, size * size)
    entries, slots, sign, transform = _xz_form(num_qubits(size), folded.dtype)
    sums = folded.take(entries, axis=1).reshape(-1, size) @ transform
    return sums.reshape(*batch, -1).take(slots, axis=-1) * sign


def from_pauli(coefficients: np.ndarray) -> np.ndarray:
    """``Σ c_P P``: real ``[..., d²]`` to Hermitian ``[..., d, d]``; the adjoint of `to_pauli`."""
    *batch, length = coefficients.shape
    qubits = num_qubits(length) // 2
    size = 2**qubits
    _, _, sign, transform = _xz_form(qubits, coefficients.dtype)
    entries, slots = _inverse_tables(qubits, coefficients.dtype)
    sums = (coefficients * sign).take(slots, axis=-1).reshape(-1, size) @ (transform / 2)
    folded = sums.reshape(-1, length).take(entries, axis=1).reshape(*batch, size, size)
    matrices = np.empty(folded.shape, np.result_type(folded.dtype, np.complex64))
    np.add(folded, folded.swapaxes(-1, -2), out=matrices.real)
    np.subtract(folded, folded.swapaxes(-1, -2), out=matrices.imag)
    return matrices
