"""The paper's figures of merit, from the 15 Pauli values of each pair."""

from dataclasses import dataclass

import numpy as np
from qiskit.quantum_info import Pauli, SparsePauliOp, state_fidelity

# The nine correlators come first.
PAULIS = [a + b for a in "XYZ" for b in "XYZ"] + ["XI", "YI", "ZI", "IX", "IY", "IZ"]
_MATRICES = np.array([Pauli(label).to_matrix() for label in PAULIS])


def observables(pair: tuple[int, int], width: int) -> list[SparsePauliOp]:
    """`PAULIS`, with the first letter on the first qubit."""
    return [SparsePauliOp.from_sparse_list([(label, pair, 1)], width) for label in PAULIS]


@dataclass(frozen=True)
class Score:
    """One protocol's estimates.

    Attributes:
        values: ``[repetition, state, pair, Pauli]``.
        exact: ``[state, pair, Pauli]``.
        clusters: For each repetition, the clusters that its calibration found.
    """

    values: np.ndarray
    exact: np.ndarray
    clusters: list[tuple[tuple[int, ...], ...]]

    def mse(self, *, one_qubit: bool = False) -> np.ndarray:
        """``[repetition, pair]``, over the nine correlators or over all 15 Paulis."""
        squares = (self.values - self.exact) ** 2
        return squares[..., : None if one_qubit else 9].mean(axis=(1, 3))

    def infidelity(self) -> np.ndarray:
        """``[repetition, pair]``: one minus the Uhlmann fidelity of the pair's two-qubit state."""
        found, true = (
            (np.eye(4) + np.tensordot(paulis, _MATRICES, 1)).reshape(-1, 4, 4) / 4
            for paulis in np.broadcast_arrays(self.values, self.exact)
        )
        fidelities = [
            state_fidelity(*both, validate=False) for both in zip(found, true, strict=True)
        ]
        return 1 - np.reshape(fidelities, self.values.shape[:-1]).mean(axis=1)
