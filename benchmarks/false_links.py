"""How often a device of independent, classical qubits gets a link or a coherent term.

python -m benchmarks.false_links [--runs 300]
"""

import argparse
import itertools
import warnings

import numpy as np

from qiskit_cremst import ReadoutModel, calibrate
from qiskit_cremst.exceptions import CremstWarning
from qiskit_cremst.simulation import BlockSampler, flip_povm

QUBITS = 8


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300)
    runs = parser.parse_args().runs
    warnings.simplefilter("ignore", CremstWarning)
    print(
        "| Flip rates up to | Shots | Runs with a link | With a coherent term |\n|---|---|---|---|"
    )
    for rate, shots in itertools.product((0.002, 0.1), (5_000, 200_000)):
        linked = coherent = 0
        for run in range(runs):
            rates = np.random.default_rng(run).uniform(0, rate, (QUBITS, 2))
            model = ReadoutModel([(q,) for q in range(QUBITS)], [flip_povm(*own) for own in rates])
            sampler = BlockSampler(model, seed=run)
            found = calibrate(sampler, model.qubits, shots=shots, pair_fit="linear")
            linked += bool(found.links)
            coherent += not found.model.is_classical
        print(f"| {rate} | {shots:,} | {linked} of {runs} | {coherent} of {runs} |", flush=True)


if __name__ == "__main__":
    main()
