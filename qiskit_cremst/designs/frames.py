r"""Pauli frames that cancel chosen Paulis exactly, where R random ones leave 1/√R of each.

Qubit j has two vectors :math:`a_j, b_j` in GF(2)^m. Frame x, one of 2^m, puts an X gate on it if
:math:`\langle a_j, x\rangle = 1` and a Z gate if :math:`\langle b_j, x\rangle = 1`. A Pauli string
then has the sign :math:`(-1)^{\langle v, x\rangle}`, where its *character* v is the sum of
:math:`a_j` over its Zs, :math:`b_j` over its Xs and :math:`a_j + b_j` over its Ys. Its mean over
the frames is zero, unless v = 0: then it is a *residual*. Vectors are held as integers.
"""

import numpy as np

from ..core.pauli import walsh

# The residual weight has all but settled after this many passes over the qubits.
_SWEEPS = 4


def frame_vectors(
    width: int,
    bits: int,
    paulis: np.ndarray,
    weights: np.ndarray,
    far_weight: float,
    *,
    phased: bool = True,
) -> np.ndarray:
    """``[qubit, 2]``: each a and b, for which the residuals' summed weight is a local minimum.

    Every a is odd, so frames come in pairs of opposite flips, and no odd number of Zs is left.

    Args:
        width: The number of qubits.
        bits: m.
        paulis: ``int[string, place]``, the unwanted strings. An entry is ``4 * qubit + letter``,
            with I X Y Z as 0 1 2 3, so 0 pads a short string.
        weights: ``[string]``, the cost of leaving each one.
        far_weight: The cost of any other string on two qubits.
        phased: Whether to use Z gates. Without them, every b is 0, and only Z strings count.

    >>> frame_vectors(2, 2, np.array([[3, 7]]), np.ones(1), 0)[:, 0].tolist()  # ZZ must cancel
    [1, 3]
    """
    size = 2**bits
    flips, phases = np.arange(1, size, 2)[:, None], np.arange(size if phased else 1)
    strings, places = np.nonzero(paulis % 4)
    order = np.argsort(paulis[strings, places], kind="stable")
    strings, entries = strings[order], paulis[strings, places][order]
    starts = np.searchsorted(entries, 4 * np.arange(width + 1))
    # In the first sweep, a string counts only once all its other qubits have their vectors.
    characters, unset = np.zeros((width, 4), np.int64), np.count_nonzero(paulis % 4, axis=1)
    sums, in_use = np.zeros(len(paulis), np.int64), np.zeros(size)
    counted = slice(1 if phased else 3, 4)
    for sweep in range(_SWEEPS):
        for qubit in range(width):
            held = slice(starts[qubit], starts[qubit + 1])
            rows, letters = strings[held], entries[held] % 4
            sums[rows] ^= characters[qubit, letters]
            if sweep:
                np.subtract.at(in_use, characters[qubit, counted], 1)
            else:
                unset[rows] -= 1
            cost = np.bincount(
                letters * size + sums[rows], weights[rows] * (unset[rows] == 0), 4 * size
            )
            _, x, y, z = cost.reshape(4, size) + far_weight * _crowding(in_use, bits)
            total = z[flips] + phased * (x[phases] + y[flips ^ phases])
            # Rounding must not decide between equal choices: plans are the same on all machines.
            half, b = divmod(int(np.argmax(total <= total.min() * (1 + 1e-9))), len(phases))
            characters[qubit, 1:] = b, (2 * half + 1) ^ b, 2 * half + 1
            sums[rows] ^= characters[qubit, letters]
            np.add.at(in_use, characters[qubit, counted], 1)
    return characters[:, [3, 1]]


def _crowding(in_use: np.ndarray, bits: int) -> np.ndarray:
    """``[character]``: how many letters have it, plus less than 1 for the sums of two or three.

    That fraction keeps strings on three and four qubits from being left where there is room.
    """
    spectrum, letters = walsh(bits) @ in_use, max(in_use.sum(), 1)
    # These convolutions are whole numbers, and so exact.
    twos, threes = np.array([spectrum**2, spectrum**3]) @ walsh(bits) / len(in_use)
    return in_use + twos / (2 * letters**2) + threes / (2 * letters**3)


def frames(vectors: np.ndarray, bits: int) -> np.ndarray:
    """``uint8[frame, qubit, 2]``: whether each frame flips, and whether it phases, each qubit."""
    return np.bitwise_count(np.arange(2**bits)[:, None, None] & vectors) % 2
