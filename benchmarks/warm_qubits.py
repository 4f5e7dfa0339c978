"""The warm qubits of ibmq_casablanca, and what they do to a parity.

python -m benchmarks.warm_qubits --data FOLDER
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit

from qiskit_cremst import (
    MitigatedEstimator,
    ReadoutModel,
    calibrate,
    preparation_errors_from_counts,
)
from qiskit_cremst.exceptions import CremstWarning
from qiskit_cremst.simulation import BlockSampler, flip_povm


def casablanca(counts: np.ndarray) -> tuple[ReadoutModel, dict[int, float]]:
    """The detector and the populations behind ``counts[prepared, qubit, first, second]``."""
    print("| Qubit | P(1 read, 0 prepared) | Starts in 1 |\n|---|---|---|")
    povms, populations = [], {}
    for qubit, tables in enumerate(counts.swapaxes(0, 1)):
        readings = [dict(enumerate(table.T.ravel().tolist())) for table in tables]
        ((chance, error),) = preparation_errors_from_counts(
            ["0", "1"], readings, readings=2
        ).values()
        first = tables.sum(axis=2).T / tables.sum(axis=(1, 2))
        detector = first @ np.linalg.inv([[1 - chance, chance], [chance, 1 - chance]])
        povms.append(flip_povm(max(detector[1, 0], 0), detector[0, 1]))
        populations[qubit] = chance
        print(f"| {qubit} | {first[1, 0]:.2%} | {chance:.2%} ± {error:.2%} |")
    return ReadoutModel([(qubit,) for qubit in populations], povms), populations


def parity(model: ReadoutModel, populations: dict[int, float], seed: int) -> None:
    """⟨Z…Z⟩ of the empty circuit, on a simulated device with that detector and those qubits."""
    width = len(populations)
    print(f"True parity: {np.prod([1 - 2 * chance for chance in populations.values()]):.3f}")
    for name, errors in (("None", None), ("given", populations), ('"measure"', "measure")):
        device = BlockSampler(model, preparation_errors=populations, seed=seed)
        calibration = calibrate(device, range(width), preparation_errors=errors, progress=False)
        estimator = MitigatedEstimator(device, calibration, default_shots=100_000, progress=False)
        data = estimator.run([(QuantumCircuit(width), "Z" * width)]).result()[0].data
        print(f"preparation_errors {name}: {data.evs:.3f} ± {data.stds:.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds hardware/")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", CremstWarning)
    with np.load(arguments.data / "hardware" / "ibmq_casablanca_twice.npz") as file:
        parity(*casablanca(file["counts"]), arguments.seed)


if __name__ == "__main__":
    main()
