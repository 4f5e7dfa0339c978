"""True strings, and a slow and obvious readout of them."""

import numpy as np
from qiskit.primitives import BitArray

from qiskit_cremst import ReadoutModel


def paired_model(width, scale=1.0):
    """Asymmetric flips. Qubit q shares a cluster with q + width/2, and doubles its flip rates."""
    rng, matrices = np.random.default_rng(width), []
    for _ in range(width // 2):
        rates = scale * rng.uniform([0.005, 0.02], [0.02, 0.05], (2, 2))
        matrix = np.empty((4, 4))
        for read, true in np.ndindex(4, 4):
            first, second = rates[0, true & 1], rates[1, true >> 1] * (1 + true % 2)
            wrong = read ^ true
            matrix[read, true] = (first if wrong & 1 else 1 - first) * (
                second if wrong & 2 else 1 - second
            )
        matrices.append(matrix)
    qubits = np.arange(width).reshape(2, -1).T.ravel()
    return ReadoutModel.from_assignment_matrices(matrices, qubits)


def read_out(model, strings, rng):
    """``[shot, qubit]`` as read."""
    bits = np.empty_like(strings)
    for cluster, matrix in zip(model.clusters, model.assignment_matrices, strict=True):
        places = np.arange(len(cluster))
        states = strings[:, cluster] @ 2**places
        for state in np.unique(states):
            rows = np.flatnonzero(states == state)
            outcomes = rng.choice(len(matrix), len(rows), p=matrix[:, state])
            bits[np.ix_(rows, cluster)] = outcomes[:, None] >> places & 1
    return bits


def packed(bits):
    return BitArray.from_bool_array(bits.astype(bool), order="little")


def unpacked(bit_array):
    return bit_array.to_bool_array(order="little").astype(int)


def distance(first, second):
    """The total variation distance between two equally long lists of shots."""
    a, b = packed(first).get_counts(), packed(second).get_counts()
    return sum(abs(a.get(key, 0) - b.get(key, 0)) for key in {*a, *b}) / (2 * len(first))
