"""The paper's iterative state fit (RρR), stopped after given numbers of steps."""

from collections.abc import Sequence
from functools import reduce
from itertools import product

import numpy as np
from qiskit.quantum_info import SparsePauliOp

from qiskit_cremst import PauliData, ReadoutModel

from .targets import GATES, LETTERS


def iterated_values(
    model: ReadoutModel,
    data: Sequence[PauliData],
    observables: Sequence[SparsePauliOp],
    steps: Sequence[int],
) -> np.ndarray:
    """``[steps, data set, observable]``, starting from the maximally mixed state.

    The data share their bases, and begin with the model's qubits. So do the observables.
    """
    width, bases = len(model.qubits), data[0].bases
    povm = np.array([reduce(np.kron, parts) for parts in product(*reversed(model.povms))])
    rotations = (
        reduce(np.kron, [GATES[LETTERS.index(c)] for c in basis[-width:]]) for basis in bases
    )
    elements = np.concatenate([u.conj().T @ povm @ u for u in rotations]).reshape(-1, 4**width)
    counts = np.zeros((len(data), len(bases), 2**width))
    for index, data_set in enumerate(data):
        for row, mapping in zip(counts[index], data_set.counts, strict=True):
            np.add.at(row, [int(key[-width:], 2) for key in mapping], list(mapping.values()))
    matrices, frame = np.array([term.to_matrix() for term in observables]), elements.view(float)
    states, values = np.array([np.eye(2**width, dtype=complex)] * len(data)), []
    for step in range(1, max(steps) + 1):
        born = states.reshape(len(data), -1).view(float) @ frame.T
        weights = counts.reshape(born.shape) / born.clip(1e-12)
        pull = (weights @ frame).view(complex).reshape(states.shape)
        states = pull @ states @ pull
        states /= np.trace(states, axis1=1, axis2=2)[:, None, None]
        if step in steps:
            values.append(np.einsum("sij,oji->so", states, matrices).real)
    return np.array(values)
