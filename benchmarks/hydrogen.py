"""Qubit Hamiltonians of hydrogen chains in the STO-3G basis, in hartree.

Each atom has one orbital, a sum of three s-type Gaussians, so all integrals have closed forms. The
qubits are the Hartree-Fock orbitals with spin up, then with spin down, in Jordan-Wigner's encoding.
"""

import numpy as np
from qiskit.quantum_info import SparsePauliOp
from scipy.linalg import eigh
from scipy.special import hyp1f1

EXPONENTS = np.array([3.42525091, 0.62391373, 0.16885540])
WEIGHTS = np.array([0.15432897, 0.53532814, 0.44463454]) * (2 * EXPONENTS / np.pi) ** 0.75
BOHR_PER_ANGSTROM = 1.8897261


def hydrogen_chain(atoms: int, angstroms: float = 1.0) -> SparsePauliOp:
    """For an even number of atoms at equal distances. It includes the nuclei's repulsion."""
    nuclei = angstroms * BOHR_PER_ANGSTROM * np.arange(atoms)
    overlap, one, two = _integrals(nuclei)
    orbitals = _hartree_fock(overlap, one, two)
    one = orbitals.T @ one @ orbitals
    two = np.einsum("abcd,ap,bq,cr,ds->pqrs", two, *[orbitals] * 4, optimize=True)

    # H = Σ (h_pq - ½ Σ_r (pr|rq)) E_pq + ½ Σ (pq|rs) E_pq E_rs, where E_pq moves an electron.
    lower = [
        SparsePauliOp.from_sparse_list(
            [("Z" * q + letter, range(q + 1), size) for letter, size in [("X", 0.5), ("Y", 0.5j)]],
            2 * atoms,
        )
        for q in range(2 * atoms)
    ]
    moves = [
        lower[p].adjoint() @ lower[q] + lower[atoms + p].adjoint() @ lower[atoms + q]
        for p, q in np.ndindex(atoms, atoms)
    ]

    def combined(sizes: np.ndarray) -> SparsePauliOp:
        return SparsePauliOp.sum([m * s for m, s in zip(moves, sizes.flat, strict=True)]).simplify()

    repulsion = np.sum(1 / np.abs(np.subtract(*nuclei[np.array(np.triu_indices(atoms, 1))])))
    parts = [SparsePauliOp("I" * 2 * atoms, repulsion), combined(one - np.einsum("prrq", two) / 2)]
    for move, sizes in zip(moves, two.reshape(atoms**2, -1), strict=True):
        parts.append((move @ combined(sizes / 2)).simplify())
    total = SparsePauliOp.sum(parts).simplify(1e-7)
    return SparsePauliOp(total.paulis, total.coeffs.real)


def _integrals(nuclei: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The atomic orbitals' overlaps, one-electron energies, and repulsions (ab|cd)."""
    atoms = len(nuclei)
    exponents, places = np.tile(EXPONENTS, atoms), nuclei.repeat(3)
    contraction = np.kron(np.eye(atoms), WEIGHTS[:, None])
    # Two Gaussians multiply to one, with the sum of their exponents.
    sums = np.add.outer(exponents, exponents)
    centres = np.add.outer(exponents * places, exponents * places) / sums
    reduced, squares = np.outer(exponents, exponents) / sums, np.subtract.outer(places, places) ** 2
    overlap = (np.pi / sums) ** 1.5 * np.exp(-reduced * squares)

    def potential(exponent: np.ndarray, distance: np.ndarray) -> np.ndarray:
        """That of a Gaussian unit charge: erf(√a r) / r."""
        return 2 * np.sqrt(exponent / np.pi) * hyp1f1(0.5, 1.5, -exponent * distance**2)

    kinetic = reduced * (3 - 2 * reduced * squares)
    one = overlap * (kinetic - sum(potential(sums, centres - nucleus) for nucleus in nuclei))
    two = np.multiply.outer(overlap, overlap) * potential(
        1 / np.add.outer(1 / sums, 1 / sums), np.subtract.outer(centres, centres)
    )
    two = np.einsum("abcd,ap,bq,cr,ds->pqrs", two, *[contraction] * 4, optimize=True)
    return contraction.T @ overlap @ contraction, contraction.T @ one @ contraction, two


def _hartree_fock(overlap: np.ndarray, one: np.ndarray, two: np.ndarray) -> np.ndarray:
    """``[atom, orbital]``, lowest first. Any orthonormal orbitals give the same spectrum."""
    fock = one
    for _ in range(100):
        orbitals = eigh(fock, overlap)[1]
        occupied = orbitals[:, : len(one) // 2]
        field = np.einsum("abcd,cd->ab", 2 * two - two.swapaxes(1, 2), occupied @ occupied.T)
        fock = (fock + one + field) / 2
    return orbitals * np.sign(orbitals[0])
