"""How often a calibration finds a link, or a coherent term, that the device does not have.

python -m benchmarks.false_links [--runs 100]
"""

import argparse
import itertools
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

from qiskit_cremst import Calibration, ReadoutModel, calibrate
from qiskit_cremst.exceptions import CremstWarning
from qiskit_cremst.simulation import BlockSampler, coherent_povm, flip_povm

QUBITS = 8
# A calibration, and the true detector.
Run = tuple[Calibration, ReadoutModel]


def flips(rates: np.ndarray) -> ReadoutModel:
    return ReadoutModel([(q,) for q in range(QUBITS)], [flip_povm(*pair) for pair in rates])


def calibrated(model: ReadoutModel, shots: int, seed: int) -> Run:
    sampler = BlockSampler(model, seed=seed)
    return calibrate(sampler, range(QUBITS), shots=shots, pair_fit="linear", progress=False), model


def steady(rate: float, shots: int, seed: int) -> Run:
    return calibrated(flips(np.random.default_rng(seed).uniform(0, rate, (QUBITS, 2))), shots, seed)


def chains(seed: int) -> Run:
    """A chain's joint effects can look like the effect of a qubit outside it."""
    clusters = np.split(np.random.default_rng(seed).permutation(QUBITS), [3, 6, 7])
    povms = [coherent_povm(3, 0.5), coherent_povm(3, 0.25), *[flip_povm(0.01, 0.04)] * 2]
    return calibrated(
        ReadoutModel([cluster.tolist() for cluster in clusters], povms), 200_000, seed
    )


def drifting(jobs: int, seed: int, *, shuffle: bool) -> Run:
    """64 basis states of 10,000 shots, in jobs whose flip rates differ by 20%."""
    rng = np.random.default_rng(seed)
    states = rng.choice(2**QUBITS, 64, replace=False)
    states = states if shuffle else np.sort(states)
    rates, places, counts = rng.uniform(0.01, 0.05, (QUBITS, 2)), np.arange(QUBITS), []
    for job in np.split(states, jobs):
        present = rates * rng.lognormal(0, 0.2, rates.shape)
        for state in job:
            wrong = rng.random((10_000, QUBITS)) < present[places, state >> places & 1]
            counts.append(dict(enumerate(np.bincount(state ^ wrong @ 2**places).tolist())))
    labels = [f"{state:0{QUBITS}b}" for state in states]
    return Calibration.from_counts(labels, counts, pair_fit="linear"), flips(rates)


CASES: dict[str, Callable[[int], Run]] = {
    **{
        f"flip rates up to {rate}, {shots:,} shots": partial(steady, rate, shots)
        for rate, shots in itertools.product((0.002, 0.1), (5_000, 200_000))
    },
    "two coherent chains of three": chains,
    "rates change with each circuit": partial(drifting, 64, shuffle=True),
    "rates step between 4 jobs, states shuffled": partial(drifting, 4, shuffle=True),
    "rates step between 4 jobs, states in order": partial(drifting, 4, shuffle=False),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    runs = parser.parse_args().runs
    warnings.simplefilter("ignore", CremstWarning)
    print("| Device | A false link | One that is called real | A false coherent term |")
    print("|---|--:|--:|--:|")
    for name, case in CASES.items():
        totals = np.zeros(3, int)
        for found, model in map(case, range(runs)):
            home = {qubit: cluster for cluster in model.clusters for qubit in cluster}
            false = [link for link in found.links if link.qubits[1] not in home[link.qubits[0]]]
            real = not all(link.could_be_drift for link in false)
            totals += [bool(false), real, model.is_classical and not found.model.is_classical]
        print(f"| {name} | {' | '.join(map(str, totals))} |", flush=True)


if __name__ == "__main__":
    main()
