"""The error bars and the times of `Distribution.expectation`."""

import time
from collections.abc import Callable

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from qiskit_cremst import Distribution, MitigatedSampler, mitigate_counts
from qiskit_cremst.simulation import BlockSampler

from .devices import Device, device
from .targets import spin_chain

SHOTS, TIMED_SHOTS, TIMED_WIDTH = 20_000, 100_000, 156


def sampled(detector: Device, coins: int, shots: int, rng: np.random.Generator) -> Distribution:
    """With no calibration. The first qubits are fair coins, and the others 1."""
    circuit = QuantumCircuit(len(detector.model.qubits))
    for qubit in range(circuit.num_qubits):
        (circuit.h if qubit < coins else circuit.x)(qubit)
    circuit.measure_all()
    backend = BlockSampler(detector.model, crosstalk=detector.crosstalk, seed=rng)
    sampler = MitigatedSampler(backend, progress=False, correct_shots=False)
    return sampler.distribution(sampler.run([circuit], shots=shots).result()[0])


def error_bars(runs: int, seed: int) -> None:
    """Over those of the exact inverse of the true, twirled flips, which have a closed form."""
    print("| Bits | Statistic | Bar over the exact inverse's | Error over bar |\n|--:|---|--:|--:|")
    for width in (16, 40, 100):
        rng = np.random.default_rng([seed, width])
        detector = device("flips", width, rng)
        rates = np.array([1 - np.trace(a) / 2 for a in detector.model.assignment_matrices])
        gains = 1 / (1 - 2 * rates) ** 2
        of_outcome = np.prod(((1 - rates) ** 3 + rates**3) * gains) - 1
        cases = {
            "one outcome": (0, {"1" * width}, 1, of_outcome),
            "parity, as a label": (0, "Z" * width, 1, gains.prod() - 1),
            "parity, as a function": (0, parity, 1, gains.prod() - 1),
            "ones among fair coins": (
                width,
                lambda bits: bits.sum(axis=1),
                width / 2,
                gains.sum() / 4,
            ),
        }
        found = {c: [sampled(detector, c, SHOTS, rng) for _ in range(runs)] for c in (0, width)}
        for name, (coins, statistic, truth, variance) in cases.items():
            values, stds = np.transpose([one.expectation(statistic) for one in found[coins]])
            bar, z = _rms(stds) / np.sqrt(variance / SHOTS), _rms((values - truth) / stds)
            print(f"| {width} | {name} | {bar:.2f} | {z:.2f} |", flush=True)


def times(seed: int) -> None:
    """Each is the least of three."""
    rng = np.random.default_rng(seed)
    detector = device("chain", TIMED_WIDTH, rng)
    shots = detector.read(spin_chain(TIMED_WIDTH, TIMED_SHOTS, rng), rng)
    calibrated = mitigate_counts(shots, detector.calibration(rng), range(TIMED_WIDTH))
    found = calibrated, sampled(detector, TIMED_WIDTH, TIMED_SHOTS, rng)
    terms = [("ZZ", [q, q + 1], 1) for q in range(TIMED_WIDTH - 1)]
    ising = SparsePauliOp.from_sparse_list(
        terms + [("Z", [q], 1) for q in range(TIMED_WIDTH)], TIMED_WIDTH
    )
    print("| Statistic | Calibration | References | Rows for each shot |\n|---|--:|--:|--:|")
    cases = {
        "Z on all bits": "Z" * TIMED_WIDTH,
        "311 Z strings": ising,
        "a local sum": walls,
        "a parity": parity,
    }
    for name, statistic in cases.items():
        rows: list[int] = []
        asked = _counted(statistic, rows) if name.startswith("a ") else statistic
        cells = [f"{min(_seconds(one, asked) for _ in range(3)):.2f} s" for one in found]
        cells.append(f"{sum(rows) / 6 / TIMED_SHOTS:.0f}" if rows else "")
        print("|", " | ".join([name, *cells]), "|", flush=True)


def parity(bits: np.ndarray) -> np.ndarray:
    return 1 - 2 * (bits.sum(axis=1) % 2)


def walls(bits: np.ndarray) -> np.ndarray:
    return (bits[:, 1:] != bits[:, :-1]).sum(axis=1)


def _counted(function: Callable, rows: list[int]) -> Callable:
    return lambda bits: (rows.append(len(bits)), function(bits))[1]


def _seconds(found: Distribution, statistic: object) -> float:
    start = time.process_time()
    found.expectation(statistic)
    return time.process_time() - start


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))
