"""Ground-state energies of molecules, against a TREX that twirls every shot anew.

No device could run that rival. It groups the terms by sorted insertion, gives each group shots as
the root of its summed squares (Crawford et al., Quantum 5, 385), and the references their best
share. Its "informed" form knows each group's true variance, at no cost.

    python -m benchmarks.molecules [--data FOLDER] [--runs 3] [--crosstalk] [NAME ...]
"""

import argparse
import os
import warnings
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector
from scipy.sparse.linalg import eigsh

from qiskit_cremst import MitigatedEstimator
from qiskit_cremst.exceptions import PrecisionWarning

from .hydrogen import hydrogen_chain
from .peers.devices import Device, small_devices

SHOTS = 1_000_000
CHAINS, STORED = {"H4": 4, "H6": 6}, {"H2": "h2", "LiH": "lih", "H2O": "h2o"}
# The rival's variances come from its own shots, but from at least so many in each group.
_LEAST_SAMPLES = 2000


def molecule(name: str, folder: Path | None) -> tuple[SparsePauliOp, Statevector]:
    """Its Hamiltonian and exact ground state."""
    if name in STORED:
        file = np.load(folder / "molecules" / f"{STORED[name]}.npz")
        hamiltonian = SparsePauliOp(file["labels"].tolist(), file["coefficients"])
        return hamiltonian, Statevector(file["ground_state"])
    matrix = (hamiltonian := hydrogen_chain(CHAINS[name])).to_matrix(sparse=True).real
    start = np.random.default_rng(0).normal(size=matrix.shape[0])
    return hamiltonian, Statevector(eigsh(matrix, 1, which="SA", v0=start)[1][:, 0])


def twirled_errors(device: Device, width: int) -> np.ndarray:
    """The misread bits of random basis states, as integers. Ideal twins tell the true bits."""
    circuit = QuantumCircuit(2 * width)
    circuit.h(range(width))
    circuit.cx(range(width), range(width, 2 * width))
    circuit.measure_all()
    result = device.sampler(0).run([circuit], shots=SHOTS).result()[0]
    bits = result.data.meas.to_bool_array("little")
    return (bits[:, :width] ^ bits[:, width:]) @ 2 ** np.arange(width)


def sorted_insertion(terms: SparsePauliOp) -> list[tuple[np.ndarray, list[int]]]:
    """Each group's letters, with 1 for Z, 2 for X and 3 for Y, and its terms' places."""
    letters, groups = terms.paulis.z + 2 * terms.paulis.x, []
    for place in np.argsort(-np.abs(terms.coeffs), kind="stable"):
        own = letters[place]
        for basis, members in groups:
            if not np.any(basis * own * (basis != own)):
                basis |= own
                members.append(place)
                break
        else:
            groups.append((own.copy(), [place]))
    return groups


def trex_bars(hamiltonian: SparsePauliOp, state: Statevector, device: Device) -> np.ndarray:
    """The standard errors of the rival and of its informed form."""
    width, rng = hamiltonian.num_qubits, np.random.default_rng(0)
    terms = hamiltonian[(hamiltonian.paulis.z | hamiltonian.paulis.x).any(axis=1)]
    masks = (terms.paulis.z | terms.paulis.x) @ 2 ** np.arange(width)

    def signs(outcomes: np.ndarray, places: list[int] | slice) -> np.ndarray:
        return 1.0 - 2 * (np.bitwise_count(outcomes[:, None] & masks[places]) & 1)

    errors = twirled_errors(device, width)
    distinct, counts = np.unique(errors, return_counts=True)
    weights = terms.coeffs.real / (counts @ signs(distinct, slice(None)) / SHOTS)
    values = np.array([state.expectation_value(pauli).real for pauli in terms.paulis])
    of_references = np.sqrt(
        np.cov(signs(distinct, slice(None)) @ (weights * values), fweights=counts)
    )

    groups, deviations = sorted_insertion(terms), []
    shares = np.array([np.linalg.norm(terms.coeffs[members]) for _, members in groups])
    shares /= shares.sum()
    for (basis, members), share in zip(groups, shares, strict=True):
        rotation = QuantumCircuit(width)
        for qubit in np.flatnonzero(basis > 1).tolist():
            (rotation.sx if basis[qubit] == 3 else rotation.h)(qubit)
        samples = max(int(share * SHOTS), _LEAST_SAMPLES)
        true = rng.choice(2**width, samples, p=state.evolve(rotation).probabilities())
        read = true ^ rng.choice(errors, samples)
        deviations.append(np.std(signs(read, members) @ weights[members]))
    of_state = np.sqrt(np.sum(np.square(deviations) / shares)), np.sum(deviations)
    return (np.array(of_state) + of_references) / np.sqrt(SHOTS)


def compare(name: str, folder: Path | None, kind: str, runs: int) -> list[float]:
    """Print a molecule's row, and return our errors over our error bars."""
    hamiltonian, state = molecule(name, folder)
    width, exact = hamiltonian.num_qubits, state.expectation_value(hamiltonian).real
    circuit, device = QuantumCircuit(width), small_devices(None, width)[kind]
    circuit.initialize(state)
    rival, informed = trex_bars(hamiltonian, state, device)
    cells, pulls = [f"{1e3 * rival:.2f}", f"{informed / rival:.2f}"], []
    for case, (precision, pilot) in enumerate((p, q) for p in (None, rival) for q in (False, True)):
        results = [
            MitigatedEstimator(
                device.sampler(seed), default_shots=SHOTS, pilot=pilot, seed=seed, progress=False
            )
            .run([(circuit, hamiltonian)], precision=precision)
            .result()[0]
            for seed in range(1 + case * runs, 1 + (case + 1) * runs)
        ]
        pulls += [float((one.data.evs - exact) / one.data.stds) for one in results]
        bar = np.sqrt(np.mean([one.data.stds**2 for one in results])) / rival
        shots = np.mean([one.metadata["shots"] for one in results]) / SHOTS
        circuits = max(one.metadata["circuits"] for one in results)
        cells.append(f"{shots:.2f} (bar {bar:.2f})" if precision else f"{bar:.2f} ({circuits:,})")
    print(f"| {name} | {width}, {len(hamiltonian):,} | {' | '.join(cells)} |", flush=True)
    return pulls


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {[*CHAINS, *STORED]}; default: all")
    parser.add_argument(
        "--data",
        type=Path,
        default=os.environ.get("CREMST_DATA"),
        help="the folder that holds molecules/; default: CREMST_DATA",
    )
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--crosstalk", action="store_true", help="on each edge of a ring")
    arguments = parser.parse_args()
    known = [*CHAINS, *(STORED if arguments.data else ())]
    if unknown := set(arguments.names) - set(known):
        parser.error(f"{sorted(unknown)} are not among {known}. {list(STORED)} need --data.")
    warnings.simplefilter("ignore", PrecisionWarning)
    print(
        "Our bar over TREX's at equal shots (circuits), and our shots over its for its precision.\n"
    )
    print("| Molecule | Qubits, terms | TREX's bar, mHa | Informed | Bar | With pilot ", end="")
    print("| Shots | With pilot |\n" + "|---" * 8 + "|")
    kind = "ring" if arguments.crosstalk else "independent"
    pulls = np.concatenate(
        [compare(name, arguments.data, kind, arguments.runs) for name in arguments.names or known]
    )
    print(f"\nIn {len(pulls)} runs, the RMS error is {np.sqrt(np.mean(pulls**2)):.2f} error bars.")


if __name__ == "__main__":
    main()
