"""Channels, and the states that they make from |0...0⟩."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import zpstrf

from ...core.pauli import PAULIS


@dataclass(frozen=True, eq=False)
class Channel:
    """Kraus matrices ``[k, 2^n, 2^n]``, compared by identity so that they make cheap keys.

    The shape ``[1, 2^n, 1]`` prepares a state on qubits that are known to be in |0...0⟩.
    """

    kraus: np.ndarray

    @property
    def is_pure(self) -> bool:
        return len(self.kraus) == 1

    @property
    def is_square(self) -> bool:
        return self.kraus.shape[1] == self.kraus.shape[2]

    @cached_property
    def transfer_matrix(self) -> np.ndarray:
        """The 4 × 4 action of a one-qubit channel on a Pauli vector."""
        images = self.kraus[:, None] @ PAULIS @ self.kraus.conj().swapaxes(1, 2)[:, None]
        return np.einsum("qij,kpji->qp", PAULIS, images).real / 2

    def then(self, later: Channel) -> Channel:
        """Both channels in turn, with as few Kraus matrices as possible."""
        products = (later.kraus[:, None] @ self.kraus).reshape(-1, self.kraus[0].size)
        if len(products) > 1:
            _, sizes, directions = np.linalg.svd(products, full_matrices=False)
            products = (sizes[:, None] * directions)[sizes > 1e-9]
        return Channel(products.reshape(-1, *self.kraus.shape[1:]))


IDENTITY = Channel(np.eye(2, dtype=complex)[None])
COPY = Channel(np.eye(4, dtype=complex)[None, [0, 3, 2, 1]])
RESET = Channel(np.array([[[1, 0], [0, 0]], [[0, 1], [0, 0]]], complex))


def bit_flip(probability: float) -> Channel:
    """An X gate with this probability."""
    return Channel(np.sqrt([1 - probability, probability])[:, None, None] * PAULIS[:2] + 0j)


class Step(NamedTuple):
    """A channel and its qubits, the first of them least significant."""

    channel: Channel
    qubits: tuple[int, ...]


def fused(steps: Sequence[Step]) -> list[Step]:
    """The same operation, with each run of steps on one pair of qubits made into one step."""
    kept: dict[int, Step] = {}
    latest: dict[int, int] = {}
    for place, step in enumerate(steps):
        earlier = {latest.get(qubit) for qubit in step.qubits}
        before = [index for index in earlier if index is not None]
        if len(earlier) == len(before) == 1 and len(kept[before[0]].qubits) == 2:
            channel, pair = kept[before[0]]
            kept[before[0]] = Step(channel.then(_on_pair(step, pair)), pair)
            continue
        for index in sorted(before):
            if len(step.qubits) == 2 and len(kept[index].qubits) == 1:
                step = Step(_on_pair(kept.pop(index), step.qubits).then(step.channel), step.qubits)
        kept[place] = step
        latest.update(dict.fromkeys(step.qubits, place))
    return list(kept.values())


def _on_pair(step: Step, pair: tuple[int, ...]) -> Channel:
    kraus = step.channel.kraus
    if len(step.qubits) == 1:
        kraus = np.kron(np.eye(2), kraus)
    swapped = [0, 2, 1, 3]
    return Channel(kraus if step.qubits[0] == pair[0] else kraus[:, swapped][:, :, swapped])


def evolve(qubits: Sequence[int], steps: Sequence[Step]) -> np.ndarray:
    """The state after the steps, as rows ψ of an array ``[rank, 2^n]`` with ``ρ = Σ |ψ⟩⟨ψ|``.

    ``qubits[0]`` is least significant.
    """
    count = len(qubits)
    axis = {qubit: count - 1 - place for place, qubit in enumerate(qubits)}
    state = np.zeros((2,) * count, complex)
    state.flat[0] = 1
    for channel, targets in steps:
        axes = [axis[qubit] for qubit in reversed(targets)]
        if state.ndim == count and not channel.is_pure:
            state = np.multiply.outer(state, state.conj())
        if state.ndim == count:
            state = _apply(channel.kraus[0], state, axes)
        else:
            state = _apply_to_density(channel.kraus, state, axes)
    if state.ndim == count:
        return state.reshape(1, -1)
    # Any factor of ρ will do, and pivoted Cholesky is much cheaper than eigenvectors.
    factor, pivots, rank, _ = zpstrf(state.reshape(2**count, -1), tol=1e-14, lower=True)
    return np.tril(factor)[np.argsort(pivots), :rank].T.copy()


def _apply(matrix: np.ndarray, tensor: np.ndarray, axes: list[int]) -> np.ndarray:
    front = range(len(axes))
    columns = np.moveaxis(tensor, axes, front).reshape(len(matrix), -1)[: matrix.shape[1]]
    return np.moveaxis((matrix @ columns).reshape(tensor.shape), front, axes)


def _apply_to_density(kraus: np.ndarray, density: np.ndarray, rows: list[int]) -> np.ndarray:
    columns = [axis + density.ndim // 2 for axis in rows]
    if len(rows) <= 3 and kraus.shape[1] == kraus.shape[2]:
        superoperator = np.einsum("kab,kcd->acbd", kraus, kraus.conj())
        return _apply(superoperator.reshape(4 ** len(rows), -1), density, rows + columns)
    total = np.zeros(density.shape, complex)
    for matrix in kraus:
        total += _apply(matrix.conj(), _apply(matrix, density, rows), columns)
    return total
