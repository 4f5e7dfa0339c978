"""How often the 95% intervals hold the truth, and how biased each method is.

Every run calibrates anew, so the calibration's error counts.

    python -m benchmarks.coverage [--methods symmetrized linear] [--runs 200]
"""

import argparse
import itertools
import warnings
from collections import defaultdict

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector

from qiskit_cremst import Mitigator, ReadoutModel, calibrate
from qiskit_cremst.exceptions import CremstWarning
from qiskit_cremst.mitigation.methods.table import METHODS
from qiskit_cremst.simulation import BlockSampler, coherent_povm, flip_povm, random_povm

DETECTORS = {
    "independent flips": ReadoutModel(
        [(0,), (1,), (2,)], [flip_povm(0.01, 0.04), flip_povm(0.02, 0.06), flip_povm(0.03, 0.02)]
    ),
    "correlated, coherent": ReadoutModel(
        [(0, 2), (1,)], [random_povm(2, 0.25, seed=1), random_povm(1, 0.25, seed=2)]
    ),
    "pure rotations": ReadoutModel([(0, 2), (1,)], [coherent_povm(2, 0.4), coherent_povm(1, 0.2)]),
}
OBSERVABLES = {
    "ZZ": SparsePauliOp("IZZ"),
    "XXX": SparsePauliOp("XXX"),
    "energy": SparsePauliOp(["IZZ", "ZZI", "IIX", "IXI", "XII"], [-1, -1, -0.7, -0.7, -0.7]),
}
CALIBRATION_SHOTS = (1_000_000, 20_000)
SHOTS = 20_000


def states() -> dict[str, QuantumCircuit]:
    ghz, product = QuantumCircuit(3), QuantumCircuit(3)
    ghz.h(0)
    ghz.cx(0, [1, 2])
    for qubit, (polar, azimuth) in enumerate([(0.7, 0.3), (1.2, -0.8), (2.0, 2.5)]):
        product.u(polar, azimuth, 0, qubit)
    return {"GHZ": ghz, "product": product}


def measure(
    model: ReadoutModel, calibration_shots: int, methods: list[str], runs: int
) -> dict[tuple[str, str], list[tuple[np.ndarray, np.ndarray]]]:
    """By method and state, each run's errors and standard errors. Methods share calibrations."""
    observables, results = list(OBSERVABLES.values()), defaultdict(list)
    for run in range(runs):
        sampler = BlockSampler(model, seed=2 * run)
        calibration = calibrate(sampler, range(3), shots=calibration_shots, progress=False)
        for method in methods:
            mitigator = Mitigator(calibration, method, progress=False)
            plan, sampler = (
                mitigator.plan(observables, SHOTS),
                BlockSampler(model, seed=2 * run + 1),
            )
            for state, circuit in states().items():
                exact = [Statevector(circuit).expectation_value(one).real for one in observables]
                found = mitigator.estimate(plan.run(circuit, sampler, progress=False), observables)
                results[method, state].append((found.values - exact, found.stds))
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", default=["symmetrized", "linear"], choices=METHODS)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--detector", choices=DETECTORS, action="append", help="default: all")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", CremstWarning)
    titles = ["Detector", "Calibration shots", "Method", "State", *OBSERVABLES, "Energy's error"]
    print(f"| {' | '.join(titles)} |\n{'|---' * len(titles)}|")
    for name, shots in itertools.product(arguments.detector or DETECTORS, CALIBRATION_SHOTS):
        results = measure(DETECTORS[name], shots, arguments.methods, arguments.runs)
        for (method, state), by_run in results.items():
            errors, stds = np.swapaxes(by_run, 0, 1)
            covered = " | ".join(f"{c:.1%}" for c in (np.abs(errors) <= 1.96 * stds).mean(axis=0))
            energy = f"{errors[:, -1].mean():+.3f} ± {errors[:, -1].std():.3f}"
            print(f"| {name} | {shots:,} | {method} | {state} | {covered} | {energy} |", flush=True)


if __name__ == "__main__":
    main()
