"""Held-out checks on real IBM counts.

python -m benchmarks.hardware --data FOLDER
"""

import argparse
import itertools
import warnings
from pathlib import Path

import numpy as np
from qiskit.quantum_info import SparsePauliOp, Statevector

from qiskit_cremst import Calibration, Mitigator, PauliData
from qiskit_cremst.exceptions import CremstWarning


def mappings(counts: np.ndarray) -> list[dict[int, int]]:
    return [dict(enumerate(row)) for row in counts.tolist()]


def held_out_repeats(file: dict[str, np.ndarray]) -> None:
    """Fit on the even repeats of each record, and predict the odd ones."""
    labels = file["preparations"].tolist()
    states = np.array([Statevector.from_label(label).data for label in labels])
    misfits, coherent = [], 0
    for counts in file["counts"]:
        fitted, held = counts[:, ::2].sum(axis=1), counts[:, 1::2].sum(axis=1)
        model = Calibration.from_counts(labels, mappings(fitted), clusters=[(0, 1)]).model
        coherent += not model.is_classical
        misfits.append([])
        for own in (model, model.classical()):
            chances = np.einsum("ki,oij,kj->ko", states.conj(), own.povms[0], states).real
            expected = chances * held.sum(axis=1, keepdims=True)
            misfits[-1].append(np.sum((held - expected) ** 2 / expected) / (3 * len(labels)))
    full, classical = np.transpose(misfits)
    print(f"ibm_perth: {coherent} of {len(full)} fitted detectors keep coherent terms.")
    print(f"  They predict better than their classical part in {np.sum(full < classical)} records.")
    print(
        f"  Median χ² per degree of freedom: {np.median(full):.1f} and {np.median(classical):.1f}."
    )


def drift_across_dates(file: dict[str, np.ndarray]) -> None:
    """Check each record's calibration against its own other repeats, and against other dates."""
    labels, reports = file["preparations"].tolist(), {"same record": [], "another date": []}
    records = list(zip(file["qubits"].tolist(), file["date"], file["counts"], strict=True))
    for qubits, date, counts in records:
        fitted = mappings(counts[:, ::2].sum(axis=1))
        calibration = Calibration.from_counts(labels, fitted, qubits=qubits, clusters=[qubits])
        for other_qubits, other_date, other in records:
            own = np.array_equal(other, counts)
            if own or (other_qubits == qubits and other_date != date):
                report = calibration.check_counts(labels, mappings(other[:, 1]))
                reports["same record" if own else "another date"].append(report)
    for name, found in reports.items():
        flagged = sum(not report.fits for report in found)
        shift = np.median([report.clusters[0].shift for report in found])
        print(f"  Check on {name}: {flagged} of {len(found)} flagged, median shift {shift:.4f}.")


def held_out_states(file: dict[str, np.ndarray], seed: int) -> None:
    """Calibrate on 256 basis states, and estimate every ZZ on 256 others."""
    qubits, width = file["qubits"].tolist(), len(file["qubits"])
    states = np.random.default_rng(seed).choice(2**width, 512, replace=False)
    counts = [
        dict(zip(file["outcome"][rows].tolist(), file["count"][rows].tolist(), strict=True))
        for rows in (file["prepared"] == state for state in states)
    ]
    labels = [f"{state:0{width}b}" for state in states[:256]]
    pairs = list(itertools.combinations(range(width), 2))
    terms = [("ZZ", [qubits[a], qubits[b]], 1) for a, b in pairs]
    observables = [SparsePauliOp.from_sparse_list([term], max(qubits) + 1) for term in terms]
    signs = 1 - 2 * (states[256:, None] >> np.arange(width) & 1)
    exact = signs[:, np.array(pairs)].prod(axis=2)
    data = [PauliData.from_counts(["Z" * width], [own], qubits=qubits) for own in counts[256:]]
    for size in (1, 4):
        found = Calibration.from_counts(labels, counts[:256], qubits=qubits, max_cluster_size=size)
        mitigator = Mitigator(found, "linear")
        errors = np.array([mitigator.estimate(own, observables).values for own in data]) - exact
        joined = [cluster for cluster in found.clusters if len(cluster) > 1]
        print(f"ibmq_toronto, clusters up to {size}: MSE {np.mean(errors**2):.2e}, {joined}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds hardware/")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", CremstWarning)
    perth = dict(np.load(arguments.data / "hardware" / "ibm_perth_pairs.npz"))
    held_out_repeats(perth)
    drift_across_dates(perth)
    toronto = dict(np.load(arguments.data / "hardware" / "ibmq_toronto_12q.npz"))
    held_out_states(toronto, arguments.seed)


if __name__ == "__main__":
    main()
