"""What 10, 60 and 300 seconds of QPU time buy, on twelve qubits with FakeFez's timing and rates.

python -m benchmarks.qpu_budget

Four pairs get crosstalk. Each calibration then mitigates the exact outcome distributions of random
basis states, so that the error is the calibration's alone. The rival takes the qubits for
independent, as mthree and the local mitigator do, and spends all its shots on basis states.
"""

import argparse
import itertools
import warnings

import numpy as np
from qiskit import QuantumCircuit
from qiskit_ibm_runtime.fake_provider import FakeFez

from qiskit_cremst import ReadoutModel, calibrate, preview_calibration
from qiskit_cremst.exceptions import CremstWarning
from qiskit_cremst.simulation import BlockSampler, backend_model

WIDTH, STATES, RIVAL_CIRCUITS = 12, 16, 32
SECONDS = (10, 60, 300)
# Where the two bits differ, the second qubit takes the first one's value with this probability.
PULLS = {(0, 1): 0.03, (3, 4): 0.01, (6, 7): 0.003, (9, 10): 0.001}
SIGNS = 1 - 2 * (np.arange(2**WIDTH)[:, None] >> np.arange(WIDTH) & 1)
PAIRS = np.transpose([SIGNS[:, a] * SIGNS[:, b] for a, b in itertools.pairwise(range(WIDTH))])


def true_model(pulls: dict[tuple[int, int], float]) -> ReadoutModel:
    flips = dict(enumerate(backend_model(FakeFez(), range(WIDTH)).assignment_matrices))
    detectors = {}
    for (source, target), pull in pulls.items():
        pulled = (1 - pull) * np.eye(4) + pull * np.eye(4)[:, [0, 3, 0, 3]]
        detectors[source, target] = pulled @ np.kron(flips.pop(target), flips.pop(source))
    detectors |= {(qubit,): matrix for qubit, matrix in flips.items()}
    return ReadoutModel(detectors.keys(), detectors.values())


def applied(model: ReadoutModel, distributions: np.ndarray, power: int) -> np.ndarray:
    """``[state, outcome]`` after the model's assignment matrix, or its inverse."""
    tensor = distributions.reshape(-1, *[2] * WIDTH)
    for cluster, matrix in zip(model.clusters, model.assignment_matrices, strict=True):
        axes, last = [WIDTH - qubit for qubit in reversed(cluster)], range(-len(cluster), 0)
        moved = np.moveaxis(tensor, axes, last)
        product = moved.reshape(-1, len(matrix)) @ np.linalg.matrix_power(matrix, power).T
        tensor = np.moveaxis(product.reshape(moved.shape), last, axes)
    return tensor.reshape(distributions.shape)


def squared_error(model: ReadoutModel, truth: ReadoutModel, rng: np.random.Generator) -> float:
    """The mean over random basis states, and over ZZ on all neighbours."""
    exact = 1.0 * (np.arange(2**WIDTH) == rng.integers(2**WIDTH, size=(STATES, 1)))
    return np.mean(((applied(model, applied(truth, exact, 1), -1) - exact) @ PAIRS) ** 2)


def independent_qubits(sampler: BlockSampler, shots: int, rng: np.random.Generator) -> ReadoutModel:
    """Each qubit's two rates, from basis states in which it is 1 half of the time."""
    prepared = rng.permuted(np.indices((RIVAL_CIRCUITS, WIDTH))[0] % 2, axis=0)
    circuits = [QuantumCircuit(WIDTH) for _ in prepared]
    for circuit, bits in zip(circuits, prepared, strict=True):
        for qubit in np.flatnonzero(bits):
            circuit.x(qubit)
        circuit.measure_all()
    results = sampler.run(circuits, shots=shots // RIVAL_CIRCUITS).result()
    read = np.array([each.data.meas.to_bool_array("little").mean(axis=0) for each in results])
    ones = np.transpose([read.mean(axis=0, where=prepared == bit) for bit in (0, 1)])
    return ReadoutModel.from_assignment_matrices(np.stack([1 - ones, ones], axis=1))


def table(pulls: dict[tuple[int, int], float], runs: int, rng: np.random.Generator) -> None:
    truth, device = true_model(pulls), FakeFez()
    raw = np.mean([squared_error(ReadoutModel.ideal(range(WIDTH)), truth, rng) for _ in range(50)])
    print(f"Crosstalk {pulls or 'none'}. Without mitigation the error is {np.sqrt(raw):.4f}.")
    print("| Seconds | Shots | Runs that join each pair | Error | Independent qubits |")
    for seconds in SECONDS:
        shots = preview_calibration(device, range(WIDTH), qpu_seconds=seconds).shots
        # The rival needs one job and not two, which leaves it more shots.
        rival_shots = preview_calibration(
            device, range(WIDTH), qpu_seconds=seconds, clusters=[(0,)]
        ).shots
        joined, squares = [], []
        for _ in range(runs):
            sampler = BlockSampler(truth, seed=rng)
            ours = calibrate(sampler, range(WIDTH), shots=shots, progress=False).model
            joined.append([any({*pair} <= {*each} for each in ours.clusters) for pair in pulls])
            models = ours, independent_qubits(sampler, rival_shots, rng)
            squares.append([squared_error(model, truth, rng) for model in models])
        found = ", ".join(map(str, np.sum(joined, axis=0)))
        errors = " | ".join(f"{error:.4f}" for error in np.sqrt(np.mean(squares, axis=0)))
        print(f"| {seconds} | {shots:,} | {found} | {errors} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", CremstWarning)
    for pulls in (PULLS, {}):
        table(pulls, arguments.runs, np.random.default_rng(arguments.seed))


if __name__ == "__main__":
    main()
