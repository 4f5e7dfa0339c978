"""The coordinates in which detectors are fitted.

Each qubit has the four operators |0><0|, X, Y and |1><1|, as digits 0 to 3. A POVM element is a
real combination of their products, the *components*. Those without X or Y are the assignment
matrix; the others are coherent errors on the qubits that carry an X or a Y.
"""

from functools import cache, reduce

import numpy as np

from ...core.pauli import PREPARATION_VECTORS, digits, from_pauli, kron_rows, num_qubits, to_pauli
from ...core.rows import distinct_rows

# One value for each qubit of a cluster, or one for all.
Excited = np.ndarray | float

_TO_PAULI = np.array([[0.5, 0, 0, 0.5], [0, 1, 0, 0], [0, 0, 1, 0], [0.5, 0, 0, -0.5]])


@cache
def component_paulis(qubits: int) -> np.ndarray:
    """``[component, Pauli]``: each component's expansion in Pauli strings."""
    return reduce(np.kron, [_TO_PAULI] * qubits)


@cache
def component_matrices(qubits: int) -> np.ndarray:
    """``[component, 2 d²]``: each component as a matrix, viewed as real numbers."""
    return from_pauli(component_paulis(qubits)).reshape(4**qubits, -1).view(float)


@cache
def coherent_places(qubits: int) -> np.ndarray:
    """``bool[component, qubit]``: where a component, or equally a Pauli string, has an X or a Y."""
    return np.isin(digits(np.arange(4**qubits), 4, qubits), (1, 2))


def components_within(coherent: np.ndarray) -> np.ndarray:
    """``bool[component]``: the components that are coherent on none but the marked qubits."""
    return ~(coherent_places(len(coherent)) & ~coherent).any(axis=1)


def coefficients_of(povm: np.ndarray) -> np.ndarray:
    """``[outcome, component]``: a POVM in these coordinates."""
    expansion = component_paulis(num_qubits(len(povm)))
    return to_pauli(povm) @ expansion.T / (len(povm) * np.vecdot(expansion, expansion))


def prepared_vectors(preparations: np.ndarray, excited: Excited = 0.0) -> list[np.ndarray]:
    """For each qubit, the Pauli vectors ``[row, 4]`` of the states that it really gets.

    A qubit that starts in 1 with the chance p ends in the orthogonal state with that chance, so
    every Bloch vector is shorter by 1 − 2p.
    """
    lengths = 1 - 2 * np.broadcast_to(excited, preparations.shape[1])
    return [
        PREPARATION_VECTORS[letters] * [1, length, length, length]
        for letters, length in zip(preparations.T, lengths, strict=True)
    ]


def features(preparations: np.ndarray, excited: Excited = 0.0) -> np.ndarray:
    """``[row, component]``: the expectation values in product states ``[row, qubit]``."""
    return kron_rows([vectors @ _TO_PAULI.T for vectors in prepared_vectors(preparations, excited)])


def preparation_shifts(povm: np.ndarray, excited: Excited, variances: Excited) -> np.ndarray:
    """``δm[k, outcome, Pauli]`` for one standard deviation of each uncertain preparation error.

    The counts fix ``m[o, Q] Π (1 − 2 p_q)``, over the qubits q on which Q is not the identity. So
    for each of those, ``∂m[o, Q] / ∂p_q = 2 m[o, Q] / (1 − 2 p_q)``.
    """
    qubits = num_qubits(len(povm))
    steps = np.broadcast_to(2 * np.sqrt(variances) / (1 - 2 * excited), qubits)
    touched = digits(np.arange(4**qubits), 4, qubits).T > 0
    return (steps[:, None] * touched)[steps > 0, None, :] * to_pauli(povm) / len(povm)


def rotated_qubits(preparations: np.ndarray) -> np.ndarray:
    """``bool[qubit]``: which qubits are ever prepared in other than a basis state."""
    return preparations.max(axis=0) > 1


def is_complete(preparations: np.ndarray) -> bool:
    """Whether the rows determine a detector, classical on the qubits that stay in basis states."""
    rows = preparations[distinct_rows(preparations)[0]]
    components = components_within(rotated_qubits(rows))
    if len(rows) < components.sum():
        return False
    design = features(rows)[:, components]
    return bool(np.linalg.eigvalsh(design.T @ design)[0] > 1e-9)
