"""The CPU time and peak memory of each stage, beside baselines, as a Markdown table.

Each case runs in a process of its own, whose peak memory includes its input and Python's imports.
The time is that of all threads together, so give BLAS one: OPENBLAS_NUM_THREADS=1.

    python -m benchmarks.speed [--large] [CASE ...]
"""

import argparse
import multiprocessing
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.quantum_info import SparsePauliOp, random_unitary

from qiskit_cremst import Calibration, MitigatedEstimator, Mitigator, ReadoutModel, calibrate
from qiskit_cremst.exceptions import CremstWarning
from qiskit_cremst.simulation import BlockSampler, flip_povm, random_povm

from . import baselines
from .hydrogen import hydrogen_chain

# The clusters of the paper's 100-qubit device.
SIZES = [1] * 27 + [2] * 9 + [3] * 9 + [4] * 7
Result = tuple[float, str]


def model_of(sizes: Iterable[int]) -> ReadoutModel:
    """Runs of consecutive qubits, with correlated and coherent errors in every term."""
    ends = np.cumsum([0, *sizes])
    clusters = [range(ends[k], ends[k + 1]) for k in range(len(ends) - 1)]
    return ReadoutModel(clusters, [random_povm(len(c), 0.2, seed=c[0]) for c in clusters])


def device(qubits: int) -> ReadoutModel:
    return model_of(np.random.default_rng(0).permutation(SIZES * (qubits // 100)))


def tilted(qubits: int) -> QuantumCircuit:
    circuit = QuantumCircuit(qubits)
    circuit.ry(0.6, range(qubits))
    return circuit


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The median CPU time, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = work()
        times.append(time.process_time() - start)
    return float(np.median(times)), result


def apart(work: Callable[..., Any], *arguments: Any) -> Any:
    """The result of some work in a new process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(work, *arguments).result()


class Recorder(BaseSamplerV2):
    """A block sampler that keeps its preparations and bits, and the time that it took."""

    def __init__(self, model: ReadoutModel) -> None:
        self.sampler, self.seconds = BlockSampler(model, seed=0), 0.0
        self.labels: list[str] = []
        self.bits: list[Any] = []

    def run(self, pubs: Any, *, shots: int | None = None) -> Any:
        start = time.process_time()
        job = self.sampler.run(pubs)
        for (circuit, _, _), result in zip(pubs, job.result(), strict=True):
            if "preparation" in circuit.metadata:
                self.labels.append(circuit.metadata["preparation"])
                self.bits.append(result.join_data())
        self.seconds += time.process_time() - start
        return job


def state_fit(sizes: tuple[int, ...], shots: int) -> Result:
    model, width = model_of(sizes), sum(sizes)
    circuit = QuantumCircuit(width)
    for seed, first in enumerate([*range(width - 1)] * 3):
        circuit.unitary(random_unitary(4, seed=seed), [first, first + 1])
    plan = Mitigator(model).plan("Z" * width, shots)
    data = plan.run(circuit, BlockSampler(model, seed=0), progress=False)
    repeats = 5 if width < 8 else 1
    seconds, state = timed(lambda: Mitigator(model).state(data, range(width)), repeats)
    if width == 5:
        slow, iterations = baselines.r_rho_r(model, data, state.data)
        return seconds, f"{slow / seconds:,.0f}× faster than RρR ({slow:.1f} s, {iterations} steps)"
    if width == 8:
        one = baselines.dense_pass_seconds()
        return seconds, f"{seconds / one:.0f} dense passes of {1e3 * one:.1f} ms"
    return seconds, ""


def calibration_data(model: ReadoutModel, shots: int) -> Recorder:
    """The two stages' circuits for the true clusters, sampled without any analysis."""
    from qiskit_cremst import DetectorTomography

    recorder = Recorder(model)
    for share, clusters in ((0.25, None), (0.75, model.clusters)):
        circuits = DetectorTomography(model.qubits, clusters=clusters).circuits()
        for circuit in circuits:
            recorder.run([(circuit, None, int(share * shots / len(circuits)))])
    return recorder


def analysis(qubits: int, shots: int, **options: Any) -> Result:
    model = device(qubits) if qubits >= 100 else model_of([qubits])
    taken = calibration_data(model, shots)
    seconds, found = timed(lambda: Calibration.from_counts(taken.labels, taken.bits, **options))
    note = f"{len(set(found.clusters) & set(model.clusters))} of {len(model.clusters)} clusters"
    if qubits == 100 and shots < 10**8:
        pairs = [(first, first + step) for first in range(0, 90, 9) for step in (1, 9)]
        slow, _ = timed(
            lambda: [baselines.pair_coefficient(taken.labels, taken.bits, *pair) for pair in pairs]
        )
        slow *= 4950 / len(pairs)
        note += (
            f"; {slow / seconds:,.0f}× faster than a per-pair loop ({slow:,.0f} s from 20 pairs)"
        )
    return seconds, note


def correlators(qubits: int, shots: int, paulis: str = "XYZ") -> Result:
    model = device(qubits)
    if paulis == "Z":
        model = source = model.classical()
    else:
        source = calibrate(BlockSampler(model, seed=0), model.qubits, shots=10**7, progress=False)
    mitigator = Mitigator(source, "linear", progress=False)
    planning, plan = timed(lambda: mitigator.plan_correlations(paulis=paulis, shots=shots))
    data = plan.run(tilted(qubits), BlockSampler(model, seed=1), progress=False)
    seconds, found = timed(lambda: mitigator.correlations(data, paulis=paulis))
    note = f"plan of {len(plan.bases):,} bases {planning:.1f} s"
    if shots <= 10**6 and qubits == 100:
        note += f"; error bars {timed(lambda: found.stds)[0]:.1f} s more"
    return seconds, note


def save_calibration(model: ReadoutModel, path: Path) -> None:
    warnings.simplefilter("ignore", CremstWarning)
    shots = 10**9 // len(model.qubits)
    calibrate(BlockSampler(model, seed=0), model.qubits, shots=shots, progress=False).save(path)


def own_times(
    estimator: MitigatedEstimator, sampler: Recorder, pub: Any, calls: int
) -> tuple[list[float], Any]:
    """Each call's time without the sampler's, and the last result."""
    times = []
    for _ in range(calls):
        sampler.seconds = 0
        seconds, result = timed(lambda: estimator.run([pub]).result()[0])
        times.append(seconds - sampler.seconds)
    return times, result


def estimator_call(qubits: int, shots: int, *, calibrated: bool = True, **options: Any) -> Result:
    model, calibration = device(qubits), None
    if calibrated:
        # In a process of its own, so that the peak memory is the estimator's.
        with TemporaryDirectory() as folder:
            apart(save_calibration, model, Path(folder, "calibration.npz"))
            calibration = Calibration.load(Path(folder, "calibration.npz"))
    sampler = Recorder(model)
    terms = [("ZZ", [q, q + 1], -1) for q in range(qubits - 1)]
    terms += [("X", [q], -1) for q in range(qubits)]
    pub = (tilted(qubits), SparsePauliOp.from_sparse_list(terms, qubits))
    estimator = MitigatedEstimator(
        sampler, calibration, default_shots=shots, progress=False, **options
    )
    times, result = own_times(estimator, sampler, pub, 6)
    seconds = float(np.median(times[1:]))
    note = f"{result.metadata['circuits']} circuits; first call {times[0]:.2g} s"
    if qubits * shots <= 10**7:
        plan = Mitigator(ReadoutModel.ideal(model.qubits), "linear").plan(pub[1], shots)
        data = plan.run(pub[0], sampler.sampler)
        counts = dict(zip((basis[0] for basis in data.bases), data.counts, strict=True))
        slow = baselines.mthree_energy_seconds(model, counts["Z"], counts["X"])
        note += f"; {slow / seconds:.0f}× faster than mthree ({slow:.1f} s)"
    return seconds, note


def molecule_call(atoms: int, terms: int, shots: int, *, pilot: bool = True) -> Result:
    """A hydrogen chain's heaviest terms, on a product state near that of Hartree and Fock."""
    hamiltonian, circuit = hydrogen_chain(atoms), tilted(2 * atoms)
    circuit.x([qubit for qubit in range(2 * atoms) if qubit % atoms < atoms // 2])
    pub = (circuit, hamiltonian[np.argsort(-np.abs(hamiltonian.coeffs), kind="stable")[:terms]])
    clusters = [(qubit,) for qubit in range(2 * atoms)]
    sampler = Recorder(ReadoutModel(clusters, [flip_povm(0.01, 0.03)] * len(clusters)))
    estimator = MitigatedEstimator(sampler, default_shots=shots, pilot=pilot, progress=False)
    times, result = own_times(estimator, sampler, pub, 2)
    note = f"{result.metadata['circuits']:,} circuits; first call {times[0]:.2g} s"
    return times[1], note


def sampling(qubits: int, shots: int) -> Result:
    circuit, sampler = tilted(qubits), BlockSampler(device(qubits), seed=0)
    circuit.measure_all()
    return timed(lambda: sampler.run([circuit], shots=shots).result())[0], ""


def importing() -> Result:
    code = "import time, qiskit; t = time.time(); import qiskit_cremst; print(time.time() - t)"
    runs = [float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5)]
    return float(np.median(runs)), "over `import qiskit`"


USUAL: dict[str, Callable[[], Result]] = {
    "State fit, 5 qubits, 10⁵ shots": partial(state_fit, (3, 2), 10**5),
    "State fit, 6 qubits, 10⁵ shots": partial(state_fit, (3, 3), 10**5),
    "State fit, 8 qubits, 10⁵ shots": partial(state_fit, (4, 4), 10**5),
    "Analysis, 100 qubits, 1.1·10⁷ shots": partial(analysis, 100, 11_000_000),
    "Analysis, 1,000 qubits, 2·10⁶ shots": partial(analysis, 1000, 2_000_000),
    "44,550 correlators, 100 qubits, 10⁶ shots": partial(correlators, 100, 10**6),
    "Estimator call, 100 qubits, 10⁵ shots": partial(estimator_call, 100, 10**5),
    "Estimator call, no calibration": partial(estimator_call, 100, 10**5, calibrated=False),
    "Estimator call, linear method": partial(estimator_call, 100, 10**5, method="linear"),
    "Molecule, 1,086 terms, 10⁶ shots": partial(molecule_call, 8, 1086, 10**6),
    "Molecule, no pilot": partial(molecule_call, 8, 1086, 10**6, pilot=False),
    "Block sampler, 100 qubits, 10⁷ shots": partial(sampling, 100, 10**7),
    "Import": importing,
}
LARGE: dict[str, Callable[[], Result]] = {
    "State fit, 8 qubits, 10⁶ shots": partial(state_fit, (4, 4), 10**6),
    "State fit, 9 qubits, 10⁶ shots": partial(state_fit, (5, 4), 10**6),
    "State fit, 10 qubits, 10⁶ shots": partial(state_fit, (5, 5), 10**6),
    "Analysis, one cluster of 5, 10⁷ shots": partial(analysis, 5, 10**7, max_cluster_size=5),
    "Analysis, 100 qubits, 1.1·10⁸ shots": partial(analysis, 100, 110_000_000),
    "44,550 correlators, 100 qubits, 10⁷ shots": partial(correlators, 100, 10**7),
    "Classical ZZ matrix, 100 qubits, 10⁵ shots": partial(correlators, 100, 10**5, "Z"),
    "Classical ZZ matrix, 1,000 qubits, 10⁵ shots": partial(correlators, 1000, 10**5, "Z"),
    "Estimator call, 100 qubits, 10⁶ shots": partial(estimator_call, 100, 10**6),
    "Estimator call, 1,000 qubits, 10⁵ shots": partial(estimator_call, 1000, 10**5),
    "Molecule, 3,000 terms, 10⁶ shots": partial(molecule_call, 10, 3000, 10**6),
    "Molecule, 10,000 terms, 10⁶ shots": partial(molecule_call, 12, 10_000, 10**6),
    "Molecule, 1,086 terms, 10⁷ shots": partial(molecule_call, 8, 1086, 10**7),
    "Block sampler, 100 qubits, 10⁸ shots": partial(sampling, 100, 10**8),
    "Block sampler, 1,000 qubits, 10⁷ shots": partial(sampling, 1000, 10**7),
}


def run_case(name: str) -> str:
    warnings.simplefilter("ignore", CremstWarning)
    seconds, note = (USUAL | LARGE)[name]()
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    return f"| {name} | {seconds:.3g} s | {peak:.2f} GB | {note} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--large", action="store_true", help="ten times the usual sizes, and limits"
    )
    parser.add_argument("cases", nargs="*", help="only the cases whose names hold one of these")
    arguments = parser.parse_args()
    print("| Work | Time | Peak memory | Notes |\n|---|---|---|---|")
    for name in LARGE if arguments.large else USUAL:
        if not arguments.cases or any(part in name for part in arguments.cases):
            print(apart(run_case, name), flush=True)


if __name__ == "__main__":
    main()
