"""Held-out checks on real counts from IBM's and Google's devices.

python -m benchmarks.hardware --data FOLDER [--splits 5]
"""

import argparse
import itertools
import warnings
from pathlib import Path

import numpy as np
from qiskit.quantum_info import SparsePauliOp, Statevector

from qiskit_cremst import Calibration, Estimates, Mitigator, PauliData
from qiskit_cremst.exceptions import CremstWarning

DEVICES = ("ibmq_toronto_12q", "ibm_cairo_12q", "sycamore_12q", "sycamore_20q", "sycamore_26q")
# Of a smaller record, a third is held out.
FITTED_STATES, HELD_STATES = 256, 64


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
        for fit in (model, model.classical()):
            chances = np.einsum("ki,oij,kj->ko", states.conj(), fit.povms[0], states).real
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
            same = np.array_equal(other, counts)
            if same or (other_qubits == qubits and other_date != date):
                report = calibration.check_counts(labels, mappings(other[:, 1]))
                reports["same record" if same else "another date"].append(report)
    for name, found in reports.items():
        flagged = sum(not report.fits for report in found)
        shift = np.median([report.clusters[0].shift for report in found])
        print(f"  Check on {name}: {flagged} of {len(found)} flagged, median shift {shift:.4f}.")


def counts_by_state(file: dict[str, np.ndarray]) -> dict[int, dict[int, int]]:
    order = np.argsort(file["prepared"], kind="stable")
    states, starts = np.unique(file["prepared"][order], return_index=True)
    return {
        state: dict(zip(file["outcome"][rows].tolist(), file["count"][rows].tolist(), strict=True))
        for state, rows in zip(states.tolist(), np.split(order, starts[1:]), strict=True)
    }


def held_out_states(
    counts: dict[int, dict[int, int]], qubits: list[int], seed: int
) -> tuple[float, float, float]:
    """Calibrate on some basis states, and estimate every ZZ on others.

    Returns the MSE, the factor by which that of independent qubits is larger, and the share of 95%
    intervals that hold the truth.
    """
    width, pairs = len(qubits), list(itertools.combinations(range(len(qubits)), 2))
    states = np.random.default_rng(seed).permutation(list(counts))[: FITTED_STATES + HELD_STATES]
    fitted, held = np.split(states, [min(FITTED_STATES, 2 * len(states) // 3)])
    labels, measured = [f"{state:0{width}b}" for state in fitted], [counts[s] for s in fitted]
    terms = [("ZZ", [qubits[a], qubits[b]], 1) for a, b in pairs]
    observables = [SparsePauliOp.from_sparse_list([term], max(qubits) + 1) for term in terms]
    exact = (1 - 2 * (held[:, None] >> np.arange(width) & 1))[:, np.array(pairs)].prod(axis=2)
    data = [PauliData.from_counts(["Z" * width], [counts[state]], qubits=qubits) for state in held]

    def estimates(**options: int) -> list[Estimates]:
        found = Calibration.from_counts(labels, measured, qubits=qubits, progress=False, **options)
        mitigator = Mitigator(found, "linear")
        return [mitigator.estimate(one, observables) for one in data]

    results = estimates()
    errors, apart = (
        [result.values for result in found] - exact
        for found in (results, estimates(max_cluster_size=1))
    )
    covered = np.abs(errors) < 1.96 * np.array([result.stds for result in results])
    return np.mean(errors**2), np.mean(apart**2) / np.mean(errors**2), np.mean(covered)


def held_out_table(folder: Path, splits: int) -> None:
    """Each figure's median over the splits, and its range."""
    print("| Device | MSE (10⁻⁴) | Gain | 95% intervals that hold (%) |\n|---|--:|--:|--:|")
    for name in DEVICES:
        file = dict(np.load(folder / f"{name}.npz"))
        counts, qubits = counts_by_state(file), file["qubits"].tolist()
        figures = np.array([held_out_states(counts, qubits, seed) for seed in range(splits)])
        cells = (
            f"{np.median(column):.1f} ({column.min():.1f} to {column.max():.1f})"
            for column in (figures * [1e4, 1, 100]).T
        )
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds hardware/")
    parser.add_argument("--splits", type=int, default=5)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", CremstWarning)
    held_out_table(arguments.data / "hardware", arguments.splits)
    perth = dict(np.load(arguments.data / "hardware" / "ibm_perth_pairs.npz"))
    held_out_repeats(perth)
    drift_across_dates(perth)


if __name__ == "__main__":
    main()
