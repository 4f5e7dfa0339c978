r"""Z gates before the measurement, which make a coherent detector a classical one.

Frame x puts a Z gate on qubit j if :math:`\langle b_j, x\rangle = 1`. That changes no probability
of the state. But a detector's entry :math:`\langle u|M_y|v\rangle` takes the sign
:math:`(-1)^{\langle \sum_{j \in u \oplus v} b_j, x\rangle}`, so over all frames it cancels unless
these b add up to zero. What remains is the assignment matrix.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from ..core.pauli import PHASE, Z_BASIS, digits, from_pauli
from ..designs.frames import frame_vectors, frames
from ..limits import MAX_CLUSTER_SIZE
from ..mitigation.tiling import Tiling

# Products of two clusters' entries are of second order, so only the largest ones are looked at.
_MOST_PAIRED = 128
# Any one cluster's entry weighs more than all products together, so that it cancels exactly.
_WEIGHT_WITHIN = 1e6
_X = 1


def phase_frames(tiling: Tiling, clusters: Sequence[int], most: int) -> np.ndarray:
    """``uint8[frame, qubit]``: at most ``most`` settings for the coherent ones of these clusters.

    Up to five coherent qubits are dephased exactly. More share 32 frames, which cancel every
    cluster's own entries, and most products of two clusters' entries.
    """
    coherent = [index for index in clusters if tiling.model.coherent_sizes[index]]
    columns = [column for index in coherent for column in tiling.columns(index)]
    bits = min(len(columns), MAX_CLUSTER_SIZE, most.bit_length() - 1)
    codes = np.full((2**bits, len(tiling.qubits)), Z_BASIS, np.uint8)
    if bits:
        vectors = frame_vectors(len(columns), bits, *_unwanted(tiling, coherent), 1e-12)
        # Offsets give the products that are left random signs, so that they do not add up.
        offsets = np.random.default_rng(0).integers(2, size=len(columns))
        codes[:, columns] += (PHASE * (frames(vectors, bits)[:, :, 1] ^ offsets)).astype(np.uint8)
    return codes


def _unwanted(tiling: Tiling, coherent: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """The X strings u ⊕ v of the detectors' entries and their weights, for `frame_vectors`."""
    strings, squares, owners, start = [], [], [], 0
    for index in coherent:
        povm, qubits = from_pauli(tiling.responses[index].coefficients), len(tiling.clusters[index])
        states = np.arange(len(povm))
        for flips in states[1:]:
            places = start + np.flatnonzero(digits(flips, 2, qubits))
            strings.append(np.pad(4 * places + _X, (0, MAX_CLUSTER_SIZE - len(places))))
            squares.append(np.sum(np.abs(povm[:, states, states ^ flips]) ** 2) / len(povm))
            owners.append(index)
        start += qubits
    largest = np.argsort(-np.array(squares), kind="stable")[:_MOST_PAIRED]
    pairs = [(a, b) for a, b in itertools.combinations(largest, 2) if owners[a] != owners[b]]
    rows = [np.pad(string, (0, MAX_CLUSTER_SIZE)) for string in strings]
    rows += [np.concatenate([strings[a], strings[b]]) for a, b in pairs]
    weights = [_WEIGHT_WITHIN * square for square in squares]
    weights += [squares[a] * squares[b] for a, b in pairs]
    return np.array(rows), np.array(weights)
