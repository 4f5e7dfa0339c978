"""Feed-forward beside a PROM that a device could run, and the time of our own work.

python -m benchmarks.feed_forward errors [--runs 16]
python -m benchmarks.feed_forward speed
"""

import argparse
import time
from functools import reduce

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime.fake_provider import FakeKingston
from scipy.linalg import hadamard

from qiskit_cremst import MitigatedEstimator, ReadoutModel
from qiskit_cremst.mitigation.feed_forward.steering import FLIPPED, MASKED, Steering, Twirl
from qiskit_cremst.simulation import BlockSampler, Crosstalk, flip_povm
from tests.dynamic_circuits import long_range_cnot
from tests.execution.stand_in import StandIn

SHOTS = 40_000


def rotated_cnot() -> QuantumCircuit:
    circuit = long_range_cnot(8)
    circuit.ry(0.6, 0)
    circuit.ry(-0.3, 7)
    return circuit


# The circuit, the qubits of its Z and X strings, and their true values.
CASES = {
    "long-range CNOT, 6 bits": (long_range_cnot(8), [0, 7], {"Z": 1, "X": 1}),
    "the same, then rotations": (rotated_cnot(), [0, 7], dict.fromkeys("ZX", np.cos(0.9))),
}


def device(width: int, seed: int) -> BlockSampler:
    rates = np.random.default_rng(0).uniform([0.003, 0.01], [0.015, 0.04], (width, 2))
    model = ReadoutModel([(q,) for q in range(width)], [flip_povm(*pair) for pair in rates])
    chain = [(q, q + 1) for q in range(width - 1)]
    crosstalk = Crosstalk.random(chain, pull=0.003, joint_flip=0.002, seed=0)
    return BlockSampler(model, crosstalk=crosstalk, seed=seed)


def scale_factors(sampler, qubits, shots, circuits, rng) -> np.ndarray:
    """Those of all Z strings of some qubits that are read together, from random flips."""
    counts = np.zeros(2 ** len(qubits))
    for flips in rng.integers(len(counts), size=circuits):
        circuit = QuantumCircuit(max(qubits) + 1, len(qubits))
        for place, qubit in enumerate(qubits):
            circuit.rx(np.pi * (flips >> place & 1), qubit)
        circuit.measure(qubits, range(len(qubits)))
        read = sampler.run([circuit], shots=shots // circuits).result()[0].data.c.get_int_counts()
        counts[np.array(list(read)) ^ flips] += list(read.values())
    return hadamard(len(counts)) @ counts / counts.sum()


def prom(sampler, circuit, qubits, letters, circuits, rng, *, by_quota) -> np.ndarray:
    """A random twirl and mask for each circuit, after references with a quarter of the shots.

    With ``by_quota``, the masks are a systematic sample, and not an independent one.
    """
    steering = Steering(circuit)
    twirl = Twirl(steering.circuit, steering.steps)
    layers = [tuple(qubit for qubit, _ in layer) for layer in steering.layers]
    kinds = {*layers, tuple(qubits)}
    share = SHOTS // 4 // len(kinds), max(circuits // 4 // len(kinds), 1)
    scales = {kind: scale_factors(sampler, kind, *share, rng) for kind in kinds}
    inverses = [hadamard(2 ** len(layer)) @ (1 / scales[layer]) for layer in layers]
    inverse = reduce(np.kron, inverses[::-1])
    # Masks of equal sign stand together, so that a systematic sample has the right number of each.
    order, count = np.argsort(inverse), 3 * circuits // 4 // len(letters)
    ladder, values = np.cumsum(np.abs(inverse[order])) / np.abs(inverse).sum(), []
    for letter in letters:
        draws = (np.arange(count) + rng.random()) / count if by_quota else rng.random(count)
        masks, means = order[np.searchsorted(ladder[:-1], draws)], []
        for mask in masks:
            codes = FLIPPED * rng.integers(2, size=twirl.width)
            codes += MASKED * (mask >> np.arange(twirl.width) & 1)
            sent = QuantumCircuit.assign_parameters(*twirl.variant([], codes))
            flips = rng.integers(2, size=len(qubits))
            for qubit, flip in zip(qubits, flips, strict=True):
                sent.ry(np.pi * flip - np.pi / 2 * (letter == "X"), qubit)
            sent.measure_all()
            result = sampler.run([sent], shots=3 * SHOTS // 4 // len(letters) // count).result()
            ones = result[0].data.meas.slice_bits(qubits).bitcount() + flips.sum()
            means.append(np.mean((-1.0) ** ones))
        signs = np.sign(inverse[masks])
        values.append(signs @ means / signs.sum() / scales[tuple(qubits)][-1])
    return np.array(values)


def errors(runs: int) -> None:
    for name, (circuit, qubits, truth) in CASES.items():
        width, exact, rows = circuit.num_qubits, np.array(list(truth.values())), []
        terms = [(letter * len(qubits), qubits, 1) for letter in truth]
        observables = [SparsePauliOp.from_sparse_list([term], width) for term in terms]
        for seed in range(runs):
            sampler, rng = device(width, seed), np.random.default_rng(seed)
            off, ours = (
                MitigatedEstimator(sampler, default_shots=SHOTS, feed_forward=on, progress=False)
                .run([(circuit, observables)])
                .result()[0]
                for on in (False, True)
            )
            count = ours.metadata["circuits"]
            rivals = [prom(sampler, circuit, qubits, truth, count, rng, by_quota=q) for q in (0, 1)]
            found = np.array([off.data.evs, *rivals, ours.data.evs]) - exact
            rows.append([*found, found[-1] / ours.data.stds])
        sizes = np.sqrt(np.mean(np.square(rows), axis=(0, 2)))
        labels = "final bits only", "PROM", "PROM by quota", "ours", "our error over our bar"
        figures = ", ".join(f"{a} {b:.4f}" for a, b in zip(labels, sizes, strict=True))
        print(f"{name}: {count} circuits, {figures}", flush=True)


class TimedSampler(BlockSampler):
    """It counts its own CPU time."""

    seconds = 0.0

    def run(self, pubs, *, shots=None):
        start = time.process_time()
        (job := super().run(pubs, shots=shots)).result()
        self.seconds += time.process_time() - start
        return job


def speed(width: int = 50) -> None:
    """A whole call less the simulator's time, and then a submission to a stand-in for IBM."""
    circuit, ends = long_range_cnot(width), [0, width - 1]
    observables = [SparsePauliOp.from_sparse_list([(p, ends, 1)], width) for p in ("ZZ", "XX")]
    model = ReadoutModel([(q,) for q in range(width)], [flip_povm(0.005, 0.015)] * width)
    sampler, start = TimedSampler(model, seed=0), time.process_time()
    estimator = MitigatedEstimator(sampler, default_shots=100_000, progress=False)
    found = estimator.run([(circuit, observables)]).result()[0].data
    seconds = time.process_time() - start - sampler.seconds
    print(f"{width} qubits: {found.evs.round(3)} ± {found.stds.round(3)} in {seconds:.2f} s")

    service = StandIn(FakeKingston(), "Queued")
    circuit = transpile(circuit, service.backend, seed_transpiler=0)
    observables = [one.apply_layout(circuit.layout) for one in observables]
    start = time.process_time()
    MitigatedEstimator(service.backend, progress=False).run([(circuit, observables)])
    sizes = [f"{job.size / 1e6:.2f} MB" for job in service.submitted]
    print(f"Jobs of {sizes}, sent and decoded in {time.process_time() - start:.2f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mode", choices=["errors", "speed"])
    parser.add_argument("--runs", type=int, default=16)
    arguments = parser.parse_args()
    errors(arguments.runs) if arguments.mode == "errors" else speed()
