"""Functions of a few qubits' outcomes."""

from collections.abc import Sequence

import numpy as np

from ...core.pauli import kron_rows, num_qubits
from ...core.shots import ShotTable

_ROWS_AT_ONCE = 4096


def quasi_distribution(
    table: ShotTable, duals: Sequence[np.ndarray], columns: Sequence[Sequence[int]]
) -> np.ndarray:
    """The mean over shots of a Kronecker product, with the first cluster least significant.

    ``duals[k]`` is ``[mitigated outcome, measured outcome]`` for the cluster on ``columns[k]``.
    """
    half, total = len(duals) // 2, np.zeros(())
    for start in range(0, table.packed.shape[1], _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        factors = [
            dual.T[table.outcomes(held, rows)] for dual, held in zip(duals, columns, strict=True)
        ]
        # Two halves and one matrix product spare each shot its own array of all outcomes.
        low = kron_rows([table.row_weights[rows, None], *factors[:half]])
        total = total + kron_rows(factors[half:]).T @ low
    return total.ravel() / table.shots.sum()


def z_expansion(values: np.ndarray) -> np.ndarray:
    """A function of the outcome as a sum of Z strings; bit k of an index puts Z on qubit k."""
    for _ in range(num_qubits(len(values))):
        even, odd = values[::2] / 2, values[1::2] / 2
        values = np.concatenate([even + odd, even - odd])
    return values
