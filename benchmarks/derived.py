"""The speed of derived quantities, and how their error bars compare with their true scatter.

python -m benchmarks.derived speed
python -m benchmarks.derived states [--runs 100]
"""

import argparse
import resource
import sys
import time
import warnings
from collections import defaultdict
from functools import partial

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Statevector, concurrence, entropy, partial_trace

from qiskit_cremst import MitigatedEstimator, Mitigator, ReadoutModel, calibrate
from qiskit_cremst.exceptions import BiasWarning, CremstWarning
from qiskit_cremst.simulation import BlockSampler, flip_povm, random_povm

from .speed import apart, model_of, tilted

WIDTH, SHOTS = 100, 100_000
STATE_SHOTS = 20_000


def structure_factor(method: str, momenta: int) -> float:
    """All connected ZZ with their bars, and then the structure factor with its own."""
    rates = np.random.default_rng(0).uniform([0.005, 0.02], [0.02, 0.06], (WIDTH, 2))
    model = ReadoutModel([(q,) for q in range(WIDTH)], [flip_povm(*pair) for pair in rates])
    sampler = BlockSampler(model, seed=0)
    mitigator = Mitigator(calibrate(sampler, range(WIDTH), shots=SHOTS, progress=False), method)
    data = mitigator.plan_correlations(paulis="Z", shots=SHOTS).run(tilted(WIDTH), sampler)
    distances = np.subtract.outer(range(WIDTH), range(WIDTH)).ravel()
    waves = np.cos(np.outer(np.linspace(0, np.pi, momenta), distances)) / WIDTH
    start = time.process_time()
    matrices = mitigator.correlations(data, paulis="Z", connected=True)
    assert np.isfinite(matrices.stds["ZZ"]).all()
    matrices.derive(lambda values: waves @ values["ZZ"].ravel())
    return time.process_time() - start


def preview() -> float:
    """An Ising energy's plan, under coherent errors in clusters of four."""
    model, labels = model_of([4] * (WIDTH // 4)), "I" * WIDTH
    energy = {labels[:k] + "ZZ" + labels[k + 2 :]: 1.0 for k in range(WIDTH - 1)}
    energy |= {labels[:k] + "X" + labels[k + 1 :]: 0.7 for k in range(WIDTH)}
    estimator = MitigatedEstimator(BlockSampler(model), model, method="linear")
    start = time.process_time()
    estimator.preview([(tilted(WIDTH), energy)], precision=0.05)
    return time.process_time() - start


SPEED = {
    "Linear, one momentum": partial(structure_factor, "linear", 1),
    "Linear, 11 momenta": partial(structure_factor, "linear", 11),
    "Symmetrized, one momentum": partial(structure_factor, "symmetrized", 1),
    "Preview, clusters of four": preview,
}


def speed_row(name: str) -> str:
    warnings.simplefilter("ignore", CremstWarning)
    seconds, unit = SPEED[name](), 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    return f"| {name} | {seconds:.2g} s | {peak:.2f} GB |"


def pair_states() -> dict[str, QuantumCircuit]:
    """Qubit 2 is traced out, and so mixes the pair."""
    circuits = {}
    for name, entangling, mixing in ("product", 0, 0), ("pure", 1, 0), ("rank 2", 1, 0.6):
        circuits[name] = circuit = QuantumCircuit(4)
        circuit.ry(1.1, range(3))
        circuit.rzz(entangling, 0, 1)
        circuit.rzz(mixing, 1, 2)
    circuits["full rank"] = circuit = circuits["rank 2"].copy()
    circuit.rxx(0.7, 0, 3)
    return circuits


def state_rows(runs: int) -> None:
    povms = [random_povm(2, 0.1, seed=0), flip_povm(0, 0), flip_povm(0, 0)]
    model = ReadoutModel([(0, 1), (2,), (3,)], povms)
    print("| State | Fidelity | Purity | Concurrence | Entropy |\n|---|---|---|---|---|")
    for name, circuit in pair_states().items():
        state: DensityMatrix = partial_trace(Statevector(circuit), [2, 3])
        sizes, vectors = np.linalg.eigh(state.data)
        exact = [sizes[-1], sizes @ sizes, concurrence(state), entropy(state)]
        scores = defaultdict(list)
        for run in range(runs):
            sampler = BlockSampler(model, seed=run)
            calibration = calibrate(sampler, [0, 1], shots=200_000, progress=False)
            mitigator = Mitigator(calibration, progress=False)
            plan = mitigator.plan_correlations(shots=STATE_SHOTS)
            found = mitigator.state_estimate(plan.run(circuit, sampler, progress=False), [0, 1])
            calls = [partial(found.fidelity, vectors[:, -1]), found.purity]
            calls += [partial(found.derive, function) for function in (concurrence, entropy)]
            for place, call in enumerate(calls):
                with warnings.catch_warnings(record=True) as said:
                    warnings.simplefilter("always", BiasWarning)
                    value, std = call()
                scores[place].append((abs(value - exact[place]) / max(std, 1e-12), len(said)))
        cells = [
            f"{np.mean(z < 1.96):.0%}" + f" ({np.mean(said > 0):.0%})" * bool(said.any())
            for z, said in map(np.transpose, scores.values())
        ]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["speed", "states"])
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--only", default="", help="the speed cases whose names hold this")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", CremstWarning)
    if arguments.part == "states":
        state_rows(arguments.runs)
        return
    print("| Work | CPU time | Peak memory |\n|---|---|---|")
    for name in (name for name in SPEED if arguments.only in name):
        print(apart(speed_row, name), flush=True)


if __name__ == "__main__":
    main()
