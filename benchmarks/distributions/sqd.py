"""What readout mitigation does for the energy of sample-based quantum diagonalization.

Shots are drawn from the exact ground state of stretched N2 in 10 orbitals, and read on 20 qubits.
"""

import numpy as np
from pyscf import ao2mo, fci, gto, mcscf, scf
from qiskit.primitives import BitArray
from qiskit_addon_sqd.fermion import diagonalize_fermionic_hamiltonian

from qiskit_cremst import mitigate_counts

from .devices import device

SHOTS = 10_000


def molecule(orbitals: int) -> tuple[np.ndarray, np.ndarray, float, np.ndarray, np.ndarray]:
    """The two tensors, and the ground state's energy, strings and their weights."""
    nitrogen = gto.M(atom="N 0 0 0; N 0 0 1.3", basis="6-31g", symmetry="D2h", verbose=0)
    active = mcscf.CASCI(scf.RHF(nitrogen).run(), orbitals, 10)
    one, two = active.get_h1cas()[0], ao2mo.restore(1, active.get_h2cas(), orbitals)
    energy, vector = fci.direct_spin1.kernel(one, two, orbitals, (5, 5))
    half = fci.cistring.make_strings(range(orbitals), 5)[:, None] >> np.arange(orbitals) & 1
    strings = np.hstack([half.repeat(len(half), axis=0), np.tile(half, (len(half), 1))])
    return one, two, energy, strings.astype(np.uint8), vector.ravel() ** 2


def energy_errors(
    orbitals: int, most_strings: int | None, repetitions: int, seed: int
) -> dict[str, np.ndarray]:
    """``[repetition, 2]`` for each input: the error in mHa, and the strings of one spin."""
    one, two, exact, strings, weights = molecule(orbitals)
    found: dict[str, list[tuple[float, int]]] = {}
    for repetition in range(repetitions):
        rng, width = np.random.default_rng([seed, repetition]), 2 * orbitals
        detector = device("flips", width, rng)
        true = strings[rng.choice(len(strings), SHOTS, p=weights / weights.sum())]
        raw = detector.read(true, rng)
        mitigated = mitigate_counts(raw, detector.model, range(width))
        filled = [mitigated.expectation(lambda bits, k=k: bits[:, k])[0] for k in range(width)]
        occupancies = tuple(np.clip(filled, 0, 1).reshape(2, -1))
        for name, shots, first in [
            ("perfect readout", BitArray.from_bool_array(true > 0, order="little"), None),
            ("raw shots", raw, None),
            ("raw shots, unbiased occupancies", raw, occupancies),
            ("corrected shots", mitigated.bits, None),
        ]:
            result = diagonalize_fermionic_hamiltonian(
                one,
                two,
                shots,
                samples_per_batch=SHOTS,
                norb=orbitals,
                nelec=(5, 5),
                max_iterations=3,
                symmetrize_spin=True,
                max_dim=most_strings,
                initial_occupancies=first,
                seed=repetition,
            )
            error = 1000 * (result.energy - exact)
            found.setdefault(name, []).append((error, len(result.sci_state.ci_strs_a)))
    return {name: np.array(rows) for name, rows in found.items()}


def main(repetitions: int, seed: int) -> None:
    print(
        "| Input | At most 30 strings | At most 60 | No limit | Its strings |\n|---"
        + "|--:" * 4
        + "|"
    )
    columns = [energy_errors(10, most, repetitions, seed) for most in (30, 60, None)]
    for name, unlimited in columns[-1].items():
        cells = [f"{column[name][:, 0].mean():.1f}" for column in columns]
        print("|", " | ".join([name, *cells, f"{unlimited[:, 1].mean():.0f}"]), "|", flush=True)
