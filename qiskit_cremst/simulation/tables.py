"""The whole outcome distribution of a small block."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..core.pauli import kron_rows, to_pauli
from .blocks import Block
from .readouts import ClusterReadout
from .states import Channel

# 2 MB, which stays in a processor's cache.
_BATCH_ENTRIES = 2**18
# The probabilities of 0 and 1 from a qubit's ⟨I⟩ and ⟨Z⟩.
_POPULATIONS = np.array([[0.5, 0.5], [0.5, -0.5]])


def distributions(
    block: Block, states: Sequence[np.ndarray], variants: Sequence[Sequence[Channel]]
) -> Iterator[np.ndarray]:
    """The Born probabilities ``[2^n]`` of each variant, with ``block.qubits[0]`` least significant.

    Args:
        block: The qubits and their clusters.
        states: Each component's state, as `evolve` gives it.
        variants: For each distribution, the tail of each of ``block.qubits``.
    """
    order = [qubit for component in block.components for qubit in component.qubits][::-1]
    vector = kron_rows([to_pauli(rows.T @ rows.conj()) for rows in states])
    axes = [order.index(qubit) for qubit in reversed(block.qubits)]
    vector = vector.reshape((4,) * len(order)).transpose(axes).reshape(1, -1)
    batch_size = max(1, _BATCH_ENTRIES // vector.size)
    for start in range(0, len(variants), batch_size):
        batch = variants[start : start + batch_size]
        values: np.ndarray = vector
        # Each product takes the last index and puts its result first, so the order comes round.
        for tails in zip(*batch, strict=True):
            matrices = np.array([tail.transfer_matrix for tail in tails])
            values = matrices @ values.reshape(len(values), -1, 4).swapaxes(1, 2)
        for readout in block.readouts:
            shares = _probabilities(values.reshape(-1, 4 ** len(readout.qubits)), readout)
            values = shares.reshape(len(batch), -1, shares.shape[1]).swapaxes(1, 2)
        yield from values.reshape(len(batch), -1).clip(0)


def _probabilities(vectors: np.ndarray, readout: ClusterReadout) -> np.ndarray:
    """``[row, outcome]`` for Pauli vectors ``[row, 4^n]``."""
    if not readout.is_classical:
        return vectors @ readout.pauli_response
    diagonal, populations = np.zeros(1, int), np.ones((1, 1))
    for _ in readout.qubits:
        diagonal = np.add.outer(4 * diagonal, [0, 3]).ravel()
        populations = np.kron(populations, _POPULATIONS)
    return vectors[:, diagonal] @ (populations @ readout.elements.T)
