r"""The Pauli frames that twirl a sampler's measurements, and their shots.

A frame's X gates are undone in the record. Over all Pauli frames, any detector then acts as an
ideal one followed by an error string that does not depend on the state (van den Berg et al.,
arXiv:2012.09738). A few designed frames do nearly the same: they cancel the largest of the
detector's other terms, and random offsets give the rest random signs.
"""

from collections.abc import Sequence

import numpy as np

from ..core.pauli import FLIP, PHASE, REFERENCE, Z_BASIS, digits, walsh
from ..designs.frames import frame_vectors, frames
from ..mitigation.methods.budget import equal_shares
from ..mitigation.tiling import Tiling

# What 256 frames leave is below the noise of ten million shots.
_MOST_BITS = 8
# A sweep has fewer frames for each set once it passes this many circuits, down to 8.
_CIRCUITS_OF_A_SWEEP, _LEAST_BITS_IN_A_SWEEP = 4096, 3
# Mean squares of the terms that no calibration has shown: a tilt or a pulse error of one qubit, a
# pull between neighbours, a term of four qubits in a row, and one of any two qubits.
_TILT, _PULL, _ROW, _FAR = 1e-3, 1e-4, 1e-6, 1e-7
_LONGEST, _MOST_TERMS_OF_A_CLUSTER = 8, 256
# References may lose this share of their shots to fit the frames of a job with equal shots.
_MOST_LOST = 0.15
_X, _Y, _Z = 1, 2, 3


def frame_bits(shots: int, width: int, sets: int = 1) -> int:
    """The log of the number of frames: about √shots, so that what they leave is below the noise."""
    bits = max((shots.bit_length() - 1) // 2, int(shots > 1))
    in_sweep = max((_CIRCUITS_OF_A_SWEEP // sets).bit_length() - 1, _LEAST_BITS_IN_A_SWEEP)
    return min(bits, 2 * width, _MOST_BITS, in_sweep)


def pauli_frames(
    qubits: Sequence[int], bits: int, tiling: Tiling | None, couplings: Sequence[Sequence[int]]
) -> np.ndarray:
    """``uint8[frame, qubit, 2]``, as `frames` gives. Neighbouring frames have opposite flips."""
    if not bits:
        return np.zeros((1, len(qubits), 2), np.uint8)
    place = {qubit: 4 * column for column, qubit in enumerate(qubits)}
    terms = [([at + letter], _TILT) for at in place.values() for letter in (_X, _Y)]
    terms += [([place[a] + _Z, place[b] + _Z], _PULL) for a, b in couplings]
    terms += [([place[q] + _Z for q in qubits[k : k + 4]], _ROW) for k in range(len(qubits) - 3)]
    for index, cluster in enumerate(tiling.clusters if tiling else ()):
        assert tiling is not None
        for letters, weight in zip(*_error_terms(tiling, index), strict=True):
            terms.append(([place[q] + k for q, k in zip(cluster, letters, strict=True)], weight))
    strings = np.array([[*string, *[0] * (_LONGEST - len(string))] for string, _ in terms])
    weights = np.array([weight for _, weight in terms])
    return frames(frame_vectors(len(qubits), bits, strings, weights, _FAR), bits).astype(np.uint8)


def _error_terms(tiling: Tiling, index: int) -> tuple[np.ndarray, np.ndarray]:
    """The Paulis by which a cluster's read Z strings differ from true ones, and their weights."""
    response, size = tiling.responses[index], len(tiling.clusters[index])
    z_strings = _Z * digits(np.arange(2**size), 2, size) @ 4 ** np.arange(size)
    if tiling.model.coherent_sizes[index]:
        read, paulis = walsh(size) @ response.coefficients, np.arange(4**size)
    else:
        read, paulis = walsh(size) @ response.assignment @ walsh(size) / 2**size, z_strings
    weights = np.bincount((z_strings[:, None] ^ paulis).ravel(), read.ravel() ** 2)
    weights[0] = 0
    # Rounded, so that the plan is the same on all machines.
    largest = np.argsort(-weights.round(9), kind="stable")[:_MOST_TERMS_OF_A_CLUSTER]
    largest = largest[weights[largest] > _FAR]
    return digits(largest, 4, size), weights[largest].round(9)


def twirled_codes(gates: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The settings of some `pauli_frames`, times one random Pauli."""
    flips, phases = np.moveaxis(gates ^ rng.integers(2, size=gates.shape[1:], dtype=np.uint8), 2, 0)
    return (Z_BASIS + FLIP * flips + PHASE * phases).astype(np.uint8)


def reference_codes(gates: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The reference circuits of some `pauli_frames`, times one random flip."""
    return (REFERENCE + (gates[..., 0] ^ rng.integers(2, size=gates.shape[1]))).astype(np.uint8)


def reference_shots(shots: int, width: int, unit: int | None) -> np.ndarray:
    """``[frame]``. Where a job needs equal shots, each is a multiple of the others' ``unit``."""
    bits = min(frame_bits(shots, width), width)
    if unit is None:
        return equal_shares(shots, 2**bits)
    units = max(shots // unit, 2)
    while bits > 1 and units % 2**bits > _MOST_LOST * units:
        bits -= 1
    return np.full(2**bits, unit * (units >> bits))
